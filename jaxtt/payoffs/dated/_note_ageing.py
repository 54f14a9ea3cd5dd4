"""What a note's past dates have decided."""

import numpy as np

from ..._core.arrays import AnyArray, to_host
from ..._core.pytree import replaced
from .._contract import Contract
from .._history import History
from ._note_terms import BY_DATE, NoteTerms


def aged_note(note: NoteTerms, history: History) -> Contract:
    """Its issuer has not called it, or it would be on no book."""
    known: NoteTerms = to_host(note)  # type: ignore[assignment]
    today, days, paid = history.today, note._days(note.dates), note._days(note._paid)
    past, missed = int(np.sum(days < today.day)), note.missed_coupons
    fixed: list[tuple[int, AnyArray]] = []
    barriers, calls = known._each(known.coupon_barrier), known._each(known.autocall)

    for number in range(past * history.replays):
        closes, coupon = history.closes([days[number]])[0], note._each(note.coupon)[number]
        if _reaches(known, closes, barriers[number]):
            fixed.append((paid[number], coupon + missed))
            missed = 0 * missed
        elif note.memory:
            missed = missed + coupon
        if _reaches(known, closes, calls[number]):
            return note._owing(history, [*fixed, (paid[number], 1 + note._each(note.premium)[number])], None)

    is_knocked = note.knocked_in or _is_knocked(known, history)
    if past == len(days):
        worst = (closes / note.fixings).min() / note.strike
        last = (worst if to_host(worst) < 1 else 1.0) if is_knocked else 1 + note.bonus  # type: ignore[operator]
        return note._owing(history, [*fixed, (paid[-1], last)], None)

    fields = {name: value[past:] for name in BY_DATE if (value := getattr(note, name)).ndim}
    fields |= {"dates": today.times(days[past:]), "missed_coupons": missed, "knocked_in": is_knocked}
    if note.payment_dates is not None:
        fields["payment_dates"] = today.times(paid[past:])
    if isinstance(note.issuer_call, tuple):
        fields["issuer_call"] = note.issuer_call[past:]
    if note.knock_in_dates is not None:
        fields["knock_in_dates"], fields["continuous"] = note._left(note.knock_in_dates, history)
    return note._owing(history, fixed, replaced(note, **fields))


def _reaches(note: NoteTerms, closes: np.ndarray, level: AnyArray) -> bool:
    return bool(np.all(np.log(closes) - np.log(note.fixings) > note._threshold(level)))


def _is_knocked(note: NoteTerms, history: History) -> bool:
    if not np.any(note.knock_in):
        return False
    watched = note.dates[-1:] if note.knock_in_dates is None else note.knock_in_dates
    days = note._past(watched, history)
    return not all(_reaches(note, history.closes([day], note.continuous)[0], note.knock_in) for day in days)
