"""The fit of a `QuotedSmile`: what it can follow, what it keeps, its derivatives, and how it extrapolates."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxtt
import models
from experiments.reliability.oracles import oracles
from jaxtt.market.fit import _objective, _optimum

from .test_smiles import DAX, GRID, assert_no_arbitrage, vols

SMILE = jaxtt.QuotedSmile(**DAX)
STRIKES = np.linspace(85, 115, 31)


def before_earnings(days, low=92, high=108):
    """Exact quotes of a mix of two lognormal laws, with these forwards and a volatility of 30%."""
    chance = (high - 100) / (high - low)

    def implied(strike, root):
        sign = 1 if strike >= 100 else -1
        price = np.dot([chance, 1 - chance], oracles.black(np.array([low, high], float), strike, 0.3 * root, sign))
        return brentq(lambda vol: oracles.black(100.0, strike, vol * root, sign) - price, 0.01, 9)

    maturities = np.array(days) / 365
    return jaxtt.QuotedSmile(STRIKES, maturities, [[implied(k, t**0.5) for k in STRIKES] for t in maturities], 100)


@pytest.mark.parametrize("outcomes", [(92, 108), (90, 105), (97, 112), (90, 110)])
def test_a_smile_before_earnings_is_followed(outcomes):
    assert abs(before_earnings([2], *outcomes).residuals).max() < 0.01


def test_its_digital_is_that_of_the_mix():
    """The exact price is 0.46366."""
    price = jaxtt.price(jaxtt.LocalVolatility(100, before_earnings([2])), jaxtt.DigitalPut(95, 2 / 365))
    assert price == pytest.approx(0.46366, abs=0.005)


def test_the_two_outcomes_may_merge_at_later_maturities():
    smile = before_earnings([2, 9, 16, 44, 100])
    assert abs(smile.residuals).max() < 0.01
    assert_no_arbitrage(smile)


@pytest.mark.filterwarnings("ignore::jaxtt.FitWarning")
def test_more_smoothing_never_follows_a_kink_more_closely():
    strikes, quotes = np.arange(85, 120, 5), [0.189, 0.18, 0.174, 0.167, 0.16, 0.17, 0.188]
    misses = [np.std(jaxtt.QuotedSmile(strikes, 1.7, quotes, 100, smoothing=2**n).residuals) for n in range(6)]
    assert misses == sorted(misses)


def test_a_true_wing_may_pass_500_percent():
    strikes = np.array([15, 30, 50, 70, 85, 100, 110])
    quotes = vols(jaxtt.SVI(3 / 365, 0, 0.1, -0.65, 0, 0.06), strikes, 3 / 365, 100)
    assert quotes[0] > 6.1 and abs(jaxtt.QuotedSmile(strikes, 3 / 365, quotes, 100).residuals).max() < 0.02


@pytest.mark.filterwarnings("ignore::jaxtt.FitWarning")
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 0.1]))
@pytest.mark.long
def test_no_quotes_give_arbitrage(seed, noise):
    rng = np.random.default_rng(seed)
    strikes, maturities = np.exp(np.sort(rng.uniform(-0.4, 0.3, 7))), np.cumsum(rng.lognormal(-2, 1.2, 3))
    quotes = vols(jaxtt.SSVI(rng.uniform(0.15, 0.6), -0.6, 1), strikes[None], maturities[:, None], 1.0)
    assert_no_arbitrage(jaxtt.QuotedSmile(strikes, maturities, quotes * rng.lognormal(0, noise, quotes.shape), 1))


def test_a_wide_spread_counts_for_little():
    quotes, spreads = DAX["vols"].copy(), np.full(DAX["vols"].shape, 0.004)
    quotes[4, 5], spreads[4, 5] = quotes[4, 5] + 0.05, 0.15
    without = DAX["vols"] + np.where(spreads > 0.1, np.nan, 0)
    one, two = (jaxtt.QuotedSmile(**DAX | {"vols": each}, spreads=spreads) for each in (quotes, without))
    np.testing.assert_allclose(vols(one, *GRID), vols(two, *GRID), atol=1e-4)


@pytest.mark.parametrize("row", [0, 3, 8])
def test_a_maturity_with_no_quote_changes_nothing(row):
    empty = {"maturities": [0.01, 0, 0, 0.3, 0, 0, 0, 0, 3][row], "vols": np.nan, "forwards": 4500}
    smile = jaxtt.QuotedSmile(**DAX | {name: np.insert(DAX[name], row, own, axis=0) for name, own in empty.items()})
    grid = GRID[0], np.array([[0.01], [0.3], [4]]), 4500
    np.testing.assert_allclose(vols(smile, *grid), vols(SMILE, *grid), rtol=1e-9)


@pytest.fixture
def fits(monkeypatch):
    """A list with an entry for each search, in a process that remembers none."""
    _optimum._optimum.cache_clear()
    searches, search = [], _optimum.minimise_banded
    monkeypatch.setattr(_optimum, "minimise_banded", lambda *all: searches.append(1) or search(*all))
    return searches


def test_the_fit_is_made_at_once_and_travels_with_the_smile(fits):
    model = pickle.loads(pickle.dumps(jaxtt.LocalVolatility(100, SMILE)))
    np.testing.assert_array_equal(jax.tree.map(np.asarray, model).smiles[0].residuals, SMILE.residuals)
    assert not fits
    other = jaxtt.QuotedSmile(**DAX | {"vols": DAX["vols"] + 0.01})
    assert fits and jax.tree.structure(other) == jax.tree.structure(SMILE)


def test_changed_quotes_are_fitted_again():
    bumped = eqx.tree_at(lambda smile: smile.vols, SMILE, SMILE.vols + 0.01)
    np.testing.assert_allclose(vols(bumped, *GRID), vols(SMILE, *GRID) + 0.01, atol=2e-4)


def test_the_jacobian_is_that_of_the_residuals():
    """At a point with calendar arbitrage, slopes out of bounds, and strikes past the tables."""
    rng, quotes = np.random.default_rng(0), jax.tree.map(np.asarray, SMILE)._quotes
    data = jaxtt.market.fit._data.prepared(quotes._replace(strikes=quotes.strikes**3 / 4500**2), None, 1.0, 13)[0]
    start = _optimum._flat(data)
    logs, move = (
        start.logs + rng.normal(size=start.logs.shape) - 0.4 * _objective.CENTRES,
        rng.normal(size=start.logs.shape),
    )
    point, *ends = (_objective.Point(logs + step * move, data, start.settings) for step in (0, 1e-6, -1e-6))
    assert _objective.joins(point.shortfall).any()
    for found, up, down in zip(point.jacobian().times(move), *(end.residuals for end in ends), strict=True):
        np.testing.assert_allclose(found, (up - down) / 2e-6, rtol=1e-5, atol=1e-8)


def along(function, fields, rng):
    """A random move of each field, and the function's central difference along it."""
    moves = {name: 1e-5 * np.nan_to_num(own) * rng.normal(size=np.shape(own)) for name, own in fields.items()}
    for name, move in moves.items():
        up, down = (function(fields | {name: fields[name] + sign * move}) for sign in (1, -1))
        yield name, move, (up - down) / 2


