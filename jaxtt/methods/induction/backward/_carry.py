"""The loop over a leg's dates, from the last to the first."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ...._core.kernels import kernel
from ...._core.loops import scan, unless
from ....dynamics._base import Model
from ....tt._matrix import CHOICES
from ..._common._kinks import Kinks, Sharp
from ..._common._rule import DateRule, Products, Terms
from ..._common._series import Box
from ..._common._tally import Source
from .._layout import epoch_of
from .._operators import indicators, nodes
from .._reading import Options, Reading
from .._schedule import horizon_of
from .._steps import StepLaw, step_law
from ._axes import Axes, axes_for, still_spots
from ._layout import ValueLayout
from ._trains import Train
from ._values import Arrival, Dense, Values, Way


class _Date(NamedTuple):
    elapsed: Array
    epoch: Array
    row: Any
    terms: Terms
    live: Array
    number: Array


def carried_back(
    options: Options, layout: ValueLayout, model: Model, leg: Any, law_of: Callable[[Model], StepLaw]
) -> Reading:
    """The `checks` are what each date adds to the value's mean, so that two readings are compared date by date."""
    spot, model, question = model.spot, still_spots(model), leg.right.question
    law, (rule, terms) = law_of(model), DateRule.of(leg, model, layout.alarm)
    elapsed, time = leg.times / horizon_of(leg), 0.0 if question is None else question.time
    epochs = epoch_of(stop_gradient(elapsed), len(layout.boxes.low))
    axes, now = axes_for(leg, model, law, layout, layout.box(epochs)), leg.live & (leg.times == time)
    dates = _Date(elapsed, epochs, axes.rows, terms, leg.live & (leg.times > time), jnp.arange(len(epochs)))
    present = jax.tree.map(lambda leaf: leaf[jnp.argmax(now)], dates)
    expected, means = _loop(dates, axes, rule, layout, options.padded)

    if question is None:
        start, prices = axes.today(spot)
        continuation = expected(jnp.zeros(()), start[:, None])
        inside = rule.inside(leg.lower[present.number], leg.upper[present.number], spot[:, None])
        decided = rule.decided(present.terms, prices[:, None], continuation, Sharp(0.0))
        values = jnp.where(now.any(), rule.settled(present.terms, inside, decided), continuation)
    else:
        continuation = expected(present.elapsed, axes.starts(present.row, question.log_prices))
        prices = jnp.exp(question.log_prices)
        values = rule.advantage(present.terms, prices, continuation) / model.discount(time)
        values = jnp.where(rule.is_worth_taking(prices), values, jnp.minimum(values, 0))

    price = (values.T * leg.start[None]).reshape(options.prices, -1).sum(axis=1)
    parts = jnp.diff(means, axis=0, append=0 * means[:1]) * leg.start[None]
    parts = jnp.tile(parts, (1, values.shape[1])).reshape(len(parts), options.prices, -1).sum(axis=2)
    errors = jnp.zeros((len(Source), len(price)))
    if layout.turn is not None:
        errors = errors.at[Source.ROUND_OFF].set(stop_gradient(abs(price) * law.ridge_effect()))  # type: ignore[attr-defined]
    return Reading(price, errors, jnp.zeros(1), parts.T, 0 * price, jnp.ones(()))


def _loop(
    dates: _Date, axes: Axes, rule: DateRule, layout: ValueLayout, padded: bool
) -> tuple[Callable[[Array, Array], Array], Array]:
    """The first date's value as it is expected at a share of the time from some starts, and each date's mean value."""
    kind: type[Values] = Train if layout.rank else Dense
    tables, layers = kind.tables(axes.law, layout), len(rule.leg.start)

    def sparing(needed: Array, function: Callable[[Any], Any], argument: Any) -> Any:
        return unless(~needed, argument, lambda: function(argument)) if padded else function(argument)

    def way_to(later: _Date, elapsed: Array, offset: Array | float, number: Array) -> Way:
        view = axes.view(later.row, box := layout.box(later.epoch))
        return Way(jnp.maximum(later.elapsed - elapsed, 0), view.offset - offset, box, view.ends, number)

    def retreat(values: Values, later: _Date, date: _Date) -> tuple[Values, _Date, Array]:
        view, terms = axes.view(date.row, box := layout.box(date.epoch)), date.terms

        def outcome(products: Products, continuation: Array, kinks: Kinks) -> Array:
            return rule.settled(
                terms, products.regions, rule.decided(terms, products.prices, continuation, kinks, sparing)
            )

        factors = Products(view.factors.swapaxes(1, 2), indicators(box, layout.modes, view.lower, view.upper))
        moved = np.True_ if axes.restarts else None if layout.is_fixed else date.epoch != later.epoch
        arrival = Arrival(factors, view.scores, view.starts, moved, outcome)  # type: ignore[arg-type]
        way = way_to(later, date.elapsed, view.offset, date.number)
        values = values.earlier(way, arrival, axes.law, layout, tables, sparing)
        # Any smooth weights will do for a check, but they must be the same for both twins.
        squares = (nodes(box, layout.modes) - view.middle[:, None]) ** 2
        weights = jax.nn.softmax(-squares / (2 * jnp.where(date.elapsed > 0, date.elapsed, 1)))
        return values, date, stop_gradient(values).summed(stop_gradient(weights), layout)

    @functools.partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names(CHOICES), prevent_cse=False)
    def step(state: tuple[Values, _Date, Array], date: _Date) -> tuple[tuple[Values, _Date, Array], Array]:
        if padded:
            state = unless(~date.live, state, lambda: retreat(*state[:2], date))
        else:
            state = jax.tree.map(functools.partial(jax.lax.select, date.live), retreat(*state[:2], date), state)
        return state, state[2]

    end = kind.nothing(layers, layout), jax.tree.map(lambda leaf: leaf[-1], dates), jnp.zeros(layers)
    (values, first, _), means = scan(step, end, dates, reverse=True)

    def expected(elapsed: Array, starts: Array) -> Array:
        return values.expected(way_to(first, elapsed, 0.0, first.number + 1), starts, axes.law, layout, tables)

    return expected, means


@kernel()
def reach_of(layout: ValueLayout, model: Model, leg: Any, probe: Array | None) -> Box:
    """The range of the starts that a leg's question asks for."""
    question, boxes = leg.right.question, layout.box(np.zeros(len(leg.times), int))
    axes = axes_for(leg, model, step_law(model, horizon_of(leg), probe), layout, boxes)
    row = jax.tree.map(lambda leaf: leaf[jnp.argmax(leg.live & (leg.times == question.time))], axes.rows)
    starts = axes.starts(row, question.log_prices)
    return Box(starts.min(axis=1), starts.max(axis=1))
