"""Arrays over a machine's rows, put together by one gather each, so that their traces stay short."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from ..._core.arrays import AnyArray, namespace
from ._symbols import Number


def table(shape: tuple[int, ...], cells: Iterable[tuple[tuple, Number]], empty: float = 0.0) -> AnyArray:
    """Each number at its index. One with a value for each row has an index with an entry for each."""
    index, pool, size = np.zeros(shape, int), [np.array([empty])], 1
    for place, number in cells:
        pool.append(namespace(number.value).reshape(number.value, -1))
        index[place] = size + np.arange(len(pool[-1])).reshape(np.shape(number.value))
        size += len(pool[-1])
    return namespace(*pool).concatenate(pool)[index]


class Slots:
    """Places for things that are each needed on some rows only. On each row they take the first, in the order given.

    If they are of several kinds, each kind has places of its own, and those that the last row alone needs come last.

    Attributes:
        keys: the things.
        width: the most places that any row takes, or `least`.
        early: the same for the rows but the last.
        kinds: that of each place.
    """

    def __init__(
        self,
        count: int,
        uses: Iterable[tuple[Hashable, np.ndarray]],
        least: int = 0,
        kind: Callable[[Any], Any] = lambda _: None,
    ) -> None:
        self._used: dict[Any, np.ndarray] = {}
        for key, rows in uses:
            self._used.setdefault(key, np.zeros(count, bool))[rows] = True
        self.keys, taken, ranks = list(self._used), {}, {}  # type: ignore[var-annotated]
        for key, used in self._used.items():
            ranks[key] = taken.get(kind(key), np.zeros(count, int))
            taken[kind(key)] = ranks[key] + used
        places = [(own, rank) for own, counts in taken.items() for rank in range(counts.max())]
        is_late = [rank >= taken[own][:-1].max(initial=0) for own, rank in places]
        places = [places[number] for number in np.argsort(is_late, kind="stable")]
        numbers = {own: np.array([n for n, place in enumerate(places) if place[0] == own] + [0]) for own in taken}
        self._places = {key: numbers[kind(key)][rank] for key, rank in ranks.items()}
        self.width, self.early = max(len(places), least), max(len(places) - int(sum(is_late)), least)
        self.kinds = [own for own, _ in places]

    def at(self, key: Hashable, rows: np.ndarray) -> np.ndarray:
        return self._places[key][rows]

    def gathered(self, values: dict[Any, AnyArray], spare: AnyArray) -> AnyArray:
        """(rows, places, ...), from each thing's values on every row. A place that is free takes the `spare` ones."""
        index = np.zeros((len(spare), self.width), int)
        for number, (key, used) in enumerate(self._used.items(), start=1):
            index[used, self._places[key][used]] = number
        every = [spare, *(values[key] for key in self.keys)]
        return namespace(*every).stack(every)[index, np.arange(len(spare))[:, None]]
