"""A risk report for a worst-of put on five real stocks: Greeks, a gamma profile, and ten-day profit and loss."""

import jax
import numpy as np
import pandas as pd
from jax import Array

import jaxtt
import models
from experiments._harness import Record, Run, column, series, timed

HORIZON, BUMP, SHOWN = 10 / 252, 1.0, "AMD"


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("risk", __doc__, argv)
    tickers = models.FIVE[-2:] if run.quick else models.FIVE
    points, samples, scenarios = (3, 10**5, 200) if run.quick else (25, 10**6, 100_000)
    vol, corr = models.stock_parameters(tickers)
    market = jaxtt.BlackScholes(pd.Series(100.0, tickers), vol, corr, rate=0.03)
    option, rtol = jaxtt.MinPut(strike=100, maturity=1), 1e-4 if run.quick else 1e-6
    today = jaxtt.greeks(market, option, rtol=rtol)
    run.report(str(today))

    def at(level: Array | float) -> jaxtt.BlackScholes:
        spot = 100 + (level - 100) * np.equal(tickers, SHOWN)
        return jaxtt.BlackScholes(spot, vol, corr, rate=0.03)

    plan = jaxtt.solve(market, option, rtol=rtol).plan
    gamma = jax.jit(jax.hessian(lambda level: jaxtt.price(at(level), option, plan=plan)))
    records: list[Record] = []
    for number, level in enumerate(run.progress(np.linspace(50, 170, points))):
        # The three bumps share their draws, as a desk's would.
        method = jaxtt.MonteCarlo(samples, seed=run.seed * points + number)
        down, middle, up = (float(jaxtt.price(at(level + step), option, method)) for step in (-BUMP, 0, BUMP))
        bumped = (down - 2 * middle + up) / BUMP**2
        records.append({"kind": "gamma", "x": level, "exact": float(gamma(level)), "bumped": bumped})

    moves = np.random.default_rng(run.seed).multivariate_normal(0 * vol, np.outer(vol, vol) * corr * HORIZON, scenarios)
    spots = 100 * np.exp(moves - vol**2 * HORIZON / 2)
    later, seconds = timed(jaxtt.revalue, market, jaxtt.MinPut(strike=100, maturity=1 - HORIZON), spots)
    profit = float(today.price) - np.asarray(later)
    value_at_risk = -np.quantile(profit, 0.01)
    print(
        f"Sold put, {scenarios:,} scenarios in {seconds:.1f} s with compilation: 99% value at risk {value_at_risk:.2f}"
    )
    counts, edges = np.histogram(profit, 80)
    records += [
        {"kind": "profit", "x": x, "count": n} for x, n in zip((edges[1:] + edges[:-1]) / 2, counts, strict=True)
    ]

    figure, (profile, histogram) = run.figure(2)
    for suffix, style, rows in series(run.save(records)):
        levels, exact, noisy = (column(rows, name, kind="gamma") for name in ("x", "exact", "bumped"))
        profile.plot(levels, exact, style, label="jax.hessian" + suffix)
        profile.plot(levels, noisy, "o", markersize=4, label=f"Monte Carlo, {samples:,} draws, bump {BUMP:g}{suffix}")
        x, heights = (column(rows, name, kind="profit") for name in ("x", "count"))
        histogram.bar(x, heights, x[1] - x[0], alpha=0.7, label=f"{scenarios:,} scenarios{suffix}")
    histogram.axvline(-value_at_risk, color="C3", label=f"99% value at risk: {value_at_risk:.2f}")
    profile.set(xlabel=f"spot of {SHOWN}", ylabel=f"gamma in {SHOWN}", title=f"Worst-of put on {', '.join(tickers)}")
    histogram.set(xlabel="profit of the seller", ylabel="scenarios", title="Ten-day profit and loss")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
