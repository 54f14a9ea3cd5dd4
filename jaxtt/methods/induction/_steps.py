"""The law of the steps between dates, in standard units at the last date.

A step of a share s of the whole time has the characteristic function exp(s·ψ), for one exponent ψ.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import AnyArray, held, namespace
from ..._core.conditions import symmetric
from ..._core.kernels import kernel
from ..._core.normal import normal_cdf
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._formulas import quadratic
from ...dynamics._variance import Variance
from .._common._comebacks import comebacks
from .._common._law import StandardisedLaw, unfrozen
from .._common._probes import FLOOR
from .._common._series import Box, Grid, spectral_filter
from ._operators import masses

# The error estimate rests on these.
_RIDGE = 1e-13
#: A coarse law is read at the last date over this, so that a parameter which would make the exponent curve in time
#: shows as an error.
_STRETCH = 2.0
_TAIL_MODES = 384  # The series by which the mass outside a box is found.
_LINEAR_RADII, _LINEAR_SLACK = np.geomspace(0.2, 200, 6), 1e-9  # Where, and how nearly, log φ must be linear in time.


class StepLaw(eqx.Module):
    """Attributes:
    drift: the mean of each log(S_T / F_T).
    scale: the unit of each log price.
    """

    drift: AnyArray
    scale: Array

    @abc.abstractmethod
    def exponent(self, points: Array) -> Array:
        """ψ at points (batch, d)."""

    @abc.abstractmethod
    def outside(self, low: Array, high: Array, share: Array, grows: bool) -> Array:
        """For each asset, the mass outside a box after this `share` of the time; if it `grows`, weighted by S too."""

    def on_grid(self, frequencies: Array) -> Array:
        """ψ at every combination of the `frequencies` (d, size)."""
        points = jnp.stack(jnp.meshgrid(*frequencies, indexing="ij"), axis=-1)
        return self.exponent(points.reshape(-1, len(frequencies))).reshape(points.shape[:-1])

    def on_sums(self, share: Array, added: Array, rows: Array, along: Array, columns: Array) -> Array:
        """log φ of a step with an `added` covariance, at every sum of three points, (rows, along, columns)."""
        points = rows[:, None, None] + along[None, :, None] + columns[None, None]
        own = self.exponent(points.reshape(-1, rows.shape[1])).reshape(points.shape[:-1])
        return share * own + _quadratic_on_sums(added, rows, along, columns)

    def log_modulus(self, share: Array, points: Array) -> Array:
        """log |φ| of a step of this `share`."""
        return share * self.exponent(points).real

    def returns(self, share: Array, start: Array) -> Array:
        """What the returns of a step's φ past the frequencies `start` may add to a probability."""
        return jnp.zeros(())

    def seen_by(self, matrix: Array) -> "StepLaw":
        """For the exponent alone: the law of `matrix` times the standard log prices."""
        return _Seen(self.drift, self.scale, self, matrix)


class _Seen(StepLaw):
    law: StepLaw
    matrix: Array

    def exponent(self, points: Array) -> Array:
        return self.law.exponent(points @ self.matrix)

    def outside(self, low: Array, high: Array, share: Array, grows: bool) -> Array:
        raise TypeError("Tails are those of the law itself.")


