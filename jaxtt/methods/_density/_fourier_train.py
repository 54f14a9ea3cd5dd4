"""The train of a characteristic function that is a black box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import AnyArray
from ...dynamics._base import Model
from ...tt._matrix import interpolate, matmul
from ...tt._sweep import Chain, Fibres, Skeleton, approximate, last_core, pointwise, sweep
from ._survey import exponent

Function = Callable[[Array], Array]


class Law(NamedTuple):
    """A model at a maturity, in standard units that follow its parameters. Most of a move then leaves φ as it was."""

    model: Model
    maturity: AnyArray
    probe: AnyArray

    def frame(self) -> tuple[Array, Array]:
        """The mean and scale of each log return."""
        axes = jnp.diag(self.probe)
        curved, flat = exponent(self.model, self.maturity, jnp.concatenate([axes, 1e-4 * axes])).reshape(2, -1)
        return flat.imag / (1e-4 * self.probe), jnp.sqrt(-2 * curved.real) / self.probe

    def function(self) -> Function:
        """φ of the standardised log returns, at points (batch, d)."""
        mean, scale = self.frame()

        def phi(points: Array) -> Array:
            u = points * (1 / scale)[None]
            return jnp.exp(exponent(self.model, self.maturity, u) - 1j * jnp.sum(u * mean[None], axis=1))

        return phi

    def slope(self, nudge: Any) -> Function:
        """The derivative of `function` along `nudge`, a tangent of (model, maturity)."""

        def derivative(points: Array) -> Array:
            def phi(model: Model, maturity: Array) -> Array:
                return Law(model, maturity, self.probe).function()(points)

            values = jax.jvp(phi, (self.model, self.maturity), nudge)[1]
            return jnp.where(jnp.isfinite(values), values, 0)

        return derivative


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


class Pivots(NamedTuple):
    """The last two sweeps of a cross. They give a train that is linear in φ, with no linear algebra left in it."""

    forward: Skeleton
    backward: Skeleton


def damping(u: Any) -> Any:
    """Payoffs damp each frequency like 1/u, so the cross spends its rank on low ones."""
    return (1 + 4 * u**2) ** -0.5


@jax.jit(static_argnums=5)
def compress(law: Law, order: Array, grid: Array, others: Array, nudges: tuple, size: int) -> Axes:
    """Finds each axis' nodes from fibres through the points `others` (d, samples, d). All is in the train's order."""
    functions = [law.function(), *(law.slope(nudge) for nudge in nudges)]
    axes, back, fewer = jnp.arange(len(order)), jnp.argsort(order), size * 3 // 4

    def one_axis(inputs: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        site, frequencies, through = inputs
        points = jnp.where((axes == order[site])[None, None], frequencies[:, None, None], through[None, :, back])
        weight = damping(frequencies)[:, None] * damping(jnp.abs(through).max(axis=1))[None]
        blocks = [phi(points.reshape(-1, len(axes))).reshape(weight.shape) * weight for phi in functions]
        samples = jnp.concatenate(blocks, axis=1)
        fine, rows = interpolate(samples, size)
        # Built from half the fibres, the coarse basis also shows whether there were too few of them.
        half, _ = interpolate(samples[:, ::2], fewer)
        coarse = matmul(half, jnp.linalg.pinv(half[rows], rtol=1e-10))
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


@jax.jit(static_argnums=3)
def cross_law(law: Law, axes: Axes, draws: Array, rank: int) -> Chain:
    return approximate(_fibres(law.function(), axes), draws, rank)


@jax.jit(static_argnums=4)
def cross_movable(law: Law, axes: Axes, draws: Array, nudges: tuple, rank: int) -> Pivots:
    """A cross whose columns include derivatives of φ, so that its bases can see a change of any parameter."""
    plain = _fibres(law.function(), axes)
    slopes = [_fibres(law.slope(nudge), axes) for nudge in nudges]

    def fibres(site: Array, behind: Array, rows: Array, columns: Array) -> Array:
        nudged = [slope(site, behind, rows, columns[start :: len(slopes)]) for start, slope in enumerate(slopes)]
        return jnp.concatenate([plain(site, behind, rows, columns), *nudged], axis=2)

    skeletons = sweep(fibres, draws, rank)
    return Pivots(jax.tree.map(lambda a: a[-1], skeletons), jax.tree.map(lambda a: a[-2, ::-1], skeletons))


def tabulate(phi: Function, axes: Axes) -> Chain:
    """Two or three axes need no cross: φ at all their nodes, between identities, is an exact train."""
    assets, size = axes.nodes.shape
    fibres, identity = _fibres(phi, axes), jnp.eye(size, dtype=complex)
    indices = jnp.tile(jnp.arange(size)[:, None], (1, assets))

    def slab(row: AnyArray) -> Array:
        return fibres(jnp.asarray(1), jnp.arange(assets) < 1, row[None], indices[: size if assets == 3 else 1])[0]

    if assets == 2:
        return Chain(identity, jnp.zeros((0, size, size, size), complex), jax.vmap(slab)(indices)[:, :, 0])
    return Chain(identity, jax.lax.map(jax.checkpoint(slab), indices)[None], identity)


def assemble(phi: Function, axes: Axes, pivots: Pivots) -> Chain:
    """φ ≈ Σ_k U_1 ⋯ U_(k−1) E_k V_(k+1) ⋯ V_d, as one train of twice the rank.

    U and V are the frozen interpolating cores of the two sweeps. E_k is the fibre of φ at their pivots, less what
    U_k interpolates of it; the last is the fibre itself.
    """
    fibres, (forward, backward) = _fibres(phi, axes), pivots
    bonds, rank, size, _ = forward.cores.shape
    sites = jnp.arange(bonds + 1)

    @jax.checkpoint
    def excess(inputs: tuple[Array, ...]) -> Array:
        site, left, right, core, rows = inputs
        values = fibres(site, sites < site, left, right).reshape(rank * size, rank)
        return (values - matmul(core.reshape(-1, rank), values[rows])).reshape(rank, size, rank)

    lefts = jnp.concatenate([forward.pivots[:1], forward.pivots[:-1]])
    extra = jax.lax.map(excess, (sites[:-1], lefts, backward.pivots, forward.cores, forward.rows))
    upper = jnp.concatenate([forward.cores, extra], axis=3)
    returning = backward.cores.transpose(0, 3, 2, 1)
    lower = jnp.concatenate([jnp.zeros_like(returning), returning], axis=3)
    last = jnp.concatenate([last_core(fibres, forward.pivots), returning[-1, :, :, 0]])
    return Chain(upper[0, 0], jnp.concatenate([upper[1:], lower[:-1]], axis=1), last)
