"""Contenders for options on one date."""

import functools

import equinox as eqx
import jax
import numpy as np

import jaxtt
import models
from experiments.benchmarks.peers import quantlib, tntorch
from experiments.benchmarks.work import METHODS, Contender, Result, Timed, converged, finite, fresh_market


def paper(device: str, way: str, black_box: bool = False) -> Contender:
    """Errors are against the exact price."""
    row = models.TABLE_ONE[-1]

    def contender(rng: np.random.Generator) -> Timed:
        beta = rng.uniform(0.49, 0.51)
        market, option = models.paper_market(row.assets, beta), models.paper_option()
        model = models.correlated_normal(market) if black_box else market
        method = row.trains() if way == "ContourTrains" else METHODS.get(way)
        return Timed(
            lambda: (
                tntorch.price(row, beta, device) if way == "tntorch" else jaxtt.price(model, option, method, rtol=1e-6)
            ),
            lambda value: Result(abs(float(value) / models.paper_price(row.assets, beta) - 1)),
        )

    return contender


def _operations(statistics: jaxtt.Statistics, assets: int) -> float:
    """In the matrix products of the last two trains: Gram matrix, projection, basis, and the contraction."""
    rank = statistics.rank
    return 5.6 * rank * statistics.evaluations + 4.9 * statistics.terms * (assets - 2) * statistics.grid * rank**2


def stocks(device: str, way: str, assets: int, payoff: str, rtol: float, dynamics: str = "BlackScholes") -> Contender:
    """Errors are each method's own estimate; QuantLib's formulas are measured against a tight price."""
    option = getattr(jaxtt, payoff)(100, 1, 1 / assets if payoff.startswith("Basket") else None)

    def own(solution: jaxtt.Solution) -> Result:
        error = float(solution.error / solution.price)
        if way not in ("Sobol", "Monte Carlo"):
            return Result(error, 1.0 if solution.converged else np.nan, _operations(solution.statistics, assets))
        return Result(error, max(error / rtol, 1) if way == "Sobol" else (error / rtol) ** 2)

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, assets, dynamics)
        if not way.startswith("QuantLib"):
            return Timed(lambda: jaxtt.solve(market, option, METHODS[way], rtol=rtol), own)
        engine = way.split()[1].lower()
        exact = float(jaxtt.price(market, option, rtol=rtol / 30))
        if engine == "mc":
            return Timed(lambda: quantlib.price(market, option, "mc", exact * rtol / 3), lambda _: Result(rtol))
        # Choi's engine has no error estimate, so it is given the cheapest setting that is accurate enough, for free.
        settings = (2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 24.0, 32.0)
        setting = next((s for s in settings if abs(quantlib.price(market, option, engine, s) / exact - 1) < rtol), 48.0)
        return Timed(
            lambda: quantlib.price(market, option, engine, setting), lambda value: Result(abs(value / exact - 1))
        )

    return contender


def many(device: str, way: str, assets: int, payoff: str, deltas: bool = False) -> Contender:
    """At 1e-3, on made-up stocks with six factors and correlations of full rank."""
    option = getattr(jaxtt, payoff)(100, 1, 1 / assets if payoff.startswith("Basket") else None)

    def contender(rng: np.random.Generator) -> Timed:
        market = models.factor_market(assets, seed=int(rng.integers(1 << 30)))

        def at(spot: jax.Array) -> jax.Array:
            return jaxtt.price(eqx.tree_at(lambda model: model.spot, market, spot), option, METHODS[way], rtol=1e-3)

        if deltas:
            return Timed(lambda: jax.value_and_grad(at)(market.spot), finite)
        return Timed(lambda: jaxtt.solve(market, option, METHODS[way], rtol=1e-3), converged)

    return contender


def planned(device: str, way: str) -> Contender:
    """A five-stock worst-of put and its whole gradient, by a plan under jit. The way "price" has no gradient."""
    option, base = jaxtt.MinPut(100, 1), fresh_market(np.random.default_rng(0), 5)
    price = functools.partial(jaxtt.price, plan=jaxtt.solve(base, option, METHODS.get(way), rtol=1e-6).plan, rtol=1e-6)
    function = jax.jit(price if way == "price" else jax.value_and_grad(price, (0, 1)))

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, 5)
        moved = jaxtt.BlackScholes(market.spot, market.vol, base.corr, market.rate)
        return Timed(lambda: function(moved, option), finite)

    return contender


def ladder(device: str, way: str, count: int) -> Contender:
    """The same put at `count` strikes, or at "one strike"."""
    option = jaxtt.MinPut(100 if way == "one strike" else np.linspace(70, 130, count), 1)

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, 5)
        return Timed(lambda: jaxtt.price(market, option, METHODS.get(way), rtol=1e-6))

    return contender


def scenarios(device: str, way: str, count: int) -> Contender:
    """The same put in `count` scenarios. Sobol's points take one at a time, and are timed on a few."""
    option = jaxtt.MinPut(100, 1)

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, 5)
        spots = 100 * np.exp(0.1 * rng.standard_normal((20 if way == "Sobol" else count, 5)))
        if way != "Sobol":
            return Timed(lambda: jaxtt.revalue(market, option, spots, METHODS[way]))
        each = [jaxtt.BlackScholes(spot, market.vol, market.corr, market.rate) for spot in spots]
        return Timed(
            lambda: [jaxtt.price(model, option, METHODS[way]) for model in each],
            lambda _: Result(stretch=count / len(each)),
        )

    return contender


def fixed_rank(device: str, way: str, assets: int) -> Contender:
    """Neighbours are correlated, so the rank that is needed does not grow with the number of assets."""
    method, distance = (
        jaxtt.DensityTrain(limits=jaxtt.Limits(rank=16)),
        abs(np.subtract.outer(*[np.arange(assets)] * 2)),
    )

    def contender(rng: np.random.Generator) -> Timed:
        market = jaxtt.BlackScholes(100, rng.uniform(0.2, 0.4, assets), rng.uniform(0.59, 0.61) ** distance)
        return Timed(
            lambda: jaxtt.solve(market, jaxtt.MinPut(100, 1), method), lambda s: Result(float(s.error / s.price))
        )

    return contender
