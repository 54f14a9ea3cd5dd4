"""The surface SVI of Gatheral and Jacquier (2014)."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, namespace, require_float64
from .._core.conditions import Condition
from .._core.parts import Domain
from ._curve import Curve, accumulated
from ._formula import Formula
from ._formula_fit import MOST_SKEW, at_the_money, best, known_quotes
from ._slice import Slice
from ._smile import Smile, rising_variance, smile_times

# A fit keeps eta within this share of its bound, and forward volatilities above this share of the quotes.
_MOST_OF_BOUND, _LEAST_FORWARD = 0.99, 0.1


class SSVI(Smile):
    """Total variance θ/2·(1 + ρφk + √((φk + ρ)² + 1 − ρ²)), with k = log(K/F), θ = vol²·T and φ = η/√(θ(1 + θ)).

    It has no arbitrage if η²·(1 + |ρ|) ≤ 4 (Gatheral and Jacquier, 2014).

    Args:
        vol: at the money. By maturity, it is a dict or a Series with the maturities as keys, or a `Curve`, or a list
            beside `maturities`. θ is then linear between them, from 0, and keeps its last slope.
        rho: the skew, between -1 and 1.
        eta: the curvature. At 0 the smile is flat.
        maturities: in years.

    Examples:
        >>> jaxtt.SSVI(vol=0.3, rho=-0.6, eta=1.0).implied_vol([60, 100], 1, forward=100).round(4).tolist()
        [0.4424, 0.3]
    """

    vol: Array
    rho: Array
    eta: Array
    maturities: Array | None

    _layout: ClassVar[tuple[str, ...]] = ("maturities",)
    domains: ClassVar[dict[str, Domain]] = {
        "vol": Domain.POSITIVE,
        "rho": Domain.UNIT,
        "eta": Domain.POSITIVE,
        "maturities": Domain.GIVEN,
    }

    def __init__(self, vol: Any, rho: Any, eta: Any, maturities: Any = None) -> None:
        require_float64()
        given = [vol, rho, eta, maturities]
        if maturities is None and isinstance(vol, Curve):
            maturities, vol = vol.times, vol.rates
        elif maturities is None and (isinstance(vol, Mapping) or inputs.labels_of(vol)):
            maturities, vol = ([pair[side] for pair in sorted(vol.items())] for side in range(2))
        if maturities is None:
            vol = inputs.scalar("vol", vol, "For a term structure, give maturities too, or a dict by maturity.")
        else:
            times = inputs.times("maturities", maturities)
            maturities, vol = times, inputs.by_time("vol", vol, "maturities", times, maturities)
        shape = {"rho": inputs.scalar("rho", rho), "eta": inputs.scalar("eta", eta)}
        self._settle({"vol": vol, **shape, "maturities": maturities}, given)

    @classmethod
    def fit(cls, strikes: Any = None, maturities: Any = None, vols: Any = None, forwards: Any = None) -> Self:
        """The least-squares fit to quotes, among those free of arbitrage, with a `vol` for each of several maturities.

        The quotes take any form that `QuotedSmile` does.

        Examples:
            >>> round(float(jaxtt.SSVI.fit([80, 100, 120], 1, [0.25, 0.22, 0.205], forwards=100).rho), 2)
            -0.39
        """
        quotes = known_quotes(strikes, maturities, vols, forwards)
        times, count = quotes.maturities, len(quotes.maturities)

        def make(x: np.ndarray) -> Any:
            """From rho, eta as a share of its bound, and the forward volatilities."""
            eta, vol = (
                2 * x[1] / np.sqrt(1 + abs(x[0])),
                np.sqrt(np.cumsum(np.diff(times, prepend=0) * x[2:] ** 2) / times),
            )
            return cls(vol, x[0], eta, times) if count > 1 else cls(vol[0], x[0], eta)

        level = at_the_money(quotes)
        lower, upper = (
            [-MOST_SKEW, 0, *_LEAST_FORWARD * level],
            [MOST_SKEW, _MOST_OF_BOUND, *[conditions.MAX_VOL] * count],
        )
        return best(make, quotes, [0, 0.5, *level], lower, upper)

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from conditions.volatility("vol", self.vol)
        yield conditions.positive("vol", self.vol)
        yield conditions.inside_unit("rho", self.rho)
        yield conditions.not_negative("eta", self.eta)
        if (times := self.maturities) is not None:
            yield from smile_times("maturities", times)
            yield rising_variance("vol", times, self.vol**2 * times)

    def sticky_moneyness(self) -> None:
        pass

    def vega(self, gradient: Self, spot: AnyArray) -> AnyArray:
        return gradient.vol if self.maturities is None else gradient.vol.sum(axis=-1)

    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        if self.maturities is None:
            return ssvi_slices(self.vol**2 * maturities, self.rho, self.eta)
        return ssvi_slices(accumulated(self.maturities, self.vol**2, maturities), self.rho, self.eta)


def ssvi_slices(theta: AnyArray, rho: AnyArray, eta: AnyArray) -> Slice:
    return _SsviSlice(theta, rho * np.ones(len(theta)), eta / (theta * (1 + theta)) ** 0.5)


class _SsviSlice(Formula):
    theta: AnyArray
    rho: AnyArray
    phi: AnyArray

    def deviation(self, k: AnyArray) -> AnyArray:
        xp, x = namespace(k, self.phi), self.phi * k
        return xp.sqrt(self.theta / 2 * (1 + self.rho * x + xp.sqrt(1 + x * (x + 2 * self.rho))))
