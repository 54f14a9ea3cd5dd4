"""What the adaptive loop refines: for a price, and further for plans and derivatives.

No constant here enters an error estimate. They set the first guess, the steps from it, and the room in a plan.
"""

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from ..._core import progress
from ..._core.arrays import round_up
from ..._core.attempts import Attempt, finish
from ..._core.conditions import Refusal
from ..._core.kernels import ready, side_by_side
from ..._core.limits import Cost, Limits
from ..._core.plan import DerivativeRequest, Scheme, Schemes, Shortfall
from ..._core.search import Discretisation, Search, Step
from ...payoffs._expansion import Resolution
from .._base import USUAL_PRICE, Outcome, Problem
from ._planner import Planner, Settings
from ._regularisation import DERIVATIVE_STEP, FLOOR, Regularisation
from ._scheme import ItemisedScheme
from ._tally import Source

# The first guess.
_TAIL_MARGIN = 30  # The tails get one part in this many of the tolerance.
_FIRST_EXPONENTS = (8, 36)
_ACCURACIES = (1e-15, 1e-2)
_RESERVE = 0.7  # The share of the work that a guess leaves for steps that are measured.
_SHORTEST_LADDER = 8  # Further strikes cost a price little, so all ladders up to this share their kernels.
_NOISE = 1e-10  # Errors below this share of the payoff's bound may be round-off.

# The steps. A source this many times over the tolerance takes two at once.
_DOUBLE_STEP = {Source.QUADRATURE: 300, Source.GRID: 100, Source.BASIS: 10, Source.MIXTURE: 300}
_TAIL_AIM, _LONGEST_EXPONENT_STEP = 10, 10  # Tails are cut to this many times below the tolerance, in steps up to this.
_DERIVATIVE_STEP = 3  # A derivative that misses is refined as if each source were this many times too large.
_LARGEST_EXPONENT = 80.0
_EFFORT_PER_COPY = 3  # A derivative keeps one more copy of what a gradient remembers for this much of its effort.
_MOST_NODES = 1 << 13
#: A derivative's first attempt may take this many times the limit on work, which a price alone may nearly fill.
_FIRST_ATTEMPT = 10
#: Attempts that miss by less than one step of a value's grid may take so many times the limit, or they would be wasted.
_NARROW_MISS = 3
#: Derivatives that the caller can do without are refined only while an attempt takes this share of the limit on work.
_OPTIONAL_SHARE = 0.05
#: A step of a value's grid is taken to divide a derivative's error by at most the first figure, and in the hope of a
#: price by the second. If it leaves more than the third share of a derivative's, the other sources are refined too.
_BEST_GRID_GAIN, _HOPEFUL_GRID_GAIN, _GRID_PROGRESS = 6.0, 12.0, 0.6
#: A derivative's miss does not say its source. So where finer tables add less than this share to the work of a finer
#: grid, they come with it: a further attempt for their sake would cost far more.
_TABLES_SHARE = 0.25
_TABLES_SET_UP = 4e10  # Only speed rests on this: the work that takes as long as compiling their derivatives does.

# For perfectly correlated assets: how many ridges to try, from the accuracy down, their ratio, and the least.
_RIDGES, _RIDGE_STEP, _LEAST_RIDGE = 4, 8, 1e-8

# A plan has this much further tail exponent and one more step of nodes, and is within this share of the tolerance.
_PLAN_EXPONENT, _PLAN_SHARE = 2, 0.125
_PLAN_STEP = 1e-4  # It moves a volatility of zero by this share of the accuracy.

_NAMES = {
    Source.RANK: "the rank of the train",
    Source.QUADRATURE: "the payoff's quadrature",
    Source.TAILS: "the tails of the law",
    Source.GRID: "the grid of frequencies",
    Source.MIXTURE: "the quadrature over the clock",
    Source.ROUND_OFF: "round-off",
    Source.BASIS: "the interpolation between frequencies",
    Source.MARGINALS: "the tables of the smiles or the dividends",
    Source.MONITORING: "the fewer dates that stand for the barrier's",
}


class Setup(NamedTuple):
    """What a method brings to the search. Its `planner` takes the problem, first settings and a relative accuracy."""

    name: str
    planner: Callable[[Problem, Settings, float], Planner]
    limits: Limits
    progress: bool