@pytest.mark.parametrize("extrapolation", ["flatten", pytest.param("hold", marks=pytest.mark.long)])
def test_derivatives_in_every_field_are_those_of_a_new_fit(extrapolation):
    def function(fields):
        return (
            jaxtt.QuotedSmile(**fields, extrapolation=extrapolation).implied_vol(4000, np.array([0.6, 3]), 4560).sum()
        )

    fields = {name: own[2:6] for name, own in DAX.items()} | {"strikes": DAX["strikes"], "smoothing": 1.0}
    fields |= {"spreads": np.linspace(0.002, 0.02, 52).reshape(4, 13), "forwards": np.array([4500.0, 4540, 4600, 4626])}
    gradient = jax.grad(function)(fields)
    for name, move, change in along(function, fields, np.random.default_rng(0)):
        assert abs(np.sum(gradient[name] * move) - change) < 1e-3 * np.linalg.norm(gradient[name] * move), name


@pytest.mark.long
def test_a_notes_vega_by_quote_is_that_of_a_new_fit():
    """A note's adjoint reaches the quotes on the host."""
    note = jaxtt.Autocallable([0.25, 0.5, 0.75], 100, coupon=0.02, coupon_barrier=0.85, autocall=1, knock_in=0.8)

    def price(fields):
        return jaxtt.price(jaxtt.LocalVolatility(100, jaxtt.QuotedSmile(**DAX | fields)), note, rtol=1e-5)

    gradient, move = (
        jax.grad(price)({"vols": DAX["vols"]})["vols"],
        2e-4 * np.random.default_rng(0).normal(size=(8, 13)),
    )
    up, down = (price({"vols": DAX["vols"] + sign * move}) for sign in (1, -1))
    assert abs(np.sum(gradient * move) - (up - down) / 2) < 0.01 * np.linalg.norm(gradient * move)


