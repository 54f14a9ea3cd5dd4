"""Smiles, curves and Bass's martingale in NumPy and SciPy. They share no code with the library.

Any other smile is the exception: its `implied_vol` is what defines it, and all else is derived from that here.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import logsumexp, ndtr, ndtri

import jaxtt
from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.oracles import Array

_REACH = 7.0  # In normal scores.
_SETTLED, _MOST_STEPS = 1e-11, 20_000


def implied_vol(smile: Any, strike: Array, maturity: float, forward: float) -> Array:
    k = np.log(strike / forward)
    if isinstance(smile, jaxtt.SSVI):
        vol, rho, eta = (np.asarray(each) for each in (smile.vol, smile.rho, smile.eta))
        theta = vol**2 * maturity if smile.maturities is None else _total(smile.maturities, vol**2, maturity)
        phi = eta / np.sqrt(theta * (1 + theta))
        return np.sqrt(theta / 2 * (1 + rho * phi * k + np.sqrt((phi * k + rho) ** 2 + 1 - rho**2)) / maturity)
    if isinstance(smile, jaxtt.SABR):
        alpha, beta, rho, nu = np.array([smile.alpha, smile.beta, smile.rho, smile.nu], np.longdouble)
        k = np.where(k == 0, 1e-11, k).astype(np.longdouble)
        mean = (forward**2 * np.exp(k)) ** ((1 - beta) / 2)
        z = -nu / alpha * mean * k
        with np.errstate(all="ignore"):  # Far out of any law's range, the argument rounds to -1.
            x = np.log1p(((z * z - 2 * rho * z) / (np.sqrt(1 - 2 * rho * z + z * z) + 1) + z) / (1 - rho))
        bent = 1 + (1 - beta) ** 2 * k**2 / 24 + (1 - beta) ** 4 * k**4 / 1920
        later = (1 - beta) ** 2 * alpha**2 / (24 * mean**2) + rho * beta * nu * alpha / (4 * mean)
        return (alpha / (mean * bent) * z / x * (1 + (later + (2 - 3 * rho**2) * nu**2 / 24) * maturity)).astype(float)
    if isinstance(smile, jaxtt.extend.Smile):
        return np.asarray(smile.implied_vol(strike, maturity, forward))
    return float(smile) + 0 * k


def _total(times: Any, means: Any, time: Any) -> Any:
    return make_interp_spline([0, *np.asarray(times)], [0, *(np.asarray(times) * np.asarray(means))], k=1)(time)


def _interest(rate: Any, time: Any) -> Any:
    return _total(rate.times, rate.rates, time) if isinstance(rate, jaxtt.Curve) else rate * np.asarray(time)


def through(x: Array, y: Array) -> Callable[[Any], Array]:
    """A quintic spline through increasing points, which goes on straight."""
    spline, slopes = make_interp_spline(x, y, k=5), np.diff(y)[[0, -1]] / np.diff(x)[[0, -1]]

    def function(at: Any) -> Array:
        at = np.clip(at, -1e9, 1e9)
        inside = np.clip(at, x[0], x[-1])
        return spline(inside) + (at - inside) * np.where(at < inside, *slopes)

    return function


class Marginal(NamedTuple):
    """Normal scores against log(S / F), and the most that lies where the smile gives no law."""

    scores: Array
    k: Array
    unknown: float


def marginal(smile: Any, maturity: float, forward: float, effort: float) -> Marginal:
    unit = float(implied_vol(smile, np.array([forward]), maturity, forward)[0]) * np.sqrt(maturity)
    half, step = int(250 * effort), 0.03 / effort
    k = unit * np.sinh(np.arcsinh(min(100 / unit, 300)) * np.arange(-half, half + 1) / half)
    around = k + step * np.hypot(unit, k) * np.arange(-3, 4)[:, None] / 3
    deviations = implied_vol(smile, forward * np.exp(around), maturity, forward) * np.sqrt(maturity)
    slope = np.array([-1, 9, -45, 0, 45, -9, 1]) @ deviations / (60 * (around[4] - k))
    with np.errstate(all="ignore"):
        x = k / deviations[3] + deviations[3] / 2
        side, lean = np.sign(x), np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) * slope
        scores = -side * ndtri(ndtr(-abs(x)) - side * lean)
        good = (np.gradient(scores) > 0) & (abs(scores) < _REACH + 2)
    first, last = np.flatnonzero(np.append(True, ~good[:half]))[-1], half + np.argmin(np.append(good[half:], False))
    scores, k = scores[first + 1 : last - 1], k[first + 1 : last - 1]
    return Marginal(scores, k, float(ndtr(scores[0]) + ndtr(-scores[-1]) * np.exp(k[-1])))


class Stretch(NamedTuple):
    """On the way to a knot: log(S / F) there at evenly spaced W, and the normal scores of W's start and end."""

    nodes: Array
    k: Array
    start: Array
    end: Array


