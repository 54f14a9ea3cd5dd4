"""The paper's method: one train for each factor of the contour sum, and their inner product."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import inputs
from ..._core.kernels import kernel
from ..._core.limits import Limits
from ..._core.statistics import Statistics
from ...tt import TensorTrain
from ...tt._contraction import Chain, bilinear
from ...tt._sweep import COMPLEX_CROSS_WORK, approximate, draw_columns, evaluations, pointwise
from .._base import Outcome, Problem
from ._base import UNKNOWN_ERROR, ContourMethod, Integrand, work_of_values

_SAMPLES, _TOLERANCE = 50_000, 0.005  # The paper's measure of convergence.
_FRESH_COLUMNS = 4  # A few are enough to end the stall that the paper reports.


class _Residuals:
    """The two trains' relative errors, measured when first asked for. A pickle holds just the two numbers."""

    def __init__(self, source: Callable[[], tuple[float, float]] | tuple[float, float]) -> None:
        self._source = source

    def __call__(self) -> tuple[float, float]:
        if callable(self._source):
            self._source = self._source()
        return self._source

    def __reduce__(self) -> tuple[type, tuple]:
        return _Residuals, (self(),)


@dataclasses.dataclass(frozen=True, eq=False)
class ContourStatistics(Statistics):
    """Adds the paper's convergence measure. It compares trains with tensors and says nothing of the grid's error.

    The measure costs more than the price, so it is computed when first read.
    """

    _measure: _Residuals = dataclasses.field(kw_only=True, repr=False)

    @property
    def model_residual(self) -> float:
        """The characteristic function's relative error in the one-norm, on 50,000 random points."""
        return self._measure()[0]

    @property
    def payoff_residual(self) -> float:
        """The same for the payoff's transform."""
        return self._measure()[1]

    @property
    def trains_converged(self) -> bool:
        """Whether both residuals are within the paper's tolerance of 0.005."""
        return max(self._measure()) <= _TOLERANCE


class ContourTrains(ContourMethod):
    """The method of Kastoryano and Pancotti (arXiv:2203.02804), at fixed ranks on a fixed grid.

    It cannot know how far its grid is from the true price, so `solve` reports an infinite error. Its statistics
    have `model_residual`, `payoff_residual` and `trains_converged`, the paper's measure of the two crosses.

    Args:
        points: N. Each axis has N + 1 frequencies.
        spacing: η, their distance.
        shift: α, the contour's distance from the real axis: one number or one for each asset. By default ±5 / d.
        model_rank: the rank of the characteristic function's train.
        payoff_rank: the rank of the payoff transform's train.
        sweeps: each goes there and back.
        seed: picks the random pivots.
        limits: on rank, grid and memory.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 100], vol=0.5, corr=1 / 3, rate=0.3)
        >>> method = jaxtt.ContourTrains(points=50, spacing=0.5, shift=2.5, model_rank=10, payoff_rank=20)
        >>> round(float(jaxtt.price(model, jaxtt.MinCall(100, 1), method)), 3)
        14.869
    """

    model_rank: int = eqx.field(static=True)
    payoff_rank: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    limits: Limits = eqx.field(static=True)

    def __init__(
        self,
        points: int,
        spacing: float,
        shift: Any = None,
        model_rank: int = 20,
        payoff_rank: int = 40,
        *,
        sweeps: int = 1,
        seed: int = 0,
        limits: Limits | None = None,
    ) -> None:
        super().__init__(points, spacing, shift)
        self.model_rank = inputs.count("model_rank", model_rank)
        self.payoff_rank = inputs.count("payoff_rank", payoff_rank)
        self.sweeps, self.seed = inputs.count("sweeps", sweeps), inputs.count("seed", seed, 0)
        self.limits = limits or Limits()

    def cost(self, problem: Problem) -> float:
        assets, ranks = problem.model.assets, (self.model_rank, self.payoff_rank)
        counts = [self._evaluations(assets, rank) for rank in ranks]
        return work_of_values(assets, sum(counts) / 2) + COMPLEX_CROSS_WORK * float(np.dot(counts, ranks))

    def _evaluations(self, assets: int, rank: int) -> int:
        size = self.points + 1
        return evaluations(assets, size, rank, 2 * self.sweeps, _columns(rank)) if assets > 1 else size

    def solve(self, problem: Problem) -> Outcome:
        assets, size, rank = problem.model.assets, self.points + 1, max(self.model_rank, self.payoff_rank)
        memory = 16.0 * rank * size * _columns(rank) * assets * (3 + 2 * self.sweeps)
        if passed := self.limits.passed(rank=rank, grid=size, memory=memory):
            raise ValueError(f"ContourTrains needs {passed}. Lower points or the ranks, or pass higher limits.")
        integrand = self._integrand(problem)
        marginals = np.asarray(_marginals(integrand))
        rng = np.random.default_rng(self.seed)
        chains, spent = [], 0
        for factor, rank, odds in zip(_FACTORS, (self.model_rank, self.payoff_rank), marginals, strict=True):
            draws = draw_columns(rng, odds, 2 * self.sweeps, _columns(rank))
            chains.append(_cross(integrand, marginals, draws, factor, rank))
            spent += self._evaluations(assets, rank)
        value = np.asarray(_inner(integrand, *chains))
        if not np.isfinite(value).all():
            raise ValueError("The contour sum overflows. Move shift towards the edge of the payoff's strip.")
        measure = _Residuals(lambda: _residuals(integrand, chains, rng))
        statistics = ContourStatistics(
            UNKNOWN_ERROR, max(self.model_rank, self.payoff_rank), size, spent, _measure=measure
        )
        return Outcome(value, np.full_like(value, np.inf), statistics, fixed_size=True)


