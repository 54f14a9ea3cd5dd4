"""The adaptive loop, on the host: evaluate, see which source of error is too large, and refine that."""

import math
import sys
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ... import _inputs as inputs
from ..._arrays import round_up
from ..._solution import Statistics, Target
from ...dynamics._base import ConditionallyNormal, Model
from ...payoffs._base import Option
from ...payoffs._expansion import Resolution
from .._base import Limits, Method, Outcome
from ._fourier_planner import FourierPlanner
from ._normal_planner import NormalPlanner
from ._scheme import TOP_LEVEL, Cost, Planner, Scheme, Settings, Source, evaluate

_DEEPEST = 80.0
_MOST_NODES = 1 << 13
_PATIENCE = 2  # Refinements in a row that may fail to reduce an error near round-off before it is given up.

_NAMES = {
    Source.RANK: "the rank of the train",
    Source.QUADRATURE: "the payoff's quadrature",
    Source.TAILS: "the tails of the law",
    Source.GRID: "the grid of frequencies",
    Source.MIXTURE: "the quadrature over the clock",
    Source.ROUND_OFF: "round-off",
    Source.BASIS: "the interpolation between frequencies",
}


class DensityTrain(Method):
    """The default method: a tensor train of the characteristic function, contracted with the payoff.

    Box, grid, quadratures, asset order and rank are chosen to meet the tolerance, and the error covers them all.

    Args:
        seed: picks the random pivots. The same call gives the same bits.
        limits: on rank, grid, memory and work.
        progress: whether to print each step of the search to standard error.

    Example:
        >>> model = jaxtt.BlackScholes(spot=[100, 100], vol=0.3, corr=0.9, rate=0.05)
        >>> round(float(jaxtt.price(model, jaxtt.MinPut(100, 1), jaxtt.DensityTrain(seed=1))), 2)
        11.37
    """

    seed: int = eqx.field(static=True)
    limits: Limits = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def __init__(self, *, seed: int = 0, limits: Limits | None = None, progress: bool = False) -> None:
        self.seed, self.limits, self.progress = inputs.count("seed", seed, 0), limits or Limits(), progress

    @property
    def _adaptive(self) -> bool:
        return True

    def _solve(self, model: Model, option: Option, target: Target, store: dict | None = None) -> Outcome:
        """`store` keeps trains between the options of one book."""
        search = Search(self, model, option, target, {} if store is None else store)
        return Outcome(search.best.price, search.best.errors.sum(axis=0), search.statistics(search.best), search)


class Step(NamedTuple):
    settings: Settings
    scheme: Scheme
    cost: Cost
    price: np.ndarray
    errors: np.ndarray
    excess: float
    reason: str = "the error is within the tolerance"


