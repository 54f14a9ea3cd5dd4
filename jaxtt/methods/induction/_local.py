"""The scheme and the planner for local volatility: those for a Brownian motion, on legs that restart it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._core.arrays import AnyArray, held, namespace
from ..._core.kernels import fetch, kernel
from ..._core.limits import Cost, Limits
from ..._core.plan import Pricer
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._black_scholes import driftless
from ...dynamics._drivers import Drivers, TableSize, distance
from ...dynamics._timeline import Timeline, pool
from ...payoffs._contract import Contract
from ...payoffs._legs import legs_of
from .._base import Problem
from .._common._planner import Settings
from .._common._series import Box
from .._common._smiles import table_limits
from ._near import Near, local_slopes_of
from ._outlook import NormalOutlook, Outlook
from ._planner import InductionPlanner, host_legs, padded_count
from ._restarts import Restarted, depths_of
from ._scheme import InductionScheme, Prepared, Twins
from ._steps import Normal


class Course(NamedTuple):
    """One leg's timeline, and the pool of times that it refers to."""

    timeline: Timeline
    times: AnyArray

    def leg(self, model: Any, leg: Any, drivers: Drivers) -> Restarted:
        forward = model.forward(leg.times[-1])
        return Restarted.of(leg, self.timeline, self.times, drivers, namespace(forward).log(forward))


def _offered(model: Any, contract: Contract) -> AnyArray:
    return model._offered(contract.dates, contract.observed.max())


def _brownian(model: Any) -> Model:
    return replaced(driftless(np.ones(model.assets), model.corr), spot=model.spot, rate=model.rate)


def _twins(fine: Sequence[Restarted], coarse: Sequence[Restarted]) -> list[Twins]:
    return [Twins(one, two.beside(one)) for one, two in zip(fine, coarse, strict=True)]


class _Chart(eqx.Module):
    """The way from a model and a contract to legs that restart. Whether its tables are `coarse` changes no kernel."""

    timelines: tuple[Timeline, ...]
    is_coarse: AnyArray
    table_size: TableSize = eqx.field(static=True)

    def __call__(self, model: Any, contract: Contract) -> tuple[list[Restarted], AnyArray]:
        """The legs, and what the laws' iterations leave; infinite if the chart does not suit."""
        legs, defect, offered = [], 0.0, _offered(model, contract)
        for timeline, leg in zip(self.timelines, legs_of(contract, model.assets), strict=True):
            course = Course(timeline, pool(leg.times, offered))
            drivers, laws, calendar = model._drivers(*course, self.table_size, self.is_coarse)
            valid = timeline.holds(course.times, leg.live) & laws.are_valid().all() & calendar.is_valid().all()
            defect += namespace(valid).where(valid, laws.marginals.residual.sum(axis=0).max(), np.inf)
            legs.append(course.leg(model, leg, drivers))
        return legs, held(defect)

    def leans(self, model: Any, contract: Contract, legs: list[Restarted]) -> list[Drivers]:
        """The slope of each leg's tables in their own asset's log spot."""
        if model._is_sticky:
            return [Drivers(None, np.ones((1, 1, 1)), None, None) for _ in legs]
        return _leans(self, model, contract)


@kernel()
def _leans(chart: _Chart, model: Any, contract: Contract) -> list[Drivers]:
    legs = jax.jvp(lambda spot: chart(replaced(model, spot=spot), contract)[0], (model.spot,), (model.spot,))[1]
    return [leg.drivers._replace(nodes=None, scores=None) for leg in legs]


class _LocalNear(Near):
    chart: _Chart

    def _inputs(self, model: Any, contract: Contract) -> tuple[Model, list[Restarted]]:
        return _brownian(model), self.chart(model, contract)[0]


class LocalScheme(InductionScheme):
    """The coarser layout has the coarsened tables, so the gap between the two readings covers those too."""

    timelines: tuple[Timeline, ...] = eqx.field(kw_only=True)
    table_size: TableSize = eqx.field(static=True, kw_only=True)

    def _chart(self, is_coarse: bool) -> _Chart:
        return _Chart(self.timelines, np.float64(is_coarse), self.table_size)

    def prepared(self, model: Any, contract: Contract) -> Prepared:
        fine, defect = self._chart(self.is_coarse)(model, contract)
        coarse = fine if self.is_coarse else self._chart(True)(*held((model, contract)))[0]
        return Prepared(_brownian(model), _twins(fine, coarse), defect)

    def near(self, model: Any, contract: Contract) -> Pricer:
        return self._near(model, contract, gammas=True)

    def _near(self, model: Any, contract: Contract, gammas: bool) -> Pricer:
        (model, contract), chart = held((model, contract)), self._chart(self.is_coarse)
        with np.errstate(all="ignore"):
            legs, options = chart(model, contract)[0], self._options(contract, False)
        leans = chart.leans(model, contract, legs) if gammas else [None] * len(legs)
        slopes = [
            local_slopes_of(options, fine, _brownian(model), leg, self.tail_exponent, lean)
            for (fine, _), leg, lean in zip(self.twins, legs, leans, strict=True)
        ]
        return _LocalNear(model.spot, slopes, chart)

    @property
    def _near_for_spots(self) -> bool:
        return True

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if reason := super().refusal(model, contract):
            return reason
        sizes = eqx.filter_eval_shape(
            lambda model, contract: [
                pool(leg.times, _offered(model, contract)) for leg in legs_of(contract, model.assets)
            ],
            model,
            contract,
        )
        if [each.shape for each in sizes] != [timeline.order.shape for timeline in self.timelines]:
            return "it was made for another number of dates or knots"
        return None


