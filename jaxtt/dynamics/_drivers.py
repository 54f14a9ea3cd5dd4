"""Prices as increasing functions of Brownian motions that restart on each knot."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, namespace, round_up
from .._core.batches import by_chunks, joined
from .._core.conditions import Refusal
from .._core.kernels import fetch, kernel
from .._core.limits import Limits
from .._core.loops import scan
from .._core.tables import Table
from ..market._marginals import BATCH, Laws
from ._bass import Pair, Stretch, earlier, stretches
from ._timeline import Timeline

# Only speed rests on these. W's nodes span about so many roots of the time. They are at most these shares of a
# step's deviation and of that at its start apart, and at each level their number and the steps grow by these.
_SPAN, _OF_STEP, _OF_START, _FEWEST_NODES = 25.0, 0.68, 0.5, 128
_MORE_NODES, _STEPS, _MORE_STEPS = 1.5, 12, 8
# The error of sampling rests on these: the paths on which two sets of tables are compared, and the scores between
# which a deviation is read.
_TRIAL_PATHS, _BULK = 1024, (0, 4)
#: Only refusals rest on this. A calendar spread further below zero, as a share of the forward, is arbitrage.
_CALENDAR_SLACK = 1e-4


class TableSize(NamedTuple):
    """The sizes of the tables."""

    level: int
    nodes: int

    @classmethod
    def of(cls, knots: np.ndarray, level: int) -> "TableSize":
        spacing = np.minimum(_OF_STEP * np.diff(knots) ** 0.5, _OF_START * knots[:-1] ** 0.5)
        needed = np.max(_SPAN * knots[1:] ** 0.5 / spacing, initial=_FEWEST_NODES)
        return cls(level, round_up(needed * _MORE_NODES**level))

    @property
    def steps(self) -> int:
        return _STEPS + _MORE_STEPS * self.level

    def memory(self) -> float:
        """Of a batch's heat kernels, and their copies."""
        return 8.0 * 3 * BATCH * self.nodes**2

    def require(self, limits: Limits) -> None:
        if passed := limits.passed(memory=self.memory()):
            raise Refusal(f"Two knots are so close that their tables need {passed}. Give the model fewer knots.")

    def work(self, stretches: int) -> float:
        return 20.0 * stretches * self.steps * self.nodes**2


class Drivers(NamedTuple):
    """Each asset's W on each row of a timeline, at evenly spaced nodes, (rows, d, nodes).

    Attributes:
        nodes: its values.
        log_prices: log S there.
        restarted: where it goes on from.
        scores: the normal scores of the nodes; between knots, about those.
    """

    nodes: AnyArray
    log_prices: AnyArray
    restarted: AnyArray
    scores: AnyArray

    @property
    def prices(self) -> Table:
        return Table(self.nodes, self.log_prices)

    @property
    def restart(self) -> Table:
        return Table(self.nodes, self.restarted)

    def along(self, steps: Array) -> Array:
        """The log prices on the paths with these steps of W, (rows, d, batch)."""

        def advance(position: Array, row: tuple[Drivers, Array]) -> tuple[Array, Array]:
            drivers, position = row[0], position + row[1]
            return drivers.restart.evenly(position) if len(steps) > 1 else position, drivers.prices.evenly(position)

        return scan(advance, jnp.zeros_like(steps[0]), (self, steps))[1]

    def deviations(self) -> AnyArray:
        """The slope of each log price in its score, (rows, d): on the right, where its mean lies."""
        xp = namespace(self.scores)
        low, high = (xp.argmin(abs(self.scores - score), axis=2)[:, :, None] for score in _BULK)
        scores, logs = (
            xp.take_along_axis(each, high, 2) - xp.take_along_axis(each, low, 2)
            for each in (self.scores, self.log_prices)
        )
        return (logs / xp.where(scores > 0, scores, np.inf))[:, :, 0]


def distance(one: Drivers, two: Drivers, times: np.ndarray) -> float:
    """On the host: how far apart the prices are on the same paths, in deviations, summed over the assets."""
    normals = np.random.default_rng(0).standard_normal((*one.nodes.shape[:2], _TRIAL_PATHS))
    gaps = fetch(_gaps(one, two, np.diff(times, prepend=0)[:, None, None] ** 0.5 * normals))
    later = times > 0
    return float(np.sum(np.max(gaps[later] / one.deviations()[later], axis=0)))


