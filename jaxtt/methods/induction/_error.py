"""What a sweep finds, and the estimate of its error. Its constants are here, but for those of a reach.

The main estimate is the gap to a coarse pass. To it are added the errors that two passes would share.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import EPSILON, AnyArray, first_rung, namespace, rows_at
from ..._core.kernels import fetch, is_tracing, kernel
from ...payoffs._expansion import FAR
from ...payoffs._schedule import Average, Schedule
from .._common._law import noise_error
from .._common._series import UNFILTERED, Box, wave_gain
from .._common._tally import ROUND_OFF_UNITS, Source
from ._dates import Dates, Spacing
from ._grid import Grids, ValueGrid, epoch_of
from ._steps import StepLaw, is_linear
from ._truncation import log_moduli, tail_exponents, tilted

#: Two prices may agree by chance. So the gap is at least this share of the root sum of squares of their parts' gaps.
_PARTS_SHARE = 0.5
#: The gaps in each date's cash count far less: what one date pays too much, the later ones pay too little.
_CASH_SHARE = 0.15
_LEAST_SURVIVAL = 0.1  # A price may be small by cancellation, so each date's check keeps at least this share.
_REFLECTION = 2  # A path leaves a box on some date at most this many times as often as on the last (Lévy's inequality).
#: By how many times a value's error may exceed the gap: where it has kinks, and where its option may jump too.
_SAFETY, _SAFETY_OF_JUMPS = 1.5, 3.0
_SAFETY_OF_NOTES = {1: 3.0, 2: 2.0}  # By the number of assets. On so few, little averages the error of a call's edge.
#: Where a cut meets another edge of its region at a sharp angle, the error may be of the first order in the spacing.
_SAFETY_OF_CORNERS = 3.5
#: A kink's error falls at its full order only once it is rounded over less than this share of each step's deviation.
#: Past that the factor grows with the square of the share, up to the second figure, which suits the first order.
_SETTLED_REACH, _SAFETY_OF_WIDE_KINKS = 0.6, 4.0
LAYERS_SAFETY = 1.5  # The same for the gap between two counts of the variance's nodes.
#: The factor for a value's derivatives, whose error falls at least with the square of the spacing.
DERIVATIVE_SAFETY = 1.5
KINK_ORDER = 4  # The error of a rounded kink is not believed to fall faster than this power of the spacing.
#: A step that is too short for both grids leaves an error that they may share. For a jump of 1 and a spacing of h
#: deviations it is up to the first figure times h, and for a bend of 1 the second times h². It falls with this power of
#: |φ| at the grid's highest frequency.
_SHORT_JUMP, _SHORT_KINK, _SHORT_POWER = 0.02, 0.01, 2
#: In single precision a transform's scale may be off by half a unit in the last place, to the same side on every date.
#: The sums of one date, whose errors have no common side, count for this many more.
_SINGLE_SUMS = 8
ALARM = 1e8  # For each node of an axis, what stands for a derivative that a sharp kink hides. It is far below overflow.
COARSE_BOX = 0.97  # The share of each box that a scheme keeps when it checks derivatives.


class Valuation(NamedTuple):
    """What one sweep makes of a schedule, discounted. Only the price has derivatives.

    Attributes:
        price: (prices,).
        errors: those of the last date's quadrature and round-off, (sources, prices).
        cash: the part of the prices that is paid on each date.
        checks: further sums by which two sweeps are compared, (prices, checks).
        ending: the part of the price that its terminal payoff makes.
        mass: of the paths that this is paid on.
    """

    price: AnyArray
    errors: AnyArray
    cash: AnyArray
    checks: AnyArray
    ending: AnyArray
    mass: AnyArray


def gap(one: Valuation, two: Valuation) -> AnyArray:
    """How far apart two sweeps over the same dates are, (prices,), in a way that does not cancel by chance."""
    xp = namespace(one.price, two.price)
    survivors = one.ending * (one.mass - two.mass) / xp.maximum(xp.maximum(abs(one.mass), abs(two.mass)), 1e-100)
    cash = _CASH_SHARE * (one.cash - two.cash)
    squares = xp.sum(cash**2) + xp.sum((one.checks - two.checks) ** 2, axis=1) + survivors**2
    return xp.maximum(abs(one.price - two.price), _PARTS_SHARE * xp.sqrt(squares))


def date_checks(means: AnyArray, price: AnyArray) -> AnyArray:
    """What each date adds to a value's mean, from the `means` (dates, prices) with the last date's first.

    Those are over all paths, alive or not. Where few paths live to a date, its mean is far above the `price`, and its
    error reaches that only in proportion. With no price every date counts in full.
    """
    xp = namespace(means, price)
    survival = 1 if price is None else xp.clip(abs(price)[None] / xp.maximum(abs(means), 1e-100), _LEAST_SURVIVAL, 1)
    return xp.diff(means, axis=0, prepend=0 * means[:1]) * survival


def from_source(source: Source, error: AnyArray) -> AnyArray:
    """An `error` (prices,) among all sources', (sources, prices)."""
    return namespace(error).where((np.arange(len(Source)) == source)[:, None], error[None], 0)


