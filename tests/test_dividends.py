import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtt
from jaxtt import Dividends

from .helpers import approx

JUMPS = {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_vol": 0.1}


def black(forward, strike, deviation):
    score = np.log(forward / strike) / deviation + deviation / 2
    return forward * stats.norm.cdf(score) - strike * stats.norm.cdf(score - deviation)


def put_after_cash(spot=100.0, cash=7.0, ex_date=0.5, maturity=1.0, vol=0.3, rate=0.06, strike=100):
    """By quadrature over the price on the ex-date."""

    def later(score):
        price = spot * np.exp((rate - vol**2 / 2) * ex_date + vol * ex_date**0.5 * score)
        forward = max(price - cash, 1e-12) * np.exp(rate * (maturity - ex_date))
        return (black(forward, strike, vol * (maturity - ex_date) ** 0.5) - forward + strike) * stats.norm.pdf(score)

    return np.exp(-rate * maturity) * integrate.quad(later, -9, 9, limit=200)[0]


def paying(cash=7.0, kind=jaxtt.BlackScholes, **terms):
    return kind(100, 0.3, rate=0.06, dividend=Dividends([0.5], cash), **terms)


PUT = jaxtt.Put(100, 1)


@pytest.mark.parametrize("cash", [7.0, 70.0])
@pytest.mark.parametrize("method", [None, jaxtt.QuasiMonteCarlo()], ids=["default", "Sobol"])
def test_a_cash_dividend_that_may_take_the_whole_price(cash, method):
    assert jaxtt.price(paying(cash), PUT, method, rtol=1e-4) == approx(put_after_cash(cash=cash), rel=1e-4)


@pytest.mark.parametrize(
    "method", [None, pytest.param(jaxtt.QuasiMonteCarlo(), marks=pytest.mark.long)], ids=["default", "Sobol"]
)
def test_greeks_and_the_gradient_in_the_amount(method):
    def moved(step, **units):
        base = {"spot": 100, "cash": 7, "ex_date": 0.5, "maturity": 1, "vol": 0.3}
        return put_after_cash(**{name: value + step * units.get(name, 0) for name, value in base.items()})

    def slope(**units):
        return (moved(1e-3, **units) - moved(-1e-3, **units)) / 2e-3

    greeks = jaxtt.greeks(paying(), PUT, method, rtol=3e-4)
    found = greeks.delta[0], greeks.vega[0], greeks.parameters.dividend[0].cash[0], -greeks.theta
    np.testing.assert_allclose(
        found, [slope(spot=1), slope(vol=1), slope(cash=1), slope(ex_date=1, maturity=1)], rtol=3e-3
    )
    assert greeks.gamma[0, 0] == approx(moved(1, spot=1) + moved(-1, spot=1) - 2 * moved(0), rel=3e-2)


@pytest.mark.long
def test_the_gradient_in_an_amount_of_zero():
    exact = (put_after_cash(cash=1e-3) - put_after_cash(cash=0)) / 1e-3
    assert jax.grad(lambda cash: jaxtt.price(paying(cash), PUT))(0.0) == approx(exact, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "terms"), [(jaxtt.Merton, JUMPS), (jaxtt.NormalInverseGaussian, {"nu": 0.1, "theta": -0.1})]
)
def test_with_jumps_the_grid_and_paths_agree(kind, terms):
    model = paying(7.0, kind, **terms)
    grid, paths = (jaxtt.solve(model, PUT, each, rtol=3e-4) for each in (jaxtt.Induction(), jaxtt.QuasiMonteCarlo()))
    assert grid.converged and paths.converged and abs(grid.price - paths.price) < grid.error + paths.error


@pytest.mark.long
def test_heston_with_a_still_variance_is_black_scholes():
    model = jaxtt.Heston(100, 0.09, 1, 0.09, 0, 0, rate=0.06, dividend=Dividends([0.5], 7))
    assert jaxtt.price(model, PUT, rtol=1e-3) == approx(put_after_cash(), rel=1e-3)


def test_under_smiles_cash_only_shapes_the_forward():
    forward = 100 * np.exp(0.06) - 7 * np.exp(0.03)
    exact = np.exp(-0.06) * black(forward, 100, 0.3)
    assert jaxtt.price(paying(7.0, jaxtt.LocalVolatility), jaxtt.Call(100, 1)) == approx(exact, rel=1e-4)


def test_a_proportional_dividend_within_a_week_and_its_theta():
    model = jaxtt.BlackScholes(100, 0.2, dividend=Dividends([3 / 365], proportional=0.03))
    assert model.forward(1.0) == approx(97) and model.forward(2 / 365) == 100
    lower = jaxtt.greeks(jaxtt.BlackScholes(97, 0.2), PUT)
    assert jaxtt.greeks(model, PUT).theta == approx(lower.theta, rel=1e-6)


def test_the_price_drops_before_the_dates_events():
    model = jaxtt.BlackScholes(100, 0.2, dividend=Dividends([1], 5))
    assert jaxtt.price(model, jaxtt.Call(100, 1)) == approx(black(100, 105, 0.2), rel=1e-4)


def test_a_quanto_has_its_own_drift_and_that_is_in_its_vega():
    def exact(vol):
        return np.exp(-0.04) * black(100 * np.exp(0.01 - 0.02 + 0.3 * 0.1 * vol), 100, vol)

    quanto = jaxtt.Quanto(rate=0.01, fx_vol=0.1, fx_corr=-0.3)
    greeks = jaxtt.greeks(jaxtt.BlackScholes(100, 0.2, rate=0.04, dividend=0.02, quanto=quanto), jaxtt.Call(100, 1))
    assert greeks.price == approx(exact(0.2), rel=1e-4)
    assert greeks.vega[0] == approx((exact(0.2001) - exact(0.1999)) / 2e-4, rel=1e-3)
    mixed = jaxtt.LocalVolatility([100, 100], [0.2, jaxtt.SSVI(0.3, -0.5, 1)], 0.5, rate=0.04, quanto=[quanto, None])
    np.testing.assert_allclose(mixed.forward(1.0), 100 * np.exp([0.016, 0.04]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Dividends([0, 1], 2), "Leave out dividends that have gone ex"),
        (lambda: Dividends([30, 120, 210], 2), "in days"),
        (lambda: Dividends(["2027-03-15"], 2), r"jaxtt\.years"),
        (lambda: Dividends([1], proportional=3), "percentage.*cash="),
        (lambda: Dividends([1, 2], [1, 2, 3]), "cash has shape"),
        (lambda: paying(250.0), "up to time 0.5 are worth more than its spot"),
        (lambda: jaxtt.price(paying(), PUT, jaxtt.DensityTrain()), r"cash dividends.*Induction"),
        (lambda: paying().log_characteristic([1.0], 1.0), "no characteristic function"),
        (lambda: jaxtt.Heston(100, 0.04, 1, 0.04, 0.3, 0, quanto=jaxtt.Quanto(0, 0.1, 0.2)), r"vol=\.\.\."),
        (lambda: jaxtt.BlackScholes(100, 0.2, quanto=0.1), "must be a jaxtt.Quanto"),
    ],
)
def test_slips(build, message):
    with pytest.raises(ValueError, match=message):
        build()
