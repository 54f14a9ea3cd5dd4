"""Baskets by quadrature: the sparse rule, prices against oracles, and where it must own up."""

import jax
import numpy as np
import pytest

import jaxtt
import models
from jaxtt.methods.basket import _sparse

from .helpers import assert_near, assert_right, market
from .test_dynamics import plain

METHOD = jaxtt.BasketQuadrature()


@pytest.mark.parametrize("normals", [1, 2, 6])
def test_a_rule_is_exact_for_low_moments_and_has_the_points_that_were_counted(normals):
    nodes, active, weights = (np.concatenate(each, axis=1) for each in _sparse.rule(normals, 1, 256))
    assert np.count_nonzero(active.any(axis=0)) + 1 == _sparse.ladder(normals)[1].points
    moments = [np.ones(nodes.shape[1]), nodes[-1] ** 4, (nodes[0] * nodes[-1]) ** 2, nodes[0] ** 8]
    np.testing.assert_allclose(moments @ weights[0], [1, 3, 1 + 2 * (normals == 1), 105], rtol=1e-11)
    np.testing.assert_allclose(weights[1:].sum(axis=1), 0, atol=1e-11)


def test_the_four_asset_basket_of_krekel_and_others():
    """As Choi (2018) prints it."""
    model, option = jaxtt.BlackScholes([100] * 4, 0.4, 0.5), jaxtt.BasketCall([50, 100, 150], 5, 0.25)
    np.testing.assert_allclose(
        jaxtt.price(model, option, METHOD, rtol=1e-6), [54.3101761, 28.0073695, 15.1640103], 1e-6
    )


@pytest.mark.parametrize("kind", ["BlackScholes", "Merton", "VarianceGamma", "NormalInverseGaussian"])
@pytest.mark.parametrize(
    "option",
    [jaxtt.SpreadCall(-3, 0.1), jaxtt.SpreadPut(40, 2), jaxtt.BasketCall(-90, 1, -0.5), jaxtt.BasketPut(60, 1, [1, 0])],
)
def test_mixtures_and_signs(kind, option):
    assert_right(plain(kind), option, 1e-6, METHOD)


@pytest.mark.parametrize(("strike", "vol"), [(250, 0.2), (30, 0.2), (0, 0.2), (-10, 0.2), (100, 1e-4)])
def test_far_strikes_and_narrow_laws(strike, vol):
    for kind in (jaxtt.BasketCall, jaxtt.BasketPut):
        assert_right(market([100, 90], [vol, 1.5 * vol], -0.3), kind(strike, 1, 0.5), 1e-7, METHOD)


@pytest.mark.long
def test_the_error_covers_a_price_that_lies_away_from_the_leading_direction():
    """A small, wild leg makes the far calls, where the rule has few points."""
    rng = np.random.default_rng(0)
    for _ in range(6):
        wild, corr = rng.uniform(0.6, 1.3), rng.uniform(-0.6, 0.9)
        model = jaxtt.BlackScholes([100, 100], [0.1, wild], corr)
        option = jaxtt.BasketCall([110, 150, 220, 400], 1, [1, rng.choice([-1, 1]) * rng.uniform(0.005, 0.05)])
        found, true = jaxtt.solve(model, option, METHOD), jaxtt.solve(model, option, jaxtt.DensityTrain(), rtol=1e-7)
        assert np.all(abs(found.price - true.price) <= found.error + true.error)


@pytest.mark.parametrize(
    ("model", "option", "message"),
    [
        (jaxtt.BlackScholes([100, 90], 0.2, 1), jaxtt.SpreadCall(0, 1), "full rank"),
        (jaxtt.BlackScholes([100, 100], 1, -0.99), jaxtt.BasketCall(100, 4, 0.5), "No one direction"),
        (jaxtt.BlackScholes(100, 0.2), jaxtt.BasketCall(100, 1, 1), "no basket"),
        (jaxtt.BlackScholes([100, 90], 0.2, 0), jaxtt.MinPut(100, 1), "weighted sum"),
        (plain("Heston").model(), jaxtt.SpreadCall(0, 1), "no `mixture`"),
    ],
)
def test_refusals(model, option, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.price(model, option, METHOD)


@pytest.mark.long
def test_greeks_are_within_their_errors_of_the_trains():
    model, option = models.stock_market(models.FIVE[:3]), jaxtt.BasketCall([-10, 30], 1, [1, -0.6, -0.3])
    found, true = (jaxtt.greeks(model, option, method, rtol=1e-5) for method in (METHOD, jaxtt.DensityTrain()))
    for name in ("delta", "gamma", "vega", "correlation", "rho", "theta"):
        assert np.all(
            abs(getattr(found, name) - getattr(true, name)) <= getattr(found.error, name) + getattr(true.error, name)
        )


def test_a_plan_follows_the_market_but_not_a_change_of_sign():
    def option(weight):
        return jaxtt.BasketPut(100, 1, [0.5, weight, 0.3])

    plan = jaxtt.solve(jaxtt.BlackScholes([100] * 3, 0.3, 0.5), option(0.2), METHOD, rtol=1e-6).plan
    moved = jaxtt.BlackScholes([90, 100, 115], [0.25, 0.3, 0.4], 0.4)
    planned = jax.jit(lambda weight: jaxtt.price(moved, option(weight), plan=plan))
    assert_near(planned(0.25), jaxtt.price(moved, option(0.25), rtol=1e-6), 1e-4)
    assert np.isnan(planned(-0.25))
