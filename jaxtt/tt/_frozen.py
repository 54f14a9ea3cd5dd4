"""A cross with its choices frozen: a train that is linear in the function, with no linear algebra left in it.

So it can be differentiated. It is right for the changes of the function that the frozen cores can see.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._contraction import Chain
from ._matrix import matmul
from ._sweep import Fibres, Skeleton, last_core, sweep


class Pivots(NamedTuple):
    """The last two sweeps of a cross."""

    forward: Skeleton
    backward: Skeleton

    @property
    def rank(self) -> int:
        return self.forward.cores.shape[-1]


def freeze(plain: Fibres, derivatives: Sequence[Fibres], draws: Array, rank: int) -> Pivots:
    """A cross of two or more sweeps whose columns include the function's `derivatives`, so that it can follow them."""

    def fibres(site: Array, behind: Array, rows: Array, columns: Array) -> Array:
        nudged = [
            derivative(site, behind, rows, columns[start :: len(derivatives)])
            for start, derivative in enumerate(derivatives)
        ]
        return jnp.concatenate([plain(site, behind, rows, columns), *nudged], axis=2)

    skeletons = sweep(fibres, draws, rank)
    return Pivots(jax.tree.map(lambda a: a[-1], skeletons), jax.tree.map(lambda a: a[-2, ::-1], skeletons))


def assemble(fibres: Fibres, pivots: Pivots) -> Chain:
    """f ≈ Σ_k U_1 ⋯ U_(k−1) E_k V_(k+1) ⋯ V_d, as one train of twice the rank.

    U and V are the frozen interpolating cores of the two sweeps. E_k is the fibre of f at their pivots, less what
    U_k interpolates of it; the last is the fibre itself.
    """
    forward, backward = pivots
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
