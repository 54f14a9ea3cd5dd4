"""A sheet as a finite state machine: the states that it can reach, and what it does in each on each date.

Without a choice the value is linear in a state that only ever counts linearly, such as the sum of missed coupons. Paths
then carry it as a weight, whatever its value. Every other state is counted out, value by value.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._cases import Cases, Setting
from ._events import repeats
from ._fields import SheetFields
from ._forms import ARITHMETIC, COMPARISONS, LOGIC, Clause, Form, folded, leaves
from ._paths import as_applied
from ._symbols import MINUS, ZERO, Decisions, Number, OffGrid, Uneven, arbitrary

#: Only the choice of method rests on these: the most states, and the most times that a date's events are worked out.
_MOST_STATES, _MOST_CASES = 256, 4000
_FEWEST_WATCHED = 40  # Fewer dates are never thinned.


class Visit(NamedTuple):
    """The `cases` of a `state` hold on the machine's `rows`, which have these `places` among their own.

    `targets` gives the next state on each of those rows, for the key of each move.
    """

    state: int
    cases: Cases
    rows: list[int]
    places: list[int]
    targets: dict[tuple, list[int]]


class Machine:
    """Its rows are the sheet's dates, and a span before each that ends a stretch of a continuous watch.

    Attributes:
        dates: each row's number among the sheet's dates.
        spans, watched, alone: as in a `Monitoring`.
        calls: for each row, the issuer's plain call that a `Right` stands for, or −1.
        depth: the most choices on one row.
        start: today's weight in each linear state.
    """

    def __init__(self, sheet: SheetFields, decide: Decisions, assets: int | None) -> None:
        self.sheet, self.decide, clauses = sheet, decide, sheet._clauses
        watches = _watches(sheet)
        self.dates, self.spans, due = _rows(clauses, len(sheet.dates))
        self.watched = np.array([bool(watches.intersection(each)) for each in due])
        self.alone = np.array([watches.issuperset(each) for each in due]) & (self.dates < self.dates[-1])
        self.calls = _plain_calls(sheet, due, self.spans)
        due = [tuple(number for number in each if number != call) for each, call in zip(due, self.calls, strict=True)]

        self.depth = max(sum(bool(clauses[number].choice) for number in each) for each in set(due))

        read = set().union(*(each.reads("state") for each in clauses))
        first = {name: self._constant(form) for name, form in sheet._start if name in read}
        linear = {name: self._centre(name) for name in _linear(clauses, _set_early(sheet, first))}
        self.start = {name: first[name].plus(centre.times(MINUS)) for name, centre in linear.items()}
        counted = tuple(name for name in first if name not in linear)
        own = sheet._underlyings
        self.positive = [each.weights is None or decide((each.weights >= 0).all() & each.weights.any()) for each in own]
        additive = [each.source.kind in ("basket", "asset") or assets == 1 for each in own]
        self._setting = Setting(clauses, sheet._numbers, linear, counted, watches, additive, self.positive, decide)

        self._values: list[tuple[Number, ...]] = []
        self._numbers: dict[tuple, int] = {}
        self._visits: dict[tuple[int, int], tuple[Visit, int]] = {}
        self.visits: list[Visit] = []
        self._explore(due, self._state(tuple(first[name] for name in counted)))
        self.visits = _renumbered([each for each in self.visits if each.rows])

    def _constant(self, form: Form) -> Number:
        if not isinstance(form, tuple):
            return Number.whole(form)
        return Number(self.sheet._numbers[form[1]], arbitrary(form[1]))

    def _centre(self, name: str) -> Number:
        """A constant that it is set to. Paths then lose their weight there, and so need no other state's."""
        forms = (form for each in self.sheet._clauses for own, form in each.sets if own == name)
        numbers = self.sheet._numbers
        fixed = (f for f in forms if not isinstance(f, tuple) or (f[0] == "number" and not numbers[f[1]].ndim))
        return next(map(self._constant, fixed), ZERO)

    def _state(self, values: tuple[Number, ...]) -> int:
        number = self._numbers.setdefault(tuple(each.key for each in values), len(self._values))
        if number == len(self._values):
            self._values.append(values)
        return number

    def _explore(self, due: list[tuple[int, ...]], start: int) -> None:
        """Rows with the same events are worked out together, once for each state that reaches any of them."""
        groups: dict[tuple, list[int]] = {}
        keys = [
            (own, is_span, row == len(due) - 1) for row, (own, is_span) in enumerate(zip(due, self.spans, strict=True))
        ]
        for row, key in enumerate(keys):
            groups.setdefault(key, []).append(row)
        states = [start]
        for row, key in enumerate(keys):
            following: dict[int, None] = {}
            for state in states:  # Other dates may stand for a watch's, so it must cover the states that it leads to.
                if (state, row) not in self._visits:
                    self._work_out(state, key[0], np.array([each for each in groups[key] if each >= row]), key[2])
                following |= dict.fromkeys(self._visit(state, row))
                if self.alone[row] or self.spans[row]:
                    states += [each for each in following if each not in states]
            if len(states := list(following)) > _MOST_STATES:
                raise OffGrid(f"its states take more than {_MOST_STATES} values on one date")

    def _work_out(self, state: int, due: tuple[int, ...], rows: np.ndarray, is_last: bool) -> None:
        if len(self.visits) >= _MOST_CASES:
            raise OffGrid(f"its dates and states make more than {_MOST_CASES:,} different rules")
        try:
            cases = Cases(self._setting, due, self.dates[rows], self._values[state], is_last)
        except Uneven as uneven:
            for part in (rows[uneven.chosen], rows[~uneven.chosen]):
                self._work_out(state, due, part, is_last)
            return
        self.visits.append(visit := Visit(state, cases, [], [], {key: [] for key in cases.targets}))
        self._visits |= {(state, row): (visit, place) for place, row in enumerate(rows.tolist())}

    def _visit(self, state: int, row: int) -> Iterator[int]:
        """The states that it leads to. A value from an array is that of this row alone."""
        visit, place = self._visits[state, row]
        visit.rows.append(row)
        visit.places.append(place)
        for key, values in visit.cases.targets.items():
            if key not in self._numbers or any(np.ndim(each.value) for each in values):
                own = (Number(e.value[place], arbitrary(e.tag, row)) if np.ndim(e.value) else e for e in values)
                visit.targets[key].append(self._state(tuple(own)))
            else:
                visit.targets[key].append(self._numbers[key])
            yield visit.targets[key][-1]

    @property
    def held(self) -> set[int]:
        """The clauses that some path can meet."""
        ends = {row for visit in self.visits if visit.cases.targets for row in visit.rows}
        return set().union(*(visit.cases.held for visit in self.visits), self.calls[sorted(ends)].tolist())


