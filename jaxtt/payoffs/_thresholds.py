"""Quadrature over a threshold k, from one end of a range up to any number of strikes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import chebyshev
from .._core.arrays import round_up
from .._core.loops import scan

# Only speed rests on these.
_CORE = 3.0  # Nodes are about evenly spaced within this many widths of a peak, and thin out beyond.
_NODES_PER_EXPONENT, _SPARED_NODES, _FEWEST_NODES = 1.75, 6, 16  # The first guess, fitted to worst-ofs on real stocks.
_SLIVER = 1e-3  # The least length of the range, in cores, where all strikes lie beyond it.
_SAME_EDGE = 1e-9  # A strike this close below an edge counts as on it, so none falls between two that are equal.
_BISECTIONS = 54  # One for each bit of a node.
# The error estimate rests on these: it is this share of the sum of this many last coefficients.
_TAIL_SHARE, _TAIL_TERMS = 0.25, 3


class ThresholdRule(NamedTuple):
    """Nodes (n,), weights (strikes, n) and null rules (rules, n)."""

    nodes: Array
    weights: Array
    probes: Array


def first_nodes(tail_exponent: float) -> int:
    """A first guess at the size of a rule with an error of exp(-tail_exponent)."""
    return round_up(max(_FEWEST_NODES, _NODES_PER_EXPONENT * tail_exponent - _SPARED_NODES))


def partial_integrals(
    limit: Array, side: int, low: Array, high: Array, peaks: Array, widths: Array, nodes: int
) -> ThresholdRule:
    """A rule for ∫ f(k) dk from each `limit` up to `high` (side 1), or from `low` up to each `limit` (side -1).

    f is interpolated at Chebyshev points in t(k) = Σ_j asinh((k − peaks_j) / (3·widths_j)), which resolves narrow
    and wide assets side by side, and the interpolant is integrated exactly. So all strikes share the nodes. Only
    `limit` is differentiated: the integral does not depend on where the nodes are.
    """
    low, high, peaks, cores = jax.lax.stop_gradient((low, high, peaks, _CORE * widths))
    limit = jnp.where(limit < low, low, jnp.where(limit > high, high, limit))
    sliver = _SLIVER * jnp.minimum(high - low, cores.min())
    if side > 0:
        low = jnp.minimum(jax.lax.stop_gradient(limit).min(), high - sliver)
    else:
        high = jnp.maximum(jax.lax.stop_gradient(limit).max(), low + sliver)

    def stretch(k: Array) -> Array:
        return jnp.arcsinh((k[:, None] - peaks[None]) / cores[None]).sum(axis=1)

    points, _ = chebyshev.grid(nodes)
    ends = stretch(jnp.concatenate([jnp.stack([low, high]), limit]))
    middle, half = jax.lax.stop_gradient(((ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2))
    targets = middle + half * points
    if len(peaks) == 1:
        k = peaks[0] + cores[0] * jnp.sinh(targets)
    else:

        def bisect(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            k, step = state
            return (k + jnp.where(stretch(k) < targets, step, -step), step / 2), None

        (k, _), _ = scan(bisect, (jnp.full(nodes, (low + high) / 2), (high - low) / 4), length=_BISECTIONS)
    jacobian = half / jnp.sum(jax.lax.rsqrt((k[:, None] - peaks[None]) ** 2 + cores[None] ** 2), axis=1)
    return _to_end(k, jacobian, (ends[2:] - middle) / half, side)


def piecewise_integrals(limit: Array, side: int, edges: Array, width: Array, nodes: int) -> ThresholdRule:
    """The same from the lowest of the `edges` to the highest, for an f that peaks at 0 and has a kink at each.

    Each piece has its own nodes, which move with its ends, so no derivative ever sees a kink pass a node.
    """
    core, points = _CORE * jax.lax.stop_gradient(width), chebyshev.grid(nodes)[0]
    ends, limit = jnp.arcsinh(jnp.sort(edges) / core), jnp.arcsinh(limit / core)

    def piece(start: Array, stop: Array) -> ThresholdRule:
        middle, half = (start + stop) / 2, (stop - start) / 2
        begun, ended = limit >= start - _SAME_EDGE, limit >= stop - _SAME_EDGE
        inside = begun & ~ended
        position = jnp.where(inside, (limit - middle) / jnp.where(inside, half, 1.0), jnp.where(ended, 1.0, -1.0))
        targets = middle + half * points
        return _to_end(core * jnp.sinh(targets), half * core * jnp.cosh(targets), position, side)

    k, weights, probes = jax.vmap(piece)(ends[:-1], ends[1:])
    apart = probes[:, :, None] * np.eye(len(k))[:, None, :, None]
    return ThresholdRule(k.reshape(-1), weights.transpose(1, 0, 2).reshape(len(limit), -1), apart.reshape(-1, k.size))


def _to_end(k: Array, jacobian: Array, positions: Array, side: int) -> ThresholdRule:
    """From each of the `positions` in [-1, 1] to the end `side`, where the Chebyshev points map to `k`."""
    _, to_series = chebyshev.grid(len(k))
    series = chebyshev.polynomials(positions, len(k) + 1)
    at_end = float(side) ** np.arange(len(k) + 1)
    weights = side * (at_end[None] - series.T) @ np.polynomial.chebyshev.chebint(to_series)
    return ThresholdRule(k, weights * jacobian[None], to_series[-_TAIL_TERMS:] * _TAIL_SHARE * jacobian[None])
