"""A derivative is a result like a price: within its tolerance, refined where it must be, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxtt
import models
from experiments.reliability.oracles.differences import derivatives
from experiments.reliability.oracles.oracles import black
from experiments.reliability.oracles.references import reference

from .helpers import assert_near, market

CALL = jaxtt.Call(100, 1)


@pytest.mark.parametrize(("rho", "exact"), [(1, -7.184), (-1, -2.553)])
def test_the_slope_in_a_correlation_of_one(rho, exact):
    gradient = jax.grad(lambda corr: jaxtt.price(jaxtt.BlackScholes([100, 96], [0.2, 0.1], corr), jaxtt.MaxCall(0, 1)))
    assert gradient(float(rho)) == pytest.approx(exact, rel=1e-3)


@pytest.mark.long
def test_the_nearest_correlation_matrix():
    corr = np.asarray(jaxtt.nearest_correlation([[1, 0.9, 0.2], [0.9, 1, 0.9], [0.2, 0.9, 1]]))
    values, vectors = np.linalg.eigh(corr)
    plain = market([100, 96, 104], [0.2, 0.3, 0.25], corr)._replace(directions=vectors[:, 1:] * np.sqrt(values[1:]))
    option = jaxtt.MinPut(100, 1)
    exact = next(each.exact for each in derivatives(plain, option) if each.name == "correlation")
    slope = jax.grad(jaxtt.price)(plain.model(), option, rtol=3e-4).corr
    assert abs(values[0]) < 1e-10 and abs(slope[0, 1] - exact / 2) < 1e-3 * abs(slope).max()


def test_at_zero_volatility_vega_is_the_slope_from_above_and_gamma_is_refused():
    frozen = jaxtt.BlackScholes(100, 0)
    gradient = jax.grad(jaxtt.price)(frozen, CALL, rtol=1e-7)
    assert (gradient.vol[0], gradient.spot[0]) == pytest.approx((39.894228, 0.5), rel=1e-6)
    greeks = jaxtt.greeks(frozen, CALL)
    assert greeks.vega[0] == pytest.approx(39.894228) and np.isnan(greeks.gamma) and np.isinf(greeks.error.gamma)
    with pytest.raises(jaxtt.ConvergenceError, match="spot and spot has no finite value"):
        jax.hessian(lambda spot: jaxtt.price(jaxtt.BlackScholes(spot, 0), CALL))(100.0)
    with pytest.raises(jaxtt.ConvergenceError, match="spot has no finite value"):
        jax.grad(jaxtt.price)(frozen, jaxtt.DigitalCall(100, 1))


@pytest.mark.parametrize("option", [jaxtt.MinCall(90, 1), jaxtt.MaxPut(100, 0.5)], ids=["refined", "at the kink"])
def test_a_certain_asset_beside_a_correlated_one(option):
    def plain(vol):
        return market([100, 95], [vol, 0.3], 0.5, rate=0)

    at = [reference(plain(vol), option)[0] for vol in (1e-4, 2e-4, 3e-4)]
    slope = jax.grad(lambda vol: jaxtt.price(jaxtt.BlackScholes([100, 95], jnp.stack([vol, 0.3]), 0.5), option))(0.0)
    assert slope == pytest.approx((8 * at[1] - 5 * at[0] - 3 * at[2]) / 2e-4, rel=1e-3)


def test_zero_volatility_between_jumps():
    def value(vol):
        return jaxtt.price(jaxtt.Merton(100, vol, jump_intensity=0.5, jump_mean=-0.02, jump_vol=0.2), CALL)

    # The jumps have no drift to compensate, so with none of them the asset ends at the strike.
    assert jax.grad(value)(0.0) == pytest.approx(np.exp(-0.5) * 39.894228, rel=1e-3)


def test_a_black_box_with_a_corner_in_its_parameter_is_refused():
    method = jaxtt.DensityTrain(limits=jaxtt.Limits(work=1e6))
    with pytest.raises(jaxtt.ConvergenceError, match=r"derivative in params\['vol'\]"):
        jax.grad(lambda vol: jaxtt.price(models.correlated_normal(jaxtt.BlackScholes(100, vol)), CALL, method))(0.0)


def test_with_a_plan_a_derivative_that_misses_raises_or_is_nan():
    plan = jaxtt.solve(jaxtt.BlackScholes(100, 0.2), CALL).plan

    def gamma(vol):
        return jax.hessian(lambda spot: jaxtt.price(jaxtt.BlackScholes(spot, vol), CALL, plan=plan))(100.0)

    gammas = jax.jit(jax.vmap(gamma))(jnp.array([0.2, 0.0]))
    assert gammas[0] == pytest.approx(norm.pdf(0.1) / 20) and np.isnan(gammas[1])
    with pytest.raises(jaxtt.ConvergenceError, match="no finite value"):
        gamma(0.0)


def test_scenarios_check_their_derivatives():
    def deltas(vol, option, spots):
        return jax.grad(lambda spots: jaxtt.revalue(jaxtt.BlackScholes(100, vol), option, spots).sum())(np.array(spots))

    np.testing.assert_allclose(deltas(0.0, CALL, [[90.0], [110.0]]), [[0], [1]], atol=1e-9)
    with pytest.raises(jaxtt.ConvergenceError, match="spot has no finite value"):
        deltas(0.0, jaxtt.DigitalCall(100, 1), [[90.0], [100.0]])


def test_scenarios_reach_the_model():
    spots = np.array([[90.0], [110.0]])
    vega = jax.grad(lambda vol: jaxtt.revalue(jaxtt.BlackScholes(100, vol), CALL, spots).sum())(0.2)
    assert vega == pytest.approx(np.sum(spots * norm.pdf(np.log(spots / 100) / 0.2 + 0.1)))


def test_greeks_can_be_differentiated_in_turn():
    vanna = jax.grad(lambda vol: jaxtt.greeks(jaxtt.BlackScholes(100, vol), CALL).delta[0])(0.2)
    assert vanna == pytest.approx(norm.pdf(0.1) / 2)


def test_a_long_ladder_in_both_modes():
    strikes = np.linspace(60, 140, 40)

    def prices(vol, strikes):
        return jaxtt.price(jaxtt.BlackScholes(100, vol), jaxtt.Call(strikes, 1))

    vegas, by_strike = jax.jacfwd(prices, (0, 1))(0.2, strikes)
    np.testing.assert_allclose(
        vegas, (black(100, strikes, 0.20001, 1) - black(100, strikes, 0.19999, 1)) / 2e-5, rtol=1e-6
    )
    np.testing.assert_allclose(by_strike, np.diag(-norm.cdf(np.log(100 / strikes) / 0.2 - 0.1)), atol=1e-12)
    assert jax.grad(lambda vol: prices(vol, strikes).sum())(0.2) == pytest.approx(float(vegas.sum()))


@pytest.mark.long
def test_gamma_near_a_lattice_sees_returns_that_the_price_can_do_without():
    plain = market([100], 0.01, rate=0, kind="fixed_jumps", intensities=[100], jumps=[[-0.05]])
    down, middle, up = (reference(plain._replace(spot=plain.spot + h), CALL)[0] for h in (-0.01, 0, 0.01))
    gamma = jax.hessian(lambda spot: jaxtt.price(plain._replace(spot=spot).model(), CALL))(100.0)
    assert gamma == pytest.approx((down - 2 * middle + up) / 0.01**2, rel=0.01)


@pytest.mark.long
def test_the_stand_in_has_the_schemes_derivatives_and_is_nan_elsewhere():
    """The thresholds' nodes follow the lowest asset, which changes from one market and one law to the next."""
    rng, option = np.random.default_rng(0), jax.device_get(jaxtt.MinPut([80, 100], 1))
    base = models.stock_market(models.FIVE[:4])
    scheme = jax.device_get(jaxtt.solve(base, option).plan._scheme)
    slopes = jax.jit(jax.grad(lambda model, pricer: pricer(model, option).price.sum()))
    for _ in range(10):
        model = jax.device_get(jaxtt.BlackScholes(rng.lognormal(4.6, 0.1, 4), rng.uniform(0.2, 0.5, 4), base.corr))
        near, direct = slopes(model, scheme.near(model, option)), slopes(model, scheme)
        for name in ("spot", "vol", "corr"):
            assert_near(getattr(near, name), getattr(direct, name), 1e-4)
    assert np.isnan(slopes(base, scheme.near(model, option)).spot).all()
