"""Forward induction: the density of the paths, as a Fourier series, from the first date to the last.

Each date cuts the density by its regions, and each step multiplies its coefficients by the increment's φ. That is the
COS method of Fang and Oosterlee (2009), with complex waves, and taken forward.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import AnyArray, first_rung, held, namespace, rows_at
from ..._core.kernels import fetch, is_tracing, kernel
from ..._core.pytree import replaced
from ..._core.tables import Table
from ...dynamics._base import Model
from ...dynamics._transition import discounts
from ...payoffs._expansion import FAR, Resolution
from ...payoffs._schedule import Average, Ending, Move
from .._common._coordinate_map import CoordinateMap
from .._common._series import Box
from .._common._tally import Source
from ._axes import Axes, Frame, located
from ._dates import Date, Dates, opened, with_today
from ._densities import Densities, DensityArrays, DensityTrains, Increment, Moves
from ._error import Valuation
from ._grid import Grid
from ._layers import Mixing, Propagators, mixing_of, weights_at
from ._operators import Convolutions, Matrices, masses, nodes
from ._sweep import Calls, date_kernel, sweep
from ._terminal import LinearLast, TabulatedLast, terminal_value

_FEWEST_FIXINGS, _FIXINGS_STEP = 16, 4  # Only speed rests on these: a mean's dates are padded to 16, 64, 256, ...
_PAST_NODES = 512  # Of the table from the mean of the fixings that are left to the whole mean. Its error is round-off.


class Options(NamedTuple):
    """What a sweep is asked for, besides its dates and its grid.

    Attributes:
        prices: how many.
        resolution, tail_exponent: of the terminal payoff's expansion.
        coarse: whether it serves to check derivatives.
        spread: a covariance of the log prices that is added to the step from today, or None.
        guide: the last date's table of log prices by which that expansion is laid out, if not the sweep's own.
    """

    prices: int
    resolution: Resolution
    tail_exponent: AnyArray
    coarse: bool = False
    spread: AnyArray = None
    guide: Table | None = None


class _Form(NamedTuple):
    """The static choices of a kernel. It is `mixed` if the coordinates jump on some dates only."""

    moves: tuple[Move, ...]
    exact: bool
    mixed: bool = False
    averages: bool = False


class _Shared(NamedTuple):
    """`exponent` is ψ on a grid that is the same on all dates, if that is worth keeping."""

    frame: Frame
    grid: Grid
    exponent: Array | None
    spread: Array | None
    mixing: Mixing | None


class _Terms(NamedTuple):
    """A date's gains, and its cash with its discount. For a mean, the gains are the later dates' share of it."""

    gains: AnyArray
    cash: AnyArray = None
    discount: AnyArray = None


class _Own(NamedTuple):
    """A train's first step is taken twice. The first time it only `seeks` pivots."""

    number: AnyArray
    seeks: AnyArray
    from_today: AnyArray


