"""Smoothed quasi-Monte Carlo."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import inputs
from ..._core.kernels import kernel, send
from ..._core.statistics import Statistics
from ...dynamics._laws import Sampler
from .._base import USUAL_PRICE, Outcome, Problem
from ._normals import normal_quantile
from ._shared import STANDARD_ERRORS, Sample, Sampling, block_size, paid, work_of_draws

_BITS = 32
# The error estimate rests on these.
_SCRAMBLES = 16
_FIRST = 1 << 10  # Points of each scramble before its standard error is believed.
_ROUND_OFF = 1e-13  # Of the largest terms, in a sum of many.
# Only speed rests on these.
_FEWEST_IN_BLOCK, _MOST_IN_BLOCK = 64, 1 << 16
#: For `cost`: after n points the relative error is about this, times the assets, over n. From worst-ofs on real stocks.
_TYPICAL_ERROR = 10.0


class QuasiMonteCarlo(Sampling):
    """Scrambled Sobol points, doubled until three standard errors are within the tolerance.

    The log prices are written as c·Z·(1, ..., 1) + Y with c as large as it can be. Z is integrated in closed
    form if the option can, which smooths the payoff, and Y is sampled along its principal components. The standard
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

    def cost(self, problem: Problem) -> float:
        typical = problem.contract._size(problem.model.spot) / USUAL_PRICE
        samples = _TYPICAL_ERROR * problem.model.assets * typical / problem.target.allowed(typical)
        return work_of_draws(problem, float(np.clip(samples, _SCRAMBLES * _FIRST, self.max_samples)))

    def solve(self, problem: Problem) -> Outcome:
        model, contract, target, sample = problem.model, problem.contract, problem.target, Sample(problem)
        block = block_size(model.assets + sample.prices) // _SCRAMBLES
        block = min(max(block, _FEWEST_IN_BLOCK), _MOST_IN_BLOCK)
        while block * _SCRAMBLES > self.max_samples:
            block //= 2
        # A payoff that cannot integrate the common normal by itself has it drawn.
        dimension = sample.sampler.dimension + (not contract.offers("smoothed"))
        directions, first = _net(dimension, block, self.seed)
        round_off = _ROUND_OFF * contract.bound(sample.forward)
        blocks, sums = 0, np.zeros((math.prod(contract.shape), _SCRAMBLES))
        shared = send((sample.sampler, np.log(model.spot), sample.padded, directions, first))
        while True:
            more = max(2 * blocks, _FIRST // block, 1)
            sums += sample.own(_sums(*shared, blocks, more))
            blocks, samples = more, more * block * _SCRAMBLES
            means = sample.discount * sums / (blocks * block)
            value, deviation = means.mean(axis=1), means.std(axis=1, ddof=1) / np.sqrt(_SCRAMBLES)
            error = STANDARD_ERRORS * deviation + sample.out_of_reach(samples) + round_off
            if dimension:
                error = np.where(value != 0, error, sample.unseen_payoff(samples))
            if not contract.offers("smoothed"):
                # All scrambles may agree on a payoff that jumps, and still be a point off.
                error = np.maximum(error, sample.unseen_payoff(samples // _SCRAMBLES) / STANDARD_ERRORS)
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


@kernel()
def _sums(
    sampler: Sampler, log_spot: Array, contract: Any, directions: Array, first: Array, start: Array, stop: Array
) -> Array:
    """The payoff summed over blocks `start` to `stop` of each scramble, (prices, scrambles)."""
    dimension, scrambles, block = first.shape

    def add(number: Array, sums: Array) -> Array:
        normals = normal_quantile(block_of_points(directions, first, number)).reshape(dimension, scrambles * block)
        if contract.offers("smoothed"):
            returns, common, weight = sampler(normals)
            values = contract.smoothed(log_spot[:, None] + returns, common)
        else:
            returns, common, weight = sampler(normals[1:])
            values = paid(contract, jnp.exp(log_spot[:, None] + returns + (common * normals[0])[None]))
        return sums + (values * jnp.reshape(weight, (1, -1))).reshape(-1, scrambles, block).sum(axis=2)

    return jax.lax.fori_loop(start, stop, add, jnp.zeros((math.prod(contract.shape), scrambles)))
