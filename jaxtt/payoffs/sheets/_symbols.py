"""The numbers with which a sheet is compiled, and the record of what the compiler reads from their values.

A schedule's shape must follow from a sheet's form, since an amount of 0 has a derivative too. So each number has a tag,
which is what it would be if every array of the sheet were some arbitrary number. A term cancels, and two levels or
states are one, only if their tags say so. What values alone can tell, such as which of two levels is the higher, goes
through `Decisions`. A second compilation can follow those while the values are traced.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, is_traced, namespace
from ..._core.conditions import Refusal

_CANCELLED, _DIGITS = 1e-11, 10  # Tags that agree to this share or so many digits are equal.


class OffGrid(Refusal):
    """Why a sheet has no schedule, as a clause."""


def arbitrary(*seeds: float) -> float:
    """A number between 1 and 2 that has no simple relation to that of any other `seeds`."""
    return (
        1 + (math.sin(sum(seed * (12.9898 + 65.2431 * place) for place, seed in enumerate(seeds)) + 1) * 43758.5453) % 1
    )


class Number(NamedTuple):
    """A `value` for each of the rows that are being compiled, or one for all."""

    value: AnyArray
    tag: float

    @classmethod
    def whole(cls, value: int) -> "Number":
        return cls(float(value), float(value))

    @property
    def key(self) -> str:
        return f"{self.tag:.{_DIGITS}e}"

    def plus(self, other: "Number") -> "Number":
        if abs(tag := self.tag + other.tag) <= _CANCELLED * abs(self.tag):
            return ZERO
        return Number(self.value + other.value, tag)

    def times(self, other: "Number") -> "Number":
        if self.tag == 1 or other.tag == 1:
            return other if self.tag == 1 else self
        return Number(self.value * other.value, self.tag * other.tag) if self.tag and other.tag else ZERO

    def inverse(self) -> "Number":
        return self if abs(self.tag) == 1 else Number(1 / self.value, 1 / self.tag)

    def at(self, index: Any) -> "Number":
        return Number(self.value[index], self.tag) if np.ndim(self.value) else self


ZERO, ONE, MINUS = map(Number.whole, (0, 1, -1))
#: A linear combination. It holds no term that cancels.
Sum = dict[Any, Number]


def add_to(total: Sum, key: Hashable, number: Number) -> None:
    number = total[key].plus(number) if key in total else number
    if number.tag:
        total[key] = number
    else:
        total.pop(key, None)


def added(one: Sum, two: Sum, factor: Number = ONE) -> Sum:
    total = dict(one)
    for key, number in two.items():
        add_to(total, key, number.times(factor))
    return total


class Uneven(Exception):
    """A decision falls one way on the rows that are `chosen`, and the other way on the rest."""

    def __init__(self, chosen: np.ndarray) -> None:
        self.chosen = chosen


class Decisions:
    """Takes them from known values, or from the `record` of an earlier compilation."""

    def __init__(self, record: tuple | None = None) -> None:
        self.taken: list[bool | bytes] = []
        self._record, self._checks = record, []  # type: ignore[var-annotated]

    def __call__(self, holds: AnyArray) -> bool:
        """Whether something `holds` on all the rows, or on none."""
        if self._record is None:
            holds = np.asarray(holds)
            found = bool(holds.all()) if holds.all() or not holds.any() else holds.tobytes()
        else:
            found = self._record[len(self.taken)]
        self.taken.append(found)
        flags = found if isinstance(found, bool) else np.frombuffer(found, bool)
        if is_traced(holds):
            self._checks.append((holds == flags).all())
        if isinstance(flags, bool):
            return flags
        raise Uneven(flags)

    def factor(self) -> AnyArray:
        """1, or NaN if the traced values would have decided otherwise."""
        xp = namespace(*self._checks)
        return xp.where(xp.stack([np.True_, *self._checks]).all(), 1.0, np.nan)
