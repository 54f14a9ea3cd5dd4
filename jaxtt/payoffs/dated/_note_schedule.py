"""A note's rule for each date, as a schedule.

Its states say whether the note has been knocked in, if that is watched, and what it owes in missed coupons, if it has
memory. An issuer's choice needs all of them together. Without one the value is linear, which saves states and dates.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, namespace
from ..._core.conditions import Refusal
from ..._core.inputs import SAME_DATE
from ..._core.pytree import replaced
from .._expansion import FAR
from .._rainbow import MinPut
from .._schedule import Cash, Ending, Monitoring, Right, Schedule
from ._indicators import Polynomial, Regions
from ._note_terms import NoteTerms

#: Only refusals rest on this. With more dates, the schedule of a note with memory and an issuer's call fills 1 GB.
_MOST_COUNTED_DATES = 1500


class Payments(NamedTuple):
    """What a note pays, in money. Those on its dates are (dates,).

    Attributes:
        called, redeemed: on its own call, and on the issuer's.
        coupon_unit: for each unit of its coupons. It may be one number.
        kept: at the end, if it was never called.
        losses: if it is then knocked in, each of these pairs is a level of the worst performance, and what is lost
            below that. A level of None is the `loss_limit`.
        puts: it then also loses this many puts on the worst performance, or None.
        paid: when each date's cash is paid.
    """

    called: AnyArray
    redeemed: AnyArray
    coupon_unit: Any
    kept: Any
    losses: list[tuple[AnyArray, AnyArray]]
    puts: AnyArray
    paid: AnyArray


def loss_limit(note: NoteTerms) -> AnyArray:
    """The worst performance on the last date below which a note that is knocked in by then loses."""
    call = note._each(note.autocall)[-1]
    return call if note.knocked_in or note._watched else namespace(call).minimum(note._knock_in_level, call)


def loss_strike(note: NoteTerms) -> AnyArray:
    """The same, below which it gets back less than its notional."""
    return namespace(note.strike).minimum(loss_limit(note), note.strike)


def payments_of(note: NoteTerms) -> Payments:
    """Below the limit it loses 1 + bonus − min(W / strike, 1), which is a fixed amount and some puts."""
    money, fixed = note.notional * note._funded(note._paid), 1 + note.bonus - loss_strike(note) / note.strike
    called, last = money * (1 + note._each(note.premium)), money[-1]
    return Payments(
        called, money, money, last * (1 + note.bonus), [(None, last * fixed)], last / note.strike, note._paid
    )


def schedules(note: NoteTerms, payments: Payments, assets: int) -> tuple[Schedule, ...]:
    """Without a choice, a watched note is one that is knocked in, plus the loss that untouched paths are spared."""
    if note._has_right or not note._watched:
        return (_schedule(note, payments, assets, (False, True)[: 1 + note._watched], whole=True),)
    return tuple(_schedule(note, payments, assets, (untouched,), whole=not untouched) for untouched in (False, True))


def state_of(note: NoteTerms, untouched: bool, missed: int) -> np.ndarray:
    """The weights of one state of a note that its issuer may call."""
    counts = len(note.dates) if note.memory else 1
    return 1.0 * (np.arange((1 + note._watched) * counts) == untouched * counts + missed)


class _Rows(NamedTuple):
    """A note's dates and any that are `watched` for a knock-in, in the `order` of their times."""

    order: AnyArray
    watched: AnyArray

    def merged(self, on_dates: AnyArray, between: Any) -> AnyArray:
        xp = namespace(self.order, on_dates, between)
        return xp.concatenate([on_dates, xp.broadcast_to(between, self.watched.shape + on_dates.shape[1:])])[self.order]


