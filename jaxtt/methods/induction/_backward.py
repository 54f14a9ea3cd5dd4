"""Backward induction: the value at the nodes of a grid, from the last date to today."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.adjoint import Taylor
from ..._core.arrays import AnyArray, held, namespace, rows_at
from ..._core.kernels import Kernel, fetch, is_tracing, kernel, send
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._transition import discounts
from ...payoffs._schedule import Schedule
from .._common._kinks import Sharp
from .._common._rule import Chooser, Offer
from .._common._series import Box
from .._common._tally import Source
from ._axes import Frame, located, value_axes
from ._curvature import as_taylor, retreat_series, series_of, with_series
from ._dates import Date, Dates, opened, with_today
from ._error import ALARM, Valuation, date_checks
from ._grid import ValueGrid
from ._layers import Propagators, each_layer, mixing_of
from ._nodes import NodeTerms, at_spot, further_amounts
from ._retreat import Call, DateTerms, Shared, before_moves, expect, retreat_array, retreat_train
from ._sweep import Calls, sweep
from ._value_trains import ValueTrain
from ._values import (
    exponent_on,
    extreme_payoff,
    transformed_frequencies,
)
from ._wiring import Blocks, Links, gathered, links_of


def backward(
    model: Model, spot: AnyArray, dates: Dates, grid: ValueGrid, coarse: bool, propagators: Propagators
) -> Valuation:
    """If the transition has no tables, the `model`'s own spots must have no derivatives, and `spot` has them.

    The `checks` are what each date adds to the value's mean, so that two passes are compared date by date.
    """
    schedule = dates.schedule
    chooser, question = Chooser.of(schedule, ALARM * grid.size), schedule.right and schedule.right.question
    origin, is_read = 0.0 if question is None else question.time, chooser.side > 0 or grid.rank > 0
    (earlier, later, live), today = dates.steps(origin), dates.today(origin)
    first = later[0 if live is None else jnp.argmax(live)]
    is_opened = today is not None and not (question or schedule.needs_nodes)
    start, cash = _opened(schedule, today, held(spot), chooser) if is_opened else (schedule.start, None)

    # A date of today that needs the nodes is settled last, from the value of every state.
    by_state = today is not None and schedule.needs_nodes
    is_whole = is_read or is_tracing() or by_state or schedule.choices is not None
    links = None if is_whole else links_of(schedule, np.asarray(held(start)), later - 1)
    blocks = Blocks.whole(schedule) if links is None else Blocks.padded(schedule, links)
    rows = dates.rows(grid, first, blocks.regions, date_terms(model, dates, later[-1], blocks.regions))
    frame = Frame(dates.law(coarse), dates.horizon, schedule.ending.option if is_read else None, grid.rotation)
    by_series = isinstance(spot, Taylor) and len(spot.derivatives) > 1 and rows.tables is not None
    log_forwards, closing = rows.log_forward, _closing(dates, today, rows) if by_state else ()
    if by_series:
        rows, (model, frame) = with_series(frame, rows, grid.size), held((model, frame))
    rows = located(frame, dates, rows, grid.variance, is_value=True)
    run = Run(schedule, blocks, rows, start, later[-1], chooser.side > 0, grid.rank > 0, propagators)
    shared, values = started(model, held(spot), held(dates) if by_series else dates, grid, frame, run, links, first)

    # The steps between dates, from the last back, and then that from today or from the question's date.
    if is_read:  # The first call reads the payoff on the last date, and takes no step.
        steps = later[::-1], namespace(later).append(later[-1], later[:0:-1]), None if live is None else live[::-1]
    else:
        steps = earlier[:0:-1], later[:0:-1], None if live is None else (live & (earlier > 0))[:0:-1]
    step = retreat_series if by_series else retreat_train if grid.rank else retreat_array
    values = {block: series_of(each) for block, each in values.items()} if by_series else values
    values, means = run.swept(step, shared, *steps, links and links[:0:-1], values)
    present = 0 * first if question is None else 1 + namespace(today).argmax(today)
    shared = shared._replace(spot=spot if rows.tables is None else shared.spot).at(question and question.log_prices)
    final = expect if grid.rank or question else step
    run = run._replace(start=np.ones(len(start)), by_state=True) if by_state else run
    value = run.swept(final, shared, present[None], first[None], None, links and links[:1], values)[1][0]
    value, means = (as_taylor(value, grid.assets), None) if by_series else (value, means)

    if by_state:
        value = _settled_today(chooser, *closing, shared.spot, value)
    elif today is not None:
        row = 1 + namespace(today).argmax(today)
        terms, log_forward, time = rows_at((rows.terms, log_forwards, rows.time), row)
        weights = start if chooser.side > 0 else start.sum(axis=0)[None]
        if question is not None:
            value = _advantage(
                chooser, terms.offer, shared.log_prices, value, weights, discounts(model, question.time[None])[0]
            )
        else:
            value = _closed(chooser, terms, today.any(), cash, log_forward, shared.spot, time, value, weights)
    price = fetch(value).reshape(len(value), -1).swapaxes(0, 1).reshape(-1) if question else fetch(value).reshape(-1)
    xp, count = namespace(price), len(price)
    means = np.zeros((1, len(value))) if means is None else held(means)
    checks = xp.tile(date_checks(means, None if question else held(price)), (1, count // len(value))).T
    return Valuation(price, np.zeros((len(Source), count)), np.zeros(1), checks, np.zeros(count), np.ones(()))


def started(
    model: Model,
    spot: AnyArray,
    dates: Dates,
    grid: ValueGrid,
    frame: Frame,
    run: "Run",
    links: list[Links] | None,
    first: AnyArray,
) -> tuple[Shared, dict[int, Any]]:
    """What all calls of a sweep share, and each block's value at its start. `first` is the row of its first date."""
    schedule, rows = dates.schedule, run.rows._replace(terms=None)
    shared = Shared(frame, grid, Chooser.of(schedule, ALARM * grid.size), spot)
    if grid.is_fixed and not grid.rank and dates.probe is not None:
        shared = shared._replace(exponent=_exponent(frame, grid, rows_at(rows, first)))
    if grid.variance is not None:
        shared = shared._replace(
            mixing=mixing_of(frame.law, grid.variance, transformed_frequencies(grid), False, False)
        )
    puts = None
    if not run.apart and schedule.ending is not None:
        puts = schedule.ending.holding, discounts(model, schedule.ending.option.dates)[0]
    if run.apart or run.is_train:
        return shared._replace(puts=puts), {0: _nothing(run.blocks.width, grid)}
    if schedule.needs_nodes:
        return shared, _last_values(dates, shared, run, list(links[-1]) if links else [0])
    option = schedule.ending and schedule.ending.option
    return shared, {0: _payoff(run.blocks.width, frame, grid, rows_at(rows, run.last), option, puts)}


