"""Plain Monte Carlo."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import inputs
from ..._core.kernels import kernel
from ..._core.statistics import Statistics
from ...dynamics._laws import Sampler
from ...payoffs._contract import Contract
from .._base import Outcome, Problem
from ._normals import normal_quantile
from ._shared import STANDARD_ERRORS, Sample, Sampling, block_size, paid, work_of_draws

_KEY_BITS = 63  # What `jax.random.key` takes of a seed.


class MonteCarlo(Sampling):
    """The mean payoff over exact draws of the final prices, in bounded memory.

    The error is three standard errors. `price` returns the mean whatever the tolerance.

    Args:
        samples: the number of draws.
        seed: picks them.

    Example:
        >>> solution = jaxtt.solve(jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.Call(100, 1), jaxtt.MonteCarlo(1e5))
        >>> bool(abs(solution.price - 7.9656) < solution.error)
        True
    """

    samples: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def __init__(self, samples: int = 1_000_000, *, seed: int = 0) -> None:
        self.samples, self.seed = inputs.count("samples", samples, 2), inputs.count("seed", seed, 0)

    def cost(self, problem: Problem) -> float:
        return work_of_draws(problem, self.samples)

    def solve(self, problem: Problem) -> Outcome:
        sample = Sample(problem)
        block = block_size(sample.sampler.dimension + 1 + sample.prices)
        moments = _moments(sample.sampler, problem.model.spot, sample.padded, self.samples, _short(self.seed), block)
        mean, variance = sample.own(moments).T
        deviation = sample.discount * np.sqrt(np.maximum(variance, 0) / (self.samples - 1))
        error = np.where(deviation > 0, STANDARD_ERRORS * deviation, sample.unseen_payoff(self.samples))
        statistics = Statistics(
            "samples fixes the work; the error is three standard errors and falls with its square root",
            evaluations=self.samples,
            standard_error=float(deviation.max()),
        )
        return Outcome(sample.discount * mean, error + sample.out_of_reach(self.samples), statistics, fixed_size=True)


def _short(seed: int) -> int:
    """A seed that is too long for a key is hashed, so that all its digits count."""
    if seed >> _KEY_BITS == 0:
        return seed
    return int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]) >> (64 - _KEY_BITS)


@kernel(5)
def _moments(sampler: Sampler, spot: Array, contract: Contract, samples: Array, seed: Array, block: int) -> Array:
    """The mean and the variance of each payoff, (prices, 2)."""
    key = jax.random.key(seed)
    # Sums are taken about today's payoff, so that a small variance is not lost beside a large mean.
    offset = paid(contract, spot[:, None])

    def add(number: Array, sums: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, number), (sampler.dimension + 1, block), jnp.uint32)
        normals = normal_quantile(bits)
        returns, common, weight = sampler(normals[1:])
        gain = paid(contract, spot[:, None] * jnp.exp(returns + (common * normals[0])[None])) - offset
        gain = gain * jnp.where(number * block + jnp.arange(block) < samples, weight, 0)[None]
        return sums + jnp.stack([gain.sum(axis=1), jnp.sum(gain**2, axis=1)])

    mean, square = jax.lax.fori_loop(0, -(-samples // block), add, jnp.zeros((2, len(offset)))) / samples
    return jnp.stack([offset[:, 0] + mean, square - mean**2], axis=1)
