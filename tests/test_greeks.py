import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxtt
import models
from experiments.reliability.oracles.references import reference

from .helpers import assert_near, market, stocks

OPTION = jaxtt.MinCall(90, 1)


def exact_deltas(plain):
    """Of OPTION: the chance, with the asset as numeraire, that it is the lowest and above the strike."""
    vol, assets = plain.params["vol"], len(plain.spot)
    covariance, deltas = np.outer(vol, vol) * plain.params["corr"], []
    for asset, own in enumerate(np.eye(assets)):
        rows = np.eye(assets) - np.outer(1 - own, own)
        mean = rows @ (np.log(plain.spot / 90) + plain.rate - vol**2 / 2 + covariance[asset])
        deltas.append(orthant(mean, rows @ covariance @ rows.T))
    return np.array(deltas)


def orthant(mean, covariance, nodes=28):
    """P(all > 0), conditioning on one coordinate after another. It is smooth in its arguments, so it can be bumped."""
    from scipy.special import ndtr

    lower, (x, w) = np.linalg.cholesky(covariance), np.polynomial.legendre.leggauss(nodes)
    centre, weight = mean[None], np.ones(1)
    for k in range(len(mean) - 1):
        start = np.clip(-centre[:, k] / lower[k, k], -5.8, 5.8)[:, None]
        z = start + (5.8 - start) * (x + 1) / 2
        weight = (weight[:, None] * (5.8 - start) / 2 * w * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)).ravel()
        centre = (centre[:, None] + z[:, :, None] * lower[:, k]).reshape(-1, len(mean))
    return weight @ ndtr(centre[:, -1] / lower[-1, -1])


def test_the_orthant_oracle():
    covariance, mean = np.array([[1, 0.5, -0.2], [0.5, 2, 0.3], [-0.2, 0.3, 1]]), np.array([0.1, -0.3, 0.5])
    assert orthant(mean, covariance) == pytest.approx(multivariate_normal(cov=covariance, seed=0).cdf(mean), abs=3e-5)


@pytest.mark.parametrize(
    "plain",
    [
        stocks(models.FIVE),
        market([100, 95, 110], [0.2, 0.3, 0.25], 0.0),
        market([100, 95, 110], [0.2, 0.3, 0.25], loadings=[0.8, 0.5, -0.4]),
    ],
    ids=["five stocks", "zero correlation", "one factor"],
)
def test_greeks_match_the_oracle_and_hold_the_identities(plain):
    result = jaxtt.greeks(plain.model(), OPTION, rtol=1e-6)
    spot, vol, corr = plain.spot, plain.params["vol"], plain.params["corr"]
    delta = exact_deltas(plain)
    steps = 0.02 * np.eye(len(spot))
    gamma = np.array(
        [
            (exact_deltas(plain._replace(spot=spot + h)) - exact_deltas(plain._replace(spot=spot - h))) / 0.04
            for h in steps
        ]
    )
    cash = np.outer(spot, spot) * gamma
    carry = spot @ delta - float(result.price)
    assert_near(result.delta, delta, 1e-5)
    assert_near(result.gamma, gamma, 1e-4)
    assert_near(result.vega, (cash * corr) @ vol, 1e-4)
    assert_near(result.correlation, np.outer(vol, vol) * cash * (1 - np.eye(len(spot))), 1e-4)
    assert_near(result.rho, carry, 1e-4)
    assert_near(result.theta, -0.03 * carry - vol @ (cash * corr) @ vol / 2, 1e-4)  # The Black–Scholes equation.
    assert np.all(abs(result.delta - delta) <= result.error.delta + 2e-8)
    assert 0 < result.error.gamma.max() < 1e-2 * abs(gamma).max()
    assert all(word in str(result) for word in ("delta", "gamma 2", "correlation 1", "theta", "±"))


def differences(function, tree, path, step):
    leaf = np.asarray(path(tree))
    bump = step * (1 - np.eye(2) if leaf.ndim == 2 else np.eye(leaf.size)[0].reshape(leaf.shape))
    up, down = (function(eqx.tree_at(path, tree, leaf + sign * bump)) for sign in (1, -1))
    return float(up - down) / (2 * step), bump / step


PAIR = {"spot": [100, 95], "vol": [0.25, 0.35], "corr": 0.4, "rate": 0.03}


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (
            jaxtt.Merton(**PAIR, jump_intensity=0.5, jump_mean=-0.1, jump_vol=0.15, jump_corr=0.6),
            "vol corr jump_intensity jump_mean jump_vol jump_corr",
        ),
        (jaxtt.VarianceGamma(**PAIR, nu=0.2, theta=-0.1), "vol corr nu theta"),
        (jaxtt.NormalInverseGaussian(**PAIR, nu=0.2, theta=-0.1), "nu theta dividend"),
        pytest.param(
            jaxtt.Heston(**PAIR, v0=0.9, kappa=2, theta=1.1, vol_of_vol=0.8, rho=-0.5),
            "vol corr v0 kappa theta vol_of_vol rho",
            marks=pytest.mark.long,
        ),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, jaxtt.Model) else "",
)
def test_each_models_own_parameters(model, names):
    gradient = jax.grad(jaxtt.price)(model, OPTION, rtol=1e-6)
    for name in names.split():

        def path(tree, name=name):
            return getattr(tree, name)

        expected, direction = differences(lambda moved: jaxtt.price(moved, OPTION, rtol=1e-9), model, path, 5e-4)
        assert np.sum(path(gradient) * direction) == pytest.approx(expected, rel=1e-4), name


