"""Prices and derivatives from a frozen scheme, each checked against its tolerance."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core.arrays import AnyArray
from .._core.conditions import all_hold
from .._core.derivatives import Levels, Tensors, differentiate, subsets, with_curvature
from .._core.parts import stamped
from .._core.plan import Estimate, Scheme
from ..dynamics._base import Model
from ..payoffs._contract import Contract
from .tolerance import UNBOUNDED, allowed_by_field, largest_by_field, target_of, to_entries

Parts = tuple[Model, Contract]
_GRADIENT = 3.0  # A gradient takes about this many prices' work. Only the limit on work rests on it.
SPOT = 0  # The place of the spots among the leaves of the parts.


class Wanted(NamedTuple):
    """The tensors that a call needs.

    Attributes:
        levels: those by which JAX differentiates the call.
        greeks: the places of the leaves in which the call itself returns first derivatives, beside the gammas.
    """

    levels: Levels = ()
    greeks: tuple[int, ...] = ()

    @property
    def derivatives(self) -> tuple[Levels, ...]:
        """The levels of each tensor after the prices."""
        base: list[Levels] = [(), (self.greeks,), ((SPOT,), (SPOT,))] if self.greeks else [()]
        return tuple(subsets(self.levels, base)[1:])

    def effort(self, parts: Parts) -> float:
        """About how many prices' work they take. Each level past the first is one pass for each of its numbers."""
        leaves = jax.tree.leaves(parts)
        return _GRADIENT * math.prod(sum(leaves[place].size for place in level) for level in self.derivatives[-1][1:])


def estimate(scheme: Scheme, model: Model, option: Contract) -> Estimate:
    """Prices and errors at any parameters. Invalid ones, which cannot raise here, have infinite error."""
    alive = option.dates[-1] > 0
    value, error = scheme(model, option._unexpired())
    value, error = jnp.where(alive, value, option._intrinsic(model.spot)), jnp.where(alive, error, 0.0)
    valid = all_hold([*model.conditions(), *option.conditions()]) & jnp.isfinite(value) & ~jnp.isnan(error)
    return Estimate(value, stop_gradient(jnp.where(valid, error, jnp.inf)))


def for_kernels(scheme: Scheme, parts: Parts) -> Scheme:
    """`scheme` with a stamp, if a user wrote it."""
    return stamped(scheme, {"__call__": lambda scheme, parts: scheme(*parts)}, parts)


class Accuracy(NamedTuple):
    """The error of each price, and what its tolerance allows, (prices,)."""

    error: Array
    allowed: Array

    def holds(self) -> Array:
        return self.error <= self.allowed


@jax.jit(static_argnums=0)
def tensors_of(wanted: Wanted, scheme: Scheme, parts: Parts, rtol: Array, atol: Array | None) -> Tensors:
    """The prices and their derivatives, unchecked, with the prices' `Accuracy`."""
    leaves, structure = jax.tree.flatten(parts)

    def prices(moved: list) -> Tensors:
        price, error = estimate(scheme, *jax.tree.unflatten(structure, moved))
        return [price], error

    base = functools.partial(with_curvature, prices, wanted.greeks, SPOT) if wanted.greeks else prices
    tensors, error = differentiate(base, wanted.levels, leaves)
    allowed = target_of(parts[1]._size(parts[0].spot), rtol, atol).allowed(tensors[0])
    return tensors, Accuracy(error, stop_gradient(allowed))


class Verdict(NamedTuple):
    """On one derivative. The last two have one entry for each price and one field of each level.

    Attributes:
        tensor: the derivative, with NaN in each field that misses its tolerance.
        gap: each entry's distance from the blunted scheme's.
        excess: the error over what is allowed; infinite if it is not a number.
        unbounded: whether the field misses because it has no finite value.
    """

    tensor: Array
    gap: Array
    excess: AnyArray
    unbounded: Array


@jax.jit(static_argnums=0)
def judge(
    wanted: Wanted, price: Array, fine: list, coarse: list, parts: Parts, rtol: Array, atol: Array | None
) -> list[Verdict]:
    """Compares the derivatives of a scheme with those of its blunted twin. A `price` of NaN fails them all."""
    model, option = stop_gradient(parts)
    units, size = jax.tree.leaves((model._units(), option._units())), option._size(model.spot)

    def verdict(levels: Levels, tensor: Array, other: Array) -> Verdict:
        gap = stop_gradient(jnp.abs(tensor - other))
        largest = largest_by_field(stop_gradient(tensor), levels, units)
        allowed = allowed_by_field(largest, price, size, target_of(size, rtol, atol))
        worst = largest_by_field(gap, levels, units)
        excess = worst / allowed
        missed = ~(excess <= 1)
        marked = tensor * to_entries(jnp.where(missed, jnp.nan, 1.0), levels, units)
        return Verdict(marked, gap, jnp.where(jnp.isnan(excess), jnp.inf, excess), missed & (worst > UNBOUNDED * size))

    return [verdict(*each) for each in zip(wanted.derivatives, fine, coarse, strict=True)]


class Checked(NamedTuple):
    """Prices as a scheme gives them, their accuracy, and a verdict on each derivative."""

    price: Array
    accuracy: Accuracy
    verdicts: list[Verdict]

    def tensors(self, wanted: Wanted) -> Tensors:
        """With the accuracy, and the gaps of the Greeks if they are wanted."""
        gaps = [verdict.gap for verdict in self.verdicts[: 2 if wanted.greeks else 0]]
        return [self.price, *(verdict.tensor for verdict in self.verdicts)], (self.accuracy, gaps)


def checked(
    wanted: Wanted,
    schemes: tuple[Scheme, ...],
    parts: Parts,
    rtol: Array,
    atol: Array | None,
    solved: tuple[Array, Accuracy] | None = None,
) -> Checked:
    """`schemes` are those of `twins`. The derivatives of a price that misses its own tolerance miss theirs.

    Prices that are `solved` already stand in for the scheme's.
    """
    (price, *fine), accuracy = tensors_of(wanted, schemes[0], parts, rtol, atol)
    price, accuracy = solved or (price, accuracy)
    if not fine:
        return Checked(price, accuracy, [])
    coarse = tensors_of(wanted, schemes[1], parts, rtol, atol)[0][1:]
    return Checked(price, accuracy, judge(wanted, guarded(price, accuracy), fine, coarse, parts, rtol, atol))


def twins(wanted: Wanted, scheme: Scheme, parts: Parts) -> tuple[Scheme, ...]:
    """The scheme and, if there are derivatives to check, its blunted twin."""
    return tuple(for_kernels(each, parts) for each in ([scheme, scheme.blunted()] if wanted.derivatives else [scheme]))


@jax.jit
def guarded(price: Array, accuracy: Accuracy) -> Array:
    """The prices, with NaN where they miss their tolerance."""
    return price * jnp.where(accuracy.holds(), 1.0, np.nan).reshape(price.shape)
