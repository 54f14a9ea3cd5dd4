"""From standard normals to what a contract pays, discounted: on a single date, or along paths."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.loops import running
from ..._core.pytree import Pytree
from ...dynamics._laws import Paths, Sampler
from ._normals import normal_quantile

# Only speed rests on these. A path's leading principal components take the caller's normals, and the rest are drawn
# at random: all of up to this many steps, this many of more, and no more than this in all.
_WHOLE, _LEADING, _MOST_DIMENSIONS = 64, 32, 1024


class Draws(Pytree):
    """Attributes:
    discounts: for each of the contract's payments.
    smooth: whether the contract integrates the move that all assets share.
    """

    log_spot: AnyArray
    discounts: AnyArray
    smooth: bool = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """How many normals a draw takes from the caller."""

    @property
    def width(self) -> int:
        """How many it takes in all."""
        return self.dimension

    @property
    def versions(self) -> int:
        """1 if the draws are exact. Otherwise 2: the second is on time steps twice as long."""
        return 1

    @abc.abstractmethod
    def __call__(self, contract: Any, normals: Array, key: Array) -> tuple[Array, Array]:
        """The values (versions, prices, batch) for normals (dimension, batch), and their weights."""

    def discounted(self, flows: Array) -> Array:
        return jnp.sum(flows * self.discounts[:, None, None], axis=0)


class OnOneDate(Draws):
    sampler: Sampler

    @property
    def dimension(self) -> int:
        return self.sampler.dimension + (not self.smooth)

    def __call__(self, contract: Any, normals: Array, key: Array) -> tuple[Array, Array]:
        returns, common, weight = self.sampler(normals if self.smooth else normals[1:])
        logs = self.log_spot[:, None] + returns
        if self.smooth:
            return self.discounted(contract.smoothed(logs, common)[None])[None], weight
        return self.discounted(contract.cash_flows(jnp.exp(logs + (common * normals[0])[None])[None]))[None], weight


class OnPaths(Draws):
    """Attributes:
    observed: for each of the contract's observations, the number of the paths' date; 0 is today.
    components: the leading principal components of a Brownian motion's steps over the dates, (dates, count).
    driver_components: the same over the paths' substeps.
    """

    paths: Paths
    observed: AnyArray
    components: AnyArray
    driver_components: AnyArray

    @property
    def _kinds(self) -> int:
        """Of normal, on each date."""
        return self.paths.dimension + self.paths._has_common

    @property
    def dimension(self) -> int:
        return self._kinds * self.components.shape[1] + self.driver_components.shape[1]

    @property
    def width(self) -> int:
        return self._kinds * len(self.components) + len(self.driver_components)

    @property
    def versions(self) -> int:
        return 1 + (self.paths.coarser() is not None)

    def log_prices(self, normals: Array, key: Array) -> list[tuple[Array, ...]]:
        """For each version, those observed (observed, d, batch); if `smooth`, with what `smoothed_flows` takes too."""
        on_dates, on_substeps = self._places()
        leading, keys = normals[on_dates], jax.random.split(key)
        # The first component moves all dates one way. Its common normal is the one that the contract integrates.
        steps = _completed(self.components, leading.at[0, 0].set(0) if self.smooth else leading, keys[0])
        driver = _completed(self.driver_components, normals[on_substeps][None], keys[1])[0]

        def version(paths: Paths) -> tuple[Array, ...]:
            returns, common = paths(steps[int(paths._has_common) :], driver)
            logs = self.log_spot[None, :, None] + self._summed((returns + (common * steps[0])[None]).transpose(1, 0, 2))
            return (logs, self._summed(common * self.components[:, :1]), leading[0, 0]) if self.smooth else (logs,)

        return [version(paths) for paths in (self.paths, self.paths.coarser()) if paths]

    def __call__(self, contract: Any, normals: Array, key: Array) -> tuple[Array, Array]:
        flows = contract.smoothed_flows if self.smooth else lambda logs: contract.cash_flows(jnp.exp(logs))
        return jnp.stack([self.discounted(flows(*each)) for each in self.log_prices(normals, key)]), jnp.ones(())

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the caller's normals each component takes. Earlier components get the earlier ones."""
        kinds, count, others = self._kinds, self.components.shape[1], self.driver_components.shape[1]
        numbers = np.concatenate([np.tile(np.arange(count), kinds), np.arange(others)])
        places = np.argsort(np.argsort(numbers, kind="stable"))
        return places[: kinds * count].reshape(kinds, count), places[kinds * count :]

    def _summed(self, steps: Array) -> Array:
        return running(jnp.add, jnp.concatenate([jnp.zeros_like(steps[:1]), steps]))[self.observed]


def principal_components(steps: np.ndarray, kinds: int) -> np.ndarray:
    """Orthonormal directions among the normals of these steps, for one of so many `kinds` of normal.

    They are those of a Brownian motion in continuous time, taken at the middle of each step.
    """
    if len(steps) == 0:
        return np.zeros((0, 0))
    count = min(len(steps) if len(steps) <= _WHOLE else _LEADING, max(_MOST_DIMENSIONS // kinds, 1))
    ends = np.cumsum(steps)
    waves = np.cos(np.pi * np.outer((ends - steps / 2) / ends[-1], np.arange(count) + 0.5))
    directions, triangle = np.linalg.qr(np.sqrt(steps)[:, None] * waves)
    return directions * np.where(triangle.diagonal() < 0, -1, 1)


def _completed(components: Array, leading: Array, key: Array) -> Array:
    """Independent normals (kinds, steps, batch) whose `components` are the `leading` ones (kinds, count, batch)."""
    steps, count = components.shape
    if count == steps:
        return components[None] @ leading
    noise = normal_quantile(jax.random.bits(key, (len(leading), steps, leading.shape[2]), jnp.uint32))
    return noise + components[None] @ (leading - components.T[None] @ noise) if count else noise
