"""Each asset on its own smile."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, namespace, require_float64, to_host
from .._core.conditions import Condition, Refusal
from .._core.limits import Limits
from .._core.parts import Domain
from .._core.pytree import replaced
from ..market._curve import flat_rates
from ..market._marginals import Laws, laws_of
from ..market._smile import FEWEST_DAYS, LONGEST, Smile
from ..market._ssvi import ssvi_slices
from ._base import MAX_ASSETS, Model, carry_of, rate_or_curve, vector_or_curves
from ._drivers import Calendar, Drivers, TableSize, drivers_of
from ._laws import Paths
from ._local_paths import LocalPaths
from ._timeline import Timeline, pool

TOP_LEVEL = 3  # Of the tables. Only refusals rest on it.


class LocalVolatility(Model):
    """Bass's local volatility: each asset is a martingale, and has its smile's law on every knot.

    Between two knots an asset is an increasing function of a Brownian motion, and those have the correlations `corr`.
    With one knot that is the Gaussian copula. The knots shape the joint law, of the assets and of the dates.

    Args:
        spot: today's prices.
        smiles: one for each asset, or one for all. A number is a flat smile.
        corr: as for `BlackScholes`, like `rate` and `dividend`.
        knots: increasing times. By default they are the contract's `dates`. Its last date is added if they end sooner.
        max_assets: larger models are refused before they allocate.

    Example:
        >>> smile = jaxtt.SSVI(vol=0.3, rho=-0.6, eta=1.0)
        >>> model = jaxtt.LocalVolatility(spot=[100, 95], smiles=[smile, 0.25], corr=0.5, rate=0.03)
        >>> round(float(jaxtt.price(model, jaxtt.MinPut(strike=70, maturity=1))), 2)
        3.58
    """

    smiles: tuple
    corr: Array
    dividend: Any
    knots: Array | None

    domains: ClassVar[dict[str, Domain]] = Model.domains | {
        "smiles": Domain.POSITIVE,
        "corr": Domain.CORRELATION,
        "knots": Domain.GIVEN,
    }

    def __init__(
        self,
        spot: Any,
        smiles: Any,
        corr: Any = None,
        rate: Any = 0,
        dividend: Any = 0,
        knots: Any = None,
        *,
        max_assets: int = MAX_ASSETS,
    ) -> None:
        require_float64()
        assets = inputs.Assets(max_assets, spot=spot, smiles=smiles, dividend=dividend, corr=corr)
        self.labels = assets.labels
        fields = {
            "spot": assets.vector("spot", spot),
            "rate": rate_or_curve("rate", rate),
            "smiles": assets.each("smiles", smiles, Smile),
            "corr": assets.correlation("corr", corr),
            "dividend": vector_or_curves(assets, "dividend", dividend),
            "knots": None if knots is None else inputs.times("knots", knots),
        }
        self._settle(fields, [spot, smiles, corr, rate, dividend, knots])

    def forward(self, maturity: AnyArray) -> AnyArray:
        carry = carry_of(self, maturity)
        return self.spot * namespace(carry).exp(carry)

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from flat_rates("dividend", self.dividend)
        yield from conditions.correlation("corr", self.corr)
        for asset, smile in enumerate(self.smiles):
            if isinstance(smile, Smile):
                yield from smile._conditions_at(self.spot[asset])
            else:
                yield from conditions.volatility("smiles", smile)
                yield conditions.positive("smiles", smile, "For an asset that is all but certain, give 1e-6.")
        if self.knots is not None:
            yield from conditions.maturities("knots", self.knots, LONGEST, FEWEST_DAYS + 2)

    def paths(self, times: np.ndarray, level: int) -> Paths:
        self = to_host(self._fingerprinted())  # type: ignore[assignment]
        offered = self._offered(times, times[-1])
        timeline = Timeline.of(times, np.ones(len(times), bool), offered)
        if len(timeline.rows) > len(times):
            raise ValueError("times must hold every knot before the last of them.")
        every = pool(times, offered)
        table_size = TableSize.of(every[timeline.knots], min(level + 1, TOP_LEVEL))
        table_size.require(Limits())
        return LocalPaths.of(self, times, every, timeline, table_size)

    def _fingerprinted(self) -> Self:
        smiles = tuple(each._fingerprinted() if isinstance(each, Smile) else each for each in self.smiles)
        return replaced(super()._fingerprinted(), smiles=smiles)

    def _without_fingerprint(self) -> Self:
        smiles = tuple(each._without_fingerprint() if isinstance(each, Smile) else each for each in self.smiles)
        return replaced(super()._without_fingerprint(), smiles=smiles)

    def _along(self, dates: np.ndarray, observed: np.ndarray) -> tuple[Self, np.ndarray]:
        offered = self._offered(dates, observed.max())
        knots = pool(observed, offered)[Timeline.of(observed, np.ones(len(observed), bool), offered).knots]
        return replaced(self, knots=knots), knots[:-1]

    def _moves(self, hook: str) -> bool:
        """Knots of its own would be dates of the paths that no contract moves."""
        return self.knots is None and super()._moves(hook)

    def _substeps(self, times: np.ndarray, level: int) -> int:
        return 0

    def _vega(self, gradient: Any) -> AnyArray:
        each = enumerate(zip(self.smiles, gradient.smiles, strict=True))
        vegas = [smile._vega(own, self.spot[j]) if isinstance(smile, Smile) else own for j, (smile, own) in each]
        return namespace(*vegas).stack(vegas, axis=-1)

    @property
    def _is_sticky(self) -> bool:
        return all(smile._is_sticky for smile in self.smiles if isinstance(smile, Smile))

    def _offered(self, dates: AnyArray, end: AnyArray) -> AnyArray:
        """The knots for a contract with these `dates`, and then the `end` of what it observes."""
        return namespace(dates, end, self.knots).append(dates if self.knots is None else self.knots, end)

    def _is_copula(self, maturity: AnyArray) -> AnyArray:
        """Whether the prices at `maturity` are their smiles' quantiles at the scores of one normal vector."""
        if self.knots is None:
            return np.True_
        on_knot = abs(self.knots - maturity) <= inputs.SAME_DATE
        return on_knot.any() | (maturity > self.knots[-1]) if self.assets == 1 else on_knot[0]

    def _forwards(self, times: AnyArray) -> AnyArray:
        carry = carry_of(self, times[:, None])
        return self.spot[None] * namespace(carry).exp(carry)

    def _laws(self, maturities: AnyArray, level: int, coarse: AnyArray) -> Laws:
        forwards = self._forwards(maturities)
        slices = [
            smile._slices(maturities, forwards[:, asset])
            if isinstance(smile, Smile)
            else ssvi_slices(smile**2 * maturities, 0.0, 0.0)
            for asset, smile in enumerate(self.smiles)
        ]
        return laws_of(slices, level, np.float64(1) * coarse)

    def _drivers(
        self, timeline: Timeline, times: AnyArray, table_size: TableSize, coarse: AnyArray
    ) -> tuple[Drivers, Laws, Calendar]:
        """For a timeline and its pool of times. It runs on the host and in kernels."""
        times = namespace(times, timeline.rows).asarray(times)
        laws, forwards = (
            self._laws(times[timeline.knots], table_size.level, coarse),
            self._forwards(times[timeline.rows]),
        )
        drivers, calendar = drivers_of(
            laws, timeline, times, namespace(forwards).log(forwards), table_size, np.float64(1) * coarse
        )
        return drivers, laws, calendar

    def _checked(
        self, timeline: Timeline, times: np.ndarray, table_size: TableSize, coarse: bool
    ) -> tuple[Drivers, Laws]:
        """The same on the host, where arbitrage raises. The coarsened tables' own shows as an error."""
        with np.errstate(all="ignore"):
            drivers, laws, calendar = to_host(self._drivers(timeline, times, table_size, coarse))  # type: ignore[misc]
        if not coarse:
            knots = times[timeline.knots]
            self._require_valid(laws, knots)
            if not calendar.is_valid().all():
                raise Refusal(f"{calendar.worst(knots, self._forwards(knots))}. Mend the smile, or choose other knots.")
        return drivers, laws

    def _require_valid(self, laws: Laws, maturities: np.ndarray) -> None:
        if not laws.are_valid().all():
            raise Refusal(
                f"{laws.worst_tail(maturities, self._forwards(maturities))[1]}, and too much of its law lies there to "
                "ignore. Give it less curvature, or fit a QuotedSmile to its volatilities at the strikes that matter."
            )
