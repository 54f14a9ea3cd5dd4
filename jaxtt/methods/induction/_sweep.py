"""The one loop over dates. Each call of its kernel takes the paths' density or value across one step.

On the host it is a Python loop, so a kernel knows one date and never the schedule, and its adjoint is a second small
kernel. Under a caller's `jit` or `vmap` the same kernel is the body of a `scan`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import progress
from ..._core.adjoint import SAVE_CHOICES, checkpointed
from ..._core.arrays import AnyArray, Carrier, held, namespace
from ..._core.compiler import ON_EVERY_DATE
from ..._core.kernels import Kernel, fetch, is_tracing, send
from ..._core.loops import scan
from ._layers import Propagators, over_layers

#: Only speed and memory rest on this. A tape keeps this many bytes of values; past that it works most out again.
KEPT_BYTES = 1.5e8


class Calls(NamedTuple):
    """The calls of a sweep, in their order.

    Attributes:
        earlier, later: the rows of the dates at the two ends of each one's step.
        own: a tree of further arrays, with a row for each.
        live: which of them count. On the host all do.
        sources: the values that each takes, (calls, inputs): the sweep's first ones, and then each call's result.
            If None, each takes the result of the one before.
    """

    earlier: AnyArray
    later: AnyArray
    own: Any
    live: AnyArray = None
    sources: AnyArray = None


class _Packing(NamedTuple):
    """How a tree of arrays lies in one vector, which reaches the device in one transfer."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, rows: Any, count: int) -> tuple["_Packing", AnyArray]:
        """For a tree with `count` rows, and the matrix of them."""
        leaves, structure = jax.tree.flatten(rows)
        shapes = tuple(leaf.shape[1:] for leaf in leaves)
        columns = [leaf.reshape(count, math.prod(shape)) for leaf, shape in zip(leaves, shapes, strict=True)]
        return cls(structure, shapes), namespace(*columns).concatenate([np.zeros((count, 0)), *columns], axis=1)

    def unpacked(self, row: Array) -> Any:
        parts = jnp.split(row, np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int))
        return jax.tree.unflatten(self.structure, list(map(jnp.reshape, parts[:-1], self.shapes)))


def date_kernel(function: Callable[..., tuple[Any, Array]], chooses: bool = False) -> Kernel:
    """The kernel of a `function(static, shared, earlier, later, own, inputs)` that gives a value and an array to keep.

    It gets the rows of the dates and its own as floats. It `chooses` if it picks pivots. With a variance axis it gets
    one layer at a time.
    """

    @functools.wraps(function)
    def on_packed_rows(
        static: Any, packings: tuple, shared: Any, rows: tuple, inputs: tuple, matrices: Any = None
    ) -> tuple[Any, Array]:
        earlier, later, own = map(_Packing.unpacked, packings, rows)

        def call(shared: Any, earlier: Any, later: Any, inputs: tuple) -> tuple[Any, Array]:
            return function(static, shared, earlier, later, own, inputs)

        with jax.default_matmul_precision("highest"):  # A GPU would multiply single precision with only ten bits.
            if shared.mixing is None:
                return call(shared, earlier, later, inputs)
            return over_layers(call, shared, earlier, later, inputs, matrices)

    return Kernel(on_packed_rows, (0, 1), shared=ON_EVERY_DATE, chooses=chooses)


def sweep(
    step: Kernel,
    static: Any,
    shared: Any,
    dates: Any,
    calls: Calls,
    first: list,
    wanted: list[int] | None,
    propagators: Propagators,
) -> tuple[list, AnyArray]:
    """The values with the `wanted` numbers, or else the last, and what the calls keep, stacked.

    Sweeps that have the same `propagators` share the matrices of their steps.
    """
    count = len(calls.later)
    (by_date, date_rows), (by_call, own_rows) = _Packing.of(dates, len(dates.time)), _Packing.of(calls.own, count)
    call = functools.partial(step, static, (by_date, by_date, by_call))
    if is_tracing():
        return _scanned(call, shared, jnp.asarray(date_rows), own_rows, calls, first[0])

    sources = np.arange(count)[:, None] + len(first) - 1 if calls.sources is None else calls.sources
    wanted = [len(first) + count - 1] if wanted is None else wanted
    last_use = np.arange(-len(first), count)
    np.maximum.at(last_use, sources, np.arange(count)[:, None])
    last_use[wanted] = count
    times = np.asarray(held(dates.time))

    def run(numbers: range, shared: Any, date_rows: AnyArray, own_rows: AnyArray, values: dict) -> tuple[dict, Any]:
        values, kept = dict(values), []
        date_rows, own_rows = (rows.rows() if isinstance(rows, Carrier) else rows for rows in (date_rows, own_rows))
        for number, own in zip(numbers, own_rows, strict=True):
            rows = date_rows[calls.earlier[number]], date_rows[calls.later[number]], own
            length = times[calls.later[number]] - times[calls.earlier[number]]
            matrices = None if shared.mixing is None else propagators(shared.mixing.generator, length)
            inputs = tuple(values[each] for each in sources[number])
            values[len(first) + number], result = call(shared, rows, inputs, matrices)
            kept.append(result)
            for each in (*sources[number], len(first) + number):
                if last_use[each] <= number:
                    values.pop(each, None)
            progress.advance(number + 1, count)
        return values, np.stack(fetch(kept))

    first, shared = send((first, shared)) if count > 1 else (first, shared)
    values, kept = dict(enumerate(first)), []
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(first[0]))
    # A kernel that chooses pivots must not run twice: its second compilation might choose others.
    length = count if step.chooses else segment_length(count, size, int(np.max(last_use - np.arange(len(last_use)))))
    for start in range(0, count, max(length, 1)):
        numbers = range(start, min(start + length, count))
        arguments = shared, date_rows, own_rows[start : numbers.stop], values
        segment = functools.partial(run, numbers)
        values, results = segment(*arguments) if numbers.stop == count else checkpointed(segment, *arguments)
        kept.append(results)
    return [values[each] for each in wanted], np.concatenate(kept) if kept else None


def segment_length(calls: int, size: float, alive: int) -> int:
    """The calls between two checkpoints of a tape, where each value has `size` bytes and so many are `alive`."""
    return max(int(KEPT_BYTES / size), math.isqrt(calls * max(min(alive, calls // 4), 1)), 1)


def _scanned(call: Callable, shared: Any, date_rows: Array, own_rows: Array, calls: Calls, first: Any) -> tuple:
    """A call that does not count is made and dropped, since a branch would be far slower to differentiate."""

    @functools.partial(jax.checkpoint, policy=SAVE_CHOICES, prevent_cse=False)
    def step(value: Any, row: tuple) -> tuple[Any, Array]:
        earlier, later, own, live = row
        new, kept = call(shared, (date_rows[earlier], date_rows[later], own), (value,))
        return jax.tree.map(functools.partial(jax.lax.select, live), (new, kept), (value, jnp.zeros_like(kept)))

    live = np.ones(len(calls.later), bool) if calls.live is None else calls.live
    last, kept = scan(step, jax.tree.map(jnp.asarray, first), (calls.earlier, calls.later, own_rows, live))
    return [last], kept
