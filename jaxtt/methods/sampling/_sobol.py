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
from ..._core.pytree import replaced
from ..._core.statistics import Statistics
from ...dynamics._laws import BIAS_FACTOR
from .._base import USUAL_PRICE, Outcome, Problem
from ._draws import Draws
from ._normals import normal_quantile, short
from ._shared import STANDARD_ERRORS, Sample, Sampling, work_of_draws

_BITS = 32
# The error estimate rests on these.
_SCRAMBLES = 16
_FIRST = 1 << 10  # Points of each scramble before its standard error is believed.
_ROUND_OFF = 1e-13  # Of the largest terms, in a sum of many.
# Only speed rests on these.
_FEWEST_IN_BLOCK, _MOST_IN_BLOCK = 64, 1 << 16
_BIAS_SHARE, _TOP_LEVEL = 0.4, 6  # Time steps are halved, so many times at most, while their bias takes this share.
_BEST_RATE = 1.0  # The error is not expected to fall faster than this power of the number of points.
#: For `cost`: after n points the relative error is about this, times the assets, over n. From worst-ofs on real stocks.
_TYPICAL_ERROR = 10.0
#: On paths the error is about this share of the contract's size, over n to this power. From notes on real stocks.
_PATH_ERROR, _PATH_RATE = 0.3, 0.58


class QuasiMonteCarlo(Sampling):
    """Scrambled Sobol points, doubled until three standard errors are within the tolerance.

    The log prices are written as c·Z·(1, ..., 1) + Y with c as large as it can be. Z is integrated in closed
    form if the option can, which smooths the payoff, and Y is sampled along its principal components. The standard
    error comes from 16 independent scrambles, so about one run in a hundred falls outside three of them.

    Paths are drawn along their principal components in time, and Z is the first of those. Where a model takes time
    steps, they are halved until their bias is small, and the error includes it.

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
    #: Whether it stops as soon as `max_samples` are seen to be too few, and not once they are spent.
    _gives_up: bool = eqx.field(static=True, repr=False)

    def __init__(self, *, seed: int = 0, max_samples: int = 1 << 28) -> None:
        self.seed = inputs.count("seed", seed, 0)
        self.max_samples = inputs.count("max_samples", max_samples, _SCRAMBLES * _FIRST)
        self._gives_up = False

    def cost(self, problem: Problem) -> float:
        contract, size = problem.contract, problem.contract._size(problem.model.spot)
        if len(contract.observed) == 1:
            typical = size / USUAL_PRICE
            samples = _TYPICAL_ERROR * problem.model.assets * typical / problem.target.allowed(typical)
        else:
            typical = size * contract._usual_price
            samples = (_PATH_ERROR * typical / problem.target.allowed(typical)) ** (1 / _PATH_RATE)
        return work_of_draws(problem, float(np.clip(samples, _SCRAMBLES * _FIRST, self.max_samples)))

    def _within(self, problem: Problem, work: float) -> "QuasiMonteCarlo":
        """With no more samples than this `work` pays for, and none that are hopeless."""
        most = np.clip(work / work_of_draws(problem, 1), _SCRAMBLES * _FIRST, self.max_samples)
        return replaced(self, max_samples=int(most), _gives_up=True)

    def _sampled(self, problem: Problem) -> Outcome:
        level = 0
        while (outcome := self._at_level(problem, level)) is None:
            level += 1
        return outcome

    def _at_level(self, problem: Problem, level: int) -> Outcome | None:
        """None if the time steps prove too long."""
        target, sample = problem.target, Sample(problem, spread=True, level=level)
        draws, block = (
            sample.draws,
            min(max(sample.block(_SCRAMBLES * _FEWEST_IN_BLOCK) // _SCRAMBLES, 1), _MOST_IN_BLOCK),
        )
        while block * _SCRAMBLES > self.max_samples:
            block //= 2
        round_off, blocks, sums = _ROUND_OFF * problem.contract.bound(sample.forward), 0, 0.0
        shared = send((draws, sample.padded, *_net(draws.dimension, block, self.seed), short(self.seed)))
        while True:
            more = max(2 * blocks, _FIRST // block, 1)
            sums = sums + sample.own(_sums(*shared, blocks, more))
            blocks, samples = more, more * block * _SCRAMBLES
            means = np.asarray(sums) / (blocks * block)
            (value, deviation), (bias, unsure) = _mean(means[:, 0]), _mean(BIAS_FACTOR * (means[:, -1] - means[:, 0]))
            biased = np.any(abs(bias) - 2 * unsure > _BIAS_SHARE * target.allowed(value))
            if biased and level < _TOP_LEVEL:
                return None
            error = STANDARD_ERRORS * deviation + abs(bias) + unsure + sample.out_of_reach(samples) + round_off
            error = _at_least_unseen(error, value, sample, samples)
            if np.all(error <= target.allowed(value)):
                reason = "three standard errors" + " and the bias" * (draws.versions > 1) + " are within the tolerance"
                break
            if np.any(abs(bias) - 2 * unsure > target.allowed(value)):
                reason = f"{sample.too_coarse} leave too large a bias. Loosen rtol"
                break
            if 2 * samples > min(self.max_samples, _SCRAMBLES << _BITS):
                reason = f"doubling {samples} points would pass max_samples. Raise it, or loosen rtol"
                break
            if self._gives_up and np.any(error * (samples / self.max_samples) ** _BEST_RATE > target.allowed(value)):
                reason = (
                    f"the error of {samples} points shows that {self.max_samples} would be too few. Loosen rtol, or "
                    "pass method=jaxtt.QuasiMonteCarlo(max_samples=...) with more"
                )
                break
        return Outcome(value, error, Statistics(reason, evaluations=samples, standard_error=float(deviation.max())))


def _mean(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the scrambles, with its standard error."""
    return means.mean(axis=1), means.std(axis=1, ddof=1) / np.sqrt(_SCRAMBLES)


def _at_least_unseen(error: np.ndarray, value: np.ndarray, sample: Sample, samples: int) -> np.ndarray:
    """The error, raised to what the points may have missed while all scrambles agree."""
    draws = sample.draws
    if draws.dimension:
        error = np.where(value != 0, error, sample.unseen_payoff(samples))
    if draws.smooth:
        return error
    # Where there are few dimensions, all scrambles may be a point off on a payoff that jumps.
    points = samples // _SCRAMBLES if len(sample.padded.observed) == 1 or draws.dimension <= 2 else samples // 4
    return np.maximum(error, sample.unseen_payoff(points) / STANDARD_ERRORS)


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
    draws: Draws, contract: Any, directions: Array, first: Array, seed: Array, start: Array, stop: Array
) -> Array:
    """The values summed over blocks `start` to `stop` of each scramble, (prices, versions, scrambles)."""
    dimension, scrambles, block = first.shape

    def add(number: Array, sums: Array) -> Array:
        normals = normal_quantile(block_of_points(directions, first, number)).reshape(dimension, scrambles * block)
        values, weight = draws(contract, normals, jax.random.fold_in(jax.random.key(seed), number))
        return sums + (values * jnp.reshape(weight, (1, 1, -1))).reshape(*sums.shape, block).sum(axis=3)

    shape = draws.versions, math.prod(contract.shape), scrambles
    return jax.lax.fori_loop(start, stop, add, jnp.zeros(shape)).transpose(1, 0, 2)
