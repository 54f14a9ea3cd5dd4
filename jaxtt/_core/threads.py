"""Threads during a solve: one for BLAS, and a second for a pass that does not depend on the first.

On a CPU, JAX's small factorisations and NumPy's go through BLAS, whose idle threads spin. They gain nothing on
matrices this small, and take the cores from XLA and from other processes.
"""

import contextlib
import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from .arrays import eagerly
from .kernels import is_tracing

One = TypeVar("One")
Two = TypeVar("Two")
#: JAX keeps these settings for each thread.
_SETTINGS = ("enable_x64", "default_device", "numpy_rank_promotion", "default_matmul_precision", "debug_nans")
_IS_HELPER = contextvars.ContextVar("is_helper", default=False)


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # JAX would load its BLAS only at the first factorisation, too late to be found.
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _set_threads(counts: Iterable[int]) -> list[int]:
    """Gives each library so many, and returns those that it had.

    In recent versions of threadpoolctl only the first thread to set a count may set it again, until it lets go.
    """
    before = []
    for library, count in zip(_libraries().lib_controllers, counts, strict=False):
        before.append(library.get_num_threads())
        library.set_num_threads(count)
        getattr(library, "clear_controlling_thread", lambda: None)()
    return before


class _OneThread:
    """The limit is the whole process's. So of solves that overlap, the first sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._solves = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._solves == 0:
                self._before = _set_threads(itertools.repeat(1))
            self._solves += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._solves -= 1
            if self._solves == 0:
                _set_threads(self._before)


_ONE_THREAD = _OneThread()


@contextlib.contextmanager
def solving(device: Any = None) -> Iterator[None]:
    """`eagerly`, on one BLAS thread. Kernels run ahead of the host, so read their results before leaving."""
    with _ONE_THREAD, eagerly(device):
        yield


def helping(function: Callable[[], One]) -> Callable[[], One]:
    """The `function` as another thread must call it, once, to have this one's settings."""
    context, settings = contextvars.copy_context(), {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS}

    def helper() -> One:
        _IS_HELPER.set(True)
        with contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            stack.enter_context(eagerly())
            return function()

    return functools.partial(context.run, helper)


def concurrently(first: Callable[[], One], second: Callable[[], Two]) -> tuple[One, Two]:
    """Both results. On known values the second is worked out in another thread, so that two cores compile and run."""
    if is_tracing() or jax.config.jax_disable_jit or _IS_HELPER.get():  # type: ignore[attr-defined]
        return first(), second()
    with ThreadPoolExecutor(1, "jaxtt") as pool:
        later = pool.submit(helping(second))
        return first(), later.result()
