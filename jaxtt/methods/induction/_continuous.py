"""Dates that stand for a continuous watch or for American exercise, and the extrapolation to no gap between them.

The error is a series in the gap. With a barrier that is shifted as in `_monitoring.py`, and with a right, it starts
with the gap itself. With jumps no shift holds, and it starts with the root. Extrapolation takes off the first terms.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray
from ..._core.inputs import SAME_DATE
from ...payoffs._schedule import Schedule
from ._monitoring import Extrapolation, Thinning, richardson

#: The error estimate rests on these. The shift fails while a step is long beside the spot's distance from the barrier.
#: So from today the dates are even in t / T + this·log(1 + t / t₀), where t₀ is the time in which the second figure
#: as a volatility covers that distance, but at least the third's share of T. A cut's distance is taken for the last.
_GRADING, _FAST, _SOONEST, _CUT_DISTANCE = 0.08, 0.8, 3e-5, 0.02
#: By how many times the error may exceed the gap between two extrapolations. The terms that are left from the first
#: dates and from the last may cancel. Where paths enter a region by its corner, the power may be 0.6.
_SAFETY, _CORNER_SAFETY = 1.3, 2.0
_CHANCE_SHARE = 0.003  # Of the finest two prices' gap. It is added, as extrapolations may agree by chance.


class _Stretch(NamedTuple):
    """The terms of the `row` hold between two places in the pool of times."""

    row: int
    start: int
    end: int
    steps: int


def monitoring_dates(
    schedule: Schedule, ex_dates: np.ndarray, spot: AnyArray, periods: float, may_shift: bool
) -> tuple[tuple[Thinning, ...], Extrapolation]:
    """Ever fewer dates, of which the last have about so many `periods`. It runs on the host."""
    assert schedule.monitoring is not None
    pool, moves = np.concatenate([schedule.times, ex_dates, [0.0]]), schedule.monitoring.moves
    has_barrier = bool(np.any(moves) or schedule.monitoring.cuts is not None)
    powers = (1.0,) if not has_barrier else (1.0, 1.5) if may_shift else (0.5, 1.0)
    factors = 2 ** np.arange(len(powers) + 2)[::-1]
    stretches = _stretches(schedule, pool, periods)
    distances = abs(schedule.monitoring.barrier - np.log(spot))[moves != 0]
    distance = distances.min(initial=np.inf if schedule.monitoring.cuts is None else _CUT_DISTANCE)
    thinnings = tuple(_thinning(schedule, pool, stretches, factor, distance, may_shift) for factor in factors)

    gaps, numbers = 1 / factors, np.arange(len(factors))
    weights, rough = (richardson(gaps, each, powers) for each in (numbers[:-1], numbers[1:]))
    widens = schedule.lower.shape[2] > 1 and (np.any(moves[:, :, 0] < 0) or np.any(moves[:, :, 1] > 0))
    errors = [
        (weights - rough) * (_CORNER_SAFETY if widens else _SAFETY),
        _CHANCE_SHARE * (1.0 * (numbers == 0) - (numbers == 1)),
    ]
    return thinnings, Extrapolation(weights, rough, np.array(errors))


def _stretches(schedule: Schedule, pool: np.ndarray, periods: float) -> list[_Stretch]:
    """A price drops on an ex-date, so one ends there."""
    assert schedule.monitoring is not None
    dates, found = len(schedule.times), []
    for row in np.flatnonzero(schedule.monitoring.spans):
        start = row - 1 if row and pool[row - 1] > 0 else len(pool) - 1
        inside = (pool[dates:] > pool[start] + SAME_DATE) & (pool[dates:] < pool[row] - SAME_DATE)
        breaks = dates + np.flatnonzero(inside)
        breaks = breaks[np.argsort(pool[breaks])]
        breaks = breaks[np.diff(pool[breaks], prepend=0) > SAME_DATE]
        found += [(row, *ends) for ends in itertools.pairwise([start, *breaks, row])]
    lengths = np.array([pool[end] - pool[start] for _, start, end in found])
    counts = np.maximum(np.round(periods * lengths / lengths.sum()), 1).astype(int)
    return [_Stretch._make([*each, count]) for each, count in zip(found, counts, strict=True)]


def _graded(count: int, factor: int, first: float) -> np.ndarray:
    """The shares of a stretch at which its steps end. `first` is t₀ / T, and about `count` late steps would fill it."""
    shares = np.append(0, np.geomspace(_SOONEST**2, 1, 1 << 14))
    clock = shares + _GRADING * np.log1p(shares / first)
    steps = factor * round(count * clock[-1])
    return np.interp(np.arange(1, steps + 1) / steps, clock / clock[-1], shares)


def _thinning(
    schedule: Schedule, pool: np.ndarray, stretches: list[_Stretch], factor: int, distance: float, shifts: bool
) -> Thinning:
    """A stretch's last date is the schedule's next row, or an ex-date."""
    found, follows = [], False
    for row, live in enumerate(schedule.live):
        own = [each for each in stretches if each.row == row]
        for each in own:
            first = (distance / _FAST) ** 2 / pool[each.end] if pool[each.start] == 0 else np.inf
            shares = _graded(each.steps, factor, max(first, _SOONEST))[: None if each.end != row else -1]
            found += [(row, each.start, each.end, share, True) for share in shares]
        if live:
            found.append((row, row, row, 0.0, follows))
        follows = bool(own) or (follows and not live)
    source, before, after, share, is_watched = map(np.array, zip(*found, strict=True))
    sides = np.stack([is_watched, np.append(is_watched[1:], False)], axis=1) * shifts
    return Thinning(source, before, after, share, np.zeros(len(source)), sides / np.maximum(sides.sum(1), 1)[:, None])
