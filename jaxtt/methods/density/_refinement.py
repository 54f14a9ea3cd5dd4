"""What the adaptive loop refines for the density train: for a price, and further for plans and derivatives.

No constant here enters an error estimate. They set the first guess, the steps from it, and the room in a plan.
"""

import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from ..._core.arrays import round_up
from ..._core.conditions import Refusal
from ..._core.kernels import ready, side_by_side
from ..._core.limits import Cost, Limits
from ..._core.plan import Scheme, Schemes
from ..._core.search import Discretisation, Search, Step
from ...payoffs._option import Option
from .._base import USUAL_PRICE, Problem
from ._fourier_planner import FourierPlanner
from ._normal_planner import NormalPlanner
from ._planner import TOP_LEVEL, Planner, Settings
from ._scheme import DensityScheme, Source
from ._softness import FLOOR, SLOPE_STEP, Softness

# The first guess.
_SMALL_PRICE = 20  # The tails are cut for a price this many times below the option's size.
_TAIL_MARGIN = 30  # The tails get one part in this many of the tolerance.
_FIRST_DEPTHS = (8, 36)
_ACCURACIES = (1e-15, 1e-2)
_QUADRATURE_MARGIN = 6  # The payoff's quadrature aims this much deeper than the tolerance.
_RESERVE = 0.7  # The share of the work that a guess leaves for steps that are measured.
_SHORTEST_LADDER = 8  # Further strikes cost a price little, so all ladders up to this share their kernels.
_NOISE = 1e-10  # Errors below this share of the payoff's bound may be round-off.

# The steps. A source this many times over the tolerance takes two at once.
_DOUBLE_STEP = {Source.QUADRATURE: 300, Source.GRID: 100, Source.BASIS: 10, Source.MIXTURE: 300}
_TAIL_AIM, _LONGEST_DEPTH_STEP = 10, 10  # Tails are cut to this many times below the tolerance, in steps up to this.
_DERIVATIVE_STEP = 3  # A derivative that misses is refined as if each source were this many times too large.
_DEEPEST = 80.0
_MOST_NODES = 1 << 13

# For twin assets: how many ridges to try, starting from the accuracy, the ratio between them, and the least.
_RIDGES, _RIDGE_STEP, _LEAST_RIDGE = 4, 8, 1e-8

# A plan has this much further depth and one more step of nodes, and is within this share of the tolerance.
_PLAN_DEPTH, _PLAN_SHARE = 2, 0.125
_PLAN_STEP = 1e-4  # It moves a volatility of zero by this share of the accuracy.

_NAMES = {
    Source.RANK: "the rank of the train",
    Source.QUADRATURE: "the payoff's quadrature",
    Source.TAILS: "the tails of the law",
    Source.GRID: "the grid of frequencies",
    Source.MIXTURE: "the quadrature over the clock",
    Source.ROUND_OFF: "round-off",
    Source.BASIS: "the interpolation between frequencies",
}


