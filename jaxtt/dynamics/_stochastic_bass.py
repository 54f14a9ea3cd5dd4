"""Bass's martingale on one asset, with Heston's log price X in place of the Brownian motion.

On a knot S / F = f(X). Before it, S / F is the mean of that given X and the variance v. On the knot before, X restarts
so that S does not jump. The fixed point is f = G⁻¹ ∘ (the distribution function of X), with G that of the smile. Each
knot starts from the joint law of S and v on the one before, so they are solved in turn.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core.arrays import AnyArray
from .._core.kernels import kernel
from .._core.loops import repeated, scan
from .._core.normal import normal_cdf, normal_score
from .._core.tables import Table, rising
from ._bass import Pair, first_guess, least_spread
from ._variance import Generator, Variance, VarianceAxis

# The error estimate rests on these. X's nodes reach so many normal scores, and its law is believed up to the second
# figure, tapering off over the third. A coarse solution has its nodes this much further apart, believes this many
# scores less, and takes this share of the steps.
_REACH, TRUSTED, _TAPER = 6.3, 4.9, 0.5
_COARSE_SPACING, _COARSE_TRUST, _COARSE_STEPS = 0.35, 0.4, 0.65
# Only speed rests on the rest: the residual and a coarse solution show what they leave.
_SHARE, _LONGEST_STEP = 0.8, 0.5  # Of the correction that a step takes, and the most that it moves the log of a slope.
_FURTHEST_SLOPE = 2.5  # The log of a slope stays this near its first guess, so that noise cannot stretch the nodes.
_MARGIN = 0.06  # The share of the nodes at each end over which a distribution function is brought to its limit.
_FILTER_POWER = 12  # A series is damped by exp(−36·this power of its share of the top frequency).
_FLOOR = 0.01  # Where round-off hides a mean of f, it is taken for this share of f.
#: A mean takes f to level off at exp(this), or its round-off would swamp the low prices. The law is believed up to
#: the second figure below that.
_HIGHEST, _CLEAR, _SHARP = 11.0, 3.0, 4.0
_FELT_SPREAD = 1e-6  # On the right, a smaller calendar spread is lost in the error of a put that is deep in the money.
_LEAST = 0.1  # A smaller ratio to the smile's density or spread is taken for noise.
#: No price is below the first figure times exp(the second times its score), so that none is lost in round-off. Below
#: the third a path is as good as dead, and no contract tells it from one at the fourth.
_LEAST_PRICE, _LEAST_RISE, _DEAD, _FELT_PRICE = 3e-8, 0.3, 1e-6, 1e-3
_SPAN = 14.0  # A step reaches so many times its deviation and the length of its tail.
_MEASURED = np.array([-4.3, -3.8])  # Left of the first, measured scores go on along the line through these two.
_NEWTON_STEPS, _TINY = 2, 1e-200


class Driver(NamedTuple):
    """One asset's X, which has the volatility √v and this correlation `rho` with the variance."""

    variance: Variance
    rho: AnyArray

    def loads(self, u: Array) -> tuple[Array, Array]:
        return u * (u + 1j), u * self.rho

    def steps(self, u: Array, variances: Array, time: Array) -> Array:
        """φ of a step from each of the `variances`, (variances, frequencies), with a filter against ringing."""
        level, rate = self.variance.riccati(*self.loads(u), time)
        return jnp.exp((level + _log_filter(len(u)))[None] + rate[None] * variances[:, None])

    def mean_prices(self, prices: Table, variances: Array, time: Array) -> Array:
        """From a table of log f, the log of its mean this much `time` before, (variances, nodes)."""
        count, spacing = len(prices.x), prices.x[1] - prices.x[0]
        values = jnp.pad(
            jnp.exp(prices.y - jax.nn.softplus(_SHARP * (prices.y - _HIGHEST)) / _SHARP),
            (count // 2, count - count // 2),
            mode="edge",
        )
        rise, places = (values[-1] - values[0]) / len(values), np.arange(len(values))
        series = jnp.fft.rfft(values - rise * places)[None] * self.steps(
            _frequencies(len(values), spacing), variances, time
        )
        drift = -self.variance._replace(v0=variances).mean_area(time)[:, None] / 2
        means = (jnp.fft.irfft(series) + rise * (places[None] + drift / spacing))[:, count // 2 :][:, :count]
        floor = _FLOOR * jnp.exp(jnp.minimum(prices.y, _HIGHEST)[None] + drift)
        return jnp.log(jnp.where(means > floor, means, floor))


class Joint(NamedTuple):
    """The law of S and v on a knot: each variance node's share of the chance that asinh(log(S / F) / unit) is `below`
    each of some even `places`, (nodes, places). The `correction` is what the knot's first guess needed.
    """

    unit: AnyArray
    places: AnyArray
    below: AnyArray
    correction: AnyArray

    @classmethod
    def today(cls, layers: int, count: int, scores: int) -> "Joint":
        """The first knot does not read it, but its derivatives must stay finite."""
        places = np.linspace(-1, 1, count)
        return cls(np.ones(()), places, np.tile((places + 1) / 2 / layers, (layers, 1)), np.zeros(scores - 1))

    def at(self, log_prices: Array) -> Array:
        places = jnp.clip(jnp.arcsinh(log_prices / self.unit), self.places[0], self.places[-1])
        return Table(self.places[None], self.below).evenly(places)


class Knot(NamedTuple):
    """X on one knot, at evenly spaced nodes.

    Attributes:
        scores, log_prices: their normal scores, and log(S / F).
        residual: how far a probability is from the smile's.
        spread, strike: as for a `Stretch`.
    """

    nodes: AnyArray
    scores: AnyArray
    log_prices: AnyArray
    residual: AnyArray
    spread: AnyArray
    strike: AnyArray


def _log_filter(count: int) -> np.ndarray:
    return -36 * np.linspace(0, 1, count) ** _FILTER_POWER


def _frequencies(count: int, spacing: Array) -> Array:
    return 2 * np.pi * np.arange(count // 2 + 1) / (count * stop_gradient(spacing))


def _transform(below: Array, total: Array, u: Array, spacing: Array) -> Array:
    """From rows of distribution functions that rise to their `total`, the Fourier series of their densities."""
    count = below.shape[1]
    inside = np.sin(np.pi / 2 * np.minimum(np.arange(count) / (_MARGIN * count), 1)) ** 2
    below = inside[None] * (total - inside[None, ::-1] * (total - below))
    series = jnp.fft.rfft(below - total * (np.arange(count) / count)[None]) * (1j * u * spacing)[None]
    return jnp.where((np.arange(len(u)) == 0)[None], total, series)


def _integral(series: Array, u: Array, spacing: Array) -> Array:
    """Its inverse."""
    waves = jnp.fft.irfft(series * (-1j / (u.at[0].set(np.inf) * spacing))[None])
    return waves - waves[:, :1] + series[:, :1].real * (np.arange(waves.shape[1]) / waves.shape[1])[None]


class _Measured(NamedTuple):
    """What one guess gives.

    Attributes:
        quantiles: X's at the scores, by the guess; and `below`, its true chance of ending below each.
        prices, scores: the guess's at even nodes; and `at_nodes`, the true chances there.
        start: the Fourier series of X's law just after the knot before, for each variance.
    """

    quantiles: Array
    below: Array
    prices: Table
    scores: Array
    at_nodes: Array
    start: Array


class _FixedPoint:
    """The unknowns are X's quantiles at the `scores`: their median, and the logs of their slopes in the log price."""

    def __init__(
        self,
        driver: Driver,
        axis: VarianceAxis,
        before: Joint,
        pair: Pair,
        scores: Array,
        trusted: Array,
        coarse: Array,
    ) -> None:
        self._driver, self._axis, self._before, self._scores, self._coarse = driver, axis, before, scores, coarse
        self.length, self._is_first = pair.end - pair.start, pair.start <= 0
        self.logs = jnp.logaddexp(pair.after, np.log(_LEAST_PRICE) + _LEAST_RISE * scores)
        self._rises, self._step, self._middle = jnp.diff(self.logs), scores[1] - scores[0], jnp.argmin(abs(scores))
        self.unit = stop_gradient(self._rises[self._middle]) / self._step
        variance, pair, logs = stop_gradient((driver.variance, pair, self.logs))
        self.spreads, guess, trust = first_guess(pair, scores, coarse)

        between = scores[1:] - self._step / 2
        trust = jnp.where(self._is_first, 1, trust[1:]) * jnp.clip(_HIGHEST - _CLEAR - logs[1:], 0, 1)
        self._trust = trust * jnp.clip((trusted - _COARSE_TRUST * coarse - abs(between)) / _TAPER, 0, 1)
        nearest = jnp.exp(-abs(between[:, None] - between[None]) / (2 * self._step)) * (self._trust + _TINY)[None]
        self._nearest = nearest / nearest.sum(axis=1, keepdims=True)
        self._spread = jnp.maximum((self.spreads[1:] + self.spreads[:-1]) / 2, _TINY) + (between > 0) * _FELT_SPREAD

        length, area = pair.end - pair.start, variance.mean_area(pair.end) - variance.mean_area(pair.start)
        widths = jnp.hypot(jnp.diff(guess) * ~self._is_first / jnp.sqrt(length), self._step) * jnp.sqrt(area)
        self.first, self.median = self.held_beyond(jnp.log(widths / jnp.diff(logs))), -area / 2 * self._is_first
        self._dead = jnp.interp(np.log(_DEAD), logs, scores)
        self._past_dead = _SPAN * (jnp.sqrt(area) + variance.vol_of_vol * variance.duration(length))

    def held_beyond(self, slopes: Array) -> Array:
        """Where the law is not believed, the slope stays as it was."""
        return self._trust * slopes + (1 - self._trust) * (self._nearest @ slopes)

    def _nodes(self, quantiles: Array) -> Array:
        """Paths whose price is all but 0 restart far to the left, so the nodes reach a whole step past them."""
        low, high, dead = jnp.interp(jnp.array([-_REACH, _REACH, self._dead]), self._scores, stop_gradient(quantiles))
        low = jnp.minimum(low, dead - self._past_dead * jnp.clip(self._dead + _REACH, 0, 1))
        more = (high - low) * (_MARGIN + _COARSE_SPACING * self._coarse / 2)
        return jnp.linspace(low - more, high + more, len(self._before.places))

    def measured(self, slopes: Array, median: Array) -> _Measured:
        driver, variances, before = self._driver, self._axis.nodes, self._before
        quantiles = jnp.cumsum(jnp.pad(jnp.exp(slopes) * self._rises, (1, 0)))
        nodes = self._nodes(quantiles := quantiles - quantiles[self._middle] + median)
        scores, spacing = Table(quantiles, self._scores)(nodes), nodes[1] - nodes[0]
        prices, u = Table(nodes, Table(self._scores, self.logs).evenly(scores)), _frequencies(len(nodes), spacing)
        start = before.at(driver.mean_prices(prices, variances, self.length))
        today = self._axis.weights(driver.variance.v0)[:, None] * jnp.exp(1j * u * nodes[0])[None]
        start = jnp.where(self._is_first, today, _transform(start, before.below[:, -1:], u, spacing))
        series = jnp.sum(start * driver.steps(u, variances, self.length).conj(), axis=0)
        at_nodes = _integral(series[None] / series[0].real, u, spacing)[0]
        below = Table(nodes, at_nodes).evenly(jnp.clip(quantiles, nodes[0], nodes[-1]))
        return _Measured(quantiles, below, prices, scores, at_nodes, start)

    def improved(self, slopes: Array, median: Array, found: _Measured) -> tuple[Array, Array]:
        """The plain iteration mends only what is finer than one step. What is coarser follows from each put's excess
        over the smile's price, since the calendar spread falls with the square of the slope."""
        reached = normal_score(jnp.maximum(found.below, _TINY), jnp.maximum(1 - found.below, _TINY))
        pace, misses = jnp.diff(reached) / self._step, found.below - normal_cdf(self._scores)
        misses *= jnp.exp(jnp.minimum(self.logs, _HIGHEST))
        cells = (misses[1:] + misses[:-1]) / 2 * self._rises * (self._trust > 0)
        excess = (jnp.cumsum(cells) - cells / 2) / self._spread * ~self._is_first
        step = jnp.log(jnp.maximum(1 + excess, _LEAST)) / 2 - jnp.log(jnp.where(pace > _LEAST, pace, 1))
        slopes += jnp.clip(jnp.where(self._is_first, 1, _SHARE) * step, -_LONGEST_STEP, _LONGEST_STEP)
        slopes = self.held_beyond(jnp.clip(slopes, self.first - _FURTHEST_SLOPE, self.first + _FURTHEST_SLOPE))
        shift = jnp.clip(reached - self._scores, -1, 1)[:-1] * jnp.diff(found.quantiles) / self._step
        return slopes, median - self._is_first * shift[self._middle]


@kernel(0, shared=True, remembers=True)
def next_knot(
    steps: int,
    driver: Driver,
    axis: VarianceAxis,
    before: Joint,
    pair: Pair,
    scores: Array,
    trusted: Array,
    coarse: Array,
) -> tuple[Knot, Joint]:
    """After so many `steps` of the iteration, which believes the law up to the `trusted` score. `coarse` is 0 or 1."""
    axis, scores, trusted, coarse = stop_gradient((axis, scores, trusted, coarse))
    problem = _FixedPoint(driver, axis, before, pair, scores, trusted, coarse)

    def improve(state: tuple, live: Array) -> tuple[tuple, None]:
        found = problem.measured(*state[0])
        return (
            jax.tree.map(
                functools.partial(jnp.where, live), problem.improved(state[0][0], state[0][1], found), state[0]
            ),
            found,
        ), None

    guess = problem.held_beyond(problem.first + before.correction), problem.median
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.measured, *guess))
    lives = np.arange(steps + 1) < steps * (1 - (1 - _COARSE_STEPS) * coarse)  # The last round only reads the result.
    (slopes, _), found = scan(jax.checkpoint(improve, prevent_cse=False), (guess, empty), lives)[0]

    found = found._replace(prices=Table(found.prices.x, rising(found.prices.y)))
    residual = jnp.where(problem.logs > np.log(_FELT_PRICE), abs(found.below - normal_cdf(scores)), 0).max()
    own, residual = stop_gradient((_true_scores(found), residual))
    knot = Knot(found.prices.x, own, found.prices.y, residual, *least_spread(pair, scores, problem.spreads))
    return knot, Joint(problem.unit, *_joint(driver, axis, found, problem.length, problem.unit), slopes - problem.first)


def _true_scores(found: _Measured) -> Array:
    """The guess's, but on the left those that were measured if they are higher, as where dead paths have spread."""
    nodes, chances = found.prices.x, jax.lax.cummax(jnp.clip(found.at_nodes, _TINY, 0.5))
    scores = normal_score(chances, 1 - chances)
    outer, inner = jnp.interp(_MEASURED, scores, nodes)
    line = _MEASURED[0] + (nodes - outer) * (_MEASURED[1] - _MEASURED[0]) / (inner - outer + _TINY)
    return jnp.maximum(found.scores, jnp.where(nodes < outer, line, jnp.where(chances < 0.5, scores, -np.inf)))


def _joint(driver: Driver, axis: VarianceAxis, found: _Measured, length: Array, unit: Array) -> tuple[Array, Array]:
    """A `Joint`'s table after a step of this `length`.

    What its marginal lacks of the smile's is put right, or a miss in a tail would grow from knot to knot.
    """
    prices = found.prices
    count, spacing = len(prices.x), prices.x[1] - prices.x[0]
    u = _frequencies(count, spacing)
    matrices = Generator.of(driver.variance, axis, *driver.loads(u)).propagators(length)
    series = jnp.einsum("jf,fjk->kf", found.start, matrices.conj()) * np.exp(_log_filter(len(u)))[None]
    below = _integral(series, u, spacing)
    below += series[:, :1].real * (normal_cdf(found.scores) - below.sum(axis=0))[None]
    low, high = jnp.arcsinh(stop_gradient(prices.y[:: count - 1]) / unit)
    places = jnp.linspace(low, high, count)
    at = jnp.broadcast_to(inverted(prices, unit * jnp.sinh(places)), (axis.count, count))
    return places, Table(prices.x[None], below).evenly(at)


def inverted(table: Table, values: Array) -> Array:
    """Where an even table, which may have flat parts, reaches these `values`. It is at an end if it never does."""
    known = stop_gradient(table)
    slope = jnp.maximum(jnp.interp(stop_gradient(values), known.y, jnp.asarray(jnp.gradient(known.y))), 1e-9) / (
        known.x[1] - known.x[0]
    )
    rough, cell = jnp.interp(stop_gradient(values), known.y, known.x), known.x[1] - known.x[0]

    def newton(at: Array) -> Array:
        found, own = jax.jvp(table.evenly, (at,), (jnp.ones_like(at),))
        return jnp.clip(at + (values - found) / jnp.maximum(own, slope / 2), rough - cell, rough + cell)

    return repeated(newton, rough, _NEWTON_STEPS)
