"""Bermudan options and notes that their issuer may call."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

import jaxtt
import models
from experiments.reliability.oracles import exercise_oracles, oracles
from experiments.reliability.oracles.differences import derivatives
from experiments.reliability.problems.exercise_problems import draw_exercise

from .helpers import assert_near, assert_right, compilations, mean_of_scrambles, sobol_paths, stocks
from .test_dated import JUMPS, MONTHS, NOTES, ONE, QUARTERS, THREE, TWO, note
from .test_local_volatility import SABR, SKEW
from .test_local_volatility import market as on_smiles

PUT, WORST = (jaxtt.Bermudan(kind(100, 1), QUARTERS) for kind in (jaxtt.Put, jaxtt.MinPut))


@pytest.mark.parametrize(
    ("plain", "contract", "rtol"),
    [
        (ONE, PUT, 1e-5),
        (JUMPS, PUT, 1e-4),
        (ONE, jaxtt.Bermudan(jaxtt.DigitalCall(110, 1), QUARTERS), 1e-4),
        (TWO, WORST, 1e-4),
        (TWO, jaxtt.Bermudan(jaxtt.SpreadPut(5, 1), QUARTERS), 1e-4),
        (THREE, jaxtt.Bermudan(jaxtt.NthBestPut(130, 1, n=2), [0.5, 1]), 3e-3),
        (TWO, note(autocall=None, issuer_call=True), 1e-4),
        (on_smiles(SKEW), PUT, 1e-4),
        pytest.param(
            on_smiles(SKEW, SABR, knots=[0.4, 1]), note(autocall=1.2, issuer_call=True), 1e-4, marks=pytest.mark.long
        ),
    ],
    ids=["put", "jumps", "digital", "worst-of", "spread", "middle", "note", "put on a smile", "note on smiles"],
)
def test_against_the_oracle(plain, contract, rtol):
    assert_right(plain, contract, rtol)


@pytest.mark.parametrize("seed", [1, pytest.param(31, marks=pytest.mark.long)], ids=["equal", "far apart"])
def test_the_error_holds_where_two_prices_meet_along_the_nodes(seed):
    """The notes are knocked in, and their three volatilities are nearly equal, or far apart."""
    plain, contract, rtol, _ = draw_exercise(seed)
    assert not 1.1 < plain.params["vol"].max() / plain.params["vol"].min() < 10 and contract.knocked_in
    assert_right(plain, contract, rtol)


@pytest.mark.long
def test_the_error_holds_where_two_grids_agree_by_chance():
    assert_right(*draw_exercise(56)[:3])


@pytest.mark.parametrize("name", NOTES)
def test_the_issuers_call_with_each_term_of_a_note(name):
    terms = {"autocall": 1.25, "coupon": 0.04} | NOTES[name]
    called = assert_right(ONE, note(**terms, issuer_call=True), 1e-5)
    assert called.price <= jaxtt.price(ONE.model(), note(**terms), rtol=1e-6) + called.error


def test_a_call_that_never_pays_changes_nothing():
    terms = {"coupon": 0.001, "memory": True, "knock_in_dates": MONTHS}
    callable_, plain = (jaxtt.price(ONE.model(), note(**terms, issuer_call=flag), rtol=1e-5) for flag in (True, False))
    assert_near(callable_, plain, 2e-5)
    assert isinstance(jaxtt.solve(ONE.model(), note(issuer_call=[0, 0, 0, 1])).details, jaxtt.NoteDetails)


def test_one_date_is_the_european_option_and_more_are_worth_more():
    option = jaxtt.MinPut([90, 110], 1)
    prices = [jaxtt.price(TWO.model(), jaxtt.Bermudan(option, dates)) for dates in ([1], [0.5, 1], QUARTERS, MONTHS)]
    np.testing.assert_allclose(prices[0], jaxtt.price(TWO.model(), option, rtol=1e-7), rtol=1e-4)
    assert np.all(np.diff(prices, axis=0) > 0)


def test_a_call_with_no_dividend_is_never_exercised():
    price = jaxtt.price(jaxtt.BlackScholes(100, 0.6, rate=0.03), jaxtt.Bermudan(jaxtt.Call(100, 1), QUARTERS))
    assert price == pytest.approx(oracles.black(100.0, 100 * np.exp(-0.03), 0.6, 1), rel=1e-4)


def test_twins_are_one_asset():
    twins = jaxtt.BlackScholes([100, 100], 0.25, 1.0, 0.03, 0.01)
    assert_near(jaxtt.price(twins, WORST), jaxtt.price(ONE.model(), PUT, rtol=1e-5), 1e-4)


def test_exercise_today():
    model, today = jaxtt.BlackScholes(50, 0.25, rate=0.03), jaxtt.Bermudan(jaxtt.Put(100, 1), [0, *QUARTERS])
    assert jaxtt.price(model, today) == pytest.approx(50) and jaxtt.price(model, PUT) < 49.5
    assert_near(jaxtt.price(ONE.model(), today), jaxtt.price(ONE.model(), PUT), 1e-4)


@pytest.mark.long
def test_a_train_lands_in_the_published_interval():
    """Becker, Cheridito and Jentzen (2019), table 1."""
    solution = jaxtt.solve(models.max_call_market([100] * 5), models.max_call(), rtol=2e-3)
    assert solution.converged and solution.statistics.rank > 0 and 26.138 < solution.price < 26.174


@pytest.mark.long
@pytest.mark.parametrize("is_note", [False, True], ids=["option", "note"])
def test_a_train_of_real_stocks_matches_nested_paths(is_note):
    """With two dates, the continuation value is a mean over the second step from each end of the first."""
    plain, terms = stocks(models.FIVE, rate=0.08), {"coupon": 0.07, "autocall": None, "issuer_call": True}
    contract = note(dates=[0.5, 1], **terms) if is_note else jaxtt.Bermudan(jaxtt.MinPut(100, 1), [0.5, 1])
    firsts, seconds = (sobol_paths(plain, [0.5], power, seed)[:, :, 0] / 100 for seed, power in enumerate((12, 11)))
    discount, means = np.exp(-0.04), []
    for first, second in zip(firsts, seconds, strict=True):
        now, later = first.min(axis=1), functools.reduce(np.minimum, map(np.outer, first.T, second.T))
        if is_note:
            held = discount * (0.07 * (later >= 0.8) + np.where(later < 0.7, later, 1)).mean(axis=1)
            means.append(discount * np.mean(0.07 * (now >= 0.8) + np.minimum(held, 1)))
        else:
            means.append(
                100 * discount * np.mean(np.maximum(1 - now, discount * np.maximum(1 - later, 0).mean(axis=1)))
            )
    exact, uncertainty = mean_of_scrambles(np.array(means))
    solution = jaxtt.solve(plain.model(), contract, rtol=3e-3)
    assert solution.converged and solution.statistics.rank > 0
    assert abs(solution.price - exact) < solution.error + uncertainty < 6e-3 * exact


@pytest.mark.long
def test_a_trains_error_covers_where_its_kinks_fall_between_the_nodes(monkeypatch):
    """The coarser grid alone, unshifted, shows two thirds of it."""
    model = jaxtt.BlackScholes([107, 106, 110], [0.16, 0.13, 0.4], 0.0, rate=0.05, dividend=0.05)
    contract = jaxtt.Bermudan(jaxtt.MinPut(100, 1), [0.5, 1])
    dense = jaxtt.solve(model, contract, rtol=3e-4)
    monkeypatch.setattr("jaxtt.methods.induction._backward_grids.MOST_DENSE", 2)
    train = jaxtt.solve(model, contract, rtol=1e-2)
    assert train.statistics.rank > 0 and abs(train.price - dense.price) < train.error


def test_a_miss_names_the_tolerance_that_would_pass():
    with pytest.raises(jaxtt.ConvergenceError, match=r"The best value is 18\.\d+ .* Loosen rtol or atol to allow"):
        jaxtt.price(TWO.model(), WORST, jaxtt.Induction(limits=jaxtt.Limits(grid=200)), rtol=1e-8)


class Forward(jaxtt.Option):
    def pays(self, prices):
        return prices[0][None] - self.strikes[:, None]


def test_a_users_payoff_may_be_negative_and_has_no_derivative_in_its_own_terms():
    """With a dividend above the rate it is best taken at once, even at a loss."""
    model, contract = jaxtt.BlackScholes(100, 0.1, dividend=0.2), jaxtt.Bermudan(Forward(120, 1), QUARTERS)
    assert jaxtt.price(model, contract) == pytest.approx(100 * np.exp(-0.05) - 120, rel=1e-4)
    with pytest.raises(jaxtt.ConvergenceError, match="strike"):
        jax.grad(jaxtt.price, 1)(model, contract)


@pytest.mark.long
@pytest.mark.parametrize(
    ("plain", "contract"),
    [
        (TWO, WORST),
        (ONE, note(autocall=None, issuer_call=True)),
        (on_smiles(SKEW, 0.3), jaxtt.Bermudan(jaxtt.MinPut(100, 1), [0.5, 1])),
    ],
    ids=["worst-of", "note", "smiles"],
)
def test_greeks_match_the_oracle(plain, contract):
    """On two smiles its kinks make its own gamma rough, so that is also held against the deltas."""
    bumps = 0.005 * plain.spot[0] * np.outer([0, -1, 1], np.eye(len(plain.spot))[0])
    greeks, down, up = (jaxtt.greeks(plain._replace(spot=plain.spot + bump).model(), contract) for bump in bumps)
    assert_near(greeks.gamma[0], (up.delta - down.delta) / (2 * bumps[2, 0]), 0.01)
    for name, exact, uncertainty, read in derivatives(plain, contract):
        value, _, allowed = read(greeks, 1e-4, 0)
        assert abs(value - exact) < allowed + uncertainty < (0.1 if name == "gamma" else 0.05) * abs(exact), name


@pytest.mark.long
@pytest.mark.parametrize("assets", [1, 2, 3])
@pytest.mark.parametrize("on_tables", [False, True], ids=["normal", "flat smiles"])
def test_every_delta_and_gamma_of_a_callable_note_matches_the_dense_oracle(assets, on_tables):
    """Flat smiles have the same law, and take their gammas in another way: along the whole sweep."""
    plain, rtol = (ONE, TWO, THREE)[assets - 1], 1e-4 if assets < 3 else 3e-4
    terms = {"autocall": None, "coupon": 0.05, "issuer_call": True}
    contract = note(**terms, memory=True) if assets < 3 else note(**terms, dates=[1 / 3, 2 / 3, 1])
    model = plain.model()
    if on_tables:
        model = jaxtt.LocalVolatility(model.spot, list(plain.params["vol"]), model.corr, model.rate, model.dividend)
    greeks, oracle = (
        jaxtt.greeks(model, contract, rtol=rtol),
        functools.partial(exercise_oracles.in_spots, plain, contract),
    )
    found = plain.spot * greeks.delta, np.outer(plain.spot, plain.spot) * greeks.gamma
    for order, (value, exact, rough) in enumerate(zip(found, oracle(1.4), oracle(1.2), strict=True), start=1):
        assert_near(rough, exact, 10**order * rtol / 2)
        assert_near(value, exact, 10**order * rtol)


@pytest.mark.long
@pytest.mark.parametrize("smiles", [(SKEW,), (SKEW, SABR)], ids=["one", "two"])
def test_the_gamma_of_a_callable_note_on_smiles_matches_wide_differences_of_the_oracle(smiles):
    """The bumps span many of its nodes, so that its kinks do not show, and Richardson's rule takes off their bias."""
    plain = on_smiles(*smiles)
    contract = note(dates=[0.5, 1, 1.5], fixings=plain.spot, coupon=0.05, autocall=None, issuer_call=True)
    moves = 0.02 * np.outer(np.arange(-2, 3), np.eye(len(smiles))[0])
    effort = 2.0 if len(smiles) == 1 else 1.2
    prices = [exercise_oracles.price(plain._replace(spot=plain.spot * (1 + move)), contract, effort) for move in moves]
    gamma = jaxtt.greeks(plain.model(), contract).gamma * np.outer(plain.spot, plain.spot)
    assert abs(gamma[0, 0] - np.dot([-1, 16, -30, 16, -1], prices) / (12 * 0.02**2)) < 0.01 * abs(gamma).max()


