"""The tensor train."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import is_traced, require_float64
from .._core.inputs import unmasked
from .._core.kernels import kernel
from .._core.pytree import Pytree
from ._contraction import bilinear, contract, dense, entry
from ._rounding import round_cores

_BLOCK = 1 << 19  # Entries of gathered cores that are alive at once.


class TensorTrain(Pytree):
    """A real or complex tensor held as A[i1, ..., id] = G1[:, i1, :] @ ... @ Gd[:, id, :] (Oseledets, 2011).

    Args:
        cores: arrays of shape (rank before, size, rank after). The two outer ranks are 1.

    Examples:
        >>> train = jaxtt.tt.TensorTrain([[[[1.0], [2.0]]], [[[3.0], [4.0], [5.0]]]])
        >>> train.shape, float(train([1, 2])), float(train.sum())
        ((2, 3), 10.0, 36.0)
    """

    cores: tuple[Array, ...]

    _bound_as_pytrees: ClassVar[frozenset[str]] = frozenset({"sum", "full", "inner", "norm", "round"})

    def __init__(self, cores: Sequence[Any]) -> None:
        require_float64()
        unmasked("cores", cores)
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
        unmasked("indices", indices)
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
        return TensorTrain(round_cores(self.cores, rtol, max_rank))


@kernel()
def _entries(cores: tuple[Array, ...], indices: Array) -> Array:
    flat, read = indices.reshape(-1, len(cores)), functools.partial(entry, cores)
    block = max(1, _BLOCK // max(core.shape[0] * core.shape[2] for core in cores))
    values = jax.vmap(read)(flat) if len(flat) <= block else jax.lax.map(read, flat, batch_size=block)
    return values.reshape(indices.shape[:-1])


@kernel()
def _sum(cores: tuple[Array, ...]) -> Array:
    return contract(cores, [jnp.ones((1, core.shape[1])) for core in cores])[0]


@kernel()
def _bilinear(one: tuple[Array, ...], two: tuple[Array, ...]) -> Array:
    return bilinear(one, two, [jnp.ones(core.shape[1]) for core in one])


_full = kernel()(dense)
