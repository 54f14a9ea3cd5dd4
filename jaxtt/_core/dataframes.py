"""Users' tables, from pandas, polars or any other library that narwhals knows. None of those is imported here."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

Labels = tuple[Hashable, ...] | None
#: For a table that lacks a column.
MISREAD = "If its file has lines above the header, or no commas, give pandas.read_csv skiprows= or sep=."
_NO_TABLES = ("builtins", "numpy", "jax", "jaxlib", "jaxtt")  # Their objects need not wait for narwhals.


def _wrapped(value: Any, kind: str) -> Any:
    """`value` as narwhals' `DataFrame` or `Series`, or None if it is no such thing."""
    if type(value).__module__.partition(".")[0] in _NO_TABLES:
        return None
    import narwhals.stable.v2 as nw

    try:
        found = nw.from_native(value, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"A DataFrame's labels must differ. Give each column once. {error}") from None
    if isinstance(found, nw.LazyFrame):
        raise ValueError("A lazy frame holds no numbers yet. Call its collect() first.")
    return found if isinstance(found, getattr(nw, kind)) else None


def _index(table: Any) -> Labels:
    import narwhals.stable.v2 as nw

    index = nw.maybe_get_index(table)
    return None if index is None else tuple(index)


def is_series(value: Any) -> bool:
    return _wrapped(value, "Series") is not None


def labels_of(value: Any) -> Labels:
    """The index of a Series, or the columns of a DataFrame. None for anything else, and for a Series with no index."""
    if (frame := Frame.of(value)) is not None:
        return frame.labelled().columns
    return None if (series := _wrapped(value, "Series")) is None else _index(series)


def rows_of(value: Any) -> Labels:
    """The labels of a DataFrame's rows, if it has any."""
    return None if (frame := Frame.of(value)) is None else frame.labelled().rows


def are_positions(labels: Labels) -> bool:
    """Whether there are no labels, or only the numbers 0, 1, ... that pandas puts in for want of any."""
    return labels is None or labels == tuple(range(len(labels)))


def plain(label: Hashable) -> str:
    """A column's name without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(label).casefold())


class Frame:
    """A DataFrame, with the labels of its `columns`, and of its `rows` if its library has an index."""

    def __init__(self, table: Any, rows: Labels) -> None:
        self._table, self.rows, self.columns = table, rows, tuple(table.columns)

    @classmethod
    def of(cls, value: Any) -> "Frame | None":
        return None if (table := _wrapped(value, "DataFrame")) is None else cls(table, _index(table))

    def __len__(self) -> int:
        return len(self._table)

    def by(self, label: Hashable) -> "Frame":
        """The other columns, with this one as the labels of their rows."""
        others = [place for place, each in enumerate(self.columns) if each != label]
        return Frame(self._table[:, others], tuple(self.entries(label)))

    def labelled(self) -> "Frame":
        """Where there is no index, a first column of text stands for one."""
        has_names = self.rows is None and len(self.columns) > 1 and str(self._table.schema.dtypes()[0]) == "String"
        return self.by(self.columns[0]) if has_names else self

    def find(self, names: Iterable[str]) -> Hashable | None:
        """The label of the column with the first of these `plain` names that any has. A final s is ignored."""
        for name in names:
            found = [label for label in self.columns if plain(label) in (name, f"{name}s")]
            if len(found) > 1:
                raise ValueError(f"The columns {found} mean the same. Keep one of them.")
            if found:
                return found[0]
        return None

    def entries(self, label: Hashable) -> list:
        """A column as Python objects, with None for each empty cell."""
        column = self._table.get_column(label)
        pairs = zip(column.to_list(), column.is_null().to_list(), strict=True)
        return [None if null or entry != entry or not str(entry).strip() else entry for entry, null in pairs]

    def numbers(self, label: Hashable) -> np.ndarray:
        """A column as floats, with NaN for each empty cell."""
        column = self._table.get_column(label)
        if column.dtype.is_numeric():
            return np.asarray(column.to_numpy(), float)
        return np.array([_number(label, row, entry) for row, entry in enumerate(self.entries(label))], float)

    def matrix(self) -> np.ndarray:
        return np.array([self.numbers(label) for label in self.columns]).reshape(len(self.columns), len(self)).T

    def like(self, matrix: np.ndarray) -> Any:
        """A DataFrame of the same library, with this square `matrix` and the labels of the columns on both axes."""
        import narwhals.stable.v2 as nw

        native = self._table.to_native()
        if _index(self._table) is not None:
            return type(native)(matrix, index=native.columns, columns=native.columns)
        labels = self.labelled().columns
        names = {label: list(labels) for label in self.columns if label not in labels}
        columns: Any = names | dict(zip(labels, matrix.T, strict=True))
        return nw.from_dict(columns, backend=self._table.implementation).to_native()


def _number(label: Hashable, row: int, entry: Any) -> float:
    try:
        if isinstance(entry, bool | np.bool_):
            raise TypeError
        return np.nan if entry is None else float(entry)
    except (TypeError, ValueError):
        raise ValueError(
            f"The column {label!r} must hold real numbers, but its row {row} holds {entry!r}. Read the file so that it "
            "does: pandas.read_csv takes thousands=, decimal= and na_values=."
        ) from None
