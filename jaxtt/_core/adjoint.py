"""Derivatives of a program that runs on the host and calls kernels.

`jax.grad` would compile such a program whole, and again for each number of dates. Here every kernel is differentiated
on its own, once, and the host chains the results. A `Variable` records the calls for the adjoint method (reverse
mode), and a `Taylor` carries first and second derivatives forward along a few directions.

Between kernels an active array may only be rearranged, added, and scaled by constants. Anything else raises, so no
derivative is lost in silence. The same program runs unchanged on NumPy arrays, and on JAX's tracers.
"""

import contextvars
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import AnyArray, Carrier, held
from .batches import is_accelerated
from .compiler import ON_EVERY_DATE, release_memory
from .kernels import Kernel, kernel, ready

#: The name under which a kernel marks what it chose, such as pivots. Its adjoint reuses those choices, since a tie
#: might fall the other way in a second compilation.
CHOICES = "choices"
SAVE_CHOICES = jax.checkpoint_policies.save_only_these_names(CHOICES)

#: The highest order of the derivatives for which the kernel at hand is being traced.
_ORDER = contextvars.ContextVar("order", default=0)
_LARGE = 1 << 16  # Only memory rests on this: the terms of a larger cotangent are added up as they come.
_REARRANGING = {np.concatenate, np.stack, np.broadcast_to, np.swapaxes, np.reshape}


class Active(Carrier):
    """An array whose derivatives are followed."""

    __array_ufunc__ = None  # NumPy's operators then defer to those below.

    @classmethod
    def _linear(cls, value: np.ndarray, inputs: Sequence[Self], forward: Callable, transposed: Callable) -> Self:
        """The result of a linear map, which `forward` applies to a list of arrays and `transposed` takes back."""
        raise NotImplementedError

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("NumPy would drop this array's derivatives. Use a kernel, or `held` for its value.")

    def __array_function__(self, function: Callable, types: Any, arguments: tuple, options: dict) -> Any:
        if function in (np.shape, np.ndim, np.size):
            return function(self.value)
        if function is np.where:
            return rearranged(functools.partial(np.where, arguments[0]), *arguments[1:])
        if function in _REARRANGING:
            return rearranged(lambda arrays: function(arrays, *arguments[1:], **options), arguments[0])
        return NotImplemented

    def __getitem__(self, index: Any) -> Self:
        return rearranged(lambda array: array[index], self)

    def reshape(self, *shape: Any) -> Self:
        return rearranged(lambda array: array.reshape(*shape), self)

    def __add__(self, other: AnyArray) -> Self:
        value = np.asarray(self.value) + np.asarray(held(other))
        terms: Any = [np.broadcast_to(each, value.shape) for each in (self, other) if isinstance(each, Active)]
        return self._linear(value, terms, sum, lambda cotangent: [cotangent] * len(terms))

    def __mul__(self, constant: AnyArray) -> Self:
        factor = np.asarray(constant)
        value = np.asarray(self.value) * factor
        term: Any = np.broadcast_to(self, value.shape)
        return self._linear(value, [term], lambda arrays: arrays[0] * factor, lambda cotangent: [cotangent * factor])

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: AnyArray) -> Self:
        return self + other * -1.0

    def __rsub__(self, other: AnyArray) -> Self:
        return self * -1.0 + other

    def sum(self, axis: int) -> Self:
        def spread(cotangent: np.ndarray) -> list[np.ndarray]:
            return [np.broadcast_to(np.expand_dims(cotangent, axis), self.shape)]

        return self._linear(np.sum(self.value, axis), [self], lambda arrays: np.sum(arrays[0], axis), spread)


def rearranged(function: Callable[..., AnyArray], *trees: Any) -> Any:
    """The result of a `function` that only moves the numbers of its arguments, some of which are active.

    Applied to their serial numbers, it shows where each one went.
    """
    leaves, structure = jax.tree.flatten(trees)
    inputs = [leaf for leaf in leaves if isinstance(leaf, Active)]
    ends = list(itertools.accumulate((leaf.size for leaf in inputs), initial=1))
    serials = itertools.starmap(np.arange, itertools.pairwise(ends))
    numbered = [
        next(serials).reshape(leaf.shape) if isinstance(leaf, Active) else np.zeros(np.shape(leaf), int)
        for leaf in leaves
    ]
    source = np.asarray(function(*jax.tree.unflatten(structure, numbered)))

    def forward(arrays: list) -> np.ndarray:
        return np.concatenate([np.zeros(1), *map(np.ravel, arrays)])[source]

    def transposed(cotangent: np.ndarray) -> list[np.ndarray]:
        sums = np.bincount(source.ravel(), np.ravel(cotangent), ends[-1]).astype(float)
        spans = zip(itertools.pairwise(ends), inputs, strict=True)
        return [sums[start:end].reshape(leaf.shape) for (start, end), leaf in spans]

    value = np.asarray(function(*jax.tree.map(np.asarray, held(trees))))
    return inputs[0]._linear(value, inputs, forward, transposed)


