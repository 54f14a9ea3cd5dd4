"""Plans and derivatives from Sobol points, against those of the trains, which share none of their mathematics."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtt

SOBOL = jaxtt.QuasiMonteCarlo(strict=True)
TRAINS = jaxtt.Automatic([jaxtt.DensityTrain(), jaxtt.Induction()])
MARKET = {"spot": [100, 95], "corr": 0.5, "rate": 0.03, "dividend": [0.01, 0.02]}
VOL = [0.2, 0.3]
MODELS = {
    "BlackScholes": jaxtt.BlackScholes(vol=VOL, **MARKET),
    "Merton": jaxtt.Merton(vol=VOL, jump_intensity=0.6, jump_mean=-0.15, jump_vol=0.1, jump_corr=0.3, **MARKET),
    "VarianceGamma": jaxtt.VarianceGamma(vol=VOL, nu=0.3, theta=-0.2, **MARKET),
    "NormalInverseGaussian": jaxtt.NormalInverseGaussian(vol=VOL, nu=0.3, theta=-0.2, **MARKET),
    "Heston": jaxtt.Heston(v0=1, kappa=1.5, theta=1.2, vol_of_vol=1.5, rho=-0.5, vol=VOL, **MARKET),
    "LocalVolatility": jaxtt.LocalVolatility(smiles=[jaxtt.SSVI(0.3, -0.6, 0.8), 0.2], **MARKET),
}
PLAIN, PUT = MODELS["BlackScholes"], jaxtt.MinPut(100, 1)


def assert_same_greeks(model, contract, rtol=3e-3):
    found, true = jaxtt.greeks(model, contract, SOBOL, rtol=rtol), jaxtt.greeks(model, contract, TRAINS, rtol=rtol / 10)
    for name in ("price", "gamma", "theta", "parameters"):
        every = (jax.tree.leaves(getattr(each, name)) for each in (found, true, found.error, true.error))
        for one, other, error, slack in zip(*every, strict=True):
            assert np.all(abs(one - other) <= error + slack), name
    assert np.all(found.error.delta <= 20 * rtol * abs(true.delta).max())
    assert np.all(found.error.gamma <= 200 * rtol * abs(true.gamma).max())


@pytest.mark.parametrize(
    "kind", ["BlackScholes", *(pytest.param(kind, marks=pytest.mark.long) for kind in list(MODELS)[1:])]
)
def test_every_greek_is_within_its_error(kind):
    assert_same_greeks(MODELS[kind], PUT, 1e-2 if kind == "Heston" else 3e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (PLAIN, jaxtt.DigitalCall([90, 110], 1)),
        (PLAIN, jaxtt.Autocallable([0.4, 1], fixings=100, coupon=0.03, coupon_barrier=0.8, knock_in=0.7)),
        (MODELS["Merton"], jaxtt.Barrier(PUT, [0.3, 1], down=75, knock="in")),
    ],
    ids=["digital", "note", "barrier"],
)
def test_smoothing_gives_the_greeks_of_payoffs_that_jump(model, contract):
    assert_same_greeks(model, contract)


@pytest.mark.long
@pytest.mark.parametrize("kind", [jaxtt.MinPut, jaxtt.MaxPut])
def test_many_assets_integrate_their_own_moves(kind):
    rng = np.random.default_rng(0)
    model = jaxtt.BlackScholes(rng.uniform(90, 110, 12), rng.uniform(0.2, 0.4, 12), 0.5, rate=0.03)
    assert_same_greeks(model, kind(115, 1, rng.uniform(0.9, 1.1, 12)))


def test_a_plan_follows_the_parameters_under_jit_and_refuses_where_its_points_are_too_few():
    model = MODELS["VarianceGamma"]
    plan = jaxtt.solve(model, PUT, SOBOL, rtol=1e-3).plan
    moved = jaxtt.VarianceGamma([103, 90], [0.25, 0.28], 0.3, nu=0.32, theta=-0.1)
    planned = jax.jit(lambda model, rtol: jaxtt.price(model, jaxtt.MinPut(105, 1.1), plan=plan, rtol=rtol))
    assert planned(moved, 3e-3) == pytest.approx(float(jaxtt.price(moved, jaxtt.MinPut(105, 1.1))), rel=3e-3)
    assert np.isnan(planned(moved, 1e-7))
    # No draw is near this clock, so all weights are small, and so is their spread.
    assert np.isnan(planned(eqx.tree_at(lambda model: model.nu, moved, jnp.array(1e-12)), 3e-3))


def test_a_plan_on_paths_takes_other_dates_but_not_another_order_of_them():
    def barrier(last):
        return jaxtt.Barrier(PUT, [0.5, last], down=70)

    plan = jaxtt.solve(PLAIN, barrier(0.8), SOBOL, rtol=3e-3).plan
    assert jaxtt.price(PLAIN, barrier(0.6), plan=plan, rtol=5e-3) == pytest.approx(
        float(jaxtt.price(PLAIN, barrier(0.6))), rel=5e-3
    )
    assert not jaxtt.solve(PLAIN, barrier(1.0), plan=plan, rtol=5e-3).converged
    with pytest.raises(ValueError, match="other numbers of dates"):
        jaxtt.price(PLAIN, PUT, plan=plan)


def test_a_users_payoff_has_derivatives_unless_it_may_jump():
    def delta(payoff):
        option = jaxtt.PathOption(payoff, [0.5, 1])
        return jax.grad(lambda spot: jaxtt.price(jaxtt.BlackScholes(spot, 0.2), option, rtol=3e-3))(100.0)

    # A forward start is worth the spot times a call on a price of 1.
    exact = jaxtt.price(jaxtt.BlackScholes(1, 0.2), jaxtt.Call(1, 0.5), rtol=1e-6)
    assert delta(lambda path: jnp.maximum(path[1, 0] - path[0, 0], 0)) == pytest.approx(float(exact), rel=3e-2)
    for jumping in (lambda path: 1.0 * (path[1, 0] > 100), lambda path: jnp.floor(path[1, 0] / 20)):
        with pytest.raises(ValueError, match="its payoff may jump"):
            delta(jumping)


def test_what_no_sample_can_show_is_refused():
    def slope(model_at, at, option=PUT):
        return jax.grad(lambda value: jaxtt.price(model_at(value), option, SOBOL, rtol=1e-2))(at)

    with pytest.raises(jaxtt.ConvergenceError, match="jump_intensity"):
        slope(
            lambda rate: jaxtt.Merton(
                [100, 95], VOL, 0.5, jump_intensity=rate, jump_mean=-0.3, jump_vol=0.1, jump_corr=0
            ),
            0.0,
        )
    # These two never move together, so nothing smooths the digital.
    with pytest.raises(jaxtt.ConvergenceError, match="spot"):
        slope(lambda spot: jaxtt.BlackScholes(spot, 0.2, -1), np.array([100.0, 100.0]), jaxtt.DigitalCall(90, 1))
    # The variance that a lower correlation would add lies along the common move, which no draw feels here.
    with pytest.raises(jaxtt.ConvergenceError, match="corr"):
        slope(lambda corr: jaxtt.BlackScholes([100, 95], VOL, corr), -1.0)
    with pytest.raises(jaxtt.ConvergenceError, match="vol"):
        slope(lambda vol: jaxtt.BlackScholes(100, vol), 0.0)
    with pytest.raises(ValueError, match="only gammas"):
        jax.hessian(lambda vol: jaxtt.price(jaxtt.BlackScholes([100, 95], vol, 0.5), PUT, SOBOL, rtol=1e-2))(0.2)


@pytest.mark.long
def test_singular_correlations_leave_deltas_and_vegas():
    def price(spot, vol, method, rtol):
        return jaxtt.price(jaxtt.BlackScholes(spot, vol, 1.0), PUT, method, rtol=rtol)

    at = np.array([100.0, 95.0]), np.array(VOL)
    found, true = (jax.grad(price, (0, 1))(*at, *way) for way in ((SOBOL, 1e-3), (jaxtt.DensityTrain(), 1e-4)))
    for one, other in zip(found, true, strict=True):
        assert np.all(abs(one - other) < 1e-2 * abs(other).max())
