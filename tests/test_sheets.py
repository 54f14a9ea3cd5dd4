import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxtt
import models
from experiments.reliability.oracles.sheet_oracles import Script, Step, Stocks
from experiments.reliability.problems.sheet_problems import SheetProblem, draw_sheet
from jaxtt import Continuous, Event, TermSheet
from jaxtt.methods.induction._planner import InductionPlanner
from jaxtt.terms import asset, basket, best, maximum, minimum, state, worst

from .helpers import approx

DATES, F = np.arange(1, 5) / 2, [100, 95]
PAIR = jaxtt.BlackScholes([102, 91], [0.25, 0.3], 0.5, rate=0.03)
ONE = jaxtt.BlackScholes(100, 0.25, rate=0.03)
STOCKS = Stocks(np.array([102.0, 91]), np.array([0.25, 0.3]), np.array([[1, 0.5], [0.5, 1]]), 0.03, np.zeros(2), [])
W = worst(F)


def phoenix(level, coupon=0.04, knock_in=0.6, **terms):
    events = [Event(DATES, level >= 0.7, coupon), Event(DATES, level >= 1, 1, end=True)]
    return TermSheet([*events, Event([2], level < knock_in, level, end=True), Event([2], pay=1)], **terms)


def assert_matches(problem, method=None):
    exact, uncertainty = problem.reference()
    found = jaxtt.price(problem.model(), problem.sheet(), method, rtol=problem.rtol)
    assert uncertainty < 3 * problem.rtol and abs(found - exact) < problem.rtol * abs(exact) + uncertainty


def with_memory(fixings, issuer=False, watched=None):
    level, missed = worst(fixings), state("missed")
    events = [
        Event(DATES, level >= 0.8, 0.04 * (1 + missed), {"missed": 0}, paid=DATES + 0.02),
        Event(DATES, level < 0.8, set={"missed": missed + 1}),
        Event(DATES, level >= np.array([1.1, 1, 0.95, 0.9]), 1, end=True, paid=DATES + 0.02),
        *[Event(DATES[1:-1], pay=1, end=True, choice="issuer", paid=DATES[1:-1] + 0.02)] * issuer,
        Event([2] if watched is None else watched, level < 0.65, set={"hit": 1}),
        Event([2], pay=1 - state("hit") * maximum(1 - level, 0), paid=2.02),
    ]
    terms = {"memory": True, "missed_coupons": 0.08, "knock_in_dates": watched, "payment_dates": DATES + 0.02}
    terms |= {"issuer_call": [False, issuer, issuer, False], "funding_spread": 0.007}
    note = jaxtt.Autocallable(DATES, fixings, 0.04, 0.8, [1.1, 1, 0.95, 0.9], 0.65, **terms)
    return TermSheet(events, {"missed": 2}, 0.007), note


@pytest.mark.parametrize(
    ("assets", "issuer", "watched"),
    [
        (2, False, None),
        (1, True, np.arange(1, 25) / 12),
        (1, False, Continuous(1.7, 0.2)),
        pytest.param(1, True, Continuous(2), marks=pytest.mark.long),
        pytest.param(5, False, None, marks=pytest.mark.long),
        pytest.param(2, False, np.arange(1, 505) / 252, marks=pytest.mark.long),
    ],
)
def test_a_worst_of_sheet_is_its_autocallable_and_takes_no_more_work(assets, issuer, watched, monkeypatch):
    """First attempts are compared. Either may need a second by chance, since round-off moves a train's pivots."""
    model, first, evaluate = models.stock_market(models.FIVE[:assets]), {}, InductionPlanner.evaluate

    def recorded(planner, scheme, settings, contract):
        first.setdefault(type(contract), planner.cost(settings).evaluations)
        return evaluate(planner, scheme, settings, contract)

    monkeypatch.setattr(InductionPlanner, "evaluate", recorded)
    sheet, note = (jaxtt.solve(model, each, jaxtt.Induction()) for each in with_memory([95] * assets, issuer, watched))
    assert sheet.converged and note.converged and abs(sheet.price - note.price) < 1e-4
    assert sheet.statistics.rank == note.statistics.rank
    if not issuer:  # With a right and a watch, a sheet's first attempt is twice the note's.
        assert first[TermSheet] <= 1.3 * first[jaxtt.Autocallable]


