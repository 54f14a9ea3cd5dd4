"""The rows of the benchmark."""

from typing import Any

from experiments.benchmarks import dated, european, fits
from experiments.benchmarks.desk_pricers import DUPIRE_KNOTS, Job, beside_desks
from experiments.benchmarks.work import Work

_TRAIN, _INDUCTION = ("DensityTrain",), ("Induction",)
_MODELS = {"Merton": "Merton", "VG": "VarianceGamma", "NIG": "NormalInverseGaussian", "smiles": "LocalVolatility"}
_PAYOFFS = {"worst-of put": "MinPut", "best-of call": "MaxCall", "basket put": "BasketPut"}


def _european(assets: int, payoff: str, digits: int, peer: str, model: str = "", **rest: Any) -> Work:
    title = ", ".join(filter(None, (f"{assets} stocks", model, payoff, f"1e-{digits}")))
    problem = assets, _PAYOFFS[payoff], 10.0**-digits, _MODELS.get(model, "BlackScholes")
    rivals = ("BasketQuadrature" if payoff == "basket put" else "DensityTrain", "Sobol")
    return Work(title, european.stocks, problem, rivals, (peer, *problem), **rest)


def _note(title: str, *problem: Any, **rest: Any) -> Work:
    return Work(f"{title} note, 1e-4", dated.note, problem, (*_INDUCTION, "Sobol"), ("Sobol", *problem), **rest)


def _max_call(assets: int, digits: int, peer: str, **rest: Any) -> Work:
    problem = assets, 10.0**-digits
    return Work(
        f"{assets} assets, Bermudan max call, 1e-{digits}",
        dated.max_call,
        problem,
        _INDUCTION,
        (peer, *problem),
        **rest,
    )


def _many(assets: int, payoff: str, deltas: bool) -> Work:
    """Here the default samples. Its rival is as sure of its error, and its peer is not."""
    title, problem = f"{assets} stocks, {payoff}{' and deltas' * deltas}, 1e-3", (assets, _PAYOFFS[payoff], deltas)
    return Work(
        title,
        european.many,
        problem,
        ("strict Sobol",),
        ("Sobol", *problem),
        shown=payoff != "basket put" and (deltas or assets < 100),
    )


def _beside(peer: str, job: Job, target: float | None = None, daily: bool = False) -> Work:
    subject = "40 notes" if job.kind == "book" else f"{job.kind} note" + " on smiles" * job.smiles
    subject += f", {job.knots} knots a quarter" * (job.knots > 1)
    asked = {(False, True): "price", (True, True): "price and Greeks", (True, False): "Greeks alone"}
    title = f"{peer}, {subject}, {asked[job.greeks, job.rtol is not None]}"
    return Work(title, beside_desks, (job,), peer=(peer, job), target=target, shown=True, daily=daily)


