"""Seeded random pricing problems."""

from typing import Any, NamedTuple

import numpy as np

import jaxtt
import models
from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.oracles import Array

DYNAMICS = ("BlackScholes", "Merton", "Heston", "VarianceGamma", "NormalInverseGaussian", "CustomModel")
_MIXTURES = ("BlackScholes", "Merton", "BlackScholes", "VarianceGamma", "NormalInverseGaussian")
FAMILIES = ("Min", "Max", "NthBest", "Basket", "Spread", "Digital")


class Market(NamedTuple):
    """Plain parameters. `loadings` are set if corr has one factor, for which the oracles are sharpest.

    `directions` (d, 2) are set if corr is their Gram matrix, and so singular.
    """

    kind: str
    spot: Array
    rate: float
    dividend: Array
    params: dict[str, Any]
    loadings: Array | None = None
    directions: Array | None = None

    def discount(self, time: Any) -> Any:
        return np.exp(-self.rate * np.asarray(time))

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
    option: Any
    rtol: float
    correlation: str


def between(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> Any:
    """Uniform in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_problem(seed: int, kind: str = "", family: str = "", assets: int = 0, longest: float = 15) -> Problem:
    """The seed picks whatever is not given."""
    rng = np.random.default_rng([seed, 5] if kind else seed)
    kind, family = kind or DYNAMICS[seed % 6], family or FAMILIES[seed // 6 % 6]
    assets = assets or int(rng.choice(np.arange(1, 11), p=np.array([14, 17, 19, 15, 13, 10, 3, 3, 3, 3]) / 100))
    assets = 2 if family == "Spread" else assets
    maturity = float(np.clip(between(rng, 1 / 600, longest * 5 / 3), 1 / 365, longest))
    correlation, corr, loadings = _draw_correlation(rng, assets)
    vol = between(rng, 0.01, 1, assets) if rng.random() < 0.35 else rng.uniform(0.1, 0.6, assets)
    params: dict[str, Any] = {"vol": vol, "corr": corr}
    if kind == "Merton":
        alike = loadings is not None
        params |= {
            "jump_intensity": between(rng, 0.1, 2),
            "jump_mean": rng.uniform(-0.25, 0.08, assets),
            "jump_vol": vol * rng.uniform(0.1, 0.5) if alike else rng.uniform(0.03, 0.25, assets),
            "jump_corr": corr if alike else np.where(np.eye(assets), 1, rng.uniform(0, 0.8)),
        }
    elif kind in ("VarianceGamma", "NormalInverseGaussian"):
        params |= {"nu": between(rng, 0.02, 0.5), "theta": vol * rng.uniform(-0.9, 0.2, assets)}
    elif kind == "Heston":
        pull = corr.sum(axis=1) / np.sqrt(corr.sum())
        params |= {"v0": between(rng, 0.4, 2), "theta": between(rng, 0.4, 2), "kappa": between(rng, 0.4, 5)}
        params |= {
            "vol_of_vol": between(rng, 0.3, 4),
            "rho": pull * rng.uniform(-0.9, 0.3) * (assets == 1 or seed % 12 < 6),
        }
    elif kind == "CustomModel":
        kind = "cgmy" if assets == 1 and rng.random() < 0.6 else "kou" if rng.random() < 0.6 else "normal"
        if kind == "kou":
            params |= {"jump_intensity": between(rng, 0.1, 2), "p_up": rng.uniform(0.1, 0.6)}
            params |= {"eta_up": between(rng, 8, 40), "eta_down": between(rng, 5, 25)}
        elif kind == "cgmy":
            params = {
                "C": between(rng, 0.02, 1),
                "G": between(rng, 3, 15),
                "M": between(rng, 4, 20),
                "Y": rng.choice([0.7, 1.2, 1.6]),
            }

    spot = between(rng, 3, 5000, assets) if rng.random() < 0.4 else rng.uniform(80, 120, assets)
    market = Market(kind, spot, rng.uniform(-0.02, 0.08), rng.uniform(0, 0.05, assets), params, loadings)
    option = _draw_option(rng, market, family, maturity, min(vol.mean() * np.sqrt(maturity), 1))
    return Problem(market, option, 10.0 ** -rng.integers(3, 9), correlation)


def draw_basket(seed: int) -> Problem:
    """Under a mixture of normal laws. Past two assets the oracles sample, so those get loose tolerances."""
    assets = (2, 2, 2, 3, 2, 5, 2, 2, 10, 2, 4, 2, 20)[seed % 13]
    problem = draw_problem(seed, _MIXTURES[seed % 5], "Spread" if assets == 2 and seed % 3 == 0 else "Basket", assets)
    return problem if assets == 2 else problem._replace(rtol=max(problem.rtol, 1e-5 if assets < 10 else 1e-4))


def draw_sampled(seed: int, most_assets: int = 5) -> Problem:
    """For Sobol's points, at the tolerances for which they are chosen."""
    assets = min((2, 3, 1, 2, 5, 2, 3)[seed % 7], most_assets)
    problem = draw_problem(seed, _MIXTURES[seed % 5], FAMILIES[seed // 5 % 6], assets)
    return problem._replace(rtol=max(problem.rtol, 1e-3 if seed % 2 or most_assets < 5 else 1e-4))


def draw_many(seed: int) -> Problem:
    """Ranked options on up to 100 assets. They have one factor for the oracle's sake, which Sobol's points ignore."""
    rng, assets = np.random.default_rng([seed, 6]), (15, 40, 100)[seed % 3]
    loadings, vol, maturity = rng.uniform(0.2, 0.9, assets), rng.uniform(0.1, 0.6, assets), between(rng, 0.05, 5)
    params = {"vol": vol, "corr": np.where(np.eye(assets), 1, np.outer(loadings, loadings))}
    market = Market("BlackScholes", rng.uniform(80, 120, assets), 0.03, rng.uniform(0, 0.05, assets), params, loadings)
    option = _draw_option(rng, market, ("Min", "Max")[seed % 2], maturity, vol.mean() * maturity**0.5)
    return Problem(market, option, 1e-3, "one factor")


def draw_real(seed: int) -> Problem:
    """The lowest or the highest of 11 to 20 real stocks. Their oracle samples, so their tolerances are loose."""
    rng = np.random.default_rng([seed, 7])
    assets, maturity = int(rng.integers(11, 21)), between(rng, 0.25, 3)
    vol, corr = models.stock_parameters(list(rng.choice(models.TICKERS, assets, replace=False)))
    market = Market("BlackScholes", rng.uniform(90, 110, assets), 0.03, np.zeros(assets), {"vol": vol, "corr": corr})
    option = (jaxtt.MinPut, jaxtt.MaxCall)[seed % 2](rng.uniform(90, 110), maturity)
    return Problem(market, option, (3e-4, 1e-3)[seed % 2], "stocks")


def draw_lattice(seed: int) -> Problem:
    """A black box whose law is near a lattice: one or two sizes of jump, many jumps, and little diffusion."""
    rng = np.random.default_rng([seed, 1])
    family = FAMILIES[seed % 6]
    assets = 2 if family == "Spread" else int(rng.choice([1, 2, 3], p=[0.7, 0.2, 0.1]))
    maturity, clocks = between(rng, 0.1, 3), 1 + int(rng.random() < 0.3)
    counts = between(rng, 1, 300 if clocks == assets == 1 else 30, clocks)
    deviation = between(rng, 0.1, 1)
    sizes = rng.choice([-1, 1], (clocks, 1), p=[0.7, 0.3]) * deviation / np.sqrt(counts.sum())
    # Jumps in simple ratios keep the lattice, and others blur it.
    jumps = sizes * (
        rng.choice([0.5, 1], (clocks, assets)) if rng.random() < 0.6 else rng.uniform(0.5, 1, (clocks, assets))
    )
    vol = abs(jumps).min(axis=0) * between(rng, 0.02, 0.7) / np.sqrt(maturity)
    loadings = rng.uniform(0, 0.7, assets)
    corr = np.where(np.eye(assets), 1, np.outer(loadings, loadings))
    params = {"vol": vol, "corr": corr, "intensities": counts / maturity, "jumps": jumps}
    market = Market(
        "fixed_jumps", rng.uniform(80, 120, assets), rng.uniform(0, 0.05), np.zeros(assets), params, loadings
    )
    option = _draw_option(rng, market, family, maturity, deviation)
    return Problem(market, option, 10.0 ** -rng.integers(3, 8), "one factor")


def draw_singular(seed: int) -> Problem:
    """Black–Scholes on two assets with a correlation of ±1, or on three or four that are driven by two normals."""
    rng = np.random.default_rng([seed, 2])
    assets = int(rng.choice([2, 3, 4], p=[0.35, 0.45, 0.2]))
    angles = rng.uniform(0, 2, assets) if assets > 2 else np.array([0, np.pi * rng.integers(2)])
    directions = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    vol, maturity = rng.uniform(0.1, 0.5, assets), between(rng, 0.1, 3)
    params = {"vol": vol, "corr": np.clip(directions @ directions.T, -1, 1)}
    market = Market("BlackScholes", rng.uniform(80, 120, assets), 0.03, np.zeros(assets), params, None, directions)
    option = _draw_option(
        rng, market, ("Min", "Max", "NthBest", "Digital")[seed % 4], maturity, vol.mean() * maturity**0.5
    )
    return Problem(market, option, 10.0 ** -rng.integers(3, 5), "singular")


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
