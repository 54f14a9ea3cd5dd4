"""Seeded random problems against independent oracles: is a converged price or Greek ever outside its tolerance?"""

import collections
import functools
import multiprocessing
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtt
from experiments._harness import Record, Run, column, series, table, timed, use_device
from experiments._journal import Journal, fingerprint
from experiments.reliability.oracles.differences import derivatives
from experiments.reliability.oracles.oracles import contract_of
from experiments.reliability.oracles.references import by_quadrature, reference
from experiments.reliability.problems.dated_problems import draw_barrier, draw_note
from experiments.reliability.problems.exercise_problems import draw_exercise
from experiments.reliability.problems.heston_problems import draw_heston
from experiments.reliability.problems.path_problems import draw_asian, draw_path_option
from experiments.reliability.problems.problems import (
    DYNAMICS,
    Problem,
    draw_basket,
    draw_lattice,
    draw_many,
    draw_problem,
    draw_real,
    draw_sampled,
    draw_singular,
)
from experiments.reliability.problems.sheet_problems import draw_sheet
from experiments.reliability.problems.smile_problems import draw_dated_on_smiles, draw_on_smiles

LATTICES, GREEKS, SINGULAR = "near a lattice", "Greeks", "Greeks, singular"
NOTES, BARRIERS, DATED_GREEKS = "notes", "barriers", "Greeks, with dates"
SMILES, DATED_SMILES, SMILE_GREEKS = "smiles", "smiles, with dates", "Greeks, smiles"
EXERCISE, EXERCISE_GREEKS = "early exercise", "Greeks, early exercise"
UNEVEN, UNEVEN_EXERCISE = "uneven dates", "uneven dates, early exercise"
BASKETS, ASIANS, PATHS, DATED_HESTON = "baskets", "Asians", "path options", "Heston, with dates"
SAMPLED, MANY, SAMPLED_GREEKS = "sampled", "sampled, many assets", "Greeks, sampled"
SHEETS, REAL = "term sheets", "many real stocks"
#: The prices of contracts with dates.
DATED = NOTES, BARRIERS, UNEVEN, SHEETS, ASIANS, PATHS, DATED_HESTON, DATED_SMILES, EXERCISE, UNEVEN_EXERCISE
#: These kinds go to the default's sampling, though it would choose a train. All others go to the default.
_METHODS = dict.fromkeys((SAMPLED, MANY, SAMPLED_GREEKS), jaxtt.QuasiMonteCarlo(max_samples=1 << 24, strict=True))
_DRAWS: dict[str, Callable[[int], Problem]] = {
    EXERCISE: draw_exercise,
    EXERCISE_GREEKS: functools.partial(draw_exercise, most_assets=2),
    UNEVEN_EXERCISE: lambda seed: draw_exercise(seed, 1 if seed % 5 in (0, 4) else 2, uneven=True),
    UNEVEN: lambda seed: (draw_note if seed % 3 else draw_barrier)(seed, 2, uneven=True),
    "": draw_problem,
    LATTICES: draw_lattice,
    GREEKS: lambda seed: draw_lattice(seed) if seed % 7 == 1 else draw_problem(seed),
    SINGULAR: draw_singular,
    SMILES: draw_on_smiles,
    DATED_SMILES: draw_dated_on_smiles,
    BASKETS: draw_basket,
    ASIANS: draw_asian,
    PATHS: draw_path_option,
    DATED_HESTON: draw_heston,
    SAMPLED: draw_sampled,
    MANY: draw_many,
    REAL: draw_real,
    SAMPLED_GREEKS: functools.partial(draw_sampled, most_assets=3),
    NOTES: draw_note,
    BARRIERS: draw_barrier,
    DATED_GREEKS: lambda seed: (draw_note if seed % 12 < 6 else draw_barrier)(seed, most_assets=2),
    SMILE_GREEKS: lambda seed: draw_on_smiles(seed) if seed % 5 else draw_dated_on_smiles(seed),
}
_MOST_ASSETS_FOR_GREEKS = 4
_SHARP = 1 / 3  # An oracle can judge if its uncertainty is within this share of the tolerance.
#: Five standard errors of eight scrambles fail once in 600 times. So an oracle that disagrees samples this much more.
_SECOND_LOOK = 16
_REAL_REPEATS = 4  # On many real stocks it must sample this much more to judge at all.
_DAILY_SHARE = 12  # One problem in so many makes a selection of about ten minutes.


