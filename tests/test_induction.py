"""What the induction compiles, thins, refuses and tells, and how the passing of time moves a market."""

import io
import logging
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtt
import models
from experiments.reliability.oracles import dated_oracles, oracles
from jaxtt._core import progress

from .helpers import assert_near, compilations, stocks
from .test_dated import MONTHS, ONE, QUARTERS, TWO, assert_within, note
from .test_local_volatility import SKEW
from .test_local_volatility import market as on_smiles

DAYS = np.arange(1, 253) / 252
WEEKDAYS = np.flatnonzero(np.arange(1, 366) % 7 < 5) / 365 + 1 / 365
EX_DATES = np.array([0.4 - 1 / 365, 0.4, 1])
PAYING = jaxtt.BlackScholes(100, 0.2, rate=0.03, dividend=jaxtt.Curve(EX_DATES, -np.log([1, 0.97, 0.97]) / EX_DATES))


def drawn(seed):
    """Three real stocks on smiles, and a seasoned note on them."""
    rng = np.random.default_rng(seed)
    vols, corr = models.stock_parameters(list(rng.choice(models.TICKERS, 3, replace=False)))
    smiles = [jaxtt.SSVI(vol, rng.uniform(-0.6, -0.3), rng.uniform(0.5, 0.9)) for vol in vols]
    dates = (np.arange(1, rng.integers(4, 9)) - rng.uniform(0, 0.8)) / rng.choice([2, 4])
    terms = {
        "coupon": rng.uniform(0.02, 0.04),
        "coupon_barrier": rng.choice([0.6, 0.7, 0.8]),
        "knock_in": rng.choice([0.5, 0.6, 0.7]),
        "memory": bool(rng.random() < 0.3),
        "payment_dates": dates + 5 / 365,
    }
    terms |= {"issuer_call": True} if rng.random() < 0.3 else {"autocall": np.linspace(1, 0.9, len(dates))}
    contract = jaxtt.Autocallable(dates, 100 * rng.lognormal(0.03, 0.1, 3), **terms)
    return jaxtt.LocalVolatility(np.full(3, 100.0), smiles, corr, 0.04, 0.015), contract


@pytest.mark.long
def test_twenty_more_notes_and_their_greeks_compile_at_most_two_kernels():
    def twenty(first):
        return [float(jaxtt.greeks(*drawn(seed), rtol=1e-3).price) for seed in range(first, first + 20)]

    twenty(0)
    with compilations() as compiled:
        assert len(set(twenty(20))) == 20
    assert len(compiled) <= 2, compiled


def test_the_number_of_dates_compiles_nothing():
    jaxtt.price(ONE.model(), note(dates=MONTHS[:11], autocall=None, issuer_call=True))
    with compilations() as compiled:
        jaxtt.price(ONE.model(), note(dates=MONTHS, autocall=None, issuer_call=True, coupon=0.01))
    assert not compiled


@pytest.mark.parametrize("dates", [DAYS, WEEKDAYS], ids=["even", "weekdays"])
@pytest.mark.parametrize("down", [70, 97])
def test_a_daily_barrier_on_fewer_dates_is_within_its_error(dates, down):
    terms = jaxtt.Barrier(jaxtt.Put(100, dates[-1]), dates, down=down, knock="in")
    assert_within(jaxtt.solve(ONE.model(), terms, jaxtt.Induction(), rtol=1e-3), dated_oracles.barrier(ONE, terms))


@pytest.mark.long
@pytest.mark.parametrize("plain", [TWO, on_smiles(SKEW)], ids=["two assets", "a smile"])
def test_a_daily_knock_in_takes_fewer_steps_than_it_has_dates(plain, monkeypatch):
    terms, steps = note(knock_in_dates=DAYS[1::2], knock_in=0.8), []
    monkeypatch.setattr(progress, "advance", lambda done, count: steps.append(count))
    assert_within(jaxtt.solve(plain.model(), terms, rtol=3e-4), dated_oracles.note(plain, terms)[0], 1e-5)
    assert len(QUARTERS) < max(steps) < len(DAYS) / 4


@pytest.mark.long
def test_theta_brings_an_ex_date_nearer_with_the_maturity():
    def call(time):
        return oracles.black(97.0, 100 * np.exp(-0.03 * time), 0.2 * time**0.5, 1)

    exact = (call(0.4 - 1e-5) - call(0.4 + 1e-5)) / 2e-5
    assert jaxtt.greeks(PAYING, jaxtt.Call(100, 0.4)).theta == pytest.approx(exact, rel=1e-3)
    assert exact == pytest.approx(-7.3343, abs=1e-4)
    put = jaxtt.Bermudan(jaxtt.Put(100, 1), [0.2, 0.4, 0.6, 1])
    assert jaxtt.greeks(PAYING, put).theta == pytest.approx(-2.6056, rel=1e-3)


