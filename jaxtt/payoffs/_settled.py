"""What is left of a contract that has ended."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, namespace
from .._core.pytree import replaced
from ..market._curve import accrued, aged
from ._contract import Contract
from ._history import History


class Unpaid(NamedTuple):
    """Cash that is fixed, but not yet paid: when, and how much."""

    times: AnyArray
    amounts: AnyArray


class Settled(Contract):
    """A contract that has ended, and pays only what was fixed: `amounts` (times, *shape) at these `times`, if any."""

    times: Array
    amounts: Array
    funding_spread: Any = None
    _time: Array | None = None

    _times: ClassVar[tuple[str, ...]] = ("_time",)

    @property
    def dates(self) -> AnyArray:  # type: ignore[override]
        return np.zeros(1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.amounts.shape[1:]

    @property
    def payments(self) -> AnyArray:
        return self.times

    def cash_flows(self, paths: Array) -> Array:
        amounts = (
            self.amounts.reshape(len(self.times), math.prod(self.shape))
            * funded(self.funding_spread, self.times)[:, None]
        )
        return jnp.broadcast_to(amounts[:, :, None], (*amounts.shape, paths.shape[2]))

    def size(self, spots: AnyArray) -> AnyArray:
        total = abs(self.amounts).sum()
        return namespace(total).where(total > 0, total, 1.0) * np.ones(spots.shape[1])

    def _intrinsic(self, model: Any) -> Array:
        return Contract._intrinsic(self._unexpired(), model)

    def _unpaid(self) -> Unpaid:
        return Unpaid(self.times, self.amounts * funded(self.funding_spread, self.times))

    def _for_theta(self) -> Self:
        return replaced(self, _time=np.zeros(()))

    def _unexpired(self) -> Self:
        if self._time is None:
            return self
        return replaced(
            self, times=self.times + self._time, funding_spread=aged(self.funding_spread, self._time), _time=None
        )

    def _aged(self, history: History) -> Contract:
        days = self._days(self.times)
        return settled(history, days, self.amounts, self.funding_spread)


def settled(history: History, days: np.ndarray, amounts: AnyArray, funding_spread: Any = None) -> Settled:
    """With those of the `amounts` whose `days` have not passed."""
    left = np.flatnonzero(days >= history.today.day)
    left = left[np.argsort(days[left], kind="stable")]
    return Settled(history.today.times(days[left]), amounts[left], funding_spread)  # type: ignore[call-arg]


def funded(spread: Any, times: AnyArray) -> AnyArray:
    """The discount factors of a contract's own `spread`, which may be None."""
    if spread is None:
        return np.ones(np.shape(times))
    total = accrued(spread, times)
    return namespace(total).exp(-total)
