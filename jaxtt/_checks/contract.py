"""The check of a contract."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._api.pricing import solve
from .._core.pytree import replaced
from .._core.solution import Solution
from ..dynamics._black_scholes import BlackScholes
from ..dynamics._custom import CustomModel
from ..methods.induction import Induction
from ..payoffs._contract import Contract
from .shared import DRAWS, require, sample_mean

_RTOL = 1e-3
_COMMON = 0.2  # The standard deviation over which `smoothed` is asked to average,
_PLACES, _QUANTILES = 8, 1 << 14  # at this many prices, against a mean over this many quantiles.
_SMOOTHING_SLACK = 1e-3  # Of the largest payoff. A mean over quantiles resolves a jump no better.
_SHIFT = 3.0  # `transform` is checked this far inside its strip.


def check_contract(contract: Contract, model: BlackScholes, *, seed: int = 0) -> list[str]:
    """Holds each hook that `contract` offers against what it pays, and returns their names.

    Args:
        contract: what is checked.
        model: a market in which it often pays. An expansion is priced under it, and under the same law as a black box.
        seed: picks the draws.

    Raises:
        AssertionError: naming the hook that is at fault.

    Examples:
        >>> jaxtt.extend.check_contract(jaxtt.Call(100, 1), jaxtt.BlackScholes(spot=100, vol=0.2))
        ['smoothed', 'expand', 'transform']
    """
    contract = contract._in_float64()._in_order_of(model.labels)
    contract.check_assets(model.assets)
    rng, dates, prices = np.random.default_rng(seed), np.asarray(contract.observed), math.prod(contract.shape)
    distinct, which = np.unique(dates, return_inverse=True)
    paths = _paths(model, distinct, rng)[which]
    cash = np.asarray(jax.jit(lambda contract, paths: contract.cash_flows(paths))(contract, paths))
    expected = (len(contract.payments), prices, DRAWS)
    require(cash.shape == expected, contract, f"what it pays has shape {cash.shape}, not {expected}")
    require(np.isfinite(cash), contract, "what it pays is not finite")
    size = np.asarray(contract.size(paths[0]))
    require(size.shape == (DRAWS,) and np.all(size > 0), contract, "`size` must be positive, one for each set of spots")
    bound = np.asarray(contract.bound(np.asarray(model.forward(dates.max()))))
    typical = abs(cash).sum(axis=0).mean(axis=1)
    require(bound.shape == (prices,) and np.all(bound >= typical), contract, "`bound` is below the mean payoff")

    offered = [hook for hook in ("smoothed", "expand", "transform", "legs") if contract.offers(hook)]
    if contract._has_right and "legs" in offered:  # What a path pays says too little to check them by.
        offered.remove("legs")
    if "smoothed" in offered:
        _check_smoothed(contract, paths[0, :, :_PLACES])
    if "expand" in offered:
        _check_expansion(contract, model, cash[0] * np.asarray(model.discount(dates[0])))
    if "legs" in offered:
        paid = np.tensordot(np.asarray(model.discount(contract.payments)), cash, 1)
        _check_price(contract, solve(model, contract, Induction(), rtol=_RTOL), paid, "`legs`")
    if "transform" in offered and not _check_transform(contract, model.assets, rng):
        offered.remove("transform")
    return offered


def _paths(model: BlackScholes, dates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    covariance = np.asarray(model.covariance())
    steps = rng.multivariate_normal(np.zeros(model.assets), covariance, (len(dates), DRAWS), method="eigh")
    walk = np.cumsum(np.sqrt(np.diff(dates, prepend=0))[:, None, None] * steps, axis=0).transpose(0, 2, 1)
    medians = np.array([np.asarray(model.forward(date)) * np.exp(-covariance.diagonal() * date / 2) for date in dates])
    return medians[:, :, None] * np.exp(walk)


def _check_smoothed(option: Any, prices: np.ndarray) -> None:
    from scipy.special import ndtri

    moves = np.exp(_COMMON * ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES))
    moved = (prices[:, :, None] * moves).reshape(1, len(prices), -1)
    paid = np.asarray(option.cash_flows(jnp.asarray(moved))).reshape(-1, _PLACES, _QUANTILES)
    smoothed = np.asarray(option.smoothed(jnp.log(prices), jnp.full(_PLACES, _COMMON)))
    near = abs(smoothed - paid.mean(axis=2)) <= _SMOOTHING_SLACK * abs(paid).max()
    require(near, option, "`smoothed` is not the mean of what it pays")


def _check_expansion(option: Any, model: BlackScholes, paid: np.ndarray) -> None:
    outline = option.outline(model.assets, option.first_resolution(model.assets, -math.log(_RTOL)))
    require(not outline.positive or paid.min() >= 0, option, "`outline` says that it is never negative")
    black_box = CustomModel(model.spot, _as_black_box, replaced(model, labels=None), model.rate)
    for name, law in (("a normal law", model), ("a black box", black_box)):
        _check_price(option, solve(law, option, rtol=_RTOL), paid, f"`expand` under {name}")


def _check_price(contract: Contract, solution: Solution, paid: np.ndarray, hook: str) -> None:
    require(solution.converged, contract, f"the price by {hook} does not converge: {solution.statistics.reason}")
    mean, error = sample_mean(paid)
    gap = abs(np.ravel(solution.price) - mean)
    fault = f"the price by {hook} is {gap.max():.2g} from the mean of what it pays"
    require(gap <= error + np.ravel(solution.error), contract, fault)


def _as_black_box(model: BlackScholes, u: jax.Array, maturity: jax.Array) -> jax.Array:
    return model.log_characteristic(u, maturity)


def _check_transform(option: Any, assets: int, rng: np.random.Generator) -> bool:
    """Whether there is one. It is an integral, so it is sampled from a law with tails as heavy as its integrand's."""
    transform = option.transform(assets)
    if transform is None:
        return False
    s, x = transform.side * _SHIFT + 1j * rng.normal(size=assets), rng.laplace(size=(assets, DRAWS))
    unit = replaced(option, strike=jnp.ones(()), weights=None)
    paid = np.asarray(unit.cash_flows(jnp.exp(x)[None]))[0, 0]
    mean, error = sample_mean(paid * np.exp(-s @ x + abs(x).sum(axis=0)) * 2.0**assets)
    require(abs(transform.function(jnp.asarray(s)[None])[0] - mean) <= error, option, "`transform` is not the payoff's")
    return True
