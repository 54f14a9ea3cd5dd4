"""Runs many independent solves: on a CPU a few at a time, and on accelerators in lockstep, as batches."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from . import progress
from .arrays import ambient_devices
from .batches import is_accelerated, mesh_of
from .compiler import cores, release_memory
from .limits import device_memory
from .lockstep import Lockstep
from .threads import helping, solving

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Only speed and memory rest on these. Past the first figure, threads on a CPU would only wait for Python's lock. The
#: second is the most solves in lockstep.
_ON_CPU, _IN_LOCKSTEP = 4, 256
_CPU_SHARE = 0.5  # Of the limit on memory, for a CPU's working arrays. A book's compiled kernels take the rest.
_CROWD = 8  # Only speed rests on this: so many solves on an accelerator repay grids that they can all share.
_LARGE = 1e8  # Only memory rests on this: after a solve with so many bytes, free pages go back to the system.
_IS_SHARDED = contextvars.ContextVar("is_sharded", default=False)
_IS_CROWD = contextvars.ContextVar("is_crowd", default=False)
_IS_LANE = contextvars.ContextVar("is_lane", default=False)
_ADMITTING: contextvars.ContextVar[Callable | None] = contextvars.ContextVar("admitting", default=None)


def devices_for(devices: Sequence[Any] | None, home: Any) -> list:
    """Those that were given, or else the inputs' `home`, the user's ambient ones, or all."""
    return list(devices or ([home] if home else ambient_devices() or jax.local_devices()))


def each_solved(
    function: Callable[[Item], Result], items: Sequence[Item], devices: Sequence[Any], noun: str | None = None
) -> list[Result]:
    """The results in their order. The first error is raised, and after any error no further item is begun.

    With a `noun` for the items, their count is the progress that is shown.
    """
    if _IS_LANE.get():
        return list(map(function, items))
    with solving(None if list(devices[:1]) == jax.local_devices()[:1] else devices[0]):
        token, memory = _IS_SHARDED.set(len(devices) > 1), device_memory(devices)
        try:
            if len(items) < 2:
                return list(map(function, items))
            threads = min(len(items), _IN_LOCKSTEP if is_batched() else min(cores(), _ON_CPU))
            room = Lockstep(threads, mesh_of(devices), memory) if is_batched() else _Room(_CPU_SHARE * memory)
            return _Queue(function, items, room, noun).run(threads)
        finally:
            _IS_SHARDED.reset(token)


def is_batched() -> bool:
    """Whether the solve at hand would go through its kernels together with any others."""
    return _IS_SHARDED.get() or is_accelerated()


def is_in_crowd() -> bool:
    """Whether the solve at hand is one of many on an accelerator, where a kernel more costs far more than its nodes."""
    return _IS_CROWD.get()


@contextlib.contextmanager
def beside_others(memory: float) -> Iterator[None]:
    """The work inside takes about this much `memory`, and its kernels may be batched with those of other solves."""
    if (admitting := _ADMITTING.get()) is None:
        yield
        return
    token = _ADMITTING.set(None)
    try:
        with admitting(memory):
            yield
    finally:
        _ADMITTING.reset(token)


class _Room:
    """Lets solves run at once while they fit in this much `memory`. One that needs more runs alone."""

    def __init__(self, memory: float) -> None:
        self._memory, self._taken, self._changed = memory, {}, threading.Condition()  # type: ignore[var-annotated]

    @contextlib.contextmanager
    def admitting(self, solve: int, size: float) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._taken or sum(self._taken.values()) + size <= self._memory)
            self._taken[solve] = size
        try:
            yield
        finally:
            if size > _LARGE:
                release_memory()
            with self._changed:
                del self._taken[solve]
                self._changed.notify_all()

    def leave(self) -> None:
        """No thread waits for another to end."""


class _Queue:
    def __init__(self, function: Callable, items: Sequence, room: Lockstep | _Room, noun: str | None) -> None:
        self._function, self._items, self._room, self._noun = function, items, room, noun
        self._results: dict[int, Any] = {}
        self._errors: dict[int, BaseException] = {}
        self._numbers, self._is_stopped = iter(range(len(items))), threading.Event()

    def run(self, threads: int) -> list:
        with ThreadPoolExecutor(threads, "jaxtt") as pool:
            try:
                for lane in [pool.submit(helping(self._lane)) for _ in range(threads)]:
                    lane.result()
            finally:  # The caller may have been interrupted.
                self._is_stopped.set()
        if self._errors:
            raise self._errors[min(self._errors)]
        return [self._results[number] for number in range(len(self._items))]

    def _lane(self) -> None:
        _IS_LANE.set(True)
        _IS_CROWD.set(is_accelerated() and len(self._items) >= _CROWD)
        try:
            while not self._is_stopped.is_set() and (number := next(self._numbers, None)) is not None:
                self._solve(number)
        finally:
            self._room.leave()

    def _solve(self, number: int) -> None:
        _ADMITTING.set(functools.partial(self._room.admitting, number))
        try:
            with progress.muted():
                self._results[number] = self._function(self._items[number])
        except BaseException as error:
            self._errors[number] = error
            self._is_stopped.set()
        if self._noun:
            progress.count(len(self._results), len(self._items), self._noun)
