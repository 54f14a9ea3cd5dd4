"""Turns the search's settings into schemes. For each schedule it takes the direction that costs the least."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._core import progress
from ..._core.arrays import to_host
from ..._core.conditions import Refusal
from ..._core.kernels import side_by_side
from ..._core.lanes import beside_others, is_batched
from ..._core.limits import Cost, Limits
from ..._core.plan import DerivativeRequest
from ..._core.threads import concurrently
from ...dynamics._bass_tables import TableSize
from ...dynamics._cash_dividends import TOP_LEVEL
from ...payoffs._contract import Contract
from ...payoffs._expansion import Outline, Resolution
from ...payoffs._schedule import Average
from .._base import USUAL_PRICE, Problem
from .._common._planner import Planner, Settings, first_resolution
from .._common._smiles import table_limits
from .._common._tally import Source
from ._backward_grids import MOST_DENSE, BackwardGrids
from ._continuation import reach_at
from ._continuous import SMOOTH_CORNER, corner_power, is_brownian, monitoring_dates
from ._dates import Calendar, Dates, Terms
from ._error import KINK_ORDER, gap, has_linear_exponent
from ._forward_grids import LOWEST_LEVEL, RANKS, ForwardGrids
from ._greeks import Gammas
from ._grid import Grid
from ._layered_grids import LayeredBackward, LayeredForward
from ._monitoring import NO_EXTRAPOLATION, Extrapolation, Thinning, thinnings
from ._scheme import Component, InductionScheme, Pricing, form_of
from ._truncation import Truncation, truncation

#: Only refusals rest on this. A gamma by an added variance feels the ends of the box, over the square of an asset's
#: scale. Below this scale second derivatives are carried along the sweep instead.
_NARROW = 0.02
_SCHEDULE_BYTES = 100.0  # Only refusals rest on this: about what a schedule and its rows take for each date and asset.
# Only speed rests on these.
_SHALLOWER = 0.9  # A density's first tail exponent is this much below a European option's, as its box costs more.
#: The first guesses are fitted up to so many assets. On more, a worst-of price and its tolerance are smaller, and a
#: second attempt costs many seconds. So the first aims lower, by the square of the ratio, down to this share.
_USUAL_ASSETS, _LOWEST_AIM = 5, 1 / 3
#: Under local stochastic volatility every parameter moves the levels across the nodes. So derivatives on one asset take
#: this many more steps of the grid, which cost far less than a second compilation.
_MOVING_LEVELS_STEPS = 5
_DERIVATIVE_LEVELS = 3  # How much more rank than its price the Greeks of a note on four or more real stocks took.
_LEAST_DEAR = 3  # From so many assets on, a value's derivatives take no wider box and no finer grid than they must.
_LEAST_SHARE = 0.3  # Of the tolerance. A smaller gap between two passes is not split by its causes.
#: A barrier's thinnest dates first have this many periods over the root of the accuracy, and this many times more with
#: each step.
_PERIODS, _MORE_PERIODS = 0.08, 2.0
_CHEAP_DATES = {1: 2}  # On so few assets a continuous watch starts with this many times more.
#: With tables, a density takes about this much more work to compile than the value's array, which all notes share. A
#: train takes the second figure, with what its gammas would.
_DENSITY_SET_UP, _TRAIN_SET_UP = 3e10, 1.5e11
#: A dense value factorises nothing, so it batches where a train does not. That is worth this many times the work.
_BATCH_GAIN = 4.0
#: One compiled loop prices scenarios sooner than a solve for each only if a solve is less work, and they are more.
_SLOW_SOLVE, _FEW_SCENARIOS = 1e9, 500


class _Choice(NamedTuple):
    """For one schedule."""

    calendars: tuple[Calendar, ...]
    extrapolation: Extrapolation
    grids: ForwardGrids

    def passes(self) -> float:
        """The work of its fine passes, in units of the first."""
        return 2 - 0.5 ** (len(self.calendars) - 1)


class InductionPlanner(Planner):
    lowest_level = LOWEST_LEVEL
    top_level = len(RANKS) - 1
    differentiable = True
    names: ClassVar[dict[Source, str]] = {Source.BASIS: "the nodes of the variance"}

    def __init__(
        self, problem: Problem, first: Settings, accuracy: float, seed: int, limits: Limits, forward: bool = False
    ) -> None:
        """If `forward`, it goes that way wherever it may."""
        model = self._model = problem.model
        self._is_forward = forward
        aim = float(np.clip((_USUAL_ASSETS / model.assets) ** 2, _LOWEST_AIM, 1))
        self._problem, self._accuracy, self._seed, self._limits = problem, aim * accuracy, seed, limits
        if passed := limits.passed(memory=_SCHEDULE_BYTES * model.assets * len(problem.contract.observed)):
            raise Refusal(f"Its schedule alone needs {passed}. Observe fewer assets or dates, or sample it.")
        self._terms = self._terms_of(problem)
        endings = [each.expanded for each in self._terms.schedules if each.expanded]
        resolution = first_resolution(endings[0].option, model.assets, accuracy) if endings else Resolution()
        # Round-off goes with the contract's size, so a price that is a small share of that needs double precision.
        single = problem.contract._usual_price * USUAL_PRICE >= 1
        tail_exponent = first.tail_exponent - _SHALLOWER - math.log(aim)
        self.first = first._replace(tail_exponent=tail_exponent, resolution=resolution, single=single)
        self._knots: np.ndarray | None = None
        self._is_batched, self._chosen = is_batched(), functools.cache(self._chosen)  # type: ignore[method-assign]
        self._latest: tuple[int, Any] = 0, 0.0  # The size that was last measured, and its error.
        grids = [choice.grids for choice in self._choices(self.first)[1]]
        single = single and any(each.bears_single for each in grids)
        self.first = self.first._replace(level=max(each.level for each in grids), single=single)

    def _terms_of(self, problem: Problem) -> Terms:
        return to_host(Terms.of(problem.contract, problem.model.assets))  # type: ignore[return-value]

    def _variances(self) -> np.ndarray | None:
        """Those at which a question asks for the value, if the model has one."""
        right = self._terms.schedules[0].right
        is_asked = right and right.question and len(right.question.log_prices) > self._model.assets
        return right.question.log_prices[-1] if is_asked else None

    def _table_size(self, level: int) -> TableSize | None:
        return None if self._knots is None else getattr(self._model, "_table_size", TableSize.of)(self._knots, level)

    def _dates(self, schedule: Any, calendar: Calendar) -> Dates:
        """On the first tables, whose arbitrage raises."""
        model: Any = self._model
        if calendar.timeline is not None and not model.offers("_tables"):  # Cash dividends need no fixed point.
            self._knots, self.top_tables = np.zeros(0), TOP_LEVEL
        if calendar.timeline is not None and self._knots is None:
            times = calendar.times(model, self._terms, schedule)
            self._knots = knots = times[calendar.timeline.knots]
            (size := model._table_size(knots, 0)).require(self._limits)
            # The coarse tables are remembered, so a second core makes them now for the coarse pass.
            tables = functools.partial(model._checked, calendar.timeline, times, size)
            (_, laws), _ = concurrently(lambda: tables(False), lambda: tables(True))
            self.top_tables, self.hint = table_limits(model, laws, knots)
        return Dates.of(model, self._terms, schedule, calendar, self._table_size(0), False)

    def _may_shift(self) -> bool:
        return is_brownian(self._model, self._terms.end, self.first.tail_exponent)

    def _thinned(self, schedule: Any, monitoring: int | None) -> tuple[tuple[Thinning | None, ...], Extrapolation]:
        """The sets of dates on which a schedule is priced. None stands for its own."""
        model, periods = self._model, _PERIODS / self._accuracy**0.5 * _MORE_PERIODS ** (monitoring or 0)
        may_shift = schedule.monitoring is not None and self._may_shift()
        corner = corner_power(model, schedule)
        if schedule.has_spans:
            periods *= _CHEAP_DATES.get(model.assets, 1)
            return monitoring_dates(schedule, model._ex_dates(), model.spot, periods, may_shift, corner)
        may_shift = may_shift and (corner is None or corner >= SMOOTH_CORNER)
        found = thinnings(schedule, model._ex_dates(), periods) if may_shift and monitoring is not None else None
        return found or ((None,), NO_EXTRAPOLATION)

    def _choices(self, settings: Settings) -> tuple[Truncation, list[_Choice]]:
        """A plan is for `vmap` too."""
        return self._chosen(settings.monitoring, self._is_batched or settings.movable)

    def _chosen(self, monitoring: int | None, for_batches: bool) -> tuple[Truncation, list[_Choice]]:
        model, terms, first = self._model, self._terms, self.first
        thinned, extrapolations = zip(*(self._thinned(each, monitoring) for each in terms.schedules), strict=True)
        calendars = [
            tuple(Calendar.of(model, terms, schedule, each) for each in own)
            for schedule, own in zip(terms.schedules, thinned, strict=True)
        ]
        with side_by_side(False), beside_others(0), np.errstate(all="ignore"):
            dates = [self._dates(schedule, own[0]) for schedule, own in zip(terms.schedules, calendars, strict=True)]
            grows = [self._grows(schedule) for schedule in terms.schedules]
            transitions = [each.transition for each in dates]
            drops, store = model._before_cash() is not model, self._problem.store
            law = truncation(
                transitions, dates[0].horizon, first.tail_exponent, any(grows), drops, store, self._variances()
            )
            driver = transitions[0].driver
            if not all(has_linear_exponent(each, law.scale) for each in dates):
                subject = "What {} adds to Heston's exponent" if law.is_layered else "The exponent of {}"
                raise Refusal(
                    f"{subject.format(type(driver).__name__)} is not proportional to time, so its increments are not "
                    "independent and its law on each date says too little of its paths. Write it as maturity times a "
                    "function of u, with no logarithm of φ itself, or give the model `paths` and sample them."
                )
            grids = [
                self._cheapest(each._replace(probe=law.probe), law, own, for_batches).shared()
                for each, own in zip(dates, grows, strict=True)
            ]
            return law, list(map(_Choice, calendars, extrapolations, grids))

    def _cheapest(self, dates: Dates, law: Truncation, grows: bool, for_batches: bool) -> ForwardGrids:
        schedule, first = dates.schedule, self.first
        size = float(self._problem.contract._size(self._model.spot))
        arguments = dates, law, grows, first, self._accuracy, self._limits
        if schedule.right is not None or schedule.needs_nodes:
            question = schedule.right and schedule.right.question
            reach = question and functools.partial(reach_at, dates, *question)
            if law.is_layered:
                return LayeredBackward(*arguments, size, reach, dense=True)
            return BackwardGrids.best(*arguments, size, reach)
        outline = self._outline(schedule, first.resolution)
        if law.is_layered:
            if LayeredBackward.is_rival(schedule, law):
                return LayeredBackward(*arguments, size, None, dense=True)
            if dates.layered is not None and schedule.ending is not None and not dates.restarts[-1]:
                raise Refusal(
                    "Between two knots a price depends on the variance too, and there only a call or a put of one "
                    "strike on the lowest or the highest asset can end. Put a knot on the maturity, or use a TermSheet."
                )
            return LayeredForward(*arguments, outline)
        forward = ForwardGrids(*arguments, outline)
        # Dividends put paths near the low end of a value's box, where one that grows wraps round with a great jump.
        if self._is_forward or not BackwardGrids.is_rival(schedule, law) or (grows and law.drops):
            return forward
        backward = BackwardGrids(*arguments, size, None, dense=True)
        costs = [each.cost(first, each.level, outline) for each in (forward, backward)]
        progress.LOG.info("Induction predicts work of %.1e forward and %.1e backward", *(each.work for each in costs))
        set_up = (_TRAIN_SET_UP if forward.level else _DENSITY_SET_UP) * (dates.transition.tables is not None)
        bearable = costs[0].work * (_BATCH_GAIN if for_batches and forward.level else 1) + set_up
        return backward if costs[1].work < bearable and not costs[1].passes(self._limits, 0) else forward

    def _outline(self, schedule: Any, resolution: Resolution) -> Outline:
        if not schedule.expanded:
            return Outline(1, grows=False)
        outline = schedule.ending.option.outline(self._model.assets, resolution._replace(tilted=False))
        pieces = 1 if outline.oscillates else 1 + len(schedule.ending.sides) * self._model.assets
        return outline._replace(products=outline.products * pieces)

    def _grows(self, schedule: Any) -> bool:
        """A call that is priced by parity needs the forward of the paths that are left, and so their right tail."""
        if schedule.ending is None:
            return schedule.needs_nodes and schedule.payouts is not None and schedule.payouts.grows
        option, assets = schedule.ending.option, self._model.assets
        exposed = not option.offers("exposure") or option.exposure(np.ones(assets)) > 0
        by_expansion = assets > 1 and self._outline(schedule, self.first.resolution).grows
        return bool(by_expansion or (exposed and not isinstance(schedule, Average)))

    def _each(self, settings: Settings) -> list[tuple[_Choice, int]]:
        """Each schedule's choice, and the level of its rank."""
        choices = self._choices(settings)[1]
        return [(each, each.grids.level and (settings.level or each.grids.level)) for each in choices]

    def cost(self, settings: Settings) -> Cost:
        costs = []
        for (choice, level), schedule in zip(self._each(settings), self._terms.schedules, strict=True):
            cost = choice.grids.cost(settings, level, self._outline(schedule, settings.resolution))
            costs.append(cost._replace(work=cost.work * (1 + choice.passes()) / 2))
        if (size := self._table_size(settings.tables)) is not None:
            stretches = 2 * len(self._knots) * self._model.assets  # type: ignore[arg-type]
            costs.append(Cost(0, 0, size.memory(), size.work(stretches), 0, 0))
        rank, grid, memory, work, evaluations, terms = zip(*costs, strict=True)
        return Cost(max(rank), max(grid), max(memory), sum(work), sum(evaluations), sum(terms))

    def lean(self, settings: Settings) -> Settings:
        """A plan may meet other dates, and so keeps the true ones. Its prices must be smooth enough to be bumped."""
        more = int(self._choices(settings)[0].is_layered)  # The first guess has no room for derivatives there.
        settings = self.with_true_dates(settings)
        return settings._replace(single=False, grid=settings.grid + more, basis=settings.basis + more)

    def with_true_dates(self, settings: Settings) -> Settings:
        if any(each.has_spans for each in self._terms.schedules):  # Their monitoring dates follow their own.
            return settings
        if all(len(choice.calendars) == 1 for choice, _ in self._each(settings)):
            return settings._replace(monitoring=settings.monitoring and None)
        level = max(choice.grids.level for choice in self._choices(settings._replace(monitoring=None))[1])
        return settings._replace(monitoring=None, grid=0, level=level)

    def for_derivatives(self, settings: Settings, asked: DerivativeRequest) -> list[Settings]:
        """A second attempt would compile for many seconds, so the first is finer than the price's. Theta and the edge
        of an exercise region need the finest grid, and correlations the most rank."""
        if self._choices(settings)[0].is_layered:  # A derivative in today's variance needs the most nodes.
            finer = settings._replace(tail_exponent=settings.tail_exponent + 1, grid=settings.grid + 1)
            each = [finer._replace(basis=settings.basis + more) for more in range(1 + (self._model.assets == 1), 0, -1)]
            more = _MOVING_LEVELS_STEPS // self._model.assets**2 if self._model.offers("_tables") else 0
            return [each[0]._replace(grid=finer.grid + more)] * bool(more) + each
        if self.refines_grid_first(settings):
            with_series = asked.has_gammas and not self._choices(settings)[0].is_linear
            steps = max(choice.grids.steps_for_derivatives(with_series) for choice, _ in self._each(settings))
            if self._model.assets < _LEAST_DEAR:
                return [settings._replace(grid=settings.grid + steps, tail_exponent=settings.tail_exponent + steps)]
            # A price's last step is often owed to its checks on each date, which derivatives do without.
            earlier = settings._replace(grid=max(steps, settings.grid - 1), tables=max(settings.tables - 1, 0))
            return [earlier] * (self._staggers(settings) or self._model.assets == MOST_DENSE)
        if asked.only_spots or not settings.level:
            most = 0
        else:
            most = _DERIVATIVE_LEVELS if self._model.assets > 3 else int(asked.has_gammas)
        levels = (min(settings.level + more, self.top_level) for more in range(most, -1, -1))
        return [settings._replace(grid=settings.grid + 1, level=level) for level in levels]

    def refines_grid_first(self, settings: Settings) -> bool:
        is_dense = all(isinstance(choice.grids, BackwardGrids) and not level for choice, level in self._each(settings))
        return is_dense and not self._choices(settings)[0].is_layered

    def _staggers(self, settings: Settings) -> bool:
        return any(choice.grids.staggers for choice, _ in self._each(settings))

    def is_same(self, one: Settings, two: Settings) -> bool:
        return (one.grid, one.level, one.basis) == (two.grid, two.level, two.basis)

    def solves_each(self, work: float, scenarios: int) -> bool:
        return work > _SLOW_SOLVE or scenarios < _FEW_SCENARIOS

    def _gammas(self, settings: Settings) -> Gammas:
        law, choices = self._choices(settings)
        if not law.is_linear:
            # A barrier that is shifted for fewer dates moves with the spots, which a series takes to be fixed.
            own = self._for_gammas(settings) if self._model.assets == MOST_DENSE else settings
            fit = (len(each.calendars) == 1 and each.grids.holds_series(own) for each in choices)
            return Gammas.BY_SERIES if all(fit) else Gammas.THROUGHOUT
        if any(isinstance(choice.grids, BackwardGrids) for choice in choices):
            return Gammas.AT_THE_START
        return Gammas.BY_VARIANCE if law.scale.min() > _NARROW else Gammas.THROUGHOUT

    def second_choice(self) -> Callable[[Problem, Settings, float], Planner] | None:
        """On four axes a dense value soon meets the limits, where a train can go on."""
        grids = [choice.grids for choice, _ in self._each(self.first)]
        if not any(isinstance(each, BackwardGrids) and each.is_rival_of_a_train for each in grids):
            return None
        return functools.partial(InductionPlanner, seed=self._seed, limits=self._limits, forward=True)

    def free_gammas(self) -> bool:
        """Sweeps for gammas keep no tape, so only their work counts, and a series takes about a gradient's."""
        return self._gammas(self.first) != Gammas.THROUGHOUT

    def remembered(self, settings: Settings) -> float:
        return sum(choice.passes() * choice.grids.remembered(settings, level) for choice, level in self._each(settings))

    def _for_gammas(self, settings: Settings) -> Settings:
        """Their tolerance is looser, so where they are dear they take a smaller grid."""
        assets = self._model.assets
        if assets < _LEAST_DEAR or not self.refines_grid_first(settings) or self._staggers(settings):
            return settings
        is_dear = assets == MOST_DENSE or self._gammas(settings) == Gammas.THROUGHOUT
        return settings._replace(grid=settings.grid - 1) if is_dear else settings

    def _derivatives_memory(self, settings: Settings) -> float:
        by_series = self._gammas(settings) == Gammas.BY_SERIES
        series = [
            choice.grids.series_memory(self._for_gammas(settings)) for choice, _ in self._each(settings) if by_series
        ]
        return max([self.remembered(settings), *series])

    def steepest(self, source: Source) -> float:
        return KINK_ORDER if source == Source.GRID and self._terms.schedules[0].chooses is not None else np.inf

    def build(self, settings: Settings) -> InductionScheme:
        components = []
        for choice, level in self._each(settings):
            grids = for_gammas = choice.grids.grids(settings, level, self._seed)
            if (smaller := self._for_gammas(settings)) != settings:
                for_gammas = choice.grids.grids(smaller, level, self._seed)
            components.append(Component(choice.calendars, choice.extrapolation, grids, for_gammas))
        return InductionScheme(
            resolution=settings.resolution._replace(tilted=False),
            components=tuple(components),
            probe=self._choices(settings)[0].probe,
            tail_exponent=np.float64(settings.tail_exponent),
            memory=self.cost(settings).memory + np.array([0, self._derivatives_memory(settings)]),
            table_size=self._table_size(settings.tables),
            form=form_of(self._terms.schedules),
            pattern=self._problem.contract._pattern,
            gammas=self._gammas(settings),
        )

    def evaluate(self, scheme: InductionScheme, settings: Settings, contract: Contract) -> tuple[Any, Any]:
        """An error that fell faster than it can is put back. The search would else stop on a chance agreement."""
        is_ladder = all(type(each.grids.fine) is Grid for each in scheme.components)  # Only a density's may be padded.
        with scheme.batched(for_derivatives=False):
            price, errors = self._measured(scheme, contract if is_ladder else self._problem.contract)
        size = scheme.components[0].grids.fine.size
        (earlier, before), self._latest = self._latest, (size, np.nan_to_num(errors[Source.GRID], posinf=0))
        if earlier < size:
            least = before * (earlier / size) ** self.steepest(Source.GRID)
            errors[Source.GRID] += np.maximum(least - errors[Source.GRID] - errors[Source.RANK], 0)
        return price, errors

    def _measured(self, scheme: InductionScheme, contract: Contract) -> tuple[Any, Any]:
        pricing = Pricing(
            scheme, self._model, contract, terms=self._terms if contract is self._problem.contract else None
        )
        price, errors, passes = pricing.itemised()
        allowed = self._problem.target.allowed(price)
        if np.all(errors.sum(axis=0) <= allowed):
            return price, errors
        for number, (component, known) in enumerate(zip(scheme.components, passes, strict=True)):
            fine, coarse = component.grids.fine, component.grids.rival
            source, further = Source.RANK if fine.rank else Source.GRID, functools.partial(pricing.valuation, number, 0)
            if scheme.table_size is not None and np.any(errors[source] > _LEAST_SHARE * allowed):
                # A coarse pass on the fine tables splits the gap in two. Those may cancel, so each gets its share.
                between = further(coarse, False)
                own, left = gap(between, known.coarse), gap(known.fine, between)
                whole = known.safety * gap(known.fine, known.coarse)
                _blame(errors, source, Source.MARGINALS, whole * own / np.maximum(own + left, np.finfo(float).tiny))
            if fine.rank and np.any(errors[source] > _LEAST_SHARE * allowed):
                other = further(fine.on_nodes_of(coarse), False)
                _blame(errors, source, Source.GRID, known.safety * gap(known.fine, other))
        return price, errors


def _blame(errors: np.ndarray, source: Source, cause: Source, share: np.ndarray) -> None:
    """Moves this `share` of a `source`'s error to its `cause`."""
    share = np.minimum(share, errors[source])
    errors[source] -= share
    errors[cause] += share
