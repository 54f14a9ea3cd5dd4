"""One date of a schedule at given prices, with no smoothing: the value before it, and what it does to a path.

Once any choice is made, that value is linear in the values after the date and in each payment's discount. So its
gradient in those is the path's new weight in each state, and its cash.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.batches import by_chunks, joined
from ..._core.kernels import kernel
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._transition import discounts
from ...payoffs._schedule import Cash, Schedule
from ...payoffs._settled import funded
from .._common._kinks import Sharp
from .._common._rule import Chooser, Offer
from ._continuation import chunk_of
from ._nodes import at_spot
from ._wiring import terminal_amounts


class Crossing(NamedTuple):
    """Of some paths, all in today's money.

    Attributes:
        value: before the date, (count,).
        weights: in each state after it, (states, count).
        cash: what each of the date's payments is worth, (payments, count).
        paid: when those are made.
    """

    value: np.ndarray
    weights: np.ndarray
    cash: np.ndarray
    paid: np.ndarray


class DateRules:
    """Those of a schedule's rows. Each row's payments are its cash, then that of its right, then the terminal one."""

    def __init__(self, model: Model, schedule: Schedule) -> None:
        count, (_, regions, _), states = len(schedule.times), schedule.lower.shape, len(schedule.start)
        cash = schedule.cash or Cash(np.zeros((count, states, regions + 1)), schedule.times)
        is_single, right, ending = cash.paid.ndim == 1, schedule.right, schedule.ending
        cash = Cash(cash.amounts[:, None], cash.paid[:, None]) if is_single else cash
        ends = schedule.times if ending is None else np.full(count, ending.option.maturity)
        self._paid = np.column_stack([cash.paid, schedule.times if right is None else right.paid, ends])
        self._discounts = np.array(discounts(model, self._paid.ravel())).reshape(self._paid.shape)
        self._discounts[:, :-2] *= 1 if is_single else funded(schedule.spread, cash.paid)

        self._chooser, is_last = Chooser.of(schedule, 0.0), np.arange(count) == np.flatnonzero(schedule.live)[-1]
        ones = np.ones(count)
        amounts = ones if right is None or right.amounts is None else right.amounts
        self._offers = Offer(0 * ones if right is None else 1.0 * right.allowed, amounts, ones, 1.0 * is_last)
        self._terminal = None
        if ending is not None and self._chooser.side < 0:
            self._terminal = ending.option, terminal_amounts(schedule) * ending.holding.sum()
        left_out = dict.fromkeys(("ending", "right", "monitoring", "spread", "read_only"))
        self._schedule = replaced(schedule, cash=cash, **left_out)

    def crossed(self, row: Any, log_prices: np.ndarray, weights: np.ndarray, continuation: np.ndarray) -> Crossing:
        """Paths at `log_prices` (d, count), with these `weights` and values (states, count)."""
        offer, count = Offer._make(each[row] for each in self._offers), log_prices.shape[1]
        shared = self._schedule._at(np.array([row])), self._chooser, offer, self._terminal, self._discounts[row]
        log_prices = log_prices[: self._schedule.lower.shape[2]]  # A row of variances may follow.
        chunks = by_chunks(
            lambda own: _crossed(*shared, *own), (log_prices.T, weights.T, continuation.T), chunk_of(count)
        )
        value, (cash, weights) = joined(chunks, count)
        return Crossing(value, weights.T, cash.T, self._paid[row])


@kernel(shared=True)
def _crossed(
    row: Schedule,
    chooser: Chooser,
    offer: Offer,
    terminal: tuple | None,
    factors: Array,
    log_prices: Array,
    weights: Array,
    continuation: Array,
) -> tuple[Array, tuple[Array, Array]]:
    def value(shares: Array, after: Array, logs: Array, weights: Array) -> Array:
        own, prices, kinks = factors * shares, jnp.exp(logs), Sharp(0.0)

        def discounted(amounts: AnyArray) -> Array:
            return jnp.tensordot(own[:-2], amounts, ((0,), (1,)))

        cash, payouts, choices = row.cash, row.payouts, row.choices
        rule = replaced(
            row,
            cash=Cash(discounted(cash.amounts), row.times),  # type: ignore[union-attr]
            payouts=payouts and replaced(payouts, amounts=discounted(payouts.amounts)),
            choices=choices and replaced(choices, money=discounted(choices.money)),
        )
        after = chooser.decided(offer._replace(discount=own[-2]), prices[:, None], after[:, None], kinks)[:, 0]
        before = at_spot(rule, prices, after, kinks)
        if terminal is not None:
            option, amounts = terminal
            inside = jnp.append(jnp.all((row.lower[0] < logs[None]) & (logs[None] < row.upper[0]), axis=1), True)
            before += offer.last * own[-1] * (amounts @ inside) * option.cash_flows(prices[None, :, None]).sum()
        return weights @ before

    on_each = jax.vmap(jax.value_and_grad(value, (0, 1)), (None, 0, 0, 0))
    return on_each(jnp.ones_like(factors), continuation, log_prices, weights)
