"""What the contracts with dates share: checked times, and terms that follow the assets' labels."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._core import conditions, inputs
from ..._core.arrays import AnyArray, is_traced, namespace, require_float64, to_host
from ..._core.conditions import Condition
from ..._core.inputs import SAME_DATE
from ..._core.parts import is_users
from ..._core.pytree import replaced
from .._contract import Contract
from .._dates import UNAGED, Anchor, Continuous, DateReader, day_text, question_months
from .._history import History
from .._option import Option

# Dates are taken for numbers of days if they pass this many years, or are this many whole numbers, a week apart.
_MOST_YEARS, _FEWEST_WEEKS = 50, 3


def in_order(name: str, times: AnyArray, anchor: Anchor | None, strictly: bool = True) -> Iterable[Condition]:
    """That the field `name` holds increasing times in years from today, or from an `anchor`."""
    if len(times) == 0:
        return
    steps = times[1:] - times[:-1]
    yield Condition(
        times >= 0,
        lambda: (
            f"{name} holds {times.min():g}, which is past. Give the contract calendar dates and price its "
            "as_of(today, history). Or leave out the dates that have passed, and enter what they decided: knocked_in "
            "and missed_coupons for a note, state for a term sheet, or past for an Asian option."
        ),
    )
    is_later = steps > SAME_DATE if strictly else steps >= 0
    if anchor is not None:
        yield Condition(
            is_later, lambda: f"{name} holds {day_text(anchor.days(times[np.argmin(is_later)]))} twice. Give it once."
        )
        return
    yield conditions.increasing(name, times, is_later)
    weeks = conditions.are_whole(times) & (steps >= conditions.WEEK).all() & (len(times) >= _FEWEST_WEEKS)
    yield conditions.in_years(name, times, (times[-1] <= _MOST_YEARS) & ~weeks)


def not_after(name: str, times: AnyArray, end_name: str, end: AnyArray, anchor: Anchor | None) -> Condition:
    def message() -> str:
        if anchor is None:
            return f"{name} runs to {times[-1]:g}, past {end_name} at {end:g}. Both are times in years from today."
        return f"{name} runs to {day_text(anchor.days(times[-1]))}, past {end_name} on {day_text(anchor.days(end))}."

    return Condition(times[-1:] <= end + SAME_DATE, message)


def evenly(ends: AnyArray, count: int) -> AnyArray:
    """So many even steps from the first of two times to the second, with both."""
    shares = np.linspace(0, 1, count + 1)
    return ends[0] * (1 - shares) + ends[1] * shares


class Dated(Contract):
    """A contract whose `dates` are a field.

    Attributes:
        continuous: whether it was given `Continuous` dates. Their field then holds the start and the end.
    """

    dates: Array  # type: ignore[misc]
    continuous: bool = eqx.field(static=True, default=False, kw_only=True)
    #: A time that is added to all the others. Only `greeks` has one, of zero, and its derivative gives theta.
    _time: Array | None = eqx.field(repr=False)
    #: The fields that were given with labels. They stand in the order of `labels`.
    _labelled: tuple[str, ...] = eqx.field(static=True, repr=False)

    _times: ClassVar[tuple[str, ...]] = ("_time",)
    #: The fields that hold one number for each asset, or one for all.
    _by_asset: ClassVar[tuple[str, ...]] = ()
    #: The fields that may hold infinity. Their own conditions must refuse NaN.
    _unbounded: ClassVar[tuple[str, ...]] = ()
    #: Whether it still pays once its dates have all passed.
    _may_have_no_dates: ClassVar[bool] = False
    #: Whether its `dates` may be `Continuous`.
    _may_be_continuous: ClassVar[bool] = False

    def _fill(
        self,
        reader: DateReader,
        dates: Any,
        by_asset: dict[str, Any],
        others: dict[str, Any],
        labels: inputs.Labels = None,
    ) -> None:
        """The whole of a constructor. The `others` are converted already, and any dates in them by the `reader`."""
        require_float64()
        if isinstance(dates, Continuous):
            if not self._may_be_continuous:
                raise ValueError(f"The dates of {type(self).__name__} cannot be Continuous. Give a row of them.")
            self.continuous = True
        times = reader.times("dates", dates, self._may_have_no_dates)
        self._anchor = reader.anchor
        keys = {name: tuple(value) for name, value in by_asset.items() if isinstance(value, Mapping)}
        by_asset = by_asset | {name: list(by_asset[name].values()) for name in keys}
        found = keys | {name: own for name, value in by_asset.items() if (own := inputs.labels_of(value))}
        self.labels = labels = labels or next(iter(found.values()), None)
        self._time, self._labelled = None, tuple(found)
        fields = {name: None if value is None else inputs.floats(name, value) for name, value in by_asset.items()}
        for name, value in fields.items():
            if value is not None and (value.ndim > 1 or value.size == 0):
                raise ValueError(f"{name} must be one number for each asset, not an array of shape {value.shape}.")
            if value is not None and labels and name in found:
                fields[name] = value[inputs.positions(name, found[name], labels)]
        self._settle({"dates": times} | fields | others, [dates, by_asset, others])
        if self._anchor is None and not isinstance(dates, Continuous):
            question_months("dates", times)

    @property
    def _is_watched_always(self) -> bool:
        return self.continuous

    @property
    def _assets(self) -> int | None:
        vectors = (getattr(self, name) for name in self._by_asset)
        return next((len(each) for each in vectors if each is not None and each.ndim), None)

    def _from(self, time: float, assets: int) -> Contract:
        if is_users(type(self), "cash_flows") or not len(self.observed) or self.observed.min() >= time:
            return super()._from(time, assets)
        later = self._after(time, assets)
        if not isinstance(later, Dated):  # No event that is left pays anything.
            return replaced(later, times=later.times + time)  # type: ignore[attr-defined]
        spread = {"funding_spread": self.funding_spread} if hasattr(self, "funding_spread") else {}
        return replaced(later._later(time), **spread)  # type: ignore[arg-type]

    def _past(self, times: AnyArray, history: History) -> np.ndarray:
        """The past days of a field that may be `continuous`."""
        days = self._days(times)
        if not history.replays:
            return days[:0]
        return history.watched(*days) if self.continuous else days[days < history.today.day]

    def _left(self, times: AnyArray, history: History) -> tuple[np.ndarray, bool]:
        """What is left of such a field, and whether that is still continuous."""
        left = history.today.times(self._days(times))
        if self.continuous and left[1] > 0:
            return np.maximum(left, 0), True
        return left[left >= 0], False

    def _parameters(self) -> list[str]:
        return [name for name in super()._parameters() if name not in self._unbounded]

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from in_order("dates", self.dates, self._anchor)

    def check_assets(self, assets: int) -> None:
        for name in self._by_asset:
            if (value := getattr(self, name)) is not None and value.shape not in ((), (assets,)):
                raise ValueError(f"{name} has {value.size} entries, but there are {assets} assets. Give one for each.")

    def _in_order_of(self, labels: inputs.Labels) -> Self:
        if not (self.labels and labels):
            return replaced(self, labels=None, _labelled=())
        own, fields = self.labels, {name: getattr(self, name) for name in self._labelled}
        fields = fields if is_traced(fields) else to_host(fields) or {}  # JAX takes a millisecond to index an array.
        moved = {name: value[inputs.positions(name, own, labels)] for name, value in fields.items()}
        return replaced(self, **moved, labels=None, _labelled=())

    def _for_theta(self) -> Self:
        return replaced(self, _time=np.zeros(()))

    def _unexpired(self) -> Self:
        return self if self._time is None else replaced(self._later(self._time), _time=None)

    def _later(self, time: Array) -> Self:
        return replaced(self, dates=self.dates + time)

    def _units(self) -> Self:
        return jax.tree.map(lambda unit: namespace(unit).where(unit < np.inf, unit, 1.0), super()._units())


def with_past(contract: Any, history: History) -> AnyArray:
    """The `past` of a contract that keeps its prices, with those on the dates that have passed since."""
    if not len(days := contract._past(contract.dates, history)):
        return contract.past
    closes = history.closes(days)
    return closes if contract.past is None else namespace(contract.past).concatenate([contract.past, closes])


def check_past(past: AnyArray, assets: int) -> None:
    if past is not None and past.shape[1] != assets:
        raise ValueError(
            f"The past prices have {past.shape[1]} columns, but there are {assets} assets. Give one column for each."
        )


class OnOption(Dated):
    """Pays a European option at its maturity, on terms that the path decides."""

    option: Option

    def _wrap(self, option: Option, dates: Any, by_asset: dict[str, Any], **others: Any) -> None:
        if not isinstance(option, Option):
            raise ValueError(
                f"option must be a European option such as jaxtt.MinPut(100, 1), not {type(option).__name__}."
            )
        reader = DateReader()
        reader.note("the option's maturity", option._anchor == UNAGED)
        self.option = replaced(option, _anchor=None)
        self._fill(reader, dates, by_asset, others, option.labels)

    @property
    def _assets(self) -> int | None:
        return super()._assets or self.option._assets

    def _stretches(self) -> np.ndarray:
        return np.diff(self.dates) if self.continuous else np.zeros(0)

    def _monitored(self, counts: tuple[int, ...]) -> tuple[Contract, list[np.ndarray]]:
        return replaced(self, dates=evenly(self.dates, *counts), continuous=False), [1 + np.arange(*counts)]

    def _aged_option(self, history: History) -> Any:
        """It is `Settled` once its maturity has passed."""
        return replaced(replaced(self.option, _anchor=self._anchor)._aged(history), _anchor=None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.option.shape

    @property
    def payments(self) -> AnyArray:
        return self.option.dates

    def size(self, spots: AnyArray) -> AnyArray:
        return self.option.size(spots)

    def bound(self, forward: AnyArray) -> AnyArray:
        return self.option.bound(forward)

    def exposure(self, amounts: np.ndarray) -> float:
        return self.option.exposure(amounts)

    def _moneyness(self, forward: np.ndarray) -> np.ndarray:
        return self.option._moneyness(forward)

    def _users_payoff(self) -> Contract | None:
        return super()._users_payoff() or self.option._users_payoff()

    def lacks(self, hook: str) -> str | None:
        needed = {"legs": "expand", "exposure": "exposure"}.get(hook)
        own = None if hook == "exposure" and not is_users(type(self), "cash_flows") else super().lacks(hook)
        return own or (needed and self.option.lacks(needed))

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield not_after("dates", self.dates, "the option's maturity", self.option.maturity, self._anchor)

    def check_assets(self, assets: int) -> None:
        super().check_assets(assets)
        self.option.check_assets(assets)

    def _in_float64(self) -> Self:
        return replaced(Dated._in_float64(replaced(self, option=None)), option=self.option._in_float64())  # type: ignore[return-value]

    def _in_order_of(self, labels: inputs.Labels) -> Self:
        return replaced(super()._in_order_of(labels), option=self.option._in_order_of(labels))

    def _padded(self, least: int = 2) -> Self:
        own = type(self).__module__.startswith("jaxtt.")  # A subclass may have fields that run over the strikes.
        return replaced(self, option=self.option._padded(least)) if own else self

    def _later(self, time: Array) -> Self:
        return replaced(super()._later(time), option=replaced(self.option, maturity=self.option.maturity + time))

    def _fingerprinted(self, assets: int) -> Self:
        return replaced(super()._fingerprinted(assets), option=self.option._fingerprinted(assets))

    def _without_fingerprint(self) -> Self:
        return replaced(super()._without_fingerprint(), option=self.option._without_fingerprint())
