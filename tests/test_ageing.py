import datetime
import io

import equinox as eqx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtt
from jaxtt import Continuous, Event, TermSheet
from jaxtt.terms import basket, maximum, minimum, state, worst

from .helpers import approx

DAYS = pd.bdate_range("2026-01-02", "2027-07-30")
DATES, FIXINGS = DAYS[62:380:63], pd.Series({"A": 100.0, "B": 50.0})
PAID, END = DATES + pd.Timedelta(days=7), DATES[-1]


def closes(seed):
    steps = 0.018 * np.random.default_rng(seed).standard_normal((len(DAYS), 2))
    return pd.DataFrame(FIXINGS.to_numpy() * np.exp(steps.cumsum(axis=0)), DAYS, FIXINGS.index)


def flat(**moves):
    """At the fixings, but for A's closes on the dates with these numbers."""
    history = pd.DataFrame(0.9 * FIXINGS.to_numpy() * np.ones((len(DAYS), 1)), DAYS, FIXINGS.index)
    for name, close in moves.items():
        history.loc[DATES[int(name[1:])], "A"] = close
    return history


def note(**terms):
    terms = {"memory": True, "knock_in_dates": Continuous(END, DAYS[0]), "payment_dates": PAID} | terms
    return jaxtt.Autocallable(DATES, FIXINGS, np.linspace(0.02, 0.03, 6), 0.8, [None, *[1.05] * 5], 0.7, **terms)


def sheet(**terms):
    level, coupons = worst(FIXINGS), np.linspace(0.02, 0.03, 6)
    return TermSheet(
        [
            Event(DATES, level >= 0.8, coupons + state("owed"), {"owed": 0}, paid=PAID),
            Event(DATES, level < 0.8, set={"owed": state("owed") + coupons}),
            Event(DATES[1:], level >= 1.05, 1, end=True, paid=PAID[1:]),
            Event(Continuous(END, DAYS[0]), level < 0.7, set={"hit": 1}),
            Event([END], pay=1 - state("hit") * maximum(1 - level, 0), paid=PAID[-1]),
        ],
        **terms,
    )


PUT = jaxtt.MinPut(1, DAYS[390], 1 / FIXINGS)
LOOKBACK = [Event(DAYS[:90:5], set={"low": minimum(state("low"), basket(FIXINGS))}), Event([END], pay=1 / state("low"))]
CONTRACTS = [
    note(funding_spread=0.01, issuer_call=[False, True, True, True, False, False]),
    note(knock_in_dates=DAYS[1:300:3], memory=False),
    sheet(),
    TermSheet(LOOKBACK, {"low": 1.0}),
    PUT,
    jaxtt.Asian(PUT, DATES),
    jaxtt.American(PUT),
    jaxtt.Bermudan(PUT, [*DATES, DAYS[390]]),
    jaxtt.Barrier(PUT, Continuous(END, DAYS[20]), down=0.75 * FIXINGS, knock="in"),
    jaxtt.Barrier(PUT, DATES, up=1.2 * FIXINGS),
    jaxtt.PathOption(np.max, DATES),
]


@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(st.sampled_from(CONTRACTS), st.integers(0, 20), st.lists(st.integers(0, 570), min_size=2, max_size=4))
def test_ageing_in_one_step_or_in_several(contract, seed, steps):
    history, aged = closes(seed), contract
    for days in sorted(steps):
        aged = aged.as_of(today := DAYS[0] + pd.Timedelta(days=days), history)
    assert eqx.tree_equal(aged, contract.as_of(today, history))


MODEL = jaxtt.BlackScholes(0.9 * FIXINGS, 0.25, 0.5, rate=0.03)


def test_a_note_in_mid_life_is_the_one_that_is_aged_by_hand():
    today = DATES[3] + pd.Timedelta(days=3)
    history = flat(d1=75, d3=85, d2=69)
    aged = note().as_of(today, history)
    assert aged.knocked_in and aged.missed_coupons == 0
    np.testing.assert_allclose(aged.dates, (DATES[4:] - today).days / 365)
    np.testing.assert_allclose(aged.unpaid, [[4 / 365], [0.022 + 0.024 + 0.026]])
    terms = {"memory": True, "knocked_in": True, "payment_dates": aged.payment_dates}
    by_hand = jaxtt.price(MODEL, jaxtt.Autocallable(aged.dates, FIXINGS, [0.028, 0.03], 0.8, 1.05, 0.7, **terms))
    for contract in (aged, sheet().as_of(today, history)):
        assert jaxtt.price(MODEL, contract) == approx(by_hand + 0.072 * np.exp(-0.03 * 4 / 365), rel=2e-4)


@pytest.mark.parametrize("contract", [note(funding_spread=0.01), sheet(funding_spread=0.01)], ids=["note", "sheet"])
def test_a_note_that_was_called_is_its_unpaid_cash(contract):
    history = flat()
    history.loc[DATES[1]] = 1.1 * FIXINGS
    greeks = jaxtt.greeks(MODEL, contract.as_of(DATES[1] + pd.Timedelta(days=2), history))
    assert greeks.price == approx(1.022 * np.exp(-0.04 * 5 / 365)) and not greeks.delta.any()
    assert greeks.theta == approx(0.04 * greeks.price)
    assert jaxtt.price(MODEL, contract.as_of(DATES[2], history)) == 0


