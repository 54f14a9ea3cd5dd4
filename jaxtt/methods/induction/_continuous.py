"""Dates that stand for a continuous watch or for American exercise, and the extrapolation to no gap between them.

The error is a series in the gap. With a barrier that is shifted as in `_monitoring.py`, and with a right, it starts
with the gap itself. With jumps no shift holds, and it starts with the root. Extrapolation takes off the first terms.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import AnyArray
from ..._core.inputs import SAME_DATE
from ...payoffs._schedule import Schedule
from ._monitoring import Extrapolation, Thinning, richardson

#: The error estimate rests on these. The shift fails while a step is long beside the spot's distance from the barrier.
#: So from today the dates are even in t / T + this·log(1 + t / t₀), where t₀ is the time in which the second figure
#: as a volatility covers that distance, but at least the third's share of T. A cut's distance is taken for the last.
_GRADING, _FAST, _SOONEST, _CUT_DISTANCE = 0.08, 0.8, 3e-5, 0.02
#: Paths whose variance is near 0 may linger at a barrier, which adds a power of the gap that is not extrapolated.
#: Below the first figure that power counts: it is taken to be at least the second, and the dates are graded towards
#: the end as they are from today, with the third for t₀ / T.
SMOOTH_CORNER, _LEAST_POWER, _LATEST = 1.5, 0.01, 0.003
_LONGEST_HALVED = 1.5  # A step is halved while it is this many times longer than such dates have it.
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
    schedule: Schedule, ex_dates: np.ndarray, spot: AnyArray, periods: float, may_shift: bool, corner: float | None
) -> tuple[tuple[Thinning, ...], Extrapolation]:
    """Ever fewer dates, of which the last have about so many `periods`. It runs on the host.

    Under a stochastic variance there is a `corner` power. The steps of a stretch then differ only by powers of two, so
    that they have few lengths.
    """
    assert schedule.monitoring is not None
    pool, moves = np.concatenate([schedule.times, ex_dates, [0.0]]), schedule.monitoring.moves
    has_barrier = bool(np.any(moves) or schedule.monitoring.cuts is not None)
    powers = (1.0,) if not has_barrier else (1.0, 1.5) if may_shift else (0.5, 1.0)
    factors = 2 ** np.arange(len(powers) + 2)[::-1]
    stretches = _stretches(schedule, pool, periods)
    distances = abs(schedule.monitoring.barrier - np.log(spot))[moves != 0]
    distance = distances.min(initial=np.inf if schedule.monitoring.cuts is None else _CUT_DISTANCE)
    graded = _graded if corner is None else functools.partial(_halved, _LATEST if corner < SMOOTH_CORNER else np.inf)
    thinnings = tuple(
        _thinning(schedule, pool, stretches, functools.partial(graded, factor), distance, may_shift)
        for factor in factors
    )

    gaps, numbers = 1 / factors, np.arange(len(factors))
    weights, rough = (richardson(gaps, each, powers) for each in (numbers[:-1], numbers[1:]))
    widens = schedule.lower.shape[2] > 1 and (np.any(moves[:, :, 0] < 0) or np.any(moves[:, :, 1] > 0))
    slowness = 0 if corner is None else _SAFETY / (2 ** np.clip(corner, _LEAST_POWER, 1) - 1)
    errors = [
        (weights - rough) * max(_CORNER_SAFETY if widens else _SAFETY, slowness),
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


def _graded(factor: int, count: int, first: float) -> np.ndarray:
    """The shares of a stretch at which its steps end. `first` is t₀ / T, and about `count` late steps would fill it."""
    shares = np.append(0, np.geomspace(_SOONEST**2, 1, 1 << 14))
    clock = shares + _GRADING * np.log1p(shares / first)
    steps = factor * round(count * clock[-1])
    return np.interp(np.arange(1, steps + 1) / steps, clock / clock[-1], shares)


def _halved(last: float, factor: int, count: int, first: float) -> np.ndarray:
    """The same by halving each of `count` even steps until it is about as short as those.

    They shorten towards the end too, where `last` stands for `first`.
    """
    ends = np.linspace(0, 1, count + 1)
    while True:
        clock = ends + _GRADING * (np.log1p(ends / first) - np.log1p((1 - ends) / last))
        if not (is_long := np.diff(clock) * count > _LONGEST_HALVED).any():
            break
        ends = np.union1d(ends, (ends[1:] + ends[:-1])[is_long] / 2)
    return np.interp(np.arange(1, factor * (len(ends) - 1) + 1) / factor, np.arange(len(ends)), ends)


def _thinning(
    schedule: Schedule,
    pool: np.ndarray,
    stretches: list[_Stretch],
    graded: Callable[[int, float], np.ndarray],
    distance: float,
    shifts: bool,
) -> Thinning:
    """A stretch's last date is the schedule's next row, or an ex-date."""
    found, follows = [], False
    for row, live in enumerate(schedule.live):
        own = [each for each in stretches if each.row == row]
        for each in own:
            first = (distance / _FAST) ** 2 / pool[each.end] if pool[each.start] == 0 else np.inf
            shares = graded(each.steps, max(first, _SOONEST))[: None if each.end != row else -1]
            found += [(row, each.start, each.end, share, True) for share in shares]
        if live:
            found.append((row, row, row, 0.0, follows))
        follows = bool(own) or (follows and not live)
    source, before, after, share, is_watched = map(np.array, zip(*found, strict=True))
    sides = np.stack([is_watched, np.append(is_watched[1:], False)], axis=1) * shifts
    return Thinning(source, before, after, share, np.zeros(len(source)), sides / np.maximum(sides.sum(1), 1)[:, None])


def is_brownian(model: Any, horizon: np.ndarray, tail_exponent: float) -> bool:
    """Whether the coordinates are diffusions with a known variance, as the shift of a barrier needs."""
    if model.offers("_tables"):
        return True
    model = model._before_cash()
    if model._variance is not None:
        return not (model._has_users_law() or model.offers("transition"))
    is_mixture = model.offers("independent_increments") and model.offers("mixture") and not model.offers("transition")
    return is_mixture and model.mixture_size(float(horizon), tail_exponent) == 1


def corner_power(model: Any, schedule: Any) -> float | None:
    """Under a stochastic variance, the lowest `Variance.corner_power` of a schedule's barriers."""
    if model._variance is None or (watch := schedule.monitoring) is None:
        return None
    rhos = (-np.sign(watch.moves) * model.rho)[watch.moves != 0] if watch.cuts is None else -abs(model.rho)
    return min(map(model._variance.corner_power, np.unique(rhos)), default=np.inf)
