"""Derivatives as results: worked out whole, when JAX asks for them, so that they can be checked and refined.

JAX differentiates one level at a time, and tells a rule which inputs each level perturbs. Here each level's rule
answers with the next level's tensors, so the innermost call knows the whole request before anything is computed.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .arrays import namespace

#: For each level of differentiation, the places of the leaves that it perturbs.
Levels: TypeAlias = tuple[tuple[int, ...], ...]
#: Some tensors and their derivatives, as `subsets` lists them; then any floats that have none. A tensor has an axis
#: over the prices, and one for each of its levels, over the numbers in that level's leaves.
Tensors: TypeAlias = tuple[list[Array], Any]

SPOT = 0  # The place of the spots among the leaves of a model and a contract.
_DIRECTIONS = 32  # Rows or columns of a Jacobian that are worked out at once. Only speed and memory rest on it.


def subsets(levels: Levels, base: Sequence[Levels] = ((),)) -> list[Levels]:
    """The levels of each tensor, in order, once those of the `base` are differentiated by `levels`."""
    kinds = list(base)
    for level in levels:
        kinds += [(*kind, level) for kind in kinds]
    return kinds


def attach(
    compute: Callable[[Levels, Any, list], Tensors], fixed: Any, leaves: list, rows: int | None = None
) -> Tensors:
    """`compute((), fixed, leaves)`, with the derivatives that `compute` gives for other levels.

    `fixed` is never differentiated. If leaf number `rows` holds one row for each of many problems, so does each tensor.
    """

    def at(levels: Levels) -> Callable[[Any, list], Tensors]:
        @jax.custom_jvp
        def tensors(fixed: Any, leaves: list) -> Tensors:
            return compute(levels, fixed, leaves)

        @functools.partial(tensors.defjvp, symbolic_zeros=True)
        def rule(primals: tuple, tangents: tuple) -> tuple[Tensors, Tensors]:
            moved = {place: leaf for place, leaf in enumerate(tangents[1]) if not isinstance(leaf, SymbolicZero)}
            if not moved:
                result = tensors(*primals)
                return result, jax.tree.map(jnp.zeros_like, result)
            both, rest = at((*levels, tuple(moved)))(*primals)
            half = len(both) // 2
            return (both[:half], rest), _along(both[half:], rest, moved, rows)

        return tensors

    return at(())(fixed, leaves)


@jax.jit(static_argnums=3)
def _along(jacobians: list[Array], rest: Any, moved: dict[int, Array], rows: int | None) -> Tensors:
    def one(jacobians: list[Array], moved: dict[int, Array]) -> list[Array]:
        direction = jnp.concatenate([moved[place].reshape(-1) for place in sorted(moved)])
        return [jacobian @ direction for jacobian in jacobians]

    apply = one if rows is None else jax.vmap(one, (0, {place: 0 if place == rows else None for place in moved}))
    return apply(jacobians, moved), jax.tree.map(jnp.zeros_like, rest)


def differentiate(function: Callable[[list], Tensors], levels: Levels, leaves: list) -> Tensors:
    """The tensors of a pure `function` of the leaves, followed by their derivatives."""
    if not levels:
        return function(leaves)
    *inner, level = levels

    def lower(numbers: Array) -> Tensors:
        return differentiate(function, tuple(inner), _with_numbers(leaves, level, numbers))

    numbers = jnp.asarray(flat(leaves, level))
    tensors, push, rest = jax.linearize(lower, numbers, has_aux=True)
    if len(tensors) == 1 and len(tensors[0]) <= len(numbers):  # Few prices are cheaper in reverse.
        pull = jax.linear_transpose(push, numbers)
        return [*tensors, each_direction(lambda row: pull([row])[0], tensors[0])], rest
    return tensors + [jnp.moveaxis(jacobian, 0, -1) for jacobian in each_direction(push, numbers)], rest


def with_curvature(function: Callable[[list], Tensors], level: tuple[int, ...], place: int, leaves: list) -> Tensors:
    """A vector `function`, its derivative in the leaves of `level`, and its second in the one at `place` alone."""

    def value(moved: dict[int, Array]) -> tuple[Array, Tensors]:
        result = function([moved.get(each, leaf) for each, leaf in enumerate(leaves)])
        return result[0][0], result

    def jacobian(leaf: Array) -> tuple[Array, tuple]:
        jacobians, result = jax.jacrev(value, has_aux=True)({each: leaves[each] for each in level} | {place: leaf})
        return jacobians[place], (jacobians, result)

    second, (jacobians, ((vector,), rest)) = jax.jacfwd(jacobian, has_aux=True)(leaves[place])
    first = jnp.concatenate([jacobians[each].reshape(len(vector), -1) for each in level], axis=1)
    return [vector, first, (second + jnp.swapaxes(second, 1, 2)) / 2], rest


def each_direction(linear: Callable[[Array], Any], like: Array, batch: int = _DIRECTIONS) -> Any:
    """The images of all unit vectors `like` this one, stacked."""
    basis = jnp.eye(len(like)) + jnp.zeros_like(like)[None]
    if len(like) == 1:  # Batching a long program takes about as long as tracing it.
        return jax.tree.map(lambda image: image[None], linear(basis[0]))
    return jax.vmap(linear)(basis) if len(like) <= batch else jax.lax.map(linear, basis, batch_size=batch)


def jacobian_and_value(function: Callable[[Array], Any], numbers: Array) -> tuple[Any, Any]:
    """From one pass in forward mode."""
    return jax.jacfwd(lambda numbers: (function(numbers),) * 2, has_aux=True)(numbers)


def by_jacobian(function: Callable[[Array, Any], Any]) -> Callable[[Array, Any], Any]:
    """A long `function` of a few numbers, and of what is never differentiated, whose derivatives are whole Jacobians.

    Reverse mode would keep each of its intermediate results, and XLA would compile their common part once for each.
    """
    wrapped = jax.custom_jvp(function)

    def with_jacobian(numbers: Array, fixed: Any) -> Any:
        return jacobian_and_value(lambda numbers: function(numbers, fixed), numbers)

    @wrapped.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        jacobian, value = by_jacobian(with_jacobian)(*primals)
        return value, jax.tree.map(lambda each: each @ tangents[0], jacobian)

    return wrapped


def flat(leaves: Sequence[Any], level: tuple[int, ...]) -> Array:
    xp = namespace(*(leaves[place] for place in level))
    return xp.concatenate([xp.reshape(leaves[place], -1) for place in level])


def _with_numbers(leaves: list, level: tuple[int, ...], numbers: Array) -> list:
    ends = list(itertools.accumulate(np.size(leaves[place]) for place in level))
    parts = dict(zip(level, jnp.split(numbers, ends[:-1]), strict=True))
    return [parts[place].reshape(np.shape(leaf)) if place in parts else leaf for place, leaf in enumerate(leaves)]


def order_of(leaves: Any) -> int:
    """How many times JAX is differentiating in `leaves`, outside any `jit`."""
    reached = [0]

    def sensor(order: int) -> Callable[[Any], Any]:
        function = jax.custom_jvp(lambda leaves: leaves)

        @function.defjvp
        def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
            reached.append(order)
            return sensor(order + 1)(*primals), tangents[0]

        return function

    sensor(1)(leaves)
    return max(reached)


def without_derivative(tree: Any, unless: bool) -> Any:
    """`tree`, with derivatives of NaN `unless` they can be trusted."""
    return tree if unless else jax.tree.map(_nan_derivative, tree)


@jax.custom_jvp
def _nan_derivative(value: Array) -> Array:
    return value


_nan_derivative.defjvp(lambda primals, tangents: (_nan_derivative(*primals), tangents[0] * jnp.nan))
