"""The work of the benchmark, and each way to do it. A contender maps a repeat's number to a call that is timed.

Every repeat has fresh parameters, the same for all contenders, so that no cache of results can answer.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxtt
import models
from experiments.benchmarks import peers

TEN = ("KO", "GE", "RRC", "PFE", "MRK", "JNJ", "HD", "AMD", "CVX", "PG")
STOCKS = {2: models.FIVE[:2], 3: models.FIVE[:3], 5: models.FIVE, 8: TEN[:8], 10: TEN, 20: models.TICKERS}
SOBOL_CAP, DAILY_CAP, PLAIN_SAMPLES, REGRESSION_PAIRS = 1 << 26, 1 << 20, 1 << 22, 1 << 17
#: By the number of assets, the nodes that finite differences may have on each axis.
_NODES = {2: (50, 70, 100, 140, 200, 280, 400), 3: (30, 40, 50, 60)}
#: Like three American equity indices.
_INDEX_VOLS, _INDEX_CORR = np.array([0.24, 0.26, 0.18]), np.array([[1, 0.92, 0.85], [0.92, 1, 0.8], [0.85, 0.8, 1]])
#: The library's own ways. Any other name is a peer's.
METHODS: dict[str, jaxtt.Method | None] = {
    "default": None,
    "DensityTrain": jaxtt.DensityTrain(),
    "BasketQuadrature": jaxtt.BasketQuadrature(),
    "Induction": jaxtt.Induction(),
    "Sobol": jaxtt.QuasiMonteCarlo(max_samples=SOBOL_CAP),
    "strict Sobol": jaxtt.QuasiMonteCarlo(max_samples=SOBOL_CAP, strict=True),
    "Monte Carlo": jaxtt.MonteCarlo(PLAIN_SAMPLES),
}


class Result(NamedTuple):
    """A relative error, and by how much the time must be stretched to reach the tolerance, if it stopped short."""

    error: float = float("nan")
    stretch: float = 1.0
    operations: float = float("nan")


class Work(NamedTuple):
    """One row, which the default method does.

    Attributes:
        task: names a function below. It takes the device, a way, and the `arguments`.
        rivals: the library's other ways that might be faster.
        peer: a way and its arguments.
        target: the ratio to reach against the peer.
        shown: whether the manual has the row.
    """

    title: str
    task: str
    arguments: tuple = ()
    rivals: tuple[str, ...] = ()
    peer: tuple | None = None
    target: float | None = None
    shown: bool = False
    way: str = "default"


class Timed(NamedTuple):
    call: Callable[[], Any]
    judge: Callable[[Any], Result] = lambda _: Result()


Contender = Callable[[np.random.Generator], Timed]


def fresh_market(rng: np.random.Generator, assets: int, dynamics: str = "BlackScholes") -> Any:
    vol, corr = models.stock_parameters(STOCKS[assets])
    shrink = rng.uniform(0, 0.02)
    market: dict[str, Any] = {"spot": rng.uniform(98, 102, assets), "vol": vol * rng.uniform(0.98, 1.02, assets)}
    market |= {"corr": corr * (1 - shrink) + shrink * np.eye(assets), "rate": 0.03}
    if dynamics == "LocalVolatility":
        shapes = market.pop("vol"), rng.uniform(-0.65, -0.45, assets), rng.uniform(0.7, 1, assets)
        market["smiles"] = list(map(jaxtt.SSVI, *shapes))
    elif dynamics == "Merton":
        market |= {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_vol": 0.1, "jump_corr": 0.5}
    elif dynamics != "BlackScholes":
        market |= {"nu": 0.2, "theta": -0.3 * vol}
    return getattr(jaxtt, dynamics)(**market)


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
                peers.tntorch_price(row, beta, device)
                if way == "tntorch"
                else jaxtt.price(model, option, method, rtol=1e-6)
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
            return Timed(lambda: peers.quantlib_price(market, option, "mc", exact * rtol / 3), lambda _: Result(rtol))
        # Choi's engine has no error estimate, so it is given the cheapest setting that is accurate enough, for free.
        settings = (2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 24.0, 32.0)
        setting = next(
            (s for s in settings if abs(peers.quantlib_price(market, option, engine, s) / exact - 1) < rtol), 48.0
        )
        return Timed(
            lambda: peers.quantlib_price(market, option, engine, setting), lambda value: Result(abs(value / exact - 1))
        )

    return contender


def _converged(solution: jaxtt.Solution) -> Result:
    return Result(float(solution.error / solution.price), 1.0 if solution.converged else np.nan)


def note(
    device: str, way: str, assets: int, years: int = 3, per_year: int = 4, dynamics: str = "BlackScholes"
) -> Contender:
    """The manual's note at the default tolerance."""
    terms = models.phoenix(years, per_year)

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, assets, dynamics)
        return Timed(lambda: jaxtt.solve(market, terms, METHODS[way]), _converged)

    return contender


