"""Options that their holder may exercise early."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, namespace, to_host
from ..._core.conditions import Condition
from ..._core.inputs import SAME_DATE
from ..._core.pytree import replaced
from .._contract import Contract, Valuer
from .._dates import UNAGED, Continuous, day_text
from .._history import History
from .._option import Option
from .._schedule import Ending, Monitoring, Move, Right, Schedule
from .._settled import Settled
from ._base import OnOption
from ._exercise import Exercise


class Bermudan(OnOption):
    """Pays what `option` would, on the one of the `dates` that its holder chooses.

    `solve(...).details` is an `Exercise`, which says when to exercise.

    Args:
        option: any European option.
        dates: increasing times in years from today. The last is the option's maturity, and 0 allows exercise today.
            `Continuous` allows it at every instant. Calendar dates are for `as_of`.

    Examples:
        >>> put = jaxtt.Bermudan(jaxtt.Put(strike=40, maturity=1), dates=[k / 50 for k in range(1, 51)])
        >>> round(float(jaxtt.price(jaxtt.BlackScholes(spot=36, vol=0.2, rate=0.06), put)), 3)
        4.478
    """

    _may_be_continuous: ClassVar[bool] = True

    def __init__(self, option: Option, dates: Any) -> None:
        self._wrap(option, dates, {})

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield Condition(
            self.dates[-1] >= self.option.maturity - SAME_DATE,
            lambda: (
                f"dates end at {self.dates[-1]:g}, before the option's maturity at {self.option.maturity:g}. Add the "
                "maturity to them, or shorten it."
            ),
        )

    @property
    def _has_right(self) -> bool:
        return len(self.dates) > 1

    @property
    def observed(self) -> AnyArray:
        """The dates. The last moves with the maturity in a derivative."""
        return namespace(self.dates, self.option.maturity).concatenate([self.dates[:-1], self.option.dates])

    @property
    def payments(self) -> AnyArray:
        return self.observed

    def cash_flows(self, paths: Array) -> Array:
        """If it is held to the end."""
        return jnp.pad(self.option.cash_flows(paths[-1:]), [(len(paths) - 1, 0), (0, 0), (0, 0)])

    def lacks(self, hook: str) -> str | None:
        return Contract.lacks(self, hook) if hook == "legs" else super().lacks(hook)

    def legs(self, assets: int) -> tuple[Schedule]:
        """Each strike is a state."""
        times, start = self.observed, np.ones(self.option.strike.size)
        live, monitoring = np.ones(len(times), bool), None
        if self.continuous:
            # With no exercise today the price is smooth in the gap between the dates, and has the same limit.
            times, spans, none = times[np.array([0, 1, 1])], np.arange(3) == 1, np.zeros((3, 0, 2, assets))
            live, monitoring = ~spans & (times > 0), Monitoring(none, none, spans, spans, spans)
        always, regions = np.ones(len(times), bool), np.zeros((len(times), 0, assets))
        moves = tuple(Move(state, state, None) for state in range(len(start)))
        gains, ending = np.broadcast_to(1.0, (len(times), len(start))), Ending(self.option, start)
        right = Right(always, times)
        return (Schedule(times, live, regions, regions, start, gains, moves, None, ending, right, monitoring),)

    def _aged(self, history: History) -> Contract:
        if isinstance(option := self._aged_option(history), Settled):
            return option
        dates, continuous = self._left(self.dates, history)
        return replaced(self, option=option, dates=dates, continuous=continuous)

    def _padded(self, least: int = 2) -> "Bermudan":
        """Each strike costs as much as the first."""
        return self

    def _details(self, valuer: Valuer, model: Any) -> Exercise | None:
        return None if self.continuous else Exercise(self, model, valuer.price, valuer.labels)

    def _state(self, number: int, knocked_in: bool | None, missed: int | None) -> np.ndarray:
        if knocked_in is not None or missed is not None:
            raise ValueError("knocked_in and missed describe a note. Leave them out for a Bermudan option.")
        return np.ones(self.option.strike.size)


class American(Bermudan):
    """A `Bermudan` option that its holder may exercise at every instant up to its maturity.

    Examples:
        >>> put = jaxtt.American(jaxtt.Put(strike=40, maturity=1))
        >>> round(float(jaxtt.price(jaxtt.BlackScholes(spot=36, vol=0.2, rate=0.06), put)), 3)
        4.487
    """

    def __init__(self, option: Option) -> None:
        end = getattr(option, "maturity", None)
        end = day_text(option._days(end)) if getattr(option, "_anchor", None) == UNAGED else end
        has_expired = not isinstance(end, str | None) and to_host(end) == 0
        super().__init__(option, [end] if has_expired else Continuous(end))