def _watched_rows(note: NoteTerms) -> tuple[_Rows, AnyArray, AnyArray, AnyArray]:
    """With which of them are live, which are watched, and the `spans` of a `Monitoring`.

    A knock-in date on one of the note's own gives way to it, and hands it the barrier.
    """
    xp, dates, own = namespace(note.dates), note._watch_dates, np.ones(len(note.dates), bool)
    apart = ~_among(dates, note.dates)
    keys = xp.concatenate([note.dates, dates - 2 * SAME_DATE * ~apart])
    if not note.continuous:
        rows = _Rows(xp.argsort(keys), dates)
        return rows, rows.merged(own, apart), rows.merged(_among(note.dates, dates), True), None

    # A row that may be a span comes before each date of the note, and before the end of the watch.
    ends = xp.concatenate([note.dates, dates[1:]])
    rows = _Rows(xp.argsort(xp.concatenate([keys, ends - 4 * SAME_DATE]), stable=True), xp.concatenate([dates, ends]))
    times, may_span = rows.merged(note.dates, rows.watched), rows.merged(~own, np.arange(len(rows.watched)) > 1)
    watched = (times >= dates[0] - SAME_DATE) & (times <= dates[1] + SAME_DATE)
    spans = may_span & watched & (times > dates[0] + SAME_DATE) & (xp.diff(times, prepend=0) > SAME_DATE)
    return rows, rows.merged(own, xp.concatenate([apart, np.zeros(len(ends), bool)])), watched, spans


class _Memory(NamedTuple):
    """The states that say what is owed.

    Attributes:
        start: today's weights.
        due: what each is paid with a coupon, on each row.
        paid, missed: the weights with which each goes to each other, after a coupon and after none.
    """

    start: list
    due: list
    paid: dict[tuple[int, int], Any]
    missed: dict[tuple[int, int], Any]

    @classmethod
    def of(cls, note: NoteTerms, rows: _Rows, remembers: bool) -> "_Memory":
        count, coupons = len(note.dates), note._each(note.coupon)
        coupon, own = rows.merged(coupons, 0.0), rows.merged(np.ones(count), 0.0)
        if not remembers:
            return cls([1], [coupon], {(0, 0): 1}, {(0, 0): 1})
        if not note._has_right:  # The second state holds the paths, weighted by what they are owed.
            return cls([1, note.missed_coupons], [coupon, own], {(0, 0): 1}, {(0, 0): 1, (0, 1): coupon, (1, 1): 1})
        if count > _MOST_COUNTED_DATES:
            raise Refusal(
                f"With memory and an issuer's call a note has a state for each of its {count:,} dates, above the "
                f"limit of {_MOST_COUNTED_DATES:,}. Give it fewer dates, or drop one of the two terms."
            )
        # Each state is a count of dates in a row with no coupon. A count that reaches today owes what was due then.
        place, counts = np.arange(count)[:, None], np.arange(count)[None]
        totals = namespace(coupons).cumsum(coupons)
        due = totals[:, None] - (totals - coupons)[np.maximum(place - counts, 0)]
        due = rows.merged(due + note.missed_coupons * (counts >= place), 0.0)
        missed = {(n, n): 1 - own for n in range(count)} | {(n, n + 1): own for n in range(count - 1)}
        return cls([1] + [0] * (count - 1), list(due.T), {(n, 0): 1 for n in range(count)}, missed)


