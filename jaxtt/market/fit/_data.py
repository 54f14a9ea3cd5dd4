"""The quotes as the fit takes them."""

from typing import NamedTuple

import jax
import numpy as np

from ..._core.arrays import AnyArray, namespace
from ..._core.kernels import kernel
from .._quotes import Quotes
from ._laws import CENTRES

# The fit rests on these. With no spreads, a miss counts as a share of the mean quote, and from this share on for ever
# less, so that a slip of the pen does not spoil its neighbours.
_OUTLIER = 0.06
# With spreads, a miss of half a spread counts like this share of the mean quote, and ever less from so many halves on.
# No half is taken to be narrower than this volatility.
_HALF_SPREAD, _OUTLYING_HALVES, _NARROWEST = 0.003, 3.0, 5e-4
# Neighbouring quotes err together, so more than this many of one maturity count for no more than these would.
_INDEPENDENT = 40
#: A miss is no cause for a warning if it leaves the spread by less than this volatility, and this share of the quote.
_SLACK, _RELATIVE_SLACK = 0.01, 0.05


class Data(NamedTuple):
    """A maturity's residuals depend on its own row of these alone.

    Maturities with no quote come last, and in each row the quotes come first.

    Attributes:
        k: log(K / F), (maturities, width).
        deviations: the quotes times the root of the maturity.
        weights: of a miss in the deviation. They are 0 where there is no quote.
        allowed: the miss that the spread and a little slack account for.
        prior: the slopes that it has for want of any other reason, (maturities, centres).
        pull: how much their distance from those counts, (maturities,).
        typical: the deviation of each maturity's mean quote.
        per_growth: one over what that volatility adds to the deviation since the maturity before, or 0 for the first.
        ties: how much a change of shape since the maturity before counts.
        smoothing: how much roughness counts.
        outlier: a weighted miss larger than this counts for ever less.
    """

    k: AnyArray
    deviations: AnyArray
    weights: AnyArray
    allowed: AnyArray
    prior: AnyArray
    pull: AnyArray
    typical: AnyArray
    per_growth: AnyArray
    ties: AnyArray
    smoothing: AnyArray
    outlier: AnyArray

    def trimmed(self) -> "Data":
        """On the host, without the rows and the columns that hold no quote."""
        quoted = self.weights > 0
        corner = slice(quoted.any(axis=1).sum()), slice(quoted.sum(axis=1).max())
        cut = jax.tree.map(lambda each: np.ascontiguousarray(each[corner[: each.ndim]]), self)
        return cut._replace(prior=self.prior[corner[0]])


def places(quoted: AnyArray, width: int) -> tuple[AnyArray, AnyArray]:
    """The row and the column of the table from which each entry of the data comes."""
    xp = namespace(quoted)
    rows = xp.argsort(~quoted.any(axis=1), stable=True)
    return rows[:, None], xp.argsort(~quoted[rows], axis=1, stable=True)[:, :width]


@kernel(3, on_host=True)
def prepared(quotes: Quotes, spreads: AnyArray, smoothing: AnyArray, width: int) -> tuple[Data, AnyArray, AnyArray]:
    """The data for at most `width` quotes a maturity, its rows' maturities, and the number of rows that have quotes."""
    xp, place = namespace(*quotes, spreads, smoothing), places(quotes.quoted, width)
    quoted, k, vols = (xp.asarray(each)[place] for each in (quotes.quoted, *quotes.filled()))
    counts, rows = quoted.sum(axis=1), np.arange(len(quoted))
    times = xp.asarray(quotes.maturities)[place[0][xp.minimum(rows, (counts > 0).sum() - 1), 0]]
    roots, level = xp.sqrt(times), xp.sum(vols * quoted) / counts.sum()
    means = xp.where(counts > 0, xp.sum(vols * quoted, axis=1) / xp.maximum(counts, 1), level)

    follows = (rows > 0) & (counts > 0)
    before = xp.where(follows, roots[np.maximum(rows - 1, 0)], roots / 2)
    per_growth, ties = follows / (means * (roots - before)), follows / xp.sqrt(2 * xp.log(roots / before))

    if spreads is None:
        halves, weights, outlier = 0.0, 1 / level, _OUTLIER + 0 * roots
    else:
        halves = xp.where(quoted, xp.asarray(spreads)[place], 0) / 2
        unit = _HALF_SPREAD / xp.sqrt(xp.maximum(counts / _INDEPENDENT, 1))
        weights, outlier = unit[:, None] / xp.hypot(halves, _NARROWEST), _OUTLYING_HALVES * unit
    allowed, root = halves + xp.minimum(_SLACK, _RELATIVE_SLACK * vols), roots[:, None]
    by_quote = k, xp.where(quoted, vols, means[:, None]) * root, quoted * weights / root, allowed * root
    typical = means * roots
    flat = typical[:, None] * np.ones((1, len(CENTRES))), 1 + 0 * roots
    return Data(*by_quote, *flat, typical, per_growth, ties, smoothing + 0 * roots, outlier), times, (counts > 0).sum()