@pytest.mark.parametrize(
    "steps",
    [
        [Step(DATES, "basket(F, [0.7, 0.3]) >= 1", "1.05", end=True), Step(DATES[-1:], pay="minimum(basket(F), 0.9)")],
        [
            Step(DATES, "(asset(0, 100) > asset(1, 95)) | (best(F) < 0.8)", "0.03"),
            Step(DATES[:-1], pay="0.97 * worst(F)", end=True, choice="holder"),
            Step(DATES - 0.5, pay="1.02", end=True, choice="issuer"),
            Step(DATES[-1:], "best(F) < 1.2", "nth_best(F, 2)"),
        ],
    ],
    ids=["basket", "spread, choices and a date of today"],
)
def test_against_the_interpreter(steps):
    assert_matches(SheetProblem(Script(steps, np.array(F), {}, 0.01), STOCKS, 3e-4))


@pytest.mark.parametrize(
    "seed", [2, 9, 16, *(pytest.param(seed, marks=pytest.mark.long) for seed in (3, 8, 36, 57, 65))]
)
def test_random_sheets(seed):
    assert_matches(draw_sheet(seed))


def test_a_state_that_takes_a_price_is_sampled():
    steps = [
        Step(DATES[:2], set={"low": "minimum(state('low'), basket(F))"}),
        Step(DATES[-1:], pay="basket(F) / state('low')"),
    ]
    problem = SheetProblem(Script(steps, np.array(F), {"low": 1.0}), STOCKS, 1e-3)
    assert_matches(problem)
    with pytest.raises(ValueError, match=r"'low' takes a price.*QuasiMonteCarlo"):
        jaxtt.price(PAIR, problem.sheet(), jaxtt.Induction())


def test_an_option_beside_a_near_level_of_another_underlying():
    """Smoothed apart, the two would leave an error that no coarse pass shows."""
    sheet = TermSheet([Event([1], asset(0) < 79, maximum(0.77 - worst([100]), 0) + abs(worst([100]) - 0.8))])
    scores = np.linspace(-9, 9, 4_000_001)
    prices = np.exp(0.03 - 0.25**2 / 2 + 0.25 * scores)
    paid = (prices < 0.79) * (np.maximum(0.77 - prices, 0) + abs(prices - 0.8))
    exact = np.exp(-0.03) * np.average(paid, weights=np.exp(-(scores**2) / 2))
    assert jaxtt.price(ONE, sheet, rtol=1e-6) == approx(exact, abs=3e-8)


def test_a_rebate_that_is_paid_at_the_end_keeps_its_date():
    sheet = TermSheet([Event(Continuous(1), asset(0) <= 80, pay=1, end=True, paid=1)])
    drift, level = (0.03 - 0.25**2 / 2) / 0.25, np.log(0.8) / 0.25
    chance = ndtr(level - drift) + np.exp(2 * drift * level) * ndtr(level + drift)
    assert jaxtt.price(ONE, sheet) == approx(np.exp(-0.03) * chance, rel=1e-4)


@pytest.mark.long
def test_derivatives_in_the_terms_the_fixings_and_the_market():
    def price(x, rtol=1e-4):
        model = jaxtt.BlackScholes([x[0], 91], [x[1], 0.3], 0.5, rate=0.03)
        return jaxtt.price(model, phoenix(basket([x[2], 95]), x[3], x[4], funding_spread=x[5]), rtol=rtol)

    point = np.array([102, 0.25, 100, 0.04, 0.6, 0.01])
    differences = [
        (price(point + step, 1e-6) - price(point - step, 1e-6)) / 2 / step.sum() for step in np.diag(point / 500)
    ]
    np.testing.assert_allclose(jax.grad(price)(point), differences, rtol=1e-3)


@pytest.mark.long
def test_sampled_greeks_on_smiles_are_those_of_the_grid():
    model = jaxtt.LocalVolatility([102, 91], [jaxtt.SSVI(0.25, -0.6, 1), 0.3], 0.5, rate=0.03)
    dates = [0.5, 1]
    sheet = TermSheet([Event(dates, basket(F) >= 1, 1.05, end=True), Event([1], pay=1 - 0.3 * (W < 0.7))])
    exact = jaxtt.greeks(model, sheet, jaxtt.Induction(), rtol=1e-3)
    found = jaxtt.greeks(model, sheet, jaxtt.QuasiMonteCarlo(), rtol=5e-3)
    for name in ("delta", "gamma", "vega", "correlation", "rho", "theta"):
        assert np.all(
            abs(getattr(found, name) - getattr(exact, name)) <= getattr(found.error, name) + getattr(exact.error, name)
        )


