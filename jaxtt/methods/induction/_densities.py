"""The Fourier coefficients of the density in each state: as dense arrays for few assets, and as trains for more."""

import abc
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.pytree import replaced
from ...payoffs._schedule import Move
from ...tt._contraction import Chain, contract
from ...tt._matrix import matmul
from ...tt._product import Nested, cross_product
from .._common._series import Box
from ._grid import Grid
from ._layers import Mixing
from ._operators import Operator
from ._steps import StepLaw, quadratic_on_grid

#: The error estimate rests on this. A state below this share of the fullest holds only round-off.
_EMPTY = 1e-10
_FIRST_MODES = 4  # Only speed rests on this: the first pivots are among so many of the lowest frequencies.


class Moves(NamedTuple):
    """One date's moves, with the operator for each of their regions. One that is None changes nothing."""

    moves: Sequence[Move]
    gains: Array
    operators: dict[int | None, Operator | None]

    def into(self, target: int) -> list[tuple[Move, Array]]:
        return [(move, self.gains[number]) for number, move in enumerate(self.moves) if move.target == target]


class Increment(NamedTuple):
    """The step to the next date: its share of the time, its box, its number, and any covariance added to it.

    With a variance axis it has a `mixing` too.
    """

    share: Array
    box: Box
    number: Array
    added: Array | None
    mixing: Mixing | None = None


class Densities(eqx.Module):
    states: tuple

    @classmethod
    @abc.abstractmethod
    def at_origin(cls, weights: Array, grid: Grid) -> "Densities":
        """Each state has its weight at the origin."""

    @abc.abstractmethod
    def advanced(self, moves: Moves, step: Increment, law: StepLaw, grid: Grid, exponent: Any) -> "Densities":
        """After the moves of one date, and the step to the next. `exponent` is ψ on a dense grid, if it is known."""

    @abc.abstractmethod
    def expectations(self, state: int, weights: Array, real: bool) -> Array:
        """Of products whose factors have these `weights` (d, products, size), and may be known to be `real`."""


class DensityArrays(Densities):
    """A real density has F(−u) = conj F(u), so the real array Re F + Im F holds it all (Hartley, 1942)."""

    @classmethod
    def at_origin(cls, weights: Array, grid: Grid) -> "DensityArrays":
        shape = grid.spectral_filter.shape * grid.boxes.low.shape[1]
        return cls(tuple(jnp.full(shape, weight, float) for weight in weights))

    def advanced(
        self, moves: Moves, step: Increment, law: StepLaw, grid: Grid, exponent: Array | None
    ) -> "DensityArrays":
        frequencies = step.box.frequencies(grid.modes)
        exponent = step.share * (law.on_grid(frequencies) if exponent is None else exponent)
        if step.added is not None:
            exponent += quadratic_on_grid(step.added, frequencies)
        filters = jnp.meshgrid(*[grid.spectral_filter] * exponent.ndim, indexing="ij", sparse=True)
        phi = functools.reduce(operator.mul, filters, jnp.exp(exponent))

        def state(target: int) -> Array:
            by_region: dict[int | None, Any] = {}
            for move, gain in moves.into(target):
                by_region[move.region] = by_region.get(move.region, 0) + gain * self.states[move.source]
            moved = phi * sum(_on_each_axis(moves.operators[key], part) for key, part in by_region.items())
            return _folded(moved if step.mixing is None else step.mixing.mixed(moved))

        return DensityArrays(tuple(map(state, range(len(self.states)))))

    def expectations(self, state: int, weights: Array, real: bool) -> Array:
        array = self.states[state]
        if not real:
            array = ((1 + 1j) * array + (1 - 1j) * jnp.flip(array)) / 2
        sums = matmul(weights[0], array.reshape(len(array), -1))
        for weight in weights[1:]:
            sums = jnp.sum(sums.reshape(*weight.shape, -1) * weight[:, :, None], axis=1)
        return (sums.real - sums.imag if real else sums)[:, 0]


def _folded(image: Array) -> Array:
    """An operator that keeps densities real acts on Hartley's array as on F, once its image is folded like this."""
    return image.real - jnp.flip(image.imag) if jnp.iscomplexobj(image) else image


def _on_each_axis(operators: Operator | None, array: Array) -> Array:
    if operators is None:
        return array
    for axis in range(array.ndim):  # Each pass takes the first axis, and leaves it last.
        own = jax.tree.map(operator.itemgetter(axis), operators)
        array = _folded(own(array.reshape(len(array), -1).T)).reshape(array.shape)
    return array


