"""The worst-of autocallable note, and the chances of its ends."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import inputs
from ..._core.arrays import AnyArray, namespace
from ..._core.pytree import replaced
from .._contract import Contract
from .._legs import Cash, Leg
from ._callable import callable_leg, states
from ._exercise import Exercise
from ._note_legs import Places, RuledNote, Shortfall
from ._note_paths import fate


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


class Autocallable(RuledNote):
    """The worst-of note. W is the lowest S_j / fixings_j, and amounts are shares of the notional.

    On each date while it lives, it pays `coupon` if W ≥ `coupon_barrier`. If W ≥ `autocall`, it then pays 1 + `premium`
    and ends. If it is not called on its last date either, it pays min(W / `strike`, 1) if it is knocked in, and
    1 + `bonus` if not. `solve(...).details` gives the chances of these ends.

    Args:
        dates: the increasing times, in years from today, of the observations that are left.
        fixings: each asset's initial price.
        coupon: for each date, not for each year. Like the next two and `premium`, one value or one for each date.
        coupon_barrier: 0.7 is 70% of the fixings.
        autocall: None for a date with no call.
        knock_in: it is knocked in if W is below this on any of the `knock_in_dates`. 0 protects the capital.
        memory: whether a coupon comes with all that were missed before it.
        missed_coupons: the sum that is owed today.
        premium: paid with a call.
        strike: below this a knocked-in note loses capital.
        bonus: paid at the end, if it is neither called nor knocked in.
        knocked_in: whether that has happened already.
        knock_in_dates: by default the last date.
        payment_dates: when each date's cash is paid. By default that is on the date.
        notional: multiplies everything.
        issuer_call: whether, on a date before the last on which it does not call itself, the issuer may end it by
            paying 1. One value or one for each date. The `details` are then an `Exercise`.

    Example:
        >>> note = jaxtt.Autocallable([0.5, 1], fixings=[100, 90], coupon=0.04, autocall=1, knock_in=0.7)
        >>> round(float(jaxtt.price(jaxtt.BlackScholes([100, 90], vol=0.25, corr=0.5, rate=0.03), note)), 3)
        0.994
    """

    _usual_price: ClassVar[float] = 0.7

    @property
    def payments(self) -> AnyArray:
        return self.dates if self.payment_dates is None else self.payment_dates

    def size(self, spots: AnyArray) -> AnyArray:
        return self.notional * np.ones(spots.shape[1])

    def bound(self, forward: AnyArray) -> AnyArray:
        extra = abs(self._each(self.coupon)).sum() + abs(self.missed_coupons) + abs(self.bonus)
        return len(forward) * self.notional * (1 + extra + abs(self.premium).max()) * np.ones(1)

    def smoothed_flows(self, log_paths: Array, loadings: Array, normal: Array) -> Array:
        called, coupons, knocked, lost, recovered = fate(self, log_paths, loadings)
        end = (1 + self.bonus) * (1 - called.sum(axis=0) - knocked) + knocked - lost + recovered
        flows = (1 + self._each(self.premium))[:, None] * called + coupons
        return self.notional * flows.at[-1].add(end)[:, None]

    def _never_jumps(self, assets: int, smoothed: bool) -> bool:
        return smoothed

    def _earned(self, shape: tuple[int, ...]) -> AnyArray:
        places, last = Places.of(shape), np.arange(shape[0]) == shape[0] - 1
        premium, coupon = (self._each(term)[:, None, None] for term in (self.premium, self.coupon))
        kept = (1 + self.bonus) * last[:, None, None] * places.kept
        return (1 + premium) * places.called + coupon * places.coupon + places.owed + kept

    def _shortfall(self, limit: AnyArray) -> Shortfall:
        cap = namespace(limit).minimum(limit, self.strike)
        return Shortfall(limit, 1 + self.bonus - cap / self.strike, self.notional / self.strike, cap)

    def _cash(self, dates: AnyArray, amounts: AnyArray) -> Cash:
        return Cash(self.notional * amounts, self.payments[dates])

    def legs(self, assets: int) -> tuple[Leg, ...]:
        return (callable_leg(self, assets),) if self._has_right else super().legs(assets)

    def _state(self, number: int, knocked_in: bool | None, missed: int | None) -> np.ndarray:
        """The state of a note that its issuer may call, after this one of its dates."""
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
        untouched, counts = states(self)
        return 1.0 * ((untouched == safe) & (counts == count))

    def _details(self, price: Callable[[Contract], np.ndarray], model: Any) -> NoteDetails | Exercise:
        if self._has_right:
            return Exercise(self, model, price)
        chances = np.clip(price(replaced(object.__new__(_Ends), **vars(self) | {"_fingerprint": None})), 0, 1)
        calls, dates = chances[:-1], np.asarray(self.dates)
        return NoteDetails(calls, float(chances[-1]), float(dates[-1] - calls @ (dates[-1] - dates)))


class _Ends(RuledNote):
    """Its prices are the chances of a call on each date, and then that of a loss: all pay 1, today."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.dates) + 1,)

    @property
    def payments(self) -> AnyArray:
        return np.zeros(1)

    def size(self, spots: AnyArray) -> AnyArray:
        return np.ones(spots.shape[1])

    def smoothed_flows(self, log_paths: Array, loadings: Array, normal: Array) -> Array:
        ends = fate(self, log_paths, loadings)
        return jnp.concatenate([ends.called, ends.lost[None]])[None]

    def _earned(self, shape: tuple[int, ...]) -> AnyArray:
        return Places.of(shape).called * np.ones((shape[0], 1, 1))

    def _shortfall(self, limit: AnyArray) -> Shortfall:
        level = namespace(limit).minimum(limit, self.strike)
        return Shortfall(level, -np.ones(len(level)), None, None)

    def _cash(self, dates: AnyArray, amounts: AnyArray) -> Cash:
        # Only the first leg has a row for each date, and calls.
        calls = (Places.of(amounts.shape).called > 0) & (len(dates) == len(self.dates))
        return Cash(amounts, np.zeros(len(dates)), np.where(calls, dates[:, None, None], len(self.dates)))