class Bounds(NamedTuple):
    """What can be said of a schedule without a sweep.

    Attributes:
        errors: as shares of the contract's bound, (sources,).
        short_steps: the error of those, as a share of its size.
        safety: by how many times the fine pass's error may exceed the gap to the coarse one.
        single: the round-off of single precision, as a share of its size and its price.
    """

    errors: AnyArray
    short_steps: AnyArray
    safety: AnyArray
    single: AnyArray = 0.0


def single_round_off(dates: AnyArray) -> AnyArray:
    """That of a sweep over so many `dates` in single precision, as a share of the values on the paths."""
    return (dates + _SINGLE_SUMS) * float(np.finfo(np.float32).eps) / 2


def bounds(dates: Dates, grids: Grids, oscillates: bool, tail_exponent: AnyArray, size: AnyArray) -> Bounds:
    """For `dates` with no derivatives, and a contract of this natural `size`."""
    (fine, coarse), law, every = grids, fetch(dates.law()), dates.spacing(own=False)
    is_value, xp = isinstance(fine, ValueGrid), namespace(every.elapsed, every.live, fine.boxes.low)
    steps, count = dates.spacing(own=is_value), len(fine.boxes.low)
    # Each box must hold the paths up to the latest date on which it is used.
    epochs, boxes = epoch_of(every.elapsed, count), dates.boxes(fine)
    used = every.live[None] & (epochs[None] == np.arange(count)[:, None])
    hardest = xp.argmin(xp.where(steps.live, steps.sharpness / boxes.length.max(axis=1) ** 2, np.inf))
    arguments = xp.where(used, every.elapsed[None], 0).max(axis=1), *rows_at((steps.sharpness, boxes), hardest)
    form = fine.grows, isinstance(dates.schedule, Average)
    sizes = np.float64(fine.modes), np.float64(coarse.modes / fine.modes)
    tails, errors, safety, decay = fetch(
        _from_the_law(form, law, getattr(fine, "rotation", None), fine.boxes, *arguments, *sizes)
    )

    flattening = getattr(fine, "flattening", None)
    if dates.transition.tables is not None:
        uncut = boxes if flattening is None else dates.boxes(dataclasses.replace(fine, flattening=None))  # type: ignore[call-arg]
        outside = _outside_tables(dates.transition.tables, Box(*(end * law.scale[None] for end in uncut)), fine.grows)
        tails = xp.where(used, outside[None], 0).max(axis=1).sum()
    tails = tails * (1 + (_REFLECTION - 1) * (every.live.sum() > 1))
    tails = tails if flattening is None else tails + xp.exp(-flattening.tail_exponent)
    tails = tails * wave_gain(tail_exponent) + xp.exp(-tail_exponent) if oscillates else tails
    if (axis := fine.variance) is not None:
        tails = tails + tilted(law.driver, fine.grows).escape(dates.horizon, axis.low, axis.high)
    own = {
        Source.TAILS: tails,
        Source.ROUND_OFF: ROUND_OFF_UNITS * EPSILON * xp.sqrt(every.live.sum()),
        Source.MARGINALS: dates.transition.error,
    }
    errors = errors + sum(from_source(source, xp.reshape(error, 1))[:, 0] for source, error in own.items())
    errors = xp.where(has_linear_exponent(dates, law.scale), errors, np.inf)
    if not isinstance(fine, ValueGrid):
        return Bounds(errors, 0.0, safety)
    decay = rows_at(decay, epochs) * (rows_at(fine.boxes, epochs).length / boxes.length) ** 2
    if axis is not None:
        decay = _decays(law, steps, np.pi * fine.size / boxes.length)
    short = short_steps(dates, steps, boxes.length / fine.size, decay, law.scale, fine.jumps, size)
    safety = xp.maximum(safety, _SAFETY_OF_JUMPS if fine.jumps else _SAFETY)
    if dates.schedule.cuts is not None:
        safety = xp.maximum(safety, xp.where(_has_corners(dates.schedule), _SAFETY_OF_CORNERS, _SAFETY))
    if dates.schedule.chooses is not None and not fine.rank:
        is_note = dates.schedule.right is None or dates.schedule.right.amounts is not None
        safety = xp.maximum(safety, _SAFETY_OF_NOTES.get(fine.assets, _SAFETY) if is_note else _SAFETY)
        reach = fine.width * boxes.length.max(axis=1) / fine.size
        squared = xp.max(xp.where(steps.live, reach**2 / xp.where(steps.live, steps.sharpness, 1), 0))
        safety = xp.maximum(safety, xp.minimum(_SAFETY * squared / _SETTLED_REACH**2, _SAFETY_OF_WIDE_KINKS))
    return Bounds(errors, short, safety, (fine.dtype == np.float32) * single_round_off(every.live.sum()))


