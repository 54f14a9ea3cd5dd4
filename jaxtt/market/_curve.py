"""Term structures of rates and yields."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, Carrier, held, namespace, require_float64
from .._core.conditions import Condition
from .._core.parts import Domain, Part
from .._core.pytree import replaced

MAX_RATE = 1.5  # A larger rate or yield is taken for a percentage.
_LONGEST, _FEWEST_DAYS = 100, 3  # For telling days from years. One or two late points are a plausible curve.


class Curve(Part):
    """Continuous zero rates. It may stand for a model's `rate`, its `dividend`, or one entry of a list of dividends.

    rate × time is linear between the times, from 0, and keeps its last slope. So forward rates are constant in between.

    Args:
        times: increasing, in years from today.
        rates: one for each time: 0.03 is 3%.

    Example:
        >>> model = jaxtt.BlackScholes(spot=100, vol=0.2, rate=jaxtt.Curve(times=[1, 3], rates=[0.04, 0.035]))
        >>> round(float(-jnp.log(model.discount(2.0)) / 2), 5)
        0.03625
    """

    times: Array
    rates: Array

    domains: ClassVar[dict[str, Domain]] = {"times": Domain.GIVEN}

    def __init__(self, times: Any, rates: Any) -> None:
        require_float64()
        ends = inputs.times("times", times)
        self._settle({"times": ends, "rates": inputs.by_time("rates", rates, "times", ends)}, [times, rates])

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from conditions.maturities("times", self.times, _LONGEST, _FEWEST_DAYS)
        yield conditions.fraction("rates", self.rates, MAX_RATE)

    def _later(self, time: AnyArray) -> "Curve":
        """As it was this much `time` ago, at the first rate: the same forward rates on the same days."""
        # On the host only first derivatives are taken, at a time of 0.
        on_host, fields = isinstance(time, Carrier), (self.times, self.rates, time)
        times, rates, ago = held(fields) if on_host else fields
        return replaced(self, times=self.times + time, rates=self.rates + time * ((rates[:1] - rates) / (times + ago)))


def accumulated(times: AnyArray, means: AnyArray, time: AnyArray) -> AnyArray:
    """mean × time, which is linear between the `times` and goes on past the last. `means` run along their first axis.

    On one of the times it has the slope from before, which is the one that the passing of time meets.
    """
    xp = namespace(times, means, time)
    times, time, further = xp.asarray(times), xp.asarray(time), (1,) * (means.ndim - 1)
    totals = xp.concatenate([0 * means[:1], times.reshape(-1, *further) * means])
    place = xp.sum(times[:-1].reshape(-1, *(1,) * time.ndim) < time[None], axis=0)
    start = xp.concatenate([0 * times[:1], times])[place]
    share = ((time - start) / (times[place] - start)).reshape((*time.shape, *further))
    return totals[place] + share * (totals[place + 1] - totals[place])


def accrued(rate: Any, time: AnyArray) -> AnyArray:
    """The integral up to `time` of a rate as a model holds it: numbers, a curve, or one of either for each asset."""
    if isinstance(rate, Curve):
        return accumulated(rate.times, rate.rates, time)
    if isinstance(rate, tuple):
        rows = np.eye(len(rate)).reshape(len(rate), *(1,) * (np.ndim(time) - 1), -1)
        return sum(unit * accrued(each, time) for unit, each in zip(rows, rate, strict=True))
    return rate[None] * time if np.ndim(rate) == 1 and np.ndim(time) == 2 else rate * time


def in_parallel(gradient: Any) -> AnyArray:
    """From the derivatives in a rate or a curve, that in a shift of all its points."""
    return gradient.rates.sum(axis=-1) if isinstance(gradient, Curve) else gradient


def flat_rates(name: str, rate: Any) -> Iterable[Condition]:
    """That the numbers in the field `name` are no percentages. Its curves check themselves."""
    for each in rate if isinstance(rate, tuple) else (rate,):
        if not isinstance(each, Curve):
            yield conditions.fraction(name, each, MAX_RATE)
