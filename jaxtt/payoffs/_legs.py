"""The language in which a contract tells a method what happens on each of its dates.

Like an expansion, a leg holds little but numbers, so the kernels that take it serve every contract of its form.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from .._core.arrays import AnyArray, namespace
from .._core.pytree import Pytree, replaced
from ._expansion import FAR, safe_log
from ._option import Option


def log_level(level: AnyArray) -> AnyArray:
    """The logarithm of a price from 0 to infinity, with finite stand-ins for both."""
    xp = namespace(level)
    return xp.where(xp.isinf(level), FAR, safe_log(xp.where(xp.isinf(level), 1.0, level)))


class Move(NamedTuple):
    """Adds to the state `target` a multiple of the paths of `source` that are in `region`; None is everywhere."""

    source: int
    target: int
    region: int | None


class Ending(Pytree):
    """European options on the paths of state 0 that reach the last date, paid at the option's maturity.

    Attributes:
        option: it must offer `expand`.
        holding: how many of each strike each price holds, (prices, strikes).
        sides: if only the paths in the last date's region 0 count, which of its sides may be finite: 0 for the lower
            and 1 for the upper.
    """

    option: Option
    holding: AnyArray
    sides: tuple[int, ...] = eqx.field(static=True, default=())


class Cash(NamedTuple):
    """Fixed amounts.

    Attributes:
        amounts: what a path in each state and region is paid, (dates, states, regions + 1). The last is everywhere.
        paid: when, (dates,).
        slots: the one price to which each amount counts, shaped like them. By default there is only one.
    """

    amounts: AnyArray
    paid: AnyArray
    slots: AnyArray = None


class Question(NamedTuple):
    """In place of today's value, what a right gains at this `time`, at each of these `log_prices` (d, count)."""

    time: AnyArray
    log_prices: AnyArray


class Right(NamedTuple):
    """After a date's cash and moves, one side may end the contract where that suits it.

    A leg with a right holds a contract's whole value, since choices do not add up. Its ending has a strike for each
    state, with the holdings on the diagonal, and its states are either the prices or the states of a single price.

    Attributes:
        allowed: on which dates.
        paid: when what it is ended for is paid, (dates,).
        amounts: what the issuer may pay to end it. If None, the holder may take the ending's options at once.
    """

    allowed: AnyArray
    paid: AnyArray
    amounts: AnyArray = None
    question: Question | None = None

    def by_date(self, function: Callable[[AnyArray], AnyArray]) -> "Right":
        return jax.tree.map(function, self._replace(question=None))._replace(question=self.question)


class Leg(Pytree):
    """Paths in a few states, each with a weight. On each date they earn cash, and then the moves refill the states.

    Attributes:
        times: the dates, increasing.
        live: which of them count. A date that repeats the one before must not.
        lower, upper: each region is lower < log S < upper on all assets, (dates, regions, d).
        start: today's weight in each state.
        gains: the multiple for each of the `moves`, (dates, moves).
        moves: the same on every date. Each state must have one onto itself.
    """

    times: AnyArray
    live: AnyArray
    lower: AnyArray
    upper: AnyArray
    start: AnyArray
    gains: AnyArray
    moves: tuple[Move, ...] = eqx.field(static=True)
    cash: Cash | None = None
    ending: Ending | None = None
    right: Right | None = None

    @property
    def expanded(self) -> Ending | None:
        """The ending, if it is priced by its sum of products. With a right it is read point by point."""
        return None if self.right else self.ending

    def idle_gains(self) -> np.ndarray:
        """Those with which a date whose regions are everywhere changes nothing."""
        own = [next(n for n, move in enumerate(self.moves) if move[:2] == (k, k)) for k in range(len(self.start))]
        return np.isin(np.arange(len(self.moves)), own).astype(float)

    def padded(self, count: int) -> Self:
        """On the host, with `count` dates in all."""
        rows = {name: getattr(self, name) for name in ("times", "lower", "upper", "gains", "cash")}
        right = self.right and self.right.by_date(lambda leaf: _repeated(leaf, count))
        return replaced(self, **_repeated(rows, count), live=_then_dead(self.live, count), right=right)


class Average(Pytree):
    """European options on each asset's mean over the `times` that are `live`."""

    times: AnyArray
    live: AnyArray
    ending: Ending

    #: As for a `Leg`: all paths stay in one state, and earn nothing on the way.
    moves: ClassVar[tuple[Move, ...]] = (Move(0, 0, 0),)
    cash: ClassVar[None] = None
    right: ClassVar[None] = None

    @property
    def expanded(self) -> Ending:
        return self.ending

    def padded(self, count: int) -> "Average":
        """On the host, with `count` dates in all."""
        return replaced(self, times=_repeated(self.times, count), live=_then_dead(self.live, count))


def european(option: Option, assets: int, holding: np.ndarray) -> Leg:
    """The leg of an option that nothing can knock out."""
    everywhere = np.full((1, 1, assets), FAR)
    moves, ending = (Move(0, 0, 0),), Ending(option, holding)
    return Leg(
        option.dates, np.ones(1, bool), -everywhere, everywhere, np.ones(1), np.ones((1, 1)), moves, None, ending
    )


def legs_of(contract: Any, assets: int) -> tuple:
    """Those of a contract that offers them, or of a European option."""
    if contract.offers("legs"):
        return contract.legs(assets)
    return (european(contract, assets, np.eye(contract.strike.size)),)


def lacks_legs(contract: Any) -> str | None:
    return None if contract.offers("expand") else contract.lacks("legs")


def _repeated(rows: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(count), len(leaf) - 1)], rows)


def _then_dead(live: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([live, np.zeros(count - len(live), bool)])
