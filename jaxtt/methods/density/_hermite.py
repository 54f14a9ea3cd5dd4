"""The train of a standard normal vector with any correlations, in a basis of Hermite functions.

On each axis φ is interpolated by h_m(envelope·u) at Gauss–Hermite frequencies. These functions are their own
Fourier transforms, so the density needs no box, and the integral of a step against each has a closed form.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, is_traced, namespace
from ..._core.kernels import kernel
from ..._core.loops import scan
from ...payoffs._expansion import Steps, Waves
from ...tt._contraction import Chain
from ...tt._matrix import matmul
from ...tt._sweep import TABULATED, approximate, draw_columns, oversampled, tabulate
from .._common._coordinate_map import Sampled, integrated
from .._common._series import WAVE_HEIGHT

_FAR = 37.0  # h_0 is about to underflow here.
# Only speed rests on these.
SWEEPS = 2
_DAMPING = 64  # The cross weights frequency u by (1 + this·u²)^(-1/2).
_FLATTENING = 0.4  # Fresh columns are drawn from the squared weighted marginal, to this power.
_LINE_GROWTH, _LINE_HEIGHT = 5, 2  # Off the real axis the basis grows by at most exp(5), and the line is at most 2 up.
# The error estimate rests on these: the line runs this far past the basis' last turning point, and past the tails.
_PAST_BASIS, _PAST_TAILS = 2, 1
#: And on these: from so many assets on, the cross reads one spare row for so many of its rank. There the error falls
#: slowly with the rank, and by interpolation alone a finer train is at times further off than a coarser.
_SPARE_FROM, _RANK_PER_SPARE = 8, 4


class NormalTrain(NamedTuple):
    """Trains for a stack of correlation matrices, and the width of each axis' basis."""

    chain: Chain
    envelope: AnyArray

    @property
    def is_product(self) -> bool:
        return self.chain.rank == 1


class _Axis(NamedTuple):
    nodes: np.ndarray
    to_series: np.ndarray
    position: np.ndarray


def _log_weight(u: AnyArray) -> AnyArray:
    """Payoffs damp each frequency like 1/u, so the cross spends its rank on low ones."""
    return -namespace(u).log(1 + _DAMPING * u**2) / 2


@functools.cache
def _axis(size: int) -> _Axis:
    steps = np.sqrt(np.arange(1, size) / 2)
    position = np.diag(steps, 1) + np.diag(steps, -1)
    nodes = np.linalg.eigvalsh(position)
    # An odd size puts a node at u = 0, where a product's many factors near 1 have all their weight.
    nodes = (nodes - nodes[::-1]) / 2
    rows = [np.zeros(size), np.exp(-(nodes**2) / 2)]
    for order in range(size - 1):
        rows.append(np.sqrt(2 / (order + 1)) * nodes * rows[-1] - np.sqrt(order / (order + 1)) * rows[-2])
    values = np.array(rows[1:])
    return _Axis(nodes, values / np.sum(values**2, axis=0), position)


@functools.lru_cache(maxsize=32)
def draws(assets: int, rank: int, size: int, seed: int) -> np.ndarray:
    """Fresh columns, from a flattened form of the weighted function's own marginal."""
    nodes = _axis(size).nodes
    odds = np.exp(_FLATTENING * (2 * _log_weight(nodes) - nodes**2))
    rng = np.random.default_rng([seed, rank, size])
    return draw_columns(rng, np.broadcast_to(odds, (assets, size)), SWEEPS, oversampled(rank))


def spare_rows(assets: int, rank: int) -> int:
    return rank // _RANK_PER_SPARE if assets >= _SPARE_FROM else 0


def envelopes(conditional: np.ndarray, size: int, tail_exponent: float) -> np.ndarray:
    """The basis' width on axes of these variances given all the others.

    Mehler's formula makes conditional^(1/4) best in the mean square. A wider basis serves probabilities and tails
    better, so it is narrowed only as far as keeps the marginal itself right to exp(-tail_exponent).
    """
    return np.sqrt(np.maximum(np.sqrt(conditional), np.tanh(tail_exponent / size)))


