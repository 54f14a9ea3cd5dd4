"""The law that a formula for the implied volatility describes, with tails where the formula has arbitrage.

Arrays with a first axis of two run over the low side and the high side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from .._core.arrays import AnyArray
from .._core.derivatives import by_jacobian
from .._core.loops import scan
from .._core.normal import normal_cdf, normal_density, normal_score
from ._slice import Marginal, Slice

_SIDES = np.array([-1.0, 1.0])
# The model rests on these. Where a side has arbitrage, the formula is kept as far as the mean price beyond a strike is
# within a factor of 1 / _LEAST_RATIO of it, and the density is at least this share of a power law's with that mean.
_LEAST_RATIO, _LEAST_DENSITY = 0.2, 0.1
_RELAXATION = 1.0  # Within about this many scores, a tail's slope goes from the formula's to its own.
# Arbitrage is sought at so many strikes a side, out to so many deviations and this log moneyness, or to this tail.
_STRIKES, _MOST_DEVIATIONS, _FURTHEST, _NEGLIGIBLE = 160, 2000.0, 300.0, 1e-24
# Only speed rests on these: the law's residual and its mean show what they leave.
_NEWTON_STEPS, _TAIL_STEPS, _TAIL_NODES, _TAIL_SCORES = 3, 12, 48, 7.0


class _Tails(NamedTuple):
    """At some strikes K: the chances of ending below and above, E[S] / K on those events, and the density of log S."""

    below: Array
    above: Array
    mean_below: Array
    mean_above: Array
    density: Array

    def outward(self) -> tuple[Array, Array, Array]:
        """For strikes (2, ...): the chance beyond each, the ratio below 1 of it and the mean there, and that mean."""
        chance, mean = jnp.stack([self.below[0], self.above[1]]), jnp.stack([self.mean_below[0], self.mean_above[1]])
        return chance, jnp.stack([mean[0] / chance[0], chance[1] / mean[1]]), mean


class Formula(Slice):
    """A slice whose `deviation` is smooth and in closed form. Its law is the second derivative of its prices."""

    def _read(self, k: Array) -> _Tails:
        def chances(k: Array) -> tuple[Array, tuple]:
            deviation, slope = jax.jvp(self.deviation, (k,), (jnp.ones_like(k),))
            score = k / deviation + deviation / 2
            lean = jnp.where(deviation > 0, normal_density(score) * slope, np.nan)
            means = (jnp.exp(-k) * normal_cdf(side * (deviation - score)) - side * lean for side in _SIDES)
            return normal_cdf(score) + lean, (normal_cdf(-score) - lean, *means)

        below, density, rest = jax.jvp(chances, (k,), (jnp.ones_like(k),), has_aux=True)
        return _Tails._make((below, *rest, density))

    def marginal(self, scores: Array, wariness: Array) -> Marginal:
        (numbers, rebuilt), survey = ravel_pytree(self), stop_gradient(self)._survey(wariness)
        return by_jacobian(lambda numbers, fixed: rebuilt(numbers)._surveyed(*fixed))(numbers, (scores, *survey))

    def _surveyed(self, scores: Array, cuts: Array, flaws: Array, odds: Array, strikes: Array) -> Marginal:
        at_cuts = self._read(cuts)
        ends, (chance, ratio, _) = normal_score(at_cuts.below, at_cuts.above), at_cuts.outward()
        past = _SIDES[:, None] * (scores[None] - ends[:, None])
        wanted = jnp.where(jnp.any(past > 0, axis=0), stop_gradient(ends.mean()), scores)
        target = jnp.log(normal_cdf(wanted) / normal_cdf(-wanted))

        def newton(k: Array, _: None) -> tuple[Array, Array]:
            at = self._read(k)
            miss = (jnp.log(at.below / at.above) - target) * at.below * at.above
            moved = k - miss / at.density
            return jnp.where((moved < cuts[0]) | (moved > cuts[1]), k, moved), abs(stop_gradient(miss)).max()

        body, misses = scan(newton, jnp.interp(target, odds, strikes), length=_NEWTON_STEPS + 1)
        steepness = normal_density(ends) / at_cuts.density
        final = final_slopes(_SIDES * ends, steepness, chance * ratio**-_SIDES)
        tails = cuts[:, None] + _SIDES[:, None] * tail(jnp.maximum(past, 0), steepness, final)
        quantiles = jnp.where(past[0] > 0, tails[0], jnp.where(past[1] > 0, tails[1], body))
        return Marginal(quantiles, flaws, stop_gradient(jnp.where(jnp.isfinite(flaws), chance, 0)), misses[-1])

    def _survey(self, wariness: Array) -> tuple[Array, Array, Array, Array]:
        """On each side, where the formula ends and where any arbitrage begins; a rough table of log odds against k."""
        unit, place = abs(self.deviation(jnp.zeros(1))[0]), np.arange(_STRIKES)[None]
        reach = jnp.arcsinh(jnp.minimum(_FURTHEST / unit, _MOST_DEVIATIONS))
        k = _SIDES[:, None] * unit * jnp.sinh(reach * place / (_STRIKES - 1))
        at = self._read(k)
        (chance, ratio, mean), valid = at.outward(), jnp.all(jnp.stack(at) > 0, axis=0)
        spent = valid & (jnp.maximum(chance, mean * jnp.exp(k)) < _NEGLIGIBLE)
        last = jnp.where(spent | ~valid, place, _STRIKES - 1).min(axis=1, keepdims=True)
        flawed = ~jnp.take_along_axis(valid, last, axis=1)
        flaws = jnp.where(flawed, jnp.take_along_axis(k, last, axis=1), np.inf)[:, 0]

        power = jnp.stack([ratio[0], jnp.ones(_STRIKES)]) / (1 - ratio)
        margin = jnp.minimum(ratio / _LEAST_RATIO, at.density / (chance * power * _LEAST_DENSITY)) - wariness
        last = jnp.where(flawed, jnp.where((place < last) & (margin > 0), place, 0).max(axis=1, keepdims=True), last)
        pair = jnp.minimum(last + np.arange(2)[None], _STRIKES - 1)
        ends, margins = (jnp.take_along_axis(each, pair, axis=1).T for each in (k, margin))
        share = jnp.where(flawed[:, 0] & (margins[0] > 0) & (margins[1] < 0), margins[0] / (margins[0] - margins[1]), 0)

        def rising(values: Array) -> Array:
            kept = jnp.take_along_axis(values, jnp.minimum(place, last), axis=1)
            return jnp.concatenate([kept[0, :0:-1], kept[1]])

        return ends[0] + share * (ends[1] - ends[0]), flaws, rising(jnp.log(at.below / at.above)), rising(k)


def tail(past: AnyArray, first: Array, final: Array) -> Array:
    """The log price's distance from its cut, so many scores `past` it. Its slope goes from `first` to `final`."""
    first, final = first[:, None], final[:, None]
    length = _RELAXATION * final / (final + first)
    return final * past - (first - final) * length * jnp.expm1(-past / length)


def final_slopes(ends: Array, first: Array, mean: Array) -> Array:
    """Those with which the tails beyond these outward scores have this E[S] / K, and so keep the forward."""
    nodes, weights = np.polynomial.legendre.leggauss(_TAIL_NODES)
    past = _TAIL_SCORES * ((nodes[None] + 1) / 2) ** 2
    masses = normal_density(ends[:, None] + past) * (_TAIL_SCORES * weights * (nodes + 1) / 2)[None]

    def miss(logarithm: Array) -> Array:
        moves = _SIDES[:, None] * tail(past, first, jnp.exp(logarithm))
        return jnp.log(jnp.sum(masses * jnp.exp(jnp.minimum(moves, _FURTHEST)), axis=1) / mean)

    def newton(logarithm: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(miss, (logarithm,), (jnp.ones(2),))
        return logarithm - jnp.clip(value / slope, -0.5, 0.5), None

    return jnp.exp(scan(newton, jnp.log(stop_gradient(first)), length=_TAIL_STEPS)[0])
