"""The value as a train: one sweep of a cross for each date.

The continuation value is the later date's train, in frequencies, times the train of the step's φ. It is never
compressed, since the cross needs only its fibres.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.loops import scan
from ..._core.pytree import replaced
from ...payoffs._schedule import Move
from ...tt._matrix import matmul, span
from ._densities import DensityTrains, Increment, Moves
from ._grid import ValueGrid
from ._operators import cis, interpolation, nodes
from ._values import POINTS, BackStep, blended

_FLOOR = 1e-3  # Only speed rests on this. No node weighs less, or the step would spread its error over the others.


class Products(NamedTuple):
    """Each asset's price and each region's indicator, along the first axis, at some points or as one axis' factors."""

    prices: Array
    regions: Array


class Arrival(NamedTuple):
    """The nodes of the earlier date.

    Attributes:
        factors: with a further first axis over the grid's axes, and a last one over their nodes.
        scores, starts: as its `Axes` give them.
        rule: the value, from the products and the continuation value.
    """

    factors: Products
    scores: Array
    starts: Array
    rule: Callable[[Products, Array], Array]


class _Site(NamedTuple):
    """One axis in frequencies: the value's core (size, rank, rank), and φ's (size, its rank, its rank)."""

    core: Array
    step: Array


class _Rows(NamedTuple):
    """The pivots to the left of an axis.

    Attributes:
        continuation: that value, so far: (rows, rank, φ's rank).
        inverse, gram: as `span` gives it, and the inner products of the functions that the rows stand for.
    """

    continuation: Array
    products: Products
    weights: Array
    inverse: Array
    gram: Array


class ValueTrain(eqx.Module):
    """The value in every state, before a date's cash and moves.

    Attributes:
        cores: (d - 1, rank, size, rank), of which the first counts only in its first row.
        last: (rank, size, states).
    """

    cores: Array
    last: Array

    @classmethod
    def nothing(cls, states: int, grid: ValueGrid) -> Self:
        rank, size = grid.rank, grid.size
        return cls(jnp.zeros((len(grid.order) - 1, rank, size, rank)), jnp.zeros((rank, size, states)))

    def _sites(self, step: BackStep, grid: ValueGrid) -> tuple[_Site, _Site]:
        """Those of the `cores`, and that of the last."""
        u, size = step.box.frequencies(grid.modes), grid.size
        analysis = cis(u[:, None] * (step.shift[:, None] - nodes(step.box, size))[:, :, None]) / size
        if step.ends is not None:
            analysis = jax.vmap(matmul)(interpolation(step.box, size, step.ends).swapaxes(1, 2), analysis)
        analysis, steps = analysis[grid.order], _step_cores(step, grid)
        cores = jax.vmap(lambda core, matrix: jnp.moveaxis(matmul(core.swapaxes(1, 2), matrix), 2, 0))
        inner, last = cores(self.cores, analysis[:-1]), cores(self.last[None], analysis[-1:])[0]
        return _Site(inner, steps[:-1]), _Site(last, steps[-1, :, :, :1])

    def earlier(self, step: BackStep, arrival: Arrival, grid: ValueGrid) -> Self:
        """The train on the date before."""
        (sites, end), rank = self._sites(step, grid), grid.rank
        waves = blended(cis(arrival.starts[:, :, None] * step.box.frequencies(grid.modes)[:, None]))
        waves, factors, scores = jax.tree.map(lambda own: own[grid.order], (waves, arrival.factors, arrival.scores))
        weights, wanted = jnp.exp(-(scores**2) / 4) + _FLOOR, grid.columns[step.number % len(grid.columns)]
        columns = jnp.argmin(abs(scores[:, None] - wanted[:, :, None]), axis=2)
        rights = _from_the_right(sites, end, jnp.take_along_axis(waves, columns[:, :, None], axis=1)[1:], 1)
        # For each axis but the last, the products over the axes after it.
        after = jax.tree.map(
            lambda own: jnp.cumprod(jnp.take_along_axis(own, columns[:, None], axis=2)[:0:-1], axis=0)[::-1], factors
        )

        def fibres(rows: _Rows, site: _Site, waves: Array, along: Products, right: Array, after: Products) -> tuple:
            """The continuation value up to this axis, and the weighted rows' values, (rows, size, states, columns)."""
            partial = jnp.einsum("npbq,nqs->npbs", jnp.einsum("paq,nab->npbq", rows.continuation, site.core), site.step)
            spectra = matmul(partial.reshape(len(partial) * rank, -1), right.reshape(np.prod(right.shape[:2]), -1))
            spectra = spectra.reshape(len(partial), -1)
            continuation = (waves.real @ spectra.real - waves.imag @ spectra.imag).reshape(
                len(waves), rank, *right.shape[2:]
            )
            products = jax.tree.map(
                lambda *parts: parts[0][:, :, None, None] * parts[1][:, None, :, None] * parts[2][:, None, None],
                *(rows.products, along, after),
            )
            values = arrival.rule(products, continuation.transpose(2, 1, 0, 3))
            return partial, values.transpose(1, 2, 0, 3) * rows.weights[:, None, None, None]

        def advance(rows: _Rows, inputs: tuple) -> tuple[_Rows, Array]:
            weights, site, waves, along, *rest = inputs
            partial, values = fibres(rows, site, waves, along, *rest)
            matrix = (values * weights[None, :, None, None]).reshape(rank * len(weights), -1)

            def measured(matrix: Array) -> Array:
                return (rows.gram @ matrix.reshape(rank, -1)).reshape(matrix.shape)

            basis, inverse, chosen = span(matrix, rank, measured)
            parent, index = jax.lax.div(chosen, jnp.int32(len(weights))), jax.lax.rem(chosen, jnp.int32(len(weights)))
            core = (rows.inverse @ basis.reshape(rank, -1)).reshape(rank, -1, rank) / weights[None, :, None]
            continuation = jnp.sum(partial[:, parent] * waves[index].T[:, :, None, None], axis=0)
            products = jax.tree.map(lambda left, own: left[:, parent] * own[:, index], rows.products, along)
            whole = stop_gradient(basis @ inverse)
            # A row that stands for nothing must not count in the next axis' norm.
            kept = rows.weights[parent] * weights[index]
            return _Rows(continuation, products, kept, inverse, whole.T @ measured(whole)), core

        first, shape = np.eye(1, rank)[0], (rank, rank, sites.step.shape[2])
        ones = jax.tree.map(lambda own: jnp.ones((own.shape[1], rank)), factors)
        start = _Rows(jnp.zeros(shape, complex).at[:, 0, 0].set(1), ones, first, np.diag(first), np.diag(first))  # type: ignore[arg-type]
        inner, outer = (jax.tree.map(operator.itemgetter(at), (waves, factors)) for at in (slice(-1), -1))
        rows, cores = scan(advance, start, (weights[:-1], sites, *inner, rights, after))
        nothing = jax.tree.map(lambda own: own[:, :1], ones)
        values = fibres(rows, end, *outer, np.eye(self.last.shape[2])[:, None, :, None], nothing)[1]  # type: ignore[call-arg, arg-type]
        return type(self)(cores, jnp.tensordot(rows.inverse, values[..., 0], 1))

    def expected(self, step: BackStep, starts: Array, grid: ValueGrid) -> Array:
        """After the step from each of the `starts` (d, count): (states, count)."""
        sites, end = self._sites(step, grid)
        waves = cis(starts[:, :, None] * step.box.frequencies(grid.modes)[:, None])[grid.order]

        def one(waves: Array) -> Array:
            return _from_the_right(sites, end, waves[:, None], 0)[0, 0, 0, :, 0].real

        return jax.lax.map(one, waves.swapaxes(0, 1), batch_size=POINTS).T

    def summed(self, weights: Array, grid: ValueGrid) -> Array:
        """Each state's value against a product of `weights` (d, size)."""
        weights = weights[grid.order]
        matrices = jnp.einsum("kaib,ki->kab", self.cores, weights[:-1])
        return scan(lambda right, matrix: (matrix @ right, None), weights[-1] @ self.last, matrices, reverse=True)[0][0]