def independent(groups: int, assets: int) -> NormalTrain:
    """The product of marginals, with the two further orders that derivatives in the correlations reach."""
    unit = np.tile(np.eye(1, 3), (groups, 1))
    middle = np.repeat(unit[:, None, None, :, None], max(assets - 2, 0), axis=1)
    return NormalTrain(Chain(unit[:, :, None], middle, unit[:, None, :]), np.ones((groups, assets)))


def cross_normals(corr: AnyArray, envelope: AnyArray, fresh: np.ndarray, rank: int, size: int) -> Chain:
    """A train for each of a stack of correlation matrices. Known ones are crossed one by one, by one kernel."""
    if len(corr) > 1 and is_traced(corr):
        groups = corr[:, None], jnp.asarray(envelope)[:, None]
        chains = jax.lax.map(lambda group: _cross_normal(group[0], group[1], fresh, rank, size), groups)
        return jax.tree.map(lambda leaf: leaf[:, 0], chains)
    singles = [_cross_normal(corr[at : at + 1], envelope[at : at + 1], fresh, rank, size) for at in range(len(corr))]
    return singles[0] if len(singles) == 1 else _joined(singles)


@kernel()
def _joined(chains: list[Chain]) -> Chain:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *chains)


@kernel(3, 4, shared=True)
def _cross_normal(corr: Array, envelope: Array, fresh: Array, rank: int, size: int) -> Chain:
    """For a stack of one."""
    corr, envelope = corr[0], envelope[0]
    axis, axes = _axis(size), np.arange(len(corr))
    nodes, log_weight = jnp.asarray(axis.nodes), _log_weight(axis.nodes)
    form = corr / (envelope[:, None] * envelope[None, :])

    def fibres(site: Array, behind: Array, rows: Array, cols: Array) -> Array:
        # The quadratic form splits into left, middle and right parts, so a fibre costs one exp an entry.
        is_row = np.arange(len(rows) + len(cols)) < len(rows)
        used = jnp.where(is_row[:, None], behind[None], (~behind & (axes != site))[None])
        u = jnp.where(used, nodes[jnp.concatenate([rows, cols])], 0)
        image = u @ form
        own = jnp.sum(_log_weight(u) - image * u / 2, axis=1)
        along = own[:, None] - image[:, site][:, None] * axis.nodes[None]
        middle = log_weight - form[site, site] * axis.nodes**2 / 2
        split = len(rows)
        across = image[:split] @ u[split:].T
        return jnp.exp((along[:split] + middle[None])[:, :, None] + along[split:].T[None] - across[:, None])

    whole, spare = len(corr) <= TABULATED and rank == size, spare_rows(len(corr), rank)
    first, middle, last = tabulate(fibres, len(corr), size) if whole else approximate(fibres, fresh, rank, spare)
    to_series = axis.to_series * np.exp(-log_weight)[None]
    cores = to_series @ first, jnp.einsum("ma,kras->krms", to_series, middle), last @ to_series.T
    return Chain(*(core[None] for core in cores))


def derivative_matrices(envelope: Array, size: int) -> Array:
    """Multiplication by iu, on weights."""
    return 1j * _axis(size).position[None] / envelope[:, None, None]


def _recurrence(size: int) -> tuple[AnyArray, AnyArray]:
    orders = np.arange(size)
    return np.sqrt(2 / (orders + 1)), np.sqrt(orders / (orders + 1))


def _phases(size: int) -> np.ndarray:
    """The Fourier transform of h_m is (−i)^m·√(2π)·h_m."""
    return np.array([1, -1j, -1, 1j])[np.arange(size) % 4] / np.sqrt(2 * np.pi)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _functions(y: Array, size: int) -> Array:
    """h_0(y) = exp(−y²/2), h_1(y), ..., all of the same norm, along a new last axis."""

    def step(pair: tuple[Array, Array], factors: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], factors[0] * y * pair[1] - factors[1] * pair[0]), pair[1]

    start = jnp.exp(-(y**2) / 2)
    return jnp.moveaxis(scan(step, (jnp.zeros_like(start), start), _recurrence(size))[1], 0, -1)


