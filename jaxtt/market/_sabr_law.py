"""SABR's own law at one maturity: its quantiles and its implied volatilities, with wings where they meet round-off."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core.arrays import AnyArray, first_rung, is_traced, rows_at
from .._core.batches import by_chunks, in_chunks, joined
from .._core.kernels import kernel
from .._core.loops import scan
from .._core.normal import normal_cdf, normal_density, normal_score
from .._core.tables import Table, rising
from ._black import implied_deviation
from ._formula import final_slopes, tail
from ._sabr_transform import COARSE, FINE, Parameters, Sizes, Spectrum, Tails
from ._slice import Marginal, Slice

_SIDES = np.array([-1.0, 1.0])
#: The manual states it. A volatility is given only if two solutions agree on its price to this share of √(F·K), times
#: the deviation at the money if that is below 1.
AGREEMENT = 2e-5
# The model rests on these. The wings begin where the price, or for quantiles the density, falls below these in the same
# units, or at these log strikes. A coarse law leaves the density so many times sooner.
_LEAST_PRICE, _LEAST_DENSITY, _FURTHEST, _COARSE_DENSITY = 1e-7, 1e-5, np.array([12.0, 25.0]), 5.0
#: The error estimate rests on these. No logarithm holds the paths that are absorbed, so the kink that they leave in the
#: quantiles is rounded over the first figure times this power of the scores' step; Bass's tables resolve no narrower
#: one. The mean is put right within so many of those widths.
_ROUNDING, _NARROWING, _ROUNDED = 0.27, 0.4, 3.0
_SURVEY, _POINTS, _NEWTON_STEPS = 128, 256, 5  # Only speed rests on these: strikes on each side, and in the table.
_MOST_STRIKES = 4096  # Only memory rests on this: those in one call of a kernel.
# Against round-off: the chance that stands for none, the most widths below the kink, the scores that count as next to
# it, and the least effect of moving it.
_LEAST_ABSORBED, _DEEPEST, _NEAR, _LEAST_SLOPE = 1e-33, 20.0, 1e-4, 1e-9


class ExactSlice(Slice):
    """It is for a forward of 1 and a maturity of 1."""

    parameters: Parameters

    def deviation(self, k: AnyArray) -> AnyArray:
        return jax.lax.map(lambda own: deviations(own[0], own[1][None])[0], (self.parameters, k))

    def marginal(self, scores: Array, wariness: Array) -> Marginal:
        return _solved(self.parameters, wariness > 1).marginal(scores, wariness)

    def solved(self, is_coarse: AnyArray) -> Slice:
        def of_one(own: Parameters) -> Slice:
            return _solved_alone(None if is_traced(is_coarse) else bool(is_coarse), own, is_coarse)

        return joined(by_chunks(of_one, self.parameters, 1))


def _unit(parameters: Parameters) -> Array:
    """Strikes are spread evenly in the asinh of their logarithm over this, which is about the width of the peak."""
    return stop_gradient(jnp.minimum(parameters.alpha, 1) / (1 + parameters.nu) / 2)


def _edges(parameters: Parameters, spectrum: Spectrum, field: str, least: Array) -> Array:
    """On each side, the last log strike before that `field` of its `Tails`, in units of √K, falls below `least`."""
    unit, spectrum = _unit(parameters), stop_gradient(spectrum)
    reach = jnp.arcsinh(jnp.minimum(_FURTHEST, 2 / spectrum.step) / unit)
    k = (_SIDES[:, None] * unit) * jnp.sinh(reach[:, None] * np.linspace(0, 1, _SURVEY)[None])
    values = getattr(spectrum.at(k.ravel()), field).reshape(k.shape) * jnp.exp(k / 2 if field == "density" else -k / 2)
    is_inside = jnp.cumprod((values > least) | (np.arange(_SURVEY)[None] < 2), axis=1)
    return jnp.take_along_axis(k, is_inside.sum(axis=1, keepdims=True) - 1, axis=1)[:, 0]


def grouped_deviations(parameters: Parameters, k: AnyArray, numbers: np.ndarray) -> AnyArray:
    """At each log strike, that of the law with its number among the `parameters`. If traced, each law has as many."""
    if not len(k):
        return k
    order = np.argsort(numbers, kind="stable")
    if isinstance(k, jax.Array):
        found = jax.lax.map(lambda own: deviations(*own), (parameters, k[order].reshape(len(parameters.alpha), -1)))
        return found.ravel()[np.argsort(order)]
    rows = np.split(k[order], np.cumsum(np.bincount(numbers))[:-1])
    each = (functools.partial(deviations, rows_at(parameters, number)) for number in range(len(rows)))
    chunks = [
        in_chunks(own, row, first_rung(min(len(row), _MOST_STRIKES), 64, 8))
        for own, row in zip(each, rows, strict=True)
    ]
    return np.concatenate(chunks)[np.argsort(order)]


@kernel(shared=True)
def deviations(parameters: Parameters, k: Array) -> Array:
    """The implied ones at a row of log strikes. They are NaN where a coarse solution disagrees.

    In a wing, Black's score goes on in proportion to the `distance`, from the value and the slope that it had.
    """
    spectrum, scale = parameters.spectrum(FINE), stop_gradient(jnp.minimum(parameters.alpha, 1))
    low, high = _edges(parameters, spectrum, "price", _LEAST_PRICE * scale)
    inside, side = jnp.where(k < low, low, jnp.where(k > high, high, k)), jnp.where(k < 0, -1.0, 1.0)

    def score(k: Array) -> tuple[Array, tuple[Array, Array]]:
        deviation = implied_deviation(k, jnp.log(price := spectrum.at(k).price))
        return k / deviation - side * deviation / 2, (deviation, price)

    edge, slope, (deviation, price) = jax.jvp(score, (inside,), (jnp.ones_like(k),), has_aux=True)
    start, pace = jax.jvp(parameters.distance, (inside,), (jnp.ones_like(k),))
    wing = side * (edge + jnp.maximum(slope, 0) * (parameters.distance(k) - start) / pace)
    deviation = jnp.where(k == inside, deviation, jnp.sqrt(wing**2 + 2 * abs(k)) - wing)
    gap = stop_gradient(parameters).spectrum(COARSE).at(stop_gradient(inside)).price - price
    return deviation * jnp.where(abs(gap) <= AGREEMENT * scale * jnp.exp(inside / 2), 1.0, np.nan)


@kernel(0, shared=True, remembers=True)
def _solved_alone(is_known_coarse: bool | None, parameters: Parameters, is_coarse: Array) -> Slice:
    """For a batch of one. Where it is known which solution is wanted, only that is compiled."""
    found = _solved(rows_at(parameters, 0), is_coarse > 0 if is_known_coarse is None else is_known_coarse)
    return jax.tree.map(lambda leaf: leaf[None], found)


def _solved(parameters: Parameters, is_coarse: AnyArray) -> "_Solved":
    def on(sizes: Sizes, least: float) -> _Solved:
        spectrum, unit = parameters.spectrum(sizes), _unit(parameters)
        least_density = least / stop_gradient(jnp.minimum(parameters.alpha, 1))
        low, high = jnp.arcsinh(_edges(parameters, spectrum, "density", least_density) / unit)
        places = low + (high - low) * np.linspace(0, 1, _POINTS)
        k, cells = unit * jnp.sinh(places), unit * jnp.cosh(places) * (places[1] - places[0])
        return _Solved(parameters, k, cells, spectrum.at(k))

    coarse, fine = (
        functools.partial(on, COARSE, _COARSE_DENSITY * _LEAST_DENSITY),
        functools.partial(on, FINE, _LEAST_DENSITY),
    )
    return jax.lax.cond(is_coarse, coarse, fine) if is_traced(is_coarse) else coarse() if is_coarse else fine()


class _Solved(ExactSlice):
    """With its law `at` the log strikes `k` between its wings, each of which stands for one of the `cells`."""

    k: Array
    cells: Array
    at: Tails

    def marginal(self, scores: Array, wariness: Array) -> Marginal:
        """Near 0 the density of log F falls like F^(2 − 2β), which tells the paths that are absorbed from the rest."""
        k, at, width = self.k, self.at, _ROUNDING * (scores[1] - scores[0]) ** _NARROWING * wariness
        absorbed = at.below[0] - at.density[0] / jnp.maximum(2 - 2 * self.parameters.beta, 1e-6)
        absorbed = jnp.maximum(absorbed, _LEAST_ABSORBED)
        # The paths that are left have scores of their own, in which their log prices are smooth.
        below = jnp.concatenate([absorbed[None], at.below, jnp.maximum(at.below - absorbed, _LEAST_ABSORBED)])
        above = jnp.concatenate([1 - absorbed[None], *[jnp.maximum(at.above, _LEAST_ABSORBED)] * 2])
        (atom,), whole, own = jnp.split(normal_score(below, above), [1, 1 + len(k)])
        table, ones = Table(rising(own), k), jnp.ones(2)
        steepness = ones * normal_density(whole[-1]) / at.density[-1]
        final = final_slopes(ones * whole[-1], steepness, ones * (at.above[-1] + at.price[-1] * jnp.exp(-k[-1])))

        def rounded(lag: Array) -> Array:
            places = (scores - atom) / width
            places = places - lag * jax.nn.sigmoid(_ROUNDED - places)
            floored = jnp.maximum(places, -_DEEPEST)
            past = width * jax.nn.softplus(floored)
            below = jnp.where(past < _NEAR, normal_density(atom + past / 2) * past, normal_cdf(atom + past) - absorbed)
            body = table(jnp.minimum(normal_score(below, normal_cdf(-atom - past)), table.x[-1]))
            return (
                body
                + (places - floored) * width
                + tail(jnp.maximum(atom + past - whole[-1], 0)[None], steepness, final)[1]
            )

        def weight(scores: Array) -> Array:
            return normal_cdf(2 * _ROUNDED - (scores - atom) / (_ROUNDED * width))

        wanted = jnp.sum(jnp.exp(k) * at.density * self.cells * weight(whole))
        masses = normal_density(scores) * (scores[1] - scores[0]) * weight(scores)

        def newton(lag: Array, _: None) -> tuple[Array, Array]:
            quantiles, moves = jax.jvp(rounded, (lag,), (jnp.ones(()),))
            slope = jnp.minimum(masses @ (jnp.exp(quantiles) * moves), -_LEAST_SLOPE)
            return jnp.clip(lag - (masses @ jnp.exp(quantiles) - wanted) / slope, 0, _ROUNDED), quantiles

        quantiles = scan(newton, jnp.ones(()), length=_NEWTON_STEPS)[1][-1]
        return Marginal(quantiles, jnp.full(2, np.inf), jnp.zeros(2), jnp.zeros(()))
