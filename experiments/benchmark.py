"""Every comparison of speed in one run: cold and warm times and peak memory, at equal accuracy."""

import functools
import importlib.util
import multiprocessing
import re
import resource
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxtt
import models

from . import contenders
from ._harness import Record, Run, cell, column, series, table, timed, use_device

TRIVIAL = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"


def measure(device: str, seed: int, task: str, arguments: tuple, repeats: int) -> Record:
    """The first call, and the median of later ones. Slow contenders stop repeating after a few seconds."""
    use_device(device)
    contender = getattr(contenders, task)(device, *arguments)
    times: list[float] = []
    results = []
    while len(times) <= repeats and (len(times) < 3 or sum(times[1:]) < 5):
        call, judge = contender(np.random.default_rng([seed, len(times)]))
        value, seconds = timed(call)
        times.append(seconds)
        results.append(judge(value))
    error, stretch, operations = np.array(results[1:]).T
    warm = float(np.median(times[1:] * stretch))
    return {
        "cold": times[0] + warm - float(np.median(times[1:])),
        "warm": warm,
        "extrapolated": bool(np.any(stretch != 1)),
        "error": float(np.median(error)),
        "rate": float(np.median(operations / times[1:])),
        "memory": _peak_megabytes(),
    }


def _peak_megabytes() -> float:
    # On Linux a new process inherits its parent's ru_maxrss, but not its VmHWM.
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def error_against_time(device: str, seed: int) -> list[Record]:
    ways = {"DensityTrain": range(3, 10), "Sobol": range(3, 7), "Monte Carlo": (3,)}
    records = [
        {"work": f"curve {assets}", "way": way, "rtol": 10.0**-digits}
        | measure(device, seed, "stocks", (way, assets, "MinPut", 10.0**-digits), 7)
        for assets in (5, 10)
        for way, every in ways.items()
        for digits in every
        if assets == 5 or digits < (8 if way == "DensityTrain" else 6)
    ]
    return records


def compilations(device: str, seed: int) -> list[int]:
    """How many kernels each of twenty different five-stock markets compiles, priced in a row."""
    use_device(device)
    rng, counts = np.random.default_rng(seed), [0] * 20

    def note(event: str, seconds: float, **_: Any) -> None:
        counts[number] += event.endswith("backend_compile_duration")

    jax.monitoring.register_event_duration_secs_listener(note)  # type: ignore[arg-type]
    for number in range(20):  # noqa: B007
        market = models.stock_market(list(rng.choice(models.TICKERS, 5, replace=False)), rng.uniform(90, 110, 5))
        jaxtt.price(market, jaxtt.MinPut(100, rng.uniform(0.25, 2)))
    return counts


def multiplication_rate(device: str) -> float:
    use_device(device)
    matrix, square = jax.device_put(np.random.default_rng(0).random((2000, 2000))), jax.jit(lambda a: a @ a)
    return 2 * 2000**3 / min(timed(square, matrix)[1] for _ in range(8))


def readme_example() -> str:
    text = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0]


def cold_start(device: str) -> tuple[float, float]:
    """Median seconds of fresh processes: the README's example, and a script with one trivial jitted function."""
    settings = {"jax_default_device": device, "jax_enable_compilation_cache": False}
    start = "import jax\n" + "".join(f"jax.config.update({name!r}, {value!r})\n" for name, value in settings.items())
    run = functools.partial(subprocess.run, check=True, capture_output=True)
    times = [
        [timed(run, [sys.executable, "-c", start + code])[1] for code in (readme_example(), TRIVIAL)] for _ in range(5)
    ]
    example, trivial = np.median(times, axis=0)
    return example, trivial


def _installed(way: Any) -> bool:
    name = str(way).split()[0]
    return name not in ("tntorch", "QuantLib") or importlib.util.find_spec(name) is not None