def test_a_sampled_derivative_holds_the_jumps_even_where_two_levels_are_equal():
    def price(levels, method):
        level = asset(0, 100)
        events = [
            Event([0.5, 1], level >= levels[0], 0.1),
            Event([0.5], level < levels[1], end=True),
            Event([1], pay=1),
        ]
        return jaxtt.price(ONE, TermSheet(events), method, rtol=2e-3)

    found, exact = (
        jax.grad(price)(jnp.array([0.9, 0.9]), each) for each in (jaxtt.QuasiMonteCarlo(), jaxtt.Induction())
    )
    np.testing.assert_allclose(found, exact, atol=2e-2 * abs(exact).max())
    assert exact[1] < 5 * exact[0] < 0


@pytest.mark.long
def test_a_plan_takes_traced_terms_but_not_another_order_of_the_levels():
    plan = jaxtt.solve(PAIR, phoenix(basket(F))).plan
    found = jax.jit(jax.vmap(lambda level: jaxtt.price(PAIR, phoenix(basket(F), knock_in=level), plan=plan)))(
        jnp.array([0.55, 0.8])
    )
    assert found[0] == approx(jaxtt.price(PAIR, phoenix(basket(F), knock_in=0.55)), rel=2e-4) and np.isnan(found[1])
    with pytest.raises(ValueError, match="levels in another order"):
        jaxtt.price(PAIR, phoenix(basket(F), knock_in=0.8), plan=plan)


@pytest.mark.long
def test_details_are_those_of_the_note_and_add_up_to_the_price():
    solution = jaxtt.solve(ONE, phoenix(worst([100]), unpaid={0.01: 0.04}))
    details, note = solution.details, jaxtt.solve(ONE, jaxtt.Autocallable(DATES, 100, 0.04, 0.7, 1, 0.6)).details
    np.testing.assert_allclose(details.probability(1), note.call_probability, atol=1e-3)
    assert details.probability(2) == approx(note.loss_probability, abs=1e-3)
    assert details.expected_life == approx(note.expected_life, abs=2e-3)
    times, amounts = details.cash_flows
    assert times.tolist() == [0.01, *DATES] and amounts @ np.exp(-0.03 * times) == approx(solution.price, abs=1e-3)


def test_labels_decide():
    model = jaxtt.BlackScholes(pd.Series({"B": 91, "A": 102}), [0.3, 0.25], 0.5, rate=0.03)
    named = TermSheet([Event([1], asset("B") > 90, basket({"A": 100, "B": 95}, pd.Series({"B": 0.2, "A": 0.8})))])
    plain = TermSheet([Event([1], asset(1) > 90, basket(F, [0.8, 0.2]))])
    assert jaxtt.price(model, named) == approx(jaxtt.price(PAIR, plain), rel=2e-4)
    with pytest.raises(ValueError, match=r"events\[1\]: 'C' is not among"):
        jaxtt.price(model, TermSheet([Event([1], pay=1), Event([1], pay=asset("C"))]))
    with pytest.raises(ValueError, match="the model has no labels"):
        jaxtt.price(PAIR, TermSheet([Event([1], pay=asset("B") - asset("A"))]))


def test_it_prints_as_a_table_and_can_be_built_again():
    sheet = with_memory({"A": 100, "B": 95}, True, Continuous(2))[0]
    lines = [" ".join(line.split()) for line in str(sheet).splitlines()]
    assert lines[1] == "0 4 from 0.5 to 2 worst >= 0.8 0.04 * (1 + missed) missed = 0 4 from 0.52 to 2.02"
    assert lines[4:6] == ["3 1, 1.5 the issuer chooses 1 end 1.02, 1.52", "4 always until 2 worst < 0.65 hit = 1"]
    assert lines[7:] == ["worst: fixings A 100, B 95", "state: missed = 2", "funding spread: 0.007"]
    assert str(TermSheet(sheet.events, sheet.state, 0.007)) == str(pickle.loads(pickle.dumps(sheet))) == str(sheet)


