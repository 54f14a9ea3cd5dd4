"""Events as users write them, and how a sheet takes them apart into clauses and arrays."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._core import conditions, inputs
from ..._core.arrays import AnyArray, namespace, to_host
from ..._core.inputs import SAME_DATE
from .._dates import MAX_DATES, Continuous, DateReader, question_lag, question_months
from ..dated._base import in_order
from ._forms import Clause, Form, leaves
from ._terms import Term, condition, form_of, operand
from ._underlyings import Given

MAX_EVENTS, MAX_STATES = 200, 32  # A sampled path works out every event and state on every date.


@dataclasses.dataclass(frozen=True, eq=False)
class Event:
    """What a `TermSheet` does on some dates. Where `when` holds it pays, then sets its states, and then may end it.

    Args:
        dates: increasing times in years from today, calendar dates for `as_of`, or `Continuous`.
        when: a condition from `jaxtt.terms`.
        pay: an amount from `jaxtt.terms`, a number, or an array with one for each date.
        set: a dict from the names of states to their new amounts. All are worked out before any is set.
        end: whether the contract then ends.
        choice: with "issuer" or "holder", that side takes the event only if it gains by it.
        paid: when the cash is paid: one time for each date, or one for all. By default that is on the date.

    Examples:
        >>> coupon = jaxtt.Event([0.5, 1], when=jaxtt.terms.worst([100, 95]) >= 0.7, pay=0.04)
        >>> coupon.when
        worst >= 0.7
    """

    dates: Any
    when: Any = True
    pay: Any = 0
    set: Mapping[str, Any] | None = None
    end: bool = False
    choice: str | None = None
    paid: Any = None


@contextlib.contextmanager
def naming(number: int) -> Iterator[None]:
    """Puts an event's name before any refusal."""
    try:
        yield
    except ValueError as error:
        raise type(error)(f"events[{number}]: {error}") from None


