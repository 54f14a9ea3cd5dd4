"""Calls and puts on one number that scales with the prices."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from .._core.arrays import AnyArray
from .._core.normal import normal_cdf
from ._expansion import safe_log
from ._option import Option

_NEVER = 1e3  # A normal score whose tail has underflowed, also after a shift by any standard deviation.


class OnLevel(Option):
    """Pays max(sign·(level − strike), 0)."""

    #: 1 for a call, -1 for a put.
    _sign: ClassVar[int]
    #: Whether it pays 1 where the margin is positive, and not the margin itself.
    _jumps: ClassVar[bool] = False

    @abc.abstractmethod
    def _level(self, prices: AnyArray) -> AnyArray:
        """The number set against the strike, for prices (d, batch)."""

    def pays(self, prices: Array) -> Array:
        return jnp.maximum(self._margin(prices), 0)

    def _never_jumps(self, assets: int, smoothed: bool) -> bool:
        return smoothed or not self._jumps

    def _margin(self, prices: Array, ramp: Callable[[Array], Array] | None = None) -> Array:
        """How far the option is in the money, (strikes, batch): its payoff, but smooth through the strike.

        A `ramp` stands for max(·, 0) in any kinks of the level itself.
        """
        level = self._level(prices) if ramp is None else self._rounded_level(prices, ramp)
        return self._sign * (level[None] - self.strikes[:, None])

    def _rounded_level(self, prices: Array, ramp: Callable[[Array], Array]) -> Array:
        return jnp.asarray(self._level(prices))


def score(distance: Array, common: Array) -> Array:
    """The normal at which a move of `common` times it covers `distance`. With no such move, none does."""
    return jnp.clip(distance / jnp.maximum(common, 1e-150), -_NEVER, _NEVER)


def black(log_level: Array, strike: Array, common: Array, sign: Array | int) -> Array:
    """E[max(sign·(exp(log_level + common·Z) − strike), 0)]. All arguments broadcast."""
    common = jnp.maximum(common, 1e-150)
    score = (log_level - safe_log(strike)) * (1 / common)
    forward = jnp.exp(log_level + common**2 / 2)
    return sign * (forward * normal_cdf(sign * (score + common)) - strike * normal_cdf(sign * score))
