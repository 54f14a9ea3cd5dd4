"""Finds where φ dies out and comes back, as it does on a law near a lattice.

Each return is a narrow peak in |φ|, which samples would miss. But log |φ| varies slowly, so each cell of a ladder of
frequencies can be searched for its highest point by zooming in.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.loops import scan

# The error estimate rests on these. Cells of a tenth resolve the first returns, which are the highest. Five rounds
# of four points narrow each to 1e-4 of its frequency, about the width of a return after a million jumps.
CELL, _CELLS = 1.1, 96
_ROUNDS, _POINTS = 5, 4
DEAD = -1e3  # Stands for log |φ| where a formula overflows.


class Comebacks(NamedTuple):
    """For each axis and cell: the frequency at which |φ| is highest, and how far that is above its lowest so far."""

    frequency: Array
    rise: Array

    def weights(self, power: float) -> Array:
        """What each adds to a payoff whose transform falls with this power of the frequency."""
        return self.rise / self.frequency**power


def comebacks(exponent: Callable[[Array], Array], scale: Array, start: Array) -> Comebacks:
    """Searches each axis of log φ, in units of 1 / `scale`, from its `start` to 10,000 times that."""
    axes = jnp.diag(1 / scale)
    edges = start[:, None] * CELL ** np.arange(_CELLS)[None]
    offsets = ((np.arange(_POINTS) + 0.5) / _POINTS - 0.5)[None, None]

    def zoom(middle: Array, width: Array) -> tuple[Array, Array]:
        points = middle[:, :, None] + width * edges[:, :, None] * offsets
        values = exponent((points[..., None] * axes[:, None, None]).reshape(-1, len(axes))).real.reshape(points.shape)
        values = jnp.where(jnp.isfinite(values), values, DEAD)
        return jnp.take_along_axis(points, values.argmax(axis=2)[:, :, None], axis=2)[:, :, 0], values

    widths = (CELL - 1) / float(_POINTS) ** np.arange(_ROUNDS)
    peaks, values = scan(zoom, edges * (1 + CELL) / 2, jnp.asarray(widths))
    # Only cells before this one count as its past, so a steady decay has no rise.
    lowest = jax.lax.cummin(values[0].min(axis=2), axis=1)[:, :-1]
    return Comebacks(peaks[:, 1:], jnp.maximum(jnp.exp(values.max(axis=(0, 3))[:, 1:]) - jnp.exp(lowest), 0))
