"""Term structures of rates and yields."""

import abc
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, Carrier, device_of, held, is_traced, namespace, require_float64, to_device, to_host
from .._core.cautions import warn
from .._core.conditions import Condition
from .._core.parts import Domain, Part
from .._core.pytree import replaced

MAX_RATE = 1.5  # A larger rate or yield is taken for a percentage.
# For telling days from years. One or two late points are a plausible curve, and so are more if most are round years.
_LONGEST, _FEWEST_DAYS, _ROUND = 100, 3, 5
#: One point's rate may pass `MAX_RATE` if rate × time stays below this, as for a dividend within a few days.
_LUMP = 0.2
#: Rates that start near 1 are taken for discount factors, if those would mean rates within this range.
_USUAL_RATES = (-0.02, 0.15)


class TermStructure(Part):
    """A rate or a yield that changes on known `times`."""

    times: Array

    _layout: ClassVar[tuple[str, ...]] = ("times",)

    @abc.abstractmethod
    def _accrued(self, time: AnyArray) -> AnyArray:
        """Its integral up to each `time`."""

    @abc.abstractmethod
    def _later(self, time: AnyArray) -> Self:
        """As it was this much `time` ago."""

    @abc.abstractmethod
    def _rolled(self, time: float) -> Any:
        """On the host, as it will be after this much `time`."""


class Curve(TermStructure):
    """Continuous zero rates. It may stand for a model's `rate`, its `dividend`, or one entry of a list of dividends.

    rate × time is linear between the times, from 0, and keeps its last slope. So forward rates are constant in between.

    Args:
        times: increasing, in years from today.
        rates: one for each time: 0.03 is 3%.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=100, vol=0.2, rate=jaxtt.Curve(times=[1, 3], rates=[0.04, 0.035]))
        >>> round(float(-jnp.log(model.discount(2.0)) / 2), 5)
        0.03625
    """

    rates: Array

    domains: ClassVar[dict[str, Domain]] = {"times": Domain.GIVEN}

    def __init__(self, times: Any, rates: Any) -> None:
        require_float64()
        ends = inputs.times("times", times)
        self._settle({"times": ends, "rates": inputs.by_time("rates", rates, "times", ends, times)}, [times, rates])
        if (known := to_host((self.times, self.rates))) is not None:
            _question_units(*known)

    @classmethod
    def from_discounts(cls, times: Any, discounts: Any) -> Self:
        """The curve with these discount factors. A first one of 1 at a time of 0 is left out.

        Examples:
            >>> jaxtt.Curve.from_discounts([1, 2], [0.96, 0.925]).rates.round(4).tolist()
            [0.0408, 0.039]
        """
        ends, factors = _after_today("discounts", times, discounts, 1.0)
        return cls._of("discounts", "For 96%, write 0.96.", ends, -namespace(factors).log(factors), [times, discounts])

    @classmethod
    def from_forwards(cls, times: Any, forwards: Any, spot: Any, rate: Any = 0) -> Self:
        """The `dividend` with which an asset has these forward prices, beside this `spot` and `rate`.

        Examples:
            >>> dividend = jaxtt.Curve.from_forwards([0.5, 1], [101, 101.5], spot=100, rate=0.04)
            >>> round(float(jaxtt.BlackScholes(100, 0.2, rate=0.04, dividend=dividend).forward(1.0)[0]), 6)
            101.5
        """
        spot, rate = inputs.scalar("spot", spot), rate_or_curve("rate", rate)
        if (known := to_host((spot, rate))) is not None:
            conditions.enforce([conditions.positive("spot", known[0]), *flat_rates("rate", known[1])])
        ends, prices = _after_today("forwards", times, forwards, spot)
        rate = rate if is_traced(rate) else to_host(rate)
        totals = accrued(rate, ends) - namespace(prices, spot).log(prices / spot)
        return cls._of("forwards", "They are prices, like the spot.", ends, totals, [times, forwards])

    @classmethod
    def _of(cls, name: str, remedy: str, times: AnyArray, totals: AnyArray, given: Any) -> Self:
        """From rate × time, which the argument `name` gave."""
        curve = cls(times, 0)
        if (known := to_host((times, totals / times))) is not None and abs(_beside_lumps(*known)).max() >= MAX_RATE:
            worst = np.argmax(abs(_beside_lumps(*known)))
            raise ValueError(f"{name} imply a rate of {known[1][worst]:.0%} to time {known[0][worst]:g}. {remedy}")
        curve, device = replaced(curve, rates=totals / times), device_of(given)
        return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else to_device(leaf, device), curve)

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        times = self.times
        yield from conditions.term_structure("times", times, _LONGEST)
        are_late = conditions.are_whole(times) & (times[0] >= conditions.WEEK) & (len(times) >= _FEWEST_DAYS)
        are_days = (are_late & ((times % _ROUND == 0).mean() < 0.5)) | (
            conditions.tenors_in_days(times) >= _FEWEST_DAYS
        )
        yield conditions.in_years("times", times, ~are_days)
        yield conditions.fraction("rates", _beside_lumps(times, self.rates), MAX_RATE)

    def _rolled(self, time: float) -> Self:
        """It has the same forward rates on the same days. Points that have passed stay on, before the next."""
        left = self.times - time
        passed = int(np.sum(left <= inputs.SAME_DATE))
        spare = left[passed] * np.arange(1, passed + 1) / (passed + 1) if passed < len(left) else self.times
        times = np.concatenate([spare, left[passed:]])
        return replaced(
            self, times=times, rates=(self._accrued(times + time) - self._accrued(np.float64(time))) / times
        )

    def _accrued(self, time: AnyArray) -> AnyArray:
        return accumulated(self.times, self.rates, time)

    def _later(self, time: AnyArray) -> Self:
        """It has the same forward rates on the same days, and its first rate before those."""
        # On the host only first derivatives are taken, at a time of 0.
        on_host, fields = isinstance(time, Carrier), (self.times, self.rates, time)
        times, rates, ago = held(fields) if on_host else fields
        return replaced(self, times=self.times + time, rates=self.rates + time * ((rates[:1] - rates) / (times + ago)))


