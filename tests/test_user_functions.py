"""A user's function is never answered from a stale compilation, and an unchanged one compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxtt
from experiments.reliability.oracles.oracles import black
from jaxtt.tt import cross

from .helpers import compilations

CALL = jaxtt.Call(100, 1)
SCRIPT = {}


def drifting(params, u, maturity):
    return maturity * (1j * u[..., 0] * (SCRIPT["rate"] - 0.02) - 0.02 * u[..., 0] ** 2)


def exact(rate):
    return np.exp(-0.05) * black(100 * np.exp(rate), 100, 0.2, 1)


def test_a_log_cf_follows_the_scripts_variables():
    SCRIPT["rate"] = 0.01
    model = jaxtt.CustomModel(100, drifting, rate=0.05)
    early = jaxtt.solve(model, CALL)
    assert early.price == pytest.approx(8.10264, rel=1e-4)
    SCRIPT["rate"] = 0.05
    assert jaxtt.price(model, CALL) == pytest.approx(10.45058, rel=1e-4)
    assert jaxtt.price(model, CALL, plan=early.plan) == pytest.approx(10.45058, rel=1e-4)
    with compilations() as count:
        again = jaxtt.CustomModel(100, lambda *arguments: drifting(*arguments), rate=0.05)
        assert float(jaxtt.price(again, CALL)) == float(jaxtt.price(model, CALL))
    assert not count
    SCRIPT["rate"] = 0.01
    assert jaxtt.price(model, CALL, plan=early.plan) == pytest.approx(8.10264, rel=1e-4)


def test_an_array_changed_in_place_and_a_change_in_the_last_digits():
    method, rates = jaxtt.FullGrid(80, 0.7, 4), np.array([0.01])
    SCRIPT["rate"] = rates
    model = jaxtt.CustomModel(100, drifting, rate=0.05)
    first = jaxtt.price(model, CALL, method)
    rates += 1e-12
    assert (jaxtt.price(model, CALL, method) - first) / 1e-12 == pytest.approx(
        np.exp(-0.04) * 100 * ndtr(0.15), rel=0.05
    )


def test_gradients_reach_what_a_log_cf_closes_over():
    def value(rate):
        SCRIPT["rate"] = rate
        return jaxtt.price(jaxtt.CustomModel(100, drifting, rate=0.05), CALL)

    assert jax.grad(value)(0.05) == pytest.approx((exact(0.05 + 1e-6) - exact(0.05 - 1e-6)) / 2e-6, rel=1e-4)


class Capped(jaxtt.Call):
    def pays(self, prices):
        return jnp.minimum(super().pays(prices), SCRIPT["cap"])


class Quanto(jaxtt.BlackScholes):
    def carry(self, maturity):
        return super().carry(maturity) + SCRIPT["drift"] * maturity


def test_the_hooks_of_a_subclass_follow_them_too():
    model, method = jaxtt.BlackScholes(100, 0.2), jaxtt.QuasiMonteCarlo()
    for SCRIPT["cap"], SCRIPT["drift"] in ((5.0, 0.0), (20.0, -0.04)):
        spread = black(100, 100, 0.2, 1) - black(100, 100 + SCRIPT["cap"], 0.2, 1)
        assert jaxtt.price(model, Capped(100, 1), method, rtol=1e-3) == pytest.approx(spread, rel=1e-3)
        assert jaxtt.price(Quanto(100, 0.2, rate=0.05), CALL) == pytest.approx(exact(0.05 + SCRIPT["drift"]), rel=1e-8)
    with compilations() as count:
        jaxtt.price(Quanto(101, 0.3, rate=0.05), CALL)
    assert not count


def test_a_hook_cannot_hide_a_value_that_is_differentiated():
    def value(drift):
        SCRIPT["drift"] = drift
        return jaxtt.price(Quanto(100, 0.2), CALL)

    with pytest.raises(ValueError, match="Keep that value in a field"):
        jax.grad(value)(0.01)


def test_a_cross_follows_the_scripts_variables():
    def f(indices):
        return jnp.exp(-SCRIPT["a"] * jnp.sum((indices + 0.5) / 8, axis=1) ** 2)

    for SCRIPT["a"], mean in ((1.0, 0.183376), (2.0, 0.074562)):
        assert cross(f, (8, 8, 8)).train.sum() / 512 == pytest.approx(mean, abs=1e-6)
    with compilations() as count:
        cross(f, (8, 8, 8))
    assert not count


def on_the_host(indices):
    return np.exp(-SCRIPT["a"] * np.asarray(indices).sum(axis=1))


@pytest.mark.parametrize(
    "f",
    [
        lambda i: jax.lax.fori_loop(0, 2, lambda _, x: x * jnp.exp(-SCRIPT["a"] * i.sum(axis=1) / 2), jnp.ones(len(i))),
        lambda i: jax.lax.cond(
            i.min() >= 0, lambda: jax.nn.relu(jnp.exp(-SCRIPT["a"] * i.sum(axis=1))), lambda: 0.0 * i[:, 0]
        ),
        lambda i: jax.pure_callback(on_the_host, jax.ShapeDtypeStruct((len(i),), float), i),
    ],
    ids=["in a loop", "in a branch", "in a callback"],
)
def test_wherever_the_function_reads_them(f):
    for SCRIPT["a"] in (1.0, 2.0):
        assert cross(f, (5,)).train.sum() == pytest.approx(np.exp(-SCRIPT["a"] * np.arange(5)).sum())
    with compilations() as count:
        cross(f, (5,))
    assert not count


def test_calibrate_lets_an_error_in_a_log_cf_through(monkeypatch):
    def log_cf(params, u, maturity):
        if SCRIPT["broken"]:
            raise ValueError("the user's own")
        return -params["variance"] * maturity / 2 * (u**2 + 1j * u).sum(axis=-1)

    from jaxtt._api.calibrate import _Search

    def run(self, run=_Search.run):
        SCRIPT["broken"] = True
        with jax.disable_jit():  # So the function is called again, as it would be for a new shape.
            return run(self)

    SCRIPT["broken"] = False
    monkeypatch.setattr(_Search, "run", run)
    with pytest.raises(ValueError, match="the user's own"):
        jaxtt.calibrate(jaxtt.CustomModel(100, log_cf, {"variance": 0.09}), CALL, [8.0], free=["variance"])