def sheet(device: str, way: str, level: str) -> Contender:
    """The manual's note as events, on the "worst" or the "basket" of three stocks."""
    if way == "autocallable":
        return note(device, "default", 3)
    terms = models.phoenix_sheet(getattr(jaxtt.terms, level)([100] * 3))

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, 3)
        return Timed(lambda: jaxtt.solve(market, terms, METHODS[way]), _converged)

    return contender


def knock_in(device: str, way: str) -> Contender:
    """A one-year worst-of put on three stocks. Sobol's points watch its barrier daily, and we at every instant."""
    is_sampled = way == "Sobol"
    dates = np.arange(1, 253) / 252 if is_sampled else jaxtt.Continuous(1)
    terms = jaxtt.Barrier(jaxtt.MinPut(100, 1), dates, down=65, knock="in")
    method = jaxtt.QuasiMonteCarlo(max_samples=DAILY_CAP) if is_sampled else METHODS[way]

    def judge(solution: jaxtt.Solution) -> Result:
        error = float(solution.error / solution.price)
        return Result(error, max(error / 1e-4, 1)) if is_sampled else _converged(solution)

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
        return Timed(lambda: jaxtt.solve(market, terms, METHODS.get(way)), _converged)

    return contender


def many(device: str, way: str, assets: int, payoff: str, deltas: bool = False) -> Contender:
    """At 1e-3, on made-up stocks with six factors and correlations of full rank."""
    option = getattr(jaxtt, payoff)(100, 1, 1 / assets if payoff.startswith("Basket") else None)

    def contender(rng: np.random.Generator) -> Timed:
        market = models.factor_market(assets, seed=int(rng.integers(1 << 30)))

        def at(spot: jax.Array) -> jax.Array:
            return jaxtt.price(eqx.tree_at(lambda model: model.spot, market, spot), option, METHODS[way], rtol=1e-3)

        if deltas:
            return Timed(lambda: jax.value_and_grad(at)(market.spot), _finite)
        return Timed(lambda: jaxtt.solve(market, option, METHODS[way], rtol=1e-3), _converged)

    return contender


def max_call(device: str, way: str, assets: int, rtol: float) -> Contender:
    """The Bermudan option of Broadie and Glasserman (1997). Finite differences are measured against a tight price."""
    terms = models.max_call()

    def contender(rng: np.random.Generator) -> Timed:
        market = models.max_call_market(rng.uniform(98, 102, assets))
        if way in METHODS:
            return Timed(lambda: jaxtt.solve(market, terms, METHODS[way], rtol=rtol), _converged)
        if way == "QuantLib regression":
            return Timed(
                lambda: 3 * peers.quantlib_regression(market, terms, REGRESSION_PAIRS),
                lambda error: Result(error, (error / rtol) ** 2),
            )
        # They have no error estimate, so they are given the coarsest grid that is accurate enough, for free.
        exact, (*coarser, finest) = float(jaxtt.price(market, terms, rtol=rtol / 5)), _NODES[assets]
        price = functools.partial(peers.quantlib_differences, market, terms)
        nodes = next((nodes for nodes in coarser if abs(price(nodes) / exact - 1) < rtol), finest)

        def judge(value: float) -> Result:
            """The error falls with the spacing squared. The work has a power of it for each axis, and for time."""
            error = abs(value / exact - 1)
            return Result(error, max(error / rtol, 1) ** ((assets + 1) / 2))

        return Timed(lambda: price(nodes), judge)

    return contender


