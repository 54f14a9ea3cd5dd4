"""Brownian motion on an inverse Gaussian clock."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, namespace
from ._clock import Clock, Subordinated


class NormalInverseGaussian(Subordinated):
    """Like `VarianceGamma`, on one inverse Gaussian clock (Barndorff-Nielsen, 1997).

    Args:
        nu: the clock has mean T and variance nu·T.
        theta: each asset's drift on the clock, which skews it. nu·(theta + vol²/2) must stay below 1/2.

    Examples:
        >>> model = jaxtt.NormalInverseGaussian(spot=100, vol=0.2, nu=1e-6, theta=0)
        >>> round(float(jaxtt.price(model, jaxtt.Call(strike=100, maturity=1))), 2)  # Black–Scholes, in the limit
        7.97
    """

    _moment_limit: ClassVar[float] = 0.5

    def _cumulant(self, s: AnyArray) -> AnyArray:
        return 2 * s / (1 + namespace(s).sqrt(1 - 2 * self.nu * s))

    def _log_density(self, x: AnyArray, shape: AnyArray) -> AnyArray:
        return -x / 2 - 2 * shape * namespace(x).sinh(x / 2) ** 2

    def _log_range(self, level: AnyArray, tilt: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(level, tilt)
        stretch = 1 / xp.sqrt(1 - 2 * tilt)
        reach = 2 * xp.arcsinh(xp.sqrt(level * stretch / 2))
        return xp.log(stretch) - reach, xp.log(stretch) + reach

    def _clock(self, shape: float) -> Clock:
        return _InverseGaussianClock(np.asarray(shape))


class _InverseGaussianClock(Clock):
    """√shape·(g − 1)/√g is normal up to the weight 2/(1 + g): smooth, where choosing between two roots is not."""

    shape: AnyArray

    def flips(self) -> bool:
        return True

    def log_ratio(self, normal: Array, shape: Array, drawn: Array) -> Array:
        return (jnp.log(shape / drawn) - (shape / drawn - 1) * normal**2) / 2

    def __call__(self, normal: Array) -> tuple[Array, Array]:
        half = normal / (2 * jnp.sqrt(self.shape))
        larger = (jnp.abs(half) + jnp.sqrt(half**2 + 1)) ** 2
        time = jnp.where(half > 0, larger, 1 / larger)
        return time, 2 / (1 + time)
