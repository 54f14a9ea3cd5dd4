"""The standard normal law, in few operations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def normal_cdf(x: Array) -> Array:
    return jax.lax.erfc(x * -(0.5**0.5)) / 2


def normal_density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


@jax.custom_jvp
def normal_score(below: Array, above: Array) -> Array:
    """The z with these odds of lying below and above it. Only the smaller counts, so both tails keep their digits."""
    distance = -jax.scipy.special.ndtri(jnp.maximum(jnp.minimum(below, above) / (below + above), 1e-290))
    return jnp.where(below < above, -distance, distance)


@normal_score.defjvp
def _score_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (below, above), score = primals, normal_score(*primals)
    return score, (above * tangents[0] - below * tangents[1]) / ((below + above) ** 2 * normal_density(score))
