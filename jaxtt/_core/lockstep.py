"""Joins the kernel calls of many solves into batches, which are sharded over the devices.

Each solve runs its own program in a thread, and stops at each kernel. Once all have stopped, the largest group of calls
with one shape is made as one. So solves with other dates, or at another stage, fall into step with no padding, and
which calls share a batch depends on the problems alone and never on a clock.

A book takes hundreds of kernels, and a GPU compiles each in about a second. So a kernel has one width of batch however
few calls fill it, and a group whose kernel is new stands aside while that compiles, until no other can go on.
"""

import contextlib
import dataclasses
import math
import threading
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .batches import by_rows, each_row
from .compiler import ON_EVERY_DATE
from .kernels import BATCHER, Kernel, Pending, kernel, kind_of

#: Only speed and memory rest on these. Each device's share of a batch is the widest of these that the solves could
#: fill, and whose padding would take no more than this part of the memory.
_WIDTHS, _FOR_PADDING = (1, 4, 16), 1 / 8
_SMALL = 1 << 12  # Only speed rests on this. Rows with fewer numbers come to the host all at once.
#: Two threads must not read sharded arrays at once: JAX lists an array's shards lazily, and with no lock of its own.
_READING = threading.Lock()


class _Stack:
    """One array of a batch's results."""

    def __init__(self, array: Array) -> None:
        self.array, self.like = array, jax.ShapeDtypeStruct(array.shape[1:], array.dtype)
        self.is_small, self._on_host = math.prod(array.shape[1:]) < _SMALL, None

    def row(self, number: int) -> np.ndarray:
        with _READING:
            if not self.is_small:
                return np.asarray(_row(self.array, np.int64(number)))
            if self._on_host is None:
                self._on_host = np.asarray(self.array)  # type: ignore[assignment]
        return np.asarray(self._on_host[number])  # type: ignore[index]


class _Row(Pending):
    """One call's share of a stack. It stays on the device for as long as only batches read it."""

    def __init__(self, stack: _Stack, number: int) -> None:
        self.stack, self.number, self.like = stack, number, stack.like
        self.shape, self.dtype, self.size = stack.like.shape, stack.like.dtype, stack.like.size

    def result(self) -> Any:
        return self.stack.row(self.number)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.result(), dtype)


@dataclasses.dataclass
class _Wait:
    """A solve that has stopped: for a call with this `key`, or with none for so many `bytes`."""

    solve: int
    key: Hashable = None
    leaves: list = dataclasses.field(default_factory=list)
    bytes: float = 0.0
    done: threading.Event = dataclasses.field(default_factory=threading.Event)
    result: Any = None
    error: BaseException | None = None