def _opened(schedule: Schedule, today: AnyArray, spot: AnyArray, chooser: Chooser) -> tuple[AnyArray, AnyArray]:
    return (schedule.start, None) if chooser.side > 0 else opened(schedule, today, spot)


def date_terms(model: Model, dates: Dates, last: AnyArray, regions: int) -> DateTerms:
    right, cash, ones = dates.schedule.right, dates.schedule.cash, np.ones(len(dates.own) + 1)
    discount = ones if cash is None else dates.discounts(model, cash.paid)
    offer = Offer(0 * ones, ones, ones, namespace(last).arange(len(ones)) == last)
    if right is not None:
        amounts = ones if right.amounts is None else with_today(right.amounts, 0.0)
        offer = Offer(with_today(right.allowed, False), amounts, dates.discounts(model, right.paid), offer.last)
    early = dates.schedule.early
    return DateTerms(offer, discount, NodeTerms.of(dates, regions, early[1]) if dates.schedule.needs_nodes else None)


def _last_values(dates: Dates, shared: Shared, run: "Run", own: list[int]) -> dict[int, Array]:
    """Each of the `own` blocks' values on the last date, which may have more regions and payouts than any other."""
    schedule, last = dates.schedule, run.last[None]
    blocks = run.blocks._replace(inputs=1, regions=schedule.lower.shape[1])
    payouts = 0 if schedule.payouts is None else schedule.payouts.amounts.shape[3]
    terms = run.rows.terms._replace(nodes=NodeTerms.of(dates, blocks.regions, payouts), ends=None, starts=None)
    rows = dates.rows(shared.grid, run.last, blocks.regions, terms)
    rows = located(shared.frame, dates, rows, shared.grid.variance, is_value=True)
    date, further = rows_at(rows, run.last), further_amounts(schedule, payouts)

    def value(block: np.ndarray) -> Array:
        moves, cash, more = rows_at(
            gathered(schedule, blocks, last - 1, np.zeros(1, bool), block, block[None], further), 0
        )
        return _at_the_end(shared._replace(mixing=None), date, Call(moves, cash, None, None, more))

    return {block: value(np.array([block])) for block in own}


@kernel(shared=True)
def _at_the_end(shared: Shared, date: Date, own: Call) -> Array:
    grid = shared.grid
    nothing = jnp.zeros((len(own.cash), *(grid.size,) * grid.assets), grid.dtype)
    return each_layer(grid.variance, lambda date: before_moves(shared, date, own, (nothing,)), date)


