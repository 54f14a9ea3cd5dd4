"""What a date makes of the continuation value, point by point. Grids and sampled paths share it.

Values run over the states along their first axis, and are discounted to today.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import AnyArray
from ..._core.pytree import Pytree, replaced
from ...payoffs._schedule import Schedule
from ._kinks import Kinks


class Offer(NamedTuple):
    """A date's right.

    Attributes:
        open: 1 if it may be taken, and else 0.
        amount: what the issuer pays, or 1 for the holder's option.
        discount: of that payment.
        last: 1 if no date follows.
    """

    open: AnyArray
    amount: AnyArray
    discount: AnyArray
    last: AnyArray

    @property
    def prize(self) -> AnyArray:
        return self.amount * self.discount


class Chooser(Pytree):
    """The side that may end a contract early.

    Attributes:
        side: 1 for the holder, whose right adds to the value, and −1 for the issuer.
        option: what the holder takes.
        alarm: that of `Sharp`.
    """

    side: int = eqx.field(static=True)
    option: Any = None
    alarm: AnyArray = 0.0

    @classmethod
    def of(cls, schedule: Schedule, alarm: float) -> "Chooser":
        """With no right, it is an issuer that is never offered one."""
        if schedule.right is None or schedule.right.amounts is not None:
            return cls(-1)
        assert schedule.ending is not None
        return cls(1, schedule.ending.option, np.float64(alarm))

    def decided(self, offer: Offer, prices: AnyArray, continuation: Array, kinks: Kinks) -> Array:
        """The value once the right is taken where it pays. On the last date the holder takes the option in any case.

        An issuer's choice needs no `prices`.
        """
        is_open, kinks = stop_gradient(offer.open), kinks.on_date(offer.last > 0)
        if self.side < 0:
            return continuation - is_open * kinks.ramp(continuation - offer.prize)
        if not self.option.offers("_margin"):
            advantage = self.advantage(offer, prices, continuation)
            return continuation + is_open * jnp.where(offer.last > 0, advantage, kinks.ramp(advantage))
        money = margin(self.option, prices, kinks.straight)
        if self.option._jumps:
            return continuation + is_open * (kinks.straight or kinks).step(money) * kinks.ramp(
                offer.prize - continuation
            )
        return continuation + is_open * kinks.ramp(offer.prize * money - continuation)

    def advantage(self, offer: Offer, prices: Array, continuation: Array) -> Array:
        """What this side gains by taking the right."""
        if self.side < 0:
            return continuation - offer.prize
        paid = self.option.cash_flows(prices.reshape(1, len(prices), -1)).reshape(continuation.shape)
        # A payoff that is known only point by point may jump, which a derivative in its own terms would not see.
        own = [leaf for leaf in jax.tree.leaves(replaced(self.option, maturity=None)) if eqx.is_inexact_array(leaf)]
        unseen = stop_gradient(self.alarm) * sum(jnp.sum(leaf - stop_gradient(leaf)) for leaf in own)
        return offer.prize * paid - continuation + unseen

    def is_worth_taking(self, prices: Array) -> Array:
        """An option that never pays less than nothing is not given up for nothing. Any other right may be."""
        if self.side > 0 and self.option.offers("_margin"):
            return margin(self.option, prices) > 0
        return jnp.ones((1, *prices.shape[1:]), bool)


def margin(option: Any, prices: Array, ridges: Kinks | None = None) -> Array:
    """How far an option is in the money, (strikes, ...). `ridges` round the kinks where two prices meet."""
    ramp = ridges and (lambda gaps: ridges.ramp(gaps.reshape(1, *prices.shape[1:])).reshape(-1))
    return option._margin(prices.reshape(len(prices), -1), ramp).reshape(-1, *prices.shape[1:])


def settled(moves: Array | None, cash: Array, indicators: Array, values: Array) -> Array:
    """The value before a date's cash and moves, from the `values` after them.

    `moves` are the gains (regions + 1, states, targets), or None where each state stays as it is. `cash` is
    (states, regions + 1). The last region is everywhere, and has no indicator.
    """
    if moves is None:
        return values
    parts = jnp.tensordot(moves, values, 1) + cash.T.reshape(*cash.T.shape, *(1,) * (values.ndim - 1))
    return parts[-1] + sum(part * indicator[None] for part, indicator in zip(parts, indicators, strict=False))
