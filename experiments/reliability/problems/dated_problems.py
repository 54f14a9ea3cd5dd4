"""Seeded random notes and barrier options, on markets that the dated oracles can price."""

from typing import Any

import numpy as np

import jaxtt
from experiments.reliability.oracles.oracles import Array
from experiments.reliability.problems.problems import Market, Problem, between

_KINDS = ("BlackScholes", "Merton", "BlackScholes", "normal", "BlackScholes", "NormalInverseGaussian")
#: The oracles' work sets these: by the number of assets, the most dates that are drawn under a diffusion.
_MOST_DATES = {1: 120, 2: 24, 3: 6}
#: And these: the least gap between uneven dates, as a share of the last.
_CLOSEST = {1: 3e-4, 2: 1e-2, 3: 0.1}


def _uneven(rng: np.random.Generator, dates: Array, closest: float) -> Array:
    """As many dates up to the same last one, at random gaps. One or two gaps are near the `closest` share of it."""
    gaps = rng.lognormal(0, 0.6, len(dates))
    gaps /= gaps.sum()
    short = rng.choice(len(gaps), min(int(rng.integers(1, 3)), len(gaps) - 1), replace=False)
    gaps[short] = np.minimum(gaps[short], between(rng, closest, 10 * closest, len(short)))
    return dates[-1] * np.cumsum(gaps) / gaps.sum()


def _market_and_dates(rng: np.random.Generator, seed: int, most_assets: int, uneven: bool) -> tuple[Market, Array, str]:
    kind = "BlackScholes" if uneven else _KINDS[seed % len(_KINDS)]  # A mixture's oracle is too slow for short steps.
    most = {"Merton": 2, "NormalInverseGaussian": 1}.get(kind, 3)
    assets = min(int(rng.choice([1, 2, 3], p=[0.2, 0.35, 0.45])), most, most_assets)
    count = int(between(rng, 2, 1 + (_MOST_DATES[assets] if most == 3 else 10 // assets)))
    dates = np.arange(1, count + 1) * between(rng, 0.1, 8) / count
    if uneven:
        dates = _uneven(rng, dates, _CLOSEST[assets])
    elif rng.random() < 0.4:  # In mid-life, with the next date near.
        dates -= dates[0] * (1 - between(rng, 0.03 if assets < 3 and most == 3 else 0.3, 1))
    style = str(rng.choice(["one factor", "negative", "high"], p=[0.6, 0.15, 0.25]))
    loadings = rng.uniform(0.85, 0.95, assets) if style == "high" else rng.uniform(0, 0.85, assets)
    loadings *= (-1) ** np.arange(assets) if style == "negative" else 1
    vol = between(rng, 0.03, 0.9, assets) if rng.random() < 0.3 else rng.uniform(0.15, 0.5, assets)
    corr = np.where(np.eye(assets), 1, np.outer(loadings, loadings))
    params: dict[str, Any] = {"vol": vol, "corr": corr}
    if kind == "Merton":
        params |= {"jump_intensity": between(rng, 0.1, 1), "jump_mean": vol * rng.uniform(-0.6, 0.2, assets)}
        params |= {"jump_vol": vol * rng.uniform(0.1, 0.5), "jump_corr": corr}
    elif kind == "NormalInverseGaussian":
        params |= {"nu": min(dates[0] * between(rng, 0.1, 1), 0.4), "theta": vol * rng.uniform(-0.9, 0.2, assets)}
    spot = between(rng, 3, 5000, assets)
    return Market(kind, spot, rng.uniform(-0.02, 0.08), rng.uniform(0, 0.05, assets), params, loadings), dates, style


def _rtol(rng: np.random.Generator, market: Market) -> float:
    return 10.0 ** -rng.integers(3, 8 if len(market.spot) < 3 else 6)


def draw_note(seed: int, most_assets: int = 3, uneven: bool = False) -> Problem:
    rng = np.random.default_rng([seed, 3])
    market, dates, style = _market_and_dates(rng, seed, most_assets, uneven)
    count, width = len(dates), min(market.params["vol"].mean() * np.sqrt(dates[-1]), 0.6)
    calls = rng.uniform(0.95, 1.1) - np.linspace(0, rng.choice([0, 0.4 * width]), count)
    terms: dict[str, Any] = {
        "fixings": market.spot * np.exp(0.3 * width * rng.normal(size=len(market.spot))),
        "coupon": min(rng.uniform(0.02, 0.15) * dates[-1] / count, 0.4),
        "coupon_barrier": np.exp(-width * rng.uniform(0, 1.2)),
        "autocall": np.where(np.arange(count) < rng.choice([0, count // 3, count], p=[0.6, 0.3, 0.1]), np.inf, calls),
        "knock_in": np.exp(-width * rng.uniform(0.3, 1.8)),
    }
    further = [
        {"memory": True, "missed_coupons": rng.choice([0, 0.05])},
        {"premium": np.linspace(0.02, 0.2, count), "bonus": 0.2},
        {"strike": terms["knock_in"] ** rng.choice([0.5, 1])},
        {"knock_in_dates": np.union1d(dates, (dates[1:] + dates[:-1]) / 2) if count < 5 else dates[1::2]},
        {"payment_dates": dates + 0.02, "notional": 1000},
    ]
    for extra in further:
        terms |= extra if rng.random() < 0.3 else {}
    note = jaxtt.Autocallable(dates, **terms, knocked_in=bool(rng.random() < 0.1))
    return Problem(market, note, _rtol(rng, market), style)


def draw_barrier(seed: int, most_assets: int = 3, uneven: bool = False) -> Problem:
    rng = np.random.default_rng([seed, 4])
    market, dates, style = _market_and_dates(rng, seed, most_assets, uneven)
    spot, widths = market.spot, np.minimum(market.params["vol"] * np.sqrt(dates[-1]), 1)
    maturity = dates[-1] if rng.random() < 0.75 else 2 * dates[-1] - dates[-2]
    kind = getattr(jaxtt, str(rng.choice(["MinPut", "MinCall", "MaxPut", "MaxCall"])))
    option = kind(100 * np.exp(0.5 * widths.mean() * rng.normal()), maturity, 100 / spot)
    levels = {}
    for side in [["down"], ["up"], ["down", "up"]][rng.choice(3, p=[0.5, 0.3, 0.2])]:
        sign, distance = -1 if side == "down" else 1, widths * between(rng, 0.1, 2.5, len(spot))
        levels[side] = spot * np.exp(sign * np.where(rng.random(len(spot)) < 0.15, np.inf, distance))
    barrier = jaxtt.Barrier(option, dates, **levels, knock=str(rng.choice(["in", "out"])))
    return Problem(market, barrier, _rtol(rng, market), style)