def _closing(dates: Dates, today: AnyArray, rows: Date) -> tuple:
    """The row of a date of today, its terms and its log forwards, and whether there is such a date."""
    row = namespace(today).argmax(today)
    own = replaced(dates.schedule, right=None, ending=None, monitoring=None)._at(row[None])
    return own, *rows_at((rows.terms._replace(nodes=None), rows.log_forward), 1 + row), today.any()


@kernel()
def _settled_today(
    chooser: Chooser, row: Schedule, terms: DateTerms, log_forward: Array, is_today: Array, spot: Array, values: Array
) -> Array:
    """The price, from each state's value after a date of today. As in `_closed`, the prices move with the forwards."""
    values, cash = values.reshape(-1), row.cash._replace(amounts=row.cash.amounts * terms.discount)  # type: ignore[union-attr]
    prices = spot * jnp.exp(log_forward - stop_gradient(log_forward))
    before = at_spot(
        replaced(row, cash=cash), prices, chooser.decided(terms.offer, None, values, Sharp(0.0)), Sharp(0.0)
    )
    return (row.start @ jnp.where(is_today, before, values))[None]


class Run(NamedTuple):
    """What the sweeps of one schedule have in common. Unless its states are `apart`, their values add up.

    What a sweep keeps is summed over the states too, unless it is wanted `by_state`.
    """

    schedule: Schedule
    blocks: Blocks
    rows: Date
    start: AnyArray
    last: AnyArray
    apart: bool
    is_train: bool
    propagators: Propagators
    by_state: bool = False

    def swept(
        self,
        step: Kernel,
        shared: Shared,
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
            zero = send(np.zeros(jax.tree.leaves(first[0])[0].shape, shared.grid.dtype))
            first.append(jax.tree.map(lambda _: zero, first[0]))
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
        rows = earlier if self.is_train and step is retreat_train else later
        schedule, moves, cash, further = self.schedule, None, None, None
        if not self.apart:
            further = further_amounts(schedule, schedule.early[1]) if schedule.needs_nodes else None  # type: ignore[index]
            places = rows - 1, rows == self.last, np.array(own), np.array(read)
            moves, cash, further = gathered(schedule, self.blocks, *places, further)
        states = np.minimum(np.array(own)[:, None] * width + np.arange(width)[None], len(self.start))
        weights = namespace(self.start).concatenate([self.start, np.zeros(1)])[states]
        calls = Calls(earlier, later, Call(moves, cash, weights, earlier, further), live, np.array(sources))
        found, kept = sweep(step, is_tracing(), shared, self.rows, calls, first, list(ids.values()), self.propagators)
        if not (self.apart or self.by_state):
            kept = kept.sum(axis=1)[:, None]
        if len(index) > index[-1] + 1:
            kept = (
                kept.sum(axis=0)[None]
                if index[-1] == 0
                else np.add.reduceat(held(kept), np.unique(index, return_index=True)[1])
            )
        return dict(zip(ids, found, strict=True)), kept


def _shape(states: int, grid: ValueGrid) -> tuple[int, ...]:
    """Of a block's dense value."""
    return *([] if grid.variance is None else [grid.variance.count]), states, *(grid.size,) * grid.assets


@kernel(0)
def _nothing(states: int, grid: ValueGrid) -> Any:
    return ValueTrain.nothing(states, grid) if grid.rank else jnp.zeros(_shape(states, grid))


@kernel(0, shared=True)
def _payoff(states: int, frame: Frame, grid: ValueGrid, date: Date, option: Any, puts: Any) -> Array:
    """The discounted terminal payoff, as the first state of a block."""
    if option is None:
        return jnp.zeros(_shape(states, grid), grid.dtype)
    terms = (
        option.asset_weights(grid.assets),
        option.strikes[0],
        None,
        option._place(grid.assets) == grid.assets,
        option._sign,
    )

    def payoff(date: Date) -> Array:
        return extreme_payoff(*terms, value_axes(frame, date, False), held(date.box), grid.size)[None]

    found = puts[0].sum() * puts[1] * each_layer(grid.variance, payoff, date)
    return jnp.broadcast_to(found.astype(grid.dtype), _shape(states, grid))


@kernel()
def _exponent(frame: Frame, grid: ValueGrid, date: Date) -> Array:
    return exponent_on(value_axes(frame, date, False).law, held(date.box), grid)


@kernel()
def _closed(
    chooser: Chooser,
    terms: DateTerms,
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
    starts = axes.restarted(axes.positions(log_prices[: len(date.log_forward)]))
    return Box(starts.min(axis=1), starts.max(axis=1))