class Task(NamedTuple):
    """A problem's price, or one of the kinds above. A `further` one is solved only if it can be judged."""

    seed: int
    kind: str = ""
    further: bool = False


#: Problems whose oracles are sharp and whose kernels compile quickly.
QUICK = (*map(Task, (3, 6, 7, 11, 12, 13, 250, 253, 258)), Task(17, LATTICES), Task(12, GREEKS), Task(16, NOTES))


def judge(task: Task, device: str = "cpu") -> Record | None:
    """Errors are in units of the tolerance."""
    use_device(device)
    warnings.simplefilter("ignore", jaxtt.ExtrapolationWarning)  # The oracles extrapolate alike.
    if task.kind == SHEETS:
        return _of_sheet(task)
    problem = _DRAWS[task.kind](task.seed)
    market, option, rtol, correlation = problem
    method = _METHODS.get(task.kind)
    verdict = _of_greeks(problem, method) if task.kind.startswith(GREEKS) else _of_price(problem, method, task)
    if verdict is None:
        return None
    described = {
        "problem": task.seed,
        "further": task.further,
        "kind": task.kind or type(market.model()).__name__,
        "dynamics": market.kind,
        "option": type(option).__name__,
        "assets": len(market.spot),
        "maturity": float(option.dates[-1]),
        "correlation": correlation,
        "rtol": rtol,
        "dated": not isinstance(option, jaxtt.Option),
    }
    return described | verdict.record()


class Verdict(NamedTuple):
    converged: bool
    reason: str
    seconds: float = np.nan
    error: float = np.nan
    estimate: float = np.nan
    uncertainty: float = np.nan
    method: str = ""

    @property
    def judged(self) -> bool:
        return bool(self.uncertainty <= _SHARP)

    @property
    def wrong(self) -> bool:
        return bool(self.converged and self.error > 1 + self.uncertainty)

    def record(self) -> Record:
        return self._asdict() | {"judged": self.judged, "wrong": self.wrong}


def _of_sheet(task: Task) -> Record:
    problem = draw_sheet(task.seed)
    model, sheet = problem.model(), problem.sheet()
    described = {
        "problem": task.seed,
        "further": False,
        "kind": SHEETS,
        "dynamics": "BlackScholes",
        "option": "TermSheet",
    }
    described |= {"assets": model.assets, "maturity": float(sheet.dates[-1]), "correlation": "one factor"}
    verdict = _against(model, sheet, None, problem.rtol, 1.0, problem.reference, further=False)
    return described | {"rtol": problem.rtol, "dated": True} | verdict.record()  # type: ignore[union-attr]


def _of_price(problem: Problem, method: jaxtt.Method | None, task: Task) -> Verdict | None:
    market, option, rtol, _ = problem
    oracle = functools.partial(reference, market, option, repeats=_REAL_REPEATS if task.kind == REAL else 1)
    return _against(market.model(), option, method, rtol, _size(option, market.spot), oracle, task.further)


def _against(
    model: Any, option: Any, method: jaxtt.Method | None, rtol: float, size: float, oracle: Callable, further: bool
) -> Verdict | None:
    exact, uncertainty = oracle()
    allowed = rtol * max(abs(exact), size / 100)
    if further and uncertainty > _SHARP * allowed:
        return None
    try:
        solution, seconds = timed(jaxtt.solve, model, option, method, rtol=rtol)
    except ValueError as refusal:
        return Verdict(False, str(refusal))

    def against(exact: float, uncertainty: float) -> Verdict:
        figures = np.divide((abs(float(solution.price) - exact), float(solution.error), uncertainty), allowed)
        verdict = Verdict(bool(solution.converged), solution.statistics.reason, seconds, *figures)
        return verdict._replace(method=solution.statistics.method)

    verdict = against(exact, uncertainty)
    return against(*oracle(repeats=_SECOND_LOOK)) if verdict.wrong else verdict


def _of_greeks(problem: Problem, method: jaxtt.Method | None) -> Verdict | None:
    """The worst of the Greeks that the oracles can judge. Only problems with a quadrature for an oracle are solved."""
    market, option, rtol, _ = problem
    if len(market.spot) > _MOST_ASSETS_FOR_GREEKS or by_quadrature(market, option, 1.0) is None:
        return None
    try:
        greeks, seconds = timed(jaxtt.greeks, market.model(), option, method, rtol=rtol)
    except (ValueError, jaxtt.ConvergenceError) as refusal:
        return Verdict(False, str(refusal))
    verdicts = []
    for name, exact, uncertainty, read in derivatives(market, option):
        value, estimate, allowed = read(greeks, rtol, rtol * _size(option, market.spot) / 100)
        figures = np.divide((abs(value - exact), estimate, uncertainty), allowed)
        verdicts.append(Verdict(True, f"the worst is {name}", seconds, *figures))
    return max(verdicts, key=lambda each: (each.wrong, each.judged, each.error))


