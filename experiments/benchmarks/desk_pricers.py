"""Notes beside the pricers that desks use, at equal error.

Neither DAL nor ORE estimates its error. So each is told, at no cost, the cheapest setting at which it is within the
tolerance on a few markets near those that are timed. Its error is measured against our price at a tighter tolerance.
Where even the most paths that are tried miss, it is timed at those, which flatters it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxtt
import models
from experiments._harness import timed
from experiments.benchmarks.notes import Note
from experiments.benchmarks.peers import dal, ore
from experiments.benchmarks.work import TEN, Contender, Result, Timed, fresh_market

#: Of deltas and vegas, beside the largest of their kind. Ours are within ten times `rtol`.
GREEKS_RTOL = 1e-2
_PATHS = [*sorted(size << power for size in (2, 3) for power in range(11, 20)), 1 << 21]
_ADJOINT_PATHS = _PATHS[:-2]
_SMOOTHINGS = 0.01, 0.02, 0.04, 0.08
_TRIALS = 8  # So many prices must be within the tolerance at once; a book has that many on one market.
_TIGHTER = 10  # Our reference prices are this much within the tolerance.
_STEPS = 6  # Of a quarter, on smiles. Its bias is measured at this many, and taken to fall in proportion to the step.
#: In a quarter. Bass's model is then within 2e-5 of its limit, which is Dupire's, and with half as many within 1e-4.
DUPIRE_KNOTS = 8


class Job(NamedTuple):
    """A "worst-of", "basket" or "callable" note on three stocks, or a "book" of forty notes on ten.

    Attributes:
        rtol: of the prices. None asks for the Greeks alone.
        greeks: whether deltas and vegas are asked for.
        knots: those of our model on smiles, in each quarter.
    """

    kind: str
    smiles: bool = False
    greeks: bool = False
    rtol: float | None = 1e-4
    knots: int = 1

    def notes(self) -> list[Note]:
        if self.kind != "book":
            return [Note(dict.fromkeys(range(3), 100.0), kind=self.kind)]
        return [
            Note(dict(zip(map(TEN.index, row.stocks), row.fixings, strict=True)), row.quarters, row.coupon)
            for row in models.trade_table(40, TEN).itertuples()
        ]

    def market(self, rng: np.random.Generator) -> Any:
        if self.kind == "book":
            return models.desk_market(TEN, rng.uniform(98, 102, len(TEN)))
        market = fresh_market(rng, 3, "LocalVolatility" if self.smiles else "BlackScholes")
        return _with_knots(market, self.notes()[0], self.knots) if self.knots > 1 else market

    def trials(self) -> list[Any]:
        return [self.market(np.random.default_rng([1, 1, each])) for each in range(-(-_TRIALS // len(self.notes())))]


def _with_knots(market: Any, note: Note, knots: int) -> jaxtt.LocalVolatility:
    return jaxtt.LocalVolatility(market.spot, market.smiles, market.corr, market.rate, knots=note.times(knots))


def _contracts(market: Any, notes: list[Note]) -> list[Any]:
    return [note.contract(TEN if market.assets == len(TEN) else None) for note in notes]


def _with_greeks(market: Any, price: Callable[[Any], jax.Array]) -> tuple:
    """A `price` of the market, with its deltas and vegas."""

    def levels(own: Any) -> list:
        return [own.spot, *([smile.vol for smile in own.smiles] if hasattr(own, "smiles") else [own.vol])]

    return jax.value_and_grad(lambda moved: price(eqx.tree_at(levels, market, moved)))(levels(market))


def _ours(job: Job) -> Contender:
    notes, rtol = job.notes(), job.rtol or GREEKS_RTOL / 10

    def contender(rng: np.random.Generator) -> Timed:
        market = job.market(rng)

        def call() -> Any:
            """Like the peers, it builds its contracts."""
            first, *rest = contracts = _contracts(market, notes)

            def price(own: Any) -> jax.Array:
                return jaxtt.price_book(own, contracts, rtol=rtol).sum() if rest else jaxtt.price(own, first, rtol=rtol)

            return _with_greeks(market, price) if job.greeks else price(market)

        return Timed(call)

    return contender


def _exact(job: Job, market: Any) -> list[np.ndarray]:
    """On a flat market: each note's price, and the deltas and vegas of their sum if those are asked for."""
    contracts, rtol = _contracts(market, job.notes()), (job.rtol or GREEKS_RTOL / 10) / _TIGHTER
    prices = np.asarray(jaxtt.price_book(market, contracts, rtol=rtol))
    if not job.greeks:
        return [prices]
    return [prices, *map(np.asarray, _with_greeks(market, lambda own: jaxtt.price_book(own, contracts).sum())[1])]


def _errors(found: list[np.ndarray], exact: list[np.ndarray]) -> tuple[float, float]:
    """The largest relative error of the prices, and of any Greeks."""
    greeks = (abs(own - true).max() / abs(true).max() for own, true in zip(found[1:], exact[1:], strict=False))
    return abs(found[0] / exact[0] - 1).max(), max(greeks, default=0)


