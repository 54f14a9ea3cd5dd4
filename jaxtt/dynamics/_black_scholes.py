"""Correlated geometric Brownian motion."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, held, namespace
from .._core.conditions import symmetric
from .._core.pytree import replaced
from ._base import MAX_ASSETS, Diffusion
from ._formulas import linear, quadratic
from ._laws import Mixture, Sampler
from ._split import Split


class BlackScholes(Diffusion):
    """dS_j / S_j = (rate − dividend_j) dt + vol_j dW_j, with d⟨W_i, W_j⟩ = corr_ij dt.

    Args:
        spot: today's prices. Here and below, a scalar stands for every asset.
        vol: yearly volatilities: 0.2 is 20%.
        corr: the correlation matrix, or one number for every pair. One asset needs none.
        rate: the continuously compounded interest rate, or a `Curve`.
        dividend: continuous dividend yields. A `Curve` or `Dividends` may stand for all, or for any one of a list.
        quanto: a `Quanto` for each asset that is quoted in another currency than that of payment, and else None.
        max_assets: larger models are refused before they allocate.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 95], vol=0.2, corr=0.4, rate=0.03)
        >>> model.corr.tolist()
        [[1.0, 0.4], [0.4, 1.0]]
    """

    def __init__(
        self,
        spot: Any,
        vol: Any,
        corr: Any = None,
        rate: Any = 0,
        dividend: Any = 0,
        *,
        quanto: Any = None,
        max_assets: int = MAX_ASSETS,
    ) -> None:
        vectors = {"spot": spot, "vol": vol, "dividend": dividend, "quanto": quanto}
        self.fill(vectors, {"corr": corr}, {"rate": rate}, max_assets)

    def _is_normal(self) -> None:
        """It has no jumps."""

    def _flat_vol(self, asset: int) -> AnyArray:
        return self.vol[asset]

    def _mean(self, maturity: AnyArray) -> AnyArray:
        return self.carry(maturity) - self.vol**2 * maturity / 2

    def independent_increments(self) -> None:
        """The log prices are a Lévy process."""

    def exponent(self, u: Array, maturity: Array) -> Array:
        return 1j * linear(u, self._mean(maturity)) - quadratic(u, self.covariance() * (maturity / 2))

    def mixture(self, maturity: AnyArray, size: int, depth: AnyArray) -> Mixture:
        scale = self.vol * namespace(maturity).sqrt(maturity)
        return Mixture(np.ones((1, 1)), self._mean(maturity)[None, None], scale[None, None], symmetric(self.corr)[None])

    def sampler(self, maturity: float) -> Sampler:
        return self._sampler(maturity, None)

    def _sampler(self, maturity: AnyArray, frozen: Any) -> Sampler:
        matrix = self.covariance() * maturity
        return _NormalSampler(
            held(matrix).diagonal() ** 0.5, self._mean(maturity), Split.of(matrix, frozen and frozen.split)
        )


def driftless(vol: AnyArray, corr: AnyArray) -> BlackScholes:
    """Unchecked, with spots of 1 and no dividends or interest. It stands for the normal part of another model."""
    fields = {
        "spot": np.ones(len(corr)),
        "rate": np.zeros(()),
        "vol": vol,
        "corr": corr,
        "dividend": np.zeros(len(corr)),
        "quanto": None,
    }
    return replaced(object.__new__(BlackScholes), **fields, labels=None, _fingerprint=None)


class _NormalSampler(Sampler):
    mean: AnyArray
    split: Split

    _is_normal: ClassVar[bool] = True

    @property
    def dimension(self) -> int:
        return self.split.components.shape[1]

    def __call__(self, normals: Array) -> tuple[Array, Array, Array]:
        return self.mean[:, None] + self.split.components @ normals, self.split.common, jnp.ones(())
