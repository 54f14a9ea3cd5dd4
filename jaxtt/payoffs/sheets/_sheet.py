"""The contract that users write as a list of events."""

import difflib
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, is_traced, namespace, require_float64, to_host
from ..._core.pytree import ByValue, replaced
from .._contract import Contract, Valuer
from .._dates import DateReader
from .._history import History
from .._schedule import Schedule
from ..dated._funded import funded_fields
from ._ageing import events_of, replay
from ._details import SheetDetails
from ._events import MAX_STATES, Event, ParsedEvents
from ._fields import SheetFields, knot_rows
from ._forms import ARITHMETIC, KNOWN, Form, folded, leaves
from ._machine import Machine
from ._paths import edges_of, walk
from ._printing import table_of
from ._schedules import schedules_of
from ._symbols import Decisions, OffGrid
from ._terms import Term, operand

#: Only first guesses rest on these. A sheet that repays about its size if nothing moves is a note, and else an option.
_NOTE, _OPTION = 0.7, 0.05
_REMEMBERED = 4  # The latest sheets whose schedules are kept, since a solve asks for them more than once.


class _Pattern(NamedTuple):
    """What a sheet's compilation read from its values.

    Attributes:
        form: all else that it read.
        lack: why it has no schedule, or None.
        needs_nodes: as for a `Schedule`.
    """

    form: Hashable
    decisions: tuple
    lack: str | None
    needs_nodes: bool


