"""Contracts on some of a market's assets, and whole books of them."""

import pickle
from concurrent.futures import Future, ThreadPoolExecutor
from time import sleep

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtt
import models
from jaxtt import Scenario
from jaxtt._core import lockstep
from jaxtt.terms import asset

from .helpers import compilations

SPOT = pd.Series({"A": 100.0, "B": 50, "C": 80, "D": 20})
VOL, NAMES = pd.Series([0.2, 0.3, 0.25, 0.35], SPOT.index), ["C", "A"]
CORR = pd.DataFrame(0.3 + 0.05 * np.add.outer(range(4), range(4)), SPOT.index, SPOT.index).mask(np.eye(4) > 0, 1)
MARKET = jaxtt.BlackScholes(SPOT, VOL, CORR, rate=0.03, dividend=0.01)
HERE = jax.local_devices()[:1]


def note(names, count=4, coupon=0.02, **terms):
    return jaxtt.Autocallable(np.arange(1, count + 1) / 4, 1.02 * SPOT[list(names)], coupon, 0.7, 1, 0.6, **terms)


def put(names):
    return jaxtt.MinPut(1, 1, 1 / SPOT[list(names)])


BOOK = {"long": note("CA", 6, issuer_call=True), "short": note("BD", issuer_call=True), "put": put("AD"), "b": put("B")}
POSITIONS = {"put": -3, "long": 10, "b": 0.5, "short": -4}


def built(names):
    """Each kind of model on these assets."""
    spot, vol, corr = SPOT[names], VOL[names], CORR.loc[names, names]
    dividends = pd.Series(
        {"A": jaxtt.Curve([1], [0.02]), "B": 0.01, "C": jaxtt.Dividends([0.4], proportional=0.02), "D": 0}
    )
    jumps = {"jump_intensity": 0.5, "jump_mean": -vol / 3, "jump_vol": vol / 2, "jump_corr": 0.4}
    return {
        "Merton": lambda: jaxtt.Merton(spot, vol, corr, rate=0.03, dividend=dividends[names], **jumps),
        "smiles": lambda: jaxtt.LocalVolatility(
            spot, vol.map(lambda each: jaxtt.SSVI(each, -0.5, 0.8)), corr, knots=[1, 2, 3, 4]
        ),
        "Bates": lambda: models.Bates(spot, 1, 2, 1, 0.5, -vol, corr=corr, vol=vol, **jumps),
        "custom": lambda: jaxtt.CustomModel(spot, normal, {"cov": corr * np.outer(vol, vol)}),
    }


def normal(params, u, maturity):
    return -maturity / 2 * (((u @ params["cov"]) * u).sum(axis=-1) + 1j * u @ params["cov"].diagonal())


@pytest.mark.parametrize("kind", ["Merton", "smiles", "custom", pytest.param("Bates", marks=pytest.mark.long)])
def test_a_contract_is_priced_on_the_assets_that_it_names(kind):
    whole, own = (jaxtt.price(built(names)[kind](), put(NAMES), rtol=1e-3) for names in (list(SPOT.index), NAMES))
    assert whole == pytest.approx(float(own), rel=1e-9)


@pytest.mark.long
def test_its_derivatives_in_the_others_are_zero():
    own = jaxtt.greeks(jaxtt.BlackScholes(SPOT[NAMES], VOL[NAMES], 0.4, 0.03, 0.01), put(NAMES))
    whole, gradient = jaxtt.greeks(MARKET, put(NAMES)), jax.grad(jaxtt.price)(MARKET, put(NAMES))
    pairs = np.ix_([2, 0], [2, 0])
    np.testing.assert_allclose(whole.delta, [own.delta[1], 0, own.delta[0], 0])
    np.testing.assert_allclose(whole.gamma[pairs], own.gamma)
    assert whole.correlation[0, 2] == pytest.approx(float(own.correlation[0, 1])) and not whole.correlation[1].any()
    assert whole.labels == MARKET.labels and np.count_nonzero(whole.error.vega) == 2
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, rtol=1e-3), whole.parameters, gradient)


