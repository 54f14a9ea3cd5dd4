"""Finds the location, tails and bandwidth of a law from its characteristic function alone."""

import functools

import numpy as np

from ..._core.arrays import AnyArray
from ..._core.conditions import Refusal
from ..._core.kernels import fetch, send, side_by_side
from ...dynamics._base import Model
from ._comebacks import CELL, Comebacks
from ._probes import FLOOR, POINTS, RADII, along_axes, along_ridges, find_comebacks, find_frame
from ._series import Box

# Only speed rests on these: the survey makes a first guess, and the scheme measures that guess's error.
_LEAST_BANDWIDTH = 4
_DECAYED, _PHASE_STEP = -4, 1e-3  # The peak is read where log |φ| has fallen to this, over this step.
_NARROWEST_WINDOW, _WIDEST_WINDOW = 20, 160  # For the tails, in standard units; the widest also in the log price.
_MORE_DOUBLINGS, _CLEAR_OF_NOISE = 8, 1e-11  # Wider ones are added while the outer half holds this much mass.
_WINDOWS = 12  # Probed at once. Only a scale below 0.004 or an exploding tail needs a second batch.
_SMOOTHING = 36  # A window's series is filtered to exp(-36) at its top.
_FITS = 0.45  # A narrower window is tried while the tails end within this share of the present one's half.
_RESOLVED_EXPONENT = 31  # Round-off hides deeper tails, so the box is stretched in proportion from here.


_ORDERS = np.arange(POINTS) + 0.5


