"""Bass's martingale between two marginals (Conze and Henry-Labordère, 2021).

From one knot to the next, S / F = f(t, W) for a Brownian motion W. With G the distribution functions on the two knots
and K the heat kernel, that of W's start is the fixed point of A = G₀ ∘ (K * (G₁⁻¹ ∘ (K * A))).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core.arrays import AnyArray
from .._core.kernels import kernel
from .._core.loops import scan
from .._core.normal import normal_cdf, normal_density, normal_score
from .._core.tables import Table, rising

# The error estimate rests on these. A coarsened solution has its nodes this much further apart, takes this share of
# the steps, and leaves the first guess in place where the prices tell this many times more.
_COARSE_SPACING, _COARSE_STEPS, _COARSE_TRUST = 0.3, 0.6, 30.0
# Only speed rests on the rest: a coarsened solution shows what they leave.
_PLAIN_SHARE, _LONGEST_STEP = 0.85, 0.4  # Of the plain iteration in a step, and of any step in the log of a slope.
_SLOPES = (0.2, 4.0)  # The first guess at W's slope in its score stays within these multiples of its median.
#: The iteration tapers off where the calendar spread, or the price, is below this share of the forward.
_LEAST_SPREAD, _LEAST_PRICE = 1e-12, 1e-7
_EDGE, _TAPER = 1.2, 0.4  # And this far from the ends of the scores, over this width.
_SMOOTHING_NODES = 40
_TINY = 1e-280


class Stretch(NamedTuple):
    """W on the way to one knot, at evenly spaced nodes; with leading axes, many.

    Attributes:
        nodes: values of W.
        start: their normal scores just after the knot before.
        end: their normal scores on the knot.
        log_prices: log(S / F) on the knot.
        spread: the least calendar spread from the knot before, as a share of the forward; -1 if none is left.
        strike: its log moneyness.
    """

    nodes: AnyArray
    start: AnyArray
    end: AnyArray
    log_prices: AnyArray
    spread: AnyArray
    strike: AnyArray


class Pair(NamedTuple):
    """The quantiles of log(S / F) on two knots, and the times of the two. The first may be today."""

    before: AnyArray
    after: AnyArray
    start: AnyArray
    end: AnyArray


@kernel(3, 4, 5, shared=True, remembers=True)
def stretches(pairs: Pair, scores: Array, coarse: Array, nodes: int, stride: int, steps: int) -> Stretch:
    """For a batch of pairs, at every `stride`-th of the nodes on which it is solved. `coarse` is 0 or 1."""
    scores, coarse = stop_gradient((scores, coarse))
    found = jax.vmap(lambda pair: _stretch(pair, scores, coarse, (nodes - 1) * stride + 1, steps))(pairs)
    return Stretch._make([*(table[:, ::stride] for table in found[:4]), *found[4:]])


def _stretch(pair: Pair, scores: Array, coarse: Array, count: int, steps: int) -> Stretch:
    """The plain iteration mends only what is finer than the kernel, and so takes as many steps as there are knots.

    What is coarser follows from the calendar spread: at each score it falls with the square of W's slope.
    """
    length, known = pair.end - pair.start, stop_gradient(pair)
    spreads, guess, trust = first_guess(known, scores, coarse)
    ends = slice(None, None, len(scores) - 1)
    reach = jnp.hypot(guess[ends] * (pair.start > 0), scores[ends] * jnp.sqrt(known.end - known.start))
    nodes = (1 + _COARSE_SPACING * coarse) * jnp.linspace(-reach[0], reach[1], count)
    kernel = normal_density((nodes[:, None] - nodes[None]) / jnp.sqrt(length))
    total, before, after = kernel.sum(axis=1), Table(scores, pair.before), Table(scores, pair.after)
    middle = jnp.argmin(abs(nodes))

    def on_knot(start: Array) -> tuple[Array, Array]:
        end = normal_score(*(normal_cdf(jnp.stack([start, -start])) @ kernel))
        end = jnp.where(pair.start > 0, end, nodes / jnp.sqrt(length))
        return end, after.evenly(end)

    def improve(state: tuple[Array, ...], live: Array) -> tuple[tuple[Array, ...], None]:
        start, *reading = state[0], *on_knot(state[0])
        wanted, slope = jax.jvp(before.evenly, (start,), (jnp.ones(count),))
        prices = jnp.maximum(kernel @ jnp.exp(jnp.minimum(reading[1], -np.log(_TINY))) / total, _TINY)
        fixed, widths = stop_gradient(start), jnp.diff(start)
        mass, between = normal_density(fixed) * jnp.asarray(jnp.gradient(fixed)), (fixed[1:] + fixed[:-1]) / 2
        targets = jnp.exp(jnp.clip(wanted, np.log(_TINY), -np.log(_TINY)))
        prices = prices * (mass @ targets) / (mass @ prices)
        excess = mass * (prices - targets)
        excess = jnp.where(between < 0, jnp.cumsum(excess)[:-1], -jnp.cumsum(excess[::-1])[-2::-1])
        spread = jnp.exp(jnp.interp(between, scores, jnp.log(jnp.maximum(spreads, _LEAST_SPREAD))))
        plain = jnp.diff(jnp.log(prices / targets) / jnp.maximum(stop_gradient(slope), 1e-9)) / widths
        step = jnp.clip(_PLAIN_SHARE * plain - excess / (2 * spread), -_LONGEST_STEP, _LONGEST_STEP)
        moves = jnp.cumsum(jnp.pad(widths * jnp.expm1(live * jnp.interp(between, scores, trust) * step), (1, 0)))
        return (start + moves - moves[middle], *reading), None

    # The last round only reads the result.
    lives = (np.arange(steps + 1) < steps * (1 - (1 - _COARSE_STEPS) * coarse)).astype(float)
    start = Table(guess, scores)(nodes)
    (start, end, log_prices), _ = scan(jax.checkpoint(improve, prevent_cse=False), (start,) * 3, lives)
    return Stretch(nodes, start, end, rising(log_prices), *least_spread(pair, scores, spreads))


def least_spread(pair: Pair, scores: Array, spreads: Array) -> tuple[Array, Array]:
    """The last two fields of a `Stretch`. Near the money a spread of zero is no better than one below."""
    spreads = jnp.where((abs(scores) < 1) & (spreads < _LEAST_SPREAD), spreads - 1, spreads)
    spreads = jnp.where(pair.start > 0, spreads, 0)
    return spreads.min(), stop_gradient(pair.after)[jnp.argmin(spreads)]


def first_guess(pair: Pair, scores: Array, coarse: Array) -> tuple[Array, Array, Array]:
    """At each score: the calendar spread, W's start in the limit of near knots, and how far to trust the iteration.

    The spread is the gap between the two laws' means below their quantiles. The guess is exact for flat smiles.
    """
    laws, spacing, side = jnp.stack([pair.before, pair.after]), scores[1] - scores[0], jnp.where(scores < 0, 1.0, -1.0)
    terms = jnp.exp(laws - scores[None] ** 2 / 2) * (spacing / np.sqrt(2 * np.pi))
    means = jnp.where(scores[None] < 0, jnp.cumsum(terms, axis=1), jnp.cumsum(terms[:, ::-1], axis=1)[:, ::-1])
    means = jnp.maximum(means - terms / 2, _TINY)
    spreads = side * (means[0] - means[1])

    slopes, logs = jnp.maximum(jnp.asarray(jnp.gradient(laws, axis=1)) / spacing, 1e-12), jnp.log(means)
    hazard = jnp.exp(laws.mean(axis=0) - logs.mean(axis=0)) * normal_density(scores)
    squares = (pair.end - pair.start) * slopes[0] ** 2 / slopes.sum(axis=0) * hazard
    squares = jnp.maximum(squares / jnp.maximum(side * (logs[0] - logs[1]), 1e-12), 1e-12)

    wary = 1 + (_COARSE_TRUST - 1) * coarse
    inside = jnp.minimum(scores - scores[0], scores[-1] - scores) - _EDGE
    told = jnp.minimum(jnp.log(jnp.maximum(spreads, _TINY) / _LEAST_SPREAD), pair.after - np.log(_LEAST_PRICE))
    trust = jnp.clip(jnp.minimum(inside / _TAPER, (told - jnp.log(wary)) / np.log(_COARSE_TRUST)), 0, 1)

    # Past where it is trusted, the slope stays as it was, and all of it is smoothed a little.
    near = jnp.exp(-abs(scores[:, None] - scores[None]) / (2 * spacing)) * (trust + _TINY)[None]
    logs = near @ jnp.log(squares) / (2 * near.sum(axis=1))
    middle = jnp.argmin(abs(scores))
    slope = jnp.exp(jnp.clip(logs, *(logs[middle] + np.log(_SLOPES))))
    # From today nothing is solved for, but the iteration runs all the same, and its derivatives must stay finite.
    slope = jnp.where(pair.start > 0, slope, jnp.sqrt(pair.end))
    guess = (jnp.cumsum(slope) - slope / 2) * spacing
    return spreads, guess - jnp.interp(0.0, scores, guess), trust * (pair.start > 0)


@kernel(shared=True, remembers=True)
def earlier(prices: Table, time: Array) -> Array:
    """For a batch of tables of log f on a knot, the same this much `time` before it."""
    points, weights = np.polynomial.hermite_e.hermegauss(_SMOOTHING_NODES)
    at = prices.x[:, :, None] + jnp.sqrt(time)[:, None, None] * points[None, None]
    values = prices.evenly(at.reshape(len(at), -1)).reshape(at.shape)
    return jax.vmap(rising)(jax.nn.logsumexp(values + np.log(weights / weights.sum())[None, None], axis=2))
