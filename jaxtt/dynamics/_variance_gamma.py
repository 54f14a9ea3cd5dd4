"""Brownian motion on a gamma clock."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, namespace
from ._clock import Clock, Subordinated
from ._formulas import log1p_ratio

_REACH, _CELLS = 8.0, 4096  # The clock's spline covers this many standard deviations each way, in this many cells.


class VarianceGamma(Subordinated):
    """Log returns theta·G + vol·W(G) plus a martingale drift, on one gamma clock G (Madan, Carr and Chang, 1998).

    The other arguments are those of `BlackScholes`.

    Args:
        nu: the clock has mean T and variance nu·T.
        theta: each asset's drift on the clock, which skews it. nu·(theta + vol²/2) must stay below 1.

    Examples:
        >>> model = jaxtt.VarianceGamma(spot=100, vol=0.12, nu=0.2, theta=-0.14, rate=0.1)
        >>> round(float(jaxtt.price(model, jaxtt.Call(strike=90, maturity=0.1))), 2)
        10.99
    """

    _moment_limit: ClassVar[float] = 1.0

    def _cumulant(self, s: AnyArray) -> AnyArray:
        return s * log1p_ratio(-self.nu * s)

    def _log_density(self, x: AnyArray, shape: AnyArray) -> AnyArray:
        return shape * (x - namespace(x).expm1(x))

    def _log_range(self, level: AnyArray, tilt: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(level, tilt)
        reach, shift = xp.sqrt(2 * level) + level, -xp.log1p(-tilt)
        return shift - xp.minimum(reach, level + 1), shift + xp.log1p(reach)

    def _clock(self, shape: float) -> Clock:
        from scipy.interpolate import CubicSpline
        from scipy.special import gammainccinv, gammaincinv, gammaln, log_ndtr, ndtr

        normal = np.linspace(-_REACH, _REACH, _CELLS + 1)
        quantile = np.where(normal < 0, gammaincinv(shape, ndtr(normal)), gammainccinv(shape, ndtr(-normal)))
        near_zero = (log_ndtr(normal) + gammaln(shape + 1)) / shape
        logs = np.where(quantile > 1e-100, np.log(np.maximum(quantile, 1e-100)), near_zero) - np.log(shape)
        return _GammaClock(CubicSpline(np.arange(_CELLS + 1), logs).c)


class _GammaClock(Clock):
    """JAX has no gamma quantile, so its logarithm is a cubic spline in the normal score."""

    spline: AnyArray

    def _log(self, normal: Array) -> Array:
        position = (jnp.clip(normal, -_REACH, _REACH) + _REACH) * (_CELLS / (2 * _REACH))
        cell = jnp.minimum(position.astype(jnp.int32), _CELLS - 1)
        x, (a, b, c, d) = position - cell, (row[cell] for row in self.spline)
        return ((a * x + b) * x + c) * x + d

    def __call__(self, normal: Array) -> tuple[Array, Array]:
        return jnp.exp(self._log(normal)), jnp.ones(())

    def log_ratio(self, normal: Array, shape: Array, drawn: Array) -> Array:
        x, (new, old) = (
            self._log(normal),
            (each * (jnp.log(each) - 1) - jax.lax.lgamma(each) for each in (shape, drawn)),
        )
        return (shape - drawn) * (x - jnp.expm1(x)) + (new - old)
