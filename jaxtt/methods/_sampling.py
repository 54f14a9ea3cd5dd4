"""What plain and quasi-Monte Carlo share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..dynamics._base import ConditionallyNormal, Model, Sampler
from ..payoffs._base import Option

_BLOCK = 1 << 15  # Numbers in one block of draws: small enough for a core's cache.
_SHIFT = 4.0
_WIDE = 1.5


def sampler_of(model: Model, option: Option, method: str) -> Sampler:
    if not isinstance(model, ConditionallyNormal):
        raise ValueError(
            f"{method} cannot price under {type(model).__name__}: that model has no exact sampler, and time steps "
            "would add a bias that no standard error shows. Use the default method, DensityTrain."
        )
    return model._sampler(option.maturity)  # type: ignore[arg-type]


def unseen_payoff(model: Model, option: Option, samples: int) -> float:
    """If no draw paid, the sample says only that paying is rarer than about 3 in `samples`."""
    return 3 * float(option._size(model.spot)) / samples


def out_of_reach(model: Model, option: Option, samples: int) -> float:
    """How much of the price lies in draws too rare for the sample, where no standard error can see it.

    A lognormal mean sits as many standard deviations out as the log price's own standard deviation. That matters
    on very wide laws only; on others the rarest draws show in the standard error.
    """
    from scipy.special import ndtr, ndtri

    assert isinstance(model, ConditionallyNormal)
    mixture = model._mixture(option.maturity, model._mixture_size(float(option.maturity), 10), np.float64(10))
    weight = mixture.weight[:, :, None]
    offset = mixture.mean - np.sum(weight * mixture.mean, axis=(0, 1))
    deviation = np.sqrt(np.sum(weight * (mixture.scale**2 + offset**2), axis=(0, 1)))
    missed = np.where(deviation > _WIDE, ndtr(deviation + ndtri(1 / samples)), 0)
    return option._exposure(missed * model.spot * np.exp(-model.dividend * option.maturity))


def block_size(width: int) -> int:
    """Draws in one block, a power of two, for draws of `width` numbers. An accelerator wants far larger blocks."""
    device = jax.config.values["jax_default_device"] or jax.devices()[0]
    on_cpu = getattr(device, "platform", device) == "cpu"
    return 1 << max(6, ((_BLOCK if on_cpu else _BLOCK << 8) // width).bit_length())


@functools.cache
def _quantile_series() -> np.polynomial.Polynomial:
    """Φ⁻¹((1 + x) / 2) / x as a polynomial in (4 − log(1 − x²))^(−1/2), over all that 32 bits reach."""
    from scipy.special import ndtri

    def ratio(t: np.ndarray) -> np.ndarray:
        w = t**-2 - _SHIFT
        x = np.sqrt(-np.expm1(-w))
        return -ndtri(np.exp(-w) / (2 * (1 + x))) / x

    domain = [(21.6 + _SHIFT) ** -0.5, _SHIFT**-0.5]
    return np.polynomial.Chebyshev.interpolate(ratio, 21, domain).convert(kind=np.polynomial.Polynomial, domain=domain)


def normal_quantile(bits: Array) -> Array:
    """Φ⁻¹ at the middle of each of the 2³² cells of (0, 1), to 1e-10. One branch-free formula, for speed."""
    x = (bits.astype(jnp.float64) + 0.5) * 2.0**-31 - 1
    series = _quantile_series()
    offset, factor = series.mapparms()
    t = offset + factor * jax.lax.rsqrt(_SHIFT - _log((1 - x) * (1 + x)))
    return x * functools.reduce(lambda total, coefficient: total * t + coefficient, series.coef[::-1].tolist())


def _log(value: Array) -> Array:
    """The logarithm of a normal positive number to 1e-12, in arithmetic that XLA vectorises on a CPU."""
    bits = jax.lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = functools.reduce(lambda total, odd: total * s**2 + 2 / odd, range(13, 0, -2), jnp.zeros_like(s))
    return exponent.astype(jnp.int32) * np.log(2) + s * series
