"""Joint paths of a market, on which a whole book is valued."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.conditions import Refusal
from ..._core.inputs import SAME_DATE
from ..._core.kernels import fetch, kernel, send
from ..._core.limits import Limits
from ..._core.statistics import Target
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from .._base import Problem
from ._net import Net, net_of
from ._normals import normal_quantile, short
from ._shared import Sample

SCRAMBLES = 16
_FEWEST_IN_BLOCK = 1 << 8  # Only speed rests on this.


class _Observer(Contract):
    """It reads the prices on its dates, and pays nothing."""

    dates: AnyArray  # type: ignore[misc]

    def cash_flows(self, paths: Array) -> Array:
        return 0 * paths[:, :1]

    def size(self, spots: AnyArray) -> AnyArray:
        return np.ones(spots.shape[1])


class MarketPaths:
    """Scrambled Sobol paths, `count` in all and each scramble's together.

    Only what is `needed` is kept: for each trade, its assets' places and its times. The law has this `accuracy`.
    A stochastic variance is kept as one more asset.
    """

    def __init__(
        self, model: Model, needed: Sequence[tuple[Sequence[int], np.ndarray]], count: int, seed: int, accuracy: float
    ) -> None:
        times = np.unique(np.concatenate([np.zeros(1), *(own for _, own in needed)]))
        self._times = times = times[np.diff(times, prepend=-1) > SAME_DATE]
        start = np.append(np.log(model.spot), [] if model._variance is None else model._variance.v0)
        is_needed, self._further = np.zeros((len(times), len(start)), bool), list(range(model.assets, len(start)))
        for places, own in needed:
            is_needed[np.ix_(self._rows(own), np.array([*places, *self._further]))] = True
        self._numbers, limit = np.cumsum(is_needed).reshape(is_needed.shape) - 1, Limits().memory
        if (memory := 8.0 * is_needed.sum() * count) > limit:
            raise Refusal(
                f"The paths would take {memory:.1e} bytes, above the limit of {limit:.0e}. Ask for fewer paths."
            )
        if len(times) == 1:
            self._logs = start[is_needed[0], None] * np.ones(count)
            return
        problem = Problem(model, _Observer(times), Target(np.float64(accuracy), np.float64(0)))  # type: ignore[call-arg]
        sample = Sample(problem, spread=True, level=len(self._further), sparing=False)
        block = min(max(sample.block(_FEWEST_IN_BLOCK), SCRAMBLES), count) // SCRAMBLES
        net = net_of(sample.draws.dimension, SCRAMBLES, block, seed)
        shared, self._logs = (
            send((sample.draws, net, short(seed), np.flatnonzero(is_needed), start[model.assets :])),
            np.empty((is_needed.sum(), count)),
        )
        by_scramble = self._logs.reshape(-1, SCRAMBLES, count // SCRAMBLES)
        for number in range(count // net.size):
            by_scramble[:, :, number * block : (number + 1) * block] = fetch(_drawn(*shared, number))

    def _rows(self, times: AnyArray) -> np.ndarray:
        return np.searchsorted(self._times, times - SAME_DATE)

    def log_prices(self, places: Sequence[int], time: float) -> np.ndarray:
        """(assets, count), and in a further row any variance."""
        return self._logs[self._numbers[self._rows(np.float64(time)), [*places, *self._further]]]


@kernel()
def _drawn(draws: Any, net: Net, seed: Array, kept: Array, variance: Array, number: Array) -> Array:
    normals = normal_quantile(net.block(number)).reshape(len(net.first), net.size)
    key = jax.random.fold_in(jax.random.key(seed), number)
    logs = draws.log_prices(normals, key)[0][0]
    if len(variance):
        later = draws.paths._variances(draws._steps(normals, key)[1])
        logs = jnp.hstack([logs, jnp.concatenate([0 * later[:1] + variance[0], later])[draws.observed, None]])
    return logs.reshape(-1, net.size)[kept].reshape(-1, *net.first.shape[1:])
