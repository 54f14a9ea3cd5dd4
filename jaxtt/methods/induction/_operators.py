"""What a date does to each axis of a Fourier series, and the integrals of such series.

A density on a box of length L is Σ F_n·exp(−i·u_n·y) / L, with F_n = E[exp(i·u_n·y)] at u_n = 2πn / L. All arrays here
have a first axis over the assets.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import round_up
from ...tt._matrix import matmul
from .._common._series import Box

# Below this rate over a box, the trapezoid rule is as exact as the difference of the two ends is above it.
_FLAT = 1e-6
# Only speed rests on these, since a coarser grid has fewer too: π a mode resolves the product of two series.
_POINTS_PER_MODE, _SPARE_POINTS = 3.2, 12


def gauss_points(modes: int) -> int:
    return int(_POINTS_PER_MODE * modes) + _SPARE_POINTS


def cis(angle: Array) -> Array:
    return jnp.exp(1j * angle)


def integral(rate: Array, at_lower: Array, at_upper: Array, length: Array) -> Array:
    """∫ exp(rate·y) dy over an interval of this `length`, from the integrand at its two ends."""
    flat = abs(rate.real) + abs(rate.imag) < _FLAT
    return jnp.where(flat, length * (at_lower + at_upper) / 2, (at_upper - at_lower) * (1 / jnp.where(flat, 1, rate)))


def masses(box: Box, modes: int, lower: Array, upper: Array, growth: Array | None = None) -> Array:
    """The weights (d, intervals, size) that integrate a series times exp(growth·y) over intervals (d, intervals)."""
    rate = -1j * box.frequencies(modes)[:, None] + (0 if growth is None else growth[:, None, None])
    lower, upper = (end[:, :, None] for end in box.cut(lower, upper))
    return integral(rate, jnp.exp(rate * lower), jnp.exp(rate * upper), upper - lower) / box.length[:, None, None]


class Matrices(NamedTuple):
    """From the old coefficients to the new, (d, size, size)."""

    matrix: Array

    def __call__(self, series: Array) -> Array:
        """One axis' operator, on rows of coefficients (batch, size)."""
        return series @ self.matrix if jnp.iscomplexobj(series) else matmul(series, self.matrix)

    @classmethod
    def window(cls, old: Box, new: Box, modes: int, lower: Array, upper: Array) -> "Matrices":
        """Keeps the paths between `lower` and `upper` (d,), and takes them to another box."""
        u, v = old.frequencies(modes), new.frequencies(modes)
        lower, upper = (end[:, None] for end in old.cut(lower, upper))
        ends = (cis(-u * end)[:, :, None] * cis(v * end)[:, None] for end in (lower, upper))
        rate = 1j * (v[:, None] - u[:, :, None])
        return cls(integral(rate, *ends, (upper - lower)[:, None]) / old.length[:, None, None])  # type: ignore[call-arg]

    @classmethod
    def moving(
        cls, old: Box, new: Box, modes: int, lower: Array, upper: Array, move: Callable[[Array], Array]
    ) -> "Matrices":
        """As `window`, and then each path makes a smooth `move`. It takes Gauss's rule, in real arithmetic."""
        from scipy.special import roots_legendre

        points, weights = roots_legendre(gauss_points(modes))
        lower, upper = (end[:, None] for end in old.cut(lower, upper))
        y, measure = lower + (upper - lower) * (points[None] + 1) / 2, (upper - lower) * weights[None] / 2

        def waves(box: Box, at: Array) -> Array:
            angles = at[:, :, None] * box.frequencies(modes)[:, None, modes:]
            return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=2)

        sums = (waves(old, y) * (measure / old.length[:, None])[:, :, None]).swapaxes(1, 2) @ waves(new, move(y))
        order, sign = abs(np.arange(-modes, modes + 1)), np.sign(np.arange(-modes, modes + 1.0))
        blocks = sums.reshape(len(y), 2, modes + 1, 2, modes + 1)[:, :, order][..., order]
        down, across = sign[None, :, None], sign[None, None]
        real = blocks[:, 0, :, 0] + down * across * blocks[:, 1, :, 1]
        return cls(jax.lax.complex(real, across * blocks[:, 0, :, 1] - down * blocks[:, 1, :, 0]))

    @classmethod
    def mapping(cls, old: Box, new: Box, modes: int, images: Array) -> "Matrices":
        """Moves the paths at each of the `nodes` to its image, (d, size). The density must vanish at the box's ends."""
        size = 2 * modes + 1
        waves = cis(images[:, :, None] * new.frequencies(modes)[:, None])
        sums = jnp.fft.fftshift(jnp.fft.fft(waves, axis=1), axes=1)
        return cls(sums * cis(-old.frequencies(modes) * nodes(old, size)[:, :1])[:, :, None] / size)


def nodes(box: Box, size: int) -> Array:
    """So many evenly spaced points on each axis."""
    return box.low[:, None] + box.length[:, None] * ((np.arange(size) + 0.5) / size)[None]


def interpolation(box: Box, size: int, at: Array) -> Array:
    """The weights (d, points, size) that read a series `at` points (d, points) from its values at the `nodes`."""
    modes = (size - 1) // 2
    u = box.frequencies(modes)[:, None, modes:]
    return jnp.fft.irfft(cis((nodes(box, size)[:, :1] - at)[:, :, None] * u), size)


def series_at(values: Array, box: Box, at: Array) -> Array:
    """As a product with `interpolation`, for rows of `values` on one axis. Each wave is a product of two of a few."""
    size = values.shape[1]
    modes, block = (size - 1) // 2, math.isqrt(size // 2)
    terms = jnp.fft.rfft(values)[:, : modes + 1] * (np.minimum(np.arange(modes + 1) + 1, 2) / size)[None]
    terms = jnp.pad(terms, [(0, 0), (0, -(modes + 1) % block)]).reshape(len(values), -1, block)
    angles = 2 * np.pi * (at - nodes(box, size)[0, 0]) / box.length[0]
    within, across = (cis(jnp.outer(each, angles)) for each in (np.arange(block), block * np.arange(terms.shape[1])))
    return jnp.sum((terms @ within[None]) * across[None], axis=1).real


class Convolutions(NamedTuple):
    """On one box a window's matrix is Toeplitz, so long axes take it by FFT. This is its spectrum, (d, padded)."""

    spectrum: Array

    def __call__(self, series: Array) -> Array:
        size = series.shape[1]
        whole = jnp.fft.ifft(jnp.fft.fft(series, len(self.spectrum), axis=1) * self.spectrum[None], axis=1)
        return whole[:, size - 1 : 2 * size - 1]

    @classmethod
    def window(cls, old: Box, new: Box, modes: int, lower: Array, upper: Array) -> "Convolutions":
        """As `Matrices.window`, where both boxes are the same."""
        diagonals = masses(old, 2 * modes, lower[:, None], upper[:, None])[:, 0, ::-1]
        return cls(jnp.fft.fft(diagonals, round_up(4 * modes + 1), axis=1))


Operator = Matrices | Convolutions
