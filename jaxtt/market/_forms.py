"""Reads quoted volatilities from the forms in which users hold them. Wherever there are labels, they decide."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core import inputs
from .._core.arrays import AnyArray, is_traced, to_host
from .._core.cautions import warn
from .._core.dataframes import MISREAD, Frame, are_positions, labels_of, plain
from ._quotes import Quotes, require_size, tabulated

#: What a DataFrame may call its columns. The earlier name wins: beside an `IV`, a `Vol` is the volume.
STRIKE = ("strike", "strikeprice", "k")
MATURITY = ("maturity", "maturitie", "tenor", "timetomaturity", "ttm", "expiry", "expiration", "t")
_VOL = ("impliedvolatility", "impliedvolatilitie", "impliedvol", "iv", "volatility", "volatilitie", "vol")
_FORWARD = ("forward", "fwd", "f")
_SAME_FORWARD = 5e-3  # Two forwards for one maturity may differ by this share, as those of two moments do.


def read(strikes: Any, maturities: Any, vols: Any, forwards: Any) -> Quotes:
    """The arguments of `QuotedSmile`, unchecked but for their shapes."""
    first, table = Frame.of(strikes), Frame.of(vols)
    if first is not None and table is None and vols is None:
        if forwards is None and maturities is not None and np.ndim(maturities) == 0:
            maturities, forwards = None, maturities
        if maturities is not None and (forwards is None or not _is_rows(first)):
            raise ValueError("A DataFrame of quotes holds its own maturities. Give the forwards by name: forwards=...")
        strikes, maturities, table = None, None, first
    if table is not None and (_is_rows(table) or (strikes is None and maturities is None)):
        return _from_rows(table, forwards) if _is_rows(table) else _from_wide(table, forwards)
    if table is not None and maturities is None:
        return _from_wide(table, forwards, strikes)

    times = inputs.times("maturities", maturities)
    forwards = _by_maturity(forwards, times, maturities)
    if _is_ragged(strikes):
        if list(map(len, strikes)) != list(map(len, vols)) or len(strikes) != len(times):
            raise ValueError("strikes and vols must have one row for each maturity, with one vol for each strike.")
        flat = [inputs.floats(name, np.concatenate(rows)) for name, rows in (("strikes", strikes), ("vols", vols))]
        levels, distinct, (vols,) = tabulated(flat[0], np.repeat(times, list(map(len, strikes))), flat[1])
        return Quotes(levels, distinct, vols, forwards[np.argmax(distinct[:, None] == times, axis=1)])
    if first is None:
        levels = inputs.floats("strikes", strikes) if strikes is not None or table is None else _strikes(table)
    else:
        levels = _cells("strikes", strikes, None, times)
    vols = _cells("vols", vols, levels, times, strikes)
    if vols.ndim != 2 or len(vols) != len(times) or levels.shape not in (vols.shape, vols.shape[1:]):
        raise ValueError(
            f"vols has shape {vols.shape}, but there are {len(times)} maturities, and strikes has shape "
            f"{levels.shape}. Give vols[maturity][strike], with NaN where there is no quote."
        )
    require_size(*vols.shape)
    return Quotes(levels, times, vols, forwards)


def spreads_of(spreads: Any, quotes: Quotes, from_frame: bool) -> AnyArray:
    """One for each quote. If those came `from_frame`, they may have been sorted, and only labels can follow that."""
    if spreads is None:
        return None
    array = _cells("spreads", spreads, quotes.strikes, quotes.maturities)
    if array.ndim and (array.shape != quotes.vols.shape or (from_frame and Frame.of(spreads) is None)):
        raise ValueError(
            f"spreads must be one number, or a table like vols of shape {quotes.vols.shape}. Beside a DataFrame, give "
            "a DataFrame with maturities down and strikes across."
        )
    return array + np.zeros(quotes.vols.shape)


def _cells(name: str, value: Any, strikes: AnyArray, times: AnyArray, given: Any = None) -> AnyArray:
    """A table in the order of these strikes and times. The strikes were `given` so."""
    if (frame := Frame.of(value)) is None:
        array, rows, columns = inputs.floats(name, value), None, labels_of(value)
        array = array[None] if array.ndim == 1 and len(times) == 1 else array
    else:
        frame = _wide(frame)
        array, rows, columns = frame.matrix(), frame.rows, frame.columns
    if array.ndim != 2:
        return array
    array = array[inputs.keyed(name, rows, "maturities", times)]
    if strikes is None or strikes.ndim != 1:
        return array
    return array[:, inputs.keyed(name, columns, "strikes", strikes, given, are_rows=frame is None)]


def _is_ragged(rows: Any) -> bool:
    return isinstance(rows, list | tuple) and not is_traced(rows) and len({np.shape(row) for row in rows}) > 1


def _is_rows(frame: Frame) -> bool:
    return frame.find(STRIKE) is not None


def _wide(frame: Frame) -> Frame:
    """With the maturities as the labels of its rows, if they stand in a column: by name, or first and with none."""
    label = frame.find(MATURITY)
    if label is None and frame.columns and plain(frame.columns[0]) in ("", "unnamed0"):
        label = frame.columns[0]
    return frame if label is None else frame.by(label)


def _strikes(frame: Frame) -> np.ndarray:
    def number(label: Any) -> float:
        try:
            return float(label)
        except (TypeError, ValueError):
            raise ValueError(
                f"The DataFrame has no column of strikes, and so is taken for one with strikes across, but one of its "
                f"columns is {label!r}. For a row for each quote, name them strike, maturity and vol. {MISREAD}"
            ) from None

    return np.array([number(label) for label in _wide(frame).columns])


def _from_wide(frame: Frame, forwards: Any, strikes: Any = None) -> Quotes:
    levels, wide = _strikes(frame), _wide(frame)
    if are_positions(wide.rows):
        raise ValueError("The DataFrame has strikes across, but no maturities. Give it them as its index or a column.")
    times, vols = inputs.times("maturities", list(wide.rows or ())), wide.matrix()
    if strikes is not None and inputs.floats("strikes", strikes).shape == levels.shape:
        levels = inputs.floats("strikes", strikes)
        vols = vols[:, inputs.keyed("vols", wide.columns, "strikes", levels, are_rows=False)]
    kept = ~(np.isnan(times) & np.isnan(vols).all(axis=1))
    require_size(kept.sum(), len(levels))
    if is_listed := _is_listed(forwards):
        forwards = inputs.floats("forwards", forwards)
        forwards = forwards[kept] if len(forwards) == len(kept) else forwards
    order, given = np.argsort(times[kept]), _by_maturity(forwards, times[kept])
    if is_listed:
        _doubt_order(given[order], given, "its rows")
    return Quotes(levels, times[kept][order], vols[kept][order], given[order])


def _from_rows(frame: Frame, forwards: Any) -> Quotes:
    labels = {"strike": frame.find(STRIKE), "maturity": frame.find(MATURITY), "vol": frame.find(_VOL)}
    if missing := [name for name, label in labels.items() if label is None]:
        raise ValueError(
            f"The DataFrame has no column of the {missing[0]}, among {list(frame.columns)}. For a row for each quote, "
            "name them strike, maturity and vol. For a table of option prices, use QuotedSmile.from_chain."
        )
    strikes, vols = frame.numbers(labels["strike"]), frame.numbers(labels["vol"])
    maturities = inputs.times("maturities", frame.entries(labels["maturity"]))
    kept = ~(np.isnan(strikes) | np.isnan(maturities))
    if len(lost := np.flatnonzero(~kept & ~np.isnan(vols))):
        raise ValueError(f"Row {lost[0]} has a volatility, but no strike or no maturity. Fill it in, or drop it.")
    if plain(labels["vol"]) == "vol" and (vols[kept] % 1 == 0).all() and np.ptp(vols[kept]) > 0:
        raise ValueError(
            f"The column {labels['vol']!r} holds whole numbers, like volumes or percentages. Name the column of "
            "implied volatilities iv, and write 20% as 0.2."
        )
    levels, times, (table,) = tabulated(strikes[kept], maturities[kept], vols[kept])

    found = [] if (label := frame.find(_FORWARD)) is None else [_common(frame.numbers(label), maturities, times)]
    if np.shape(forwards) == (len(frame),) and not _is_keyed(forwards, frame, times):
        by_row = inputs.floats("forwards", forwards)[inputs.following(labels_of(forwards), frame.rows)]
        found.append(_common(by_row, maturities, times))
    elif forwards is not None or not found:
        found.append(_by_maturity(forwards, times))
        if _is_listed(forwards):
            appearance = np.argsort(np.argsort(np.unique(maturities[kept], return_index=True)[1]))
            _doubt_order(found[-1], found[-1][appearance], "increasing maturity")
    if len(found) > 1 and (known := to_host(found)) and np.any(abs(known[1] / known[0] - 1) > _SAME_FORWARD):
        raise ValueError(f"The column {label!r} gives the forwards {known[0]}, but forwards is {known[1]}. Drop one.")
    return Quotes(levels, times, table, found[-1])


def _is_listed(forwards: Any) -> bool:
    """Whether they are a row that only its order ties to the maturities."""
    return not isinstance(forwards, Mapping) and np.ndim(forwards) == 1 and are_positions(labels_of(forwards))


def _is_keyed(forwards: Any, frame: Frame, times: np.ndarray) -> bool:
    """Whether forwards that are as many as the rows of a `frame` are meant for its maturities all the same."""
    labels = labels_of(forwards)
    return len(frame) == len(times) if labels is None else set(labels) != set(frame.rows or range(len(frame)))


def _doubt_order(taken: AnyArray, otherwise: AnyArray, order: str) -> None:
    """A list of forwards beside a frame that is not sorted can be read in two ways."""
    known = to_host([taken, otherwise])
    if known and (np.diff(known[0]) < 0).any() and (np.diff(known[1]) > 0).all():
        warn(
            f"The DataFrame is not sorted by maturity. forwards were taken in the order of {order}, which makes them "
            f"{known[0]} from the first maturity to the last. To leave no doubt, give them as a dict by maturity."
        )


def _common(forwards: AnyArray, maturities: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The forward of each of the `times`, from one for each row. Some cells may be empty."""

    def at(time: float) -> float:
        own = np.sort(forwards[(maturities == time) & ~np.isnan(forwards)])
        if not len(own) or own[-1] - own[0] > _SAME_FORWARD * abs(own[-1]):
            found = f"forwards from {own[0]:g} to {own[-1]:g}" if len(own) else "no forward"
            raise ValueError(f"The rows of maturity {time:g} have {found}. Give them all the same one.")
        return own.mean()

    return np.array(list(map(at, times)))


def _by_maturity(forwards: Any, times: AnyArray, given: Any = None) -> AnyArray:
    return inputs.by_time("forwards", forwards, "maturities", times, given, strictly=True)
