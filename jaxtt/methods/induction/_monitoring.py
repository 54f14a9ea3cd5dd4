"""Fewer dates in place of the many on which a barrier is watched.

Watching a Brownian motion every Δ is like watching continuously a barrier that is further off by β·√Δ (Broadie,
Glasserman and Kou, 1997). So a few even dates, with the barrier moved inwards, stand for the true ones. What that
leaves is linear in Δ, and is extrapolated away.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, namespace, rows_at
from ..._core.batches import by_chunks, joined
from ..._core.inputs import SAME_DATE
from ..._core.kernels import kernel
from ..._core.pytree import replaced
from ...payoffs._schedule import Schedule

_BETA = 0.5825971579390107  # −ζ(1/2) / √(2π), for even dates.
# The error estimate rests on these. The first dates stay, since the shift fails for a spot right at the barrier.
_KEPT_DATES = 12
#: Dates are regular if no gap passes this many usual ones, and none is that far from where even dates would be.
_IRREGULAR = 5.0
_LEAST_UNCERTAINTY = 0.03  # Of the last stretch of the extrapolation, down to the true gap.
# Only speed rests on these: the finest thinned dates are at least this many true gaps apart, and drop so many dates.
_LEAST_SAVING, _FEWEST_DROPPED = 2.5, 40
_GAPS = 256  # In one call of a kernel.
_CELLS, _REACH, _STEPS = 160, 10.0, 40  # The grid on which an overshoot is found: in mean steps, and the least steps.


class Thinning(NamedTuple):
    """Dates that stand for a schedule's.

    Attributes:
        source: the row whose terms each one has.
        before, after, share: its time is this share of the way between two times of the pool: the schedule's, then
            the ex-dates, then today.
        inset: how far the barrier moves, in roots of years.
        sides: for a continuous watch, the weights (dates, 2) by which the gaps before and after add to that.
    """

    source: AnyArray
    before: AnyArray
    after: AnyArray
    share: AnyArray
    inset: AnyArray
    sides: AnyArray = None

    def applied(self, schedule: Schedule, ex_dates: AnyArray) -> Schedule:
        pool = namespace(schedule.times, ex_dates).concatenate([schedule.times, ex_dates, np.zeros(1)])
        before, after = (rows_at(pool, rows) for rows in (self.before, self.after))
        moved = schedule._at(self.source)._on(before * (1 - self.share) + after * self.share)
        return replaced(moved, live=np.ones(len(self.source), bool))

    def insets(self, times: AnyArray) -> AnyArray:
        """At the `times` that it gave."""
        if self.sides is None:
            return self.inset
        xp = namespace(times)
        roots = joined(by_chunks(_roots, times - xp.concatenate([np.zeros(1), times[:-1]]), _GAPS), len(times))
        return (roots * self.sides[:, 0] + xp.concatenate([roots[1:], np.zeros(1)]) * self.sides[:, 1]) * _BETA


@kernel(on_host=True)
def _roots(gaps: AnyArray) -> AnyArray:
    xp = namespace(gaps)
    return xp.sqrt(xp.where(gaps > 0, gaps, 1)) * (gaps > 0)


class Extrapolation(NamedTuple):
    """Weights on the prices of a schedule's calendars, (calendars,).

    Attributes:
        weights: those of the price itself.
        coarse: those of a rougher one, by which derivatives are checked.
        errors: rows whose absolute sums add up to the error, (rows, calendars).
    """

    weights: AnyArray
    coarse: AnyArray
    errors: AnyArray


NO_EXTRAPOLATION = Extrapolation(np.ones(1), np.ones(1), np.zeros((0, 1)))


def richardson(gaps: np.ndarray, numbers: Sequence[int] | np.ndarray, powers: tuple[float, ...]) -> np.ndarray:
    """The weights by which the prices with these `numbers` give that at a gap of 0, free of these `powers` of it."""
    weights, terms = np.zeros(len(gaps)), gaps[None, numbers] ** np.array([0, *powers])[:, None]
    weights[numbers] = np.linalg.solve(terms, np.eye(len(terms))[0])
    return weights


class _Stretch(NamedTuple):
    """Rows between which nothing but a regular watch happens. The `overshoot` is β·√Δ for its true dates."""

    first: int
    last: int
    length: float
    dates: int
    overshoot: float


def thinnings(
    schedule: Schedule, ex_dates: np.ndarray, periods: float
) -> tuple[tuple[Thinning, ...], Extrapolation] | None:
    """Three, with about 4, 2 and 1 times so many `periods`; None if that saves too little. It runs on the host."""
    if schedule.monitoring is None or np.sum(schedule.monitoring.alone & schedule.live) < _FEWEST_DROPPED:
        return None
    schedule, rows = schedule._at(np.flatnonzero(schedule.live)), np.flatnonzero(schedule.live)
    stretches = _stretches(schedule, ex_dates)
    if not stretches:
        return None
    lengths = np.array([each.length for each in stretches])
    typical = np.sort(lengths)[np.searchsorted(np.cumsum(np.sort(lengths)), lengths.sum() / 2)]
    gap = typical / max(round(typical * periods / lengths.sum()), np.ceil(periods / len(stretches) / 2))
    counts = {each: max(round(each.length / gap), 1) for each in stretches}
    counts = {each: count for each, count in counts.items() if 4 * count < each.dates}
    kept, true = 4 * sum(counts.values()), sum(each.dates for each in counts)
    if _LEAST_SAVING * kept > true or true - kept < _FEWEST_DROPPED:
        return None
    thinned = [{each: factor * count for each, count in counts.items()} for factor in (4, 2, 1)]
    excess, uncertainty = np.array(list(map(_excess, thinned))).T
    weights, coarse, rough = (richardson(excess, numbers, (1.0,)) for numbers in ([0, 1], [0, 2], [1, 2]))
    errors = np.array([weights - rough, np.array([1, -1, 0]) * uncertainty[0] / (excess[0] - excess[1])])
    return tuple(_thinning(schedule, rows, each) for each in thinned), Extrapolation(weights, coarse, errors)


def _stretches(schedule: Schedule, ex_dates: np.ndarray) -> list[_Stretch]:
    assert schedule.monitoring is not None
    times, watched = schedule.times, np.flatnonzero(schedule.monitoring.watched)
    gaps = np.diff(times[watched])
    most = _IRREGULAR * np.median(gaps)
    first = watched[min(_KEPT_DATES, len(watched)) - 1] if times[watched[0]] <= most * _KEPT_DATES else watched[0]
    breaks = [first, watched[-1], *np.flatnonzero(~schedule.monitoring.alone), *watched[1:][gaps > most]]
    breaks += [*np.searchsorted(times, ex_dates[ex_dates < times[-1]] - SAME_DATE)]  # A price drops there.
    found = []
    for start, end in itertools.pairwise(np.unique([*breaks, *watched[:-1][gaps > most]])):
        # The true dates that cover it. They reach past an end on which the barrier is not watched.
        low, high = np.searchsorted(watched, start, "right") - 1, np.searchsorted(watched, end)
        if start < first or end > watched[-1] or end - start < 2:
            continue
        covering = times[watched[low : high + 1]]
        drift = abs(covering - np.linspace(covering[0], covering[-1], len(covering))).max()
        if max(drift, gaps[low:high].max()) <= most:
            unit = gaps[low:high].mean()
            overshoot = unit**0.5 * _overshoot(tuple(np.round(gaps[low:high] / unit, 3)))
            found.append(_Stretch(start, end, times[end] - times[start], end - start, overshoot))
    return found


@functools.lru_cache(maxsize=256)
def _overshoot(gaps: tuple[float, ...]) -> float:
    """The mean distance past a barrier at which a Brownian motion is caught, if it is watched after these `gaps`.

    Their mean is 1. Weekends make it some 7% more than β. The density of the paths is linear far from the barrier.
    """
    if max(gaps) == min(gaps):
        return _BETA
    cell = _REACH / _CELLS
    x = (np.arange(-_CELLS, 2 * _CELLS) + 0.5) * cell
    density, caught = np.where(x > 0, x + _BETA, 0), np.zeros(_CELLS)
    rounds = -(-_STEPS // len(gaps))
    for number, gap in enumerate(gaps * (rounds + 1)):
        step = np.exp(-((np.arange(-_CELLS, _CELLS + 1) * cell) ** 2) / (2 * gap))
        moved = np.convolve(density, step / step.sum(), "same")
        caught += moved[:_CELLS] * (number >= len(gaps))  # The first round only settles the density.
        density = np.where(x < 0, 0, np.where(x < _REACH, moved, density))
    return float(-x[:_CELLS] @ caught / caught.sum())


def _thinning(schedule: Schedule, rows: np.ndarray, counts: dict[_Stretch, int]) -> Thinning:
    """`rows` are the numbers of the schedule's dates before those that do not count were dropped."""
    assert schedule.monitoring is not None
    insets = {each: _BETA * (each.length / count) ** 0.5 - each.overshoot for each, count in counts.items()}
    starts, ends = ({getattr(each, side): each for each in counts} for side in ("first", "last"))
    watched, times, found, row = schedule.monitoring.watched, schedule.times, [], 0
    while row < len(times):
        # A row between two gaps takes the mean of their insets. The edge of the watch has only one.
        sides = [insets[each[row]] for each in (starts, ends) if row in each]
        step = {False: row - 1, True: row + 1}[row in ends]
        if len(sides) == 1 and 0 <= step < len(times) and watched[step]:
            own = starts.get(row) or ends[row]
            sides += [0.0] * int(abs(times[step] - times[row]) < _IRREGULAR * own.length / own.dates)
        found.append((row, row, row, 0.0, np.mean(sides or 0.0)))
        if (own := starts.get(row)) is not None:  # type: ignore[assignment]
            found += [(row + 1, row, own.last, n / counts[own], insets[own]) for n in range(1, counts[own])]
        row = row + 1 if own is None else own.last
    source, before, after, share, inset = map(np.array, zip(*found, strict=True))
    return Thinning(rows[source], rows[before], rows[after], share, inset)


def _excess(counts: dict[_Stretch, int]) -> tuple[float, float]:
    """The mean gap between so many dates, less the true one; and its uncertainty, where the true dates are uneven."""
    length, overshoot, true, count = np.array([(e.length, e.overshoot, e.dates, n) for e, n in counts.items()]).T
    weights, gap, effective = length / length.sum(), length / count, (overshoot / _BETA) ** 2
    # One extrapolation serves all stretches only as far as their gaps shrink alike.
    unlike = abs(effective - gap * (weights @ effective) / (weights @ gap)) + abs(effective - length / true)
    return weights @ (gap - effective), weights @ (unlike + _LEAST_UNCERTAINTY * effective)
