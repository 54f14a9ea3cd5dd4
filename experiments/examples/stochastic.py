"""One note on the DAX under local, stochastic and local stochastic volatility, all fitted to the same quotes."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxtt
import models
from experiments._harness import Record, Run, column, series, table
from experiments.reliability.oracles import oracles

NAMES = ("local", "local stochastic", "stochastic")
_FIELDS = ("v0", "kappa", "theta", "vol_of_vol", "rho")
_SHORTEST = 0.2  # Heston is fitted to no earlier quotes, since the note has no earlier date.
_RTOL = 3e-4


def _heston(quotes: dict, rate: jaxtt.Curve) -> tuple[Any, float]:
    """The fit, with each price weighted by its vega, and its miss in volatility as a root mean square."""
    strikes, puts, prices, vegas = np.asarray(quotes["strikes"], float), [], [], []
    for maturity, forward, vols in zip(*(quotes[name] for name in ("maturities", "forwards", "vols")), strict=True):
        if maturity >= _SHORTEST:
            low, own, high = (oracles.black(forward, strikes, (vols + h) * maturity**0.5, -1) for h in (-0.01, 0, 0.01))
            puts.append(jaxtt.Put(strikes, maturity))
            prices.append(own * models.DAX_SPOT / forward)
            vegas.append((high - low) / 0.02 * models.DAX_SPOT / forward)
    start = jaxtt.Heston(models.DAX_SPOT, 0.09, 2, 0.07, 0.7, -0.6, rate=rate)
    quoted, weights = np.concatenate(prices), 1 / np.concatenate(vegas)
    fit = jaxtt.calibrate(start, puts, quoted, free=list(_FIELDS), weights=weights).model
    return fit, float(np.sqrt(np.mean(((jaxtt.price_book(fit, puts) - quoted) * weights) ** 2)))


def _notes(run: Run, markets: dict[str, Any]) -> Iterator[Record]:
    dates = np.arange(1, 5 if run.quick else 9) / 4
    for level in run.progress([0.6] if run.quick else np.linspace(0.4, 0.9, 11).round(2)):
        terms = jaxtt.Autocallable(dates, models.DAX_SPOT, coupon=0.025, coupon_barrier=0.7, autocall=1, knock_in=level)
        for name, market in markets.items():
            yield {"kind": "note", "model": name, "x": level, "value": float(jaxtt.price(market, terms, rtol=_RTOL))}


def main(argv: list[str] | None = None) -> list[Record]:
    run, quotes = Run("stochastic", __doc__, argv), models.dax_quotes()
    rate = jaxtt.Curve.from_discounts(quotes["maturities"], models.DAX_SPOT / quotes["forwards"])
    smile, (heston, miss) = jaxtt.QuotedSmile(**quotes), _heston(quotes, rate)
    variance = {name: float(getattr(heston, name).sum()) for name in _FIELDS}
    local = jaxtt.LocalVolatility(models.DAX_SPOT, smile, rate=rate)
    mixed = jaxtt.LocalStochasticVolatility(models.DAX_SPOT, smile, None, rate=rate, **variance)  # type: ignore[arg-type]
    with warnings.catch_warnings(action="ignore", category=jaxtt.ExtrapolationWarning):  # Low levels pass the quotes.
        records = list(_notes(run, dict(zip(NAMES, (local, mixed, heston), strict=True))))
    fitted = ", ".join(f"{name} = {value:.3g}" for name, value in variance.items())
    rows = ([name, f"{column(records, 'value', model=name, x=0.6)[0]:.4f}"] for name in NAMES)
    run.report(f"Heston misses by {100 * miss:.2f} points, with {fitted}.\n\n{table(['volatility', 'note'], rows)}")

    runs, (figure, (left, right)) = run.save(records), run.figure(2)
    for suffix, style, own in series(runs):
        for name in NAMES:
            levels, values = (column(own, field, model=name) for field in ("x", "value"))
            left.plot(levels, values, style, label=name + suffix)
            right.plot(levels, 1000 * (values - column(own, "value", model=NAMES[0])), style)
    left.set(xlabel="knock-in level", ylabel="price", title="A note on the DAX, on 5 July 2002")
    right.set(xlabel="knock-in level", ylabel="in 1,000 of the notional", title="Its excess over local volatility")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