class TermSheet(SheetFields):
    """A contract that is written as events. On each date they apply in their order, and each sees the state so far.

    Printing it gives a table. `solve(...).details` is a `SheetDetails`.

    Args:
        events: a list of `Event`.
        state: a dict with the first value of each state that does not start at 0.
        funding_spread: a number or a `Curve` that is added to the rate at which its cash is discounted. It moves no
            forward.
        unpaid: a dict from the date of each payment that is fixed already, to its amount.

    Examples:
        >>> level = jaxtt.terms.basket([100, 90])
        >>> coupon = jaxtt.Event([0.5, 1], when=level >= 0.8, pay=0.04)
        >>> note = jaxtt.TermSheet([coupon, jaxtt.Event([1], pay=jaxtt.terms.minimum(level / 0.8, 1))])
        >>> round(float(jaxtt.price(jaxtt.BlackScholes([100, 90], vol=0.25, corr=0.5, rate=0.03), note)), 3)
        1.026
    """

    _compiled: _Pattern | None = eqx.field(static=True, default=None, kw_only=True)

    def __init__(
        self,
        events: Sequence[Event],
        state: Mapping[str, Any] | None = None,
        funding_spread: Any = 0,
        unpaid: Any = None,
    ) -> None:
        require_float64()
        reader = DateReader()
        fields = _fields(ParsedEvents(events, reader), state)
        self.__dict__.update({name: fields.pop(name) for name in list(fields) if name in _STATIC})
        fields |= funded_fields(reader, funding_spread, unpaid)
        self._anchor, self._time, self._labelled = reader.anchor, None, ()
        self._settle(fields, [fields, funding_spread])
        _check_states(self, state or {})
        if (known := to_host(self)) is not None:
            _check_events(known, is_new=not state)

    @property
    def events(self) -> list[Event]:
        """Its events, with their dates in years."""
        return events_of(self)

    @property
    def state(self) -> dict[str, Any]:
        """The first value of each state."""
        return {name: folded(form, {"whole": int, "number": self._numbers.__getitem__}) for name, form in self._start}

    def __repr__(self) -> str:
        return table_of(self)

    @property
    def payments(self) -> AnyArray:
        times = [self._paid(each) for each in self._clauses if each.pay is not None]
        return self._with_unpaid_times(namespace(*times).concatenate([np.zeros(1), *times]))

    def cash_flows(self, paths: Array) -> Array:
        """If nobody makes use of a choice."""
        return self._with_margins(paths, None)[0]

    def _with_margins(self, paths: Array, offsets: Array | None) -> tuple[Array, Array]:
        flows, tally, margins = walk(self, paths, offsets)
        flows = jnp.concatenate([tally[None], flows])
        return self._with_unpaid((flows * self._funded(self.payments[: len(flows)])[:, None])[:, None]), margins

    def _never_jumps(self, assets: int, smoothed: bool) -> bool:
        return not any(is_edge for _, is_edge in edges_of(self._clauses))

    def legs(self, assets: int) -> tuple[Schedule, ...]:
        if self._compiled is not None and self._compiled.form != self._form(assets):
            raise OffGrid("it was made for a term sheet with other events")
        if not is_traced(self):
            pattern, schedules = _compiled(self, assets)
            if pattern.lack:
                raise OffGrid(pattern.lack)
            return schedules
        if self._compiled is None:
            raise OffGrid("its schedule depends on its numbers, which are unknown here")
        return schedules_of(Machine(self, Decisions(self._compiled.decisions), assets), assets)

    def lacks(self, hook: str) -> str | None:
        return super().lacks(hook) or (self._compiled.lack if hook == "legs" and self._compiled else None)

    def _form(self, assets: int) -> Hashable:
        return assets, self._clauses, self._sources, self._start, tuple(map(np.shape, (*self._numbers, *self.paid)))

    @property
    def _pattern(self) -> Hashable:
        return self._compiled

    @property
    def _needs_nodes(self) -> bool:
        return self._compiled is not None and self._compiled.needs_nodes

    def _following(self, pattern: Hashable) -> Self:
        return replaced(self, _compiled=pattern)

    def _fingerprinted(self, assets: int) -> Self:
        sheet = super()._fingerprinted(assets)
        return sheet if (known := to_host(self)) is None else sheet._following(_compiled(known, assets)[0])

    def _without_fingerprint(self) -> Self:
        return super()._without_fingerprint()._following(None)

    @property
    def _usual_price(self) -> float:  # type: ignore[override]
        rules = ARITHMETIC | {"number": lambda index: np.ravel(self._numbers[index])[-1], "price": lambda _: 1.0}
        rules |= KNOWN | {"state": lambda _: np.float64(0)}
        last = [each for each in self._clauses if each.rows[-1] == len(self.dates) - 1 and each.pay is not None]
        with np.errstate(all="ignore"):
            paid = sum(folded(each.pay, rules) * folded(each.when, rules) for each in last)
            size = max([abs(folded(each.pay, rules)) for each in last] + [1.0])
        is_relative = all(np.all(each != 1) for each in self.fixings)
        return _NOTE if is_relative and paid > _NOTE * size else _OPTION

    def _stretches(self) -> np.ndarray:
        return np.diff(self.dates)[self._spans()]

    def _spans(self) -> np.ndarray:
        """The dates after which a stretch of a continuous watch begins."""
        return np.unique([row for each in self._clauses if each.continuous for row in each.rows[:-1]]).astype(int)

    def _monitored(self, counts: tuple[int, ...]) -> tuple[Contract, list[np.ndarray]]:
        steps = np.ones(len(self.dates), int)
        steps[self._spans()] = counts
        rows, before = np.cumsum(steps) - steps, np.repeat(np.arange(len(steps)), steps)
        shares = (np.arange(len(before)) - rows[before]) / steps[before]
        dates = self.dates[before] * (1 - shares) + self.dates[np.minimum(before + 1, len(steps) - 1)] * shares

        def moved(clause: Any) -> Any:
            own = rows[list(clause.rows)]
            if not clause.continuous:
                return clause._replace(rows=tuple(own.tolist()))
            every = np.arange(own[0], own[-1] + 1)
            return clause._replace(rows=tuple(every.tolist()), entries=tuple(np.searchsorted(own, every).tolist()))

        fields = {
            "_clauses": tuple(map(moved, self._clauses)),
            "_knot_rows": tuple(rows[list(self._knot_rows)].tolist()),
        }
        sheet = replaced(self, **fields, dates=dates, continuous=False, _compiled=None)
        return sheet, [rows[span] + 1 + np.arange(count) for span, count in zip(self._spans(), counts, strict=True)]

    def _aged(self, history: History) -> Contract:
        states, payments = replay(self, history)
        events = [] if states is None else events_of(self, history)
        if states is None or not any(isinstance(each.pay, Term) or each.pay for each in events):
            return self._owing(history, payments, None)
        fields = _fields(ParsedEvents(events, DateReader(), questions=False), states)
        return self._owing(history, payments, replaced(self, **fields | {"labels": self.labels}))

    def _in_state(self, state: dict[str, Any], time: float) -> Contract:
        if not state:
            return self
        self._with_states(state, list(self.state))
        fields = _fields(ParsedEvents(events_of(self), DateReader(), questions=False), self.state | state)
        return replaced(self._without_fingerprint(), **fields | {"labels": self.labels})

    def _details(self, valuer: Valuer, model: Any) -> SheetDetails:
        return SheetDetails(to_host(self), float(self._size(np.asarray(model.spot))), valuer, _Tallied)


def _compiled(sheet: TermSheet, assets: int) -> tuple[_Pattern, tuple[Schedule, ...]]:
    """Of a sheet whose values are known."""
    return _compiled_once(ByValue(to_host(sheet._following(None))), assets)