def _decays(law: Any, steps: Spacing, tops: AnyArray) -> AnyArray:
    """Under a stochastic variance, log |φ| of each step at each axis' highest frequency, over its share of the time."""
    xp = namespace(tops, steps.live)
    share = xp.where(steps.live, steps.sharpness, 1)[:, None]
    start = xp.maximum(steps.elapsed[:, None] - share, 0)
    return log_moduli(law.driver, tops / law.scale[None], start * law.horizon, share * law.horizon) / share


def _has_corners(schedule: Schedule) -> AnyArray:
    """Whether some region has a cut and another edge."""
    cuts, boxes = _edges(schedule)
    return ((cuts > 1) | ((cuts > 0) & boxes)).any()


def _edges(schedule: Schedule) -> tuple[AnyArray, AnyArray]:
    """For each date and region, the count of its cuts, and whether its box has an end."""
    boxes = ((abs(schedule.lower) < FAR / 2) | (abs(schedule.upper) < FAR / 2)).any(axis=2)
    return 0 if schedule.cuts is None else (schedule.cuts.weights != 0).any(axis=3).sum(axis=2), boxes


def has_linear_exponent(dates: Dates, scale: AnyArray) -> AnyArray:
    driver, clock = dates.transition[:2]
    if driver.offers("independent_increments") or (driver._variance is not None and not driver._has_users_law()):
        return np.True_
    count = len(clock) if is_tracing() else first_rung(len(clock), 16, 4)
    return fetch(is_linear(driver, clock[np.minimum(np.arange(count), len(clock) - 1)], scale))


def short_steps(
    dates: Dates, steps: Spacing, spacing: AnyArray, decay: AnyArray, scale: AnyArray, jumps: bool, size: AnyArray
) -> AnyArray:
    """The error of the worst step that a value's grid does not resolve, as a share of the contract's `size`.

    On each date and axis the nodes have this `spacing`, and Re ψ at the highest frequency is the `decay`.
    """
    schedule, xp = dates.schedule, namespace(spacing, decay, steps.live)
    jump = np.full(len(spacing), float(jumps))
    if regions := schedule.lower.shape[1]:
        cuts, boxes = _edges(schedule)
        has_edge = boxes | (cuts > 0)
        moves = np.isin(np.arange(regions), [move.region for move in schedule.moves if move.region is not None])
        cash = 0 if schedule.cash is None else abs(schedule.cash.amounts[:, :, :-1]).max(axis=1) / size
        jump = xp.minimum(xp.sum(has_edge * (cash + (moves | schedule.needs_nodes)[None]), axis=1), 1)
    deviations = spacing / xp.sqrt(xp.where(steps.live, steps.elapsed, 1))[:, None]
    bend = scale[None] if dates.transition.tables is None else 1.0
    local = deviations * (_SHORT_JUMP * jump[:, None] + _SHORT_KINK * bend * spacing)
    return xp.max(xp.where(steps.live[:, None], local * xp.exp(_SHORT_POWER * steps.sharpness[:, None] * decay), 0))