def test_scenarios_plans_and_fits_take_it_too():
    option, lower = put(NAMES), pd.DataFrame([0.9 * SPOT])
    exact = jaxtt.price(jaxtt.BlackScholes(0.9 * SPOT, VOL, CORR, 0.03, 0.01), option)
    for spots in (lower, lower[["A", "C"]]):
        assert jaxtt.revalue(MARKET, option, spots)[0] == pytest.approx(float(exact), rel=2e-4)
    plan, price = jaxtt.solve(MARKET, option).plan, jaxtt.price(MARKET, option)
    assert jax.jit(lambda model: jaxtt.price(model, option, plan=plan))(MARKET) == pytest.approx(float(price), rel=2e-4)
    options = [put("A"), put("C")]
    start = jaxtt.BlackScholes(SPOT, 0.4, CORR, 0.03, 0.01)
    fit = jaxtt.calibrate(start, options, jaxtt.price_book(MARKET, options), free=["vol"])
    np.testing.assert_allclose(fit.model.vol, [0.2, 0.4, 0.25, 0.4], atol=1e-3)


def test_a_sheet_with_a_position_reads_the_whole_market():
    named, mixed = (jaxtt.TermSheet([jaxtt.Event([1], pay=asset("C") - asset(key))]) for key in ("B", 1))
    assert named._places_among(MARKET.labels) == (2, 1) and mixed._places_among(MARKET.labels) is None


def test_a_law_that_depends_on_the_other_assets_is_not_cut_down():
    class Crowded(jaxtt.BlackScholes):
        def exponent(self, u, maturity):
            return super().exponent(u, self.assets * maturity)

    with pytest.raises(ValueError, match="Crowded cannot be cut down"):
        jaxtt.price(Crowded(SPOT, VOL, CORR), put("A"))


@pytest.fixture(scope="module")
def found():
    return jaxtt.risk(MARKET, BOOK, POSITIONS, rtol=1e-3, devices=HERE)


@pytest.mark.long
def test_the_totals_are_the_sums_of_the_trades_own_greeks(found):
    own = {name: jaxtt.greeks(MARKET, trade, rtol=1e-3) for name, trade in BOOK.items()}
    assert found.converged.all() and found.total.labels == MARKET.labels
    np.testing.assert_allclose(found.price, [each.price for each in own.values()], rtol=1e-12)
    for greek in ("price", "delta", "gamma", "vega", "correlation", "rho", "theta"):
        exact = sum(POSITIONS[name] * getattr(each, greek) for name, each in own.items())
        errors = sum(abs(POSITIONS[name]) * getattr(each.error, greek) for name, each in own.items())
        np.testing.assert_allclose(getattr(found.total, greek), exact, rtol=1e-9)
        np.testing.assert_allclose(getattr(found.total.error, greek), errors, rtol=1e-6)
    frame = pickle.loads(pickle.dumps(found)).to_frame()
    assert frame["delta A"].sum() == pytest.approx(float(found.total.delta[0])) and frame["position"]["put"] == -3
    np.testing.assert_array_equal(found["short"].vega, own["short"].vega)


def test_the_gradient_of_a_book_is_its_risk(found):
    def value(model):
        return jaxtt.price_book(model, BOOK.values(), rtol=1e-3, devices=HERE) @ found.positions

    price, gradient = jax.value_and_grad(value)(MARKET)
    assert price == pytest.approx(float(found.total.price))
    np.testing.assert_allclose(gradient.spot, found.total.delta, rtol=1e-2)
    np.testing.assert_allclose(gradient.vol, found.total.vega, rtol=1e-2)


def test_a_trade_that_fails_stops_no_other():
    book = {
        "put": put("B"),
        "typo": jaxtt.Put(1, 1, pd.Series({"Z": 1})),
        "text": "a note",
        "ladder": jaxtt.Put([1, 2], 1, put("B").weights),
    }
    book["dear"] = note("ABC")
    found = jaxtt.risk(
        MARKET, book, method=jaxtt.Automatic([jaxtt.DensityTrain(), jaxtt.Induction(limits=jaxtt.Limits(work=1))])
    )
    assert found.converged.tolist() == [True] + [False] * 4 and np.isnan(found.price[1:]).all()
    for name, words in (("typo", "'Z'"), ("text", "type str"), ("ladder", "each strike"), ("dear", "Limits")):
        assert words in found.failures[name] == found.to_frame()["reason"][name]
    with pytest.raises(jaxtt.ConvergenceError, match=r"4 of 5 trades failed.*without_failures"):
        _ = found.total
    assert found.without_failures().total.price == found.price[0]
    with pytest.raises(ValueError, match=r"(?s)'Z'.*trade 1"):
        jaxtt.price_book(MARKET, [book["put"], book["typo"]])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxtt.ExtrapolationWarning")
