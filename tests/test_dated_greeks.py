"""Derivatives, plans and scenarios of contracts with dates."""

import jax
import numpy as np
import pytest

import jaxtt
from experiments.reliability.oracles import dated_oracles
from experiments.reliability.oracles.differences import derivatives

from .helpers import assert_near, market
from .test_dated import ONE, QUARTERS, THREE, TWO, note

WEEK = 1 / 52
NEAR_THE_BARRIER = market([80.6, 100.5], [0.2, 0.35], loadings=[0.8, 0.6])


@pytest.mark.long
@pytest.mark.parametrize(
    ("plain", "terms"),
    [
        (TWO, note()),
        (NEAR_THE_BARRIER, note(dates=WEEK + np.arange(4) / 4)),
        (ONE, jaxtt.Barrier(jaxtt.Put(100, 1), [WEEK, 0.5, 1], down=99.2)),
    ],
    ids=["note", "note near a barrier", "barrier"],
)
def test_greeks_match_the_oracle(plain, terms):
    greeks = jaxtt.greeks(plain.model(), terms, rtol=1e-5)
    for name, exact, uncertainty, read in derivatives(plain, terms):
        allowed = abs(exact) * (0.01 if name == "gamma" else 0.002)
        assert abs(read(greeks, 1e-5, 0)[0] - exact) + uncertainty < allowed, name


@pytest.mark.long
def test_a_train_of_independent_assets_has_gammas_and_correlation_greeks():
    """The third asset never matters, so the dense arrays of two give the answer."""
    terms = note(dates=QUARTERS[:3], memory=True)
    exact = jaxtt.greeks(jaxtt.BlackScholes([100, 92], [0.2, 0.35], 0.0), terms)
    model = jaxtt.BlackScholes([100, 1e4, 92, 1e4], [0.2, 0.3, 0.35, 0.3], 0.0)
    with pytest.warns(UserWarning, match="fixings holds 100 for an asset whose spot is 10000"):
        greeks = jaxtt.greeks(model, terms, jaxtt.Induction(limits=jaxtt.Limits(rank=20)), rtol=1e-3)
    assert_near(greeks.gamma[::2, ::2], exact.gamma, 0.01)
    assert_near(greeks.correlation[::2, ::2], exact.correlation, 0.005)
    assert_near(greeks.vega[::2], exact.vega, 0.002)


@pytest.mark.long
@pytest.mark.parametrize(
    "terms", [note(), jaxtt.Asian(jaxtt.Call([90, 100], 1), [0, *QUARTERS])], ids=["note", "asian"]
)
def test_greeks_match_scenarios_and_later_dates(terms):
    model, step = ONE.model(), 0.2
    greeks = jaxtt.greeks(model, terms, rtol=1e-6)
    down, middle, up = jaxtt.revalue(model, terms, 100 + step * np.array([[-1], [0], [1]]), rtol=1e-8)
    assert_near(greeks.delta[..., 0], (up - down) / (2 * step), 2e-4)
    assert_near(greeks.gamma[..., 0, 0], (up - 2 * middle + down) / step**2, 1e-3)
    if isinstance(terms, jaxtt.Autocallable):
        sooner, later = (dated_oracles.note(ONE, note(dates=np.add(QUARTERS, h)), 1.5)[0] for h in (-1e-3, 1e-3))
        assert greeks.theta == pytest.approx((sooner - later) / 2e-3, rel=1e-4)


@pytest.mark.long
def test_jax_reaches_the_terms_and_second_derivatives():
    model = ONE.model()
    slopes = jax.grad(jaxtt.price, 1)(model, note(), rtol=1e-6)
    for name, value in (("coupon", 0.03), ("knock_in", 0.7), ("autocall", 1)):
        down, up = (dated_oracles.note(ONE, note(**{name: value + h}), 1.5)[0] for h in (-1e-3, 1e-3))
        assert getattr(slopes, name) == pytest.approx((up - down) / 2e-3, rel=2e-4), name
    gamma = jax.hessian(lambda spot: jaxtt.price(jaxtt.BlackScholes(spot, 0.25, None, 0.03, 0.01), note(), rtol=1e-6))
    assert gamma(100.0) == pytest.approx(float(jaxtt.greeks(model, note(), rtol=1e-6).gamma[0, 0]), rel=1e-6)


@pytest.mark.long
def test_a_plan_of_trains_follows_the_market_and_refuses_what_is_too_far():
    terms = note(dates=QUARTERS[:3])
    plan = jaxtt.solve(THREE.model(), terms, rtol=1e-5).plan
    planned = jax.jit(lambda model, terms: jaxtt.price(model, terms, plan=plan))
    moved = market([97, 104, 101], [0.25, 0.3, 0.3], loadings=[0.6, 0.7, 0.5])
    assert planned(moved.model(), terms) == pytest.approx(dated_oracles.note(moved, terms)[0], rel=1e-4)
    assert np.isnan(planned(market([100] * 3, 0.3, 0.999).model(), terms))


@pytest.mark.long
def test_calibration_to_barriers():
    barriers = [jaxtt.Barrier(jaxtt.Call(100, 1), QUARTERS, down=level) for level in (80, 90)]
    quotes = [dated_oracles.barrier(ONE, each, 1.5) for each in barriers]
    fit = jaxtt.calibrate(market([100], 0.2, dividend=0.01).model(), barriers, quotes, free=["vol"])
    assert fit.model.vol == pytest.approx(0.25, rel=1e-4)