def heston_note(device: str, way: str, assets: int) -> Contender:
    """The manual's note at the default tolerance."""

    def contender(rng: np.random.Generator) -> Timed:
        market = models.heston_market(rng.uniform(98, 102, assets), rng.uniform(0.043, 0.047))
        return Timed(lambda: jaxtt.solve(market, models.phoenix(), METHODS[way]), _converged)

    return contender


def heston_put(device: str, way: str) -> Contender:
    """The Bermudan put of Fang and Oosterlee (2011), at 1e-4. Finite differences are measured against a tight price."""
    terms = models.heston_put()

    def contender(rng: np.random.Generator) -> Timed:
        market = models.heston_put_market(rng.uniform(9.8, 10.2))
        if way in METHODS:
            return Timed(lambda: jaxtt.solve(market, terms, METHODS[way]), _converged)
        exact, price = (
            float(jaxtt.price(market, terms, rtol=1e-5)),
            functools.partial(peers.quantlib_heston, market, terms),
        )
        nodes = next((nodes for nodes in _NODES[2] if abs(price(nodes) / exact - 1) < 1e-4), _NODES[2][-1])
        return Timed(lambda: price(nodes), lambda value: Result(abs(value / exact - 1)))

    return contender


def fit(device: str, way: str) -> Contender:
    """A fit to the DAX's quotes, and its residuals. The error is their root mean square, over the mean quote."""

    def contender(rng: np.random.Generator) -> Timed:
        quotes = models.dax_quotes()
        quotes["vols"] *= rng.uniform(0.98, 1.02)
        return Timed(
            lambda: peers.quantlib_misses(**quotes) if way == "QuantLib" else jaxtt.QuotedSmile(**quotes).residuals,
            lambda misses: Result(float(np.sqrt(np.mean(misses**2)) / quotes["vols"].mean())),
        )

    return contender


def chain(device: str, way: str, strikes: int, expiries: int) -> Contender:
    """A smile from a made-up option chain. The error is the share of the quotes whose spread it misses."""

    def contender(rng: np.random.Generator) -> Timed:
        days = np.arange(1, expiries + 1) + np.geomspace(2, 700, expiries).astype(int)
        table = models.option_chain(strikes, days.tolist(), int(rng.integers(1 << 30)))

        def judge(smile: jaxtt.QuotedSmile) -> Result:
            misses, spreads = np.asarray(smile.residuals), np.asarray(smile.spreads)
            return Result(float(np.sum(abs(misses) > spreads / 2) / np.isfinite(misses).sum()))

        return Timed(lambda: jaxtt.QuotedSmile.from_chain(table, models.CHAIN_TODAY), judge)

    return contender


def planned(device: str, way: str) -> Contender:
    """A five-stock worst-of put and its whole gradient, by a plan under jit. The way "price" has no gradient."""
    option, base = jaxtt.MinPut(100, 1), fresh_market(np.random.default_rng(0), 5)
    price = functools.partial(jaxtt.price, plan=jaxtt.solve(base, option, METHODS.get(way), rtol=1e-6).plan, rtol=1e-6)
    function = jax.jit(price if way == "price" else jax.value_and_grad(price, (0, 1)))

    def contender(rng: np.random.Generator) -> Timed:
        market = fresh_market(rng, 5)
        moved = jaxtt.BlackScholes(market.spot, market.vol, base.corr, market.rate)
        return Timed(lambda: function(moved, option), _finite)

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


def _finite(result: Any) -> Result:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise RuntimeError("The plan did not hold at the moved parameters, so its time means nothing.")
    return Result()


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