class Normal(StepLaw):
    """ψ is real and quadratic, so tables of it are sums of small ones."""

    corr: Array

    @classmethod
    def of(cls, model: Model, horizon: AnyArray) -> "Normal":
        """It runs on the host and in kernels."""
        _, mean, scale, corr, _ = model.mixture(horizon, 1, np.ones(()))
        xp = namespace(mean, scale, corr)
        wider = xp.sqrt(scale[0, 0] ** 2 + FLOOR**2)
        own = scale[0, 0] / wider
        matrix = xp.where(np.eye(model.assets, dtype=bool), 1.0, corr[0] * own[:, None] * own[None])
        return cls(mean[0, 0] - _carry(model, horizon), wider, matrix)

    def seen_by(self, matrix: Array) -> "Normal":
        return Normal(self.drift, self.scale, matrix @ self.corr @ matrix.T)

    def regular(self) -> "Normal":
        """With just enough noise of each asset's own to be factorised."""
        xp = namespace(self.corr)
        ridge = _RIDGE + 2 * xp.maximum(-xp.linalg.eigvalsh(held(self.corr))[0], 0)
        return Normal(self.drift, self.scale, self.corr + ridge * np.eye(len(self.corr)))

    def root(self, rotation: AnyArray) -> AnyArray:
        """The loadings of the standard log prices on independent normals. The law must be `regular`."""
        return namespace(self.corr).linalg.cholesky(self.corr) @ rotation

    def ridge_effect(self) -> AnyArray:
        """What `regular` may do to a price, as a share of it: it parts equal assets across the kink where they meet."""
        law = self.regular()
        return (law.corr[0, 0] - self.corr[0, 0]) / law.root(np.eye(len(self.corr))).diagonal().min()

    def whitened(self, rotation: AnyArray) -> "Normal":
        """Those normals, each with the scale of the price that grows the fastest along it."""
        scale = abs(self.scale[:, None] * self.regular().root(rotation)).max(axis=0)
        return Normal(-(scale**2) / 2, scale, np.eye(len(scale)))  # type: ignore[arg-type]

    def exponent(self, points: Array) -> Array:
        return -quadratic(points, self.corr) / 2

    def outside(self, low: Array, high: Array, share: Array, grows: bool) -> Array:
        below, root = normal_cdf(low / jnp.sqrt(share)), jnp.sqrt(share)
        if not grows:
            return below + normal_cdf(-high / root)
        # The left tail wraps round to the top of the box, where the payoff is large.
        return below * jnp.exp(jnp.maximum(self.scale * high + share * self.drift, 0)) + normal_cdf(
            self.scale * root - high / root
        )

    def on_grid(self, frequencies: Array) -> Array:
        return quadratic_on_grid(self.corr, frequencies)

    def on_sums(self, share: Array, added: Array, rows: Array, along: Array, columns: Array) -> Array:
        return _quadratic_on_sums(share * self.corr + added, rows, along, columns)


def quadratic_on_grid(matrix: Array, frequencies: Array) -> Array:
    """−u·matrix·u / 2 at every combination of the `frequencies`, from the lower triangle."""
    u = jnp.meshgrid(*frequencies, indexing="ij", sparse=True)
    terms = (u[i] * u[j] * matrix[i, j] / (1 + (i == j)) for i in range(len(u)) for j in range(i + 1))
    return -sum(terms, jnp.zeros(()))


def _quadratic_on_sums(matrix: Array, rows: Array, along: Array, columns: Array) -> Array:
    """−u·matrix·u / 2 at every sum of three points."""

    def pairs(one: Array, two: Array) -> Array:
        return -(one @ matrix @ two.T) - quadratic(one, matrix)[:, None] / 2

    return pairs(rows, along)[:, :, None] + pairs(along, columns)[None] + pairs(columns, rows).T[:, None]


class Levy(StepLaw):
    """ψ is the model's own, read at the time of the `law` and stretched by `stretch` to the last date."""

    law: StandardisedLaw
    stretch: AnyArray

    def exponent(self, points: Array) -> Array:
        root = self.stretch**0.5
        return self.stretch * self.law.logarithm()(points / root)

    def outside(self, low: Array, high: Array, share: Array, grows: bool) -> Array:
        def phi(points: Array) -> Array:
            return jnp.exp(share * self.exponent(points))

        def series_on(box: Box) -> tuple[Grid, Array]:
            grid = Grid(*box, 0.0, 1.0)
            return grid, grid.spectra(phi, _TAIL_MODES) * spectral_filter(_TAIL_MODES)[None]

        # On a box twice as wide, the near parts of both tails add up. Only what wraps round that one can cancel.
        wide = Box(low - (high - low) / 2, high + (high - low) / 2)
        grid, series = series_on(wide)
        within = jnp.sum(series * masses(wide, _TAIL_MODES, low[:, None], high[:, None])[:, 0], axis=1)
        lost = abs(1 - within) + grid.wrapped(phi, series)
        if not grows:
            return lost
        grid, series = series_on(Box(low, high))
        return jnp.maximum(lost, abs(grid.integral(series, self.scale, share * self.drift) - 1))

    def returns(self, share: Array, start: Array) -> Array:
        if self.law.model.offers("fades"):
            return super().returns(share, start)
        found = comebacks(lambda points: share * self.exponent(points), jnp.ones_like(start), start)
        return jnp.sum(found.weights(1)) / jnp.sqrt(share)


