"""Several methods on one problem. The next step always goes to the one that is predicted to finish for the least work.

No constant here enters an error estimate.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from .._core import progress
from .._core.attempts import Forecast
from .._core.batches import speed_up
from .._core.conditions import Refusal
from ._base import Method, Outcome, Problem, Purpose

#: A method that has outrun its forecasts may do so again, so this share of what it has spent counts against it.
_SUNK = 0.5
_BEYOND_LIMITS = 1e3  # One that does not expect to finish within its limits counts as this many times dearer.
#: A plan that follows any parameters and contracts is worth this much work, beside one that does not.
_FLEXIBLE_PLAN = 1e10
#: On an accelerator the launches and transfers of any solve take about as long as this much work does on a CPU.
_LATENCY = 1e9


class Runner:
    """One method's attempt. Once that has ended, it holds an `outcome` or a `refusal`."""

    outcome: Outcome

    def __init__(self, method: Method, problem: Problem) -> None:
        self.method, self.name, self._problem = method, type(method).__name__, problem
        self._attempt = method._attempt(problem)
        self.refusal: Refusal | None = None
        self.forecast, self.ended, self.excess = Forecast(0.0), False, math.inf

    @property
    def converged(self) -> bool:
        return self.excess <= 1

    def step(self) -> None:
        try:
            self.forecast = next(self._attempt)
        except StopIteration as end:
            self.ended, self.outcome = True, self.method._named(end.value)
            self.excess = float(self._problem.target._ratios(self.outcome.price, self.outcome.error).max())
        except Refusal as refusal:
            self.ended, self.refusal = True, refusal
            progress.LOG.info("%s refuses: %s", self.name, refusal)
        except BaseException:  # An interrupt ends a generator for good, and the user may ask for the plan again.
            self._attempt = self.method._attempt(self._problem)
            raise

    def burden(self, purpose: Purpose) -> float:
        """What is left, weighted for a purpose. Once it has converged, its last step stands for its schemes' work."""
        left, spent, hopeful = self.forecast
        burden = self.method._weights.get(purpose, 1) * (left + _SUNK * spent) * (1 if hopeful else _BEYOND_LIMITS)
        if self.method._is_sequential:
            burden += (speed_up() - 1) * max(burden - _LATENCY, 0)
        return max(burden, _FLEXIBLE_PLAN) if purpose == Purpose.PLANS and self.method._has_rigid_plans else burden

    def failure(self) -> str:
        name = self.name
        if not self.ended:
            return f"{name} would take too long."
        return (
            f"{name} refuses: {self.refusal}" if self.refusal else f"{name} misses: {self.outcome.statistics.reason}."
        )


class Race:
    def __init__(self, methods: Sequence[Method], problem: Problem) -> None:
        self._problem, self.runners = problem, [Runner(method, problem) for method in methods]

    def finishers(self, purpose: Purpose) -> Iterator[Runner]:
        """Those that converge, cheapest first. No step is taken that the next of them does not need."""
        field, leader = list(self.runners), None
        while field := [runner for runner in field if runner.converged or not runner.ended]:
            runner = min(field, key=lambda runner: runner.burden(purpose))
            if runner.converged:
                field.remove(runner)
                yield runner
            elif runner.forecast.left < math.inf or not self._with_outcomes():
                if runner is not leader and runner.forecast.left:
                    others = (f"{each.name} {each.burden(purpose):.1e}" for each in field)
                    progress.LOG.info("%s goes on, by the work that is predicted: %s", runner.name, ", ".join(others))
                    leader = runner
                runner.step()
            else:
                return

    def _with_outcomes(self) -> list[Runner]:
        return [runner for runner in self.runners if runner.ended and not runner.refusal]

    def nearest_miss(self) -> Outcome:
        """After a race that nobody finished. If all refused, the first one's refusal is raised."""
        refused = [runner for runner in self.runners if runner.refusal]
        if not (missed := self._with_outcomes()):
            raise next(runner.refusal for runner in refused if runner.refusal)
        nearest = min(missed, key=lambda runner: runner.excess)
        if nearest.excess < math.inf or not refused:
            return nearest.outcome
        # A mere bound says nothing of why no price came.
        reason = f"{nearest.outcome.statistics.reason}. {refused[0].failure().rstrip('.')}"
        statistics = dataclasses.replace(nearest.outcome.statistics, reason=reason)
        return dataclasses.replace(nearest.outcome, statistics=statistics)

    def least_cost(self) -> float:
        costs, refusals = [], []
        for runner in self.runners:
            try:
                costs.append(runner.method.cost(self._problem))
            except Refusal as refusal:
                refusals.append(refusal)
        if not costs:
            raise refusals[0]
        return min(costs)
