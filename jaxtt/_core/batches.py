"""Applies a kernel to any number of rows, in bounded memory, over several devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .arrays import AnyArray, ambient_mesh, namespace

_AXIS = "scenarios"
_ROWS = PartitionSpec(_AXIS)


def mesh_of(devices: Any) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def replicated(tree: Any, mesh: Mesh) -> Any:
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def by_rows(mesh: Mesh) -> NamedSharding:
    """Over the user's own mesh if they set one on these devices, so that the result fits their other arrays."""
    ambient = ambient_mesh()
    own = mesh if ambient is None or set(ambient.devices.flat) != set(mesh.devices.flat) else ambient
    return NamedSharding(own, PartitionSpec(own.axis_names))


def padded(rows: AnyArray, multiple: int) -> AnyArray:
    xp = namespace(rows)
    return xp.concatenate([rows, xp.broadcast_to(rows[:1], (-len(rows) % multiple, rows.shape[1]))])


def in_chunks(function: Callable[[AnyArray], Any], rows: AnyArray, size: int) -> Any:
    """Applies `function` to chunks of one size, so that any number of rows needs one compilation."""
    count, whole = len(rows), padded(rows, size)
    results = [function(whole[start : start + size]) for start in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def sharded(function: Callable[[Any, Array], Any], mesh: Mesh, batch: int) -> Callable[[Any, Array], Any]:
    """Each device takes its share of the rows, `batch` at a time."""

    def local(shared: Any, rows: Array) -> Any:
        results = jax.lax.map(functools.partial(function, shared), rows.reshape(-1, batch, rows.shape[1]))
        return jax.tree.map(lambda part: part.reshape(len(rows), *part.shape[2:]), results)

    if mesh.size == 1:
        return local
    return jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), _ROWS), out_specs=_ROWS, check_vma=False)