@pytest.mark.long
def test_buckets_that_are_too_dear_are_nan_and_their_total_stands(monkeypatch):
    """Each of the curve's points feels when the issuer calls. The first attempt is made too coarse for that."""
    times = np.arange(1, 13) / 12
    curve = jaxtt.Curve(times, np.full(12, 0.03))
    model = jaxtt.BlackScholes(TWO.spot, TWO.params["vol"], TWO.params["corr"], curve, 0.01)
    contract = note(dates=times, coupon=0.01, autocall=None, issuer_call=True)
    whole = jaxtt.greeks(model, contract, rtol=3e-4)
    monkeypatch.setattr("jaxtt.methods.induction._backward_grids._CHEAP_STEPS", {2: 0})
    monkeypatch.setattr("jaxtt.methods._common._refinement._OPTIONAL_SHARE", 0)
    frugal = jaxtt.greeks(model, contract, rtol=3e-4)
    assert np.isnan(frugal.parameters.rate.rates).all() and "rate missed the tolerance" in repr(frugal)
    assert np.isfinite(frugal.parameters.vol).all() and np.isinf(frugal.error.parameters.rate.rates).all()
    assert frugal.rho == pytest.approx(float(whole.parameters.rate.rates.sum()), rel=6e-3)


@pytest.mark.long
def test_the_greeks_of_a_step_down_note_with_memory_at_a_tight_tolerance():
    model = stocks(models.TICKERS[:3]).model()
    calls = [None, None, *np.linspace(1, 0.64, 10)]
    contract = note(
        dates=np.arange(1, 13) / 4, coupon_barrier=0.7, autocall=calls, knock_in=0.6, memory=True, strike=0.8
    )
    greeks = jaxtt.greeks(model, contract, rtol=1e-5)
    down, up = jaxtt.revalue(model, contract, [[99.5, 100, 100], [100.5, 100, 100]], rtol=2e-6)
    assert abs(greeks.delta[0] - (up - down)) < 2e-3 * abs(greeks.delta).max()


@pytest.mark.parametrize(
    "make",
    [
        lambda option: jaxtt.Barrier(option, [0.5, 1], down=70),
        lambda option: jaxtt.Asian(option, [0.5, 1]),
    ],
    ids=["barrier", "Asian"],
)
def test_a_hundred_thousand_strikes_are_refused_for_their_memory(make):
    with pytest.raises(ValueError, match=r"memory .* above Limits"):
        jaxtt.price(ONE.model(), make(jaxtt.Put(np.linspace(80, 120, 100_000), 1)), jaxtt.Induction())


@pytest.mark.parametrize(
    ("model", "contract", "message"),
    [
        (ONE.model(), lambda: note(dates=np.arange(1, 20_001) / 1e3, memory=True, issuer_call=True), "fewer dates"),
        (
            jaxtt.BlackScholes(np.full(1000, 100), 0.2, 0.3),
            lambda: note(knock_in_dates=np.arange(1, 20_001) / 2e4),
            "Observe fewer assets or dates",
        ),
    ],
    ids=["states", "assets"],
)
def test_a_schedule_that_is_too_large_is_refused_before_anything_compiles(model, contract, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.price(model, contract(), jaxtt.Induction(limits=jaxtt.Limits()))


@pytest.mark.parametrize("terms", [{}, {"autocall": None, "issuer_call": True}], ids=["forward", "backward"])
def test_hundreds_of_assets_are_refused_for_a_limit(terms):
    model, method = jaxtt.BlackScholes(np.full(400, 100), 0.2, 0.3), jaxtt.Induction(limits=jaxtt.Limits(work=1e9))
    with pytest.raises(ValueError, match="above Limits"):
        jaxtt.price(model, note(**terms), method)


def test_a_tolerance_out_of_reach_is_refused_without_the_steps_on_the_way(caplog):
    with caplog.at_level(logging.INFO, "jaxtt"), pytest.raises(jaxtt.ConvergenceError, match="above Limits"):
        jaxtt.price(TWO.model(), note(autocall=None, issuer_call=True), rtol=1e-14)
    assert sum("Induction at" in line for line in caplog.messages) <= 1


def test_no_dates_leave_nothing_to_watch():
    model, put = ONE.model(), jaxtt.Put(100, 1)
    assert_near(jaxtt.price(model, jaxtt.Barrier(put, [], down=99)), jaxtt.price(model, put), 2e-4)
    assert jaxtt.price(model, jaxtt.Barrier(put, [], down=99, knock="in")) == pytest.approx(0, abs=2e-4)
    assert_within(jaxtt.solve(model, note(knock_in_dates=[])), dated_oracles.note(ONE, note(knock_in=0))[0])


def test_a_series_may_hold_no_call_on_a_date():
    ours, plain = (note(autocall=kind([None, 1, 1, 1])) for kind in (pd.Series, list))
    assert jax.tree.all(jax.tree.map(np.array_equal, ours, plain)) and np.isinf(ours.autocall[0])


@pytest.mark.long
def test_the_log_says_what_was_chosen_and_refined(caplog):
    with caplog.at_level(logging.INFO, "jaxtt"):
        jaxtt.greeks(ONE.model(), note())
    assert "Induction goes on, by the work that is predicted" in caplog.text
    assert "most from" in caplog.text and "takes derivatives at" in caplog.text


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_shown_on_a_terminal_alone(is_terminal, monkeypatch):
    stream, advance = io.StringIO(), progress.advance
    monkeypatch.setattr(stream, "isatty", lambda: is_terminal, raising=False)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(progress, "_REFRESH", 0.001)

    def waiting(done, count):
        advance(done, count)
        for _ in range(1000 * is_terminal):
            if "Induction at grid" not in stream.getvalue():
                time.sleep(0.01)

    monkeypatch.setattr(progress, "advance", waiting)
    jaxtt.price(ONE.model(), note())
    assert ("Induction at grid" in stream.getvalue()) == is_terminal == bool(stream.getvalue())