def forward(model: Model, dates: Dates, grid: Grid, options: Options, propagators: Propagators) -> Valuation:
    schedule, frame = dates.schedule, Frame(dates.law(options.coarse), dates.horizon)
    form, kind = _Form(schedule.moves, not options.coarse), DensityTrains if grid.rank else DensityArrays
    if isinstance(schedule, Average):
        form, start, now, (earlier, later, live), rows = (
            form._replace(averages=True),
            np.ones(1),
            None,
            *_mean(dates, grid),
        )
        from_today = later == later[-1]
    else:
        (earlier, later, live), today, cash = dates.steps(), dates.today(), schedule.cash
        start, now = (schedule.start, None) if today is None else opened(schedule, today, model.spot)
        terms = _Terms(with_today(schedule.gains, schedule.idle_gains()))
        if cash is not None:
            terms = _Terms(terms.gains, with_today(cash.amounts, 0.0), dates.discounts(model, cash.paid))
        rows, from_today = dates.rows(grid, later[_first(live)], schedule.lower.shape[1], terms), earlier == 0
        rows = located(frame, dates, rows, grid.variance, is_value=False, exact=form.exact)
        mixed = rows.tables is not None and (is_tracing() or not dates.restarts.all())
        form = form._replace(mixed=mixed)

    calls = Calls(earlier, later, _Own(later - 1, np.zeros(len(later)), from_today), live)
    if grid.rank:
        calls = rows_at(calls, namespace(later).append(_first(live), np.arange(len(later))))
        seeks = np.arange(len(later) + 1) == 0
        calls = calls._replace(own=calls.own._replace(number=calls.own.number - seeks, seeks=seeks))
    exponent = _exponent(frame.law, grid) if grid.is_fixed and not grid.rank and dates.probe is not None else None
    mixing, at_first, at_last = _layers(frame, grid, form.averages)
    shared, origin = _Shared(frame, grid, exponent, options.spread, mixing), _at_origin(kind, start, grid, at_first)
    (densities,), paid = sweep(
        _advance_train if grid.rank else _advance_array, form, shared, rows, calls, [origin], None, propagators
    )
    densities = densities if mixing is None else _summed(densities, at_last)

    zeros = np.zeros(options.prices)
    found = Valuation(zeros, np.zeros((len(Source), len(zeros))), np.zeros(1), zeros[:, None], zeros, np.ones(()))
    if schedule.cash is not None:
        paid, slots = paid[-len(later) :], rows_at(schedule.cash.slots, later - 1)
        price = _by_price(paid, slots, zeros)
        if now is not None:
            row = namespace(today).argmax(today)
            now = _scaled(now, rows_at(rows.terms.discount, row + 1))
            price = price + _by_price(now[None], rows_at(schedule.cash.slots, row[None]), zeros)
        found = found._replace(price=price, cash=held(paid).sum(axis=(1, 2)))
    if schedule.ending is None:
        return found
    last, discount = (
        rows_at(rows._replace(terms=None, layers=None), later[-1]),
        discounts(model, schedule.ending.option.dates)[0],
    )
    arguments = schedule.ending, discount, options.tail_exponent, options.spread, options.guide
    past = None
    if form.averages and schedule.past is not None:
        count = len(schedule.past) + schedule.live.sum()
        past = schedule.past.sum(axis=0) * (1 / count), schedule.live.sum() / count
    value, *rest = fetch(_terminal(form, options.resolution, frame, grid, last, densities, *arguments, past))
    errors, checks, mass = held(rest)
    return Valuation(found.price + value, errors, found.cash, checks, held(value), mass)


def _first(live: AnyArray) -> AnyArray:
    return 0 if live is None else jnp.argmax(live)


def _by_price(paid: AnyArray, slots: AnyArray, zeros: np.ndarray) -> AnyArray:
    if slots is None:
        return paid.reshape(-1).sum(axis=0) + zeros
    if is_tracing():
        return jnp.asarray(zeros).at[slots].add(paid)
    if isinstance(paid, np.ndarray):
        return np.bincount(slots.ravel(), paid.ravel(), len(zeros))
    return (paid.reshape(-1, 1) * (slots.reshape(-1, 1) == np.arange(len(zeros))[None])).sum(axis=0)


@kernel(on_host=True)
def _scaled(amounts: AnyArray, factor: AnyArray) -> AnyArray:
    return amounts * factor


