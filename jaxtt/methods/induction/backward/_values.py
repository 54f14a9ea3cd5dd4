"""A leg's value on one date, at the nodes of a grid: what dense arrays and trains offer, and the dense arrays."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._common._kinks import Kinks, Rounded
from ..._common._rule import Products, Sparing, always
from ..._common._series import Box
from .._operators import cis, interpolation
from .._steps import StepLaw
from ._layout import ValueLayout

POINTS = 256  # Only speed and memory rest on this: at how many points a value is read at once.


class Way(NamedTuple):
    """The step to a value's date, from an earlier one.

    Attributes:
        share: of the whole time.
        shift: added to it, (d,).
        box: of the value's date.
        ends: as in that date's `View`.
        number: of the earlier date.
    """

    share: Array
    shift: Array
    box: Box
    ends: tuple[Array, Array] | None
    number: Array


class Arrival(NamedTuple):
    """The nodes of the earlier date.

    Attributes:
        factors: with a further first axis over the grid's axes, and a last one over their nodes.
        scores, starts: as in its `View`.
        moved: whether the `starts` differ from the later date's nodes. None if they never do.
        rule: the value, from the products and the continuation value.
    """

    factors: Products
    scores: Array
    starts: Array
    moved: Array | None
    rule: Callable[[Products, Array, Kinks], Array]


class Values(eqx.Module):
    @classmethod
    @abc.abstractmethod
    def nothing(cls, layers: int, layout: ValueLayout) -> Self: ...

    @classmethod
    def tables(cls, law: StepLaw, layout: ValueLayout) -> Any:
        """What `earlier` can work out once for all dates."""

    @abc.abstractmethod
    def earlier(
        self, way: Way, arrival: Arrival, law: StepLaw, layout: ValueLayout, tables: Any, sparing: Sparing
    ) -> Self: ...

    @abc.abstractmethod
    def expected(self, way: Way, starts: Array, law: StepLaw, layout: ValueLayout, tables: Any) -> Array:
        """After the step from each of the `starts` (d, count): (states, count)."""

    @abc.abstractmethod
    def summed(self, weights: Array, layout: ValueLayout) -> Array:
        """Each state against a product of `weights` (d, size)."""


class Dense(Values):
    """The array has an axis over the states, and then the grid's."""

    array: Array

    @classmethod
    def nothing(cls, layers: int, layout: ValueLayout) -> Self:
        return cls(jnp.zeros((layers, *layout.spectral_filter.shape * layout.boxes.low.shape[1])))

    @classmethod
    def tables(cls, law: StepLaw, layout: ValueLayout) -> Array | None:
        return law.on_grid(_as_transformed(layout.box(0).frequencies(layout.modes))) if layout.is_fixed else None

    def _stepped(self, way: Way, law: StepLaw, layout: ValueLayout, tables: Array | None, sparing: Sparing) -> Array:
        array, u = self.array, way.box.frequencies(layout.modes)
        if (ends := way.ends) is not None:

            def gathered(array: Array) -> Array:
                weights = interpolation(way.box, layout.modes, ends[0]) * ends[1][:, :, None]
                return _on_each_axis(weights.swapaxes(1, 2), array)

            # The ends differ from the nodes only in a derivative, which is never spared.
            array = sparing(np.False_, gathered, array)  # type: ignore[arg-type]
        exponent = law.on_grid(_as_transformed(u)) if tables is None else tables
        own = jnp.meshgrid(
            *_as_transformed(cis(u * way.shift[:, None]) * layout.spectral_filter[None]), indexing="ij", sparse=True
        )
        phi, axes = functools.reduce(operator.mul, own) * jnp.exp(way.share * exponent), range(1, array.ndim)
        return jnp.fft.irfftn(jnp.fft.rfftn(array, axes=axes) * phi[None], array.shape[1:], axes)

    def earlier(
        self, way: Way, arrival: Arrival, law: StepLaw, layout: ValueLayout, tables: Any, sparing: Sparing
    ) -> Self:
        continuation = self._stepped(way, law, layout, tables, sparing)
        if arrival.moved is not None:
            continuation = sparing(
                arrival.moved,
                lambda old: _on_each_axis(interpolation(way.box, layout.modes, arrival.starts), old),
                continuation,
            )
        return type(self)(arrival.rule(Products(*map(_outer, arrival.factors)), continuation, Rounded(layout.width)))

    def expected(self, way: Way, starts: Array, law: StepLaw, layout: ValueLayout, tables: Any) -> Array:
        stepped = Dense(self._stepped(way, law, layout, tables, always))
        weights = interpolation(way.box, layout.modes, starts).swapaxes(0, 1)
        return jax.lax.map(lambda own: stepped.summed(own, layout), weights, batch_size=POINTS).T

    def summed(self, weights: Array, layout: ValueLayout) -> Array:
        return functools.reduce(jnp.matmul, weights[::-1], self.array)


def _as_transformed(rows: Array) -> Any:
    """Rows over the frequencies, in the order of a real array's transform."""
    return [*jnp.fft.ifftshift(rows[:-1], axes=1), rows[-1, rows.shape[1] // 2 :]]


def _on_each_axis(matrices: Array, array: Array) -> Array:
    for matrix in matrices:  # Each pass takes the grid's first axis, and leaves it last.
        array = jnp.tensordot(array, matrix, (1, 1))
    return array


def _outer(factors: Array) -> Array:
    """From (d, count, size), the products at all nodes, (count, size, ..., size)."""
    axes, count, size = factors.shape
    shapes = 1 + (size - 1) * np.eye(axes, dtype=int)
    return functools.reduce(
        operator.mul, (own.reshape(count, *shape) for own, shape in zip(factors, shapes, strict=True))
    )
