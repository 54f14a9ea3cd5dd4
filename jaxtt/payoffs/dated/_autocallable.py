"""The worst-of autocallable note, and the chances of its ends."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import inputs
from ..._core.arrays import AnyArray
from ..._core.pytree import replaced
from .._contract import Contract, Valuer
from .._history import History
from .._schedule import Schedule
from ._base import evenly
from ._exercise import Exercise
from ._note_ageing import aged_note
from ._note_paths import Fate, fate, margins
from ._note_schedule import Payments, loss_strike, payments_of, schedules, state_of
from ._note_terms import NoteTerms


class NoteDetails(NamedTuple):
    """How a note may end, under the pricing measure. Each probability is within 10·rtol.

    Attributes:
        call_probability: that it is called on each of its dates, (dates,).
        loss_probability: that it is never called, is knocked in, and ends below its strike.
        expected_life: the mean time to the date on which it ends, in years.
    """

    call_probability: np.ndarray
    loss_probability: float
    expected_life: float

    @classmethod
    def _of(cls, dates: AnyArray, calls: np.ndarray, loss: AnyArray) -> "NoteDetails":
        dates, calls = np.asarray(dates), np.clip(calls, 0, 1)
        return cls(calls, float(np.clip(loss, 0, 1)), float(dates[-1] - calls @ (dates[-1] - dates)))


class Autocallable(NoteTerms):
    """The worst-of note. W is the lowest S_j / fixings_j, and amounts are shares of the notional.

    On each date while it lives, it pays `coupon` if W ≥ `coupon_barrier`. If W ≥ `autocall`, it then pays 1 + `premium`
    and ends. If it is not called on its last date either, it pays min(W / `strike`, 1) if it is knocked in, and
    1 + `bonus` if not. `solve(...).details` gives the chances of these ends.

    Args:
        dates: the increasing times, in years from today, of the observations that are left. Calendar dates are for
            `as_of`.
        fixings: each asset's initial price.
        coupon: for each date, not for each year. Like the next two and `premium`, one value or one for each date.
        coupon_barrier: 0.7 is 70% of the fixings.
        autocall: None for a date with no call.
        knock_in: it is knocked in if W is below this on any of the `knock_in_dates`. 0 protects the capital. With one
            level for each asset, it is if any S_j / fixings_j is below its own.
        memory: whether a coupon comes with all that were missed before it.
        missed_coupons: the sum that is owed today.
        premium: paid with a call.
        strike: below this a knocked-in note loses capital.
        bonus: paid at the end, if it is neither called nor knocked in.
        knocked_in: whether that has happened already.
        knock_in_dates: by default the last date. `Continuous` watches every instant.
        payment_dates: when each date's cash is paid. By default that is on the date.
        notional: multiplies everything.
        issuer_call: whether, on a date before the last on which it does not call itself, the issuer may end it by
            paying 1. One value or one for each date. The `details` are then also an `Exercise`.
        funding_spread: a number or a `Curve` that is added to the rate at which its cash is discounted. It moves no
            forward.
        unpaid: a dict from the date of each payment that is fixed already, to its amount.

    Examples:
        >>> note = jaxtt.Autocallable([0.5, 1], fixings=[100, 90], coupon=0.04, autocall=1, knock_in=0.7)
        >>> round(float(jaxtt.price(jaxtt.BlackScholes([100, 90], vol=0.25, corr=0.5, rate=0.03), note)), 3)
        0.994
    """

    _usual_price: ClassVar[float] = 0.7

    @property
    def payments(self) -> AnyArray:
        return self._with_unpaid_times(self._paid)

    def size(self, spots: AnyArray) -> AnyArray:
        return self.notional * np.ones(spots.shape[1])

    def bound(self, forward: AnyArray) -> AnyArray:
        extra = abs(self._each(self.coupon)).sum() + abs(self.missed_coupons) + abs(self.bonus)
        return len(forward) * self.notional * (1 + extra + abs(self.premium).max()) * np.ones(1)

    def smoothed_flows(self, log_paths: Array, loadings: Array, normal: Array) -> Array:
        return self._flows(fate(self, log_paths, loadings))

    def _flows(self, ends: Fate) -> Array:
        called, coupons, knocked, lost, recovered = ends
        end = (1 + self.bonus) * (1 - called.sum(axis=0) - knocked) + knocked - lost + recovered
        flows = (1 + self._each(self.premium))[:, None] * called + coupons
        return self._with_unpaid(((self.notional * self._funded(self._paid))[:, None] * flows.at[-1].add(end))[:, None])

    def _with_margins(self, paths: Array, offsets: Array | None) -> tuple[Array, Array]:
        logs = jnp.log(paths)
        return self._flows(fate(self, logs, jnp.zeros_like(logs[:, 0]), offsets)), margins(self, logs)

    def _aged(self, history: History) -> Contract:
        return aged_note(self, history)

    def _in_state(self, state: dict[str, Any], time: float) -> Contract:
        """`missed` counts the last dates before the `time` that had no coupon, as for an `Exercise`."""
        self._with_states(state, ("knocked_in", *(("missed_coupons", "missed") if self.memory else ())))
        if {"missed", "missed_coupons"} <= set(state):
            raise ValueError("state holds both missed and missed_coupons. Give the count or the sum.")
        owed = inputs.scalar("missed_coupons", state.get("missed_coupons", self.missed_coupons))
        if "missed" in state:
            past = (
                np.sum(self.dates < time - inputs.SAME_DATE) - 1 - np.arange(inputs.count("missed", state["missed"], 0))
            )
            owed = self._each(self.coupon)[np.maximum(past, 0)].sum()
        is_knocked = inputs.flag("knocked_in", state.get("knocked_in", self.knocked_in))
        return replaced(self, missed_coupons=np.asarray(owed), knocked_in=is_knocked)

    def _stretches(self) -> np.ndarray:
        return np.diff(self._watch_dates) if self._is_watched_always else np.zeros(0)

    def _monitored(self, counts: tuple[int, ...]) -> tuple[Contract, list[np.ndarray]]:
        note = replaced(self, knock_in_dates=evenly(self.knock_in_dates, *counts), continuous=False)
        return note, [len(self.dates) + 1 + np.arange(*counts)]

    def cash_flows(self, paths: Array) -> Array:
        return self.smoothed_flows(jnp.log(paths), jnp.zeros_like(paths[:, 0]), paths[0, 0])

    def exposure(self, amounts: np.ndarray) -> float:
        return 0.0

    def _never_jumps(self, assets: int, smoothed: bool) -> bool:
        return smoothed

    def legs(self, assets: int) -> tuple[Schedule, ...]:
        return schedules(self, payments_of(self), assets)

    def _state(self, number: int, knocked_in: bool | None, missed: int | None) -> np.ndarray:
        """The weights of the states of a note that its issuer may call, after this one of its dates."""
        for name, value, needed in (("knocked_in", knocked_in, self._watched), ("missed", missed, self.memory)):
            if (value is None) == needed:
                reason = "The issuer's choice depends on it, so give it" if needed else "Leave it out"
                raise ValueError(f"{name} is {'missing' if needed else 'no state of this note'}. {reason}.")
        safe, count = (
            self._watched and not inputs.flag("knocked_in", knocked_in),
            inputs.count("missed", missed or 0, 0),
        )
        if count > number + 1:
            raise ValueError(f"missed is {count}, but the note has had only {number + 1} dates by then.")
        return state_of(self, safe, count)

    def _details(self, valuer: Valuer, model: Any) -> "NoteDetails | CallableDetails":
        if self._has_right:
            return CallableDetails(self, model, valuer)
        chances = valuer.price(_as(_Ends, self))
        return NoteDetails._of(self.dates, chances[:-1], chances[-1])


class CallableDetails(Exercise):
    """When the issuer should call a note, with the fields of `NoteDetails` if it does so.

    A call counts whether it is the note's own or the issuer's.
    """

    def __init__(self, contract: Any, model: Any, valuer: Valuer) -> None:
        super().__init__(contract, model, valuer.price, valuer.labels)
        self._valuer = valuer

    @functools.cached_property
    def _ends(self) -> NoteDetails:
        """The chance of an event is the derivative of the price in a payment on it, which leaves the choice optimal."""
        note = self._contract
        chances = self._valuer.gradient(_as(_Bumped, note, bumps=np.zeros(len(note.dates) + 1)), "bumps")
        discounts = np.asarray(self._model.discount(np.asarray(note._paid))) * float(note.notional)
        return NoteDetails._of(note.dates, chances[:-1] / discounts, chances[-1] / discounts[-1])

    @property
    def call_probability(self) -> np.ndarray:
        return self._ends.call_probability

    @property
    def loss_probability(self) -> float:
        return self._ends.loss_probability

    @property
    def expected_life(self) -> float:
        return self._ends.expected_life


def _as(kind: type, note: NoteTerms, **fields: Any) -> Any:
    """The same terms in another class."""
    return replaced(object.__new__(kind), **vars(note) | fields | {"_fingerprint": None})


class _Bumped(Autocallable):
    """It also pays these shares of its notional: on a call on each date, and then on a loss."""

    bumps: AnyArray

    def legs(self, assets: int) -> tuple[Schedule, ...]:
        usual, bumps = payments_of(self), self.notional * self.bumps
        losses = [*usual.losses, (loss_strike(self), -bumps[-1])]
        bumped = usual._replace(called=usual.called + bumps[:-1], redeemed=usual.redeemed + bumps[:-1], losses=losses)
        return schedules(self, bumped, assets)


class _Ends(Autocallable):
    """Its prices are the chances of a call on each date, and then that of a loss: all pay 1, today."""

    _usual_price: ClassVar[float] = 0.05

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.dates) + 1,)

    @property
    def payments(self) -> AnyArray:
        return np.zeros(1)

    def size(self, spots: AnyArray) -> AnyArray:
        return np.ones(spots.shape[1])

    def bound(self, forward: AnyArray) -> AnyArray:
        return len(forward) * np.ones(self.shape)

    def _flows(self, ends: Fate) -> Array:
        return jnp.concatenate([ends.called, ends.lost[None]])[None]

    def _unpaid(self) -> None:
        return None

    def legs(self, assets: int) -> tuple[Schedule, ...]:
        count, plain = len(self.dates), replaced(self, memory=False)
        payments = Payments(np.ones(count), None, 0, 0.0, [(loss_strike(self), -1.0)], None, np.zeros(count))
        found = []
        for number, schedule in enumerate(schedules(plain, payments, assets)):
            assert schedule.cash is not None
            # The first schedule has a row for each date, and its first region is the call.
            slots = np.full(schedule.cash.amounts.shape, count)
            slots[:, :, 0] = count if number else np.arange(count)[:, None]
            found.append(replaced(schedule, cash=schedule.cash._replace(slots=slots)))
        return tuple(found)
