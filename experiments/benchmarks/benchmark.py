"""Every comparison of speed in one run: cold and warm times and peak memory, at equal accuracy."""

import contextlib
import importlib.util
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxtt
import models
from experiments._harness import Record, Run, cell, column, series, table, timed, use_device
from experiments._journal import Journal, fingerprint
from experiments.benchmarks import european, processes
from experiments.benchmarks.rows import WORK
from experiments.benchmarks.work import Contender, Work

_PACKAGES = {"tntorch": "tntorch", "QuantLib": "QuantLib", "DAL": "dal", "ORE": "ORE"}


@contextlib.contextmanager
def counted_compilations() -> Iterator[list[int]]:
    """Yields a list whose last entry counts the kernels that are compiled."""
    counts = [0]

    def note(event: str, seconds: float, **_: Any) -> None:
        counts[-1] += event.endswith("backend_compile_duration")

    jax.monitoring.register_event_duration_secs_listener(note)  # type: ignore[arg-type]
    try:
        yield counts
    finally:
        jax.monitoring.unregister_event_duration_listener(note)  # type: ignore[arg-type]


def measure(device: str, seed: int, task: Callable[..., Contender], arguments: tuple, repeats: int) -> Record:
    """The first call, and the median of later ones that compile nothing. Slow ones stop after a few seconds."""
    use_device(device)
    contender = task(device, *arguments)
    times: list[float] = []
    results, numbers = [], []
    with counted_compilations() as counts:
        for number in range(3 * repeats):
            call, judge = contender(np.random.default_rng([seed, number]))
            counts.append(0)
            value, seconds = timed(call)
            if number == 0 or counts[-1] == 0:
                times.append(seconds)
                results.append(judge(value))
                numbers.append(str(number))
            if len(times) > repeats or (len(times) > 2 and sum(times[1:]) > 5):
                break
    error, stretch, operations, besides, settings = map(np.array, zip(*results[1:], strict=True))
    warm = float(np.median(times[1:] * stretch + besides))
    return {
        "cold": times[0] + warm - float(np.median(times[1:])),
        "warm": warm,
        "by_market": dict(zip(numbers[1:], (times[1:] * stretch + besides).tolist(), strict=True)),
        "timed": float(np.median(times[1:] + besides)),
        "setting": str(settings[0]),
        "extrapolated": bool(np.any(stretch != 1)),
        "error": float(np.median(error)),
        "rate": float(np.median(operations / times[1:])),
        "memory": processes.megabytes(),
    }


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def error_against_time(device: str, seed: int) -> list[Record]:
    ways = {"DensityTrain": range(3, 10), "Sobol": range(3, 7), "Monte Carlo": (3,)}
    records = [
        {"work": f"curve {assets}", "way": way, "rtol": 10.0**-digits}
        | measure(device, seed, european.stocks, (way, assets, "MinPut", 10.0**-digits), 7)
        for assets in (5, 10)
        for way, every in ways.items()
        for digits in every
        if assets == 5 or digits < (8 if way == "DensityTrain" else 6)
    ]
    return [{key: value for key, value in each.items() if key != "by_market"} for each in records]


def compilations(device: str, seed: int) -> list[int]:
    """How many kernels each of twenty different five-stock markets compiles, priced in a row."""
    use_device(device)
    rng = np.random.default_rng(seed)
    with counted_compilations() as counts:
        for _ in range(20):
            market = models.stock_market(list(rng.choice(models.TICKERS, 5, replace=False)), rng.uniform(90, 110, 5))
            counts.append(0)
            jaxtt.price(market, jaxtt.MinPut(100, rng.uniform(0.25, 2)))
    return counts[1:]


def multiplication_rate(device: str) -> float:
    use_device(device)
    matrix, square = jax.device_put(np.random.default_rng(0).random((2000, 2000))), jax.jit(lambda a: a @ a)
    return 2 * 2000**3 / min(timed(square, matrix)[1] for _ in range(8))


def whole_processes(device: str, seed: int) -> list[str]:
    """A table of first calls, and sentences on a long run and on workers."""
    rows = []
    for task, pairs in processes.first_calls(device, seed).items():
        (title, target), ratios = processes.FIRST_CALLS[task], (f"{own / start:.1f}" for own, start in pairs)
        rows.append([title, float(np.median([own for own, _ in pairs])), ", ".join(ratios), target])
    used = np.array(in_fresh_process(processes.all_day, device, seed))
    (maps, megabytes), (later_maps, later_megabytes) = (half.max(axis=0) for half in np.split(used, 2))
    alone, together = (processes.in_a_pool(device, workers) for workers in (1, 2))
    return [
        table(["in a fresh process", "seconds", "starts of JAX, on three seeds", "target"], rows),
        f"Greeks of {len(used)} shapes: at most {maps:,.0f} memory maps and {megabytes:,.0f} MB in the first half, "
        f"{later_maps:,.0f} and {later_megabytes:,.0f} MB in the second.",
        f"A ten-stock price takes {alone:.3f} s alone, and {together / alone:.2f} times that in each of two workers.",
    ]


def _installed(way: Any) -> bool:
    package = _PACKAGES.get(str(way).split()[0])
    return package is None or importlib.util.find_spec(package) is not None


def _beside_rivals(ours: Record, rivals: dict[str, Record]) -> Record:
    """The default's times over those of the fastest method that a user could have named."""
    fastest = min(rivals, key=lambda way: rivals[way]["warm"], default="–")
    least = {key: min((rival[key] for rival in rivals.values()), default=np.nan) for key in ("cold", "warm")}
    return {"fastest": fastest} | {f"{key}_over_fastest": ours[key] / value for key, value in least.items()}


