"""A contract's value at later times and other prices: its value function, a ladder of spots, and its value on paths."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core import progress
from ..._core.conditions import Refusal
from ..._core.inputs import SAME_DATE
from ..._core.kernels import fetch, side_by_side
from ..._core.limits import Limits
from ..._core.pytree import replaced
from ..._core.threads import concurrently
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from ...payoffs._expansion import Resolution
from ...payoffs._option import Option
from ...payoffs._schedule import Average, Schedule
from ...payoffs._settled import Settled
from ...payoffs.dated._bermudan import Bermudan
from .._base import Problem
from .._common._planner import Settings
from ._backward_grids import MOST_DENSE, BackwardGrids
from ._continuation import continuations, reach_at, row_at, with_rows_at, with_shifted_barrier
from ._dates import Dates, Terms
from ._error import bounds
from ._grid import Grids
from ._layered_grids import LayeredBackward
from ._on_paths import DateRules
from ._planner import InductionPlanner
from ._scheme import Pricing
from ._truncation import Truncation

# The error estimate rests on these. The tails get about one part in the first figure of the tolerance. A point's gap
# may vanish by chance, so it is also taken at two others, so many cells of the coarse grid to each side. Where the step
# to the next date leaves a level as sharp as the grid has it, the error beside that is so many more times the gap.
_TAIL_MARGIN, _PROBE_CELLS, _SAFETY_OF_EDGES = 60.0, 0.6, 4.0
_RINGING = 0.1  # Only refusals rest on this. Past this |φ| a series rings far from a level, where a stencil does not.
_GAP_SHARE = 0.4  # Only speed rests on this: of the tolerance, for the gap between two passes' means on paths.
# Only speed and refusals rest on these: the most attempts for one set of points and on paths, the most sets, and the
# share of the limit on work that one attempt may take.
_ATTEMPTS, _ATTEMPTS_ON_PATHS, _MOST_SETS, _WORK_SHARE = 6, 3, 8, 0.1


def lacks_values(model: Model, contract: Contract) -> str | None:
    """Why a contract that `Induction` can price has no value function, as a clause. None if it has one."""
    if model.assets > MOST_DENSE:
        return f"its value is held on a dense grid, of at most {MOST_DENSE} assets"
    for schedule in Terms.of(on_grid(contract), model.assets).schedules:
        if isinstance(schedule, Average):
            return "its value depends on the mean of the past prices, which no grid holds"
        if schedule.right is None and not (schedule.needs_nodes or BackwardGrids.can_hold(schedule)):
            return "its last payoff is no option on the lowest or the highest price. Write it as a TermSheet"
    return None


def on_grid(contract: Contract) -> Contract:
    """A Bermudan option with one date reads any European payoff at the nodes."""
    if not isinstance(contract, Option) or contract.offers("_given_others"):
        return contract
    fields = {"option": contract, "dates": contract.dates, "_time": None, "_labelled": (), "continuous": False}
    return replaced(object.__new__(Bermudan), **fields, labels=None, _anchor=None, _fingerprint=None)


class _Planner(InductionPlanner):
    """Of dense backward sweeps with rows at some `times`. On the first, its box holds any `corners` (d, count).

    Its variance axis then holds the `variances`. With no corners it serves paths.
    """

    def __init__(
        self,
        problem: Problem,
        accuracy: float,
        limits: Limits,
        times: np.ndarray,
        corners: np.ndarray | None,
        variances: np.ndarray | None = None,
    ) -> None:
        self._times, self._corners, self._asked = times, corners, variances
        problem = dataclasses.replace(problem, contract=on_grid(problem.contract))
        self.size = float(problem.contract._size(problem.model.spot))
        highest = problem.model.spot if corners is None else np.exp(corners.max(axis=1))
        self.bound = float(problem.contract.bound(highest).max())
        first = Settings(math.log(_TAIL_MARGIN * max(self.bound / self.size, 1) / accuracy), 0, Resolution())
        super().__init__(problem, first, accuracy, 0, limits)

    def _terms_of(self, problem: Problem) -> Terms:
        terms = super()._terms_of(problem)
        return terms._replace(schedules=tuple(with_rows_at(each, self._times) for each in terms.schedules))

    def _variances(self) -> np.ndarray | None:
        return self._asked

    def _may_shift(self) -> bool:
        """Paths read one barrier, and not one for each variance."""
        return super()._may_shift() and (self._corners is not None or self._model._variance is None)

    def _cheapest(self, dates: Dates, law: Truncation, grows: bool, for_batches: bool) -> BackwardGrids:
        is_asked = self._corners is not None and row_at(dates.schedule, self._times[0]) is not None
        reach = functools.partial(reach_at, dates, self._times[0], self._corners) if is_asked else None
        kind = LayeredBackward if law.is_layered else BackwardGrids
        return kind(dates, law, grows, self.first, self._accuracy, self._limits, self.size, reach, dense=True)

    def attempts(self, count: int, work: float, with_dates: bool) -> Iterator["_Attempt"]:
        """Ever finer ones, while each takes at most this much `work`. Only `with_dates` has a watch more of those."""
        for step in range(count):
            settings = self.first._replace(
                grid=step * (1 + (self._model.assets == 1)),
                tail_exponent=self.first.tail_exponent + step / 2,
                basis=step,
                tables=min(step // 2, self.top_tables),
                monitoring=step * with_dates,
            )
            cost = self.cost(settings)
            if cost.work > work or cost.passes(self._limits, 0):
                return
            progress.LOG.info("Induction reads values from grid %d, for work of %.1e", cost.grid, cost.work)
            yield _Attempt(self, settings)


class _Attempt:
    def __init__(self, planner: _Planner, settings: Settings) -> None:
        self._planner, self._model, self.schedules = planner, planner._model, planner._terms.schedules
        self.scheme = planner.build(settings)
        self._pricing = Pricing(self.scheme, self._model, planner._problem.contract, terms=planner._terms)

    def _dates(self, number: int, calendar: int, is_coarse: bool) -> Dates:
        return self._pricing._dates(number, calendar, is_coarse and self.scheme.table_size is not None, True)

    def _read(self, number: int, calendar: int, grid: Any, is_coarse: bool, points: dict, nearby: bool) -> dict:
        with side_by_side(False), np.errstate(all="ignore"):
            return continuations(self._model, self._dates(number, calendar, is_coarse), grid, points, nearby)

    def at(self, time: float, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values in today's money at `logs` (d, count), and their errors."""
        with self.scheme.batched(for_derivatives=False):
            parts = [
                self._part(n, time, logs) for n, each in enumerate(self.schedules) if row_at(each, time) is not None
            ]
        return sum(each[0] for each in parts), sum(each[1] for each in parts)  # type: ignore[return-value]

    def _part(self, number: int, time: float, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        component, schedule, planner = self.scheme.components[number], self.schedules[number], self._planner
        (fine, coarse), dates, count = component.grids, self._dates(number, 0, False), logs.shape[1]
        move, roughness = self._probe(dates, component.grids, time)
        move = np.pad(move, (0, len(logs) - len(move)))
        probes = np.hstack([logs + side * move[:, None] for side in (0, 1, -1)])

        def read(calendar: int, grid: Any, is_coarse: bool) -> np.ndarray:
            return self._read(number, calendar, grid, is_coarse, {time: probes}, nearby=roughness > _RINGING)[time]

        thinned, coarser = concurrently(
            lambda: np.array([read(each, fine, False) for each in range(len(component.calendars))]),
            lambda: np.array([read(0, each, True) for each in (coarse, *coarse.shifted())]),
        )
        weights, starts = component.extrapolation.weights, np.repeat(schedule.start[:, None], count, axis=1)
        crossing = DateRules(self._model, schedule).crossed(
            row_at(schedule, time),
            logs,
            starts,
            np.tensordot(weights, thinned, 1)[:, :count],  # type: ignore[arg-type]
        )

        def largest(gaps: np.ndarray) -> np.ndarray:
            """Each state counts by its weight after the date. If a choice hides a state's, it counts in full."""
            gaps = abs(gaps).reshape(len(gaps), len(starts), 3, count).max(axis=2)
            return (
                np.sum(gaps * abs(crossing.weights)[None], axis=1)
                if schedule.chooses is None
                else gaps.max(axis=1) * abs(starts).sum(axis=0)[None]
            )

        with side_by_side(False), np.errstate(all="ignore"):
            known = bounds(dates, component.grids, False, self.scheme.tail_exponent, planner.size)
        error = (
            known.safety
            * (1 + _SAFETY_OF_EDGES * roughness)
            * abs(weights[0])
            * largest(thinned[:1] - coarser).max(axis=0)
        )
        error += (
            largest(np.tensordot(component.extrapolation.errors, thinned, 1)).sum(axis=0) if len(thinned) > 1 else 0
        )
        tails = np.exp(-self.scheme.tail_exponent)  # `bounds` sees those from the middle of the box alone.
        return crossing.value, error + planner.bound * (known.errors.sum() + tails) + planner.size * known.short_steps

    @staticmethod
    def _probe(dates: Dates, grids: Grids, time: float) -> tuple[np.ndarray, float]:
        """A move of the log prices; and |φ| of the step to the next date, at the fine grid's highest frequency.

        The assets move unlike, so that the move also crosses an edge between two of them.
        """
        own, tables = dates.schedule.live & dates.own & ~dates.schedule.read_only, dates.transition.tables
        later = np.flatnonzero(own & (dates.schedule.times > time + SAME_DATE))
        row = later[0] if len(later) else len(own) - 1
        scale = fetch(dates.law()).scale if tables is None else tables._deviations()[-1]
        fine, coarse = (dates.boxes(each).length[row] / each.size for each in grids)
        share = dates.elapsed[row] - dates.elapsed[row_at(dates.schedule, time)]
        roughness = np.exp(-share * (np.pi / fine.max()) ** 2 / 2) if dates.probe is None else 1.0
        return _PROBE_CELLS * coarse * scale * np.linspace(1, 0.5, len(scale)), roughness

    def walked(self, is_coarse: bool) -> list[Schedule]:
        """The schedules that paths follow. A coarse pass watches a barrier on half as many dates."""
        found = []
        for number, (component, schedule) in enumerate(zip(self.scheme.components, self.schedules, strict=True)):
            calendar = min(int(is_coarse), len(component.calendars) - 1)
            if (thinning := component.calendars[calendar].thinning) is not None:
                with side_by_side(False), np.errstate(all="ignore"):
                    schedule = thinning.applied(schedule, self._model._ex_dates())
                    schedule = with_shifted_barrier(
                        schedule, self._dates(number, calendar, False), component.grids.fine
                    )
            found.append(schedule)
        return found

    def on_paths(self, times: np.ndarray, logs_at: Callable[[float], np.ndarray], is_coarse: bool) -> "OnPaths":
        values, paid = np.zeros((2, len(times), logs_at(times[0]).shape[1]))
        for number, schedule in enumerate(self.walked(is_coarse)):
            component, rules = self.scheme.components[number], DateRules(self._model, schedule)
            rows = np.flatnonzero(schedule.live & (schedule.times <= times[-1] + SAME_DATE))
            asked = abs(schedule.times[:, None] - times[None]) <= SAME_DATE
            needs = asked.any(axis=1) | (False if schedule.chooses is None else schedule.chooses)
            points = {schedule.times[row]: logs_at(schedule.times[row]) for row in rows if needs[row]}
            calendar = min(int(is_coarse), len(component.calendars) - 1)
            later = self._read(number, calendar, component.grids[is_coarse], is_coarse, points, nearby=True)
            weights = np.repeat(schedule.start[:, None], values.shape[1], axis=1)
            for row in rows:
                time = schedule.times[row]
                crossing = rules.crossed(row, logs_at(time), weights, later.get(time, 0 * weights))
                weights, is_due = crossing.weights, crossing.paid[None] < times[:, None] - SAME_DATE
                is_past = (times > time + SAME_DATE)[:, None]
                values[asked[row]] += crossing.value
                values += (is_past & ~is_due) @ crossing.cash
                paid += (is_past & is_due) @ crossing.cash
        return OnPaths(values, paid)


class OnPaths(NamedTuple):
    """(times, paths), in today's money: a contract's value with its unpaid cash, and what it has paid before."""

    values: np.ndarray
    paid: np.ndarray


def values_at(
    problem: Problem,
    time: float,
    spots: np.ndarray,
    allowed: Callable[[np.ndarray, np.ndarray], np.ndarray],
    accuracy: float,
    limits: Limits,
    variances: np.ndarray | None,
) -> np.ndarray:
    """In today's money, at `spots` (count, d) on or before the contract's first date, without its unpaid cash.

    A value is NaN unless its error is `allowed`, which is a function of some rows' numbers and their values. Under a
    stochastic variance each row has one of the `variances`.
    """
    model, logs, found = problem.model, np.log(spots).T, np.full(len(spots), np.nan)
    points = logs if variances is None else np.vstack([logs, variances])
    left, work = np.arange(len(spots)), _WORK_SHARE * limits.work
    forward = np.log(fetch(model.forward(np.float64(time)))) if time > 0 else np.log(model.spot)
    for _ in range(_MOST_SETS if is_shifted_by_spots(model) else 1):
        # Where the spots only shift the law, a grid may be laid round any of them.
        middle = logs[:, left[np.argmin(abs(logs[:, left].T - np.median(logs[:, left], axis=1)).max(axis=1))]]
        middle = middle if is_shifted_by_spots(model) else forward
        own = dataclasses.replace(problem, model=replaced(model, spot=model.spot * np.exp(middle - forward)))
        rows, distances = left, abs(logs.T - middle).max(axis=1)
        while True:
            ends = np.stack([logs[:, rows].min(axis=1), logs[:, rows].max(axis=1)], axis=1)
            corners = np.array(np.meshgrid(*ends)).reshape(len(ends), -1)
            asked = None if variances is None else variances[rows]
            attempts = _Planner(own, accuracy, limits, np.array([time]), corners, asked).attempts(_ATTEMPTS, work, True)
            nearer = rows[distances[rows] < distances[rows].max() / 2]
            if (attempt := next(attempts, None)) or not len(nearer):
                break
            rows = nearer
        left = np.setdiff1d(left, rows)
        if attempt is None:
            break
        while attempt is not None and len(rows):
            values, errors = attempt.at(time, points[:, rows])
            is_settled = errors <= allowed(rows, values)
            found[rows[is_settled]], rows = values[is_settled], rows[~is_settled]
            attempt = next(attempts, None) if len(rows) else None
        if not len(left):
            break
    return found


def is_shifted_by_spots(model: Model) -> bool:
    """Whether the law of the returns from any time on is the same at all prices."""
    return not (model.offers("_tables") or model.offers("transition") or model._before_cash() is not model)


class PathValuer:
    """Values one contract along given paths, at some increasing `times`."""

    def __init__(self, problem: Problem, times: np.ndarray, accuracy: float, limits: Limits) -> None:
        self._times, self._first = times, None
        if not isinstance(problem.contract, Settled) and problem.contract.observed.max() > 0:
            planner = _Planner(problem, accuracy, limits, times, None)
            self._attempts = planner.attempts(_ATTEMPTS_ON_PATHS, limits.work, with_dates=False)
            self._first, self._allowed = next(self._attempts, None), accuracy * planner.size
            if self._first is None:
                passed = planner.cost(planner.first).passes(limits, 0)
                raise Refusal(f"Even the first grid of its value needs {passed}. Loosen rtol.")

    def observed(self) -> np.ndarray:
        """The times at which it reads the paths."""
        walked = [] if self._first is None else self._first.walked(False) + self._first.walked(True)
        found = np.concatenate([self._times, *(each.times[each.live] for each in walked)])
        return found[found <= self._times[-1] + SAME_DATE]

    def along(self, logs_at: Callable[[float], np.ndarray]) -> tuple[OnPaths, OnPaths] | None:
        """The values from a fine pass, and what they would be if they were off by as much as they may be.

        None if it has no dates left. `logs_at` gives the log prices (d, paths) at a time, and in a
        further row any variance.
        """
        if (attempt := self._first) is None:
            return None
        while attempt is not None:
            with attempt.scheme.batched(for_derivatives=False):
                fine, coarse = concurrently(
                    *(functools.partial(attempt.on_paths, self._times, logs_at, each) for each in (False, True))
                )
            gap = abs((sum(fine) - sum(coarse)).mean(axis=1)).max()  # type: ignore[union-attr]
            is_thinned = any(len(each.calendars) > 1 for each in attempt.scheme.components)
            attempt = None if is_thinned or gap <= _GAP_SHARE * self._allowed else next(self._attempts, None)
        return fine, coarse