def test_the_slope_in_the_jump_intensity_at_zero():
    def merton(intensity):
        jumps = {"jump_mean": -0.1, "jump_vol": [0.4, 0.1, 0.3, 0.2], "jump_corr": 0.7}
        return jaxtt.Merton(100, [0.2, 0.3, 0.25, 0.1], 0.0, jump_intensity=intensity, **jumps)

    at = [float(jaxtt.price(merton(intensity), OPTION, rtol=1e-8)) for intensity in (0, 0.004, 0.008)]
    slope = jax.grad(jaxtt.price)(merton(0), OPTION, rtol=1e-6).jump_intensity
    assert slope == pytest.approx((4 * at[1] - 3 * at[0] - at[2]) / 0.008, rel=1e-4)


@pytest.mark.long
def test_a_black_box_of_independent_assets_sees_correlation():
    normal = jaxtt.BlackScholes([100, 95, 110, 105], [0.2, 0.3, 0.25, 0.35], 0.0, 0.03)
    black_box = jax.grad(jaxtt.price)(models.correlated_normal(normal), OPTION, rtol=1e-5).params
    exact = jax.grad(jaxtt.price)(normal, OPTION, rtol=1e-7)
    assert_near(black_box["corr"] * (1 - np.eye(4)), exact.corr, 1e-4)
    assert_near(black_box["vol"], exact.vol, 1e-4)


@pytest.mark.parametrize("weights", [[0.6, 0.4], [1.0, -0.3]])
def test_option_gradients_and_homogeneity(weights):
    plain, option = market([100, 95], [0.25, 0.35], 0.4), jaxtt.BasketPut(90, 1, weights)
    value, (by_model, by_option) = jax.value_and_grad(jaxtt.price, (0, 1))(plain.model(), option, rtol=1e-7)
    assert plain.spot @ by_model.spot + 90 * by_option.strike == pytest.approx(float(value), rel=1e-6)
    for name in ("strike", "maturity", "weights"):
        expected, direction = differences(
            lambda o: reference(plain, o)[0], option, lambda o, n=name: getattr(o, n), 1e-4
        )
        assert np.sum(getattr(by_option, name) * direction) == pytest.approx(expected, rel=1e-5), name


@pytest.mark.long
def test_the_hessian_reaches_correlation_and_a_third_derivative_in_it_is_refused():
    def value(x):
        return jaxtt.price(jaxtt.BlackScholes([x[0], 95], [0.25, 0.35], x[1], 0.03), OPTION, rtol=1e-8)

    def exact(x):
        return reference(market([x[0], 95], [0.25, 0.35], x[1]), OPTION)[0]

    x, steps = np.array([100, 0.4]), np.diag([0.05, 0.001])
    expected = [
        [exact(x + a + b) - exact(x + a - b) - exact(x - a + b) + exact(x - a - b) for a in steps] for b in steps
    ]
    np.testing.assert_allclose(
        jax.hessian(value)(x), expected / (4 * np.outer(steps.diagonal(), steps.diagonal())), rtol=1e-4
    )
    with pytest.raises(NotImplementedError, match="third"):
        jax.jacfwd(jax.hessian(value))(x)


def test_gamma_under_variance_gamma_at_a_week():
    plain, option = market([100], 0.2, kind="VarianceGamma", nu=0.3, theta=[-0.1]), jaxtt.Put([97, 102], 0.02)
    result = jaxtt.greeks(plain.model(), option, rtol=1e-7)
    chex.assert_shape(result.gamma, (2, 1, 1))
    down, middle, up = (
        reference(plain._replace(spot=plain.spot + h), jaxtt.Put(97, 0.02))[0] for h in (-0.02, 0, 0.02)
    )
    assert result.gamma[0, 0, 0] == pytest.approx((down - 2 * middle + up) / 0.02**2, rel=1e-3)


def test_an_unconverged_solution_has_no_slope():
    def value(vol):
        return jaxtt.solve(jaxtt.BlackScholes(100, vol), jaxtt.Call(100, 1), rtol=1e-18).price

    assert jnp.isnan(jax.grad(value)(0.2))


def test_the_errors_do_not_depend_on_each_assets_currency():
    def errors_in_cash(spot):
        model = jaxtt.BlackScholes(spot, [0.2, 0.3, 0.25], corr=0.4, rate=0.03)
        error = jaxtt.greeks(model, jaxtt.MinCall(0.9, 1, weights=1 / spot)).error
        return error.delta * spot, error.gamma * np.outer(spot, spot)

    alike, apart = errors_in_cash(np.full(3, 100.0)), errors_in_cash(np.array([0.5, 100, 40_000]))
    chex.assert_trees_all_close(alike, apart, rtol=0.01)
