"""Prices a cross-section of contracts and Greeks on a GPU and on the CPU, compares them, and writes the times.

It needs no network. The two devices work side by side, each in a fresh process, and both are stopped at a deadline.
"""

import multiprocessing
import os
import queue
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtt
import models
from experiments._harness import Record, Run, table, timed, use_device

_DEADLINE = 450.0  # Seconds, so that the whole command ends within eight minutes.
_RTOL = 1e-4
#: Two results within their tolerance differ by at most twice that. Each order of a derivative may have ten times more.
_ALLOWED = 2 * _RTOL * 10.0 ** np.arange(3)
_MOVES = (1.0, 1.01, 1.02, 1.005)  # Of the spots. A later call may still meet a new grid, and compile.
_MONTHS = np.arange(1, 25) / 12

#: From a factor on the spots, the results by name, each with the order of its derivative.
Case = Callable[[float], dict[str, tuple[jax.Array, int]]]


def _stocks(count: int, move: float) -> jaxtt.BlackScholes:
    return jaxtt.BlackScholes(np.full(count, 100 * move), *models.stock_parameters(models.TICKERS[:count]), 0.03)


def _smiles(move: float) -> jaxtt.LocalVolatility:
    vols, corr = models.stock_parameters(models.TICKERS[:3])
    return jaxtt.LocalVolatility(np.full(3, 100 * move), [jaxtt.SSVI(vol, -0.5, 0.8) for vol in vols], corr, 0.03)


def _note(dates: np.ndarray, **terms: Any) -> jaxtt.Autocallable:
    return jaxtt.Autocallable(dates, 100, coupon=0.1 * dates[0], coupon_barrier=0.7, knock_in=0.6, **terms)


def _price(market: Callable[[float], Any], contract: Callable[[], Any], method: Any = None) -> Case:
    return lambda move: {"price": (jaxtt.price(market(move), contract(), method, rtol=_RTOL), 0)}


def _greeks(market: Callable[[float], Any], contract: Callable[[], Any]) -> Case:
    def case(move: float) -> dict[str, tuple[jax.Array, int]]:
        found = jaxtt.greeks(market(move), contract(), rtol=_RTOL)
        orders = {"price": 0, "delta": 1, "vega": 1, "correlation": 1, "theta": 1, "gamma": 2}
        return {name: (getattr(found, name), order) for name, order in orders.items()}

    return case


def _scenarios(move: float) -> dict[str, tuple[jax.Array, int]]:
    spots = 100 * move * np.random.default_rng(0).lognormal(0, 0.1, (10_000, 5))
    return {"prices": (jaxtt.revalue(_stocks(5, move), _put(), spots, rtol=_RTOL), 0)}


def _book(move: float) -> dict[str, tuple[jax.Array, int]]:
    trades = models.trade_table(64).apply(models.note_of, axis=1)
    total = jaxtt.risk(models.desk_market(spots=100 * move), trades, rtol=_RTOL).total
    return {"price": (total.price, 0), "delta": (total.delta, 1), "vega": (total.vega, 1), "gamma": (total.gamma, 2)}  # type: ignore[dict-item]


def _put() -> jaxtt.MinPut:
    return jaxtt.MinPut(100, 1)


def _cases() -> dict[str, Case]:
    """The dearest come last, so that a deadline costs the fewest rows."""

    def stocks(count: int) -> Callable[[float], Any]:
        return lambda move: _stocks(count, move)

    def heston(move: float) -> jaxtt.Heston:
        return jaxtt.Heston(np.full(3, 100 * move), v0=0.04, kappa=1.5, theta=0.05, vol_of_vol=0.4, rho=-0.6, corr=0.5)

    quarters, days = _MONTHS[2::3], np.arange(1, 253) / 252
    return {
        "2 stocks, worst-of put": _price(stocks(2), _put),
        "2 stocks, Bermudan put": _price(stocks(2), lambda: jaxtt.Bermudan(_put(), quarters[:4])),
        "20 stocks, basket put": _price(stocks(20), lambda: jaxtt.BasketPut(100, 1, 1 / 20)),
        "5 stocks, worst-of put, Greeks": _greeks(stocks(5), _put),
        "20 stocks, worst-of put": _price(stocks(20), _put, jaxtt.DensityTrain()),
        "20 stocks, worst-of put by Sobol": _price(stocks(20), _put, jaxtt.QuasiMonteCarlo(strict=True)),
        "3 assets, Heston, worst-of put": _price(heston, _put),
        "5 stocks, 10,000 scenarios": _scenarios,
        "2 stocks, Asian put": _price(stocks(2), lambda: jaxtt.Asian(_put(), _MONTHS[:12])),
        "2 stocks, daily barrier": _price(stocks(2), lambda: jaxtt.Barrier(_put(), days, down=70, knock="in")),
        "3 stocks, quarterly note, Greeks": _greeks(stocks(3), lambda: _note(quarters, autocall=1)),
        "5 stocks, quarterly note": _price(stocks(5), lambda: _note(quarters, autocall=1)),
        "3 smiles, monthly issuer's call": _price(_smiles, lambda: _note(_MONTHS, issuer_call=True)),
        "3 smiles, quarterly issuer's call, Greeks": _greeks(_smiles, lambda: _note(quarters, issuer_call=True)),
        "5 stocks, risk of 64 notes": _book,
    }


