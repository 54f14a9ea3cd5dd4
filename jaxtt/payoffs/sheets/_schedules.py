"""Deals a sheet's entries out to its schedules.

Without a choice, states that never mix have schedules of their own, each on the dates on which it does something.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from .._schedule import Schedule
from ._builder import Builder
from ._entries import Entries, Entry, State
from ._machine import Machine
from ._symbols import ONE, Number

#: Only speed rests on this: the most assets on which several last options are cheaper at nodes than by a sweep each.
_MOST_AT_NODES = 3


def schedules_of(machine: Machine, assets: int) -> tuple[Schedule, ...]:
    entries = Entries(machine, assets)
    start: dict[State, Number] = {(0, None): ONE} | {
        (0, name): each for name, each in machine.start.items() if each.tag
    }
    found: list[Schedule] = []
    parts: Sequence[tuple[list[Entry], list[Entry] | None]]
    for own in [entries.all] if machine.sheet._has_right else _apart(entries.all, start):
        groups = _last_options(machine, own, assets)
        if groups and len(groups) > 1 and assets > _MOST_AT_NODES and not machine.sheet._has_right:
            moves = [each for each in own if each.flow.kind == "move"]
            cash = [each for each in own if each.flow.kind == "cash"]
            parts = [(_useful(moves + cash * (not place) + group, start), group) for place, group in enumerate(groups)]
        else:
            parts = [(own, groups[0] if groups and len(groups) == 1 else None)]
        found += [Builder(machine, entries, assets, start, *part).schedule() for part in parts]
    return tuple(found)


def _reached(states: Iterable[State], pairs: list[tuple[State, State]]) -> set[State]:
    found = set(states)
    while more := {target for source, target in pairs if source in found} - found:
        found |= more
    return found


def _pairs(entries: Sequence[Entry]) -> list[tuple[Any, Any]]:
    return [*dict.fromkeys((each.state, each.flow.what) for each in entries if each.flow.kind == "move")]


def _useful(entries: list[Entry], start: Iterable[State]) -> list[Entry]:
    """Those of the states that a path can reach, and from which it can still be paid."""
    pairs, paid = _pairs(entries), (each.state for each in entries if each.flow.kind != "move")
    kept = _reached(start, pairs) & _reached(paid, [pair[::-1] for pair in pairs])  # type: ignore[arg-type]
    return [each for each in entries if each.state in kept and (each.flow.kind != "move" or each.flow.what in kept)]


def _apart(entries: list[Entry], start: Iterable[State]) -> list[list[Entry]]:
    left, found = _useful(entries, start), []
    pairs = [each for pair in _pairs(left) for each in (pair, pair[::-1])]
    while left:
        states = _reached([left[0].state], pairs)  # type: ignore[list-item]
        found.append([each for each in left if each.state in states])
        left = [each for each in left if each.state not in states]
    return found or [[]]


def _last_options(machine: Machine, entries: list[Entry], assets: int) -> list[list[Entry]] | None:
    """The options among the entries, in groups that one `Ending` can hold. None if something needs the nodes anyway."""
    groups: dict[Hashable, list[Entry]] = {}
    for entry in entries:
        if entry.flow.kind in ("price", "choice") or any(face.places is None for face in entry.region):
            return None
        if entry.flow.kind == "option":
            option = entry.flow.what
            if entry.rows[0] < len(machine.dates) - 1 or len(option.places) < assets:
                return None
            if (
                machine.sheet._has_right
                and assets <= _MOST_AT_NODES
                and not all(face.edge.move for face in entry.region)
            ):
                return None
            key = option if machine.sheet._has_right else (option._replace(strike=""), entry.state, entry.region)
            groups.setdefault((key, entry.flow.where), []).append(entry)
    return list(groups.values())
