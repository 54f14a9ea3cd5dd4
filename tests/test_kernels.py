"""What is compiled, what is kept, and how often the host waits for the device."""

import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from jax.experimental.compilation_cache import compilation_cache

import jaxtt
import models
from experiments.reliability.oracles.references import reference
from jaxtt._core import compiler, kernels

from .helpers import assert_near, compilations, market, traffic
from .test_dynamics import EXTRA, plain

ONE, FIVE, PUT = jaxtt.BlackScholes(100, 0.2), models.stock_market(models.FIVE), jaxtt.MinPut(100, 1)


@pytest.fixture
def empty_cache(monkeypatch):
    monkeypatch.setattr(kernels, "_CACHE", kernels._Cache())


def test_ladders_of_similar_length_share_all_kernels():
    pair = market([100, 90], [0.2, 0.3], 0.5)
    model, strikes = pair.model(), np.linspace(80, 120, 8)
    plan = jaxtt.solve(model, PUT).plan

    def everything(strike):
        option = jaxtt.MinPut(strike, 1)
        sampled = [jaxtt.price(model, option, method) for method in (jaxtt.MonteCarlo(99), jaxtt.QuasiMonteCarlo())]
        prices = jaxtt.price(model, option), jaxtt.price(model, option, plan=plan), *sampled
        return jax.device_get((*prices, jaxtt.greeks(model, option).gamma))

    whole = everything(strikes)
    with compilations() as compiled:
        parts = everything(strikes[:5]), everything(strikes[:6].reshape(2, 3))
    assert not compiled
    np.testing.assert_allclose(whole[0], [reference(pair, jaxtt.MinPut(each, 1))[0] for each in strikes], rtol=1e-4)
    for all_, five, six in zip(whole, *parts, strict=True):
        assert_near(five, all_[:5], 2e-4)
        assert_near(six, all_[:6].reshape(2, 3, *all_.shape[1:]), 2e-4)


def test_a_padded_ladder_has_the_derivatives_of_its_own_strikes():
    def prices(strikes):
        return jaxtt.price(ONE, jaxtt.Put(strikes, 1))

    strikes = np.array([90.0, 100, 110])
    exact = jax.scipy.stats.norm.cdf(np.log(strikes / 100) / 0.2 + 0.1)
    np.testing.assert_allclose(jax.jacrev(prices)(strikes), np.diag(exact), atol=1e-12)


class Quanto(jaxtt.BlackScholes):
    def carry(self, maturity):
        return super().carry(maturity) - 0.01 * maturity


def test_a_new_payoff_or_model_compiles_no_cross_and_no_contraction(empty_cache):
    def solve(model, option):
        assert jaxtt.solve(model, option, rtol=1e-5).statistics.rank == 16

    with compilations() as first:
        solve(FIVE, PUT)
    with compilations() as later:
        solve(FIVE, jaxtt.MaxCall(80, 1))
        solve(Quanto(FIVE.spot, FIVE.vol, FIVE.corr), PUT)
    assert {"jit(_cross_normal)", "jit(_expect)"} <= set(first)
    assert set(later) <= {"jit(expand_laws)", "jit(_read)"}


def test_the_cache_drops_the_least_recently_used_and_leaves_the_users_alone(empty_cache, monkeypatch):
    monkeypatch.setattr(kernels._CACHE, "capacity", 3.5 * compiler._BYTES)
    ours, theirs, client = kernels.kernel()(lambda x: x + 1), jax.jit(jnp.cos), jax.devices()[0].client
    theirs(1.0)

    def live_after(sizes):
        for size in sizes:
            ours(np.ones(size)), ours(np.ones(1))
        gc.collect()
        return len(client.live_executables())

    assert live_after(range(2, 6)) == live_after(range(6, 30))
    with compilations() as compiled:
        theirs(1.0), ours(np.ones(1)), ours(np.ones(29))
        assert not compiled
        ours(np.ones(2))
        assert len(compiled) == 1


