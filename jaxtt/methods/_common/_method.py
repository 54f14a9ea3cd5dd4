"""A method that refines its discretisation until it meets the tolerance."""

import abc

import equinox as eqx

from ..._core import inputs
from ..._core.limits import Limits
from .._base import Method, Offer, Outcome, Problem
from ._planner import Planner, Settings
from ._refinement import Refinement, Setup, Supply


class Adaptive(Method):
    seed: int = eqx.field(static=True, default=0)
    limits: Limits = eqx.field(static=True, default=Limits())
    progress: bool = eqx.field(static=True, default=False)

    def __init__(self, *, seed: int = 0, limits: Limits | None = None, progress: bool = False) -> None:
        self.seed, self.limits, self.progress = inputs.count("seed", seed, 0), limits or Limits(), progress

    @abc.abstractmethod
    def _planner(self, problem: Problem, first: Settings, accuracy: float) -> Planner:
        """It completes the `first` settings, for a price of this relative `accuracy`."""

    def _setup(self) -> Setup:
        return Setup(type(self).__name__, self._planner, self.limits, self.progress)

    def cost(self, problem: Problem) -> float:
        return self._offer(problem).cost()

    def solve(self, problem: Problem) -> Outcome:
        return self._offer(problem).solve()

    def _offer(self, problem: Problem) -> Offer:
        refinement = Refinement(problem, self._setup())

        def solve() -> Outcome:
            supply = Supply(problem, self._setup(), refinement)
            return Outcome(supply.best.price, supply.best.errors.sum(axis=0), supply.statistics, supply)

        return Offer(self, lambda: refinement.cost(refinement.planner.first).work, solve)
