"""The method itself."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np

from ..._core.conditions import Refusal
from ..._core.parts import is_users
from ...dynamics._base import Model
from ...dynamics._variance import MOST_LAYERED
from ...payoffs._contract import Contract
from ...payoffs._schedule import Average, lacks_schedules
from ...payoffs.dated._asian import Asian
from .._base import USUAL_PRICE, Problem
from .._common._method import Adaptive
from .._common._payments import owed
from .._common._planner import Planner, Settings
from ._backward_grids import MOST_DENSE
from ._future import is_shifted_by_spots, lacks_values, values_at
from ._planner import InductionPlanner

#: Only speed rests on these: the fewest spots that make a ladder, and the limit on its work for each, past which solves
#: of their own are cheaper.
_FEWEST_RUNGS, _RUNG_WORK = 8, 5e9


class Induction(Adaptive):
    """Prices date by date on a grid, dense or a tensor train: the density forward, or the value backward.

    It takes notes, barriers, Bermudan and Asian options under any model with independent increments or a `transition`,
    and all but Asians on smiles. A stochastic variance is one more axis, beside at most three assets. Direction, boxes,
    grid and rank are chosen to meet the tolerance at the least cost, and the error covers them all. The arguments are
    those of `DensityTrain`.

    Examples:
        >>> barrier = jaxtt.Barrier(jaxtt.MinPut(100, 1), dates=[0.5, 1], down=70, knock="in")
        >>> round(float(jaxtt.price(jaxtt.BlackScholes([100, 100], 0.3, 0.5), barrier, jaxtt.Induction())), 2)
        10.22
    """

    _weighs_rights: ClassVar[bool] = True

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if lack := lacks_schedules(contract):
            return lack
        if contract._needs_nodes and model.assets > MOST_DENSE:
            return (
                f"baskets, choices and amounts that follow the prices need a dense grid, of at most {MOST_DENSE} assets"
            )
        if model._variance is not None and model.assets > MOST_LAYERED:
            return f"a stochastic variance needs a dense grid, of at most {MOST_LAYERED} assets"
        has_cash, model = model._before_cash() is not model, model._before_cash()
        if has_cash and model.offers("transition"):
            return f"the `transition` of {type(model).__name__} knows no cash dividends"
        has_tables = model.offers("_tables") or model.offers("transition")
        if (has_tables or has_cash) and _averages(contract, model.assets):
            return "a mean over dates needs independent increments"
        if has_tables:
            return None
        if lack := model.lacks("exponent"):
            return lack
        # A user's exponent promises nothing, and is checked on the contract's dates.
        if model.offers("independent_increments") or model._has_users_exponent() or model._variance is not None:
            return None
        return f"the increments of {type(model).__name__} are not independent"

    def _ladder(self, problem: Problem, spots: np.ndarray) -> np.ndarray | None:
        """One backward sweep holds the price at all spots, if those only shift the law."""
        model, contract, (rtol, atol) = problem.model, problem.contract, problem.target
        if contract.shape or len(spots) < _FEWEST_RUNGS or contract.observed.max() <= 0:
            return None
        if not is_shifted_by_spots(model) or self.refusal(model, contract) or lacks_values(model, contract):
            return None
        size, fixed = float(contract._size(model.spot)), owed(model, contract._unpaid())
        least = np.broadcast_to(atol, (len(spots), 1))[:, 0]

        def allowed(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.maximum(rtol * abs(values + fixed), least[rows])

        accuracy = max(float(rtol) * min(contract._usual_price * USUAL_PRICE, 1), least.min() / size)
        limits = dataclasses.replace(self._limits, work=min(self._limits.work, _RUNG_WORK * len(spots)))
        variances = model._variances(None, (len(spots),), is_today=True)
        try:
            return values_at(problem, 0.0, spots, allowed, accuracy, limits, variances)[:, None] + fixed
        except Refusal:
            return None

    def _planner(self, problem: Problem, first: Settings, accuracy: float) -> Planner:
        return InductionPlanner(problem, first, accuracy, self.seed, self._limits)


def _averages(contract: Contract, assets: int) -> bool:
    if not is_users(type(contract), "legs"):
        return isinstance(contract, Asian)
    return any(isinstance(each, Average) for each in jax.eval_shape(lambda own: own.legs(assets), contract))
