"""Contenders for fitting a smile."""

import numpy as np

import jaxtt
import models
from experiments.benchmarks.peers import quantlib
from experiments.benchmarks.work import Contender, Result, Timed


def fit(device: str, way: str) -> Contender:
    """A fit to the DAX's quotes, and its residuals. The error is their root mean square, over the mean quote."""

    def contender(rng: np.random.Generator) -> Timed:
        quotes = models.dax_quotes()
        quotes["vols"] *= rng.uniform(0.98, 1.02)
        return Timed(
            lambda: quantlib.misses(**quotes) if way == "QuantLib" else jaxtt.QuotedSmile(**quotes).residuals,
            lambda misses: Result(float(np.sqrt(np.mean(misses**2)) / quotes["vols"].mean())),
        )

    return contender


def chain(device: str, way: str, strikes: int, expiries: int) -> Contender:
    """A smile from a made-up option chain. The error is the share of the quotes whose spread it misses."""

    def contender(rng: np.random.Generator) -> Timed:
        days = np.arange(1, expiries + 1) + np.geomspace(2, 700, expiries).astype(int)
        table = models.option_chain(strikes, days.tolist(), int(rng.integers(1 << 30)))

        def judge(smile: jaxtt.QuotedSmile) -> Result:
            misses, spreads = np.asarray(smile.residuals), np.asarray(smile.spreads)
            return Result(float(np.sum(abs(misses) > spreads / 2) / np.isfinite(misses).sum()))

        return Timed(lambda: jaxtt.QuotedSmile.from_chain(table, models.CHAIN_TODAY), judge)

    return contender
