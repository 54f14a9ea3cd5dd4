"""Fills the arrays of one schedule from its entries."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, namespace
from ..._core.pytree import replaced
from .._expansion import FAR, TIE
from .._rainbow import MaxCall, MaxPut, MinCall, MinPut
from .._schedule import Cash, Choices, Cuts, Ending, Monitoring, Move, Payouts, Right, Schedule, log_level
from ._cases import TODAY
from ._entries import Entries, Entry, Extreme, Face, State, is_idle
from ._forms import ARITHMETIC, EQUAL, folded
from ._machine import Machine
from ._symbols import Number, OffGrid
from ._tables import Slots, table

#: Only the choice of method rests on these: the most regions on one date, and the most states beside choices, which
#: weigh them all at once.
_MOST_REGIONS, _MOST_CHOOSING = 48, 48
_OPTIONS = {(True, -1): MinPut, (True, 1): MinCall, (False, -1): MaxPut, (False, 1): MaxCall}


class _Watch(NamedTuple):
    """The fields of a `Monitoring` that follow from the regions."""

    barrier: AnyArray
    moves: AnyArray
    cuts: AnyArray


class Builder:
    """Of one schedule. The options of its `ending`, if it has one, are among its `own` entries."""

    def __init__(
        self,
        machine: Machine,
        entries: Entries,
        assets: int,
        start: dict[State, Number],
        own: list[Entry],
        ending: list[Entry] | None,
    ) -> None:
        self._machine, self._sheet, self._entries, self._assets = machine, machine.sheet, entries, assets
        self._start, self._ending, self._count = start, ending, len(machine.dates)
        own = own if ending else list(map(_boxed, own))
        self._own = {
            kind: [each for each in own if each.flow.kind == kind and each.state is not None]
            for kind in ("move", "cash", "price", "option", "choice")
        }
        self._gains = [each for each in own if each.state is None]
        ordered = (ending or []) + [each for part in self._own.values() for each in part]
        states = [each.state for each in ordered] + [each.flow.what for each in own if each.flow.kind == "move"]
        self._states = {
            state: number for number, state in enumerate(dict.fromkeys([*states, *[(0, None)] * (not states)]))
        }
        regions = [(e.region, e.rows) for e in ordered] + [(e.flow.what.box, e.rows) for e in self._own["option"]]
        self._regions = Slots(self._count, (each for each in regions if each[0]), least=1)
        self._payments = Slots(
            self._count, ((e.flow.where, e.rows) for e in own if e.flow.kind in ("cash", "price", "option")), least=1
        )
        if self._regions.width > _MOST_REGIONS:
            raise OffGrid(f"its conditions make more than {_MOST_REGIONS} regions on one date")
        if self._gains and len(self._states) > _MOST_CHOOSING:
            raise OffGrid(f"it has more than {_MOST_CHOOSING} states beside a choice that is no plain call")
        if ending:
            self._own["option"] = []
        self._times = self._sheet.dates[machine.dates]
        self._level = functools.cache(self._level)  # type: ignore[method-assign]

    def schedule(self) -> Schedule:
        machine, sheet = self._machine, self._sheet
        paid = self._payments.gathered({key: self._paid(key) for key in self._payments.keys}, self._times)
        cash = Cash(self._amounts(self._own["cash"]), paid)
        (payouts, columns), (lower, upper, cuts, watch) = self._payouts(), self._bounds()
        choices = self._choices(columns)
        if paid.shape[1] == 1 and payouts is None and choices is None and sheet.funding_spread is None:
            cash = Cash(cash.amounts[:, 0], paid[:, 0])
        start = table(
            (len(self._states),), (((self._states[s],), n) for s, n in self._start.items() if s in self._states)
        )
        monitoring = None
        if watch is not None:
            never, spans = np.zeros(self._count, bool), machine.spans if machine.spans.any() else None
            own = self._payments.gathered({key: never | (key is not None) for key in self._payments.keys}, never)
            calls = np.isin(machine.calls, [n for n, each in enumerate(sheet._clauses) if each.paid is not None])
            fixed = own.reshape(cash.paid.shape), calls
            monitoring = Monitoring(
                watch.barrier, watch.moves, machine.watched, machine.alone, spans, watch.cuts, fixed
            )
        whole = Schedule(
            self._times,
            ~machine.spans,
            lower,
            upper,
            start * machine.decide.factor(),
            *self._moves(),
            cash,
            self._last(payouts is not None or cuts is not None),
            self._right(),
            monitoring,
            cuts,
            payouts,
            choices,
            sheet.funding_spread,
            (self._regions.early, columns["early"]),
        )
        whole = whole._at(rows := self._busy_rows())
        return replaced(whole, monitoring=whole.monitoring if self._watches(rows) else None)

    def _busy_rows(self) -> np.ndarray:
        """A state that has no entry on a row loses its paths there, so only rows that all leave alone are idle."""
        machine = self._machine
        busy, moving = machine.calls >= 0, np.zeros((self._count, len(self._states)), bool)
        for entry in self._gains + [each for part in self._own.values() for each in part]:
            if entry.state is not None and is_idle(entry):
                moving[entry.rows, self._states[entry.state]] = True
            else:
                busy[entry.rows] = True
        for visit in machine.visits:
            for state, number in self._states.items():
                if state is not None and state[0] == visit.state:
                    busy[visit.rows] |= ~moving[visit.rows, number]
        spans = busy & machine.spans
        busy[-1] = True
        return np.flatnonzero(busy | np.roll(spans, 1) | np.roll(spans, -1))

    def _watches(self, rows: np.ndarray) -> bool:
        return bool(
            self._machine.spans[rows].any() or (self._machine.alone[rows].any() and not self._machine.spans.any())
        )

    def _paid(self, key: int | None) -> AnyArray:
        """The payment dates of this number, on every row."""
        if key is None or key == TODAY:
            return self._times * (key is None)
        clause = next(each for each in self._sheet._clauses if each.paid == key)
        return self._sheet._paid(clause)[clause.places(self._machine.dates)]

    def _place(self, entry: Entry) -> tuple:
        """Its rows, its state, and its region on each. The last region is everywhere."""
        region = self._regions.at(entry.region, entry.rows) if entry.region else self._regions.width
        return entry.rows, self._states[entry.state], region  # type: ignore[index]

    def _amounts(self, entries: list[Entry], *columns: Slots) -> AnyArray:
        """(rows, payments, states, regions + 1), and then the `columns` of what they name, if any."""

        def place(entry: Entry) -> tuple:
            rows, *rest = self._place(entry)
            return (
                rows,
                self._payments.at(entry.flow.where, rows),
                *rest,
                *(own.at(entry.flow.what, rows) for own in columns),
            )

        shape = (
            self._count,
            self._payments.width,
            len(self._states),
            self._regions.width + 1,
            *(c.width for c in columns),
        )
        return table(shape, ((place(each), each.number) for each in entries))

    def _moves(self) -> tuple[AnyArray, tuple[Move, ...]]:
        numbers: dict[Move, int] = {}
        cells = []
        for entry in self._own["move"]:
            rows, source, regions = self._place(entry)
            regions = np.broadcast_to(regions, rows.shape)
            for region in np.unique(regions).tolist():
                move = Move(source, self._states[entry.flow.what], region if entry.region else None)
                cells.append(
                    (
                        (rows[regions == region], numbers.setdefault(move, len(numbers))),
                        entry.number.at(regions == region),
                    )
                )
        for state in set(self._states.values()) - {move.source for move in numbers if move.source == move.target}:
            numbers[Move(state, state, None)] = len(numbers)
        return table((self._count, len(numbers)), cells), tuple(numbers)

    def _level(self, key: Hashable) -> AnyArray:
        """An edge's level or an option's strike, on every row."""
        return table((self._count,), (((rows,), each) for rows, each in self._entries.levels[key]), 1.0)

    def _weights(self, index: int, places: Sequence[int] | None = None) -> AnyArray:
        weights = self._sheet._underlyings[index].on_all(self._assets)
        return weights if places is None else weights * np.isin(np.arange(self._assets), places)

    def _bounds(self) -> tuple[AnyArray, AnyArray, Cuts | None, _Watch | None]:
        """The regions' two ends and their cuts, and how a watch moves those."""
        regions, shape = self._regions, (self._count, self._assets)
        far = np.array([-FAR, FAR])[None, :, None] * np.ones((self._count, 2, self._assets))
        boxes, barriers, moves = {}, {}, {}
        for region in regions.keys:
            ends, watched, move = list(far.swapaxes(0, 1)), list(far.swapaxes(0, 1)), [np.zeros(shape)] * 2
            for face in (each for each in region if each.places is not None):
                logs, sign = self._log_prices(face), 1 - 2 * face.side
                xp = namespace(logs, *ends)
                ends[face.side] = xp.where(sign * (logs - ends[face.side]) > 0, logs, ends[face.side])
                if face.edge.move:
                    binds = sign * (logs - watched[face.side]) > 0
                    watched[face.side] = xp.where(binds, logs, watched[face.side])
                    move[face.side] = xp.where(binds, face.edge.move, move[face.side])
            boxes[region], barriers[region], moves[region] = (
                namespace(*own).stack(own, axis=1) for own in (ends, watched, move)
            )
        ends, (cuts, shifts) = regions.gathered(boxes, far), self._cuts()
        watch = None
        if self._machine.watched.any():
            watch = _Watch(regions.gathered(barriers, far), regions.gathered(moves, 0 * far), shifts)
        return ends[:, :, 0], ends[:, :, 1], cuts, watch

    def _log_prices(self, face: Face) -> AnyArray:
        """(rows, d). A price at the level itself is above it, unless the edge is strict."""
        weights, is_own = self._weights(face.edge.line[0][0]), np.isin(np.arange(self._assets), face.places)  # type: ignore[arg-type]
        xp = namespace(weights, level := log_level(self._level(face.edge)))
        logs = level[:, None] - xp.log(xp.where(is_own, weights, 1))[None] + (TIE if face.edge.strict else -TIE)
        return xp.where(is_own[None], logs, (2 * face.side - 1) * FAR)

    def _cuts(self) -> tuple[Cuts | None, AnyArray]:
        """With the moves of a watch. A spare one holds everywhere."""
        edges = {region: [face.edge for face in region if face.places is None] for region in self._regions.keys}
        if not (width := max(map(len, edges.values()), default=0)):
            return None, None
        spare = np.concatenate([np.zeros((self._count, self._assets)), np.tile([-1.0, 0.0], (self._count, 1))], axis=1)

        def cut(edge: Any) -> AnyArray:
            """The weights, the level and the move, side by side."""
            factors = (
                table((self._count,), (((r,), n) for r, n in self._entries.factors[edge, i])) for i, _ in edge.line
            )
            weights = sum(
                own[:, None] * self._weights(index)[None] for own, (index, _) in zip(factors, edge.line, strict=True)
            )
            level = self._level(edge)
            level = level + (EQUAL if edge.strict else -EQUAL) * abs(level)
            return namespace(weights, level).concatenate([weights, level[:, None], edge.move + spare[:, -1:]], axis=1)

        def stacked(own: list) -> AnyArray:
            rows = [*map(cut, own), *[spare] * (width - len(own))]
            return namespace(*rows).stack(rows, axis=1)

        found = self._regions.gathered({region: stacked(own) for region, own in edges.items()}, stacked([]))
        is_watched = any(edge.move for own in edges.values() for edge in own)
        return Cuts(found[..., :-2], found[..., -2]), found[..., -1] if is_watched else None

    def _payouts(self) -> tuple[Payouts | None, dict[str, Any]]:
        """With the slots of the underlyings and the options that any entry names, and how many payouts come early."""
        named = {
            kind: self._own[kind] + [e for e in self._gains if e.flow.kind == kind] for kind in ("price", "option")
        }
        if not any(named.values()):
            return None, {"early": 0}
        prices = Slots(self._count, ((each.flow.what, each.rows) for each in named["price"]))
        options = Slots(
            self._count, ((each.flow.what, each.rows) for each in named["option"]), kind=lambda own: own[2:4]
        )
        unit, units = np.ones(self._count), np.ones((self._count, self._assets))
        columns = {
            "price": prices,
            "option": options,
            "weights": prices.gathered({key: self._weights(key)[None] * units for key in prices.keys}, units),
            "early": self._assets + options.early if prices.early or options.early else 0,
        }
        weights = options.gathered(
            {key: self._weights(key.underlying, key.places)[None] * units for key in options.keys}, units
        )
        strikes = options.gathered({key: self._level(key._replace(box=())) for key in options.keys}, unit)
        boxes = {key: self._regions.at(key.box, np.arange(self._count)) if key.box else -unit for key in options.keys}
        amounts = _in_assets(columns["weights"], *(self._amounts(self._own[kind], columns[kind]) for kind in named))
        grows = self._entries.grows or any(each.sign > 0 for each in options.keys)
        return Payouts(amounts, weights, strikes, options.gathered(boxes, -unit), tuple(options.kinds), grows), columns

    def _choices(self, columns: dict[str, Any]) -> Choices | None:
        if not self._gains:
            return None
        gains = sorted(self._gains, key=lambda each: each.region)
        own, states = Slots(self._count, ((each.region, each.rows) for each in gains)), len(self._states)

        def money(kind: str) -> AnyArray:
            def place(entry: Entry) -> tuple:
                column = 0 if kind == "cash" else columns[kind].at(entry.flow.what, entry.rows)
                return (
                    entry.rows,
                    self._payments.at(entry.flow.where, entry.rows),
                    own.at(entry.region, entry.rows),
                    column,
                )

            shape = self._count, self._payments.width, own.width, 1 if kind == "cash" else columns[kind].width
            return table(shape, ((place(each), each.number) for each in gains if each.flow.kind == kind))

        def value(entry: Entry) -> tuple:
            what = entry.flow.what
            column = self._states[what] if entry.flow.kind == "move" else states + own.at(what, entry.rows)
            return (entry.rows, own.at(entry.region, entry.rows), column), entry.number

        parts = [money("cash")] + (
            [_in_assets(columns["weights"], money("price"), money("option"))] if "price" in columns else []
        )
        held = (((*self._place(each), own.at(each.flow.what, each.rows)), each.number) for each in self._own["choice"])
        return Choices(
            table((self._count, states, self._regions.width + 1, own.width), held),
            namespace(*parts).concatenate(parts, axis=3),
            table(
                (self._count, own.width, states + own.width),
                (value(e) for e in gains if e.flow.kind in ("move", "choice")),
            ),
            np.isin(np.arange(self._count), np.concatenate([each.rows for each in gains])),
            self._machine.depth,
        )

    def _right(self) -> Right | None:
        calls, sheet = self._machine.calls, self._sheet
        if not np.any(calls >= 0):
            return None
        amounts, paid = np.zeros(self._count), self._times
        for number in np.unique(calls[calls >= 0]):
            clause = sheet._clauses[number]
            own = folded(clause.pay or 0, ARITHMETIC | {"number": sheet._numbers.__getitem__}) * np.ones(
                len(clause.rows)
            )
            amounts = amounts + (calls == number) * own[clause.places(self._machine.dates)]
            paid = namespace(paid, sheet._paid(clause)).where(calls == number, self._paid(clause.paid), paid)
        return Right(calls >= 0, paid, amounts * sheet._funded(paid))

    def _last(self, needs_nodes: bool) -> Ending | None:
        """A train of a value, and a policy, need one even if it pays nothing."""
        entries, has_calls = self._ending, np.any(self._machine.calls >= 0)
        shape = len(self._states), self._regions.width + 1
        if not entries:
            if not has_calls or needs_nodes:
                return None
            return Ending(
                _option(MinPut, np.ones(1), self._times[-1], np.ones(self._assets)),
                np.ones((1, 1)),
                amounts=np.zeros(shape),
            )
        first: Extreme = entries[0].flow.what
        paid = self._paid(entries[0].flow.where)[-1]
        strikes = namespace(*self._sheet._numbers).stack(
            [self._level(each.flow.what)[-1] for each in entries[: 1 if has_calls else None]]
        )
        option = _option(_OPTIONS[first.is_lowest, first.sign], strikes, paid, self._weights(first.underlying))
        funded = self._sheet._funded(paid) * np.ones((1, 1))
        if has_calls:
            amounts = table((1, *shape), (((0 * e.rows, *self._place(e)[1:]), e.number) for e in entries))
            return Ending(option, funded, amounts=amounts[0])
        holding = table(
            (1, len(entries)), (((0 * each.rows, place), each.number) for place, each in enumerate(entries))
        )
        return Ending(option, funded * holding, tuple(sorted({face.side for face in entries[0].region})))


def _boxed(entry: Entry) -> Entry:
    """An option takes its region's box into itself. A product of the two, each smoothed apart, would be rough."""
    if entry.flow.kind != "option" or entry.state is None:
        return entry
    box, cuts = (tuple(face for face in entry.region if (face.places is None) == is_cut) for is_cut in (False, True))
    return entry._replace(region=cuts, flow=entry.flow._replace(what=entry.flow.what._replace(box=box)))


def _in_assets(weights: AnyArray, prices: AnyArray, options: AnyArray) -> AnyArray:
    """The amounts of each asset and then of each option, from those of the underlyings with these `weights`."""
    xp = namespace(prices, options, weights)
    return xp.concatenate([xp.einsum("n...k,nkd->n...d", prices, weights), options], axis=-1)


def _option(kind: type, strike: AnyArray, maturity: AnyArray, weights: AnyArray) -> Any:
    fields = {"strike": strike, "maturity": maturity, "weights": weights}
    return replaced(object.__new__(kind), **fields, labels=None, _fingerprint=None, _anchor=None)
