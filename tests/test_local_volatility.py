"""Prices, paths and Greeks on smiles, against the smiles themselves and against independent oracles."""

import pickle

import jax
import numpy as np
import pytest

import jaxtt
import models
from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.differences import derivatives
from experiments.reliability.oracles.smile_oracles import SmileMarket, implied_vol
from experiments.reliability.problems.smile_problems import draw_dated_on_smiles

from .helpers import assert_near, assert_right
from .test_dated import QUARTERS, note

SKEW, SABR = jaxtt.SSVI(0.3, -0.6, 1.0), jaxtt.SABR(0.25 * 92**0.3, 0.7, -0.4, 0.4)
DAX = jaxtt.QuotedSmile(**models.dax_quotes())
SVI = jaxtt.SVI([0.25, 1, 2], [0.004, 0.02, 0.05], [0.05, 0.1, 0.12], -0.6, 0.02, 0.2)
RATE = jaxtt.Curve([0.5, 2], [0.04, 0.03])


def market(*smiles, knots=None):
    count = len(smiles)
    spot, dividend = np.array([100.0, 92, 105, 98])[:count], [jaxtt.Curve([0.3, 1], [0, 0.02]), 0.01, 0.0, 0.03][:count]
    return SmileMarket(spot, list(smiles), np.array([0.8, 0.6, 0.5, 0.7])[:count], RATE, dividend, knots)


def smiles_price(plain, strikes, maturity, sign):
    forward = plain.forward(maturity)[0]
    deviations = implied_vol(plain.smiles[0], strikes, maturity, forward) * np.sqrt(maturity)
    return plain.discount(maturity) * oracles.black(forward, strikes, deviations, sign)


@pytest.mark.filterwarnings("ignore::jaxtt.ExtrapolationWarning")
@pytest.mark.parametrize("smile", [SKEW, SABR, DAX, SVI, 0.2], ids=["SSVI", "SABR", "quoted", "SVI", "flat"])
def test_one_asset_returns_its_smiles_prices(smile):
    plain = market(smile)
    for maturity in (0.02, 0.6, 2.5):
        strikes = 100 * np.exp(np.sqrt(maturity) * np.linspace(-0.6, 0.5, 6))
        solution = jaxtt.solve(plain.model(), jaxtt.Call(strikes, maturity), rtol=1e-6)
        assert solution.converged, solution.statistics.reason
        assert np.all(abs(solution.price - smiles_price(plain, strikes, maturity, 1)) <= solution.error)


