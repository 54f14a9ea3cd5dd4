"""A value on one date, at the nodes of a dense grid, and the step back from it.

A step multiplies the value's Fourier coefficients by φ, as in the CONV method of Lord, Fang, Bervoets and Oosterlee
(2008). One matrix on each axis then reads the result where the earlier date's nodes start their step.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import AnyArray, held, namespace
from ..._core.batches import block
from ..._core.normal import normal_cdf, normal_density
from ...payoffs._expansion import FAR
from .._common._series import Box
from ._axes import Axes
from ._dates import Date
from ._grid import MARGIN, ValueGrid
from ._layers import Mixing
from ._operators import cis, interpolation, nodes
from ._steps import StepLaw

POINTS = 256  # Only speed and memory rest on this: at how many points a value is read at once.
# The order of the error rests on these. A level is smoothed by a normal kernel of this many cells, corrected so that
# its moments below twice this order vanish. It passes what the grid resolves, and nothing that would alias.
_STEP_WIDTH, _STEP_ORDER, _STEP_REACH = 1.25, 8, 12.0
_STENCIL, _NEAR_NUMBERS = 6, 1 << 16  # Only speed rests on these: the nearest nodes on an axis, and how many at once.
_PAST_THE_BOX = 6  # Cells over which a smoothed level is still felt.


class BackStep(NamedTuple):
    """The step to a value's date, from an earlier one.

    Attributes:
        law: along the axes.
        share: of the whole time.
        shift: added to it, (d,).
        box: of the value's date.
        ends: as that date's `Axes` give them.
        number: of the earlier date.
    """

    law: StepLaw
    share: Array
    shift: Array
    box: Box
    ends: Array | None
    number: Array


def apart(small: Any) -> Any:
    """Keeps XLA from working these small arrays out again inside each loop over a large one."""
    return jax.lax.optimization_barrier(small)


def as_precise(values: Array, tree: Any) -> Any:
    """A `tree` of real or complex arrays in the precision of the `values`, so that a product with them keeps it."""

    def cast(leaf: Array) -> Array:
        return jnp.asarray(leaf, jnp.result_type(values, 1j) if jnp.iscomplexobj(leaf) else values.dtype)

    return jax.tree.map(cast, tree)


def blended(rows: Array) -> Array:
    """Rows over the nodes, (d, size, ...), in which the outermost go smoothly from the top's value to the bottom's."""
    shares = np.sin(np.pi / 2 * np.arange(1, 2 * MARGIN + 1) / (2 * MARGIN + 1)) ** 2
    low, high = rows[:, MARGIN : MARGIN + 1], rows[:, -MARGIN - 1 : -MARGIN]
    between = high + (low - high) * shares.reshape(1, -1, *(1,) * (rows.ndim - 2))
    return jnp.concatenate([between[:, MARGIN:], rows[:, MARGIN:-MARGIN], between[:, :MARGIN]], axis=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _smooth_step(z: Array, order: int) -> Array:
    """Its derivative of this `order`. The kernel is φ and a few of its even derivatives, each φ times a polynomial."""
    z, series = jnp.clip(z, -_STEP_REACH, _STEP_REACH), np.zeros(2 * _STEP_ORDER + order)
    for k in range(order == 0, _STEP_ORDER):
        series[2 * k + order - 1] = (-1) ** (order - 1) * (-0.5) ** k / math.factorial(k)
    powers = np.polynomial.hermite_e.herme2poly(series)[::-2].tolist()
    value = (
        functools.reduce(lambda total, power: total * z**2 + power, powers) * z ** (1 - order % 2) * normal_density(z)
    )
    return value if order else value + normal_cdf(z)


@_smooth_step.defjvp
def _smooth_step_derivative(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _smooth_step(primals[0], order), _smooth_step(primals[0], order + 1) * tangents[0]


def smooth_step(cells: Array) -> Array:
    """The smoothed indicator that a distance, in `cells`, is positive."""
    return _smooth_step(cells / _STEP_WIDTH, 0)


def above(box: Box, size: int, levels: Array) -> Array:
    """The smoothed indicators (d, size, levels) that a node is above each of the `levels` (d, levels)."""
    cells = (nodes(box, size)[:, :, None] - levels[:, None]) * (size / box.length)[:, None, None]
    return blended(smooth_step(cells))


def indicators(date: Date, size: int) -> Array:
    """Each region's factor on each axis, (d, regions, size)."""
    lower, upper, box = date.lower.T, date.upper.T, held(date.box)
    ends = above(box, size, jnp.hstack([lower, jnp.where(upper > lower, upper, lower)])).swapaxes(1, 2)
    return apart(ends[:, : lower.shape[1]] - ends[:, lower.shape[1] :])


