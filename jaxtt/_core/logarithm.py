"""A logarithm for large arrays. On a CPU, XLA works out its own in double precision one number at a time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.custom_jvp
def quick_log(value: Array) -> Array:
    """The logarithm of a normal positive number to 1e-12, in arithmetic that XLA vectorises."""
    if value.dtype != jnp.float64:
        return jnp.log(value)
    bits = jax.lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = functools.reduce(lambda total, odd: total * s**2 + 2 / odd, range(13, 0, -2), jnp.zeros_like(s))
    return exponent.astype(jnp.int32) * np.log(2) + s * series


quick_log.defjvps(lambda change, _, value: change / value)