PAYS = Event([2], pay=1)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: Event(DATES, W > 0.7 and W < 1), r"`worst > 0.7` has no truth value.*&"),
        (lambda: Event(DATES, pay=max(W, 1)), "minimum and maximum"),
        (lambda: Event(DATES, W >= 0.7 & W < 1), "brackets"),
        (lambda: Event(DATES, W, 1), r"events\[1\]: `worst` is no condition"),
        (lambda: Event(DATES, pay=state("mised"), set={"missed": 1}), r"events\[1\] reads the state 'mised'.*'missed'"),
        (lambda: Event(DATES, W > [1, 0.9, 0.8], 1), r"events\[1\]: The array .* 3 entries, but it has 4 dates"),
        (lambda: Event(DATES, (W > 1) & (W < 0.7), 1), r"events\[1\] can never happen"),
        (lambda: Event(DATES, W < 0, 1), r"events\[1\] can never happen"),
        (lambda: Event(DATES, state("n") >= 5, 1, {"n": state("n") + 1}), r"events\[1\] can never happen"),
        (lambda: Event([1], pay=1, end=True), r"events\[0\] can never happen"),
        (lambda: Event(DATES, W > 1), r"events\[1\]: It does nothing"),
        (lambda: Event(DATES, pay=[1, np.nan, 1, 1]), r"events\[1\]: A number is NaN"),
        (lambda: Event(DATES, pay=1, paid=5 / 365), r"events\[1\]: paid must not come before"),
        (lambda: Event(DATES[::-1], pay=1), r"events\[1\]: dates must increase"),
        (lambda: Event(["2027-01-15"], pay=1), r"events\[1\]: dates is by the calendar, but"),
        (lambda: Event(DATES, pay=1, choice="bank"), r"events\[1\]: choice must be"),
        (lambda: Event(Continuous(2), W < 0.6, 0.01), r"events\[1\]: It is Continuous, so it would pay"),
        (lambda: Event(Continuous(2), W < 0.6, set={"n": state("n") + 1}), "change 'n' again"),
        (lambda: Event(DATES, pay=worst([100, 95, 90])), r"events\[1\]: worst is given 3 assets, but there are 2"),
        (lambda: Event(DATES, pay=asset(2)), r"events\[1\]: asset\(2\) needs more than the 2"),
        (lambda: Event(DATES, pay=best([100, 0])), r"events\[1\]: fixings must be positive"),
    ],
)
def test_slips_name_the_event(events, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.price(PAIR, TermSheet([PAYS, events()]))


def test_a_level_in_percent_is_questioned():
    with pytest.warns(UserWarning, match=r"events\[0\]: the level of worst is 70.*divide it by 100"):
        jaxtt.price(PAIR, TermSheet([Event([2], W < 70, 1)]), rtol=1e-2)


def test_limits_are_refused_without_the_work():
    with pytest.raises(ValueError, match="above the limit of 200"):
        TermSheet([PAYS] * 201)
    with pytest.raises(ValueError, match="33 states, above the limit of 32"):
        TermSheet([Event([1], pay=1, set={f"s{number}": 1 for number in range(33)})])
    with pytest.raises(ValueError, match="nests more than"):
        sum(minimum(W, 1 + number) for number in range(200))
    dates = np.arange(1, 61) / 12  # Its sums of coupons would have 2⁶⁰ values.
    events = [Event(dates, W > 0.8, 0.01, {"sum": state("sum") + np.linspace(0.01, 0.02, 60)})]
    with pytest.raises(ValueError, match=r"more than 256 values.*needs a grid"):
        jaxtt.price(PAIR, TermSheet([*events, Event(dates, state("sum") > 0.5, 1, end=True, choice="issuer")]))


@pytest.mark.long
def test_the_usual_products_by_both_methods():
    weekly = np.arange(1, 27) / 52
    for model, sheet in (
        (PAIR, models.basket_note(DATES, F)),
        (PAIR, models.buffered_note(2, F)),
        (ONE, models.snowball(DATES, np.arange(1, 25) / 12, [100])),
        (PAIR, models.twin_win(DATES, F)),
        (ONE, models.accumulator(weekly, 100)),
    ):
        grid, paths = jaxtt.solve(model, sheet, jaxtt.Induction()), jaxtt.solve(model, sheet, jaxtt.MonteCarlo(4e5))
        assert grid.converged and abs(grid.price - paths.price) < 1.5 * paths.error
    coupons = 0.02 * np.exp(-0.03 * DATES).sum() + np.exp(-0.06)
    put = jaxtt.price(ONE, jaxtt.Barrier(jaxtt.Put(1, 2, 0.01), Continuous(2), down=65, knock="in"))
    assert jaxtt.price(ONE, models.reverse_convertible(DATES, [100])) == approx(coupons - put, abs=2e-4)
