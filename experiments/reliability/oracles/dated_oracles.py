"""Prices of notes and barrier options by Gauss's rule in the log prices. It shares no code with the library.

Each step is a mixture of laws under which the assets are independent normals: over one common factor, and over a
count of jumps or a clock. Masses at the nodes go from date to date, and the nodes break at every level.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr

from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.laws import normal_mixture
from experiments.reliability.oracles.oracles import Array
from experiments.reliability.oracles.smile_oracles import SmileMarket, axes
from experiments.reliability.problems.problems import Market

_REACH, _PANEL, _ORDER, _FACTOR_NODES = 5.6, 4.0, 8, 14  # In deviations: of the law, and of the narrowest step.
SAME, _THRESHOLD_STEPS = 1e-6, 30
_BAND = 9.0  # In a step's deviations.


def _laws(market: Market, step: float, effort: float) -> Iterator[tuple[float, Array, Array]]:
    """The weight, the means and the standard deviations of each law of a step. All must share the `loadings`."""
    loadings = np.zeros(1) if len(market.spot) == 1 else market.loadings
    assert loadings is not None
    odds, means, matrices = normal_mixture(market, step, effort / 2)
    centres, scales = means - np.log(market.spot), np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    nodes = 1 if len(loadings) == 1 else int(_FACTOR_NODES * effort / np.sqrt(1 - np.max(loadings**2)))
    factors, weights = np.polynomial.hermite_e.hermegauss(nodes)
    for odd, centre, scale in zip(odds, centres, scales, strict=True):
        for factor, weight in zip(factors, odd * weights / weights.sum(), strict=True):
            if weight > 1e-13:
                yield weight, centre + factor * loadings * scale, scale * np.sqrt(1 - loadings**2)


class _Walk:
    """Attributes:
    nodes: the log prices on each axis at which the masses now sit.
    density: how many times denser the nodes are than the steps need.
    """

    density = 1.0

    def __init__(self, market: Market, times: Array, effort: float) -> None:
        self._steps = [list(_laws(market, step, effort)) for step in np.diff(times, prepend=0)]
        self._effort, self._number, self._start = effort, 0, np.log(market.spot)
        self.nodes = self._from = list(self._start[:, None])
        self.origin = np.ones((1,) * len(market.spot))

    def start_also_at(self, moves: Array) -> None:
        """The first step starts from each of these moves of each log spot, (moves, d), and all else stays as it is."""
        self._from = list((self._start[None] + moves).T)

    def _range(self) -> tuple[Array, Array]:
        """By Chernoff's bound on the steps so far, this one included."""
        rates = np.geomspace(0.5, 3000, 200)[:, None]
        ends = []
        for sign in (-1, 1):
            logs = sum(
                functools.reduce(
                    np.logaddexp, (np.log(w) + sign * rates * m + (rates * s) ** 2 / 2 for w, m, s in laws)
                )
                for laws in self._steps[: self._number + 1]
            )
            ends.append(self._start + sign * np.min((logs + (_REACH * self._effort**0.5) ** 2 / 2) / rates, axis=0))
        return ends[0], ends[1]

    def _narrowest(self) -> Array:
        return np.min([scale for laws in self._steps[self._number : self._number + 2] for *_, scale in laws], axis=0)

    def step(self, levels: Array) -> Callable[[], Iterator[tuple[float, list[Array]]]]:
        """To the next date, whose `levels` (count, d) are log prices. It gives each law's weight and matrices."""
        each = zip(*self._range(), self._positions(levels).T, self._narrowest(), strict=True)
        rules, starts, laws = [self._rule(*axis) for axis in each], self._from, self._steps[self._number]

        def matrix(old: Array, rule: tuple[Array, Array], centre: float, width: float) -> Array:
            """Only a band of it is felt."""
            (new, weights), means = rule, old + centre
            firsts, lasts = (np.searchsorted(new, means + side * _BAND * width) for side in (-1, 1))
            count = min(max((lasts - firsts).max(), 1), len(new))
            band, found = (
                np.minimum(firsts, len(new) - count)[:, None] + np.arange(count),
                np.zeros((len(old), len(new))),
            )
            squares = np.minimum(((new[band] - means[:, None]) / width) ** 2, (2 * _BAND) ** 2)
            np.put_along_axis(found, band, np.exp(-squares / 2) * weights[band] / (width * np.sqrt(2 * np.pi)), axis=1)
            return found

        self._arrive([nodes for nodes, _ in rules])
        self._number += 1
        return lambda: ((weight, list(map(matrix, starts, rules, mean, scale))) for weight, mean, scale in laws)

    def advance(self, layers: list[Array], levels: Array) -> list[Array]:
        """The masses after that `step`."""
        total = 0
        for weight, matrices in self.step(levels)():
            moved = np.stack(layers, axis=-1)
            for matrix in matrices:
                moved = np.tensordot(moved, matrix, axes=(0, 0))
            total = total + weight * moved
        return list(total)  # type: ignore[call-overload]

    def _positions(self, levels: Array) -> Array:
        """Where on the axes these log prices (count, d) are, on the next date."""
        return levels

    def _arrive(self, nodes: list[Array]) -> None:
        self.nodes = self._from = nodes

    def _rule(self, low: float, high: float, breaks: Array, width: float) -> tuple[Array, Array]:
        ends = np.unique(np.clip([low, high, *breaks], low, high))
        counts = np.ceil(np.diff(ends) * self._effort * self.density / (_PANEL * width)).astype(int)
        pieces = [np.linspace(a, b, count + 1) for a, b, count in zip(ends, ends[1:], counts, strict=False)]
        return oracles.panels(np.unique(np.concatenate(pieces)), _ORDER)

    def between(self, lower: Array, upper: Any = np.inf) -> Array:
        """Which of the nodes have all assets in this range."""
        sides = zip(self.nodes, lower, np.broadcast_to(upper, len(lower)), strict=True)
        return functools.reduce(np.multiply.outer, [(low < x) & (x < high) for x, low, high in sides])

    def ahead(self, masses: Array, lower: Array, upper: Any = np.inf) -> Array:
        """The mass that one more step takes into each of the ranges (count, d)."""
        lower, upper, total = self._positions(lower), self._positions(np.maximum(lower, upper)), 0
        for weight, mean, scale in self._steps[self._number]:
            sums = masses[None]
            for axis, x in enumerate(self._from):
                low, high = (ndtr((end[:, axis, None] - x - mean[axis]) / scale[axis]) for end in (lower, upper))
                chances = high - low
                sums = np.tensordot(chances, masses, 1) if axis == 0 else np.einsum("pi...,pi->p...", sums, chances)
            total = total + weight * sums
        return total  # type: ignore[return-value]

    def thresholds(self, shift: Array, breaks: Array) -> tuple[Array, Array]:
        """A rule over all that any log price less its `shift` may reach in one more step."""
        low, high = self._range()
        return self._rule((low - shift).min(), (high - shift).max(), breaks, self._narrowest().min())


