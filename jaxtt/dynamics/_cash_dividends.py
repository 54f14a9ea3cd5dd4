"""The transition of a model whose prices drop by cash on their ex-dates.

Between ex-dates, log(S / F) moves as it does without dividends. On one, the tables take the cash off, and the
coordinate restarts from the price that is left. That price may be 0, which no logarithm holds. So the drop is rounded
where it takes nearly all of the price, and paths restart no lower than a floor. Coarse tables round more and have a
higher floor, so the gap between the passes shows what both cost.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, held, namespace
from .._core.batches import by_chunks, joined
from .._core.inputs import SAME_DATE
from .._core.kernels import fetch, kernel
from .._core.tables import crossing
from ._transition import TIMES, PriceTables, Transition, log_forwards

TOP_LEVEL = 4  # Of the tables. Only refusals rest on it.
# Only speed rests on these: the tables' nodes, and their growth with each level; what the floor may add to a forward,
# as a share of it, and by how many times less with each level; and the highest floor.
_NODES, _MORE_NODES, _FLOOR_BIAS, _LESS_BIAS, _HIGHEST_FLOOR = 512, 1.6, 1e-6, 10.0, 0.05
# The error estimate rests on these: the cells over which a drop is rounded, and how many times more in a coarse table;
# by how many times its floor is higher; and the power by which a price is kept above the floor.
_ROUNDING, _COARSE_ROUNDING, _COARSE_FLOOR, _FLOOR_POWER = 1.0, 1.6, 2.5, 6
#: The normal scores of the quantiles that place the nodes. A Fourier series gives no chances past the second figure.
_SCORES, _SERIES_REACH = np.linspace(-9, 9, 145), 7 / 9
_POINTS, _DEVIATIONS, _SHORTEST_BOX = 4096, 60.0, 12.0  # Of that series, and its box: so many deviations, or this long.
_FLAT, _CURVED = 1e-6, 1e-2  # The frequencies at which the exponent shows the mean and the variance.
_NO_DROP = 1e-14  # A smaller fall of a log forward is round-off, and no dividend.
_INSTANT = 1e-12  # Stands for a date of today, on which the nodes would all fall together.


class _Row(NamedTuple):
    """One date. `before` and `after` are the log forwards around its drop, and `nodes` the first and the last."""

    time: AnyArray
    before: AnyArray
    after: AnyArray
    nodes: AnyArray


def transition_with_cash(model: Any, driver: Any, times: AnyArray, level: int, coarse: bool) -> Transition:
    """On `times` among which are all ex-dates up to the last. The `driver` is the model without its cash."""
    after, growth = log_forwards(model, times), log_forwards(driver, times)
    left = after - growth
    before = growth + namespace(left).concatenate([np.zeros((1, model.assets)), left[:-1]])
    nodes, scores, floor = _layout(level, *fetch(held((driver, times, before, after, left))))
    drift, rows = _drift(driver), _Row(times, before, after, nodes[:, :, :: nodes.shape[2] - 1])
    shape = (_COARSE_ROUNDING if coarse else 1) * np.float64(_ROUNDING), floor + coarse * math.log(_COARSE_FLOOR)
    dropped = functools.partial(_dropped, nodes.shape[2], drift, *shape)
    log_prices, restarted = joined(by_chunks(dropped, rows, TIMES // 4), len(times))
    return Transition(driver, times, after, PriceTables(nodes, log_prices, restarted, scores))


@kernel()
def _drift(driver: Any) -> Array:
    """What a coordinate takes off each log(S / F) in a year: its mean, unless the variance is stochastic."""
    if driver._variance is not None:
        return jnp.zeros(driver.assets)
    year = jnp.ones(())
    phases = driver.log_characteristic(_FLAT * jnp.eye(driver.assets), year).imag
    return phases / _FLAT - jnp.log(driver.forward(year) / driver.spot)


@kernel(0)
def _dropped(count: int, drift: Array, rounding: Array, floor: Array, rows: _Row) -> tuple[Array, Array]:
    """The tables of log(S / F) after each date's drop, and of the restart."""
    low, high = jax.lax.stop_gradient((rows.nodes[..., :1], rows.nodes[..., 1:]))
    mean, width = (rows.time[:, None] * drift[None])[..., None], rounding * (high - low) / (count - 1)
    logs = low + (high - low) * np.linspace(0, 1, count)[None, None] + mean
    gap = (rows.before - rows.after)[..., None]
    cash = -jnp.expm1(-gap)  # As a share of the forward before.
    # Where the price is far above the cash, or there is none, the drop is exact. That keeps the derivative at no cash.
    share = cash * jnp.exp(-logs)
    is_near = share > jnp.exp(-np.log(1 / np.finfo(float).eps) * width)
    distance = -jnp.log(jnp.where(is_near, share, 0.5)) / width
    rounded = jnp.log(-jnp.expm1(-width * jax.nn.softplus(jnp.maximum(distance, -30)))) + jnp.minimum(distance + 30, 0)
    logs = logs + gap + jnp.where(is_near, rounded, jnp.log1p(-jnp.where(is_near, 0, share)))
    floored = jnp.logaddexp(_FLOOR_POWER * logs, _FLOOR_POWER * floor[None, :, None]) / _FLOOR_POWER
    return logs, jnp.where(gap > _NO_DROP, floored, logs) - mean


