"""Past the paper: the default method from 2 to 100 assets on the paper's market."""

import jaxtt
import models
from experiments._harness import Record, Run, column, series, table, timed

RTOL = 1e-6
FORMS = ("BlackScholes", "CustomModel")


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("many_assets", __doc__, argv)
    sizes = ((2, 30), ()) if run.quick else ((2, 5, 10, 15, 30, 50, 100), (2, 5, 15, 50))
    cases = [(form, assets) for form, each in zip(FORMS, sizes, strict=True) for assets in each]
    records: list[Record] = []
    for form, assets in run.progress(cases):
        market = models.paper_market(assets)
        model = market if form == "BlackScholes" else models.correlated_normal(market)
        arguments = (model, models.paper_option(), jaxtt.DensityTrain(seed=run.seed))
        (_, cold), (solution, warm) = (timed(jaxtt.solve, *arguments, rtol=RTOL, atol=0) for _ in range(2))
        exact = models.paper_price(assets)
        record = {"form": form, "assets": assets, "rank": solution.statistics.rank, "cold": cold, "warm": warm}
        errors = {"error": abs(float(solution.price) / exact - 1), "estimate": float(solution.error) / exact}
        records.append(record | errors | {"converged": solution.converged})
    names = ["form", "assets", "rank", "error", "estimate", "cold", "warm"]
    run.report(table(names, ([record[name] for name in names] for record in records)))

    plot(run, run.save(records))
    return records


def plot(run: Run, runs: dict[str, list[Record]]) -> None:
    figure, (errors_axes, times) = run.figure(2)
    for suffix, style, rows in series(runs):
        for number, form in enumerate(FORMS):
            x, colour = column(rows, "assets", form=form), f"C{number}"
            for axes, solid, hollow in ((errors_axes, "error", "estimate"), (times, "warm", "cold")):
                axes.loglog(
                    x, column(rows, solid, form=form), "o" + style, color=colour, label=f"{form}, {solid}{suffix}"
                )
                axes.loglog(
                    x, column(rows, hollow, form=form), "^", color=colour, mfc="none", label=f"{form}, {hollow}{suffix}"
                )
    errors_axes.axhline(RTOL, color="grey", label="tolerance")
    times.plot(
        [row.assets for row in models.TABLE_ONE], [row.wall_time for row in models.TABLE_ONE], "k*", label="paper"
    )
    errors_axes.axvline(15, color="k", linestyle=":", label="the paper stops here")
    for axes, label in ((errors_axes, "relative error"), (times, "seconds")):
        axes.set(xlabel="assets", ylabel=label)
        axes.set_xticks([2, 5, 10, 15, 30, 50, 100], ["2", "5", "10", "15", "30", "50", "100"])
    errors_axes.set_ylim(1e-13, 1e-5)
    times.set_ylim(1e-3, 1e5)
    run.show(figure)


if __name__ == "__main__":
    main()