def outer(factors: Array) -> Array:
    """From (d, count, size), the products at all nodes, (count, size, ..., size)."""
    axes, count, size = factors.shape
    shapes = 1 + (size - 1) * np.eye(axes, dtype=int)
    return functools.reduce(
        operator.mul, (own.reshape(count, *shape) for own, shape in zip(factors, shapes, strict=True))
    )


def summed(values: Array, weights: Array) -> Array:
    """Each state's value against a product of `weights` (d, size)."""
    return functools.reduce(jnp.matmul, weights[::-1], values)


def exponent_on(law: StepLaw, box: Box, grid: ValueGrid) -> Array:
    """ψ at the frequencies of a real array's transform."""
    return law.on_grid(apart(_as_transformed(box.frequencies(grid.modes))))


def transformed_frequencies(grid: ValueGrid) -> list[AnyArray]:
    """Those on each axis of a grid whose box is fixed. It runs on the host too."""
    box = held(grid).boxes_at(np.ones(1))
    return _as_transformed(Box(box.low[0], box.high[0]).frequencies(grid.modes))


def nudges(box: Box, size: int, ends: Array) -> Array:
    """The matrices (d, size, size) that read a value at `ends`, which differ from its nodes only in a derivative.

    The steep blend from its top to its bottom stays where it is, or its derivative would ring all over the box. So a
    smooth rise of that height is taken off first, and is read exactly.
    """
    at, matrices, unit = nodes(box, size), interpolation(box, size, ends), np.eye(size)
    first, last = at[:, MARGIN, None], at[:, -MARGIN - 1, None]
    own, moved = (jnp.sin(np.pi / 2 * (each - first) / (last - first)) ** 2 for each in (at, ends))
    rise, is_inner = blended(own), abs(np.arange(size) - (size - 1) / 2) < size / 2 - MARGIN
    missed = jnp.where(is_inner[None], moved, rise) - jnp.einsum("dij,dj->di", matrices, rise)
    return matrices + missed[:, :, None] * (unit[-MARGIN - 1] - unit[MARGIN])[None, None]


def stepped(values: Array, step: BackStep, grid: ValueGrid, exponent: Array | None, mixing: Mixing | None) -> Array:
    """The mean of the `values` after the step from each of their own nodes. `exponent` is `exponent_on`, if known."""
    if step.ends is not None:
        for axis, matrix in enumerate(apart(nudges(step.box, grid.size, step.ends)), start=1):
            values = _nudged(axis, matrix, values)
    shifts = cis(step.box.frequencies(grid.modes) * step.shift[:, None]) * grid.spectral_filter[None]
    shifts = as_precise(values, _as_transformed(shifts))
    exponent = exponent_on(step.law, step.box, grid) if exponent is None else exponent
    phi = functools.reduce(operator.mul, jnp.meshgrid(*apart(shifts), indexing="ij", sparse=True))
    axes = range(1, values.ndim)
    spectrum = jnp.fft.rfftn(values, axes=axes) * (phi * jnp.exp(as_precise(values, step.share * exponent)))[None]
    return jnp.fft.irfftn(spectrum if mixing is None else mixing.mixed(spectrum), values.shape[1:], axes)


def at_points(values: Array, box: Box, points: Array) -> Array:
    """Read at `points` (d, count): (states, count)."""
    weights = interpolation(box, values.shape[1], points).swapaxes(0, 1)
    return jax.lax.map(functools.partial(summed, values), weights, batch_size=POINTS).T


