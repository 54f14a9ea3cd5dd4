"""Options on each asset's mean price."""

from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import conditions, inputs
from ..._core.conditions import Condition
from ..._core.pytree import replaced
from .._contract import Contract
from .._history import History
from .._option import Option
from .._schedule import Average, Ending
from .._settled import Settled, settled
from ._base import OnOption, check_past, with_past


class Asian(OnOption):
    """Pays `option`, at its maturity, on each asset's arithmetic mean over the `dates`.

    Args:
        option: any European option.
        dates: increasing times in years from today, up to the option's maturity. A date of 0 counts today's spot.
            Calendar dates are for `as_of`.
        past: the prices that were fixed already, (count, d), or a row for one asset. They count in the mean too.

    Examples:
        >>> asian = jaxtt.Asian(jaxtt.Call(strike=100, maturity=1), dates=[k / 12 for k in range(13)])
        >>> round(float(jaxtt.price(jaxtt.BlackScholes(spot=100, vol=0.17801, rate=0.0367), asian)), 3)
        4.882
    """

    past: Array | None = eqx.field(default=None, kw_only=True)

    def __init__(self, option: Option, dates: Any, past: Any = None) -> None:
        labels = None if inputs.is_series(past) else inputs.labels_of(past)
        wanted = getattr(option, "labels", None)
        fixed = (
            None if past is None else inputs.floats("past", inputs.by_asset("past", past, wanted) if labels else past)
        )
        if fixed is not None and fixed.ndim not in (1, 2):
            raise ValueError(f"past has shape {fixed.shape}. Give a row for each past date, with each asset's price.")
        self._wrap(option, dates, {}, past=fixed.reshape(len(fixed), -1) if fixed is not None and fixed.size else None)
        self.labels = self.labels or (None if inputs.are_positions(labels) else labels)

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        if self.past is not None:
            yield conditions.positive("past", self.past, "They are the prices that were fixed.")

    def check_assets(self, assets: int) -> None:
        super().check_assets(assets)
        check_past(self.past, assets)

    def cash_flows(self, paths: Array) -> Array:
        if self.past is None:
            return self.option.cash_flows(paths.mean(axis=0, keepdims=True))
        total = paths.sum(axis=0) + self.past.sum(axis=0)[:, None]
        return self.option.cash_flows(total[None] / (len(paths) + len(self.past)))

    def _in_order_of(self, labels: inputs.Labels) -> Self:
        ordered = super()._in_order_of(labels)
        if self.past is None or not (labels and self.labels):
            return ordered
        return replaced(ordered, past=self.past[:, inputs.positions("past", self.labels, labels)])

    def _units(self) -> Self:
        return replaced(super()._units(), past=self.past)

    def _aged(self, history: History) -> Contract:
        if isinstance(option := self._aged_option(history), Settled):
            return option
        past, (dates, _) = with_past(self, history), self._left(self.dates, history)
        if len(dates):
            return replaced(self, option=option, dates=dates, past=past)
        paid = option.cash_flows(jnp.mean(past, axis=0)[None, :, None]).reshape(1, *self.shape)
        return settled(history, self._days(self.option.dates), paid)

    def _never_jumps(self, assets: int, smoothed: bool) -> bool:
        return self.option._is_continuous(assets, False)

    def legs(self, assets: int) -> tuple[Average]:
        ending = Ending(self.option, np.ones(self.option.strike.size))
        return (Average(self.dates, np.ones(len(self.dates), bool), ending, self.past),)
