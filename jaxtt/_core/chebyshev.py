"""Interpolation by Chebyshev polynomials on [-1, 1]."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@functools.cache
def grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, and the map from values there to the series of their interpolant."""
    angles = np.pi * (np.arange(count) + 0.5) / count
    to_series = np.cos(np.outer(np.arange(count), angles)) * 2 / count
    to_series[0] /= 2
    return np.cos(angles), to_series


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def polynomials(x: Array, count: int) -> Array:
    """T_0(x), T_1(x), ... along a new first axis."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return jax.lax.scan(step, (jnp.ones_like(x), x), length=count)[1]


@polynomials.defjvp
def _polynomials_jvp(count: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Each derivative is a sum of lower polynomials, which spares JAX the derivative of a loop."""
    values = polynomials(primals[0], count)
    derivatives = np.polynomial.chebyshev.chebder(np.eye(count + 1))[:, :count].T
    return values, jnp.tensordot(derivatives, values, axes=1) * tangents[0][None]


@functools.cache
def lobatto(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising points with both ends among them, and the maps from values there to their series and their derivatives."""
    points = -np.cos(np.pi * np.arange(count) / (count - 1))
    values = np.polynomial.chebyshev.chebvander(points, count - 1)
    to_series = np.linalg.inv(values)
    return points, to_series, values[:, :-1] @ np.polynomial.chebyshev.chebder(to_series)


def lobatto_weights(x: Array, count: int) -> Array:
    """Those (count, ...) by which values at the points of `lobatto` give their polynomial at `x`."""
    return jnp.tensordot(lobatto(count)[1].T, polynomials(x, count), axes=1)
