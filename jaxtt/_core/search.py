"""The adaptive loop, on the host: evaluate, see which source of error is too large, and refine that.

No constant here enters an error estimate. They decide how soon the loop gets there, and when it gives up.
"""

import abc
import logging
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import progress
from .attempts import Attempt, Forecast
from .limits import Cost, Limits
from .statistics import Statistics, Target

_PATIENCE = 2  # Refinements in a row that may fail to reduce an error near round-off before it is given up.
_PROGRESS = 0.8  # A refinement has helped if it leaves less than this share of its source's error.
_NEGLIGIBLE = 0.2  # A source below this share of the tolerance is left alone, unless it is the largest.
_DEAREST_WAITS = 0.9  # Below this share of the tolerance, the dearest source is refined only after the others.
_BESIDE_STUCK = 3  # Once a source is stuck, those this many times smaller are not worth refining.
#: A forecast takes each step to divide the error by what the last one did, within these bounds; at first by the upper.
_GAINS, _MOST_STEPS = (1.5, 6.0), 8

_WITHIN = "the error is within the tolerance"


class Discretisation(abc.ABC):
    """What the loop refines. Its settings are any immutable value.

    Attributes:
        sources: a name for each source of error.
        dearest: the number of the source that costs the most to refine.
        noise: errors below this may be round-off, which refining does not reduce.
    """

    sources: Sequence[str]
    dearest: int
    noise: float

    @abc.abstractmethod
    def cost(self, settings: Any) -> Cost:
        """What `evaluate` would take."""

    @abc.abstractmethod
    def evaluate(self, settings: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        """The scheme, its prices (prices,) and their errors (sources, prices)."""

    @abc.abstractmethod
    def sharper(self, settings: Any, source: int, ratio: float) -> Any:
        """The settings with `source` refined, whose error is `ratio` times the tolerance; None if it cannot be."""

    def out_of_reach(self, settings: Any, source: int, ratio: float) -> str | None:
        """Names a limit that `source` would pass on its way down to the tolerance, however fast its error fell."""
        return None

    @abc.abstractmethod
    def advice(self, error: float, source: int, passed: str | None) -> str:
        """What to tell a user when `source` is stuck: at the limit that is `passed`, or else for want of progress."""


class Step(NamedTuple):
    """One evaluation. `ratios` are each source's worst error, and `excess` the worst total, over what is allowed."""

    settings: Any
    scheme: Any
    cost: Cost
    price: np.ndarray
    errors: np.ndarray
    ratios: np.ndarray
    excess: float
    reason: str = _WITHIN


def _work_left(step: Step, before: Step | None, dearest: int, next_work: float) -> float:
    """That of the last step that seems to be needed, if work and accuracy go on growing as they have.

    Only the dearest source counts, since the others fall far faster for their work.
    """
    excess = step.ratios[dearest]
    if not 1 < excess < np.inf:
        return next_work
    gain = np.clip(before.ratios[dearest] / excess, *_GAINS) if before else _GAINS[1]
    further = np.clip(np.log(excess) / np.log(gain) - 1, 0, _MOST_STEPS)
    return float(next_work * max(next_work / max(step.cost.work, 1), 1) ** further)


class _Stalls:
    """Counts, for each source, the refinements in a row that did not help."""

    def __init__(self, sources: int, noise: float) -> None:
        self._lowest, self._counts, self._noise = np.full(sources, np.inf), np.zeros(sources, int), noise

    def note(self, step: Step, refined: list[int]) -> None:
        errors = step.errors.max(axis=1)
        for source in refined:
            # A large error may rise before it falls, so only those that are tiny or not finite can stall.
            hopeful = errors[source] < _PROGRESS * self._lowest[source] or self._noise < errors[source] < np.inf
            self._counts[source] = 0 if hopeful else self._counts[source] + 1
        self._lowest = np.minimum(self._lowest, errors)

    def __contains__(self, source: int) -> bool:
        return self._counts[source] >= _PATIENCE


class Search:
    """Refines a discretisation until it meets the target, or no step is left within the limits."""

    def __init__(self, space: Discretisation, target: Target, limits: Limits, name: str, prints: bool) -> None:
        self._space, self._target, self._limits, self._name, self._prints = space, target, limits, name, prints
        self._evaluations = 0

    def refine(self, settings: Any, share: float = 1.0) -> Attempt[Step]:
        """The first step within this `share` of the tolerance, or else the best, with the reason for the miss."""
        best, spent, stalls = None, 0.0, _Stalls(len(self._space.sources), self._space.noise)
        refined: list[int] = []
        before = None
        while (step := self._step(settings, share)).excess > 1:
            spent += step.cost.work
            if best is None or step.errors.sum() <= best.errors.sum():
                best = step
            stalls.note(step, refined)
            settings, refined, stuck = self._next(step, stalls, spent)
            if not refined:
                assert stuck is not None
                return best._replace(reason=self._space.advice(best.errors.sum(axis=0).max(), *stuck))
            progress.LOG.info("%s refines %s", self._name, " and ".join(self._space.sources[each] for each in refined))
            yield Forecast(_work_left(step, before, self._space.dearest, self._space.cost(settings).work), spent)
            before = step
        return step

    def statistics(self, step: Step) -> Statistics:
        return Statistics(step.reason, step.cost.rank, step.cost.grid, self._evaluations, step.cost.terms)

    def _step(self, settings: Any, share: float) -> Step:
        cost = self._space.cost(settings)
        progress.report(f"{self._name} at grid {cost.grid}" + f" and rank {cost.rank}" * bool(cost.rank))
        scheme, price, errors = self._space.evaluate(settings)
        errors = np.where(np.isfinite(errors) & np.isfinite(price), errors, np.inf)
        with np.errstate(over="ignore"):
            ratios = self._target._ratios(price, errors) / share
            step = Step(settings, scheme, cost, price, errors, ratios.max(axis=1), float(ratios.sum(axis=0).max()))
        self._evaluations += cost.evaluations
        if self._prints or progress.LOG.isEnabledFor(logging.INFO):
            worst = int(np.argmax(ratios.max(axis=0)))
            line = (
                f"rank {cost.rank}, grid {cost.grid}, {cost.terms} terms: price {price[worst]:.10g} "
                f"± {errors[:, worst].sum():.1e}, most from {self._space.sources[ratios[:, worst].argmax()]}"
            )
            progress.LOG.info("%s at %s", self._name, line)
            if self._prints:
                print(f"jaxtt: {line}", file=sys.stderr, flush=True)
        return step

    def _next(self, step: Step, stalls: _Stalls, spent: float) -> tuple[Any, list[int], tuple[int, str | None] | None]:
        """Sharper settings, the sources that they refine, and the largest that is stuck, with the limit it met."""
        settings, ratios, dearest = step.settings, step.ratios.copy(), self._space.dearest
        if ratios[dearest] < _DEAREST_WAITS and ratios.sum() - ratios[dearest] > 1 - _DEAREST_WAITS:
            ratios[dearest] = 0
        refined, stuck, least = [], None, min(_NEGLIGIBLE, ratios.max())
        for source in map(int, np.argsort(-ratios, kind="stable")):
            if ratios[source] < least:
                break
            wanted = None if source in stalls else self._space.sharper(settings, source, ratios[source])
            passed = None if wanted is None else self._space.cost(wanted).passes(self._limits, spent)
            passed = passed or self._space.out_of_reach(settings, source, ratios[source])
            if wanted is not None and passed is None:
                settings = wanted
                refined.append(source)
            elif stuck is None:
                stuck, least = (source, passed), max(least, ratios[source] / _BESIDE_STUCK)
        return settings, refined, stuck
