"""A method that refines its discretisation until it meets the tolerance."""

import abc
from typing import ClassVar

import equinox as eqx

from ..._core import inputs
from ..._core.attempts import Attempt, Forecast, finish
from ..._core.limits import Limits, usual_limits
from .._base import Method, Outcome, Problem
from ._planner import Planner, Settings
from ._refinement import Refinement, Setup, Supply, solved

_FEW_ASSETS, _SET_UP_POWER = 5, 1.5  # Past so many assets, planning takes longer by this power of their number.


class Adaptive(Method):
    seed: int = eqx.field(static=True, default=0)
    limits: Limits = eqx.field(static=True, default=Limits())
    progress: bool = eqx.field(static=True, default=False)
    #: Whether the caller gave the `limits`. If not, they follow the platform.
    _is_limited: bool = eqx.field(static=True, default=False, repr=False)

    #: The work that takes as long as planning for a few assets. Only the default's choice rests on it.
    _set_up: ClassVar[float] = 1e8

    def __init__(self, *, seed: int = 0, limits: Limits | None = None, progress: bool = False) -> None:
        self.seed, self.limits, self.progress = inputs.count("seed", seed, 0), limits or Limits(), progress
        self._is_limited = limits is not None

    @property
    def _limits(self) -> Limits:
        return self.limits if self._is_limited or self.limits != Limits() else usual_limits()

    @abc.abstractmethod
    def _planner(self, problem: Problem, first: Settings, accuracy: float) -> Planner:
        """It completes the `first` settings, for a price of this relative `accuracy`."""

    def _setup(self) -> Setup:
        return Setup(type(self).__name__, self._planner, self._limits, self.progress)

    def cost(self, problem: Problem) -> float:
        refinement = Refinement(problem, self._setup())
        return refinement.cost(refinement.planner.first).work

    def solve(self, problem: Problem) -> Outcome:
        return finish(self._attempt(problem))

    def _attempt(self, problem: Problem) -> Attempt[Outcome]:
        yield Forecast(self._set_up * max(problem.model.assets / _FEW_ASSETS, 1) ** _SET_UP_POWER)
        setup = self._setup()
        refinement = Refinement(problem, setup)
        cost = refinement.cost(refinement.planner.first)
        yield Forecast(cost.work * refinement.planner.optimism(), hopeful=not cost.passes(setup.limits, 0))
        search, best = yield from solved(refinement, problem, setup)
        supply = Supply(problem, setup, refinement, search, best)
        other = (yield from supply.second_choice()) if best.excess > 1 else None
        return (other if other is not None and other.best.excess < best.excess else supply).outcome()
