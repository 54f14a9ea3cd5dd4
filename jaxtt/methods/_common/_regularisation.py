"""Moves a model just inside the edges of its domain, where a derivative is the limit of those nearby.

At a volatility of zero or a correlation of ±1 the law has no density, and the integrand of a derivative holds a spike
that no quadrature sees. A coarsened scheme moves further in, so a derivative's error includes the move's own effect.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, held, is_traced, namespace, to_host
from ..._core.parts import Domain
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._laws import Mixture

FLOOR = 1e-12  # The least standard deviation.
# The error of derivatives rests on these.
#: What stands for a positive parameter of zero in a derivative, which divides the round-off in a threshold by it.
#: A price takes the floor, and a plan as much as its accuracy allows.
DERIVATIVE_STEP = 1e-8
_GROWTH = 2.0  # A coarsened scheme multiplies the floor by this, and the step and the ridge by powers of it.
#: A pair of assets this close to a correlation of ±1 is past what a common factor resolves.
NEARLY_SINGULAR = 2e-6


class Regularisation(NamedTuple):
    """How far a model is moved inside its domain, so that its derivatives exist.

    Attributes:
        step: what stands for a positive parameter of zero.
        ridge: the share by which all correlations shrink. Only schemes for derivatives have one.
        growth: 1, or more once coarsened.
    """

    step: AnyArray = np.float64(FLOOR)
    ridge: AnyArray = np.float64(0)
    growth: AnyArray = np.float64(1)

    def coarsened(self) -> "Regularisation":
        return self._replace(growth=np.float64(_GROWTH))

    def floored(self, scale: Array) -> Array:
        """Only the value is raised, so that a vega at zero is the one from above."""
        least = FLOOR * self.growth
        return namespace(scale).where(scale > least, scale, least + (scale - held(scale)))

    def mixture(self, model: Model, maturity: AnyArray, size: int, tail_exponent: AnyArray) -> Mixture:
        positive = [name for name, domain in model.domains.items() if domain == Domain.POSITIVE and name != "spot"]
        # Each grows by a power of its own, so that a limit which depends on the direction shows as an error.
        moved = {
            name: off_zero(getattr(model, name), self.step * self.growth**power)
            for power, name in enumerate(positive, start=2)
        }
        mixture = replaced(model, **moved).mixture(maturity, size, tail_exponent)
        if not is_traced(model):  # A user's hook may answer with JAX's arrays.
            mixture = to_host(mixture)  # type: ignore[assignment]
        return mixture._replace(
            corr=mixture.corr * (1 - self.ridge * self.growth**2 * (1 - np.eye(model.assets)))[None]
        )


def off_zero(value: AnyArray, step: AnyArray) -> AnyArray:
    return value + namespace(value, step).where(value == 0, step, 0.0)
