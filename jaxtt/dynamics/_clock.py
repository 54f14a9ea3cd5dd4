"""Brownian motion with drift, run on a random clock."""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions
from .._core.arrays import AnyArray, held, namespace, round_up
from .._core.conditions import Condition
from .._core.parts import Domain
from .._core.pytree import replaced
from ._base import MAX_ASSETS, Diffusion
from ._formulas import linear, quadratic
from ._laws import Mixture, Sampler
from ._split import Split

# Only speed rests on these: null rules measure the quadrature's error.
_STRETCH = 8.0  # Nodes are even in log G over about this range below the top, and thin out further down.
_EXPONENT_PER_NODE = 5  # The tail exponent that the trapezoid rule gains for each further node in a unit of log G.
_FEWEST_NODES = 16
# The error estimate rests on these: two null rules, as shares of the top frequency, lest one vanish by chance.
_NULL_FREQUENCIES = (1.0, 0.95)


class Clock(eqx.Module):
    """Exact draws of G / T."""

    @abc.abstractmethod
    def __call__(self, normal: Array) -> tuple[Array, Array]:
        """Maps standard normals to values of the clock and their weights."""

    @abc.abstractmethod
    def log_ratio(self, normal: Array, shape: Array, drawn: Array) -> Array:
        """The log of the clock's density at another `shape`, over that at the one that is `drawn`."""

    def flips(self) -> bool:
        """Whether the weights are not all 1. Those of a normal and of its negative must then add up to 2."""
        return False