class LocalPlanner(InductionPlanner):
    def __init__(self, problem: Problem, first: Settings, accuracy: float, seed: int, limits: Limits) -> None:
        self._smiles: Any = problem.model
        self._plain = host_legs(problem.contract, problem.model.assets)
        offered = _offered(problem.model, problem.contract)
        self._courses = [
            Course(Timeline.of(leg.times, leg.live, offered), pool(leg.times, offered)) for leg in self._plain
        ]
        self._knots = self._courses[0].times[self._courses[0].timeline.knots]
        self._table_size(0).require(limits)
        self._tables = functools.cache(self._tables)  # type: ignore[method-assign]
        self.top_tables, self.hint = table_limits(problem.model, self._tables(0, False)[0][1], self._knots)
        super().__init__(problem, first, accuracy, seed, limits)

    def _table_size(self, level: int) -> TableSize:
        return TableSize.of(self._knots, level)

    def _tables(self, level: int, is_coarse: bool) -> list[tuple[Drivers, Any]]:
        return [self._smiles._checked(*course, self._table_size(level), is_coarse) for course in self._courses]

    def _restarted(self, legs: Any, level: int, is_coarse: bool) -> tuple:
        each = zip(self._courses, legs, self._tables(level, is_coarse), strict=True)
        return tuple(course.leg(self._smiles, leg, drivers) for course, leg, (drivers, _) in each)

    def _first_legs(self, contract: Contract) -> tuple:
        return self._restarted(self._plain, 0, False)

    def _stepping(self) -> Model:
        return _brownian(self._smiles)

    def _outlook(self, legs: tuple, tail_exponent: float, grows: bool, store: dict) -> Outlook:
        return _Outlook(self._stepping(), legs)

    def _prepared(self, scheme: InductionScheme, settings: Settings, contract: Contract) -> Prepared:
        legs = host_legs(contract, self._smiles.assets)
        twins = _twins(*(self._restarted(legs, settings.tables, is_coarse) for is_coarse in (False, True)))
        defect = sum(laws.marginals.residual.sum(axis=0).max() for _, laws in self._tables(settings.tables, False))
        return Prepared(_brownian(self._smiles), twins, defect)

    def _tables_apart(self, settings: Settings) -> float:
        (timeline, times), both = (
            self._courses[0],
            (self._tables(settings.tables, is_coarse)[0][0] for is_coarse in (False, True)),
        )
        return distance(next(both), next(both), times[timeline.rows])

    def cost(self, settings: Settings) -> Cost:
        cost, table_size = super().cost(settings), self._table_size(settings.tables)
        stretches = 2 * len(self._courses) * len(self._knots) * self._smiles.assets
        return cost._replace(memory=max(cost.memory, table_size.memory()), work=cost.work + table_size.work(stretches))

    def free_gammas(self) -> bool:
        """A spot moves the levels, and does not shift the Brownian motions."""
        return False

    def build(self, settings: Settings) -> LocalScheme:
        plain = super().build(settings)
        fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
        timelines = tuple(course.timeline for course in self._courses)
        return LocalScheme(**fields, timelines=timelines, table_size=self._table_size(settings.tables))


class _Outlook(NormalOutlook):
    """The steps are normal, and the restarts fatten the tails."""

    is_linear = False

    def __init__(self, model: Model, legs: tuple) -> None:
        horizon = np.asarray(legs[0].times[-1])
        super().__init__(Normal.of(model, horizon))
        legs = tuple(leg.padded(padded_count(leg)) for leg in legs)
        found = zip(legs, fetch([depths_of(leg.drivers) for leg in legs]), strict=True)
        parts = [
            (
                leg.times / horizon,
                leg.live & (leg.times > 0),
                leg.drivers.nodes,
                tail_exponents.swapaxes(0, 1),
                leg.drivers.log_prices - leg.log_forward[None, :, None],
            )
            for leg, tail_exponents in found
        ]
        self._elapsed, self._live, nodes, self._tail_exponents, self._growth = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self._nodes = nodes / self.scale[None, :, None]

    def box(self, tail_exponent: float, grows: bool, share: float) -> Box:
        rows = self._live & (self._elapsed <= share * 1.001)
        if not rows.any():
            return super().box(tail_exponent, False, share)
        nodes, tail_exponents = self._nodes[rows], self._tail_exponents[rows]
        high, growth = _crossing(tail_exponents[:, 1 + grows], tail_exponent, nodes, self._growth[rows])
        (low,) = _crossing(
            tail_exponents[:, 0, :, ::-1], tail_exponent + grows * np.maximum(growth, 0), nodes[:, :, ::-1]
        )
        return Box(low.min(axis=0), high.max(axis=0))


def _crossing(rising: np.ndarray, level: Any, *tables: np.ndarray) -> list[np.ndarray]:
    """The `tables` where `rising` first passes the `level`, along their last axis."""
    level = np.reshape(level, (*np.shape(level), 1))
    after = np.clip(np.sum(rising < level, axis=-1, keepdims=True), 1, rising.shape[-1] - 1)
    pairs = [[np.take_along_axis(each, after - back, axis=-1) for back in (1, 0)] for each in (rising, *tables)]
    share = np.clip((level - pairs[0][0]) / np.maximum(pairs[0][1] - pairs[0][0], 1e-9), 0, 1)
    return [(before + share * (later - before))[..., 0] for before, later in pairs[1:]]
