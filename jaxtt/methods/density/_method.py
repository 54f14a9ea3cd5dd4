"""The method itself: what it takes, and how a solve begins and ends."""

import equinox as eqx
import numpy as np
from jax.sharding import Mesh

from ..._core import inputs
from ..._core.limits import Limits
from ..._core.plan import Scheme
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from .._base import Method, Outcome, Problem
from ._refinement import Refinement, Supply
from ._scenarios import by_surface


class DensityTrain(Method):
    """The default method: a tensor train of the characteristic function, contracted with the payoff.

    Box, grid, quadratures, asset order and rank are chosen to meet the tolerance, and the error covers them all.

    Args:
        seed: picks the random pivots. The same call gives the same bits.
        limits: on rank, grid, memory and work.
        progress: whether to print each step of the search to standard error.

    Example:
        >>> model = jaxtt.BlackScholes(spot=[100, 100], vol=0.3, corr=0.9, rate=0.05)
        >>> round(float(jaxtt.price(model, jaxtt.MinPut(100, 1), jaxtt.DensityTrain(seed=1))), 2)
        11.37
    """

    seed: int = eqx.field(static=True)
    limits: Limits = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def __init__(self, *, seed: int = 0, limits: Limits | None = None, progress: bool = False) -> None:
        self.seed, self.limits, self.progress = inputs.count("seed", seed, 0), limits or Limits(), progress

    def refusal(self, model: Model, contract: Contract) -> str | None:
        return contract.lacks("expand") or (None if model.offers("mixture") else model.lacks("exponent"))

    def cost(self, problem: Problem) -> float:
        refinement = Refinement(problem, self.seed, self.limits)
        return refinement.cost(refinement.planner.first).work

    def solve(self, problem: Problem) -> Outcome:
        supply = Supply(problem, self.seed, self.limits, self.progress)
        return Outcome(supply.best.price, supply.best.errors.sum(axis=0), supply.statistics, supply)

    def scenarios(self, scheme: Scheme, problem: Problem, spots: np.ndarray, mesh: Mesh) -> np.ndarray | None:
        return by_surface(scheme, problem, spots, mesh, self.seed, self.limits)
