"""The method itself: what it takes, and which planner serves it."""

from typing import Any, ClassVar, cast

import numpy as np
from jax.sharding import Mesh

from ..._core.arrays import to_host
from ..._core.plan import Origin, Scheme
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from ...payoffs._option import Option
from .._base import Problem
from .._common._method import Adaptive
from .._common._planner import Planner, Settings, first_resolution
from ._copula import CopulaPlanner
from ._fourier_planner import FourierPlanner
from ._normal_planner import NormalPlanner
from ._scenarios import by_surface

_PLANNERS: dict[str, Any] = {"_laws": CopulaPlanner, "mixture": NormalPlanner, "exponent": FourierPlanner}


class DensityTrain(Adaptive):
    """For European options: a tensor train of the characteristic function, contracted with the payoff.

    Box, grid, quadratures, asset order and rank are chosen to meet the tolerance, and the error covers them all.

    Args:
        seed: picks the random pivots. The same call gives the same bits.
        limits: on rank, grid, memory and work.
        progress: whether to print each step of the search to standard error.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 100], vol=0.3, corr=0.9, rate=0.05)
        >>> round(float(jaxtt.price(model, jaxtt.MinPut(100, 1), jaxtt.DensityTrain(seed=1))), 2)
        11.37
    """

    _is_sequential: ClassVar[bool] = True

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if (lack := contract.lacks("expand")) or not model.offers("_laws"):
            return lack or (None if model.offers("mixture") else model.lacks("exponent"))
        is_copula = to_host(cast(Any, model)._is_copula(contract.dates[0]))
        return None if is_copula else "its knots are not just the option's maturity, so the law takes several steps"

    def _planner(self, problem: Problem, first: Settings, accuracy: float) -> Planner:
        model, option = problem.model, cast(Option, problem.contract)
        first = first._replace(resolution=first_resolution(option, model.assets, accuracy))
        planner = next(planner for hook, planner in _PLANNERS.items() if model.offers(hook))
        return planner(model, option, first, accuracy, self.seed, self._limits, problem.store)

    def _takes(self, origin: Origin) -> bool:
        """Programs that name it beside a plan of the default's go on working, whichever method that took."""
        return origin.chosen or super()._takes(origin)

    def scenarios(self, scheme: Scheme, problem: Problem, spots: np.ndarray, mesh: Mesh) -> np.ndarray | None:
        return by_surface(scheme, problem, spots, mesh, self.seed, self._limits)