def test_the_same_bits_cold_warm_and_once_everything_was_dropped(empty_cache, monkeypatch):
    prices = [float(jaxtt.price(FIVE, PUT)) for _ in range(2)]
    monkeypatch.setattr(kernels, "_CACHE", kernels._Cache())
    monkeypatch.setattr(kernels._CACHE, "capacity", 0)
    assert prices == [float(jaxtt.price(FIVE, PUT))] * 2


def test_threads_may_share_a_cold_cache(empty_cache):
    def value(strike):
        with jax.default_device(jax.devices("cpu")[strike % 2]):
            price = jaxtt.price(jaxtt.BlackScholes(100, 0.2), jaxtt.Put(strike, 1))
        return float(price), price.device.id

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(value, range(96, 104)))
    assert found == list(map(value, range(96, 104))) and [place for _, place in found] == [0, 1] * 4


def test_a_compilation_that_fails_in_its_thread_raises_and_is_not_kept(empty_cache, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        patch.setattr(
            jax.stages.Lowered,
            "compile",
            lambda self, _, real=jax.stages.Lowered.compile: real(self, {"no_such_option": 1}),
        )
        jaxtt.price(ONE, PUT)
    assert jaxtt.price(ONE, PUT) == pytest.approx(7.965567)


def test_the_size_of_a_program_counts_each_trip_of_a_loop():
    size = compiler.Size.of(jax.make_jaxpr(lambda x: jax.lax.map(lambda row: jnp.sin(row) + row, x))(np.ones((7, 3))))
    assert size == (2, 2 * 7 * 3, False)


def test_a_second_calibration_compiles_nothing():
    def fit(quotes):
        return jaxtt.calibrate(ONE, jaxtt.Call([80, 100], 1), quotes, free=["vol"])

    fit([21.5, 7.8])
    with compilations() as compiled:
        assert fit([23.0, 11.0]).converged
    assert not compiled


def test_blas_has_one_thread_during_a_solve_and_gets_the_others_back():
    def threads():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    class Nosy(jaxtt.DensityTrain):
        def solve(self, problem):
            jaxtt.price(ONE, PUT)
            raise LookupError(threads())

    jaxtt.price(ONE, PUT)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(LookupError, match=r"\{1\}"):
            jaxtt.price(ONE, PUT, Nosy())
        assert threads() == before == {2}


@pytest.mark.parametrize("option", [PUT, jaxtt.MaxCall(100, 0.25)], ids=["bounded", "growing"])
@pytest.mark.parametrize("kind", EXTRA)
def test_a_warm_price_waits_for_the_device_at_most_four_times(kind, option, monkeypatch):
    model = plain(kind).model()
    jaxtt.price(model, option)
    with traffic(monkeypatch) as counts:
        jaxtt.price(model, option)
    assert 1 <= counts["trips"] <= 4
    assert 1 <= counts["uploads"] <= 100


def test_kernels_are_kept_on_disk(empty_cache, tmp_path):
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before, hits = [getattr(jax.config, name) for name in names], []

    def note(event, **_):
        hits.extend([event] * event.endswith("cache_hits"))

    jax.monitoring.register_event_listener(note)
    try:
        jaxtt.keep_kernels(tmp_path / "new" / "folder")
        first = jaxtt.price(ONE, PUT)
        kernels._CACHE = kernels._Cache()
        assert not hits and jaxtt.price(ONE, PUT) == first and len(hits) >= 3
    finally:
        jax.monitoring.unregister_event_listener(note)
        for name, value in zip(names, before, strict=True):
            jax.config.update(name, value)
        compilation_cache.reset_cache()
    with pytest.raises(ValueError, match="folder must be"):
        jaxtt.keep_kernels(None)


@pytest.mark.parametrize("is_running", [True, False])
def test_the_garbage_collector_rests_in_a_trace_and_is_left_as_it_was(is_running):
    seen = []

    @kernels.kernel()
    def failing(x):
        seen.append(gc.isenabled())
        raise ZeroDivisionError

    (gc.enable if is_running else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            failing(np.ones(2))
        assert seen == [False] and gc.isenabled() == is_running
    finally:
        gc.enable()
