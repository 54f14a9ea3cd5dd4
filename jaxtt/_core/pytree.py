"""The base of the library's immutable objects."""

import hashlib
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from .arrays import has_float64, is_traced, to_device

Module = TypeVar("Module")


class Pytree(eqx.Module):
    """A module whose pickles keep every digit.

    JAX's own arrays drop to float32 if they are unpickled before float64 is on, as a worker process does with its
    arguments. So they travel as NumPy arrays, and stay such until float64 is on.
    """

    #: Equinox makes a pytree of each method that is looked up, which would take a third of a warm price. Only these,
    #: which users may pass through JAX's transformations, are made one.
    _bound_as_pytrees: ClassVar[frozenset[str]] = frozenset()

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            return (eqx.Module if name in type(self)._bound_as_pytrees else object).__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        def pack(leaf: Any) -> Any:
            return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

        return jax.tree.map(pack, self.__dict__, is_leaf=_packs_itself)

    def __setstate__(self, state: dict[str, Any]) -> None:
        def unpack(leaf: Any) -> Any:
            return to_device(leaf) if isinstance(leaf, np.ndarray) and has_float64() else leaf

        self.__dict__.update(jax.tree.map(unpack, state, is_leaf=_packs_itself))

    def __copy__(self) -> Self:
        return replaced(self)


def _packs_itself(node: Any) -> bool:
    return type(node).__module__.startswith("jaxtt.") and not isinstance(node, tuple)


def replaced(module: Module, **fields: Any) -> Module:
    """A copy of a module with other fields, unchecked."""
    duplicate = object.__new__(type(module))
    duplicate.__dict__.update(module.__dict__ | fields)
    return duplicate


class ByValue:
    """A tree of known arrays, which a cache tells from others by its structure and its numbers."""

    def __init__(self, tree: Any) -> None:
        self._structure: object
        leaves, self._structure = jax.tree.flatten(tree)
        self.tree, leaves = tree, list(map(np.asarray, leaves))
        shapes = repr([leaf.shape for leaf in leaves]).encode()
        self.digest = hashlib.sha256(b"".join([shapes, *(leaf.tobytes() for leaf in leaves)])).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self.digest == other.digest and self._structure == other._structure
