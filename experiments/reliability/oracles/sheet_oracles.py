"""An interpreter of term sheets in NumPy, on a fine grid or on paths. It imports nothing of the library.

A script's conditions and amounts are Python text, which is evaluated here on arrays of prices. The market is
Black–Scholes with discrete dividends.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, special, stats

from experiments.reliability.oracles.oracles import Array

_NODES = {1: 1 << 16, 2: 420}  # On each axis of a grid, by the number of assets.
_REACH, _GRIDS = 7.5, 3  # Its half-width in deviations, and how many grids with other nodes show its error.
_POINTS, _SCRAMBLES, _STANDARD_ERRORS = 1 << 16, 8, 5


class Step(NamedTuple):
    """An event. `each` holds the arrays that its texts name.

    If it has a `barrier`, which is an asset, a level and -1 for below or 1 for above, that is watched at every instant
    between its two `dates`, and stands for `when`.
    """

    dates: Array
    when: str = "True"
    pay: str = "0"
    set: dict[str, str] | None = None
    end: bool = False
    choice: str | None = None
    paid: Array | None = None
    each: dict[str, Array] | None = None
    barrier: tuple[int, float, int] | None = None


class Script(NamedTuple):
    """Its texts may name the `fixings` as F."""

    steps: list[Step]
    fixings: Array
    state: dict[str, float]
    funding_spread: float = 0.0

    @property
    def is_finite(self) -> bool:
        """Whether no state takes a price, and nothing is watched at every instant."""
        return not any(step.barrier or "F" in "".join((step.set or {}).values()) for step in self.steps)


class Stocks(NamedTuple):
    """`dividends` are rows of an asset, an ex-date, cash and a share of the price."""

    spot: Array
    vol: Array
    corr: Array
    rate: float
    repo: Array
    dividends: list[tuple[int, float, float, float]]

    @property
    def drift(self) -> Array:
        return self.rate - self.repo - self.vol**2 / 2

    def dropped(self, time: float, prices: Array) -> Array:
        """The `prices` (d, ...) after the dividends of that time."""
        prices = prices.copy()
        for asset, ex_date, cash, share in self.dividends:
            if abs(ex_date - time) < 1e-9:
                prices[asset] = np.maximum(prices[asset] * (1 - share) - cash, 1e-12)
        return prices


def _read(text: str, script: Script, step: Step, place: int, prices: Array, state: dict[str, Any]) -> Any:
    def performances(fixings: Any) -> Array:
        return (prices.T / np.asarray(fixings)).T

    names = {
        "F": script.fixings,
        "worst": lambda fixings: performances(fixings).min(axis=0),
        "best": lambda fixings: performances(fixings).max(axis=0),
        "nth_best": lambda fixings, n: np.sort(performances(fixings), axis=0)[-n],
        "basket": lambda fixings, weights=None: (
            performances(fixings).mean(axis=0) if weights is None else np.tensordot(weights, performances(fixings), 1)
        ),
        "asset": lambda j, fixing=1: prices[j] / fixing,
        "state": lambda name: np.asarray(state.get(name, 0.0)),
        "minimum": np.minimum,
        "maximum": np.maximum,
    }
    return eval(text, names | {name: values[place] for name, values in (step.each or {}).items()})


def _times(script: Script, stocks: Stocks) -> Array:
    own = np.concatenate([step.dates for step in script.steps])
    return np.unique(np.round([0, *own, *(each[1] for each in stocks.dividends if each[1] <= own.max())], 10))


def _due(script: Script, time: float) -> list[tuple[Step, int]]:
    found = ((step, np.flatnonzero(abs(step.dates - time) < 1e-9)) for step in script.steps if not step.barrier)
    return [(step, int(places[0])) for step, places in found if len(places)]


def _discount(script: Script, stocks: Stocks, step: Step, place: int) -> float:
    return np.exp(-(stocks.rate + script.funding_spread) * (step.dates if step.paid is None else step.paid)[place])


def on_grids(script: Script, stocks: Stocks) -> tuple[float, float]:
    """The price and its uncertainty, for one or two assets and a script that `is_finite`."""
    prices = [_on_grid(script, stocks, np.random.default_rng(seed)) for seed in range(_GRIDS)]
    return float(np.mean(prices)), float(1.5 * np.ptp(prices))


def _on_grid(script: Script, stocks: Stocks, rng: np.random.Generator) -> float:
    """The axes are independent Brownian motions, turned at random, so that no edge runs along the nodes."""
    times, assets = _times(script, stocks), len(stocks.spot)
    size = _NODES[assets]
    spacing, turn = 2 * _REACH * times[-1] ** 0.5 / size, np.linalg.qr(rng.normal(size=(assets, assets)))[0]
    root = stocks.vol[:, None] * np.linalg.cholesky(stocks.corr) @ turn
    places = np.array(np.meshgrid(*[np.arange(size)] * assets, indexing="ij"))
    waves = np.array(np.meshgrid(*[2 * np.pi * fft.fftfreq(size)] * assets, indexing="ij"))[..., : size // 2 + 1]
    origins = size / 2 + rng.random((len(times), assets))

    def centre(number: int) -> Array:
        return np.log(stocks.spot) + stocks.drift * times[number]

    @functools.cache
    def nodes(number: int) -> tuple[Array, Array]:
        """The prices on a date after its dividends, and where among its nodes those lie."""
        steps = (places.T - origins[number]) * spacing if number else np.zeros((1, assets))
        prices = stocks.dropped(times[number], np.exp(centre(number) + steps @ root.T).T)
        return prices, ((np.log(prices.T) - centre(number)) @ np.linalg.inv(root).T / spacing + origins[number]).T

    @functools.cache
    def continuation(number: int, state: tuple) -> Array:
        if number == len(times) - 1:
            return np.zeros(())
        variance = (times[number + 1] - times[number]) / spacing**2
        shift = origins[number + 1] - origins[number]
        step = np.exp(1j * np.tensordot(shift, waves, 1) - variance * np.sum(waves**2, axis=0) / 2)
        later = np.broadcast_to(value(number + 1, 0, state), places.shape[1:])
        mean = fft.irfftn(fft.rfftn(later) * step, later.shape)
        has_moved = not number or any(abs(each[1] - times[number]) < 1e-9 for each in stocks.dividends)
        return ndimage.map_coordinates(mean, np.clip(nodes(number)[1], size / 20, 0.95 * size)) if has_moved else mean

    def value(number: int, first: int, state: tuple) -> Array:
        """From the date's event with the number `first` on."""
        if first == len(due := _due(script, times[number])):
            return continuation(number, state)
        step, place = due[first]
        read: Callable = functools.partial(
            _read, script=script, step=step, place=place, prices=nodes(number)[0], state=dict(state)
        )
        if not np.any(holds := read(step.when)):
            return value(number, first + 1, state)
        changed = dict(state) | {name: round(float(read(text)), 12) for name, text in (step.set or {}).items()}
        taken = read(step.pay) * _discount(script, stocks, step, place)
        taken = taken if step.end else taken + value(number, first + 1, tuple(sorted(changed.items())))
        if np.all(holds) and not step.choice:
            return taken
        left = value(number, first + 1, state)
        return np.where(
            holds,
            {"issuer": np.minimum, "holder": np.maximum}[step.choice](taken, left) if step.choice else taken,
            left,
        )

    return float(np.ravel(value(0, 0, tuple(sorted(script.state.items()))))[0])