@pytest.mark.long
def test_the_fit_runs_under_jit_and_vmap_and_has_second_derivatives():
    def function(quotes):
        return jaxtt.QuotedSmile([80, 90, 100, 120], [0.5, 1], quotes, 100).implied_vol(85, 0.7, 100)

    quotes = np.array([[0.28, 0.25, 0.22, 0.2], [0.26, 0.24, np.nan, 0.21]])
    found = jax.jit(jax.vmap(function))(np.stack([quotes, 1.1 * quotes, -quotes]))
    np.testing.assert_allclose(found, [function(quotes), function(1.1 * quotes), np.nan], rtol=1e-9)
    move, gradient = np.random.default_rng(0).normal(size=quotes.shape), jax.grad(function)
    change = (gradient(quotes + 1e-5 * move) - gradient(quotes - 1e-5 * move)) / 2e-5
    np.testing.assert_allclose(jax.jvp(gradient, (quotes,), (move,))[1], change, atol=0.01 * abs(change).max())


def test_the_last_smile_flattens_or_is_held():
    held, last = jaxtt.QuotedSmile(**DAX, extrapolation="hold"), DAX["maturities"][-1]
    np.testing.assert_allclose(vols(held, *GRID), vols(SMILE, *GRID), rtol=1e-12)
    shares, later = np.linspace(0.6, 1.3, 8)[None], np.array([[2], [3], [5]])
    assert abs(vols(held, shares, later, 1.0) - vols(SMILE, shares, last, 1.0)).max() < 1e-3
    skews = np.ptp(vols(SMILE, shares, np.array([[last], [5], [30]]), 1.0), axis=1)
    assert skews[0] > 2 * skews[1] > 8 * skews[2]
    assert_no_arbitrage(held)


def cautions(model, contract):
    """Those of a price, which is not worked out."""
    with pytest.warns() as caught:
        jaxtt._api.request.Request.of(model, contract, None, 1e-4, None, None)
        jaxtt.Curve([1, 7, 30], 0.03)  # So that there is one warning at least.
    return " ".join(str(each.message) for each in caught if each.category is jaxtt.ExtrapolationWarning)


@pytest.mark.parametrize(
    ("contract", "words"),
    [
        (models.phoenix(years=5), 'maturity of 1.93 years, and the contract runs far past that.*"flatten".*"hold"'),
        (jaxtt.MinPut(100, 0.002), "ends far sooner"),
        (jaxtt.MinPut([40, 100], 1), "quotes to 72% of the forward.* far below them, at 40%"),
        (jaxtt.BasketCall(360, 1, 1), "far above them, at 180%"),
        (jaxtt.Barrier(jaxtt.MinPut(100, 1), [0.5], down=[45, 0]), "far below them, at 45%"),
        (jaxtt.Autocallable([1, 2], 100, knock_in=0.3), "far below them, at 30%"),
    ],
)
def test_a_price_that_leans_on_extrapolation_says_so(contract, words):
    model = jaxtt.LocalVolatility(pd.Series({"DAX": 100, "flat": 100}), [SMILE, 0.2], 0.5)
    assert pd.Series([cautions(model, contract)]).str.fullmatch(f"The smile of DAX [^T]*{words}[^T]*").all()


@pytest.mark.parametrize(
    "contract",
    [
        jaxtt.MinCall([0, 70, 120], 2),
        jaxtt.SpreadCall(0, 1),
        jaxtt.Barrier(jaxtt.MinPut(100, 1), [0.5], down=[0, 45], up=np.inf),
        models.phoenix(years=2),
    ],
)
def test_no_other_price_does(contract):
    assert not cautions(jaxtt.LocalVolatility(100, [SMILE, 0.2], 0.5), contract)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(jaxtt.ExtrapolationWarning, match=r"smiles\[0\] is quoted to") as caught:
        jaxtt.price(jaxtt.LocalVolatility(100, SMILE), jaxtt.Put(100, 5))
    assert [each.filename for each in caught] == [__file__]
