"""Quoted implied volatilities, from the forms in which users hold them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core import conditions, inputs
from .._core.arrays import AnyArray, is_traced, namespace
from .._core.conditions import Condition
from ._smile import FEWEST_DAYS, LONGEST

#: What a DataFrame of rows may call its columns, in any case, and with or without a final s.
_COLUMNS = {
    "strikes": ("strike", "k"),
    "maturities": ("maturity", "maturitie", "expiry", "t"),
    "vols": ("vol", "volatility", "volatilitie", "implied_vol", "implied_volatility", "iv"),
    "forwards": ("forward", "f"),
}
_MOST_DEVIATIONS = 8  # If no quote is within so many deviations of its forward, the two are taken for other units.


class Quotes(NamedTuple):
    """`vols` (maturities, strikes) are NaN where there is no quote. `strikes` are one row, or shaped like them."""

    strikes: AnyArray
    maturities: AnyArray
    vols: AnyArray
    forwards: AnyArray

    @classmethod
    def of(cls, strikes: Any, maturities: Any, vols: Any, forwards: Any) -> "Quotes":
        """Unchecked but for their shapes."""
        frame = next((each for each in (vols, strikes) if hasattr(each, "columns")), None)
        if frame is not None and (found := _columns(frame)):
            return _from_rows(**{"forwards": forwards} | found)
        if frame is not None and maturities is None:
            frame = frame.sort_index()
            strikes, maturities, vols = list(frame.columns), frame.index, frame.to_numpy(float, na_value=np.nan)
            strikes = [_number("The columns of a wide DataFrame are its strikes", each) for each in strikes]
        maturities = inputs.times("maturities", maturities)
        if _is_ragged(strikes):
            if list(map(len, strikes)) != list(map(len, vols)) or len(strikes) != len(maturities):
                raise ValueError("strikes and vols must have one row for each maturity, with one vol for each strike.")
            each = np.repeat(maturities, list(map(len, strikes)))
            return _from_rows(np.concatenate(strikes), each, np.concatenate(vols), _by_maturity(forwards, maturities))
        strikes, vols = inputs.floats("strikes", strikes), inputs.floats("vols", vols)
        vols = vols[None] if vols.ndim == 1 and len(maturities) == 1 else vols
        if vols.ndim != 2 or len(vols) != len(maturities) or strikes.shape not in (vols.shape, vols.shape[1:]):
            raise ValueError(
                f"vols has shape {vols.shape}, but there are {len(maturities)} maturities, and strikes has shape "
                f"{strikes.shape}. Give vols[maturity][strike], with NaN where there is no quote."
            )
        return cls(strikes, maturities, vols, _by_maturity(forwards, maturities))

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
        yield from conditions.maturities("maturities", self.maturities, LONGEST, FEWEST_DAYS)
        for name, values in (("strikes", strikes), ("vols", vols), ("forwards", self.forwards)):
            yield conditions.finite(name, values)
            yield conditions.positive(name, values, "Write NaN where there is no quote." * (name == "vols"))
        yield from conditions.volatility("vols", vols)
        near = abs(self.filled()[0]) < _MOST_DEVIATIONS * vols * xp.sqrt(self.maturities)[:, None]
        yield Condition(
            (near & quoted).any(),
            lambda: "strikes are all far from the forwards. Give both as prices, or for moneyness give forwards=1.",
        )


def _number(meaning: str, label: Any) -> float:
    try:
        return float(label)
    except (TypeError, ValueError):
        raise ValueError(f"{meaning}, but one is {label!r}. For rows, name them strike, maturity and vol.") from None


def _is_ragged(rows: Any) -> bool:
    return isinstance(rows, list | tuple) and not is_traced(rows) and len({np.shape(row) for row in rows}) > 1


def _columns(frame: Any) -> dict[str, Any]:
    """The columns of a DataFrame of rows, by their meaning; none if it is wide."""
    names = {str(label).strip().lower().replace(" ", "_").removesuffix("s"): label for label in frame.columns}
    found = {key: frame[names[name]] for key, known in _COLUMNS.items() for name in known[::-1] if name in names}
    return found if set(found) >= {"strikes", "maturities", "vols"} else {}


def _from_rows(strikes: Any, maturities: Any, vols: Any, forwards: Any) -> Quotes:
    times, row = np.unique(inputs.times("maturities", maturities), return_inverse=True)
    levels, column = np.unique(inputs.floats("strikes", strikes), return_inverse=True)
    table, counts = np.full((len(times), len(levels)), np.nan), np.zeros((len(times), len(levels)))
    table[row, column] = inputs.floats("vols", vols)
    np.add.at(counts, (row, column), 1)
    if counts.max() > 1:
        time, level = np.argwhere(counts > 1)[0]
        raise ValueError(
            f"vols has several quotes at strike {levels[level]:g} and maturity {times[time]:g}. Keep one, such as "
            "the option that is out of the money."
        )
    if (labels := inputs.labels_of(forwards)) is not None and labels == inputs.labels_of(maturities):
        forwards = np.bincount(row, inputs.floats("forwards", forwards)) / np.bincount(row)
    return Quotes(levels, times, table, _by_maturity(forwards, times))


def _by_maturity(forwards: Any, maturities: AnyArray) -> AnyArray:
    labels = tuple(forwards) if isinstance(forwards, Mapping) else inputs.labels_of(forwards)
    if labels is None or labels == tuple(range(len(labels))):
        return inputs.by_time("forwards", forwards, "maturities", maturities)
    gaps = abs(inputs.floats("The keys of forwards", labels)[None] - maturities[:, None])
    if np.any(missing := gaps.min(axis=1) > inputs.SAME_DATE):
        raise ValueError(f"forwards has none for maturity {maturities[missing][0]:g}. Give one for each.")
    return inputs.floats("forwards", [forwards[labels[place]] for place in gaps.argmin(axis=1)])
