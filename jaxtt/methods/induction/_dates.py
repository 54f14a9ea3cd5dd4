"""Joins a contract's schedule and a model's transition into the rows that a sweep reads."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.arrays import AnyArray, Carrier, held, namespace, rows_at
from ..._core.kernels import fetch, is_tracing, kernel
from ..._core.parts import is_users
from ..._core.pytree import replaced
from ..._core.tables import Table, crossing
from ...dynamics._base import Model
from ...dynamics._bass_tables import TableSize
from ...dynamics._stochastic_tables import LayeredTransition, StochasticTables
from ...dynamics._timeline import Timeline, pool
from ...dynamics._transition import PriceTables, Transition, discounts
from ...payoffs._contract import Contract
from ...payoffs._expansion import FAR
from ...payoffs._schedule import Average, Schedule, schedules_of
from ...payoffs._settled import Unpaid
from .._common._payments import discounted
from .._common._series import Box
from ._flattening import Reach
from ._grid import MARGIN, Grid, as_coordinates
from ._layers import Layer
from ._monitoring import Thinning
from ._steps import StepLaw, step_law

_SHORTEST = 1e-12  # Stands for the time to the last date where that is today.
_SCORES = np.linspace(-9, 9, 181)  # Only speed rests on these.
_MEAN_VARIANCE = 1 / 3  # A mean over a stretch of time has this share of the variance at its end.


class Terms(NamedTuple):
    """A contract as a sweep reads it.

    Attributes:
        dates: those that a model may take for its knots.
        end: of what it observes.
    """

    schedules: tuple
    dates: AnyArray
    end: AnyArray
    unpaid: Unpaid | None

    @classmethod
    def of(cls, contract: Contract, assets: int) -> "Terms":
        """A shift of all dates, in which theta is the derivative, is applied to the schedules where it can be.

        Then no kernel has to know the contract.
        """
        time = getattr(contract, "_time", None)
        if not isinstance(time, Carrier) or is_users(type(contract), "legs") or contract._discounts_itself:
            return _terms(contract if time is None else contract._unexpired(), assets)
        schedules, dates, end, unpaid = _terms(replaced(contract, _time=None), assets)
        unpaid = unpaid and unpaid._replace(times=unpaid.times + time)
        return cls(tuple(each._later(time) for each in schedules), dates + time, end + time, unpaid)


@kernel(1, on_host=True)
def _terms(contract: Contract, assets: int) -> Terms:
    return Terms(schedules_of(contract, assets), contract._knots, contract.observed.max(), contract._unpaid())


class Calendar(NamedTuple):
    """The dates of one sweep, frozen.

    Attributes:
        thinning: the fewer dates that stand for the schedule's, if any.
        timeline: how they fall among the model's own dates, if it has any.
    """

    thinning: Thinning | None = None
    timeline: Timeline | None = None

    @classmethod
    def of(cls, model: Model, terms: Terms, schedule: Any, thinning: Thinning | None) -> "Calendar":
        """On the host."""
        schedule = schedule if thinning is None else thinning.applied(schedule, model._ex_dates())
        own = model._own_dates(terms.dates, terms.end)
        return cls(thinning, None if own is None else Timeline.of(schedule.times, schedule.live, own))

    def times(self, model: Model, terms: Terms, schedule: Any) -> AnyArray:
        """The pool of times that the timeline refers to."""
        times = (schedule if self.thinning is None else self.thinning.applied(schedule, model._ex_dates())).times
        return pool(times, model._own_dates(terms.dates, terms.end))


class Spacing(NamedTuple):
    """The dates in the order in which a density takes them, as shares of the time to the last.

    Attributes:
        elapsed: up to and including the step to each.
        live: whether it is taken.
        sharpness: the variance of the finest structure that the density has on it.
    """

    elapsed: AnyArray
    live: AnyArray
    sharpness: AnyArray


class Date(NamedTuple):
    """One date's row, or with a leading axis all of them. The first row is today, on which nothing happens.

    Attributes:
        time: on the transition's clock.
        log_forward, tables: the transition's.
        restarts: whether the coordinates jump.
        box: of the grid.
        lower, upper: the regions' ends, (regions, d): log prices, and positions on the axes once they are `located`.
        terms: what the direction of the sweep needs besides.
        reach: if the value is flattened.
        layers: what differs along a variance axis.
        variance: in a kernel, that of the layer at hand.
    """

    time: AnyArray
    log_forward: AnyArray
    tables: PriceTables | None
    restarts: AnyArray
    box: Box
    lower: AnyArray
    upper: AnyArray
    terms: Any = None
    reach: Reach | None = None
    layers: Layer | None = None
    variance: AnyArray = None


class Dates(NamedTuple):
    """A schedule on the dates of a calendar, and the model's transition over them.

    Attributes:
        own: which of the dates are the contract's.
        restarts: on which of them the coordinates jump.
        insets: those of the thinning.
        probe: of the law's standard units, or None if it is normal.
        layered: the tables, if they depend on the variance.
    """

    schedule: Any
    transition: Transition
    own: AnyArray
    restarts: AnyArray
    insets: AnyArray
    probe: AnyArray
    layered: StochasticTables | None = None

    @classmethod
    def of(
        cls, model: Model, terms: Terms, schedule: Any, calendar: Calendar, size: TableSize | None, coarse: bool
    ) -> "Dates":
        thinning, timeline = calendar
        times = None if timeline is None else calendar.times(model, terms, schedule)
        schedule = schedule if thinning is None else thinning.applied(schedule, model._ex_dates())
        insets = np.zeros(len(schedule.times)) if thinning is None else thinning.insets(schedule.times)
        schedule, own = discounted(model, schedule), schedule.live
        if timeline is None:
            transition = model._transition(None, schedule.times, None, coarse)
            return cls(schedule, transition, own, own & (transition.tables is not None), insets, None)
        found, count = model._transition(timeline, times, size, coarse), len(schedule.times)
        transition, layered = found if isinstance(found, LayeredTransition) else (found, None)
        xp, fits = namespace(timeline.rows), timeline.holds(held(times), schedule.live)
        transition = transition._replace(error=namespace(fits).where(fits, transition.error, np.inf))
        own, source = timeline.rows <= count, xp.minimum(timeline.rows, count) - 1
        schedule = idle_except(schedule._at(source), own)
        schedule = replaced(schedule, times=rows_at(times, timeline.rows), live=np.ones(len(own), bool))
        restarts = ~(np.arange(len(own))[:, None] == timeline.between[None]).any(axis=1)
        return cls(schedule, transition, own, restarts, rows_at(insets, source) * own, None, layered)

    @property
    def horizon(self) -> AnyArray:
        """The last date on the transition's clock."""
        last = self.transition.clock[-1]
        return last + namespace(last).where(held(last) > 0, 0.0, _SHORTEST)

    @property
    def elapsed(self) -> AnyArray:
        """Each date as a share of the horizon, with no derivatives."""
        return held(self.transition.clock) / held(self.horizon)

    def law(self, coarse: bool = False) -> StepLaw:
        return step_law(self.transition.driver, self.horizon, self.probe, coarse)

    def boxes(self, grid: Grid) -> Box:
        """The grid's on each date."""
        return self._boxes_and_reaches(grid)[0]

    def _boxes_and_reaches(self, grid: Grid) -> tuple[Box, Reach | None]:
        flattening, tables, elapsed = getattr(grid, "flattening", None), held(self.transition.tables), self.elapsed
        if flattening is None and tables is None:
            return grid.boxes_at(elapsed), None
        known = held(self)
        law = fetch(known.law())
        scores = None if tables is None else Table(tables.scores, tables.nodes / law.scale[None, :, None])
        if flattening is None:
            return grid.boxes_at(elapsed, scores), None
        steps, ones = self.spacing(own=False), np.ones((len(elapsed), 1))
        whole = Box(*(ones * end[None] for end in flattening.whole(known._levels(law))))
        low, high = as_coordinates(whole, elapsed, scores)
        spreads = flattening.spreads(whole, elapsed, steps.sharpness * steps.live)
        cell = (high - low + sum(spreads)) / (grid.size - MARGIN)
        spreads, ringing = flattening.with_room_to_damp(spreads, cell, steps.sharpness * steps.live)
        reach = Reach(as_coordinates(flattening.own(whole), elapsed, scores), whole, ringing)
        return grid.boxes_at(elapsed, scores, Box(low - spreads.low, high + spreads.high)), reach

    def last_quantiles(self) -> Table:
        """On the host, from normal scores to log(S / F) on the last date. The steps must be normal."""
        if (tables := self.transition.tables) is not None:
            return Table(tables.scores[-1], tables.log_prices[-1])
        law = fetch(self.law())
        return Table(_SCORES[None] + 0 * law.scale[:, None], law.drift[:, None] + law.scale[:, None] * _SCORES[None])

    def _levels(self, law: StepLaw) -> Box:
        """The lowest and the highest place of a region's edge or the strike, as a `Flattening` takes them."""
        schedule, (_, _, log_forwards, tables, _), elapsed = self.schedule, self.transition, self.elapsed
        xp, (count, assets) = namespace(elapsed, schedule.lower, schedule.upper, log_forwards), log_forwards.shape
        strikes = np.full((count, 1, assets), FAR)
        if schedule.ending is not None:
            option = schedule.ending.option
            strike = xp.log(xp.maximum(option.strikes[0], 1e-300) / option.asset_weights(assets))
            strikes = xp.where((np.arange(count) == count - 1)[:, None, None], strike[None, None], FAR)
        edges = xp.concatenate([schedule.lower, schedule.upper, strikes], axis=1)
        counts = (abs(edges) < FAR / 2) & (schedule.live & (elapsed > 0))[:, None, None]

        def extreme(side: int) -> AnyArray:
            distances = side * xp.where(counts, side * edges, -FAR).max(axis=1) - log_forwards
            if tables is None:
                places = (distances - elapsed[:, None] * law.drift[None]) / law.scale[None]
            else:
                places = crossing(tables.log_prices, distances, tables.scores)[0] * xp.sqrt(abs(elapsed))[:, None]
            return side * xp.where(counts.any(axis=1), side * places, 0).max(axis=0)

        return Box(extreme(-1), extreme(1))

    def spacing(self, own: bool) -> Spacing:
        """Of all dates, or of the contract's `own`, which alone put edges into a density or a value."""
        elapsed, schedule = self.elapsed, self.schedule
        xp = namespace(elapsed, schedule.live, self.own)
        if isinstance(schedule, Average):  # Its steps are taken in reverse.
            elapsed = 1 - xp.concatenate([np.zeros(1), elapsed[:-1]])[::-1]
            return Spacing(elapsed, schedule.live[::-1], _MEAN_VARIANCE * elapsed)
        has_terms = self.own if schedule.read_only is None else self.own & ~schedule.read_only
        live = schedule.live & (elapsed > 0) & (has_terms | (not own))
        marks = xp.concatenate([np.zeros(1), xp.where(live, elapsed, 0)[:-1]])
        since = np.maximum.accumulate(marks) if xp is np else jax.lax.cummax(marks)
        if own and schedule.read_only is not None:  # Whoever reads values judges the step to the first date locally.
            since = xp.where(since > 0, since, xp.minimum(elapsed - 1 / max(live.sum(), 1), 0))
        return Spacing(elapsed, live, elapsed - since)

    def steps(self, origin: AnyArray = 0.0) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The rows before and after each step from the time `origin` on, and which of those steps count.

        On the host all do. Otherwise those that do not come first.
        """
        live = self.schedule.live & (held(self.schedule.times) > origin)
        if not is_tracing():
            later = 1 + np.flatnonzero(live)
            return np.append(0, later[:-1]), later, None
        order = jax.numpy.argsort(live, stable=True)
        counts = rows_at(live, order)
        return jax.numpy.append(0, jax.numpy.where(counts, 1 + order, 0)[:-1]), 1 + order, counts

    def today(self, origin: AnyArray = 0.0) -> AnyArray:
        """Which of the dates is at the time `origin`. None if it is known that none is."""
        today = self.schedule.live & (held(self.schedule.times) == origin)
        return today if is_tracing() or today.any() else None

    def rows(self, grid: Grid, first: AnyArray, regions: int, terms: Any) -> Date:
        """With so many `regions`. Today's row has the box and the nodes of the row `first`, and its `terms` already."""
        schedule, (_, clock, log_forwards, tables, _) = self.schedule, self.transition
        count = len(log_forwards)
        xp, index = namespace(first), namespace(first).append(first - 1, np.arange(count))
        tables = rows_at(tables, index)
        if tables is not None:
            tables = tables._replace(restarted=with_today(tables.restarted[1:], tables.nodes[0]))

        layers = None
        if self.layered is not None and grid.variance is not None:
            log_prices, restarted = self.layered.at(held(grid.variance).nodes)
            unmoved = np.ones((grid.variance.count, 1, 1)) * tables.nodes[:1]  # type: ignore[index, union-attr]
            log_prices = None if self.layered.is_on_knots else rows_at(log_prices, index)
            layers = Layer(log_prices=log_prices, restarted=with_today(restarted, unmoved))

        def ends(levels: AnyArray, far: float) -> AnyArray:
            return with_today(widened(levels, regions, far), far)

        boxes, reaches = rows_at(self._boxes_and_reaches(grid), xp.asarray(index))
        return Date(
            with_today(clock, 0.0),
            rows_at(log_forwards, index),
            tables,
            with_today(self.restarts, False),
            boxes,
            ends(schedule.lower, -FAR),
            ends(schedule.upper, FAR),
            terms,
            reaches,
            layers,
        )

    def discounts(self, model: Model, paid: AnyArray) -> AnyArray:
        """With a first one for today's row."""
        return with_today(discounts(model, paid), 1.0)


