"""The integrals of a payoff's factors against Fourier series on a box."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.loops import scan
from ...payoffs._expansion import Ramps, Steps, Waves
from ...tt._matrix import matmul
from .._common._series import LINE_GROWTH, WAVE_HEIGHT, Grid

# Only speed and memory rest on these: the waves' rule bounds its own error.
OVERSAMPLING = 8  # Points of the waves' quadrature for each positive frequency.
_BLOCK = 1 << 19


def factor_weights(
    factors: Steps | Ramps | Waves, grid: Grid, basis: Array, scale: Array
) -> tuple[Array, Array | float]:
    """Each product's integrals against the `basis` (d, frequencies, size), and a bound on their own error."""
    match factors:
        case Steps() if factors.spike is not None:
            raise ValueError("A black box takes no spikes. Have `expand` leave them out where `law.tilt` is None.")
        case Steps():
            return _step_weights(factors, grid, basis, scale), 0.0
        case Ramps():
            return _ramp_weights(factors, grid, basis, scale), 0.0
    return _wave_weights(factors, grid, basis, scale)


class _Below(NamedTuple):
    """For each threshold y (d, products): ∫ basis from the bottom of the box up to it, and what went into that."""

    y: Array
    mass: Array
    growing: Array

    @classmethod
    def of(cls, threshold: Array, grid: Grid, basis: Array, scale: Array, growing: bool) -> "_Below":
        """If `growing`, it also keeps the antiderivatives of exp(scale·y)·basis, over exp(scale·y)."""
        _, count, size = basis.shape
        u, period = grid.frequencies(count // 2), (grid.high - grid.low)[:, None, None]
        y = jnp.clip(grid.peak[:, None] + threshold.T / scale[:, None], grid.low[:, None], grid.high[:, None])
        y = jnp.concatenate([y, grid.low[:, None]], axis=1)
        constant = (np.arange(count) == count // 2)[None]
        series = [basis * jnp.where(constant, 0, 1j / jnp.where(constant, 1, u))[:, :, None]]
        if growing:
            series.append(basis * jnp.where(constant, 0, 1 / (scale[:, None] - 1j * u))[:, :, None])
        sums = _series_at(y, u, jnp.concatenate(series, axis=2)) / period
        length = (y - grid.low[:, None])[:, :-1, None]
        mass = sums[:, :-1, :size] - sums[:, -1:, :size] + length / period * _whole(basis)
        return cls(y, mass, sums[:, :, size:])


def _whole(basis: Array) -> Array:
    """The integrals over the whole box, (d, 1, size)."""
    return basis[:, basis.shape[1] // 2][:, None]


def _series_at(y: Array, u: Array, series: Array) -> Array:
    """Σ exp(−iuy)·series at the points `y` (d, points), in bounded memory."""

    def at(points: Array) -> Array:
        return jax.vmap(matmul)(jnp.exp(-1j * points[:, None] * u), series)

    count, batch = y.shape[1], max(1, _BLOCK // u.size)
    if count <= batch:
        return jax.vmap(at)(y.T).transpose(1, 0, 2)
    padded = jnp.pad(y.T, ((0, -count % batch), (0, 0)))
    return jax.lax.map(jax.checkpoint(at), padded, batch_size=batch)[:count].transpose(1, 0, 2)


def _step_weights(steps: Steps, grid: Grid, basis: Array, scale: Array) -> Array:
    below = _Below.of(steps.threshold, grid, basis, scale, growing=False).mass
    weights = below if steps.side < 0 else _whole(basis) - below
    if steps.gain is not None:
        weights = weights * steps.gain.T[:, :, None]
    return weights if steps.base is None else weights + steps.base.T[:, :, None] * _whole(basis)


def _ramp_weights(ramps: Ramps, grid: Grid, basis: Array, scale: Array) -> Array:
    y, mass, growing = _Below.of(ramps.threshold, grid, basis, scale, growing=True)
    rate, period = scale[:, None, None], (grid.high - grid.low)[:, None, None]
    level, length = jnp.exp(rate * (y - grid.peak[:, None])[:, :, None]), (y - grid.low[:, None])[:, :-1, None]
    mean = (level * growing)[:, :-1] - (level * growing)[:, -1:]
    mean -= level[:, :-1] * jnp.expm1(-rate * length) / (rate * period) * _whole(basis)
    return jnp.exp(ramps.threshold.T)[:, :, None] * mass - mean


def _wave_weights(waves: Waves, grid: Grid, basis: Array, scale: Array) -> tuple[Array, Array]:
    """By the trapezoid rule on a line off the real axis, where the waves die out instead of oscillating."""
    modes = basis.shape[1] // 2
    count, u = OVERSAMPLING * modes, grid.frequencies(modes)
    height = jnp.minimum(LINE_GROWTH / u[:, -1], WAVE_HEIGHT / stop_gradient(scale))
    start = grid.low + 1j * waves.side * height
    shifted = basis * jnp.exp(-1j * u * start[:, None])[:, :, None] / count
    padded = jnp.roll(jnp.pad(shifted, ((0, 0), (0, count - u.shape[1]), (0, 0))), -modes, axis=1)
    densities = jnp.fft.fft(padded, axis=1)
    y = start[:, None] + (grid.high - grid.low)[:, None] * (np.arange(count) / count)[None]
    x = scale[:, None] * (y - grid.peak[:, None])

    @jax.checkpoint
    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jax.vmap(matmul, (1, 0))(waves.at(block[0]), block[1]), None

    products = len(waves.rate)
    block = math.gcd(count, 1 << max(4, (_BLOCK // (products * len(x))).bit_length()))
    blocks = tuple(jnp.moveaxis(a.reshape(len(x), -1, block, *a.shape[2:]), 1, 0) for a in (x, densities))
    total, _ = scan(add, jnp.zeros((len(x), products, basis.shape[2]), basis.dtype), blocks)
    return total, jnp.exp(-(OVERSAMPLING - 0.5) * jnp.min(height * u[:, -1]))
