"""The contraction of a normal law's train, with exact derivatives in its correlations.

Weights have shape (assets, products, size).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._core.loops import scan
from ...tt._contraction import Chain, contract, push
from ...tt._matrix import matmul

_STAGES = 3  # Only speed rests on this. A scan needs a stack of one height, so the stack grows in this many stages.


@jax.custom_jvp
def contract_normal(chain: Chain, weights: Array, derivatives: Array, change: Array) -> Array:
    """`contract` for the train of a normal law, with exact derivatives in its correlations.

    ∂φ/∂ρ_ij = (iu_i)(iu_j)φ, so the derivative is the same train with the weights of axes i and j multiplied by
    `derivatives` (assets, size, size), the matrices of iu. That holds at any rank, even 1, where a train that was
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


class _Walk(NamedTuple):
    """A train and its weights as seen from one end. `steep` are the weights of a marked axis."""

    chain: Chain
    weights: Array
    steep: Array

    def reversed(self) -> "_Walk":
        first, middle, last = self.chain
        return _Walk(Chain(last.T, middle[::-1].transpose(0, 3, 2, 1), first.T), self.weights[::-1], self.steep[::-1])

    def vectors(self, facing: Array | None = None) -> tuple[Array, Array, Array | None]:
        """At each bond, the vector from this end, and the same with the last axis marked.

        Given the vectors `facing` it from the other end, also the gradients in the inner axes' weights.
        """

        def step(vector: Array, site: tuple) -> tuple[Array, tuple]:
            core, plain, steep, opposite = site
            open_axis = matmul(vector, core.reshape(len(core), -1)).reshape(*plain.shape, -1)
            vector, marked = (jnp.sum(open_axis * each[:, :, None], axis=1) for each in (plain, steep))
            return vector, (
                vector,
                marked,
                None if opposite is None else jnp.sum(open_axis * opposite[:, None], axis=2),
            )

        start, marked_start = (matmul(each[0], self.chain.first) for each in (self.weights, self.steep))
        sites: tuple = (self.chain.middle, self.weights[1:-1], self.steep[1:-1], facing)
        _, (plain, marked, gradient) = scan(step, start, sites)
        return jnp.concatenate([start[None], plain]), jnp.concatenate([marked_start[None], marked]), gradient

    def pairs(self, marked: Array, facing: Array) -> tuple[Array, Array]:
        """Carries each of the first axes' `marked` vectors to the last of them, closing it at each axis on the way.

        `facing[k]` is the vector from the other end with axis k + 1 marked. Returns the values with two of these
        axes marked, and the carried vectors.
        """
        count = len(marked)
        stack, columns = marked[:0], [jnp.zeros((1, count, marked.shape[1]), marked.dtype)]

        def step(stack: Array, site: tuple) -> tuple[Array, Array]:
            slot, joining, opposite, weights, core = site
            stack = jnp.where(slot[:, None, None], joining[None], stack)
            return jax.vmap(push, (0, None, None))(stack, weights, core), jnp.sum(stack * opposite[None], axis=2)

        for stage in filter(len, np.array_split(np.arange(count - 1), _STAGES)):
            part, height = slice(stage[0], stage[-1] + 1), stage[-1] + 1
            stack = jnp.pad(stack, ((0, height - len(stack)), (0, 0), (0, 0)))
            slots = np.eye(height, dtype=bool)[part]
            sites = (slots, marked[part], facing[part], self.weights[1:][part], self.chain.middle[part])
            stack, closed = scan(step, stack, sites)
            columns.append(jnp.pad(closed, ((0, 0), (0, count - height), (0, 0))))
        return jnp.concatenate(columns).transpose(1, 0, 2), jnp.concatenate([stack, marked[-1:]])


def _sweep_both_ways(paired: bool, chain: Chain, weights: Array, derivatives: Array) -> tuple[Array, Array, Array]:
    return marked_sweeps(paired, chain, weights, jax.vmap(matmul)(weights, derivatives))


def marked_sweeps(paired: bool, chain: Chain, weights: Array, steep: Array) -> tuple[Array, Array, Array]:
    """The values, their gradients in the weights, and if `paired` the values with axes i < j on `steep` weights."""
    left = _Walk(chain, weights, steep)
    right = left.reversed()
    rights, marked_rights, _ = right.vectors()
    lefts, marked_lefts, inner = left.vectors(rights[:-1][::-1])
    assert inner is not None
    gradient = jnp.concatenate([matmul(rights[-1], chain.first.T)[None], inner, matmul(lefts[-1], chain.last)[None]])
    value = jnp.sum(lefts[0] * rights[-1], axis=1)
    if not paired:
        return value, gradient, jnp.zeros((), value.dtype)
    half = len(weights) // 2
    low, from_left = left.pairs(marked_lefts[:half], marked_rights[::-1])
    high, from_right = right.pairs(marked_rights[: len(weights) - half], marked_lefts[::-1])
    across = jnp.sum(from_left[:, None] * from_right[None, ::-1], axis=3)
    high = jnp.pad(high[::-1, ::-1].transpose(1, 0, 2), ((0, 0), (half, 0), (0, 0)))
    return value, gradient, jnp.concatenate([jnp.concatenate([low, across], axis=1), high])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sensitivities(paired: bool, chain: Chain, weights: Array, derivatives: Array, change: Array) -> tuple[Array, ...]:
    return _sweep_both_ways(paired, chain, weights, derivatives)


@functools.partial(_sensitivities.defjvp, symbolic_zeros=True)
def _sensitivities_jvp(paired: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    chain, weights, derivatives, change = primals
    weights = weights + _second_order_only(change)
    moved = jnp.zeros_like(weights) if isinstance(tangents[1], SymbolicZero) else tangents[1]
    result, tangent = jax.jvp(lambda w: _sweep_both_ways(paired, chain, w, derivatives), (weights,), (moved,))
    if isinstance(tangents[3], SymbolicZero):
        return result, tangent

    def reweighted(pair: Array) -> tuple[Array, ...]:
        axes = jnp.arange(len(weights))[:, None, None]
        marked = (axes == pair[0]) | (axes == pair[1])
        operators = jnp.where(marked, derivatives, jnp.eye(derivatives.shape[1])[None])
        value, gradient, pairs = _sweep_both_ways(paired, chain, jax.vmap(matmul)(weights, operators), derivatives)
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
