"""The library's jitted functions, in a bounded cache of their own.

JAX keeps every executable for as long as its function lives. Each holds memory maps, and a process that runs out of
those aborts. So a kernel that is called on known values is compiled here, and dropped when it is the least recently
used. Under a transformation it is an ordinary `jax.jit`, and becomes part of the caller's program.
"""

import collections
import contextlib
import contextvars
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.extend import core

from .arrays import Carrier, ambient_mesh, platform_of
from .compiler import collector_paused, compilation, cores, release_memory

Result = TypeVar("Result")
Tree = TypeVar("Tree")

#: What the cache may hold, as `compilation` estimates it. The risk of a mixed book of notes takes over 300 kernels, and
#: all would be compiled again each time if they did not fit. They hold up to 45,000 of Linux's 65,530 memory maps.
_CAPACITY = 2.4e9
#: The results that are kept: about the tables of fifty smiles on sixty knots. Each one's key counts for the second.
_RESULT_BYTES, _KEY_BYTES = 1.5e8, 2e4
#: A call that gives more numbers waits for its arguments. Calls that queue up each hold their results' memory already.
_LARGE_RESULT = 1 << 18
#: Few and lasting, since each thread allocates from a pool of its own, and reuses only the gaps in that one. One thread
#: traces about as fast as eight compile for a GPU.
_COMPILERS = ThreadPoolExecutor(min(max(cores() // 2, 2), 8), "jaxtt")

_SETTINGS = ("jax_enable_x64", "jax_default_device", "jax_default_prng_impl", "jax_threefry_partitionable")
_AHEAD = contextvars.ContextVar("ahead", default=False)
#: If set, it makes the calls in `Kernel._run`'s place, together with those of other solves.
BATCHER: contextvars.ContextVar[Callable[..., Any] | None] = contextvars.ContextVar("batcher", default=None)
with jax.core.eval_context():
    _UNTRACED = core.get_opaque_trace_state()


class _Compilation:
    """An executable, which another thread may still be compiling, and the shapes that it returns."""

    def __init__(self, traced: Any, platform: str, shared: int) -> None:
        self._compile, self.bytes = compilation(traced, platform, shared)
        self.shapes = traced.out_info
        self._future: Future = Future()
        self._is_large = sum(math.prod(each.shape) for each in jax.tree.leaves(self.shapes)) > _LARGE_RESULT

    def run(self) -> None:
        try:
            self._future.set_result(self._compile())
        except BaseException as error:
            self._future.set_exception(error)
        del self._compile

    def done(self) -> bool:
        return self._future.done()

    def failed(self) -> bool:
        return self.done() and self._future.exception() is not None

    def __call__(self, leaves: list) -> Any:
        arrays = [leaf.result() if isinstance(leaf, Pending) else leaf for leaf in leaves]
        return self._future.result()(*(jax.block_until_ready(arrays) if self._is_large else arrays))


class _Result:
    """What a kernel that `remembers` gave."""

    def __init__(self, tree: Any) -> None:
        self.tree, self.bytes = tree, _KEY_BYTES + sum(leaf.nbytes for leaf in jax.tree.leaves(tree))

    def failed(self) -> bool:
        return False


class _Cache:
    """It drops the least recently used entries once their `bytes` pass its `capacity`."""

    def __init__(self, capacity: float = _CAPACITY, after_dropping: Callable[[], None] = release_memory) -> None:
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock, self._bytes = threading.Lock(), 0.0
        self.capacity, self._after_dropping = capacity, after_dropping

    def get(self, key: Hashable) -> Any:
        with self._lock:
            entry = self._entries.get(key)
            if entry is None or entry.failed():
                return None
            self._entries.move_to_end(key)
            return entry

    def add(self, key: Hashable, entry: Any) -> None:
        with self._lock:
            self._bytes += entry.bytes - getattr(self._entries.pop(key, None), "bytes", 0)
            self._entries[key] = entry
            before = len(self._entries)
            while len(self._entries) > 1 and self._bytes > self.capacity:
                self._bytes -= self._entries.popitem(last=False)[1].bytes
            if len(self._entries) < before:
                self._after_dropping()


_CACHE, _RESULTS = _Cache(), _Cache(_RESULT_BYTES, lambda: None)


class Pending:
    """An array from a kernel that was still compiling when it was called. Other kernels take it as it is."""

    def __init__(self, like: jax.ShapeDtypeStruct, results: Callable[[], list], place: int) -> None:
        self.like, self._results, self._place = like, results, place
        self.shape, self.dtype = like.shape, like.dtype

    def result(self) -> jax.Array:
        return self._results()[self._place]


def ready(tree: Tree) -> Tree:
    """`tree` with an array for everything `Pending` in it."""
    return jax.tree.map(lambda leaf: leaf.result() if isinstance(leaf, Pending) else leaf, tree)


def send(tree: Tree) -> Tree:
    """`tree` with its NumPy arrays on the device, so that they travel once for many calls."""
    if BATCHER.get() is not None:  # A batch is stacked on the host.
        return tree
    leaves, structure = jax.tree.flatten(tree)
    sent = jax.device_put([leaf if isinstance(leaf, np.ndarray | np.generic) else None for leaf in leaves])
    return jax.tree.unflatten(structure, [old if new is None else new for old, new in zip(leaves, sent, strict=True)])


def fetch(tree: Any) -> Any:
    """Kernels' results as NumPy arrays. All travel at once, so the host waits for the device only once."""
    leaves, structure = jax.tree.flatten(ready(tree))
    for leaf in leaves:
        if isinstance(leaf, Carrier):  # A tape knows it by its identity, so it is changed in place.
            leaf.value = jax.device_get(leaf.value)
    arrays = jax.device_get([leaf if isinstance(leaf, jax.Array) else None for leaf in leaves])
    return jax.tree.unflatten(structure, [old if new is None else new for old, new in zip(leaves, arrays, strict=True)])


@contextlib.contextmanager
def side_by_side(ahead: bool = True) -> Iterator[None]:
    """Kernels compile in other threads, while the caller goes on to trace the next. Their results may be `Pending`."""
    token = _AHEAD.set(ahead)
    try:
        yield
    finally:
        _AHEAD.reset(token)


class Kernel(Generic[Result]):
    """A jitted function of positional arguments. Those at the places `static` are hashable, and the rest pytrees.

    `kernel` describes the options.
    """

    def __init__(
        self,
        function: Callable[..., Result],
        static: tuple[int, ...],
        shared: int,
        on_host: bool = False,
        remembers: bool = False,
        chooses: bool = False,
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._shared = function, static, shared
        self._on_host, self._remembers, self.chooses = on_host, remembers, chooses
        self._lock = threading.RLock()
        self.jitted = jax.jit(function, static_argnums=static)

    def __call__(self, *arguments: Any) -> Result:
        if is_tracing():
            return self._function(*ready(arguments)) if self._on_host else self.jitted(*ready(arguments))
        return self.joined(*self._split(arguments))

    def _split(self, arguments: tuple) -> tuple[tuple, list]:
        fixed = tuple(arguments[place] for place in self._static)
        return fixed, [each for place, each in enumerate(arguments) if place not in self._static]

    def prepare(self, *arguments: Any) -> None:
        """Starts compiling for such arguments in another thread, unless that has been done."""
        fixed, others = self._split(arguments)
        leaves, structure = jax.tree.flatten(others)
        self._entry(fixed, structure, leaves, tuple(map(kind_of, leaves)), ahead=True)

    def traced(self, fixed: tuple, others: list) -> Result:
        """The function itself, on its static arguments and the others."""
        supplies = iter(others), iter(fixed)
        return self._function(*(next(supplies[place in self._static]) for place in range(len(fixed) + len(others))))

    def joined(self, fixed: tuple, others: list) -> Result:
        """A call on known values, with the static arguments apart from the others."""
        leaves, structure = jax.tree.flatten(others)
        for leaf in leaves:
            if isinstance(leaf, Carrier):
                return leaf.through(self, fixed, others)
        if self._on_host or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return fetch(self.traced(fixed, fetch(others)))
        if not self._remembers:
            return self._run(fixed, structure, leaves)
        leaves = [np.asarray(leaf) for leaf in fetch(leaves)]
        key = (self, fixed, structure, tuple((leaf.shape, leaf.tobytes()) for leaf in leaves), _settings())
        if (known := _RESULTS.get(key)) is None:
            _RESULTS.add(key, known := _Result(fetch(self._run(fixed, structure, leaves))))
        return known.tree

    def _run(self, fixed: tuple, structure: Any, leaves: list) -> Result:
        if (batcher := BATCHER.get()) is not None:
            return batcher(self, fixed, structure, leaves)
        kinds = tuple(map(kind_of, leaves))
        # A `Pending` does not say where it will live, so committed arrays take the plain way.
        ahead = _AHEAD.get() and not any(sharding for *_, sharding in kinds)
        entry = self._entry(fixed, structure, leaves, kinds, ahead)
        if ahead and (not entry.done() or any(isinstance(leaf, Pending) for leaf in leaves)):
            return _deferred(entry, leaves)
        return entry(leaves)

    def _entry(self, fixed: tuple, structure: Any, leaves: list, kinds: tuple, ahead: bool) -> _Compilation:
        key = (self, fixed, structure, kinds, _settings())
        if (entry := _CACHE.get(key)) is None:
            with self._lock:  # Two threads that need the same kernel compile it once.
                if new := (entry := _CACHE.get(key)) is None:
                    _CACHE.add(key, entry := self._compilation(fixed, structure, leaves))
            if new and ahead:
                _COMPILERS.submit(entry.run)
            elif new:
                entry.run()
        return entry

    def _compilation(self, fixed: tuple, structure: Any, leaves: list) -> _Compilation:
        # JAX's own caches hold this function weakly, and so let go of its trace along with the entry.
        def flat(*leaves: Any) -> Any:
            return self.traced(fixed, jax.tree.unflatten(structure, leaves))

        inner = (each._function.__name__ for each in fixed if isinstance(each, Kernel))
        flat.__name__ = "_".join([self._function.__name__, *inner])
        examples = [leaf.like if isinstance(leaf, Pending) else leaf for leaf in leaves]
        with collector_paused():
            return _Compilation(jax.jit(flat).trace(*examples), platform_of(examples), self._shared)


def kernel(*static: int, shared: int = False, **options: bool) -> Callable[[Callable[..., Result]], Kernel[Result]]:
    """Makes a function a `Kernel`, with the arguments at these places static.

    Args:
        shared: whether many problems use it, so that it is worth more of the compiler's time; or how many times over.
        on_host: whether known values go through NumPy, so that only its derivatives are ever compiled.
        remembers: whether its results are kept, by the values of its arguments. Callers must not change them.
        chooses: whether it marks `CHOICES` that its adjoint must repeat.
    """
    return lambda function: Kernel(function, static, shared, **options)


def is_tracing() -> bool:
    """Whether the caller is inside one of JAX's transformations."""
    return core.get_opaque_trace_state() != _UNTRACED


def kind_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool, Any]:
    """All of an argument that an executable depends on: its shape, its type, whether that is weak, and its sharding."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False, None
    if isinstance(leaf, Pending):
        return leaf.shape, leaf.dtype, leaf.like.weak_type, None
    if isinstance(leaf, jax.Array):
        return leaf.shape, leaf.dtype, leaf.weak_type, leaf.sharding if leaf.committed else None
    return (), type(leaf), True, None


def _settings() -> Hashable:
    """Those of JAX's settings that change what a kernel traces to, or where it runs."""
    return *(getattr(jax.config, name) for name in _SETTINGS), ambient_mesh()


def _deferred(entry: _Compilation, leaves: list) -> Any:
    """The results of a call that is made when the first of them is needed."""
    shapes, structure = jax.tree.flatten(entry.shapes)
    call = [functools.partial(entry, leaves)]

    @functools.cache
    def results() -> list:
        values = jax.tree.leaves(call[0]())
        call.clear()  # Frees the arguments.
        return values

    return jax.tree.unflatten(structure, [Pending(like, results, place) for place, like in enumerate(shapes)])