@pytest.mark.long
def test_a_series_in_the_spots_gives_the_gammas_of_a_sweep_for_each_pair(monkeypatch):
    """A SABR smile changes with its spot, and the note has two blocks of states and a date of today."""
    model = on_smiles(SKEW, SABR).model()
    contract = note(dates=np.arange(6) / 4, autocall=None, memory=True, issuer_call=True, fixings=model.spot * 1.05)
    by_series = jaxtt.greeks(model, contract, rtol=1e-3).gamma
    monkeypatch.setattr("jaxtt.methods.induction._backward_grids._SERIES_ARRAYS", 1e12)
    with compilations() as compiled:
        assert_near(jaxtt.greeks(model, contract, rtol=1e-3).gamma, by_series, 1e-8)
    assert "jit(_second_order__retreat)" in compiled


@pytest.mark.parametrize(
    ("model", "contract", "rtol", "exact"),
    [
        ((100, 0.35, None, 0.03), ([1, 2, 3, 3 + 7 / 365], 0.04, 0.6, 1, 0.5), 1e-4, 0.9200406),
        ((100, 0.3, None, 0.05, 0.02), ([1, 2, 3, 3 + 1 / 365], 0.06, 0, 4, 0.7), 1e-5, 0.9244992),
    ],
    ids=["a week", "a day"],
)
def test_a_step_too_short_for_both_passes_is_resolved(model, contract, rtol, exact):
    """The values are from a dense induction outside the library, good to a tenth of the tolerance."""
    terms = dict(zip(("dates", "coupon", "coupon_barrier", "autocall", "knock_in"), contract, strict=True))
    found = jaxtt.price(jaxtt.BlackScholes(*model), note(**terms, issuer_call=True), rtol=rtol)
    assert found == pytest.approx(exact, rel=rtol)


