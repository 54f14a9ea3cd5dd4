"""A date's rule at the nodes of a dense grid, where it is no sum of products: with cuts, payouts and choices.

A cut is smoothed as a level is, across its own edge. The kernel's moments vanish in any smooth measure of the distance
from that edge, so the error keeps its high order.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, held, namespace, rows_at
from ..._core.logarithm import quick_log
from ..._core.pytree import replaced
from ...payoffs._expansion import FAR
from ...payoffs._schedule import Choices, Cuts, Schedule
from .._common._kinks import Kinks
from .._common._series import Box
from ._axes import Axes
from ._dates import Date, Dates, widened
from ._operators import nodes
from ._steps import Normal, Stochastic
from ._values import apart, as_precise, blended, extreme_payoff, indicators, outer, smooth_step

_TINY = 1e-30  # Stands for a side of a cut that has no term. Its square is a number in single precision too.
_HIGHEST = 30.0  # Caps a log price in the corner of a box, for the same reason.
_FEW = 4  # Only speed rests on this: so many terms are added up one by one, in the loop that weighs them.


class PaidOptions(eqx.Module):
    """The options among a date's payouts, as in `Payouts`."""

    weights: AnyArray
    strikes: AnyArray
    regions: AnyArray
    kinds: tuple[tuple[bool, int], ...] = eqx.field(static=True)


class NodeTerms(NamedTuple):
    """What all states share on a date.

    Attributes:
        insets: by which the level of each cut moves up, in roots of years.
        options: None if no price is paid.
        choices: with no amounts.
    """

    cuts: Cuts | None
    insets: AnyArray
    options: PaidOptions | None
    choices: Choices | None

    @classmethod
    def of(cls, dates: Dates, regions: int, payouts: int) -> "NodeTerms":
        """For every date after a first row for today, with so many of the regions and the payouts."""
        schedule = dates.schedule
        cuts, own, choices, watch = schedule.cuts, schedule.payouts, schedule.choices, schedule.monitoring
        count = payouts - schedule.lower.shape[2]
        found = cls(
            cuts and Cuts(widened(cuts.weights, regions, 0.0), widened(cuts.levels, regions, -1.0)),
            None
            if not watch or watch.cuts is None
            else dates.insets[:, None, None] * widened(held(watch.cuts), regions, 0.0),
            PaidOptions(own.weights[:, :count], own.strikes[:, :count], own.regions[:, :count], own.kinds[:count])
            if payouts
            else None,
            choices and replaced(choices, amounts=None, money=choices.money[:, :, : 1 + payouts], allowed=None),
        )
        return rows_at(found, np.append(0, np.arange(len(schedule.times))))


def further_amounts(schedule: Schedule, payouts: int) -> AnyArray:
    """Of so many payouts and then of the choices, (dates, states, regions + 1, count)."""
    parts = [np.zeros((*schedule.cash.amounts.shape, 0))]  # type: ignore[union-attr]
    parts += [] if schedule.payouts is None else [schedule.payouts.amounts[..., :payouts]]
    parts += [] if schedule.choices is None else [schedule.choices.amounts]
    return namespace(*parts).concatenate(parts, axis=3)


def at_nodes(axes: Axes, date: Date, size: int, own: Any, values: Array, kinks: Kinks) -> Array:
    """The value before a date's cash and moves, from the `values` after them. `own` is the call."""
    terms, box = date.terms.nodes, held(date.box)
    at = nodes(box, size)
    logs, slopes = jax.jvp(axes.log_prices, (at,), (jnp.ones_like(at),))
    rows = blended(jnp.exp(jnp.minimum(logs, _HIGHEST)))
    prices, regions = _across(as_precise(values, rows)), outer(as_precise(values, indicators(date, size)))
    if terms.cuts is not None:
        cell, spreads = _across(as_precise(values, held(rows * slopes * box.length[:, None] / size))), None
        if terms.insets is not None and isinstance(axes.law, Normal | Stochastic):
            terms = terms._replace(insets=axes.paced(terms.insets))
            spreads = as_precise(values, (axes.unit_corr, _across(rows * axes.deviations(at))))
        above = jax.vmap(jax.vmap(functools.partial(_above_cut, prices, cell, spreads)))
        regions = functools.reduce(
            operator.mul, above(*as_precise(values, (*terms.cuts, terms.insets))).swapaxes(0, 1), regions
        )
    payouts = [] if terms.options is None else prices + as_precise(values, _options(terms.options, axes, date, size))
    moves, cash, further, choices = as_precise(
        values, (own.moves, own.cash * date.terms.discount, own.further, terms.choices)
    )
    return _settled(moves, cash, further, choices, regions, payouts, values, kinks.ramp)


