"""From a table of trades to a risk report, with the book's ladder of spots and its exposure profile."""

from typing import Any

import numpy as np

import jaxtt
import models
from experiments._harness import Record, Run, column, series, table

RTOL, _MILLION = 1e-3, 1e6
_SCENARIOS = {
    "crash": jaxtt.Scenario(spot=-0.2, vol=0.1, corr=0.1),
    "rally": jaxtt.Scenario(spot=0.1, vol=-0.02),
    "a month passes": jaxtt.Scenario(time=1 / 12),
}


def risk_tables(market: jaxtt.BlackScholes, risk: jaxtt.Risk, held: Any) -> list[str]:
    """Prices by trade, and Greeks by stock."""
    total, step = risk.total, market.spot / 100
    columns = total.delta * step, total.gamma.diagonal() * step**2, total.vega / 100  # type: ignore[operator]
    return [
        table(["trade", "notional", "price", "error"], zip(risk.names, held, risk.price, risk.error, strict=True)),
        table(
            ["stock", "delta for 1%", "gamma for 1%", "vega for a point"],
            zip(market.labels or (), *np.array(columns) + 0.0, strict=True),
        ),
    ]


def _report(market: jaxtt.BlackScholes, trades: Any, held: Any) -> list[str]:
    stress = jaxtt.stress(market, trades, _SCENARIOS, held, rtol=RTOL)
    tomorrow = jaxtt.Scenario(spot=-0.015, vol=0.004, time=1 / 365).applied(market)
    explained = jaxtt.explain(market, tomorrow, trades, held, rtol=RTOL).total
    return [
        *risk_tables(market, jaxtt.risk(market, trades, held, rtol=RTOL), held),
        table(["scenario", "profit"], zip(stress.scenarios, stress.profit, strict=True)),
        table(list(explained), [explained.values()]),
    ]


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("book", __doc__, argv)
    booked = models.trade_table(2, most_stocks=1, seed=run.seed) if run.quick else models.trade_table(12, seed=run.seed)
    market, trades, held = models.desk_market(), booked.apply(models.note_of, axis=1), booked["notional"]
    run.report("\n\n".join(_report(market, trades, held)))

    moves = np.linspace(-0.5, 0.3, 9 if run.quick else 81)
    spots = np.outer(1 + moves, market.spot)
    ladder = held.to_numpy() @ np.array([jaxtt.revalue(market, trade, spots, rtol=RTOL) for trade in trades])
    records = [{"kind": "ladder", "x": move, "value": value} for move, value in zip(moves, ladder, strict=True)]
    times = np.linspace(0, 3.1, 4 if run.quick else 63)
    profile = jaxtt.exposure(market, trades, times, held, quantiles=(0.05, 0.95))
    for kind, values in (("mean", profile.mean), *zip(("5%", "95%"), profile.quantiles, strict=True)):
        records += [{"kind": kind, "x": time, "value": value} for time, value in zip(times, values, strict=True)]

    runs, (figure, (left, right)) = run.save(records), run.figure(2)
    for suffix, style, rows in series(runs):
        x, values = (column(rows, name, kind="ladder") for name in ("x", "value"))
        left.plot(100 * x, (values - np.interp(0, x, values)) / _MILLION, style, label=suffix.strip(", ") or None)
        for kind, label in (("95%", "95% quantile"), ("mean", "mean"), ("5%", "5% quantile")):
            right.plot(
                column(rows, "x", kind=kind), column(rows, "value", kind=kind) / _MILLION, style, label=label + suffix
            )
    left.set(xlabel="move of all spots, %", ylabel="profit, millions", title="The book's ladder")
    right.set(xlabel="years", ylabel="netted value, millions", title="Its exposure")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
