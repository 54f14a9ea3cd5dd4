"""The chances of a sheet's events, its expected cash flows and its expected life.

The chance of an event is the derivative of the price in a payment on it, which leaves every choice optimal. So one
gradient gives them all, by whichever method prices the sheet.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.pytree import replaced
from .._contract import Valuer
from ._fields import SheetFields
from ._forms import Clause


class CashFlows(NamedTuple):
    """The mean `amounts` that are paid at some increasing `times`, undiscounted."""

    times: np.ndarray
    amounts: np.ndarray


class SheetDetails:
    """What a term sheet may do, under the pricing measure and with every choice made at its best.

    Each chance is within 10·rtol, and each amount within that share of the sheet's size. They take a further solve on
    first use. A `Continuous` event counts on the sheet's next date, and only the first time that it holds.

    Examples:
        >>> level = jaxtt.terms.asset(0, fixing=100)
        >>> note = jaxtt.TermSheet([jaxtt.Event([1], level >= 1, pay=1.1, end=True), jaxtt.Event([2], pay=1)])
        >>> details = jaxtt.solve(jaxtt.BlackScholes(spot=100, vol=0.2, rate=0.02), note).details
        >>> details.probability(0).round(3).tolist(), round(details.expected_life, 3)
        ([0.5], 1.5)
    """

    def __init__(self, sheet: Any, size: float, valuer: Valuer, tallied: type) -> None:
        self._sheet: SheetFields = sheet
        self._size, self._valuer, self._tallied = size, valuer, tallied
        self._found: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def dates(self, event: int) -> np.ndarray:
        """Those of the event with this number. For a `Continuous` one, all the sheet's from its start to its end."""
        return np.asarray(self._sheet.dates)[list(self._sheet._clauses[event].rows)]

    def probability(self, event: int) -> np.ndarray:
        """The chance that the event with this number happens, on each of its `dates`."""
        return self._of(range(len(self._sheet._clauses))[event])[0]

    @functools.cached_property
    def cash_flows(self) -> CashFlows:
        """With those that are fixed and unpaid."""
        sheet = self._sheet
        parts = [(sheet._paid(each), self._of(n)[1]) for n, each in enumerate(sheet._clauses) if each.pay is not None]
        times, amounts = map(np.concatenate, zip(*parts, *[sheet.unpaid] * (sheet.unpaid is not None), strict=True))
        distinct, first, which = np.unique(times.round(6), return_index=True, return_inverse=True)
        return CashFlows(times[first], np.bincount(which, amounts, len(distinct)))

    @functools.cached_property
    def expected_life(self) -> float:
        """The mean time to the date on which it ends, in years."""
        last, ends = self._sheet.dates[-1], [n for n, each in enumerate(self._sheet._clauses) if each.end]
        return float(last - sum(self.probability(each) @ (last - self.dates(each)) for each in ends))

    def _of(self, event: int) -> tuple[np.ndarray, np.ndarray]:
        """Its chances and mean amounts. Events that only set states come apart, since they may have many dates."""
        if event not in self._found:
            counts = [each.pay is not None or each.end for each in self._sheet._clauses]
            self._solve([number for number, each in enumerate(counts) if each == counts[event]])
        return self._found[event]

    def _solve(self, events: Sequence[int]) -> None:
        sheet, clauses = self._sheet, list(self._sheet._clauses)
        unit, start = ("number", len(sheet.numbers)), list(sheet._start)
        for place, event in enumerate(events):
            chance, share = (("number", len(sheet.numbers) + 1 + 2 * place + each) for each in range(2))
            clauses[event] = _tallied(clauses[event], event, ("*", unit, chance), share)
            start += [(name, 0) for name, _ in clauses[event].sets if name not in dict(start)]
        sizes = np.repeat([len(clauses[event].rows) for event in events], 2)
        fields = {"_clauses": tuple(clauses), "_start": tuple(start), "unit": np.float64(self._size)}
        fields |= {"bumps": np.zeros(sizes.sum()), "cuts": tuple(np.cumsum(sizes)[:-1].tolist())}
        tallied: Any = replaced(object.__new__(self._tallied), **vars(sheet) | fields)
        found = np.split(self._valuer.gradient(tallied, "bumps"), fields["cuts"])  # type: ignore[call-overload]
        for event, chances, amounts in zip(events, found[::2], found[1::2], strict=True):
            self._found[event] = np.clip(chances / self._size, 0, 1), amounts


def _tallied(clause: Clause, number: int, chance: tuple, share: tuple) -> Clause:
    """It also pays the first form today, and the second times its own amount."""
    if clause.continuous and not clause.end:
        name = f"events[{number}] has held"
        return clause._replace(tally=("*", chance, ("-", 1, ("state", name))), sets=(*clause.sets, (name, 1)))
    return clause._replace(tally=chance if clause.pay is None else ("+", chance, ("*", share, clause.pay)))
