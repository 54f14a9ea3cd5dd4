"""Expectations of products: a train contracted with one weight vector for each axis and product.

Weights have shape (assets, products, size).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ...tt._matrix import matmul
from ...tt._sweep import Chain


def _push(vectors: Array, weights: Array, core: Array) -> Array:
    """Carries vectors (products, rank) through one core. All products share one matrix product."""
    pairs = weights[:, :, None] * vectors[:, None, :]
    return matmul(pairs.reshape(len(pairs), -1), core.transpose(1, 0, 2).reshape(-1, core.shape[2]))


def contract(chain: Chain, weights: Array) -> Array:
    vectors = matmul(weights[0], chain.first)
    if len(weights) == 1:
        return vectors[:, 0]
    vectors, _ = jax.lax.scan(lambda left, site: (_push(left, *site), None), vectors, (weights[1:-1], chain.middle))
    return jnp.sum(vectors * matmul(weights[-1], chain.last.T), axis=1)


@jax.custom_jvp
def contract_normal(chain: Chain, weights: Array, slopes: Array, change: Array) -> Array:
    """`contract` for the train of a normal law, with exact derivatives in its correlations.

    ∂φ/∂ρ_ij = (iu_i)(iu_j)φ, so the derivative is the same train with the weights of axes i and j multiplied by
    `slopes` (assets, size, size), the matrices of iu. That holds at any rank, even 1, where a train that was
    differentiated as it stands would be blind to correlation. `change` (d, d) is zero and carries their tangent.
    """
    return contract(chain, weights)


@functools.partial(contract_normal.defjvp, symbolic_zeros=True)
def _contract_normal_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, weights, _, change = tangents
    paired = not isinstance(change, SymbolicZero)
    value, gradient, pairs = _sensitivities(paired, *primals)
    tangent = jnp.zeros_like(value)
    if not isinstance(weights, SymbolicZero):
        tangent += jnp.sum(gradient * weights, axis=(0, 2))
    if paired:
        tangent += jnp.sum(pairs * change[:, :, None], axis=(0, 1))
    return value, tangent


def _sweep_both_ways(paired: bool, chain: Chain, weights: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """The values, their gradients in the weights, and if `paired` their derivatives in ρ_ij for i < j."""
    assets, products, size = weights.shape
    steep = jax.vmap(matmul)(weights, slopes)
    start = matmul(weights[0], chain.first)

    def forward(left: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
        return _push(left, *site), left

    end, lefts = jax.lax.scan(forward, start, (weights[1:-1], chain.middle))

    def backward(right: Array, site: tuple) -> tuple[Array, tuple[Array, Array]]:
        left, plain, marked, core = site
        open_axis = matmul(right, core.transpose(2, 1, 0).reshape(len(core), -1)).reshape(products, size, -1)
        closed = [jnp.sum(open_axis * vector[:, :, None], axis=1) for vector in (plain, marked)]
        return closed[0], (jnp.sum(open_axis * left[:, None], axis=2), closed[1])

    sites: tuple = (lefts, weights[1:-1], steep[1:-1], chain.middle)
    right, (inner, marked_rights) = jax.lax.scan(backward, matmul(weights[-1], chain.last.T), sites, reverse=True)
    gradient = jnp.concatenate([matmul(right, chain.first.T)[None], inner, matmul(end, chain.last)[None]])
    value = jnp.sum(start * right, axis=1)
    if not paired:
        return value, gradient, jnp.zeros((), value.dtype)

    def mark(stack: Array, site: tuple) -> tuple[Array, Array]:
        """Row i of `stack` is the left vector with axis i marked. This site's own mark joins it."""
        own, left, plain, marked, core, marked_right = site
        closed = jnp.sum(stack * marked_right[None], axis=2)
        own = own[:, None, None]
        rows = jnp.where(own, left[None], stack), jnp.where(own, marked[None], plain[None])
        return jax.vmap(_push, (0, 0, None))(*rows, core), closed

    slots = np.eye(assets - 1, dtype=bool)
    stack = jnp.where(slots[0][:, None, None], matmul(steep[0], chain.first)[None], 0)
    stack, closed = jax.lax.scan(mark, stack, (slots[1:], *sites, marked_rights))
    final = jnp.sum(stack * matmul(steep[-1], chain.last.T)[None], axis=2)
    pairs = jnp.concatenate([closed, final[None]]).transpose(1, 0, 2)
    return value, gradient, jnp.pad(pairs, ((0, 1), (1, 0), (0, 0)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sensitivities(paired: bool, chain: Chain, weights: Array, slopes: Array, change: Array) -> tuple[Array, ...]:
    return _sweep_both_ways(paired, chain, weights, slopes)


@functools.partial(_sensitivities.defjvp, symbolic_zeros=True)
def _sensitivities_jvp(paired: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    chain, weights, slopes, change = primals
    weights = weights + _second_order_only(change)
    moved = jnp.zeros_like(weights) if isinstance(tangents[1], SymbolicZero) else tangents[1]
    result, tangent = jax.jvp(lambda w: _sweep_both_ways(paired, chain, w, slopes), (weights,), (moved,))
    if isinstance(tangents[3], SymbolicZero):
        return result, tangent

    def reweighted(pair: Array) -> tuple[Array, ...]:
        axes = jnp.arange(len(weights))[:, None, None]
        marked = (axes == pair[0]) | (axes == pair[1])
        operators = jnp.where(marked, slopes, jnp.eye(slopes.shape[1])[None])
        value, gradient, pairs = _sweep_both_ways(paired, chain, jax.vmap(matmul)(weights, operators), slopes)
        return value, jax.vmap(matmul)(gradient, operators.transpose(0, 2, 1)), pairs

    upper = np.triu_indices(len(weights), 1)
    by_pair, steps = jax.lax.map(reweighted, jnp.stack(upper, axis=1)), tangents[3][upper]
    return result, tuple(
        part + jnp.tensordot(steps.astype(each.dtype), each, axes=1)
        for part, each in zip(tangent, by_pair, strict=True)
    )


@jax.custom_jvp
def _second_order_only(change: Array) -> Array:
    return jnp.zeros(())


@_second_order_only.defjvp
def _refuse_third_order(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise NotImplementedError(
        "A derivative of third or higher order cannot be taken in a parameter that moves the correlations. "
        "Take that derivative first or second, and the others after it."
    )
