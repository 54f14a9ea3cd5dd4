"""The boundary between the host, where set-up runs on NumPy, and the device."""

import contextlib
import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")
#: A NumPy array on the host, or a JAX array or tracer in a kernel. Formulas that both need are written once.
AnyArray: TypeAlias = Any

EPSILON = float(np.finfo(float).eps)


class Carrier:
    """An array on the host that carries derivatives beside its `value`. `adjoint.py` has the two kinds."""

    value: AnyArray

    def through(self, function: Any, fixed: tuple, arguments: list) -> Any:
        """The result of a kernel, on `fixed` static arguments and other `arguments` among which this array is."""
        raise NotImplementedError

    def rows(self) -> list:
        """Those of a matrix."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(getattr(self.value, "dtype", self.value))

    def __len__(self) -> int:
        return self.shape[0]


def has_float64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def require_float64() -> None:
    if not has_float64():
        raise ValueError(
            "jaxtt needs float64, which JAX has off by default. Run this line first:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: Any) -> ModuleType:
    """NumPy for host arrays, which compiles nothing, and `jax.numpy` otherwise."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def held(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves NumPy arrays on the host."""
    return jax.tree.map(_value, tree)


def _value(leaf: Any) -> Any:
    """Under `grad`, `stop_gradient` gives the concrete array behind a tracer."""
    if isinstance(leaf, Carrier):
        return leaf.value
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def rows_at(tree: Tree, index: AnyArray) -> Tree:
    """The rows of each array in `tree` at an `index`, which may be traced where the array is not."""
    on_device = isinstance(index, jax.Array)
    return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if on_device else leaf)[index], tree)


def to_host(tree: Tree) -> Tree | None:
    """The values of `tree` as NumPy arrays. They are known under `grad`; under `jit` or `vmap` this is None."""
    leaves, structure = jax.tree.flatten(tree)
    values = [_value(leaf) for leaf in leaves]
    return None if is_traced(values) else jax.tree.unflatten(structure, [np.asarray(value) for value in values])


def device_of(tree: Any) -> Any:
    """The one device to which the user committed `tree`, or None."""
    for leaf in map(_value, jax.tree.leaves(tree)):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            devices = leaf.devices()
            if len(devices) == 1:
                return next(iter(devices))
    return None


def ambient_mesh() -> jax.sharding.Mesh | None:
    """The mesh that the user chose with `jax.set_mesh`, or None."""
    try:
        with jax.core.eval_context():
            mesh = jax.sharding.get_mesh()
    except ValueError:  # JAX does not tell under a named axis, as inside `shard_map`.
        return None
    return None if mesh.empty else mesh


def ambient_devices() -> list:
    """The local devices that the user chose with `jax.set_mesh` or `jax.default_device`; none if they did not."""
    if (mesh := ambient_mesh()) is not None:
        return list(mesh.local_devices)
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen] * (chosen is not None)


def platform_of(tree: Any = None) -> str:
    """The kind of device on which a kernel would run with these arguments."""
    committed = (leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "committed", False))
    devices = next((list(leaf.devices()) for leaf in committed), None) or ambient_devices() or jax.devices()
    return devices[0].platform


@contextlib.contextmanager
def eagerly(device: Any = None) -> Iterator[None]:
    """Runs kernels at once, even while the caller is being traced, on `device` or the first that is ambient."""
    with jax.core.eval_context(), contextlib.ExitStack() as stack:
        if ambient_mesh() is not None:
            device = device or next(iter(ambient_devices()), None)
            stack.enter_context(jax.set_mesh(None))
        if device is not None:
            stack.enter_context(jax.default_device(device))
        yield


def to_device(tree: Any, device: Any = None) -> Any:
    with eagerly():
        return jax.device_put(tree, device)


def first_rung(count: int, lowest: int, step: int) -> int:
    """The first of lowest, lowest·step, lowest·step², ... to reach `count`."""
    return lowest if count <= lowest else first_rung(count, lowest * step, step)


def round_up(size: float) -> int:
    """The first of 1, 2, 3, 4, 6, 8, 12, 16, 24, ... to reach `size`. Few sizes mean few compilations."""
    power = 1 << max(int(np.ceil(size)) - 1, 0).bit_length()
    return power * 3 // 4 if power >= 4 and power * 3 // 4 >= size else power