class Refinement(Discretisation):
    dearest = Source.RANK

    def __init__(self, problem: Problem, setup: Setup, regularisation: Regularisation = Regularisation()) -> None:  # noqa: B008
        model, contract, target = problem.model, problem.contract, problem.target
        self._model, self._contract, self._limits, self._name = model, contract, setup.limits, setup.name
        size = contract._size(model.spot)
        bound = contract.bound(model.spot / min(float(model.discount(contract.observed.max())), 1)).max()
        self.noise = _NOISE * bound
        allowed = target.allowed(size * contract._usual_price)
        tail_exponent = float(np.clip(np.log(_TAIL_MARGIN * bound / allowed), *_FIRST_EXPONENTS))
        self.accuracy = accuracy = float(
            np.clip(target.allowed(size / USUAL_PRICE) / (size / USUAL_PRICE), *_ACCURACIES)
        )
        self.planner = setup.planner(
            problem, Settings(tail_exponent, 0, Resolution(), regularisation=regularisation), accuracy
        )
        self.sources = tuple((_NAMES | self.planner.names)[source] for source in Source)

    def cost(self, settings: Settings) -> Cost:
        return self.planner.cost(settings)

    def evaluate(self, settings: Settings) -> tuple[ItemisedScheme, np.ndarray, np.ndarray]:
        with side_by_side():
            scheme = self.planner.build(settings)
            price, errors = self.planner.evaluate(scheme, settings, self._contract._padded(_SHORTEST_LADDER))
        count = math.prod(self._contract.shape)
        return ready(scheme), price[:count], errors[:, :count]

    def sharper(self, settings: Settings, source: int, ratio: float) -> Settings | None:
        resolution, steps = settings.resolution, 2 if ratio > _DOUBLE_STEP.get(Source(source), math.inf) else 1
        match source:
            case Source.RANK if settings.level < self.planner.top_level:
                return settings._replace(level=settings.level + 1)
            case Source.QUADRATURE if 1 < resolution.nodes < _MOST_NODES:
                nodes = round_up(2 * resolution.nodes if steps > 1 else resolution.nodes + 1)
                return settings._replace(resolution=resolution._replace(nodes=nodes))
            case Source.TAILS if settings.tail_exponent < _LARGEST_EXPONENT:
                step = min(math.log(_TAIL_AIM * max(ratio, 1)), _LONGEST_EXPONENT_STEP)
                return settings._replace(tail_exponent=min(settings.tail_exponent + step, _LARGEST_EXPONENT))
            case Source.GRID:
                return settings._replace(grid=settings.grid + steps)
            case Source.BASIS:
                return settings._replace(basis=settings.basis + steps)
            case Source.MIXTURE:
                return settings._replace(mixture=settings.mixture + steps)
            case Source.MARGINALS if settings.tables < self.planner.top_tables:
                return settings._replace(tables=settings.tables + 1)
            case Source.MONITORING if settings.monitoring is not None:
                return settings._replace(monitoring=settings.monitoring + 1)
            case Source.ROUND_OFF if settings.single:
                return settings._replace(single=False)
            case Source.ROUND_OFF if not resolution.tilted:
                return settings._replace(resolution=resolution._replace(tilted=True))
        return None

    def sharper_in_all(self, settings: Settings, with_rank: bool, effort: float, spent: float) -> Settings:
        """One step finer in every source that the limits allow, for an attempt of this `effort` after `spent` work."""
        sources = [Source.ROUND_OFF] if settings.single else []
        sources += [Source.QUADRATURE, Source.TAILS, Source.GRID, Source.BASIS, Source.MIXTURE]
        sources += [Source.MARGINALS, Source.MONITORING]
        for source in sources + [Source.RANK] * bool(with_rank and settings.level):
            wanted = self.sharper(settings, source, _DERIVATIVE_STEP)
            if wanted and self.allows(wanted, effort, spent):
                settings = wanted
        return settings

    def allows(self, settings: Settings, effort: float, spent: float) -> bool:
        cost = self.cost(settings)
        memory = cost.memory + self._remembered(settings, effort)
        return not cost._replace(work=effort * cost.work, memory=memory).passes(self._limits, spent)

    def _remembered(self, settings: Settings, effort: float) -> float:
        return self.planner.remembered(settings) * (effort / _EFFORT_PER_COPY + (effort > _EFFORT_PER_COPY))

    def require_room(self, settings: Settings, effort: float) -> None:
        """Refuses derivatives whose first attempt is out of reach."""
        work = effort * self.cost(settings).work
        passed = self._limits.passed(memory=self._remembered(settings, effort))
        if passed := passed or (work > _FIRST_ATTEMPT * self._limits.work and self._limits.passed(work=work)):  # type: ignore[assignment]
            raise Refusal(
                f"The price converges, but these derivatives need {passed}. Raise that limit in "
                f"{self._name}(limits=...), loosen rtol, or take first derivatives alone with jax.grad."
            )

    def sharper_grid(
        self, settings: Settings, excess: float, with_dates: bool, effort: float, spent: float
    ) -> Settings | None:
        """With as many more steps of the grid as an error of this `excess` needs at the least; None past the limits.

        `with_dates`, more dates stand for a barrier's too.
        """
        steps = max(math.ceil(math.log(min(excess, 1e9)) / math.log(_BEST_GRID_GAIN)), 1)
        wanted = settings._replace(grid=settings.grid + steps)
        wanted = (with_dates and self.sharper(wanted, Source.MONITORING, _DERIVATIVE_STEP)) or wanted
        tabled = self.sharper(wanted, Source.MARGINALS, _DERIVATIVE_STEP)
        if tabled and self.cost(tabled).work + _TABLES_SET_UP / effort < (1 + _TABLES_SHARE) * self.cost(wanted).work:
            wanted = tabled
        credit = (_NARROW_MISS - 1) * self._limits.work * (steps == 1)
        return wanted if self.allows(wanted, effort, spent - credit) else None

    def out_of_reach(self, settings: Settings, source: int, ratio: float) -> str | None:
        if source != Source.GRID or self.planner.steepest(Source.GRID) == math.inf or not 1 < ratio < math.inf:
            return None
        steps = math.ceil(math.log(ratio) / math.log(_HOPEFUL_GRID_GAIN))
        return self.cost(settings._replace(grid=settings.grid + steps)).passes(self._limits, 0)

    def advice(self, error: float, source: int, passed: str | None) -> str:
        if not np.isfinite(error):
            return "the result is NaN or infinite. For a CustomModel, check that log_cf is finite for every real u"
        looser = f"Loosen rtol or atol to allow an error of {error:.1e}"
        if passed:
            cause, remedy = f"the next step needs {passed}", f", or raise that limit in {self._name}(limits=...)"
        else:
            cause, remedy = "refining does not reduce it", ""
        other = {Source.ROUND_OFF: "", Source.MARGINALS: self.planner.hint}.get(Source(source), self._alternative())
        return f"the error from {self.sources[source]} is too large, and {cause}. {looser}{remedy}{other}"

    def affordable(self, settings: Settings, reserve: float = 0.0) -> Settings:
        """`settings` with the rank cut back to the limits, leaving a `reserve` share of the work if it can."""
        while settings.level > 1 and self.cost(settings).passes(self._limits, reserve * self._limits.work):
            settings = settings._replace(level=settings.level - 1)
        if self.cost(settings).passes(self._limits, 0):
            settings = settings._replace(level=min(settings.level, self.planner.lowest_level))
        if passed := self.cost(settings).passes(self._limits, 0):
            raise Refusal(
                f"Even the first step needs {passed}. Pass higher limits, as in {self._name}(limits=Limits(...)), "
                f"or loosen rtol{self._alternative()}."
            )
        return settings

    def _alternative(self) -> str:
        return ", or use method=jaxtt.QuasiMonteCarlo()" if self._model.offers("sampler") else ""