class DensityTrains(Densities):
    """Each date takes one sweep, and turns the `order` of the axes round for the next."""

    pivots: tuple[Nested, ...]
    order: Array

    @classmethod
    def at_origin(cls, weights: Array, grid: Grid) -> "DensityTrains":
        assets, size, rank = len(grid.order), len(grid.spectral_filter), grid.rank
        edge = np.ones((size, 1), complex) * np.eye(1, rank)
        middle = jnp.broadcast_to(jnp.eye(rank, 1)[:, None] * jnp.asarray(edge)[None], (assets - 2, rank, size, rank))
        draws = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 1).reshape(assets - 1, -1)[:, -rank:], grid.fresh)
        states = tuple(Chain(weight * edge, middle, jnp.asarray(edge.T)) for weight in weights)
        draws = draws._replace(index=grid.modes + jnp.sign(draws.index) * (abs(draws.index) % _FIRST_MODES))
        return cls(states, (draws,) * len(states), jnp.asarray(grid.order))

    def advanced(self, moves: Moves, step: Increment, law: StepLaw, grid: Grid, exponent: None) -> "DensityTrains":
        points = step.box.frequencies(grid.modes)[self.order][:, :, None] * jnp.eye(len(self.order))[self.order, None]
        # Payoffs damp each frequency in proportion, so the cross spends its rank on low ones.
        damping = (1.0 + np.arange(-grid.modes, grid.modes + 1) ** 2) ** -0.5
        fresh = jax.tree.map(lambda leaf: leaf[step.number % len(leaf)], grid.fresh)

        added = step.share * grid.regulariser + (0 if step.added is None else step.added)

        def phi(*parts: Array) -> Array:
            return jnp.exp(law.on_sums(step.share, added, *parts))

        def term(move: Move, gain: Array) -> Chain:
            chain = self._on_each_core(moves.operators[move.region], self.states[move.source])
            return _scaled(chain._replace(first=gain * chain.first), damping * grid.spectral_filter)

        def state(target: int) -> tuple[Chain, Nested]:
            terms = jax.tree.map(lambda *cores: jnp.stack(cores), *(term(*each) for each in moves.into(target)))
            columns = _columns(self.pivots[target], fresh, grid.modes)
            chain, pivots = cross_product(phi, points, terms, columns, grid.rank)
            return _scaled(chain, 1 / damping).reversed(), pivots

        states, pivots = zip(*map(state, range(len(self.states))), strict=True)
        return replaced(self, states=states, pivots=_with_none_lost(states, pivots), order=self.order[::-1])

    def _on_each_core(self, operators: Operator | None, chain: Chain) -> Chain:
        if operators is None:
            return chain

        def apply(own: Operator, core: Array) -> Array:
            rows = jnp.swapaxes(core, 1, 2)
            return jnp.swapaxes(own(rows.reshape(-1, core.shape[1])).reshape(rows.shape), 1, 2)

        ordered = jax.tree.map(lambda leaf: leaf[self.order], operators)
        first, middle, last = (jax.tree.map(operator.itemgetter(part), ordered) for part in (0, slice(1, -1), -1))
        return Chain(first(chain.first.T).T, jax.vmap(apply)(middle, chain.middle), last(chain.last))

    def expectations(self, state: int, weights: Array, real: bool) -> Array:
        sums = contract(self.states[state], weights[self.order])
        return sums.real if real else sums


def _with_none_lost(states: tuple[Chain, ...], pivots: tuple[Nested, ...]) -> tuple[Nested, ...]:
    """An empty state's pivots say nothing, and would spoil the date on which it fills. It takes the fullest one's."""
    if len(states) == 1:
        return pivots
    sizes = jax.lax.stop_gradient(jnp.stack([abs(chain.first).max() * abs(chain.last).max() for chain in states]))
    sources = jnp.where(sizes > _EMPTY * sizes.max(), np.arange(len(states)), jnp.argmax(sizes))
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves)[sources], *pivots)
    return tuple(jax.tree.map(operator.itemgetter(state), stacked) for state in range(len(states)))


def _columns(pivots: Nested, fresh: Nested, modes: int) -> Nested:
    """Random columns alone would all but miss the ridge of a strongly correlated law, so half stay near the pivots."""
    near = (np.arange(fresh.index.shape[1]) % 2 == 0)[None]
    parent, index = (jnp.take_along_axis(leaf, fresh.parent, axis=1) for leaf in pivots)
    index = jnp.clip(jnp.where(near, index, modes) + fresh.index, 0, 2 * modes)
    return Nested(jnp.hstack([pivots.parent, jnp.where(near, parent, fresh.parent)]), jnp.hstack([pivots.index, index]))


def _scaled(chain: Chain, factor: AnyArray) -> Chain:
    return Chain(chain.first * factor[:, None], chain.middle * factor[None, None, :, None], chain.last * factor[None])
