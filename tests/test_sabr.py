"""SABR's own law, against published prices, finite differences and the laws to which it reduces."""

import jax
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import splu

import jaxtt
from experiments.reliability.oracles import oracles

from .helpers import approx


def calls(smile, strikes, maturity, forward):
    strikes = np.asarray(strikes, float)
    return oracles.black(forward, strikes, np.asarray(smile.implied_vol(strikes, maturity, forward)) * maturity**0.5, 1)


@pytest.mark.parametrize(
    ("parameters", "maturity", "forward", "published", "digits"),
    [
        ((0.2, 1, -0.75, 1), 5, 1000, {750: 321.021, 1250: 34.951}, 0.01),
        ((0.5, 0.5, 0, 0.4), 2, 0.5, {0.434061722697292: 0.2213832, 0.575954955084454: 0.1662408}, 1e-5),
        ((0.4, 0.5, -0.6, 0.8), 10, 0.07, {0.07: 0.0465858}, 1e-5),
        ((0.25, 0.3, -0.8, 0.3), 10, 1, {0.2: 0.84255, 0.4: 0.68906, 0.8: 0.40646, 1: 0.28502, 1.2: 0.18304}, 1e-5),
    ],
    ids=["Lewis (2016), Table 8.6", "BENCHOP-SLV, set I", "BENCHOP-SLV, set II", "Choi, Hu and Kwok (2024), Case I"],
)
def test_published_prices(parameters, maturity, forward, published, digits):
    found = calls(jaxtt.SABR(*parameters, exact=True), list(published), maturity, forward)
    np.testing.assert_allclose(found, list(published.values()), rtol=0, atol=digits)


def derivatives_on(nodes):
    """The first and the second by three points, as matrices. Both are 0 at the ends."""
    below, above = np.diff(nodes)[:-1], np.diff(nodes)[1:]
    first = -above / below, (above**2 - below**2) / (above * below), below / above
    second = 2 / below, -2 / below - 2 / above, 2 / above
    shape = len(nodes) - 2, len(nodes)
    inner = (sparse.diags([each / (below + above) for each in own], [0, 1, 2], shape) for own in (first, second))
    return [sparse.eye(*shape[::-1], k=-1) @ each for each in inner]


def put_by_differences(alpha, beta, rho, nu, strike, maturity, fineness):
    """The backward equation in the forward, which starts at 1, and in log σ. Its error is of the second order."""
    even = np.arange(80 * fineness + 1) / (20 * fineness)
    forwards, logs = even + 3 * np.maximum(even - 2, 0) ** 3, np.linspace(-5, 4, 36 * fineness + 1)
    (f1, f2), (x1, x2) = derivatives_on(forwards), derivatives_on(logs)
    vol = sparse.diags(np.outer(forwards**beta, alpha * np.exp(logs)).ravel())
    generator = vol @ vol @ sparse.kron(f2, np.eye(len(logs))) / 2 + rho * nu * vol @ sparse.kron(f1, x1)
    generator += nu**2 / 2 * sparse.kron(np.eye(len(forwards)), x2 - x1)
    steps = 40 * fineness
    step, one = generator * maturity / steps, sparse.eye(generator.shape[0])
    older = np.repeat(np.maximum(strike - forwards, 0), len(logs))
    value, backward = splu((one - step).tocsc()).solve(older), splu((1.5 * one - step).tocsc())
    for _ in range(steps - 1):
        older, value = value, backward.solve(2 * value - older / 2)
    return value.reshape(len(forwards), -1)[20 * fineness, 20 * fineness]


def test_a_long_absorbed_law_matches_finite_differences():
    """They give 0.61472. Antonov and Spector (2012, Table 1) sampled a volatility here that gives 0.61421."""
    parameters = 0.25, 0.3, -0.8, 0.3
    coarse, fine = (put_by_differences(*parameters, 0.5, 10, fineness) + 0.5 for fineness in (2, 4))
    assert calls(jaxtt.SABR(*parameters, exact=True), 0.5, 10, 1) == approx((4 * fine - coarse) / 3, abs=1e-5)


def test_with_no_nu_it_is_lognormal_or_absorbed_brownian_motion():
    strikes = np.array([30, 100, 170])
    np.testing.assert_allclose(jaxtt.SABR(0.3, 1, 0, 0, exact=True).implied_vol(strikes, 4, 100), 0.3, atol=1e-5)

    def bachelier(forward):
        return (forward - strikes) * stats.norm.cdf(forward, strikes, 60) + 60**2 * stats.norm.pdf(forward, strikes, 60)

    reflected = bachelier(100) - bachelier(-100)
    np.testing.assert_allclose(calls(jaxtt.SABR(30, 0, 0, 0, exact=True), strikes, 4, 100), reflected, atol=1e-3)


def test_no_arbitrage_where_hagans_formula_has_some():
    strikes = np.linspace(1, 300, 60)
    hagan, five, ten = (
        calls(jaxtt.SABR(0.3, 1, -0.5, 0.6, exact), strikes, maturity, 100)
        for exact, maturity in ((False, 10), (True, 5), (True, 10))
    )
    assert np.diff(hagan, 2).min() < 0 < np.diff([five, ten], 2).min() and np.all(ten > five)


def test_what_is_no_martingale_or_cannot_be_resolved_is_refused():
    with pytest.raises(ValueError, match="no martingale"):
        jaxtt.SABR(0.3, 1, 0.2, 0.4, exact=True)
    with pytest.raises(ValueError, match="cannot be resolved at maturity 30"):
        jaxtt.SABR(0.3, 1, -0.999, 3, exact=True).implied_vol(100, 30, 100)


@pytest.mark.long
@pytest.mark.parametrize("parameters", [(0.3, 1, -0.5, 0.6), (3, 0.5, -0.5, 0.4)], ids=["lognormal", "absorbed"])
def test_local_volatility_returns_its_prices_at_five_years(parameters):
    smile, strikes = jaxtt.SABR(*parameters, exact=True), [70, 100, 130]
    found = jaxtt.price(jaxtt.LocalVolatility(100, smile), jaxtt.Call(strikes, 5))
    np.testing.assert_allclose(found, calls(smile, strikes, 5, 100), rtol=1e-4)


@pytest.mark.long
def test_a_gradient_in_nu():
    def call(nu):
        return jaxtt.price(jaxtt.LocalVolatility(100, jaxtt.SABR(0.3, 1, -0.5, nu, exact=True)), jaxtt.Call(100, 3))

    up, down = (calls(jaxtt.SABR(0.3, 1, -0.5, nu, exact=True), 100, 3, 100) for nu in (0.51, 0.49))
    assert jax.grad(call)(0.5) == approx((up - down) / 0.02, rel=2e-3)


@pytest.mark.long
def test_a_fit_recovers_the_parameters():
    strikes = [60, 80, 100, 125, 150]
    vols = jaxtt.SABR(0.3, 1, -0.5, 0.6, exact=True).implied_vol(strikes, 4, 100)
    fit = jaxtt.SABR.fit(strikes, 4, vols, forwards=100, exact=True)
    assert fit.exact and [fit.alpha, fit.rho, fit.nu] == pytest.approx([0.3, -0.5, 0.6], abs=1e-3)
