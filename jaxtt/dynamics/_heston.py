"""Assets that share one stochastic variance."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions
from .._core.arrays import AnyArray
from .._core.conditions import Condition
from .._core.parts import Domain
from .._core.pytree import replaced
from ._base import MAX_ASSETS, Diffusion
from ._black_scholes import driftless
from ._formulas import linear, quadratic
from ._heston_paths import HestonPaths
from ._laws import Paths
from ._variance import Variance, is_variance

_MAX_VOL_OF_VOL = 20.0  # A larger one is taken for a percentage.
VARIANCE_DOMAINS = dict.fromkeys(Variance._fields, Domain.POSITIVE) | {"rho": Domain.UNIT}


class Heston(Diffusion):
    """dv = kappa·(theta − v) dt + vol_of_vol·√v dZ, and asset j has volatility vol_j·√v (Heston, 1993).

    The Feller condition need not hold. The other arguments are those of `BlackScholes`.

    Args:
        v0: today's variance.
        kappa: the speed of mean reversion.
        theta: the long-run variance.
        vol_of_vol: the volatility of the variance.
        rho: each asset's correlation with the variance. With `corr` it must form a valid correlation matrix.
        vol: each asset's multiple of √v.

    Examples:
        >>> model = jaxtt.Heston(spot=100, v0=0.04, kappa=0.5, theta=0.04, vol_of_vol=1, rho=-0.9)
        >>> round(float(jaxtt.price(model, jaxtt.Call(strike=100, maturity=10))), 2)
        13.08
    """

    v0: Array
    kappa: Array
    theta: Array
    vol_of_vol: Array
    rho: Array

    domains: ClassVar[dict[str, Domain]] = Diffusion.domains | VARIANCE_DOMAINS

    def __init__(
        self,
        spot: Any,
        v0: Any,
        kappa: Any,
        theta: Any,
        vol_of_vol: Any,
        rho: Any,
        vol: Any = 1,
        corr: Any = None,
        rate: Any = 0,
        dividend: Any = 0,
        *,
        quanto: Any = None,
        max_assets: int = MAX_ASSETS,
    ) -> None:
        self.fill(
            {"spot": spot, "vol": vol, "dividend": dividend, "quanto": quanto, "rho": rho},
            {"corr": corr},
            {"rate": rate, "v0": v0, "kappa": kappa, "theta": theta, "vol_of_vol": vol_of_vol},
            max_assets,
        )

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from variance_conditions(self, self.vol)

    def fades(self) -> None:
        """With no jumps, the law is never near a lattice."""

    def paths(self, times: np.ndarray, level: int) -> Paths:
        return HestonPaths.of(self, times, level)

    def exponent(self, u: Array, maturity: Array) -> Array:
        level, rate = self._variance.riccati(*self._loads(u), maturity)
        return 1j * linear(u, self.carry(maturity)) + level + self.v0 * rate

    @property
    def _variance(self) -> Variance:
        return Variance(self.v0, self.kappa, self.theta, self.vol_of_vol)

    def _loads(self, u: Array) -> tuple[Array, Array]:
        """The first two arguments of `Variance.riccati`."""
        return quadratic(u, self.covariance()) + 1j * linear(u, self.vol**2), linear(u, self.vol * self.rho)

    def _beside_variance(self, u: Array, maturity: Array) -> Array:
        """What a subclass adds to the exponent of the prices over their forwards, such as jumps."""
        growth = jnp.log(self.forward(maturity) / self.spot) - self.carry(maturity)
        return self.log_characteristic(u, maturity) - Heston.exponent(self, u, maturity) - 1j * linear(u, growth)


def variance_conditions(model: Any, vol: AnyArray) -> Iterable[Condition]:
    """Those of a model with Heston's fields, whose assets have this multiple of √v."""
    for name, variance in (("v0", model.v0), ("theta", model.theta)):
        yield conditions.not_negative(name, variance)
        yield is_variance(name, variance, vol)
    yield conditions.positive("kappa", model.kappa, "For no mean reversion, use a tiny value such as 1e-10.")
    yield conditions.not_negative("vol_of_vol", model.vol_of_vol)
    yield conditions.fraction("vol_of_vol", model.vol_of_vol, _MAX_VOL_OF_VOL)
    yield Condition(abs(model.rho) <= 1, lambda: f"rho must lie between -1 and 1, not at {model.rho}.")
    yield conditions.semidefinite(
        conditions.symmetric(model.corr) - model.rho[:, None] * model.rho[None, :],
        lambda smallest: (
            f"rho and corr form no valid joint correlation matrix: corr − rho·rhoᵀ has the eigenvalue "
            f"{smallest:.3g}. Assets that follow one variance so closely must be more correlated: "
            "raise corr or move rho towards 0."
        ),
    )


def driftless_heston(variance: Variance, rho: AnyArray, corr: AnyArray) -> Heston:
    """Unchecked, with spots and vols of 1 and no dividends or interest. It drives another model."""
    return replaced(object.__new__(Heston), **vars(driftless(np.ones(len(corr)), corr)), **variance._asdict(), rho=rho)
