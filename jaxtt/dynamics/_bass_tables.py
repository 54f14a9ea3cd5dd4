"""The tables of Bass's model: prices as increasing functions of Brownian motions W that restart on each knot.

They are made for one asset and a few intervals at a time, by kernels that remember their results. So a later contract
on the same smile and knots finds them made, whatever the spots and the other assets.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, held, is_traced, namespace, round_up, rows_at
from .._core.batches import by_chunks, joined
from .._core.conditions import Refusal
from .._core.kernels import fetch, kernel
from .._core.limits import Limits
from .._core.tables import Table
from ..market._marginals import BATCH, Laws
from ._bass import Pair, Stretch, earlier, stretches
from ._timeline import Timeline
from ._transition import PriceTables

# Only speed rests on these. W's nodes span about so many roots of the time. They are at most these shares of a
# step's deviation and of that at its start apart, and at each level their number and the iterations grow by these.
_SPAN, _OF_STEP, _OF_START, _NODES = 25.0, 0.68, 0.5, 192
_MORE_NODES, _STEPS, _MORE_STEPS = 1.5, 12, 8
_TRIAL_PATHS = 1024  # The error of sampling rests on this: the paths on which two sets of tables are compared.
#: Only refusals rest on this. A calendar spread further below zero, as a share of the forward, is arbitrage.
_CALENDAR_SLACK = 1e-4
_INSTANT = 1e-18  # A date of today counts as this share of the first knot.


class TableSize(NamedTuple):
    """A table's nodes follow from its `level` alone. Where knots lie close, it is solved on `stride` times as many."""

    level: int
    stride: int

    @classmethod
    def of(cls, knots: np.ndarray, level: int) -> "TableSize":
        spacing = np.minimum(_OF_STEP * np.diff(knots) ** 0.5, _OF_START * knots[:-1] ** 0.5)
        return cls(level, round_up(np.max(_SPAN * knots[1:] ** 0.5 / spacing, initial=_NODES) / _NODES))

    @property
    def nodes(self) -> int:
        return round(_NODES * _MORE_NODES**self.level)

    @property
    def steps(self) -> int:
        return _STEPS + _MORE_STEPS * self.level

    def memory(self) -> float:
        """Of a batch's heat kernels, and their copies."""
        return 8.0 * 3 * BATCH * (self.nodes * self.stride) ** 2

    def require(self, limits: Limits) -> None:
        if passed := limits.passed(memory=self.memory()):
            raise Refusal(f"Two knots are so close that their tables need {passed}. Give the model fewer knots.")

    def work(self, stretches: int) -> float:
        return 20.0 * stretches * self.steps * (self.nodes * self.stride) ** 2


def distance(one: PriceTables, two: PriceTables, times: np.ndarray) -> float:
    """On the host: how far apart the prices are on the same paths, in deviations, summed over the assets."""
    normals = np.random.default_rng(0).standard_normal((*one.nodes.shape[:2], _TRIAL_PATHS))
    gaps = fetch(_gaps(one, two, np.diff(times, prepend=0)[:, None, None] ** 0.5 * normals))
    later = times > 0
    return float(np.sum(np.max(gaps[later] / one._deviations()[later], axis=0)))


@kernel()
def _gaps(one: PriceTables, two: PriceTables, steps: Array) -> Array:
    first, second = jnp.exp(
        jax.lax.map(lambda each: each._along(steps), jax.tree.map(lambda *both: jnp.stack(both), one, two))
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


def tables_of(
    laws: Laws, timeline: Timeline, times: AnyArray, size: TableSize, coarse: AnyArray
) -> tuple[PriceTables, Calendar]:
    """On the rows of a timeline, from the `laws` on its knots and its pool of `times`."""
    quantiles = laws.marginals.quantiles
    xp, (count, assets, _) = namespace(quantiles, times, timeline.rows), quantiles.shape
    ends, previous = rows_at(times, timeline.knots), np.maximum(np.arange(count) - 1, 0)
    starts, ones = xp.concatenate([np.zeros(1), ends[:-1]]), np.ones((1, assets))
    pairs = Pair(quantiles[previous], quantiles, starts[:, None] * ones, ends[:, None] * ones)
    found: Stretch = by_asset(
        lambda rows: stretches(rows, laws.scores, coarse, size.nodes, size.stride, size.steps), pairs
    )

    following = np.minimum(np.arange(count) + 1, count - 1)
    restarts = by_asset(restarted, (Table(found.start[following], found.nodes[following]), found.end))
    tables = rows_at(PriceTables(found.nodes, found.log_prices, restarts, held(found.end)), timeline.stretch)
    if len(timeline.between):
        own = rows_at(timeline.stretch, timeline.between)
        nodes, log_prices, _, end = rows_at(tables, timeline.between)
        left = (rows_at(ends, own) - rows_at(times, rows_at(timeline.rows, timeline.between)))[:, None] * ones
        first, last, start = rows_at(held((starts, ends, found.start)), own)
        scores = _scores_between(first, last, last - held(left)[:, 0], start, end)
        prices = by_asset(lambda rows: earlier(*rows), (Table(nodes, log_prices), left))
        place = xp.arange(len(timeline.rows))[:, None] == timeline.between[None]
        within = rows_at(PriceTables(nodes, prices, nodes, scores), place.argmax(axis=1))
        tables = jax.tree.map(lambda new, old: xp.where(place.any(axis=1)[:, None, None], new, old), within, tables)
    return tables, Calendar(*held((found.spread, found.strike)))


def _scores_between(first: AnyArray, last: AnyArray, now: AnyArray, start: AnyArray, end: AnyArray) -> AnyArray:
    """From the scores at the `start` and the `end` of each interval. For normal laws they are linear in time^−½."""
    xp = namespace(first, now, start, end)
    first, last, now = (each[:, None, None] for each in (first, last, xp.maximum(now, _INSTANT * last)))
    before = xp.where(first > 0, first, last / 4)  # Any earlier time will do for the law that starts today.
    start = xp.where(first > 0, start, 2 * end)
    return end + (start - end) * (now**-0.5 - last**-0.5) / (before**-0.5 - last**-0.5)


def by_asset(function: Callable[[Any], Any], rows: Any) -> Any:
    """A kernel for a batch, on arrays (intervals, d, ...). On the host no batch mixes two assets."""
    count, assets = jax.tree.leaves(rows)[0].shape[:2]
    length = count if is_traced(rows) else BATCH * math.ceil(count / BATCH)
    index = np.tile(np.minimum(np.arange(length), count - 1), assets), np.repeat(np.arange(assets), length)
    found = joined(by_chunks(function, jax.tree.map(lambda leaf: leaf[index], rows), BATCH))
    return rows_at(found, np.arange(count)[:, None] + length * np.arange(assets)[None])


@kernel(shared=True, remembers=True)
def restarted(rows: tuple[Table, Array]) -> Array:
    """A restart keeps each path's normal score."""
    table, scores = rows
    return table(jnp.asarray(scores))