_TARGETS = {"worst-of": 20, "basket": 10, "callable": None}
WORK = (
    *(
        _beside("DAL", Job(kind, smiles, greeks), 5 if greeks else target, daily=not (smiles or greeks))
        for kind, target in _TARGETS.items()
        for smiles in (False, True)
        for greeks in (False, True)
    ),
    _beside("DAL", Job("worst-of", smiles=True, knots=DUPIRE_KNOTS // 2)),
    _beside("DAL", Job("worst-of", greeks=True, rtol=None), 5, daily=True),
    *(_beside("DAL", Job("book", greeks=greeks, rtol=1e-3)) for greeks in (False, True)),
    _beside("ORE", Job("worst-of")),
    Work("paper, d = 15, ContourTrains", european.paper, peer=("tntorch",), target=5, way="ContourTrains"),
    Work("paper, d = 15, CustomModel, 1e-6", european.paper, (True,), _TRAIN, ("tntorch",), 10),
    Work("paper, d = 15, BlackScholes, 1e-6", european.paper, (), _TRAIN, ("tntorch",), 50),
    _european(2, "worst-of put", 6, "QuantLib Stulz", shown=True),
    _european(5, "worst-of put", 3, "QuantLib MC"),
    _european(5, "worst-of put", 4, "Monte Carlo"),
    _european(5, "worst-of put", 6, "Sobol", target=10, shown=True, daily=True),
    _european(5, "best-of call", 6, "Sobol", target=10),
    _european(8, "worst-of put", 5, "Sobol", target=3),
    _european(10, "worst-of put", 5, "Sobol", target=3, shown=True),
    _european(10, "best-of call", 5, "Sobol", target=3),
    _european(20, "worst-of put", 4, "Sobol", target=1, shown=True, daily=True),
    *(_european(5, "worst-of put", 6, "Sobol", model, target=3) for model in ("Merton", "VG", "NIG")),
    _european(5, "worst-of put", 5, "Sobol", "smiles", target=10),
    _european(5, "basket put", 6, "QuantLib Choi", target=1 / 3, shown=True),
    _european(10, "basket put", 4, "Sobol"),
    _european(10, "basket put", 5, "Sobol", target=3),
    _european(20, "basket put", 5, "Sobol", target=3, shown=True, daily=True),
    *(
        _many(n, payoff, deltas)
        for n in (60, 500)
        for payoff in ("basket put", "worst-of put")
        for deltas in (False, True)
    ),
    Work("5 stocks, price and full gradient", european.planned, (), _TRAIN, ("price",), 1 / 4),
    Work("5 stocks, 100 strikes", european.ladder, (100,), _TRAIN, ("one strike", 1), 1 / 2),
    Work("5 stocks, 10,000 scenarios", european.scenarios, (10_000,), _TRAIN, ("Sobol", 10_000)),
    Work("5 stocks, 100,000 scenarios", european.scenarios, (100_000,), _TRAIN, ("Sobol", 100_000), 100, shown=True),
    _note("3 stocks, quarterly", 3, target=100, shown=True, daily=True),
    _note("5 stocks, quarterly", 5, target=30),
    _note("8 stocks, quarterly", 8, target=10, shown=True),
    _note("3 stocks, five-year monthly", 3, 5, 12, target=10),
    _note("3 stocks, smiles, quarterly", 3, 3, 4, _MODELS["smiles"], target=20, shown=True),
    Work("5 stocks, smiles, quarterly note, 1e-4", dated.note, (5, 3, 4, _MODELS["smiles"]), _INDUCTION),
    *(
        Work(f"{n} stocks, note and full gradient", dated.note_gradient, (n,), _INDUCTION, ("price", n), 1 / 5)
        for n in (3, 5)
    ),
    Work("3 stocks, worst-of term sheet, 1e-4", dated.sheet, ("worst",), (), ("autocallable", "worst"), 1 / 1.3),
    Work(
        "3 stocks, basket term sheet, 1e-4", dated.sheet, ("basket",), ("strict Sobol",), ("Sobol", "basket"), 20, True
    ),
    Work("3 stocks, continuous knock-in put, 1e-4", dated.knock_in, peer=("Sobol",), target=5, shown=True),
    Work("3 stocks, note in 1,000 scenarios", dated.note_futures, ("ladder",), peer=("price", ""), target=1 / 10),
    Work("3 stocks, note's exposure on 12 dates", dated.note_futures, ("exposure",), peer=("price", ""), target=1 / 30),
    Work("book of 40 notes, prices, 1e-3", dated.book, (False,), peer=("Sobol", False), shown=True, daily=True),
    Work("book of 40 notes, risk, 1e-3", dated.book, (True,), peer=("a loop", True), shown=True),
    _max_call(2, 4, "QuantLib differences", target=1, shown=True, daily=True),
    _max_call(3, 4, "QuantLib differences", target=1),
    _max_call(5, 3, "QuantLib regression", target=10),
    Work("3 indices, note with an issuer's call, 1e-4", dated.index_note, (), _INDUCTION, ("autocallable",), 1 / 10),
    *(
        Work(f"{title}, Heston, quarterly note, 1e-4", dated.heston_note, (n,), _INDUCTION, ("Sobol", n), target, True)
        for title, n, target in (("1 stock", 1, 1000), ("2 stocks", 2, 30))
    ),
    Work("1 stock, Heston, Bermudan put, 1e-4", dated.heston_put, (), (), ("QuantLib differences",), 10, True, True),
    Work("smile from 104 quotes of the DAX", fits.fit, peer=("QuantLib",), daily=True),
    *(Work(f"smile from {m} expiries of {n} strikes", fits.chain, (n, m)) for n, m in ((25, 40), (250, 4), (250, 40))),
    *(
        Work(f"rank 16, {assets} assets", european.fixed_rank, (assets,), way="DensityTrain")
        for assets in (10, 30, 100)
    ),
)