def _beside_lumps(times: AnyArray, rates: AnyArray) -> AnyArray:
    """The rates, with 0 for those that are large only because a lump comes soon. The last rate is no such one."""
    return rates * ((abs(rates * times) >= _LUMP) | (times == times[-1]))


def _question_units(times: AnyArray, rates: AnyArray) -> None:
    if (rates > 0).all() and len(rates) > 1 and rates[-1] != rates[0]:
        implied = -np.log(rates) / times
        if _USUAL_RATES[0] < implied.min() and implied.max() < _USUAL_RATES[1] and rates[0] > 0.5:
            raise ValueError(
                f"rates runs from {rates[0]:g} to {rates[-1]:g}, which looks like discount factors. For those, use "
                "jaxtt.Curve.from_discounts(times, discounts). If rates are so high, give it exp(−rate·time)."
            )
    if conditions.tenors_in_days(times) > 1:
        warn(f"times is {times.tolist()}, which is read as years. If it is in days, divide it by 365.")


def _after_today(name: str, times: Any, values: Any, today: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The times and their positive values, without a first point that only repeats the value of `today`."""
    require_float64()
    ends = inputs.times("times", times)
    values = inputs.by_time(name, values, "times", ends, times)
    if (known := to_host((ends, values, today))) is None:
        return ends, values
    conditions.enforce([conditions.finite(name, known[1]), conditions.positive(name, known[1])])
    first = int(len(ends) > 1 and known[0][0] == 0 and np.isclose(known[1][0], known[2]))
    return ends[first:], values[first:]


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
    if isinstance(rate, TermStructure):
        return rate._accrued(time)
    if isinstance(rate, tuple):
        return stacked_by_asset([accrued(each, time) for each in rate], time)
    return rate[None] * time if np.ndim(rate) == 1 and np.ndim(time) == 2 else rate * time


def stacked_by_asset(values: list, time: AnyArray) -> AnyArray:
    """Side by side, from each asset's value at a `time` that is one number or a column."""
    units = np.eye(len(values)).reshape(len(values), *(1,) * (np.ndim(time) - 1), -1)
    return sum(unit * each for unit, each in zip(units, values, strict=True))


def rate_or_curve(name: str, value: Any) -> Any:
    return value if isinstance(value, Curve) else inputs.scalar(name, value, "For a term structure, use jaxtt.Curve.")


def aged(tree: Any, time: AnyArray) -> Any:
    """`tree` with each of its curves and dividends as it was this much `time` ago."""
    return _on_term_structures(lambda each: each._later(time), tree)


def rolled(tree: Any, time: float) -> Any:
    """On the host, the same as they will be after this much `time`."""
    return _on_term_structures(lambda each: each._rolled(time), tree) if time else tree


def _on_term_structures(function: Callable[[TermStructure], Any], tree: Any) -> Any:
    def has_times(node: Any) -> bool:
        return isinstance(node, TermStructure)

    return jax.tree.map(lambda node: function(node) if has_times(node) else node, tree, is_leaf=has_times)


def in_parallel(gradient: Any) -> AnyArray:
    """From the derivatives in a rate or a curve, that in a shift of all its points."""
    return gradient.rates.sum(axis=-1) if isinstance(gradient, Curve) else gradient


def flat_rates(name: str, rate: Any) -> Iterable[Condition]:
    """That the numbers in the field `name` are no percentages. Its curves check themselves."""
    for each in rate if isinstance(rate, tuple) else (rate,):
        if not isinstance(each, TermStructure):
            yield conditions.fraction(name, each, MAX_RATE)
