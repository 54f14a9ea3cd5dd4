"""A fit's laws at any maturity: between the quoted ones, and past the last."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, namespace
from .._core.pytree import Pytree
from ._slice import Marginal, Slice
from .fit._laws import CENTRES, SlopeLaws, basis, deviations

# The model rests on this. A law's deviation at the money is the geometric mean of its slopes within about this many
# scores of the median. An event's narrow peak hardly moves that.
_AT_THE_MONEY = 0.2


class SlopeSurface(Pytree):
    """A fitted smile, as the slopes of each maturity's quantiles.

    Attributes:
        maturities: they increase, but one may be repeated with its slopes.
        slopes: of the quantiles at each, (maturities, centres).
    """

    maturities: AnyArray
    slopes: AnyArray

    def slopes_at(self, time: AnyArray) -> AnyArray:
        """Between maturities they move along a straight line, at a pace that is right for flat smiles.

        Past the last, every score gains the variance at the money, so the smile flattens.
        """
        xp = namespace(self.maturities, self.slopes, time)
        times, slopes = (xp.concatenate([0 * each[:1], each]) for each in (self.maturities, self.slopes))
        levels, further = xp.concatenate([np.zeros(1), self._levels()]), xp.where(time > times[-1], time - times[-1], 0)
        place = xp.sum(times[None, 1:] < xp.minimum(time, times[-1])[:, None], axis=1)
        share = (time - further - times[place]) / (times[place + 1] - times[place])
        before, after = levels[place], levels[place + 1]
        share = share * (before + after) / (before + xp.sqrt(before**2 + share * (after**2 - before**2)))
        inside = slopes[place] + share[:, None] * (slopes[place + 1] - slopes[place])
        return xp.sqrt(inside**2 + (further * levels[-1] ** 2 / times[-1])[:, None])

    def _levels(self) -> AnyArray:
        xp, weights = namespace(self.slopes), np.exp(-((CENTRES / _AT_THE_MONEY) ** 2) / 2)
        return xp.exp(xp.log(self.slopes) @ (weights / weights.sum()))

    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        return _FittedSlice(self.slopes_at(maturities))


class _FittedSlice(Slice):
    slopes: AnyArray

    def deviation(self, k: AnyArray) -> AnyArray:
        return deviations(self.slopes, k[:, None])[:, 0]

    def marginal(self, scores: Array, wariness: Array) -> Marginal:
        quantiles = basis(scores)[0] @ self.slopes - SlopeLaws(self.slopes[None]).offset[0, 0]
        return Marginal(quantiles, jnp.full(2, np.inf), jnp.zeros(2), jnp.zeros(()))
