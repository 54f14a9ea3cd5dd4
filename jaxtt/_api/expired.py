"""The surrogate for a method's schemes where a contract has expired, and no method is asked."""

import math
from typing import Any

import jax.numpy as jnp

from .._core.plan import Estimate, Scheme, Schemes


class _Nothing(Scheme):
    """It can price no contract with time left."""

    def __call__(self, model: Any, contract: Any) -> Estimate:
        prices = math.prod(contract.shape)
        return Estimate(jnp.zeros(prices), jnp.full(prices, jnp.inf))

    def coarsened(self) -> Scheme:
        return self


class Expired(Schemes):
    def for_plan(self) -> Scheme:
        return _Nothing()
