"""Seeded random Asians and path options, and their oracle: SciPy's Sobol points on exact paths."""

from typing import Any

import numpy as np
from scipy import special

import jaxtt
from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.laws import normal_mixture
from experiments.reliability.oracles.oracles import Array
from experiments.reliability.problems.problems import Market, Problem, between, draw_problem

_KINDS = ("BlackScholes", "Merton", "BlackScholes", "VarianceGamma", "BlackScholes", "NormalInverseGaussian")
_POWER = 16  # Each of the oracle's scrambles has 2 to this power of points.


# These take prices (..., dates, d), from NumPy or JAX.
def lookback(prices: Any) -> Any:
    basket = (prices / prices[..., :1, :]).mean(axis=-1)
    return basket.max(axis=-1) - basket[..., -1]


def cliquet(prices: Any) -> Any:
    return (prices[..., 1:, :] / prices[..., :-1, :] - 1).min(axis=-1).clip(-0.03, 0.08).sum(axis=-1).clip(0)


def range_accrual(prices: Any) -> Any:
    return (abs(prices / prices[..., :1, :] - 1).max(axis=-1) < 0.15).mean(axis=-1, dtype=float)


def _european(seed: int, kind: str, family: str, assets: int) -> tuple[Problem, Array]:
    """With dates up to its maturity. The oracle samples, so the widest laws are left out."""
    rng = np.random.default_rng([seed, 7])
    problem = draw_problem(seed, kind, family, assets, longest=3)
    count = int(between(rng, 2, 13))
    return problem, float(problem.option.maturity) * np.arange(1, count + 1) / count


def draw_asian(seed: int) -> Problem:
    family = ("Basket", "Min", "Max", "Basket", "NthBest")[seed % 5]
    problem, dates = _european(seed, _KINDS[seed % len(_KINDS)], family, 1 + seed // 6 % 3)
    return problem._replace(option=jaxtt.Asian(problem.option, dates), rtol=3e-3 if seed % 2 else 1e-3)


def draw_path_option(seed: int) -> Problem:
    problem, dates = _european(seed, _KINDS[seed // 3 % len(_KINDS)], "Min", 1 + seed // 18 % 4)
    payoff = (lookback, cliquet, range_accrual)[seed % 3]
    return problem._replace(option=jaxtt.PathOption(payoff, np.append(0, dates)), rtol=3e-3)


def by_paths(market: Market, terms: Any, repeats: int) -> tuple[float, float]:
    """The price of an Asian or a path option on evenly spaced dates, and five standard errors."""
    dates, assets = np.asarray(terms.dates), len(market.spot)
    count = int(np.sum(dates > 0))
    weight, mean, matrix = normal_mixture(market, dates[-1] / count)
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[:, :, ::-1]
    turn = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, count + 1)] * 2))[1][:, ::-1]
    turn = np.linalg.qr(np.diff(turn, axis=0, prepend=0))[0]

    def payoffs(uniform: Array) -> Array:
        normals = turn @ special.ndtri(uniform).reshape(-1, count, assets + 1)
        law = np.minimum(np.searchsorted(np.cumsum(weight), special.ndtr(normals[:, :, -1])), len(weight) - 1)
        steps = mean[law] - np.log(market.spot) + np.einsum("ntij,ntj->nti", root[law], normals[:, :, :-1])
        prices = market.spot * np.exp(np.cumsum(np.pad(steps, ((0, 0), (len(dates) - count, 0), (0, 0))), axis=1))
        if isinstance(terms, jaxtt.PathOption):
            return terms.payoff(prices)  # type: ignore[arg-type, return-value]
        return oracles.contract_of(terms.option, assets).paid(prices.mean(axis=1))

    value, uncertainty = oracles.sobol(payoffs, count * (assets + 1), _POWER, repeats)
    unseen = float(terms.size(market.spot[:, None])[0]) * 2.0**-_POWER / 10
    return float(market.discount(dates[-1]) * value), float(market.discount(dates[-1]) * (uncertainty + unseen))