def _dtype(leaf: Any) -> np.dtype:
    return np.dtype(getattr(leaf, "dtype", type(leaf)))


def _is_number(leaf: Any) -> bool:
    return _dtype(leaf).kind in "fc"


def _numbers(tree: Any) -> list:
    """The leaves that can have derivatives."""
    return [leaf for leaf in jax.tree.leaves(tree) if _is_number(leaf)]


def _with_numbers(tree: Any, numbers: Sequence[Any]) -> Any:
    supply = iter(numbers)
    return jax.tree.map(lambda leaf: next(supply) if _is_number(leaf) else leaf, tree)


class Variable(Active):
    """An array on a `Tape`. Its value may be on the device."""

    def __init__(self, value: AnyArray, tape: "Tape") -> None:
        self.value, self.tape = value, tape

    @classmethod
    def _linear(cls, value: np.ndarray, inputs: Sequence[Self], forward: Callable, transposed: Callable) -> Self:
        return inputs[0].tape.record(value, inputs, lambda cotangents: transposed(np.asarray(cotangents[0])))

    def rows(self) -> list["Variable"]:
        """Those of a matrix, in one step of the tape."""
        return self.tape.record(list(self.value), [self], lambda cotangents: [np.stack(jax.device_get(cotangents))])

    def through(self, function: Kernel, fixed: tuple, arguments: list) -> Any:
        values = held(arguments)
        if function.chooses:
            result, pull = _with_pullback(function, fixed, values)
            return self.tape.record(result, _numbers(arguments), functools.partial(_pulled, pull))
        result = function.joined(fixed, values)
        return self.tape.record(result, _numbers(arguments), functools.partial(_adjoint, function, fixed, values))


class Tape:
    """The steps that led from some variables to a result, in their order."""

    def __init__(self) -> None:
        self._steps: list[tuple[list[Variable], Sequence[Any], Callable[[list], Sequence]]] = []

    def watch(self, tree: Any) -> Any:
        """`tree` with a variable for each of its numbers."""
        return _with_numbers(tree, [Variable(leaf, self) for leaf in _numbers(tree)])

    def record(self, result: Any, inputs: Sequence[Any], pull: Callable[[list], Sequence]) -> Any:
        """The `result` as variables. `pull` takes their cotangents to those of the `inputs`."""
        result = self.watch(result)
        self._steps.append((_numbers(result), inputs, pull))
        return result

    def gradient(self, results: Sequence[Any], seeds: Sequence[AnyArray], inputs: Sequence[Variable]) -> list:
        """That of the `results`, weighted by the `seeds`, in each of the `inputs`."""
        terms: dict[int, list] = {}

        def add(variables: Sequence[Any], cotangents: Sequence[AnyArray]) -> None:
            for variable, cotangent in zip(variables, cotangents, strict=True):
                if isinstance(variable, Variable):
                    own = terms.setdefault(id(variable), [])
                    own.append(cotangent)
                    if len(own) > 1 and variable.size > _LARGE:
                        own[:] = [operator.add(*ready(own))]

        def total(variable: Variable) -> AnyArray:
            found = terms.pop(id(variable), None) or [np.zeros(variable.shape, variable.dtype)]
            return found[0] if len(found) == 1 else functools.reduce(np.add, jax.device_get(found))

        add(results, seeds)
        for outputs, sources, pull in reversed(self._steps):
            if any(id(output) in terms for output in outputs):
                add(sources, pull(list(map(total, outputs))))
        return list(map(total, inputs))

    def clear(self) -> None:
        """Frees the recorded arrays at once. They and the tape refer to each other."""
        self._steps.clear()