def test_vega_by_quote_is_the_sum_of_the_trades():
    quotes = models.dax_quotes()
    model = jaxtt.LocalVolatility(SPOT[["A", "B"]], [jaxtt.QuotedSmile(**quotes), 0.3], 0.5)
    book, positions = [note("A"), note("AB", 2)], np.array([2, -1])
    total = jaxtt.risk(model, book, positions, rtol=1e-3, devices=HERE).total
    by_quote, move = total.parameters.smiles[0].vols, 5e-4 * np.random.default_rng(0).normal(size=quotes["vols"].shape)

    def value(sign):
        smile = jaxtt.QuotedSmile(**quotes | {"vols": quotes["vols"] + sign * move})
        return (
            jaxtt.price_book(jaxtt.LocalVolatility(SPOT[["A", "B"]], [smile, 0.3], 0.5), book, rtol=1e-5, devices=HERE)
            @ positions
        )

    assert by_quote.sum() == pytest.approx(float(total.vega[0])) and np.isnan(total.parameters.smiles[0].strikes).all()
    assert abs(np.sum(by_quote * move) - (value(1) - value(-1)) / 2) < 0.05 * np.linalg.norm(by_quote * move)


@pytest.mark.parametrize(
    ("trades", "positions", "message"),
    [
        ([], None, "trades is empty"),
        (pd.DataFrame({"coupon": [1]}), None, "list of contracts"),
        (pd.Series([put("A"), put("B")], ["x", "x"]), None, "'x' twice"),
        (BOOK, [1, 2], "there are 4 trades"),
        (BOOK, pd.Series(POSITIONS).rename({"put": "call"}), "only one of them holds 'put'"),
        (BOOK, [1, 2, np.nan, 1], "positions"),
    ],
)
def test_slips_in_a_book_are_named(trades, positions, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.risk(MARKET, trades, positions)


def test_positions_follow_the_index_of_a_sorted_table():
    table = pd.DataFrame({"trade": [put("A"), put("B")], "held": [1.0, 2.0]})
    for trades, held in ((table["trade"], table["held"][::-1]), (table["trade"][::-1], table["held"])):
        found = jaxtt.risk(MARKET, trades, held)
        assert dict(zip(found.names, found.positions, strict=True)) == {0: 1, 1: 2}


@pytest.mark.long
def test_trades_of_one_shape_share_their_calls_and_the_devices(monkeypatch):
    """Their dates differ, so they fall into step only by waiting for each other."""
    book = [note("CA", 3 + n % 3, 0.01 + n / 500, issuer_call=True) for n in range(8)]
    batches, calls, batch, waited = [], [], lockstep._batch, lockstep.Lockstep._waited
    alone = jaxtt.risk(MARKET, book, rtol=1e-3, devices=HERE)

    def noted(function, fixed, structure, mesh, leaves):
        result = batch(function, fixed, structure, mesh, leaves)
        batches.append([shard.data.shape[0] for shard in jax.tree.leaves(result)[0].addressable_shards])
        return result

    noted.prepare = batch.prepare
    monkeypatch.setattr(lockstep, "_batch", noted)
    monkeypatch.setattr(lockstep.Lockstep, "_waited", lambda *both: calls.append(1) or waited(*both))
    together = jaxtt.risk(MARKET, book, rtol=1e-3, devices=jax.local_devices(backend="cpu"))
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, rtol=1e-6, atol=1e-10), together.total, alone.total)
    assert all(each == [4, 4] for each in batches)
    assert len(batches) < len(calls) / 4


def test_threads_read_a_sharded_batch_one_at_a_time():
    """JAX raises an IndexError now and then if two of them bring one array to the host."""
    readings = []

    class Sharded:
        shape, dtype = (8, 2), np.dtype(float)

        def __array__(self, *_, **__):
            sleep(0.02)
            readings.append(1)
            return np.arange(16.0).reshape(8, 2)

    with ThreadPoolExecutor(8) as pool:
        rows = list(pool.map(lockstep._Stack(Sharded()).row, range(8)))
    assert len(readings) == 1 and np.ravel(rows).tolist() == list(range(16))


