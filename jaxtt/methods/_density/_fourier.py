"""The scheme for any law: a Fourier series of the density on a box, with φ on a grid as its coefficients."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._arrays import AnyArray
from ...dynamics._base import Model
from ...payoffs._base import Option
from ...payoffs._expansion import Marginals, Ramps, Resolution, Steps, Waves
from ...tt._matrix import matmul
from ...tt._sweep import Chain
from ._contraction import contract
from ._fourier_train import Axes, Function, Law, Pivots, assemble, tabulate
from ._scheme import Estimate, Scheme, Source, read, train_error
from ._survey import FLOOR

OVERSAMPLING = 8  # Points of the waves' quadrature for each positive frequency.
_BLOCK = 1 << 19
_COARSE = 0.75  # The check uses this share of the frequencies.


class Grid(NamedTuple):
    """Each asset's box in standard units, with the place and width of its density's peak."""

    low: AnyArray
    high: AnyArray
    peak: AnyArray
    width: AnyArray

    def frequencies(self, modes: int) -> AnyArray:
        return (2 * np.pi / (self.high - self.low))[:, None] * np.arange(-modes, modes + 1)[None]


def _filter(modes: int, share: float) -> Array:
    """Fades the series out, so that a rough peak does not ripple across the box."""
    return jax.lax.erfc((jnp.abs(jnp.arange(-modes, modes + 1.0)) / (share * modes) - 0.75) / 0.06) / 2


class FourierScheme(Scheme):
    """`fine` and `coarse` are trains as they stand, pivots from which to make them at any parameters, or
    None for so few assets that φ is tabulated.

    With a `nudge`, the scheme prices φ plus its derivative along that nudge, to show whether it can see one.
    """

    depth: AnyArray
    probe: Array
    grid: Grid
    axes: Axes | None
    fine: Chain | Pivots | None
    coarse: Chain | Pivots | None
    modes: int = eqx.field(static=True)
    resolution: Resolution = eqx.field(static=True)
    nudge: Any = None
    share: float = eqx.field(static=True, default=1.0)

    def __call__(self, model: Model, option: Option) -> Estimate:
        law, grid = Law(model, option.maturity, self.probe), self.grid
        mean, scale = law.frame()
        forward = model.spot * jnp.exp(model._growth(option.maturity))
        centre = jnp.log(model.spot) + mean + scale * grid.peak
        lower, upper, certain = scale * (grid.low - grid.peak), scale * (grid.high - grid.peak), scale < 1.001 * FLOOR
        marginals = Marginals(centre, scale * grid.width, lower, upper, forward, certain, None)
        expansion = option._expand(marginals, self.resolution, self.depth)
        spectra = self._marginal_spectra(law.function())

        # Beside the scheme's own basis stand one with fewer frequencies and, for a train, a poorer interpolation.
        sharp, blunt = _filter(self.modes, self.share)[None, :, None], _filter(self.modes, _COARSE)[None, :, None]
        if self.axes is None:
            bases = [spectra[:, :, None] * sharp, spectra[:, :, None] * blunt]
        else:
            own, fewer = (basis[jnp.argsort(self.axes.order)] for basis in (self.axes.fine, self.axes.coarse))
            bases = [own * sharp, own * blunt, fewer * sharp]
        stacked, aliased = self._weights(expansion.factors, jnp.concatenate(bases, axis=2), scale)
        weights = jnp.split(stacked, len(bases), axis=2)
        if self.axes is None:
            values, checks = weights[0][0, :, 0], [each[0, :, 0] for each in weights]
        else:
            (fine, coarse), order = self._trains(law), self.axes.order
            values = contract(fine, weights[0][order])
            checks = jnp.split(contract(*stop_gradient((coarse, jnp.concatenate(weights, axis=1)[order]))), len(bases))

        bound = option._bound(forward)
        estimate = read(expansion, values, checks[0], relative=False).plus(Source.GRID, aliased * bound)
        for source, check in zip((Source.GRID, Source.BASIS), checks[1:], strict=False):
            estimate = estimate.plus(source, train_error(expansion, checks[0] - check))
        series = stop_gradient(spectra) * sharp[:, :, 0]
        lost = self._mass_outside(law.function(), series)
        if model.assets > 1 and option._grows(self.resolution.form):
            within = self._integral(series, stop_gradient(scale), scale * -grid.peak)
            lost = jnp.maximum(lost, jnp.abs(jnp.exp(centre) * within / forward - 1))
        if isinstance(expansion.factors, Waves):
            # Their line of integration ends off the real axis, where the edge of the box weighs more.
            lost = lost * jnp.maximum(jnp.exp(jnp.minimum(self.depth, 30) / 4) / 10, 1)
        estimate = estimate.plus(Source.TAILS, (lost.max() + jnp.exp(-self.depth)) * bound)
        return estimate.plus(
            Source.ROUND_OFF, jnp.where(scale.min() < 1e3 * FLOOR, FLOOR**2 / scale.min(), 0) * bound / 4
        )

    def _trains(self, law: Law) -> tuple[Chain, Chain]:
        axes = self.axes
        assert axes is not None
        if isinstance(self.fine, Chain) and isinstance(self.coarse, Chain):
            return self.fine, self.coarse
        parts = [law.function(), *([] if self.nudge is None else [law.slope(self.nudge)])]

        def phi(points: Array) -> Array:
            return functools.reduce(jnp.add, (part(points) for part in parts))

        if isinstance(self.fine, Pivots) and isinstance(self.coarse, Pivots):
            return assemble(phi, axes, self.fine), assemble(phi, axes, self.coarse)
        exact = tabulate(phi, axes)
        return exact, exact

    def _marginal_spectra(self, phi: Function) -> Array:
        """φ along each axis, (d, frequencies)."""
        positive, axes = self.grid.frequencies(self.modes)[:, self.modes :], np.eye(len(self.probe))
        half = phi((positive[:, :, None] * axes[:, None]).reshape(-1, len(axes))).reshape(positive.shape)
        return jnp.concatenate([half[:, :0:-1].conj(), half], axis=1)

    def _integral(self, series: Array, rate: Array, offset: Array | float = 0.0) -> Array:
        """E[exp(rate·y + offset)] of each marginal's series over its box."""
        low, high = self.grid.low, self.grid.high
        u = self.grid.frequencies(self.modes)
        ends = -jnp.exp(rate * high + offset) * jnp.expm1(rate * (low - high)) / (high - low)
        return ends * jnp.sum(series * jnp.exp(-1j * u * high[:, None]) / (rate[:, None] - 1j * u), axis=1)

    def _mass_outside(self, phi: Function, series: Array) -> Array:
        """Mass outside the box wraps into it. That is invisible on the grid, and shows in φ between its points."""
        between = 0.382 * 2 * np.pi / (self.grid.high - self.grid.low)
        return jnp.abs(phi(jnp.diag(between)) - self._integral(series, 1j * between))

    def _weights(self, factors: Steps | Ramps | Waves, basis: Array, scale: Array) -> tuple[Array, Array | float]:
        """Each product's integrals against the `basis` (d, frequencies, size), and a bound on their own error."""
        grid, modes = self.grid, self.modes
        if isinstance(factors, Waves):
            return self._wave_weights(factors, basis, scale)
        u, period = grid.frequencies(modes), grid.high - grid.low
        y = jnp.clip(grid.peak[:, None] + factors.threshold.T / scale[:, None], grid.low[:, None], grid.high[:, None])
        y = jnp.concatenate([y, grid.low[:, None]], axis=1)
        constant = (np.arange(-modes, modes + 1) == 0)[None]
        series = basis * jnp.where(constant, 0, 1j / jnp.where(constant, 1, u))[:, :, None]
        if isinstance(factors, Ramps):
            growing = basis * jnp.where(constant, 0, 1 / (scale[:, None] - 1j * u))[:, :, None]
            series = jnp.concatenate([series, growing], axis=2)

        def antiderivatives(points: Array) -> Array:
            return jax.vmap(matmul)(jnp.exp(-1j * points[:, None] * u), series)

        count, batch = y.shape[1], max(1, _BLOCK // u.size)
        if count <= batch:
            sums = jax.vmap(antiderivatives)(y.T)
        else:
            padded = jnp.pad(y.T, ((0, -count % batch), (0, 0)))
            sums = jax.lax.map(jax.checkpoint(antiderivatives), padded, batch_size=batch)[:count]
        sums = sums.transpose(1, 0, 2) / period[:, None, None]
        whole, size = basis[:, modes][:, None], basis.shape[2]
        length = (y - grid.low[:, None])[:, :-1, None]
        below = sums[:, :-1, :size] - sums[:, -1:, :size] + length / period[:, None, None] * whole
        if isinstance(factors, Ramps):
            rate = scale[:, None, None]
            level = jnp.exp(rate * (y - grid.peak[:, None])[:, :, None])
            mean = (level * sums[:, :, size:])[:, :-1] - (level * sums[:, :, size:])[:, -1:]
            mean -= level[:, :-1] * jnp.expm1(-rate * length) / (rate * period[:, None, None]) * whole
            return jnp.exp(factors.threshold.T)[:, :, None] * below - mean, 0.0
        weights = below if factors.side < 0 else whole - below
        if factors.gain is not None:
            weights = weights * factors.gain.T[:, :, None]
        return weights if factors.base is None else weights + factors.base.T[:, :, None] * whole, 0.0

    def _wave_weights(self, waves: Waves, basis: Array, scale: Array) -> tuple[Array, Array]:
        """By the trapezoid rule on a line off the real axis, where the waves die out instead of oscillating."""
        grid, count = self.grid, OVERSAMPLING * self.modes
        u = grid.frequencies(self.modes)
        height = jnp.minimum(4 / u[:, -1], 0.75 / stop_gradient(scale))
        start = grid.low + 1j * waves.side * height
        shifted = basis * jnp.exp(-1j * u * start[:, None])[:, :, None] / count
        padded = jnp.roll(jnp.pad(shifted, ((0, 0), (0, count - u.shape[1]), (0, 0))), -self.modes, axis=1)
        densities = jnp.fft.fft(padded, axis=1)
        y = start[:, None] + (grid.high - grid.low)[:, None] * (np.arange(count) / count)[None]
        x = scale[:, None] * (y - grid.peak[:, None])

        @jax.checkpoint
        def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
            return total + jax.vmap(matmul, (1, 0))(waves.function(block[0]), block[1]), None

        products = jax.eval_shape(waves.function, x[:, :1]).shape[0]
        block = math.gcd(count, 1 << max(4, (_BLOCK // (products * len(x))).bit_length()))
        blocks = tuple(jnp.moveaxis(a.reshape(len(x), -1, block, *a.shape[2:]), 1, 0) for a in (x, densities))
        total, _ = jax.lax.scan(add, jnp.zeros((len(x), products, basis.shape[2]), basis.dtype), blocks)
        return total, jnp.exp(-(OVERSAMPLING - 0.5) * jnp.min(height * u[:, -1]))

    def settled(self, model: Model, option: Option) -> "FourierScheme":
        if self.axes is None:
            return self
        fine, coarse = self._trains(Law(model, option.maturity, self.probe))
        return dataclasses.replace(self, fine=fine, coarse=coarse)

    def blunted(self) -> "FourierScheme":
        return dataclasses.replace(
            self,
            axes=None if self.axes is None else self.axes._replace(fine=self.axes.coarse),
            fine=self.coarse,
            resolution=self.resolution._replace(nodes=math.ceil(0.8 * self.resolution.nodes)),
            share=_COARSE,
        )
