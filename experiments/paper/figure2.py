"""The paper's Figure 2: truncation error against the rank of the characteristic function, for three assets."""

import itertools

import numpy as np

import jaxtt
from experiments._harness import Record, Run, column, series
from models.paper import POINTS, paper_market, paper_option

BETAS, SPACING, SHIFT, PAYOFF_RANK = (0.2, 0.5, 1.0), 0.4, 5 / 3, 30


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("figure2", __doc__, argv)
    ranks, repeats = ((4, 10), 2) if run.quick else (range(2, 22, 2), 20)
    records: list[Record] = []
    for rank, beta in run.progress(list(itertools.product(ranks, BETAS))):
        market, option = paper_market(3, beta), paper_option()
        full = float(jaxtt.price(market, option, jaxtt.FullGrid(POINTS, SPACING, SHIFT)))
        seeds = range(run.seed * repeats, (run.seed + 1) * repeats)
        methods = [jaxtt.ContourTrains(POINTS, SPACING, SHIFT, rank, PAYOFF_RANK, seed=seed) for seed in seeds]
        errors = [abs(float(jaxtt.price(market, option, method)) / full - 1) for method in methods]
        records.append({"beta": beta, "rank": rank, "mean": np.mean(errors), "least": min(errors), "most": max(errors)})

    figure, (axes,) = run.figure(1)
    for suffix, style, rows in series(run.save(records)):
        for number, beta in enumerate(BETAS):
            x, mean, least, most = (column(rows, name, beta=beta) for name in ("rank", "mean", "least", "most"))
            axes.semilogy(x, mean, "o" + style, color=f"C{number}", label=f"β = {beta:g}{suffix}")
            axes.fill_between(x, np.maximum(least, 1e-16), most, color=f"C{number}", alpha=0.15)
    axes.axhline(np.exp(-12), color="k", linestyle=":", label="paper: stalls at log ε = −12, if natural")
    axes.axhline(1e-12, color="grey", linestyle=":", label="the same, if the logarithm is decimal")
    axes.set(xlabel="rank of the characteristic function", ylabel="relative truncation error", xticks=list(ranks))
    axes.set_title(f"d = 3, payoff rank {PAYOFF_RANK}: mean and range of {repeats} runs")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
