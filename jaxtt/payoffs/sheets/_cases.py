"""What a sheet does on one date, in one state: its events, worked out once for each way in which the prices can fall.

Each comparison of an underlying with a level splits the prices in two. Within one case every amount is linear in the
underlyings, in the states that only ever count linearly, and in the values of the states that follow. The cases add up
to a polynomial in the indicators that an underlying is above a level.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._forms import COMPARISONS, Clause, Form, margin
from ._symbols import MINUS, ONE, ZERO, Decisions, Number, OffGrid, Sum, add_to, added, arbitrary

MOST_CASES = 512  # Only the choice of method rests on this.
TODAY = -1  # Stands for the payment date of a tally.
_CONSTANT = (None, None)  # The keys of an amount are an underlying's number and a linear state's name.


class Edge(NamedTuple):
    """That a sum of underlyings is at or above a level, or if `strict` above it.

    Attributes:
        line: each underlying's number, and the key of its factor.
        move: for a watch, the way in which the level moves so that the event comes sooner. Else 0.
    """

    line: tuple[tuple[int, str], ...]
    level: str
    strict: bool
    move: int


class Flow(NamedTuple):
    """What a path gains on a date, for each unit of its weight in the linear state `basis`, or of its own if None.

    Attributes:
        kind: "cash", "price", "move" or "choice".
        what: an underlying's number; the keys of the next values of the other states; or a choice's number.
        where: the number of the payment dates, or None for at once; or the linear state that a move fills.
    """

    basis: str | None
    kind: str
    what: Any = None
    where: Any = None


class Setting(NamedTuple):
    """What all dates of a sheet share.

    Attributes:
        linear: for each state that only counts linearly, the value from which it is measured.
        counted: the names of the others.
        watches: the clauses whose levels may be shifted.
        additive: for each underlying, whether it is linear in the prices.
        positive: whether it is never negative.
    """

    clauses: Sequence[Clause]
    numbers: Sequence[Any]
    linear: dict[str, Number]
    counted: tuple[str, ...]
    watches: set[int]
    additive: Sequence[bool]
    positive: Sequence[bool]
    decide: Decisions


class Cases:
    """Those of the clauses that are `due` on some `rows`, from these values of the counted states.

    Attributes:
        flows: for each `Flow`, the factor of each set of edges.
        edges: each one's level, and the factors of its line.
        targets: the values for which each key of a move stands.
        choices: what each gains, as a sum of flows.
        held: the clauses whose condition holds in some case.
    """

    def __init__(
        self, setting: Setting, due: Sequence[int], rows: np.ndarray, values: tuple[Number, ...], is_last: bool
    ) -> None:
        self.rows, self._setting, self._due, self._is_last = rows, setting, due, is_last
        self.flows: dict[Flow, Sum] = {}
        self.edges: dict[Edge, tuple[Number, list[Number]]] = {}
        self.targets: dict[tuple, tuple[Number, ...]] = {}
        self.choices: list[Sum] = []
        self.held: set[int] = set()
        self._gains: dict[Hashable, int] = {}
        self._decided: dict[Hashable, bool] = {}
        states = {name: added({}, {_CONSTANT: each}) for name, each in zip(setting.counted, values, strict=True)}
        states |= {name: added({(None, name): ONE}, {_CONSTANT: each}) for name, each in setting.linear.items()}

        self._pending: list[list[bool]] = [[]]
        for _ in range(MOST_CASES):
            self._answers, self._asked = self._pending.pop(), 0
            self._bounds: dict[tuple, list[Edge | None]] = {}
            self._add(self._from(0, states))
            if not self._pending:
                return
        raise OffGrid(f"its conditions split the prices on one date in more than {MOST_CASES} ways")

    def _add(self, flows: Sum) -> None:
        sides = [
            [(() if low is None else (low,), ONE)] + ([] if high is None else [((high,), MINUS)])
            for low, high in self._bounds.values()
        ]
        for terms in itertools.product(*sides):
            edges = frozenset(edge for own, _ in terms for edge in own)
            sign = MINUS if sum(factor is MINUS for _, factor in terms) % 2 else ONE
            for flow, number in flows.items():
                add_to(self.flows.setdefault(flow, {}), edges, number.times(sign))

    def _from(self, place: int, states: dict[str, Sum]) -> Sum:
        """The flows of the clauses from this place on."""
        for later, number in enumerate(self._due[place:], start=place + 1):
            clause = self._setting.clauses[number]
            if not self._holds(clause.when, clause, states, -1 if number in self._setting.watches else 0):
                continue
            self.held.add(number)
            taken: Sum = {}
            for form, paid in ((clause.pay, clause.paid), (clause.tally, TODAY)):
                for (index, basis), amount in ({} if form is None else self._amount(form, clause, states)).items():
                    taken[Flow(basis, "cash" if index is None else "price", index, paid)] = amount
            if not clause.end:
                changed = {name: self._amount(form, clause, states) for name, form in clause.sets if name in states}
                taken = added(taken, self._from(later, states | changed))
            return self._chosen(clause.choice, taken, self._from(later, states)) if clause.choice else taken
        return {} if self._is_last else self._moves(states)

    def _moves(self, states: dict[str, Sum]) -> Sum:
        setting = self._setting
        if taken := [name for name, amount in states.items() if any(index is not None for index, _ in amount)]:
            raise OffGrid(f"its state {taken[0]!r} takes a price")
        values = tuple(states[name].get(_CONSTANT, ZERO) for name in setting.counted)
        key = tuple(each.key for each in values)
        self.targets[key], flows = values, {Flow(None, "move", key): ONE}
        for name, centre in setting.linear.items():
            for (_, basis), amount in added(states[name], {_CONSTANT: centre}, MINUS).items():
                flows[Flow(basis, "move", key, name)] = amount
        return flows

    def _chosen(self, choice: str, taken: Sum, left: Sum) -> Sum:
        side = ONE if choice == "holder" else MINUS
        gain = added({}, added(taken, left, MINUS), side)
        if not gain:
            return left
        if all(flow.kind in ("cash", "price") for flow in gain) and len({flow.where for flow in gain}) == 1:
            # Nothing but money on one day is at stake, so the choice is a bend like any other.
            return (
                taken if self._is_positive({(flow.what, None): each for flow, each in gain.items()}, None, 0) else left
            )
        key = frozenset((flow, each.key) for flow, each in gain.items())
        if self._gains.setdefault(key, len(self.choices)) == len(self.choices):
            self.choices.append(gain)
        return added(left, {Flow(None, "choice", self._gains[key]): side})

    def _holds(self, form: Form, clause: Clause, states: dict[str, Sum], move: int) -> bool:
        """`move` is that of a level which the form asks an underlying to be above."""
        if not isinstance(form, tuple):
            return bool(form)
        if form[0] == "~":
            return not self._holds(form[1], clause, states, -move)
        if form[0] not in COMPARISONS:
            return (all if form[0] == "&" else any)(self._holds(each, clause, states, move) for each in form[1:])
        left, right = (self._amount(each, clause, states) for each in form[1:])
        difference, strict = added(left, right, MINUS), form[0] == ">"
        if set(difference) - {_CONSTANT}:
            return self._is_positive(difference, strict, move)
        sides = [each.get(_CONSTANT, ZERO) for each in (left, right)]
        room = margin(sides[0].value, sides[1].value, strict)
        return self._decide((form[0], *(each.key for each in sides)), room > 0 if strict else room >= 0)

    def _amount(self, form: Form, clause: Clause, states: dict[str, Sum]) -> Sum:
        if not isinstance(form, tuple):
            return {_CONSTANT: Number.whole(form)} if form else {}
        name, *operands = form
        if name == "number":
            value = self._setting.numbers[operands[0]]
            value = value[np.searchsorted(clause.rows, self.rows)] if value.ndim else value
            return {_CONSTANT: Number(value, arbitrary(operands[0]))}
        if name in ("price", "state"):
            return {(operands[0], None): ONE} if name == "price" else states[operands[0]]
        if name not in ("+", "-", "*", "/", "minimum", "maximum"):
            return {_CONSTANT: ONE} if self._holds(form, clause, states, 0) else {}
        left, right = (self._amount(each, clause, states) for each in operands)
        if name in ("+", "-"):
            return added(left, right, ONE if name == "+" else MINUS)
        if name == "/":
            if set(right) != {_CONSTANT}:
                raise OffGrid("it divides by a price" if right else "it may divide by 0")
            return added({}, left, right[_CONSTANT].inverse())
        if name == "*":
            return _product(left, right)
        return left if self._is_positive(added(left, right, MINUS), None, 0) == (name == "maximum") else right

    def _decide(self, key: Hashable, holds: Any) -> bool:
        if key not in self._decided:
            self._decided[key] = self._setting.decide(holds)
        return self._decided[key]

    def _is_positive(self, amount: Sum, strict: bool | None, move: int) -> bool:
        """In this case. Where the payoff only bends, `strict` is None."""
        constant = amount.get(_CONSTANT, ZERO)
        indices = sorted(index for index, _ in amount if index is not None)
        if len(indices) > 1 and not all(self._setting.additive[index] for index in indices):
            raise OffGrid("it sets a ranked performance against another price")
        if not indices:
            return self._decide(("sign", constant.key, strict), constant.value > 0 if strict else constant.value >= 0)
        first = amount[indices[0], None]
        rises = self._decide(("above", first.key), first.value > 0)
        if not rises and not self._decide(("below", first.key), first.value < 0):
            return self._is_positive({key: each for key, each in amount.items() if key[0] != indices[0]}, strict, move)
        unit = first.inverse()
        level, factors = constant.times(unit).times(MINUS), [amount[index, None].times(unit) for index in indices]
        line = tuple((index, each.key) for index, each in zip(indices, factors, strict=True))
        edge = Edge(line, level.key, strict is not None and strict == rises, move if rises else -move)
        if len(line) == 1 and self._setting.positive[indices[0]] and self._decide(("low", level.key), level.value <= 0):
            return rises
        self.edges.setdefault(edge, (level, factors))
        return self._is_above(edge) == rises

    def _is_above(self, edge: Edge) -> bool:
        """If the case leaves that open, it goes on above, and another case is made for below."""
        low, high = bounds = self._bounds.setdefault((edge.line, edge.move), [None, None])
        if low is not None and not self._is_higher(edge, low):
            return True
        if high is not None and not self._is_higher(high, edge):
            return False
        if self._asked == len(self._answers):
            self._pending.append([*self._answers, False])
            self._answers.append(True)
        self._asked += 1
        bounds[not (answer := self._answers[self._asked - 1])] = edge
        return answer

    def _is_higher(self, one: Edge, two: Edge) -> bool:
        """Of two equal levels, a strict one is the higher, or else the one that came later."""
        order = list(self.edges)
        if (two.strict, order.index(two)) >= (one.strict, order.index(one)):
            return one != two and not self._is_higher(two, one)
        return self._decide((one, two), self.edges[one][0].value >= self.edges[two][0].value)


def _product(left: Sum, right: Sum) -> Sum:
    found: Sum = {}
    for ((index, name), one), ((other, its), two) in itertools.product(left.items(), right.items()):
        if index is not None and other is not None:
            raise OffGrid("it multiplies two prices")
        add_to(found, (other if index is None else index, name or its), one.times(two))
    return found
