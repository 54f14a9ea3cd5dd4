"""All first derivatives and the gammas, from one pass back through the dates.

Moving the spots shifts the step from today. By the heat equation, the second derivative in that shift is twice the
first in a variance that is added to that step. So the gammas are further entries of the gradient. Under local
volatility the spots move the tables instead, and the pass is differentiated once more for each.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import each_direction
from ..._core.kernels import kernel
from ..._core.plan import Estimate
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._drivers import Drivers
from ...payoffs._legs import legs_of
from ._carry import reading_of
from ._layout import Layout
from ._reading import Options
from ._restarts import Restarted

_ROWS = 4  # Only speed and memory rest on this: how many prices go back through the dates at once.


class Slopes(NamedTuple):
    """Of one leg's prices, which run along the first axis.

    Attributes:
        first: in each of the `_numbers` of the model and the leg.
        second: in the log spots, (prices, d, d).
    """

    first: list[Array]
    second: Array


def _numbers(model: Model, leg: Any) -> list[Array]:
    return jax.tree.leaves(eqx.filter((model, leg), eqx.is_inexact_array))


@kernel(0, shared=True)
def slopes_of(
    options: Options, layout: Layout, model: Model, leg: Any, probe: Array | None, tail_exponent: Array
) -> Slopes:
    numbers, rest = eqx.partition((model, leg), eqx.is_inexact_array)

    def prices(numbers: Any, spread: Array) -> Array:
        model, leg = eqx.combine(numbers, rest)
        return reading_of(options, layout, model, leg, probe, tail_exponent, spread).price

    values, pull = jax.vjp(prices, numbers, jnp.zeros((model.assets, model.assets)))
    first, second = each_direction(pull, values, _ROWS)
    return Slopes(jax.tree.leaves(first), second + jnp.swapaxes(second, 1, 2))


@kernel(0, shared=True)
def local_slopes_of(
    options: Options, layout: Layout, model: Model, leg: Restarted, tail_exponent: Array, lean: Drivers | None
) -> Slopes:
    """`lean` is the tables' slope in their own asset's log spot. Without it the second derivatives are left at 0."""
    numbers, rest = eqx.partition((model, leg), eqx.is_inexact_array)

    def prices(numbers: Any, move: Array) -> Array:
        model, leg = eqx.combine(numbers, rest)
        leg = leg if lean is None else leg.moved(lean, move)
        return reading_of(options, layout, model, leg, None, tail_exponent, None).price

    def deltas(move: Array) -> tuple[Array, list[Array]]:
        values, pull = jax.vjp(prices, numbers, move)
        first, own = each_direction(pull, values, _ROWS)
        return own, jax.tree.leaves(first)

    origin = jnp.zeros(model.assets)
    if lean is None:
        return Slopes(deltas(origin)[1], jnp.zeros((options.prices, model.assets, model.assets)))
    second, first = jax.jacfwd(deltas, has_aux=True)(origin)
    return Slopes(first, second)


class Near(eqx.Module):
    """Prices with these slopes at this `spot`. Their own values mean nothing."""

    spot: Array
    slopes: list[Slopes]

    def __call__(self, model: Any, contract: Any) -> Estimate:
        move = jnp.log(model.spot / self.spot)
        model, legs = self._inputs(model, contract)
        # The slopes in the spots are those in their logarithms, so a spot's own term must bend like one.
        model = replaced(model, spot=self.spot * move)
        price: Any = 0
        for leg, (first, second) in zip(legs, self.slopes, strict=True):
            terms = (
                jnp.tensordot(slope, leaf, jnp.ndim(leaf))
                for slope, leaf in zip(first, _numbers(model, leg), strict=True)
            )
            price += sum(terms) + second @ move @ move / 2
        return Estimate(price, jnp.zeros_like(price))

    def _inputs(self, model: Any, contract: Any) -> tuple[Model, Sequence]:
        """The model and the legs in whose numbers the slopes are."""
        return model, legs_of(contract, model.assets)
