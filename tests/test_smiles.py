"""Smiles on their own: formulas, fits to quotes, and what is refused."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtt
import models
from experiments.reliability.oracles import oracles, smile_oracles

from .helpers import assert_near

DAX = models.dax_quotes()
GRID = DAX["strikes"][None], DAX["maturities"][:, None], DAX["forwards"][:, None]
WIDE = pd.DataFrame(DAX["vols"], DAX["maturities"], DAX["strikes"])
SKEW = jaxtt.SSVI(0.3, -0.6, 1.0)


def vols(smile, *grid):
    return np.asarray(smile.implied_vol(*grid))


def assert_no_arbitrage(smile):
    strikes, maturities = np.exp(np.linspace(-1.5, 1, 208)), np.geomspace(0.004, 5, 50)[:, None]
    deviations = vols(smile, strikes[None], maturities, 1.0) * np.sqrt(maturities)
    slopes = np.diff(oracles.black(1.0, strikes, deviations, -1)) / np.diff(strikes)
    assert slopes.min() > -1e-12 and slopes.max() < 1 + 1e-12 and np.diff(slopes).min() > -1e-10
    assert np.diff(deviations, axis=0).min() > 0


@pytest.mark.parametrize(
    "smile",
    [
        SKEW,
        jaxtt.SSVI({1: 0.25, 0.25: 0.3}, 0.2, 0.5),
        jaxtt.SABR(0.3, 1, -0.5, 0.8),
        jaxtt.SABR(20, 0.5, 0.3, 0.4),
        jaxtt.SABR(1000, 0, -0.3, 1e-3),
    ],
)
def test_formulas(smile):
    strikes = np.append(DAX["strikes"][2:], [4500.001, 4510])
    exact = [smile_oracles.implied_vol(smile, strikes, maturity, 4500.0) for maturity in GRID[1][:, 0]]
    np.testing.assert_allclose(vols(smile, strikes[None], GRID[1], 4500.0), exact, rtol=1e-10)


def test_the_fit_to_the_dax():
    smile = jaxtt.QuotedSmile(**DAX)
    np.testing.assert_allclose(smile.residuals, vols(smile, *GRID) - DAX["vols"], atol=1e-12)
    assert np.sqrt(np.mean(smile.residuals**2)) < 0.003
    assert_no_arbitrage(smile)


def test_ragged_noisy_quotes_with_arbitrage():
    rng, truth = np.random.default_rng(0), vols(SKEW, *GRID)
    quotes = np.where(rng.random(truth.shape) < 0.25, np.nan, truth + 0.004 * rng.normal(size=truth.shape))
    quotes[2], quotes[5, 6] = np.nan, truth[5, 6] + 0.03
    with pytest.warns(jaxtt.FitWarning, match="strike 4500 and maturity 0.9452"):
        smile = jaxtt.QuotedSmile(**DAX | {"vols": quotes})
    np.testing.assert_array_equal(np.isnan(smile.residuals), np.isnan(quotes))
    assert np.nanargmin(smile.residuals) == np.ravel_multi_index((5, 6), quotes.shape)
    assert np.sqrt(np.mean((vols(smile, *GRID) - truth)[1:] ** 2)) < 0.004
    assert_no_arbitrage(smile)
    with pytest.warns(jaxtt.FitWarning, match="maturity 0.9452 .* more of its misses"):
        assert_no_arbitrage(jaxtt.QuotedSmile(**DAX | {"vols": truth * np.where(np.arange(8) == 5, 0.7, 1)[:, None]}))


def test_flat_quotes_give_a_flat_surface():
    smile = jaxtt.QuotedSmile(**DAX | {"vols": 0.2 + 0 * DAX["vols"]})
    np.testing.assert_allclose(vols(smile, np.geomspace(0.3, 3, 13)[None], 4 * GRID[1], 1.0), 0.2, rtol=1e-4)


def test_every_form_of_quotes_is_the_same_smile():
    ragged = np.where(np.tri(8, 13, 9), DAX["vols"], np.nan)
    wide, forwards = pd.DataFrame(ragged, WIDE.index, WIDE.columns), pd.Series(DAX["forwards"], DAX["maturities"])
    rows = wide.stack().dropna().rename_axis(["Maturity", "strike"]).reset_index(name="volatility").iloc[::-1]
    lists = [
        [row[np.isfinite(own)].tolist() for row, own in zip(each, ragged, strict=True)]
        for each in (0 * ragged + GRID[0], ragged)
    ]
    for smile in (
        jaxtt.QuotedSmile(wide.iloc[::-1].rename(columns=str), forwards=forwards),
        jaxtt.QuotedSmile(vols=wide, forwards=dict(forwards)),
        jaxtt.QuotedSmile(rows, forwards=DAX["forwards"]),
        jaxtt.QuotedSmile(rows.assign(forward=forwards[rows["Maturity"]].to_numpy())),
        jaxtt.QuotedSmile(lists[0], DAX["maturities"], lists[1], DAX["forwards"]),
    ):
        for name, value in (DAX | {"vols": ragged}).items():
            np.testing.assert_allclose(getattr(smile, name), value, rtol=1e-14)


@pytest.mark.parametrize(
    ("smile", "terms"),
    [(jaxtt.SABR(20, 0.5, -0.4, 0.6), {"beta": 0.5}), (jaxtt.SSVI(np.linspace(0.3, 0.25, 8), -0.6, 1, WIDE.index), {})],
)
def test_a_formulas_parameters_are_found_again(smile, terms):
    fitted = smile.fit(**DAX | {"vols": vols(smile, *GRID)}, **terms)
    for found, exact in zip(jax.tree.leaves(fitted), jax.tree.leaves(smile), strict=True):
        assert_near(found, exact, 1e-6)


SLICES = pd.DataFrame(
    {"maturity": [0.25, 1, 2], "a": [0.004, 0.02, 0.05], "b": [0.05, 0.1, 0.12], "rho": -0.6, "m": 0.02, "sigma": 0.2}
)


def test_svi_is_its_slices_and_linear_in_the_variance_between_them():
    k = np.linspace(-0.8, 0.5, 9)
    own = np.array([a + b * (rho * (k - m) + np.hypot(k - m, s)) for _, a, b, rho, m, s in SLICES.to_numpy()])
    times, at_the_money = np.array([[0.1], [0.25], [0.5], [2], [3]]), 0.05 + 0.12 * (0.012 + np.hypot(0.02, 0.2))
    for way, last in (("flatten", own[2] + at_the_money / 2), ("hold", 1.5 * own[2])):
        exact = [0.4 * own[0], own[0], (2 * own[0] + own[1]) / 3, own[2], last]
        smile = jaxtt.SVI(SLICES.iloc[::-1].rename(columns=str.upper), extrapolation=way)
        np.testing.assert_allclose(vols(smile, np.exp(k)[None], times, 1.0) ** 2 * times, exact, rtol=1e-13)
    by_label = jaxtt.SVI([0.25, 1, 2], **{name: own.iloc[::-1] for name, own in SLICES.set_index("maturity").items()})
    np.testing.assert_array_equal(by_label.a, SLICES["a"])


def test_a_fit_of_ssvi_to_the_dax_has_no_arbitrage():
    assert_no_arbitrage(jaxtt.SSVI.fit(WIDE, forwards=DAX["forwards"]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxtt.SSVI(30, -0.6, 1), "vol holds 30, which looks like a percentage"),
        (lambda: jaxtt.SSVI({30: 0.3, 90: 0.25}, -0.6, 1), "maturities .* Is it in days"),
        (lambda: jaxtt.SSVI([0.3, 0.1], -0.6, 1, [0.5, 1]), "calendar arbitrage .* maturity 0.5 to 1"),
        (lambda: jaxtt.SSVI(0.3, -1, 1), "rho must lie strictly between"),
        (lambda: jaxtt.SABR(30, 1, -0.5, 0.4), "alpha holds 30, which looks like a percentage"),
        (lambda: jaxtt.SABR(0.3, 1, -0.5, 40), "nu holds 40, which looks like a percentage"),
        (lambda: jaxtt.SABR(0.3, 50, -0.5, 0.4), "beta must be from 0 to 1"),
        (lambda: jaxtt.LocalVolatility(100, jaxtt.SABR(300, 0.5, -0.5, 0.4)), "alpha / forward.* percentage"),
        (lambda: SKEW.implied_vol(90, 365, 100), "maturity .* Is it in days"),
        (lambda: jaxtt.QuotedSmile(100 * WIDE, forwards=4500), "vols holds 66.25, which looks like a percentage"),
        (lambda: jaxtt.QuotedSmile(WIDE.rename(lambda t: 365 * t), forwards=4500), "maturities .* Is it in days"),
        (lambda: jaxtt.QuotedSmile([90, 110], [30], [[0.2, 0.2]], 100), "maturities .* Is it in days"),
        (lambda: jaxtt.QuotedSmile(WIDE, forwards=1), "strikes are all far from the forwards"),
        (lambda: jaxtt.QuotedSmile(WIDE), "forwards is missing"),
        (lambda: jaxtt.QuotedSmile(WIDE, forwards={1: 4500}), "forwards has none for maturity 0.0356"),
        (lambda: jaxtt.QuotedSmile(np.nan * WIDE, forwards=4500), "no quote"),
        (lambda: jaxtt.QuotedSmile(0 * WIDE, forwards=4500), "Write NaN where there is no quote"),
        (lambda: jaxtt.QuotedSmile(**DAX | {"vols": DAX["vols"].T}), r"Give vols\[maturity\]\[strike\]"),
        (lambda: jaxtt.QuotedSmile(pd.DataFrame({"K": 90, "T": 1, "iv": [0.2, 0.3]})), "several quotes at strike 90"),
        (lambda: jaxtt.QuotedSmile(pd.DataFrame({"K": [90], "bid": 0.2})), "name them strike, maturity and vol"),
        (lambda: jaxtt.QuotedSmile(**DAX, extrapolation="linear"), 'extrapolation must be "flatten" or "hold"'),
        (lambda: jaxtt.QuotedSmile(**DAX, spreads=1), "spreads .* write 1 point as 0.01"),
        (lambda: jaxtt.QuotedSmile(WIDE, forwards=4500, spreads=0 * DAX["vols"]), "Beside a DataFrame, give"),
        (lambda: jaxtt.QuotedSmile([1], np.arange(1, 1001) / 100, [[0.2]] * 1000, 1), "limit of 250 maturities"),
        (lambda: jaxtt.SVI(SLICES.drop(columns="m")), "needs the columns maturity, a, b, rho, m, sigma"),
        (lambda: jaxtt.SVI(SLICES.assign(a=-0.1)), "maturity 0.25 has a negative variance"),
        (lambda: jaxtt.SVI(SLICES.assign(a=[0.1, 0.02, 0.05])), "calendar arbitrage .* maturity 0.25 to 1"),
        (lambda: jaxtt.LocalVolatility(100, 30), "smiles holds 30, which looks like a percentage"),
        (lambda: jaxtt.LocalVolatility([100, 100], [SKEW] * 3), "smiles has 3 entries"),
        (lambda: jaxtt.LocalVolatility(100, SKEW, knots=[30, 60, 90]), "knots .* Is it in days"),
    ],
)
def test_slips_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