def near_points(values: Array, box: Box, points: Array) -> Array:
    """The same by Lagrange's polynomial through the nearest nodes. A point outside the box is read at its edge."""
    size, others = values.shape[1], ~np.eye(_STENCIL, dtype=bool)
    places = jnp.clip((points - box.low[:, None]) * (size / box.length)[:, None] - 0.5, MARGIN, size - 1 - MARGIN)
    corners = jnp.clip(jnp.floor(places).astype(int) - (_STENCIL // 2 - 1), MARGIN, size - MARGIN - _STENCIL)
    own = np.arange(_STENCIL)
    gaps = (places - corners)[:, :, None] - own[None, None]
    factors = (
        gaps[:, :, np.flatnonzero(row)].prod(axis=2) / np.prod(node - own[row]) for node, row in enumerate(others)
    )
    weights = apart(as_precise(values, jnp.stack(list(factors), axis=2).swapaxes(0, 1)))

    def one(point: tuple[Array, Array]) -> Array:
        near = jax.lax.dynamic_slice(values, (0, *point[0]), (len(values), *(_STENCIL,) * len(points)))
        return functools.reduce(
            lambda left, row: jnp.sum(left * row.reshape((1,) * (left.ndim - 1) + (-1,)), -1), point[1][::-1], near
        )

    return jax.lax.map(one, (corners.T, weights), batch_size=max(block(_NEAR_NUMBERS) // _STENCIL ** len(points), 1)).T


def _as_transformed(rows: AnyArray) -> Any:
    """Rows over the frequencies in the order of a real array's transform, with 0 at its highest."""
    xp = namespace(rows)
    whole = xp.fft.ifftshift(xp.pad(rows, [(0, 0), (1, 0)]), axes=1)
    return [*whole[:-1], whole[-1, : whole.shape[1] // 2 + 1]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _nudged(axis: int, matrix: Array, values: Array) -> Array:
    """The `values` times a matrix along one axis, where that is the identity and matters only for its derivatives."""
    return values


@_nudged.defjvp
def _nudged_derivative(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (matrix, values), (change, moved) = primals, tangents
    return _nudged(axis, matrix, values), along(axis, change, values) + _nudged(axis, matrix, moved)


def along(axis: int, matrix: Array, values: Array) -> Array:
    """The `values` times a square matrix along one axis."""
    matrix, rows = as_precise(values, matrix), values.reshape(math.prod(values.shape[:axis]), len(matrix), -1)
    if len(rows) == 1:
        return (matrix @ rows[0]).reshape(values.shape)
    # Two transpositions cost less than a batch of products does.
    turned = rows.swapaxes(1, 2)
    product = turned.reshape(-1, len(matrix)) @ matrix.T
    return product.reshape(turned.shape).swapaxes(1, 2).reshape(values.shape)


def on_each_axis(matrices: Array, values: Array) -> Array:
    """Each product takes the last axis and leaves it first, which needs no transposition."""
    shape = values.shape
    for matrix in apart(as_precise(values, matrices))[::-1]:
        values = jax.lax.dot_general(matrix, values.reshape(-1, len(matrix)), (((1,), (1,)), ((), ())))
    return values.reshape(-1, shape[0]).T.reshape(shape)


def extreme_payoff(
    weights: Array, strike: Array, region: Box | None, lowest: bool, sign: int, axes: Axes, box: Box, size: int
) -> Array:
    """A call or a put on the lowest or the highest weighted price, smoothed as levels are, (size, ..., size).

    It is an integral over levels of the indicator that the lowest is above each, which is a product. So the kinks
    where two prices meet cost no accuracy, and nor do the ends of a `region` outside which it pays nothing. A weight of
    0 leaves an asset out.
    """
    assets, counts = len(box.low), (weights > 0)[:, None]
    log_weights = jnp.log(jnp.where(counts, weights[:, None], 1))

    def beyond(positions: Array, side: int) -> Array:
        """That an axis is in the region, and above these `positions` (d, count) or below: (d, count, size)."""
        if region is None:
            steps = above(box, size, positions).swapaxes(1, 2)
            return steps if side > 0 else 1 - steps
        low, high = region.low[:, None], jnp.maximum(region.high, region.low)[:, None]
        ends = above(box, size, jnp.hstack([high if side > 0 else low, jnp.clip(positions, low, high)])).swapaxes(1, 2)
        return side * (ends[:, 1:] - ends[:, :1])

    if assets == 1:
        level = axes.positions(jnp.log(jnp.maximum(strike, 1e-300))[None, None] - log_weights)
        margin = blended(axes.factors(nodes(box, size)))[0, :, 0] * jnp.exp(log_weights[0]) - strike
        return sign * margin * beyond(level, sign)[0, 0]

    # Gauss's rule between the prices of any two neighbouring nodes, of whichever assets.
    wider = Box(*(end + side * box.length * _PAST_THE_BOX / size for end, side in zip(box, (-1, 1), strict=True)))
    at = nodes(wider, size + 2 * _PAST_THE_BOX)
    at = at if region is None else jnp.hstack([at, jnp.clip(jnp.stack(region, axis=1), at[:, :1], at[:, -1:])])
    breaks = jnp.where(counts, axes.factors(at).diagonal(axis1=0, axis2=2).T * jnp.exp(log_weights), strike)
    breaks = stop_gradient(jnp.sort(breaks.reshape(-1)))
    breaks = jnp.where(sign * (breaks - strike) > 0, breaks, strike)
    breaks = jnp.concatenate([strike[None], breaks][::sign])
    points, rule = np.polynomial.legendre.leggauss(max(5 - assets, 2))
    half = jnp.diff(breaks)[:, None] / 2
    levels, weights = (breaks[:-1, None] + half * (1 + points[None])).reshape(-1), (half * rule[None]).reshape(-1)

    side = 1 if lowest else -1
    positions = axes.positions(jnp.log(jnp.maximum(apart(levels), 1e-300))[None] - log_weights)
    positions = jnp.where(counts, positions, -side * FAR)
    if lowest != (sign > 0):  # It is the whole region's indicator, less that.
        positions, weights = (
            jnp.hstack([positions, np.full((assets, 1), -side * FAR)]),
            jnp.append(-weights, weights.sum()),
        )
    steps = apart(beyond(apart(positions), side))
    left, right = (outer(part).reshape(len(weights), -1) for part in jnp.split(steps, [assets // 2]))
    return ((left * weights[:, None]).T @ right).reshape((size,) * assets)
