"""Whether to end a contract on one of its dates."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from ..._core import conditions, inputs
from ..._core.arrays import AnyArray, first_rung
from ..._core.pytree import replaced
from .._contract import Contract
from .._schedule import Question, Schedule

_FEWEST_POINTS, _POINTS_STEP = 16, 8  # Only speed rests on these: spots are padded to the first of 16, 128, 1024, ...


class Exercise:
    """When the holder of a Bermudan option should exercise it, or the issuer of a note should call it.

    Each question takes a solve of its own, so ask for many spots at once.

    Examples:
        >>> put = jaxtt.Bermudan(jaxtt.Put(strike=100, maturity=1), dates=[0.5, 1])
        >>> details = jaxtt.solve(jaxtt.BlackScholes(spot=100, vol=0.2, rate=0.06), put).details
        >>> details.exercise(0.5, spots=[[80], [95], [130]]).tolist()
        [True, False, False]
    """

    def __init__(self, contract: Any, model: Any, price: Callable[[Contract], np.ndarray], labels: Any = None) -> None:
        self._contract, self._price, self._labels = contract, price, labels or model.labels
        self._model, self._assets, self._size = model, model.assets, float(contract._size(np.asarray(model.spot)))

    def advantage(
        self,
        date: float,
        spots: Any,
        *,
        knocked_in: bool | None = None,
        missed: int | None = None,
        variance: Any = None,
    ) -> np.ndarray:
        """The exercise value less the continuation value, for the side that chooses, in money of that date.

        It is within 10·rtol of the contract's natural size, and has the shape (..., *strike.shape).

        Args:
            date: one on which the contract may be ended early.
            spots: the assets' prices on it, (..., d).
            knocked_in: for a note with `knock_in_dates`, whether that has happened, on this date or before.
            missed: for a note with memory, how many of its dates in a row have had no coupon, up to and with this one.
            variance: under a stochastic variance, its value on that date: one number, or one for each row of `spots`.
        """
        contract, points = self._contract, self._points(spots)
        number, flat = self._number(date), points.reshape(-1, self._assets)
        variances = self._model._variances(variance, points.shape[:-1], is_today=contract.observed[number] == 0)
        rows = np.log(flat) if variances is None else np.column_stack([np.log(flat), variances])
        count = first_rung(len(flat), _FEWEST_POINTS, _POINTS_STEP)
        question = Question(np.asarray(contract.observed[number]), np.resize(rows, (count, rows.shape[1])).T)
        state = contract._state(number, knocked_in, missed) / self._size
        gains = self._price(Decision(contract, question, state, np.float64(self._size)))  # type: ignore[call-arg]
        return self._size * gains.reshape(count, -1)[: len(flat)].reshape(points.shape[:-1] + contract.shape)

    def exercise(
        self,
        date: float,
        spots: Any,
        *,
        knocked_in: bool | None = None,
        missed: int | None = None,
        variance: Any = None,
    ) -> np.ndarray:
        """Whether the `advantage` is positive. Where it is within its error of zero, either choice is as good."""
        return self.advantage(date, spots, knocked_in=knocked_in, missed=missed, variance=variance) > 0

    def _points(self, spots: Any) -> np.ndarray:
        points = inputs.floats("spots", inputs.by_asset("spots", spots, self._labels))
        if points.shape[-1:] != (self._assets,) or not points.size:
            raise ValueError(f"spots has shape {points.shape}. Give (..., {self._assets}): a price for each asset.")
        conditions.enforce([conditions.finite("spots", points), conditions.positive("spots", points)])
        return points

    def _number(self, date: float) -> int:
        dates, date = np.asarray(self._contract.dates), float(inputs.scalar("date", date))
        schedule, number = self._contract.legs(self._assets)[0], int(np.argmin(abs(dates - date)))
        early = np.asarray(schedule.times)[np.asarray(schedule.right.allowed & schedule.live)]
        early = early[early < dates[-1] - inputs.SAME_DATE]
        if not np.any(abs(early - date) <= inputs.SAME_DATE):
            nearest = f"The nearest is {early[np.argmin(abs(early - date))]:.7g}" if early.size else "It has none"
            raise ValueError(f"date is {date:g}, on which the contract cannot be ended early. {nearest}.")
        return number


class Decision(Contract):
    """Its prices are the advantages at a question's points, over the `unit`."""

    contract: Any
    question: Question
    state: AnyArray
    unit: AnyArray

    _usual_price: ClassVar[float] = 1.0

    @property
    def dates(self) -> AnyArray:  # type: ignore[override]
        return self.contract.dates

    @property
    def _knots(self) -> AnyArray:
        return self.contract._knots

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.question.log_prices.shape[1] * math.prod(self.contract.shape),)

    @property
    def observed(self) -> AnyArray:
        return self.contract.observed

    @property
    def payments(self) -> AnyArray:
        return self.contract.payments

    @property
    def _has_right(self) -> bool:
        return True

    def cash_flows(self, paths: Array) -> Array:
        raise NotImplementedError

    def lacks(self, hook: str) -> str | None:
        return "paths cannot say when it is best to exercise" if hook == "cash_flows" else super().lacks(hook)

    def size(self, spots: AnyArray) -> AnyArray:
        return np.ones(spots.shape[1])

    def bound(self, forward: AnyArray) -> AnyArray:
        return self.contract.bound(forward).max() / self.unit * np.ones(self.shape)

    def legs(self, assets: int) -> tuple[Schedule]:
        (schedule,) = self.contract.legs(assets)
        return (replaced(schedule, start=self.state, right=schedule.right._replace(question=self.question)),)

    def conditions(self) -> Any:
        return self.contract.conditions()

    def _in_order_of(self, labels: Any) -> Self:
        return self

    def _in_float64(self) -> Self:
        return self

    def _fingerprinted(self, assets: int) -> Self:
        return replaced(self, contract=self.contract._fingerprinted(assets))
