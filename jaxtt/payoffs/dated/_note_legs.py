"""A note's rule for each date.

One leg follows the paths that are alive, on the note's own dates, as if all were knocked in where that is still open.
Where a knock-in is watched on other dates, a second leg follows the paths that have not touched it, and gives them
back what the first took.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, namespace
from ..._core.inputs import SAME_DATE
from ..._core.pytree import replaced
from .._expansion import FAR
from .._legs import Cash, Ending, Leg, Move
from .._rainbow import MinPut
from ._note_terms import NoteTerms

# The regions of the first leg are where the worst performance reaches these levels. With memory there is a fourth,
# for the lower of the first two: there a path leaves the state of coupons owed.
_CALL, _COUPON, _LIMIT, _SETTLED = range(4)
_ALIVE, _OWED = range(2)
_EVERYWHERE = -1


class Shortfall(NamedTuple):
    """On the last date, E[shortfall·1(W < x)] = `fixed`·P(W < `level`) + `puts`·E[max(`strike` − W, 0)]."""

    level: AnyArray
    fixed: AnyArray
    puts: AnyArray
    strike: AnyArray


class Rows(NamedTuple):
    """A note's dates and any that are `watched` for a knock-in, in the `order` of their times.

    Attributes:
        floor: the level below which each knocks it in.
    """

    order: AnyArray
    watched: AnyArray
    times: AnyArray = None
    live: AnyArray = None
    floor: AnyArray = None

    def merged(self, on_dates: AnyArray, between: Any) -> AnyArray:
        xp = namespace(self.order, on_dates, between)
        return xp.concatenate([on_dates, xp.broadcast_to(between, self.watched.shape + on_dates.shape[1:])])[self.order]


class RuledNote(NoteTerms):
    """A note with legs, whatever it is that they add up."""

    @abc.abstractmethod
    def _shortfall(self, limit: AnyArray) -> Shortfall:
        """What a knock-in changes on the paths whose worst performance ends below each `limit`."""

    @abc.abstractmethod
    def _cash(self, dates: AnyArray, amounts: AnyArray) -> Cash:
        """A leg's cash. `dates` holds each row's number among the note's dates, or -1; `amounts` are shortfalls."""

    @abc.abstractmethod
    def _earned(self, shape: tuple[int, ...]) -> AnyArray:
        """The amounts of the first leg where nothing is knocked in."""

    def cash_flows(self, paths: Array) -> Array:
        return self.smoothed_flows(jnp.log(paths), jnp.zeros_like(paths[:, 0]), paths[0, 0])

    def exposure(self, amounts: np.ndarray) -> float:
        return 0.0

    def legs(self, assets: int) -> tuple[Leg, ...]:
        return (self._alive(assets), self._untouched(assets)) if self._watched else (self._alive(assets),)

    def _alive(self, assets: int) -> Leg:
        xp, count = namespace(self.dates), len(self.dates)
        call, coupon, ones = self._each(self.autocall), self._each(self.coupon_barrier), np.ones(count)
        shortfall = self._shortfall(self._limit())
        levels = [call, coupon, shortfall.level[0] * ones]
        moves = {Move(_ALIVE, _ALIVE, None): ones, Move(_ALIVE, _ALIVE, _CALL): -ones}
        start = [xp.ones(())]
        if self.memory:
            levels.append(xp.minimum(call, coupon))
            start.append(self.missed_coupons)
            for source, gain in ((_OWED, ones), (_ALIVE, self._each(self.coupon))):
                moves |= {Move(source, _OWED, None): gain, Move(source, _OWED, _SETTLED): -gain}
        shape = count, len(start), len(levels) + 1
        below = (np.arange(count) == count - 1)[:, None, None] * _below(shape, _LIMIT)
        return Leg(
            self.dates,
            np.ones(count, bool),
            *self._regions(xp.stack(levels, axis=1), assets),
            xp.stack(start),
            xp.stack(list(moves.values()), axis=1),
            tuple(moves),
            self._cash(np.arange(count), self._earned(shape) - shortfall.fixed[0] * below),
            self._puts(shortfall, -np.ones(1)),
        )

    def _limit(self) -> AnyArray:
        """The worst performance below which the first leg ends knocked in, (1,)."""
        call = self._each(self.autocall)[-1:]
        return call if self.knocked_in or self._watched else namespace(call).minimum(self.knock_in, call)

    def _rows(self) -> Rows:
        xp, ones = namespace(self.dates), np.ones(len(self.dates), bool)
        if self.knock_in_dates is None or self.knocked_in:
            return Rows(np.arange(len(ones)), np.zeros(0), self.dates, ones, 0.0 * ones)
        # A knock-in date on one of the note's own gives way to it, and hands it the barrier.
        watched = self.knock_in_dates
        barrier, own = xp.where(_among(self.dates, watched), self.knock_in, 0.0), ~_among(watched, self.dates)
        rows = Rows(xp.argsort(xp.concatenate([self.dates, watched - 2 * SAME_DATE * ~own])), watched)
        return Rows(*rows[:2], *map(rows.merged, (self.dates, ones, barrier), (watched, own, self.knock_in)))

    def _untouched(self, assets: int) -> Leg:
        xp, count, rows, call = namespace(self.dates), len(self.dates), self._rows(), self._each(self.autocall)
        order, floor = rows.order, rows.floor
        levels = xp.stack([floor, xp.maximum(floor, rows.merged(call, np.inf))], axis=1)
        # No move follows the last date, so there the two regions bound the paths that are given back.
        shortfall = self._shortfall(xp.stack([xp.minimum(floor[-1], call[-1]), call[-1]]))
        last, signs = np.arange(len(order)) == len(order) - 1, np.array([-1.0, 1.0])
        levels = xp.where(last[:, None], shortfall.level[None], levels)
        shape = len(order), 1, 3
        given = sum(sign * shortfall.fixed[region] * _below(shape, region) for region, sign in enumerate(signs))
        return Leg(
            rows.times,
            rows.live,
            *self._regions(levels, assets),
            np.ones(1),
            np.tile(-signs, (len(order), 1)),
            (Move(_ALIVE, _ALIVE, 0), Move(_ALIVE, _ALIVE, 1)),
            self._cash(np.where(last, count - 1, -1), last[:, None, None] * given),
            self._puts(shortfall, signs),
        )

    def _regions(self, levels: AnyArray, assets: int) -> tuple[AnyArray, AnyArray]:
        lower = self._threshold(levels)[:, :, None] + self._log_fixings(assets)[None, None]
        return lower, np.full(lower.shape, FAR)

    def _puts(self, shortfall: Shortfall, signs: np.ndarray) -> Ending | None:
        return None if shortfall.puts is None else Ending(self._put(shortfall.strike), (signs * shortfall.puts)[None])

    def _put(self, strikes: AnyArray) -> MinPut:
        fields = {"strike": strikes, "maturity": self.payments[-1], "weights": 1 / self.fixings}
        return replaced(object.__new__(MinPut), **fields, labels=None, _fingerprint=None)


