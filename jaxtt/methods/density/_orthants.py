"""Derivatives of products of plain steps, with no train left to differentiate.

Under a normal law such a product's expectation is the probability P(z) of an orthant, with z the thresholds in
standard units. Two sweeps of the train give its gradient and Hessian in z, and ∂P/∂ρ_ij = ∂²P/∂z_i∂z_j (Plackett,
1954). JAX is then left with the quadratic that has those derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.kernels import kernel
from ...payoffs._expansion import Expansion, Steps
from .._common._tally import value_of
from . import _hermite as hermite
from ._correlation_greeks import marked_sweeps
from ._hermite import NormalTrain
from ._normal_kernels import in_order

# Two kernels work the thresholds out. Round-off over the least standard deviation parts them by less than this, and
# a different choice of nodes by more.
_SAME = 0.02


class Orthants(NamedTuple):
    """P at z (products, d) and its two derivatives there; or with a leading axis, for many laws."""

    z: Array
    value: Array
    gradient: Array
    hessian: Array

    def price(self, expansion: Expansion, scale: Array, corr: Array) -> Array:
        """One law's undiscounted prices. They are NaN unless the thresholds are those at which P was worked out."""
        assert isinstance(expansion.factors, Steps)
        z = expansion.factors.side * expansion.factors.threshold / scale[None]
        move, change = z - stop_gradient(z), (corr - stop_gradient(corr)) * (1 - np.eye(len(corr)))
        gradient = self.gradient + jnp.einsum("pij,pj->pi", self.hessian, move) / 2
        chance = self.value + jnp.sum(gradient * move, axis=1) + jnp.tensordot(self.hessian, change / 2)
        apart = jnp.abs(jnp.arctan(stop_gradient(z)) - jnp.arctan(self.z)).max()
        return value_of(expansion, expansion.samples(chance)) * jnp.where(apart < _SAME, 1.0, jnp.nan)


def are_orthants(factors: object) -> bool:
    return isinstance(factors, Steps) and all(part is None for part in (factors.base, factors.gain, factors.spike))


@kernel()
def orthants(steps: Steps, scale: Array, train: NormalTrain, order: Array) -> Orthants:
    """For a batch of laws, and a stack of one train."""
    chain, envelope = jax.tree.map(lambda leaf: leaf[0], train)
    steps, back, laws = in_order(steps, order), jnp.argsort(order), len(scale)
    side = jnp.ravel(steps.side)[0]
    # All laws' products are swept as one list.
    rows = (steps.threshold / scale[:, None, order]).reshape(-1, len(order))
    weights, first, second = hermite.step_derivatives(Steps(rows, side), envelope, len(chain.first))
    value, opened, pairs = marked_sweeps(True, chain, weights, first)
    gradient, diagonal = (jnp.sum(opened * each, axis=2).real for each in (first, second))
    hessian = pairs.real + pairs.real.transpose(1, 0, 2) + np.eye(len(order))[:, :, None] * diagonal[None]
    found = side * rows[:, back], value.real, gradient[back].T, hessian[back][:, back].transpose(2, 0, 1)
    return Orthants(*(each.reshape(laws, -1, *each.shape[1:]) for each in found))
