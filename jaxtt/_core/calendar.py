"""Calendar dates, however they are typed."""

import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

YEAR = np.timedelta64(365, "D")
_ALL_DIGITS = re.compile(r"\s*(\d\d?)[-/. ](\d\d?)[-/. ](\d+)")  # Day and month in either order, then the year.
_MOST = (12, 12, 31)
_REMEDY = "Write dates as 2025-10-31, or convert them first with pandas.to_datetime and their format."


def days(name: str, entries: Sequence[Any]) -> np.ndarray:
    """The day of each date, timestamp or text, as NumPy's `datetime64`. None gives NaT."""
    distinct = [entry for entry in dict.fromkeys(entries) if entry is not None]
    day_first = _is_day_first(name, [entry for entry in distinct if isinstance(entry, str)])
    found = {entry: _day(name, entry, day_first) for entry in distinct}
    return np.array([found.get(entry) for entry in entries], "datetime64[D]")


def _is_day_first(name: str, texts: list[str]) -> bool:
    """A number that can be no month, or no day, decides for the whole column."""
    found = {text: tuple(map(int, match.groups())) for text in texts if (match := _ALL_DIGITS.match(text))}
    first, second, third = (any(each[place] > most for each in found.values()) for place, most in enumerate(_MOST))
    if found and not (second or third):
        raise ValueError(f"{name} holds {next(iter(found))!r}, and nothing shows which number is the year. {_REMEDY}")
    if first == second and (unclear := [text for text, (one, two, _) in found.items() if one != two]):
        raise ValueError(f"{name} holds {unclear[0]!r}, and nothing shows whether day or month comes first. {_REMEDY}")
    return first


def _day(name: str, entry: Any, day_first: bool) -> Any:
    from dateutil import parser

    if isinstance(entry, datetime.datetime):
        return entry.date()
    if isinstance(entry, datetime.date | np.datetime64):
        return entry
    text = f"{entry:.0f}" if isinstance(entry, numbers.Real) else str(entry)
    try:
        if isinstance(entry, numbers.Real) and len(text) != len("20251031"):
            raise ValueError
        # The parser fills in whatever is missing from a default, so two of those show a date that is not whole.
        options: Any = {"dayfirst": day_first and bool(_ALL_DIGITS.match(text)), "ignoretz": True}
        one, two = (parser.parse(text, default=datetime.datetime(2000 + 4 * n, n, n), **options) for n in (1, 3))
        if one != two:
            raise ValueError
    except (ValueError, OverflowError):
        raise ValueError(
            f"{name} holds {entry!r}, which is no date with a day, a month and a year. {_REMEDY}"
        ) from None
    return one.date()