@_functions.defjvp
def _functions_jvp(size: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """This spares JAX the derivative of a loop."""
    (y,), (move,) = primals, tangents
    values = _functions(y, size)
    return values, _derivatives(y, values) * move[..., None]


def _derivatives(y: Array, functions: Array) -> Array:
    """h_m' = √(2m)·h_(m−1) − y·h_m."""
    return functions @ np.diag(np.sqrt(2 * np.arange(1, functions.shape[-1])), 1) - y[..., None] * functions


@functools.cache
def _tail_integrals(size: int) -> np.ndarray:
    """∫_y^∞ h_m as a combination of h_0(y), ..., h_(size−1)(y) and, in the last row, erfc(y/√2)."""
    up, down = _recurrence(size)
    table = np.zeros((size + 1, size + 1))
    table[size, 1] = np.sqrt(np.pi / 2)
    for order in range(size - 1):
        table[:, order + 2] = down[order] * table[:, order]
        table[order, order + 2] += up[order]
    return table[:, 1:]


def _tails(steps: Steps, unit: Array, size: int) -> tuple[Array, Array, Array]:
    """Each threshold in the basis' own units, the basis there, and its integrals beyond: (assets, products, ...)."""
    y = jnp.clip(steps.side * steps.threshold.T / unit, -_FAR, _FAR)
    functions, table = _functions(y, size), _tail_integrals(size)
    return y, functions, functions @ table[:-1] + jax.lax.erfc(y * 0.5**0.5)[:, :, None] * table[-1][None, None]


def _signed_phases(steps: Steps, size: int) -> Array:
    return (_phases(size) * jnp.where(np.arange(size) % 2 == 1, steps.side, 1))[None, None]


def step_derivatives(steps: Steps, envelope: Array, size: int) -> tuple[Array, ...]:
    """The weights of plain steps in standard units, and their first two derivatives in side·threshold."""
    y, functions, weights = _tails(steps, envelope[:, None], size)
    width = envelope[:, None, None]
    orders = weights, -functions / width, -_derivatives(y, functions) / width**2
    return tuple(each * _signed_phases(steps, size) for each in orders)


def step_weights(steps: Steps, scale: Array, envelope: Array, size: int) -> Array:
    unit = (scale * envelope)[:, None]
    _, functions, weights = _tails(steps, unit, size)
    if steps.gain is not None:
        weights = weights * steps.gain.T[:, :, None]
    if steps.base is not None:
        weights = weights + steps.base.T[:, :, None] * (2 * _tail_integrals(size)[-1])[None, None]
    if steps.spike is not None:
        weights = weights + (steps.spike.T / unit)[:, :, None] * functions
    return weights * _signed_phases(steps, size)


class Line(NamedTuple):
    """A trapezoid rule on the line Im x = ±height, in standard units, where waves die out instead of oscillating."""

    start: AnyArray
    step: AnyArray
    height: AnyArray
    error: AnyArray

    @classmethod
    def of(cls, scale: AnyArray, envelope: AnyArray, size: int, reach: AnyArray, points: int) -> "Line":
        xp = namespace(scale, envelope)
        frequency = np.sqrt(2 * size) / envelope
        half = xp.maximum(envelope * (np.sqrt(2 * size + 1) + _PAST_BASIS), reach + _PAST_TAILS)
        step = (2 * half + scale) / (points - 1)
        height = xp.minimum(xp.minimum(_LINE_GROWTH / frequency, _LINE_HEIGHT), WAVE_HEIGHT / scale)
        return cls(-half, step, height, xp.exp(xp.minimum(height * (frequency - 2 * np.pi / step), 0)))

    def points(self, waves: Waves, count: int) -> Array:
        return (self.start + 1j * waves.side * self.height)[:, None] + self.step[:, None] * np.arange(count)[None]


def wave_weights(values: Array, points: Array, line: Line, envelope: Array, size: int) -> Array:
    """From the waves' `values` (products, assets, points) on the line."""
    basis = _functions(points / envelope[:, None], size) * (line.step / envelope)[:, None, None]
    return jax.vmap(matmul, (1, 0))(values, basis * _phases(size)[None, None])


def sampled_weights(factors: Sampled, envelope: Array, size: int) -> Array:
    values, nodes = (jnp.moveaxis(each, -1, 0) for each in factors)
    basis = _functions(nodes / envelope[:, None, None], size) / envelope[:, None, None, None]
    return integrated(values, basis) * _phases(size)[None, None]
