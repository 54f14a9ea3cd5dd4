"""A fit to the DAX's quotes, a note with and without skew, what the knots do, and Hagan's formula beside true SABR."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

import jaxtt
import models
from experiments._harness import Record, Run, column, series, table

_STRIKES = (60, 100, 140)
_KNOTS = {"one": 1, "yearly": 3, "quarterly": 12, "monthly": 36}


def _fit(smile: jaxtt.QuotedSmile) -> Iterator[Record]:
    strikes = np.linspace(2600, 6600, 81)
    for maturity, forward, quotes in zip(*map(np.asarray, (smile.maturities, smile.forwards, smile.vols)), strict=True):
        fitted = np.asarray(smile.implied_vol(strikes, maturity, forward))
        for kind, levels, vols in (("fit", strikes, fitted), ("quote", np.asarray(smile.strikes), quotes)):
            for strike, vol in zip(levels, vols, strict=True):
                yield {"kind": kind, "days": round(365 * maturity), "x": strike, "value": vol}


def _market(assets: int, eta: float, knots: Any = None) -> jaxtt.LocalVolatility:
    """Real stocks at their own volatilities, with an ordinary skew unless `eta` is 0."""
    vols, corr = models.stock_parameters(models.FIVE[:assets])
    return jaxtt.LocalVolatility(100, [jaxtt.SSVI(vol, -0.6, eta) for vol in vols], corr, 0.03, knots=knots)


def _notes(run: Run, assets: int, note: jaxtt.Autocallable) -> Iterator[Record]:
    for level in run.progress([0.6] if run.quick else np.linspace(0.3, 1, 29)):
        terms = eqx.tree_at(lambda note: note.knock_in, note, np.float64(level))
        for kind, eta in (("flat", 0), ("skew", 1)):
            yield {"kind": kind, "x": level, "value": float(jaxtt.price(_market(assets, eta), terms))}


def _by_knots(assets: int, note: jaxtt.Autocallable) -> str:
    def row(name: str, model: jaxtt.Model) -> list:
        return [name, *(f"{jaxtt.price(model, each):.4f}" for each in (note, jaxtt.MinPut(100, 3)))]

    rows = [row(name, _market(assets, 1, 3 * np.arange(1, count + 1) / count)) for name, count in _KNOTS.items()]
    return table(["knots", "note", "worst-of put"], [*rows, row("any, with flat smiles", _market(assets, 0))])


def _hagan(run: Run) -> Iterator[Record]:
    for nu, maturity in [(0.4, 1)] if run.quick else [(0.4, 1), (0.4, 3), (0.4, 5), (0.8, 1), (0.8, 2)]:
        hagan, own = (
            jaxtt.SABR(0.3, 1, -0.5, nu, exact).implied_vol(_STRIKES, maturity, 100) for exact in (False, True)
        )
        for strike, gap in zip(_STRIKES, np.asarray(hagan - own), strict=True):
            yield {"kind": "Hagan", "nu": nu, "maturity": maturity, "x": strike, "value": gap}


def _report(smile: jaxtt.QuotedSmile, records: list[Record]) -> list[str]:
    misses = 100 * np.asarray(smile.residuals)
    nu, maturity, gaps = (column(records, name, kind="Hagan").reshape(-1, 3) for name in ("nu", "maturity", "value"))
    rows = (
        [*terms, *(f"{100 * gap:.2f}" for gap in row)]
        for *terms, row in zip(nu[:, 0], maturity[:, 0], gaps, strict=True)
    )
    return [
        f"The fit's misses: root mean square {np.sqrt(np.mean(misses**2)):.2f} points, most {abs(misses).max():.2f}.",
        table(["nu", "maturity", *(f"strike {strike}" for strike in _STRIKES)], rows),
        "Hagan's volatility less that of the dynamics, in points.",
    ]


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("smiles", __doc__, argv)
    assets, note = (1, models.phoenix(years=1)) if run.quick else (3, models.phoenix())
    smile = jaxtt.QuotedSmile(**models.dax_quotes())
    records = [*_fit(smile), *_notes(run, assets, note), *_hagan(run)]
    run.report("\n\n".join(_report(smile, records) + ([] if run.quick else [_by_knots(assets, note)])))

    runs, (figure, (left, right)) = run.save(records), run.figure(2)
    for suffix, style, rows in series(runs):
        for number, days in enumerate((13, 41, 165, 703)):
            for kind, line, label in (("fit", style, f"{days} days{suffix}"), ("quote", "o", None)):
                strikes, vols = (column(rows, name, kind=kind, days=days) for name in ("x", "value"))
                left.plot(strikes, 100 * vols, line, color=f"C{number}", markersize=3, label=label)
        for kind, label in (("flat", "flat volatilities"), ("skew", "SSVI, ρ = −0.6 and η = 1")):
            right.plot(*(column(rows, name, kind=kind) for name in ("x", "value")), style, label=label + suffix)
    left.set(xlabel="strike", ylabel="implied volatility, %", title="The DAX on 5 July 2002: quotes and fit")
    right.set(xlabel="knock-in level", ylabel="price", title=f"A note on {', '.join(models.FIVE[:assets])}")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
