"""The terms of an autocallable note, and their checks."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from ..._core import conditions, inputs
from ..._core.arrays import AnyArray, namespace, to_host
from ..._core.cautions import warn
from ..._core.conditions import Condition
from ..._core.inputs import SAME_DATE
from ..._core.pytree import replaced
from .._dates import Continuous, DateReader, question_lag
from .._expansion import TIE
from .._schedule import log_level
from .._slips import fixing_slips
from ._base import in_order, not_after
from ._funded import Funded, funded_fields

# Larger values are taken for percentages: a level, one coupon, and what may add up over the years.
_MAX_LEVEL, _MAX_COUPON, _MAX_AMOUNT = 5.0, 0.5, 2.0
BY_DATE = ("coupon", "coupon_barrier", "autocall", "premium")


class NoteTerms(Funded):
    """`Autocallable` describes the fields."""

    fixings: Array
    coupon: Array
    coupon_barrier: Array
    autocall: Array
    knock_in: Array
    premium: Array
    strike: Array
    bonus: Array
    missed_coupons: Array
    notional: Array
    knock_in_dates: Array | None
    payment_dates: Array | None
    memory: bool = eqx.field(static=True)
    knocked_in: bool = eqx.field(static=True)
    issuer_call: bool | tuple[bool, ...] = eqx.field(static=True)

    _by_asset: ClassVar[tuple[str, ...]] = ("fixings", "knock_in")
    _unbounded: ClassVar[tuple[str, ...]] = ("autocall",)

    def __init__(
        self,
        dates: Any,
        fixings: Any,
        coupon: Any = 0,
        coupon_barrier: Any = 0,
        autocall: Any = None,
        knock_in: Any = 0,
        *,
        memory: bool = False,
        missed_coupons: Any = 0,
        premium: Any = 0,
        strike: Any = 1,
        bonus: Any = 0,
        knocked_in: bool = False,
        knock_in_dates: Any = None,
        payment_dates: Any = None,
        notional: Any = 1,
        issuer_call: Any = False,
        funding_spread: Any = 0,
        unpaid: Any = None,
        **others: Any,
    ) -> None:
        if others:
            raise TypeError(
                f"{type(self).__name__} has no term {next(iter(others))!r}. help(jaxtt.Autocallable) lists those that "
                "it has, and jaxtt.TermSheet takes any other."
            )
        reader, self.continuous = DateReader(), isinstance(knock_in_dates, Continuous)
        self.memory, self.knocked_in = inputs.flag("memory", memory), inputs.flag("knocked_in", knocked_in)
        by_date = zip(BY_DATE, (coupon, coupon_barrier, _never_for_none(autocall), premium), strict=True)
        single = {"strike": strike, "bonus": bonus, "missed_coupons": missed_coupons, "notional": notional}
        times = {"knock_in_dates": knock_in_dates, "payment_dates": payment_dates}
        fields = {name: inputs.floats(name, value) for name, value in by_date}
        fields |= {name: inputs.scalar(name, value) for name, value in single.items()}
        fields |= {
            name: None if value is None else reader.times(name, value, name == "knock_in_dates")
            for name, value in times.items()
        }
        flags = tuple(inputs.flag("issuer_call", each) for each in np.asarray(issuer_call, object).ravel())
        self.issuer_call = flags if np.ndim(issuer_call) else flags[0]
        _check_lengths(fields | {"issuer_call": self.issuer_call}, len(reader.times("dates", dates)))
        if fixings is None:
            raise ValueError("fixings is missing. Give each asset's initial price, of which all levels are shares.")
        by_asset = {"fixings": fixings, "knock_in": 0 if knock_in is None else knock_in}
        self._fill(reader, dates, by_asset, fields | funded_fields(reader, funding_spread, unpaid))
        if (known := to_host(self)) is not None:
            known._question()

    def _question(self) -> None:
        """Warns of terms that can be priced, but are more likely slips."""
        if self.payment_dates is not None and self._anchor is None:
            question_lag("payment_dates", self.payment_dates, self.dates)
        premiums = self.premium[self.premium != 0]
        for name, amounts in (("premium", premiums), ("bonus", self.bonus[self.bonus > premiums.max(initial=0)])):
            if len(amounts) and amounts.min() >= 1:
                warn(f"{name} holds {amounts.min():g}, which is paid on top of par. If it includes that, take 1 off.")
        if np.any(self._each(self.autocall)[:-1] == 0):
            warn("autocall holds 0 or False, so the note is surely called on that date. For no call, write None.")

    def _slips(self, spot: np.ndarray) -> Iterator[str]:
        yield from fixing_slips(self.fixings * np.ones(len(spot)), spot)

    @property
    def _unit(self) -> AnyArray:
        return self.notional

    @property
    def _paid(self) -> AnyArray:
        """When each date's cash is."""
        return self.dates if self.payment_dates is None else self.payment_dates

    @property
    def _watch_dates(self) -> AnyArray:
        """The `knock_in_dates`. A level for each asset is no level of the worst, so its last date is watched apart."""
        return self.dates[-1:] if self.knock_in_dates is None and self.knock_in.ndim else self.knock_in_dates

    @property
    def _is_watched_always(self) -> bool:
        return self.continuous and self._watched

    def check_assets(self, assets: int) -> None:
        super().check_assets(assets)
        _check_lengths(vars(self), len(self.dates))

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield conditions.positive("fixings", self.fixings, "They are the assets' initial prices.")
        yield conditions.positive("notional", self.notional, "For a short position, negate the price.")
        yield conditions.positive("strike", self.strike)
        yield conditions.not_negative("autocall", self.autocall, "Write None for a date with no call.")
        calls = namespace(self.autocall).where(self.autocall < np.inf, self.autocall, 0.0)
        levels = {"coupon_barrier": self.coupon_barrier, "knock_in": self.knock_in, "strike": self.strike}
        for name, level in (levels | {"autocall": calls}).items():
            yield conditions.not_negative(name, level)
            yield conditions.fraction(name, level, _MAX_LEVEL, "Levels are shares of the fixings.")
        for name in ("coupon", "premium", "bonus", "missed_coupons"):
            limit = _MAX_COUPON if name == "coupon" else _MAX_AMOUNT
            yield conditions.fraction(name, getattr(self, name), limit, "Amounts are shares of the notional.")
        yield Condition(
            (self.missed_coupons == 0) | self.memory,
            lambda: "missed_coupons are paid only by a note with memory=True. Set that, or leave them out.",
        )
        if self.knock_in_dates is not None:
            yield from in_order("knock_in_dates", self.knock_in_dates, self._anchor)
            yield not_after(
                "knock_in_dates", self.knock_in_dates, "the last of the dates", self.dates[-1], self._anchor
            )
        if self.payment_dates is not None:
            yield from in_order("payment_dates", self.payment_dates, self._anchor, strictly=False)
            yield Condition(
                self.payment_dates >= self.dates - SAME_DATE,
                lambda: "payment_dates must not come before their dates. They are times from today, not lags.",
            )

    @property
    def observed(self) -> AnyArray:
        """The dates, and then any `knock_in_dates` that still matter."""
        return namespace(self.dates).concatenate([self.dates, self._watch_dates]) if self._watched else self.dates

    @property
    def _issuer_calls(self) -> np.ndarray:
        return np.broadcast_to(self.issuer_call, len(self.dates))

    @property
    def _has_right(self) -> bool:
        return bool(self._issuer_calls[:-1].any())

    @property
    def _watched(self) -> bool:
        """Whether a knock-in may still happen on dates of its own."""
        return self._watch_dates is not None and len(self._watch_dates) > 0 and not self.knocked_in

    @property
    def _knock_in_level(self) -> AnyArray:
        """0 if none of its `knock_in_dates` is left."""
        return self.knock_in if self.knock_in_dates is None or len(self.knock_in_dates) else 0 * self.knock_in.sum()

    def _moneyness(self, forward: np.ndarray) -> np.ndarray:
        levels = [self.strike if self.knocked_in else self._knock_in_level, self._each(self.coupon_barrier)[-1]]
        return np.array([level * self.fixings / forward for level in levels])

    def _each(self, term: AnyArray) -> AnyArray:
        """A term on each of the dates."""
        return term * np.ones(len(self.dates))

    def _threshold(self, level: AnyArray) -> AnyArray:
        """The worst log performance is above this exactly if the performance is at or above `level`."""
        return log_level(level) - TIE

    def _log_fixings(self, assets: int) -> AnyArray:
        return namespace(self.fixings).log(self.fixings * np.ones(assets))

    def _later(self, time: Array) -> Self:
        others = {name: getattr(self, name) for name in ("knock_in_dates", "payment_dates")}
        return replaced(super()._later(time), **{name: own + time for name, own in others.items() if own is not None})

    def _units(self) -> Self:
        return replaced(super()._units(), fixings=self.fixings)


def _never_for_none(levels: Any) -> Any:
    if hasattr(levels, "fillna"):  # pandas has turned each None into NaN.
        return levels.astype(float).fillna(np.inf)
    if isinstance(levels, list | tuple) or getattr(getattr(levels, "dtype", None), "kind", "") == "O":
        return [np.inf if level is None else level for level in levels]
    return np.inf if levels is None else levels


def _check_lengths(fields: dict[str, Any], count: int) -> None:
    for name in (*BY_DATE, "issuer_call", "payment_dates"):
        if (shape := np.shape(fields[name])) not in ((), (count,)):
            choice = "one for each date" + ", or one for all" * (name != "payment_dates")
            raise ValueError(f"{name} has shape {shape}, but there are {count} dates. Give {choice}.")
