"""Every model with every payoff, the limits, and the hard cases."""

import functools

import numpy as np
import pytest

import jaxtt
import models
from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.references import reference

from .helpers import assert_right, market

SPOT, VOL, RHO, RATE, MATURITY, PATHS = np.array([100.0, 95.0]), np.array([0.25, 0.35]), 0.4, 0.03, 0.75, 1_000_000
CLOCK = {"nu": 0.15, "theta": [-0.2, -0.1]}
EXTRA = {
    "BlackScholes": {},
    "Merton": {"jump_intensity": 0.8, "jump_mean": [-0.15, -0.05], "jump_vol": [0.1, 0.2], "jump_corr": np.eye(2)},
    "VarianceGamma": CLOCK,
    "NormalInverseGaussian": CLOCK,
    "Heston": {"v0": 0.8, "kappa": 2, "theta": 1.2, "vol_of_vol": 1, "rho": [-0.6, -0.3]},
    "kou": {"jump_intensity": 1, "p_up": 0.3, "eta_up": 15, "eta_down": 8},
}
#: Calls and puts alternate between the models, so each family meets each model and both sides are covered.
FAMILIES = {"Min": {}, "Max": {}, "NthBest": {"n": 2}, "Basket": {"weights": 0.5}, "Spread": {}, "Digital": {}}


def plain(kind):
    return market(SPOT, VOL, RHO, rate=RATE, dividend=0.01, kind=kind, **EXTRA[kind])


@functools.cache
def simulate(kind):
    """Final prices straight from each model's definition. The sample's own mean supplies the martingale drift."""
    rng, p = np.random.default_rng(0), plain(kind).params
    time, extra, corr = np.full(PATHS, MATURITY), np.zeros((PATHS, 1)), p["corr"]
    if kind == "Merton":
        jumps = rng.poisson(p["jump_intensity"] * MATURITY, (PATHS, 1))
        extra = jumps * p["jump_mean"] + np.sqrt(jumps) * p["jump_vol"] * rng.normal(size=(PATHS, 2))
    elif kind == "kou":
        ups, downs = (rng.poisson(p["jump_intensity"] * MATURITY * share, (PATHS, 1)) for share in (0.3, 0.7))
        extra = rng.gamma(ups) / p["eta_up"] - rng.gamma(downs) / p["eta_down"]
    elif kind == "Heston":
        time, noise = oracles.heston_paths(MATURITY, p, PATHS, 24)
        extra, corr = np.outer(noise, VOL * p["rho"]) - np.outer(time, VOL**2 / 2), corr - np.outer(p["rho"], p["rho"])
    elif kind != "BlackScholes":
        gamma = kind == "VarianceGamma"
        time = rng.gamma(MATURITY / 0.15, 0.15, PATHS) if gamma else rng.wald(MATURITY, MATURITY**2 / 0.15, PATHS)
        extra = np.outer(time, p["theta"])
    growth = np.exp(extra + np.sqrt(time)[:, None] * VOL * rng.multivariate_normal([0, 0], corr, PATHS))
    return SPOT * np.exp((RATE - 0.01) * MATURITY) * growth / growth.mean(axis=0)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", EXTRA)
def test_every_model_with_every_payoff_matches_sampling(kind, family):
    side = ("Call", "Put")[(list(EXTRA).index(kind) + list(FAMILIES).index(family)) % 2]
    option = getattr(jaxtt, family + side)(3 if family == "Spread" else 97, MATURITY, **FAMILIES[family])
    paid = np.exp(-RATE * MATURITY) * oracles.contract_of(option, 2).paid(simulate(kind))
    assert abs(jaxtt.price(plain(kind).model(), option, rtol=3e-4) - paid.mean()) < 4 * paid.std() / np.sqrt(PATHS)