def _line(row: Record) -> list[Any]:
    mark = "*" if row["peer_extrapolated"] is True else ""
    ours = [row["cold"], row["warm"], row["memory"], row["error"]]
    peer = [row["peer"], cell(row["peer_cold"]) + mark, cell(row["peer_warm"]) + mark, row["peer_error"]]
    return [row["work"], *ours, *peer, row["peer_cold"] / row["cold"], row["peer_warm"] / row["warm"], row["target"]]


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("benchmark", __doc__, argv, only={"default": "", "help": "keep the rows whose title has this text"})
    device, whole = run.args.device, not run.quick and not run.args.only
    chosen = [work for work in contenders.WORK if (run.args.only or "") in work.title]
    if run.quick:
        chosen = [work for work in chosen if work.peer and work.peer[0] == "Monte Carlo"]
    isolated = (lambda function, *arguments: function(*arguments)) if run.quick else in_fresh_process
    result = functools.cache(lambda task, way: isolated(measure, device, run.seed, task, way, 2 if run.quick else 15))
    records: list[Record] = []
    for work in run.progress(chosen):
        ours = result(work.task, work.ours)
        present = work.peer is not None and _installed(work.peer[0])
        peer = result(work.task, work.peer) if present else dict.fromkeys(ours, float("nan"))
        name = "–" if work.peer is None else work.peer[0] + ("" if present else " (not installed)")
        record = {"work": work.title, "way": "table", "peer": name, "target": work.target or float("nan")}
        records.append(record | ours | {f"peer_{key}": value for key, value in peer.items()})
    notes = ["* Extrapolated: Sobol at 1/n, plain Monte Carlo at 1/√n, scenarios from 20 of them."]
    if whole:
        example, trivial = cold_start(device)
        peak = in_fresh_process(multiplication_rate, device)
        reached = next(row["rate"] for row in records if row["work"].startswith("20 stocks"))
        notes += [
            f"Cold start: {example:.1f} s for the README's example, {example / trivial:.1f} times a trivial script.",
            f"Kernels compiled by each of twenty markets in a row: {in_fresh_process(compilations, device, run.seed)}.",
            f"Twenty stocks reach {reached / 1e9:.0f} Gflop/s, {reached / peak:.0%} of a large product's rate.",
        ]
        records += in_fresh_process(error_against_time, device, run.seed)

    runs = run.save(records)
    header = [
        "work",
        "cold s",
        "warm s",
        "MB",
        "error",
        "peer",
        "cold s",
        "warm s",
        "error",
        "cold ratio",
        "warm ratio",
        "target",
    ]
    rows = [row for each in runs.values() for row in each if row["way"] == "table"]
    titles = [work.title for work in contenders.WORK]
    rows.sort(key=lambda row: titles.index(row["work"]) if row["work"] in titles else -1)
    several = len(runs) > 1
    lines = (_line(row) + [row["device"]] * several for row in rows)
    run.report("\n\n".join([table(header + ["device"] * several, lines), *notes]))
    if whole:
        _plot(run, runs)
    return records


def _plot(run: Run, runs: dict[str, list[Record]]) -> None:
    figure, panels = run.figure(2)
    for axes, assets in zip(panels, (5, 10), strict=True):
        for suffix, style, rows in series(runs):
            for number, way in enumerate(("DensityTrain", "Sobol", "Monte Carlo")):
                chosen = [row for row in rows if row["work"] == f"curve {assets}" and row["way"] == way]
                errors = np.array([row["rtol" if row["extrapolated"] else "error"] for row in chosen])
                seconds = column(chosen, "warm")
                if way == "Monte Carlo" and chosen:
                    seconds, errors, way = seconds * [1, 100], errors * [1, 0.1], "Monte Carlo, extrapolated"
                axes.loglog(seconds, errors, "o" + style, color=f"C{number}", label=way + suffix)
        axes.set(
            xlabel="warm seconds", ylabel="estimated relative error", title=f"Worst-of put on {assets} real stocks"
        )
    run.show(figure)


if __name__ == "__main__":
    main()
