"""Turns what users type into float64 arrays, aligned by label."""

import datetime
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .arrays import AnyArray, is_traced, namespace, to_host
from .dataframes import Frame, Labels, are_positions, is_series, labels_of, rows_of

#: Two times this close, half a minute in years, are one date that was rounded in two ways.
SAME_DATE = 1e-6
_SAME_KEY = 1e-7  # Two strikes that differ by this share are one, of which a label kept fewer digits.
_SINGULAR = {"maturities": "maturity", "times": "time", "strikes": "strike"}


def floats(name: str, value: Any) -> AnyArray:
    """`value` as a float64 array: NumPy if it is known, JAX if it is traced."""
    if value is None:
        raise ValueError(f"{name} is missing. Give a number or an array of numbers.")
    unmasked(name, value)
    if (frame := Frame.of(value)) is not None:
        return frame.labelled().matrix()
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if array.dtype.kind in "fiuO" or jnp.issubdtype(array.dtype, jnp.floating):
            return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers in rows of equal length, not {value!r}.") from error
    raise ValueError(f"{name} must be real numbers, not {value!r}.")


def unmasked(name: str, value: Any) -> None:
    """Refuses masked entries, which a conversion would replace by whatever lies under the mask."""
    if isinstance(value, list | tuple):
        for item in value:
            if not isinstance(item, float | int):
                unmasked(name, item)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in, or drop what they belong to.")