def _renumbered(visits: list[Visit]) -> list[Visit]:
    """States that are never on the same row share a number. The first keeps 0."""
    lives: dict[int, set[int]] = {}
    for visit in visits:
        lives.setdefault(visit.state, set()).update(visit.rows)
    numbers: dict[int, int] = {}
    taken: list[set[int]] = []
    for state in sorted(lives):
        numbers[state] = next((n for n, rows in enumerate(taken) if rows.isdisjoint(lives[state])), len(taken))
        taken += [set()] * (numbers[state] == len(taken))
        taken[numbers[state]] |= lives[state]
    return [
        each._replace(
            state=numbers[each.state], targets={key: [numbers[n] for n in own] for key, own in each.targets.items()}
        )
        for each in visits
    ]


def _rows(clauses: Sequence[Clause], count: int) -> tuple[np.ndarray, np.ndarray, list[tuple[int, ...]]]:
    """Each row's date, whether it is a span, and the clauses that are due on it.

    A right at every instant is not offered today, so that the price is smooth in the gap between its exercise dates.
    """
    due: dict[tuple[int, bool], list[int]] = {(date, True): [] for date in range(count)}
    for number in as_applied(clauses):
        clause = clauses[number]
        for date in clause.rows[clause.is_open and bool(clause.choice) :]:
            due[date, True].append(number)
        for date in clause.rows[1:] if clause.continuous else ():
            due.setdefault((date, False), []).append(number)
    rows = sorted(due)
    dates, is_date = map(np.array, zip(*rows, strict=True))
    return dates, ~is_date, [tuple(due[row]) for row in rows]


