"""Finds the location, tails and bandwidth of a law from its characteristic function alone."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.conditions import Refusal
from ...dynamics._base import Model
from ._comebacks import CELL, DEAD, Comebacks, comebacks
from ._factors import regular

FLOOR = 1e-7  # Every log price gets this much normal noise, so that a certain one still has a density.
FLAT = 1e-4  # The mean is the slope of the phase at this share of the frequency that defines the scale.

# Only speed rests on the rest: the survey makes a first guess, and the scheme measures that guess's error.
_POINTS = 256  # On each ray. All probes have one shape, and so one kernel.
_LADDER = np.geomspace(1e-4, 3e8, _POINTS)  # Frequencies among which the scale is sought,
_CURVED = -0.1  # as the first at which log |φ| is below this.
_RADII = np.geomspace(0.5, 1e7, _POINTS)  # Frequencies in standard units, among which the bandwidth is sought.
_LEAST_BANDWIDTH = 4
_FIRST_GAP = 2.0  # φ is sought to come back from this frequency on.
_CURVATURE_STEP, _LEAST_EIGENVALUE = 0.05, 1e-4  # For the correlations.
_FADING, _PHASE_STEP = -4, 1e-3  # The peak is read where log |φ| has fallen to this, over this step.
_NARROWEST_WINDOW, _WIDEST_WINDOW = 20, 160  # For the tails, in standard units; the widest also in the log price.
_MORE_DOUBLINGS, _CLEAR_OF_NOISE = 8, 1e-11  # Wider ones are added while the outer half holds this much mass.
_SMOOTHING = 36  # A window's series fades to exp(-36) at its top.
_FITS = 0.45  # A narrower window is tried while the tails end within this share of the present one's half.
_RESOLVED_DEPTH = 31  # Round-off hides deeper tails, so the box is stretched in proportion from here.


def exponent(model: Model, maturity: Array, u: Array) -> Array:
    """log φ for `u` of shape (batch, d), with the noise."""
    return model.log_characteristic(u, maturity) - FLOOR**2 / 2 * jnp.sum(u.real**2, axis=1)


@jax.jit
def _probe(model: Model, maturity: Array, u: Array) -> tuple[Array, Array]:
    growth = jnp.log(model.forward(maturity) / model.spot)
    return exponent(model, maturity, u.reshape(-1, model.assets)).reshape(u.shape[:-1]), growth


@jax.jit
def _comebacks(model: Model, maturity: Array, scale: Array) -> Comebacks:
    return comebacks(functools.partial(exponent, model, maturity), scale, jnp.full(len(scale), _FIRST_GAP))


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Survey:
    """One model at one maturity, in the standard units y = (log return − mean) / scale."""

    def __init__(self, model: Model, maturity: AnyArray) -> None:
        self._model, self._maturity = model, maturity
        self._axes = np.eye(model.assets)
        self.box = functools.cache(self.box)  # type: ignore[method-assign]
        self._tail_tables = functools.cache(self._tail_tables)  # type: ignore[method-assign]
        decay, self._growth = self._along(self._axes, np.tile(_LADDER, (model.assets, 1)), 0)
        if not np.isfinite(self._growth).all():
            raise Refusal(
                "log_cf, the model's exponent, must be finite and real at u = −i on each axis, where it is "
                "log E[S_T / S_0]. Check that params give every asset a finite mean."
            )
        #: A low frequency, at which the curvature of log φ defines the scale.
        self.probe = _LADDER[np.argmax(decay.real < _CURVED, axis=1)]
        steps = np.concatenate([[1, FLAT], np.linspace(0, 1, _POINTS - 2)])
        near = self._along(self._axes, self.probe[:, None] * steps, 0)[0]
        self.scale = np.sqrt(np.maximum(-2 * near[:, 0].real, 0)) / self.probe
        if not (self.scale > 0).all():
            raise Refusal("log_cf is no log characteristic function: it must be finite and ≤ 0 for real u.")
        self.mean = near[:, 1].imag / (FLAT * self.probe)
        self.corr = self._correlation()
        radii = np.tile(_RADII, (model.assets, 1))
        self._decay = self._standard(self._axes, radii).real
        # Correlation stretches φ along the direction in which the other assets offset this one.
        inverse = np.linalg.inv(self.corr)
        self._ridge = self._standard(inverse / inverse.diagonal()[:, None], radii).real
        self._fading = _RADII[np.argmax(self._decay < _FADING, axis=1)]
        if not model.offers("fades"):
            self._decay = np.maximum(self._decay, self._envelope())

    def _along(self, directions: np.ndarray, radii: np.ndarray, shift: np.ndarray | int) -> tuple[np.ndarray, ...]:
        points = radii[:, :, None] * directions[:, None] - 1j * np.asarray(shift)
        return tuple(map(np.asarray, _probe(self._model, self._maturity, points)))

    def _standard(self, directions: np.ndarray, radii: np.ndarray, tilted: bool = False) -> np.ndarray:
        """log φ of y along d rays. If `tilted`, ray j is under the measure with asset j as numeraire."""
        directions = directions / self.scale[None]
        values = self._along(directions, radii, self._axes[:, None] if tilted else 0)[0]
        values = values - 1j * radii * (directions @ self.mean)[:, None] - (self._growth[:, None] if tilted else 0)
        return np.where(np.isfinite(values), values, DEAD)

    def _envelope(self) -> np.ndarray:
        """At each of the radii, the logarithm of the highest return of |φ| that lies further out."""
        frequency, rise = map(np.asarray, _comebacks(self._model, self._maturity, self.scale))
        beyond = frequency[:, None, :] * CELL > _RADII[None, :, None]
        with np.errstate(divide="ignore"):
            return np.log(np.max(np.where(beyond, rise[:, None, :], 0), axis=2))

    def _correlation(self) -> np.ndarray:
        """From the curvature of log φ near 0. It only guides the order of the assets and the sampling."""
        assets, step = len(self._axes), _CURVATURE_STEP
        rows = []
        for start in range(0, assets, _POINTS):
            partners = self._axes[np.minimum(np.arange(start, start + _POINTS), assets - 1)]
            both = [(self._axes[:, None] + sign * partners[None]) * step / self.scale + 0j for sign in (1, -1)]
            plus, minus = (np.asarray(_probe(self._model, self._maturity, u)[0]).real for u in both)
            rows.append((minus - plus) / (2 * step**2))
        values, vectors = np.linalg.eigh(np.nan_to_num(np.concatenate(rows, axis=1)[:, :assets]))
        matrix = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
        return regular(matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal())))

    def bandwidth(self, accuracy: float, power: float, alone: bool = False) -> np.ndarray:
        """The frequency past which |φ(u)| / u^power stays below `accuracy`, for each asset `alone` or among all."""
        logs = np.log(_RADII)[None]
        ridge = -np.inf if alone else self._ridge - (power + 1) * logs
        large = np.maximum(self._decay - power * logs, ridge) > np.log(accuracy)
        return np.maximum(
            _RADII[np.minimum(_POINTS - np.argmax(large[:, ::-1], axis=1), _POINTS - 1)], _LEAST_BANDWIDTH
        )

    def modulus(self, assets: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Roughly the largest |φ| with each of `assets` at its row of `frequencies`."""
        radii, decay = np.append(0, _RADII), np.pad(np.maximum(self._decay, self._ridge), ((0, 0), (1, 0)))
        return np.exp([np.interp(abs(row), radii, decay[j]) for j, row in zip(assets, frequencies, strict=True)])

    def peak(self, bandwidth: np.ndarray) -> np.ndarray:
        """Where the density has its finest structure: the slope of the phase at a high frequency."""
        start = np.minimum(self._fading, bandwidth / 2)
        values = self._standard(self._axes, start[:, None] + _PHASE_STEP * np.arange(_POINTS)[None])
        return np.angle(np.exp(1j * (values[:, 1] - values[:, 0]).imag)) / _PHASE_STEP

    def _tail_tables(self, tilted: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        """Smoothed distribution functions on ever narrower windows, by the inversion formula of Gil-Pelaez."""
        widest = _WIDEST_WINDOW / self.scale[self.scale > 2 * FLOOR].min(initial=1.0)
        doublings = int(np.log2(widest / _NARROWEST_WINDOW)) + 1
        tables = [self._tail_table(_NARROWEST_WINDOW * 2.0**power, tilted) for power in range(doublings, -1, -1)]
        # A moment that explodes, as under Heston at long maturities, leaves a tail that needs wider windows still.
        for power in range(doublings + 1, doublings + 1 + _MORE_DOUBLINGS):
            points, cdf = tables[0]
            if np.abs(np.minimum(cdf, 1 - cdf)[:, abs(points) > points[-1] / 2]).max() < _CLEAR_OF_NOISE:
                break
            tables.insert(0, self._tail_table(_NARROWEST_WINDOW * 2.0**power, tilted))
        return tables

    def _tail_table(self, window: float, tilted: bool) -> tuple[np.ndarray, np.ndarray]:
        orders, points = np.arange(_POINTS) + 0.5, np.arange(-_POINTS, _POINTS)
        frequencies = np.tile(2 * np.pi * orders / window, (len(self._axes), 1))
        terms = np.exp(self._standard(self._axes, frequencies, tilted) - _SMOOTHING * (orders / _POINTS) ** 2) / orders
        sums = np.fft.fft(terms, 2 * _POINTS)[:, points] * np.exp(-0.5j * np.pi * points / _POINTS)
        return points * window / (2 * _POINTS), 0.5 - sums.imag / np.pi

    def _quantiles(self, depth: np.ndarray, tilted: bool) -> Box:
        """Zooms in for as long as both tails fit, so that a rare, far jump is never folded into the bulk."""
        assets = len(self._axes)
        low, high, open_ = np.zeros(assets), np.zeros(assets), np.ones(assets, bool)
        mass = np.exp(-np.minimum(depth, _RESOLVED_DEPTH))[:, None]
        for points, cdf in self._tail_tables(tilted):
            lower = points[np.maximum(np.argmax(cdf > mass, axis=1) - 1, 0)]
            upper = points[::-1][np.maximum(np.argmax(1 - cdf[:, ::-1] > mass, axis=1) - 1, 0)]
            low, high = np.where(open_, lower, low), np.where(open_, upper, high)
            open_ &= np.maximum(-lower, upper) < _FITS * points[-1]
        return Box(low, high)

    def box(self, depth: float, grows: bool) -> Box:
        """The range outside which each tail weighs exp(-depth); if the payoff `grows`, counted with the weight S."""
        depths = np.full(len(self._axes), depth)
        box = self._quantiles(depths, False)
        if grows:
            high = np.maximum(box.high, self._quantiles(depths, True).high)
            # The left tail wraps round to the top of the box, where the payoff is large.
            box = Box(self._quantiles(depths + np.maximum(high * self.scale + self.mean, 0), False).low, high)
        stretch = 1 + max(depth - _RESOLVED_DEPTH, 0) / _RESOLVED_DEPTH
        return Box(box.low * stretch, box.high * stretch)