_FACTORS = (Integrand.law, Integrand.payoff)


def _columns(rank: int) -> int:
    return rank + _FRESH_COLUMNS


@kernel()
def _marginals(integrand: Integrand) -> Array:
    """The modulus of each factor along each axis through the grid's centre, as a share of its peak: (2, d, size)."""
    assets, size = integrand.contour.shape
    s = jnp.where(
        np.eye(assets, dtype=bool)[:, None], integrand.contour[:, :, None], integrand.contour.real[None, None, :, 0]
    )
    moduli = jnp.stack([jnp.abs(factor(integrand, s.reshape(-1, assets))).reshape(assets, size) for factor in _FACTORS])
    return moduli / moduli.max(axis=2, keepdims=True)


@kernel(3, 4)
def _cross(integrand: Integrand, marginals: Array, draws: Array, factor: Callable, rank: int) -> Chain:
    if len(integrand.contour) == 1:
        return Chain(factor(integrand, integrand.contour.T)[:, None], jnp.zeros((0, 1, 1, 1)), jnp.ones((1, 1)))
    return approximate(pointwise(functools.partial(factor, integrand), integrand.contour), draws, rank)


@kernel()
def _inner(integrand: Integrand, law: Chain, payoff: Chain) -> Array:
    """Σ law·payoff, with no conjugate."""
    return integrand.price(jax.lax.map(functools.partial(bilinear, law, payoff), integrand.phases()))


def _residuals(integrand: Integrand, chains: list[Chain], rng: np.random.Generator) -> tuple[float, float]:
    assets, size = integrand.contour.shape
    indices = rng.integers(size, size=(_SAMPLES, assets))
    s = integrand.contour[np.arange(assets), indices]
    residuals = []
    for factor, chain in zip(_FACTORS, chains, strict=True):
        cores = jax.tree.map(np.asarray, chain).cores()[:assets]
        # Compiled apart, since a user's function may have changed since the solve.
        exact = np.asarray(jax.jit(functools.partial(factor, integrand))(s))
        residuals.append(float(abs(np.asarray(TensorTrain(cores)(indices)) - exact).sum() / abs(exact).sum()))
    return residuals[0], residuals[1]
