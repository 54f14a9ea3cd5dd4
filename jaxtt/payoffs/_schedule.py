"""The schedule: what a contract does on each of its dates, as a finite state machine in arrays.

A path is in one of a few states. On each date it earns cash, by its state and the regions that its prices are in. Then
it moves to other states or leaves, and then one side may end the contract. Grids and paths read the same schedule.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from .._core.arrays import AnyArray, namespace, rows_at
from .._core.pytree import Pytree, replaced
from ._expansion import FAR, safe_log
from ._option import Option


def log_level(level: AnyArray) -> AnyArray:
    """The logarithm of a price from 0 to infinity, with finite numbers in place of both ends."""
    xp = namespace(level)
    return xp.where(xp.isinf(level), FAR, safe_log(xp.where(xp.isinf(level), 1.0, level)))


class Move(NamedTuple):
    """Adds to the state `target` a multiple of the paths of `source` that are in `region`; None is everywhere."""

    source: int
    target: int
    region: int | None


class Ending(Pytree):
    """The terminal payoff: European options on the paths in state 0 on the last date, paid at the option's maturity.

    Attributes:
        option: it must offer `expand`.
        holding: how many of each strike each price holds, (prices, strikes). A vector stands for a diagonal matrix.
        sides: if only the paths in the last date's region 0 count, which of its sides may be finite: 0 for the lower
            and 1 for the upper.
        amounts: in a schedule with a right, how many of the holding a path gets in each state and region, like `Cash`.
    """

    option: Option
    holding: AnyArray
    sides: tuple[int, ...] = eqx.field(static=True, default=())
    amounts: AnyArray = None

    def held(self, values: AnyArray, absolute: bool = False) -> AnyArray:
        """From `values` whose first axis runs over the strikes, those of the prices."""
        holding = abs(self.holding) if absolute else self.holding
        if holding.ndim == 1:
            return holding.reshape(-1, *(1,) * (values.ndim - 1)) * values
        return namespace(holding, values).tensordot(holding, values, 1)


class Cash(NamedTuple):
    """Fixed amounts.

    Attributes:
        amounts: what a path in each state and region is paid, (dates, states, regions + 1). The last is everywhere.
        paid: when, (dates,). For several payments on a date it is (dates, payments), and they have that axis too.
        slots: the one price to which each amount counts, shaped like them. By default there is only one.
    """

    amounts: AnyArray
    paid: AnyArray
    slots: AnyArray = None


class Question(NamedTuple):
    """In place of today's value, what a right gains at this `time`, at each of these `log_prices` (d, count).

    Under a stochastic variance they have a further row for that.
    """

    time: AnyArray
    log_prices: AnyArray


class Right(NamedTuple):
    """After a date's cash and moves, one side may end the contract where that suits it.

    A schedule with a right holds a contract's whole value, since choices do not add up.

    Attributes:
        allowed: on which dates.
        paid: when what it is ended for is paid, (dates,).
        amounts: what the issuer may pay to end it. If None, the holder may take the ending's option at once. Each
            strike is then a state and a price, and there are no regions.
    """

    allowed: AnyArray
    paid: AnyArray
    amounts: AnyArray = None
    question: Question | None = None

    def by_date(self, function: Callable[[AnyArray], AnyArray]) -> "Right":
        return jax.tree.map(function, self._replace(question=None))._replace(question=self.question)


class Monitoring(NamedTuple):
    """What is watched often, or at every instant. A method watches a shifted barrier on fewer dates in its place.

    Attributes:
        barrier: the log prices at which each region ends for the sake of the watch, (dates, regions, 2, d).
        moves: 1 where a path is caught sooner if that end moves up, −1 if down, and 0 where there is none.
        watched: on which dates it is watched.
        alone: on which dates nothing else happens.
        spans: the rows whose terms hold at every instant since the row before, or since today. They are not live, and
            the next row has the same time. None if there are none.
        cuts: as `moves`, for the levels of the schedule's `Cuts`.
        fixed: which payments of the cash, and of the right, have dates of their own. By default all are due at once.
    """

    barrier: AnyArray
    moves: AnyArray
    watched: AnyArray
    alone: AnyArray
    spans: AnyArray = None
    cuts: AnyArray = None
    fixed: tuple[AnyArray, AnyArray] = (None, None)

    @classmethod
    def of(cls, lower: AnyArray, upper: AnyArray, regions: np.ndarray, *rest: AnyArray) -> "Monitoring":
        """For one corridor, (d,) at each end, that the flagged `regions` lie in. The `rest` start with `watched`."""
        xp, ends = namespace(lower, upper), namespace(lower, upper).stack([lower, upper])
        inwards = (abs(ends) < FAR / 2) * np.array([[1.0], [-1.0]])
        moves = rest[0][:, None, None, None] * regions[None, :, None, None] * inwards[None, None]
        return cls(xp.broadcast_to(ends, moves.shape), moves, *rest)


class Cuts(NamedTuple):
    """Further edges of the regions: in each, weights · S ≥ level for all its cuts.

    Attributes:
        weights: (dates, regions, cuts, d).
        levels: (dates, regions, cuts).
    """

    weights: AnyArray
    levels: AnyArray


class Payouts(Pytree):
    """Amounts that follow the prices: each asset's own, and then some options on the lowest or the highest.

    Attributes:
        amounts: how many of each are paid, like those of `Cash` with a further axis, (..., d + options).
        weights, strikes: of the options, (dates, options, d) and (dates, options). A weight of 0 leaves an asset out.
        regions: outside which each pays nothing, (dates, options). Those have no cuts, and -1 is everywhere.
        kinds: for each option, whether it is on the lowest, and 1 for a call or −1 for a put.
        grows: whether what is paid may have no bound.
    """

    amounts: AnyArray
    weights: AnyArray
    strikes: AnyArray
    regions: AnyArray
    kinds: tuple[tuple[bool, int], ...] = eqx.field(static=True)
    grows: bool = eqx.field(static=True)


class Choices(Pytree):
    """Options within a date. Each is worth the positive part of what its side gains by it, and counts like a payout.

    Attributes:
        amounts: how many of each a path gets, (dates, states, regions + 1, choices).
        money: each gain's cash and payouts, (dates, payments, choices, 1 + payouts).
        values: its weights on the value of each state after the date, and then on each earlier choice.
        allowed: the dates that have any.
        depth: the most that rest on one another.
    """

    amounts: AnyArray
    money: AnyArray
    values: AnyArray
    allowed: AnyArray
    depth: int = eqx.field(static=True)


class Schedule(Pytree):
    """Paths in a few states, each with a weight. On each date they earn cash, and then the moves refill the states.

    Attributes:
        times: the dates, increasing.
        live: which of them count. A date that repeats the one before must not.
        lower, upper: each region is lower < log S < upper on all assets, (dates, regions, d).
        start: today's weight in each state.
        gains: the multiple for each of the `moves`, (dates, moves).
        moves: the same on every date. Each state must have one onto itself.
        cash: fixed amounts, if any.
        ending: the terminal payoff, if any.
        right: a choice to end the contract early, if any.
        monitoring: a barrier among its regions that may be watched less often, if any.
        cuts, payouts, choices: what only a dense backward sweep can follow, if any.
        spread: over the rate, by which cash with several payments on a date is discounted too. A number or a `Curve`.
        early: how many of the regions, and of the payouts, any date but the last needs. By default that is all.
        read_only: which rows are there only for the value to be read on them, if any.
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
    monitoring: Monitoring | None = None
    cuts: Cuts | None = None
    payouts: Payouts | None = None
    choices: Choices | None = None
    spread: Any = None
    early: tuple[int, int] | None = eqx.field(static=True, default=None)
    read_only: AnyArray = None

    @property
    def needs_nodes(self) -> bool:
        """Whether a date's rule is no sum of products over the assets, and so must be worked out node by node."""
        return not (self.cuts is None and self.payouts is None and self.choices is None)

    @property
    def has_spans(self) -> bool:
        """Whether some of its terms hold at every instant."""
        return self.monitoring is not None and self.monitoring.spans is not None

    @property
    def chooses(self) -> AnyArray:
        """On which dates one side has a choice of any kind. None if on none."""
        allowed = [each.allowed for each in (self.right, self.choices) if each is not None]
        return functools.reduce(operator.or_, allowed) if allowed else None

    @property
    def expanded(self) -> Ending | None:
        """The ending, if it can be priced by its sum of products. With a right it is read point by point."""
        return None if self.right else self.ending

    def idle_gains(self) -> np.ndarray:
        """Those with which a date whose regions are everywhere changes nothing."""
        own = {move.source: number for number, move in [*enumerate(self.moves)][::-1] if move.source == move.target}
        return np.isin(np.arange(len(self.moves)), list(own.values())).astype(float)

    def padded(self, count: int) -> Self:
        """On the host, with `count` dates in all."""
        longer = self._at(np.minimum(np.arange(count), len(self.times) - 1))
        return replaced(longer, live=longer.live & (np.arange(count) < len(self.times)))

    def _by_date(self, function: Callable[[AnyArray], AnyArray]) -> Self:
        """With a `function` applied to each array whose first axis runs over the dates."""
        names = "times", "live", "read_only", "lower", "upper", "gains", "cash", "monitoring"
        names = *names, "cuts", "payouts", "choices"  # type: ignore[assignment]
        fields = jax.tree.map(function, {name: getattr(self, name) for name in names})
        return replaced(self, **fields, right=self.right and self.right.by_date(function))

    def _at(self, index: AnyArray) -> Self:
        """With the dates at an `index`."""
        return self._by_date(lambda leaf: rows_at(leaf, index))

    def _later(self, time: AnyArray) -> Self:
        """With every date and payment this much later."""
        cash, right = (own and own._replace(paid=own.paid + time) for own in (self.cash, self.right))
        return replaced(self, times=self.times + time, cash=cash, right=right, ending=_later(self.ending, time))

    def _on(self, times: AnyArray) -> Self:
        """With its rows at other `times`. A payment that is due at once moves with its row."""

        assert self.monitoring is not None

        def moved(own: Any, is_fixed: AnyArray) -> Any:
            shift = (times - self.times).reshape(-1, *(1,) * (own.paid.ndim - 1))
            return own._replace(paid=own.paid + (shift if is_fixed is None else shift * ~is_fixed))

        cash, right = (
            own and moved(own, fixed) for own, fixed in zip((self.cash, self.right), self.monitoring.fixed, strict=True)
        )
        return replaced(self, times=times, cash=cash, right=right)

    def _move_numbers(self) -> np.ndarray:
        """The number of each move by its region, source and target; the count of the moves where there is none."""
        regions, states = self.lower.shape[1], len(self.start)
        table = np.full((regions + 1, states, states), len(self.moves))
        source, target, region = np.array(
            [(*move[:2], -1 if move.region is None else move.region) for move in self.moves]
        ).T
        table[region, source, target] = np.arange(len(self.moves))
        return table