def _options(options: PaidOptions, axes: Axes, date: Date, size: int) -> list[Array]:
    """Those of one kind share a loop, since each takes long to compile."""
    found: dict[int, Array] = {}
    box, far = held(date.box), np.full((1, len(date.box.low)), FAR)
    ends = Box(jnp.concatenate([date.lower, -far]), jnp.concatenate([date.upper, far]))
    for kind in dict.fromkeys(options.kinds):
        places = np.flatnonzero([each == kind for each in options.kinds])
        terms = (
            options.weights[places],
            options.strikes[places],
            rows_at(ends, held(options.regions[places]).astype(int)),
        )
        payoffs = jax.lax.map(lambda own, kind=kind: extreme_payoff(*own, *kind, axes, box, size), terms)  # type: ignore[misc, call-arg]
        found |= dict(zip(places.tolist(), payoffs, strict=True))
    return [found[place] for place in range(len(found))]


def at_spot(schedule: Schedule, prices: Array, values: Array, kinks: Kinks) -> Array:
    """The same at today's `prices`, with no smoothing. The `schedule` has one row, whose cash is discounted."""
    row, logs, payouts = schedule._at(0), jnp.log(prices)[None], []
    inside = jnp.all((row.lower < logs) & (logs < row.upper), axis=1)
    if row.cuts is not None:
        inside &= jnp.all(row.cuts.weights @ prices >= row.cuts.levels, axis=1)
    if (own := row.payouts) is not None:
        payouts = list(prices)
        counts = jnp.append(inside, True)[own.regions.astype(int)]
        for weights, strike, is_in, (is_lowest, sign) in zip(own.weights, own.strikes, counts, own.kinds, strict=True):
            level = jnp.where(weights > 0, weights * prices, np.inf).min() if is_lowest else (weights * prices).max()
            payouts.append(is_in * kinks.ramp(sign * (level - strike)))
    moves, further = jnp.append(row.gains, 0.0)[schedule._move_numbers()], further_amounts(schedule, len(payouts))[0]
    return _settled(moves, row.cash.amounts, further, row.choices, inside, payouts, values, kinks.ramp)  # type: ignore[union-attr]


def _settled(
    moves: Array,
    cash: Array,
    further: Array,
    choices: Choices | None,
    regions: Array,
    payouts: list[Array],
    values: Array,
    ramp: Callable[[Array], Array],
) -> Array:
    """As `settled`, with the `further` amounts of the `payouts` and of the `choices`."""

    def total(factors: Array, terms: Any) -> Any:
        """The `factors` have the terms along their last axis."""
        if len(terms) > _FEW:
            return jnp.tensordot(factors, jnp.stack(jnp.broadcast_arrays(*terms)) if type(terms) is list else terms, 1)
        ones = (1,) * (values.ndim - 1)
        return sum(factors[:, place].reshape(-1, *ones) * each[None] for place, each in enumerate(terms))

    def linear(cash: Array, amounts: Array, weights: Array) -> Array:
        return cash.reshape(-1, *(1,) * (values.ndim - 1)) + total(amounts, payouts) + total(weights, values)

    ramps: Any = []
    if choices is not None:
        gains = linear(choices.money[:, 0], choices.money[:, 1:], choices.values[:, : len(values)])
        for _ in range(choices.depth):
            ramps = ramp(gains + total(choices.values[:, len(values) :], ramps))

    def part(region: int) -> Array:
        amounts = further[:, region]
        return linear(cash[:, region], amounts[:, : len(payouts)], moves[region]) + total(
            amounts[:, len(payouts) :], ramps
        )

    return part(-1) + sum(part(region) * indicator[None] for region, indicator in enumerate(regions))


def _across(rows: Array) -> list[Array]:
    """Each axis' row, shaped to run along that axis."""
    return list(jnp.meshgrid(*apart(rows), indexing="ij", sparse=True))


def _above_cut(
    prices: list[Array], cell: list[Array], spreads: tuple | None, weights: Array, level: Array, inset: Array | None
) -> Array:
    """The distance is the logarithm of the ratio of the cut's two sides, over what that changes by in one cell."""
    adds = weights > 0

    def side(sign: int) -> Array:
        terms = (jnp.where(adds[j] == (sign > 0), sign * weights[j], 0) * each for j, each in enumerate(prices))
        return functools.reduce(operator.add, terms, jnp.where((level < 0) == (sign > 0), -sign * level, 0) + _TINY)

    positive, negative = side(1), side(-1)
    shares = [weights[j] / jnp.where(adds[j], positive, negative) for j in range(len(prices))]
    distance = quick_log(positive / negative)
    if spreads is not None and inset is not None:
        corr, moves = spreads[0], list(map(jnp.multiply, shares, spreads[1]))
        variance = sum(corr[i, j] * moves[i] * moves[j] for i, j in np.ndindex(corr.shape))
        distance -= inset * jnp.sqrt(jnp.maximum(variance, _TINY))
    width = sum((share * each) ** 2 for share, each in zip(held(shares), cell, strict=True))
    return smooth_step(distance * jax.lax.rsqrt(width + _TINY))
