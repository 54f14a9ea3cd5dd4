"""Frozen draws and points, which give a price at any parameters."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, held
from ..._core.derivatives import Levels, without_derivative
from ..._core.plan import Estimate, Scheme
from ..._core.pytree import replaced
from ..._core.statistics import Statistics
from ...dynamics._base import Model
from ...dynamics._split import framed, ridge_defect
from ...payoffs._contract import Contract
from .._base import USUAL_PRICE, Problem
from ._draws import Draws
from ._pathwise import PathwiseDerivatives
from ._points import Points
from ._scrambles import SampleMean
from ._shared import beyond_sample

#: For gammas the spots move by this many deviations times the root of the accuracy, within these bounds. Only speed
#: rests on them.
_STEP, _STEPS = 2.0, (1e-3, 0.1)
#: Only speed rests on these. A jump is read over the first figure times this power of the accuracy, in deviations.
_EDGE_WIDTH, _EDGE_POWER, _ROUGHEST = 0.6, 1 / 8, 1e-2


class SobolScheme(Scheme):
    """Attributes:
    step: of the log spots, for gammas.
    form: the numbers of the contract's observations and payments, and whether it has `Continuous` dates.
    """

    draws: Draws
    points: Points
    step: AnyArray
    form: tuple[int, int, bool] = eqx.field(static=True)

    _checks_own_derivatives: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, draws: Draws, points: Points, halvings: int) -> "SobolScheme":
        """With so many `halvings` of the usual step."""
        typical = problem.contract._size(problem.model.spot) / USUAL_PRICE
        accuracy = problem.target.allowed(typical) / typical
        step = np.clip(_STEP * np.sqrt(accuracy), *_STEPS) / 2**halvings
        width = _EDGE_WIDTH * min(accuracy, _ROUGHEST) ** _EDGE_POWER / 2 ** (halvings / 2)
        draws = draws.with_edges(problem.contract, problem.model.assets, np.float64(width))
        return cls(framed(draws), points, step * max(np.median(draws.deviation), _STEPS[0]), _form(problem.contract))

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if contract._has_right:
            return "sampling would overlook the right to end it early"
        if _form(contract) != self.form:
            return "it was made for a contract with other numbers of dates"
        return contract.lacks(self.draws.hook)

    def __call__(self, model: Model, contract: Contract) -> Estimate:
        (draws, holds), blocks, rigour = self.draws.moved(model, contract), self.points.blocks, self.points.rigour
        sums, weights = self.points.sums(draws, contract, 0, blocks)
        found, weight = (SampleMean.of(held(each) / blocks, rigour) for each in (sums, weights[:, None]))
        (draws, model, contract), samples = held((draws, model, contract)), blocks * self.points.net.size
        size = contract._size(model.spot)
        # Weights that are too uneven for the sample show in their mean, which must be 1.
        defect = ridge_defect(draws.deviation) + jnp.maximum(abs(weight.value - 1) - weight.noise, 0)
        defect += beyond_sample(draws.deviation, samples).sum()
        error = jnp.maximum(found.error + size * defect, size * found.unseen(draws, self.form[0], samples, rigour))
        price = without_derivative(sums[:, 0].mean(axis=0) / blocks, draws.shows_jumps(contract, model.assets))
        return Estimate(price, jnp.where(holds, error, jnp.inf))

    def _own_derivatives(
        self, kinds: Sequence[Levels], parts: tuple, aged: Callable, excess: Callable[[list, list], Array]
    ) -> tuple[list, list]:
        return PathwiseDerivatives(self.draws, self.points.for_derivatives(), self.step, aged).until_accurate(
            kinds, parts, excess
        )

    def coarsened(self) -> "SobolScheme":
        return replaced(self, points=replaced(self.points, blocks=-(-self.points.blocks // 2)))

    def statistics(self, model: Model, contract: Contract) -> Statistics:
        return Statistics("", terms=int(self.points.blocks) * self.points.net.size)


def _form(contract: Contract) -> tuple[int, int, bool]:
    return len(contract.observed), len(contract.payments), contract._is_watched_always
