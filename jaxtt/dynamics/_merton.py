"""Geometric Brownian motion with common normal jumps."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions
from .._core.arrays import AnyArray, held, namespace
from .._core.conditions import Condition
from .._core.parts import Domain
from ._base import MAX_ASSETS, Diffusion
from ._formulas import covariance, linear, quadratic
from ._laws import Mixture, Sampler
from ._split import Split

_MAX_JUMP = 5.0  # A larger mean jump is taken for a percentage.
# The sampler draws counts of jumps up to this many deviations and counts above the mean, past all that 32 bits reach.
_DRAWN_DEVIATIONS, _DRAWN_COUNTS = 9, 16
#: With fewer jumps than this in the whole life, the first draws may hold none. The error of derivatives rests on it.
_FEWEST_JUMPS = 2e-3


class Merton(Diffusion):
    """Black–Scholes plus one Poisson clock, at each tick of which all log prices jump by a normal vector.

    The multi-asset form of Merton (1976). The other arguments are those of `BlackScholes`.

    Args:
        jump_intensity: expected jumps a year.
        jump_mean: the mean jump of each log price.
        jump_vol: the standard deviation of each jump.
        jump_corr: the correlation matrix of a jump, or one number for every pair.

    Examples:
        >>> model = jaxtt.Merton(spot=100, vol=0.15, jump_intensity=0.4, jump_mean=-0.5, jump_vol=0.4, rate=0.03)
        >>> round(float(jaxtt.price(model, jaxtt.Call(strike=100, maturity=1))), 2)
        14.34
    """

    jump_intensity: Array
    jump_mean: Array
    jump_vol: Array
    jump_corr: Array

    domains: ClassVar[dict[str, Domain]] = Diffusion.domains | {
        "jump_intensity": Domain.POSITIVE,
        "jump_vol": Domain.POSITIVE,
        "jump_corr": Domain.CORRELATION,
    }

    def __init__(
        self,
        spot: Any,
        vol: Any,
        corr: Any = None,
        *,
        jump_intensity: Any,
        jump_mean: Any,
        jump_vol: Any,
        jump_corr: Any = None,
        rate: Any = 0,
        dividend: Any = 0,
        quanto: Any = None,
        max_assets: int = MAX_ASSETS,
    ) -> None:
        self.fill(
            {
                "spot": spot,
                "vol": vol,
                "dividend": dividend,
                "quanto": quanto,
                "jump_mean": jump_mean,
                "jump_vol": jump_vol,
            },
            {"corr": corr, "jump_corr": jump_corr},
            {"rate": rate, "jump_intensity": jump_intensity},
            max_assets,
        )

    def _flat_vol(self, asset: int) -> AnyArray:
        return self.vol[asset]

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield conditions.not_negative("jump_intensity", self.jump_intensity)
        yield conditions.fraction("jump_mean", self.jump_mean, _MAX_JUMP)
        yield from conditions.volatility("jump_vol", self.jump_vol)
        yield from conditions.correlation("jump_corr", self.jump_corr)

    def _jump_growth(self) -> AnyArray:
        return self.jump_mean + self.jump_vol**2 / 2

    def _drift(self, maturity: AnyArray) -> AnyArray:
        compensator = self.jump_intensity * namespace(self.jump_mean).expm1(self._jump_growth())
        return self.carry(maturity) - (self.vol**2 / 2 + compensator) * maturity

    def independent_increments(self) -> None:
        """The log prices are a Lévy process."""

    def exponent(self, u: Array, maturity: Array) -> Array:
        jump = 1j * linear(u, self.jump_mean) - quadratic(u, covariance(self.jump_vol, self.jump_corr) / 2)
        diffusion = 1j * linear(u, self._drift(maturity)) - quadratic(u, self.covariance() * (maturity / 2))
        return diffusion + self.jump_intensity * maturity * jnp.expm1(jump)

    def _fewest(self, maturity: AnyArray, tail_exponent: AnyArray) -> AnyArray:
        """Fewer jumps than this are negligible, also when an asset is the numeraire and rescales the intensity."""
        xp = namespace(self.jump_mean)
        mean = self.jump_intensity * maturity * xp.exp(xp.minimum(self._jump_growth().min(), 0))
        return xp.floor(xp.maximum(mean - xp.sqrt(2 * tail_exponent * mean + 1), 0))

    def mixture_size(self, maturity: float, depth: float) -> int:
        from scipy.special import pdtrc

        mean = self.jump_intensity * maturity * np.exp(max(self._jump_growth().max(), 0))
        counts = np.arange(int(mean + np.sqrt(2 * depth * mean) + depth) + 2)
        # One count more than the price needs serves the derivative in the intensity.
        return max(3, int(np.argmax(pdtrc(counts, mean) < np.exp(-depth)) + 2 - self._fewest(maturity, depth)))

    def mixture(self, maturity: AnyArray, size: int, depth: AnyArray) -> Mixture:
        xp = namespace(self.jump_mean)
        jumps = self._fewest(maturity, depth) + np.arange(size)
        diffusion, jump = self.covariance() * maturity, covariance(self.jump_vol, self.jump_corr)
        matrix = diffusion[None] + jumps[:, None, None] * jump[None]
        scale = xp.sqrt(xp.maximum(xp.diagonal(matrix, axis1=1, axis2=2), 1e-60))
        corr = xp.where(np.eye(self.assets, dtype=bool)[None], 1.0, matrix / (scale[:, :, None] * scale[:, None, :]))
        mean = self._drift(maturity)[None] + jumps[:, None] * self.jump_mean[None]
        weight = _poisson(jumps, self.jump_intensity * maturity)
        return Mixture(weight[:, None], mean[:, None], xp.where(scale > 2e-30, scale, 0.0)[:, None], corr)

    def sampler(self, maturity: float) -> Sampler:
        return self._sampler(maturity, None)

    def _sampler(self, maturity: AnyArray, frozen: Any) -> Sampler:
        mean = self.jump_intensity * maturity
        diffusion = Split.of(self.covariance() * maturity, frozen and frozen.diffusion)
        jump = Split.of(covariance(self.jump_vol, self.jump_corr), frozen and frozen.jump)
        deviation = held(self.vol**2 * maturity + mean * (self.jump_mean**2 + self.jump_vol**2)) ** 0.5
        thresholds, drawn = (frozen.thresholds, frozen.drawn_mean) if frozen else (_thresholds(mean), mean)
        return _JumpSampler(
            deviation, thresholds, drawn, frozen and mean, self._drift(maturity), self.jump_mean, diffusion, jump
        )

    def _undrawn(self, times: Array) -> AnyArray:
        rare = jnp.where(self.jump_intensity * times.max() < _FEWEST_JUMPS, self.jump_intensity, 0)
        return super()._undrawn(times) + rare


def _thresholds(mean: np.ndarray) -> np.ndarray:
    """The normal scores past which each further jump is drawn."""
    from scipy.special import ndtri, pdtrc

    return -ndtri(pdtrc(np.arange(int(mean + _DRAWN_DEVIATIONS * np.sqrt(mean)) + _DRAWN_COUNTS), mean))


def _poisson(counts: AnyArray, mean: AnyArray) -> AnyArray:
    """Poisson probabilities, with their first two derivatives right at a mean of zero too."""
    from scipy.special import gammaln

    xp = namespace(counts, mean)
    log_factorial = gammaln(counts + 1) if xp is np else jax.lax.lgamma(counts + 1)
    general = xp.exp(counts * xp.log(xp.where(mean > 0, mean, 1.0)) - mean - log_factorial) * (mean > 0)
    first = xp.where(counts == 0, 1.0, xp.where(counts == 1, mean, mean**2 / 2)) * xp.exp(-mean)
    return xp.where(counts <= 2, first, general)


class _JumpSampler(Sampler):
    """A count of jumps cannot move smoothly. So it keeps its `drawn_mean`, and is weighted to any other `mean`."""

    thresholds: AnyArray
    drawn_mean: AnyArray
    mean: AnyArray | None
    drift: AnyArray
    jump_mean: AnyArray
    diffusion: Split
    jump: Split

    @property
    def dimension(self) -> int:
        return 2 * len(self.drift) - 1

    def __call__(self, normals: Array) -> tuple[Array, Array, Array]:
        jumps = jnp.sum(normals[:1] > self.thresholds[:, None], axis=0).astype(normals.dtype)
        returns = self.drift[:, None] + self.jump_mean[:, None] * jumps[None]
        returns += self.diffusion.components @ normals[1::2] + jnp.sqrt(jumps)[None] * (
            self.jump.components @ normals[2::2]
        )
        common = jnp.sqrt(self.diffusion.common**2 + jumps * self.jump.common**2)
        if self.mean is None:
            return returns, common, jnp.ones(())
        ratio = jnp.maximum(self.mean, 1e-100) / jnp.maximum(self.drawn_mean, 1e-100)
        return returns, common, jnp.exp(jumps * jnp.log(ratio) + self.drawn_mean - self.mean)
