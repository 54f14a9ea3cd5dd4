"""What must hold at any parameters. One plan serves all examples, so each payoff compiles once."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtt

from .helpers import one_factor_corr

STRIKES = np.array([0.0, 60, 80, 100, 120, 140])
RTOL = 1e-6
SLACK = 4 * RTOL * 200
quick = settings(derandomize=True, deadline=None, max_examples=10, database=None)


@st.composite
def markets(draw):
    def three(low, high):
        return np.array(draw(st.lists(st.floats(low, high), min_size=3, max_size=3)))

    return {"spot": three(80, 125), "vol": three(0.15, 0.45), "corr": one_factor_corr(three(0.3, 0.7)), "rate": 0.02}


@functools.cache
def plan(kind):
    base = jaxtt.BlackScholes(100, [0.15, 0.3, 0.45], 0.5)
    return jaxtt.solve(base, kind(STRIKES, 1, np.ones(3)), rtol=1e-8).plan


def prices(kind, parameters, scale=1.0, weights=(1.0, 1.0, 1.0)):
    model = jaxtt.BlackScholes(**parameters | {"spot": scale * parameters["spot"]})
    return np.asarray(jaxtt.price(model, kind(scale * STRIKES, 1, weights), rtol=RTOL, plan=plan(kind)))


MIDDLE = functools.partial(jaxtt.NthBestCall, n=2)


@quick
@given(markets())
@pytest.mark.long
def test_put_call_parity(parameters):
    calls, puts = prices(jaxtt.MinCall, parameters), prices(jaxtt.MinPut, parameters)
    np.testing.assert_allclose(calls - puts, calls[0] - STRIKES * np.exp(-0.02), atol=SLACK)


@pytest.mark.long
@quick
@given(markets())
def test_the_ranked_calls_add_up_to_the_plain_ones_and_are_in_order(parameters):
    from experiments.reliability.oracles.oracles import black

    low, middle, high = (prices(kind, parameters) for kind in (jaxtt.MinCall, MIDDLE, jaxtt.MaxCall))
    plain = black(parameters["spot"][:, None], STRIKES * np.exp(-0.02), parameters["vol"][:, None], 1)
    np.testing.assert_allclose(low + middle + high, plain.sum(axis=0), atol=SLACK)
    assert np.all(low >= 0) and np.all(low <= plain.min(axis=0) + SLACK) and np.all(high >= plain.max(axis=0) - SLACK)


@pytest.mark.parametrize(("kind", "sign"), [(jaxtt.MinPut, 1), (jaxtt.MaxCall, -1)])
@quick
@given(markets())
def test_prices_are_monotone_and_convex_in_the_strike(kind, sign, parameters):
    slopes = np.diff(prices(kind, parameters)) / np.diff(STRIKES)
    assert np.all(sign * slopes >= -SLACK) and np.all(abs(slopes) <= 1) and np.all(np.diff(slopes) >= -SLACK)


@quick
@given(markets(), st.floats(0.01, 100), st.permutations(range(3)))
def test_scaling_weights_and_the_order_of_assets(parameters, scale, order):
    base = prices(jaxtt.MinPut, parameters)
    np.testing.assert_allclose(prices(jaxtt.MinPut, parameters, scale) / scale, base, atol=SLACK)
    spot, vol, corr = (parameters[name][order] for name in ("spot", "vol", "corr"))
    reordered = parameters | {"spot": np.full(3, 50.0), "vol": vol, "corr": corr[:, order]}
    np.testing.assert_allclose(prices(jaxtt.MinPut, reordered, weights=spot / 50), base, atol=SLACK)