def place(shape: tuple[int, ...], layer: int, region: int) -> np.ndarray:
    """1 at one state and region of the amounts, with a first axis of length 1 for the dates."""
    amounts = np.zeros((1, *shape[1:]))
    amounts[0, layer, region] = 1
    return amounts


def _below(shape: tuple[int, ...], region: int) -> np.ndarray:
    return place(shape, _ALIVE, _EVERYWHERE) - place(shape, _ALIVE, region)


class Places(NamedTuple):
    """The amounts that pay 1 on a call, on a coupon's barrier, what is owed there, and 1 if there is no call."""

    called: np.ndarray
    coupon: np.ndarray
    owed: np.ndarray
    kept: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Places":
        owed = place(shape, _OWED, _COUPON) if shape[1] > _OWED else np.zeros((1, 1, 1))
        return cls(place(shape, _ALIVE, _CALL), place(shape, _ALIVE, _COUPON), owed, _below(shape, _CALL))


def _among(times: AnyArray, others: AnyArray) -> AnyArray:
    """Whether each of the `times` is one of the increasing `others`."""
    xp = namespace(times, others)
    nearest = others[xp.minimum(xp.searchsorted(others, times - SAME_DATE), len(others) - 1)]
    return abs(nearest - times) <= SAME_DATE
