"""What the classes that users may extend have in common: hooks, capabilities and checked fields."""

import abc
import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from . import inputs
from .arrays import device_of, is_traced, namespace, to_device, to_host
from .conditions import Condition, enforce, finite
from .functions import capture
from .pytree import Pytree, replaced

Hook = TypeVar("Hook", bound=Callable[..., Any])


class Domain(enum.Enum):
    """The range of a parameter, so far as it does not depend on the others. `calibrate` stays inside it.

    What is `GIVEN`, such as the times of a curve, stays as it is when the object that holds it is fitted.
    """

    REAL = enum.auto()
    POSITIVE = enum.auto()
    UNIT = enum.auto()
    CORRELATION = enum.auto()
    GIVEN = enum.auto()


def optional(hook: Hook) -> Hook:
    """Marks the placeholder of a hook that a subclass may offer."""
    hook.is_placeholder = True  # type: ignore[attr-defined]
    return hook


@functools.cache
def _owner(kind: type, hook: str) -> type:
    """The class from which `kind` has `hook`; `object` if it has none, or only a placeholder."""
    owner = next((base for base in kind.__mro__ if hook in vars(base)), object)
    return object if getattr(getattr(owner, hook, None), "is_placeholder", False) else owner


def is_users(kind: type, hook: str) -> bool:
    """Whether `kind` has `hook` from outside the library."""
    owner = _owner(kind, hook)
    return owner is not object and not owner.__module__.startswith("jaxtt.")


def _is_users_field(kind: type, name: str) -> bool:
    return not any(
        name in inspect.get_annotations(base) for base in kind.__mro__ if base.__module__.startswith("jaxtt.")
    )


class Extensible(Pytree):
    """A pytree whose hooks run in kernels. `_fingerprint` keeps a kernel from outliving what a user's hooks did."""

    _fingerprint: Hashable = eqx.field(static=True, default=None, kw_only=True, repr=False)


def fingerprinted(module: Any, hook_calls: dict[str, Callable[..., Any]], *context: Any) -> Any:
    """`module`, known to the caches by what those of its hooks that a user wrote do now.

    `hook_calls` maps each hook's name to a function of the module and the `context` that calls it as a kernel would.
    """
    calls = [call for hook, call in hook_calls.items() if is_users(type(module), hook)]
    if not calls:
        return module
    try:
        closure, _ = capture(lambda *traced: [call(*traced) for call in calls], module, *context)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"The hooks of {type(module).__name__} must be traceable by jax.jit: use jax.numpy, and jnp.where for `if`."
        ) from error
    if closure.captured and to_host(closure.captured) is not None:
        raise ValueError(
            f"A hook of {type(module).__name__} reads a value that is being differentiated from outside the object. "
            "Keep that value in a field."
        )
    return replaced(module, _fingerprint=object() if closure.captured else closure.program.fingerprint)


# Type checkers take a Module for a dataclass, and would make up a constructor where a subclass inherits one.
if TYPE_CHECKING:
    _Base = abc.ABC
else:
    _Base = Extensible


class Part(_Base):
    """A model, a contract, or market data that a model holds."""

    labels: inputs.Labels = eqx.field(static=True, default=None, kw_only=True)

    #: The range of each field that is not `Domain.REAL`.
    domains: ClassVar[dict[str, Domain]] = {}
    #: The hooks that say what the part is. Its other capabilities are further ways to say the same.
    _definitions: ClassVar[tuple[str, ...]] = ()
    #: The fields that only say where its other numbers stand or how they count, so that no market moves them.
    _layout: ClassVar[tuple[str, ...]] = ()

    def offers(self, hook: str) -> bool:
        """Whether a method may call this optional hook.

        A hook is inherited only as long as it still tells the truth. A subclass that redefines the payoff or the
        characteristic function loses its parent's other descriptions of them, until it gives its own.
        """
        return self.lacks(hook) is None

    def lacks(self, hook: str) -> str | None:
        """Why the part does not offer `hook`, as a clause for a refusal. None if it does."""
        kind = type(self)
        owner = _owner(kind, hook)
        if owner is object:
            return f"{kind.__name__} has no `{hook}`"
        for definition in self._definitions if hook not in self._definitions else ():
            if kind.__mro__.index(_owner(kind, definition)) < kind.__mro__.index(owner):
                return f"{kind.__name__} overrides `{definition}`, so the `{hook}` that it inherits no longer holds"
        return None

    def conditions(self) -> Iterable[Condition]:
        """What the fields must satisfy. An override starts with `yield from super().conditions()`."""
        for name in self._parameters():
            for leaf in jax.tree.leaves(getattr(self, name, None), is_part):
                yield from leaf.conditions() if is_part(leaf) else [finite(name, leaf)]

    def _parameters(self) -> list[str]:
        """The names of the public fields that hold numbers."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return [field.name for field in fields if not field.metadata.get("static") and not field.name.startswith("_")]

    def _validate(self) -> None:
        """Raises for bad fields, which must be on the host."""
        enforce(self.conditions())

    def _settle(self, fields: dict[str, Any], given: Any) -> None:
        """The end of a constructor: checks known values, then puts them on the device of the arguments `given`."""
        self.__dict__.update(fields, _fingerprint=None)
        known = to_host(self)
        if known is not None:
            known._validate()
        device = device_of(given)
        for name, value in fields.items():
            setattr(self, name, jax.tree.map(lambda leaf: leaf if is_traced(leaf) else to_device(leaf, device), value))

    def _in_float64(self) -> Self:
        """Tree maps and optimisers change fields without passing through a constructor.

        A user's own field may hold integers or flags.
        """

        def widen(path: tuple, leaf: Any) -> Any:
            if (isinstance(leaf, jax.Array) or type(leaf) is np.ndarray) and leaf.dtype == np.float64:
                return leaf
            if np.dtype(getattr(leaf, "dtype", type(leaf))).kind in "biuc" and _is_users_field(
                type(self), path[0].name
            ):
                return leaf
            return inputs.floats(jax.tree_util.keystr(path).lstrip("."), leaf)

        return jax.tree.map_with_path(widen, self)

    def _without_fingerprint(self) -> Self:
        """The part as users know it."""
        return replaced(self, _fingerprint=None)

    def _units(self) -> Self:
        """For each number in each field, the change by which its derivatives are measured."""

        def unit(leaf: Any) -> Any:
            return leaf._units() if is_part(leaf) else namespace(leaf).maximum(abs(leaf), 1.0)

        return jax.tree.map(unit, self, is_leaf=lambda node: node is not self and is_part(node))

    def _is_layout(self) -> Self:
        """For each leaf, whether it is in one of the `_layout` fields, its own or those of a part that it holds."""

        def flags(path: tuple, node: Any) -> Any:
            return node._is_layout() if is_part(node) else path[0].name in self._layout

        return jax.tree.map_with_path(flags, self, is_leaf=lambda node: node is not self and is_part(node))

    def _trace_conditions(self) -> list:
        return [holds for holds, _ in self.conditions()]


def is_part(node: Any) -> bool:
    return isinstance(node, Part)