def scalar(name: str, value: Any, remedy: str = "") -> AnyArray:
    array = floats(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, not an array of shape {array.shape}. {remedy}".strip())
    return array


def times(name: str, value: Any) -> AnyArray:
    """A row of times. A single number stands for a row of one."""
    if not is_traced(value) and (found := dates_and_texts(value)):
        # One bad cell makes a file's whole column text, so the example is one that is no number.
        example = min(map(str, found), key=lambda text: text.isascii() and text.replace(".", "", 1).isdigit())
        raise ValueError(
            f"{name} must be times in years from today, not calendar dates or text such as {example!r}. Convert "
            f"dates by jaxtt.years({name}, today)."
        )
    array = floats(name, value)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be one row of at least one time, not an array of shape {array.shape}.")
    return array.reshape(-1)


def by_time(
    name: str, value: Any, times_name: str, times: AnyArray, given: Any = None, strictly: bool = False
) -> AnyArray:
    """One number for each of the `times`, which were `given` so. A scalar stands for all, and a dict is by time.

    A Series is matched as `keyed` says, or `strictly` by time unless its labels are mere positions.
    """
    is_dict = isinstance(value, Mapping)
    array, labels = (
        floats(name, list(value.values()) if is_dict else value),
        tuple(value) if is_dict else labels_of(value),
    )
    if array.ndim == 1:
        array = array[keyed(name, labels, times_name, times, given, strictly=strictly or is_dict)]
    if array.shape not in ((), times.shape):
        raise ValueError(f"{name} has shape {array.shape}, but there are {len(times)} {times_name}. Give one for each.")
    return array + np.zeros(len(times))


def keyed(
    name: str,
    labels: Labels,
    keys_name: str,
    keys: AnyArray,
    given: Any = None,
    *,
    are_rows: bool = True,
    strictly: bool = False,
) -> np.ndarray | slice:
    """The index that puts entries with these `labels` in the order of the `keys`, which are times or strikes.

    Labels decide if they are those of the Series in which the keys were `given`, or if they hold the keys. Other labels
    are ignored if they are names, or the numbers of rows, or in the same order as the keys. Else they are refused.
    """
    known = to_host(keys)
    if labels is None or known is None:
        return slice(None)
    found, is_shared = _as_numbers(labels), _are_same(labels, labels_of(given))
    if found is not None and not is_shared and not are_positions(labels):
        matches = np.isclose(found[None], known[:, None], rtol=_SAME_KEY, atol=SAME_DATE)
        if (matches.sum(axis=1) == 1).all():
            return matches.argmax(axis=1)
        are_numbered = are_rows and all(isinstance(label, numbers.Integral) for label in labels)
        if strictly or not (are_numbered or np.array_equal(np.argsort(found), np.argsort(known))):
            place = np.argmax(matches.sum(axis=1) != 1)
            raise ValueError(
                f"{name} has {'several' if matches[place].any() else 'none'} for {_SINGULAR[keys_name]} "
                f"{known[place]:g}: its labels are {list(labels)}. Give one for each, or a plain array in their order."
            )
    elif strictly and found is None and not is_shared:
        raise ValueError(f"The labels of {name} must be its {keys_name}, not {list(labels)}. Or give a plain array.")
    return following(labels, labels_of(given))


def following(labels: Labels, others: Labels) -> np.ndarray | slice:
    """The index that puts entries with these `labels` in the order of the `others`, if those are the same ones."""
    return (
        positions("", labels, others)
        if labels and others and labels != others and _are_same(labels, others)
        else slice(None)
    )


def _are_same(labels: Labels, others: Labels) -> bool:
    return labels == others or (bool(labels and others) and len(set(labels)) == len(others) == len({*labels, *others}))  # type: ignore[arg-type, misc]


def _as_numbers(labels: tuple[Any, ...]) -> np.ndarray | None:
    try:
        return np.array([float(label) for label in labels])
    except (TypeError, ValueError):
        return None


def dates_and_texts(value: Any) -> list:
    if isinstance(value, list | tuple):
        return [entry for each in value for entry in dates_and_texts(each)]
    array = np.asarray(value)
    kinds = (str, bytes, datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    return [entry for entry in array.flat if isinstance(entry, kinds)] if array.dtype.kind in "MmUSO" else []


def flag(name: str, value: Any) -> bool:
    if is_traced(value) or np.ndim(value) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, however it is typed: 5e7 is as good as 50_000_000."""
    number = scalar(name, value)
    if is_traced(number) or not np.isfinite(number) or number != int(number) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    # An integer never passes through a float, which would merge neighbours above 2⁵³.
    exact = np.asarray(value).item()
    return int(exact if isinstance(exact, numbers.Integral) else number)


def positions(name: str, found: tuple[Hashable, ...], wanted: tuple[Hashable, ...]) -> np.ndarray:
    """Where each of the `wanted` labels stands among those `found`."""
    if len(set(found)) != len(found) or set(found) != set(wanted):
        raise ValueError(
            f"The labels of {name}, {list(found)}, disagree with those of the assets, {list(wanted)}. "
            "Give each asset once, or pass plain arrays to match by position."
        )
    where = {label: position for position, label in enumerate(found)}
    return np.array([where[label] for label in wanted])


def by_asset(name: str, value: Any, wanted: Labels) -> Any:
    """A Series or the columns of a DataFrame, as an array in the order of the `wanted` labels; anything else as it is.

    The numbers 0, 1, ... that pandas puts in for want of labels match by position.
    """
    found = labels_of(value)
    if found is None or wanted is None or (set(found) != set(wanted) and are_positions(found)):
        return value if found is None or is_series(value) else floats(name, value)
    return np.asarray(value if is_series(value) else floats(name, value))[..., positions(name, found, wanted)]


class Assets:
    """The number and labels of a model's assets, read from its arguments before any of them is expanded."""

    def __init__(self, limit: int, **arguments: Any) -> None:
        spot = arguments.get("spot")
        self._has_labelled_spots = isinstance(spot, Mapping) or bool(labels_of(spot))
        named = tuple(spot) if isinstance(spot, Mapping) else None
        self.labels: Labels = named or next(filter(None, map(labels_of, arguments.values())), None)
        lengths = {
            name: len(value) for name, value in arguments.items() if _has_length(value) or isinstance(value, Mapping)
        }
        self._source, self.count = next(iter(lengths.items()), ("spot", 1))
        if self.count == 0:
            raise ValueError(f"{self._source} is empty. A model needs at least one asset.")
        if self.count > limit:
            raise ValueError(
                f"{self._source} has {self.count} assets, above the limit of {limit}. Memory grows with the square "
                "of their number. Pass a larger max_assets to the model if you mean it."
            )

    def listed(self, name: str, value: Any) -> Any:
        """A dict by label as a list in the assets' order; anything else as it is."""
        if not isinstance(value, Mapping):
            return value
        if not (self._has_labelled_spots and self.labels):  # Its keys might as well be times.
            raise ValueError(f"{name} is a dict, which is read by asset, so spot needs labels too. Give it as a dict.")
        entries = list(value.values())
        return [entries[place] for place in positions(name, tuple(value), self.labels)]

    def vector(self, name: str, value: Any) -> AnyArray:
        """One number for each asset; a scalar stands for all."""
        array, labels = floats(name, value), labels_of(value)
        if labels is not None and self.labels is not None and array.ndim == 1:
            array = array[positions(name, labels, self.labels)]
        self._check_shape(name, array, (self.count,))
        return array + np.zeros(self.count)

    def entries(self, name: str, value: Any) -> list:
        """One object for each asset; a single one stands for all."""
        entries, labels = list(value) if _has_length(value) else [value] * self.count, labels_of(value)
        if len(entries) != self.count:
            raise ValueError(
                f"{name} has {len(entries)} entries, but {self._source} has {self.count}. Give one for each asset."
            )
        if labels is not None and self.labels is not None:
            entries = [entries[place] for place in positions(name, labels, self.labels)]
        return entries

    def each(self, name: str, value: Any, kinds: tuple[type, ...]) -> tuple:
        """`entries` that are numbers, or of these `kinds`."""
        remedy = f"Each entry is a number or a {' or a '.join(kind.__name__ for kind in kinds)}."
        entries = self.entries(name, value)
        return tuple(entry if isinstance(entry, kinds) else scalar(name, entry, remedy) for entry in entries)

    def correlation(self, name: str, value: Any) -> AnyArray:
        """A (d, d) matrix; a scalar stands for every pair."""
        identity = np.eye(self.count)
        if value is None:
            if self.count > 1:
                raise ValueError(f"{name} is needed for {self.count} assets. Give a matrix, or one number (0 too).")
            return identity
        array, labels = floats(name, value), labels_of(value)
        if labels is not None and self.labels is not None and array.ndim == 2:
            array = array[positions(name, rows_of(value) or labels, self.labels)][
                :, positions(name, labels, self.labels)
            ]
        self._check_shape(name, array, identity.shape)
        return array if array.ndim else namespace(array).where(identity > 0, 1.0, array)

    def _check_shape(self, name: str, array: AnyArray, shape: tuple[int, ...]) -> None:
        if array.ndim > len(shape) and array.shape[-1] > 1:
            raise ValueError(
                f"{name} has shape {array.shape}, which looks like a batch of markets, but a model holds one. "
                "Map over the batch with jax.vmap and a plan, or pass scenarios of the spots to jaxtt.revalue."
            )
        if array.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {array.shape}, but {self._source} has length {self.count}. "
                f"Give {name} the shape {shape}, or a single number."
            )


def holds(value: Any, kind: type) -> bool:
    """Whether `value` is a row with an object of this `kind` in it."""
    mixed = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)
    return mixed and _has_length(value) and any(isinstance(entry, kind) for entry in value)


def _has_length(value: Any) -> bool:
    return (
        isinstance(value, list | tuple | range)
        or getattr(value, "ndim", 0) > 0
        or is_series(value)
        or bool(labels_of(value))
    )
