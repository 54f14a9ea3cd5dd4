"""Seeded random problems against independent oracles: is a converged price ever outside its tolerance?"""

import functools
import multiprocessing
import os
from collections.abc import Iterable

import jax
import numpy as np

import jaxtt

from ._harness import Record, Run, column, series, table, timed, use_device
from .oracles import contract_of
from .problems import DYNAMICS, draw_problem, reference

#: Problems whose oracles are sharp and whose kernels compile quickly.
QUICK = (3, 6, 7, 11, 12, 13, 250, 253, 258)


def judge(seed: int, device: str = "cpu", further: bool = False) -> Record | None:
    """Errors are in units of the tolerance. An oracle can judge if its uncertainty is within a third of that.

    A `further` problem is solved only if its oracle can judge it.
    """
    use_device(device)
    market, option, rtol, correlation = draw_problem(seed)
    exact, uncertainty = reference(market, option)
    model = market.model()
    allowed = rtol * max(abs(exact), _size(option, market.spot) / 100)
    if further and uncertainty > allowed / 3:
        return None
    solution, seconds = timed(jaxtt.solve, model, option, rtol=rtol)
    miss = abs(float(solution.price) - exact)
    return {
        "problem": seed,
        "further": further,
        "model": type(model).__name__,
        "option": type(option).__name__,
        "assets": model.assets,
        "maturity": float(option.maturity),
        "correlation": correlation,
        "rtol": rtol,
        "converged": solution.converged,
        "judged": uncertainty <= allowed / 3,
        "wrong": bool(solution.converged and miss > allowed + uncertainty),
        "error": miss / allowed,
        "estimate": float(solution.error) / allowed,
        "uncertainty": uncertainty / allowed,
        "seconds": seconds,
        "reason": solution.statistics.reason,
    }


def _size(option: jaxtt.Option, spot: np.ndarray) -> float:
    """The natural size, as the documentation defines it."""
    contract = contract_of(option, len(spot))
    values = contract.weights * spot
    legs = max(values[values > 0].sum(), -values[values < 0].sum())
    return float({"digital": 1, "sum": legs, "ranked": contract.level(spot)}[contract.kind])


def _judge_in_worker(seed: int, device: str, cut: int) -> Record | None:
    """Nearly every problem compiles kernels of its own, and for small ones that takes longer than running them."""
    use_device(device)
    market = draw_problem(seed).market
    small = len(market.spot) <= {"BlackScholes": 8, "Heston": 3, "kou": 3, "normal": 3}.get(market.kind, 5)
    jax.config.update("jax_disable_most_optimizations", small and device == "cpu")
    return judge(seed, device, seed >= cut)


def _in_workers(seeds: Iterable[int], cut: int, device: str, workers: int) -> Iterable[Record | None]:
    """Workers are replaced as they fill with compiled kernels."""
    if jax.__version_info__ < (0, 11):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")  # Compiles three times as fast.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with multiprocessing.get_context("spawn").Pool(workers, maxtasksperchild=40) as pool:
        yield from pool.imap_unordered(functools.partial(_judge_in_worker, device=device, cut=cut), seeds)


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
    return [name, *counts, max((row["error"] for row in checked), default=None), f"{sum(usual)} of {len(usual)}"]


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run(
        "reliability",
        __doc__,
        argv,
        problems={"type": int, "default": 504, "help": "how many are solved whatever their oracle"},
        further={"type": int, "default": 336, "help": "how many more are drawn, and solved if they can be judged"},
        workers={"type": int, "default": 2},
    )
    total = run.args.problems + run.args.further
    seeds = range(run.seed * total, (run.seed + 1) * total)
    if run.quick:
        results = [judge(seed, run.args.device) for seed in run.progress(QUICK)]
    else:
        cut = seeds.start + run.args.problems
        results = list(run.progress(_in_workers(seeds, cut, run.args.device, run.args.workers), total))
    records = sorted(filter(None, results), key=lambda record: record["problem"])
    runs = run.save(records)
    header = ["model", "problems", "converged", "of those, judged", "wrong", "worst error / tolerance"]
    groups = {name: [row for row in records if row["model"] == name] for name in DYNAMICS} | {"all": records}
    run.report(table([*header, "converged, d ≤ 6 and rtol ≥ 1e-6"], (_summary(*group) for group in groups.items())))

    figure, (axes,) = run.figure(1)
    figure.set_size_inches(7.5, 5.5)
    for suffix, _, rows in series(runs):
        for name in DYNAMICS:
            points = (np.maximum(column(rows, key, model=name, judged=True), 1e-8) for key in ("estimate", "error"))
            axes.loglog(*points, "o", markersize=3, alpha=0.7, label=name + suffix)
    axes.plot([1e-8, 1e4], [1e-8, 1e4], "k", linewidth=0.8, label="true = estimated")
    axes.fill_between([1e-8, 1], 1, 1e4, color="C3", alpha=0.12, label="converged, yet wrong")
    axes.axvline(1, color="k", linestyle=":", label="refused to the right")
    axes.set(xlabel="estimated error / tolerance", ylabel="distance from the oracle / tolerance")
    axes.set(xlim=(1e-5, 1e3), ylim=(5e-9, 1e3), title="Problems that an oracle can judge")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
