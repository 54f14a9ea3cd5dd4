"""The surface SVI of Gatheral and Jacquier (2014)."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, namespace, require_float64
from .._core.conditions import Condition
from .._core.parts import Domain
from ._curve import Curve, accumulated
from ._formula import Formula
from ._smile import FEWEST_DAYS, LONGEST, Slice, Smile


class SSVI(Smile):
    """Total variance θ/2·(1 + ρφk + √((φk + ρ)² + 1 − ρ²)), with k = log(K/F), θ = vol²·T and φ = η/√(θ(1 + θ)).

    It has no arbitrage if η·(1 + |ρ|) ≤ 2 (Gatheral and Jacquier, 2014).

    Args:
        vol: at the money. By maturity, it is a dict or a Series with the maturities as keys, or a `Curve`, or a list
            beside `maturities`. θ is then linear between them, from 0, and keeps its last slope.
        rho: the skew, between -1 and 1.
        eta: the curvature. At 0 the smile is flat.
        maturities: in years.

    Example:
        >>> jaxtt.SSVI(vol=0.3, rho=-0.6, eta=1.0).implied_vol([60, 100], 1, forward=100).round(4).tolist()
        [0.4417, 0.3]
    """

    vol: Array
    rho: Array
    eta: Array
    maturities: Array | None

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
            maturities = inputs.times("maturities", maturities)
            vol = inputs.by_time("vol", vol, "maturities", maturities)
        shape = {"rho": inputs.scalar("rho", rho), "eta": inputs.scalar("eta", eta)}
        self._settle({"vol": vol, **shape, "maturities": maturities}, given)

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from conditions.volatility("vol", self.vol)
        yield conditions.positive("vol", self.vol)
        yield conditions.inside_unit("rho", self.rho)
        yield conditions.not_negative("eta", self.eta)
        if (times := self.maturities) is not None:
            yield from conditions.maturities("maturities", times, LONGEST, FEWEST_DAYS)
            rises = namespace(times).diff(self.vol**2 * times) > 0
            yield Condition(
                rises,
                lambda: (
                    f"vol has calendar arbitrage at the money strike: vol²·T does not rise from maturity "
                    f"{times[np.argmin(rises)]:g} to {times[np.argmin(rises) + 1]:g}. Mend or drop one of the two."
                ),
            )

    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        if self.maturities is None:
            return ssvi_slices(self.vol**2 * maturities, self.rho, self.eta)
        return ssvi_slices(accumulated(self.maturities, self.vol**2, maturities), self.rho, self.eta)

    def _vega(self, slopes: "SSVI", spot: AnyArray) -> AnyArray:
        return slopes.vol if self.maturities is None else slopes.vol.sum(axis=-1)


def ssvi_slices(theta: AnyArray, rho: AnyArray, eta: AnyArray) -> Slice:
    return _Slice(theta, rho * np.ones(len(theta)), eta / (theta * (1 + theta)) ** 0.5)


class _Slice(Formula):
    theta: AnyArray
    rho: AnyArray
    phi: AnyArray

    def deviation(self, k: Array) -> Array:
        x = self.phi * k
        return jnp.sqrt(self.theta / 2 * (1 + self.rho * x + jnp.sqrt(1 + x * (x + 2 * self.rho))))
