"""What notes and term sheets share: their issuer's funding spread, and cash that is fixed but not yet paid."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import conditions, inputs
from ..._core.arrays import AnyArray, namespace
from ..._core.conditions import Condition
from ..._core.pytree import replaced
from ...market._curve import aged, rate_or_curve
from .._contract import Contract
from .._dates import DateReader
from .._history import History
from .._settled import Unpaid, funded, settled
from ._base import Dated

_WIDEST_SPREAD = 0.5  # A wider one is taken for a percentage.


class Funded(Dated):
    funding_spread: Any
    unpaid: Unpaid | None

    @property
    def _unit(self) -> AnyArray:
        """The money for which an unpaid amount of 1 stands."""
        return 1.0

    @property
    def _discounts_itself(self) -> bool:
        return self.funding_spread is not None

    def _funded(self, times: AnyArray) -> AnyArray:
        return funded(self.funding_spread, times)

    def _unpaid(self) -> Unpaid | None:
        own = self.unpaid
        return own and Unpaid(own.times, self._unit * own.amounts * self._funded(own.times))

    def _with_unpaid_times(self, times: AnyArray) -> AnyArray:
        own = self._unpaid()
        return times if own is None else namespace(times, own.times).concatenate([times, own.times])

    def _with_unpaid(self, flows: Array) -> Array:
        """`flows` (payments, 1, batch), and after them the unpaid cash."""
        own = self._unpaid()
        return flows if own is None else jnp.concatenate([flows, own.amounts[:, None, None] + 0 * flows[:1]])

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        if getattr(self.funding_spread, "ndim", 1) == 0:
            yield conditions.fraction(
                "funding_spread", self.funding_spread, _WIDEST_SPREAD, "70 basis points are 0.007."
            )
        if self.unpaid is not None:
            yield conditions.not_negative("The times of unpaid", self.unpaid.times, "Leave out what has been paid.")

    def _later(self, time: Array) -> Self:
        unpaid = self.unpaid and self.unpaid._replace(times=self.unpaid.times + time)
        return replaced(super()._later(time), funding_spread=aged(self.funding_spread, time), unpaid=unpaid)

    def _owing(self, history: History, fixed: list[tuple[int, AnyArray]], aged: Contract | None) -> Contract:
        """The `aged` contract, or None if it has ended, with the cash that was `fixed` for some days and is unpaid."""
        owed = [] if self.unpaid is None else [*zip(self._days(self.unpaid.times), self.unpaid.amounts, strict=True)]
        days, amounts = [[each[place] for each in owed + fixed] for place in range(2)]
        left = settled(history, np.array(days, int), namespace(*amounts).array(amounts, float), self.funding_spread)
        if aged is None:
            return replaced(left, amounts=self._unit * left.amounts)
        return replaced(aged, unpaid=Unpaid(left.times, left.amounts) if len(left.times) else None)


def funded_fields(reader: DateReader, funding_spread: Any, unpaid: Any) -> dict[str, Any]:
    if unpaid is not None and not isinstance(unpaid, Mapping):
        raise ValueError(f"unpaid must be a dict from each payment's date to its amount, not {unpaid!r}.")
    has_none = funding_spread is None or (isinstance(funding_spread, int | float) and funding_spread == 0)
    owed = None
    if unpaid:
        times = [reader.time("a date of unpaid", each) for each in unpaid]
        owed = Unpaid(
            namespace(*times).stack(times), inputs.floats("unpaid", list(unpaid.values())).reshape(len(times))
        )
    return {"funding_spread": None if has_none else rate_or_curve("funding_spread", funding_spread), "unpaid": owed}