def _watches(sheet: SheetFields) -> set[int]:
    """The continuous clauses; or else those with the most dates, if fewer dates could stand for theirs; or a knock-in.

    A watch's levels are not set against the others', which keeps a last payoff the same in all states.
    """
    clauses = sheet._clauses
    if continuous := {number for number, each in enumerate(clauses) if each.continuous}:
        return continuous

    def is_watch(clause: Clause) -> bool:
        arrays = [sheet._numbers[index] for index in clause.reads("number")]
        arrays += [] if clause.paid is None else [sheet.paid[clause.paid]]
        is_plain = not (clause.choice or repeats(clause) or any(each.ndim for each in arrays))
        return is_plain and len(clause.rows) > 1 and bool(leaves("price", clause.when))

    rows = max((each.rows for each in clauses if is_watch(each) and not each.end), key=len, default=())
    longest = max((each.rows for each in clauses), key=len)
    others = {row for each in clauses if each.rows != longest or not is_watch(each) for row in each.rows}
    is_long = len(set(longest) - others) >= _FEWEST_WATCHED
    found = {
        number
        for number, each in enumerate(clauses)
        if is_watch(each) and (each.rows == longest if is_long else each.rows == rows and not each.end)
    }
    # Two watches that undo each other, or wait for each other, feel the gaps between the dates in other ways.
    changed = [name for number in found for name, _ in clauses[number].sets]
    is_apart = len(set(changed)) == len(changed) and not any(clauses[n].reads("state") & set(changed) for n in found)
    return found if is_apart else set()


def _plain_calls(sheet: SheetFields, due: list[tuple[int, ...]], spans: np.ndarray) -> np.ndarray:
    """If every choice is an issuer's call at a fixed amount, after all of its date's cash, they need no `Choices`."""
    clauses, calls = sheet._clauses, np.full(len(due), -1)
    for row, own in enumerate(due):
        for place, number in enumerate(own):
            clause, later = clauses[number], (clauses[each] for each in own[place + 1 :])
            if not clause.choice:
                continue
            is_call = clause.choice == "issuer" and clause.when == 1 and clause.end and clause.tally is None
            is_fixed = not isinstance(clause.pay, tuple) or not _decides(clause.pay)
            is_last = not any(each.pay is not None or each.end or each.choice or each.tally for each in later)
            if (
                not (is_call and is_fixed and is_last)
                or row == len(due) - 1
                or (spans[row] and sheet._discounts_itself)
            ):
                return np.full(len(due), -1)
            calls[row] = number
    return calls


def _decides(form: Form) -> bool:
    rules: dict[str, Any] = dict.fromkeys(ARITHMETIC, lambda *operands: any(operands))
    rules |= dict.fromkeys(("price", "state", *COMPARISONS, *LOGIC), lambda *_: True)
    return folded(form, rules | dict.fromkeys(("whole", "number"), lambda _: False))


def _set_early(sheet: SheetFields, names: Iterable[str]) -> list[str]:
    """Any other state has one value until the last date."""
    early = {name for each in sheet._clauses if each.rows[0] < len(sheet.dates) - 1 for name, _ in each.sets}
    return [name for name in names if name in early]


def _linear(clauses: Sequence[Clause], names: list[str]) -> list[str]:
    """The states that reach the cash only through sums, and products with what depends on none of them."""
    linear = set() if any(each.choice for each in clauses) else set(names)

    def barred(*operands: set[str]) -> set[str]:
        linear.difference_update(*operands)
        return set()

    rules: dict[str, Any] = dict.fromkeys((*ARITHMETIC, *COMPARISONS), barred) | dict.fromkeys("+-", set.union)
    rules |= dict.fromkeys(("whole", "number", "price"), lambda _: set()) | {"state": lambda name: linear & {name}}
    rules |= {"*": lambda one, two: one | barred(two) if one else two, "/": lambda one, two: one | barred(two)}
    for _ in range(len(names) + 1):
        for clause in clauses:
            for form in clause.forms:
                folded(form, rules)
            barred(*(folded(form, rules) for name, form in clause.sets if name not in linear))
    return [name for name in names if name in linear]
