"""A payoff's factors, where each log price is an increasing function of the coordinate that a series is in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import AnyArray
from ..._core.tables import Table
from ...payoffs._expansion import FAR, Marginals, Ramps, Steps, Waves
from ...tt._matrix import matmul

# The error estimate rests on these: Gauss points in a panel, and how many a coarsened rule has in their place.
GAUSS, _COARSE_GAUSS = 32, 24
_BELOW_TAILS = 2  # Prices this much further down than the tail exponent count as nothing, however likely they are.


class Sampled(NamedTuple):
    """Factors at the `nodes` of a rule on the real axis, times its weights: (products or 1, points, d) each."""

    values: Array
    nodes: Array


class CoordinateMap(NamedTuple):
    """log S = table(offset + unit·y) on each axis, (d,). A factor's x is that less the `centre`."""

    table: Table
    offset: AnyArray
    unit: AnyArray
    centre: AnyArray

    @classmethod
    def of(cls, table: Table, offset: AnyArray, unit: AnyArray, floor: AnyArray) -> "CoordinateMap":
        """About the log price at y = 0, or just above the `floor` of those that matter."""
        middle = table.evenly(offset[:, None])[:, 0]
        return cls(table, offset, unit, jnp.where(middle > floor + 1, middle, floor + 1))

    def deviations(self, y: Array) -> Array:
        """x at y (d, points)."""
        return self.table.evenly(self.offset[:, None] + self.unit[:, None] * y) - self.centre[:, None]

    def positions(self, x: Array) -> Array:
        """y at x (d, points)."""
        found = (self.table.inverse()(x + self.centre[:, None]) - self.offset[:, None]) / self.unit[:, None]
        return jnp.clip(found, -FAR, FAR)

    def marginals(self, low: Array, high: Array, floor: Array, forward: Array) -> Marginals:
        """For a law of about unit width in y, which is negligible outside `low` and `high`."""
        ones, least = jnp.ones_like(low), floor - self.centre
        lower, left, right, upper = self.deviations(jnp.stack([low, -ones, ones, high], axis=1)).T
        width = (jnp.maximum(right, least + 2) - jnp.maximum(left, least)) / 2
        return Marginals(
            self.centre, width, jnp.maximum(lower, least), jnp.maximum(upper, least + 2), forward, ones < 0, None
        )

    def steps(self, steps: Steps) -> Steps:
        """The same functions of y."""
        return steps._replace(threshold=self.positions(steps.threshold.T).T)

    def sampled(self, factors: Ramps | Waves, low: Array, high: Array, shares: AnyArray, is_coarse: Array) -> Sampled:
        """On the panels between these `shares` of the range from `low` to `high`. A ramp's range ends with it."""
        low, high = low[:, None], high[:, None]
        if isinstance(factors, Ramps):
            high = jnp.clip(self.positions(factors.threshold.T), low, high)
        points, weights = gauss(shares, is_coarse)
        y = low[:, :, None] + (high - low)[:, :, None] * points[None, None]
        x = self.deviations(y.reshape(len(y), -1)).reshape(y.shape)
        if isinstance(factors, Ramps):
            values = jnp.exp(factors.threshold.T)[:, :, None] - jnp.exp(x)
        else:
            values = factors.at(x[:, 0]).swapaxes(0, 1)
        values = values * (high - low)[:, :, None] * weights[None, None]
        return Sampled(jnp.moveaxis(values, 0, -1), jnp.moveaxis(y, 0, -1))


def integrated(values: Array, basis: Array) -> Array:
    """Sums values (d, products, points) against a basis (d, products or 1, points, size)."""
    if basis.shape[1] == 1:
        return jax.vmap(matmul)(values, basis[:, 0])
    return jnp.sum(values[:, :, :, None] * basis, axis=2)


def floor_of(log_forward: AnyArray, tail_exponent: AnyArray) -> AnyArray:
    return stop_gradient(log_forward - tail_exponent - _BELOW_TAILS)


def gauss(shares: AnyArray, is_coarse: AnyArray) -> tuple[Array, Array]:
    """Points and weights on the panels between the `shares`."""
    fine, coarse = (
        np.pad(np.polynomial.legendre.leggauss(n), ((0, 0), (0, GAUSS - n))) for n in (GAUSS, _COARSE_GAUSS)
    )
    points, weights = jnp.where(is_coarse > 0, coarse, fine)[:, None]
    middle, half = (shares[1:] + shares[:-1])[:, None] / 2, (shares[1:] - shares[:-1])[:, None] / 2
    return (middle + half * points).reshape(-1), (half * weights).reshape(-1)
