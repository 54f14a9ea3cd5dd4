"""Oversampled cross sweeps at a fixed rank: pure, and of one shape at every site."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, namespace
from .._core.loops import scan
from ._contraction import Chain
from ._matrix import interpolate, regress

#: For predictions of work: the operations that a cross spends on each complex entry, for each unit of rank.
COMPLEX_CROSS_WORK = 50.0
TABULATED = 3  # Up to this many axes, all values cost no more than a cross.
_FEWEST_FRESH = 8  # Only speed rests on this: fresh columns at a site, where half the rank is fewer.

#: `fibres(site, behind, rows, columns)` has shape (rows, size, columns). Its entry (a, i, b) is the function where
#: the axes in the mask `behind` take their index from `rows[a]`, `site` takes i, and the rest follow `columns[b]`.
Fibres = Callable[[Array, Array, Array, Array], Array]


class Skeleton(NamedTuple):
    """One sweep, in the order of its steps.

    Attributes:
        cores: interpolating cores, (d - 1, rank, size, rank). Only row 0 of the first is part of the train.
        rows: the chosen rows of each core, flattened over (rank, size).
        pivots: those rows as whole multi-indices, (d - 1, rank, d).
        fits: None, unless there are spare rows. Then the above have as many more on their second axis, and these take
            the values at all of them to the `rank` coefficients of a core, (d - 1, rank, rank + spare).
    """

    cores: Array
    rows: Array
    pivots: Array
    fits: Array | None


def pointwise(function: Callable[[Array], Array], table: Array) -> Fibres:
    """Fibres of a function of points (batch, d), where index i on axis j stands for `table[j, i]`."""
    axes = jnp.arange(len(table))

    def fibres(site: Array, behind: Array, rows: Array, columns: Array) -> Array:
        outer = jnp.where(behind[None, None], table[axes, rows][:, None], table[axes, columns][None])
        points = jnp.where((axes == site)[None, None, None], table[site][None, :, None, None], outer[:, None])
        return function(points.reshape(-1, len(table))).reshape(points.shape[:-1])

    return fibres


def oversampled(rank: int) -> int:
    """How many columns a site should see to keep `rank` of them."""
    return rank + max(_FEWEST_FRESH, rank // 2)


def draw_columns(rng: np.random.Generator, odds: np.ndarray, sweeps: int, count: int) -> np.ndarray:
    """Random multi-indices (sweeps, count, d), with axis j drawn in proportion to `odds[j]`."""
    return columns_at(rng.random((len(odds), sweeps, count)), odds)


def columns_at(uniform: AnyArray, odds: AnyArray) -> AnyArray:
    """The same from `uniform` numbers (d, sweeps, count), on the host or in a kernel."""
    xp = namespace(uniform, odds)
    bounds = xp.cumsum(odds, axis=1)
    levels = uniform * bounds[:, -1:, None]
    if xp is np:
        places = np.array([np.searchsorted(*axis, side="right") for axis in zip(bounds, levels, strict=True)])
    else:  # A kernel's axes are short, and comparing with every bound needs no loop.
        places = (bounds[:, None, None] <= levels[..., None]).sum(axis=3)
    return xp.moveaxis(places, 0, 2).astype(np.int32)


def sweep(fibres: Fibres, draws: Array, rank: int, spare: int = 0) -> Skeleton:
    """Sweeps back and forth, once for each of `draws`, ending left to right. Returns every sweep's skeleton.

    Each site sees the `rank` pivots of the sweep before and the rest of its draws as fresh columns, and keeps the
    leading directions. Without fresh columns the error stalls: pivots alone never see what they have missed.
    With `spare` rows, each site is fitted by least squares in place of interpolation.
    """
    sweeps, _, dimension = draws.shape
    axes = jnp.arange(dimension, dtype=jnp.int32)

    def one_sweep(opposite: Array, inputs: tuple[Array, Array]) -> tuple[Array, Skeleton]:
        forward, fresh = inputs
        position = jnp.where(forward, axes, axes[::-1])

        def one_site(pivots: Array, step: tuple[Array, Array]) -> tuple[Array, Skeleton]:
            number, columns = step
            site = position[number]
            values = fibres(site, position < number, pivots, jnp.concatenate([columns, fresh]))
            size = values.shape[1]
            matrix = values.reshape(len(pivots) * size, -1)
            basis, rows, fit = regress(matrix, rank, spare) if spare else (*interpolate(matrix, rank), None)
            parent, index = jax.lax.div(rows, jnp.int32(size)), jax.lax.rem(rows, jnp.int32(size))
            pivots = jnp.where((axes == site)[None], index[:, None], pivots[parent])
            return pivots, Skeleton(basis.reshape(-1, size, rank), rows, pivots, fit)

        _, skeleton = scan(one_site, jnp.zeros((rank + spare, dimension), jnp.int32), (axes[:-1], opposite))
        return skeleton.pivots[::-1, :rank], skeleton

    start = jnp.broadcast_to(draws[0, :rank], (dimension - 1, rank, dimension))
    forward = np.arange(sweeps)[::-1] % 2 == 0
    return scan(one_sweep, start, (forward, draws[:, rank:]))[1]


def last_core(fibres: Fibres, pivots: Array) -> Array:
    """The function itself along the last axis, at the final pivots of a left-to-right sweep."""
    dimension = pivots.shape[-1]
    return fibres(jnp.asarray(dimension - 1), jnp.arange(dimension) < dimension - 1, pivots[-1], pivots[-1, :1])[..., 0]


def approximate(fibres: Fibres, draws: Array, rank: int, spare: int = 0) -> Chain:
    """The train that interpolates a function of two or more axes, or with `spare` rows is fitted to it."""
    cores, _, pivots, fits = jax.tree.map(lambda each: each[-1], sweep(fibres, draws, rank, spare))
    middle, last = cores[1:], last_core(fibres, pivots)
    if fits is not None:
        middle, last = jnp.einsum("krp,kpas->kras", fits[:-1], middle), fits[-1] @ last
    return Chain(cores[0, 0], middle, last)


def tabulate(fibres: Fibres, dimension: int, size: int) -> Chain:
    """Two or three axes need no cross: all their values, between identities, are an exact train of rank `size`."""
    indices = jnp.tile(jnp.arange(size)[:, None], (1, dimension))

    def slab(row: Array) -> Array:
        return fibres(jnp.asarray(1), jnp.arange(dimension) < 1, row[None], indices[: size if dimension == 3 else 1])[0]

    table = jax.lax.map(jax.checkpoint(slab), indices) if dimension == 3 else jax.vmap(slab)(indices)
    identity = jnp.eye(size, dtype=table.dtype)
    if dimension == 3:
        return Chain(identity, table[None], identity)
    return Chain(identity, jnp.zeros((0, size, size, size), table.dtype), table[:, :, 0])


def evaluations(dimension: int, size: int, rank: int, sweeps: int, columns: int) -> int:
    """How many values of the function `approximate` asks for. The `rank` counts any spare rows."""
    return rank * size * (sweeps * (dimension - 1) * columns + 1)
