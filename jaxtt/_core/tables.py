"""Increasing functions of one variable, as tables."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import AnyArray, namespace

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

    def evenly(self, at: Array) -> Array:
        """As a call, where x has even steps. It takes far fewer operations, and suits any number of arguments."""
        y, first, count = jnp.asarray(self.y), self.x[..., :1], self.x.shape[-1]
        place = (at - first) * ((count - 1) / (self.x[..., -1:] - first))
        # Each cell has a polynomial in the distance from its left end. A further one on each side is a straight line.
        cell = jnp.clip(jnp.floor(place), -1, count - 1)
        windows, matrices = _cells(count)
        powers = jnp.sum(y[..., windows][..., None] * matrices.reshape((1,) * (y.ndim - 1) + matrices.shape), axis=-2)
        rows = jnp.take_along_axis(powers, cell.astype(int)[..., None] + 1, axis=-2, mode="promise_in_bounds")
        value = rows[..., -1]
        for order in np.arange(_POINTS - 1)[::-1]:
            value = rows[..., order] + (place - cell) * value
        return value

    def __call__(self, at: Array) -> Array:
        """By Newton's form of the polynomial through the nearest points. It is meant for few arguments."""
        interval = jnp.sum(self.x[..., None, 1:-1] < at[..., None], axis=-1)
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


@functools.cache
def _cells(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell of an even table: the points that it reads, and the matrix from their values to its powers."""
    cells = np.arange(-1, count)
    windows = np.clip(cells - (_POINTS // 2 - 1), 0, count - _POINTS)[:, None] + np.arange(_POINTS)
    matrices = np.linalg.inv((windows - cells[:, None])[:, :, None] ** np.arange(_POINTS)).swapaxes(1, 2)
    matrices[[0, -1]] = 0
    matrices[0, :2, :2], matrices[-1, -2:, :2] = [[2, -1], [-1, 1]], [[0, -1], [1, 1]]
    return windows, matrices


def rising(values: Array) -> Array:
    """A row of `values`, moved where it must be so that it rises strictly, and a table of it has an inverse."""
    steps = jnp.diff(values)
    lifts = jnp.cumsum(jnp.pad(jnp.where(steps < _LEAST_RISE, _LEAST_RISE - steps, 0), (1, 0)))
    return values + (lifts - lifts[len(values) // 2])


def crossing(rising: AnyArray, level: AnyArray, *tables: AnyArray) -> list[AnyArray]:
    """The `tables` where `rising` first passes the `level`, along their last axis. It runs on the host too."""
    xp = namespace(rising, level, *tables)
    level = xp.broadcast_to(level, rising.shape[:-1])[..., None]
    after = xp.clip(xp.sum(rising < level, axis=-1, keepdims=True), 1, rising.shape[-1] - 1)
    pairs = [[xp.take_along_axis(each, after - back, axis=-1) for back in (1, 0)] for each in (rising, *tables)]
    share = xp.clip((level - pairs[0][0]) / xp.maximum(pairs[0][1] - pairs[0][0], 1e-9), 0, 1)
    return [(before + share * (later - before))[..., 0] for before, later in pairs[1:]]
