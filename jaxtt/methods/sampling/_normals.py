"""Standard normals from random bits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.logarithm import quick_log

# The accuracy of the quantile rests on these, and a test holds it.
_SHIFT = 4.0  # Keeps the series' variable smooth at the centre.
_LARGEST_LOG = 21.6  # The most that −log(1 − x²) reaches with 32 bits.
_DEGREE = 21
_KEY_BITS = 63  # What `jax.random.key` takes of a seed.


def short(seed: int) -> int:
    """A seed that is too long for a key is hashed, so that all its digits count."""
    if seed >> _KEY_BITS == 0:
        return seed
    return int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]) >> (64 - _KEY_BITS)


@functools.cache
def _quantile_series() -> np.polynomial.Polynomial:
    """Φ⁻¹((1 + x) / 2) / x as a polynomial in (4 − log(1 − x²))^(−1/2), over all that 32 bits reach."""
    from scipy.special import ndtri

    def ratio(t: np.ndarray) -> np.ndarray:
        w = t**-2 - _SHIFT
        x = np.sqrt(-np.expm1(-w))
        return -ndtri(np.exp(-w) / (2 * (1 + x))) / x

    domain = [(_LARGEST_LOG + _SHIFT) ** -0.5, _SHIFT**-0.5]
    return np.polynomial.Chebyshev.interpolate(ratio, _DEGREE, domain).convert(
        kind=np.polynomial.Polynomial, domain=domain
    )


def normal_quantile(bits: Array) -> Array:
    """Φ⁻¹ at the middle of each of the 2³² cells of (0, 1), to 1e-10. One branch-free formula, for speed."""
    x = (bits.astype(jnp.float64) + 0.5) * 2.0**-31 - 1
    series = _quantile_series()
    offset, factor = series.mapparms()
    t = offset + factor * jax.lax.rsqrt(_SHIFT - quick_log((1 - x) * (1 + x)))
    return x * functools.reduce(lambda total, coefficient: total * t + coefficient, series.coef[::-1].tolist())
