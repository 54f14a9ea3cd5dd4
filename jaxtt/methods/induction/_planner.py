"""Turns the search's settings into schemes, and evaluates them in kernels that contracts share."""

from typing import Any

import numpy as np

from ..._core.arrays import first_rung, to_host
from ..._core.kernels import fetch, send
from ..._core.limits import Cost, Limits
from ..._core.plan import DerivativeRequest
from ...payoffs._contract import Contract
from ...payoffs._expansion import Outline, Resolution
from ...payoffs._legs import legs_of
from .._base import Problem
from .._common._planner import Planner, Settings, first_resolution
from .._common._tally import Source
from ._carry import schedule_for
from ._choice import LOWEST_LEVEL, RANKS, Choice
from ._outlook import Outlook, outlook
from ._schedule import horizon_of
from ._scheme import InductionScheme, Prepared, Twins, form_of_legs, gap
from .backward._carry import reach_of
from .backward._choice import ValueChoice

#: Only refusals rest on this. A gamma by an added variance feels the ends of the box, over the square of an asset's
#: scale. Below this scale the gradient is differentiated instead.
_NARROW = 0.02
# Only speed rests on these.
_SHALLOWER = (
    0.9  # The first tail exponent is this much below that of a European option, since a wider box costs more here.
)
_FEWEST_DATES, _DATES_STEP = 16, 4  # Dates are padded to the first of 16, 64, 256, ... with ones that are skipped.
_SLOPE_LEVELS = 3  # How much more rank than its price the Greeks of a note on four or more real stocks took.
_LEAST_SHARE = 0.3  # Of the tolerance. A smaller gap between two readings is not split by its causes.