def _outside_tables(tables: Any, boxes: Box, grows: bool) -> AnyArray:
    """On each date, the most mass of one asset outside its box, which is in the tables' own units."""
    xp = namespace(tables.nodes, boxes.low)

    def read(values: AnyArray, at: AnyArray) -> AnyArray:
        steps = values.shape[2] - 1
        place = xp.clip((at - tables.nodes[:, :, 0]) / (tables.nodes[:, :, 1] - tables.nodes[:, :, 0]), 0, steps)
        return xp.sum(values * xp.maximum(1 - abs(place[:, :, None] - np.arange(steps + 1)[None, None]), 0), axis=2)

    below, above, shares = tail_exponents(tables)
    left, right = xp.exp(-read(below, boxes.low)), xp.exp(-read(shares if grows else above, boxes.high))
    if grows:  # The left tail wraps round to the top of the box, where the payoff is large.
        left = left * xp.exp(xp.maximum(read(tables.log_prices, boxes.high), 0))
    return (left + right).max(axis=1)


def lag(is_average: bool, drift: AnyArray, scale: AnyArray) -> AnyArray:
    """How far the paths may be above those of the free law by the last date, for each asset."""
    return is_average * abs(drift) / scale


@kernel(0)
def _from_the_law(
    form: tuple[bool, bool],
    law: Any,
    rotation: Array | None,
    boxes: Box,
    latest: Array,
    share: Array,
    box: Box,
    modes: Array,
    fewer: Array,
) -> tuple[Array, Array, Array, Array]:
    """The tails of the `boxes` at their `latest` dates; further errors; the safety factor of the step of this `share`
    into this `box`; and Re ψ at each box's highest frequencies."""
    (grows, is_average), noise = form, noise_error(law.scale)
    if rotation is not None:
        noise, law = noise + law.ridge_effect(), law.whitened(rotation)

    def outside(box: Box, share: Array) -> Array:
        high = box.high - share * lag(is_average, law.drift, law.scale)
        return jnp.where(share > 0, law.outside(box.low, high, jnp.where(share > 0, share, 1), grows).max(), 0)

    top, tops = 2 * np.pi * modes / box.length, 2 * np.pi * modes / boxes.length
    errors = jnp.zeros(len(Source)).at[Source.GRID].set(law.returns(share, UNFILTERED * top))
    decay = law.exponent(jax.vmap(jnp.diag)(tops).reshape(-1, len(top))).real.reshape(tops.shape)
    return (
        jax.vmap(outside)(boxes, latest).sum(),
        errors.at[Source.ROUND_OFF].set(noise),
        _safety(law, share, top, fewer),
        decay,
    )


def _safety(law: StepLaw, share: Array, top: Array, fewer: Array) -> Array:
    """A grid's error falls like |φ| / u at its `top` frequency. If that leaves q of it, the gap shows only 1 − q.

    φ is slowest to fall along an axis, or where two assets that move almost as one offset each other.
    """
    axes, (one, two) = jnp.diag(top), np.triu_indices(len(top), 1)
    points = jnp.concatenate([axes, axes[one] + axes[two], axes[one] - axes[two]])
    fine, coarse = law.log_modulus(share, jnp.concatenate([points, fewer * points])).reshape(2, -1).max(axis=1)
    left = fewer * jnp.exp(jnp.minimum(fine - coarse, 0))
    return jnp.maximum(left / (1 - left), 1)
