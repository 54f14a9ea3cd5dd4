"""Each asset on its own smile, and all on one stochastic variance."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from .._core.arrays import AnyArray, held, rows_at
from .._core.conditions import Condition, Refusal
from .._core.parts import Domain
from ..market._marginals import Laws
from ._base import MAX_ASSETS
from ._bass_tables import Calendar
from ._heston import VARIANCE_DOMAINS, Heston, driftless_heston, variance_conditions
from ._heston_paths import HestonPaths
from ._laws import Paths
from ._on_smiles import OnSmiles
from ._stochastic_paths import StochasticPaths
from ._stochastic_tables import LayeredTransition, StochasticSize, StochasticTables, stochastic_tables
from ._timeline import Timeline
from ._transition import Transition, log_forwards
from ._variance import Variance

#: Only refusals rest on this. Paths are not drawn from tables that miss a smile's probabilities by more.
_MOST_RESIDUAL = 1e-4


class LocalStochasticVolatility(OnSmiles):
    """`LocalVolatility`, with the log prices of `Heston` in place of its Brownian motions.

    Each asset is a martingale, and has its smile's law on every knot. All share one variance, which shapes the smiles
    that follow a knot. Only its ratio to its own level matters, since the smiles set that of the volatility. With
    `vol_of_vol=0` it is `LocalVolatility`, and on Heston's own smile it is `Heston`.

    `v0`, `kappa`, `theta`, `vol_of_vol` and `rho` are as for `Heston`, and the other arguments as for
    `LocalVolatility`.

    Examples:
        >>> smile = jaxtt.SSVI(vol=0.3, rho=-0.6, eta=1.0)
        >>> model = jaxtt.LocalStochasticVolatility(100, smile, None, 0.09, 2, 0.09, vol_of_vol=0.6, rho=-0.6)
        >>> note = jaxtt.Autocallable([0.5, 1, 1.5, 2], fixings=100, coupon=0.04, autocall=1, knock_in=0.6)
        >>> round(float(jaxtt.price(model, note, rtol=1e-3)), 2)
        1.0
    """

    v0: Array
    kappa: Array
    theta: Array
    vol_of_vol: Array
    rho: Array

    domains: ClassVar[dict[str, Domain]] = OnSmiles.domains | VARIANCE_DOMAINS

    def __init__(
        self,
        spot: Any,
        smiles: Any,
        corr: Any,
        v0: Any,
        kappa: Any,
        theta: Any,
        vol_of_vol: Any,
        rho: Any,
        rate: Any = 0,
        dividend: Any = 0,
        knots: Any = None,
        *,
        quanto: Any = None,
        max_assets: int = MAX_ASSETS,
    ) -> None:
        market = {"spot": spot, "smiles": smiles, "dividend": dividend, "corr": corr, "quanto": quanto, "rho": rho}
        self._fill(market, rate, knots, max_assets, v0=v0, kappa=kappa, theta=theta, vol_of_vol=vol_of_vol)

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from variance_conditions(self, 1.0)
        yield Condition(self.v0 + self.theta > 0, lambda: "v0 and theta are both 0, so no price could move. Raise one.")

    @property
    def _variance(self) -> Variance:
        return Variance(self.v0, self.kappa, self.theta, self.vol_of_vol)

    @property
    def _driver(self) -> Heston:
        return driftless_heston(self._variance, self.rho, self.corr)

    def _flat_vol(self, asset: int) -> None:
        """Even a flat smile's volatility moves with the variance."""

    def _is_copula(self, maturity: AnyArray) -> AnyArray:
        return super()._is_copula(maturity) & (self.assets == 1)

    def _table_size(self, knots: np.ndarray, level: int) -> StochasticSize:
        return StochasticSize.resolving(self._driver, knots, level)

    def _substeps(self, times: np.ndarray, level: int) -> int:
        return len(HestonPaths.of(self._driver, times, level).substeps)

    def _work_before_paths(self, times: np.ndarray, level: int) -> float:
        return self._table_size(times, level + 1).work(2 * len(times) * self.assets)

    def _paths(self, times: np.ndarray, every: np.ndarray, timeline: Timeline, size: Any, level: int) -> Paths:
        return StochasticPaths.of(self, times, every, timeline, size, level)

    def _is_matched(self, residual: AnyArray) -> AnyArray:
        return residual <= _MOST_RESIDUAL

    def _require_matched(self, residual: np.ndarray) -> None:
        if not self._is_matched(residual):
            raise Refusal(
                f"With this variance the smiles' laws are matched only to {residual:.1e}. Lower vol_of_vol or |rho|, "
                "or give the model fewer knots."
            )

    def _tables(
        self, timeline: Timeline, times: AnyArray, size: Any, coarse: AnyArray
    ) -> tuple[StochasticTables, Laws, Calendar]:
        laws = self._laws(rows_at(times, timeline.knots), size.level, coarse)
        tables, calendar = stochastic_tables(laws, timeline, times, size, np.float64(1) * coarse, self._driver)
        return tables, held(laws), calendar

    def _transition(self, timeline: Timeline, times: AnyArray, size: Any, coarse: bool) -> Any:
        tables, laws, calendar = self._tables(timeline, times, size, coarse)
        clock, error = rows_at(times, timeline.rows), self._error(laws, calendar) + tables.residual
        return LayeredTransition(
            Transition(self._driver, clock, log_forwards(self, clock), tables.usual, error), tables
        )
