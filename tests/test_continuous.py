import jax
import numpy as np
import pytest
from scipy.special import ndtr

import jaxtt
from jaxtt import Barrier, Continuous, Event, TermSheet
from jaxtt.terms import asset, basket, maximum

from .helpers import approx


def down_and_out(spot=100.0, vol=0.25, maturity=0.5, level=92.0, strike=100, rate=0.05):
    """The call of Merton (1973), by the method of images."""

    def call(spot):
        score = (np.log(spot / strike) + rate * maturity) / (vol * maturity**0.5) + vol * maturity**0.5 / 2
        return spot * ndtr(score) - strike * np.exp(-rate * maturity) * ndtr(score - vol * maturity**0.5)

    return call(spot) - (level / spot) ** (2 * rate / vol**2 - 1) * call(level**2 / spot)


MODEL, CALL = jaxtt.BlackScholes(100, 0.25, rate=0.05), jaxtt.Call(100, 0.5)
BARRIER = Barrier(CALL, Continuous(0.5), down=92)


@pytest.mark.parametrize("level", [70, 92, 99.5, 100])
def test_a_barrier_at_any_distance_is_within_its_error(level):
    solution = jaxtt.solve(MODEL, Barrier(CALL, Continuous(0.5), down=level), rtol=1e-3)
    assert solution.converged and abs(solution.price - down_and_out(level=level)) <= solution.error + 1e-12


@pytest.mark.long
def test_the_greeks_of_a_barrier():
    def slope(name, at, step):
        return (down_and_out(**{name: at + step}) - down_and_out(**{name: at - step})) / (2 * step)

    greeks = jaxtt.greeks(MODEL, BARRIER)
    found = greeks.delta[0], greeks.vega[0], -greeks.theta, jax.grad(jaxtt.price, 1)(MODEL, BARRIER).down
    exact = slope("spot", 100, 1e-3), slope("vol", 0.25, 1e-5), slope("maturity", 0.5, 1e-5), slope("level", 92, 1e-3)
    np.testing.assert_allclose(found, exact, rtol=1e-3)
    assert greeks.gamma[0, 0] == approx(
        sum(down_and_out(100 + h) * w for h, w in ((-0.1, 1), (0, -2), (0.1, 1))) / 0.01, rel=1e-2
    )


def test_paths_extrapolate_to_the_same_price():
    solution = jaxtt.solve(MODEL, BARRIER, jaxtt.QuasiMonteCarlo(), rtol=2e-2)
    assert solution.converged and abs(solution.price - down_and_out()) < solution.error


@pytest.mark.long
def test_a_basket_with_all_its_weight_on_one_asset_is_that_asset():
    """Its barrier is a cut, which is shifted by the basket's own volatility."""
    model, level = jaxtt.BlackScholes([100, 100], 0.25, 0.3, rate=0.05), basket([1, 1], [1.0, 0.0])
    sheet = TermSheet([Event(Continuous(0.5), level <= 92, end=True), Event([0.5], pay=maximum(level - 100, 0))])
    assert jaxtt.price(model, sheet, jaxtt.Induction(), rtol=1e-3) == approx(down_and_out(), rel=1e-3)


@pytest.mark.long
def test_with_jumps_no_shift_is_taken_and_the_root_of_the_gap_goes():
    model = jaxtt.Merton(100, 0.25, rate=0.05, jump_intensity=1e-9, jump_mean=-0.1, jump_vol=0.1)
    assert jaxtt.price(model, BARRIER, jaxtt.Induction(), rtol=1e-3) == approx(down_and_out(), rel=1e-3)


@pytest.mark.parametrize(("spot", "published"), [(90, 10.726486710094511), (110, 1.828207584020458)])
def test_american_puts_of_benchop(spot, published):
    """Problem 1b of von Sydow and others (2015)."""
    model = jaxtt.BlackScholes(spot, 0.15, rate=0.03)
    assert jaxtt.price(model, jaxtt.American(jaxtt.Put(100, 1))) == approx(published, rel=1e-4)


def test_a_holders_choice_at_every_instant_is_american():
    pay = maximum(100 - asset(0), 0)
    sheet = TermSheet([Event(Continuous(1), pay=pay, end=True, choice="holder")])
    assert jaxtt.price(jaxtt.BlackScholes(90, 0.15, rate=0.03), sheet, rtol=1e-3) == approx(10.7265, rel=1e-3)


def test_deep_in_the_money_an_american_put_is_its_payoff():
    assert jaxtt.price(jaxtt.BlackScholes(60, 0.2, rate=0.06), jaxtt.American(jaxtt.Put(100, 1))) == approx(
        40, rel=1e-4
    )


@pytest.mark.long
def test_a_level_for_each_asset():
    model, dates = jaxtt.BlackScholes([100, 95], [0.25, 0.3], 0.5, rate=0.03), [0.5, 1]
    note = jaxtt.Autocallable(dates, [100, 95], 0.03, 0.7, 1, knock_in=[0.8, 0.55])
    level, hit = jaxtt.terms.worst([100, 95]), (asset(0) < 80) | (asset(1) < 0.55 * 95)
    events = [
        Event(dates, level >= 0.7, 0.03),
        Event(dates, level >= 1, 1, end=True),
        Event([1], pay=1 - hit * (1 - level)),
    ]
    paths = jaxtt.solve(model, note, jaxtt.QuasiMonteCarlo(), rtol=1e-3)
    assert jaxtt.price(model, note) == approx(jaxtt.price(model, TermSheet(events)), rel=2e-4)
    assert abs(jaxtt.price(model, note) - paths.price) < paths.error


def test_refusals():
    with pytest.raises(ValueError, match=r"Continuous\(end, start\)"):
        Barrier(CALL, Continuous(0, 0.5), down=92)
    with pytest.raises(ValueError, match="dates of Asian cannot be Continuous"):
        jaxtt.Asian(CALL, Continuous(0.5))
    note = jaxtt.Autocallable([0.5, 1], 100, knock_in=0.6, knock_in_dates=Continuous(1), issuer_call=True)
    with pytest.raises(ValueError, match="no bound"):
        jaxtt.solve(MODEL, note, jaxtt.MonteCarlo(10))
