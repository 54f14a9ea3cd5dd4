"""Dividends that go ex on known dates."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, namespace, require_float64
from .._core.conditions import Condition
from .._core.inputs import SAME_DATE
from .._core.parts import Domain
from .._core.pytree import replaced
from ._curve import MAX_RATE, TermStructure

MAX_DIVIDENDS = 1000  # Over eighty years of monthly ones.
_LONGEST = 100  # Later times are taken for days.
_FEWEST_DAYS = 3  # So are this many whole numbers, a week or more apart.


class Dividends(TermStructure):
    """One asset's discrete dividends. It stands for that asset's entry in a model's `dividend`.

    On each ex-date the price S drops to max(S·(1 − proportional) − cash, 0), before a contract looks at it on that
    date. Under `LocalVolatility` the smiles hold on the knots regardless, so there they only shape the forward.

    Args:
        times: the ex-dates, increasing, in years from today. `jaxtt.years` converts calendar dates.
        cash: in the asset's own currency. Like `proportional`, one number for each time, or one for all.
        proportional: shares of the price: 0.03 is 3%.
        repo: a continuous yield beside them, such as the cost of borrowing the asset.

    Examples:
        >>> paid = jaxtt.Dividends(times=[0.25, 0.75], cash=2)
        >>> float(jaxtt.BlackScholes(spot=100, vol=0.2, dividend=[paid]).forward(1.0)[0])
        96.0
    """

    cash: Array | None
    proportional: Array
    repo: Array

    domains: ClassVar[dict[str, Domain]] = {"times": Domain.GIVEN}

    def __init__(self, times: Any, cash: Any = 0, proportional: Any = 0, *, repo: Any = 0) -> None:
        require_float64()
        ends = inputs.times("times", times)
        if len(ends) > MAX_DIVIDENDS:
            raise ValueError(f"times holds {len(ends):,} ex-dates, above the limit of {MAX_DIVIDENDS:,}. Merge some.")
        has_cash = not (isinstance(cash, int | float) and cash == 0)  # Without any, the law keeps its closed form.
        fields = {
            "times": ends,
            "cash": inputs.by_time("cash", cash, "times", ends, times) if has_cash else None,
            "proportional": inputs.by_time("proportional", proportional, "times", ends, times),
            "repo": inputs.scalar("repo", repo),
        }
        self._settle(fields, [times, cash, proportional, repo])

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        times = self.times
        yield conditions.positive("times", times, "Leave out dividends that have gone ex: today's spot is after them.")
        yield conditions.increasing("times", times, times[1:] - times[:-1] > SAME_DATE)
        weeks = conditions.are_whole(times) & (times[1:] - times[:-1] >= conditions.WEEK).all()
        yield conditions.in_years("times", times, (times[-1] <= _LONGEST) & ~(weeks & (len(times) >= _FEWEST_DAYS)))
        yield conditions.not_negative("proportional", self.proportional)
        yield conditions.fraction("proportional", self.proportional, 1, "For amounts of money, use cash=.")
        yield conditions.fraction("repo", self.repo, MAX_RATE)
        if self.cash is not None:
            yield conditions.not_negative("cash", self.cash)

    def _gone_ex(self, time: AnyArray) -> AnyArray:
        """1 for each dividend that has by this `time`, along a further axis. One within `SAME_DATE` of it has."""
        time = namespace(time, self.times).asarray(time)[..., None]
        return 1.0 * ((self.times.reshape((1,) * (time.ndim - 1) + (-1,)) <= time + SAME_DATE) & (time > SAME_DATE))

    def _accrued(self, time: AnyArray) -> AnyArray:
        return self.repo * time - self._gone_ex(time) @ namespace(self.proportional).log1p(-self.proportional)

    def _later(self, time: AnyArray) -> Self:
        return replaced(self, times=self.times + time)

    def _rolled(self, time: float) -> Any:
        left = self.times > time + SAME_DATE
        fields = {"times": self.times - time, "cash": self.cash, "proportional": self.proportional}
        return replaced(self, **jax.tree.map(lambda each: each[left], fields)) if left.any() else self.repo


def paying_cash(dividend: Any) -> dict[int, Dividends]:
    """The entries of a model's `dividend` that have cash, by the number of their asset."""
    entries = enumerate(dividend if isinstance(dividend, tuple) else ())
    return {asset: each for asset, each in entries if isinstance(each, Dividends) and each.cash is not None}


def without_cash(dividend: tuple) -> tuple:
    return tuple(replaced(each, cash=None) if isinstance(each, Dividends) else each for each in dividend)


def ex_dates(dividend: Any) -> AnyArray:
    """All on which some price drops, in no order."""
    times = [each.times for each in (dividend if isinstance(dividend, tuple) else ()) if isinstance(each, Dividends)]
    return namespace(*times).concatenate([np.zeros(0), *times])
