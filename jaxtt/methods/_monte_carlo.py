"""Plain Monte Carlo."""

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


class MonteCarlo(Method):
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

    def _solve(self, model: Model, option: Option, target: Target) -> Outcome:
        sampler = sampler_of(model, option, "MonteCarlo")
        block = block_size(sampler.dimension + 1 + option.strike.size)
        mean, variance = map(np.asarray, _moments(sampler, model.spot, option, self.samples, self.seed, block))
        discount = np.exp(-model.rate * option.maturity)
        deviation = discount * np.sqrt(np.maximum(variance, 0) / (self.samples - 1))
        error = np.where(deviation > 0, 3 * deviation, unseen_payoff(model, option, self.samples))
        statistics = Statistics(
            "samples fixes the work; the error is three standard errors and falls with its square root",
            evaluations=self.samples,
            standard_error=float(deviation.max()),
        )
        return Outcome(discount * mean, error + out_of_reach(model, option, self.samples), statistics)


@jax.jit(static_argnums=5)
def _moments(
    sampler: Sampler, spot: Array, option: Option, samples: Array, seed: Array, block: int
) -> tuple[Array, Array]:
    key = jax.random.key(seed)
    # Sums are taken about today's payoff, so that a small variance is not lost beside a large mean.
    offset = option._paid(spot[:, None])

    def add(number: Array, sums: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, number), (sampler.dimension + 1, block), jnp.uint32)
        normals = normal_quantile(bits)
        returns, common, weight = sampler(normals[1:])
        paid = option._paid(spot[:, None] * jnp.exp(returns + (common * normals[0])[None])) - offset
        paid = paid * jnp.where(number * block + jnp.arange(block) < samples, weight, 0)[None]
        return sums + jnp.stack([paid.sum(axis=1), jnp.sum(paid**2, axis=1)])

    mean, square = jax.lax.fori_loop(0, -(-samples // block), add, jnp.zeros((2, len(offset)))) / samples
    return offset[:, 0] + mean, square - mean**2
