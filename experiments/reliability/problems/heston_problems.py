"""Seeded random notes and Bermudan options on one asset under Heston, with levels that its paths do reach."""

from typing import Any

import numpy as np

import jaxtt
from experiments.reliability.oracles.oracles import Array
from experiments.reliability.problems.problems import Market, Problem, between

_LEAST_FELLER = 0.2  # Of 2·kappa·theta / vol_of_vol². Below it the oracle needs too many frequencies.


def _market(rng: np.random.Generator) -> Market:
    """Feller's condition fails in about half of them."""
    vol, kappa, theta = rng.choice([1, between(rng, 0.7, 1.4)]), between(rng, 0.5, 5), between(rng, 0.02, 0.16)
    params: dict[str, Any] = {"vol": np.full(1, vol), "rho": rng.uniform(-0.85, 0.4, 1), "corr": np.eye(1)}
    params |= {"v0": theta * between(rng, 0.4, 2.5), "kappa": kappa, "theta": theta}
    params["vol_of_vol"] = np.sqrt(2 * kappa * theta / between(rng, _LEAST_FELLER, 6))
    return Market("Heston", between(rng, 3, 5000, 1), rng.uniform(-0.01, 0.08), rng.uniform(0, 0.05, 1), params)


def _note(rng: np.random.Generator, spot: Array, dates: Array, width: float) -> jaxtt.Autocallable:
    count = len(dates)
    terms: dict[str, Any] = {
        "fixings": spot * np.exp(0.3 * width * rng.normal()),
        "coupon": rng.uniform(0.02, 0.15) * dates[-1] / count,
        "coupon_barrier": np.exp(-width * rng.uniform(0, 1.2)),
        "autocall": rng.uniform(0.95, 1.1) - np.linspace(0, rng.choice([0, 0.4 * width]), count),
        "knock_in": np.exp(-width * rng.uniform(0.3, 1.5)),
    }
    further: list[dict[str, Any]] = [
        {"memory": count < 9},
        {"premium": np.linspace(0.02, 0.2, count), "bonus": 0.2},
        {"knock_in_dates": dates},
        {"issuer_call": True},
        {"issuer_call": True, "autocall": None},
    ]
    for extra in further:
        terms |= extra if rng.random() < 0.3 else {}
    return jaxtt.Autocallable(dates, **terms)


def draw_heston(seed: int) -> Problem:
    """Two in three are notes. Some are in mid-life, with a first step that is shorter than the others."""
    rng = np.random.default_rng([seed, 8])
    market, count = _market(rng), int(between(rng, 2, 21))
    dates = np.arange(1, count + 1) * between(rng, 1 / 26, min(1, 4 / count))
    dates -= dates[0] * rng.uniform(0, 0.6) * (rng.random() < 0.3)
    width = min(float(market.params["vol"][0] * np.sqrt(market.params["theta"] * dates[-1])), 0.6)
    if seed % 3:
        contract: Any = _note(rng, market.spot, dates, width)
    else:
        kind = jaxtt.MinPut if rng.random() < 0.75 else jaxtt.MinCall
        contract = jaxtt.Bermudan(kind(100 * np.exp(0.6 * width * rng.normal()), dates[-1], 100 / market.spot), dates)
    return Problem(market, contract, 10.0 ** -rng.choice([3, 4, 4, 5]), "one factor")
