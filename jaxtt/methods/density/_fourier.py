"""The scheme for any law: a Fourier series of the density on a box, with φ on a grid as its coefficients."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import AnyArray
from ..._core.statistics import Statistics
from ...dynamics._base import Model
from ...payoffs._expansion import Expansion, Marginals, safe_log
from ...payoffs._option import Option
from ...tt._contraction import Chain, contract
from ...tt._frozen import Pivots
from .._common._comebacks import comebacks
from .._common._law import CERTAIN, Function, StandardisedLaw, noise_error, unfrozen
from .._common._probes import exponent
from .._common._series import UNFILTERED, Grid, spectral_filter, wave_gain
from .._common._tally import Source, Tally, read, train_error
from ._fourier_train import Axes, follow, table
from ._fourier_weights import factor_weights
from ._scheme import DensityScheme

# The error estimate rests on these.
_COARSE = 0.75  # The check uses this share of the frequencies.


class FourierScheme(DensityScheme):
    """`fine` and `coarse` are trains as they stand, pivots from which to make them at any parameters, or
    None for so few assets that φ is tabulated.

    With a `nudge`, the scheme prices φ plus its derivative along that nudge, to show whether it can see one.
    """

    tail_exponent: AnyArray
    probe: Array
    grid: Grid
    axes: Axes | None
    fine: Chain | Pivots | None
    coarse: Chain | Pivots | None
    modes: int = eqx.field(static=True)
    nudge: Any = None
    share: float = eqx.field(static=True, default=1.0)

    def tally(self, model: Model, option: Option) -> Tally:
        law = StandardisedLaw(model, option.maturity, self.probe)
        if self.share != 1:
            law = law._replace(model=unfrozen(model, law.frame()[1]))
        mean, scale = law.frame()
        marginals = self._marginals(jnp.log(model.spot) + mean, scale, model.forward(option.maturity))
        expansion = option.expand(marginals, self.resolution, self.tail_exponent)
        spectra = self.grid.spectra(law.function(), self.modes)
        values, checks, aliased = self._expectations(law, expansion, spectra, scale)

        bound = option.bound(marginals.forward)
        tally = read(expansion, values, checks[0], relative=False).plus(Source.GRID, aliased * bound)
        for source, check in zip((Source.GRID, Source.BASIS), checks[1:], strict=False):
            tally = tally.plus(source, train_error(expansion, checks[0] - check))
        if not model.offers("fades"):
            tally = self._with_comebacks(tally, law, option, stop_gradient(scale), expansion.factors.damping, bound)
        lost = self._lost(law.function(), stop_gradient(spectra), stop_gradient(scale), marginals, option)
        tally = tally.plus(Source.TAILS, (lost + jnp.exp(-self.tail_exponent)) * bound)
        return tally.plus(Source.ROUND_OFF, noise_error(scale) * bound)

    def _marginals(self, mean: Array, scale: Array, forward: Array) -> Marginals:
        """From the mean and scale of the log prices."""
        low, high, peak, width = self.grid
        ends = scale * (low - peak), scale * (high - peak)
        return Marginals(mean + scale * peak, scale * width, *ends, forward, scale < CERTAIN, None)

    def _bases(self, spectra: Array) -> list[Array]:
        """The scheme's own basis, one with fewer frequencies and, for a train, a poorer interpolation."""
        sharp, smooth = (
            spectral_filter(self.modes, self.share)[None, :, None],
            spectral_filter(self.modes, _COARSE)[None, :, None],
        )
        if self.axes is None:
            return [spectra[:, :, None] * sharp, spectra[:, :, None] * smooth]
        own, fewer = (basis[jnp.argsort(self.axes.order)] for basis in (self.axes.fine, self.axes.coarse))
        return [own * sharp, own * smooth, fewer * sharp]

    def _expectations(
        self, law: StandardisedLaw, expansion: Expansion, spectra: Array, scale: Array
    ) -> tuple[Array, list[Array], Array | float]:
        """The products' expectations, the same from the coarser train on each of the bases, and the weights' error."""
        bases = self._bases(spectra)
        stacked, aliased = factor_weights(expansion.factors, self.grid, jnp.concatenate(bases, axis=2), scale)
        weights = jnp.split(stacked, len(bases), axis=2)
        if self.axes is None:
            return weights[0][0, :, 0], [each[0, :, 0] for each in weights], aliased
        (fine, coarse), order = self._trains(law), self.axes.order
        checks = contract(*stop_gradient((coarse, jnp.concatenate(weights, axis=1)[order])))
        return contract(fine, weights[0][order]), jnp.split(checks, len(bases)), aliased

    def _with_comebacks(
        self, tally: Tally, law: StandardisedLaw, option: Option, scale: Array, damping: int, bound: Array
    ) -> Tally:
        """Counts the returns of φ past the grid, which the check misses when the grid ends in a gap between them.

        They weigh more in a derivative. So a coarsened scheme gains a term of zero value that moves as they would.
        """
        start = UNFILTERED * self.grid.frequencies(self.modes)[:, -1]
        found = comebacks(functools.partial(exponent, *stop_gradient((law.model, law.maturity))), scale, start)
        weights = found.weights(damping) * scale[:, None] ** (damping - 1)
        if self.share == 1:
            return tally.plus(Source.GRID, weights.sum() * bound)
        u = jnp.where(weights > 0, found.frequency, 1.0) / scale[:, None]
        points = (u[:, :, None] * np.eye(len(u))[:, None]).reshape(-1, len(u))
        levels = safe_log(jnp.abs(law.model.spot * option.asset_weights(len(u))))
        moneyness = levels[None] - safe_log(jnp.abs(option.strikes))[:, None]
        logs = exponent(law.model, law.maturity, points).reshape(1, *u.shape) + 1j * u[None] * moneyness[:, :, None]
        waves = jnp.exp(logs - stop_gradient(logs))
        return tally._replace(
            value=tally.value + bound * jnp.sum(weights[None] * (waves.real + waves.imag - 1), (1, 2))
        )

    def _lost(self, phi: Function, spectra: Array, scale: Array, marginals: Marginals, option: Option) -> Array:
        """The share of the law that lies outside the box, weighted as the payoff weights it."""
        grid, series = self.grid, spectra * spectral_filter(self.modes, self.share)[None]
        lost = grid.wrapped(phi, series)
        outline = option.outline(len(scale), self.resolution)
        if len(scale) > 1 and outline.grows:
            within = grid.integral(series, scale, scale * -grid.peak)
            lost = jnp.maximum(lost, jnp.abs(jnp.exp(marginals.centre) * within / marginals.forward - 1))
        return lost.max() * (wave_gain(self.tail_exponent) if outline.oscillates else 1)

    def _trains(self, law: StandardisedLaw) -> tuple[Chain, Chain]:
        axes = self.axes
        assert axes is not None
        if isinstance(self.fine, Chain) and isinstance(self.coarse, Chain):
            return self.fine, self.coarse
        parts = [law.function(), *([] if self.nudge is None else [law.derivative(self.nudge)])]

        def phi(points: Array) -> Array:
            return functools.reduce(jnp.add, (part(points) for part in parts))

        if isinstance(self.fine, Pivots) and isinstance(self.coarse, Pivots):
            return follow(phi, axes, self.fine), follow(phi, axes, self.coarse)
        exact = table(phi, axes)
        return exact, exact

    def settled(self, model: Model, option: Option) -> "FourierScheme":
        if self.axes is None:
            return self
        fine, coarse = self._trains(StandardisedLaw(model, option.maturity, self.probe))
        return dataclasses.replace(self, fine=fine, coarse=coarse)

    def coarsened(self) -> "FourierScheme":
        return dataclasses.replace(
            self,
            axes=None if self.axes is None else self.axes._replace(fine=self.axes.coarse),
            fine=self.coarse,
            resolution=self._coarse_resolution(),
            share=_COARSE,
        )

    def statistics(self, model: Model, contract: Option) -> Statistics:
        rank = 1 if self.axes is None else self.axes.nodes.shape[1] if self.fine is None else self.fine.rank
        return Statistics("", rank, 2 * self.modes + 1, terms=contract.outline(model.assets, self.resolution).products)