class Search:
    """The search for a scheme that meets the target. It can be taken further for a plan."""

    def __init__(self, method: DensityTrain, model: Model, option: Option, target: Target, store: dict) -> None:
        self._method, self._model, self._option, self.target = method, model, option, target
        self._evaluations = 0
        # Until there is a price, assume one twentieth of the option's size.
        size = option._size(model.spot)
        allowed = float(target.allowed(size / 20))
        forward = model.spot * np.exp(np.maximum(model.rate * option.maturity, 0))
        depth = float(np.clip(np.log(30 * option._bound(forward).max() / allowed), 8, 36))
        self._noise = 1e-10 * option._bound(forward).max()
        accuracy = float(np.clip(target.allowed(size / 4) / (size / 4), 1e-15, 1e-2))
        nodes = option._first_nodes(model.assets, 6 - math.log(accuracy)) if model.assets > 1 else 1
        resolution = Resolution(nodes, False, option._form())
        planner = NormalPlanner if isinstance(model, ConditionallyNormal) else FourierPlanner
        self.planner: Planner = planner(
            model,  # type: ignore[arg-type]
            option,
            Settings(depth, 0, resolution),
            accuracy,
            method.seed,
            method.limits,
            store,
        )
        self.best = self._refine(self._affordable(self.planner.first), 1.0)

    def with_room(self, movable: bool = True) -> Step:
        """A scheme well within the tolerance, if the limits allow. Unless `movable`, only spots may move."""
        settings = self.best.settings
        nodes = settings.resolution.nodes
        resolution = settings.resolution._replace(nodes=round_up(nodes + 1) if nodes > 1 else 1)
        settings = settings._replace(depth=settings.depth + 2, resolution=resolution)
        settings = self.planner.movable(settings) if movable else settings
        return self._refine(self._affordable(settings, start=False), 0.125)

    def statistics(self, step: Step) -> Statistics:
        return Statistics(step.reason, step.cost.rank, step.cost.grid, self._evaluations, step.cost.terms)

    def _affordable(self, settings: Settings, start: bool = True) -> Settings:
        """The first guess, cut back to the limits. A guess leaves most of the work for steps that are measured."""
        limits = self._method.limits
        reserve = 0.7 * limits.work if start else 0.0
        while settings.level > 1 and self.planner.cost(settings).passes(limits, reserve):
            settings = settings._replace(level=settings.level - 1)
        passed = self.planner.cost(settings).passes(limits, 0)
        if passed and settings.level and isinstance(self.planner, NormalPlanner):
            settings = settings._replace(level=0)
            passed = self.planner.cost(settings).passes(limits, 0)
        if passed:
            raise ValueError(
                f"Even the first step needs {passed}. Pass higher limits, as in DensityTrain(limits=Limits(...)), "
                f"or loosen rtol{self._alternative()}."
            )
        return settings

    def _alternative(self) -> str:
        return ", or use method=jaxtt.QuasiMonteCarlo()" if isinstance(self._model, ConditionallyNormal) else ""

    def _step(self, settings: Settings, share: float) -> tuple[Step, np.ndarray]:
        """Evaluates, and returns each source's worst error as a multiple of the `share` of the tolerance."""
        cost = self.planner.cost(settings)
        scheme = self.planner.build(settings)
        price, errors = map(np.asarray, evaluate(self.planner.trial(scheme, settings), self._model, self._option))
        errors = np.where(np.isfinite(errors) & np.isfinite(price), errors, np.inf)
        allowed = np.maximum(share * self.target.allowed(np.nan_to_num(price, posinf=0, neginf=0)), 1e-300)
        with np.errstate(over="ignore"):
            ratios = errors / allowed
            step = Step(settings, scheme, cost, price, errors, float(ratios.sum(axis=0).max()))
        self._evaluations += cost.evaluations
        if self._method.progress:
            worst = int(np.argmax(ratios.max(axis=0)))
            print(
                f"jaxtt: rank {cost.rank}, grid {cost.grid}, {cost.terms} terms: price {price[worst]:.10g} "
                f"± {errors[:, worst].sum():.1e}, most from {_NAMES[Source(int(ratios[:, worst].argmax()))]}",
                file=sys.stderr,
                flush=True,
            )
        return step, ratios.max(axis=1)

    def _refine(self, settings: Settings, share: float) -> Step:
        best, spent = None, 0.0
        lowest, stalls = np.full(len(Source), np.inf), np.zeros(len(Source), int)
        refined: list[Source] = []
        while True:
            step, ratios = self._step(settings, share)
            spent += step.cost.work
            if step.excess <= 1:
                return step
            if best is None or step.errors.sum() <= best.errors.sum():
                best = step
            for source in refined:
                error = step.errors[source].max()
                stalls[source] = (
                    0 if error < 0.8 * lowest[source] or self._noise < error < np.inf else stalls[source] + 1
                )
            lowest = np.minimum(lowest, step.errors.max(axis=1))

            if ratios[Source.RANK] < 0.9 and ratios.sum() - ratios[Source.RANK] > 0.1:
                ratios[Source.RANK] = 0  # Rank costs the most, so the others go first.
            refined, stuck = [], None
            for source in map(Source, np.argsort(-ratios, kind="stable")):
                if ratios[source] < min(0.2, ratios.max()) or (stuck and ratios[source] < ratios[stuck[0]] / 3):
                    break
                wanted = _sharper(settings, source, ratios[source]) if stalls[source] < _PATIENCE else None
                passed = None if wanted is None else self.planner.cost(wanted).passes(self._method.limits, spent)
                if wanted is not None and passed is None:
                    settings = wanted
                    refined.append(source)
                elif stuck is None:
                    stuck = (source, passed)
            if not refined:
                assert stuck is not None
                return best._replace(reason=self._advice(best, *stuck))

    def _advice(self, best: Step, source: Source, passed: str | None) -> str:
        error = best.errors.sum(axis=0).max()
        if not np.isfinite(error):
            return "the result is NaN or infinite. For a CustomModel, check that log_cf is finite for every real u"
        looser = f"Loosen rtol or atol to allow an error of {error:.1e}"
        if passed:
            cause, remedy = f"the next step needs {passed}", ", or raise that limit in DensityTrain(limits=...)"
        else:
            cause, remedy = "refining does not reduce it", ""
        other = "" if source == Source.ROUND_OFF else self._alternative()
        return f"the error from {_NAMES[source]} is too large, and {cause}. {looser}{remedy}{other}"


def _sharper(settings: Settings, source: Source, ratio: float) -> Settings | None:
    """The settings with `source` refined, given that its error is `ratio` times the tolerance; None if it cannot be."""
    resolution = settings.resolution
    match source:
        case Source.RANK if settings.level < TOP_LEVEL:
            return settings._replace(level=settings.level + 1)
        case Source.QUADRATURE if resolution.nodes < _MOST_NODES:
            nodes = round_up(resolution.nodes * (2 if ratio > 300 else 1.1))
            return settings._replace(resolution=resolution._replace(nodes=nodes))
        case Source.TAILS if settings.depth < _DEEPEST:
            return settings._replace(depth=min(settings.depth + min(math.log(10 * max(ratio, 1)), 10), _DEEPEST))
        case Source.GRID:
            return settings._replace(grid=settings.grid + (2 if ratio > 100 else 1))
        case Source.BASIS:
            return settings._replace(basis=settings.basis + (2 if ratio > 10 else 1))
        case Source.MIXTURE:
            return settings._replace(mixture=settings.mixture + (2 if ratio > 300 else 1))
        case Source.ROUND_OFF if not resolution.tilted:
            return settings._replace(resolution=resolution._replace(tilted=True))
    return None
