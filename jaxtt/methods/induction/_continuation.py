"""Continuation values at any prices on any of a schedule's dates, from one backward sweep."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, first_rung, rows_at
from ..._core.batches import by_chunks, joined
from ..._core.inputs import SAME_DATE
from ..._core.kernels import fetch, kernel
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._transition import TIMES
from ...payoffs._expansion import FAR
from ...payoffs._schedule import Schedule
from .._common._rule import Chooser
from ._axes import Axes, Frame, located
from ._backward import Run, date_terms, reach_of, started
from ._dates import Date, Dates, idle_except
from ._error import ALARM
from ._grid import Grid, ValueGrid
from ._layers import Propagators
from ._retreat import expect, expect_nearby, retreat_array
from ._wiring import Blocks, links_of

#: Only speed and memory rest on these: points are padded to 64, 256, ..., and read in chunks of at most so many.
_FEWEST_POINTS, _POINTS_STEP, _MOST_POINTS = 64, 4, 1 << 14


def chunk_of(count: int) -> int:
    return min(first_rung(count, _FEWEST_POINTS, _POINTS_STEP), _MOST_POINTS)


def row_at(schedule: Schedule, time: float) -> int | None:
    """The number of its live row at this time, if it has one."""
    rows = np.flatnonzero(schedule.live & (abs(schedule.times - time) <= SAME_DATE))
    return int(rows[0]) if len(rows) else None


def with_rows_at(schedule: Schedule, times: np.ndarray) -> Schedule:
    """With a live row at each of these `times` before its end. One that is new changes no price.

    It is idle, unless it lies in a continuous watch, which it then splits in two. No thinning leaves these rows out.
    """
    end, watch = schedule.times[schedule.live].max(), schedule.monitoring
    rows = [(row, 1, time, row, False, False) for row, time in enumerate(schedule.times)]
    for time in (each for each in times if each < end and row_at(schedule, each) is None):
        after = int(np.argmax(schedule.times > time))
        splits = bool(schedule.has_spans and time > 0 and watch.spans[after])  # type: ignore[union-attr]
        rows += [(after, 0, time, -2, False, False)] * splits + [(after, 0, time, -1, True, not splits)]
    source, _, merged, _, is_new, is_idle = map(np.array, zip(*sorted(rows), strict=True))
    found = schedule._at(source)
    found = replaced(found, times=merged) if watch is None else found._on(merged)
    if (watch := found.monitoring) is not None:
        found = replaced(
            found,
            monitoring=watch._replace(
                moves=watch.moves * ~is_idle[:, None, None, None],
                watched=watch.watched & ~is_idle,
                alone=watch.alone & (abs(merged[:, None] - times[None]) > SAME_DATE).all(axis=1),
                spans=None if watch.spans is None else watch.spans & ~is_new,
            ),
        )
    return replaced(idle_except(found, ~is_idle), live=found.live | is_new, read_only=is_idle)


def continuations(
    model: Model, dates: Dates, grid: ValueGrid, log_prices: dict[float, np.ndarray], nearby: bool
) -> dict[float, np.ndarray]:
    """On the host, each state's value after the moves of a date and before its right, in today's money.

    `log_prices` (d, count) are given for some times that have a row, and the values are (states, count). If `nearby`,
    each is read from the nearest nodes alone, which is less exact and far faster. With a variance axis the log prices
    have a further row, of variances.
    """
    schedule, (earlier, later, _) = dates.schedule, dates.steps(-1.0)
    states, chooser = len(schedule.start), Chooser.of(schedule, ALARM * grid.size)
    found = {time: np.zeros((states, logs.shape[1])) for time, logs in log_prices.items()}
    places = {int(np.searchsorted(later, 1 + row_at(schedule, time))): time for time in log_prices}  # type: ignore[operator]
    places.pop(len(later) - 1, None)  # Nothing follows the last date.
    if not places:
        return found

    is_whole = chooser.side > 0 or schedule.choices is not None
    links = None if is_whole else links_of(schedule, schedule.start, later - 1)
    blocks = Blocks.whole(schedule) if links is None else Blocks.padded(schedule, links)
    first = later[np.argmax(schedule.times[later - 1] > 0)]
    rows = dates.rows(grid, first, blocks.regions, date_terms(model, dates, later[-1], blocks.regions))
    frame = Frame(dates.law(), dates.horizon, schedule.ending.option if chooser.side > 0 else None, grid.rotation)
    rows = located(frame, dates, rows, grid.variance, is_value=True)
    run = Run(schedule, blocks, rows, schedule.start, later[-1], chooser.side > 0, False, Propagators())
    shared, values = started(model, model.spot, dates, grid, frame, run, links, first)
    if chooser.side > 0:
        values = run.swept(retreat_array, shared, later[-1:], later[-1:], None, None, values)[0]

    reader, reached = run._replace(start=np.ones(states), by_state=True), len(later) - 1
    for place in sorted(places, reverse=True):
        steps = np.arange(reached, place + 1, -1)
        own_links = links and [links[each] for each in steps]
        values = run.swept(retreat_array, shared, earlier[steps], later[steps], None, own_links, values)[0]
        step, reached, logs = np.array([place + 1]), place + 1, log_prices[places[place]]
        for block, sources in (links[reached] if links else {0: [0]}).items():

            def read(
                points: np.ndarray, own: tuple = (earlier[step], later[step], None, [{block: sources}], values)
            ) -> Any:
                kernel = expect_nearby if nearby else expect
                return reader.swept(kernel, shared.at(points.T), *own)[1][0].T

            own = found[places[place]][block * blocks.width : (block + 1) * blocks.width]
            own[:] = joined(by_chunks(read, logs.T, chunk_of(logs.shape[1])), logs.shape[1]).T[: len(own)]
    return found


def with_shifted_barrier(schedule: Schedule, dates: Dates, grid: Grid) -> Schedule:
    """A `schedule` on the same thinned `dates`, with the ends of its regions where a sweep puts them."""
    if not dates.insets.any() or not (regions := schedule.lower.shape[1]):
        return schedule
    frame = Frame(dates.law(), dates.horizon)
    rows = located(frame, dates, dates.rows(grid, np.int64(1), regions, None), None, is_value=False)
    own = 1 + np.searchsorted(dates.schedule.times, schedule.times - SAME_DATE)
    ends = joined(by_chunks(lambda chunk: _ends(frame, chunk), rows_at(rows, own), TIMES), len(own))
    is_moved = (dates.insets[own - 1] != 0)[:, None, None]
    lower, upper = (
        np.where(is_moved & (abs(old) < FAR / 2), new, old)
        for old, new in zip((schedule.lower, schedule.upper), ends, strict=True)
    )
    return replaced(schedule, lower=lower, upper=upper)


@kernel()
def _ends(frame: Frame, rows: Date) -> tuple[Array, Array]:
    def one(date: Date) -> tuple[AnyArray, AnyArray]:
        return tuple(Axes(frame, date).log_prices(each.T).T for each in (date.lower, date.upper))  # type: ignore[return-value]

    return jax.vmap(one)(rows)


def reach_at(dates: Dates, time: float, log_prices: Any, grid: ValueGrid) -> Any:
    """The range of the starts from these `log_prices` (d, count) on a date, along a grid's axes."""
    row = 1 + row_at(dates.schedule, time)  # type: ignore[operator]
    date = rows_at(dates.rows(grid, np.int64(row), dates.schedule.lower.shape[1], None), row)
    return fetch(reach_of(Frame(dates.law(), dates.horizon, None, grid.rotation), date, log_prices))
