"""The boundary between the host, where set-up runs on NumPy, and the device."""

import abc
import contextlib
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")
#: A NumPy array on the host, or a JAX array or tracer in a kernel. Formulas that both need are written once.
AnyArray: TypeAlias = Any

# Type checkers take a Module for a dataclass, and would make up a constructor where a subclass inherits one.
if TYPE_CHECKING:
    Pytree = abc.ABC
else:
    Pytree = eqx.Module


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "jaxtt needs float64, which JAX has off by default. Run this line first:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: Any) -> ModuleType:
    """NumPy for host arrays, which compiles nothing, and `jax.numpy` otherwise."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def to_host(tree: Tree) -> Tree | None:
    """The values of `tree` as NumPy arrays. They are known under `grad`; under `jit` or `vmap` this is None."""
    leaves, structure = jax.tree.flatten(tree)
    values = [jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    return None if is_traced(values) else jax.tree.unflatten(structure, [np.asarray(value) for value in values])


def device_of(tree: Any) -> Any:
    """The one device to which the user committed `tree`, or None."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            devices = leaf.devices()
            if len(devices) == 1:
                return next(iter(devices))
    return None


@contextlib.contextmanager
def eagerly(device: Any = None) -> Iterator[None]:
    """Runs kernels at once, on `device`, even while the caller is being traced."""
    placement = contextlib.nullcontext() if device is None else jax.default_device(device)
    with jax.core.eval_context(), placement:
        yield


def to_device(tree: Any, device: Any = None) -> Any:
    with eagerly():
        return jax.device_put(tree, device)


def round_up(size: float) -> int:
    """The first of 1, 2, 3, 4, 6, 8, 12, 16, 24, ... to reach `size`. Few sizes mean few compilations."""
    power = 1 << max(int(np.ceil(size)) - 1, 0).bit_length()
    return power * 3 // 4 if power >= 4 and power * 3 // 4 >= size else power