def solved(refinement: Refinement, problem: Problem, setup: Setup) -> Attempt[tuple[Search, Step]]:
    search = Search(refinement, problem.target, setup.limits, setup.name, setup.progress)
    return search, (yield from search.refine(refinement.affordable(refinement.planner.first, _RESERVE)))


class Supply(Schemes):
    """The search for a price, which can be taken further."""

    def __init__(self, problem: Problem, setup: Setup, refinement: Refinement, search: Search, best: Step) -> None:
        self._problem, self._setup, self._refinement, self._search, self.best = problem, setup, refinement, search, best

    def for_plan(self) -> Scheme:
        return self._with_room(movable=True).scheme

    def for_scenarios(self) -> Scheme:
        return self._with_room(movable=False).scheme

    def _solves_each(self, scenarios: int) -> bool:
        return self._refinement.planner.solves_each(self.best.cost.work, scenarios)

    def for_derivatives(self, effort: float) -> Iterator[Scheme]:
        return self._for_request(DerivativeRequest(effort, effort))

    def outcome(self) -> Outcome:
        return Outcome(self.best.price, self.best.errors.sum(axis=0), self._search.statistics(self.best), self)

    def second_choice(self) -> Attempt["Supply | None"]:
        """The search by the planner's second choice, if it has one that can start."""
        if (planner := self._refinement.planner.second_choice()) is None:
            return None
        setup = self._setup._replace(planner=planner)
        try:
            refinement = Refinement(self._problem, setup)
            return Supply(self._problem, setup, refinement, *(yield from solved(refinement, self._problem, setup)))
        except Refusal:
            return None

    def _alternatives(self, asked: DerivativeRequest) -> Iterator[Schemes]:
        yield self
        if (other := finish(self.second_choice())) is not None:
            yield other

    def _for_request(self, asked: DerivativeRequest) -> Generator[Scheme, Shortfall | None, None]:
        refinement, planner = self._refinement, self._refinement.planner
        effort = asked.free_effort if planner.free_gammas() else asked.effort
        if planner.needs_ridge():
            yield from self._ridged(effort)
            return
        step = self.best if planner.differentiable else self._with_room(movable=True)
        settings = step.settings._replace(
            regularisation=Regularisation(np.float64(DERIVATIVE_STEP)), differentiated=True
        )
        settings = planner.with_true_dates(settings) if asked.moves_dates else settings
        refinement.require_room(settings, effort)
        ahead = next(
            (each for each in planner.for_derivatives(settings, asked) if refinement.allows(each, effort, 0)), None
        )
        settings = ahead or settings
        # Rank costs the most, so it waits for one round unless it is the price's largest source of error.
        with_rank, spent = bool(ahead or np.argmax(step.ratios) == Source.RANK), 0.0
        last, with_dates = Shortfall(math.inf, asked), step.ratios[Source.MONITORING] > step.ratios[Source.GRID]
        while True:
            cost = refinement.cost(settings)
            progress.LOG.info(
                "%s takes derivatives at rank %d, grid %d, for work of %.1e",
                self._setup.name,
                cost.rank,
                cost.grid,
                effort * cost.work,
            )
            miss = (yield ready(planner.build(settings))) or last
            spent += effort * cost.work
            effort = miss.asked.free_effort if planner.free_gammas() else miss.asked.effort
            has_gained = miss.optional > last.optional or miss.excess < _GRID_PROGRESS * last.excess
            if planner.refines_grid_first(settings) and has_gained:
                sharper = refinement.sharper_grid(settings, miss.excess, with_dates, effort, spent)
            else:
                sharper = refinement.sharper_in_all(settings, with_rank, effort, spent)
            if sharper is None or sharper == settings or planner.is_same(sharper, settings):
                return
            if miss.optional and effort * refinement.cost(sharper).work > _OPTIONAL_SHARE * self._setup.limits.work:
                return
            settings, with_rank, last = sharper, True, miss

    def _ridged(self, effort: float) -> Iterator[Scheme]:
        """Each scheme has a smaller ridge than the last, and is finer in all else."""
        spent = 0.0
        for number in range(_RIDGES):
            ridge = max(self._refinement.accuracy / _RIDGE_STEP**number, _LEAST_RIDGE)
            regularisation = Regularisation(np.float64(DERIVATIVE_STEP), np.float64(ridge))
            try:
                refinement = Refinement(self._problem, self._setup, regularisation)
                settings = finish(solved(refinement, self._problem, self._setup))[1].settings
            except Refusal:
                if number == 0:
                    raise
                return
            for _ in range(number + 1):
                settings = refinement.sharper_in_all(settings, number > 0, effort, spent)
            if number and not refinement.allows(settings, effort, spent):
                return
            spent += effort * refinement.cost(settings).work
            yield ready(refinement.planner.build(settings))

    def _with_room(self, movable: bool) -> Step:
        """A scheme well within the tolerance, if the limits allow. Unless `movable`, only spots may move."""
        settings = self._refinement.planner.lean(self.best.settings)
        nodes = settings.resolution.nodes
        resolution = settings.resolution._replace(nodes=round_up(nodes + 1) if nodes > 1 else 1)
        regularisation = Regularisation(np.clip(_PLAN_STEP * self._refinement.accuracy, FLOOR, DERIVATIVE_STEP))
        settings = settings._replace(
            tail_exponent=settings.tail_exponent + _PLAN_EXPONENT, resolution=resolution, regularisation=regularisation
        )
        settings = self._refinement.planner.movable(settings) if movable else settings
        return finish(self._search.refine(self._refinement.affordable(settings), _PLAN_SHARE))
