"""Steps of one asset under Heston, for the backward oracles. It shares no code and no discretisation with the library.

The variance takes Gauss's rule against its exact transition density, and given both its ends the log price has a
characteristic function in Bessel functions (Broadie and Kaya, 2006; Fang and Oosterlee, 2011).
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.oracles import Array

_TAIL = 1e-8  # Of the variance and of the log price, at an effort of 1.
_PER_KERNEL, _FEWEST = 2.6, 24  # The variance's nodes for each width of a step in its root, and further ones.
_BANDWIDTH, _ORDER = 16.0, 8  # The highest frequency, over a step's usual deviation; and the points of a panel.
_NEGLIGIBLE = -30.0  # The logarithm of an entry that is not worked out.


class HestonWalk:
    """Values are held at (log prices, variances), on the same nodes for every date."""

    def __init__(self, market: Any, times: Array, levels: Array, effort: float) -> None:
        p, vol, self._market = market.params, float(market.params["vol"][0]), market
        self._v0, self._theta, self._xi = p["v0"] * vol**2, p["theta"] * vol**2, p["vol_of_vol"] * vol
        self._kappa, self._rho = p["kappa"], float(p["rho"][0])
        self._order = 2 * self._kappa * self._theta / self._xi**2 - 1
        tail, shortest = _TAIL / effort**3, np.diff(times, prepend=0).min()

        scales = -(self._xi**2) * np.expm1(-self._kappa * times) / (4 * self._kappa)
        top = np.max(
            scales * stats.ncx2.isf(tail, 2 * self._order + 2, self._v0 * np.exp(-self._kappa * times) / scales)
        )
        count = int(effort * (_FEWEST + _PER_KERNEL * 2 * np.sqrt(top / shortest) / self._xi))
        points, weights = special.roots_jacobi(count, 0, 2 * self._order + 1)
        self._variances = top * ((points + 1) / 2) ** 2
        self._log_weights = np.log(weights * top * (points + 1) / 2) - (2 * self._order + 1) * np.log1p(points)

        low, high = self._range(times[-1], tail)
        highest = effort * _BANDWIDTH / np.sqrt(min(self._v0, self._theta) * shortest)
        self._u, self._length = np.arange(0, highest, 2 * np.pi / (high - low)), high - low
        ends = np.union1d(
            np.linspace(low, high, len(self._u) // 2), np.clip(np.ravel(levels) - np.log(market.spot), low, high)
        )
        self._x, self._measure = oracles.panels(ends, _ORDER)
        self._waves = np.exp(1j * np.outer(self._x, self._u))
        self.prices = (market.spot * np.exp(self._x))[:, None, None] * np.ones((count, 1))
        self._kernel = functools.cache(self._kernel)  # type: ignore[method-assign]

    def _range(self, end: float, tail: float) -> tuple[float, float]:
        """By Chernoff's bound, with moments from Riccati's equation."""
        powers, steps = np.geomspace(0.1, 300, 60) * np.array([[-1], [1]]), 4000
        level = rate = np.zeros(powers.shape)
        for _ in range(steps):
            change = (
                powers * (powers - 1) / 2
                + (self._rho * self._xi * powers - self._kappa + self._xi**2 * rate / 2) * rate
            )
            level, rate = (
                level + end / steps * self._kappa * self._theta * rate,
                np.minimum(rate + end / steps * change, 1e9),
            )
        drift = abs(self._market.rate - self._market.dividend[0]) * end
        reach = np.min((level + self._v0 * rate - np.log(tail)) / abs(powers), axis=1) + drift
        return -reach[0], reach[1]

    def _kernel(self, step: float, from_today: bool) -> Array:
        """E[exp(iu·step of the log price); next variance at each node], (frequencies, starts, nodes)."""
        kappa, xi, rho, order = self._kappa, self._xi, self._rho, self._order
        u, after = self._u[:, None, None], self._variances
        before = np.array([[self._v0]]) if from_today else after[:, None]
        gamma = np.sqrt(kappa**2 + xi**2 * (u**2 * (1 - rho**2) - 1j * u * (2 * rho * kappa / xi - 1)))
        log_scale = np.log(2 * gamma / xi**2) - gamma * step / 2 - np.log(-np.expm1(-gamma * step))
        z = 2 * np.exp(log_scale) * np.sqrt(before * after)
        logs = (1j * u * rho / xi - kappa / xi**2) * (after - before - kappa * self._theta * step)
        logs += 1j * u * (self._market.rate - self._market.dividend[0]) * step + log_scale + self._log_weights
        logs += order / 2 * np.log(after / before) - (before + after) * gamma / np.tanh(gamma * step / 2) / xi**2
        logs += abs(z.real) + 1j * order * (log_scale.imag - np.angle(z))  # The power of z follows its own branch.
        found, felt = (
            np.zeros(z.shape, complex),
            logs.real + min(order, 0) * np.log(np.minimum(abs(z), 1)) > _NEGLIGIBLE,
        )
        found[felt] = np.exp(logs[felt]) * special.ive(order, z[felt])
        return found

    def back(self, step: float, from_today: bool) -> Callable[[Array], Array]:
        """From values (log prices, variances, ...) to their means a `step` before."""

        def expected(values: Array) -> Array:
            series = (self._waves.conj().T * self._measure) @ values.reshape(len(values), -1) / self._length
            series = self._kernel(round(step, 12), from_today) @ series.reshape(len(series), values.shape[1], -1)
            series *= (2 - (self._u == 0))[:, None, None] * np.exp(-30 * (self._u / self._u[-1]) ** 16)[:, None, None]
            waves = np.ones((1, len(series))) if from_today else self._waves
            return (waves @ series.reshape(len(series), -1)).real.reshape(len(waves), -1, *values.shape[2:])

        return expected
