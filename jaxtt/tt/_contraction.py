"""Every contraction of a train, whether its cores are a sequence of any shapes or stacked in a `Chain`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from .._core.arrays import AnyArray
from .._core.loops import scan
from ._matrix import matmul


class Chain(NamedTuple):
    """A train of equal ranks and sizes, stacked for `scan`: (size, rank), (d - 2, rank, size, rank), (rank, size).

    On a single axis, `first` is the whole train.
    """

    first: AnyArray
    middle: AnyArray
    last: AnyArray

    @property
    def rank(self) -> int:
        return self.first.shape[-1]

    def stacked(self) -> Array:
        """All cores as one array (d, rank, size, rank), with zeros past the outer ranks of 1."""
        spare = (0, self.rank - 1)
        ends = (
            jnp.pad(self.first[None], (spare, (0, 0), (0, 0))),
            jnp.pad(self.last[..., None], ((0, 0), (0, 0), spare)),
        )
        return jnp.concatenate([ends[0][None], self.middle, ends[1][None]])

    def reversed(self) -> "Chain":
        """The same train with its axes in the opposite order."""
        return Chain(self.last.T, self.middle[::-1].transpose(0, 3, 2, 1), self.first.T)

    def cores(self) -> list[Array]:
        return [self.first[None], *self.middle, self.last[..., None]]


Cores: TypeAlias = Chain | Sequence[Array]


def _walk(step: Callable[..., Array], along: Any, *trains: Cores) -> Array:
    """Folds `step(state, along[k], *cores at k)` over the axes, from a state of None.

    Chains compile one step for all their inner axes.
    """
    if not isinstance(trains[0], Chain):
        state = None
        for site in zip(along, *trains, strict=True):
            state = step(state, *site)
        return state  # type: ignore[return-value]
    firsts, middles, lasts = zip(*trains, strict=True)
    state = step(None, along[0], *(core[None] for core in firsts))
    if len(along) == 1:
        return state
    state, _ = scan(lambda state, site: (step(state, *site), None), state, (along[1:-1], *middles))
    return step(state, along[-1], *(core[..., None] for core in lasts))


def push(vectors: Array | None, weights: Array, core: Array) -> Array:
    """Carries vectors (products, rank) through one core. All products share one matrix product."""
    if vectors is None:
        return matmul(weights, core[0])
    if core.shape[2] == 1:
        return jnp.sum(vectors * matmul(weights, core[:, :, 0].T), axis=1, keepdims=True)
    pairs = weights[:, :, None] * vectors[:, None, :]
    return matmul(pairs.reshape(len(pairs), -1), core.transpose(1, 0, 2).reshape(-1, core.shape[2]))


def contract(train: Cores, weights: Array | Sequence[Array]) -> Array:
    """Σ_i train[i] Π_k weights[k][p, i_k] for each product p. Each axis' weights have shape (products, size)."""
    return _walk(push, weights, train)[:, 0]


def entry(train: Cores, index: Array) -> Array:
    """One entry, or NaN if `index` (d,) is out of range."""

    def step(vector: Array | None, place: Array, core: Array) -> Array:
        matrix = jnp.take(core, place, axis=1, mode="fill")
        return matrix[0] if vector is None else vector @ matrix

    return _walk(step, index, train)[0]


def bilinear(one: Cores, two: Cores, weights: Array | Sequence[Array]) -> Array:
    """Σ_i one[i]·two[i] Π_k weights[k][i_k], with no conjugate."""

    def step(matrix: Array | None, weight: Array, left: Array, right: Array) -> Array:
        half = right[0] if matrix is None else matmul(matrix, right.reshape(len(right), -1))
        weighted = (left * weight[None, :, None]).reshape(-1, left.shape[2])
        return matmul(weighted.T, half.reshape(-1, right.shape[2]))

    return _walk(step, weights, one, two)[0, 0]


def dense(cores: Sequence[Array]) -> Array:
    array = cores[0][0]
    for core in cores[1:]:
        array = jnp.tensordot(array, core, axes=1)
    return array[..., 0]
