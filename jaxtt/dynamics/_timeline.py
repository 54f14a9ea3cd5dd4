"""How the dates on which prices are wanted fall among a model's knots."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import AnyArray, namespace
from .._core.inputs import SAME_DATE


class Timeline(NamedTuple):
    """Places in a pool of times: today, the dates, and the knots that are on offer. It holds no time itself.

    The rows are the dates that count, and the knots between them. A knot on a date takes that date's place in the
    pool, and so moves with it in a derivative.

    Attributes:
        rows, knots: their places.
        stretch: for each row, the number of the first knot that is not before it.
        between: the numbers of the rows that are on no knot.
        order, apart, live: the pattern of the pool, for which all this holds.
    """

    rows: AnyArray
    knots: AnyArray
    stretch: AnyArray
    between: AnyArray
    order: AnyArray
    apart: AnyArray
    live: AnyArray

    @classmethod
    def of(cls, dates: np.ndarray, live: np.ndarray, offered: np.ndarray) -> "Timeline":
        """On the host. The last of the knots on offer is taken only if the others end before the dates do."""
        times = pool(dates, offered)
        order = np.argsort(times, kind="stable")
        apart = np.diff(times[order]) > SAME_DATE
        day = np.append(0, np.cumsum(apart))[np.argsort(order)]
        # Only a time of exactly 0 is today.
        day = np.where(times > 0, 2 * day + 1, 0)
        rows, others = 1 + np.flatnonzero(live), 1 + len(dates) + np.arange(len(offered))
        end = day[rows].max()
        others = others[:-1] if np.any(day[others[:-1]] >= end) else others
        days = np.unique(day[others][day[others] > 0])
        days = days[: np.searchsorted(days, end) + 1]
        places = dict(zip(day[others], others, strict=True)) | dict(zip(day[rows], rows, strict=True))
        knots = np.array([places[each] for each in days])
        rows = np.union1d(rows, knots[days < end])
        rows = rows[np.argsort(day[rows], kind="stable")]
        between = np.flatnonzero(~np.isin(rows, knots))
        return cls(rows, knots, np.searchsorted(days, day[rows]), between, order, apart, live)

    def holds(self, times: AnyArray, live: AnyArray) -> AnyArray:
        """Whether this pool has the same pattern."""
        xp = namespace(times, self.order)
        times = xp.asarray(times)
        steps, rows = xp.diff(times[self.order]), times[self.rows]
        same = xp.where(self.apart, steps > SAME_DATE, abs(steps) <= SAME_DATE).all()
        return same & (live == self.live).all() & (times[self.knots][0] > 0) & (xp.diff(rows) > 0).all()


def pool(dates: AnyArray, offered: AnyArray) -> AnyArray:
    return namespace(dates, offered).concatenate([np.zeros(1), dates, offered])