class ParsedEvents:
    """Some events, taken apart.

    Attributes:
        dates: all of theirs, merged.
        numbers, givens, paid: the arrays, underlyings and payment dates to which the `clauses` refer.
    """

    def __init__(self, events: Sequence[Event], reader: DateReader, questions: bool = True) -> None:
        """If it `questions`, it refuses and warns of times that look as if they were not in years."""
        if not isinstance(events, list | tuple) or not events or not all(isinstance(each, Event) for each in events):
            raise ValueError("events must be a list of at least one jaxtt.Event.")
        if len(events) > MAX_EVENTS:
            raise ValueError(
                f"There are {len(events):,} events, above the limit of {MAX_EVENTS}. Give one event many dates, with "
                "an array for each number that changes."
            )
        self.numbers: list[AnyArray] = []
        self.givens: list[Given] = []
        self.paid: list[AnyArray] = []
        self._reader, self._questions, self._known = reader, questions, {}  # type: ignore[var-annotated]
        times = []
        for number, event in enumerate(events):
            with naming(number):
                times.append(self._times(number, event))
        self.dates, rows = _merged(times)
        self.clauses: list[Clause] = []
        for number, (event, own) in enumerate(zip(events, rows, strict=True)):
            with naming(number):
                self.clauses.append(self._clause(number, event, own))

    def _times(self, number: int, event: Event) -> AnyArray:
        times = self._reader.times("dates", event.dates)
        if (known := to_host(times)) is None:
            raise ValueError("dates must be known when a sheet is made. Make it outside jit, or keep its dates fixed.")
        if self._questions:
            conditions.enforce([conditions.finite("dates", known), *in_order("dates", known, self._reader.anchor)])
        if self._questions and self._reader.anchor is None and not isinstance(event.dates, Continuous):
            question_months(f"events[{number}]: dates", known)
        return times

    def _clause(self, number: int, event: Event, rows: np.ndarray) -> Clause:
        if not (event.choice is None or (isinstance(event.choice, str) and event.choice in ("issuer", "holder"))):
            raise ValueError(f'choice must be "issuer", "holder" or None, not {event.choice!r}.')
        sets = {} if event.set is None else event.set
        if not isinstance(sets, Mapping) or not all(isinstance(name, str) for name in sets):
            raise ValueError(f"set must be a dict from the names of states to amounts, as {{'hit': 1}}, not {sets!r}.")
        is_continuous = isinstance(event.dates, Continuous)
        own = tuple(range(rows[0], rows[1] + 1)) if is_continuous else tuple(rows.tolist())

        def form(term: Term | int) -> Form:
            return form_of(term, lambda leaf: self._leaf(leaf, None if is_continuous else own))

        clause = Clause(
            own,
            form(condition(event.when)),
            form(operand(event.pay)) or None,
            tuple((name, form(operand(amount))) for name, amount in sets.items()),
            inputs.flag("end", event.end),
            event.choice,
            self._paid(number, event.paid, rows, is_continuous),
            is_continuous,
            is_continuous and bool(to_host(self.dates)[rows[0]] == 0),  # type: ignore[index]
        )
        if clause.pay is None and not clause.sets and not clause.end:
            raise ValueError("It does nothing. Give it pay=, set= or end=True.")
        if is_continuous and (fault := repeats(clause)):
            raise ValueError(f"It is Continuous, so {fault}.")
        return clause

    def _leaf(self, term: Term, rows: tuple[int, ...] | None) -> Any:
        (value,) = term._operands
        if term._operator == "state":
            return value
        if term._operator == "price":
            if not any(same := [value.is_same(each) for each in self.givens]):
                self.givens.append(value)
            return same.index(True) if any(same) else len(same)
        if value.ndim and (rows is None or len(value) != len(rows)):
            dates = "its dates are Continuous" if rows is None else f"it has {len(rows)} dates"
            raise ValueError(
                f"The array {term!r} has {len(value)} entries, but {dates}. Give one for each, or one number."
            )
        key = id(term), rows if value.ndim else None
        if key not in self._known:
            self._known[key] = len(self.numbers), term  # The term is kept, so that no other gets its id.
            self.numbers.append(value)
        return self._known[key][0]

    def _paid(self, number: int, paid: Any, rows: np.ndarray, is_continuous: bool) -> int | None:
        if paid is None:
            return None
        times = self._reader.times("paid", paid)
        if isinstance(paid, Continuous) or len(times) not in (1, 1 if is_continuous else len(rows)):
            each = "one time" if is_continuous else f"one for each of its {len(rows)} dates, or one for all"
            raise ValueError(f"paid has {len(times)} entries. Give {each}.")
        if self._questions and self._reader.anchor is None:
            question_lag(f"events[{number}]: paid", times + 0 * self.dates[rows], self.dates[rows])
        self.paid.append(times if len(times) == len(rows) and not is_continuous else times[0])
        return len(self.paid) - 1


def repeats(clause: Clause) -> str | None:
    """Why the clause would do more if it held on more dates, as a clause of a message. None if it would not."""
    if clause.end:
        return None
    if clause.pay is not None or clause.choice:
        return "it would pay or choose at every instant. Give it end=True, or dates"
    changed = {name for name, _ in clause.sets}
    for name, form in clause.sets:
        is_extreme = isinstance(form, tuple) and form[0] in ("minimum", "maximum") and ("state", name) in form[1:]
        if (
            leaves("state", *([each for each in form[1:] if each != ("state", name)] if is_extreme else [form]))
            & changed
        ):
            return (
                f"it would change {name!r} again at every instant. Set a flag, a minimum or a maximum, or give it dates"
            )
    return None


def _merged(times: list[AnyArray]) -> tuple[AnyArray, list[np.ndarray]]:
    """All dates once, and the numbers of each event's among them. Only a time of exactly 0 is today."""
    pool = namespace(*times).concatenate(times)
    known: np.ndarray = to_host(pool)  # type: ignore[assignment]
    order = np.argsort(known, kind="stable")
    is_new = np.append(True, (np.diff(known[order]) > SAME_DATE) | (np.diff(known[order] > 0)))
    if is_new.sum() > MAX_DATES:
        raise ValueError(
            f"The events have {is_new.sum():,} dates, above the limit of {MAX_DATES:,}. Observe less often."
        )
    rows = (np.cumsum(is_new) - 1)[np.argsort(order)]
    return pool[order[is_new]], np.split(rows, np.cumsum(list(map(len, times)))[:-1])
