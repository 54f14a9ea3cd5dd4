"""Delta and gamma of a three-stock note across its barriers, a week before a date, beside bumped Monte Carlo."""

import equinox as eqx
import numpy as np

import jaxtt
import models
from experiments._harness import Record, Run, column, series

WEEK, BUMP, OTHERS = 1 / 52, 0.5, 110.0


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("note_risk", __doc__, argv)
    tickers, samples = (models.FIVE[:1], 10**5) if run.quick else (models.FIVE[:3], 10**6)
    levels = np.array([68.0, 72]) if run.quick else np.arange(55.0, 111)
    note = models.phoenix(years=1)
    note = eqx.tree_at(lambda note: note.dates, note, note.dates - note.dates[0] + WEEK)

    def market(level: float) -> jaxtt.BlackScholes:
        return models.stock_market(tickers, np.where(np.arange(len(tickers)), OTHERS, level))

    records: list[Record] = []
    for number, level in enumerate(run.progress(levels)):
        exact = jaxtt.greeks(market(level), note)
        # The three bumps share their draws, as a desk's would.
        method = jaxtt.MonteCarlo(samples, seed=run.seed * len(levels) + number)
        down, middle, up = (float(jaxtt.price(market(level + step), note, method)) for step in (-BUMP, 0, BUMP))
        bumped = {"bumped_delta": (up - down) / (2 * BUMP), "bumped_gamma": (down - 2 * middle + up) / BUMP**2}
        records.append({"spot": level, "delta": float(exact.delta[0]), "gamma": float(exact.gamma[0, 0])} | bumped)

    runs, (figure, panels) = run.save(records), run.figure(2)
    for axes, name in zip(panels, ("delta", "gamma"), strict=True):
        for suffix, style, rows in series(runs):
            spots, label = column(rows, "spot"), f"Monte Carlo, {samples:,} paths, bump {BUMP:g}{suffix}"
            axes.plot(spots, column(rows, name), style, label="jaxtt.greeks" + suffix)
            axes.plot(spots, column(rows, "bumped_" + name), "o", markersize=3, label=label)
        for level, label, style in ((note.coupon_barrier, "coupon barrier", "--"), (note.autocall, "call level", ":")):
            axes.axvline(100 * float(level), color="gray", linestyle=style, linewidth=1, label=label)
        axes.set(xlabel=f"spot of {tickers[0]}", ylabel=f"{name} in {tickers[0]}")
    figure.suptitle(f"A note on {', '.join(tickers)}, a week before the first of its last four dates")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
