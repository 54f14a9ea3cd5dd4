"""Increasing functions of one variable, as tables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import AnyArray

_LEAST_RISE = 1e-12
_POINTS = 6  # Of each local polynomial. The error falls with this power of the step.


class Table(NamedTuple):
    """The points (x, y), both increasing along the last axis. Past its ends the function goes on in a straight line.

    It takes arguments with its own leading axes, and then one more.
    """

    x: AnyArray
    y: AnyArray

    def inverse(self) -> "Table":
        return Table(self.y, self.x)

    def __call__(self, at: Array) -> Array:
        """Fastest where the arguments are few."""
        return self._between(at, jnp.sum(self.x[..., None, 1:-1] < at[..., None], axis=-1))

    def evenly(self, at: Array) -> Array:
        """The same, where x has even steps."""
        first, steps = self.x[..., :1], self.x.shape[-1] - 1
        return self._between(
            at, jnp.clip((at - first) * (steps / (self.x[..., -1:] - first)), 0, steps - 1).astype(int)
        )

    def _between(self, at: Array, interval: Array) -> Array:
        """By Newton's form of the polynomial through the nearest points."""
        x, differences = jnp.asarray(self.x), [jnp.asarray(self.y)]
        for order in range(1, _POINTS):
            differences.append(jnp.diff(differences[-1]) / (x[..., order:] - x[..., :-order]))
        count = differences[-1].shape[-1]
        columns = [x[..., order : order + count] for order in range(_POINTS - 1)] + [
            each[..., :count] for each in differences
        ]
        start = jnp.clip(interval - (_POINTS // 2 - 1), 0, count - 1)
        rows = jnp.take_along_axis(jnp.stack(columns, axis=-1), start[..., None], axis=-2, mode="promise_in_bounds")
        low, high = at < x[..., :1], at > x[..., -1:]
        inside, value = jnp.where(low | high, rows[..., 0], at), rows[..., -1]
        for order in np.arange(_POINTS - 1)[::-1]:
            value = rows[..., _POINTS - 1 + order] + (inside - rows[..., order]) * value
        y, slope = differences[:2]
        before, after = (
            y[..., :1] + slope[..., :1] * (at - x[..., :1]),
            y[..., -1:] + slope[..., -1:] * (at - x[..., -1:]),
        )
        return jnp.where(low, before, jnp.where(high, after, value))


def rising(values: Array) -> Array:
    """A row of `values`, moved where it must be so that it rises strictly, and a table of it has an inverse."""
    steps = jnp.diff(values)
    lifts = jnp.cumsum(jnp.pad(jnp.where(steps < _LEAST_RISE, _LEAST_RISE - steps, 0), (1, 0)))
    return values + (lifts - lifts[len(values) // 2])
