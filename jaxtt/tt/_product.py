"""The cross of a function times a sum of trains, in one sweep from the pivots of a product like it.

A fibre of a train is a few matrix products, so only the function is ever evaluated point by point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray
from .._core.loops import scan
from ._contraction import Chain
from ._matrix import span

#: Maps points (rows, D), (size, D) and (columns, D) to the function at all their sums, (rows, size, columns).
Factor = Callable[[Array, Array, Array], Array]


class Nested(NamedTuple):
    """Multi-indices for each bond, from the last to the first, (d - 1, count).

    Each is an `index` on the axis after its bond, followed by number `parent` of the bond after that.
    """

    parent: AnyArray
    index: AnyArray


def cross_product(factor: Factor, points: Array, terms: Chain, columns: Nested, rank: int) -> tuple[Chain, Nested]:
    """The train of `factor` times the sum of the `terms`, on three or more axes, and its pivots.

    Index i on axis j stands for `points[j, i]`. Each of the `terms`' fields has a first axis over them. There must be
    more `columns` than the `rank`, and the pivots are ready to be the first of them once the axes are reversed.
    """
    rights, offsets = _from_the_right(points, terms, columns)
    size = points.shape[1]

    def site(state: tuple[Array, Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple[Array, Nested]]:
        (lefts, rows, inverse), (cores, along, right, offset) = state, inputs
        count, width = len(rows), cores.shape[3]
        partial = jnp.matmul(lefts, cores.reshape(*cores.shape[:2], -1)).reshape(len(lefts), -1, width)
        trains = jnp.matmul(partial.transpose(1, 0, 2).reshape(count * size, -1), right.reshape(-1, right.shape[2]))
        basis, undo, chosen = span(trains * factor(rows, along, offset).reshape(trains.shape), rank)
        parent, index = jax.lax.div(chosen, jnp.int32(size)), jax.lax.rem(chosen, jnp.int32(size))
        core = jnp.matmul(inverse, basis.reshape(count, -1)).reshape(-1, size, rank)
        return (partial[:, chosen], rows[parent] + along[index], undo), (core, Nested(parent, index))

    # The first axis has a single row, and rows of zeros if it is shorter than the rank.
    start = np.eye(-(-rank // size), 1, dtype=terms.first.dtype)
    state = np.tile(start, (len(terms.first), 1, 1)), jnp.zeros((len(start), points.shape[2])), start.T
    state, (first, head) = site(state, (terms.first[:, None], points[0], rights[0], offsets[0]))  # type: ignore[arg-type]
    inputs = jnp.moveaxis(terms.middle, 1, 0), points[1:-1], rights[1:], offsets[1:]
    (lefts, rows, inverse), (middle, rest) = scan(site, state, inputs)
    last = jnp.matmul(lefts, terms.last).sum(axis=0) * factor(rows, points[-1], jnp.zeros_like(rows[:1]))[:, :, 0]
    pivots = jax.tree.map(lambda one, others: jnp.concatenate([one[None], others]), head, rest)
    return Chain(first[0], middle, jnp.matmul(inverse, last)), pivots


def _from_the_right(points: Array, terms: Chain, columns: Nested) -> tuple[Array, Array]:
    """For each bond and column: each term's vector (d - 1, terms, rank, columns), and the point (d - 1, columns, D)."""

    def site(state: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (vectors, offsets), (cores, along, parent, index) = state, inputs
        slices = cores[:, :, index] * jnp.swapaxes(vectors[:, :, parent], 1, 2)[:, None]
        state = slices.sum(axis=3), offsets[parent] + along[index]
        return state, state

    end = terms.last[:, :, columns.index[0]], points[-1][columns.index[0]]
    inputs = jnp.moveaxis(terms.middle, 1, 0), points[1:-1], columns.parent[:0:-1], columns.index[:0:-1]
    _, inner = scan(site, end, inputs, reverse=True)
    return jax.tree.map(lambda others, one: jnp.concatenate([others, one[None]]), inner, end)
