"""An asset whose price in one currency is paid in another, at a fixed rate of exchange."""

from collections.abc import Iterable
from typing import Any

from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, require_float64
from .._core.conditions import Condition
from .._core.parts import Part
from ._curve import accrued, flat_rates, rate_or_curve


class Quanto(Part):
    """One asset's entry in a model's `quanto`. The model's own `rate` is that of the currency of payment.

    The asset's forward grows at this `rate`, less its dividends, less fx_corr·fx_vol·vol. Its law keeps its shape about
    that forward, which is exact under `BlackScholes` and `Merton`, and the market's convention elsewhere.

    Args:
        rate: of the asset's own currency: a number or a `Curve`.
        fx_vol: the volatility of that currency's price in the currency of payment.
        fx_corr: the asset's correlation with that price. If the rate is quoted the other way round, negate it.
        vol: the asset's volatility at the money. `BlackScholes`, `Merton` and a flat smile have their own.

    Examples:
        >>> nikkei = jaxtt.Quanto(rate=0.005, fx_vol=0.1, fx_corr=-0.3)
        >>> round(float(jaxtt.BlackScholes(spot=100, vol=0.2, rate=0.04, quanto=nikkei).forward(1.0)[0]), 3)
        101.106
    """

    rate: Any
    fx_vol: Array
    fx_corr: Array
    vol: Array | None

    def __init__(self, rate: Any, fx_vol: Any, fx_corr: Any, vol: Any = None) -> None:
        require_float64()
        fields = {
            "rate": rate_or_curve("rate", rate),
            "fx_vol": inputs.scalar("fx_vol", fx_vol),
            "fx_corr": inputs.scalar("fx_corr", fx_corr),
            "vol": None if vol is None else inputs.scalar("vol", vol),
        }
        self._settle(fields, [rate, fx_vol, fx_corr, vol])

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from flat_rates("rate", self.rate)
        yield from conditions.volatility("fx_vol", self.fx_vol)
        yield Condition(abs(self.fx_corr) <= 1, lambda: f"fx_corr must lie between -1 and 1, not at {self.fx_corr:g}.")
        if self.vol is not None:
            yield from conditions.volatility("vol", self.vol)

    def _accrued(self, time: AnyArray, own_vol: AnyArray) -> AnyArray:
        """What stands for the integral of the interest rate in the asset's forward."""
        vol = own_vol if self.vol is None else self.vol
        return accrued(self.rate, time) - self.fx_corr * self.fx_vol * vol * time