@pytest.mark.long
def test_the_induction_returns_them_on_a_later_knot():
    plain, strikes = market(SKEW, knots=[0.1, 0.25, 0.7, 1]), np.array([50.0, 80, 100, 140])
    price = jaxtt.price(plain.model(), jaxtt.Put(strikes, 1), jaxtt.Induction(), rtol=1e-5)
    np.testing.assert_allclose(price, smiles_price(plain, strikes, 1, -1), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("contract", [jaxtt.MinPut(95, 1), note()], ids=["European", "note"])
def test_flat_smiles_are_black_scholes(contract):
    local = market(0.2, jaxtt.SSVI(0.35, -0.5, 0)).model()
    flat = jaxtt.BlackScholes(local.spot, [0.2, 0.35], local.corr, RATE, list(local.dividend))
    assert jaxtt.price(local, contract, rtol=1e-5) == pytest.approx(
        float(jaxtt.price(flat, contract, rtol=1e-6)), rel=1e-5
    )


@pytest.mark.parametrize(
    ("plain", "contract"),
    [
        (market(SKEW, SABR, DAX, 0.2), jaxtt.MinPut(80, 1)),
        (market(SKEW, SABR), jaxtt.SpreadCall(5, 0.5)),
        (market(SKEW, SABR), note()),
        (market(DAX, knots=[0.4, 1.2]), note(knock_in_dates=[0.1, 0.5, 0.9])),
        (market(SKEW), jaxtt.Barrier(jaxtt.Call(100, 1), QUARTERS, up=140)),
    ],
    ids=["worst-of", "spread", "note", "note between knots", "barrier"],
)
def test_against_the_oracles(plain, contract):
    assert_right(plain, contract, 1e-5)


@pytest.mark.long
def test_tails_that_no_path_reaches_stay_out_of_the_error():
    """There the finer and the coarser tables differ, and a barrier of 0 ends."""
    plain, barrier, *_ = draw_dated_on_smiles(1)
    solution = jaxtt.solve(plain.model(), barrier, jaxtt.Induction(), rtol=2e-5)
    assert np.all(barrier.down == 0) and solution.converged
    assert abs(solution.price - 0.00178987) < solution.error  # From `dated_oracles`, which take half a minute.


def test_a_date_of_today_is_no_knot():
    model, call = market(SKEW).model(), jaxtt.Call(100, 1)
    watched, later = (jaxtt.price(model, jaxtt.Barrier(call, dates, up=140)) for dates in ([0, *QUARTERS], QUARTERS))
    assert_near(watched, later, 1e-4)


@pytest.mark.long
def test_knots_shape_the_joint_law_and_sampling_follows_them():
    terms, model = note(), market(SKEW, SABR).model()
    carried = jaxtt.solve(model, terms, jaxtt.Induction())
    sampled = jaxtt.solve(model, terms, jaxtt.QuasiMonteCarlo(), rtol=1e-4)
    assert carried.converged and abs(carried.price - sampled.price) < carried.error + sampled.error
    one_knot = jaxtt.price(market(SKEW, SABR, knots=[1]).model(), terms)
    assert abs(carried.price - one_knot) > 2 * (carried.error + sampled.error)


def test_each_asset_is_a_martingale_on_paths():
    """No step has a drift, whether the asset is low or high, and on knots or between them."""
    plain, times = market(SKEW, DAX, knots=[0.5, 1]), np.array(QUARTERS)
    normals = np.random.default_rng(0).standard_normal((2, 4, 1 << 18))
    returns, _ = jax.jit(lambda paths: paths(normals, normals[0, :0]))(plain.model().paths(times, 0))
    growth = np.array([plain.forward(time) / plain.spot for time in times]).T
    for prices in np.exp(np.cumsum(returns, axis=1)) / growth[:, :, None]:
        for before, after in zip([1 + 0 * prices[0], *prices], prices, strict=False):
            steps = (after - before)[np.argsort(before, kind="stable")].reshape(8, -1)
            assert np.all(abs(steps.mean(axis=1)) < 4 * steps.std(axis=1) / np.sqrt(steps.shape[1]))


@pytest.mark.parametrize(
    ("plain", "contract"),
    [(market(SABR, SKEW), jaxtt.MinPut(90, 1)), (market(SABR), note(dates=QUARTERS[:2]))],
    ids=["worst-of", "note"],
)
@pytest.mark.long
def test_greeks_match_the_oracles(plain, contract):
    greeks = jaxtt.greeks(plain.model(), contract)
    for name, exact, uncertainty, read in derivatives(plain, contract):
        assert abs(read(greeks, 1e-4, 0)[0] - exact) + uncertainty < abs(exact) * (0.01 if name == "gamma" else 1e-3), (
            name
        )
    assert_near(greeks.vega[0], greeks.parameters.smiles[0].alpha * 100**0.3, 1e-12)


@pytest.mark.long
def test_one_gradient_gives_the_vega_of_every_quote():
    quotes, strike = models.dax_quotes(), np.array([90.0])
    quotes["vols"][3, 4] = np.nan

    def plain(vols):
        return market(jaxtt.QuotedSmile(**quotes | {"vols": vols}))

    vegas = jax.grad(lambda vols: jaxtt.price(plain(vols).model(), jaxtt.Put(90, 0.5)))(quotes["vols"])
    assert vegas[3, 4] == 0 and np.argmax(abs(vegas).sum(axis=1)) == 3
    move = 1e-4 * np.random.default_rng(0).normal(size=vegas.shape)
    down, up = (smiles_price(plain(quotes["vols"] + sign * move), strike, 0.5, -1)[0] for sign in (-1, 1))
    assert np.sum(vegas * move) == pytest.approx((up - down) / 2, rel=1e-3)


@pytest.mark.long
def test_a_formulas_gradient_is_that_of_its_smiles_price():
    def plain(numbers):
        return market(jaxtt.SSVI(*numbers))

    numbers, strike = np.array([0.3, -0.6, 1]), np.array([80.0])
    slopes = jax.grad(lambda numbers: jaxtt.price(plain(numbers).model(), jaxtt.Put(80, 1)))(numbers)
    down, up = ([smiles_price(plain(numbers + h * row), strike, 1, -1)[0] for row in np.eye(3)] for h in (-1e-5, 1e-5))
    np.testing.assert_allclose(slopes, np.subtract(up, down) / 2e-5, rtol=1e-3)


def test_a_pickled_model_keeps_its_price():
    model, option = market(DAX).model(), jaxtt.Call(100, 1)
    assert jaxtt.price(pickle.loads(pickle.dumps(model)), option) == jaxtt.price(model, option)


@pytest.mark.parametrize(
    ("smile", "contract", "message"),
    [
        (
            jaxtt.SABR(3, 0.5, -0.3, 0.4),
            jaxtt.Put(90, 10),
            r"butterfly arbitrage at maturity 10, from strike \d\d\.?\d* down",
        ),
        (jaxtt.SSVI(0.3, -0.9, 4), note(), r"smiles\[0\] has butterfly arbitrage at maturity .*, from strike \d"),
    ],
)
def test_arbitrage_is_refused_with_its_place(smile, contract, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.price(market(smile).model(), contract)


def test_calendar_arbitrage_is_refused_with_its_place():
    """The forward grows so fast that the volatility, alpha / forward, falls faster than time makes up for."""
    model = jaxtt.LocalVolatility(100, jaxtt.SABR(10, 0, 0, 0.05), rate=0.9)
    with pytest.raises(ValueError, match=r"calendar arbitrage at strike \d.* maturity 1 is no dearer than one of 0.75"):
        jaxtt.price(model, note())
