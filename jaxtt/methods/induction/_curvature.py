"""All the gammas of a dense value on smiles, in one backward sweep.

A value's nodes keep their prices when the spots move. So a spot changes only where each step starts and ends on its
own asset's axis, and those are one matrix each. The sweep carries the value's Taylor series in the spots up to the
second order, by Leibniz's rule on that axis alone. That takes a quarter of the work of a sweep for each pair of assets.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.adjoint import Taylor
from ..._core.arrays import AnyArray, held
from ..._core.batches import by_chunks, joined
from ..._core.kernels import kernel, send
from ...dynamics._transition import TIMES
from ._axes import Frame, value_axes
from ._dates import Date
from ._greeks import pairs_of
from ._operators import nodes
from ._retreat import Call, Shared, before_moves, decided, level_of, middle_of, reading_at, step_from, to_middle
from ._sweep import date_kernel
from ._values import along, apart, nudges, stepped

#: The derivatives of a value, each under the sorted assets in whose spots it is taken.
Series = dict[tuple[int, ...], AnyArray]


def _terms(assets: int) -> list[tuple[int, ...]]:
    return [term for order in range(3) for term in itertools.combinations_with_replacement(range(assets), order)]


def series_of(value: AnyArray) -> Series:
    """That of a value which the spots do not move."""
    zero = send(np.zeros(value.shape, value.dtype))
    return {term: zero if term else value for term in _terms(value.ndim - 1)}


def with_series(frame: Frame, rows: Date, size: int) -> Date:
    """From `rows` that are Taylor arrays, known ones with the series of the `ends` and `starts` in their terms."""
    count, assets = rows.log_forward.shape
    own = [pairs_of(assets).index((axis, axis)) for axis in range(assets)]

    def at_once(leaf: AnyArray) -> AnyArray:
        """An axis feels its own asset's spot alone, so one direction in which all move serves every axis."""
        return (
            Taylor(leaf.value, np.asarray(leaf.derivatives)[own].sum(axis=0)[None])
            if isinstance(leaf, Taylor)
            else leaf
        )

    def series(moved: Taylor) -> np.ndarray:
        """(dates, 3, d, size)."""
        return np.concatenate(
            [np.asarray(moved.value)[:, None], np.asarray(moved.derivatives)[0].swapaxes(0, 1)], axis=1
        )

    frame, plain = jax.tree.map(at_once, (frame, rows._replace(terms=None)))
    found = joined(by_chunks(functools.partial(_moved_nodes, size, frame), plain, TIMES), count)
    return held(rows)._replace(terms=held(rows.terms)._replace(ends=series(found[0]), starts=series(found[1])))


@kernel(0)
def _moved_nodes(size: int, frame: Frame, rows: Date) -> tuple[Array | None, Array]:
    def one(date: Date) -> tuple[Array | None, Array]:
        axes, at = value_axes(frame, date, False), nodes(held(date.box), size)
        return axes.ends(at), axes.starts(at)

    return jax.vmap(one)(rows)


def as_taylor(kept: np.ndarray, assets: int) -> Taylor:
    """From what today's call keeps, (prices, terms), the prices along the directions of `pairs_of`."""
    series = dict(zip(_terms(assets), kept.T, strict=True))
    along_each = [
        [sum(series[tuple(sorted(term))] for term in itertools.product(set(pair), repeat=order)) for order in (1, 2)]
        for pair in pairs_of(assets)
    ]
    return Taylor(series[()], np.array(along_each))


def _derivatives(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """Of orders 0 to 2, where all entries of the argument move alike."""

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (jnp.ones_like(at),))

    (value, first), (_, second) = jax.jvp(with_slope, (at,), (jnp.ones_like(at),))
    return value, first, second


def _read(values: Series, matrices_at: Callable[[Array], Array], points: Array, is_identity: bool) -> Series:
    """The `values` times one matrix on each axis, which depends on `points` with this series."""
    orders = apart(_derivatives(lambda t: matrices_at(points[0] + t * points[1] + t**2 / 2 * points[2]), jnp.zeros(())))
    for axis, matrices in enumerate(zip(*orders, strict=True)):
        values = {term: _leibniz(term, axis, matrices, values, is_identity) for term in values}
    return values


def _leibniz(term: tuple[int, ...], axis: int, matrices: tuple, values: Series, is_identity: bool) -> Array:
    """One term of the product along an `axis`. `matrices` are the derivatives of its matrix in that axis' spot."""
    count, others = term.count(axis), [each for each in term if each != axis]
    total = values[term] if is_identity else along(axis + 1, matrices[0], values[term])
    for order in range(1, count + 1):
        lower = values[tuple(sorted(others + [axis] * (count - order)))]
        total += along(axis + 1, math.comb(count, order) * matrices[order], lower)
    return total


def _retreat_series(
    is_traced: bool, shared: Shared, earlier: Date, later: Date, own: Call, inputs: tuple[Series, ...]
) -> tuple[Series, Array]:
    """`retreat_array` for a series. It keeps the terms at the middle node, (states, terms)."""
    grid, axes, step = step_from(is_traced, shared, earlier, later, own)
    step, reading = to_middle(step, earlier, grid), functools.partial(nudges, step.box, grid.size)
    value, settle = jax.linearize(lambda *each: before_moves(shared, later, own, each), *(one[()] for one in inputs))
    level = level_of(value)
    values = {term: settle(*(one[term] for one in inputs)) if term else value - level for term in inputs[0]}
    values = _read(values, reading, later.terms.ends, is_identity=True)
    values = {term: stepped(each, step, grid, shared.exponent, None) for term, each in values.items()}
    at_starts = functools.partial(reading_at, step, grid.size, earlier, later)
    values = _read(values, at_starts, earlier.terms.starts, is_identity=False)

    rule = functools.partial(decided, shared, axes, earlier, with_bends=True)
    value, first, second = _derivatives(rule, values[()] + level)
    values = {
        term: first * each + (second * values[term[:1]] * values[term[1:]] if len(term) > 1 else 0) if term else value
        for term, each in values.items()
    }
    return values, jnp.stack([middle_of(values[term]) * own.weights for term in _terms(grid.assets)], axis=1)


retreat_series = date_kernel(_retreat_series)
