"""The GPU path, as far as it can be checked without one."""

import functools
import re
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, Mesh, PartitionSpec

import jaxtt
import models
from jaxtt._core import batches, lockstep
from jaxtt._core.arrays import held
from jaxtt._core.kernels import Kernel, ready

#: Factorisations that run on a CUDA device. Any other custom call would be a callback or a host routine.
ON_DEVICE = re.compile(
    r"cusolver_(getrf|syevd|gesvdj?|geqrf|orgqr|potrf)_ffi|cu_lu_pivots_to_permutation|cu_threefry2x32_ffi|Sharding"
)


def kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxtt")]
    return {value for module in modules for value in vars(module).values() if isinstance(value, Kernel)}


def assert_runs_on_cuda(function, *arguments):
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert not [call for call in re.findall(r"custom_call @([\w.]+)", text) if not ON_DEVICE.fullmatch(call)]


def test_the_check_catches_a_host_routine():
    with pytest.raises((AssertionError, ValueError)):
        assert_runs_on_cuda(jax.jit(jnp.linalg.eigvals), jnp.eye(3))


JUMPS = {"jump_intensity": 0.1, "jump_mean": 0, "jump_vol": 0.1, "jump_corr": 0}


def use_everything():
    pair, four = jaxtt.BlackScholes([100, 90], 0.3, 0.5), models.stock_market(models.FIVE[:4])
    put, call, one = jaxtt.MinPut(100, 1), jaxtt.MinCall(100, 1), jaxtt.BlackScholes(100, 0.2)
    train = jaxtt.tt.cross(lambda i: i.sum(axis=1), (3, 3)).train
    train(np.zeros(2, int)), train.sum(), train.full(), train.norm()
    factor = {}

    def total(a):
        factor["a"] = a
        return jaxtt.tt.cross(lambda i: factor["a"] * i.sum(axis=1), (3, 3)).train.sum()

    jax.grad(total)(1.0)
    factor["a"] = 1.0  # The export traces the function again, once the gradient's tracer is dead.
    jaxtt.greeks(four, put, jaxtt.DensityTrain(), rtol=1e-2)
    jaxtt.price(models.stock_market(models.TICKERS[:8]), put, jaxtt.DensityTrain(), rtol=1e-2)
    jaxtt.price(jaxtt.Merton(100, four.vol, four.corr, **JUMPS), put, jaxtt.DensityTrain(), rtol=1e-2)
    jaxtt.revalue(pair, put, np.full((3000, 2), 100.0), rtol=1e-2, devices=jax.devices()[:1])
    jax.eval_shape(functools.partial(jaxtt.greeks, plan=jaxtt.solve(one, put).plan), one, put)
    jax.grad(jaxtt.price)(one, put)
    jaxtt.price(one, put, plan=jaxtt.solve(one, put).plan)
    jaxtt.calibrate(one, put, [8], free=["vol"])
    for method in (
        jaxtt.MonteCarlo(10),
        jaxtt.QuasiMonteCarlo(),
        jaxtt.FullGrid(4, 1),
        jaxtt.ContourTrains(4, 1, 2, 2, 2),
    ):
        jaxtt.solve(pair, call, method)
    jaxtt.price(pair, jaxtt.SpreadCall(0, 1))
    jaxtt.greeks(one, call, jaxtt.QuasiMonteCarlo(), rtol=1e-2)
    barrier = jaxtt.Barrier(put, [0.5], down=70)
    jax.grad(jaxtt.price)(four, barrier, jaxtt.Induction(), rtol=1e-2)
    jaxtt.price(models.correlated_normal(one), barrier, rtol=1e-2)
    jax.grad(jaxtt.price)(one, barrier, rtol=1e-2)
    jaxtt.price(one, jaxtt.Asian(put, [0.5, 1]), jaxtt.Induction(), rtol=1e-2)
    jaxtt.price(one, jaxtt.Autocallable([0, 1], 100, coupon=0.01), jaxtt.Induction(), rtol=1e-2)
    jaxtt.PathOption(jnp.mean, [1]).size(np.ones((1, 1)))
    use_smiles(put, barrier)
    use_variances(barrier)
    use_sheets()
    use_books(pair)
    use_rights(one, jaxtt.Bermudan(put, [0.5, 1]))
    return jaxtt.solve(models.correlated_normal(four), put, jaxtt.DensityTrain(), rtol=1e-2).plan


