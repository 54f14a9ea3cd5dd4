"""One BLAS thread during a solve.

On a CPU, JAX's small factorisations and NumPy's go through BLAS, whose idle threads spin. They gain nothing on
matrices this small, and take the cores from XLA and from other processes.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from .arrays import eagerly


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # JAX would load its BLAS only at the first factorisation, too late to be found.
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The limit is the whole process's. So of solves that overlap, the first sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._solves = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._solves == 0:
                self._limit = _libraries().limit(limits=1)
            self._solves += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._solves -= 1
            if self._solves == 0:
                self._limit.restore_original_limits()


_ONE_THREAD = _OneThread()


@contextlib.contextmanager
def solving(device: Any = None) -> Iterator[None]:
    """`eagerly`, on one BLAS thread. Kernels run ahead of the host, so read their results before leaving."""
    with _ONE_THREAD, eagerly(device):
        yield