def _layout(
    level: int, driver: Any, times: AnyArray, before: AnyArray, after: AnyArray, left: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The nodes and their scores, (dates, d, nodes), and the log of each asset's floor as a share of its forward.

    The quantiles are those of paths that keep one score on all dates, whose tails are wider than the true ones.
    """
    xp, drift = namespace(times, before, after), fetch(_drift(driver))
    times = xp.maximum(times, _INSTANT)
    means, pays = (times[:, None] * drift[None])[:, :, None], (before - after > _NO_DROP)[:, :, None]
    scores, free = _quantiles(driver, times)
    free, earlier = free + means, xp.exp(left + before - after)[:, :, None]
    taken = (earlier - xp.exp(left)[:, :, None]) * xp.exp(-free)
    quantiles = free + xp.log(xp.maximum(1 - (xp.cumsum(taken, axis=0) - taken), 1e-100) / earlier)

    chances = _log_chances(scores)[None]
    lowest = (free + xp.log(xp.maximum(1 - xp.cumsum(taken, axis=0), 1e-100)) - left[:, :, None]).min(axis=0)
    bias = math.log(_FLOOR_BIAS / _LESS_BIAS**level)
    floor = bias - crossing(lowest + chances, bias, chances + 0 * lowest)[0]
    floor = xp.minimum(floor - math.log(_COARSE_FLOOR), math.log(_HIGHEST_FLOOR))

    # Paths on the floor spread out again from the latest ex-date.
    paid = xp.where(pays[:, :, 0], times[:, None], 0)
    paid = np.maximum.accumulate(paid) if xp is np else jax.lax.cummax(paid)
    paid = xp.concatenate([0 * paid[:1], paid[:-1]])
    since = xp.maximum(times[:, None] - paid, SAME_DATE)
    again = xp.stack([_quantiles(driver, since[:, asset])[1][:, asset] for asset in range(len(drift))], axis=1)
    again = again + (since * drift[None] + floor[None])[:, :, None]
    quantiles = xp.where((paid > 0)[:, :, None], xp.maximum(quantiles, again), quantiles) - means

    low, high = quantiles[..., :1], quantiles[..., -1:]
    nodes = low + (high - low) * np.linspace(0, 1, round(_NODES * _MORE_NODES**level))[None, None]
    if xp is np:
        found = [np.interp(nodes[place], quantiles[place], scores) for place in np.ndindex(nodes.shape[:2])]
        return nodes, np.reshape(found, nodes.shape), floor
    return nodes, jax.vmap(jax.vmap(functools.partial(jnp.interp, fp=scores)))(nodes, quantiles), floor


def _log_chances(scores: np.ndarray) -> np.ndarray:
    from scipy.special import log_ndtr

    return log_ndtr(scores)


def _quantiles(driver: Any, times: AnyArray) -> tuple[np.ndarray, AnyArray]:
    """Normal scores, and at those the quantiles of each log price less its mean, (times, d, scores)."""
    if driver.offers("_is_normal"):
        return _SCORES, (times[:, None] ** 0.5 * namespace(driver.vol).maximum(driver.vol, 1e-7)[None])[
            :, :, None
        ] * _SCORES[None, None]
    found = by_chunks(functools.partial(_from_series, driver), times, TIMES // 4)
    return _SERIES_REACH * _SCORES, joined(found, len(times))


@kernel()
def _from_series(driver: Any, times: Array) -> Array:
    """From each log price's density, by a Fourier series that is smoothed over a few of its cells."""
    year, axes, half = jnp.ones(()), jnp.eye(driver.assets), len(_SCORES) // 2
    variance = -2 * driver.log_characteristic(_CURVED * axes, year).real / _CURVED**2
    drift = _drift(driver)
    turns, chances = np.arange(_POINTS // 2 + 1), _log_chances(_SERIES_REACH * _SCORES[: half + 1])

    def at(time: Array) -> Array:
        length = jnp.maximum(_DEVIATIONS * jnp.sqrt(variance * time), _SHORTEST_BOX)[:, None]
        u = 2 * np.pi * turns[None] / length
        mean = jnp.log(driver.forward(time) / driver.spot) + time * drift
        exponent = driver.log_characteristic(u[:, :, None] * axes[:, None], time) - 1j * u * mean[:, None]
        series = jnp.exp(exponent.conj() - 36 * (turns[None] / turns[-1]) ** 2)
        masses = jnp.maximum(jnp.fft.fftshift(jnp.fft.irfft(series), axes=1), 1e-18)
        points = length * (np.arange(_POINTS)[None] + 0.5 - _POINTS // 2) / _POINTS

        def lower(masses: Array, points: Array) -> Array:
            return jnp.interp(chances, jnp.log(jnp.cumsum(masses)), points)

        low, high = (
            jax.vmap(lower)(masses, points),
            -jax.vmap(lower)(masses[:, ::-1], length / _POINTS - points[:, ::-1]),
        )
        return jnp.concatenate([low, high[:, -2::-1]], axis=1)

    return jax.lax.map(at, times)
