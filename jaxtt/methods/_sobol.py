"""Smoothed quasi-Monte Carlo."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _inputs as inputs
from .._solution import Statistics, Target
from ..dynamics._base import Model, Sampler
from ..payoffs._base import Option
from ._base import Method, Outcome
from ._sampling import block_size, normal_quantile, out_of_reach, sampler_of, unseen_payoff

_SCRAMBLES = 16
_BITS = 32
_FIRST = 1 << 10


class QuasiMonteCarlo(Method):
    """Scrambled Sobol points, doubled until three standard errors are within the tolerance.

    The log prices are written as c·Z·(1, ..., 1) + Y with c as large as it can be. Z is integrated by the
    Black–Scholes formula, which smooths the payoff, and Y is sampled along its principal components. The standard
    error comes from 16 independent scrambles, so about one run in a hundred falls outside three of them.

    Args:
        seed: picks the scrambles.
        max_samples: the most points, over all scrambles.

    Example:
        >>> model = jaxtt.BlackScholes(spot=[100, 100], vol=0.3, corr=0.9, rate=0.05)
        >>> round(float(jaxtt.price(model, jaxtt.MinPut(100, 1), jaxtt.QuasiMonteCarlo())), 2)
        11.37
    """

    seed: int = eqx.field(static=True)
    max_samples: int = eqx.field(static=True)

    def __init__(self, *, seed: int = 0, max_samples: int = 1 << 28) -> None:
        self.seed = inputs.count("seed", seed, 0)
        self.max_samples = inputs.count("max_samples", max_samples, _SCRAMBLES * _FIRST)

    @property
    def _adaptive(self) -> bool:
        return True

    def _solve(self, model: Model, option: Option, target: Target) -> Outcome:
        sampler = sampler_of(model, option, "QuasiMonteCarlo")
        block = min(max(block_size(model.assets + option.strike.size) // _SCRAMBLES, 64), 1 << 16)
        while block * _SCRAMBLES > self.max_samples:
            block //= 2
        directions, first = _net(sampler.dimension, block, self.seed)
        forward = model.spot * np.exp(model._growth(option.maturity))
        discount = np.exp(-model.rate * option.maturity)
        blocks, sums = 0, np.zeros((option.strike.size, _SCRAMBLES))
        while True:
            more = max(2 * blocks, _FIRST // block, 1)
            sums += np.asarray(_sums(sampler, np.log(model.spot), option, directions, first, blocks, more))
            blocks, samples = more, more * block * _SCRAMBLES
            means = discount * sums / (blocks * block)
            value, deviation = means.mean(axis=1), means.std(axis=1, ddof=1) / np.sqrt(_SCRAMBLES)
            error = 3 * deviation + out_of_reach(model, option, samples) + 1e-13 * option._bound(forward)
            if sampler.dimension:
                error = np.where(value > 0, error, unseen_payoff(model, option, samples))
            if np.all(error <= target.allowed(value)):
                reason = "three standard errors are within the tolerance"
                break
            if 2 * samples > min(self.max_samples, _SCRAMBLES << _BITS):
                reason = f"doubling {samples} points would pass max_samples. Raise it, or loosen rtol"
                break
        return Outcome(value, error, Statistics(reason, evaluations=samples, standard_error=float(deviation.max())))


@functools.lru_cache(maxsize=16)
def _net(dimension: int, block: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Scrambled direction numbers (dimension, scrambles, bits), and the first `block` points of each scramble."""
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    engines = [qmc.Sobol(max(dimension, 1), bits=_BITS, rng=rng) for _ in range(_SCRAMBLES)]
    # SciPy has no public way to read the direction numbers, short of generating every point on the host.
    directions = np.stack([engine._sv for engine in engines], axis=1).astype(np.uint32)
    points = np.stack([engine.random(block).T for engine in engines], axis=1)
    return directions[:dimension], (points[:dimension] * 2.0**_BITS).astype(np.uint32)


def block_of_points(directions: Array, first: Array, number: Array) -> Array:
    """A later block is the first one shifted by the direction numbers of its index's binary digits."""
    digits = (number * first.shape[2] >> jnp.arange(_BITS)) & 1
    shift = jax.lax.reduce(jnp.where(digits[None, None] > 0, directions, 0), np.uint32(0), jax.lax.bitwise_xor, (2,))
    return first ^ shift[:, :, None]


@jax.jit
def _sums(
    sampler: Sampler, log_spot: Array, option: Option, directions: Array, first: Array, start: Array, stop: Array
) -> Array:
    """The smoothed payoff summed over blocks `start` to `stop` of each scramble, (strikes, scrambles)."""
    dimension, scrambles, block = first.shape

    def add(number: Array, sums: Array) -> Array:
        normals = normal_quantile(block_of_points(directions, first, number))
        returns, common, weight = sampler(normals.reshape(dimension, scrambles * block))
        paid = option._smoothed(log_spot[:, None] + returns, common) * weight.reshape(1, -1)
        return sums + paid.reshape(-1, scrambles, block).sum(axis=2)

    return jax.lax.fori_loop(start, stop, add, jnp.zeros((option.strike.size, scrambles)))
