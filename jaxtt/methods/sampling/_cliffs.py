"""Searches a user's payoff for cliffs: stretches too short for samples to land on, and too steep to overlook.

No trace tells a ramp of width 1e-9 from one of width 10. So lines through trial paths are cut into short chords, and
each chord is halved again and again, keeping the half that bends more.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...dynamics._base import Model
from ...payoffs._contract import Contract

# The error estimate of derivatives rests on these.
#: So many lines have so many chords each, this share of a deviation long. Then about half of the lines cross a level
#: that is four deviations out.
_LINES, _CHORDS, _LENGTH = 64, 64, 0.2
#: After so many halvings a true jump seems steep enough to be refused at any number of points that can be drawn.
_HALVINGS = 20
#: A slope is a cliff's where it passes this many times the slopes of its whole chord and of both its neighbours.
_ORDINARY = 2.0


def steepest_cliff(model: Model, contract: Contract, deviation: Array) -> Array:
    """How far the slope of any flow in the log prices exceeds what is ordinary near it. 0 if it does nowhere.

    The `deviation` is that of each log return to the last date.
    """
    observed = jnp.asarray(contract.observed)
    shares = observed / observed.max()
    order = jnp.argsort(shares)
    steps = jnp.sqrt(jnp.diff(shares[order], prepend=0))
    centre = jnp.log(model.spot)[None] + jnp.outer(shares, jnp.log(model.forward(observed.max()) / model.spot))

    def search(key: Array) -> Array:
        normals = jax.random.normal(key, (len(observed), model.assets, 2))
        walks = jnp.cumsum(steps[:, None, None] * normals, axis=0)[jnp.argsort(order)] * deviation[None, :, None]
        return _steepest(contract, centre[..., None] + walks[..., :1], _LENGTH * walks[..., 1:])

    rise = jax.lax.map(search, jax.random.split(jax.random.key(0), _LINES)).max()
    return rise / (_LENGTH * jnp.where(deviation > 0, deviation, np.inf).min())


def _steepest(contract: Contract, origin: Array, chord: Array) -> Array:
    """The same as a rise per `chord`, on the line through the log path `origin`. Both are (observed, d, 1)."""

    def flows(place: Array) -> Array:
        paid = contract.cash_flows(jnp.exp(origin + place[None, None] * chord))
        return jnp.where(jnp.isfinite(paid), paid, np.nan).reshape(-1, _CHORDS)

    def largest(changes: Array) -> Array:
        return jnp.nan_to_num(abs(changes), nan=0.0).max(axis=0)

    def halved(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The state is where each stretch starts; the flows at its start, middle and end; and the steepest yet."""
        left, (low, middle, high), steepest = state
        quarter = 0.25 * 0.5**number
        first, third = jax.lax.map(flows, left[None] + quarter * np.array([[1.0], [3.0]]))
        later = largest(middle - 2 * third + high) > largest(low - 2 * first + middle)
        kept = jnp.where(later[None, None], jnp.stack([middle, third, high]), jnp.stack([low, first, middle]))
        slope = largest(jnp.diff(kept, axis=0).reshape(-1, _CHORDS)) / quarter
        return left + 2 * quarter * later, kept, jnp.maximum(steepest, slope)

    starts = np.arange(_CHORDS) - _CHORDS / 2
    before, low, middle, high, after = jax.lax.map(flows, np.array([[-1.0], [0], [0.5], [1], [2]]) + starts[None])
    ordinary = largest(jnp.concatenate([low - before, high - low, after - high]))
    steepest = jax.lax.fori_loop(0, _HALVINGS, halved, (starts, jnp.stack([low, middle, high]), 0 * starts))[2]
    return jnp.maximum(steepest - _ORDINARY * ordinary, 0).max()