def test_an_error_in_one_lane_of_a_batch_leaves_the_others_whole():
    book = [
        note("A", issuer_call=True),
        note("B", 160, issuer_call=True, memory=True, knocked_in=True),
        note("C", issuer_call=True),
    ]
    method, devices = jaxtt.Induction(limits=jaxtt.Limits(work=1e9)), jax.local_devices(backend="cpu")
    with pytest.raises(ValueError, match=r"(?s)Limits.*trade 1"):
        jaxtt.price_book(MARKET, book, method, rtol=1e-2, devices=devices)
    together, alone = (jaxtt.price_book(MARKET, book[::2], method, rtol=1e-2, devices=each) for each in (devices, HERE))
    np.testing.assert_allclose(together, alone, rtol=1e-12)


class Unreliable:
    """An executor that loses its first task, and every one that holds the trade with this number."""

    def __init__(self, fatal):
        self.fatal, self.tasks = fatal, 0

    def submit(self, function, work, parcel):
        future, self.tasks = Future(), self.tasks + 1
        if self.tasks == 1 or self.fatal in parcel.arguments:
            future.set_exception(OSError("the worker died"))
        else:
            with jax.default_device(HERE[0]):
                future.set_result(pickle.loads(pickle.dumps(function(work, pickle.loads(pickle.dumps(parcel))))))
        return future


@pytest.mark.long
def test_a_lost_task_is_sent_again(found):
    remote = jaxtt.risk(MARKET, BOOK, POSITIONS, rtol=1e-3, executor=Unreliable(fatal=3))
    assert remote.failures == {"b": "OSError: the worker died"}
    np.testing.assert_array_equal(remote.price[:3], found.price[:3])


@pytest.mark.long
def test_two_dask_workers_give_the_same_numbers_though_one_is_killed(monkeypatch):
    from distributed import Client, LocalCluster

    book = [note("ABCD"[n % 4], 2 + n % 5, 0.01 + n / 1000, issuer_call=True) for n in range(12)]
    local, count, killed = (
        jaxtt.risk(MARKET, book, np.arange(12), rtol=1e-3, devices=HERE),
        jaxtt._core.progress.count,
        [],
    )
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "threads_per_worker": 1,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        client.run(lambda: jax.config.update("jax_disable_most_optimizations", True))

        def kill_half_way(done, total, noun):
            if 2 * done >= total and not killed:
                killed.append(done)
                cluster.workers[0].process.process._process.kill()
            count(done, total, noun)

        monkeypatch.setattr(jaxtt._core.progress, "count", kill_half_way)
        remote = jaxtt.risk(MARKET, book, np.arange(12), rtol=1e-3, executor=client.get_executor())
    assert killed[0] < 12 and remote.converged.all()
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, rtol=1e-7, atol=1e-11), remote.total, local.total)


CURVE = jaxtt.Curve([0.2, 1, 3], [0.02, 0.03, 0.04])


def test_a_scenario_moves_every_part_of_the_market():
    paying = jaxtt.Dividends([0.1, 0.6], proportional=[0.05, 0.02])
    model = jaxtt.BlackScholes(SPOT, VOL, CORR, CURVE, [paying, 0.01, CURVE, jaxtt.Dividends([0.2], 1.0)])
    moved = Scenario(spot={"C": -0.1}, vol=pd.Series({"B": 0.02, "A": 0.01}), corr=0.1, rate=0.01, time=0.5).applied(
        model
    )
    np.testing.assert_allclose(moved.vol, [0.21, 0.32, 0.25, 0.35])
    np.testing.assert_allclose(moved.corr[0], [1, 0.45, 0.5, 0.55])
    for time in (0.05, 0.3, 4.0):
        assert moved.discount(time) == pytest.approx(
            float(model.discount(0.5 + time) / model.discount(0.5)) * np.exp(-0.01 * time)
        )
        growth = model.forward(0.5 + time) / model.forward(0.5) * np.exp(0.01 * time)
        np.testing.assert_allclose(moved.forward(time), np.array([100, 50, 72, 20]) * growth)


