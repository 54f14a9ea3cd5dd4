"""`scan` and `cond` that also work inside `jax.shard_map`.

There each value's type says over which axes of the mesh it varies. A carry that starts as a constant must be told
that it will vary, and a `cond` whose condition varies fails under `vmap`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .arrays import is_traced


def scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, items: Any = None, **options: Any) -> tuple[Any, Any]:
    if jax.sharding.get_abstract_mesh().manual_axes:
        # An empty loop has no first item, but a sum over none has its type.
        first = jax.make_jaxpr(
            lambda: step(start, jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=leaf.dtype), items))
        )
        start = _varying(start, first().out_avals)
    return jax.lax.scan(step, start, items, **options)


def repeated(step: Callable[[Any], Any], value: Any, count: int) -> Any:
    """`step` applied so many times: by one compiled loop to JAX's arrays, and by Python's to NumPy's."""
    if isinstance(value, jax.Array):
        return scan(lambda value, _: (step(value), None), value, length=count)[0]
    return functools.reduce(lambda value, _: step(value), range(count), value)


def running(combine: Callable[[Any, Any], Any], rows: jax.Array) -> jax.Array:
    """Each row combined with all before it."""
    _, rest = scan(lambda total, row: (combine(total, row),) * 2, rows[0], rows[1:])
    return jnp.concatenate([rows[:1], rest])


def unless(condition: jax.Array, usual: Any, otherwise: Callable[[], Any]) -> Any:
    """`usual` if `condition` holds, and else what `otherwise` works out."""
    if not is_traced(condition):
        return usual if condition else otherwise()
    if jax.sharding.get_abstract_mesh().manual_axes and jax.typeof(condition).manual_axis_type.varying:
        return jax.tree.map(functools.partial(jnp.where, condition), usual, otherwise())
    return jax.lax.cond(condition, lambda: usual, otherwise)


def _varying(tree: Any, types: list) -> Any:
    """`tree`, varying over every axis that one of the `types` does."""
    axes = frozenset().union(*(each.manual_axis_type.varying for each in types))

    def cast(leaf: Any) -> Any:
        missing = axes - jax.typeof(leaf).manual_axis_type.varying
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree)
