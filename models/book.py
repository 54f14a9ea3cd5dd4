"""A made-up desk: a table of worst-of notes on real stocks, as a booking system would export it."""

from typing import Any

import numpy as np

import jaxtt

from .stocks import FIVE, stock_parameters


def desk_market(names: Any = FIVE, spots: Any = 100.0) -> jaxtt.BlackScholes:
    """With its assets' labels, so that each trade can name its own."""
    import pandas as pd

    return jaxtt.BlackScholes(pd.Series(spots, list(names)), *stock_parameters(names), rate=0.03, dividend=0.01)


def trade_table(count: int = 6, names: Any = FIVE, most_stocks: int = 3, seed: int = 0) -> Any:
    """A DataFrame with a row for each quarterly note. Those that the desk has sold have negative notionals."""
    import pandas as pd

    rng, rows = np.random.default_rng(seed), []
    for _ in range(count):
        stocks = rng.choice(names, rng.integers(1, most_stocks + 1), replace=False).tolist()
        fixings = np.round(100 * rng.lognormal(0.05, 0.1, len(stocks)), 2).tolist()
        terms = {"quarters": rng.integers(4, 13), "coupon": rng.integers(6, 13) / 400, "callable": rng.random() < 0.3}
        rows.append({"stocks": stocks, "fixings": fixings, **terms, "notional": 1e5 * rng.choice([-20, -10, -5, 10])})
    return pd.DataFrame(rows, [f"N{number + 1}" for number in range(count)])


def note_of(row: Any) -> jaxtt.Autocallable:
    """One unit of the note in a row of such a table."""
    return jaxtt.Autocallable(
        np.arange(1, row["quarters"] + 1) / 4,
        dict(zip(row["stocks"], row["fixings"], strict=True)),
        coupon=row["coupon"],
        coupon_barrier=0.7,
        autocall=None if row["callable"] else 1.0,
        knock_in=0.6,
        issuer_call=row["callable"],
    )