@pytest.mark.parametrize("kind", EXTRA)
def test_the_characteristic_function_matches_sampling(kind):
    u = np.array([[1.0, -2.0], [3.0, 1.5]])
    sampled = np.exp(1j * np.log(simulate(kind) / SPOT) @ u.T).mean(axis=0)
    np.testing.assert_allclose(np.exp(plain(kind).model().log_characteristic(u, MATURITY)), sampled, atol=3e-3)


@pytest.mark.parametrize(
    ("kind", "limit"),
    [
        ("Merton", {"jump_intensity": 0}),
        ("Heston", {"v0": 1, "theta": 1, "vol_of_vol": 0}),
        ("VarianceGamma", {"nu": 1e-9}),
        ("NormalInverseGaussian", {"nu": 1e-9}),
    ],
)
def test_the_limits_are_black_scholes(kind, limit):
    model, option = plain(kind)._replace(params=plain(kind).params | limit).model(), jaxtt.MinPut(97, MATURITY)
    exact = float(jaxtt.price(plain("BlackScholes").model(), option, rtol=1e-8))
    assert jaxtt.price(model, option, rtol=1e-6) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("rho", [[-0.9, -0.5], [0.8, 0.6]])
def test_heston_stays_on_its_branch_at_thirty_years(rho):
    vol, corr, rho = np.array([1.0, 0.6]), np.array([[1, 0.7], [0.7, 1]]), np.array(rho)
    u = np.outer(np.linspace(0.1, 12, 25), [1, -0.4])
    load = np.sum((u * vol) @ corr * (u * vol) + 1j * u * vol**2, axis=1)
    b, integral = oracles.heston_riccati(load, 0.3 - 1.5j * (u * vol) @ rho, 1.5, 30)
    model = jaxtt.Heston(100, v0=0.05, kappa=0.3, theta=0.04, vol_of_vol=1.5, rho=rho, vol=vol, corr=corr)
    np.testing.assert_allclose(model.log_characteristic(u, 30), 0.05 * b + 0.3 * 0.04 * integral, atol=1e-8)


FELLER_BROKEN = {"kind": "Heston", "v0": 0.04, "kappa": 0.3, "theta": 0.04, "vol_of_vol": 0.9}


@pytest.mark.parametrize(
    ("plain", "option"),
    [
        (market([100], 0.2, kind="VarianceGamma", nu=0.5, theta=[-0.1]), jaxtt.DigitalCall(100.5, 1 / 365)),
        (market([100, 99], [0.2, 0.3], 0.5, kind="VarianceGamma", nu=0.3, theta=[-0.1, 0]), jaxtt.MinPut(100, 0.02)),
        (market([100], 1, **FELLER_BROKEN, rho=[-0.5]), jaxtt.Call(101, 1 / 365)),
        (market([100], 1, **FELLER_BROKEN, rho=[-0.5]), jaxtt.Call(140, 15)),
        (market([100, 100], 1.0, 0.5), jaxtt.BasketCall(100, 5, 0.5)),
        (market([100, 100], 1.0, 0.5), jaxtt.SpreadPut(-20, 5)),
        (market([100, 100], [0.01, 0.3], -0.9), jaxtt.BasketCall(-101, 0.02, -0.5)),
        (
            market([100, 50], [0.02, 0.9], 0.3, **FELLER_BROKEN | {"kappa": 3, "v0": 1, "theta": 1}, rho=[0, 0]),
            jaxtt.BasketCall(110, 0.14, [0.5, 1]),
        ),
    ],
    ids=[
        "VG, a day",
        "VG pair, a week",
        "Heston, a day",
        "Heston, 15 years",
        "wide basket",
        "wide spread",
        "short basket",
        "Heston basket",
    ],
)
def test_the_hard_cases(plain, option):
    assert_right(plain, option, 1e-6)


def lattice(vol, intensity, jump):
    return market([100], vol, rate=0, kind="fixed_jumps", intensities=[intensity], jumps=[[jump]])