def _size(option: Any, spot: np.ndarray) -> float:
    """The natural size, as the documentation defines it."""
    if isinstance(option, jaxtt.Autocallable):
        return float(option.notional)
    if isinstance(option, jaxtt.PathOption):
        return float(option.size(spot[:, None])[0])
    contract = contract_of(getattr(option, "option", option), len(spot))
    values = contract.weights * spot
    legs = max(values[values > 0].sum(), -values[values < 0].sum())
    return float({"digital": 1, "sum": legs, "ranked": contract.level(spot)}[contract.kind])


def _judge_in_worker(task: Task, device: str) -> tuple[Task, Record | None]:
    """Nearly every problem compiles kernels of its own, and for small ones that takes longer than running them."""
    use_device(device)
    if task.kind == SHEETS:
        jax.config.update("jax_disable_most_optimizations", False)
        return task, judge(task, device)
    market = _DRAWS[task.kind](task.seed).market
    small = len(market.spot) <= {"BlackScholes": 8, "Heston": 3, "kou": 3, "normal": 3, "fixed_jumps": 1}.get(
        market.kind, 5
    )
    jax.config.update("jax_disable_most_optimizations", small and task.kind != SINGULAR and device == "cpu")
    return task, judge(task, device)


def _in_workers(run: Run, tasks: list[Task]) -> list[Record | None]:
    journal = Journal(None if run.args.daily else run.path(".journal"), fingerprint(Path(__file__).parent))
    left = [task for task in tasks if repr(task) not in journal.results]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # For the workers, whose oracles would crowd each other out.
    with multiprocessing.get_context("spawn").Pool(run.args.workers) as pool:
        results = pool.imap_unordered(functools.partial(_judge_in_worker, device=run.args.device), left)
        for task, record in run.progress(results, len(left)):
            journal.add(repr(task), record)
    return [journal.results[repr(task)] for task in tasks]


def _summary(name: str, records: list[Record]) -> list:
    # The further problems lean towards easy ones, so they stay out of the rate of convergence.
    usual = [row["converged"] for row in records if row["assets"] <= 6 and row["rtol"] >= 1e-6 and not row["further"]]
    checked = [row for row in records if row["converged"] and row["judged"]]
    counts = [
        len(records),
        sum(row["converged"] for row in records),
        len(checked),
        sum(row["wrong"] for row in records),
    ]
    return [name, *counts, max((row["error"] for row in checked), default=None), f"{sum(usual):,} of {len(usual):,}"]


