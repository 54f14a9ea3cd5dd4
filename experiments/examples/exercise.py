"""Where to exercise a max call on two assets, and what a regression's policy makes of its price."""

import numpy as np

import jaxtt
import models
from experiments._harness import Record, Run, column, series, table

_DATES = (1 / 3, 5 / 3, 8 / 3)


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("exercise", __doc__, argv)
    pair, bermudan = models.max_call_market([100, 100]), models.max_call()
    rtol, levels = (1e-2, np.linspace(60, 200, 4)) if run.quick else (1e-4, np.linspace(60, 200, 90))
    solution, spots = jaxtt.solve(pair, bermudan, rtol=rtol), np.stack(np.meshgrid(levels, levels), axis=-1)
    records: list[Record] = [
        {"date": date, "first": first, "second": second, "advantage": gain}
        for date in run.progress(_DATES)
        for (first, second), gain in zip(
            spots.reshape(-1, 2), solution.details.advantage(date, spots).flat, strict=True
        )
    ]
    rows = [["induction", f"{solution.price:.4f}", f"within {solution.error:.4f}"]]
    if not run.quick:
        bound = jaxtt.solve(pair, bermudan, jaxtt.QuasiMonteCarlo(seed=run.seed))
        rows.append(
            ["a policy on Sobol paths", f"{bound.price:.4f}", f"standard {bound.statistics.standard_error:.4f}"]
        )
    run.report(table(["method", "price", "error"], rows))

    runs, (figure, (axes,)) = run.save(records), run.figure(1)
    for suffix, style, found in series(runs):
        for number, date in enumerate(_DATES):
            gains, colour = column(found, "advantage", date=date).reshape(len(levels), -1), f"C{number}"
            axes.contourf(levels, levels, gains, [0, np.inf], colors=colour, alpha=0.15)
            axes.contour(levels, levels, gains, [0], colors=colour, linestyles=style)
            axes.plot([], [], style, color=colour, label=f"after {12 * date:.0f} months{suffix}")
    axes.set(xlabel="first asset", ylabel="second asset", title="A three-year max call at 100: exercise where shaded")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
