"""Backward induction: the value at the nodes of a grid, from the last date to today."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.adjoint import derivative_order
from ..._core.arrays import AnyArray, held, namespace, rows_at
from ..._core.kernels import Kernel, fetch, is_tracing, kernel
from ...dynamics._base import Model
from ...dynamics._transition import discounts
from ...payoffs._schedule import Ending, Schedule
from .._common._kinks import Rounded, Sharp
from .._common._rule import Chooser, Offer, margin, settled
from .._common._series import Box
from .._common._tally import Source
from ._axes import Axes, Frame, located, value_axes
from ._dates import Date, Dates, opened, with_today
from ._error import ALARM, Valuation, date_checks
from ._grid import ValueGrid
from ._operators import interpolation, nodes
from ._steps import quadratic_on_grid
from ._sweep import Calls, date_kernel, sweep
from ._value_trains import Arrival, Products, ValueTrain
from ._values import (
    BackStep,
    apart,
    at_points,
    blended,
    exponent_on,
    extreme_payoff,
    indicators,
    on_each_axis,
    outer,
    stepped,
)
from ._wiring import Blocks, Links, gathered, links_of

_FURTHEST = 12.0  # A normal score past which a node has no weight in a check.


class _Shared(NamedTuple):
    """Attributes:
    spot: in a derivative, its move is that of the first step's start.
    exponent: ψ on a grid that is the same on all dates, if that is worth keeping.
    puts: for the train of a note, the discounted holding of its terminal option.
    log_prices: at which a question asks for the value, (d, count).
    """

    frame: Frame
    grid: ValueGrid
    chooser: Chooser
    spot: AnyArray
    exponent: Array | None = None
    puts: tuple[AnyArray, AnyArray] | None = None
    log_prices: AnyArray = None


class _Terms(NamedTuple):
    """A date's right, and the discount of its cash."""

    offer: Offer
    discount: AnyArray


class _Own(NamedTuple):
    """A call's moves and cash, as `settled` takes them; the weights of its states in what it keeps; its number."""

    moves: AnyArray
    cash: AnyArray
    weights: AnyArray
    number: AnyArray