def use_books(pair):
    note = jaxtt.Autocallable([0.5, 1], 100, 0.02, knock_in=0.6, knock_in_dates=jaxtt.Continuous(1))
    jaxtt.exposure(jaxtt.BlackScholes(100, 0.2), note, [0.7], rtol=1e-2, paths=512)
    jaxtt.stress(pair, jaxtt.MinPut(100, 0.1), jaxtt.Scenario(time=0.2), rtol=1e-2, devices=jax.devices()[:1])
    bates = models.Bates(pd.Series({"A": 1, "B": 1}), 0.04, 1, 0.04, 0.2, -0.5, corr=0.5, **JUMPS)
    jaxtt.price(bates, jaxtt.Put(1, 1, pd.Series({"A": 1})), rtol=1e-2)
    ones, mesh = np.ones((2, 3)), batches.mesh_of(jax.devices()[:1])
    lockstep._merged(ones, ones, np.arange(2), np.ones(2, bool))
    lockstep._batch(
        lockstep._merged,
        (),
        jax.tree.structure([0, 0, 0, 0]),
        mesh,
        [ones[None], ones[None], np.zeros((1, 2), int), ones[:1, :2] > 0],
    )


def use_variances(barrier):
    heston, smile = models.heston_market([100]), jaxtt.SABR(0.3, 1, -0.5, 0.4, exact=True)
    jaxtt.solve(heston, jaxtt.Bermudan(barrier.option, [0.5, 0.75, 1]), rtol=1e-2).details.exercise(
        0.5, [90], variance=0
    )
    jaxtt.price(heston, jaxtt.Asian(barrier.option, [0.5, 1]), jaxtt.Induction(), rtol=1e-2)
    smile.implied_vol(90, 1, 100)
    model = jaxtt.LocalStochasticVolatility(100, smile, None, 0.09, 2, 0.09, 0.3, -0.5)
    jaxtt.price(model, barrier, jaxtt.Induction(), rtol=1e-2)


def use_sheets():
    model = jaxtt.Merton(100, 0.2, **JUMPS, dividend=jaxtt.Dividends([0.3], 2))
    level, dates = jaxtt.terms.asset(0, 100), jaxtt.Continuous(1)
    events = [jaxtt.Event(dates, level < 0.5, end=True), jaxtt.Event([0, 0.5], pay=level / 20, paid=1)]
    jaxtt.solve(model, jaxtt.TermSheet(events), jaxtt.Induction(), rtol=0.1)
    jaxtt.price(jaxtt.BlackScholes(100, 0.2), jaxtt.Barrier(jaxtt.Put(100, 1), dates, down=70), rtol=0.1)


def use_rights(one, bermudan):
    jaxtt.solve(one, bermudan, rtol=1e-2).details.exercise(0.5, [90])
    jaxtt.solve(one, bermudan, jaxtt.MonteCarlo(10))
    jaxtt.price(jaxtt.Merton(100, 0.2, **JUMPS), jaxtt.Bermudan(bermudan.option, [0, 0.5, 1]), rtol=1e-2)
    jaxtt.greeks(models.Displaced([100, 100], 0.2, 0.3, 0.5), models.phoenix(1, 2, issuer_call=True), rtol=1e-2)
    for model in (one, jaxtt.BlackScholes([100] * 5, 0.2, 0.3)):  # A dense array, and a train.
        plan = jaxtt.solve(model, bermudan, rtol=0.1).plan
        assert_runs_on_cuda(jax.jit(jax.grad(functools.partial(jaxtt.price, plan=plan))), model, bermudan)


def use_smiles(put, barrier):
    quoted = jaxtt.QuotedSmile([80, 100, 120], [1], [[0.26, 0.22, 0.20]], forwards=100)
    jax.eval_shape(lambda smile: smile.residuals, quoted)
    assert_runs_on_cuda(jax.jit(lambda strike: quoted.implied_vol(strike, 1, 100)), 90.0)
    jaxtt.QuotedSmile([80, 100, 120], [1], [[0.26, 0.22, 0.20]], forwards=100, extrapolation="hold")
    jaxtt.price(jaxtt.LocalVolatility(100, [quoted, 0.3], 0.5), put, rtol=1e-2)
    model = jaxtt.LocalVolatility(100, jaxtt.SABR(0.5, 0.9, -0.5, 0.4), knots=[0.3, 1])
    jaxtt.price(model, barrier, jaxtt.QuasiMonteCarlo(), rtol=1e-2)
    jax.grad(lambda spot: jaxtt.price(eqx.tree_at(lambda own: own.spot, model, spot), barrier, rtol=1e-2))(model.spot)
    plan = jaxtt.solve(model, barrier, rtol=1e-2).plan
    assert_runs_on_cuda(jax.jit(lambda model: jaxtt.greeks(model, barrier, plan=plan).gamma), model)


@pytest.mark.long
def test_every_kernel_exports_for_cuda(monkeypatch):
    calls, call = {}, Kernel.__call__

    def spy(kernel, *arguments):
        key = kernel, isinstance(arguments[0], Kernel) and arguments[0]  # An adjoint's first argument is its kernel.
        calls.setdefault(key, None)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            calls[key] = calls[key] or held(arguments)
        return call(kernel, *arguments)

    monkeypatch.setattr(Kernel, "__call__", spy)
    plan = use_everything()
    monkeypatch.undo()
    # A kernel that only ever ran inside another is exported with it.
    assert not sorted(kernel.__name__ for kernel in kernels() - {kernel for kernel, _ in calls})
    for (kernel, _), arguments in calls.items():
        if arguments:
            assert_runs_on_cuda(kernel.jitted, *ready(arguments))
    black_box = models.correlated_normal(models.stock_market(models.FIVE[:4]))
    assert_runs_on_cuda(
        jax.jit(jax.value_and_grad(lambda m: jaxtt.price(m, jaxtt.MinPut(100, 1), plan=plan))), black_box
    )