class Lockstep:
    """For so many `threads`, whose working arrays may take so much `memory` in all."""

    def __init__(self, threads: int, mesh: Mesh, memory: float) -> None:
        self._running, self._mesh, self._memory = threads, mesh, memory
        self._waiting: list[_Wait] = []
        self._reserved: dict[int, float] = {}
        self._widest = next((each for each in _WIDTHS if each * mesh.size >= threads), _WIDTHS[-1])
        self._known: set[Hashable] = set()
        self._aside: list[Hashable] = []
        self._lock = threading.Lock()

    def leave(self) -> None:
        """Each thread's last step."""
        self._stopped(None)

    @contextlib.contextmanager
    def admitting(self, solve: int, size: float) -> Iterator[None]:
        """Once there is room for so many bytes, the solve's kernels join those of the others. Low numbers go first."""
        room = _FOR_PADDING * self._memory / self._mesh.size
        width = self._mesh.size * max(each for each in _WIDTHS if each <= self._widest and (each - 1) * size <= room)

        def call(function: Kernel, fixed: tuple, structure: Any, leaves: list) -> Any:
            kinds = tuple(kind_of(leaf)[:2] for leaf in leaves)
            return self._waited(_Wait(solve, (function, fixed, structure, kinds, width), leaves))

        self._waited(_Wait(solve, bytes=size))
        token = BATCHER.set(call)
        try:
            yield
        finally:
            BATCHER.reset(token)
            del self._reserved[solve]

    def _waited(self, wait: _Wait) -> Any:
        self._stopped(wait)
        wait.done.wait()
        if wait.error is not None:
            raise wait.error
        return wait.result

    def _stopped(self, wait: _Wait | None) -> None:
        """The last thread to stop lets some go on."""
        with self._lock:
            self._waiting += [] if wait is None else [wait]
            self._running -= 1
            if self._running or not self._waiting:
                return
            self._waiting.sort(key=lambda each: each.solve)
            chosen = self._admitted() or self._called()
            self._waiting = [each for each in self._waiting if not any(each is own for own in chosen)]
            self._running = len(chosen)
        for each in chosen:
            each.done.set()

    def _admitted(self) -> list[_Wait]:
        """Those for whose memory there is room. One that needs more than there is runs alone."""
        found = []
        for wait in (each for each in self._waiting if each.key is None):
            if not self._reserved or sum(self._reserved.values()) + wait.bytes <= self._memory:
                self._reserved[wait.solve] = wait.bytes
                found.append(wait)
        return found

    def _called(self) -> list[_Wait]:
        groups: dict[Any, list[_Wait]] = {}
        for wait in (each for each in self._waiting if each.key is not None):
            groups.setdefault(wait.key, []).append(wait)
        token = BATCHER.set(None)
        try:
            while True:
                largest = max(groups, key=lambda key: (key not in self._aside, len(groups[key])))
                key = self._aside.pop(0) if largest in self._aside else largest
                if self._goes_on(key, groups[key]):
                    return groups[key]
        finally:
            BATCHER.reset(token)

    def _goes_on(self, key: Any, group: list[_Wait]) -> bool:
        """Makes the calls of a group, or if it is the first of its kind, starts compiling and sets it aside."""
        function, fixed, structure, _, width = key
        try:
            for start in range(0, len(group), width):
                own = group[start : start + width]
                calls = [each.leaves for each in own + own[:1] * (width - len(own))]
                stacked = jax.device_put(list(map(self._stacked, zip(*calls, strict=True))), by_rows(self._mesh))
                if key not in self._known:
                    self._known.add(key)
                    _batch.prepare(function, fixed, structure, self._mesh, stacked)
                    self._aside.append(key)
                    return False
                arrays, shape = jax.tree.flatten(_batch(function, fixed, structure, self._mesh, stacked))
                stacks = list(map(_Stack, arrays))
                for number, wait in enumerate(own):
                    wait.result = jax.tree.unflatten(shape, [_Row(each, number) for each in stacks])
        except BaseException as error:
            for wait in group:
                wait.error = error
        return True

    def _stacked(self, rows: tuple) -> Any:
        """One argument of all the calls. Rows of earlier batches take one gather for each of those at the most."""
        stacks = [each.stack if isinstance(each, _Row) and not each.stack.is_small else None for each in rows]
        if not any(stacks):
            return np.stack([each.result() if isinstance(each, Pending) else each for each in rows])
        numbers = np.array([getattr(each, "number", 0) for each in rows])
        found: Any = None
        if all(each is stacks[0] for each in stacks) and len(stacks[0].array) == len(rows):  # type: ignore[union-attr]
            count = numbers.argmax() + 1  # The padding may differ.
            if np.array_equal(numbers[:count], np.arange(count)) and not numbers[count:].any():
                return stacks[0].array  # type: ignore[union-attr]
        if not all(stacks):
            spare = np.zeros(rows[0].shape, rows[0].dtype)
            found = np.stack([spare if stack else np.asarray(each) for each, stack in zip(rows, stacks, strict=True)])
        for stack in filter(None, dict.fromkeys(stacks)):
            found = _merged(found, stack.array, numbers, np.array([each is stack for each in stacks]))
        return found


@kernel(0, 1, 2, 3, shared=ON_EVERY_DATE)
def _batch(function: Kernel, fixed: tuple, structure: Any, mesh: Mesh, leaves: list) -> Any:
    return each_row(lambda own: function.traced(fixed, jax.tree.unflatten(structure, own)), mesh)(leaves)


@kernel()
def _merged(found: Array | None, stack: Array, numbers: Array, is_taken: Array) -> Array:
    rows = stack[numbers]
    return rows if found is None else jnp.where(is_taken.reshape(-1, *(1,) * (rows.ndim - 1)), rows, found)


_row = jax.jit(lambda stack, number: stack[number])
