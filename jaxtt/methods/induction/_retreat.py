"""The kernels of a backward sweep. Each takes a value across one date: its cash and moves, the step, and the right."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.adjoint import derivative_order
from ..._core.arrays import AnyArray, held
from ..._core.normal import normal_cdf
from .._common._kinks import Rounded, Sharp
from .._common._rule import Chooser, Offer, margin, settled
from ._axes import Axes, Frame, value_axes
from ._dates import Date
from ._error import ALARM
from ._grid import MARGIN, ValueGrid
from ._layers import Mixing, weights_at
from ._nodes import NodeTerms, at_nodes
from ._operators import interpolation, nodes, series_at
from ._steps import quadratic_on_grid
from ._sweep import date_kernel
from ._value_trains import Arrival, Products, ValueTrain
from ._values import (
    BackStep,
    apart,
    as_precise,
    at_points,
    blended,
    indicators,
    near_points,
    on_each_axis,
    outer,
    stepped,
)

_FURTHEST = 12.0  # A normal score past which a node has no weight in a check.
_CLEAR_OF_THE_BOX = 5.0  # The weights of a check have fallen by so many scores at the ends of the box.
#: Where a value is flattened, the weights of a check taper off so far inside the fine pass's reach, over this width.
_TAPER_MIDDLE, _TAPER_WIDTH = 0.5, 0.25
_DAMPED_CELLS = 2.0  # Only speed rests on this: over so many cells before the end of a reach, its ringing is damped.


class Shared(NamedTuple):
    """What all calls of a sweep read.

    Attributes:
        spot: in a derivative, its move is that of the first step's start.
        exponent: ψ on a grid that is the same on all dates, if that is worth keeping.
        puts: for the train of a note, the discounted holding of its terminal option.
        log_prices: at which a question asks for the value, (d, count).
        mixing: if the grid has a variance axis.
    """

    frame: Frame
    grid: ValueGrid
    chooser: Chooser
    spot: AnyArray
    exponent: Array | None = None
    puts: tuple[AnyArray, AnyArray] | None = None
    log_prices: AnyArray = None
    mixing: Mixing | None = None

    def at(self, points: AnyArray) -> "Shared":
        """For a question at these `points`: the log prices, and with a variance axis a further row for that."""
        if self.mixing is None or points is None:
            return self._replace(log_prices=points)
        weights = weights_at(self.grid.variance, points[-1])
        return self._replace(log_prices=points[:-1], mixing=self.mixing._replace(weights=weights))


class DateTerms(NamedTuple):
    """A date's right, and the discount of its cash. For a series in the spots, that of its `Axes`' ends and starts.

    `nodes` are for a schedule that needs them.
    """

    offer: Offer
    discount: AnyArray
    nodes: NodeTerms | None = None
    ends: AnyArray = None
    starts: AnyArray = None


class Call(NamedTuple):
    """A call's moves and cash, as `settled` takes them; the weights of its states in what it keeps; its number.

    The `further` amounts are those of a schedule that needs the nodes.
    """

    moves: AnyArray
    cash: AnyArray
    weights: AnyArray
    number: AnyArray
    further: AnyArray = None


def step_from(
    is_traced: bool, shared: Shared, earlier: Date, later: Date, own: Call
) -> tuple[ValueGrid, Axes, BackStep]:
    """The grid, the axes of the earlier date, and the step from it."""
    grid, box = held((shared.grid, later.box))
    axes, ahead = (value_axes(shared.frame, date, grid.rank > 0) for date in (earlier, later))
    moved = axes.moved_by(jnp.log(shared.spot / stop_gradient(shared.spot)))
    shift = ahead.offset - axes.offset + jnp.where(earlier.time > 0, 0, moved)
    share = (later.time - earlier.time) / shared.frame.horizon
    return (
        grid,
        axes,
        BackStep(
            ahead.law,
            share,
            shift,
            box,
            ahead.ends(nodes(box, grid.size)) if is_traced or derivative_order() else None,
            own.number.astype(int),
        ),
    )


def _marginal_weights(axes: Axes, at: Array, grid: ValueGrid) -> tuple[Array, Array]:
    """The nodes' normal scores, and their weights in each axis' own law. Those are the same law for both passes."""
    scores, slopes = jax.jvp(lambda at: axes.scores(at, grid.drops), (at,), (jnp.ones_like(at),))
    if grid.variance is not None and (grid.drops or axes.date.tables is None):  # One of its tails may be very short.
        scores *= jnp.maximum(_CLEAR_OF_THE_BOX / jnp.minimum(-grid.boxes.low[0], grid.boxes.high[0]), 1)[:, None]
    weights = jnp.exp(-(scores**2) / 2) * jnp.maximum(slopes, 0) + 1e-100
    return stop_gradient((scores, weights / weights.sum(axis=1, keepdims=True)))


def before_moves(shared: Shared, later: Date, own: Call, inputs: tuple, with_bends: bool = True) -> Array:
    """Only second derivatives need the `bends` of a choice."""
    grid, size = held(shared.grid), shared.grid.size
    if own.moves is None:
        return inputs[0]
    if later.terms.nodes is not None:
        kinks = as_precise(inputs[0], Rounded(grid.width, grid.bends if with_bends else None))
        return at_nodes(value_axes(shared.frame, later, False), later, size, own, jnp.concatenate(inputs), kinks)
    regions, cash, moves = as_precise(inputs[0], (indicators(later, size), own.cash * later.terms.discount, own.moves))
    if len(cash) > 1 or len(regions) == 1:
        return settled(moves, cash, outer(regions), jnp.concatenate(inputs))
    # For one state it is cheaper to sum over the regions first, by one product of matrices.
    regions = jnp.concatenate([regions, jnp.ones_like(regions[:, :1])], axis=1)
    left, shape = outer(regions[:-1]).reshape(len(cash.T), -1).T, inputs[0].shape
    fields = ((left @ (row[:, None] * regions[-1])).reshape(shape) for row in (cash[0], *moves[:, 0].T))
    return next(fields) + sum(map(jnp.multiply, fields, inputs))


def to_middle(step: BackStep, earlier: Date, grid: ValueGrid) -> BackStep:
    """From today, the middle node stands for the start."""
    middle = nodes(held(earlier.box), grid.size)[:, grid.size // 2]
    return step._replace(shift=step.shift - jnp.where(earlier.time <= 0, middle, 0))


def reading_at(step: BackStep, size: int, earlier: Date, later: Date, starts: Array) -> Array:
    """The matrices that read a stepped value where the earlier date's nodes have their `starts`."""
    if later.reach is not None:
        low, high = (end[:, None] for end in held(later.reach.starts))
        inside = held(jnp.minimum(starts - low, high - starts) * size / step.box.length[:, None])
        damped = held(later.reach.ringing)[:, None] * jnp.clip(1 - inside / _DAMPED_CELLS, 0, 1) * (earlier.time > 0)
        rows = interpolation(step.box, size, jnp.where(earlier.time > 0, jnp.clip(starts, low, high), starts))
        return blended(rows + damped[:, :, None] * (jnp.roll(rows, 1, 2) + jnp.roll(rows, -1, 2) - 2 * rows) / 4)
    return blended(interpolation(step.box, size, _within(step, size, earlier, later, starts)))


