"""Plans under jit, vmap and scan, and scenarios."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtt
import models
from experiments.reliability.oracles.references import reference
from jaxtt._api import revalue as _revalue

from .helpers import market, one_factor_corr

OPTION, VOL = jaxtt.MinPut(100, 1), np.array([0.2, 0.3, 0.25, 0.35])
BASE = market([100] * 4, VOL, loadings=[0.6, 0.5, 0.7, 0.4])


@pytest.fixture(scope="module")
def plan():
    return jaxtt.solve(BASE.model(), OPTION).plan


@pytest.fixture(scope="module")
def planned(plan):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def value(spot, vol, corr):
        return jaxtt.price(jaxtt.BlackScholes(spot, vol, corr, 0.03), OPTION, plan=plan)

    return value


@pytest.mark.parametrize("seed", range(4))
def test_one_compilation_follows_every_parameter(planned, seed):
    rng = np.random.default_rng(seed)
    moved = market(
        rng.uniform(85, 115, 4), VOL * rng.uniform(0.7, 1.3, 4), loadings=BASE.loadings + rng.uniform(-0.1, 0.1, 4)
    )
    value = planned(moved.spot, moved.params["vol"], moved.params["corr"])
    assert value == pytest.approx(reference(moved, OPTION)[0], rel=1e-4)


def test_a_plan_too_far_from_home_gives_nan_or_an_error(plan, planned):
    far = market([100] * 4, VOL, loadings=[0.998] * 4)
    assert np.isnan(planned(far.spot, VOL, far.params["corr"]))
    with pytest.raises(jaxtt.ConvergenceError, match="too far from where it was made"):
        jaxtt.price(far.model(), OPTION, plan=plan)


def test_invalid_parameters_under_jit_give_nan(planned):
    assert np.isnan(planned(BASE.spot, -VOL, BASE.params["corr"]))
    assert np.isnan(planned(BASE.spot, VOL, 2 * BASE.params["corr"]))


def test_vmap_and_scan_with_a_plan_first_read_inside():
    solution, vols = jaxtt.solve(jaxtt.BlackScholes(100, 0.2), jaxtt.Put(100, 1)), jnp.array([0.1, 0.2, 0.4])

    def value(vol):
        return jaxtt.price(jaxtt.BlackScholes(100, vol), jaxtt.Put(100, 1), plan=solution.plan)

    exact = [reference(market([100], float(vol), rate=0), jaxtt.Put(100, 1))[0] for vol in vols]
    np.testing.assert_allclose(jax.lax.scan(lambda _, vol: (None, value(vol)), None, vols)[1], exact)
    np.testing.assert_allclose(jax.vmap(value)(vols), exact)


def test_without_a_plan_the_error_shows_the_two_lines(plan):
    for transformed in (
        jax.jit(jaxtt.price),
        lambda m, o: jax.vmap(lambda k: jaxtt.price(m, jaxtt.MinPut(k, 1)))(o.strike[None]),
    ):
        with pytest.raises(ValueError, match=r"plan = jaxtt.solve\(model, option\).plan\n.*plan=plan"):
            transformed(BASE.model(), OPTION)
    with pytest.raises(ValueError, match="plan was made for BlackScholes on 4"):
        jaxtt.price(jaxtt.BlackScholes([1, 2], 0.2, 0), OPTION, plan=plan)


def test_a_black_box_plan_is_right_or_refuses():
    def plain(intensity, eta_down):
        return market([100], 0.1, kind="kou", jump_intensity=intensity, p_up=0.3, eta_up=20, eta_down=eta_down)

    option = jaxtt.Put(95, 0.25)
    plan, verdicts = jaxtt.solve(plain(1, 20).model(), option).plan, []
    for moved in (plain(1.2, 18), plain(0, 20), plain(5, 10), plain(0.01, 1.5), plain(1, 1)):
        solution = jaxtt.solve(moved.model(), option, plan=plan)
        verdicts.append(solution.converged)
        assert not solution.converged or solution.price == pytest.approx(
            reference(moved, option)[0], rel=1e-4, abs=1e-4
        )
    assert verdicts[0] and not all(verdicts)


def test_a_basket_plan_refuses_weights_of_another_sign():
    model = jaxtt.BlackScholes([100, 90], 0.2, 0.3)
    plan = jaxtt.solve(model, jaxtt.BasketCall(50, 1, [0.5, 0.5])).plan
    assert not jaxtt.solve(model, jaxtt.BasketCall(50, 1, [1, -0.5]), plan=plan).converged


def test_a_plan_for_another_payoff_serves_if_it_can_and_is_named_if_not():
    model = jaxtt.BlackScholes([100, 90], 0.2, 0.3)
    plan, other = jaxtt.solve(model, OPTION).plan, jaxtt.MaxPut(100, 1)
    assert jaxtt.price(model, other, plan=plan) == pytest.approx(
        reference(market([100, 90], 0.2, 0.3, rate=0), other)[0]
    )
    with pytest.raises(jaxtt.ConvergenceError, match="made for a MinPut, and this is a BasketPut"):
        jaxtt.price(model, jaxtt.BasketPut(100, 1, 0.5), plan=plan)


def test_the_audit_of_a_shortcut_takes_every_assets_extremes():
    spots = np.exp(np.random.default_rng(0).standard_normal((5000, 40)))
    rows = set(_revalue.audit_rows(spots))
    assert rows >= {*spots.argmin(axis=0), *spots.argmax(axis=0), 0, 4999}


def test_a_shortcut_that_fails_its_audit_is_dropped():
    class Careless(jaxtt.DensityTrain):
        def scenarios(self, scheme, problem, spots, mesh):
            return np.ones((len(spots), 1))

    prices = jaxtt.revalue(jaxtt.BlackScholes(100, 0.2), jaxtt.Put(100, 1), np.full((3000, 1), 100), Careless())
    np.testing.assert_allclose(prices, 7.965567, rtol=1e-6)


def test_many_scenarios_are_each_within_tolerance_and_sharded(monkeypatch):
    sizes, direct = [], _revalue._direct
    monkeypatch.setattr(_revalue, "_direct", lambda *args: sizes.append(len(args[5])) or direct(*args))
    spots = 100 * np.exp(0.1 * np.random.default_rng(0).standard_normal((4000, 4)))
    prices = jaxtt.revalue(BASE.model(), OPTION, spots)
    rows = [*range(7, 4000, 200), *spots.argmin(axis=0), spots.min(axis=1).argmax()]
    exact = [reference(BASE._replace(spot=spots[row]), OPTION)[0] for row in rows]
    np.testing.assert_allclose(np.asarray(prices)[rows], exact, rtol=1e-4)
    assert prices.sharding.device_set == set(jax.local_devices())
    assert sum(sizes) < 200, "the surface should price nearly all"


def test_scenarios_of_a_basket_by_the_surface():
    plain, option = market([100, 90], [0.3, 0.4], 0.5), jaxtt.BasketCall(95, 1, 0.5)
    spots = plain.spot * np.exp(0.05 * np.random.default_rng(0).standard_normal((3001, 2)))
    prices = np.asarray(jaxtt.revalue(plain.model(), option, spots, devices=jax.devices()[:1]))
    exact = [reference(plain._replace(spot=spot), option)[0] for spot in spots[::150]]
    np.testing.assert_allclose(prices[::150], exact, rtol=1e-4)


def test_scenarios_are_differentiable_under_a_black_box():
    normal, option = jaxtt.BlackScholes(100, 0.2), jaxtt.Put([90, 100], 1)
    model, spots = models.correlated_normal(normal), np.array([[20.0], [100], [130]])
    deltas = jax.grad(lambda spots: jaxtt.revalue(model, option, spots, rtol=1e-6)[:, 1].sum())(spots)
    np.testing.assert_allclose(deltas, jax.scipy.stats.norm.cdf(np.log(spots / 100) / 0.2 + 0.1) - 1, atol=1e-6)


def test_scenarios_refuse_a_plan_that_does_not_hold(plan):
    far = jaxtt.BlackScholes(100, VOL, one_factor_corr([0.998] * 4))
    with pytest.raises(jaxtt.ConvergenceError, match="2 scenarios miss"):
        jaxtt.revalue(far, OPTION, np.full((2, 4), 100), plan=plan, devices=jax.devices()[:1])
