"""The method itself."""

from typing import ClassVar

from ...dynamics._base import Model
from ...payoffs._contract import Contract
from ...payoffs._legs import lacks_legs
from .._base import Problem
from .._common._method import Adaptive
from .._common._planner import Planner, Settings
from ._local import LocalPlanner
from ._planner import InductionPlanner
from ._scheme import form_of


class Induction(Adaptive):
    """Carries the density of the paths from date to date, as a Fourier series: dense, or a tensor train.

    It takes notes, barriers and Asian options under any model with independent increments, and notes, barriers and
    European options under `LocalVolatility`. For a Bermudan option or an issuer's call it carries the value backward
    instead. Boxes, grid and rank are chosen to meet the tolerance, and the error covers them all. The arguments are
    those of `DensityTrain`.

    Example:
        >>> barrier = jaxtt.Barrier(jaxtt.MinPut(100, 1), dates=[0.5, 1], down=70, knock="in")
        >>> round(float(jaxtt.price(jaxtt.BlackScholes([100, 100], 0.3, 0.5), barrier, jaxtt.Induction())), 2)
        10.22
    """

    _weighs_rights: ClassVar[bool] = True

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if lack := lacks_legs(contract):
            return lack
        if model.offers("_drivers"):
            averages = any(form[0] for form in form_of(model, contract))
            return "a mean over dates needs independent increments" if averages else None
        if lack := model.lacks("exponent"):
            return lack
        # A user's exponent promises nothing, and is checked on the contract's dates.
        if model.offers("independent_increments") or model._has_users_exponent():
            return None
        return f"the increments of {type(model).__name__} are not independent"

    def _planner(self, problem: Problem, first: Settings, accuracy: float) -> Planner:
        planner = LocalPlanner if problem.model.offers("_drivers") else InductionPlanner
        return planner(problem, first, accuracy, self.seed, self.limits)