class Stochastic(StepLaw):
    """That of a `driver` with a stochastic variance. Its axes keep their mean, and have no derivatives.

    ψ is only what does not follow the variance, such as jumps. The rest of a step is a matrix on the variance axis.

    Attributes:
        whole: the law at the `horizon`, for its tails.
        stretch: as for a `Levy` law.
    """

    driver: Any
    horizon: AnyArray
    whole: Levy
    stretch: AnyArray

    @property
    def variance(self) -> Variance:
        return self.driver._variance

    @property
    def corr(self) -> Array:
        return symmetric(self.driver.corr)

    def without_start(self) -> "Stochastic":
        """With no derivative in today's variance, which no step depends on."""
        return replaced(self, driver=replaced(self.driver, v0=held(self.driver.v0)))

    def loads(self, points: Array) -> tuple[Array, Array]:
        return self.driver._loads(points / stop_gradient(self.scale)[None])

    def exponent(self, points: Array) -> Array:
        u = points / stop_gradient(self.scale)[None]
        noise = -(FLOOR**2) / 2 * jnp.sum(u**2, axis=1)
        if not self.driver._has_users_law():
            return noise
        return noise + self.stretch * self.driver._beside_variance(u, self.horizon / self.stretch)

    def seen_by(self, matrix: Array) -> "Stochastic":
        """Axes that do not follow the law differ from these in nothing."""
        return self

    def outside(self, low: Array, high: Array, share: Array, grows: bool) -> Array:
        """At the horizon, whatever the `share`."""
        mean = self.whole.drift / self.scale
        return self.whole.outside(low - mean, high - mean, jnp.ones(()), grows)

    def log_modulus(self, share: Array, points: Array) -> Array:
        """The larger of the first step's and the last one's."""
        length = share * self.horizon
        level, rate = self.variance.riccati(*self.loads(points), length)
        starts = (self.variance.log_transform(rate, time).real for time in (0.0, self.horizon - length))
        return level.real + jnp.maximum(*starts) + share * self.exponent(points).real


def step_law(model: Model, horizon: AnyArray, probe: AnyArray, coarse: bool = False) -> StepLaw:
    """The law is normal if there is no `probe`. A `coarse` one serves to check derivatives."""
    if model._variance is not None:
        whole: Any = _levy_law(*held((model, horizon)), probe, False)
        driver, stretch = replaced(model, spot=held(model.spot)), np.float64(_STRETCH if coarse else 1)
        return Stochastic(np.zeros(model.assets), whole.scale, driver, horizon, whole, stretch)
    return _normal_law(model, horizon, coarse) if probe is None else _levy_law(model, horizon, probe, coarse)


@kernel(2, on_host=True)
def _normal_law(model: Model, horizon: AnyArray, coarse: bool) -> StepLaw:
    law = Normal.of(model, horizon)
    return Normal.of(unfrozen(model, law.scale), horizon) if coarse else law


@kernel(3)
def _levy_law(model: Model, horizon: Array, probe: Array, coarse: bool) -> StepLaw:
    stretch = _STRETCH if coarse else 1.0
    model = unfrozen(model, StandardisedLaw(model, horizon, probe).frame()[1]) if coarse else model
    law = StandardisedLaw(model, horizon / stretch, probe)
    mean, scale = law.frame()
    return Levy(stretch * (mean - _carry(model, law.maturity)), stretch**0.5 * scale, law, np.float64(stretch))


def _carry(model: Model, time: AnyArray) -> AnyArray:
    growth = model.forward(time) / model.spot
    return namespace(growth).log(growth)


@kernel()
def is_linear(model: Model, times: Array, scale: Array) -> Array:
    """Whether log φ of the prices over their forwards is proportional to time, at the `times` up to the last.

    Under a stochastic variance that is asked only of what a subclass adds.
    """
    turns = np.array([np.ones(model.assets), (-1.0) ** np.arange(model.assets)])
    directions = np.vstack([np.eye(model.assets), turns])
    u = (directions[:, None] * _LINEAR_RADII[None, :, None]).reshape(-1, model.assets) / scale[None]

    def at(time: Array) -> tuple[Array, Array]:
        whole = model.log_characteristic(u, time)
        if model._variance is not None:
            return model._beside_variance(u, time), abs(whole)  # type: ignore[attr-defined]
        return whole - 1j * (u @ _carry(model, time)), abs(whole)

    values, sizes = jax.lax.map(at, jnp.where(times > 0, times, times[-1]))
    gaps = abs(values - jnp.where(times > 0, times / times[-1], 1.0)[:, None] * values[-1:])
    return jnp.all(gaps <= _LINEAR_SLACK * (1 + sizes[-1:]), where=jnp.isfinite(sizes[-1:]))