@pytest.mark.parametrize("seed", [5, 8])
def test_uneven_and_close_dates(seed):
    assert_right(*draw_exercise(seed, most_assets=1, uneven=True)[:3])


@pytest.mark.long
def test_the_error_holds_where_a_kink_is_rounded_over_a_whole_step():
    """On the first grids the error falls only in proportion to the spacing."""
    model = jaxtt.BlackScholes([2657.6, 274], [0.4062, 0.1686], 0.1268, 0.0336, [0.0002, 0.0247])
    dates, watched = [0.0083, 1.299, 1.4886, 1.6904], [0.0083, 0.6536, 1.299, 1.3938, 1.4886, 1.5895, 1.6904]
    terms = {"coupon": 0.0438, "coupon_barrier": 0.8743, "knock_in": 0.8637, "strike": 0.8637, "missed_coupons": 0.05}
    contract = jaxtt.Autocallable(
        dates, [2830.7, 272.45], **terms, memory=True, knock_in_dates=watched, issuer_call=[False, True, True, True]
    )
    loose, tight = (jaxtt.solve(model, contract, rtol=rtol) for rtol in (1e-4, 1e-5))
    assert loose.converged and tight.converged and abs(loose.price - tight.price) < loose.error


def test_theta_with_a_date_of_today_is_its_limit_as_that_date_falls_to_zero():
    put = jaxtt.Bermudan(jaxtt.Put(100, 2), [0, 0.5, 1, 2])
    assert jaxtt.greeks(jaxtt.BlackScholes(60, 0.25, rate=0.08), put).theta == pytest.approx(8.0, rel=1e-3)