def _least_ratio(ours: Record, peer: Record) -> Record:
    """Over the markets on which both were timed, whose own times it takes out of their records."""
    own, other = (each.pop("by_market") for each in (ours, peer))
    shared = own.keys() & other.keys() if isinstance(other, dict) else ()
    return {"least_ratio": min((other[each] / own[each] for each in shared), default=np.nan)}


def _tables(rows: list[Record], several: bool) -> list[str]:
    """All that was measured, and then what the manual shows of it."""

    def columns(chosen: list[Record], *names: str) -> str:
        lines, names = [_line(row) for row in chosen], names + ("device",) * several
        return table(list(names), ([line[name] for name in names] for line in lines))

    if not rows:
        return []
    shown = [row for row in rows if row["work"] in {work.title for work in WORK if work.shown}]
    desks = [row for row in shown if row["work"].startswith(("DAL", "ORE"))]
    ours, ratios = ("work", "cold s", "warm s"), ("cold ratio", "warm ratio")
    return [
        columns(rows, *(name for name in _line(rows[0]) if name != "device")),
        columns(desks, *ours, "its setting", "its s as timed", "its error", *ratios),
        columns([row for row in shown if row not in desks], *ours, "MB", "peer", *ratios),
    ]


def _line(row: Record) -> dict[str, Any]:
    mark = "*" if row["peer_extrapolated"] is True else ""
    return {
        "work": row["work"],
        **{f"{key} s": row[key] for key in ("cold", "warm")},
        "MB": row["memory"],
        "error": row["error"],
        "peer": row["peer"],
        "its setting": row["peer_setting"],
        "its s as timed": row["peer_timed"],
        "its error": row["peer_error"],
        **{f"its {key} s": cell(row[f"peer_{key}"]) + mark for key in ("cold", "warm")},
        **{f"{key} ratio": cell(row[f"peer_{key}"] / row[key]) + mark for key in ("cold", "warm")},
        "least warm ratio": row["least_ratio"],
        "target": row["target"],
        "our fastest": row["fastest"],
        **{f"default over it, {key}": row[f"{key}_over_fastest"] for key in ("cold", "warm")},
        "device": row["device"],
    }


def _chosen(run: Run) -> list[Work]:
    chosen = [work for work in WORK if run.args.only in work.title]
    if run.quick:
        plain = (work for work in chosen if work.peer and work.peer[0] == "Monte Carlo")
        return [work._replace(rivals=("DensityTrain",)) for work in plain]
    return [work._replace(rivals=()) for work in chosen if work.daily] if run.args.daily else chosen


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run(
        "benchmark",
        __doc__,
        argv,
        only={"default": "", "help": "keep the rows whose title has this text, or `processes`"},
        daily={"action": "store_true", "help": "a selection of rows that takes about ten minutes"},
    )
    device, whole = run.args.device, not (run.quick or run.args.only or run.args.daily)
    # Only a whole run resumes. A part is run to see what it gives now.
    journal = Journal(run.path(".journal") if whole else None, fingerprint(Path(__file__).parent))

    def recalled(function: Callable[..., Any], *arguments: Any, isolated: bool = not run.quick) -> Any:
        name = repr([getattr(each, "__name__", each) for each in (function, *arguments)])
        return journal.recall(
            name, lambda: in_fresh_process(function, *arguments) if isolated else function(*arguments)
        )

    def result(work: Work, *way: Any) -> Record:
        return dict(recalled(measure, device, run.seed, work.task, way, 2 if run.quick else 15))

    records: list[Record] = []
    for work in run.progress(_chosen(run)):
        ours = result(work, work.way, *work.arguments)
        rivals = {way: result(work, way, *work.arguments) for way in work.rivals}
        present = work.peer is not None and _installed(work.peer[0])
        peer = result(work, *work.peer) if work.peer and present else dict.fromkeys(ours, float("nan"))
        name = "–" if work.peer is None else work.peer[0] + ("" if present else " (not installed)")
        record = {"work": work.title, "way": "table", "peer": name, "target": work.target or float("nan")}
        record |= _least_ratio(ours, peer)
        records.append(
            record | _beside_rivals(ours, rivals) | ours | {f"peer_{key}": value for key, value in peer.items()}
        )
    notes = [
        "* Extrapolated: Sobol at 1/n, other sampling at 1/√n, differences at h², a time step's bias at h, and "
        "scenarios from 20 of them."
    ]
    if whole:
        peak = recalled(multiplication_rate, device)
        reached = next(row["rate"] for row in records if row["work"].startswith("20 stocks, worst-of"))
        notes += [
            f"Kernels compiled by each of twenty markets in a row: {recalled(compilations, device, run.seed)}.",
            f"Twenty stocks reach {reached / 1e9:.0f} Gflop/s, {reached / peak:.0%} of a large product's rate.",
        ]
        records += recalled(error_against_time, device, run.seed)
    runs = run.save(records)
    if whole or run.args.only == "processes":
        notes += recalled(whole_processes, device, run.seed, isolated=False)

    rows = [row for each in runs.values() for row in each if row["way"] == "table"]
    titles = [work.title for work in WORK]
    rows.sort(key=lambda row: titles.index(row["work"]) if row["work"] in titles else -1)
    run.report("\n\n".join([*_tables(rows, len(runs) > 1), *notes]))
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
