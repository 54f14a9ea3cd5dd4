"""An option on a sum of lognormal legs: exact along one direction, at the points of a rule in the others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import AnyArray, held
from ..._core.kernels import kernel
from ..._core.normal import normal_cdf
from ._sparse import SparseRule

_FURTHEST = 30.0  # A normal score with nothing beyond it.
_TINY = 1e-100
#: Newton's steps that are differentiated. Two make a price's derivatives exact up to the seventh.
LIVE_STEPS = 2


class Legs(NamedTuple):
    """Leg i is forwards_i·exp(Σ_j loadings_ij·Z_j − loadings_ij²/2). Its first loading has its sign.

    Attributes:
        forwards: (laws, d).
        loadings: (laws, d, d).
    """

    forwards: AnyArray
    loadings: AnyArray


@kernel(shared=True)
def sums(legs: Legs, strikes: Array, sides: Array, rule: SparseRule, steps: Array) -> tuple[Array, Array]:
    """For one chunk of a rule: its sums (1, laws, strikes, sums), and their error from so many of Newton's `steps`.

    They are of the put where `sides` (laws, strikes) are 1, and of the call where they are -1.
    """
    nodes, active, weights = (each[0] for each in rule)

    def of_law(law: tuple[Legs, Array]) -> tuple[Array, Array]:
        legs, sides = law
        # A normal of order 0 is not set to 0, but averaged out of each leg. That keeps the forwards right.
        rest = legs.loadings[:, 1:]
        logs = jnp.concatenate([rest, -(rest**2) / 2], axis=1) @ jnp.concatenate([nodes, active.astype(nodes.dtype)])
        means = legs.forwards[:, None] * jnp.exp(logs)

        def of_strike(terms: tuple[Array, Array]) -> tuple[Array, Array]:
            strike, side = terms
            value, error = _put(side * means, side * legs.loadings[:, :1], side * strike, steps)
            return weights @ value, abs(weights[0]) @ error

        return _each(of_strike, (strikes, sides))

    return jax.tree.map(lambda each: each[None], _each(of_law, (legs, sides)))


def _each(function: Callable[[Any], Any], rows: Any) -> Any:
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.lax.map(jax.checkpoint(function), rows)
    return jax.tree.map(lambda each: each[None], function(jax.tree.map(lambda each: each[0], rows)))


def _put(means: Array, loadings: Array, strike: Array, steps: Array) -> tuple[Array, Array]:
    """E[max(strike − Σ_i means_i·exp(b_i·Z − b_i²/2), 0)] and its error. The b_i are the `loadings`."""

    def newton(score: Array, means: Array, loadings: Array, strike: Array) -> tuple[Array, Array]:
        """A step on the log of the long side over the short, which is nearly linear; and their gap before it."""
        values, long = means * jnp.exp(loadings * (score[None] - loadings / 2)), loadings[:, 0] > 0
        sides = jnp.stack([long, -1.0 * ~long])
        up, down, rise, fall = jnp.concatenate([sides, sides * loadings.T]) @ values
        up, down = (jnp.maximum(each + jnp.maximum(cash, 0), _TINY) for each, cash in ((up, -strike), (down, strike)))
        step = jnp.log(up / down) / jnp.maximum(rise / up - fall / down, _TINY**0.5)
        return jnp.clip(score - step, -_FURTHEST, _FURTHEST), up - down

    known = held((means, loadings, strike))
    score = jax.lax.fori_loop(LIVE_STEPS, steps, lambda _, score: newton(score, *known)[0], 0 * known[0][0])
    for _ in range(LIVE_STEPS):
        score = newton(score, means, loadings, strike)[0]
    below = normal_cdf(score)
    value = strike * below - jnp.sum(means * normal_cdf(score[None] - loadings), axis=0)
    # Between the score and the true root the payoff is at most the gap. The root is within two further steps.
    further, gap = newton(held(score), *known)
    return value, abs(gap * (normal_cdf(2 * further - held(score)) - held(below)))
