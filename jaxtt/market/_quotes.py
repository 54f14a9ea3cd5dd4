"""Quoted implied volatilities, and what they must satisfy."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core import conditions
from .._core.arrays import AnyArray, namespace
from .._core.conditions import Condition
from ._smile import smile_times

#: The limits of a table, for time and memory. A whole index chain has about 50 maturities and 1,000 strikes.
MAX_MATURITIES, MAX_CELLS = 250, 300_000
_MOST_DEVIATIONS = 8  # If no quote is within so many deviations of its forward, the two are taken for other units.
#: The wing of a short smile may pass `MAX_VOL`, as long as its volatility times the root of the maturity is below this.
_WILDEST = 1.5


class Quotes(NamedTuple):
    """`vols` (maturities, strikes) are NaN where there is no quote. `strikes` are one row, or shaped like them."""

    strikes: AnyArray
    maturities: AnyArray
    vols: AnyArray
    forwards: AnyArray

    @property
    def quoted(self) -> AnyArray:
        return ~namespace(self.vols).isnan(self.vols)

    def filled(self) -> tuple[AnyArray, AnyArray]:
        """log(K / F) and the volatilities, shaped alike, with harmless numbers where there is no quote."""
        xp, quoted = namespace(*self), self.quoted
        strikes = xp.where(quoted, self.strikes.reshape(-1, quoted.shape[1]), self.forwards[:, None])
        return xp.log(strikes / self.forwards[:, None]), xp.where(quoted, self.vols, 1.0)

    def conditions(self) -> Iterable[Condition]:
        xp, quoted = namespace(*self), self.quoted
        strikes = xp.where(quoted, self.strikes.reshape(-1, quoted.shape[1]), 1.0)
        vols = xp.where(quoted, self.vols, 1.0)
        yield Condition(quoted.any(), lambda: "vols holds no quote: all are NaN.")
        yield conditions.finite("maturities", self.maturities)
        yield from smile_times("maturities", self.maturities)
        for name, values in (("strikes", strikes), ("vols", vols), ("forwards", self.forwards)):
            yield conditions.finite(name, values)
            yield conditions.positive(name, values, "Write NaN where there is no quote." * (name == "vols"))
        is_usual = (quoted & (vols < conditions.MAX_VOL)).any(axis=1, keepdims=True)
        is_wing = is_usual & is_possible(vols, self.maturities[:, None])
        yield from conditions.volatility("vols", xp.where(is_wing, 0, vols))
        near = abs(self.filled()[0]) < _MOST_DEVIATIONS * vols * xp.sqrt(self.maturities)[:, None]
        yield Condition(
            (near & quoted).any(),
            lambda: "strikes are all far from the forwards. Give both as prices, or for moneyness give forwards=1.",
        )


def is_possible(vols: AnyArray, maturities: AnyArray) -> AnyArray:
    """Whether each volatility may be a true one, and no percentage."""
    return (vols < conditions.MAX_VOL) | (vols * maturities**0.5 < _WILDEST)


def require_size(maturities: int, strikes: int) -> None:
    if maturities > MAX_MATURITIES or maturities * strikes > MAX_CELLS:
        raise ValueError(
            f"The quotes have {maturities:,} maturities of up to {strikes:,} strikes, above the limit of "
            f"{MAX_MATURITIES} maturities, and of {MAX_CELLS:,} for the product of the two. Keep the most liquid."
        )


def tabulated(
    strikes: np.ndarray, maturities: np.ndarray, *columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """From one entry for each quote: the strikes, the distinct maturities, and a table for each of the `columns`.

    All maturities share one row of strikes, unless that would pass the limit.
    """
    times, row, counts = np.unique(maturities, return_inverse=True, return_counts=True)
    levels, column = np.unique(strikes, return_inverse=True)
    order = np.lexsort((column, row))
    if len(repeated := order[1:][(np.diff(row[order]) == 0) & (np.diff(column[order]) == 0)]):
        raise ValueError(
            f"vols has several quotes at strike {strikes[repeated[0]]:g} and maturity {maturities[repeated[0]]:g}. "
            "Keep one, such as the option that is out of the money. For prices, use QuotedSmile.from_chain."
        )
    require_size(len(times), counts.max(initial=0))
    if is_ragged := len(times) * len(levels) > MAX_CELLS:
        column[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[row[order]]

    def table(values: np.ndarray) -> np.ndarray:
        cells = np.full((len(times), column.max(initial=-1) + 1), np.nan)
        cells[row, column] = values
        return cells

    return table(strikes) if is_ragged else levels, times, list(map(table, columns))
