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
_NODES_PER_DEPTH, _SPARED_NODES, _FEWEST_NODES = 1.75, 6, 16  # The first guess, fitted to worst-ofs on real stocks.
_SLIVER = 1e-3  # The least length of the range, in cores, where all strikes lie beyond it.
_BISECTIONS = 54  # One for each bit of a node.
# The error estimate rests on these: it is this share of the sum of this many last coefficients.
_TAIL_SHARE, _TAIL_TERMS = 0.25, 3


class Rule(NamedTuple):
    """Nodes (n,), weights (strikes, n) and null rules (rules, n)."""

    nodes: Array
    weights: Array
    probes: Array


def first_nodes(depth: float) -> int:
    """A first guess at the size of a rule with an error of exp(-depth)."""
    return round_up(max(_FEWEST_NODES, _NODES_PER_DEPTH * depth - _SPARED_NODES))


def partial_integrals(
    limit: Array, side: int, low: Array, high: Array, peaks: Array, widths: Array, nodes: int
) -> Rule:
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

    points, to_series = chebyshev.grid(nodes)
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
    slope = half / jnp.sum(jax.lax.rsqrt((k[:, None] - peaks[None]) ** 2 + cores[None] ** 2), axis=1)

    series = chebyshev.polynomials((ends[2:] - middle) / half, nodes + 1)
    at_end = float(side) ** np.arange(nodes + 1)
    weights = side * (at_end[None] - series.T) @ np.polynomial.chebyshev.chebint(to_series)
    return Rule(k, weights * slope[None], to_series[-_TAIL_TERMS:] * _TAIL_SHARE * slope[None])
