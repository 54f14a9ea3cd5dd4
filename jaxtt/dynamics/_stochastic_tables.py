"""The tables of local stochastic volatility: prices and restarts as functions of each log price X and the variance."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, held, namespace, round_up, rows_at
from .._core.conditions import Refusal
from .._core.kernels import fetch, is_tracing, kernel
from .._core.limits import Limits
from .._core.loops import scan
from .._core.tables import Table, rising
from ..market._marginals import Laws
from ._bass import Pair
from ._bass_tables import Calendar, by_asset, restarted
from ._stochastic_bass import TRUSTED, Driver, Joint, Knot, inverted, next_knot
from ._timeline import Timeline
from ._transition import PriceTables, Transition
from ._variance import Variance, VarianceAxis

# Only speed rests on these. X has at least so many nodes. With each level it has this many times more, and so many
# more scores are believed.
_FEWEST_NODES, _MORE_NODES, _MORE_TRUST = 512, 1.4, 0.25
#: They span so many deviations and so many lengths of a tail. They resolve φ until it falls to exp(−this), but no
#: further than so many reciprocal deviations, and so many of one step's.
_SPAN, _TAILS, _DECAY, _FURTHEST, _STEP_BANDWIDTH = 15.0, 14.0, 14.0, 200.0, 9.0
_STEPS, _MORE_STEPS = 11, 5  # The iterations, and how many more with each level.
#: The variance has a multiple of so many nodes, one more with each level; and the second figure for each time that the
#: root of its axis grows by its first value, and the third besides.
_LAYERS, _PER_LENGTH, _FEWEST_LAYERS = 8, 16.0, 6.0
#: The error estimate rests on these: the tail exponent of the variance's range, how much more with each level, and how
#: much less in a coarse solution. Too few of its nodes show in the residual.
_TAIL_EXPONENT, _MORE_TAIL, _COARSE_TAIL = 11.5, 1.5, 2.5


class StochasticSize(NamedTuple):
    """As a `TableSize`, with the counts of X's nodes and of the variance's."""

    level: int
    nodes: int
    layers: int

    @classmethod
    def resolving(cls, driver: Any, knots: np.ndarray, level: int) -> "StochasticSize":
        """X's law has long tails, and a narrow peak of the paths whose variance stays low. Every step counts too."""
        variance, rho, steps = driver._variance, abs(driver.rho).max(), np.diff(knots, prepend=0)
        areas = variance.mean_area(knots)
        lengths = _SPAN * np.sqrt(areas) + _TAILS * variance.vol_of_vol * variance.duration(knots) * (1 + rho)
        u = np.geomspace(1, _FURTHEST, 64)[:, None] / np.sqrt(areas)[None]
        level_term, rate = variance.riccati(u * (u + 1j), -rho * u, knots[None])
        highest = np.where((level_term + variance.v0 * rate).real > -_DECAY, u, 0).max(axis=0)
        highest = np.maximum(highest, _STEP_BANDWIDTH / np.sqrt(areas * steps / knots))
        nodes = round_up(max(np.max(lengths * highest) / np.pi, _FEWEST_NODES) * _MORE_NODES**level)
        low, high = _axis(variance, knots[-1], _TAIL_EXPONENT, 2).ends
        return cls(
            level, nodes, _LAYERS * (level + math.ceil((_FEWEST_LAYERS + _PER_LENGTH * (high / low - 1)) / _LAYERS))
        )

    @property
    def steps(self) -> int:
        return _STEPS + _MORE_STEPS * self.level

    def memory(self) -> float:
        """Of the matrices of one step, and their copies."""
        return 8.0 * 6 * self.nodes * self.layers**2

    def require(self, limits: Limits) -> None:
        if passed := limits.passed(memory=self.memory()):
            raise Refusal(f"The tables of the smiles need {passed}. Give the model fewer knots, or a lower vol_of_vol.")

    def work(self, stretches: int) -> float:
        return stretches * self.nodes * self.layers * (5e3 * self.steps + 100.0 * self.layers**2)


def _axis(variance: Variance, horizon: AnyArray, tail_exponent: AnyArray, count: int) -> VarianceAxis:
    return VarianceAxis.holding(variance, (variance.v0, variance.v0), horizon, tail_exponent, count)


class _Row(NamedTuple):
    """One asset on one date: its `own` knot's table, and that of the knot `ahead`, which is a `time` away."""

    own: Table
    ahead: Table
    time: AnyArray
    is_knot: AnyArray
    rho: AnyArray


