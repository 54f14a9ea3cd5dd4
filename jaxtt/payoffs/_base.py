"""What every option offers to the methods."""

import abc
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _inputs as inputs
from .._arrays import AnyArray, Pytree, namespace, require_float64
from ._expansion import Expansion, Marginals, Resolution


class Option(Pytree):
    """A European option on `weights[j]·S_j(T)`. Options are immutable pytrees.

    Args:
        strike: a number, or an array for an array of prices.
        maturity: in years.
        weights: one for each asset, or one for all. For an option on performances, use 1 / initial fixings.
    """

    strike: Array
    maturity: Array
    weights: Array | None
    labels: inputs.Labels = eqx.field(static=True)

    #: 1 for a call, -1 for a put.
    _sign: ClassVar[int]

    def __init__(self, strike: Any, maturity: Any, weights: Any = None) -> None:
        require_float64()
        self.labels = inputs.labels_of(weights)
        fields = {
            "strike": inputs.floats("strike", strike),
            "maturity": inputs.scalar("maturity", maturity, "For several, pass a list of options to price_book."),
            "weights": None if weights is None else inputs.floats("weights", weights),
        }
        inputs.settle(self, fields, [strike, maturity, weights])

    def payoff(self, prices: Any) -> Array:
        """What the option pays for final `prices` of shape (..., d). The result has shape (..., *strike.shape)."""
        prices = jnp.asarray(inputs.floats("prices", prices))
        if prices.ndim == 0:
            raise ValueError("prices must have shape (..., d), with one price for each asset on the last axis.")
        self._check_assets(prices.shape[-1])
        paid = self._paid(prices.reshape(-1, prices.shape[-1]).T)
        return paid.T.reshape(prices.shape[:-1] + self.strike.shape)

    def _conditions(self) -> Iterable[inputs.Condition]:
        yield inputs.finite("strike", self.strike)
        yield inputs.finite("maturity", self.maturity)
        yield inputs.not_negative("maturity", self.maturity, "It is the time left, in years.")
        yield inputs.Condition(
            self.maturity <= 200, lambda: f"maturity is {self.maturity:g} years. Is it in days? Divide it by 365."
        )
        if self.weights is not None:
            yield inputs.finite("weights", self.weights)

    def _validate(self) -> None:
        if self.strike.size == 0:
            raise ValueError("strike is empty. Give at least one.")
        inputs.enforce(self._conditions())

    def _check_assets(self, assets: int) -> None:
        if self.weights is not None and self.weights.shape not in ((), (assets,)):
            raise ValueError(
                f"weights has shape {self.weights.shape}, but there are {assets} assets. Give one weight for each."
            )

    def _weights(self, assets: int) -> AnyArray:
        return np.ones(assets) if self.weights is None else self.weights * np.ones(assets)

    def _strikes(self) -> AnyArray:
        return self.strike.reshape(-1)

    def _paid(self, prices: Array) -> Array:
        """The payoff (strikes, batch) for prices (d, batch)."""
        return jnp.maximum(self._sign * (self._level(prices)[None] - self._strikes()[:, None]), 0)

    @abc.abstractmethod
    def _level(self, prices: AnyArray) -> AnyArray:
        """The number set against the strike, for prices (d, batch). It scales with the prices."""

    @abc.abstractmethod
    def _smoothed(self, log_prices: Array, common: Array) -> Array:
        """Like `_paid`, averaged over a further move of all log prices by `common` times one standard normal."""

    @abc.abstractmethod
    def _sizes(self, spots: AnyArray) -> AnyArray:
        """The option's natural size at `spots` (d, batch), which sets the default absolute tolerance."""

    def _size(self, spot: AnyArray) -> AnyArray:
        return self._sizes(spot[:, None])[0]

    def _bound(self, forward: AnyArray) -> AnyArray:
        """For each strike, how much the payoff's mean may move for each unit of probability lost in a tail."""
        return abs(self._weights(len(forward))) @ forward + len(forward) * abs(self._strikes())

    @abc.abstractmethod
    def _exposure(self, amounts: np.ndarray) -> float:
        """About how much of the price is lost with these `amounts` of each forward, from the far right tails."""

    def _grows(self, form: Hashable) -> bool:
        """Whether the expansion is unbounded in the prices, so that right tails count with the weight S."""
        return self._sign > 0

    def _form(self) -> Hashable:
        """Whatever the expansion's shape takes from the option's values. Called on the host."""
        return None

    @abc.abstractmethod
    def _first_nodes(self, assets: int, depth: float) -> int:
        """A first guess at the quadrature's size for an error of exp(-depth)."""

    @abc.abstractmethod
    def _products(self, assets: int, resolution: Resolution) -> int:
        """About how many products `_expand` returns."""

    def _oscillates(self, assets: int) -> bool:
        """Whether `_expand` returns `Waves`."""
        return False

    @abc.abstractmethod
    def _expand(self, law: Marginals, resolution: Resolution, depth: Array) -> Expansion:
        """The undiscounted payoff as a sum of products."""

    def _check_shift(self, shift: np.ndarray) -> None:
        """Refuses a contour Re s = shift outside the strip in which `_transform` exists."""
        raise ValueError(
            f"{type(self).__name__} has no closed-form transform, which this method needs. It takes Call, Put, "
            "MinCall, MaxPut, DigitalCall and DigitalPut. The default method, DensityTrain, takes any option."
        )

    def _transform(self, s: Array) -> Array:
        """∫ exp(−s·x) payoff(exp(x)) dx for strike 1 and unit weights, at complex `s` of shape (batch, d)."""
        raise NotImplementedError

    def _degree(self) -> int:
        """The power by which the payoff scales when prices and strike do."""
        return 1


def normal_cdf(x: Array) -> Array:
    return jax.lax.erfc(x * -(0.5**0.5)) / 2


def safe_log(value: AnyArray) -> AnyArray:
    """The logarithm, with a finite stand-in far below any price where `value` is not positive."""
    xp = namespace(value)
    return xp.where(value > 0, xp.log(xp.where(value > 0, value, 1.0)), -650.0)


def black(log_level: Array, strike: Array, common: Array, sign: Array | int) -> Array:
    """E[max(sign·(exp(log_level + common·Z) − strike), 0)]. All arguments broadcast."""
    common = jnp.maximum(common, 1e-150)
    score = (log_level - safe_log(strike)) * (1 / common)
    forward = jnp.exp(log_level + common**2 / 2)
    return sign * (forward * normal_cdf(sign * (score + common)) - strike * normal_cdf(sign * score))
