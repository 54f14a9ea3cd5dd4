"""How hard XLA works on a kernel. The choice follows from the kernel's shapes alone, so a call repeats its bits."""

import contextlib
import ctypes
import gc
import math
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend import core

# Only speed rests on these. On a CPU, optimising one operation of a kernel takes about as long as it then saves on
# this many numbers. So it is skipped where a kernel would not repay it in the calls that it may expect: more if
# many problems share it, and few if the user has turned on JAX's `jax_disable_most_optimizations`.
_NUMBERS_PER_OPERATION = 2e6
_CALLS, _SHARED_CALLS, _HURRIED_CALLS = 400, 2000, 10
#: A kernel that is called on every date of a contract counts as shared this many times over.
ON_EVERY_DATE = 4
_TRIPS = 1e6  # Taken for the trips of a loop whose length is not known.
#: These run in libraries or move no numbers, whatever the optimiser does.
_UNAFFECTED = frozenset({"dot_general", "reshape", "squeeze", "broadcast_in_dim", "stop_gradient"})

# Two modules keep two cores busy. XLA's own 32 cost a kernel twice the memory maps.
_ON_CPU: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 2}
# A GPU would else add up a scatter in any order, and a gradient's last bits would not repeat. Products of matrices go
# to cuBLAS, since those that Triton writes take longer to compile and are no faster in double precision.
_ON_GPU: dict[str, Any] = {"xla_gpu_exclude_nondeterministic_ops": True, "xla_gpu_enable_triton_gemm": False}
# In these versions a CPU's FFT holds one of XLA's threads while it waits for others. As many at once as there are
# cores wait for ever, so each gets one thread.
_FFTS_MAY_HANG = (0, 11) <= jax.__version_info__ < (0, 12, 2)
_REFUSED: set[str] = set()
# The older emitters compile in half the time. JAX 0.11 has only the newer, whose code for long chains of arithmetic is
# up to twice as fast. They are for kernels that repay optimising this many times over, as those of sampling do.
_OLDER_EMITTERS, _LONG_RUNNING = jax.__version_info__ < (0, 11), 1000
# The memory that a compiled kernel holds for itself, and for each operation, as measured over a book's kernels.
# With JAX 0.11 on a CPU it is twice as much.
_BYTES, _BYTES_PER_OPERATION = 2e6, 1.1e4


class Size(NamedTuple):
    """The operations in a program's text, the numbers that they write when it runs, and whether one is an FFT."""

    operations: int
    numbers: float
    has_fft: bool

    @classmethod
    def of(cls, program: Any) -> "Size":
        operations, numbers, has_fft = 0, 0.0, False
        for equation in getattr(program, "jaxpr", program).eqns:
            name, inner = equation.primitive.name, [cls.of(each) for each in core.jaxprs_in_params(equation.params)]
            has_fft |= name == "fft" or any(size.has_fft for size in inner)
            if inner:
                trips = _TRIPS if name == "while" else equation.params["length"] if name == "scan" else 1
                operations += sum(size.operations for size in inner)
                numbers += trips * sum(size.numbers for size in inner)
            else:
                operations += 1
                if name not in _UNAFFECTED:
                    numbers += sum(math.prod(variable.aval.shape) for variable in equation.outvars)
        return cls(operations, numbers, has_fft)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes millions of small objects, and the searches for cycles among them take a tenth of a first call.

    Of threads that overlap, the one that paused it resumes it.
    """
    if was_running := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def compilation(traced: Any, platform: str, shared: int) -> tuple[Callable[[], Any], float]:
    """The step from a traced function to its executable that needs no Python, and the bytes that this holds."""
    size, lowered = Size.of(traced.jaxpr), traced.lower()
    options = _cpu_options(size, shared) if platform == "cpu" else _ON_GPU if platform in ("gpu", "cuda") else {}
    return lambda: _compiled(lowered, options), _BYTES + _BYTES_PER_OPERATION * size.operations


def _compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA's options come and go. One that it refuses by name is left out, here and from then on."""
    known = {name: value for name, value in options.items() if name not in _REFUSED}
    try:
        return lowered.compile(known or None)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in known if name in str(error)]):
            raise
        _REFUSED.update(refused)
        return _compiled(lowered, known)


def _cpu_options(size: Size, shared: int) -> dict[str, Any]:
    hurried = jax.config.read("jax_disable_most_optimizations")
    calls = _HURRIED_CALLS if hurried else max(_SHARED_CALLS * shared, _CALLS)
    saved, spent = size.numbers * calls, size.operations * _NUMBERS_PER_OPERATION
    # Higher levels than 1 take twice as long to compile, and run no faster.
    options = _ON_CPU | {"xla_backend_optimization_level": int(saved > spent)}
    if _OLDER_EMITTERS and saved <= _LONG_RUNNING * spent:
        options["xla_cpu_use_fusion_emitters"] = False
    if _FFTS_MAY_HANG and size.has_fft:
        options["xla_cpu_multi_thread_eigen"] = False
    return options


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def release_memory() -> None:
    """Hands free pages back to the system.

    glibc keeps what compilations, kernels and tapes have freed, in a pool for each thread, and those only grow.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
