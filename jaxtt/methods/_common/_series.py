"""Fourier series of a density on a box."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, namespace
from ...payoffs._sums import MOST_DAMPING

# Only speed rests on these.
FILTER_MIDDLE, FILTER_WIDTH = 0.75, 0.06  # Of the top frequency.
LINE_GROWTH = 4  # Waves are integrated off the real axis, where the top frequency grows by at most exp(4),
WAVE_HEIGHT = 0.75  # and at most this far from it in the log price: about half way to where they blow up.
# The error estimate rests on these.
UNFILTERED = 0.45  # Returns of φ count as lost from this share of the top frequency, where the coarse filter begins.
_BETWEEN = 0.382  # Mass outside the box is sought at this share of a step: far from any simple fraction.
_WAVE_EDGE = 10  # Undoing a series' damping magnifies the edge of the box, by its exponential over this.


class Box(NamedTuple):
    """The ends of each axis, (d,)."""

    low: AnyArray
    high: AnyArray

    @property
    def length(self) -> AnyArray:
        return self.high - self.low

    def frequencies(self, modes: int) -> AnyArray:
        return (2 * np.pi / self.length)[:, None] * np.arange(-modes, modes + 1)[None]

    def cut(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The part of each interval (d, ...) that lies in the box."""
        low, high = (end.reshape((-1,) + (1,) * (lower.ndim - 1)) for end in self)
        lower = jnp.clip(lower, low, high)
        return lower, jnp.clip(upper, lower, high)


class Grid(NamedTuple):
    """Each asset's box in standard units, with the place and width of its density's peak."""

    low: AnyArray
    high: AnyArray
    peak: AnyArray
    width: AnyArray

    def frequencies(self, modes: int) -> AnyArray:
        return Box(self.low, self.high).frequencies(modes)

    def integral(self, series: Array, rate: Array, offset: Array | float = 0.0) -> Array:
        """E[exp(rate·y + offset)] of each marginal's series (d, frequencies) over its box."""
        low, high, u = self.low, self.high, self.frequencies(series.shape[1] // 2)
        ends = -jnp.exp(rate * high + offset) * jnp.expm1(rate * (low - high)) / (high - low)
        return ends * jnp.sum(series * jnp.exp(-1j * u * high[:, None]) / (rate[:, None] - 1j * u), axis=1)

    def spectra(self, phi: Callable[[Array], Array], modes: int) -> Array:
        """φ along each axis, (d, frequencies)."""
        positive, axes = self.frequencies(modes)[:, modes:], np.eye(len(self.low))
        half = phi((positive[:, :, None] * axes[:, None]).reshape(-1, len(axes))).reshape(positive.shape)
        return jnp.concatenate([half[:, :0:-1].conj(), half], axis=1)

    def wrapped(self, phi: Callable[[Array], Array], series: Array) -> Array:
        """About the share of each marginal that lies outside the box, from its filtered `series`.

        That mass wraps into the box. This is invisible on the grid, and shows in φ between its points. Two
        tails of equal weight partly cancel in it.
        """
        between = _BETWEEN * 2 * np.pi / (self.high - self.low)
        return jnp.abs(phi(jnp.diag(between)) - self.integral(series, 1j * between))


def spectral_filter(modes: int, share: float = 1.0, xp: ModuleType = jnp) -> AnyArray:
    """The factors that damp a series to 0 by this `share` of its modes, against Gibbs ripples from a rough peak."""
    erfc = np.vectorize(math.erfc) if xp is np else jax.lax.erfc
    return erfc((abs(xp.arange(-modes, modes + 1.0)) / (share * modes) - FILTER_MIDDLE) / FILTER_WIDTH) / 2


def wave_gain(tail_exponent: AnyArray) -> AnyArray:
    """How much more an expansion in waves makes of the mass outside the box than its payoff would."""
    xp = namespace(tail_exponent)
    return xp.maximum(xp.exp(xp.minimum(tail_exponent, MOST_DAMPING) / 4) / _WAVE_EDGE, 1)