@pytest.mark.parametrize(
    ("model", "option"),
    [
        (
            jaxtt.Merton([1, 1], 0.2, 0.5, **JUMPS),
            jaxtt.NthBestPut(1, 1, n=1),
        ),
        (jaxtt.VarianceGamma([1, 1], 0.2, 0.5, nu=0.1, theta=0), jaxtt.SpreadCall(0, 1)),
        (jaxtt.Heston([1, 1], 0.04, 1, 0.04, 0.2, -0.5, corr=0.5), jaxtt.BasketPut(1, 1, 0.5)),
    ],
    ids=["Merton", "variance gamma", "Heston"],
)
def test_prices_and_gradients_export_for_cuda(model, option):
    plan = jaxtt.solve(model, option, rtol=1e-2).plan
    assert_runs_on_cuda(jax.jit(jax.value_and_grad(lambda *a: jaxtt.price(*a, plan=plan), (0, 1))), model, option)


def test_results_stay_on_the_device_of_the_inputs():
    device = jax.devices("cpu")[1]
    model, option = jaxtt.BlackScholes(jax.device_put(jnp.array([100.0]), device), 0.2), jaxtt.Call(100, 1)
    results = [
        model.corr,
        jaxtt.price(model, option),
        jaxtt.price(model, option, jaxtt.MonteCarlo(10)),
        jaxtt.price(model, option, plan=jaxtt.solve(model, option).plan),
        jax.grad(jaxtt.price)(model, option).spot,
        jaxtt.revalue(model, option, [[90], [100]]),
    ]
    assert [result.devices() for result in results] == [{device}] * len(results)


def test_derivatives_stay_there_too():
    device, option = jax.devices("cpu")[1], jaxtt.Call(100, 1)
    spot = jax.device_put(jnp.array([100.0]), device)
    plan = jaxtt.solve(jaxtt.BlackScholes(100, 0.2), option).plan
    results = [
        *jax.value_and_grad(lambda spot: jaxtt.price(jaxtt.BlackScholes(spot, 0.2), option))(spot),
        jax.grad(lambda spot: jaxtt.revalue(jaxtt.BlackScholes(100, 0.2), option, spot[None])[0])(spot),
        jax.jit(lambda spot: jaxtt.revalue(jaxtt.BlackScholes(100, 0.2), option, spot[None], plan=plan))(spot),
    ]
    assert [result.devices() for result in results] == [{device}] * len(results)


@pytest.mark.parametrize("kind", ["device", "mesh of one", "mesh of two", "explicit mesh"])
def test_scenarios_follow_the_ambient_devices(kind):
    devices = jax.devices("cpu")[:2] if kind in ("mesh of two", "explicit mesh") else jax.devices("cpu")[1:2]
    axes = (AxisType.Explicit if kind == "explicit mesh" else AxisType.Auto,)
    model = jaxtt.BlackScholes(100, 0.2)
    with jax.default_device(devices[0]) if kind == "device" else jax.set_mesh(Mesh(np.array(devices), ("x",), axes)):
        prices = jaxtt.revalue(model, jaxtt.Put(100, 1), [[90], [100]])
        assert prices.devices() == set(devices) and (2 * prices).sum() == pytest.approx(2 * (13.589108 + 7.965567))


@pytest.mark.parametrize(
    ("model", "option", "transform"),
    [
        (lambda corr: jaxtt.BlackScholes([100, 90, 95], 0.3, corr), jaxtt.MinPut(100, 1), jax.grad),
        pytest.param(
            lambda corr: jaxtt.Heston([1, 1], 0.04, 1, 0.04, 0.2, -0.5, corr=corr),
            jaxtt.BasketPut(1, 1, 0.5),
            lambda f: f,
            marks=pytest.mark.long,
        ),
    ],
    ids=["a normal law's gradient", "a black box"],
)
def test_a_plan_inside_shard_map(model, option, transform):
    plan, corrs = jaxtt.solve(model(0.5), option).plan, np.array([0.5, 0.55])
    function = jax.vmap(transform(lambda corr: jaxtt.price(model(corr), option, plan=plan)))
    mesh, rows = Mesh(np.array(jax.devices("cpu")[:2]), ("x",)), PartitionSpec("x")
    values = jax.jit(jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows))(corrs)
    unplanned = transform(lambda corr: jaxtt.price(model(corr), option))
    np.testing.assert_allclose(values, [unplanned(corr) for corr in corrs], rtol=2e-4)