@pytest.mark.parametrize(("fixed", "exact"), [(95, 0.33433), (160, 39.7398)])
def test_an_asian_in_mid_life(fixed, exact):
    asian = jaxtt.Asian(jaxtt.Call(100, 1 / 3), np.arange(1, 5) / 12, past=[fixed] * 8)
    model = jaxtt.BlackScholes(100, 0.25, rate=0.03, dividend=0.01)
    assert jaxtt.price(model, asian, jaxtt.Induction()) == approx(exact, rel=1e-4, abs=1e-4)
    assert jaxtt.price(model, asian, jaxtt.QuasiMonteCarlo(), rtol=1e-3) == approx(exact, rel=1e-3, abs=1e-3)


def read_back(history, **options):
    return pd.read_csv(io.StringIO(history.rename_axis("Date").to_csv(**options)))


@pytest.mark.parametrize(
    "spelling",
    [
        lambda history: history[["B", "A"]].assign(Volume="n/a").sample(frac=1, random_state=0),
        lambda history: pd.concat([history, history]).tz_localize("Asia/Tokyo"),
        lambda history: read_back(history, date_format="%d/%m/%Y").reindex(range(-2, 500)),
        lambda history: pl.DataFrame(read_back(history).to_dict("list")),
        lambda history: history.set_axis(history.index.date),
        lambda history: history.rename(columns={"A": "a", "B": " B "}),
    ],
)
def test_a_history_as_users_keep_it(spelling):
    history = closes(3).round(4)
    assert eqx.tree_equal(*(note().as_of("2026-08-03", each) for each in (history, spelling(history))))


def test_dates_as_users_type_them():
    spellings = (
        ["2027-03-15"],
        [datetime.date(2027, 3, 15)],
        np.array(["2027-03-15"], "M8[ns]"),
        pd.Series(["15 Mar 2027"]),
    )
    assert {float(jaxtt.Autocallable(each, 100).as_of("2027-01-01").dates[0]) for each in spellings} == {0.2}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: note().as_of("2026-08-03", flat().drop(DATES[1])),
            f"close of A on {DATES[1].date()}, which is missing",
        ),
        (lambda: sheet().as_of("2026-08-03", flat(d0=np.nan)), rf"events\[0\]: .*close of A on {DATES[0].date()}"),
        (lambda: note().as_of("2026-02-02"), "close of A on 2026-01-02.*Pass history="),
        (lambda: note().as_of("2026-03-02", flat()[:10]), "close of A on 2026-01-27"),
        (lambda: note().as_of("2026-08-03", flat()[["A"]]), "no column 'B'"),
        (lambda: note().as_of("2026-08-03", flat().assign(B=np.nan)), "close of B on .*Add it"),
        (lambda: note().as_of("2026-08-03", flat().rename(columns={"A": "a"}).assign(**{"A ": 1})), "no column 'A'"),
        (lambda: note().as_of("2026-08-03", flat().reset_index(drop=True)), "history has no dates"),
        (lambda: note().as_of("2026-08-03", pd.concat([flat(), flat(d0=70)])), "several different closes for A"),
        (lambda: note(knock_in_dates=Continuous(END)).as_of("2026-03-02", closes(0) / 2), "when that watch began"),
        (lambda: note().as_of("2026-08-03", flat()).as_of("2026-08-01"), "as of 2026-08-03 already"),
        (lambda: note().as_of(0.5), "today must be one calendar date"),
        (lambda: note(payment_dates=np.arange(6.0)), "by the calendar, but payment_dates is in years"),
        (lambda: jaxtt.Put(1, 1).as_of("2026-08-03"), "in years from today already"),
        (lambda: jaxtt.price(MODEL, PUT), r"as_of\(today"),
        (
            lambda: jaxtt.price(MODEL, jaxtt.Autocallable(DATES, [100, 50]).as_of("2026-08-03", flat()[["B", "A"]])),
            "in the order",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"dates": [6, 12, 18, 24]}, "dates .* in months"),
        ({"payment_dates": np.arange(1, 5) / 2 + 5}, "add 5 / 365"),
        ({"premium": [1.04, 1.08, 1.12, 1.16]}, "premium holds 1.04"),
        ({"autocall": [False, 1, 1, 1]}, "write None"),
    ],
)
def test_terms_that_someone_may_have_meant_are_questioned(terms, message):
    with pytest.warns(UserWarning, match=message):
        jaxtt.Autocallable(**{"dates": np.arange(1, 5) / 2, "fixings": 100} | terms)


def test_levels_in_another_unit_are_questioned():
    model = jaxtt.BlackScholes(100, 0.2)
    with pytest.warns(UserWarning, match="down is 0.7.*write 70"):
        jaxtt.solve(model, jaxtt.Barrier(jaxtt.Put(100, 1), [1], down=0.7), jaxtt.MonteCarlo(10))
    with pytest.warns(UserWarning, match="fixings holds 1 for an asset whose spot is 100"):
        jaxtt.solve(model, jaxtt.Autocallable([1], 1), jaxtt.MonteCarlo(10))
    with pytest.raises(TypeError, match=r"Autocallable has no term 'buffer'.*TermSheet"):
        jaxtt.Autocallable([1], 100, buffer=0.1)