class _LocalWalk(_Walk):
    """The axes are those of Brownian motions, which restart on the knots."""

    def __init__(self, market: SmileMarket, times: Array, knots: Array, effort: float) -> None:
        ones = np.ones(len(market.spot))
        corr = np.where(np.eye(len(ones)), 1, np.outer(market.loadings, market.loadings))
        super().__init__(
            Market("BlackScholes", ones, 0.5, 0 * ones, {"vol": ones, "corr": corr}, market.loadings), times, effort
        )
        self._axes = axes(market, times, knots, effort)

    def _range(self) -> tuple[Array, Array]:
        low, high = np.transpose([axis.ends for axis in self._axes[self._number]])
        return low, high

    def _positions(self, levels: Array) -> Array:
        return np.transpose([axis.position(own) for axis, own in zip(self._axes[self._number], levels.T, strict=True)])

    def _arrive(self, nodes: list[Array]) -> None:
        pairs = list(zip(self._axes[self._number], nodes, strict=True))
        self.nodes, self._from = [axis.log_price(w) for axis, w in pairs], [axis.restart(w) for axis, w in pairs]

    def thresholds(self, shift: Array, breaks: Array) -> tuple[Array, Array]:
        """Each asset's panels end at even steps of its own axis, which all its prices but the negligible take."""
        steps = int(_THRESHOLD_STEPS * self._effort)
        each = zip(self._axes[self._number], shift, strict=True)
        ends = np.concatenate(
            [
                np.maximum(axis.log_price(np.linspace(axis.ends[0], axis.ends[1], steps)) - own, -30)
                for axis, own in each
            ]
        )
        return oracles.panels(np.unique(np.clip([*ends, *breaks], ends.min(), ends.max())), _ORDER)


def walk_over(market: Any, terms: Any, times: Array, effort: float) -> tuple[_Walk, Array]:
    """A walk over these times and any knots between them, and all its times."""
    if not isinstance(market, SmileMarket):
        return _Walk(market, times, effort), times
    knots = np.asarray(terms.dates if market.knots is None else market.knots)
    knots = np.append(knots, times[-1]) if knots[-1] < times[-1] - SAME else knots
    knots = knots[: np.searchsorted(knots, times[-1] - SAME) + 1]
    times = np.sort([*times, *(knot for knot in knots[:-1] if abs(times - knot).min() > SAME)])
    return _LocalWalk(market, times, knots, effort), times


def log_of(level: Any) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(level, float))


def price(market: Market, terms: Any, effort: float) -> float:
    return note(market, terms, effort)[0] if hasattr(terms, "fixings") else barrier(market, terms, effort)