def bass(before: Marginal | None, after: Marginal, times: tuple[float, float], effort: float) -> Stretch:
    """By the plain iteration."""
    length, quantile = times[1] - times[0], through(after.scores, after.k)
    step = min(0.06 * np.sqrt(times[1]), 0.3 * np.sqrt(length), 0.15 * np.sqrt(times[0] or np.inf)) / effort
    nodes = np.arange(-2.4 * _REACH * np.sqrt(times[1]), 1.8 * _REACH * np.sqrt(times[1]), step)
    if before is None:
        return Stretch(nodes, quantile(nodes / np.sqrt(length)), nodes, nodes / np.sqrt(length))
    kernel = np.exp(-((nodes[:, None] - nodes) ** 2) / (2 * length))
    kernel /= kernel.sum(axis=1, keepdims=True)
    start, score = nodes / np.sqrt(times[0]), through(before.k, before.scores)
    for _ in range(_MOST_STEPS):
        below, above = (np.maximum(kernel @ ndtr(side * start), 1e-300) for side in (1, -1))
        end = np.where(below < above, ndtri(below), -ndtri(above))
        k = quantile(np.clip(end, -_REACH - 2, _REACH + 3))
        start, old = score(np.log(kernel @ np.exp(k) + 1e-300)), start
        # Any shift of W is as good, and the iteration may drift along those.
        weights = np.exp(-(start[1:] ** 2) / 2)
        if abs(np.diff((start - old) / np.maximum(np.gradient(start), 1e-9))) @ weights < _SETTLED * weights.sum():
            break
    kept = (abs(end) < _REACH + 1) & (np.gradient(end) > 0) & (np.gradient(start) > 0) & (np.gradient(k) > 0)
    return Stretch(nodes[kept], k[kept], start[kept], end[kept])


class SmileMarket(NamedTuple):
    """Its correlations have one factor, with these `loadings`."""

    spot: Array
    smiles: list
    loadings: Array
    rate: Any = 0.0
    dividend: Any = None
    knots: Any = None
    kind: str = "LocalVolatility"
    directions: None = None

    @property
    def params(self) -> dict[str, Array]:
        """As for Black–Scholes, with the volatilities at the money at one year."""
        vols = [implied_vol(smile, spot[None], 1, spot)[0] for smile, spot in zip(self.smiles, self.spot, strict=True)]
        return {"vol": np.array(vols), "corr": self._corr}

    @property
    def _corr(self) -> Array:
        return np.where(np.eye(len(self.spot)), 1, np.outer(self.loadings, self.loadings))

    def model(self) -> jaxtt.Model:
        return jaxtt.LocalVolatility(self.spot, self.smiles, self._corr, self.rate, self.dividend or 0, self.knots)

    def discount(self, time: Any) -> Any:
        return np.exp(-_interest(self.rate, time))

    def forward(self, time: float) -> Array:
        paid = [_interest(each, time) for each in self.dividend or [0.0] * len(self.spot)]
        return self.spot * np.exp(-np.array(paid)) / self.discount(time)

    def marginals(self, time: float, effort: float) -> list[Marginal]:
        return [marginal(smile, time, F, effort) for smile, F in zip(self.smiles, self.forward(time), strict=True)]

    def unknown(self, time: float) -> float:
        """The share of the law at this time that the smiles do not fix, for their arbitrage."""
        return sum(law.unknown for law in self.marginals(time, 1.0))


class Axis(NamedTuple):
    """One asset on one date: log S as a function of W, its inverse, W's restart, and the range of W that matters."""

    log_price: Callable[[Any], Array]
    position: Callable[[Any], Array]
    restart: Callable[[Any], Array]
    ends: Array