@kernel()
def _gaps(one: Drivers, two: Drivers, steps: Array) -> Array:
    first, second = jnp.exp(
        jax.lax.map(lambda each: each.along(steps), jax.tree.map(lambda *both: jnp.stack(both), one, two))
    )
    return jnp.mean(abs(first - second), axis=2) / first.mean(axis=2)


class Calendar(NamedTuple):
    """The least calendar spread on the way to each knot, and its log moneyness, (knots, d)."""

    spread: AnyArray
    strike: AnyArray

    def is_valid(self) -> AnyArray:
        return self.spread > -_CALENDAR_SLACK

    def worst(self, knots: np.ndarray, forwards: np.ndarray) -> str:
        row, asset = place = np.unravel_index(np.argmin(np.nan_to_num(self.spread, nan=-1)), self.spread.shape)
        return (
            f"smiles[{asset}] has calendar arbitrage at strike {forwards[place] * math.exp(self.strike[place]):.4g}: "
            f"an option of maturity {knots[row]:g} is no dearer than one of {knots[row - 1]:g}, at the same moneyness"
        )


def drivers_of(
    laws: Laws, timeline: Timeline, times: AnyArray, log_forwards: AnyArray, table_size: TableSize, coarse: AnyArray
) -> tuple[Drivers, Calendar]:
    """From the `laws` on the knots, the pool of `times`, and the log forwards (rows, d)."""
    quantiles = laws.marginals.quantiles
    xp = namespace(quantiles, times, timeline.rows)
    times, (count, assets, _) = xp.asarray(times), quantiles.shape
    ends = times[timeline.knots]
    starts, previous = xp.concatenate([0 * ends[:1], ends[:-1]]), np.maximum(np.arange(count) - 1, 0)
    spans = (each[:, None] * np.ones((1, assets)) for each in (starts, ends))
    pairs = Pair(quantiles[previous], quantiles, *spans)
    found: Stretch = _on_each(
        lambda rows: stretches(rows, laws.scores, coarse, table_size.nodes, table_size.steps), pairs
    )

    following = np.minimum(np.arange(count) + 1, count - 1)
    restarted = _on_each(_restarted, (Table(found.start[following], found.nodes[following]), found.end))
    rows = (xp.asarray(each)[timeline.stretch] for each in (found.nodes, found.log_prices, restarted, found.end))
    drivers = Drivers(*rows)
    if len(timeline.between):
        own = timeline.stretch[timeline.between]
        left = (ends[own] - times[timeline.rows][timeline.between])[:, None] * np.ones((1, assets))
        share = (left / (ends - starts)[own][:, None])[:, :, None]
        nodes, log_prices, _, end = (each[timeline.between] for each in drivers)
        # As for normal laws, whose variances are linear in time.
        start = xp.where((starts[own] > 0)[:, None, None], xp.asarray(found.start)[own], 1e9 * end)
        scores = end / xp.sqrt(1 - share + share * (end**2 + 1e-6) / (start**2 + 1e-6))
        within = Drivers(nodes, _on_each(lambda rows: earlier(*rows), (Table(nodes, log_prices), left)), nodes, scores)
        place = xp.arange(len(timeline.rows))[:, None] == timeline.between[None]
        chosen, number = place.any(axis=1)[:, None, None], place.argmax(axis=1)
        drivers = Drivers(*(xp.where(chosen, new[number], old) for new, old in zip(within, drivers, strict=True)))
    calendar = Calendar(found.spread, found.strike)
    return drivers._replace(log_prices=drivers.log_prices + log_forwards[:, :, None]), calendar


def _on_each(function: Any, rows: Any) -> Any:
    """A kernel for a batch, on arrays with two leading axes."""
    shape = jax.tree.leaves(rows)[0].shape[:2]
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), rows)
    found = joined(by_chunks(function, flat, BATCH), math.prod(shape))
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), found)


@kernel(shared=True)
def _restarted(rows: tuple[Table, Array]) -> Array:
    """A restart keeps each path's normal score."""
    table, scores = rows
    return table(jnp.asarray(scores))