def _from_the_right(sites: _Site, end: _Site, waves: Array, first: int) -> Array:
    """The continuation value, from each axis after the `first` on: (axes, rank, φ's rank, states, points).

    `waves` (axes, points, size) are those of the points, on the same axes.
    """

    def advance(right: Array, inputs: tuple[_Site, Array]) -> tuple[Array, Array]:
        site, waves = inputs
        (size, rank, _), rest = site.core.shape, right.shape[2:]
        stepped = jnp.einsum("nqs,bslc->nbqlc", site.step, right) * waves.T[:, None, None, None]
        right = matmul(site.core.swapaxes(0, 1).reshape(rank, -1), stepped.reshape(size * rank, -1))
        return (right.reshape(rank, -1, *rest),) * 2

    last = jnp.einsum("nal,nq,cn->aqlc", end.core, end.step[:, :, 0], waves[-1])
    inputs = jax.tree.map(lambda own: own[first:], sites), waves[:-1]
    return jnp.concatenate([scan(advance, last, inputs, reverse=True)[1], last[None]])


def _step_cores(step: BackStep, grid: ValueGrid) -> Array:
    """Of φ, (d, size, rank, rank), in the train's order."""
    if grid.step is None:
        u = step.box.frequencies(grid.modes)
        exponents = step.law.exponent((u[:, :, None] * np.eye(len(u))[:, None]).reshape(-1, len(u))).reshape(u.shape)
        return (jnp.exp(step.share * exponents) * grid.spectral_filter[None])[grid.order][:, :, None, None]
    own = replaced(grid.step, spectral_filter=grid.spectral_filter)
    origin, increment = DensityTrains.at_origin(jnp.ones(1), own), Increment(step.share, step.box, step.number, None)
    idle = Moves((Move(0, 0, None),), jnp.ones(1), {None: None})

    def sweep(trains: DensityTrains, _: None) -> tuple[DensityTrains, None]:
        return replaced(trains, states=origin.states).advanced(idle, increment, step.law, own, None), None

    # The density after one step from the origin. The first sweep finds pivots, and the second turns the axes back.
    return scan(sweep, origin, length=2)[0].states[0].stacked().swapaxes(1, 2)
