"""What a sheet's past dates have decided."""

from typing import Any

import numpy as np

from ..._core.arrays import AnyArray
from .._dates import Continuous
from .._history import History
from ._events import Event, naming
from ._fields import SheetFields
from ._forms import ARITHMETIC, KNOWN, Clause, Form, folded
from ._paths import as_applied
from ._terms import Term
from ._underlyings import Given


def replay(sheet: SheetFields, history: History) -> tuple[dict[str, Any] | None, list[tuple[int, AnyArray]]]:
    """The states after the past dates, or None if it has ended; and each payment's day and amount."""
    clauses, days, numbers = sheet._clauses, sheet._days(sheet.dates), sheet._numbers
    due: dict[int, list[tuple[int, int]]] = {}
    for number in (each for each in as_applied(clauses) if history.replays and not clauses[each].choice):
        own = days[list(clauses[number].rows)]
        past = history.watched(own[0], own[-1]) if clauses[number].continuous else own[own < history.today.day]
        for place, day in enumerate(past.tolist()):
            due.setdefault(day, []).append((number, place))
    states = {name: folded(form, {"whole": int, "number": numbers.__getitem__}) for name, form in sheet._start}
    payments: list[tuple[int, AnyArray]] = []

    def value(form: Form, clause: Clause, day: int, place: int) -> Any:
        def price(index: int) -> AnyArray:
            own = sheet._underlyings[index]
            keys = own.source.keys or range(len(history.names))
            return own.level(np.array([history.close(key, day, clause.continuous) for key in keys]))

        rules: dict[str, Any] = ARITHMETIC | KNOWN | {"price": price, "state": states.get}
        rules["number"] = lambda index: numbers[index][place] if numbers[index].ndim else numbers[index]
        return folded(form, rules)

    for day, number, place in ((own, *each) for own in sorted(due) for each in due[own]):
        clause = clauses[number]
        with naming(number):
            if not value(clause.when, clause, day, place):
                continue
            if clause.pay is not None:
                paid = day if clause.paid is None else sheet._days(sheet._paid(clause))[place * (not clause.continuous)]
                payments.append((paid, value(clause.pay, clause, day, place)))
            states |= {name: value(form, clause, day, place) for name, form in clause.sets}
        if clause.end:
            return None, payments
    return states, payments


def events_of(sheet: SheetFields, history: History | None = None) -> list[Event]:
    """As a user would write them, in years. With a `history`, what is left of them, in years from its today."""
    givens, terms = [Given(each, each[1:]) for each in sheet._underlyings], {}  # type: ignore[var-annotated]

    def moved(times: AnyArray) -> AnyArray:
        return times if history is None else history.today.times(sheet._days(times))

    def event(clause: Clause) -> Event | None:
        dates = moved(sheet.dates[np.array(clause.rows)])
        past = 0 if history is None else int(np.sum(dates < 0))
        if past == len(dates):
            return None

        def number(index: int) -> Term:
            value = sheet._numbers[index]
            return terms.setdefault(index, Term("number", value[past:] if value.ndim else value))

        rules: dict[str, Any] = {
            name: lambda *each, name=name: Term(name, *each) for name in (*ARITHMETIC, ">=", ">", "state")
        }
        rules |= {"whole": int, "number": number, "price": lambda index: Term("price", givens[index])}
        when, paid = folded(clause.when, rules), None if clause.paid is None else moved(sheet.paid[clause.paid])
        if clause.continuous and (history is None or dates[-1] > 0):
            left: Any = Continuous(dates[-1], dates[0] if past == 0 else 0)
        else:
            left = dates[past:]
        return Event(
            left,
            when if isinstance(when, Term) else bool(when),
            folded(clause.pay or 0, rules),
            {name: folded(form, rules) for name, form in clause.sets} or None,
            clause.end,
            clause.choice,
            paid[past:] if paid is not None and paid.ndim else paid,
        )

    return [each for each in map(event, sheet._clauses) if each is not None]
