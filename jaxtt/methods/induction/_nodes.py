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
from ...payoffs._schedule import Choices, Cuts, Schedule
from .._common._kinks import Kinks
from ._axes import Axes
from ._dates import Date, Dates, widened
from ._operators import nodes
from ._steps import Normal
from ._values import apart, as_precise, blended, extreme_payoff, indicators, outer, smooth_step

_TINY = 1e-30  # Stands for a side of a cut that has no term. Its square is a number in single precision too.
_HIGHEST = 30.0  # Caps a log price in the corner of a box, for the same reason.
_FEW = 4  # Only speed rests on this: so many values are added up one by one, in the loop that weighs them.


class Options(eqx.Module):
    """The options among a date's payouts, as in `Payouts`."""

    weights: AnyArray
    strikes: AnyArray
    kinds: tuple[tuple[bool, int], ...] = eqx.field(static=True)


class NodeTerms(NamedTuple):
    """What all states share on a date.

    Attributes:
        insets: by which the level of each cut moves up, in roots of years.
        options: None if no price is paid.
        money, values: as in `Choices`.
    """

    cuts: Cuts | None
    insets: AnyArray
    options: Options | None
    money: AnyArray
    values: AnyArray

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
            Options(own.weights[:, :count], own.strikes[:, :count], own.kinds[:count]) if payouts else None,
            choices and choices.money[:, :, : 1 + payouts],
            choices and choices.values,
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
    prices = _across(as_precise(values, rows))
    regions = list(outer(as_precise(values, indicators(date, size))))
    if terms.cuts is not None:
        cell = _across(as_precise(values, held(rows * slopes * box.length[:, None] / size)))
        spreads = None
        if terms.insets is not None and isinstance(axes.law, Normal):
            spreads = as_precise(values, (axes.unit_corr, _across(rows * axes.deviations(at))))
        cuts = as_precise(values, (terms.cuts.weights, terms.cuts.levels, terms.insets))
        for region, cut in np.ndindex(terms.cuts.levels.shape):
            own_cut = (None if each is None else each[region, cut] for each in cuts)
            regions[region] = regions[region] * _above_cut(prices, cell, spreads, *own_cut)
    options = (
        []
        if terms.options is None
        else [
            as_precise(values, extreme_payoff(weights, strike, *kind, axes, box, size))
            for weights, strike, kind in zip(
                terms.options.weights, terms.options.strikes, terms.options.kinds, strict=True
            )
        ]
    )
    amounts = as_precise(values, (own.moves, own.cash * date.terms.discount, own.further, terms.money, terms.values))
    return settled_with(*amounts, regions, prices + options if terms.options else [], values, kinks.ramp)


def at_spot(schedule: Schedule, spot: Array, values: Array, kinks: Kinks) -> Array:
    """The same today, for the one row of a `schedule` whose cash is discounted. It has no smoothing."""
    logs = jnp.log(spot)[None]
    inside = jnp.all((schedule.lower < logs) & (logs < schedule.upper), axis=1)
    if schedule.cuts is not None:
        inside &= jnp.all(schedule.cuts.weights @ spot >= schedule.cuts.levels, axis=1)
    payouts, choices = [], schedule.choices or Choices(None, None, None, None)
    if (own := schedule.payouts) is not None:
        payouts = list(spot)
        for weights, strike, (is_lowest, sign) in zip(own.weights, own.strikes, own.kinds, strict=True):
            level = jnp.where(weights > 0, weights * spot, np.inf).min() if is_lowest else (weights * spot).max()
            payouts.append(kinks.ramp(sign * (level - strike)))
    moves = jnp.append(schedule.gains, 0.0)[schedule._move_numbers()]
    further = further_amounts(schedule._by_date(lambda each: each[None]), len(payouts))[0]
    cash = schedule.cash.amounts  # type: ignore[union-attr]
    return settled_with(moves, cash, further, choices.money, choices.values, list(inside), payouts, values, kinks.ramp)


def settled_with(
    moves: Array,
    cash: Array,
    further: Array,
    money: Array | None,
    weights: Array | None,
    regions: list[Array],
    payouts: list[Array],
    values: Array,
    ramp: Callable[[Array], Array],
) -> Array:
    """As `settled`, with the `further` amounts of the `payouts` and of the choices that `money` and `weights` describe."""

    def total(factors: Array, terms: list[Array]) -> Any:
        """The `factors` have the terms along their last axis."""
        ones = (1,) * (values.ndim - 1)
        return sum(factors[..., place].reshape(-1, *ones) * term[None] for place, term in enumerate(terms))

    ramps: list[Array] = []
    for cash_and_payouts, own in () if money is None else zip(money, weights, strict=True):  # type: ignore[arg-type]
        gain = cash_and_payouts[0] + total(cash_and_payouts[1:], payouts) + total(own[len(values) :], ramps)
        ramps.append(ramp(gain + jnp.tensordot(own[None, : len(values)], values, 1))[0])

    def part(region: int) -> Array:
        moved = total(moves[region], list(values)) if len(values) <= _FEW else jnp.tensordot(moves[region], values, 1)
        return (
            moved + cash[:, region].reshape(-1, *(1,) * (values.ndim - 1)) + total(further[:, region], payouts + ramps)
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
    distance = jnp.log(positive / negative)
    if spreads is not None:
        corr, moves = spreads[0], list(map(jnp.multiply, shares, spreads[1]))
        variance = sum(corr[i, j] * moves[i] * moves[j] for i, j in np.ndindex(corr.shape))
        distance -= inset * jnp.sqrt(jnp.maximum(variance, _TINY))
    width = sum((share * each) ** 2 for share, each in zip(held(shares), cell, strict=True))
    return smooth_step(distance * jax.lax.rsqrt(width + _TINY))
