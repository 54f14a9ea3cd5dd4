"""Amounts that depend on events, written as polynomials in their indicators, and the schedule that they describe.

Each event is that all prices are above some levels, and so is the intersection of several. So a polynomial such as
(1 − called)·coupon is a sum over regions, which is the form that a schedule takes.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, namespace
from .._expansion import FAR
from .._schedule import Move

_Events = frozenset[str]


class Polynomial:
    """A coefficient for each set of events, whose indicators it multiplies: a number, or an array over the dates.

    A term exists by the form of a contract and never by its values, since an amount of 0 has a derivative too. Only
    Python's integers cancel.
    """

    __array_ufunc__ = None  # NumPy's operators then defer to those below.

    def __init__(self, terms: dict[_Events, Any]) -> None:
        self.terms = {events: value for events, value in terms.items() if not (type(value) is int and value == 0)}

    @classmethod
    def of(cls, value: Any) -> "Polynomial":
        return value if isinstance(value, Polynomial) else cls({frozenset(): value})

    @classmethod
    def event(cls, name: str) -> "Polynomial":
        return cls({frozenset([name]): 1})

    def __add__(self, other: Any) -> "Polynomial":
        terms = dict(self.terms)
        for events, value in Polynomial.of(other).terms.items():
            terms[events] = terms[events] + value if events in terms else value
        return Polynomial(terms)

    def __mul__(self, other: Any) -> "Polynomial":
        factors = Polynomial.of(other).terms.items()
        products = (
            Polynomial({own | events: first * second})
            for own, first in self.terms.items()
            for events, second in factors
        )
        return sum(products, Polynomial({}))

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "Polynomial":
        return self + Polynomial.of(other) * -1

    def __rsub__(self, other: Any) -> "Polynomial":
        return self * -1 + other


class Regions(NamedTuple):
    """The sets of events that some polynomials use, and each event's lowest log prices, (dates, d)."""

    sets: list[_Events]
    levels: dict[str, AnyArray]

    @classmethod
    def of(cls, levels: dict[str, AnyArray], polynomials: list[Polynomial]) -> "Regions":
        """Single events come first, in the order of the `levels`."""
        used, order = {events for each in polynomials for events in each.terms if events}, list(levels)
        return cls(sorted(used, key=lambda events: (len(events), sorted(map(order.index, events)))), levels)

    def ends(self) -> tuple[AnyArray, AnyArray]:
        """The lower and the upper ones, (dates, regions, d)."""
        xp = namespace(*self.levels.values())
        each = (xp.stack([own for name, own in self.levels.items() if name in events]) for events in self.sets)
        lower = xp.stack([levels.max(axis=0) for levels in each], axis=1)
        return lower, np.broadcast_to(FAR, lower.shape)

    def amounts(self, by_state: list[Polynomial]) -> AnyArray:
        """(dates, states, regions + 1), as `Cash` takes them."""
        values = [each.terms.get(events, 0) for each in by_state for events in (*self.sets, frozenset())]
        return self._columns(values).reshape(-1, len(by_state), len(self.sets) + 1)

    def moves(self, by_pair: dict[tuple[int, int], Polynomial]) -> tuple[AnyArray, tuple[Move, ...]]:
        """The gains and the moves, from the share of each state's paths that goes to each other."""
        places: dict[_Events, int | None] = {frozenset(): None} | {own: n for n, own in enumerate(self.sets)}
        found = {
            Move(*pair, place): each.terms[events]
            for pair, each in by_pair.items()
            for events, place in places.items()
            if events in each.terms
        }
        return self._columns(list(found.values())), tuple(found)

    def _columns(self, values: list) -> AnyArray:
        ones = np.ones(len(next(iter(self.levels.values()))))
        return namespace(*values).stack([value * ones for value in values], axis=1)
