"""What makes a value's grid on three assets small: a flat continuation, single precision, and staggered derivatives."""

import jax
import numpy as np
import pytest

import jaxtt
from jaxtt._core.conditions import Refusal
from jaxtt.methods._common._refinement import Supply
from jaxtt.methods._common._series import Box
from jaxtt.methods._common._tally import Source
from jaxtt.methods.induction import _backward_grids
from jaxtt.methods.induction._operators import nodes
from jaxtt.methods.induction._planner import InductionPlanner
from jaxtt.methods.induction._values import blended, nudges

THREE = jaxtt.BlackScholes(np.ones(3), [0.2, 0.25, 0.3], 0.8, rate=0.03)
MONTHS = np.arange(1, 13) / 12
#: With coupons below the interest, this right only makes the sweep go backward.
NEVER_CALLED = {"issuer_call": np.arange(12) == 0}


def note(**changes):
    terms = {"coupon": 0.001, "coupon_barrier": 0.7, "knock_in": 0.6, "autocall": None}
    return jaxtt.Autocallable(MONTHS, np.ones(3), **terms | changes)


@pytest.mark.long
@pytest.mark.parametrize("terms", [{}, {"coupon": 0.2, "coupon_barrier": 1.7}], ids=["usual", "a far level"])
def test_a_flattened_value_agrees_with_the_density(terms, monkeypatch):
    """The far level lies past the reach that the usual ones would set."""
    backward = jaxtt.solve(THREE, note(**NEVER_CALLED | terms))
    monkeypatch.setattr(_backward_grids.BackwardGrids, "is_rival", lambda *_: False)
    forward = jaxtt.solve(THREE, note(**terms), jaxtt.Induction(), rtol=2e-5)
    assert backward.converged and forward.converged
    assert abs(backward.price - forward.price) <= backward.error + forward.error


@pytest.mark.long
def test_too_short_a_reach_shows_in_the_error(monkeypatch):
    """A note that loses below its strike is far from flat at the least reach."""
    contract = note(**NEVER_CALLED, knock_in=1.0)
    exact = jaxtt.solve(THREE, contract, rtol=2e-5)
    monkeypatch.setattr("jaxtt.methods.induction._flattening._PUT_SHARE", 1e9)
    monkeypatch.setattr("jaxtt.methods.induction._flattening._SAVED_ABOVE", 9.0)
    first = jaxtt.solve(THREE, contract, jaxtt.Induction(), rtol=3e-3)
    assert 2 * exact.error < abs(first.price - exact.price) < first.error


@pytest.mark.long
def test_single_precision_moves_a_price_by_less_than_its_share_of_the_error(monkeypatch):
    monkeypatch.setattr(_backward_grids, "_LEAST_SINGLE_NODES", 1)
    single = jaxtt.solve(THREE, note(issuer_call=True, coupon=0.008))
    monkeypatch.setattr(_backward_grids, "_LEAST_SINGLE_NODES", np.inf)
    double = jaxtt.solve(THREE, note(issuer_call=True, coupon=0.008))
    assert single.price.dtype == np.float64
    assert 0 < abs(single.price - double.price) < single.error - double.error < 1e-5


def test_a_derivative_leaves_the_blend_of_the_ends_where_it_is():
    """A value that is flat at both ends has its slope in the middle alone, however steep the blend between them."""
    box, size = Box(np.array([-4.0]), np.array([4.0])), 48
    at = nodes(box, size)

    def moved(shift):
        return nudges(box, size, at + shift)[0] @ blended(np.tanh(2 * at))[0]

    assert np.abs(jax.jacfwd(moved)(0.0) - 2 / np.cosh(2 * at[0]) ** 2).max() < 0.02


@pytest.mark.long
def test_the_gamma_of_a_call_whose_edge_runs_along_the_nodes():
    """The other two stocks are too high ever to be the worst, so the issuer's choice rests on the first alone."""
    smiles = [jaxtt.SSVI(0.15, -0.45, 0.7), jaxtt.SSVI(0.1, -0.4, 0.6), jaxtt.SSVI(0.1, -0.5, 0.6)]
    terms = {"coupon": 0.027, "coupon_barrier": 0.7, "knock_in": 0.6, "autocall": None, "issuer_call": True}
    dates, fixings = 0.1 + np.arange(8) / 4, np.array([1.12, 0.02, 0.02])

    def gamma(assets):
        model = jaxtt.LocalVolatility(np.ones(assets), smiles[:assets], 0.85, 0.04, 0.015)
        contract = jaxtt.Autocallable(dates, fixings[:assets], **terms)
        return float(jaxtt.greeks(model, contract, rtol=3e-4).gamma[0, 0])

    with pytest.warns(UserWarning, match="fixings holds 0.02 for an asset whose spot is 1"):
        among_three = gamma(3)
    assert among_three == pytest.approx(gamma(1), rel=0.03)


@pytest.mark.long
def test_theta_when_each_date_comes_a_day_after_a_knot():
    """So short a step leaves the series ringing. Flat smiles are Black–Scholes, which has no knots."""
    market = np.ones(3), [0.25, 0.3, 0.35], 0.4, 0.04
    contract = jaxtt.Autocallable(
        np.arange(5) / 4 + 1 / 365, [0.9] * 3, 0.02, coupon_barrier=0.6, autocall=1.3, knock_in=0.6
    )
    model = jaxtt.LocalVolatility(*market, knots=np.arange(1, 6) / 4)
    found = jaxtt.risk(model, [contract], method=jaxtt.Induction(limits=jaxtt.Limits(grid=64)), rtol=1e-3).total
    exact = jaxtt.greeks(jaxtt.BlackScholes(*market), contract)
    np.testing.assert_allclose([found.theta, found.rho], [exact.theta, exact.rho], rtol=1e-2)


@pytest.mark.long
def test_what_a_value_on_four_axes_cannot_settle_is_taken_forward(monkeypatch):
    contract, own, ranks = jaxtt.Autocallable([0.5, 1], np.ones(4), 0.02, knock_in=0.7), Supply._for_request, []

    def only_by_trains(supply, asked):
        ranks.append(supply.best.cost.rank)
        if not ranks[-1]:
            raise Refusal("It is too large.")
        yield from own(supply, asked)

    def deltas(kind):
        return jax.grad(lambda spot: jaxtt.price(kind(spot, 0.3, 0.5), contract, jaxtt.Induction(), rtol=1e-3))(
            np.ones(4)
        )

    exact = deltas(jaxtt.BlackScholes)
    monkeypatch.setattr(Supply, "_for_request", only_by_trains)
    np.testing.assert_allclose(deltas(jaxtt.LocalVolatility), exact, rtol=1e-2)
    assert ranks[0] == 0 < ranks[1]

    evaluate = InductionPlanner.evaluate

    def never_settled(planner, scheme, settings, contract):
        if planner.cost(settings).rank:
            return evaluate(planner, scheme, settings, contract)
        return np.zeros(1), np.eye(len(Source))[Source.ROUND_OFF, :, None]

    monkeypatch.setattr(InductionPlanner, "evaluate", never_settled)
    found = jaxtt.solve(jaxtt.LocalVolatility(np.ones(4), 0.3, 0.5), contract, jaxtt.Induction(), rtol=1e-3)
    assert found.converged and found.statistics.rank > 0
