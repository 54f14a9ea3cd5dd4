"""The contour sum with no compression."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.kernels import kernel
from ..._core.statistics import Statistics
from .._base import Outcome, Problem
from ._base import UNKNOWN_ERROR, ContourMethod, Integrand, work_of_values

_BLOCK = 1 << 18  # Numbers in one block of terms. Only speed and memory rest on it.


class FullGrid(ContourMethod):
    """The sum that `ContourTrains` compresses, term by term, in bounded memory. It reports an infinite error.

    Args:
        points: N. Each axis has N + 1 frequencies.
        spacing: η, their distance.
        shift: α, the contour's distance from the real axis: one number or one for each asset. By default ±5 / d.
        max_terms: a larger sum is refused at once.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=100, vol=0.5, rate=0.3)
        >>> round(float(jaxtt.price(model, jaxtt.Call(100, 1), jaxtt.FullGrid(points=50, spacing=0.5, shift=3))), 6)
        33.056171
    """

    max_terms: float = eqx.field(static=True)

    def __init__(self, points: int, spacing: float, shift: Any = None, *, max_terms: float = 1e8) -> None:
        super().__init__(points, spacing, shift)
        self.max_terms = max_terms

    def cost(self, problem: Problem) -> float:
        assets = problem.model.assets
        return work_of_values(assets, math.prod([self.points + 1.0] * assets))

    def solve(self, problem: Problem) -> Outcome:
        model, size = problem.model, self.points + 1
        terms = size**model.assets
        if terms > min(self.max_terms, 2**62):
            raise ValueError(
                f"points={self.points} on {model.assets} assets makes {size}^{model.assets} terms, too large for "
                f"max_terms={self.max_terms:g}. Raise max_terms, or use ContourTrains or the default method."
            )
        block = min(terms, max(_BLOCK // (model.assets * math.prod(problem.contract.shape)), 1))
        value = np.asarray(_total(self._integrand(problem), block))
        statistics = Statistics(UNKNOWN_ERROR, grid=size, evaluations=2 * terms)
        return Outcome(value, np.full_like(value, np.inf), statistics, fixed_size=True)


@kernel(1)
def _total(integrand: Integrand, block: int) -> Array:
    assets, size = integrand.contour.shape
    terms, axes, phases = size**assets, np.arange(assets)[None], integrand.phases()

    def add(number: Array, sums: Array) -> Array:
        flat = number * block + jnp.arange(block)
        indices = flat[:, None] // size**axes % size
        s = integrand.contour[axes, indices]
        values = jnp.where(flat < terms, integrand.law(s) * integrand.payoff(s), 0)
        return sums + jnp.sum(jnp.prod(phases[:, axes, indices], axis=2) * values[None], axis=1)

    return integrand.price(jax.lax.fori_loop(0, math.ceil(terms / block), add, jnp.zeros(len(phases), complex)))