def test_questions_follow_the_assets_labels():
    model = jaxtt.BlackScholes(pd.Series({"A": 100, "B": 100}), 0.2, 0.0, rate=0.08)
    details = jaxtt.solve(model, jaxtt.Bermudan(jaxtt.SpreadPut(30, 1), [0.5, 1]), rtol=1e-3).details
    spots = pd.DataFrame({"A": [40.0, 140], "B": [60.0, 100]})
    np.testing.assert_array_equal(details.advantage(0.5, spots[["B", "A"]]), details.advantage(0.5, spots.to_numpy()))
    assert details.exercise(0.5, spots[["B", "A"]]).tolist() == [True, False]
    with pytest.raises(ValueError, match=r"labels of spots.*disagree"):
        details.exercise(0.5, spots.set_axis(["X", "Y"], axis=1))


def test_the_chance_of_an_issuers_call():
    """With two dates the issuer calls where the rest of the note is worth more than 1, which is above one level."""
    terms = {"coupon": 0.04, "coupon_barrier": 0, "autocall": None, "knock_in": 1}
    details = jaxtt.solve(ONE.model(), note(dates=[0.5, 1], **terms, issuer_call=True)).details

    def rest(spot):
        put = oracles.black(spot * np.exp(-0.005), 100 * np.exp(-0.015), 0.25 * 0.5**0.5, -1)
        return 1.04 * np.exp(-0.015) - put / 100

    called = ndtr(
        (np.log(100 / brentq(lambda spot: rest(spot) - 1, 50, 300)) + (0.02 - 0.25**2 / 2) / 2) / 0.25 / 0.5**0.5
    )
    np.testing.assert_allclose(details.call_probability, [called, 0], atol=1e-3)
    assert details.expected_life == pytest.approx(1 - called / 2, abs=1e-3) and 0.1 < called < 0.9


