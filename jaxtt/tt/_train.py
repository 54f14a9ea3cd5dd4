"""The tensor train."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import is_traced, require_float64
from ._matrix import matmul

_BLOCK = 1 << 19  # entries of gathered cores alive at once


class TensorTrain(eqx.Module):
    """A real or complex tensor held as A[i1, ..., id] = G1[:, i1, :] @ ... @ Gd[:, id, :] (Oseledets, 2011).

    Args:
        cores: arrays of shape (rank before, size, rank after). The two outer ranks are 1.

    Example:
        >>> train = jaxtt.tt.TensorTrain([[[[1.0], [2.0]]], [[[3.0], [4.0], [5.0]]]])
        >>> train.shape, float(train([1, 2])), float(train.sum())
        ((2, 3), 10.0, 36.0)
    """

    cores: tuple[Array, ...]

    def __init__(self, cores: Sequence[Any]) -> None:
        require_float64()
        arrays = [jnp.asarray(core) for core in cores]
        shapes = [array.shape for array in arrays]
        if not shapes or any(len(shape) != 3 for shape in shapes):
            raise ValueError(f"cores must be one or more arrays of shape (rank, size, rank), not {shapes}.")
        if [shape[0] for shape in shapes] + [1] != [1] + [shape[2] for shape in shapes]:
            raise ValueError(f"cores must start and end with rank 1, and neighbours must share a rank: got {shapes}.")
        dtype = jnp.result_type(jnp.float64, *arrays)
        self.cores = tuple(array.astype(dtype) for array in arrays)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each axis."""
        return tuple(core.shape[1] for core in self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d - 1 ranks between the cores."""
        return tuple(core.shape[0] for core in self.cores[1:])

    def __call__(self, indices: Any) -> Array:
        """The entries at integer `indices` of shape (..., d). Under `jit`, an index out of range gives NaN."""
        indices = jnp.asarray(indices)
        if indices.shape[-1:] != (len(self.cores),) or not jnp.issubdtype(indices.dtype, jnp.integer):
            raise ValueError(
                f"indices must be integers of shape (..., {len(self.cores)}), not {indices.dtype} {indices.shape}."
            )
        if not is_traced(indices):
            known, sizes = np.asarray(indices), np.array(self.shape)
            if np.any((known >= sizes) | (known < -sizes)):
                raise ValueError(f"indices must lie within the train's shape {self.shape}.")
        return _entries(self.cores, indices)

    def sum(self) -> Array:
        """The sum of all entries."""
        return _sum(self.cores)

    def full(self, max_entries: int = 1 << 28) -> Array:
        """The dense array, unless it has more than `max_entries`."""
        if math.prod(self.shape) > max_entries:
            raise ValueError(
                f"A dense array of shape {self.shape} passes max_entries={max_entries}. "
                "Raise that, or read single entries with train(indices)."
            )
        return _full(self.cores)

    def inner(self, other: "TensorTrain", *, conjugate: bool = True) -> Array:
        """Σ conj(self)·other, like `numpy.vdot`; with `conjugate=False`, Σ self·other."""
        if other.shape != self.shape:
            raise ValueError(f"other has shape {other.shape}; an inner product needs {self.shape}.")
        return _bilinear(tuple(core.conj() for core in self.cores) if conjugate else self.cores, other.cores)

    def norm(self) -> Array:
        """The Frobenius norm."""
        return jnp.sqrt(jnp.abs(self.inner(self)))

    def round(self, rtol: float = 1e-12, max_rank: int | None = None) -> "TensorTrain":
        """A train of lower ranks within `rtol` of this one in the Frobenius norm, unless `max_rank` cuts deeper.

        The ranks depend on the values, so this cannot run under `jit`.
        """
        if not rtol >= 0 or (max_rank is not None and max_rank < 1):
            raise ValueError(f"rtol must be at least 0 and max_rank at least 1, not {rtol} and {max_rank}.")
        cores, spectra = _canonical(self.cores)
        ranks = [1]
        for values in map(np.asarray, spectra):
            tails = np.cumsum((values[::-1] / (values[0] or 1)) ** 2)
            needed = int(np.sum(tails > rtol**2 * tails[-1] / len(spectra)))
            ranks.append(max(1, min(needed, max_rank or needed)))
        return TensorTrain(_truncate(cores, (*ranks, 1)))


@jax.jit
def _entries(cores: tuple[Array, ...], indices: Array) -> Array:
    def entry(index: Array) -> Array:
        vector = jnp.ones(1, cores[0].dtype)
        for axis, core in enumerate(cores):
            vector = vector @ jnp.take(core, index[axis], axis=1, mode="fill")
        return vector[0]

    flat = indices.reshape(-1, len(cores))
    block = max(1, _BLOCK // max(core.shape[0] * core.shape[2] for core in cores))
    values = jax.vmap(entry)(flat) if len(flat) <= block else jax.lax.map(entry, flat, batch_size=block)
    return values.reshape(indices.shape[:-1])


@jax.jit
def _sum(cores: tuple[Array, ...]) -> Array:
    vector = jnp.ones(1, cores[0].dtype)
    for core in cores:
        vector = vector @ core.sum(axis=1)
    return vector[0]


@jax.jit
def _full(cores: tuple[Array, ...]) -> Array:
    dense = cores[0][0]
    for core in cores[1:]:
        dense = jnp.tensordot(dense, core, axes=1)
    return dense[..., 0]


@jax.jit
def _bilinear(first: tuple[Array, ...], second: tuple[Array, ...]) -> Array:
    matrix = jnp.ones((1, 1))
    for one, two in zip(first, second, strict=True):
        half = matmul(matrix, two.reshape(len(two), -1)).reshape(-1, two.shape[2])
        matrix = matmul(one.reshape(-1, one.shape[2]).T, half)
    return matrix[0, 0]


def _canonical(train: tuple[Array, ...]) -> tuple[list[Array], list[Array]]:
    """The same tensor with each bond in its singular basis, so that slicing a bond is its best truncation.

    Each step is a kernel of its own: a long train repeats a few shapes, and so compiles no more than a short one.
    """
    cores, spectra = list(train), []
    for site in range(len(cores) - 1, 0, -1):
        cores[site - 1], cores[site] = _orthogonalise(cores[site - 1], cores[site])
    for site in range(len(cores) - 1):
        cores[site], cores[site + 1], values = _diagonalise(cores[site], cores[site + 1])
        spectra.append(values)
    return cores, spectra


@jax.jit
def _orthogonalise(before: Array, core: Array) -> tuple[Array, Array]:
    orthogonal, triangle = jnp.linalg.qr(core.reshape(len(core), -1).T)
    return before @ triangle.T, orthogonal.T.reshape(-1, *core.shape[1:])


@jax.jit
def _diagonalise(core: Array, after: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(core.reshape(-1, core.shape[2]), full_matrices=False)
    return left.reshape(*core.shape[:2], -1), jnp.tensordot(values[:, None] * right, after, axes=1), values


@jax.jit(static_argnums=1)
def _truncate(cores: list[Array], ranks: tuple[int, ...]) -> list[Array]:
    return [core[: ranks[site], :, : ranks[site + 1]] for site, core in enumerate(cores)]