def note(market: Market, terms: Any, effort: float = 1.0) -> tuple[float, Array, float]:
    """The price, the chance of a call on each date, and that of a loss."""
    dates, fixings = np.asarray(terms.dates), log_of(terms.fixings) * np.ones(len(market.spot))
    watched = dates[-1:] if terms.knock_in_dates is None else np.asarray(terms.knock_in_dates)
    times = np.sort([*dates, *(time for time in watched if abs(dates - time).min() > SAME)])
    coupon, barrier, call, premium = (
        np.broadcast_to(getattr(terms, name), len(dates))
        for name in ("coupon", "coupon_barrier", "autocall", "premium")
    )
    discount = market.discount(np.asarray(dates if terms.payment_dates is None else terms.payment_dates))
    (walk, times), price, calls = walk_over(market, terms, times, effort), 0.0, np.zeros(len(dates))
    alive, safe, owed = (walk.origin * float(each) for each in (1, not terms.knocked_in, terms.missed_coupons))

    def knock_in(time: float) -> float:
        return float(terms.knock_in) if abs(watched - time).min() <= SAME else 0.0

    for time in times[:-1]:
        k: Any = int(np.argmin(abs(dates - time)))
        levels = log_of([knock_in(time), barrier[k], call[k]])[:, None] + fixings
        alive, safe, owed = walk.advance([alive, safe, owed], levels)
        untouched, paid, called = map(walk.between, levels)
        safe = safe * untouched
        if abs(dates[k] - time) <= SAME:
            due, calls[k] = coupon[k] * alive + owed, alive[called].sum()
            price += discount[k] * (due[paid].sum() + (1 + premium[k]) * calls[k])
            alive, safe, owed = alive * ~called, safe * ~called, due * ~paid * ~called * terms.memory

    def above(masses: Array, level: Any) -> Any:
        return walk.ahead(masses, log_of(level).reshape(-1, 1) + fixings).reshape(np.shape(level))

    strike, floor, end = float(terms.strike), min(knock_in(times[-1]), call[-1]), call[-1]
    k, weights = walk.thresholds(fixings, log_of([floor, strike, end]))

    def knocked_above(level: Any) -> Any:
        """The mass that ends knocked in, uncalled, and at this level or above."""
        level = np.minimum(level, end)
        untouched = above(safe, np.maximum(level, floor)) - above(safe, end)
        return above(alive, level) - above(alive, end) - untouched

    calls[-1], knocked = above(alive, end), knocked_above(0.0)
    bottom = np.exp(_ends(k, weights)[0])
    recovered = min(bottom, strike) * knocked + (weights * np.exp(k) * (k < np.log(strike))) @ knocked_above(np.exp(k))
    last = above(coupon[-1] * alive + owed, barrier[-1]) + (1 + premium[-1]) * calls[-1] + recovered / strike
    last += (1 + float(terms.bonus)) * (alive.sum() - calls[-1] - knocked)
    return float(terms.notional * (price + discount[-1] * last)), calls, float(knocked - knocked_above(strike))


def barrier(market: Market, terms: Any, effort: float = 1.0) -> float:
    """For a call or a put on the lowest or the highest asset."""
    assets, dates, maturity = len(market.spot), np.asarray(terms.dates), float(terms.option.maturity)
    lower, upper = (
        log_of(default if level is None else level) * np.ones(assets)
        for level, default in ((terms.down, 0), (terms.up, np.inf))
    )
    at_end = maturity - dates[-1] <= SAME
    times = np.append(dates[:-1] if at_end else dates, maturity)
    everywhere = np.full(assets, -np.inf), np.full(assets, np.inf)

    def surviving(times: Array, corridor: tuple[Array, Array]) -> float:
        walk, steps = walk_over(market, terms, times, effort)
        masses = walk.origin
        for time in steps[:-1]:
            ends = corridor if abs(dates - time).min() <= SAME else everywhere
            masses = walk.advance([masses], np.stack(ends))[0] * walk.between(*ends)
        return _ranked(walk, masses, terms.option, *(corridor if at_end else everywhere))

    value = surviving(times, (lower, upper))
    return float(
        market.discount(maturity) * (surviving(times[-1:], everywhere) - value if terms.knock == "in" else value)
    )


def _ranked(walk: _Walk, masses: Array, option: Any, lower: Array, upper: Array) -> float:
    name, strike = type(option).__name__, float(option.strike)
    shift = -log_of(1 if option.weights is None else option.weights) * np.ones(len(lower))
    k, weights = walk.thresholds(shift, np.concatenate([lower - shift, upper - shift, log_of([strike])]))
    levels, whole = k[:, None] + shift, walk.ahead(masses, lower[None], upper)[0]
    if name.startswith("Min"):
        high = walk.ahead(masses, np.maximum(levels, lower), upper)
    else:
        high = whole - walk.ahead(masses, lower + 0 * levels, np.minimum(levels, upper))
    bottom, top = np.exp(_ends(k, weights))
    if name.endswith("Call"):
        return max(bottom - strike, 0) * whole + (weights * np.exp(k) * (np.exp(k) > strike)) @ high
    return max(strike - top, 0) * whole + (weights * np.exp(k) * (np.exp(k) < strike)) @ (whole - high)


def _ends(nodes: Array, weights: Array) -> Array:
    """Those of a rule's range."""
    middle = nodes @ weights / weights.sum()
    return middle + weights.sum() * np.array([-0.5, 0.5])
