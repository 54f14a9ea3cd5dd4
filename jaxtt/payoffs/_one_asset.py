"""Expansions that need no quadrature: their products are the prices themselves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._expansion import Expansion, Marginals, Ramps, Steps, safe_log

# The error estimate rests on these. Two trains may agree at one strike by chance, so they are also compared this
# many widths to either side, where the difference counts with these weights.
NEIGHBOURS = np.array([0.0, -0.5, 0.5])
_NEIGHBOUR_WEIGHTS = np.array([1, 0.5, 0.5])


def around(threshold: Array, law: Marginals) -> Array:
    """Thresholds (strikes, d) and their neighbours, as (strikes·3, d)."""
    offsets = NEIGHBOURS[None, :, None] * jax.lax.stop_gradient(law.width)[None, None]
    return (threshold[:, None] + offsets).reshape(-1, threshold.shape[1])


def pick(scale: Array) -> tuple[Array, Array]:
    """Weights that take `scale` times each strike's own product from `around`, and checks that take all three."""
    rules = scale[:, None, None] * np.eye(3 * len(scale)).reshape(len(scale), 3, -1)
    return rules[:, 0], rules * _NEIGHBOUR_WEIGHTS[None, :, None]


def vanilla(law: Marginals, weight: Array, strike: Array, sign: Array | int) -> Expansion:
    """max(sign·(weight·S − strike), 0) on one asset, for a positive weight."""
    level, forward = weight * jnp.exp(law.centre[0]), weight * law.forward[0]
    threshold = (safe_log(strike) - jnp.log(weight) - law.centre[0])[:, None]
    if law.tilt is not None:
        # The Black–Scholes formula. One normal asset is symmetric about its centre, so a put is a call's mirror.
        identity = np.eye(len(strike))
        weights = sign * jnp.concatenate([forward * identity, -strike[:, None] * identity], axis=1)
        steps = Steps(sign * jnp.concatenate([threshold - law.tilt, threshold]), 1)
        return Expansion(steps, weights)
    # Calls follow from puts by parity, since a put is bounded and a call would amplify the right tail's error.
    weights, checks = pick(level * jnp.ones_like(strike))
    parity = jnp.where(sign > 0, forward - strike, 0.0)
    return Expansion(Ramps(around(threshold, law)), weights, parity, checks=checks)
