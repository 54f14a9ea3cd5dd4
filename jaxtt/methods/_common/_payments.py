"""Discounts the amounts of a schedule that has several payments on a date."""

from typing import Any

import jax
import numpy as np

from ..._core.arrays import AnyArray, namespace
from ..._core.kernels import fetch, kernel
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._transition import discounts
from ...payoffs._schedule import Cash
from ...payoffs._settled import Unpaid, funded


def discounted(model: Model, schedule: Any) -> Any:
    """With each date's amounts discounted and added up, and so paid today. One with single payments stays as it is."""
    if (cash := schedule.cash) is None or cash.paid.ndim == 1:
        return schedule
    factors = discounts(model, cash.paid.reshape(-1)).reshape(cash.paid.shape)
    payouts, choices = schedule.payouts, schedule.choices
    amounts = cash.amounts, payouts and payouts.amounts, choices and choices.money
    amounts = fetch(_summed(factors, amounts, schedule.spread, cash.paid))
    return replaced(
        schedule,
        cash=Cash(amounts[0], np.zeros(len(factors))),
        payouts=payouts and replaced(payouts, amounts=amounts[1]),
        choices=choices and replaced(choices, money=amounts[2]),
        spread=None,
    )


def owed(model: Model, unpaid: Unpaid | None) -> AnyArray:
    """Today's value of cash that is fixed."""
    if unpaid is None:
        return np.float64(0)
    return fetch(_summed(discounts(model, unpaid.times)[None], unpaid.amounts[None], None, unpaid.times[None]))[0]


@kernel(on_host=True)
def _summed(factors: AnyArray, amounts: Any, spread: Any, paid: AnyArray) -> Any:
    factors = factors * funded(spread, paid)
    return jax.tree.map(lambda each: namespace(factors, each).einsum("np,np...->n...", factors, each), amounts)
