"""The paper's Figure 1: one asset by direct integration, by the Fourier sum, and by Monte Carlo."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtt
from experiments._harness import Record, Run, column, series
from models.paper import MATURITY, RATE, SPOT, STRIKE, VOL, paper_market, paper_option, paper_price


@jax.jit
def direct(z: Array) -> Array:
    """The payoff against the density on an even grid of standard scores, by the trapezoid rule."""
    prices = SPOT * jnp.exp((RATE - VOL**2 / 2) * MATURITY + VOL * np.sqrt(MATURITY) * z)
    return np.exp(-RATE * MATURITY) * jnp.trapezoid(jnp.maximum(prices - STRIKE, 0) * jax.scipy.stats.norm.pdf(z), z)


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("figure1", __doc__, argv)
    market, option, exact = paper_market(1), paper_option(), paper_price(1)
    records: list[Record] = []
    for points in run.progress((10, 50) if run.quick else [*range(6, 70, 4), 80, 100, 120]):
        fourier = jaxtt.price(market, option, jaxtt.FullGrid(points, spacing=0.5, shift=3))
        for method, value in (("direct", direct(np.linspace(-5, 5, points + 1))), ("Fourier", fourier)):
            records.append({"method": method, "size": points, "error": max(abs(float(value) / exact - 1), 1e-16)})
    for samples in run.progress([10**power for power in range(3, 6 if run.quick else 9)]):
        solution = jaxtt.solve(market, option, jaxtt.MonteCarlo(samples, seed=run.seed))
        record = {"method": "Monte Carlo", "size": samples, "error": abs(float(solution.price) / exact - 1)}
        records.append(record | {"standard_error": solution.statistics.standard_error / exact})

    figure, (errors, ratio, sampling) = run.figure(3)
    for suffix, style, rows in series(run.save(records)):
        sizes = column(rows, "size", method="direct")
        curves = {name: column(rows, "error", method=name) for name in ("direct", "Fourier")}
        for name, curve in curves.items():
            errors.semilogy(sizes, curve, "o" + style, markersize=4, label=name + suffix)
        ratio.semilogy(sizes, curves["direct"] / curves["Fourier"], "o" + style, markersize=4, label="ours" + suffix)
        draws = column(rows, "size", method="Monte Carlo")
        sampling.loglog(
            draws, column(rows, "standard_error", method="Monte Carlo"), style, label="standard error" + suffix
        )
        sampling.loglog(draws, column(rows, "error", method="Monte Carlo"), "o", label="actual error" + suffix)
    errors.plot([30, 100], [1e-4, 1e-4], "k*", markersize=11, label="paper: 1e-4 at N = 30 (Fourier), 100 (direct)")
    sampling.plot([1e10, 1e11], [1e-4 / exact] * 2, "k*-", markersize=11, label="paper: absolute deviation of 1e-4")
    errors.set(xlabel="grid points N", ylabel="relative error", title="One call, η = 0.5, α = 3")
    ratio.set(xlabel="grid points N", ylabel="direct error / Fourier error", title="The ratio that the paper plots")
    sampling.set(xlabel="samples", ylabel="relative error", title="Monte Carlo")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
