"""A spread of two assets as an integral over a threshold. No term oscillates, however wide or singular the law."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ._expansion import Expansion, Marginals, Steps, safe_log
from ._thresholds import partial_integrals


def two_legs(law: Marginals, weights: Array, strike: Array, sign: int, nodes: int) -> Expansion:
    """For K ≥ 0, max(A − B − K, 0) = ∫ 1(B < k)·1(A > k + K) dk over k > 0.

    A put is a call with its legs swapped, and a call with K < 0 follows from the put by parity. Each strike has
    nodes of its own.
    """
    centre = law.centre + safe_log(jnp.abs(weights))

    def one(level: Array) -> tuple[Array, ...]:
        flip = jnp.where(level < 0, -1.0, 1.0)
        long = jnp.where(flip * weights[0] > 0, 0, 1)
        thresholds, rule, probes = _integral(law, centre, long, flip * level, nodes)
        parity = jnp.where(flip * sign < 0, sign * (weights @ law.forward - level), 0.0)
        return thresholds, jnp.broadcast_to(jnp.arange(2) != long, (nodes, 2)), rule, probes, parity

    thresholds, short, rules, probes, parity = jax.vmap(one)(strike)
    own = jnp.eye(len(strike))
    below = short.reshape(-1, 2).astype(float)
    return Expansion(
        Steps(thresholds.reshape(-1, 2), 1, below, 1 - 2 * below),
        (own[:, :, None] * rules[None]).reshape(len(strike), -1),
        parity,
        probes=(own[:, None, :, None] * probes.transpose(1, 0, 2)[None]).reshape(len(strike), probes.shape[1], -1),
        valid=weights[0] * weights[1] < 0,
    )


def _integral(law: Marginals, centre: Array, long: Array, strike: Array, nodes: int) -> tuple[Array, Array, Array]:
    """Thresholds (nodes, 2), weights and null rules. The nodes are in log k, and move with the short leg."""
    short = 1 - long
    origin, peak = centre[short], jnp.exp(centre[long])
    low = law.lower[short]
    high = jnp.maximum(safe_log(peak * jnp.exp(law.upper[long]) - strike) - origin, low + law.width[short])
    # The long leg's step falls at its peak less the strike, or if that is negative, within about a width of zero.
    edge = jnp.maximum(peak - strike, peak * jnp.minimum(law.width[long], 1))
    peaks = jnp.stack([jnp.zeros(()), jnp.log(edge) - origin])
    widths = jnp.stack([law.width[short], law.width[long] * peak / edge])
    rule = partial_integrals(stop_gradient(low)[None], 1, low, high, peaks, widths, nodes)
    level = jnp.exp(origin + rule.nodes)
    steps = jnp.log(level + strike) - centre[long], rule.nodes
    thresholds = jnp.where((jnp.arange(2) == long)[None], steps[0][:, None], steps[1][:, None])
    return thresholds, rule.weights[0] * level, rule.probes * level[None]
