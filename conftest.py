"""Settings for the tests and the docstring examples. They must be in place before JAX starts."""

import gc
import os
from importlib.metadata import version
from typing import Any

import pytest

# Compiling takes nine tenths of the tests' time, and they hold no timings. So they compile lightly, unless this
# variable asks for the flags that users get.
_LIGHT = not os.environ.get("JAXTT_TEST_AS_USER")
_FLAGS = ["--xla_force_host_platform_device_count=2"] + ["--xla_cpu_parallel_codegen_split_count=1"] * _LIGHT
if _LIGHT and version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *_FLAGS])
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # For the oracles.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Two workers share a GPU.

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_disable_most_optimizations", _LIGHT and jax.default_backend() == "cpu")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)  # Tracing makes millions of small objects, which set off needless collections.


def pytest_report_header() -> str:
    return f"jax {jax.__version__} on {jax.default_backend()}"


@pytest.fixture(autouse=True, scope="session")
def _names_for_examples(doctest_namespace: dict[str, Any]) -> None:
    import jaxtt

    doctest_namespace.update(jax=jax, jnp=jax.numpy, jaxtt=jaxtt)
