"""Applies a kernel to any number of rows, in bounded memory, over several devices."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .arrays import AnyArray, ambient_mesh, is_traced, namespace, platform_of
from .kernels import fetch

_AXIS = "scenarios"
_ROWS = PartitionSpec(_AXIS)
_ACCELERATOR_BLOCK = 1 << 23  # Only speed and memory rest on it.
#: A low guess, from the ratio of memory bandwidths. Limits and the choice of method rest on it, and no error does.
_SPEED_UP = 16


def is_accelerated() -> bool:
    """Whether kernels run on anything but a CPU."""
    return platform_of() != "cpu"


def block(on_cpu: int) -> int:
    """The numbers to work on at once: so many on a CPU, to fit a core's cache, and far more on an accelerator."""
    return _ACCELERATOR_BLOCK if is_accelerated() else on_cpu


def speed_up() -> int:
    """How many times faster than two CPU cores the device does bulk arithmetic."""
    return _SPEED_UP if is_accelerated() else 1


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
    xp, spare = namespace(rows), -len(rows) % multiple
    return xp.concatenate([rows, xp.broadcast_to(rows[:1], (spare, *rows.shape[1:]))]) if spare else rows


def by_chunks(function: Callable[[Any], Any], rows: Any, size: int) -> list:
    """Applies `function` to chunks of one size, so that any number of rows needs one compilation.

    `rows` is a tree of arrays, and is padded to whole chunks. If it is traced, all are one compiled loop and one item.
    """
    count, whole = len(jax.tree.leaves(rows)[0]), jax.tree.map(lambda leaf: padded(leaf, size), rows)
    if count <= size:
        return [function(whole)]
    if not is_traced(rows):
        return [
            function(jax.tree.map(operator.itemgetter(slice(at, at + size)), whole)) for at in range(0, count, size)
        ]
    results = jax.lax.map(function, jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), whole))
    return [jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)]


def joined(chunks: list, count: int | None = None) -> Any:
    """The first `count` rows of the results of `by_chunks`: on the host, unless they are traced."""
    chunks = chunks if is_traced(chunks) else fetch(chunks)
    return jax.tree.map(lambda *parts: namespace(*parts).concatenate(parts)[:count], *chunks)


def in_chunks(function: Callable[[AnyArray], Any], rows: AnyArray, size: int) -> Any:
    return joined(by_chunks(function, rows, size), len(rows))


def each_row(function: Callable[[Any], Any], mesh: Mesh) -> Callable[[Any], Any]:
    """`jax.vmap`, with each device taking its share of the rows."""
    if mesh.size == 1:
        return jax.vmap(function)
    return _on_each_device(jax.vmap(function), mesh, _ROWS)


def _on_each_device(function: Callable[..., Any], mesh: Mesh, specs: Any) -> Callable[..., Any]:
    """`jax.shard_map`. JAX 0.11 crashes on an empty array among its arguments, so those are made anew inside."""

    def anew(leaf: Any) -> Any:
        return leaf if np.size(leaf) else jnp.zeros_like(leaf)

    def local(*arguments: Any) -> Any:
        return function(*jax.tree.map(anew, arguments))

    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=_ROWS, check_vma=False)


def sharded(function: Callable[[Any, Array], Any], mesh: Mesh, batch: int) -> Callable[[Any, Array], Any]:
    """Each device takes its share of the rows, `batch` at a time."""

    def local(shared: Any, rows: Array) -> Any:
        results = jax.lax.map(functools.partial(function, shared), rows.reshape(-1, batch, rows.shape[1]))
        return jax.tree.map(lambda part: part.reshape(len(rows), *part.shape[2:]), results)

    if mesh.size == 1:
        return local
    return _on_each_device(local, mesh, (PartitionSpec(), _ROWS))
