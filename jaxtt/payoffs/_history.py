"""The closes from which a contract reads what its past dates decided."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core import calendar
from .._core.dataframes import MISREAD, Frame, Labels, are_positions, is_series, labels_of
from ._dates import IN_YEARS, UNAGED, Anchor, day_text

#: A watch at every instant needs a close at least every so many days. No exchange's holidays are longer.
_LONGEST_GAP = 11
_DATE_COLUMNS = ("date", "day", "datetime", "timestamp", "time", "index")


def _typed(label: Any) -> str:
    return str(label).strip().casefold()


class History:
    """A user's table, which is read only if a past date needs it.

    Attributes:
        today: the anchor of the aged contract. Its own day is not past. It notes any columns read by position.
        opening: the day from which a `Continuous` with no start of its own is watched.
    """

    #: Whether past dates decide anything. If not, the contract's state stays as it is.
    replays = True

    def __init__(self, table: Any, today: int, labels: Labels, assets: int | None, opening: int | None = None) -> None:
        self._table, self._labels, self._assets, self._day, self._opening = table, labels, assets, today, opening
        self.is_unsure = False  # Whether a watch had no start.
        self.today = Anchor(today)
        self._closes: dict[Any, dict[int, float]] = {}

    @functools.cached_property
    def _frame(self) -> Frame:
        """Its rows are labelled by their dates."""
        table = self._table.to_frame() if is_series(self._table) and labels_of(self._table) else self._table
        if (frame := Frame.of(table)) is None:
            raise ValueError(
                f"history must be a DataFrame with a row for each day and a column of closes for each asset, not "
                f"{type(self._table).__name__}."
            )
        if (label := frame.find(_DATE_COLUMNS)) is not None:
            return frame.by(label)
        if are_positions(frame.rows) and len(frame):
            raise ValueError(
                f"history has no dates: none of its columns {list(frame.columns)} is called date, and its index only "
                f"numbers the rows. Make the dates its index. {MISREAD}"
            )
        return frame

    @functools.cached_property
    def _days(self) -> np.ndarray:
        """Of each row; -1 for one with no date."""
        found = calendar.days(
            "The dates of history", [None if each != each else each for each in self._frame.rows or ()]
        )
        return np.where(np.isnat(found), -1, found.astype(int))

    @property
    def names(self) -> tuple:
        """Of the assets, in the contract's order."""
        if self._labels is not None or self._table is None:
            return self._labels or tuple(range(self._assets or 1))
        if self._assets not in (None, len(columns := self._frame.columns)):
            raise ValueError(
                f"history has the columns {list(columns)}, but the contract has {self._assets} assets and no labels. "
                "Keep one column for each, in their order, or give the fixings by label."
            )
        self.today = Anchor(self._day, columns)
        return columns

    def _header(self, name: Any) -> Any:
        """An asset's own, or else the only one that differs by letter case or stray spaces and is no other asset's."""
        if name in (columns := self._frame.columns):
            return name
        near, rivals = ([each for each in among if _typed(each) == _typed(name)] for among in (columns, self.names))
        if len(near) != 1 or len(rivals) > 1:
            raise ValueError(f"history has no column {name!r}: its columns are {list(columns)}. Add it. {MISREAD}")
        return near[0]

    def _column(self, name: Any) -> dict[int, float]:
        """An asset's closes by day. Where rows disagree it is NaN."""
        if self._table is None:
            return {}
        found: dict[int, float] = {}
        for day, close in zip(self._days.tolist(), self._frame.numbers(self._header(name)).tolist(), strict=True):
            if day >= 0 and close == close:
                found[day] = close if found.get(day, close) == close else np.nan
        return found

    def close(self, asset: Any, day: int, is_watch: bool = False) -> float:
        """That of an asset, by its label or its position. In a watch, a holiday takes the close before it."""
        name = asset if asset in (self._labels or ()) else self.names[asset]
        if name not in self._closes:
            self._closes[name] = self._column(name)
        closes, title = self._closes[name], f"asset {name}" if isinstance(name, int) else name
        found = next(
            (closes[each] for each in range(day, day - 1 - is_watch * _LONGEST_GAP, -1) if each in closes), None
        )
        if found is None:
            remedy = "Add it, or move that date to a trading day"
            if self._table is None:
                remedy = "Pass history=, a DataFrame of closes"
            raise ValueError(f"The contract needs the close of {title} on {day_text(day)}, which is missing. {remedy}.")
        if not 0 < found < np.inf:
            cause = "several different closes" if np.isnan(found) else f"a close of {found:g}"
            raise ValueError(f"history has {cause} for {title} on {day_text(day)}. Give it one positive price.")
        return found

    def closes(self, days: Sequence[int] | np.ndarray, is_watch: bool = False) -> np.ndarray:
        """(days, d)."""
        found = [[self.close(name, day, is_watch) for name in self._labels or range(len(self.names))] for day in days]
        return np.reshape(found, (len(days), -1 if len(days) else 1))

    def watched(self, start: int, end: int) -> np.ndarray:
        """The past days on which a watch at every instant reads the closes. Each gap in the table gets one too."""
        known = np.zeros(0, int) if self._table is None else np.unique(self._days[self._days >= 0])
        if start == UNAGED.day:
            self.is_unsure = True
            start = self._opening if self._opening is not None else known.min(initial=self._day)
        end = min(end, self._day - 1)
        days = known[(known >= start) & (known <= end)]
        if start > end:
            return days
        marks = np.concatenate([[start - 1], days, [end + 1]])
        missing = marks[:-1][np.diff(marks) > _LONGEST_GAP + 1] + _LONGEST_GAP + 1
        return np.union1d(days, missing if self._table is not None else [start])


class Assumed(History):
    """The past of a contract in years, up to some `time`. Today closes at the `first` prices, and any later date at the
    `later` ones. With none, nothing happens on the dates that pass."""

    def __init__(self, time: float, assets: int, first: Any = None, later: Any = None) -> None:
        super().__init__(None, int(IN_YEARS.days(np.float64(time))), None, assets)
        self.today, self.replays = IN_YEARS._replace(day=self._day), first is not None
        self._first, self._later = first, later

    def close(self, asset: Any, day: int, is_watch: bool = False) -> float:
        return float((self._later if day else self._first)[asset])

    def watched(self, start: int, end: int) -> np.ndarray:
        end = min(end, self._day - 1)
        return np.unique([start, end]) if start <= end else np.zeros(0, int)