def _schedule(note: NoteTerms, payments: Payments, assets: int, touches: tuple[bool, ...], whole: bool) -> Schedule:
    """With a state for each of the `touches`, which say whether a path is untouched.

    Unless it is `whole`, it pays only the loss that those paths are spared.
    """
    xp, own = namespace(note.dates), np.ones(len(note.dates), bool)
    rows, live, watched = _Rows(np.arange(len(own)), np.zeros(0)), own, ~own
    rows, live, watched, spans = _watched_rows(note) if any(touches) else (rows, live, watched, None)
    last, memory = np.arange(len(live)) == len(live) - 1, _Memory.of(note, rows, note.memory and whole)

    levels: dict[str, AnyArray] = {}

    def reaches(name: str, level: AnyArray) -> Polynomial:
        """That each performance is at or above this level, which may run over the rows and then over the assets."""
        level = note._threshold(level).reshape(*level.shape, *(1,) * (2 - level.ndim)) * np.ones((len(live), 1))
        levels[name] = level + note._log_fixings(assets)[None]
        return Polynomial.event(name)

    call, barrier = (rows.merged(note._each(level), np.inf) for level in (note.autocall, note.coupon_barrier))
    safe, called = reaches("safe", xp.where(watched[:, None], note.knock_in.reshape(1, -1), 0.0)), reaches("call", call)
    coupon, called_or_coupon = reaches("coupon", barrier), reaches("either", xp.minimum(call, barrier))
    limit = called if note.knocked_in or note._watched else reaches("limit", loss_limit(note))
    loss = sum(
        (1 - (limit if level is None else reaches(f"loss {number}", level))) * amount
        for number, (level, amount) in enumerate(payments.losses)
    )

    unit = payments.coupon_unit if np.ndim(payments.coupon_unit) == 0 else rows.merged(payments.coupon_unit, 0.0)
    states = list(itertools.product(touches, range(len(memory.start))))
    numbers, moves, cash, puts = {state: number for number, state in enumerate(states)}, {}, [], []
    for untouched, owed in states:
        # A state that only weights the paths by what they are owed is paid nothing else.
        counts = whole and (note._has_right or owed == 0)
        spared = safe * int(untouched) - int(counts)
        redemption = called * rows.merged(payments.called, 0.0) + (1 - called) * (payments.kept * last)
        coupons = coupon * memory.due[owed] * unit
        cash.append(coupons * int(whole) + redemption * int(counts) + spared * loss * last)
        puts.append(spared)
    for pair in {**memory.paid, **memory.missed}:
        goes_on = (called_or_coupon - called) * memory.paid.get(pair, 0)
        goes_on += (1 - called_or_coupon) * memory.missed.get(pair, 0)
        for before, after in itertools.combinations_with_replacement(touches[::-1], 2):
            share = (safe if after else 1 - safe) if before else 1
            moves[numbers[before, pair[0]], numbers[after, pair[1]]] = goes_on * share

    regions, paid = Regions.of(levels, [*moves.values(), *cash, *puts]), rows.merged(payments.paid, rows.watched)
    ending = right = monitoring = None
    if payments.puts is not None:
        put, holding = _put(note), payments.puts * np.ones((1, 1))
        if note._has_right:
            ending = Ending(put, holding, amounts=regions.amounts(puts)[-1])
        else:
            ending = Ending(put, -holding) if whole else Ending(put, holding, sides=(0,))
    if note._has_right:
        right = Right(rows.merged(note._issuer_calls, False) & ~last, paid, rows.merged(payments.redeemed, 0.0))
    if any(touches):
        floor = note._threshold(note.knock_in) + note._log_fixings(assets)
        guarded = np.array(["safe" in events for events in regions.sets])
        monitoring = Monitoring.of(floor, 0 * floor + FAR, guarded, watched, rows.merged(~own, True), spans)
    start = [(untouched == touches[-1]) * memory.start[owed] * np.ones(()) for untouched, owed in states]
    return Schedule(
        rows.merged(note.dates, rows.watched),
        live,
        *regions.ends(),
        namespace(*start).stack(start),
        *regions.moves(moves),
        Cash(regions.amounts(cash), paid),
        ending,
        right,
        monitoring,
    )


def _put(note: NoteTerms) -> MinPut:
    fields = {"strike": loss_strike(note)[None], "maturity": note._paid[-1], "weights": 1 / note.fixings}
    return replaced(object.__new__(MinPut), **fields, labels=None, _fingerprint=None)


def _among(times: AnyArray, others: AnyArray) -> AnyArray:
    """Whether each of the `times` is one of the increasing `others`."""
    xp = namespace(times, others)
    nearest = others[xp.minimum(xp.searchsorted(others, times - SAME_DATE), len(others) - 1)]
    return abs(nearest - times) <= SAME_DATE
