"""A machine's flows in the terms of a schedule: regions that are boxes and cuts, and options on the extremes."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ._cases import Edge, Flow
from ._machine import Machine, Visit
from ._symbols import MINUS, ONE, ZERO, Number, OffGrid, Sum, add_to

_MOST_SUBSETS = 64  # Of the assets, into which an n-th best is split. Only the choice of method rests on it.

#: A machine's state, and the linear state that weighs its paths or None.
State = tuple[int, str | None]


class Face(NamedTuple):
    """One bound of a region. The assets at these `places` are all above the edge's level, or if `side` is 1 all below.

    With no places, the edge itself holds, as a cut.
    """

    edge: Edge
    places: tuple[int, ...] | None
    side: int = 0


class Extreme(NamedTuple):
    """A call (`sign` 1) or a put on the lowest or the highest of some of an underlying's assets, paid in a `box`."""

    underlying: int
    places: tuple[int, ...]
    is_lowest: bool
    sign: int
    strike: str
    box: tuple[Face, ...] = ()


class Entry(NamedTuple):
    """On some `rows`, the paths of a `state` that are in a `region` gain so many of what a flow names.

    A move's `what` is the next state. Options on the extremes are the further kind "option", and name an `Extreme`.
    An entry with no state is a term of the choice whose key is its `region`.
    """

    rows: np.ndarray
    state: State | None
    region: Any
    flow: Flow
    number: Number