@functools.lru_cache(maxsize=_REMEMBERED)
@np.errstate(all="ignore")
def _compiled_once(key: ByValue, assets: int) -> tuple[_Pattern, tuple[Schedule, ...]]:
    sheet: TermSheet = key.tree
    form, decide = sheet._form(assets), Decisions()
    sheet._validate()
    try:
        schedules = schedules_of(Machine(sheet, decide, assets), assets)
    except OffGrid as lack:
        return _Pattern(form, (), str(lack), False), ()
    return _Pattern(form, tuple(decide.taken), None, any(each.needs_nodes for each in schedules)), schedules


class _Tallied(TermSheet):
    """Its clauses' tallies read further numbers: a `unit`, and then the `bumps`, cut at these places."""

    unit: AnyArray
    bumps: AnyArray
    cuts: tuple[int, ...] = eqx.field(static=True)

    @property
    def _numbers(self) -> tuple[AnyArray, ...]:
        return *self.numbers, self.unit, *namespace(self.bumps).split(self.bumps, self.cuts)


_STATIC = ("_clauses", "_sources", "_start", "_knot_rows", "labels", "continuous")


def _fields(parsed: ParsedEvents, state: Mapping[str, Any] | None) -> dict[str, Any]:
    """Those of a sheet that follow from its events and the states' first values."""
    if state is not None and not isinstance(state, Mapping):
        raise ValueError(f"state must be a dict from the names of states to numbers, not {state!r}.")
    clauses, numbers = parsed.clauses, list(parsed.numbers)
    names = sorted(set().union(*(each.reads("state") | dict(each.sets).keys() for each in clauses)))
    if len(names) > MAX_STATES:
        raise ValueError(f"There are {len(names)} states, above the limit of {MAX_STATES}. Keep sums, not their terms.")

    def first(name: str) -> Form:
        value = operand((state or {}).get(name, 0))
        if not isinstance(value, Term):
            return value
        if value._operator != "number" or value._operands[0].ndim:
            raise ValueError(f"state[{name!r}] must be one number, not {value!r}.")
        numbers.append(value._operands[0])
        return "number", len(numbers) - 1

    start, underlyings = tuple((name, first(name)) for name in names), [each.underlying for each in parsed.givens]
    named = sorted((each.source.keys for each in underlyings if each.source.by_label), key=len, reverse=True)  # type: ignore[arg-type]
    return {
        "dates": parsed.dates,
        "numbers": tuple(numbers),
        "fixings": tuple(each.fixings for each in underlyings),
        "weights": tuple(each.weights for each in underlyings),
        "paid": tuple(parsed.paid),
        "_clauses": tuple(clauses),
        "_sources": tuple(each.source for each in underlyings),
        "_start": start,
        "_knot_rows": knot_rows(clauses, to_host(parsed.dates)),  # type: ignore[arg-type]
        "labels": tuple(dict.fromkeys(key for keys in named for key in keys)) or None,  # type: ignore[union-attr]
        "continuous": any(each.continuous for each in clauses),
    }


def _check_states(sheet: TermSheet, state: Mapping[str, Any]) -> None:
    names, given = [name for name, _ in sheet._start], {name for each in sheet._clauses for name, _ in each.sets}

    def hint(name: str, others: Any) -> str:
        near = difflib.get_close_matches(str(name), sorted(set(others) - {name}), 1)
        return f"Did you mean {near[0]!r}?" if near else "Check its spelling."

    for name in (each for each in names if each not in given and each not in state):
        raise ValueError(
            f"events[{sheet._user_of('state', name)}] reads the state {name!r}, which no event sets and `state` does "
            f"not hold. {hint(name, [*given, *map(str, state)])}"
        )
    for name in (each for each in state if each not in names):
        raise ValueError(f"state holds {name!r}, which no event reads or sets. {hint(name, names)}")
    if all(each.pay is None for each in sheet._clauses):
        raise ValueError("No event pays anything. Give one pay=.")


def _check_events(sheet: TermSheet, is_new: bool) -> None:
    """That each can happen. In a sheet that is not new, its states may well have ruled some out.

    The states are followed only where that is quick. Else any condition on them is taken to be open.
    """
    clauses = [each._replace(pay=each.pay and 1) for each in sheet._clauses]
    stateless = [each._replace(when=1, end=False) if leaves("state", each.when) else each for each in clauses]
    for own in [clauses] * is_new + [[each._replace(sets=()) for each in stateless]]:
        try:
            with np.errstate(all="ignore"):
                held = Machine(replaced(sheet, _clauses=tuple(own)), Decisions(), None).held
        except OffGrid:
            continue
        for number in (each for each in range(len(own)) if each not in held):
            raise ValueError(
                f"events[{number}] can never happen: its condition never holds, or an earlier event has always ended "
                f"the contract by then. Check its levels and its place in the list, or leave it out.\n{sheet!r}"
            )
        return
