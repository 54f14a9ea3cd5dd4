"""Contenders for notes, barriers, early exercise and books."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxtt
import models
from experiments.benchmarks.peers import quantlib
from experiments.benchmarks.work import METHODS, TEN, Contender, Result, Timed, converged, fresh_market

DAILY_CAP, REGRESSION_PAIRS = 1 << 20, 1 << 17
#: By the number of axes, the nodes that finite differences may have on each.
_NODES = {2: (50, 70, 100, 140, 200, 280, 400), 3: (30, 40, 50, 60)}
#: Like three American equity indices.
_INDEX_VOLS, _INDEX_CORR = np.array([0.24, 0.26, 0.18]), np.array([[1, 0.92, 0.85], [0.92, 1, 0.8], [0.85, 0.8, 1]])


def note(
    device: str, way: str, assets: int, years: int = 3, per_year: int = 4, dynamics: str = "BlackScholes"
) -> Contender:
    """The manual's note at the default tolerance."""
    terms = models.phoenix(years, per_year)

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, assets, dynamics)
        return Timed(lambda: jaxtt.solve(market, terms, METHODS[way]), converged)

    return contender


def sheet(device: str, way: str, level: str) -> Contender:
    """The manual's note as events, on the "worst" or the "basket" of three stocks."""
    if way == "autocallable":
        return note(device, "default", 3)
    terms = models.phoenix_sheet(getattr(jaxtt.terms, level)([100] * 3))

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, 3)
        return Timed(lambda: jaxtt.solve(market, terms, METHODS[way]), converged)

    return contender


def knock_in(device: str, way: str) -> Contender:
    """A one-year worst-of put on three stocks. Sobol's points watch its barrier daily, and we at every instant."""
    is_sampled = way == "Sobol"
    dates = np.arange(1, 253) / 252 if is_sampled else jaxtt.Continuous(1)
    terms = jaxtt.Barrier(jaxtt.MinPut(100, 1), dates, down=65, knock="in")
    method = jaxtt.QuasiMonteCarlo(max_samples=DAILY_CAP) if is_sampled else METHODS[way]

    def judge(solution: jaxtt.Solution) -> Result:
        error = float(solution.error / solution.price)
        return Result(error, max(error / 1e-4, 1)) if is_sampled else converged(solution)

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, 3)
        return Timed(lambda: jaxtt.solve(market, terms, method), judge)

    return contender


def note_gradient(device: str, way: str, assets: int) -> Contender:
    """In every field of the market and of the manual's note. The way "price" leaves it out."""
    if way == "price":
        return note(device, "default", assets)

    def contender(rng: np.random.Generator) -> Timed:
        market, terms = fresh_market(rng, assets), models.phoenix()
        return Timed(lambda: jax.value_and_grad(jaxtt.price, (0, 1))(market, terms, METHODS[way]))

    return contender


def index_note(device: str, way: str) -> Contender:
    """A five-year monthly note on three indices that its issuer may call. The way "autocallable" calls itself."""
    terms = models.phoenix(5, 12, issuer_call=way != "autocallable")

    def contender(rng: np.random.Generator) -> Timed:
        spot, vol = rng.uniform(98, 102, 3), _INDEX_VOLS * rng.uniform(0.98, 1.02, 3)
        market = jaxtt.BlackScholes(spot, vol, _INDEX_CORR, rate=0.04, dividend=0.01)
        return Timed(lambda: jaxtt.solve(market, terms, METHODS.get(way)), converged)

    return contender


def _coarsest(price: Callable[[int], float], exact: float, rtol: float, axes: int) -> Timed:
    """Finite differences have no error estimate, so they are given the coarsest grid that is accurate enough."""
    *coarser, finest = _NODES[axes]
    nodes = next((nodes for nodes in coarser if abs(price(nodes) / exact - 1) < rtol), finest)

    def judge(value: float) -> Result:
        """The error falls with the spacing squared. The work has a power of it for each axis, and for time."""
        error = abs(value / exact - 1)
        return Result(error, max(error / rtol, 1) ** ((axes + 1) / 2))

    return Timed(lambda: price(nodes), judge)


def max_call(device: str, way: str, assets: int, rtol: float) -> Contender:
    """The Bermudan option of Broadie and Glasserman (1997). Finite differences are measured against a tight price."""
    terms = models.max_call()

    def contender(rng: np.random.Generator) -> Timed:
        market = models.max_call_market(rng.uniform(98, 102, assets))
        if way in METHODS:
            return Timed(lambda: jaxtt.solve(market, terms, METHODS[way], rtol=rtol), converged)
        if way == "QuantLib regression":
            return Timed(
                lambda: 3 * quantlib.regression(market, terms, REGRESSION_PAIRS),
                lambda error: Result(error, (error / rtol) ** 2),
            )
        exact = float(jaxtt.price(market, terms, rtol=rtol / 5))
        return _coarsest(functools.partial(quantlib.differences, market, terms), exact, rtol, assets)

    return contender


def heston_note(device: str, way: str, assets: int) -> Contender:
    """The manual's note at the default tolerance."""

    def contender(rng: np.random.Generator) -> Timed:
        market = models.heston_market(rng.uniform(98, 102, assets), rng.uniform(0.043, 0.047))
        return Timed(lambda: jaxtt.solve(market, models.phoenix(), METHODS[way]), converged)

    return contender


def heston_put(device: str, way: str) -> Contender:
    """The Bermudan put of Fang and Oosterlee (2011), at 1e-4. Finite differences are measured against a tight price."""
    terms = models.heston_put()

    def contender(rng: np.random.Generator) -> Timed:
        market = models.heston_put_market(rng.uniform(9.8, 10.2))
        if way in METHODS:
            return Timed(lambda: jaxtt.solve(market, terms, METHODS[way]), converged)
        exact = float(jaxtt.price(market, terms, rtol=1e-5))
        return _coarsest(functools.partial(quantlib.heston, market, terms), exact, 1e-4, 2)

    return contender


def note_futures(device: str, way: str, what: str) -> Contender:
    """The manual's note on three stocks: a "ladder" of 1,000 scenarios, or its "exposure" on 12 dates."""
    if way == "price":
        return note(device, "default", 3)

    def contender(rng: np.random.Generator) -> Timed:
        market, spots = fresh_market(rng, 3), 100 * rng.lognormal(0, 0.1, (1000, 3))
        if what == "ladder":
            return Timed(lambda: jaxtt.revalue(market, models.phoenix(), spots))
        return Timed(lambda: jaxtt.exposure(market, models.phoenix(), np.arange(1, 13) / 4 - 0.1).mean)

    return contender


def book(device: str, way: str, with_greeks: bool) -> Contender:
    """Forty notes on up to three of ten stocks, at 1e-3. The way "a loop" takes them one by one.

    None has an issuer's call, which paths could only bound.
    """
    trades = list(models.trade_table(40, TEN).assign(callable=False).apply(models.note_of, axis=1))

    def contender(rng: np.random.Generator) -> Timed:
        market = models.desk_market(TEN, rng.uniform(98, 102, len(TEN)))
        if way == "a loop":
            return Timed(
                lambda: [(jaxtt.greeks if with_greeks else jaxtt.price)(market, each, rtol=1e-3) for each in trades]
            )
        if with_greeks:
            return Timed(lambda: jaxtt.risk(market, trades, rtol=1e-3).total)
        return Timed(lambda: jaxtt.price_book(market, trades, METHODS[way], rtol=1e-3))

    return contender