class Average(Pytree):
    """European options on each asset's mean over the `times` that are `live`, and any `past` fixings (count, d)."""

    times: AnyArray
    live: AnyArray
    ending: Ending
    past: AnyArray = None

    #: As for a `Schedule`: all paths stay in one state, and earn nothing on the way.
    moves: ClassVar[tuple[Move, ...]] = (Move(0, 0, 0),)
    cash: ClassVar[None] = None
    right: ClassVar[None] = None
    read_only: ClassVar[None] = None
    monitoring: ClassVar[None] = None
    chooses: ClassVar[None] = None
    needs_nodes: ClassVar[bool] = False
    has_spans: ClassVar[bool] = False

    @property
    def expanded(self) -> Ending:
        return self.ending

    def padded(self, count: int) -> "Average":
        """On the host, with `count` dates in all."""
        index = np.minimum(np.arange(count), len(self.times) - 1)
        return replaced(self, times=self.times[index], live=self.live[index] & (np.arange(count) < len(self.times)))

    def _later(self, time: AnyArray) -> Self:
        return replaced(self, times=self.times + time, ending=_later(self.ending, time))


def _later(ending: Ending | None, time: AnyArray) -> Ending | None:
    return ending and replaced(ending, option=replaced(ending.option, maturity=ending.option.maturity + time))


def european(option: Option, assets: int) -> Schedule:
    """The schedule of an option that nothing can knock out."""
    everywhere, ending = np.full((1, 1, assets), FAR), Ending(option, np.ones(option.strike.size))
    start, gains = np.ones(1), np.ones((1, 1))
    return Schedule(
        option.dates, np.ones(1, bool), -everywhere, everywhere, start, gains, (Move(0, 0, 0),), None, ending
    )


def schedules_of(contract: Any, assets: int) -> tuple:
    """Those of a contract that offers `legs`, or that of a European option."""
    return contract.legs(assets) if contract.offers("legs") else (european(contract, assets),)


def lacks_schedules(contract: Any) -> str | None:
    return None if contract.offers("expand") else contract.lacks("legs")
