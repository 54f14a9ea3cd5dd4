"""From an option chain to a fitted surface; and the effects of extrapolation, and of American prices."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jaxtt
import models
from experiments._harness import Record, Run, column, series, table

_SHOWN = (3, 10, 52, 325)  # The days of the expiries in the plot.
_VOL, _RATE, _STEPS = 0.3, 0.04, 1000
_AMERICAN_DAYS, _AMERICAN_STRIKES = (91, 365, 730), (70, 85, 100, 120)


def _slices(smile: jaxtt.QuotedSmile) -> Iterator[Record]:
    fields = map(np.asarray, (smile.maturities, smile.forwards, smile.vols, smile.spreads, smile.residuals))
    for maturity, forward, vols, spreads, misses in zip(*fields, strict=True):
        days, quoted = round(365 * maturity), np.isfinite(vols)
        strikes = np.asarray(smile.strikes)[quoted]
        for strike, vol, spread, miss in zip(strikes, vols[quoted], spreads[quoted], misses[quoted], strict=True):
            yield {"kind": "quote", "days": days, "x": strike, "value": vol, "spread": spread, "miss": miss}
        curve = np.linspace(strikes[0], strikes[-1], 200)
        for strike, vol in zip(curve, np.asarray(smile.implied_vol(curve, maturity, forward)), strict=True):
            yield {"kind": "fit", "days": days, "x": strike, "value": vol}


def american_chain(strikes: np.ndarray, days: Any) -> pd.DataFrame:
    """Calls and puts side by side, by a binomial tree, on a stock at 100 with a flat smile and no dividend."""

    def prices(maturity: float, sign: int) -> np.ndarray:
        up, growth = np.exp(_VOL * np.sqrt(maturity / _STEPS)), np.exp(_RATE * maturity / _STEPS)
        chance, values = (growth - 1 / up) / (up - 1 / up), np.zeros((_STEPS + 2, len(strikes)))
        for step in range(_STEPS, -1, -1):
            exercise = sign * (100 * up ** np.arange(-step, step + 1, 2)[:, None] - strikes)
            values = np.maximum((chance * values[1:] + (1 - chance) * values[:-1]) / growth, exercise)
        return values[0]

    def expiry(day: int) -> pd.DataFrame:
        quotes = {"expiry": pd.Timestamp(models.CHAIN_TODAY) + pd.Timedelta(days=day), "strike": strikes}
        for kind, sign in (("call", 1), ("put", -1)):
            middle = prices(day / 365, sign)
            quotes |= {f"{kind}_bid": middle - 0.02, f"{kind}_ask": middle + 0.02}
        return pd.DataFrame(quotes)

    return pd.concat(map(expiry, days))


def _american() -> Iterator[Record]:
    chain = american_chain(np.arange(50.0, 181, 5), _AMERICAN_DAYS)
    smile = jaxtt.QuotedSmile.from_chain(chain, models.CHAIN_TODAY, rate=_RATE)
    for days, forward in zip(_AMERICAN_DAYS, np.asarray(smile.forwards), strict=True):
        vols = smile.implied_vol(_AMERICAN_STRIKES, days / 365, forward)
        shortfall = forward / 100 / np.exp(_RATE * days / 365)
        for strike, vol in zip(_AMERICAN_STRIKES, np.asarray(vols), strict=True):
            yield {"kind": "American", "days": days, "x": strike, "value": vol - _VOL, "miss": shortfall - 1}


def _extrapolated(chain: pd.DataFrame) -> str:
    """A five-year note, on quotes of less than two."""
    note = jaxtt.Autocallable(np.arange(1, 21) / 4, models.CHAIN_SPOT, 0.02, coupon_barrier=0.7, knock_in=0.6)
    prices = []
    for way in ("flatten", "hold"):
        smile = jaxtt.QuotedSmile.from_chain(chain, models.CHAIN_TODAY, models.CHAIN_SPOT, extrapolation=way)
        with warnings.catch_warnings(action="ignore", category=jaxtt.ExtrapolationWarning):
            prices.append(
                f"{jaxtt.price(jaxtt.LocalVolatility(models.CHAIN_SPOT, smile, None, _RATE, 0.01), note):.4f}"
            )
    return f"A five-year note with no call is worth {prices[0]} if the smile flattens, and {prices[1]} if it is held."


def _report(smile: jaxtt.QuotedSmile, records: list[Record]) -> list[str]:
    inside = abs(column(records, "miss", kind="quote")) <= column(records, "spread", kind="quote") / 2
    gaps, forwards = (
        column(records, name, kind="American").reshape(len(_AMERICAN_DAYS), -1) for name in ("value", "miss")
    )
    rows = (
        [days, f"{own[0]:+.2%}", *(f"{100 * gap:+.2f}" for gap in row)]
        for days, own, row in zip(_AMERICAN_DAYS, forwards, gaps, strict=True)
    )
    return [
        str(smile.report),
        f"The fit is within the spread of {inside.mean():.1%} of those quotes.",
        "American prices read as European: the errors of the forward, and of the volatilities in points.",
        table(["days", "forward", *(f"strike {strike}" for strike in _AMERICAN_STRIKES)], rows),
    ]


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("chain", __doc__, argv)
    chain = models.option_chain(seed=run.seed)
    smile = jaxtt.QuotedSmile.from_chain(chain, models.CHAIN_TODAY, models.CHAIN_SPOT)
    records = [*_slices(smile), *_american()]
    run.report("\n\n".join(_report(smile, records) + ([] if run.quick else [_extrapolated(chain)])))

    runs, (figure, (left, right)) = run.save(records), run.figure(2)
    for suffix, style, rows in series(runs):
        for number, days in enumerate(_SHOWN):
            strikes, vols, spreads = (column(rows, name, kind="quote", days=days) for name in ("x", "value", "spread"))
            left.errorbar(strikes, 100 * vols, 50 * spreads, fmt=".", color=f"C{number}", markersize=3, linewidth=0.8)
            strikes, vols = (column(rows, name, kind="fit", days=days) for name in ("x", "value"))
            left.plot(strikes, 100 * vols, style, color=f"C{number}", linewidth=1, label=f"{days} days{suffix}")
    left.set(xlim=(65, 135), xlabel="strike", ylabel="implied volatility, %", title="Bids and asks, and the fit")
    shares, lives = np.linspace(0.6, 1.4, 161), np.geomspace(_SHOWN[0], 365 * smile.maturities[-1], 80)
    surface = 100 * np.asarray(smile.implied_vol(shares[None], lives[:, None] / 365, 1))
    figure.colorbar(right.contourf(shares, lives, surface, np.arange(24, 89, 4)), label="%")
    right.set(xlabel="strike / forward", ylabel="days", yscale="log", title="The fitted surface")
    run.show(figure)
    return records


if __name__ == "__main__":
    main()