def test_the_price_is_homogeneous_in_spot_and_strike():
    value, (by_model, by_terms) = jax.value_and_grad(jaxtt.price, (0, 1))(ONE.model(), PUT)
    assert_near(100 * by_model.spot[0] + 100 * by_terms.option.strike, value, 2e-3)


@pytest.mark.parametrize("spot", [90, 100])
def test_a_second_derivative_feels_the_boundary_move(spot):
    def value(vol, rtol=1e-4):
        return jaxtt.price(jaxtt.BlackScholes(spot, vol, rate=0.08), PUT, rtol=rtol)

    difference = (value(0.26, 1e-7) - 2 * value(0.25, 1e-7) + value(0.24, 1e-7)) / 1e-4
    assert_near(jax.hessian(value)(0.25), difference, 0.01)


def test_when_to_exercise():
    """On the last date but one, going on is worth a European put."""
    details, spots = jaxtt.solve(ONE.model(), PUT).details, np.array([[20.0, 70, 85, 95, 130, 400]]).T
    held = oracles.black(spots[:, 0] * np.exp(-0.0025), 100 * np.exp(-0.0075), 0.125, -1)
    np.testing.assert_allclose(details.advantage(0.75, spots), np.maximum(100 - spots[:, 0], 0) - held, atol=0.01)
    assert details.exercise(0.75, spots).tolist() == [True, True, False, False, False, False]
    assert pickle.loads(pickle.dumps(details)).exercise(0.25, [50]) and not details.exercise(0.25, [90])


