"""Seeded random Bermudan options and callable notes, on the markets of the dated problems and on smiles."""

from typing import Any

import numpy as np

import jaxtt
from experiments.reliability.problems.dated_problems import draw_barrier, draw_note
from experiments.reliability.problems.problems import Problem
from experiments.reliability.problems.smile_problems import on_smiles

_MOST_DATES = {1: 16, 2: 8, 3: 4}  # By the number of assets. The oracle's work sets these,
_TIGHTEST = {1: 1e-5, 2: 1e-4, 3: 1e-3}  # and its accuracy these.
_NOTE_TERMS = (
    *("fixings", "coupon", "coupon_barrier", "autocall", "knock_in", "memory", "missed_coupons", "premium"),
    *("strike", "bonus", "knocked_in", "knock_in_dates", "payment_dates", "notional"),
)


def _bermudan(rng: np.random.Generator, problem: Problem) -> jaxtt.Bermudan:
    spot, dates = problem.market.spot, np.asarray(problem.option.dates)
    family = str(rng.choice(["Min", "Max", "Basket", "Digital", "Spread"][: 4 + (len(spot) == 2)]))
    move = 0.5 * min(problem.market.params["vol"].mean() * np.sqrt(dates[-1]), 1) * rng.normal()
    strike, weights = 50 * move if family == "Spread" else 100 * np.exp(move), 100 / spot
    kind = getattr(jaxtt, family + str(rng.choice(["Call", "Put"])))
    return jaxtt.Bermudan(kind(strike, dates[-1], weights / (len(spot) if family == "Basket" else 1)), dates)


def _callable(rng: np.random.Generator, problem: Problem) -> jaxtt.Autocallable:
    terms: dict[str, Any] = {name: getattr(problem.option, name) for name in _NOTE_TERMS}
    dates = problem.option.dates
    terms |= {"autocall": None} if rng.random() < 0.5 else {}
    return jaxtt.Autocallable(dates, **terms, issuer_call=np.arange(len(dates)) >= rng.integers(len(dates) - 1))


def _is_affordable(problem: Problem) -> bool:
    assets = len(problem.market.spot)
    return len(problem.option.dates) <= _MOST_DATES[assets] and (assets < 3 or problem.correlation != "high")


def draw_exercise(seed: int, most_assets: int = 3, uneven: bool = False) -> Problem:
    """One in five is on smiles."""
    rng, smiles = np.random.default_rng([seed, 7]), seed % 5 == 4
    draw, right = (draw_note, _callable) if seed % 2 else (draw_barrier, _bermudan)
    seeds = (6 * (100 * seed + each) + (0 if smiles else seed // 2 % 6) for each in range(100))
    drawn = (draw(each, most_assets, uneven) for each in seeds)
    problem = next(filter(_is_affordable, drawn))
    contract, rtol = right(rng, problem), max(problem.rtol, _TIGHTEST[len(problem.market.spot)])
    market: Any = on_smiles(rng, problem.market, contract) if smiles else problem.market
    if smiles and uneven:  # The oracle's fixed point is too slow between close knots.
        market = market._replace(knots=float(contract.dates[-1]) * np.array([0.5, 1]))
    return Problem(market, contract, rtol, problem.correlation)
