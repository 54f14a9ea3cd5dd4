"""Prices a worst-of put and a note on real stocks, each with smoothed Sobol beside it, and then a small book."""

import argparse
from typing import Any

import jaxtt
import models
from experiments._harness import timed, use_device
from experiments.examples.book import RTOL, risk_tables


def _compare(title: str, market: jaxtt.Model, contract: Any, ours: jaxtt.Method, rtol: float) -> list[jaxtt.Solution]:
    print(f"{title}, rtol {rtol:g}\n")
    print(f"{'method':<17}{'price':>12}{'error':>10}{'rank':>6}{'first call':>13}{'next call':>12}")
    solutions = []
    for method in (ours, jaxtt.QuasiMonteCarlo()):
        (_, cold), (solution, warm) = (timed(jaxtt.solve, market, contract, method, rtol=rtol) for _ in range(2))
        numbers = f"{solution.price:>12.6f}{solution.error:>10.1e}{solution.statistics.rank or '–':>6}"
        missed = "" if solution.converged else f"  not converged: {solution.statistics.reason}"
        print(f"{type(method).__name__:<17}{numbers}{cold:>11.2f} s{warm:>10.3f} s{missed}")
        solutions.append(solution)
    print()
    return solutions


def _book() -> None:
    booked, market = models.trade_table(4, most_stocks=2), models.desk_market()
    trades, held = booked.apply(models.note_of, axis=1), booked["notional"]
    print(f"A book of quarterly notes, with all its Greeks, rtol {RTOL:g}\n\n{booked}\n")
    (_, cold), (risk, warm) = (timed(jaxtt.risk, market, trades, held, rtol=RTOL) for _ in range(2))
    print(*risk_tables(market, risk, held), f"first call {cold:.2f} s, next call {warm:.3f} s\n", sep="\n\n")


def main(argv: list[str] | None = None) -> list[jaxtt.Solution]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--rtol", type=float, default=1e-6, help="for the put; the note takes at least 1e-4")
    parser.add_argument("--kernels", help="a folder in which to keep compiled kernels for the next run")
    args = parser.parse_args(argv)
    use_device(args.device)
    if args.kernels:
        jaxtt.keep_kernels(args.kernels)
    market, option = models.stock_market(models.FIVE), jaxtt.MinPut(strike=100, maturity=1)
    title = f"One-year worst-of put on {', '.join(models.FIVE)}, at the money"
    solutions = _compare(title, market, option, jaxtt.DensityTrain(), args.rtol)
    three, title = models.FIVE[:3], f"Three-year quarterly autocallable on {', '.join(models.FIVE[:3])}"
    _compare(title, models.stock_market(three), models.phoenix(), jaxtt.Induction(), max(args.rtol, 1e-4))
    _book()
    print(
        "The first call compiles"
        + (f", unless an earlier run left its kernels in {args.kernels}." if args.kernels else ".")
    )
    return solutions


if __name__ == "__main__":
    main()