def _mean(dates: Dates, grid: Grid) -> tuple[tuple, Date]:
    """The steps and the rows for the log of each asset's mean from a date on, over its price on the date before.

    With y that of the next date, and a the later dates' share of the forwards, it is the step plus log(1 − a + a·eʸ)
    (Carverhill and Clewlow, 1990). So the steps are taken in reverse, and each date maps each axis.
    """
    count, assets = dates.transition.log_forwards.shape
    index = np.arange(count if is_tracing() else first_rung(count, _FEWEST_FIXINGS, _FIXINGS_STEP))[::-1]
    live = rows_at(dates.schedule.live, np.minimum(index, count - 1)) & (index < count)
    shares, log_mean = fetch(_shares(dates.transition.log_forwards[np.minimum(index, count - 1)], live))
    clock, spacing = dates.transition.clock, dates.spacing(own=False)
    times = dates.horizon - namespace(clock).concatenate([np.zeros(1), clock[:-1]])[::-1]
    none, boxes = (
        np.zeros((count + 1, 0, assets)),
        grid.boxes_at(namespace(spacing.elapsed).append(spacing.elapsed[0], spacing.elapsed)),
    )
    centres = namespace(log_mean).broadcast_to(log_mean[None], (count + 1, assets))
    terms = _Terms(with_today(shares[-count:], 1.0))
    rows = Date(with_today(times, 0.0), centres, None, np.zeros(count + 1), boxes, none, none, terms)
    if is_tracing():
        later = 1 + jnp.argsort(spacing.live, stable=True)
        counts = rows_at(spacing.live, later - 1)
        return (jnp.append(0, jnp.where(counts, later, 0)[:-1]), later, counts), rows
    taken = 1 + np.flatnonzero(spacing.live)
    return (np.append(0, taken[:-1]), taken, None), rows


@kernel()
def _shares(log_forwards: Array, live: Array) -> tuple[Array, Array]:
    """For the dates from the last back: the share a after each, and the log of the mean of all forwards."""
    forwards = jnp.exp(log_forwards)
    later = jnp.cumsum(forwards * live[:, None], axis=0)
    return later / (later + jnp.roll(forwards, -1, axis=0)), jnp.log(later[-1] / live.sum())


@kernel()
def _exponent(law: Any, grid: Grid) -> Array:
    return law.on_grid(Box(*(end[0] for end in held(grid.boxes))).frequencies(grid.modes))


def _layers(frame: Frame, grid: Grid, averages: bool) -> tuple[Mixing | None, AnyArray, AnyArray]:
    """How they meet, and their weights at the start of the sweep and at its end.

    A mean is taken from the last date back. So each of its layers is a law given that variance, and mixes as a value.
    """
    if grid.variance is None:
        return None, None, None
    law: Any = frame.law
    frequencies = list(Box(*(end[0] for end in held(grid.boxes))).frequencies(grid.modes))
    ends = weights_at(grid.variance, law.variance.v0), np.ones(grid.variance.count)
    return mixing_of(law, grid.variance, frequencies, not averages, True), ends[averages], ends[not averages]


@kernel(0)
def _at_origin(kind: type[Densities], weights: Array, grid: Grid, layers: Array | None) -> Densities:
    if layers is None:
        return kind.at_origin(weights, held(grid))
    return jax.vmap(lambda layer: kind.at_origin(layer * weights, held(grid)))(layers)


@kernel()
def _summed(densities: Densities, layers: Array) -> Densities:
    return jax.tree.map(lambda each: jnp.tensordot(layers, each, 1), densities)