def with_today(rows: AnyArray, today: AnyArray) -> AnyArray:
    xp = namespace(rows, today)
    return xp.concatenate([xp.broadcast_to(today, (1, *rows.shape[1:])), rows])


def widened(rows: AnyArray, regions: int, spare: float) -> AnyArray:
    """`rows` (dates, regions, ...), cut off or filled up to so many `regions`."""
    more = np.full((len(rows), max(regions - rows.shape[1], 0), *rows.shape[2:]), spare)
    return namespace(rows).concatenate([rows[:, :regions], more], axis=1)


def idle_except(schedule: Schedule, own: AnyArray) -> Schedule:
    """On a date that is only the model's, nothing happens."""

    def kept(values: AnyArray, otherwise: AnyArray) -> AnyArray:
        return namespace(own, values).where(own.reshape(-1, *(1,) * (values.ndim - 1)), values, otherwise)

    cash, right, cuts, payouts, choices = (
        getattr(schedule, name) for name in ("cash", "right", "cuts", "payouts", "choices")
    )
    return replaced(
        schedule,
        cuts=cuts and cuts._replace(weights=kept(cuts.weights, 0.0), levels=kept(cuts.levels, -1.0)),
        payouts=payouts and replaced(payouts, amounts=kept(payouts.amounts, 0.0)),
        choices=choices and replaced(choices, amounts=kept(choices.amounts, 0.0)),
        lower=kept(schedule.lower, -FAR),
        upper=kept(schedule.upper, FAR),
        gains=kept(schedule.gains, schedule.idle_gains()[None]),
        cash=cash and cash._replace(amounts=kept(cash.amounts, 0.0)),
        right=right and right._replace(allowed=right.allowed & own),
    )


@kernel(on_host=True)
def opened(schedule: Schedule, today: AnyArray, spot: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A date of today needs no grid. These are the states' weights after it, and its undiscounted cash, if any."""
    xp = namespace(today, spot, *jax.tree.leaves(schedule))
    row, logs = schedule._at(xp.argmax(today)), xp.log(spot)[None]
    inside = xp.append(xp.all((row.lower < logs) & (logs < row.upper), axis=1), True)
    masses = schedule.start[:, None] * inside[None]
    moved = xp.einsum("sr,rst->t", masses, xp.append(row.gains, 0.0)[schedule._move_numbers()])
    return xp.where(today.any(), moved, schedule.start), row.cash and today.any() * masses * row.cash.amounts