def backward(model: Model, spot: AnyArray, dates: Dates, grid: ValueGrid, coarse: bool) -> Valuation:
    """If the transition has no tables, the `model`'s own spots must have no derivatives, and `spot` has them.

    The `checks` are what each date adds to the value's mean, so that two passes are compared date by date.
    """
    schedule = dates.schedule
    chooser, question = Chooser.of(schedule, ALARM * grid.size), schedule.right and schedule.right.question
    origin, is_read = 0.0 if question is None else question.time, chooser.side > 0 or grid.rank > 0
    (earlier, later, live), today = dates.steps(origin), dates.today(origin)
    first = later[0 if live is None else jnp.argmax(live)]
    start, cash = (schedule.start, None) if today is None or question else _opened(schedule, today, held(spot), chooser)

    links = None if is_read or is_tracing() else links_of(schedule, np.asarray(held(start)), later - 1)
    blocks = Blocks.whole(schedule) if links is None else Blocks.padded(schedule, links)
    rows = dates.rows(grid, first, blocks.regions, _terms(model, dates, later[-1]))
    frame = Frame(dates.law(coarse), dates.horizon, schedule.ending.option if is_read else None, grid.rotation)
    rows = located(frame, dates, rows, is_value=True)
    shared = _Shared(frame, grid, chooser, held(spot))
    if grid.is_fixed and not grid.rank and dates.probe is not None:
        shared = shared._replace(exponent=_exponent(frame, grid, rows_at(rows._replace(terms=None), first)))
    if chooser.side < 0 and schedule.ending is not None:
        shared = shared._replace(puts=(schedule.ending.holding, discounts(model, schedule.ending.option.dates)[0]))

    # The steps between dates, from the last back, and then that from today or from the question's date.
    run = _Run(schedule, blocks, rows, start, later[-1], chooser.side > 0, grid.rank > 0)
    if is_read:  # The first call reads the payoff on the last date, and takes no step.
        values = {0: _nothing(blocks.width, grid)}
        steps = later[::-1], namespace(later).append(later[-1], later[:0:-1]), None if live is None else live[::-1]
    else:
        last = rows_at(rows._replace(terms=None), later[-1])
        values = {0: _payoff(blocks.width, frame, grid, last, schedule.ending, shared.puts)}
        shared, steps = (
            shared._replace(puts=None),
            (earlier[:0:-1], later[:0:-1], None if live is None else (live & (earlier > 0))[:0:-1]),
        )
    values, means = run.swept(
        _retreat_train if grid.rank else _retreat_array, shared, *steps, links and links[:0:-1], values
    )
    present = 0 * first if question is None else 1 + namespace(today).argmax(today)
    shared = shared._replace(
        spot=spot if rows.tables is None else shared.spot, log_prices=question and question.log_prices
    )
    final = _expect if grid.rank or question else _retreat_array
    value = run.swept(final, shared, present[None], first[None], None, links and links[:1], values)[1][0]

    if today is not None:
        row = 1 + namespace(today).argmax(today)
        terms, log_forward, time = rows_at((rows.terms, rows.log_forward, rows.time), row)
        weights = start if chooser.side > 0 else start.sum(axis=0)[None]
        if question is not None:
            value = _advantage(
                chooser, terms.offer, question.log_prices, value, weights, discounts(model, origin[None])[0]
            )
        else:
            value = _closed(chooser, terms, today.any(), cash, log_forward, shared.spot, time, value, weights)
    price = fetch(value).reshape(len(value), -1).swapaxes(0, 1).reshape(-1) if question else fetch(value).reshape(-1)
    xp, count = namespace(price), len(price)
    means = np.zeros((1, len(value))) if means is None else held(means)
    checks = xp.tile(date_checks(means, None if question else held(price)), (1, count // len(value))).T
    return Valuation(price, np.zeros((len(Source), count)), np.zeros(1), checks, np.zeros(count), np.ones(()))


def _opened(schedule: Schedule, today: AnyArray, spot: AnyArray, chooser: Chooser) -> tuple[AnyArray, AnyArray]:
    return (schedule.start, None) if chooser.side > 0 else opened(schedule, today, spot)


def _terms(model: Model, dates: Dates, last: AnyArray) -> _Terms:
    right, cash, ones = dates.schedule.right, dates.schedule.cash, np.ones(len(dates.own) + 1)
    discount = ones if cash is None else dates.discounts(model, cash.paid)
    offer = Offer(0 * ones, ones, ones, namespace(last).arange(len(ones)) == last)
    if right is not None:
        amounts = ones if right.amounts is None else with_today(right.amounts, 0.0)
        offer = Offer(with_today(right.allowed, False), amounts, dates.discounts(model, right.paid), offer.last)
    return _Terms(offer, discount)


class _Run(NamedTuple):
    """What the sweeps of one schedule have in common. Unless its states are `apart`, their values add up."""

    schedule: Schedule
    blocks: Blocks
    rows: Date
    start: AnyArray
    last: AnyArray
    apart: bool
    is_train: bool

    def swept(
        self,
        step: Kernel,
        shared: _Shared,
        earlier: AnyArray,
        later: AnyArray,
        live: AnyArray,
        links: list[Links] | None,
        values: dict[int, Any],
    ) -> tuple[dict[int, Any], AnyArray]:
        """Each block's value after these steps, and what each step keeps, (steps, prices, ...)."""
        if len(later) == 0:
            return values, None
        first, ids = list(values.values()), {block: number for number, block in enumerate(values)}
        if self.blocks.inputs > 1:
            first.append(np.zeros(first[0].shape))
        numbers, own, read, sources = [], [], [], []
        for number, own_links in enumerate(links or [{0: [0]}] * len(later)):
            for block, blocks in own_links.items():
                spare = self.blocks.inputs - len(blocks)
                sources.append([ids[each] for each in blocks] + [len(first) - 1] * spare)
                numbers.append(number), own.append(block), read.append(blocks + [-1] * spare)  # type: ignore[func-returns-value]
            ids = {block: len(first) + len(own) - len(own_links) + place for place, block in enumerate(own_links)}
        index, width = np.array(numbers), self.blocks.width
        earlier, later, live = rows_at((earlier, later, live), index)
        # A train holds the value before a date's moves, and an array that after them.
        rows = earlier if self.is_train and step is _retreat_train else later
        moves = (
            (None, None)
            if self.apart
            else gathered(self.schedule, self.blocks, rows - 1, rows == self.last, np.array(own), np.array(read))
        )
        states = np.minimum(np.array(own)[:, None] * width + np.arange(width)[None], len(self.start))
        weights = namespace(self.start).concatenate([self.start, np.zeros(1)])[states]
        calls = Calls(earlier, later, _Own(*moves, weights, earlier), live, np.array(sources))
        found, kept = sweep(step, is_tracing(), shared, self.rows, calls, first, list(ids.values()))
        if not self.apart:
            kept = kept.sum(axis=1)[:, None]
        if len(index) > index[-1] + 1:
            kept = (
                kept.sum(axis=0)[None]
                if index[-1] == 0
                else np.add.reduceat(held(kept), np.unique(index, return_index=True)[1])
            )
        return dict(zip(ids, found, strict=True)), kept


@kernel(0)
def _nothing(states: int, grid: ValueGrid) -> Any:
    return ValueTrain.nothing(states, grid) if grid.rank else jnp.zeros((states, *(grid.size,) * grid.assets))


@kernel(0, shared=True)
def _payoff(states: int, frame: Frame, grid: ValueGrid, date: Date, ending: Ending | None, puts: Any) -> Array:
    """The discounted terminal payoff, as the first state of a block."""
    shape = (states, *(grid.size,) * grid.assets)
    if ending is None:
        return jnp.zeros(shape)
    payoff = extreme_payoff(ending.option, value_axes(frame, date, False), held(date.box), grid.size)
    return jnp.broadcast_to((puts[0].sum() * puts[1] * payoff)[None], shape)


@kernel()
def _exponent(frame: Frame, grid: ValueGrid, date: Date) -> Array:
    return exponent_on(value_axes(frame, date, False).law, held(date.box), grid)


def _way(is_traced: bool, shared: _Shared, earlier: Date, later: Date, own: _Own) -> tuple[ValueGrid, Axes, BackStep]:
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


def _marginal_weights(axes: Axes, at: Array) -> tuple[Array, Array]:
    """The nodes' normal scores, and their weights in each axis' own law. Those are the same law for both passes."""
    scores, slopes = jax.jvp(axes.scores, (at,), (jnp.ones_like(at),))
    weights = jnp.exp(-(scores**2) / 2) * jnp.maximum(slopes, 0) + 1e-100
    return stop_gradient((scores, weights / weights.sum(axis=1, keepdims=True)))


def _before_moves(size: int, later: Date, own: _Own, inputs: tuple) -> Array:
    if own.moves is None:
        return inputs[0]
    regions, cash = indicators(later, size), own.cash * later.terms.discount
    if len(cash) > 1 or len(regions) == 1:
        return settled(own.moves, cash, outer(regions), jnp.concatenate(inputs))
    # For one state it is cheaper to sum over the regions first, by one product of matrices.
    regions = jnp.concatenate([regions, jnp.ones_like(regions[:, :1])], axis=1)
    left, shape = outer(regions[:-1]).reshape(len(cash.T), -1).T, inputs[0].shape
    fields = ((left @ (row[:, None] * regions[-1])).reshape(shape) for row in (cash[0], *own.moves[:, 0].T))
    return next(fields) + sum(map(jnp.multiply, fields, inputs))


def _retreat(
    is_traced: bool, shared: _Shared, earlier: Date, later: Date, own: _Own, inputs: tuple
) -> tuple[Array, Array]:
    """From a dense value after the later date's moves to that after the earlier's, with its mean.

    From today, the middle node stands for the start and has all the weight.
    """
    grid, axes, step = _way(is_traced, shared, earlier, later, own)
    at, is_today = nodes(held(earlier.box), grid.size), earlier.time <= 0
    step = step._replace(shift=step.shift - jnp.where(is_today, at[:, grid.size // 2], 0))
    values = stepped(_before_moves(grid.size, later, own, inputs), step, grid, shared.exponent)
    if not grid.is_fixed or earlier.tables is not None:
        values = on_each_axis(blended(interpolation(step.box, grid.size, axes.starts(at))), values)
    prices = outer(apart(blended(axes.factors(at)).swapaxes(1, 2))) if shared.chooser.side > 0 else None
    kinks = Rounded(grid.width, grid.bends if is_traced or derivative_order() > 1 else None)
    values = shared.chooser.decided(earlier.terms.offer, prices, values, kinks)
    (scores, weights), middle = apart(_marginal_weights(axes, at)), (slice(None), *(grid.size // 2,) * grid.assets)
    weights = outer(weights[:, None])[0]
    if grid.assets > 1:
        weights *= jnp.exp(jnp.minimum(quadratic_on_grid(grid.copula, jnp.clip(scores, -_FURTHEST, _FURTHEST)), 600))
    weights = weights.reshape(-1)
    mean = stop_gradient(values).reshape(len(values), -1) @ weights / (weights @ jnp.ones(len(weights)))
    return values, jnp.where(is_today, values[middle], mean) * own.weights


def _cross(
    is_traced: bool, shared: _Shared, earlier: Date, later: Date, own: _Own, inputs: tuple
) -> tuple[ValueTrain, Array]:
    """From a train of the value before the later date's moves to that before the earlier's, with its mean."""
    grid, axes, step = _way(is_traced, shared, earlier, later, own)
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
    return values, stop_gradient(values.summed(_marginal_weights(axes, at)[1], grid) * own.weights)


def _at_starts(
    is_traced: bool, shared: _Shared, earlier: Date, later: Date, own: _Own, inputs: tuple
) -> tuple[Any, Array]:
    """The continuation values (states, count) at a question's prices, or else at today's."""
    grid, axes, step = _way(is_traced, shared, earlier, later, own)
    asked = shared.log_prices
    starts = jnp.zeros((grid.assets, 1)) if asked is None else axes.restarted(axes.positions(asked))
    if grid.rank:
        values = inputs[0].expected(step, starts, grid)
    else:
        values = _before_moves(grid.size, later, own, inputs)
        values = at_points(stepped(values, step, grid, shared.exponent), step.box, starts)
    return inputs[0], values * own.weights[:, None]


_retreat_array, _retreat_train, _expect = date_kernel(_retreat), date_kernel(_cross, True), date_kernel(_at_starts)


@kernel()
def _closed(
    chooser: Chooser,
    terms: _Terms,
    is_today: Array,
    cash: Array | None,
    log_forward: Array,
    spot: Array,
    time: Array,
    value: Array,
    weights: Array,
) -> Array:
    """The value before a date of today, from that after its moves, which has the states' `weights` in it.

    The right is taken at the forwards, which gives theta its limit as that date falls to 0.
    """
    prices, value = (jnp.exp(log_forward) * spot / stop_gradient(spot))[:, None], value.reshape(-1, 1)
    unit = stop_gradient(jnp.where(weights == 0, 1, weights))[:, None]
    decided = chooser.decided(terms.offer, prices, value / unit, Sharp(0.0))
    if chooser.side > 0 and not chooser.option.offers("_margin"):  # Its own curvature would add to theta.
        decided += jnp.where(decided > value, stop_gradient(chooser.alarm) * (time - stop_gradient(time)), 0)
    value = jnp.where(is_today & (weights != 0)[:, None], decided * unit, value)[:, 0]
    return value if cash is None else value + cash.sum() * terms.discount


@kernel()
def _advantage(
    chooser: Chooser, offer: Offer, log_prices: Array, value: Array, weights: Array, discount: Array
) -> Array:
    """What the right gains at a question's prices, in that date's money, times the states' `weights`."""
    prices = jnp.exp(log_prices)
    gains = chooser.advantage(offer, prices, value / weights[:, None]) / discount
    return jnp.where(chooser.is_worth_taking(prices), gains, jnp.minimum(gains, 0)) * weights[:, None]


@kernel()
def reach_of(frame: Frame, date: Date, log_prices: Array) -> Box:
    """The range of the starts that a question asks for on its `date`."""
    axes = value_axes(frame, date, False)
    starts = axes.restarted(axes.positions(log_prices))
    return Box(starts.min(axis=1), starts.max(axis=1))
