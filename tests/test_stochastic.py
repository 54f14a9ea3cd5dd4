"""Contracts with dates under Heston, on the variance axis: against an oracle, published prices and simpler models."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtt
import models
from experiments.reliability.problems.problems import Market
from jaxtt import Event, TermSheet
from jaxtt.terms import asset

from .helpers import approx, assert_right

DATES, GRID = np.arange(1, 5) / 4, jaxtt.Induction()
ONE, PAIR = models.heston_market([100]), models.heston_market([100, 100])
NOTE, PUT = models.phoenix(1), jaxtt.Put(100, 1)


def plain(vol_of_vol, rho=-0.6):
    fields = {"v0": 0.053, "kappa": 1.5, "theta": 0.05, "vol_of_vol": vol_of_vol, "rho": np.full(1, rho)}
    return Market("Heston", np.full(1, 100.0), 0.03, np.full(1, 0.01), fields | {"vol": np.ones(1), "corr": np.eye(1)})


def moved(model, **fields):
    own = [np.broadcast_to(np.float64(value), getattr(model, name).shape) for name, value in fields.items()]
    return eqx.tree_at(lambda each: [getattr(each, name) for name in fields], model, own)


@pytest.mark.parametrize(
    ("market", "contract", "rtol"),
    [
        (plain(0.3), NOTE, 1e-5),
        (plain(0.8), NOTE, 1e-4),
        pytest.param(plain(0.5), models.phoenix(1, issuer_call=True), 1e-4, marks=pytest.mark.long),
        pytest.param(plain(0.6, 0.3), jaxtt.Bermudan(jaxtt.MinPut(105, 1), DATES), 1e-4, marks=pytest.mark.long),
    ],
    ids=["note", "Feller's condition fails", "issuer's call", "Bermudan"],
)
def test_prices_match_the_oracle(market, contract, rtol):
    assert assert_right(market, contract, rtol).statistics.method == "Induction"


def test_fang_and_oosterlees_bermudan_put():
    """Their Table 4 (2011) prints 0.51718."""
    assert jaxtt.price(models.heston_put_market(10), models.heston_put()) == pytest.approx(0.51718, abs=6e-5)


@pytest.mark.long
def test_a_continuous_double_no_touch():
    """The figure is from BENCHOP-SLV (von Sydow et al., 2019). The variance often touches 0."""
    model = jaxtt.Heston(75, v0=0.114, kappa=2.58, theta=0.043, vol_of_vol=1, rho=-0.36)
    solution = jaxtt.solve(model, jaxtt.Barrier(jaxtt.DigitalCall(1, 1), jaxtt.Continuous(1), 50, 150), GRID, rtol=1e-3)
    assert solution.converged and abs(solution.price - 0.834539) < solution.error


@pytest.mark.long
def test_a_knock_in_at_maturity_on_two_assets_is_european():
    """A worst-of put that knocks in at 70 is a put at 70, and 30 unless both assets end above that."""
    found = jaxtt.price(PAIR, jaxtt.Autocallable(DATES, 100, coupon=0, knock_in=0.7), GRID)
    put, above = (jaxtt.price(PAIR, kind(70, 1), rtol=1e-6) for kind in (jaxtt.MinPut, jaxtt.DigitalCall))
    assert found == approx(0.7 * np.exp(-0.03) + 0.3 * above - put / 100, rel=1e-4)


def test_a_variance_with_no_noise_gives_black_scholes():
    still = jaxtt.Heston(100, 0.09, 2, 0.09, vol_of_vol=0, rho=-0.6, rate=0.03)
    expected = jaxtt.price(jaxtt.BlackScholes(100, 0.3, rate=0.03), NOTE, rtol=1e-6)
    assert jaxtt.price(still, NOTE, GRID) == approx(expected, rel=1e-4)


@pytest.mark.long
def test_bates_with_such_a_variance_gives_merton():
    jumps = {"jump_intensity": 0.5, "jump_mean": -0.15, "jump_vol": 0.1, "rate": 0.03}
    expected = jaxtt.price(jaxtt.Merton(100, 0.2, **jumps), NOTE, rtol=1e-6)
    assert jaxtt.price(models.Bates(100, 0.04, 2, 0.04, 0, -0.6, **jumps), NOTE, GRID) == approx(expected, rel=1e-4)
    bates = models.Bates(100, 0.04, 2, 0.05, 0.5, -0.6, **jumps | {"rate": 0})  # So nobody exercises early.
    assert jaxtt.price(bates, jaxtt.Bermudan(PUT, DATES)) == approx(jaxtt.price(bates, PUT, rtol=1e-6), rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("dividend", "contract"),
    [
        (0, jaxtt.Asian(jaxtt.Put([90, 100], 1), DATES)),
        (jaxtt.Dividends([0.3, 0.8], 3), NOTE),
        (0, TermSheet([Event(DATES, asset(0, 100) < 0.8, end=True), Event(DATES, pay=asset(0, 100))])),
    ],
    ids=["Asian", "cash dividends", "sheet"],
)
def test_the_grid_agrees_with_paths(dividend, contract):
    model = jaxtt.Heston(100, 0.05, 2, 0.06, 0.5, -0.6, rate=0.03, dividend=dividend)
    paths = jaxtt.solve(model, contract, jaxtt.QuasiMonteCarlo(strict=True), rtol=3e-3)
    assert paths.converged and np.all(abs(jaxtt.price(model, contract, GRID, rtol=3e-4) - paths.price) < paths.error)


@pytest.mark.long
def test_greeks_in_every_parameter_match_differences():
    gradient = jax.grad(jaxtt.price)(ONE, NOTE)
    for name, step in {"v0": 1e-3, "kappa": 0.05, "theta": 1e-3, "vol_of_vol": 0.01, "rho": 0.01, "vol": 0.01}.items():
        up, down = (jaxtt.price(moved(ONE, **{name: getattr(ONE, name) + h}), NOTE, rtol=1e-6) for h in (step, -step))
        assert getattr(gradient, name).sum() == approx((up - down) / (2 * step), rel=2e-3, abs=1e-5), name


@pytest.mark.long
def test_a_plan_follows_the_variance_under_jit_or_gives_nan():
    price = jax.jit(functools.partial(jaxtt.price, plan=jaxtt.solve(ONE, NOTE, rtol=2e-5).plan))
    near = moved(ONE, v0=0.05, vol_of_vol=0.45)
    assert price(near, NOTE) == approx(jaxtt.price(near, NOTE, rtol=1e-5), rel=1e-4)
    assert np.isnan(price(moved(ONE, v0=2), NOTE))


def test_a_value_function_takes_the_variance():
    value, spots, variances = jaxtt.value_function(ONE, PUT), [80, 100, 120], [0, 0.05, 0.3]
    fresh = [
        jaxtt.price(models.heston_market([s], v), jaxtt.Put(100, 0.6)) for s, v in zip(spots, variances, strict=True)
    ]
    np.testing.assert_allclose(value(0.4, np.c_[spots], variance=variances), fresh, atol=0.1)
    for variance, message in ((None, "is missing"), (-1, "negative"), (20, "not a percentage"), ([1, 2], "has shape")):
        with pytest.raises(ValueError, match=message):
            value(0.4, np.c_[spots], variance=variance)
    with pytest.raises(ValueError, match="variance is no state of BlackScholes"):
        jaxtt.value_function(jaxtt.BlackScholes(100, 0.2), PUT)(0.4, [[100]], variance=0.04)


@pytest.mark.long
def test_a_holder_waits_while_the_variance_is_high():
    details = jaxtt.solve(ONE, jaxtt.Bermudan(PUT, DATES)).details
    assert np.asarray(details.exercise(0.5, [[80], [80]], variance=[0.01, 0.3])).tolist() == [True, False]


@pytest.mark.long
def test_exposure_keeps_todays_price():
    trades = [NOTE, jaxtt.Bermudan(jaxtt.Put(1, 1, 0.01), DATES)]
    found = jaxtt.exposure(ONE, trades, [0.3, 0.8])
    gap = found.mean * np.exp(-0.03 * found.times) + found.paid - jaxtt.price_book(ONE, trades).sum()
    assert np.all(abs(gap) < found.error.mean + found.error.paid) and found.error.mean.max() < 0.03


@pytest.mark.long
def test_a_books_risk_in_lockstep_is_that_of_its_trades():
    trades = [NOTE, models.phoenix(2)]
    found = jaxtt.risk(ONE, trades, rtol=1e-3, devices=jax.devices("cpu")[:2]).total
    alone = [jaxtt.greeks(ONE, each, rtol=1e-3) for each in trades]
    for name in ("price", "delta", "vega"):
        np.testing.assert_allclose(getattr(found, name), sum(getattr(each, name) for each in alone), rtol=1e-2)


def test_four_assets_are_sampled():
    with pytest.raises(ValueError, match=r"stochastic variance needs a dense grid.*QuasiMonteCarlo"):
        jaxtt.price(models.heston_market([100] * 4), NOTE, GRID)
