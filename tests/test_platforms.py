"""What changes on an accelerator, tried on a CPU that is taken for one; and faults of processes and compilers."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl
from jax.experimental.compilation_cache import compilation_cache

import jaxtt
import models
from jaxtt._core import batches, compiler, lockstep, threads
from jaxtt._core.kernels import kernel

from .helpers import traffic


def accelerate(monkeypatch):
    monkeypatch.setattr(batches, "platform_of", lambda *_: "gpu")


@pytest.mark.parametrize("has_jumps", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_baskets_block_is_not_charged_as_work(monkeypatch, has_jumps):
    model = models.stock_market(models.TICKERS[:14])
    if has_jumps:
        jumps = {"jump_intensity": 0.1, "jump_mean": -0.1, "jump_vol": 0.05, "jump_corr": 0.5}
        model = jaxtt.Merton(model.spot, model.vol, model.corr, **jumps)
    option = jaxtt.BasketPut(np.linspace(90, 110, 21), 1, 1 / 14)
    on_cpu = jaxtt.solve(model, option, rtol=1e-3)
    accelerate(monkeypatch)
    found = jaxtt.solve(model, option, rtol=1e-3)
    assert found.converged and found.statistics.method == on_cpu.statistics.method
    assert found.statistics.evaluations == on_cpu.statistics.evaluations
    np.testing.assert_allclose(found.price, on_cpu.price, rtol=1e-12)


@pytest.mark.long
def test_sampling_takes_the_same_points_in_larger_blocks(monkeypatch):
    model, option = models.stock_market(), jaxtt.MinPut(100, 1)
    on_cpu = jaxtt.solve(model, option, jaxtt.QuasiMonteCarlo(), rtol=5e-5)
    few, blocks = jaxtt.solve(model, option, jaxtt.QuasiMonteCarlo(), rtol=1e-2), int(on_cpu.plan._scheme.points.blocks)
    accelerate(monkeypatch)
    found = jaxtt.solve(model, option, jaxtt.QuasiMonteCarlo(), rtol=5e-5)
    assert found.statistics.evaluations == on_cpu.statistics.evaluations > 1 << 18
    assert found.price == pytest.approx(float(on_cpu.price), rel=1e-12)
    assert (
        jaxtt.solve(model, option, jaxtt.QuasiMonteCarlo(), rtol=1e-2).statistics.evaluations
        == few.statistics.evaluations
    )
    assert found.plan._scheme.points.blocks == blocks / 32 >= 1  # Memory allows no more on 20 assets.


def test_a_small_problem_is_not_sampled_and_a_large_one_sends_its_points_once(monkeypatch):
    accelerate(monkeypatch)
    assert jaxtt.solve(jaxtt.BlackScholes(100, 0.2), jaxtt.Put(100, 1)).statistics.method == "DensityTrain"
    market, put = models.stock_market(models.TICKERS), jaxtt.MinPut(100, 1)
    first = jaxtt.solve(market, put, rtol=3e-4)
    with traffic(monkeypatch) as counts:
        assert jaxtt.price(market, put, rtol=3e-4) == first.price and first.statistics.method == "QuasiMonteCarlo"
    assert 0 < counts["numbers"] < 1000


def test_limits_follow_the_platform_unless_they_are_given(monkeypatch):
    accelerate(monkeypatch)
    assert jaxtt.Induction()._limits.work > 10 * jaxtt.Limits().work
    assert jaxtt.Induction(limits=jaxtt.Limits())._limits == jaxtt.Limits()


@pytest.mark.long
def test_scenarios_and_the_directions_of_a_gamma_are_batched(monkeypatch):
    model = jaxtt.LocalVolatility([100, 95], [jaxtt.SSVI(0.25, -0.6, 1), 0.3], 0.5)
    note = jaxtt.Autocallable([0.5, 1], [100, 95], 0.03, 0.7, 1, 0.6)
    choice = jaxtt.Event([0.5], pay=0.9 * jaxtt.terms.asset(0, 100), end=True, choice="holder")
    sheet = jaxtt.TermSheet([choice, jaxtt.Event([1], jaxtt.terms.worst([100, 95]) > 0.7, 1)])
    spots, names, batch = np.linspace(0.9, 1.1, 5)[:, None] * np.array([[100, 95]]), [], lockstep._batch

    def results():
        with jax.default_device(jax.devices()[0]):
            return jaxtt.revalue(model, note, spots, rtol=1e-3), jaxtt.greeks(model, sheet, rtol=1e-2).gamma

    def noted(function, *rest):
        names.append((function.__name__, len(rest[-1][0])))
        return batch(function, *rest)

    on_cpu, noted.prepare = results(), batch.prepare
    accelerate(monkeypatch)
    monkeypatch.setattr(lockstep, "_batch", noted)
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, rtol=1e-8), results(), on_cpu)
    assert {("_retreat", 4), ("_second_order", 4)} <= set(names)


@pytest.mark.long
def test_a_crowd_of_notes_shares_one_width_and_one_ample_grid(monkeypatch):
    """On a CPU these take grids of several sizes."""
    model, shapes, prepare = jaxtt.BlackScholes(100, 0.3), [], lockstep._batch.prepare
    book = [jaxtt.Autocallable(np.arange(1, n + 2) / 4, 100, 0.02, 0.7, 1, 0.6) for n in range(1, 20)]

    def noted(function, *rest):
        if function.__name__ == "_advance":
            shapes.append(rest[-1][-1].shape)
        prepare(function, *rest)

    alone = [jaxtt.solve(model, each, rtol=1e-3) for each in book]
    accelerate(monkeypatch)
    monkeypatch.setattr(lockstep._batch, "prepare", noted)
    together = jaxtt.price_book(model, book, rtol=1e-3, devices=jax.devices()[:1])
    np.testing.assert_allclose(together, [each.price for each in alone], rtol=1e-3)
    assert [shape[0] for shape in shapes] == [16, 16]  # A fine pass and a coarse one.


def test_blas_is_restored_when_solves_overlap():
    def counts():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    begun, ended = [threading.Event() for _ in range(2)], threading.Event()

    def solve(number, until):
        with threads.solving():
            begun[number].set()
            until.wait()

    before = threads._set_threads([2] * 9)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(solve, 0, begun[1])
        begun[0].wait()
        second = pool.submit(solve, 1, ended)
        first.result()
        during = counts()
        ended.set()
        second.result()
        after = counts()
    threads._set_threads(before)
    assert (during, after) == ({1}, {2})


def test_an_unknown_option_of_xla_is_left_out(monkeypatch):
    monkeypatch.setitem(compiler._ON_CPU, "xla_cpu_no_such_option", True)
    monkeypatch.setattr(compiler, "_REFUSED", set())
    with jax.default_device(jax.devices("cpu")[0]):
        assert kernel()(lambda x: 2 * x)(np.ones(())) == 2
    assert {"xla_cpu_no_such_option"} == compiler._REFUSED


def test_a_damaged_cache_is_repaired(tmp_path):
    def twice():
        jaxtt.keep_kernels(tmp_path)
        return kernel()(lambda x: 2 * x)(np.ones(()))

    (tmp_path / "notes-cache").write_text("the user's own")
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    try:
        twice()
        (entry,) = tmp_path.glob("jit*-cache")
        entry.write_bytes((whole := entry.read_bytes())[:100])
        with warnings.catch_warnings(action="error"):
            assert twice() == 2
        assert len(entry.read_bytes()) > len(whole) / 2 and (tmp_path / "notes-cache").exists()
    finally:
        jax.config.update("jax_compilation_cache_dir", None)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)
        compilation_cache.reset_cache()


@pytest.mark.long
def test_hestons_sampled_gradient_with_a_still_variance():
    def price(vol_of_vol, contract, method=None, rtol=1e-3):
        return jaxtt.price(jaxtt.Heston(100, 0.04, 1.5, 0.04, vol_of_vol, -0.6), contract, method, rtol=rtol)

    put = jaxtt.Put(90, 1)
    exact = (price(1e-4, put, rtol=1e-9) - price(0.0, put, rtol=1e-9)) / 1e-4
    assert jax.grad(price)(0.0, put, jaxtt.QuasiMonteCarlo()) == pytest.approx(float(exact), rel=1e-2)