def axes(market: SmileMarket, times: Array, knots: Array, effort: float) -> list[list[Axis]]:
    """For each of the `times`, which hold every knot before the last of them."""
    laws = [market.marginals(knot, effort) for knot in knots]
    spans = list(zip([0.0, *knots], knots, strict=False))
    befores: list = [[None] * len(market.spot), *laws]
    stretches = [
        [bass(before, after, span, effort) for before, after in zip(earlier, later, strict=True)]
        for earlier, later, span in zip(befores, laws, spans, strict=False)
    ]
    points, weights = np.polynomial.hermite_e.hermegauss(int(50 * effort))

    def axis(time: float, asset: int) -> Axis:
        number = int(np.searchsorted(knots, time - 1e-6))
        own, left = stretches[number][asset], knots[number] - time
        k, restart = own.k, functools.partial(np.add, 0.0)
        if left > 1e-6:
            later = through(own.nodes, k)(own.nodes[:, None] + np.sqrt(left) * points)
            k = logsumexp(later, axis=1, b=weights / weights.sum())
        elif number + 1 < len(knots):
            following = stretches[number + 1][asset]
            restart = through(own.nodes, through(following.start, following.nodes)(own.end))  # type: ignore[assignment]
        logs = k + np.log(market.forward(time)[asset])
        ends = np.interp(np.array([-6.0, 6.6]) * effort**0.2, own.end, own.nodes)
        return Axis(through(own.nodes, logs), through(logs, own.nodes), restart, ends)

    return [[axis(time, asset) for asset in range(len(market.spot))] for time in times]


def copula(market: SmileMarket, option: Any, effort: float) -> float:
    """A European option with one knot: ranked or digital on any number of assets, or a sum on up to two."""
    maturity, contract = float(option.maturity), oracles.contract_of(option, len(market.spot))
    laws, values = market.marginals(maturity, effort), contract.weights * market.forward(maturity)
    scores = [through(law.k, law.scores) for law in laws]
    if contract.kind == "sum":
        paid = _sum(laws, values, float(np.prod(market.loadings)), contract, effort)
    else:
        paid = _ranked(scores, np.log(values), market.loadings * (len(laws) > 1), contract, effort)
    return float(market.discount(maturity) * paid)


def _ranked(scores: list, logs: Array, loadings: Array, contract: Any, effort: float) -> float:
    factor, odds = oracles.panels(np.linspace(-9, 9, int(24 * effort)), 10)
    odds = odds * np.exp(-(factor**2) / 2) / np.sqrt(2 * np.pi)

    def chance(levels: Array) -> Array:
        """That the option's level is beyond each, on the side that pays."""
        counts = np.zeros((len(logs) + 1, len(factor), len(levels)))
        counts[0] = 1
        for score, log, loading in zip(scores, logs, loadings, strict=True):
            distance = (loading * factor[:, None] - score(levels - log)) / np.sqrt(1 - loading**2)
            counts = counts * ndtr(-distance) + np.roll(counts, 1, axis=0) * ndtr(distance)
        return odds @ (counts[contract.place :] if contract.sign > 0 else counts[: contract.place]).sum(axis=0)

    strike = np.log(contract.strike)
    if contract.kind == "digital":
        return float(chance(np.array([strike]))[0])
    distance, weights = oracles.panels(np.append(0, np.geomspace(1e-3, 30, int(90 * effort))), 10)
    levels = strike + contract.sign * distance
    return float((weights * np.exp(levels)) @ chance(levels))


def _sum(laws: list[Marginal], values: Array, corr: float, contract: Any, effort: float) -> float:
    """Given the second asset, an option on the first, by Gauss's rule from its strike on."""
    z, odds = oracles.panels(np.linspace(-8, 9, int(60 * effort)), 10)
    strikes = contract.strike - values[1] * np.exp(through(laws[1].scores, laws[1].k)(z))
    law, side, spread = laws[0], contract.sign * np.sign(values[0]), np.sqrt(1 - corr**2)
    edge = (through(law.k, law.scores)(np.log(np.maximum(strikes / values[0], 1e-300))) - corr * z) / spread
    start, (shares, weights) = np.clip(edge, -9, 10), oracles.panels(np.linspace(0, 1, int(20 * effort)), 10)
    length = (10 if side > 0 else -9) - start
    y = start[:, None] + length[:, None] * shares
    paid = contract.sign * (
        values[0] * np.exp(through(law.scores, law.k)(corr * z[:, None] + spread * y)) - strikes[:, None]
    )
    return float((odds * np.exp(-(z**2) / 2) * abs(length)) @ (paid * np.exp(-(y**2) / 2)) @ weights / (2 * np.pi))