class InductionPlanner(Planner):
    lowest_level = LOWEST_LEVEL
    top_level = len(RANKS) - 1
    differentiable = True

    def __init__(self, problem: Problem, first: Settings, accuracy: float, seed: int, limits: Limits) -> None:
        self._model, self._target, self._seed = problem.model, problem.target, seed
        model, legs = problem.model, self._first_legs(problem.contract)
        self._legs, endings = legs, [leg.expanded for leg in legs if leg.expanded]
        resolution = first_resolution(endings[0].option, model.assets, accuracy) if endings else Resolution()
        first = first._replace(tail_exponent=first.tail_exponent - _SHALLOWER, resolution=resolution)
        grows = [self._grows(leg, resolution) for leg in legs]
        self._law = self._outlook(legs, first.tail_exponent, any(grows), problem.store)
        self._choices = [self._choice(*each, first, accuracy, limits) for each in zip(legs, grows, strict=True)]
        self.first = first._replace(level=max(choice.level for choice in self._choices))
        self._latest: tuple[int, Any] = 0, 0.0  # The modes that were last measured, and their error.

    def _choice(self, leg: Any, grows: bool, first: Settings, accuracy: float, limits: Limits) -> Choice:
        if leg.right is None:
            return Choice(leg, self._law, self._outline(leg, first.resolution), grows, first, accuracy, limits)

        def reach(layout: Any) -> Any:
            return fetch(reach_of(layout, self._stepping(), leg, self._law.probe))

        return ValueChoice.best(leg, self._law, grows, first, accuracy, limits, reach)

    def _stepping(self) -> Any:
        """The model whose steps the kernels take."""
        return self._model

    def _first_legs(self, contract: Contract) -> tuple:
        return host_legs(contract, self._model.assets)

    def _outlook(self, legs: tuple, tail_exponent: float, grows: bool, store: dict) -> Outlook:
        times = max((leg.padded(padded_count(leg)).times for leg in legs), key=len)
        return outlook(self._model, times, np.asarray(horizon_of(legs[0])), tail_exponent, grows, store)

    def _prepared(self, scheme: InductionScheme, settings: Settings, contract: Contract) -> Prepared:
        return to_host(scheme.prepared(self._model, contract))  # type: ignore[return-value]

    def _tables_apart(self, settings: Settings) -> float:
        """About the most that the twins' tables may part their prices, as a share of the size."""
        return 0.0

    def _outline(self, leg: Any, resolution: Resolution) -> Outline:
        if not leg.expanded:
            return Outline(1, grows=False)
        outline = leg.ending.option.outline(self._model.assets, resolution._replace(tilted=False))
        pieces = 1 if outline.oscillates else 1 + len(leg.ending.sides) * self._model.assets
        return outline._replace(products=outline.products * pieces)

    def _grows(self, leg: Any, resolution: Resolution) -> bool:
        """A call that is priced by parity needs the forward of the paths that are left, and so their right tail."""
        if leg.ending is None:
            return False
        option, assets = leg.ending.option, self._model.assets
        exposed = not option.offers("exposure") or option.exposure(np.ones(assets)) > 0
        return bool(
            (assets > 1 and self._outline(leg, resolution).grows) or (exposed and not schedule_for(leg).keeps_all)
        )

    def _levels(self, settings: Settings) -> list[int]:
        return [settings.level if choice.level else 0 for choice in self._choices]

    def cost(self, settings: Settings) -> Cost:
        each = zip(self._choices, self._levels(settings), self._legs, strict=True)
        costs = [choice.cost(settings, level, self._outline(leg, settings.resolution)) for choice, level, leg in each]
        rank, grid, memory, work, evaluations, terms = zip(*costs, strict=True)
        return Cost(max(rank), max(grid), max(memory), sum(work), sum(evaluations), sum(terms))

    def for_derivatives(self, settings: Settings, asked: DerivativeRequest) -> list[Settings]:
        """A second attempt would compile for many seconds. Theta needs the finest grid, and correlations most rank."""
        if asked.only_spots or not settings.level:
            most = 0
        else:
            most = _SLOPE_LEVELS if self._model.assets > 3 else int(asked.has_gammas)
        levels = (min(settings.level + more, self.top_level) for more in range(most, -1, -1))
        return [settings._replace(grid=settings.grid + 1, level=level) for level in levels]

    def free_gammas(self) -> bool:
        return bool(self._law.scale.min() > _NARROW)

    def remembered(self, settings: Settings) -> float:
        each = zip(self._choices, self._levels(settings), strict=True)
        return sum(choice.remembered(settings, level) for choice, level in each)

    def build(self, settings: Settings) -> InductionScheme:
        each = zip(self._choices, self._levels(settings), strict=True)
        return InductionScheme(
            resolution=settings.resolution._replace(tilted=False),
            twins=tuple(choice.twins(settings, level, self._seed) for choice, level in each),
            probe=self._law.probe,
            tail_exponent=np.float64(settings.tail_exponent),
            form=form_of_legs(self._legs),
            spreads=self.free_gammas() and not self._legs[0].right,
        )

    def evaluate(self, scheme: InductionScheme, settings: Settings, contract: Contract) -> tuple[Any, Any]:
        """An error that fell faster than it can is put back. The search would else stop on a chance agreement."""
        price, errors = self._measured(scheme, settings, contract)
        fine = scheme.twins[0].fine
        (modes, before), self._latest = self._latest, (fine.modes, np.nan_to_num(errors[Source.GRID], posinf=0))
        if modes < fine.modes:
            least = before * (modes / fine.modes) ** fine.trust.steepest
            errors[Source.GRID] += np.maximum(least - errors[Source.GRID] - errors[Source.RANK], 0)
        return price, errors

    def _measured(self, scheme: InductionScheme, settings: Settings, contract: Contract) -> tuple[Any, Any]:
        prepared = self._prepared(scheme, settings, contract)
        padded = [Twins(*(leg.padded(padded_count(leg)) for leg in legs)) for legs in prepared.legs]
        model, padded = send((prepared.model, padded))
        readings = fetch([scheme.readings(model, contract, *each, padded=True) for each in enumerate(padded)])
        price, errors = to_host(scheme.summed(self._model, contract, prepared, readings))  # type: ignore[misc]
        allowed, errors = self._target.allowed(price), errors.copy()
        if np.all(errors.sum(axis=0) <= allowed):
            return price, errors

        def blame(
            source: Source, cause: Source, known: tuple, side: int, layout: Any, leg: Any, most: Any = np.inf
        ) -> None:
            """Moves to `cause` what a further reading, which differs from a `known` one in that alone, shows of it."""
            if np.any(np.minimum(errors[source], most) > _LEAST_SHARE * allowed):
                further = fetch(scheme.reading(model, contract, layout, leg, padded=True))
                blamed = np.minimum(known[2].safety * gap(known[side], further), np.minimum(errors[source], most))
                errors[source] -= blamed
                errors[cause] += blamed

        for (fine, coarse), legs, known in zip(scheme.twins, padded, readings, strict=True):
            most = self._tables_apart(settings) * contract._size(self._model.spot)
            blame(Source.RANK if fine.rank else Source.GRID, Source.MARGINALS, known, 1, coarse, legs.fine, most)
            if fine.rank:
                blame(Source.RANK, Source.GRID, known, 0, fine.on_grid_of(coarse), legs.fine)
        return price, errors


def host_legs(contract: Contract, assets: int) -> tuple:
    return to_host(legs_of(contract, assets))  # type: ignore[return-value]


def padded_count(leg: Any) -> int:
    return first_rung(len(leg.times), _FEWEST_DATES, _DATES_STEP)
