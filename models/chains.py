"""A made-up option chain with the faults of a real one, on a stock that reports its earnings tomorrow."""

from typing import Any

import numpy as np

import jaxtt

CHAIN_TODAY, CHAIN_SPOT = "2026-01-27", 100.0
_RATE, _YIELD, _JUMP = 0.04, 0.01, 0.06
_DAYS = (3, 10, 24, 52, 143, 325, 689)


def chain_prices(strikes: np.ndarray, maturity: float, sign: int) -> np.ndarray:
    """The true prices of calls (1) or puts (−1): on SSVI, after a jump of 6% either way."""
    from scipy.special import ndtr

    forwards = CHAIN_SPOT * np.exp((_RATE - _YIELD) * maturity) * np.array([[1 - _JUMP], [1 + _JUMP]])
    deviations = np.asarray(jaxtt.SSVI(0.28, -0.5, 0.7).implied_vol(strikes[None], maturity, forwards)) * maturity**0.5
    score = np.log(forwards / strikes) / deviations + deviations / 2
    prices = sign * (forwards * ndtr(sign * score) - strikes * ndtr(sign * (score - deviations)))
    return np.exp(-_RATE * maturity) * prices.mean(axis=0)


def option_chain(strikes: int = 61, days: Any = _DAYS, seed: int = 0) -> Any:
    """A DataFrame with a row for each option, at so many `strikes` for the expiries so many `days` away.

    Prices are rounded outward to cents, so the far ones have no bid. A few rows come twice, and all are shuffled.
    """
    import pandas as pd

    rng, parts = np.random.default_rng(seed), []
    for day in days:
        levels = np.round(CHAIN_SPOT * np.exp((0.1 + 0.8 * (day / 365) ** 0.5) * np.linspace(-1.1, 0.8, strikes)), 2)
        for kind, sign in (("call", 1), ("put", -1)):
            prices = chain_prices(levels, day / 365, sign)
            bids, asks = (
                prices + side * rng.uniform(0.3, 1, strikes) * (0.01 + 0.02 * prices**0.5) for side in (-1, 1)
            )
            expiry = f"{pd.Timestamp(CHAIN_TODAY) + pd.Timedelta(days=day):%d %b %Y}"
            quotes = {"Bid": np.maximum(np.floor(100 * bids), 0) / 100, "Ask": np.ceil(100 * asks) / 100}
            parts.append(pd.DataFrame({"Expiration": expiry, "Strike": levels, "Type": kind} | quotes))
    chain = pd.concat(parts)
    return pd.concat([chain, chain.sample(frac=0.02, random_state=seed)]).sample(
        frac=1, random_state=seed, ignore_index=True
    )
