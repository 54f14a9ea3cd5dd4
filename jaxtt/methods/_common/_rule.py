"""What a date makes of the continuation value, point by point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.pytree import replaced
from ...dynamics._base import Model
from ._kinks import Kinks

#: Takes a condition, a function and its argument. It may skip the function where the condition says that it is idle.
Sparing = Callable[[Array, Callable[[Any], Any], Any], Any]


def always(needed: Array, function: Callable[[Any], Any], argument: Any) -> Any:
    return function(argument)


class Products(NamedTuple):
    """Each asset's price and each region's indicator, along the first axis, at some points or as one axis' factors."""

    prices: Array
    regions: Array


class Terms(NamedTuple):
    """One date's numbers, discounted to today; or with a leading axis, all dates'.

    Attributes:
        gains: as a `Leg`'s.
        cash: (states, regions + 1).
        open: whether the right may be taken.
        prize: the amount for which it is, or the discount of the option.
        last: whether no date follows.
    """

    gains: Array
    cash: Array | None
    open: Array
    prize: Array
    last: Array


class DateRule(eqx.Module):
    """Values run over the states along their first axis. `alarm` is that of `Sharp`."""

    leg: Any
    final: Array
    alarm: float

    @classmethod
    def of(cls, leg: Any, model: Model, alarm: float) -> tuple["DateRule", Terms]:
        right, cash, place = leg.right, leg.cash, np.arange(len(leg.times))
        amounts = None if cash is None else cash.amounts * model.discount(cash.paid)[:, None, None]
        prizes = model.discount(right.paid) * (1 if right.amounts is None else right.amounts)
        terms = Terms(leg.gains, amounts, right.allowed, prizes, place == jnp.max(place * leg.live))
        return cls(leg, model.discount(leg.ending.option.maturity) * leg.ending.holding.diagonal(), alarm), terms

    def decided(
        self, terms: Terms, prices: Array, continuation: Array, kinks: Kinks, sparing: Sparing = always
    ) -> Array:
        """Once the right is taken where it pays. After the last date only the ending's options are left."""
        option, kinks = self.leg.ending.option, kinks.on_date(terms.last)

        def ended(continuation: Array) -> Array:
            holdings = (terms.last * self.final).reshape(-1, *(1,) * (continuation.ndim - 1))
            return continuation + holdings * kinks.ramp(self._margin(prices, kinks.straight))

        def called(continuation: Array) -> Array:
            return continuation - terms.open * kinks.ramp(continuation - terms.prize)

        def exercised(continuation: Array) -> Array:
            if not option.offers("_margin"):
                advantage = self.advantage(terms, prices, continuation)
                return continuation + terms.open * jnp.where(terms.last, advantage, kinks.ramp(advantage))
            margin = self._margin(prices, kinks.straight)
            if option._jumps:
                return continuation + terms.open * (kinks.straight or kinks).step(margin) * kinks.ramp(
                    terms.prize - continuation
                )
            return continuation + terms.open * kinks.ramp(terms.prize * margin - continuation)

        if self.side > 0:
            return sparing(terms.open, exercised, continuation)
        return sparing(terms.last, ended, sparing(terms.open, called, continuation))

    def advantage(self, terms: Terms, prices: Array, continuation: Array) -> Array:
        """What the side that has the right gains by taking it."""
        if self.side < 0:
            return continuation - terms.prize
        option = self.leg.ending.option
        paid = option.cash_flows(prices.reshape(1, len(prices), -1)).reshape(continuation.shape)
        # A payoff that is known only point by point may jump, which a derivative in its own terms would not see.
        own = [leaf for leaf in jax.tree.leaves(replaced(option, maturity=None)) if eqx.is_inexact_array(leaf)]
        return terms.prize * paid - continuation + self.alarm * sum(jnp.sum(leaf - stop_gradient(leaf)) for leaf in own)

    def taken(self, terms: Terms, prices: Array, continuation: Array) -> Array:
        """The value if the right is taken."""
        return continuation + self.side * self.advantage(terms, prices, continuation)

    @property
    def side(self) -> int:
        """1 if the right adds to the value, and −1 if it takes from it."""
        return 1 if self.leg.right.amounts is None else -1

    def is_worth_taking(self, prices: Array) -> Array:
        """An option that never pays less than nothing is not given up for nothing. Any other right may be."""
        if self.side > 0 and self.leg.ending.option.offers("_margin"):
            return self._margin(prices) > 0
        return jnp.ones((1, *prices.shape[1:]), bool)

    def settled(self, terms: Terms, regions: Array, decided: Array) -> Array:
        """Before the date's cash and moves."""
        moves, layers, value = self.leg.moves, len(decided), jnp.zeros_like(decided)
        for region in (None, *range(len(regions))):
            numbers = np.array([number for number, move in enumerate(moves) if move.region == region], int)
            part: Any = 0
            if len(numbers):
                places = tuple(np.array([moves[number][:2] for number in numbers]).T)
                part = jnp.tensordot(jnp.zeros((layers, layers)).at[places].add(terms.gains[numbers]), decided, 1)
            if terms.cash is not None:
                part += terms.cash[:, -1 if region is None else region].reshape(-1, *(1,) * (decided.ndim - 1))
            value += part if region is None else part * regions[region][None]
        return value

    @staticmethod
    def inside(lower: Array, upper: Array, prices: Array) -> Array:
        """Whether `prices` (d, count) lie in each of a date's regions, whose ends are (regions, d)."""
        logs = jnp.log(prices)[None]
        return jnp.all((lower[:, :, None] < logs) & (logs < upper[:, :, None]), axis=1)

    def _margin(self, prices: Array, ridges: Kinks | None = None) -> Array:
        ramp = ridges and (lambda gaps: ridges.ramp(gaps.reshape(1, *prices.shape[1:])).reshape(-1))
        return self.leg.ending.option._margin(prices.reshape(len(prices), -1), ramp).reshape(-1, *prices.shape[1:])
