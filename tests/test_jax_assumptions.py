"""What the library takes for granted of JAX, though JAX does not promise it. Each failure says what to mend."""

import subprocess
import sys

import jax
import jax.numpy as jnp


def is_concrete(value):
    return not isinstance(value, jax.core.Tracer)


def test_eval_context_runs_kernels_at_once_inside_a_trace():
    seen = []

    @jax.jit
    def traced(x):
        with jax.core.eval_context():
            seen.append(is_concrete(jax.jit(jnp.sin)(1.0)))
        return x

    traced(1.0)
    assert seen == [True], "`eagerly` in _core/arrays.py needs another way out of the caller's trace"


def test_stop_gradient_gives_values_under_derivatives_alone():
    seen = []

    def look(x):
        seen.append(is_concrete(jax.lax.stop_gradient(x)))
        return x**3

    for transform in (jax.grad, jax.jacfwd, jax.hessian, jax.jit):
        transform(look)(1.0)
    assert seen == [True, True, True, False], "`to_host` in _core/arrays.py needs another way to a tracer's value"


def test_the_settings_are_attributes_that_follow_their_context():
    device = jax.devices("cpu")[1]
    with jax.enable_x64(False), jax.default_device(device):
        inside = jax.config.jax_enable_x64, jax.config.jax_default_device
    assert inside == (False, device) and jax.config.jax_enable_x64, "_core/arrays.py reads these two attributes"


def test_ffts_in_many_threads_all_end():
    """If this times out, `_FFTS_MAY_HANG` in _core/compiler.py must cover this version."""
    program = """
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np
from jaxtt._core.kernels import kernel
there_and_back = kernel()(lambda x: jax.numpy.fft.irfftn(jax.numpy.fft.rfftn(2 * x)))
print(sum(ThreadPoolExecutor(4).map(lambda _: float(there_and_back(np.ones((64,) * 3))[0, 0, 0]), range(200))))
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120, check=True)
    assert float(ended.stdout) == 400
