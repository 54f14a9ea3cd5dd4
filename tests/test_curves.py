"""Term structures of rates and dividends, in every model and method."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxtt

from .helpers import assert_near

RATE = jaxtt.Curve([0.25, 1, 2], [0.052, 0.045, 0.036])
YIELD = jaxtt.Curve([0.5, 3], [0, 0.025])
#: Both at 1.5 years, worked out by hand.
FLAT = {"rate": (0.045 + 0.072) / 2 / 1.5, "dividend": [0.075 * 1 / 2.5 / 1.5, 0.01]}
CURVED = {"rate": RATE, "dividend": [YIELD, 0.01]}
COMMON = {"spot": [100, 95], "vol": [0.2, 0.3], "corr": 0.4}
PUT = jaxtt.MinPut(100, 1.5)


def test_rate_times_time_is_linear_and_keeps_its_last_slope():
    model = jaxtt.BlackScholes(100, 0.2, rate=RATE)
    interest = -np.log(model.discount(np.array([0, 0.1, 0.25, 0.5, 2, 5])))
    np.testing.assert_allclose(interest, [0, 0.0052, 0.013, 0.013 + 0.032 / 3, 0.072, 0.072 + 3 * 0.027], atol=1e-15)


@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        (jaxtt.BlackScholes, {}),
        (jaxtt.Merton, {"jump_intensity": 0.3, "jump_mean": -0.1, "jump_vol": 0.1, "jump_corr": 0.5}),
        (jaxtt.VarianceGamma, {"nu": 0.2, "theta": -0.1}),
        (jaxtt.NormalInverseGaussian, {"nu": 0.2, "theta": -0.1}),
        (jaxtt.Heston, {"v0": 1, "kappa": 2, "theta": 1, "vol_of_vol": 0.5, "rho": -0.3}),
    ],
)
def test_on_one_date_only_the_zero_rates_matter(kind, terms):
    curved, flat = (kind(**COMMON, **terms, **rates) for rates in (CURVED, FLAT))
    u = np.array([[0.3, -1.0], [-1j, 0]])
    np.testing.assert_allclose(curved.log_characteristic(u, 1.5), flat.log_characteristic(u, 1.5), atol=1e-14)
    np.testing.assert_allclose(curved.discount(1.5) * curved.forward(1.5), flat.discount(1.5) * flat.forward(1.5))


@pytest.mark.parametrize("method", [None, jaxtt.MonteCarlo(1000), jaxtt.FullGrid(points=20, spacing=0.5, shift=2.5)])
def test_each_method_reads_the_curves(method):
    option = jaxtt.MinCall(100, 1.5)
    curved, flat = (jaxtt.price(jaxtt.BlackScholes(**COMMON, **rates), option, method) for rates in (CURVED, FLAT))
    np.testing.assert_allclose(curved, flat, rtol=1e-10)


def test_a_black_box_is_discounted_by_a_curve():
    model = jaxtt.CustomModel(100, lambda _, u, maturity: -0.02 * maturity * (u**2 + 1j * u).sum(axis=-1), rate=RATE)
    assert model.discount(2.0) == pytest.approx(np.exp(-0.072))


@pytest.mark.parametrize("method", [jaxtt.Induction(), jaxtt.QuasiMonteCarlo()])
def test_each_date_has_its_own_forward_and_discount(method):
    """A note with no call and no loss is a bond and a strip of digitals."""
    dates, interest, paid_out = np.array([0.25, 1, 2]), np.array([0.013, 0.045, 0.072]), np.array([0, 0.015, 0.045])
    chances = ndtr((np.log(1 / 0.9) + interest - paid_out - 0.02 * dates) / (0.2 * np.sqrt(dates)))
    note = jaxtt.Autocallable(dates, 100, coupon=0.1, coupon_barrier=0.9, autocall=None, knock_in=0)
    price = jaxtt.price(jaxtt.BlackScholes(100, 0.2, rate=RATE, dividend=YIELD), note, method)
    assert price == pytest.approx(np.exp(-0.072) + 0.1 * np.exp(-interest) @ chances, rel=1e-4)


def test_greeks_reach_the_points():
    curved, flat = (jaxtt.greeks(jaxtt.BlackScholes(**COMMON, **rates), PUT) for rates in (CURVED, FLAT))
    assert flat.parameters.rate.shape == () and flat.parameters.dividend.shape == (2,)
    assert_near(curved.rho, flat.rho, 1e-8)
    assert_near(curved.parameters.rate.rates, flat.rho * np.array([0, 1 / 3, 2 / 3]), 1e-8)
    assert_near(curved.parameters.dividend[0].rates, flat.parameters.dividend[0] * np.array([0.2, 0.8]), 1e-8)
    assert_near(curved.parameters.dividend[1], flat.parameters.dividend[1], 1e-8)


def test_theta_on_a_point_has_the_slope_from_before_it():
    slope = jax.grad(lambda time: -jax.numpy.log(jaxtt.BlackScholes(100, 0.2, rate=RATE).discount(time)))(1.0)
    assert slope == pytest.approx(0.032 / 0.75)


def test_calibration_moves_the_rates_and_not_the_times():
    puts = [jaxtt.Put(100, maturity) for maturity in (0.5, 3)]
    quotes = jaxtt.price_book(jaxtt.BlackScholes(100, 0.2, dividend=YIELD), puts, rtol=1e-8)
    start = jaxtt.BlackScholes(100, 0.2, dividend=jaxtt.Curve([0.5, 3], 0.01))
    fitted = jaxtt.calibrate(start, puts, quotes, free=["dividend"]).model.dividend
    np.testing.assert_array_equal(fitted.times, [0.5, 3])
    np.testing.assert_allclose(fitted.rates, [0, 0.025], atol=1e-5)


def test_dividends_align_by_label():
    spot, dividend = pd.Series({"a": 100, "b": 95}), pd.Series({"b": 0.01, "a": YIELD})
    model = jaxtt.BlackScholes(spot, 0.2, 0.4, dividend=dividend)
    np.testing.assert_allclose(model.forward(3.0), [100 * np.exp(-0.075), 95 * np.exp(-0.03)])


def test_a_curve_from_discount_factors_gives_them_back():
    factors = pd.Series({5: 0.84, 0.5: 0.98, 2: 0.925, 0: 1.0})
    curve = jaxtt.Curve.from_discounts([0, 0.5, 2, 5], factors)
    np.testing.assert_allclose(jaxtt.BlackScholes(100, 0.2, rate=curve).discount(curve.times), [0.98, 0.925, 0.84])
    slope = jax.grad(lambda factor: jaxtt.Curve.from_discounts([1, 2], [0.96, factor]).rates[1])(0.925)
    assert slope == pytest.approx(-1 / (2 * 0.925))


def test_a_curve_from_forwards_gives_them_back():
    """Also where a dividend within two days makes the first yield far above 100%."""
    times, forwards = np.array([2 / 365, 0.5, 3]), np.array([97, 98.5, 104])
    model = jaxtt.BlackScholes(100, 0.2, rate=RATE, dividend=jaxtt.Curve.from_forwards(times, forwards, 100, RATE))
    np.testing.assert_allclose([model.forward(time)[0] for time in times], forwards)


@pytest.mark.parametrize(
    "rates",
    [
        pd.Series({2: 0.04, 1: 0.03}),
        pd.Series({"2": 0.04, "0.5": 0.05, "1.0": 0.03}),
        {2: 0.04, 1: 0.03},
        pd.Series([0.03, 0.04]),
        pd.Series([0.03, 0.04], ["1Y", "2Y"]),
        pd.Series([0.03, 0.04], [7, 4]),
    ],
)
def test_labels_decide_if_they_are_times(rates):
    np.testing.assert_array_equal(jaxtt.Curve([1, 2], rates).rates, [0.03, 0.04])


def test_two_series_align_with_each_other():
    curve = jaxtt.Curve(pd.Series({"1Y": 1, "2Y": 2}), pd.Series({"2Y": 0.04, "1Y": 0.03}))
    np.testing.assert_array_equal(curve.rates, [0.03, 0.04])


@pytest.mark.parametrize("times", [[10, 20, 30], [7, 10, 30], [1, 2, 3, 5, 7, 10, 20, 30, 60], np.arange(1, 101)])
def test_whole_years_are_accepted(times):
    np.testing.assert_array_equal(jaxtt.Curve(times, 0.03).times, times)


def test_times_that_may_be_days_are_questioned():
    with pytest.warns(UserWarning, match="read as years. If it is in days"):
        jaxtt.Curve([1, 7, 30], 0.03)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxtt.Curve([1, 2], [4, 3.5]), "rates holds 4, which looks like a percentage"),
        (lambda: jaxtt.Curve([30, 91, 365], 0.03), "times .* Is it in days"),
        (lambda: jaxtt.Curve([7, 30, 60], 0.03), "times .* Is it in days"),
        (lambda: jaxtt.Curve([1, 7, 30, 60, 90], 0.03), "times .* Is it in days"),
        (lambda: jaxtt.Curve([1, 7, 14, 28], 0.03), "times .* Is it in days"),
        (lambda: jaxtt.Curve([0.5, 1, 2, 5], [0.98, 0.96, 0.925, 0.84]), "discount factors.*from_discounts"),
        (lambda: jaxtt.Curve([0.5, 1, 2], [1.002, 1.004, 1.007]), "discount factors.*from_discounts"),
        (lambda: jaxtt.Curve.from_discounts([1, 2], [96, 92.5]), "For 96%, write 0.96"),
        (lambda: jaxtt.Curve.from_discounts([1, 2], [0.04, 0.035]), "discounts imply a rate of 322%"),
        (lambda: jaxtt.Curve.from_forwards([1, 2], [1.02, 1.04], spot=100), "They are prices, like the spot"),
        (lambda: jaxtt.Curve([1, 2], pd.Series({2.5: 0.04, 1.0: 0.03})), "rates has none for time 2"),
        (lambda: jaxtt.Curve([2, 1], 0.03), "times must increase"),
        (lambda: jaxtt.Curve([0, 1], 0.03), "times must be positive"),
        (lambda: jaxtt.Curve([1, 2], [0.03] * 3), "rates has shape .* 2 times"),
        (lambda: jaxtt.Curve(["2030-01-01"], 0.03), "times .* not calendar dates"),
        (lambda: jaxtt.BlackScholes(100, 0.2, rate=[0.03, 0.04]), "rate .* use jaxtt.Curve"),
        (lambda: jaxtt.BlackScholes(**COMMON, dividend=[YIELD]), "dividend has 1 entries"),
        (lambda: jaxtt.BlackScholes(**COMMON, dividend=[YIELD, 2]), "dividend holds 2"),
        (lambda: jaxtt.price(jaxtt.BlackScholes(**COMMON, rate=jax.tree.map(np.negative, RATE)), PUT), "times must"),
    ],
)
def test_slips_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
