"""What schemes have in common that sum over a model's mixture of normal laws."""

import math

import numpy as np
from jax import Array

from ..._core.arrays import EPSILON, AnyArray, namespace, round_up
from ...dynamics._base import Model
from ...dynamics._laws import Mixture
from ._regularisation import Regularisation
from ._tally import Source, Tally

# The error estimate rests on these.
_ROUND_OFF = 16 * EPSILON
#: What a coarsened scheme takes off the tail exponent, and the share of members that it keeps.
COARSE_TAIL_CUT, _COARSE_SIZE = 1, 0.8


def mixture_at(
    model: Model, maturity: AnyArray, regularisation: Regularisation, tail_exponent: float, steps: int
) -> Mixture:
    """On the host, so many `steps` larger than the model's own first guess."""
    size = model.mixture_size(float(maturity), tail_exponent)
    for _ in range(steps):
        size = round_up(size + 1)
    return regularisation.mixture(model, maturity, size, np.float64(tail_exponent))


def coarsened_size(size: int, groups: int) -> int:
    """Groups have set-ups of their own, so all of several stay."""
    return math.ceil(_COARSE_SIZE * size) if groups == 1 else size


def with_mixture_errors(estimate: Tally, mixture: Mixture, members: Array, growth: Array, bound: Array) -> Tally:
    """Adds what the mixture leaves out of the probability and of the forwards, and its quadrature's error."""
    xp = namespace(members)
    shares = mixture.weight[:, :, None] * xp.exp(mixture.mean + mixture.scale**2 / 2) / growth[None, None]
    lost = xp.maximum(abs(1 - mixture.weight.sum()), abs(1 - shares.sum(axis=(0, 1))).max())
    lost = xp.maximum(lost - _ROUND_OFF, 0) * bound
    if len(mixture.probes) == 0:
        return estimate.plus(Source.TAILS, lost)
    centred = members[0] - mixture.weight[0][:, None] * members.sum(axis=(0, 1))[None]
    return estimate.plus(Source.MIXTURE, lost + abs(mixture.probes @ centred).sum(axis=0))
