"""What the means of independent scrambles say of their error. It runs on the host and in kernels.

The error estimate rests on every constant here.
"""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, namespace
from ...dynamics._laws import BIAS_FACTOR
from ._draws import Draws
from ._shared import STANDARD_ERRORS, UNSEEN

FIRST = 1 << 14  # Points in all, before a standard error is believed.
_AGREED = 1e-14  # Scrambles this close to their mean, relative to it, have seen nothing.


class Rigour(NamedTuple):
    """Attributes:
    errors: how many standard errors make the error,
    per_skew: and how many more for each unit of the scrambles' skewness (Johnson, 1978).
    unseen: an event that no point shows is taken to be rarer than this many in the sample.
    skewed: past this skewness a few rare events carry the mean, and others may be unseen.
    """

    scrambles: int
    errors: float
    per_skew: float
    unseen: float
    skewed: float
    name: str

    def for_derivatives(self) -> "Rigour":
        return _STRICT_DERIVATIVES if self == STRICT else self


USUAL = Rigour(16, STANDARD_ERRORS, 0.0, UNSEEN, np.inf, "three standard errors")
#: Student's law with 63 degrees passes 4.3 once in 16,000 times, and e⁻¹⁰ is one in 22,000. The theory gives each unit
#: of skewness 0.8, but a sample understates a heavy tail's, and calls on few assets need 4.
STRICT = Rigour(64, 4.3, 4.0, 10.0, 1.5, "about five standard errors")
#: Each scramble holds a copy of a derivative, so those take fewer.
_STRICT_DERIVATIVES = STRICT._replace(scrambles=32, errors=4.5, per_skew=1.5)


class SampleMean(NamedTuple):
    """Sample means. `noise` is the error from sampling, `bias` that from time steps, and `unsure` its deviation."""

    value: AnyArray
    deviation: AnyArray
    skew: AnyArray
    noise: AnyArray
    bias: AnyArray
    unsure: AnyArray

    @classmethod
    def of(cls, means: AnyArray, rigour: Rigour) -> "SampleMean":
        """From `means` (scrambles, versions, ...)."""
        xp, (value, deviation) = namespace(means), _mean(means[:, 0])
        scores = (means[:, 0] - value[None]) / (xp.maximum(deviation, 1e-150)[None] * len(means) ** 0.5)
        skew, (bias, unsure) = abs(xp.mean(scores**3, axis=0)), _mean(BIAS_FACTOR * (means[:, -1] - means[:, 0]))
        return cls(value, deviation, skew, (rigour.errors + rigour.per_skew * skew) * deviation, abs(bias), unsure)

    @property
    def error(self) -> AnyArray:
        return self.noise + self.bias + self.unsure

    @property
    def sure_bias(self) -> AnyArray:
        return self.bias - 2 * self.unsure

    def unseen(self, draws: Draws, dates: int, samples: AnyArray, rigour: Rigour) -> AnyArray:
        """What the points may have missed while all scrambles agree, as a share of the contract's size."""
        xp, blind = namespace(self.value), self.value == 0
        if rigour.per_skew:
            # Smoothing shows rare events only along its own direction, which on one date is the main one.
            blind |= (self.skew > rigour.skewed) | (self.deviation <= _AGREED * abs(self.value))
            blind |= dates > 1 or not draws.smooth
        rare = xp.where(blind, rigour.unseen * bool(draws.dimension), 0)
        # Where there are few dimensions, all scrambles may be a point off on a payoff that jumps.
        off = 0 if draws.smooth else rigour.scrambles if dates == 1 or draws.dimension <= 2 else 4
        return xp.maximum(rare, off) / samples


def _mean(means: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Over the scrambles, with its standard error."""
    return means.mean(axis=0), means.std(axis=0, ddof=1) / len(means) ** 0.5
