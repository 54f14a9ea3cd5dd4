"""The train of a characteristic function that is a black box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.kernels import kernel
from ...tt._contraction import Chain
from ...tt._frozen import Pivots, assemble, freeze
from ...tt._matrix import interpolate, matmul
from ...tt._sweep import Fibres, approximate, columns_at, pointwise, tabulate
from .._common._law import Function, StandardisedLaw
from .._common._probes import RADII

_DAMPING = 4  # Only speed rests on this: the cross weights frequency u by (1 + this·u²)^(-1/2).
# Only speed rests on these: fresh columns are drawn from the weighted modulus of φ, to this power.
_FLATTENING, _LEAST_ODDS = 0.9, 1e-12
# The error estimate rests on these.
_COARSE_BASIS = 0.75  # The share of the nodes that the poorer interpolation has.
_PINV_CUTOFF = 1e-10  # Directions that its fit at the finer one's nodes leaves out.


class Axes(NamedTuple):
    """The few frequencies on each axis from which φ is interpolated to the whole grid, in the train's order.

    Attributes:
        order: the asset on each axis.
        nodes: the frequencies, (d, size).
        weights: how much of the weighted grid each stands for, (d, size).
        fine: the interpolation, (d, grid, size), from weighted values at the nodes.
        coarse: a poorer one, of lower rank.
    """

    order: Array
    nodes: Array
    weights: Array
    fine: Array
    coarse: Array


def damping(u: Any) -> Any:
    """Payoffs damp each frequency like 1/u, so the cross spends its rank on low ones."""
    return (1 + _DAMPING * u**2) ** -0.5


@kernel(5)
def compress(law: StandardisedLaw, order: Array, grid: Array, others: Array, nudges: tuple, size: int) -> Axes:
    """Finds each axis' nodes from fibres through the points `others` (d, samples, d). All is in the train's order."""
    functions = [law.function(), *(law.derivative(nudge) for nudge in nudges)]
    axes, back, fewer = jnp.arange(len(order)), jnp.argsort(order), int(size * _COARSE_BASIS)

    def one_axis(inputs: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        site, frequencies, through = inputs
        points = jnp.where((axes == order[site])[None, None], frequencies[:, None, None], through[None, :, back])
        weight = damping(frequencies)[:, None] * damping(jnp.abs(through).max(axis=1))[None]
        blocks = [phi(points.reshape(-1, len(axes))).reshape(weight.shape) * weight for phi in functions]
        samples = jnp.concatenate(blocks, axis=1)
        fine, rows = interpolate(samples, size)
        # Built from half the fibres, the coarse basis also shows whether there were too few of them.
        half, _ = interpolate(samples[:, ::2], fewer)
        coarse = matmul(half, jnp.linalg.pinv(half[rows], rtol=_PINV_CUTOFF))
        norms = jnp.linalg.norm(fine, axis=0)
        undo = 1 / (damping(frequencies)[:, None] * norms[None])
        return frequencies[rows], damping(frequencies[rows]) * norms, fine * undo, coarse * undo

    return Axes(order, *jax.lax.map(one_axis, (axes, grid, others)))


def _fibres(phi: Function, axes: Axes) -> Fibres:
    back, sites = jnp.argsort(axes.order), np.arange(len(axes.order))
    plain = pointwise(phi, axes.nodes[back])

    def fibres(site: Array, behind: Array, rows: Array, columns: Array) -> Array:
        left = jnp.prod(jnp.where(behind[None], axes.weights[sites, rows], 1), axis=1)
        right = jnp.prod(jnp.where((~behind & (sites != site))[None], axes.weights[sites, columns], 1), axis=1)
        weight = left[:, None, None] * axes.weights[site][None, :, None] * right[None, None]
        return plain(axes.order[site], jnp.asarray(behind)[back], rows[:, back], jnp.asarray(columns)[:, back]) * weight

    return fibres


@kernel()
def fresh_columns(axes: Axes, moduli: Array, uniform: Array) -> Array:
    """Draws for a cross, from the `moduli` of a survey and `uniform` numbers (d, sweeps, count)."""
    radii = np.append(0, RADII)
    decay = jax.vmap(jnp.interp, (0, None, 0))(abs(axes.nodes), radii, jnp.pad(moduli[axes.order], ((0, 0), (1, 0))))
    return columns_at(uniform, (jnp.nan_to_num(axes.weights, nan=1.0) * jnp.exp(decay)) ** _FLATTENING + _LEAST_ODDS)


@kernel(3)
def cross_law(law: StandardisedLaw, axes: Axes, draws: Array, rank: int) -> Chain:
    return approximate(_fibres(law.function(), axes), draws, rank)


@kernel(4)
def cross_movable(law: StandardisedLaw, axes: Axes, draws: Array, nudges: tuple, rank: int) -> Pivots:
    """A cross whose columns include derivatives of φ, so that its bases can see a change of any parameter."""
    return freeze(
        _fibres(law.function(), axes), [_fibres(law.derivative(nudge), axes) for nudge in nudges], draws, rank
    )


def table(phi: Function, axes: Axes) -> Chain:
    """The exact train of `phi` at all nodes."""
    return tabulate(_fibres(phi, axes), *axes.nodes.shape)


def follow(phi: Function, axes: Axes, pivots: Pivots) -> Chain:
    """The train of `phi` from a frozen cross."""
    return assemble(_fibres(phi, axes), pivots)
