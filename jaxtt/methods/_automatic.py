"""The default method: the cheapest of the others that meets the tolerance."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax.sharding import Mesh

from .._core.batches import speed_up
from .._core.plan import DerivativeRequest, Origin, Scheme, Schemes
from .._core.pytree import replaced
from .._core.solution import ConvergenceError
from ..dynamics._base import Model
from ..payoffs._contract import Contract
from ._base import Method, Outcome, Problem, Purpose
from ._race import Race, Runner
from .basket import BasketQuadrature
from .density import DensityTrain
from .induction import Induction
from .sampling import QuasiMonteCarlo

_SAMPLING_WORK = 2e13  # What sampling may spend before it gives up: some minutes on two CPU cores.


class Automatic(Method):
    """The default: it takes the method that predicts the least work, and another if that one misses.

    It counts work and never reads a clock, so a call repeats its choice and its bits. `statistics.method` names the
    choice. Derivatives and plans are chosen apart from the price, and may come from another method.

    Args:
        methods: those to choose from. By default they are `DensityTrain` or, where that refuses, `Induction`;
            `BasketQuadrature`; and a strict `QuasiMonteCarlo` that gives up once it sees that it would take too long.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 95, 110], vol=[0.2, 0.3, 0.25], corr=0.4, rate=0.03)
        >>> options = jaxtt.MinPut(100, 1), jaxtt.BasketPut(100, 1, weights=1 / 3)
        >>> [jaxtt.solve(model, option, jaxtt.Automatic()).statistics.method for option in options]
        ['DensityTrain', 'BasketQuadrature']
    """

    methods: tuple[Method, ...] | None
    _purpose: Purpose = eqx.field(static=True, repr=False)

    _weighs_rights: ClassVar[bool] = True

    def __init__(self, methods: Iterable[Method] | None = None) -> None:
        self.methods = tuple(methods) if isinstance(methods, Iterable) else methods
        self._purpose = Purpose.PRICE
        if methods is not None and not (
            isinstance(self.methods, tuple) and self.methods and all(isinstance(each, Method) for each in self.methods)
        ):
            raise ValueError("methods must be a list such as [jaxtt.DensityTrain(), jaxtt.QuasiMonteCarlo()].")

    def _field(self, model: Model, contract: Contract) -> tuple[Method, ...]:
        """The methods to ask. The train and induction would do the same work on one date, so only one of them runs."""
        if self.methods:
            return self.methods
        train, induction, *others = _built_in()
        dated = not contract.offers("expand") or (
            train.refusal(model, contract) and not induction.refusal(model, contract)
        )
        return (induction if dated else train), *others

    def refusal(self, model: Model, contract: Contract) -> str | None:
        reasons = []
        for method in self._field(model, contract):
            if (reason := method._refusal(model, contract)) is None:
                return None
            reasons.append(f"for {type(method).__name__}, {reason}")
        return "; ".join(reasons)

    def _race(self, problem: Problem) -> Race:
        pair = problem.model, problem.contract
        return Race([method for method in self._field(*pair) if method._refusal(*pair) is None], problem)

    def cost(self, problem: Problem) -> float:
        return self._race(problem).least_cost()

    def solve(self, problem: Problem) -> Outcome:
        race = self._race(problem)
        winner = next(race.finishers(self._purpose), None)
        if winner is None:
            return dataclasses.replace(race.nearest_miss(), fixed_size=False)
        alone = len(race.runners) == 1 and winner.outcome.schemes is None
        return dataclasses.replace(winner.outcome, schemes=None if alone else _Choices(race, winner.outcome))

    def _for_plans(self) -> "Automatic":
        return replaced(self, _purpose=Purpose.PLANS)

    def _takes(self, origin: Origin) -> bool:
        return True

    def _ladder(self, problem: Problem, spots: np.ndarray) -> np.ndarray | None:
        ladders = (each._ladder(problem, spots) for each in self._field(problem.model, problem.contract))
        return next((prices for prices in ladders if prices is not None), None)

    def scenarios(self, scheme: Scheme, problem: Problem, spots: np.ndarray, mesh: Mesh) -> np.ndarray | None:
        shortcuts = (each.scenarios(scheme, problem, spots, mesh) for each in self.methods or _built_in())
        return next((prices for prices in shortcuts if prices is not None), None)


def _built_in() -> tuple[Method, ...]:
    return _with_sampling_work(speed_up() * _SAMPLING_WORK)


@functools.cache
def _with_sampling_work(work: float) -> tuple[Method, ...]:
    return DensityTrain(), Induction(), BasketQuadrature(), QuasiMonteCarlo(strict=True)._within(work)


class _Choices(Schemes):
    """Those of every method that converges, cheapest first. A method solves only once it is its turn."""

    def __init__(self, race: Race, priced: Outcome) -> None:
        self._race, self._priced = race, priced

    def _in_order(self, purpose: Purpose) -> Iterator[tuple[Runner, Schemes]]:
        found = False
        for runner in self._race.finishers(purpose):
            if runner.outcome.schemes is not None:
                found = True
                yield runner, runner.outcome.schemes
        if not found:
            misses = " ".join(runner.failure() for runner in self._race.runners if not runner.converged)
            raise ConvergenceError(
                f"{self._priced.statistics.method} gave the price, but has no plans or derivatives here. {misses}"
            )

    def _alternatives(self, asked: DerivativeRequest) -> Iterator[Schemes]:
        purpose = Purpose.HESSIANS if asked.has_gammas else Purpose.PRICE if asked.only_spots else Purpose.GRADIENTS
        return (each for _, schemes in self._in_order(purpose) for each in schemes._alternatives(asked))

    @functools.cached_property
    def _for_plans(self) -> tuple[Runner, Schemes]:
        return next(self._in_order(Purpose.PLANS))

    def _solves_each(self, scenarios: int) -> bool:
        return self._priced.schemes is not None and self._priced.schemes._solves_each(scenarios)

    def _planner(self) -> type:
        return type(self._for_plans[0].method)

    def for_plan(self) -> Scheme:
        return self._for_plans[1].for_plan()

    def for_scenarios(self) -> Scheme:
        return self._for_plans[1].for_scenarios()

    def for_derivatives(self, effort: float) -> Iterator[Scheme]:
        return self._for_plans[1].for_derivatives(effort)