def on_paths(script: Script, stocks: Stocks, repeats: int = 1) -> tuple[float, float]:
    """The price and its uncertainty, for a script with no choice."""
    means = [_on_paths(script, stocks, seed).mean() for seed in range(_SCRAMBLES * repeats)]
    return float(np.mean(means)), float(_STANDARD_ERRORS * stats.sem(means))


def _on_paths(script: Script, stocks: Stocks, seed: int) -> Array:
    """A barrier is crossed between two dates with the chance that a Brownian bridge has."""
    times, assets, rng = _times(script, stocks), len(stocks.spot), np.random.default_rng(seed)
    variances, shapes = np.linalg.eigh(np.minimum.outer(times[1:], times[1:]))
    points = stats.qmc.Sobol(len(variances) * assets, seed=seed).random(_POINTS)
    normals = special.ndtri(np.clip(points, 1e-12, 1 - 1e-12)).T.reshape(-1, assets, _POINTS)
    motions = np.tensordot((shapes * variances**0.5)[:, ::-1], np.linalg.cholesky(stocks.corr) @ normals, 1)
    moves = (
        np.diff(motions, axis=0, prepend=0) * stocks.vol[:, None] + np.outer(np.diff(times), stocks.drift)[..., None]
    )
    prices = stocks.spot[:, None] * np.ones(_POINTS)
    state: dict[str, Any] = dict(script.state)
    total, is_alive = np.zeros(_POINTS), np.ones(_POINTS, bool)

    def apply(step: Step, place: int, holds: Array) -> None:
        read: Callable = functools.partial(_read, script=script, step=step, place=place, prices=prices, state=state)
        holds = is_alive & holds
        total[:] += np.where(holds, read(step.pay), 0) * _discount(script, stocks, step, place)
        state.update({name: np.where(holds, read(text), state.get(name, 0)) for name, text in (step.set or {}).items()})
        is_alive[:] &= ~(holds & step.end)

    for number, time in enumerate(times):
        start, end = prices, prices * np.exp(moves[number - 1]) if number else prices
        prices = stocks.dropped(time, end)
        for step in (
            each for each in script.steps if each.barrier and each.dates[0] - 1e-9 < time < each.dates[1] + 1e-9
        ):
            asset, level, side = step.barrier  # type: ignore[misc]
            before, after, now = (np.maximum(side * np.log(level / each[asset]), 0) for each in (start, end, prices))
            if time > step.dates[0] + 1e-9:
                variance = stocks.vol[asset] ** 2 * (time - times[number - 1])
                now = now * (rng.random(_POINTS) >= np.exp(-2 * before * after / variance))
            apply(step, 0, now == 0)
        for step, place in _due(script, time):
            apply(step, place, _read(step.when, script, step, place, prices, state))
    return total
