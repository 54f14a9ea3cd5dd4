"""Plain Monte Carlo."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import inputs
from ..._core.kernels import kernel
from ..._core.statistics import Statistics
from ...dynamics._laws import BIAS_FACTOR
from ...payoffs._contract import Contract
from .._base import Outcome, Problem
from ._draws import Draws
from ._normals import normal_quantile, short
from ._shared import FIXED_LEVEL, STANDARD_ERRORS, UNSEEN, Sample, Sampling, work_of_draws

_FEWEST_IN_BLOCK = 256  # Only speed rests on this.


class MonteCarlo(Sampling):
    """The mean payoff over random draws of the prices or their paths, in bounded memory.

    The error is three standard errors, and the bias of any time steps. `price` returns the mean whatever the tolerance.

    Args:
        samples: the number of draws.
        seed: picks them.

    Examples:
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

    def _sampled(self, problem: Problem) -> Outcome:
        sample = Sample(problem, spread=False, level=FIXED_LEVEL)
        arguments = sample.draws, sample.padded, self.samples, short(self.seed), sample.block(_FEWEST_IN_BLOCK)
        means, variances = sample.own(_moments(*arguments)).transpose(1, 2, 0)
        deviation, *bias_deviation = np.sqrt(np.maximum(variances, 0) / (self.samples - 1))
        error = np.where(deviation > 0, STANDARD_ERRORS * deviation, UNSEEN * sample.size / self.samples)
        error += BIAS_FACTOR * (abs(means[1:]).sum(axis=0) + sum(bias_deviation))
        statistics = Statistics(
            "samples fixes the work; the error is three standard errors and falls with its square root",
            evaluations=self.samples,
            standard_error=float(deviation.max()),
        )
        return Outcome(means[0], error + sample.out_of_reach(self.samples), statistics, fixed_size=True)


@kernel(4)
def _moments(draws: Draws, contract: Contract, samples: Array, seed: Array, block: int) -> Array:
    """The mean and the variance of each value, and of what longer time steps would add to it: (prices, 2, versions)."""
    key = jax.random.key(seed)
    # Sums are taken about the value at today's spots, so that a small variance is not lost beside a large mean.
    watched = draws.watched(contract)
    today = jnp.broadcast_to(jnp.exp(draws.log_spot)[None, :, None], (len(watched.observed), len(draws.log_spot), 1))
    offset = jnp.pad(draws.discounted(watched.cash_flows(today))[None], ((0, draws.versions - 1), (0, 0), (0, 0)))

    def add(number: Array, sums: Array) -> Array:
        own = jax.random.fold_in(key, number)
        values, weight = draws(
            contract, normal_quantile(jax.random.bits(own, (draws.dimension, block), jnp.uint32)), own
        )
        gain = jnp.concatenate([values[:1], values[1:] - values[:1]]) - offset
        gain = gain * jnp.where(number * block + jnp.arange(block) < samples, weight, 0)[None, None]
        return sums + jnp.stack([gain.sum(axis=2), jnp.sum(gain**2, axis=2)])

    mean, square = jax.lax.fori_loop(0, -(-samples // block), add, jnp.zeros((2, *offset.shape[:2]))) / samples
    return jnp.stack([offset[:, :, 0] + mean, square - mean**2]).transpose(2, 0, 1)