def checkpointed(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. A tape keeps only the arguments, and works the rest out again on its way back."""
    tape = next((leaf.tape for leaf in _variables(arguments)), None)
    if tape is None:
        return function(*arguments)

    def pull(cotangents: list) -> list:
        inner = Tape()
        watched = jax.tree.map(lambda leaf: inner.watch(leaf.value) if isinstance(leaf, Variable) else leaf, arguments)
        found = inner.gradient(_numbers(function(*watched)), cotangents, _variables(watched))
        inner.clear()
        release_memory()
        return found

    return tape.record(function(*held(arguments)), _variables(arguments), pull)


def _variables(tree: Any) -> list[Variable]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Variable)]


def derivative_order() -> int:
    """How often the host differentiates the kernel that is being traced. It may skip what only higher orders see."""
    return _ORDER.get()


def _traced(function: Kernel, fixed: tuple, arguments: list, order: int = 1) -> tuple[list, Any]:
    token = _ORDER.set(order)
    try:
        result = function.traced(fixed, arguments)
    finally:
        _ORDER.reset(token)
    return _numbers(result), result


def _on_numbers(function: Kernel, fixed: tuple, arguments: list) -> Callable[[list], tuple[list, Any]]:
    return lambda numbers: _traced(function, fixed, _with_numbers(arguments, numbers))


@kernel(0, 1, shared=True)
def _adjoint(function: Kernel, fixed: tuple, arguments: list, cotangents: list) -> list:
    return jax.vjp(_on_numbers(function, fixed, arguments), _numbers(arguments), has_aux=True)[1](cotangents)[0]


@kernel(0, 1, shared=ON_EVERY_DATE)
def _with_pullback(function: Kernel, fixed: tuple, arguments: list) -> tuple[Any, Any]:
    call = jax.checkpoint(_on_numbers(function, fixed, arguments), policy=SAVE_CHOICES, prevent_cse=False)
    _, pull, result = jax.vjp(call, _numbers(arguments), has_aux=True)
    return result, pull


@kernel(shared=ON_EVERY_DATE)
def _pulled(pull: Callable, cotangents: list) -> list:
    return pull(cotangents)[0]


class Taylor(Active):
    """An array with its first and second `derivatives` along some directions, (directions, 2, ...)."""

    def __init__(self, value: AnyArray, derivatives: AnyArray) -> None:
        self.value, self.derivatives = value, derivatives

    @classmethod
    def _linear(cls, value: np.ndarray, inputs: Sequence[Self], forward: Callable, transposed: Callable) -> Self:
        each = [np.asarray(leaf.derivatives) for leaf in inputs]
        images = [forward([array[place] for array in each]) for place in np.ndindex(each[0].shape[:2])]
        return cls(value, np.reshape(images, each[0].shape[:2] + np.shape(value)))

    def rows(self) -> list["Taylor"]:
        """Those of a matrix."""
        return [Taylor(row, self.derivatives[:, :, number]) for number, row in enumerate(self.value)]

    def through(self, function: Kernel, fixed: tuple, arguments: list) -> Any:
        def derivatives(argument: Any) -> list | None:
            """An argument is active as a whole or not at all, so that a kernel has few variants."""
            leaves = _numbers(argument)
            if not any(isinstance(leaf, Taylor) for leaf in leaves):
                return None
            lead = self.derivatives.shape[:2]
            return [
                leaf.derivatives if isinstance(leaf, Taylor) else np.zeros(lead + np.shape(leaf), _dtype(leaf))
                for leaf in leaves
            ]

        result, found = _second_order(function, fixed, held(arguments), list(map(derivatives, arguments)))
        return _with_numbers(result, list(map(Taylor, _numbers(result), found)))


@kernel(0, 1, shared=True)
def _second_order(function: Kernel, fixed: tuple, arguments: list, derivatives: list) -> tuple[Any, list]:
    def call(moved: list) -> tuple[list, Any]:
        each = zip(arguments, moved, strict=True)
        return _traced(function, fixed, [old if new is None else _with_numbers(old, new) for old, new in each], 2)

    point = [
        None if own is None else list(map(jnp.asarray, _numbers(argument)))
        for argument, own in zip(arguments, derivatives, strict=True)
    ]

    def along(direction: list) -> tuple[Any, list]:
        first, second = (jax.tree.map(lambda leaf, order=order: leaf[order], direction) for order in range(2))

        def tangent(point: list, first: list) -> tuple[list, Any]:
            return jax.jvp(call, (point,), (first,), has_aux=True)[1:]

        once, twice, result = jax.jvp(tangent, (point, first), (first, second), has_aux=True)
        return result, [jnp.stack(pair) for pair in zip(once, twice, strict=True)]

    if len(jax.tree.leaves(derivatives)[0]) == 1:
        result, found = along(jax.tree.map(lambda leaf: leaf[0], derivatives))
        return result, [each[None] for each in found]
    results, found = jax.vmap(along)(derivatives) if is_accelerated() else jax.lax.map(along, derivatives)
    return jax.tree.map(lambda leaf: leaf[0], results), found