@pytest.mark.long
def test_when_to_call():
    terms = {"autocall": None, "memory": True, "knock_in_dates": MONTHS, "coupon": 0.04}
    details = jaxtt.solve(ONE.model(), note(**terms, issuer_call=True)).details
    for knocked_in, missed in ((True, 0), (False, 2)):
        state = {
            "dates": [0.25],
            "knock_in_dates": MONTHS[:3],
            "knocked_in": knocked_in,
            "missed_coupons": 0.04 * missed,
        }
        rest = jaxtt.price(jaxtt.BlackScholes(78, 0.25, None, 0.03, 0.01), note(**terms | state))
        assert details.advantage(0.75, [78], knocked_in=knocked_in, missed=missed) == pytest.approx(
            float(rest) - 1, abs=2e-4
        )
    with pytest.raises(ValueError, match="knocked_in is missing"):
        details.exercise(0.75, [78])


@pytest.mark.parametrize(("contract", "side"), [(WORST, 1), (note(autocall=None, issuer_call=True), -1)])
def test_a_sampled_policy_bounds_the_price_and_says_so(contract, side):
    bound, price = jaxtt.solve(TWO.model(), contract, jaxtt.QuasiMonteCarlo()), jaxtt.price(TWO.model(), contract)
    assert -4 * bound.statistics.standard_error < side * (price - bound.price) < 0.003 * price
    assert not bound.converged and np.isinf(bound.error)
    assert f"only {'a lower' if side > 0 else 'an upper'} bound" in bound.statistics.reason


@pytest.mark.long
def test_on_four_assets_under_heston_the_bound_is_all_there_is():
    model = jaxtt.Heston([100] * 4, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.5, corr=0.99, rate=0.1)
    with pytest.raises(jaxtt.ConvergenceError, match="the bound is all there is") as failure:
        jaxtt.price(model, WORST, jaxtt.MonteCarlo(1e5))
    assert failure.value.price > 1.05 * jaxtt.solve(model, WORST.option, jaxtt.MonteCarlo(1e5)).price


def test_a_method_that_knows_no_rights_is_refused():
    class Mean(jaxtt.Method):
        def refusal(self, model, contract):
            return None

        def cost(self, problem):
            return 0

        def solve(self, problem):
            raise AssertionError

    with pytest.raises(ValueError, match=r"overlook the right to end it early.*Induction"):
        jaxtt.price(ONE.model(), PUT, Mean())


def test_books_scenarios_and_theta():
    model, soon = ONE.model(), jaxtt.Bermudan(jaxtt.Put(100, 0.99), np.array(QUARTERS) - 0.01)
    now, later = jaxtt.price_book(model, [PUT, soon], rtol=1e-5)
    assert_near(jaxtt.revalue(model, PUT, [[100], [1]]), [now, 100 * np.exp(-0.0075) - np.exp(-0.0025)], 1e-4)
    assert_near(jaxtt.greeks(model, PUT).theta, (later - now) / 0.01, 0.01)


def test_a_plan_follows_the_market():
    plan, vols = jaxtt.solve(ONE.model(), PUT).plan, jnp.array([0.2, 0.3])
    prices = jax.vmap(lambda vol: jaxtt.price(jaxtt.BlackScholes(95, vol, rate=0.03), PUT, plan=plan))(vols)
    assert_near(prices, [jaxtt.price(jaxtt.BlackScholes(95, vol, rate=0.03), PUT) for vol in vols], 2e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxtt.Bermudan(jaxtt.Put(100, 1), [0.25, 0.5]), "dates end at 0.5, before the option's maturity"),
        (lambda: jaxtt.Bermudan(jaxtt.Put(100, 1), [0.5, 2]), "dates runs to 2, past"),
        (lambda: jaxtt.Bermudan(models.phoenix(), [1]), "option must be a European option"),
        (lambda: note(issuer_call=[True, False]), r"issuer_call has shape \(2,\), but there are 4 dates"),
        (lambda: note(issuer_call=0.5), "issuer_call must be True or False"),
        (
            lambda: jaxtt.solve(ONE.model(), PUT).details.exercise(0.6, [90]),
            "cannot be ended early. The nearest is 0.5",
        ),
        (lambda: jaxtt.solve(ONE.model(), PUT).details.exercise(0.5, [90, 95]), r"Give \(\.\.\., 1\)"),
    ],
)
def test_slips_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
