"""The loop over a leg's dates, and what it finds."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.kernels import kernel
from ..._core.loops import scan, unless
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...payoffs._expansion import FAR
from ...payoffs._legs import Average, Leg
from ...tt._matrix import CHOICES
from .._common._law import unfrozen
from .._common._tally import Source
from ._densities import Dense, Densities, Step, Trains
from ._ending import ending_value
from ._layout import Layout, epoch_of
from ._operators import masses
from ._reading import Options, Reading
from ._restarts import Restarted, Restarting
from ._schedule import Backward, Forward, Schedule, horizon_of
from ._steps import StepLaw, step_law
from .backward._carry import carried_back

# The error of derivatives rests on this. A coarsened scheme reads the law at the last date over this, so a parameter
# that would make the exponent curve in time shows as an error.
_STRETCH = 2.0


def schedule_for(leg: Leg | Average) -> type[Schedule]:
    match leg:
        case Average():
            return Backward
        case Restarted():
            return Restarting
    return Forward


def reading_of(
    options: Options,
    layout: Layout,
    model: Model,
    leg: Any,
    probe: Array | None,
    tail_exponent: Array,
    spread: Array | None,
) -> Reading:
    """`spread` is a covariance of the log prices that is added to the step from today."""
    if options.is_coarse:
        model = unfrozen(model, step_law(model, horizon_of(leg), probe).scale)
    law_of = functools.partial(
        step_law, horizon=horizon_of(leg), probe=probe, stretch=_STRETCH if options.is_coarse else 1.0
    )
    if leg.right is not None:
        return carried_back(options, layout, model, leg, law_of)  # type: ignore[arg-type]
    law = law_of(model)
    schedule = schedule_for(leg)(leg, model, law, exact=not options.is_coarse)
    cash, added = leg.cash, None if spread is None else spread / jnp.outer(law.scale, law.scale)
    densities, row, chances = _carried(leg, schedule, law, layout, options.padded, added)

    zeros = jnp.zeros(options.prices)
    reading = Reading(zeros, jnp.zeros((len(Source), len(zeros))), jnp.zeros(1), zeros[:, None], zeros, jnp.ones(()))
    if cash is not None:
        values = schedule.chances(chances) * cash.amounts * model.discount(cash.paid)[:, None, None]
        price = zeros + values.sum() if cash.slots is None else zeros.at[cash.slots].add(values)
        reading = reading._replace(price=price, cash=values.sum(axis=(1, 2)))
    if (ending := leg.ending) is None:
        return reading
    box = layout.box(0)
    window = (end[:, 0] for end in schedule.regions(row)) if ending.sides else box  # type: ignore[union-attr]
    lower, upper = window
    last = schedule.last(densities, box, layout.modes, lower, upper, law)
    growth = 0 if spread is None else spread.diagonal() / 2
    forward = jnp.exp(schedule.centre - law.drift + growth) if schedule.keeps_all else None
    tally, checks, mass = ending_value(ending, last, forward, options.resolution, tail_exponent)
    discount = model.discount(ending.option.maturity)
    value = discount * tally.value
    return Reading(reading.price + value, discount * tally.errors, reading.cash, discount * checks, value, mass)


read_leg = kernel(0, shared=True)(reading_of)


class _Date(NamedTuple):
    """A train's first date is taken twice. The `rehearsal` only finds pivots."""

    elapsed: Array
    epoch: Array
    row: Any
    live: Array
    rehearsal: Array
    number: Array


def _carried(
    leg: Leg | Average, schedule: Schedule, law: StepLaw, layout: Layout, padded: bool, spread: Array | None
) -> tuple[Densities, Any, Any]:
    """The densities on the last date and its row; if it pays cash, each date's masses (dates, states, regions + 1)."""
    kind, clock, pays = Trains if layout.rank else Dense, schedule.clock(leg), leg.cash is not None
    count, start = len(clock.live), kind.at_origin(schedule.start, layout)
    epochs = epoch_of(stop_gradient(clock.elapsed), len(layout.boxes.low))
    dates = _Date(clock.elapsed, epochs, schedule.rows, clock.live, jnp.zeros(count, bool), jnp.arange(count))
    opening = jax.tree.map(lambda leaf: leaf[jnp.argmax(clock.live)], dates)
    if layout.rank:
        rehearsal = opening._replace(rehearsal=jnp.ones((), bool), number=opening.number - 1)
        dates = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), rehearsal, dates)
    tables = kind.tables(law, layout)

    def measured(densities: Densities, date: _Date) -> Array | None:
        if not pays:
            return None
        lower, upper = schedule.regions(date.row)  # type: ignore[misc]
        everywhere = np.full((len(lower), 1), FAR)
        ends = jnp.hstack([lower, -everywhere]), jnp.hstack([upper, everywhere])
        weights = masses(layout.box(date.epoch), layout.modes, *ends)
        return jnp.stack([densities.expectations(layer, weights, real=True) for layer in range(len(start.layers))])

    def advance(densities: Densities, before: _Date, date: _Date) -> tuple[tuple[Densities, _Date], Array | None]:
        box = layout.box(date.epoch)
        share = jnp.where(date.live, date.elapsed - before.elapsed, 1.0)
        added = None if spread is None else jnp.where(date.number == schedule.from_today(clock), spread, 0)
        stepped = functools.partial(
            densities.advanced, step=Step(share, box, date.number, added), law=law, layout=layout, tables=tables
        )
        after = schedule.after(before.row, layout.box(before.epoch), box, layout, stepped)
        if layout.rank:
            kept = (densities.layers, before), (after.layers, date)
            layers, date = jax.tree.map(functools.partial(jax.lax.select, date.rehearsal), *kept)
            after = replaced(after, layers=layers)
        return (after, date), measured(after, date)

    @functools.partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names(CHOICES), prevent_cse=False)
    def step(state: tuple[Densities, _Date], date: _Date) -> tuple[tuple[Densities, _Date], Array | None]:
        nothing = jnp.zeros(leg.cash.amounts.shape[1:]) if pays else None  # type: ignore[union-attr]
        if padded:
            return unless(~date.live, (state, nothing), lambda: advance(*state, date))
        return jax.tree.map(functools.partial(jax.lax.select, date.live), advance(*state, date), (state, nothing))

    today = opening._replace(elapsed=jnp.zeros(()), row=schedule.first)
    (densities, last), chances = scan(step, (start, today), dates)
    return densities, last.row, chances[-count:] if pays else None