@pytest.mark.parametrize(
    ("plain", "option", "exact"),
    [
        (lattice(0.02, 30, -0.3), jaxtt.DigitalCall(100, 1), 0.214726),
        (lattice(0.1, 30, -0.3), jaxtt.DigitalCall(100, 1), 0.230852),
        (lattice(0.01, 100, -0.05), jaxtt.Call(100, 1), 19.509860),
    ],
)
def test_laws_near_a_lattice(plain, option, exact):
    assert assert_right(plain, option, 1e-5).price == pytest.approx(exact, rel=1e-5)


def test_a_plan_sees_a_lattice_that_was_not_there_when_it_was_made():
    option = jaxtt.DigitalCall(100, 1)
    plan = jaxtt.solve(lattice(0.4, 30, -0.3).model(), option).plan
    assert jaxtt.solve(lattice(0.35, 30, -0.3).model(), option, plan=plan).converged
    assert not jaxtt.solve(lattice(0.02, 30, -0.3).model(), option, plan=plan).converged


@pytest.mark.parametrize("strike", [100, 200])
def test_heston_with_a_tail_far_past_the_usual_box(strike):
    exploding = FELLER_BROKEN | {"vol_of_vol": 2}
    assert_right(market([100], 1, rate=0, **exploding, rho=[-0.9]), jaxtt.Call(strike, 30), 1e-4)


@pytest.mark.parametrize(
    ("spot", "vol", "corr", "maturity"), [([100, 96], [0.2, 0.2], 1, 1), ([60, 40], [0.9, 0.8], 0.8, 20)]
)
def test_exchange_options_match_margrabe(spot, vol, corr, maturity):
    deviation = np.sqrt(max(vol[0] ** 2 + vol[1] ** 2 - 2 * corr * vol[0] * vol[1], 0) * maturity)
    value = jaxtt.price(jaxtt.BlackScholes(spot, vol, corr), jaxtt.SpreadCall(0, maturity))
    assert value == pytest.approx(oracles.black(*spot, deviation, 1), rel=1e-4)


def test_wide_spreads_with_strikes_and_legs_of_either_sign():
    plain, strikes = market([60, 40], [0.9, 0.8], -0.5), [-30, 0, 50]
    for kind in (jaxtt.BasketCall, jaxtt.BasketPut):
        exact = [reference(plain, kind(strike, 10, [-1, 2]))[0] for strike in strikes]
        np.testing.assert_allclose(jaxtt.price(plain.model(), kind(strikes, 10, [-1, 2]), rtol=1e-6), exact, rtol=1e-6)


@pytest.mark.long
def test_a_black_box_call_lost_in_round_off_is_refused():
    model = models.correlated_normal(jaxtt.BlackScholes([100, 100], [1.0, 0.2], 0.0))
    solution = jaxtt.solve(model, jaxtt.MaxCall(100, 15), jaxtt.DensityTrain(limits=jaxtt.Limits(work=3e9)), rtol=1e-8)
    assert not solution.converged and "Loosen rtol" in solution.statistics.reason


def test_published_prices():
    # CGMY: Fang and Oosterlee (2008), table 8. Basket: QuantLib's tests, after Krekel et al. (2004) and Choi (2018).
    cgmy = models.cgmy(100, C=1, G=5, M=5, Y=0.5, rate=0.1)
    assert jaxtt.price(cgmy, jaxtt.Call(100, 1), rtol=1e-8) == pytest.approx(19.812948843, rel=1e-8)
    basket = jaxtt.price(jaxtt.BlackScholes([100] * 4, 0.4, 0.5), jaxtt.BasketCall(100, 5, 0.25), rtol=1e-7)
    assert basket == pytest.approx(28.0073695, rel=1e-7)


def test_the_papers_market_as_a_black_box():
    model = models.correlated_normal(models.paper_market(15))
    assert jaxtt.price(model, models.paper_option(), rtol=1e-6) == pytest.approx(models.paper_price(15), rel=1e-6)
