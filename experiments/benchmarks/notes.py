"""The notes that every pricer is given, on whole days since the others know no shorter time."""

from typing import Any, NamedTuple

import numpy as np

import jaxtt
import models

YEAR = 365
AUTOCALL, COUPON_BARRIER, KNOCK_IN = 1.0, 0.7, 0.6


class Note(NamedTuple):
    """A quarterly note on a notional of 1, with the levels above.

    Attributes:
        fixings: by the number of the asset in the market.
        kind: "worst-of", "basket", or "callable" for a worst-of note that its issuer calls.
    """

    fixings: dict[int, float]
    quarters: int = 12
    coupon: float = 0.025
    kind: str = "worst-of"

    @property
    def days(self) -> list[int]:
        return [round(YEAR * quarter / 4) for quarter in range(1, self.quarters + 1)]

    def times(self, steps: int = 1) -> np.ndarray:
        """In years, the ends of so many even `steps` in each quarter."""
        quarters = np.arange(1, steps * self.quarters + 1) / steps
        return np.interp(quarters, np.arange(self.quarters + 1), [0, *self.days]) / YEAR

    def contract(self, labels: Any) -> Any:
        """Ours, for a market with these labels, or with none."""
        dates, numbers = self.times(), self.fixings
        fixings = {labels[j]: each for j, each in numbers.items()} if labels else list(numbers.values())
        if self.kind == "basket":
            return models.basket_note(dates, fixings, self.coupon, COUPON_BARRIER, KNOCK_IN)
        call: dict = {"issuer_call": True} if self.kind == "callable" else {"autocall": AUTOCALL}
        return jaxtt.Autocallable(
            dates, fixings, coupon=self.coupon, coupon_barrier=COUPON_BARRIER, knock_in=KNOCK_IN, **call
        )
