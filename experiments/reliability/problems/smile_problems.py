"""Seeded random problems on smiles and curves."""

from typing import Any

import numpy as np

import jaxtt
from experiments.reliability.oracles.oracles import Array
from experiments.reliability.oracles.smile_oracles import SmileMarket, implied_vol
from experiments.reliability.problems.dated_problems import draw_barrier, draw_note
from experiments.reliability.problems.problems import Problem, between

_MOST_DATES, _MOST_ASSETS = 13, 2  # With dates. On three assets the oracle takes minutes for a price.
_QUOTED = np.array([0.08, 0.25, 0.5, 1, 2, 4])


def _curve(rng: np.random.Generator, level: float) -> Any:
    times = np.cumsum(between(rng, 0.1, 2, 3))
    return jaxtt.Curve(times, level + rng.uniform(-0.015, 0.015, 3)) if rng.random() < 0.7 else level


def _smile(rng: np.random.Generator, vol: float, spot: float, maturity: float, kind: int) -> Any:
    rho = rng.uniform(-0.8, 0.2)
    ssvi = jaxtt.SSVI(vol, rho, eta := rng.uniform(0.2, 1.3))
    way = "hold" if eta < 0.6 else "flatten"
    if kind == 0:
        beta = rng.choice([1, 0.8, 0.5])
        return jaxtt.SABR(vol * spot ** (1 - beta), beta, rho, rng.uniform(0.15, 0.6) / np.sqrt(max(maturity, 0.5)))
    if kind == 1:
        strikes = spot * np.exp(vol * np.sqrt(_QUOTED)[:, None] * np.linspace(-2.5, 1.8, 13))
        vols = np.array([implied_vol(ssvi, *each, spot) for each in zip(strikes, _QUOTED, strict=True)])
        vols *= 1 + 0.005 * rng.normal(size=vols.shape)
        vols = np.where(rng.random(vols.shape) < 0.15, np.nan, vols)
        return jaxtt.QuotedSmile(strikes, _QUOTED, vols, spot, extrapolation=way)
    if kind == 2:
        forward = vol * rng.uniform(0.7, 1.3, 3)
        return jaxtt.SSVI(np.sqrt(np.cumsum(forward**2 * [0.5, 0.5, 2]) / [0.5, 1, 3]), rho, ssvi.eta, [0.5, 1, 3])
    if kind == 3:  # Each slice of SSVI is one of raw SVI.
        theta, rest = vol**2 * _QUOTED, 1 - rho**2
        phi = eta / np.sqrt(theta * (1 + theta))
        slices = theta * rest / 2, theta * phi / 2, rho, -rho / phi, rest**0.5 / phi
        return jaxtt.SVI(_QUOTED, *slices, extrapolation=way)
    return ssvi if kind == 4 else vol


def _market(rng: np.random.Generator, spot: Array, vol: Array, loadings: Any, maturity: float) -> SmileMarket:
    smiles = [_smile(rng, *each, maturity, int(rng.integers(6))) for each in zip(vol, spot, strict=True)]
    dividend = [_curve(rng, rng.uniform(0, 0.04)) for _ in spot]
    return SmileMarket(spot, smiles, loadings, _curve(rng, rng.uniform(-0.01, 0.06)), dividend)


def draw_on_smiles(seed: int) -> Problem:
    """A European option."""
    rng = np.random.default_rng([seed, 5])
    family = ("Min", "Max", "NthBest", "Basket", "Spread", "Digital")[seed % 6]
    assets = 2 if family in ("Basket", "Spread") else int(rng.integers(1, 7))
    maturity, spot, vol = between(rng, 0.01, 6), between(rng, 3, 5000, assets), rng.uniform(0.1, 0.6, assets)
    market = _market(rng, spot, vol, rng.uniform(-0.3, 0.9, assets), maturity)
    move = vol.mean() * np.sqrt(maturity) * rng.normal()
    strike, weights = 50 * move if family == "Spread" else 100 * np.exp(move), 100 / spot / (1 + (family == "Basket"))
    terms = {"n": int(rng.integers(1, assets + 1))} if family == "NthBest" else {}
    option = getattr(jaxtt, family + str(rng.choice(["Call", "Put"])))(strike, maturity, weights=weights, **terms)
    return Problem(market, option, 10.0 ** -rng.integers(3, 8), "one factor")  # type: ignore[arg-type]


def draw_dated_on_smiles(seed: int) -> Problem:
    """A note or a barrier option. One in four has knots of its own."""
    rng = np.random.default_rng([seed, 6])
    drawn = ((draw_barrier if seed % 2 else draw_note)(6 * (100 * seed + each), _MOST_ASSETS) for each in range(100))
    flat, contract, rtol, style = next(each for each in drawn if len(each.option.dates) <= _MOST_DATES)
    return Problem(on_smiles(rng, flat, contract), contract, max(rtol, 1e-6), style)


def on_smiles(rng: np.random.Generator, flat: Any, contract: Any) -> Any:
    """A market like a `flat` one, for a contract with dates."""
    end = float(contract.observed.max())
    market = _market(rng, flat.spot, np.minimum(flat.params["vol"], 0.6), flat.loadings, end)
    return market._replace(knots=end * np.cumsum(rng.uniform(0.3, 0.6, 2)) if rng.random() < 0.25 else None)