class StochasticTables(NamedTuple):
    """Attributes:
    usual: the tables that the prices would have at a variance of 0. They lay out the grids.
    rows: from which those at any variance follow, (dates, d).
    axis: on which the knots were solved.
    residual: how far a probability may be from a smile's.
    between: the dates that are on no knot, where alone the prices depend on the variance.
    """

    usual: PriceTables
    rows: _Row
    variance: Variance
    axis: VarianceAxis
    residual: AnyArray
    between: AnyArray

    @property
    def is_on_knots(self) -> bool:
        return len(self.between) == 0

    def at(self, variances: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The log prices and the restarts, (dates, variances, d, nodes) each."""
        found = by_asset(functools.partial(_at, self.variance, variances), self.rows)
        return tuple(namespace(each).swapaxes(each, 1, 2) for each in found)  # type: ignore[return-value]


class LayeredTransition(NamedTuple):
    """A transition whose `tables` depend on the variance."""

    transition: Transition
    tables: StochasticTables


@kernel(shared=True, remembers=True)
def _at(variance: Variance, variances: Array, rows: _Row) -> tuple[Array, Array]:
    def one(row: _Row) -> tuple[Array, Array]:
        means = jax.vmap(rising)(Driver(variance, row.rho).mean_prices(row.ahead, held(variances), row.time))
        starts = jax.vmap(lambda own: inverted(Table(row.ahead.x, own), row.own.y))(means)
        return jnp.where(row.is_knot > 0, row.own.y[None], means), jnp.where(row.is_knot > 0, starts, row.own.x[None])

    return jax.vmap(one)(rows)


def stochastic_tables(
    laws: Laws, timeline: Timeline, times: AnyArray, size: StochasticSize, coarse: AnyArray, driver: Any
) -> tuple[StochasticTables, Calendar]:
    """As `tables_of`, for a `driver` under Heston."""
    quantiles, variance, ends = laws.marginals.quantiles, driver._variance, rows_at(times, timeline.knots)
    xp, (count, assets, _) = namespace(quantiles, times, timeline.rows, *variance, driver.rho), quantiles.shape
    starts, known = xp.concatenate([np.zeros(1), ends[:-1]]), held(variance)
    tail_exponent = _TAIL_EXPONENT + _MORE_TAIL * size.level - _COARSE_TAIL * coarse
    axis = _axis(known, held(ends)[-1], tail_exponent, size.layers)

    def knots_of(rho: AnyArray, own: AnyArray) -> Knot:
        def advance(before: Joint, pair: Pair) -> tuple[Joint, Knot]:
            trusted = np.float64(TRUSTED + _MORE_TRUST * size.level)
            return next_knot(size.steps, Driver(variance, rho), axis, before, pair, laws.scores, trusted, coarse)[::-1]

        joint, pairs = (
            Joint.today(size.layers, size.nodes, len(laws.scores)),
            Pair(own[np.maximum(np.arange(count) - 1, 0)], own, starts, ends),
        )
        if is_tracing():
            return scan(advance, joint, pairs)[1]
        found = []
        for number in range(count):
            joint, knot = advance(joint, rows_at(pairs, number))
            found.append(fetch(knot))
        return jax.tree.map(lambda *each: np.stack(each), *found)

    if is_tracing():
        knots = jax.tree.map(
            lambda each: each.swapaxes(0, 1),
            jax.lax.map(lambda own: knots_of(*own), (driver.rho, jnp.swapaxes(quantiles, 0, 1))),
        )
    else:
        each = [knots_of(driver.rho[asset], quantiles[:, asset]) for asset in range(assets)]
        knots = jax.tree.map(lambda *own: np.stack(own, axis=1), *each)

    prices, ones = Table(held(knots.nodes), knots.log_prices), np.ones((len(timeline.rows), assets))
    is_knot = ~(xp.arange(len(timeline.rows))[:, None] == timeline.between[None]).any(axis=1)
    ahead = xp.minimum(timeline.stretch + is_knot, count - 1)
    own, later = rows_at(prices, timeline.stretch), rows_at(prices, ahead)
    time = rows_at(ends, ahead) - rows_at(times, timeline.rows)
    rows = _Row(own, later, time[:, None] * ones, is_knot[:, None] * ones, driver.rho[None] * ones)
    restarts = by_asset(restarted, held((later.inverse(), own.y)))
    restarts = xp.where(is_knot[:, None, None], restarts, own.x)
    usual = PriceTables(own.x, own.y, restarts, rows_at(held(knots.scores), timeline.stretch))
    return StochasticTables(
        usual, rows, variance, axis, held(knots.residual).sum(axis=0).max(), timeline.between
    ), Calendar(*held((knots.spread, knots.strike)))
