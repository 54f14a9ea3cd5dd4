"""Prices a worst-of put on five real stocks, with smoothed Sobol beside it."""

import argparse

import jaxtt
import models

from ._harness import timed, use_device


def main(argv: list[str] | None = None) -> list[jaxtt.Solution]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--rtol", type=float, default=1e-6)
    parser.add_argument("--kernels", help="a folder in which to keep compiled kernels for the next run")
    args = parser.parse_args(argv)
    use_device(args.device)
    if args.kernels:
        jaxtt.keep_kernels(args.kernels)
    market, option = models.stock_market(models.FIVE), jaxtt.MinPut(strike=100, maturity=1)
    print(f"One-year worst-of put on {', '.join(models.FIVE)}, at the money, rtol {args.rtol:g}\n")
    print(f"{'method':<17}{'price':>12}{'error':>10}{'rank':>6}{'first call':>13}{'next call':>12}")
    solutions = []
    for method in (jaxtt.DensityTrain(), jaxtt.QuasiMonteCarlo()):
        (_, cold), (solution, warm) = (timed(jaxtt.solve, market, option, method, rtol=args.rtol) for _ in range(2))
        numbers = f"{solution.price:>12.6f}{solution.error:>10.1e}{solution.statistics.rank or '–':>6}"
        missed = "" if solution.converged else f"  not converged: {solution.statistics.reason}"
        print(f"{type(method).__name__:<17}{numbers}{cold:>11.2f} s{warm:>10.3f} s{missed}")
        solutions.append(solution)
    print(
        "\nThe first call compiles"
        + (f", unless an earlier run left its kernels in {args.kernels}." if args.kernels else ".")
    )
    return solutions


if __name__ == "__main__":
    main()
