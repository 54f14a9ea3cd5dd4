"""A contract's dates as users give them: times in years, calendar dates, or a `Continuous` stretch of either.

Calendar dates are held as years of 365 days from an `Anchor`. That is 1 January 1970 until `as_of` moves it to today.
"""

import dataclasses
import datetime
from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np

from .._core import calendar, inputs
from .._core.arrays import AnyArray, is_traced, namespace, to_host
from .._core.cautions import warn
from .._core.dataframes import Labels

MAX_DATES = 20_000  # Over fifty years of daily ones.
DAYS = 365
#: Whole numbers are questioned as months if they are quarters apart or so, or if they count up to one of these.
_QUARTERS, _MONTHS = (3, 6, 12), (12, 18, 24, 36, 48)


@dataclasses.dataclass(frozen=True)
class Continuous:
    """Every instant from `start` to `end`, which are times in years or calendar dates.

    It stands for `dates` in `Event`, `Barrier` and `Bermudan`, and for a note's `knock_in_dates`.

    Examples:
        >>> barrier = jaxtt.Barrier(jaxtt.Call(100, 1), jaxtt.Continuous(1), up=125)
        >>> round(float(jaxtt.price(jaxtt.BlackScholes(spot=90, vol=0.15, rate=0.03), barrier)), 2)
        1.82
    """

    end: Any
    start: Any = 0


class Anchor(NamedTuple):
    """The day from which a contract's times count, as days since 1970.

    `columns` are those of the history that a contract with no labels has read by position. A contract in years is aged
    by the same means, on a calendar with far more days `per_year`.
    """

    day: int
    columns: Labels = None
    per_year: int = DAYS

    def days(self, times: AnyArray) -> np.ndarray:
        """The calendar days of some known `times`."""
        return self.day + np.round(np.asarray(to_host(times)) * self.per_year).astype(int)

    def times(self, days: np.ndarray) -> np.ndarray:
        return (days - self.day) / self.per_year


UNAGED = Anchor(0)
#: Its days are far shorter than `SAME_DATE`, and far longer than the round-off in a time.
IN_YEARS = Anchor(0, None, 10**12)


def day_text(day: AnyArray) -> str:
    return str(np.datetime64(int(day), "D"))


def days_of(name: str, value: Any) -> np.ndarray:
    """Calendar dates of any shape as a row of days since 1970."""
    entries = list(value) if isinstance(value, list | tuple) else np.ravel(np.asarray(value))
    found = calendar.days(name, [None if entry != entry else entry for entry in entries])
    if np.isnat(found).any():
        raise ValueError(f"{name} has no date in place {np.argmax(np.isnat(found))}. Drop the empty entries.")
    return found.astype(int)


def today_of(today: Any) -> int:
    if not _is_calendar(today) or np.ndim(today):
        raise ValueError(f"today must be one calendar date, such as '2026-12-31', not {today!r}.")
    return int(days_of("today", today)[0])


def years(dates: Any, today: Any) -> np.ndarray:
    """Calendar `dates` as years of 365 days from `today`, as `as_of` counts them: for `Dividends`, curves and knots.

    Examples:
        >>> jaxtt.years(["2027-03-14", "2027-12-31"], today="2026-12-31").tolist()
        [0.2, 1.0]
    """
    return Anchor(today_of(today)).times(days_of("dates", dates)).reshape(np.shape(dates))


def _is_calendar(value: Any) -> bool:
    """Text that is a number of years, as from a file with one bad cell, is left to `inputs.times` to name."""

    def is_date(entry: Any) -> bool:
        is_number = isinstance(entry, str) and entry.replace(".", "", 1).isdigit() and len(entry) != len("20261231")
        return not is_number and not isinstance(entry, datetime.timedelta | np.timedelta64 | bytes)

    return not is_traced(value) and bool(found := inputs.dates_and_texts(value)) and all(map(is_date, found))


class DateReader:
    """Reads all the dates of one contract, which must be of one kind."""

    def __init__(self) -> None:
        self._kinds: dict[bool, str] = {}

    @property
    def anchor(self) -> Anchor | None:
        return UNAGED if True in self._kinds else None

    def note(self, name: str, is_calendar: bool) -> None:
        self._kinds.setdefault(is_calendar, name)
        if len(self._kinds) > 1:
            raise ValueError(
                f"{self._kinds[True]} is by the calendar, but {self._kinds[False]} is in years. Give all of a "
                "contract's dates in one way."
            )

    def time(self, name: str, value: Any, remedy: str = "") -> AnyArray:
        self.note(name, is_calendar := _is_calendar(value))
        times = UNAGED.times(days_of(name, value)).reshape(np.shape(value)) if is_calendar else value
        return inputs.scalar(name, times, remedy)

    def times(self, name: str, value: Any, may_be_empty: bool = False) -> AnyArray:
        """A row of them. That of a `Continuous` holds its start and its end."""
        if isinstance(value, Continuous):
            end, is_open = self.time(f"the end of {name}", value.end), type(value.start) is int and value.start == 0
            start = np.zeros(()) if is_open else self.time(f"the start of {name}", value.start)
            if (known := to_host((start, end))) is not None and not known[0] < known[1] and known[1] >= 0:
                raise ValueError(f"{name} must end after it starts. It is Continuous(end, start), in this order.")
            return namespace(start, end).stack([start, end])
        if may_be_empty and isinstance(value, Sized) and getattr(value, "ndim", 1) == 1 and not len(value):
            return np.zeros(0)
        self.note(name, is_calendar := _is_calendar(value))
        times = UNAGED.times(days_of(name, value)) if is_calendar else inputs.times(name, value)
        if len(times) > MAX_DATES:
            raise ValueError(
                f"{name} holds {len(times):,} times, above the limit of {MAX_DATES:,}. Observe less often."
            )
        if is_calendar and np.any(late := np.diff(times) < 0):
            one, two = map(day_text, UNAGED.days(times[np.argmax(late) :][:2]))
            raise ValueError(f"{name} must increase, but {one} is followed by {two}. Sort them.")
        return times


def question_months(name: str, times: AnyArray) -> None:
    known = to_host(times)
    if known is None or len(known) < 2 or np.any(known != np.round(known)) or len(steps := set(np.diff(known))) > 1:
        return
    step = steps.pop()
    if (step in _QUARTERS and known[0] % _QUARTERS[0] == 0) or (step in (1, 2) and known[-1] in _MONTHS):
        warn(
            f"{name} runs from {known[0]:g} to {known[-1]:g}, which is read as years. If it is in months, divide it "
            "by 12."
        )


def question_lag(name: str, paid: AnyArray, dates: AnyArray) -> None:
    lags = to_host(paid - dates)
    if lags is not None and lags[0] > 1 - inputs.SAME_DATE and np.allclose(lags, round(lags[0])):
        warn(f"{name} is {lags[0]:g} years after each date. For so many days, add {lags[0]:g} / 365.")
