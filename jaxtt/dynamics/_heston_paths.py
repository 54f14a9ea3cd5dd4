"""Heston's paths, by the quadratic-exponential scheme of Andersen (2008).

Only the variance takes time steps. Given its path the log prices are normal, so they take one draw a date.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, held, namespace
from .._core.loops import scan
from .._core.pytree import replaced
from ._laws import Paths
from ._split import Split
from ._variance import Variance

# The estimate of the bias rests on these: longer steps have one that need not fall when they are halved. At level 0,
# a step is at most this many years, and this share of the time to the last date. It is also at most this share of the
# time in which the variance reverts, or in which its noise reaches its mean.
_LONGEST, _OF_HORIZON, _OF_VARIANCE = 1 / 16, 1 / 8, 0.5
_MOST_STEPS = 1 << 10  # That the variance alone may ask for.
_SWITCH = 1.5  # Of the next variance's squared coefficient of variation. Above it that variance may be zero.


class HestonPaths(Paths):
    """Attributes:
    ends: how many of the `substeps` have passed on each date. Each is even.
    paired: whether two steps are taken as one.
    """

    ends: AnyArray
    variance: Variance
    carry: AnyArray
    vol: AnyArray
    rho: AnyArray
    split: Split
    paired: bool = eqx.field(static=True, default=False)

    _may_reuse: ClassVar[bool] = True

    @classmethod
    def of(cls, model: Any, times: np.ndarray, level: int) -> "HestonPaths":
        horizon, steps = times[-1], np.diff(times, prepend=0)
        speed = max(model.kappa, model.vol_of_vol**2 * horizon / max(model._variance.mean_area(horizon), 1e-100))
        longest = min(_LONGEST, _OF_HORIZON * horizon, max(_OF_VARIANCE / speed, horizon / _MOST_STEPS))
        counts = 2 * np.ceil(steps / (2 * longest) - 1e-9).clip(1).astype(int) << level
        carry = np.array([np.asarray(model.carry(time)) for time in times])
        return cls._under(model, horizon, np.repeat(steps / counts, counts), np.cumsum(counts), carry, None)

    @classmethod
    def _under(
        cls, model: Any, horizon: AnyArray, substeps: AnyArray, ends: AnyArray, carry: AnyArray, frozen: Split | None
    ) -> "HestonPaths":
        xp, tied = namespace(carry), model.vol * model.rho
        return cls(
            held(model.vol * xp.sqrt(xp.maximum(model._variance.mean_area(horizon), 0))),
            substeps,
            ends,
            model._variance,
            xp.diff(carry, axis=0, prepend=0.0).T,
            model.vol,
            model.rho,
            Split.of(model.covariance() - xp.outer(tied, tied), frozen),
        )

    def _moved(self, model: Any, times: Array) -> "HestonPaths":
        lengths = jnp.diff(times, prepend=0.0) / jnp.diff(self.ends, prepend=0)
        substeps = lengths[jnp.searchsorted(self.ends, np.arange(len(self.substeps)), "right")]
        return self._under(model, times[-1], substeps, self.ends, jax.vmap(model.carry)(times), self.split)

    @property
    def dimension(self) -> int:
        return self.split.components.shape[1]

    def coarser(self) -> "HestonPaths":
        return replaced(self, paired=True)

    def _variances(self, driver: Array) -> Array:
        return self._walk(driver)[0]

    def _walk(self, driver: Array) -> tuple[Array, Array, Array]:
        """The variance on each date, and ∫ v dt and ∫ √v dZ since the one before, (dates, batch) each."""
        steps, ends = self.substeps, self.ends
        if self.paired:
            steps, ends, driver = 2 * steps[::2], ends // 2, (driver[::2] + driver[1::2]) * 0.5**0.5

        def step(state: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
            variance, area, noise = self._next(state[0], *inputs)
            return ((variance, state[1] + area, state[2] + noise),) * 2

        zeros = jnp.zeros(driver.shape[1])
        variances, *totals = (
            each[ends - 1] for each in scan(step, (zeros + self.variance.v0, zeros, zeros), (steps, driver))[1]
        )
        return variances, jnp.diff(totals[0], axis=0, prepend=0.0), jnp.diff(totals[1], axis=0, prepend=0.0)

    def __call__(self, normals: Array, driver: Array) -> tuple[Array, Array]:
        repeats = normals.shape[2] // driver.shape[1]
        return self._returns(normals, *(jnp.tile(each, (1, repeats)) for each in self._walk(driver)[1:]))

    def _returns(self, normals: Array, area: Array, noise: Array) -> tuple[Array, Array]:
        vol, root = self.vol[:, None, None], jnp.sqrt(jnp.maximum(area, 1e-100))
        drift = self.carry[:, :, None] - vol**2 * area[None] / 2 + vol * self.rho[:, None, None] * noise[None]
        return drift + root[None] * jnp.tensordot(self.split.components, normals, axes=1), self.split.common * root

    def _next(self, variance: Array, step: Array, normal: Array) -> tuple[Array, Array, Array]:
        """The variance a `step` later, with ∫ v dt and ∫ √v dZ over it. Nothing divides by a small vol_of_vol."""
        _, kappa, theta, vol_of_vol = self.variance
        decay, duration = jnp.exp(-kappa * step), -jnp.expm1(-kappa * step) / kappa
        mean = jnp.maximum(variance * decay + theta * kappa * duration, 1e-100)
        spread = duration * (variance * decay + theta * kappa * duration / 2)
        ratio = vol_of_vol**2 * spread / mean**2

        # Its distance from the mean, over vol_of_vol: by the square of a normal, or by an exponential with an atom.
        small = jnp.minimum(ratio, _SWITCH)
        divisor = 2 - small + jnp.sqrt(2 * (2 - small))
        is_square = ratio <= _SWITCH
        root = jnp.where(is_square, vol_of_vol * jnp.sqrt(spread / divisor) / mean, 0)
        by_square = jnp.sqrt(spread / divisor) * (2 * normal + root * (normal**2 - 1)) / (1 + root**2)
        positive = 2 / (ratio + 1)
        exponential = jnp.maximum(jnp.log(2 * positive / jax.lax.erfc(normal * 0.5**0.5)), 0) / positive
        surprise = jnp.where(is_square, by_square, mean * (exponential - 1) / jnp.where(is_square, 1, vol_of_vol))

        weight = jnp.tanh(kappa * step / 2) / kappa
        area = theta * step + (variance - theta) * duration + weight * vol_of_vol * surprise
        return jnp.maximum(mean + vol_of_vol * surprise, 0), area, surprise * (1 + kappa * weight)