class Refinement(Discretisation):
    sources = tuple(_NAMES[source] for source in Source)
    dearest = Source.RANK

    def __init__(self, problem: Problem, seed: int, limits: Limits, softness: Softness = Softness()) -> None:  # noqa: B008
        model, option, target = problem.model, cast(Option, problem.contract), problem.target
        self._model, self._option, self._limits = model, option, limits
        size = option._size(model.spot)
        bound = option.bound(model.spot / min(float(model.discount(option.maturity)), 1)).max()
        self.noise = _NOISE * bound
        depth = float(np.clip(np.log(_TAIL_MARGIN * bound / target.allowed(size / _SMALL_PRICE)), *_FIRST_DEPTHS))
        self.accuracy = accuracy = float(
            np.clip(target.allowed(size / USUAL_PRICE) / (size / USUAL_PRICE), *_ACCURACIES)
        )
        first = Settings(depth, 0, option.first_resolution(model.assets, _QUADRATURE_MARGIN - math.log(accuracy)))
        first = first._replace(softness=softness)
        planner = NormalPlanner if model.offers("mixture") else FourierPlanner
        self.planner: Planner = planner(model, option, first, accuracy, seed, limits, problem.store)

    def cost(self, settings: Settings) -> Cost:
        return self.planner.cost(settings)

    def evaluate(self, settings: Settings) -> tuple[DensityScheme, np.ndarray, np.ndarray]:
        with side_by_side():
            scheme = self.planner.build(settings)
            trial = self.planner.trial(scheme, settings)
            price, errors = trial.evaluated(self.planner.model(), self._option._padded(_SHORTEST_LADDER))
        count = self._option.strike.size
        return ready(scheme), price[:count], errors[:, :count]

    def sharper(self, settings: Settings, source: int, ratio: float) -> Settings | None:
        resolution, steps = settings.resolution, 2 if ratio > _DOUBLE_STEP.get(Source(source), math.inf) else 1
        match source:
            case Source.RANK if settings.level < TOP_LEVEL:
                return settings._replace(level=settings.level + 1)
            case Source.QUADRATURE if 1 < resolution.nodes < _MOST_NODES:
                nodes = round_up(2 * resolution.nodes if steps > 1 else resolution.nodes + 1)
                return settings._replace(resolution=resolution._replace(nodes=nodes))
            case Source.TAILS if settings.depth < _DEEPEST:
                step = min(math.log(_TAIL_AIM * max(ratio, 1)), _LONGEST_DEPTH_STEP)
                return settings._replace(depth=min(settings.depth + step, _DEEPEST))
            case Source.GRID:
                return settings._replace(grid=settings.grid + steps)
            case Source.BASIS:
                return settings._replace(basis=settings.basis + steps)
            case Source.MIXTURE:
                return settings._replace(mixture=settings.mixture + steps)
            case Source.ROUND_OFF if not resolution.tilted:
                return settings._replace(resolution=resolution._replace(tilted=True))
        return None

    def sharper_in_all(self, settings: Settings, with_rank: bool, effort: float, spent: float) -> Settings:
        """One step finer in every source that the limits allow, for an attempt of this `effort` after `spent` work."""
        sources = [Source.QUADRATURE, Source.TAILS, Source.GRID, Source.BASIS, Source.MIXTURE]
        for source in sources + [Source.RANK] * bool(with_rank and settings.level):
            wanted = self.sharper(settings, source, _DERIVATIVE_STEP)
            if wanted and self.allows(wanted, effort, spent):
                settings = wanted
        return settings

    def allows(self, settings: Settings, effort: float, spent: float) -> bool:
        cost = self.cost(settings)
        return not cost._replace(work=effort * cost.work).passes(self._limits, spent)

    def advice(self, error: float, source: int, passed: str | None) -> str:
        if not np.isfinite(error):
            return "the result is NaN or infinite. For a CustomModel, check that log_cf is finite for every real u"
        looser = f"Loosen rtol or atol to allow an error of {error:.1e}"
        if passed:
            cause, remedy = f"the next step needs {passed}", ", or raise that limit in DensityTrain(limits=...)"
        else:
            cause, remedy = "refining does not reduce it", ""
        other = "" if source == Source.ROUND_OFF else self._alternative()
        return f"the error from {self.sources[source]} is too large, and {cause}. {looser}{remedy}{other}"

    def affordable(self, settings: Settings, reserve: float = 0.0) -> Settings:
        """`settings` with the rank cut back to the limits, leaving a `reserve` share of the work if it can."""
        while settings.level > 1 and self.cost(settings).passes(self._limits, reserve * self._limits.work):
            settings = settings._replace(level=settings.level - 1)
        if self.cost(settings).passes(self._limits, 0):
            settings = settings._replace(level=min(settings.level, self.planner.lowest_level))
        if passed := self.cost(settings).passes(self._limits, 0):
            raise Refusal(
                f"Even the first step needs {passed}. Pass higher limits, as in DensityTrain(limits=Limits(...)), "
                f"or loosen rtol{self._alternative()}."
            )
        return settings

    def _alternative(self) -> str:
        return ", or use method=jaxtt.QuasiMonteCarlo()" if self._model.offers("sampler") else ""


class Supply(Schemes):
    """The search for a price, which can be taken further."""

    def __init__(self, problem: Problem, seed: int, limits: Limits, progress: bool) -> None:
        self._problem, self._seed, self._limits, self._progress = problem, seed, limits, progress
        self._refinement = Refinement(problem, seed, limits)
        self._search, self.best = self._solve(self._refinement)
        self.statistics = self._search.statistics(self.best)

    def _solve(self, refinement: Refinement) -> tuple[Search, Step]:
        search = Search(refinement, self._problem.target, self._limits, self._progress)
        return search, search.refine(refinement.affordable(refinement.planner.first, _RESERVE))

    def for_plan(self) -> Scheme:
        return self._with_room(movable=True).scheme

    def for_scenarios(self) -> Scheme:
        return self._with_room(movable=False).scheme

    def for_derivatives(self, effort: float) -> Iterator[Scheme]:
        refinement, planner = self._refinement, self._refinement.planner
        if planner.needs_ridge():
            yield from self._ridged(effort)
            return
        step = self.best if planner.differentiable else self._with_room(movable=True)
        settings = step.settings._replace(softness=Softness(np.float64(SLOPE_STEP)))
        yield ready(planner.build(settings))
        # Rank costs the most, so it waits for one round unless it is the price's largest source of error.
        with_rank, spent = bool(np.argmax(step.ratios) == Source.RANK), 0.0
        while True:
            spent += effort * refinement.cost(settings).work
            sharper = refinement.sharper_in_all(settings, with_rank, effort, spent)
            if sharper == settings:
                return
            yield ready(planner.build(sharper))
            settings, with_rank = sharper, True

    def _ridged(self, effort: float) -> Iterator[Scheme]:
        """Each scheme has a smaller ridge than the last, and is finer in all else."""
        spent = 0.0
        for number in range(_RIDGES):
            ridge = max(self._refinement.accuracy / _RIDGE_STEP**number, _LEAST_RIDGE)
            softness = Softness(np.float64(SLOPE_STEP), np.float64(ridge))
            try:
                refinement = Refinement(self._problem, self._seed, self._limits, softness)
                settings = self._solve(refinement)[1].settings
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
        softness = Softness(np.clip(_PLAN_STEP * self._refinement.accuracy, FLOOR, SLOPE_STEP))
        settings = settings._replace(depth=settings.depth + _PLAN_DEPTH, resolution=resolution, softness=softness)
        settings = self._refinement.planner.movable(settings) if movable else settings
        return self._search.refine(self._refinement.affordable(settings), _PLAN_SHARE)
