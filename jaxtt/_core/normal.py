"""The standard normal law, in few operations."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import AnyArray, namespace

_FAR = 25.0  # Past this, Mills' ratio is its asymptotic series.


def normal_cdf(x: AnyArray) -> AnyArray:
    if isinstance(x, jax.Array):
        return jax.lax.erfc(x * -(0.5**0.5)) / 2
    from scipy.special import ndtr

    return ndtr(x)


def normal_density(x: AnyArray) -> AnyArray:
    return namespace(x).exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def mills_ratio(x: AnyArray) -> AnyArray:
    """Φ(−x) / φ(x), which keeps its digits however far out x is."""
    if not isinstance(x, jax.Array):
        from scipy.special import erfcx

        return erfcx(x * 0.5**0.5) * np.sqrt(np.pi / 2)
    near, inverse = jnp.where(x < _FAR, x, 0), 1 / jnp.where(x < _FAR, _FAR, x)
    series = inverse * jnp.polyval(np.array([-945.0, 105, -15, 3, -1, 1]), inverse**2)
    return jnp.where(x < _FAR, normal_cdf(-near) / normal_density(near), series)


@jax.custom_jvp
def normal_score(below: Array, above: Array) -> Array:
    """The z with these odds of lying below and above it. Only the smaller counts, so both tails keep their digits."""
    distance = -jax.scipy.special.ndtri(jnp.maximum(jnp.minimum(below, above) / (below + above), 1e-290))
    return jnp.where(below < above, -distance, distance)


@normal_score.defjvp
def _score_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (below, above), score = primals, normal_score(*primals)
    return score, (above * tangents[0] - below * tangents[1]) / ((below + above) ** 2 * normal_density(score))
