"""Pieces from which characteristic functions are built."""

import jax.numpy as jnp
from jax import Array

from .._core.arrays import AnyArray, namespace
from .._core.conditions import symmetric
from ..tt._matrix import matmul

_SERIES = 1e-3  # Below this, five terms of a series are exact to round-off.


def covariance(vol: AnyArray, corr: AnyArray) -> AnyArray:
    """vol_i·corr_ij·vol_j. Through it, ρ_ij and ρ_ji share their pair's gradient."""
    return vol[:, None] * symmetric(corr) * vol[None, :]


def linear(u: Array, vector: Array) -> Array:
    """u·vector for each row of `u` (batch, d)."""
    return jnp.sum(u * vector[None], axis=1)


def quadratic(u: Array, matrix: Array) -> Array:
    """u·matrix·u for each row of `u` (batch, d), with no conjugate."""
    return jnp.sum(matmul(u, matrix) * u, axis=1)


def log1p_ratio(z: AnyArray) -> AnyArray:
    """log(1 + z) / z, with its limit and derivatives at 0."""
    xp, small = namespace(z), abs(z.real) + abs(z.imag) < _SERIES
    safe, near = xp.where(small, 1.0, z), xp.where(small, z, 0.0)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5)))
    return xp.where(small, series, xp.log1p(safe) / safe)