def _within(step: BackStep, size: int, earlier: Date, later: Date, starts: Array) -> Array:
    """A dividend or an unlikely variance may take some `starts` out of the box, where it wraps round."""
    if later.tables is None:
        return starts
    at = nodes(step.box, size)
    highest = np.inf if later.variance is None else at[:, -MARGIN - 1, None]
    return jnp.where(earlier.time > 0, jnp.clip(starts, at[:, MARGIN, None], highest), starts)


def middle_of(values: Array) -> Array:
    return values[:, *(size // 2 for size in values.shape[1:])]


def level_of(values: Array) -> Array | float:
    """A constant that a step leaves as it is. Single precision takes it off first, or its round-off would swamp the
    derivatives."""
    if values.dtype != jnp.float32:
        return 0.0
    return stop_gradient(middle_of(values)).reshape(-1, *(1,) * (values.ndim - 1))


def decided(shared: Shared, axes: Axes, date: Date, continuation: Array, with_bends: bool) -> Array:
    """A dense value once the date's right is taken where it pays. Only second derivatives need the `bends`."""
    grid = held(shared.grid)
    at = nodes(held(date.box), grid.size)
    prices = outer(apart(blended(axes.factors(at)).swapaxes(1, 2))) if shared.chooser.side > 0 else None
    offer, kinks = as_precise(continuation, (date.terms.offer, Rounded(grid.width, grid.bends if with_bends else None)))
    return shared.chooser.decided(offer, prices, continuation, kinks)


def _mean(values: Array, axes: Axes, at: Array, grid: ValueGrid) -> Array:
    """Of each state's value under the date's law, with no derivatives. Only the shortest sums are in its precision."""
    values, (scores, weights) = stop_gradient(values), _marginal_weights(axes, at, grid)
    if axes.date.reach is not None:  # The box ends among the paths, and not at the same place in both passes.
        (low, high), places = held((axes.date.reach.whole, scores * jnp.sqrt(axes.elapsed)))
        inside = jnp.minimum(places - low[:, None], high[:, None] - places)
        weights *= normal_cdf((inside - _TAPER_MIDDLE) / _TAPER_WIDTH)
    scores, logs, copula = apart(
        as_precise(values, (jnp.clip(scores, -_FURTHEST, _FURTHEST), jnp.log(weights), grid.copula))
    )
    logs = sum(jnp.meshgrid(*logs, indexing="ij", sparse=True)) + (len(at) > 1 and quadratic_on_grid(copula, scores))
    weights, ones = jnp.exp(logs).reshape(1, -1, values.shape[-1]), jnp.ones(values.shape[-1], values.dtype)
    total, mass = (
        (each @ ones).astype(float).sum(axis=1) for each in (values.reshape(-1, *weights.shape[1:]) * weights, weights)
    )
    return total / mass


def _retreat(
    is_traced: bool, shared: Shared, earlier: Date, later: Date, own: Call, inputs: tuple
) -> tuple[Array, Array]:
    """From a dense value after the later date's moves to that after the earlier's, with its mean or today's value."""
    grid, axes, step = step_from(is_traced, shared, earlier, later, own)
    at, step = nodes(held(earlier.box), grid.size), to_middle(step, earlier, grid)
    with_bends = is_traced or derivative_order() > 1
    values = before_moves(shared, later, own, inputs, with_bends)
    level = level_of(values)
    values = stepped(values - level, step, grid, shared.exponent, shared.mixing)
    if grid.assets == 1 and earlier.tables is not None and earlier.variance is not None:  # No layers share a matrix.
        starts = _within(step, grid.size, earlier, later, axes.starts(at))
        values = blended(series_at(values, step.box, starts[0]))
    elif not grid.is_fixed or earlier.tables is not None:
        values = on_each_axis(reading_at(step, grid.size, earlier, later, axes.starts(at)), values)
    values = decided(shared, axes, earlier, values + level, with_bends)
    mean = 0 if derivative_order() else _mean(values, axes, at, grid)  # A derivative has no use for it.
    return values, jnp.where(earlier.time <= 0, middle_of(values), mean) * own.weights


def _cross(
    is_traced: bool, shared: Shared, earlier: Date, later: Date, own: Call, inputs: tuple
) -> tuple[ValueTrain, Array]:
    """From a train of the value before the later date's moves to that before the earlier's, with its mean."""
    grid, axes, step = step_from(is_traced, shared, earlier, later, own)
    box, offer, kinks = held(earlier.box), earlier.terms.offer, Sharp(ALARM * grid.size)
    at = nodes(box, grid.size)

    def rule(products: Products, continuation: Array) -> Array:
        values = shared.chooser.decided(offer, products.prices, continuation, kinks)
        if own.moves is None:
            return values
        assert shared.puts is not None
        puts = stop_gradient(offer.last) * shared.puts[0].sum() * shared.puts[1]
        values += puts * kinks.ramp(margin(shared.frame.option, products.prices))
        return settled(own.moves, own.cash * earlier.terms.discount, products.regions, values)

    factors = Products(blended(axes.factors(at)).swapaxes(1, 2), indicators(earlier, grid.size))
    values = inputs[0].earlier(step, Arrival(factors, axes.scores(at), axes.starts(at), rule), grid)
    return values, stop_gradient(values.summed(_marginal_weights(axes, at, grid)[1], grid) * own.weights)


def _at_starts(
    is_traced: bool, shared: Shared, earlier: Date, later: Date, own: Call, inputs: tuple, nearby: bool = False
) -> tuple[Any, Array]:
    """The continuation values (states, count) at a question's prices, or else at today's."""
    grid, axes, step = step_from(is_traced, shared, earlier, later, own)
    asked = shared.log_prices
    starts = jnp.zeros((grid.assets, 1)) if asked is None else axes.restarted(axes.positions(asked))
    if grid.rank:
        values = inputs[0].expected(step, starts, grid)
    else:
        values = stepped(before_moves(shared, later, own, inputs), step, grid, shared.exponent, shared.mixing)
        if nearby and later.reach is not None:
            starts = jnp.clip(starts, *(end[:, None] for end in later.reach.starts))
        values = (near_points if nearby else at_points)(values, step.box, starts)
    return inputs[0], values * own.weights[:, None]


def _near_starts(*arguments: Any) -> tuple[Any, Array]:
    return _at_starts(*arguments, nearby=True)  # type: ignore[misc]


retreat_array, retreat_train, expect = date_kernel(_retreat), date_kernel(_cross, True), date_kernel(_at_starts)
expect_nearby = date_kernel(_near_starts)