def test_a_scenario_moves_a_smiles_level():
    smiles = [
        jaxtt.SSVI(0.2, -0.5, 1),
        jaxtt.QuotedSmile(**models.dax_quotes()),
        jaxtt.SABR(0.3 * 80**0.5, 0.5, -0.3, 0.4),
        0.35,
    ]
    model = jaxtt.LocalVolatility(SPOT, smiles, CORR)
    moved = Scenario(vol=0.02).applied(model)
    for old, new in zip(smiles[:3], moved.smiles, strict=False):
        assert new.implied_vol(80, 0.5, 80) - old.implied_vol(80, 0.5, 80) == pytest.approx(0.02, abs=5e-4)
    assert moved.smiles[3] == pytest.approx(0.37)


def test_time_pays_what_falls_due_and_compiles_nothing_anew():
    trade, lower = (
        note("CA", 6, issuer_call=True, memory=False),
        jaxtt.BlackScholes(0.9 * SPOT, VOL + 0.01, CORR, 0.03, 0.01),
    )
    moves = {"down": Scenario(-0.1, 0.01, time=0.3), "up": Scenario(0.1, time=0.3)}
    found = jaxtt.stress(MARKET, {"note": trade}, moves, [10], rtol=1e-3, devices=HERE)
    aged = jaxtt.Autocallable(np.arange(2, 7) / 4 - 0.3, 1.02 * SPOT[NAMES], 0.02, 0.7, 1, 0.6, issuer_call=True)
    np.testing.assert_allclose(found.values[:, 0], [0.02 + jaxtt.price(lower, aged, rtol=1e-3), 1.02], rtol=1e-6)
    assert found.to_frame()["note"]["up"] == found.profit[1] == pytest.approx(10 * (1.02 - found.price[0]))
    with compilations() as made:
        jaxtt.stress(MARKET, trade, [Scenario(-0.09, 0.012, 0.05, 0.001, 0.29)], rtol=1e-3, devices=HERE)
    assert not made


@pytest.mark.long
def test_a_days_profit_is_explained_to_the_third_order():
    before = jaxtt.BlackScholes(SPOT, VOL, CORR, CURVE, 0.01)
    after = Scenario([0.01, -0.02, 0.015, -0.01], [0.003, -0.002, 0.001, 0.002], 0.01, 0.001, 1 / 365).applied(before)
    book = {"put": put("AD"), "b": put("B"), "gone": jaxtt.Call(0.9, 0, 1 / SPOT[["A"]])}
    found = jaxtt.explain(before, after, book, {"put": 100, "b": -30, "gone": 0}, rtol=1e-6, devices=HERE)
    total, frame = found.total, found.to_frame()
    assert frame["profit"]["b"] == pytest.approx(
        -30
        * float(
            jaxtt.price(after, jaxtt.MinPut(1, 364 / 365, 1 / SPOT[["B"]]), rtol=1e-6)
            - jaxtt.price(before, put("B"), rtol=1e-6)
        )
    )
    np.testing.assert_allclose(frame.drop(columns="profit").sum(axis=1), frame["profit"], atol=1e-12)
    assert all(
        abs(total[name]) > 2 * abs(total["remainder"]) for name in ("delta", "vega", "correlation", "rho", "theta")
    )
    assert total["dividends"] == total["other"] == 0


@pytest.mark.long
def test_new_quotes_are_explained_at_the_old_ones():
    quotes = models.dax_quotes()
    later = (
        quotes
        | {name: quotes[name][:-1] for name in ("maturities", "forwards")}
        | {"vols": quotes["vols"][:-1] + 0.004}
    )
    before, after = (jaxtt.LocalVolatility(100, jaxtt.QuotedSmile(**each)) for each in (quotes, later))
    total = jaxtt.explain(before, after, jaxtt.Put(95, 0.5), time=0).total
    assert abs(total["remainder"]) < 0.02 * total["vega"]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (Scenario(spot=-10), "spot.*0.01"),
        (Scenario(spot=-1), "write -0.1"),
        (Scenario(vol=2), "vol.*0.01"),
        (Scenario(vol=-0.25), "vol"),
        (Scenario(spot={"Z": 0.1}), "'Z'.*model's assets"),
        (Scenario(corr=0.6), "corr"),
        (Scenario(time=-1), "time"),
    ],
)
def test_slips_in_a_scenario_are_named(scenario, message):
    with pytest.raises(ValueError, match=f"(?s){message}.*scenario 'bad'"):
        jaxtt.stress(MARKET, put("A"), {"bad": scenario})
