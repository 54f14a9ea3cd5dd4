"""The default for a contract that the European train cannot take: induction where it can, and else sampling."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from .._core.conditions import Refusal
from .._core.plan import Demand, Scheme, Schemes
from .._core.solution import ConvergenceError
from ..dynamics._base import Model
from ..payoffs._contract import Contract
from ._base import Method, Offer, Outcome, Problem
from .induction import Induction
from .sampling import QuasiMonteCarlo

#: Induction is taken unless it is predicted to cost this many times as much, since a sample's error is only probable.
_PREFERENCE = 30
_SAMPLING_WORK = 1e13  # What sampling may spend before it gives up: some minutes on two CPU cores.


class Automatic(Method):
    _weighs_rights: ClassVar[bool] = True

    def refusal(self, model: Model, contract: Contract) -> str | None:
        reasons = [method.refusal(model, contract) for method in (Induction(), QuasiMonteCarlo())]
        return ", and ".join(reasons) if all(reasons) else None  # type: ignore[arg-type]

    def _planning(self) -> Method:
        return Induction()

    def cost(self, problem: Problem) -> float:
        return self._ranked(problem)[0].cost()

    def _ranked(self, problem: Problem) -> list[Offer]:
        """Of the methods that take the problem, in the order in which to try them."""
        induction, sampling = Induction(), QuasiMonteCarlo()
        if sampling.refusal(problem.model, problem.contract):
            return [induction._offer(problem)]
        sampled = sampling._within(problem, _SAMPLING_WORK)._offer(problem)
        if induction.refusal(problem.model, problem.contract):
            return [sampled]
        try:
            carried = induction._offer(problem)
        except Refusal:
            return [sampled]
        dear = not problem.contract._has_right and carried.cost() > _PREFERENCE * sampled.cost()
        return [sampled, carried] if dear else [carried, sampled]

    def solve(self, problem: Problem) -> Outcome:
        outcomes, refusals, offers = [], [], self._ranked(problem)
        for offer in offers:
            try:
                outcomes.append(offer.method._named(offer.solve()))
            except Refusal as refusal:
                refusals.append(refusal)
                continue
            # Where there is a right, sampling gives only a bound, which is no better than a miss.
            if _excess(outcomes[-1], problem) <= 1 or problem.contract._has_right:
                break
        if not outcomes:
            raise refusals[0]
        best = min(outcomes, key=lambda outcome: _excess(outcome, problem))
        if best.schemes is None and len(offers) > 1:
            return dataclasses.replace(best, schemes=_ByInduction(problem))
        return best


def _excess(outcome: Outcome, problem: Problem) -> float:
    ratios = outcome.error / np.maximum(problem.target.allowed(outcome.price), 1e-300)
    return float(np.nan_to_num(ratios, nan=np.inf).max())


class _ByInduction(Schemes):
    """Sampling gives no plans or derivatives, so a price that was sampled is solved again if they are asked for."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @functools.cached_property
    def _schemes(self) -> Schemes:
        outcome = Induction().solve(self._problem)
        if outcome.schemes is None or _excess(outcome, self._problem) > 1:
            raise ConvergenceError(
                "The price was sampled, but plans and derivatives need Induction, which misses the tolerance: "
                f"{outcome.statistics.reason}."
            )
        return outcome.schemes

    def _on_demand(self, demand: Demand) -> Iterator[Scheme]:
        return self._schemes._on_demand(demand)

    def for_plan(self) -> Scheme:
        return self._schemes.for_plan()

    def for_scenarios(self) -> Scheme:
        return self._schemes.for_scenarios()

    def for_derivatives(self, effort: float) -> Iterator[Scheme]:
        return self._schemes.for_derivatives(effort)