class Survey:
    """One model at one maturity, in the standard units y = (log return − mean) / scale.

    Attributes:
        model, maturity, probe: on the device, where they are sent once. `Frame` describes the probe.
    """

    def __init__(self, model: Model, maturity: AnyArray, grows: bool) -> None:
        """If the payoff `grows`, the tails are also probed with each asset as numeraire."""
        self.model, self.maturity = law = send((model, maturity))
        self.box = functools.cache(self.box)  # type: ignore[method-assign]
        self._tail_tables = functools.cache(self._tail_tables)  # type: ignore[method-assign]
        with side_by_side():
            self._frame = frame = find_frame(*law)
            batches = {(0, tilted): self._probe(0, tilted) for tilted in {False, grows}}
            ridges = along_ridges(*law, frame.scale) if model.assets > 1 else None
            returns = None if model.offers("fades") else find_comebacks(*law, frame.scale)
        (_, self.mean, self.scale, self.growth), self._batches, ridges, returns = fetch(
            (frame, batches, ridges, returns)
        )
        self.probe = frame.probe
        if not np.isfinite(self.growth).all():
            raise Refusal(
                "log_cf, the model's exponent, must be finite and real at u = −i on each axis, where it is "
                "log E[S_T / S_0]. Check that params give every asset a finite mean."
            )
        if not (self.scale > 0).all():
            raise Refusal("log_cf is no log characteristic function: it must be finite and ≤ 0 for real u.")
        plain, stepped = self._batches[0, False][_WINDOWS:]
        self._decay, self._phases = plain.real, np.angle(np.exp(1j * (stepped - plain).imag)) / _PHASE_STEP
        self.corr: np.ndarray = np.ones((1, 1)) if ridges is None else ridges[0]
        self._ridge = self._decay if ridges is None else ridges[1]
        self._fading = RADII[np.argmax(self._decay < _DECAYED, axis=1)]
        if returns is not None:
            self._decay = np.maximum(self._decay, _envelope(returns))

    def _probe(self, batch: int, tilted: bool) -> AnyArray:
        """log φ on the series of a batch of windows, then on the radii, and a small step past them."""
        windows = _NARROWEST_WINDOW * 2.0 ** (batch * _WINDOWS + np.arange(_WINDOWS))
        rows = np.vstack([2 * np.pi * _ORDERS / windows[:, None], RADII, RADII + _PHASE_STEP])
        return along_axes(self.model, self.maturity, self._frame, rows, np.float64(tilted))

    def bandwidth(self, accuracy: float, power: float, alone: bool = False, share: float = 1.0) -> np.ndarray:
        """The frequency past which |φ(u)| / u^power stays below `accuracy`, for each asset `alone` or among all.

        Here and below, a law with independent increments may be taken at a `share` of the maturity.
        """
        logs = np.log(RADII * share**0.5)[None]
        ridge = -np.inf if alone else share * self._ridge - (power + 1) * logs
        large = np.maximum(share * self._decay - power * logs, ridge) > np.log(accuracy)
        return np.maximum(RADII[np.minimum(POINTS - np.argmax(large[:, ::-1], axis=1), POINTS - 1)], _LEAST_BANDWIDTH)

    def moduli(self) -> np.ndarray:
        """Roughly the logarithm of the largest |φ| with each asset at each of the radii."""
        return np.maximum(self._decay, self._ridge)

    def peak(self, bandwidth: np.ndarray) -> np.ndarray:
        """Where the density has its finest structure: the slope of the phase at a high frequency."""
        start = np.searchsorted(RADII, np.minimum(self._fading, bandwidth / 2))
        return self._phases[np.arange(len(start)), start]

    def _tail_tables(self, tilted: bool, share: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """Smoothed distribution functions on ever narrower windows, by the inversion formula of Gil-Pelaez."""
        widest = _WIDEST_WINDOW / self.scale[self.scale > 2 * FLOOR].min(initial=1.0)
        doublings = int(np.log2(widest / _NARROWEST_WINDOW)) + 1
        tables = [self._tail_table(power, tilted, share) for power in range(doublings, -1, -1)]
        # A moment that explodes, as under Heston at long maturities, leaves a tail that needs wider windows still.
        for power in range(doublings + 1, doublings + 1 + _MORE_DOUBLINGS):
            points, cdf = tables[0]
            if np.abs(np.minimum(cdf, 1 - cdf)[:, abs(points) > points[-1] / 2]).max() < _CLEAR_OF_NOISE:
                break
            tables.insert(0, self._tail_table(power, tilted, share))
        return tables

    def _tail_table(self, power: int, tilted: bool, share: float) -> tuple[np.ndarray, np.ndarray]:
        batch, row = divmod(power, _WINDOWS)
        if (batch, tilted) not in self._batches:
            self._batches[batch, tilted] = fetch(self._probe(batch, tilted))
        terms = np.exp(share * self._batches[batch, tilted][row] - _SMOOTHING * (_ORDERS / POINTS) ** 2) / _ORDERS
        points = np.arange(-POINTS, POINTS)
        sums = np.fft.fft(terms, 2 * POINTS)[:, points] * np.exp(-0.5j * np.pi * points / POINTS)
        return points * _NARROWEST_WINDOW * 2.0**power / (2 * POINTS), 0.5 - sums.imag / np.pi

    def _quantiles(self, tail_exponent: np.ndarray, tilted: bool, share: float) -> Box:
        """Zooms in for as long as both tails fit, so that a rare, far jump is never folded into the bulk."""
        assets = len(self.scale)
        low, high, open_ = np.zeros(assets), np.zeros(assets), np.ones(assets, bool)
        mass = np.exp(-np.minimum(tail_exponent, _RESOLVED_EXPONENT))[:, None]
        for points, cdf in self._tail_tables(tilted, share):
            lower = points[np.maximum(np.argmax(cdf > mass, axis=1) - 1, 0)]
            upper = points[::-1][np.maximum(np.argmax(1 - cdf[:, ::-1] > mass, axis=1) - 1, 0)]
            low, high = np.where(open_, lower, low), np.where(open_, upper, high)
            open_ &= np.maximum(-lower, upper) < _FITS * points[-1]
        return Box(low, high)

    def box(self, tail_exponent: float, grows: bool, share: float = 1.0) -> Box:
        """The range that leaves tails of exp(-tail_exponent), weighted by the price if the payoff `grows`."""
        tail_exponents = np.full(len(self.scale), tail_exponent)
        box = self._quantiles(tail_exponents, False, share)
        if grows:
            high = np.maximum(box.high, self._quantiles(tail_exponents, True, share).high)
            # The left tail wraps round to the top of the box, where the payoff is large.
            growth = np.maximum(high * self.scale + share * self.mean, 0)
            box = Box(self._quantiles(tail_exponents + growth, False, share).low, high)
        stretch = 1 + max(tail_exponent - _RESOLVED_EXPONENT, 0) / _RESOLVED_EXPONENT
        return Box(box.low * stretch, box.high * stretch)


def _envelope(returns: Comebacks) -> np.ndarray:
    """At each of the radii, the logarithm of the highest return of |φ| that lies further out."""
    beyond = returns.frequency[:, None, :] * CELL > RADII[None, :, None]
    with np.errstate(divide="ignore"):
        return np.log(np.max(np.where(beyond, returns.rise[:, None, :], 0), axis=2))