def _advance(form: _Form, shared: _Shared, earlier: Date, later: Date, own: _Own, inputs: tuple) -> tuple[Any, Array]:
    """Applies the moves of one date, steps to the next, and gives the value of that one's cash."""
    (densities,), frame, grid = inputs, shared.frame, held(shared.grid)
    (old, new), scale = held((earlier.box, later.box)), frame.law.scale
    axes, share = Axes(frame, earlier), (later.time - earlier.time) / frame.horizon
    added = None if shared.spread is None else stop_gradient(own.from_today) * shared.spread / jnp.outer(scale, scale)
    increment = Increment(
        jnp.where(share > 0, share, share - stop_gradient(share)), new, own.number.astype(int), added, shared.mixing
    )

    def stepped(gains: Array, operator: Any) -> Densities:
        moves = Moves(form.moves, gains, {region: operator(region) for region in {move.region for move in form.moves}})
        return densities.advanced(moves, increment, frame.law, grid, shared.exponent)

    def windowed(by_fft: bool, region: int | None) -> Any:
        window = Convolutions.window if by_fft else Matrices.window
        if region is None:
            return None if grid.is_fixed or by_fft else window(old, new, grid.modes, *old)
        return window(old, new, grid.modes, lower[:, region], upper[:, region])

    def restarted(region: int | None) -> Matrices:
        ends = old if region is None else (lower[:, region], upper[:, region])
        return Matrices.moving(old, new, grid.modes, *ends, axes.restarted)

    if form.averages:
        origin, part = axes.elapsed * frame.law.drift[:, None], earlier.terms.gains[:, None]
        images = jnp.log(1 - part + part * jnp.exp(origin + scale[:, None] * nodes(old, grid.size))) - origin
        after = stepped(jnp.ones(1), lambda _: Matrices.mapping(old, new, grid.modes, images / scale[:, None]))
    else:
        lower, upper = earlier.lower.T, earlier.upper.T
        operators = functools.partial(windowed, True), functools.partial(windowed, False), restarted
        by_fft, by_matrices, restarting = (functools.partial(stepped, earlier.terms.gains, each) for each in operators)
        plain = by_fft if grid.by_fft else by_matrices
        if grid.by_fft and not grid.is_fixed:
            plain = functools.partial(jax.lax.cond, jnp.all(old.length == new.length), by_fft, by_matrices)
        if form.mixed:
            after = jax.lax.cond(earlier.restarts > 0, restarting, plain)
        else:
            after = plain() if earlier.tables is None else restarting()
    if grid.rank:
        states = jax.tree.map(functools.partial(jax.lax.select, own.seeks > 0), densities.states, after.states)
        after = replaced(after, states=states)
    if later.terms.cash is None:
        return after, jnp.zeros(())
    lower, upper = later.lower.T, later.upper.T
    everywhere = np.full((len(lower), 1), FAR)
    weights = masses(new, grid.modes, jnp.hstack([lower, -everywhere]), jnp.hstack([upper, everywhere]))
    chances = jnp.stack([after.expectations(state, weights, real=True) for state in range(len(after.states))])
    return after, chances * later.terms.cash * later.terms.discount


_advance_array, _advance_train = date_kernel(_advance), date_kernel(_advance, chooses=True)


@kernel(0, 1, shared=True)
def _terminal(
    form: _Form,
    resolution: Resolution,
    frame: Frame,
    grid: Grid,
    date: Date,
    densities: Densities,
    ending: Ending,
    discount: Array,
    tail_exponent: Array,
    spread: Array | None,
    guide: Table | None,
    past: tuple[Array, Array] | None,
) -> tuple[Array, Array, Array, Array]:
    """The discounted value of the terminal payoff, and its errors, its checks and the paths' mass.

    With `past` fixings, a mean is the first of these, plus the second times the mean of those that are left.
    """
    axes, box, scale = Axes(frame, date), held(date.box), frame.law.scale
    window = (date.lower[0], date.upper[0]) if ending.sides else box
    common, forward = (densities, box, grid.modes, *window), None
    if past is not None:
        x = (
            held(box.low[:, None] + box.length[:, None] * np.linspace(-0.5, 1.5, _PAST_NODES)[None])
            * held(scale)[:, None]
        )
        table = Table(x, jnp.log(past[0][:, None] + past[1] * jnp.exp(axes.origin[:, None] + x)))
        centre = jnp.log(past[0] + past[1] * jnp.exp(axes.origin))
        last: Any = TabulatedLast(*common, CoordinateMap(table, 0 * scale, scale, centre), held(table))  # type: ignore[call-arg]
    elif date.tables is None:
        last = LinearLast(*common, axes.origin, scale)  # type: ignore[call-arg]
    else:
        tables = (date.tables._prices, guide or held(date.tables._prices))
        table, guide = (
            each._replace(y=each.y + log[:, None])
            for each, log in zip(tables, (axes.origin, held(axes.origin)), strict=True)
        )
        last = TabulatedLast(*common, CoordinateMap(table, 0 * scale, scale, axes.origin), guide)  # type: ignore[call-arg]
    if form.averages:  # All paths count, so their mean is known.
        forward = jnp.exp(date.log_forward + (0 if spread is None else spread.diagonal() / 2))
        forward = forward if past is None else past[0] + past[1] * forward
    tally, checks, mass = terminal_value(ending, last, forward, resolution, stop_gradient(tail_exponent))
    return discount * tally.value, *held((discount * tally.errors, discount * checks, mass))
