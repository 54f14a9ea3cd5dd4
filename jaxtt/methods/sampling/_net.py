"""Scrambled Sobol points, a block at a time."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, ambient_devices, to_device
from ..._core.batches import is_accelerated

BITS = 32


class Net(NamedTuple):
    """Attributes:
    directions: scrambled direction numbers, (dimension, scrambles, bits).
    first: the first block of each scramble's points, (dimension, scrambles, block).
    """

    directions: AnyArray
    first: AnyArray

    @property
    def size(self) -> int:
        """The points in one block of all scrambles."""
        return math.prod(self.first.shape[1:])

    def block(self, number: Array) -> Array:
        """A later block is the first one shifted by the direction numbers of its index's binary digits."""
        digits = (number * self.first.shape[2] >> jnp.arange(BITS)) & 1
        chosen = jnp.where(digits[None, None] > 0, self.directions, 0)
        return self.first ^ jax.lax.reduce(chosen, np.uint32(0), jax.lax.bitwise_xor, (2,))[:, :, None]


@functools.lru_cache(maxsize=16)
def net_of(dimension: int, scrambles: int, block: int, seed: int) -> Net:
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    engines = [qmc.Sobol(max(dimension, 1), bits=BITS, rng=rng) for _ in range(scrambles)]
    # SciPy has no public way to read the direction numbers, short of generating every point on the host.
    directions = np.stack([engine._sv for engine in engines], axis=1).astype(np.uint32)
    points = np.stack([engine.random(block).T for engine in engines], axis=1)
    return Net(directions[:dimension], (points[:dimension] * 2.0**BITS).astype(np.uint32))


def net_at_hand(*shape_and_seed: int) -> Net:
    """`net_of`, kept on an accelerator. Its blocks are large there, and take longer to send than to use."""
    return _sent(tuple(ambient_devices()), *shape_and_seed) if is_accelerated() else net_of(*shape_and_seed)


@functools.lru_cache(maxsize=16)
def _sent(devices: tuple, *shape_and_seed: int) -> Net:
    """The ambient `devices` decide where it goes."""
    return to_device(net_of(*shape_and_seed))
