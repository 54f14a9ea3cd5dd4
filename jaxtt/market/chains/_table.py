"""Reads a vendor's table of option prices."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core import calendar
from ..._core.dataframes import MISREAD, Frame, plain
from .._forms import STRIKE

#: The usual names of the columns, without letter case, spaces and punctuation. The earlier one wins.
_NAMES = {
    "expiry": ("expiry", "expiration", "expirationdate", "expirydate", "expiredate", "expdate", "exdate", "maturity"),
    "strike": STRIKE,
    "type": ("optiontype", "putcall", "callput", "cpflag", "cp", "right", "type"),
    "bid": ("bid", "bidprice", "bestbid"),
    "ask": ("ask", "askprice", "bestask", "offer", "bestoffer"),
} | {
    f"{kind}_{side}": (kind + side, f"{kind}s{side}", kind[0] + side, side + kind)
    for kind in ("call", "put")
    for side in ("bid", "ask")
}
#: What pandas and polars add to a name that a file's header has for the second time.
_REPEATS = ("1", "duplicated0")
_SIDES = {"c": 1.0, "call": 1.0, "calls": 1.0, "p": -1.0, "put": -1.0, "puts": -1.0}


class Options(NamedTuple):
    """One entry for each option. What the table leaves empty is NaN, or NaT.

    Attributes:
        rows: its position in the table.
        sides: 1 for a call, and −1 for a put.
    """

    rows: np.ndarray
    expiries: np.ndarray
    strikes: np.ndarray
    sides: np.ndarray
    bids: np.ndarray
    asks: np.ndarray

    def at(self, index: np.ndarray) -> "Options":
        return Options._make(field[index] for field in self)


def options_of(table: Any, columns: Mapping[Any, Any] | None) -> Options:
    """From one row for each option, or from calls and puts side by side."""
    if (frame := Frame.of(table)) is None:
        raise ValueError(f"frame must be a DataFrame, not {type(table).__name__}. Read a file with pandas.read_csv.")
    labels = _labels(frame, columns or {})
    expiries = calendar.days(f"The column {labels['expiry']!r}", frame.entries(labels["expiry"]))
    shared = np.arange(len(frame)), expiries, frame.numbers(labels["strike"])
    if "type" in labels:
        sides = np.array([_side(labels["type"], entry) for entry in frame.entries(labels["type"])], float)
        return Options(*shared, sides, frame.numbers(labels["bid"]), frame.numbers(labels["ask"]))
    halves = [
        (
            *shared,
            np.full(len(frame), _SIDES[kind]),
            *(frame.numbers(labels[f"{kind}_{side}"]) for side in ("bid", "ask")),
        )
        for kind in ("call", "put")
    ]
    return Options._make(map(np.concatenate, zip(*halves, strict=True)))


def _side(label: Hashable, entry: Any) -> float:
    if entry is not None and plain(entry) not in _SIDES:
        raise ValueError(f"The column {label!r} must hold call, put, C or P, but holds {entry!r}. Map it to those.")
    return np.nan if entry is None else _SIDES[plain(entry)]


def _labels(frame: Frame, columns: Mapping[Any, Any]) -> dict[str, Hashable]:
    """The label of each column that the table's layout needs, by its meaning."""
    given = _given(frame, columns)
    found = {meaning: given[meaning] if meaning in given else frame.find(names) for meaning, names in _NAMES.items()}
    for side in ("bid", "ask"):  # Calls on the left and puts on the right, under the same headings, as Cboe has them.
        repeated = frame.find(name + suffix for name in _NAMES[side] for suffix in _REPEATS)
        if repeated is not None and side not in given and found[f"put_{side}"] is None:
            found |= {f"call_{side}": found[side], f"put_{side}": repeated}
    by_row, by_pair = ["type", "bid", "ask"], [meaning for meaning in _NAMES if "_" in meaning]
    needed = ["expiry", "strike", *(by_pair if any(found[each] is not None for each in by_pair) else by_row)]
    if missing := [meaning for meaning in needed if found[meaning] is None]:
        raise ValueError(
            f"The table has no column for {' or '.join(missing)}, among {list(frame.columns)}. Say which it is, as in "
            f"columns={{{missing[0]!r}: ...}}. A chain needs expiry and strike, and either type, bid and ask, or "
            f"call_bid, call_ask, put_bid and put_ask. {MISREAD}"
        )
    return {meaning: found[meaning] for meaning in needed}


def _given(frame: Frame, columns: Mapping[Any, Any]) -> dict[str, Hashable]:
    """The user's mapping from meanings to labels. It may also run the other way, as pandas' `rename` does."""
    meanings = {name: meaning for meaning, names in _NAMES.items() for name in names}
    given = {}
    for pair in columns.items():
        fits = [(one, two) for one, two in (pair, pair[::-1]) if plain(one) in meanings and two in frame.columns]
        if not fits:
            raise ValueError(
                f"columns maps {pair[0]!r} to {pair[1]!r}, but must map one of {list(_NAMES)} to one of the table's "
                f"columns, {list(frame.columns)}."
            )
        given[meanings[plain(fits[0][0])]] = fits[0][1]
    return given
