"""Each asset on its own smile."""

from typing import Any

import numpy as np

from .._core.arrays import AnyArray, held, rows_at
from ..market._marginals import Laws
from ._base import MAX_ASSETS
from ._bass_tables import Calendar, TableSize, tables_of
from ._black_scholes import driftless
from ._laws import Paths
from ._local_paths import LocalPaths
from ._on_smiles import OnSmiles
from ._timeline import Timeline
from ._transition import PriceTables, Transition, log_forwards


class LocalVolatility(OnSmiles):
    """Bass's local volatility: each asset is a martingale, and has its smile's law on every knot.

    Between two knots an asset is an increasing function of a Brownian motion, and those have the correlations `corr`.
    With one knot that is the Gaussian copula. The knots shape the joint law, of the assets and of the dates.

    Args:
        spot: today's prices.
        smiles: one for each asset, or one for all. A number is a flat smile.
        corr: as for `BlackScholes`, like `rate`, `dividend` and `quanto`.
        knots: increasing times. By default they are the contract's `dates`. Its last date is added if they end sooner.
        max_assets: larger models are refused before they allocate.

    Examples:
        >>> smile = jaxtt.SSVI(vol=0.3, rho=-0.6, eta=1.0)
        >>> model = jaxtt.LocalVolatility(spot=[100, 95], smiles=[smile, 0.25], corr=0.5, rate=0.03)
        >>> round(float(jaxtt.price(model, jaxtt.MinPut(strike=70, maturity=1))), 2)
        3.58
    """

    def __init__(
        self,
        spot: Any,
        smiles: Any,
        corr: Any = None,
        rate: Any = 0,
        dividend: Any = 0,
        knots: Any = None,
        *,
        quanto: Any = None,
        max_assets: int = MAX_ASSETS,
    ) -> None:
        market = {"spot": spot, "smiles": smiles, "dividend": dividend, "corr": corr, "quanto": quanto}
        self._fill(market, rate, knots, max_assets)

    def _substeps(self, times: np.ndarray, level: int) -> int:
        return 0

    def _paths(self, times: np.ndarray, every: np.ndarray, timeline: Timeline, size: TableSize, level: int) -> Paths:
        return LocalPaths.of(self, times, every, timeline, size)

    def _tables(
        self, timeline: Timeline, times: AnyArray, size: TableSize, coarse: AnyArray
    ) -> tuple[PriceTables, Laws, Calendar]:
        laws = self._laws(rows_at(times, timeline.knots), size.level, coarse)
        tables, calendar = tables_of(laws, timeline, times, size, np.float64(1) * coarse)
        return tables, held(laws), calendar

    def _transition(self, timeline: Timeline, times: AnyArray, size: TableSize, coarse: bool) -> Transition:
        tables, laws, calendar = self._tables(timeline, times, size, coarse)
        clock, error = rows_at(times, timeline.rows), self._error(laws, calendar)
        return Transition(driftless(np.ones(self.assets), self.corr), clock, log_forwards(self, clock), tables, error)