def _by_dal(job: Job, market: Any, setting: dal.Setting) -> list[np.ndarray]:
    prices, greeks = [], np.zeros((2 * bool(setting.smoothing), market.assets))
    for note in job.notes():
        price, *own = dal.value(dal.flat_model(market, note), float(market.rate), note, setting)
        prices.append(price)
        greeks[:, list(note.fixings)] += np.reshape(own, (-1, len(note.fixings)))
    return [np.concatenate(prices), *greeks]


def _dal_runs(job: Job) -> list[dal.Setting]:
    """One run for the prices and one for the Greeks, or a single one if its smoothing leaves the prices right."""
    trials = [(market, _exact(job, market)) for market in job.trials()]

    @functools.cache
    def errors(setting: dal.Setting, trial: int) -> np.ndarray:
        market, exact = trials[trial]
        return np.divide(_errors(_by_dal(job, market, setting), exact), (job.rtol or np.inf, GREEKS_RTOL))

    def excesses(setting: dal.Setting, asked: list[int]) -> Iterator[float]:
        return (errors(setting, trial)[asked].max() for trial in range(len(trials)))

    def cheapest(settings: list[dal.Setting], asked: list[int]) -> dal.Setting | None:
        """The first that meets the tolerances which are `asked`: 0 for the prices', and 1 for the Greeks'."""
        return next((each for each in settings if all(excess <= 1 for excess in excesses(each, asked))), None)

    plain = [dal.Setting(paths) for paths in _PATHS]
    runs = [cheapest(plain, [0]) or plain[-1]] if job.rtol else []
    if not job.greeks:
        return runs
    blurred = [dal.Setting(paths, width) for paths in _ADJOINT_PATHS for width in _SMOOTHINGS]
    adjoint = cheapest(blurred, [1]) or min(blurred[-len(_SMOOTHINGS) :], key=lambda each: max(excesses(each, [1])))
    seconds = [timed(_by_dal, job, trials[0][0], run)[1] for run in (*runs, adjoint)]
    most = adjoint.paths * sum(seconds) / seconds[-1]
    single = cheapest([each for each in blurred if adjoint.paths <= each.paths < most], [0, 1])
    return [single] if single else [*runs, adjoint]


def _described(runs: list[dal.Setting]) -> str:
    return "; ".join(f"{run.paths:,} paths" + f", adjoint, width {run.smoothing}" * bool(run.smoothing) for run in runs)


def _dal_flat(job: Job) -> Contender:
    """Its error is that of the Greeks, if those are asked for."""
    runs = _dal_runs(job)

    def contender(rng: np.random.Generator) -> Timed:
        market = job.market(rng)

        def judge(found: list) -> Result:
            return Result(_errors(found[-1], _exact(job, market))[job.greeks], setting=_described(runs))

        return Timed(lambda: [_by_dal(job, market, run) for run in runs], judge)

    return contender


def dupire_limit(market: Any, note: Note, rtol: float) -> float:
    """The note's price in Dupire's model."""
    return float(jaxtt.price(_with_knots(market, note, DUPIRE_KNOTS), note.contract(None), rtol=rtol))


def _dal_on_smiles(job: Job) -> Contender:
    """Its paths are those of flat markets, and any Greeks take one step a quarter. Both flatter it.

    The time is that of its price's run, stretched until its bias is the tolerance.
    """
    (note,), rtol = job.notes(), job.rtol or np.inf
    plain = _dal_runs(job._replace(smiles=False, greeks=False, knots=1))
    runs = plain + _dal_runs(job._replace(smiles=False, rtol=None)) if job.greeks else plain

    def contender(rng: np.random.Generator) -> Timed:
        market = job.market(rng)
        dynamics = [dal.dupire_model(market, note, steps) for steps in (_STEPS, 1)]
        price, *greeks = (
            functools.partial(dal.value, model, float(market.rate), note, run)
            for model, run in zip(dynamics, runs, strict=False)
        )

        def judge(found: list) -> Result:
            error = abs(found[0][0] / dupire_limit(market, note, rtol) - 1)
            besides = sum(timed(each)[1] for each in greeks)
            return Result(error, max(error / rtol, 1), setting=f"{_described(runs)}; {_STEPS} steps", besides=besides)

        return Timed(price, judge)

    return contender


def _ore(job: Job) -> Contender:
    (note,) = job.notes()

    def error(value: float, market: Any) -> float:
        return _errors([np.array([value])], _exact(job, market))[0]

    def is_enough(paths: int) -> bool:
        return all(error(ore.price(each, note, paths), each) <= (job.rtol or np.inf) for each in job.trials())

    paths = next(filter(is_enough, _PATHS), _PATHS[-1])

    def contender(rng: np.random.Generator) -> Timed:
        market = job.market(rng)
        return Timed(
            lambda: ore.price(market, note, paths),
            lambda value: Result(error(value, market), setting=f"{paths:,} paths"),
        )

    return contender


def beside_desks(device: str, way: str, job: Job) -> Contender:
    """The `way` is "DAL", "ORE" or our "default"."""
    return {"default": _ours, "ORE": _ore, "DAL": _dal_on_smiles if job.smiles else _dal_flat}[way](job)
