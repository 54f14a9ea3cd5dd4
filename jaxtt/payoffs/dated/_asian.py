"""Options on each asset's mean price."""

from typing import Any

import numpy as np
from jax import Array

from .._option import Option
from .._schedule import Average, Ending
from ._base import OnOption


class Asian(OnOption):
    """Pays `option`, at its maturity, on each asset's arithmetic mean over the `dates`.

    Args:
        option: any European option.
        dates: increasing times in years from today, up to the option's maturity. A date of 0 counts today's spot.

    Example:
        >>> asian = jaxtt.Asian(jaxtt.Call(strike=100, maturity=1), dates=[k / 12 for k in range(13)])
        >>> round(float(jaxtt.price(jaxtt.BlackScholes(spot=100, vol=0.17801, rate=0.0367), asian)), 3)
        4.882
    """

    def __init__(self, option: Option, dates: Any) -> None:
        self._wrap(option, dates, {})

    def cash_flows(self, paths: Array) -> Array:
        return self.option.cash_flows(paths.mean(axis=0, keepdims=True))

    def _never_jumps(self, assets: int, smoothed: bool) -> bool:
        return self.option._is_continuous(assets, False)

    def legs(self, assets: int) -> tuple[Average]:
        return (
            Average(self.dates, np.ones(len(self.dates), bool), Ending(self.option, np.ones(self.option.strike.size))),
        )