class Subordinated(Diffusion):
    """Log returns are drift·T + theta·G + vol·W(G), where the clock G has mean T and variance nu·T."""

    nu: Array
    theta: Array

    domains: ClassVar[dict[str, Domain]] = Diffusion.domains | {"nu": Domain.POSITIVE}
    #: E[exp(s·G)] is finite while nu·s stays below this.
    _moment_limit: ClassVar[float]

    def __init__(
        self,
        spot: Any,
        vol: Any,
        corr: Any = None,
        *,
        nu: Any,
        theta: Any,
        rate: Any = 0,
        dividend: Any = 0,
        quanto: Any = None,
        max_assets: int = MAX_ASSETS,
    ) -> None:
        vectors = {"spot": spot, "vol": vol, "dividend": dividend, "quanto": quanto, "theta": theta}
        self.fill(vectors, {"corr": corr}, {"rate": rate, "nu": nu}, max_assets)

    @abc.abstractmethod
    def _cumulant(self, s: AnyArray) -> AnyArray:
        """log E[exp(s·G)] / T."""

    @abc.abstractmethod
    def _log_density(self, x: AnyArray, shape: AnyArray) -> AnyArray:
        """Of x = log(G / T), up to a constant, for shape = T / nu."""

    @abc.abstractmethod
    def _log_range(self, level: AnyArray, tilt: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Where log(G / T) lies but for exp(-level·T / nu), once its law is weighted by exp(tilt·G / nu)."""

    @abc.abstractmethod
    def _clock(self, shape: float) -> Clock:
        """Built on the host."""

    def _tilts(self) -> AnyArray:
        return self.nu * (self.theta + self.vol**2 / 2)

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield conditions.positive("nu", self.nu, "The limit nu = 0 is jaxtt.BlackScholes.")
        yield Condition(
            self._tilts() < self._moment_limit,
            lambda: (
                f"nu·(theta + vol²/2) reaches {self._tilts().max():.3g}. It must stay below {self._moment_limit:g}, "
                "or the asset has no finite mean and no drift makes it a martingale. Lower nu, theta or vol."
            ),
        )

    def _drift(self, maturity: AnyArray) -> AnyArray:
        return self.carry(maturity) - maturity * self._cumulant(self.theta + self.vol**2 / 2)

    def independent_increments(self) -> None:
        """The log prices are a Lévy process."""

    def exponent(self, u: Array, maturity: Array) -> Array:
        per_tick = 1j * linear(u, self.theta) - quadratic(u, self.covariance() / 2)
        return 1j * linear(u, self._drift(maturity)) + maturity * self._cumulant(per_tick)

    def _span(self, maturity: AnyArray, tail_exponent: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The top of the range of log(G / T), and the range's length in the variable of the trapezoid rule."""
        xp = namespace(self.theta)
        low, high = self._log_range(tail_exponent * self.nu / maturity, xp.concatenate([xp.zeros(1), self._tilts()]))
        return high.max(), xp.arcsinh((high.max() - low.min()) / _STRETCH)

    def mixture_size(self, maturity: float, depth: float) -> int:
        step = 1 / np.sqrt(depth * maturity / self.nu / _EXPONENT_PER_NODE + (depth / _EXPONENT_PER_NODE) ** 2)
        return round_up(max(_FEWEST_NODES, _STRETCH * self._span(maturity, depth)[1] / step))

    def mixture(self, maturity: AnyArray, size: int, depth: AnyArray) -> Mixture:
        xp = namespace(self.theta)
        top, length = self._span(maturity, depth)
        nodes = length * np.linspace(0, 1, size)
        x = top - _STRETCH * xp.sinh(nodes)
        weight = xp.exp(self._log_density(x, maturity / self.nu)) * xp.cosh(nodes)
        clock = (maturity * xp.exp(xp.maximum(x, -100.0)))[:, None]
        mean = self._drift(maturity)[None] + clock * self.theta[None]
        scale = xp.sqrt(clock) * self.vol[None]
        # The integrand's amplitude at the grid's highest frequency is the error of a rule with half the nodes.
        probes = np.exp(1j * np.pi * np.outer(_NULL_FREQUENCIES, np.arange(size))) / 2
        return Mixture(
            (weight / weight.sum())[None], mean[None], scale[None], conditions.symmetric(self.corr)[None], probes
        )

    def sampler(self, maturity: float) -> Sampler:
        return self._sampler(maturity, None)

    def _sampler(self, maturity: AnyArray, frozen: Any) -> Sampler:
        split, shape = Split.of(self.covariance() * maturity, frozen and frozen.split), maturity / self.nu
        deviation = held((self.vol**2 + self.nu * self.theta**2) * maturity) ** 0.5
        clock, drawn = (frozen.clock, frozen.drawn_shape) if frozen else (self._clock(float(shape)), shape)
        terms = self._drift(maturity), self.theta * maturity, split
        return _ClockSampler(deviation, clock, drawn, frozen and shape, *terms, bool(frozen and frozen.flipped))


class _ClockSampler(Sampler):
    """The clock keeps its `drawn_shape`, and is weighted to any other `shape`."""

    clock: Clock
    drawn_shape: AnyArray
    shape: AnyArray | None
    drift: AnyArray
    theta: AnyArray
    split: Split
    #: Whether one more normal picks the sign of the clock's, with the odds of their weights, which it then replaces.
    flipped: bool = eqx.field(static=True, default=False)

    @property
    def dimension(self) -> int:
        return len(self.drift) + self.flipped

    def unweighted(self) -> Sampler:
        return replaced(self, flipped=self.clock.flips())

    def __call__(self, normals: Array) -> tuple[Array, Array, Array]:
        normal = normals[0]
        time, weight = self.clock(normal)
        if self.flipped:
            normal = jnp.where(jax.lax.erfc(normals[-1] * 0.5**0.5) < weight, normal, -normal)
            time, weight, normals = self.clock(normal)[0], jnp.ones(()), normals[:-1]
        if self.shape is not None:
            weight = weight * jnp.exp(self.clock.log_ratio(normal, self.shape, self.drawn_shape))
        root, (common, components) = jnp.sqrt(time), self.split
        returns = self.drift[:, None] + self.theta[:, None] * time[None] + root[None] * (components @ normals[1:])
        return returns, common * root, weight
