"""Seeded random pricing problems, and an independent price for each."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import jaxtt
import models

from . import oracles
from .oracles import Array, Contract

DYNAMICS = ("BlackScholes", "Merton", "Heston", "VarianceGamma", "NormalInverseGaussian", "CustomModel")
FAMILIES = ("Min", "Max", "NthBest", "Basket", "Spread", "Digital")


class Market(NamedTuple):
    """Plain parameters. `loadings` are set if corr has one factor, for which the oracles are sharpest."""

    kind: str
    spot: Array
    rate: float
    dividend: Array
    params: dict[str, Any]
    loadings: Array | None = None

    def model(self) -> jaxtt.Model:
        shared: dict[str, Any] = {"spot": self.spot, "rate": self.rate, "dividend": self.dividend}
        if self.kind == "cgmy":
            return models.cgmy(**shared, **self.params)
        if self.kind not in ("kou", "normal", "fixed_jumps"):
            return getattr(jaxtt, self.kind)(**shared, **self.params)
        jumps = dict(self.params)
        base = jaxtt.BlackScholes(**shared, vol=jumps.pop("vol"), corr=jumps.pop("corr"))
        return getattr(models, self.kind)(base, **jumps) if jumps else models.correlated_normal(base)


class Problem(NamedTuple):
    market: Market
    option: jaxtt.Option
    rtol: float
    correlation: str


def _between(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_problem(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    between = functools.partial(_between, rng)
    kind, family = DYNAMICS[seed % 6], FAMILIES[seed // 6 % 6]
    assets = int(rng.choice(np.arange(1, 11), p=np.array([14, 17, 19, 15, 13, 10, 3, 3, 3, 3]) / 100))
    assets = 2 if family == "Spread" else assets
    maturity = float(np.clip(between(1 / 600, 25), 1 / 365, 15))
    correlation, corr, loadings = _draw_correlation(rng, assets)
    vol = between(0.01, 1, assets) if rng.random() < 0.35 else rng.uniform(0.1, 0.6, assets)
    params: dict[str, Any] = {"vol": vol, "corr": corr}
    if kind == "Merton":
        alike = loadings is not None
        params |= {
            "jump_intensity": between(0.1, 2),
            "jump_mean": rng.uniform(-0.25, 0.08, assets),
            "jump_vol": vol * rng.uniform(0.1, 0.5) if alike else rng.uniform(0.03, 0.25, assets),
            "jump_corr": corr if alike else np.where(np.eye(assets), 1, rng.uniform(0, 0.8)),
        }
    elif kind in ("VarianceGamma", "NormalInverseGaussian"):
        params |= {"nu": between(0.02, 0.5), "theta": vol * rng.uniform(-0.9, 0.2, assets)}
    elif kind == "Heston":
        pull = corr.sum(axis=1) / np.sqrt(corr.sum())
        params |= {"v0": between(0.4, 2), "theta": between(0.4, 2), "kappa": between(0.4, 5)}
        params |= {"vol_of_vol": between(0.3, 4), "rho": pull * rng.uniform(-0.9, 0.3) * (assets == 1 or seed % 12 < 6)}
    elif kind == "CustomModel":
        kind = "cgmy" if assets == 1 and rng.random() < 0.6 else "kou" if rng.random() < 0.6 else "normal"
        if kind == "kou":
            params |= {"jump_intensity": between(0.1, 2), "p_up": rng.uniform(0.1, 0.6)}
            params |= {"eta_up": between(8, 40), "eta_down": between(5, 25)}
        elif kind == "cgmy":
            params = {"C": between(0.02, 1), "G": between(3, 15), "M": between(4, 20), "Y": rng.choice([0.7, 1.2, 1.6])}

    spot = between(3, 5000, assets) if rng.random() < 0.4 else rng.uniform(80, 120, assets)
    market = Market(kind, spot, rng.uniform(-0.02, 0.08), rng.uniform(0, 0.05, assets), params, loadings)
    option = _draw_option(rng, market, family, maturity, min(vol.mean() * np.sqrt(maturity), 1))
    return Problem(market, option, 10.0 ** -rng.integers(3, 9), correlation)


def draw_lattice(seed: int) -> Problem:
    """A black box whose law is near a lattice: one or two sizes of jump, many jumps, and little diffusion."""
    rng = np.random.default_rng([seed, 1])
    family = FAMILIES[seed % 6]
    assets = 2 if family == "Spread" else int(rng.choice([1, 2, 3], p=[0.7, 0.2, 0.1]))
    maturity, clocks = _between(rng, 0.1, 3), 1 + int(rng.random() < 0.3)
    counts = _between(rng, 1, 300 if clocks == assets == 1 else 30, clocks)
    deviation = _between(rng, 0.1, 1)
    sizes = rng.choice([-1, 1], (clocks, 1), p=[0.7, 0.3]) * deviation / np.sqrt(counts.sum())
    # Jumps in simple ratios keep the lattice, and others blur it.
    jumps = sizes * (
        rng.choice([0.5, 1], (clocks, assets)) if rng.random() < 0.6 else rng.uniform(0.5, 1, (clocks, assets))
    )
    vol = abs(jumps).min(axis=0) * _between(rng, 0.02, 0.7) / np.sqrt(maturity)
    loadings = rng.uniform(0, 0.7, assets)
    corr = np.where(np.eye(assets), 1, np.outer(loadings, loadings))
    params = {"vol": vol, "corr": corr, "intensities": counts / maturity, "jumps": jumps}
    market = Market(
        "fixed_jumps", rng.uniform(80, 120, assets), rng.uniform(0, 0.05), np.zeros(assets), params, loadings
    )
    option = _draw_option(rng, market, family, maturity, deviation)
    return Problem(market, option, 10.0 ** -rng.integers(3, 8), "one factor")


def _draw_option(rng: np.random.Generator, market: Market, family: str, maturity: float, width: float) -> jaxtt.Option:
    spot, assets = market.spot, len(market.spot)
    weights = 100 / spot * np.exp(width * rng.uniform(-0.5, 0.5, assets)) if rng.random() < 0.8 else np.ones(assets)
    if family == "Basket":
        weights = weights / assets * (rng.choice([-1, 1], assets) if rng.random() < 0.4 else 1)
    side = str(rng.choice(["Call", "Put"]))
    name = side if assets == 1 and family in ("Min", "Max") else family + side
    extra = {"n": int(rng.integers(1, assets + 1))} if family == "NthBest" else {}
    forward = spot * np.exp((market.rate - market.dividend) * maturity)
    contract = oracles.contract_of(getattr(jaxtt, name)(1, maturity, weights, **extra), assets)
    level, distance = contract.level(forward), width * rng.normal() * (3 if rng.random() < 0.25 else 0.7)
    mixed = np.ptp(np.sign(contract.weights)) > 0
    strike = level + distance * abs(contract.weights) @ forward / 2 if mixed else level * np.exp(distance)
    return getattr(jaxtt, name)(strike, maturity, weights, **extra)


def _draw_correlation(rng: np.random.Generator, assets: int) -> tuple[str, Array, Array | None]:
    style = str(rng.choice(["stocks", "one factor", "negative", "nearly singular"], p=[0.35, 0.35, 0.15, 0.15]))
    corr = models.stock_parameters(list(rng.choice(models.TICKERS, assets, replace=False)))[1]
    if style == "stocks" or assets == 1:
        return "stocks", corr, None
    if style == "nearly singular" and rng.random() < 0.5:
        twin, mix = rng.uniform(0.97, 0.995), np.linalg.cholesky(corr)
        mix[-1] = twin * mix[0] + np.sqrt(1 - twin**2) * np.eye(assets)[-1]
        return style, mix @ mix.T, None
    if style == "negative" and rng.random() < 0.5:
        return style, np.where(np.eye(assets), 1, -rng.uniform(0.3, 0.9) / (assets - 1)), None
    loadings = rng.uniform(0.97, 0.997, assets) if style == "nearly singular" else rng.uniform(0.1, 0.9, assets)
    loadings *= (-1) ** np.arange(assets) if style == "negative" else 1
    return style, np.where(np.eye(assets), 1, np.outer(loadings, loadings)), loadings


def normal_mixture(market: Market, maturity: float, effort: float = 1.0) -> tuple[Array, Array, Array]:
    """Weights (n,), means (n, d) and covariances (n, d, d) of the log prices. Heston needs rho = 0."""
    p, nodes = market.params, int(96 * effort)
    vol = p["vol"]
    matrix, mean = np.outer(vol, vol) * p["corr"], np.zeros((1, len(vol)))
    weight, time = np.ones(1), np.array([maturity])
    drift, extra = -(vol**2) / 2 * maturity, 0.0
    if market.kind == "Merton":
        growth = np.exp(p["jump_mean"] + p["jump_vol"] ** 2 / 2)
        counts, weight = oracles.poisson_counts(p["jump_intensity"] * maturity, growth.max())
        drift, mean = drift - p["jump_intensity"] * maturity * (growth - 1), np.outer(counts, p["jump_mean"])
        extra = counts[:, None, None] * np.outer(p["jump_vol"], p["jump_vol"]) * p["jump_corr"]
    elif market.kind in ("VarianceGamma", "NormalInverseGaussian"):
        nu, tilt, is_gamma = p["nu"], p["theta"] + vol**2 / 2, market.kind == "VarianceGamma"
        time, weight = (oracles.gamma_clock if is_gamma else oracles.inverse_gaussian_clock)(
            maturity, nu, nodes, tilt.max()
        )
        drift = maturity / nu * (np.log1p(-nu * tilt) if is_gamma else np.sqrt(1 - 2 * nu * tilt) - 1)
        mean = np.outer(time, p["theta"])
    elif market.kind == "Heston":
        time, weight = oracles.integrated_variance(maturity, p, nodes * 2 // 3)
        drift, mean = 0, np.outer(time, -(vol**2) / 2)
    elif market.kind == "fixed_jumps":
        for intensity, jump in zip(p["intensities"] * maturity, p["jumps"], strict=True):
            counts, odds = oracles.poisson_counts(intensity, np.exp(jump).max())
            weight, mean = (
                np.outer(weight, odds).ravel(),
                (mean[:, None] + np.outer(counts, jump)).reshape(-1, len(vol)),
            )
            drift = drift - intensity * np.expm1(jump)
        felt = weight * (1 + np.exp(mean + drift).max(axis=1)) > 1e-16
        weight, mean = weight[felt], mean[felt]
    elif market.kind == "kou":
        jumps, weight = oracles.kou_jumps(p["jump_intensity"] * maturity, p, 2 * nodes)
        drift, mean = drift - maturity * _kou_exponent(np.array(-1j), p).real, jumps[:, None] + mean
    mean = np.log(market.spot) + (market.rate - market.dividend) * maturity + drift + mean
    return weight, mean, np.broadcast_to(time[:, None, None] * matrix + extra, (len(weight), *matrix.shape))


def _kou_exponent(u: Array, p: dict[str, Any]) -> Array:
    jump = p["p_up"] / (1 - 1j * u / p["eta_up"]) + (1 - p["p_up"]) / (1 + 1j * u / p["eta_down"])
    return p["jump_intensity"] * (jump - 1)


def _one_asset_exponent(market: Market, maturity: float) -> oracles.Exponent:
    p = market.params
    if market.kind == "Heston":
        return lambda u: oracles.heston_exponent(u[:, None], maturity, p)

    def yearly(u: Array) -> Array:
        if market.kind == "kou":
            return _kou_exponent(u, p) - (p["vol"][0] * u) ** 2 / 2
        g, m, y = p["G"], p["M"], p["Y"]
        return p["C"] * special.gamma(-y) * ((m - 1j * u) ** y + (g + 1j * u) ** y - m**y - g**y)

    return lambda u: maturity * (yearly(u) - 1j * u * yearly(np.array(-1j)))


def _by_quadrature(market: Market, maturity: float, contract: Contract, effort: float) -> float | None:
    assets, forward = len(market.spot), market.spot * np.exp((market.rate - market.dividend) * maturity)
    if assets == 1 and market.kind in ("Heston", "kou", "cgmy"):
        return oracles.lewis(_one_asset_exponent(market, maturity), forward[0], contract, effort)
    if assets > 2 and (market.loadings is None or contract.kind == "sum"):
        return None
    weight, mean, matrix = normal_mixture(market, maturity, effort)
    scale = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
    if assets == 1 and contract.kind == "digital":
        values = oracles.smoothed(mean, scale[:, 0], contract)
    elif assets == 1:
        values = oracles.black(contract.weights * np.exp(mean + scale**2 / 2), contract.strike, scale, contract.sign)[
            :, 0
        ]
    elif contract.kind == "sum":
        values = np.array([oracles.two_asset_sum(*law, contract, effort) for law in zip(mean, matrix, strict=True)])
    elif assets == 2:
        values = oracles.stulz(np.exp(mean + scale**2 / 2).T, scale.T, matrix[:, 0, 1] / scale.prod(axis=1), contract)
    else:
        beta = market.loadings
        assert beta is not None
        felt = abs(weight) * (1 + (np.exp(mean + scale**2 / 2) / forward).max(axis=1)) > 1e-13
        laws = zip(mean[felt], scale[felt] * beta, scale[felt] * np.sqrt(1 - beta**2), strict=True)
        return float(weight[felt] @ [oracles.one_factor(*law, contract, effort) for law in laws])
    return float(weight @ values)


def _by_sobol(market: Market, maturity: float, contract: Contract, power: int) -> tuple[float, float]:
    weight, mean, matrix = normal_mixture(market, maturity, 2.0)
    common, root = oracles.without_common(matrix)
    # Rare laws are drawn more often than they occur, and weighted back.
    odds = (
        np.sqrt(abs(weight) * np.exp(mean + np.diagonal(matrix, axis1=1, axis2=2) / 2).sum(axis=1)) * abs(weight) ** 0.2
    )
    odds /= odds.sum()

    def payoffs(uniform: Array) -> Array:
        law = np.minimum(np.searchsorted(np.cumsum(odds), uniform[:, 0]), len(odds) - 1)
        logs = mean[law] + np.einsum("nij,nj->ni", root[law], special.ndtri(uniform[:, 1:]))
        return weight[law] / odds[law] * oracles.smoothed(logs, common[law], contract)

    value, uncertainty = oracles.sobol(payoffs, len(market.spot), power)
    unbounded = contract.kind != "digital" and (contract.sign > 0 or contract.weights.min() < 0)
    too_wide = unbounded and np.sqrt(np.diagonal(np.tensordot(weight, matrix, axes=1))).max() > 1.5
    return value, np.inf if too_wide else uncertainty


def sample_heston(market: Market, maturity: float, contract: Contract, paths: int, steps: int) -> tuple[float, float]:
    p = market.params
    integral, noise = oracles.heston_paths(maturity, p, paths, steps)
    common, root = oracles.without_common(np.outer(p["vol"], p["vol"]) * (p["corr"] - np.outer(p["rho"], p["rho"])))
    logs = np.log(market.spot) + (market.rate - market.dividend) * maturity - np.outer(integral, p["vol"] ** 2 / 2)
    normals = np.random.default_rng(1).standard_normal((paths, root.shape[1]))
    logs += np.outer(noise, p["vol"] * p["rho"]) + np.sqrt(integral)[:, None] * (normals @ root.T)
    paid = oracles.smoothed(logs, common * np.sqrt(integral), contract)
    return float(paid.mean()), float(5 * paid.std() / np.sqrt(paths))


def reference(market: Market, option: jaxtt.Option, power: int = 17) -> tuple[float, float]:
    """The price and its uncertainty: the change under a finer quadrature, or five standard errors."""
    maturity, contract = float(option.maturity), oracles.contract_of(option, len(market.spot))
    size = 1.0 if contract.kind == "digital" else float(abs(contract.weights) @ market.spot)
    if market.kind == "Heston" and len(market.spot) > 1 and np.any(market.params["rho"]):
        value, uncertainty = sample_heston(market, maturity, contract, 1 << power, 64)
        uncertainty += size * 2.0**-power
    elif (rough := _by_quadrature(market, maturity, contract, 1.0)) is not None:
        value = _by_quadrature(market, maturity, contract, 1.4) or 0.0
        uncertainty = abs(value - rough)
    else:
        value, uncertainty = _by_sobol(market, maturity, contract, power)
        uncertainty += size * 2.0**-power / 100  # For what is too rare to be drawn.
    if market.kind == "Heston" and len(market.spot) > 1 and not np.any(market.params["rho"]):
        uncertainty += size * (1e-9 + abs(normal_mixture(market, maturity, 1.4)[0].sum() - 1))
    discount = np.exp(-market.rate * maturity)
    return float(discount * value), float(discount * (uncertainty + size * 1e-12))
