"""The rule for each date of a note that its issuer may call.

The choice depends on the note's whole value, so one leg holds all of it. It has a state for each state: whether the
note is knocked in, if that is watched, and how many coupons in a row it has missed, if it has memory.
"""

from typing import Any

import numpy as np

from ..._core.arrays import AnyArray, namespace
from .._legs import Cash, Ending, Leg, Move, Right

_KNOCKED = 0  # Whether such a state is untouched.


def states(note: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each state: whether it is untouched, and its count of missed coupons."""
    counts = len(note.dates) if note.memory else 1
    return np.divmod(np.arange((1 + note._watched) * counts), counts)


def callable_leg(note: Any, assets: int) -> Leg:
    xp, count, (untouched, missed) = namespace(note.dates), len(note.dates), states(note)
    rows, call, coupon = note._rows(), note._each(note.autocall), note._each(note.coupon_barrier)
    last, own = np.arange(len(rows.times)) == len(rows.times) - 1, rows.merged(np.ones(count), 0.0)
    limits = xp.stack([call[-1], xp.minimum(rows.floor[-1], call[-1])]) if note._watched else note._limit()
    shortfall = note._shortfall(limits)

    events = {"call": rows.merged(call, np.inf), "coupon": rows.merged(coupon, np.inf), "safe": rows.floor}
    paying = xp.stack([events["call"], events["coupon"], *(level + 0 * own for level in shortfall.level)], axis=1)
    events = {
        name: level for (name, level), used in zip(events.items(), (1, note.memory, note._watched), strict=True) if used
    }
    levels, moves, gains = _moves(events, own > 0, last, untouched, missed)

    # What each state is paid in each of the `paying` regions, and everywhere.
    kept, ones = (1 + note.bonus) * last[:, None], np.ones((1, len(missed)))
    lost = last[:, None] * shortfall.fixed[untouched][None]
    amounts = [
        *[0 * lost] * len(events),
        rows.merged(1 + note._each(note.premium), 0.0)[:, None] * ones - kept,
        rows.merged(_coupons(note, missed), 0.0),
        *(lost * (untouched == state)[None] for state in range(len(limits))),
        kept - lost,
    ]
    paid, put = rows.merged(note.payments, rows.watched), note._put(shortfall.strike[untouched])
    allowed = rows.merged(note._issuer_calls, False) & ~last
    lower, upper = note._regions(xp.concatenate([levels, paying], axis=1), assets)
    return Leg(
        rows.times,
        rows.live,
        lower,
        upper,
        1.0 * ((untouched == note._watched) & (missed == 0)),
        gains,
        moves,
        Cash(note.notional * xp.stack(amounts, axis=2), paid),
        Ending(put, -shortfall.puts * np.eye(len(missed))),
        Right(allowed, paid, note.notional + 0 * paid),
    )


def _coupons(note: Any, missed: np.ndarray) -> AnyArray:
    """Each date's coupon with what each state is owed, (dates, states). A count that reaches today owes more."""
    coupons, place = note._each(note.coupon), np.arange(len(note.dates))[:, None]
    totals, first = namespace(coupons).cumsum(coupons), np.maximum(place - missed[None], 0)
    return totals[:, None] - (totals - coupons)[first] + note.missed_coupons * (missed[None] >= place)


def _moves(
    events: dict[str, AnyArray], own: AnyArray, last: np.ndarray, untouched: np.ndarray, missed: np.ndarray
) -> tuple[AnyArray, tuple[Move, ...], AnyArray]:
    """The rising levels of each row's regions, the moves, and their gains. None follows the `last` date.

    An event holds from its level up, so the levels part the worst performance into bands. Each region adds the
    difference between the outcomes in the bands on its two sides.
    """
    xp, most = namespace(*events.values(), own), missed.max()
    levels, bands = xp.stack(list(events.values()), axis=1), np.arange(len(events) + 1)
    order = xp.argsort(levels, axis=1)
    ranks = dict(zip(events, xp.argsort(order, axis=1).T, strict=True))

    def holds(name: str, otherwise: bool) -> AnyArray:
        return ranks[name][:, None, None] < bands[None, :, None] if name in ranks else np.full((1, 1, 1), otherwise)

    change = missed[None] - missed[:, None]
    possible = (untouched[None] <= untouched[:, None]) & ((missed[None] == 0) | (change == 0) | (change == 1))
    source, target = (each[None, None] for each in np.nonzero(possible))
    state = xp.where(holds("safe", True), untouched[source], _KNOCKED)
    count = xp.where(holds("coupon", True), 0, np.minimum(missed[source] + 1, most))
    count = xp.where(own[:, None, None], count, missed[source])
    reached = ~holds("call", False) & (untouched[target] == state) & (missed[target] == count)
    outcomes = 1.0 * xp.where(last[:, None, None], source == target, reached)
    pairs = list(zip(source.ravel().tolist(), target.ravel().tolist(), strict=True))
    moves = tuple(Move(*pair, region) for region in (None, *range(len(events))) for pair in pairs)
    gains = xp.diff(outcomes, axis=1, prepend=0 * outcomes[:, :1])
    return xp.take_along_axis(levels, order, axis=1), moves, gains.reshape(len(gains), -1)
