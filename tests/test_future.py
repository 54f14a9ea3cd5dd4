"""Value functions, ladders and exposure, against closed forms and against fresh prices of aged contracts."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxtt
import models
from experiments.reliability.oracles import oracles
from jaxtt import Continuous, Event, TermSheet
from jaxtt.terms import asset, basket, maximum, state, worst

ONE = jaxtt.BlackScholes(100, 0.25, rate=0.04, dividend=0.01)
PAIR = jaxtt.BlackScholes(pd.Series({"A": 102, "B": 91}), [0.25, 0.3], 0.5, rate=0.03)
DATES, FIXINGS = np.arange(1, 7) / 4, [100, 95]
SPOTS = np.array([[102, 91], [75, 120], [68, 69], [130, 99], [55, 140.0]])


def put(spot, left, strike=100):
    return np.exp(-0.04 * left) * oracles.black(spot * np.exp(0.03 * left), strike, 0.25 * left**0.5, -1)


def note(dates=DATES, fixings=FIXINGS, **terms):
    return jaxtt.Autocallable(dates, fixings, 0.03, 0.75, 1.0, 0.65, payment_dates=dates + 0.02, **terms)


def fresh(model, contract, spots):
    moved = (jaxtt.BlackScholes(each, model.vol, model.corr, model.rate, model.dividend) for each in spots)
    return [jaxtt.price(each, contract) for each in moved]


@pytest.mark.parametrize("time", [0, 0.6, 1.999, 2])
def test_a_puts_value_at_any_spot_and_time(time):
    spots = np.array([1, 40, 80, 100, 101, 130, 5000.0])
    found = jaxtt.value_function(ONE, jaxtt.Put(100, 2))(time, spots[:, None])
    np.testing.assert_allclose(found, put(spots, 2 - time + 1e-14), atol=0.1)


@pytest.mark.long
def test_on_smiles_a_put_keeps_its_mean():
    """On a knot the price has the smile's law, whose density follows from the smile's own puts."""
    smile = jaxtt.SSVI(0.25, -0.6, 1.0)
    model, strikes = jaxtt.LocalVolatility(100, smile, knots=[0.5, 1]), np.linspace(4, 260, 1025)
    puts = oracles.black(100, strikes, np.asarray(smile.implied_vol(strikes, 0.5, 100)) * 0.5**0.5, -1)
    values = jaxtt.value_function(model, jaxtt.Put(90, 1))(0.5, strikes[1:-1, None])
    exact = oracles.black(100, 90, float(smile.implied_vol(90, 1, 100)), -1)
    assert values @ np.diff(puts, 2) / 0.25 == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize(
    ("terms", "time", "state", "aged"),
    [
        ({}, 0.6, None, {}),
        ({"memory": True}, 0.75, {"missed": 2}, {"missed_coupons": 0.06}),
        pytest.param(
            {"memory": True, "issuer_call": True, "funding_spread": 0.02},
            0.5,
            {"missed_coupons": 0.03},
            {"missed_coupons": 0.03},
            marks=pytest.mark.long,
        ),
        ({"knock_in_dates": DATES}, 0.9, {"knocked_in": True}, {"knocked_in": True, "knock_in_dates": None}),
    ],
)
def test_a_notes_value_is_the_price_of_the_aged_note(terms, time, state, aged):
    found = jaxtt.value_function(PAIR, note(**terms))(time, pd.DataFrame(SPOTS[:, ::-1], columns=["B", "A"]), state)
    np.testing.assert_allclose(found, fresh(PAIR, note(DATES[time <= DATES] - time, **terms | aged), SPOTS), atol=1e-3)


@pytest.mark.long
def test_a_sheets_value_follows_its_state():
    def sheet(dates, **terms):
        level = basket(FIXINGS)
        events = [
            Event(dates, level >= 0.9, 0.02, {"paid": state("paid") + 1}),
            Event(dates, state("paid") >= 3, 1, end=True),
            Event(dates[-1:], pay=1 - maximum(0.8 - worst(FIXINGS), 0)),
        ]
        return TermSheet(events, **terms)

    found = jaxtt.value_function(PAIR, sheet(DATES))(0.6, SPOTS, {"paid": 2})
    np.testing.assert_allclose(found, fresh(PAIR, sheet(DATES[2:] - 0.6, state={"paid": 2}), SPOTS), atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "contract",
    [
        lambda left: jaxtt.American(jaxtt.Put(100, left)),
        lambda left: jaxtt.Barrier(jaxtt.Call(100, left), Continuous(left), down=85, knock="in"),
        lambda left: jaxtt.DigitalCall(100, left),
    ],
    ids=["American", "continuous", "digital"],
)
def test_other_contracts_values(contract):
    spots, size = np.array([[70], [88], [100], [125.0]]), contract(1).size(np.full((1, 1), 100.0))[0]
    found = jaxtt.value_function(ONE, contract(1))(0.4, spots)
    np.testing.assert_allclose(found, fresh(ONE, contract(0.6), spots), atol=1e-3 * size)


@pytest.mark.long
def test_what_no_grid_can_say_is_nan():
    value = jaxtt.value_function(ONE, note(fixings=100), limits=jaxtt.Limits(grid=200))
    found = value(0.25 - 1e-5, [[75.01], [140]])
    assert np.isnan(found[0]) and found[1] == pytest.approx(1.03 * np.exp(-0.04 * 0.02), abs=1e-3)
    assert value(2.0, [[90]]) == 0


@pytest.mark.long
def test_a_ladder_comes_from_one_sweep(monkeypatch):
    spots = np.array([102, 91]) * np.random.default_rng(0).lognormal(0, 0.15, (40, 2))
    contract = note(memory=True, unpaid={0.01: 0.03})
    exact = fresh(PAIR, contract, spots[:8])
    monkeypatch.setattr(jaxtt.Induction, "_attempt", None)
    np.testing.assert_allclose(jaxtt.revalue(PAIR, contract, spots)[:8], exact, rtol=2e-4)


def test_a_puts_profile_has_its_closed_form():
    times, levels = np.array([0, 0.3, 1.5, 2, 2.5]), np.array([0.05, 0.95])
    forward = TermSheet([Event([2], pay=1.0)])
    found = jaxtt.exposure(ONE, {"put": jaxtt.Put(100, 2), "cash": forward}, times, {"put": 2, "cash": -20}, levels)

    def value(score, time):
        spot = 100 * np.exp((0.03 - 0.25**2 / 2) * time + 0.25 * time**0.5 * score)
        return 2 * put(spot, 2 - time + 1e-14) - 20 * np.exp(-0.04 * (2 - time))

    for number, time in enumerate(times[:-1]):
        positive = integrate.quad(lambda z, t=time: max(value(z, t), 0) * stats.norm.pdf(z), -8, 8, limit=200)[0]
        mean = value(0, 0) * np.exp(0.04 * time)
        exact = {"mean": mean, "positive": positive, "negative": mean - positive}
        for name, each in (exact | {"quantiles": value(-stats.norm.ppf(levels), time)}).items():
            error = getattr(found.error, name)[..., number]
            assert np.all(abs(getattr(found, name)[..., number] - each) <= error) and np.all(
                error < 0.3 + 0.02 * abs(each)
            )
    assert found.mean[-1] == 0 and found.paid[-1] == pytest.approx(value(0, 0), abs=0.02)
    assert list(found.to_frame()) == ["mean", "positive", "negative", "quantile 0.05", "quantile 0.95", "paid"]


SMILES = jaxtt.LocalVolatility([102, 91], [jaxtt.SSVI(0.25, -0.6, 1), 0.3], 0.5, rate=0.03)
CHOICES = [
    Event(DATES, basket(FIXINGS) > 0.9, 0.03, paid=DATES + 0.1),
    Event(DATES[:-1], pay=0.95 * asset(0, 100), end=True, choice="holder"),
    Event(DATES[-1:], pay=1),
]


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (PAIR, note(memory=True, issuer_call=True, unpaid={0.3: 0.03})),
        *(
            pytest.param(*each, marks=pytest.mark.long)
            for each in [
                (SMILES, note(memory=True, knock_in_dates=np.arange(1, 19) / 12)),
                (PAIR, TermSheet(CHOICES)),
                (ONE, note(fixings=100, knock_in_dates=Continuous(1.5))),
                (ONE, jaxtt.Barrier(jaxtt.Put(1, 1.5, 0.01), np.arange(1, 379) / 252, down=80, knock="in")),
                (
                    jaxtt.BlackScholes(100, 0.25, rate=0.05, dividend=jaxtt.Dividends([0.4], 3)),
                    jaxtt.American(jaxtt.Put(1, 1.5, 0.01)),
                ),
                (jaxtt.Merton(100, 0.2, jump_intensity=0.5, jump_mean=-0.1, jump_vol=0.1), note(fixings=100)),
            ]
        ),
    ],
)
def test_mean_exposure_and_the_cash_paid_are_todays_price(model, contract):
    times = np.array([0.1, 0.26, 0.5, 0.9, 1.51, 1.7])
    found = jaxtt.exposure(model, contract, times)
    misses = found.mean * model.discount(times) + found.paid - jaxtt.price(model, contract)
    assert np.all(abs(misses) < np.minimum(found.error.mean + found.error.paid, 3e-3))
    assert found.mean[-1] == 0 < found.mean[3] and found.paid[0] < 0.1 * found.paid[-1]


@pytest.mark.long
def test_the_cash_that_is_paid_is_that_of_the_details():
    sheet = models.phoenix_sheet(worst([100]))
    times, amounts = jaxtt.solve(ONE, sheet).details.cash_flows
    found = jaxtt.exposure(ONE, sheet, [0.5, 1.1, 2.6])
    exact = (times < found.times[:, None] - 1e-9) @ (amounts * np.exp(-0.04 * times))
    assert np.all(abs(found.paid - exact) < found.error.paid) and found.error.paid.max() < 0.02


def test_trades_on_the_same_paths_net():
    market = jaxtt.BlackScholes(pd.Series({"C": 50, "A": 100, "D": 1}), 0.25, 0.3, rate=0.04, dividend=0.01)
    weights = pd.Series({"A": 1})
    book = [jaxtt.Call(100, 2, weights), jaxtt.Put(100, 2, weights), TermSheet([Event([2], pay=asset("A") - 100)])]
    found = jaxtt.exposure(market, book, [1.0], [1, -1, -1], quantiles=[0.01, 0.99])
    assert abs(found.quantiles).max() < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxtt.value_function(ONE, jaxtt.Asian(jaxtt.Put(100, 1), [0.5, 1])), "mean of the past.*stress"),
        (lambda: jaxtt.value_function(models.stock_market(models.FIVE), jaxtt.MinPut(1, 1)), "at most 4 assets"),
        (lambda: jaxtt.value_function(ONE, jaxtt.Put([90, 100], 1)), "once for each strike"),
        (lambda: jaxtt.value_function(PAIR, note())(0.5, SPOTS, {"hit": 1}), r"'hit'.*\['knocked_in'\]"),
        (lambda: jaxtt.value_function(PAIR, note())(-1, SPOTS), "time"),
        (lambda: jaxtt.value_function(PAIR, note())(0.5, SPOTS[0]), r"shape \(n, 2\)"),
        (lambda: jaxtt.exposure(PAIR, note(), [1, 0.5]), "times must increase"),
        (lambda: jaxtt.exposure(PAIR, note(), [1], quantiles=[95]), "between 0 and 1"),
        (lambda: jaxtt.exposure(PAIR, note(), [1], quantiles=[0.9999]), "paths=160"),
        (lambda: jaxtt.exposure(ONE, {"x": jaxtt.PathOption(np.max, [1])}, [1]), "(?s)no value function.*trade 'x'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
