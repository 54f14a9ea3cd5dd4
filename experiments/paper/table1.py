"""The paper's Table I, with the error against the exact price and the default method beside each row."""

from typing import Any

import jaxtt
from experiments._harness import Record, Run, cell, column, series, table, timed
from models.paper import POINTS, TABLE_ONE, Row, paper_market, paper_option, paper_price


def measure(row: Row, samples: int, seed: int) -> Record:
    market, option, exact = paper_market(row.assets), paper_option(), paper_price(row.assets)
    (_, cold), (trains, warm) = (timed(jaxtt.solve, market, option, row.trains(seed)) for _ in range(2))
    jaxtt.price(market, option, jaxtt.MonteCarlo(1000))
    sampling = timed(jaxtt.price, market, option, jaxtt.MonteCarlo(samples, seed=seed))[1]
    method = jaxtt.DensityTrain(seed=seed)
    (_, default_cold), (default, default_warm) = (
        timed(jaxtt.price, market, option, method, rtol=1e-6) for _ in range(2)
    )
    full = float(jaxtt.price(market, option, row.full_grid())) if row.assets <= 4 else float("nan")
    statistics: Any = trains.statistics
    return {
        "assets": row.assets,
        "cold": cold,
        "warm": warm,
        "monte_carlo": sampling,
        "relative_time": warm / sampling,
        "compression": statistics.evaluations / POINTS**row.assets,
        "truncation_error": abs(float(trains.price) / full - 1),
        "residual": max(statistics.model_residual, statistics.payoff_residual),
        "true_error": abs(float(trains.price) / exact - 1),
        "default_error": abs(float(default) / exact - 1),
        "default_cold": default_cold,
        "default_warm": default_warm,
    }


def _line(record: Record) -> list[Any]:
    paper = next(row for row in TABLE_ONE if row.assets == record["assets"])

    def beside(name: str, printed: float | None) -> str:
        return cell(record[name]) + ("" if printed is None else f" ({cell(printed)})")

    compared = [beside(name, getattr(paper, name)) for name in ("relative_time", "compression", "truncation_error")]
    settings = [paper.assets, paper.payoff_rank, paper.model_rank, paper.spacing]
    extra = [record[name] for name in ("residual", "true_error", "default_error", "default_warm")]
    return [*settings, record["cold"], beside("warm", paper.wall_time), *compared, *extra]


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("table1", __doc__, argv)
    rows, samples = (TABLE_ONE[1:2], 10**5) if run.quick else (TABLE_ONE, 5 * 10**7)
    records = [measure(row, samples, run.seed) for row in run.progress(rows)]
    runs = run.save(records)

    header = ["d", "D_v", "D_φ", "η", "cold s", "warm s", "t_rel", "r_comp", "ε_trunc", "residual", "true error"]
    header += ["default: error", "default: warm s", *(["device"] if len(runs) > 1 else [])]
    everything = sorted((record for rows in runs.values() for record in rows), key=lambda record: record["assets"])
    lines = [_line(record) + ([record["device"]] if len(runs) > 1 else []) for record in everything]
    run.report(f"{table(header, lines)}\n\nThe paper's figures are in brackets.")

    figure, (times, errors) = run.figure(2)
    for suffix, style, each in series(runs):
        assets = column(each, "assets")
        for name, label, colour in (
            ("warm", "ContourTrains, warm", "C0"),
            ("cold", "ContourTrains, cold", "C9"),
            ("default_warm", "default method, warm", "C2"),
            ("monte_carlo", f"Monte Carlo, {samples:.0e} samples", "C1"),
        ):
            times.semilogy(assets, column(each, name), "o" + style, color=colour, label=label + suffix)
        for name, label, colour in (
            ("true_error", "ContourTrains against the exact price", "C0"),
            ("truncation_error", "ContourTrains against FullGrid", "C9"),
            ("default_error", "default method, rtol 1e-6", "C2"),
        ):
            errors.semilogy(assets, column(each, name), "o" + style, color=colour, label=label + suffix)
    times.plot(
        [row.assets for row in TABLE_ONE], [row.wall_time for row in TABLE_ONE], "k*", label="paper, on a laptop"
    )
    errors.plot([2, 3, 4], [row.truncation_error for row in TABLE_ONE[:3]], "k*", label="paper: truncation error")
    errors.axhline(1e-4, color="k", linestyle=":", label="paper: expected accuracy")
    times.set(xlabel="assets", ylabel="seconds", title="Wall time", xticks=[2, 4, 6, 8, 10, 15], ylim=(1e-5, 1e3))
    errors.set(xlabel="assets", ylabel="relative error", title="Error", xticks=[2, 4, 6, 8, 10, 15], ylim=(1e-17, 1))
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