class Result(NamedTuple):
    """One case on one device. Each later call has other spots. The fastest is `warm`, and the last gives `values`."""

    values: dict[str, tuple[np.ndarray, int]]
    cold: float = np.nan
    warm: float = np.nan
    failure: str = ""


def _work(side: int, kind: str, titles: list[str], results: Any) -> None:
    if kind == "cpu":
        jax.config.update("jax_platforms", "cpu")  # Or this process too would take memory on the GPU.
    device, cases = use_device(kind), _cases()
    for title in titles:
        try:
            (_, cold), *later = (timed(cases[title], move) for move in _MOVES)
            values, warm = later[-1][0], min(seconds for _, seconds in later)
            strays = [name for name, (value, _) in values.items() if value.devices() != {device}]
            result = Result(jax.device_get(values), cold, warm, f"{strays} left the {kind}" if strays else "")
        except Exception as error:  # The report names it, and the other cases go on.
            result = Result({}, failure=f"{type(error).__name__} on the {kind}: {error}")
        results.put((side, title, result))


def _collected(run: Run, titles: list[str]) -> dict[tuple[int, str], Result]:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    context, found, end = multiprocessing.get_context("spawn"), {}, time.monotonic() + run.args.deadline
    results = context.Queue()
    workers = [
        context.Process(target=_work, args=(side, kind, titles, results), daemon=True)
        for side, kind in enumerate((run.args.device, "cpu"))
    ]
    for worker in workers:
        worker.start()
    try:
        for _ in run.progress(range(2 * len(titles))):
            side, title, result = results.get(timeout=max(end - time.monotonic(), 0))
            found[side, title] = result
    except queue.Empty:
        pass
    for worker in workers:
        worker.kill()
        worker.join()
    return found


def compared(title: str, there: Result | None, here: Result | None) -> Record:
    """A row of the report. Its gap is the widest between the two devices, over what their tolerances allow."""
    times = {
        f"{side} {name}": getattr(result or Result({}), name)
        for side, result in (("device", there), ("cpu", here))
        for name in ("cold", "warm")
    }
    gap, verdict = np.nan, "unfinished" if there is None or here is None else there.failure or here.failure
    if there and here and not verdict:
        gap = np.max(
            [
                abs(there.values[name][0] - value).max() / abs(value).max() / _ALLOWED[order]
                for name, (value, order) in here.values.items()
            ]
        )
        verdict = "agree" if gap <= 1 else "DIFFER"
    return {"work": title, **times, "gap": gap, "verdict": verdict}


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run(
        "devices",
        __doc__,
        argv,
        only={"default": "", "help": "only the rows with this text in their title"},
        deadline={"type": float, "default": _DEADLINE, "help": "seconds after which both devices are stopped"},
    )
    titles = [title for title in _cases() if run.args.only in title][: 2 if run.quick else None]
    if not titles:
        raise SystemExit(f"--only {run.args.only}: no row has that in its title. They are: {'; '.join(_cases())}.")
    found = _collected(run, titles)
    records = [compared(title, found.get((0, title)), found.get((1, title))) for title in titles]
    run.save(records)
    header = ["work", "cold s", "warm s", "CPU cold s", "CPU warm s", "gap / allowed", "verdict"]
    run.report(f"On {run.device}:\n\n" + table(header, (record.values() for record in records)))
    return records


if __name__ == "__main__":
    raise SystemExit(any(record["verdict"] != "agree" for record in main()))