def _tasks(run: Run) -> list[Task]:
    def seeds(count: int) -> range:
        count = -(-count // _DAILY_SHARE) if run.args.daily else count
        return range(run.seed * count, (run.seed + 1) * count)

    counts = {SINGULAR: run.args.singular, GREEKS: run.args.greeks, LATTICES: run.args.lattices}
    counts |= {DATED_GREEKS: run.args.dated // 12, NOTES: run.args.dated, BARRIERS: run.args.dated}
    counts |= {SMILE_GREEKS: run.args.smiles // 4, DATED_SMILES: run.args.smiles // 2, SMILES: run.args.smiles}
    counts |= {EXERCISE: run.args.exercise, EXERCISE_GREEKS: run.args.exercise // 6}
    counts |= {UNEVEN_EXERCISE: 2 * run.args.uneven, UNEVEN: run.args.uneven}
    counts |= {ASIANS: run.args.paths, PATHS: run.args.paths, DATED_HESTON: run.args.heston}
    counts |= {SAMPLED_GREEKS: run.args.sampled // 16, MANY: run.args.sampled // 16, SAMPLED: run.args.sampled}
    counts |= {BASKETS: run.args.baskets, SHEETS: run.args.sheets, REAL: run.args.real}
    prices = seeds(run.args.problems + run.args.further)
    tasks = [Task(seed, kind) for kind, count in counts.items() for seed in seeds(count)]
    tasks += [Task(seed, further=seed >= prices.start + run.args.problems) for seed in prices]
    return [task for task in tasks if run.args.only in task.kind]


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run(
        "reliability",
        __doc__,
        argv,
        problems={"type": int, "default": 252, "help": "how many are solved whatever their oracle"},
        further={"type": int, "default": 144, "help": "how many more are drawn, and solved if they can be judged"},
        lattices={"type": int, "default": 48, "help": "how many laws near a lattice are priced"},
        greeks={"type": int, "default": 72, "help": "how many are drawn for Greeks, and solved if they can be judged"},
        singular={"type": int, "default": 8, "help": "how many have Greeks taken at a singular correlation matrix"},
        dated={"type": int, "default": 216, "help": "how many notes, and barriers; a twelfth as many for Greeks"},
        smiles={
            "type": int,
            "default": 48,
            "help": "how many options on smiles; half as many with dates, a quarter for Greeks",
        },
        exercise={"type": int, "default": 72, "help": "how many with early exercise; a sixth as many for Greeks"},
        uneven={"type": int, "default": 54, "help": "how many on uneven and close dates; twice as many with exercise"},
        paths={"type": int, "default": 144, "help": "how many Asians, and path options"},
        heston={"type": int, "default": 180, "help": "how many notes and Bermudans under Heston"},
        sampled={
            "type": int,
            "default": 800,
            "help": "how many by strict Sobol; a sixteenth on many assets, and for Greeks",
        },
        baskets={"type": int, "default": 910, "help": "how many further baskets and spreads"},
        sheets={"type": int, "default": 280, "help": "how many term sheets, with discrete dividends"},
        real={"type": int, "default": 48, "help": "how many options on 11 to 20 real stocks"},
        daily={"action": "store_true", "help": "a twelfth of each kind, for about ten minutes; vary it by --seed"},
        only={"default": "", "help": "only the kinds whose name holds this, such as smiles or Greeks"},
        workers={"type": int, "default": 2},
    )
    if run.quick:
        results = [judge(task, run.args.device) for task in run.progress(QUICK)]
    else:
        results = _in_workers(run, _tasks(run))
    records = sorted(filter(None, results), key=lambda record: (record["kind"], record["problem"]))
    runs = run.save(records)
    kinds = [*DYNAMICS, REAL, LATTICES, BASKETS, SAMPLED, MANY, SMILES, *DATED]
    kinds += [GREEKS, SINGULAR, DATED_GREEKS, SMILE_GREEKS, EXERCISE_GREEKS, SAMPLED_GREEKS]
    header = ["kind", "problems", "converged", "of those, judged", "wrong", "worst error / tolerance"]
    groups = {name: [row for row in records if row["kind"] == name] for name in kinds}
    groups["all with dates"] = [row for row in records if row["dated"]]
    groups = {name: rows for name, rows in groups.items() if rows} | {"all": records}
    run.report(table([*header, "converged, d ≤ 6 and rtol ≥ 1e-6"], (_summary(*group) for group in groups.items())))
    _plot(run, runs)
    if wrong := [f"{row['kind']} {row['problem']}" for row in records if row["wrong"]]:
        raise SystemExit(f"These converged, and are outside their tolerance: {'; '.join(wrong)}.")
    return records


def _plot(run: Run, runs: dict[str, list[Record]]) -> None:
    """Prices by the method that gave them, and Greeks apart."""
    figure, (axes,) = run.figure(1)
    figure.set_size_inches(7.5, 5.5)
    for suffix, _, rows in series(runs):
        judged = [row | {"by": GREEKS if GREEKS in row["kind"] else row["method"]} for row in rows if row["judged"]]
        for name, _ in collections.Counter(row["by"] for row in judged).most_common():
            points = (np.maximum(column(judged, key, by=name), 1e-8) for key in ("estimate", "error"))
            axes.loglog(*points, "o", markersize=2.5, alpha=0.7, label=name + suffix)
    axes.plot([1e-8, 1e4], [1e-8, 1e4], "k", linewidth=0.8, label="true = estimated")
    axes.fill_between([1e-8, 1], 1, 1e4, color="C3", alpha=0.12, label="converged, yet wrong")
    axes.axvline(1, color="k", linestyle=":", label="refused to the right")
    axes.set(xlabel="estimated error / tolerance", ylabel="distance from the oracle / tolerance")
    axes.set(xlim=(1e-5, 1e3), ylim=(5e-9, 1e3), title="Problems that an oracle can judge")
    run.show(figure, legend="lower right")