class Entries:
    """Attributes:
    all: the entries.
    levels: for each edge and each option, its rows and its level or strike there, in parts.
    factors: the same for each underlying in an edge's line.
    grows: whether an amount that is linear in the prices may have no bound.
    """

    def __init__(self, machine: Machine, assets: int) -> None:
        self._machine, self._assets, self._sources = machine, assets, machine.sheet._sources
        self.all: list[Entry] = []
        self.levels: dict[Any, list[tuple[np.ndarray, Number]]] = {}
        self.factors: dict[tuple[Edge, int], list[tuple[np.ndarray, Number]]] = {}
        self.grows = False
        for number, visit in enumerate(machine.visits):
            self._add(number, visit)

    def _add(self, number: int, visit: Visit) -> None:
        cases, rows, places = visit.cases, np.array(visit.rows), np.array(visit.places)
        for edge, (level, factors) in cases.edges.items():
            self.levels.setdefault(edge, []).append((rows, level.at(places)))
            for (index, _), factor in zip(edge.line, factors, strict=True):
                self.factors.setdefault((edge, index), []).append((rows, factor.at(places)))

        def keep(state: State | None, region: Any, flow: Flow, amount: Number) -> None:
            flow = flow._replace(what=(number, flow.what)) if flow.kind == "choice" else flow
            if flow.kind != "move":
                self.all.append(Entry(rows, state, region, flow, amount.at(places)))
                return
            targets = np.array(visit.targets[flow.what])
            for target in dict.fromkeys(visit.targets[flow.what]):
                own = flow._replace(what=(target, flow.where), where=None)
                self.all.append(
                    Entry(rows[targets == target], state, region, own, amount.at(places[targets == target]))
                )

        total: Sum = {}
        for flow, polynomial in cases.flows.items():
            for edges, own, amount in self._by_options(visit, flow, polynomial):
                for region, sign in self._regions(edges):
                    add_to(total, (region, own), amount.times(Number.whole(sign)))
        for (region, flow), amount in total.items():
            keep((visit.state, flow.basis), region, flow, amount)
        for place, gain in enumerate(cases.choices):
            total = {}
            for flow, amount in gain.items():
                for _, own, part in self._by_options(visit, flow, {frozenset(): amount}, in_choice=True):
                    add_to(total, own, part)
            for flow, amount in total.items():
                keep(None, (number, place), flow, amount)

    def _by_options(
        self, visit: Visit, flow: Flow, polynomial: Sum, in_choice: bool = False
    ) -> Iterator[tuple[frozenset[Edge], Flow, Number]]:
        """An amount U that is ranked has kinks of its own, so U·1(U ≥ L) is written as a call at L and cash.

        If nothing of U is left above the highest level, puts do in place of the calls.
        """
        if flow.kind != "price":
            yield from ((edges, flow, amount) for edges, amount in polynomial.items())
            return
        index, is_last = flow.what, visit.rows[-1] == len(self._machine.dates) - 1
        by_rest: dict[frozenset[Edge], Sum] = {}
        for edges, amount in polynomial.items():
            own = next((e for e in edges if not e.move and len(e.line) == 1 and e.line[0][0] == index), None)
            by_rest.setdefault(edges - {own}, {})[own] = amount
        is_ranked = self._is_box(index) and (
            self._count(index) > 1 or (self._assets == 1 and is_last and not in_choice)
        )
        for rest, amounts in by_rest.items():
            top = ZERO
            for amount in amounts.values():
                top = top.plus(amount)
            self.grows |= not is_ranked and bool(top.tag or not self._machine.positive[index])
            for own, amount in amounts.items():
                edges = rest if own is None else rest | {own}
                if not is_ranked:
                    yield edges, flow, amount
                    continue
                level = ZERO if own is None else visit.cases.edges[own][0]
                if own is not None:
                    cash = flow._replace(kind="cash", what=None)
                    yield edges, cash, amount.times(level)
                    if not top.tag:
                        yield rest, cash, amount.times(level).times(MINUS)
                if own is not None or top.tag:
                    for option, count in self._options(visit, index, 1 if top.tag else -1, level):
                        yield rest, flow._replace(kind="option", what=option), amount.times(Number.whole(count))

    def _options(self, visit: Visit, index: int, sign: int, strike: Number) -> Iterator[tuple[Extreme, int]]:
        is_best = self._sources[index].kind == "best" and self._count(index) > 1
        for places, count in [(self._places(index), 1)] if is_best else self._subsets(index):
            option = Extreme(index, places, not is_best, sign, strike.key)
            self.levels.setdefault(option, []).append((np.array(visit.rows), strike.at(np.array(visit.places))))
            yield option, count

    def _places(self, index: int) -> tuple[int, ...]:
        return self._sources[index].places(self._assets)

    def _count(self, index: int) -> int:
        return len(self._places(index))

    def _is_box(self, index: int) -> bool:
        return self._sources[index].kind != "basket" or (self._count(index) == 1 and self._machine.positive[index])

    def _subsets(self, index: int) -> list[tuple[tuple[int, ...], int]]:
        """At least n assets are above a level so many times as all of each subset are, by inclusion and exclusion."""
        places = self._places(index)
        least = self._sources[index].n or len(places)
        sizes = range(least, len(places) + 1)
        if sum(math.comb(len(places), size) for size in sizes) > _MOST_SUBSETS:
            raise OffGrid(f"its {self._sources[index]} of {len(places)} assets has too many ways to fall")
        return [
            (subset, (-1) ** (size - least) * math.comb(size - 1, least - 1))
            for size in sizes
            for subset in itertools.combinations(places, size)
        ]

    def _regions(self, edges: frozenset[Edge]) -> Iterator[tuple[tuple[Face, ...], int]]:
        """Those whose indicators, times these whole numbers, add up to that of the edges."""

        def terms(edge: Edge) -> list[tuple[tuple[Face, ...], int]]:
            index = edge.line[0][0]
            if len(edge.line) > 1 or not self._is_box(index):
                return [((Face(edge, None),), 1)]
            if self._sources[index].kind == "best" and self._count(index) > 1:
                return [((), 1), ((Face(edge, self._places(index), 1),), -1)]
            return [((Face(edge, places),), count) for places, count in self._subsets(index)]

        for parts in itertools.product(*map(terms, sorted(edges))):
            yield tuple(face for faces, _ in parts for face in faces), math.prod(count for _, count in parts)


def is_idle(entry: Entry) -> bool:
    """Whether it leaves all paths of its state as they are."""
    return (
        entry.flow.kind == "move"
        and entry.flow.what == entry.state
        and not entry.region
        and entry.number.tag == ONE.tag
    )
