"""The value as a train: one sweep of a cross for each date.

The continuation value is the later date's train, in frequencies, times the train of the step's φ. It is never
compressed, since the cross needs only its fibres.
"""

import operator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ...._core.loops import scan
from ...._core.pytree import replaced
from ....payoffs._legs import Move
from ....tt._matrix import matmul, span
from ..._common._kinks import Sharp
from ..._common._rule import Products, Sparing
from .._densities import Rule, Step, Trains
from .._operators import cis, nodes
from .._steps import StepLaw
from ._layout import ValueLayout
from ._values import POINTS, Arrival, Values, Way

_FLOOR = 1e-3  # Only speed rests on this. No node weighs less, or the step would spread its error over the others.


class _Site(NamedTuple):
    """One axis in frequencies: the value's core (size, rank, rank), and φ's (size, its rank, its rank)."""

    core: Array
    step: Array


class _Rows(NamedTuple):
    """The pivots to the left of an axis.

    Attributes:
        onward: the continuation value, so far: (rows, rank, φ's rank).
        inverse, gram: as `span` gives it, and the inner products of the functions that the rows stand for.
    """

    continuation: Array
    products: Products
    weights: Array
    inverse: Array
    gram: Array


class Train(Values):
    """Attributes:
    cores: (d - 1, rank, size, rank), of which the first counts only in its first row.
    last: (rank, size, states).
    """

    cores: Array
    last: Array

    @classmethod
    def nothing(cls, layers: int, layout: ValueLayout) -> Self:
        rank, size = layout.rank, len(layout.spectral_filter)
        return cls(jnp.zeros((len(layout.order) - 1, rank, size, rank)), jnp.zeros((rank, size, layers)))

    def _sites(self, way: Way, law: StepLaw, layout: ValueLayout) -> tuple[_Site, _Site]:
        """Those of the `cores`, and that of the last."""
        u, size = way.box.frequencies(layout.modes), len(layout.spectral_filter)
        ends, slopes = way.ends or (nodes(way.box, layout.modes), jnp.ones((1, 1)))
        analysis = cis(u[:, None] * (way.shift[:, None] - ends)[:, :, None]) * (slopes / size)[:, :, None]
        analysis, steps = analysis[layout.order], _step_cores(way, law, layout)
        cores = jax.vmap(lambda core, matrix: jnp.moveaxis(matmul(core.swapaxes(1, 2), matrix), 2, 0))
        inner, last = cores(self.cores, analysis[:-1]), cores(self.last[None], analysis[-1:])[0]
        return _Site(inner, steps[:-1]), _Site(last, steps[-1, :, :, :1])

    def earlier(
        self, way: Way, arrival: Arrival, law: StepLaw, layout: ValueLayout, tables: Any, sparing: Sparing
    ) -> Self:
        (sites, end), rank, kinks = self._sites(way, law, layout), layout.rank, Sharp(layout.alarm)
        waves = cis(arrival.starts[:, :, None] * way.box.frequencies(layout.modes)[:, None])
        waves, factors, scores = jax.tree.map(lambda own: own[layout.order], (waves, arrival.factors, arrival.scores))
        weights, wanted = jnp.exp(-(scores**2) / 4) + _FLOOR, layout.columns[way.number % len(layout.columns)]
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
            values = arrival.rule(products, continuation.transpose(2, 1, 0, 3), kinks)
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

    def expected(self, way: Way, starts: Array, law: StepLaw, layout: ValueLayout, tables: Any) -> Array:
        sites, end = self._sites(way, law, layout)
        waves = cis(starts[:, :, None] * way.box.frequencies(layout.modes)[:, None])[layout.order]

        def one(waves: Array) -> Array:
            return _from_the_right(sites, end, waves[:, None], 0)[0, 0, 0, :, 0].real

        return jax.lax.map(one, waves.swapaxes(0, 1), batch_size=POINTS).T

    def summed(self, weights: Array, layout: ValueLayout) -> Array:
        weights = weights[layout.order]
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


def _step_cores(way: Way, law: StepLaw, layout: ValueLayout) -> Array:
    """Of φ, (d, size, rank, rank), in the train's order."""
    if layout.step is None:
        u = way.box.frequencies(layout.modes)
        exponents = law.exponent((u[:, :, None] * np.eye(len(u))[:, None]).reshape(-1, len(u))).reshape(u.shape)
        return (jnp.exp(way.share * exponents) * layout.spectral_filter[None])[layout.order][:, :, None, None]
    own = replaced(layout.step, spectral_filter=layout.spectral_filter)
    origin, step = Trains.at_origin(jnp.ones(1), own), Step(way.share, way.box, way.number, None)
    idle = Rule((Move(0, 0, None),), jnp.ones(1), {None: None})

    def sweep(trains: Trains, _: None) -> tuple[Trains, None]:
        return replaced(trains, layers=origin.layers).advanced(idle, step, law, own, None), None

    # The density after one step from the origin. The first sweep finds pivots, and the second turns the axes back.
    return scan(sweep, origin, length=2)[0].layers[0].stacked().swapaxes(1, 2)
