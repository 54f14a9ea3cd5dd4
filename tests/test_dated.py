"""Notes, barriers and Asians: prices against independent oracles, and identities between them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtt
import models
from experiments.reliability.oracles import dated_oracles, oracles

from .helpers import compilations, market, mean_of_scrambles, sobol_paths, stocks

ONE = market([100], 0.25, dividend=0.01)
TWO = market([100, 92], [0.2, 0.35], loadings=[0.8, 0.6], dividend=0.01)
THREE = market([100, 95, 108], [0.2, 0.35, 0.28], loadings=[0.7, 0.6, 0.5])
JUMPS = market([100], 0.2, kind="Merton", jump_intensity=0.8, jump_mean=[-0.15], jump_vol=[0.1], jump_corr=[[1]])
QUARTERS, MONTHS = [0.25, 0.5, 0.75, 1], np.arange(1, 13) / 12
PHOENIX = {"dates": QUARTERS, "fixings": 100, "coupon": 0.03, "coupon_barrier": 0.8, "autocall": 1, "knock_in": 0.7}
NOTES = {
    "phoenix": {},
    "step-down with memory": {"autocall": [None, 1, 0.9, 0.75], "memory": True, "missed_coupons": 0.06, "strike": 0.8},
    "snowball": {"coupon": 0, "premium": [0.03, 0.06, 0.09, 0.12], "bonus": 0.1, "knock_in_dates": MONTHS[1::2]},
    "unwatched at the end": {"knock_in_dates": [0.125, 0.5], "knock_in": 0.9, "autocall": None},
    "knocked in": {"knocked_in": True, "knock_in_dates": MONTHS, "notional": 1000},
    "in mid-life": {"dates": [0.01, 0.26, 0.51], "payment_dates": [0.03, 0.28, 0.55]},
}


def note(**changes):
    return jaxtt.Autocallable(**PHOENIX | changes)


def assert_within(solution, exact, slack=2e-7):
    assert solution.converged, solution.statistics.reason
    assert abs(solution.price - exact) <= solution.error + slack * abs(exact)


@pytest.mark.parametrize("name", NOTES)
def test_each_term_of_a_note(name):
    terms = note(**NOTES[name])
    exact, calls, loss = dated_oracles.note(ONE, terms, 1.5)
    solution = jaxtt.solve(ONE.model(), terms, rtol=1e-7)
    assert_within(solution, exact, 1e-9)
    assert solution.statistics.method == "Induction"
    details, dates = solution.details, np.asarray(terms.dates)
    np.testing.assert_allclose([*details.call_probability, details.loss_probability], [*calls, loss], atol=1e-6)
    assert details.expected_life == pytest.approx(calls @ dates + (1 - calls.sum()) * dates[-1], abs=1e-6)


@pytest.mark.parametrize("name", ["step-down with memory", "snowball"])
def test_two_assets_by_induction_and_by_sampling(name):
    terms = note(**NOTES[name])
    exact = dated_oracles.note(TWO, terms)[0]
    for method, rtol in ((None, 1e-5), (jaxtt.QuasiMonteCarlo(), 3e-4), (jaxtt.MonteCarlo(1e5), 1e-2)):
        assert_within(jaxtt.solve(TWO.model(), terms, method, rtol=rtol), exact)


@pytest.mark.long
def test_a_state_that_is_empty_at_first_keeps_its_pivots(monkeypatch):
    """Nothing is owed on the first date. Pivots from that empty state would give both passes a like error."""
    model, calls = stocks(models.TICKERS[:3]).model(), [None, None, *np.linspace(1, 0.64, 10)]
    terms = note(dates=np.arange(1, 13) / 4, coupon_barrier=0.7, autocall=calls, knock_in=0.6, memory=True, strike=0.8)
    levels = "jaxtt.methods.induction._forward_grids.ForwardGrids._levels"
    monkeypatch.setattr(levels, lambda self: [0])
    dense = jaxtt.solve(model, terms, jaxtt.Induction(), rtol=3e-6)
    monkeypatch.setattr(levels, lambda self: [self._first_level()])
    for seed in range(4):
        train = jaxtt.solve(model, terms, jaxtt.Induction(seed=seed), rtol=1e-5)
        assert train.statistics.rank > 0 == dense.statistics.rank
        assert_within(train, dense.price)


@pytest.mark.parametrize("assets", [4, 5])
def test_a_train_of_real_stocks_matches_paths(assets):
    plain = stocks(models.TICKERS[:assets])
    worst = sobol_paths(plain, QUARTERS, 16).min(axis=3) / 100
    is_alive = np.cumsum(worst >= 1, axis=2) - (worst >= 1) == 0
    paid = 0.03 * (worst >= 0.8) + (worst >= 1)
    paid[..., -1] += (worst[..., -1] < 1) * np.where(worst[..., -1] < 0.7, worst[..., -1], 1)
    exact, uncertainty = mean_of_scrambles(((is_alive * paid) @ plain.discount(np.array(QUARTERS))).mean(axis=1))
    solution = jaxtt.solve(plain.model(), note(), jaxtt.Induction())
    assert solution.converged and solution.statistics.rank > 1
    assert abs(solution.price - exact) < solution.error + uncertainty < 6e-4


@pytest.mark.long
def test_a_train_is_not_misled_by_an_asset_that_never_matters():
    terms = note(dates=QUARTERS[:3])
    corr = np.block([[THREE.params["corr"], np.full((3, 1), 0.3)], [np.full((1, 3), 0.3), np.ones((1, 1))]])
    four = jaxtt.BlackScholes([*THREE.spot, 1e4], [*THREE.params["vol"], 0.3], corr, THREE.rate)
    with pytest.warns(UserWarning, match="fixings holds 100 for an asset whose spot is 10000"):
        solution = jaxtt.solve(four, terms)
    assert_within(solution, dated_oracles.note(THREE, terms)[0])
    assert solution.statistics.rank > 1


@pytest.mark.parametrize(
    ("plain", "terms"),
    [
        (TWO, jaxtt.Barrier(jaxtt.MinPut(100, 1), QUARTERS, down=[75, 60])),
        (TWO, jaxtt.Barrier(jaxtt.MaxCall(1, 1, [0.01, 0.011]), QUARTERS[:3], down=[0, 70], up=[140, np.inf])),
        (ONE, jaxtt.Barrier(jaxtt.Call(100, 1), MONTHS, up=130, knock="in")),
        (JUMPS, jaxtt.Barrier(jaxtt.Put(100, 1), QUARTERS, down=80)),
    ],
    ids=["worst-of", "corridor", "in", "jumps"],
)
def test_barriers(plain, terms):
    exact = dated_oracles.barrier(plain, terms, 1.3)
    assert_within(jaxtt.solve(plain.model(), terms, rtol=1e-5), exact)
    assert_within(jaxtt.solve(plain.model(), terms, jaxtt.QuasiMonteCarlo(), rtol=3e-3), exact)


@pytest.mark.long
@pytest.mark.parametrize("knock", ["in", "out"])
def test_a_barrier_on_a_basket_matches_paths_that_watch_it(knock):
    paths = sobol_paths(TWO, QUARTERS, 18)
    counts = (paths <= 80).any(axis=(2, 3)) == (knock == "in")
    paid = np.exp(-0.03) * counts[..., None] * np.maximum(paths[:, :, -1].mean(axis=2)[..., None] - [90, 100], 0)
    exact, uncertainty = mean_of_scrambles(paid.mean(axis=1))
    found = jaxtt.price(TWO.model(), jaxtt.Barrier(jaxtt.BasketCall([90, 100], 1, 0.5), QUARTERS, down=80, knock=knock))
    assert np.all((abs(found - exact) < uncertainty + 1e-4 * exact) & (uncertainty < 0.01 * exact))


@pytest.mark.long
def test_one_date_reduces_to_the_european_option():
    model, basket = TWO.model(), jaxtt.BasketCall([90, 100], 1, 0.5)
    european = jaxtt.price(model, basket, rtol=1e-7)
    np.testing.assert_allclose(jaxtt.price(model, jaxtt.Asian(basket, [1])), european, rtol=1e-4)
    put = jaxtt.price(model, jaxtt.MinPut(1, 1, 0.01), rtol=1e-7)
    bond = note(dates=[1], coupon=0, autocall=None, knocked_in=True)
    assert jaxtt.price(model, bond, rtol=1e-6) == pytest.approx(np.exp(-0.03) - float(put), rel=1e-6)


def test_published_prices():
    """Černý and Kyriakou (2011) for the Asian option, and Fang and Oosterlee (2009) for the barrier."""
    asian = jaxtt.Asian(jaxtt.Call([90, 100], 1), [0, *MONTHS])
    prices = jaxtt.price(jaxtt.BlackScholes(100, 0.17801, rate=0.0367), asian, rtol=1e-7)
    np.testing.assert_allclose(prices, [11.9049157, 4.8819616], rtol=2e-7)
    nig = jaxtt.NormalInverseGaussian(100, 0.188030155, nu=0.141421356, theta=-0.176776695, rate=0.05, dividend=0.02)
    barrier = jaxtt.Barrier(jaxtt.Put(100, 1), MONTHS, down=80)
    assert jaxtt.price(nig, barrier, rtol=1e-7) == pytest.approx(2.139931117, rel=2e-7)


@pytest.mark.parametrize("kind", [jaxtt.VarianceGamma, jaxtt.NormalInverseGaussian])
def test_an_asian_option_on_a_clock_is_deterministic_and_agrees_with_paths(kind):
    model, asian = kind(100, 0.2, nu=0.2, theta=-0.15, rate=0.03), jaxtt.Asian(jaxtt.Put(100, 1), [0.1, 0.2, 0.5, 0.9])
    solution = jaxtt.solve(model, asian, rtol=1e-5)
    assert solution.converged and solution.statistics.method == "Induction"
    assert_within(jaxtt.solve(model, asian, jaxtt.QuasiMonteCarlo(), rtol=5e-3), solution.price, 1e-5)


def test_a_date_of_today_is_decided_by_the_spots():
    model, later = ONE.model(), jaxtt.price(ONE.model(), note(autocall=1.05), rtol=1e-6)
    assert jaxtt.price(model, note(dates=[0, *QUARTERS], autocall=1.05), rtol=1e-6) == pytest.approx(
        float(later) + 0.03
    )
    assert jaxtt.price(model, note(dates=[0, *QUARTERS])) == pytest.approx(1.03, rel=1e-12)
    assert jaxtt.price(model, note(dates=[0], payment_dates=[0.5])) == pytest.approx(1.03 * np.exp(-0.015), rel=1e-12)
    assert jaxtt.price(model, jaxtt.Barrier(jaxtt.Call(90, 1), [0, 1], down=100)) == 0


def test_with_no_volatility_a_level_that_is_just_reached_counts():
    assert jaxtt.price(jaxtt.BlackScholes(100, 0), note()) == pytest.approx(1.03, rel=1e-4)


def test_another_number_of_dates_compiles_nothing():
    jaxtt.price(ONE.model(), note(dates=np.arange(1, 13) / 4))
    other, model = note(dates=np.arange(1, 14) / 4), ONE.model()
    with compilations() as seen:
        jaxtt.price(model, other)
    assert not seen


def test_an_exponent_is_checked_for_linearity_in_time():
    def normal(power, u, maturity):
        return -(0.25**2) * maturity**power / 2 * (u**2 + 1j * u).sum(axis=-1)

    exact = dated_oracles.note(market([100], 0.25, rate=0), note())[0]
    assert_within(jaxtt.solve(jaxtt.CustomModel(100, normal, 1.0), note()), exact)
    with pytest.raises(ValueError, match="not proportional to time"):
        jaxtt.price(jaxtt.CustomModel(100, normal, 1.01), note())


def test_both_tails_of_a_black_box_count():
    """A symmetric law wraps as much round one end of its box as round the other, which must not cancel."""
    plain, terms = market([100], 0.4, kind="normal"), note(dates=np.arange(1, 13) / 4)
    assert_within(jaxtt.solve(plain.model(), terms), dated_oracles.note(plain, terms, 1.5)[0], 0)


def test_a_path_option_is_sampled_and_follows_its_function():
    scale = [1.0]
    option = jaxtt.PathOption(lambda prices: scale[0] * jnp.maximum(jnp.exp(jnp.log(prices).mean()) - 100, 0), [0.5, 1])
    variance, mean = 0.25**2 * 0.625, (0.02 - 0.25**2 / 2) * 0.75
    exact = np.exp(-0.03) * oracles.black(100 * np.exp(mean + variance / 2), 100, np.sqrt(variance), 1)
    solution = jaxtt.solve(ONE.model(), option, rtol=1e-3)
    assert_within(solution, exact)
    assert solution.statistics.method == "QuasiMonteCarlo" and solution.details is None
    scale[0] = 2.0
    assert_within(jaxtt.solve(ONE.model(), option, rtol=1e-3), 2 * exact)
    hopeless = jaxtt.solve(ONE.model(), option, rtol=1e-10)
    assert not hopeless.converged and hopeless.statistics.evaluations < 1e6 and "too few" in hopeless.statistics.reason


@pytest.mark.long
def test_hestons_paths_own_up_to_their_bias():
    model, put = jaxtt.Heston([100, 95], 0.04, 0.5, 0.04, 1, -0.6, corr=0.6), jaxtt.MinPut(100, 2)
    exact = jaxtt.price(model, put)
    for method in (jaxtt.QuasiMonteCarlo(), jaxtt.MonteCarlo(1e5)):
        solution = jaxtt.solve(model, put, method, rtol=2e-2)
        assert abs(solution.price - exact) < solution.error < 0.04 * exact
        assert solution.error > 3 * solution.statistics.standard_error


def test_a_book_and_a_pickled_solution():
    book = [note(), jaxtt.Call(100, 1), jaxtt.Asian(jaxtt.Put([90, 100], 1), QUARTERS)]
    with jax.default_device(jax.devices("cpu")[0]):
        each = np.concatenate([np.ravel(jaxtt.price(ONE.model(), contract)) for contract in book])
        np.testing.assert_array_equal(jaxtt.price_book(ONE.model(), book), each)
    np.testing.assert_allclose(jaxtt.price_book(ONE.model(), book), each, rtol=1e-13)  # A batch has its own kernels.
    solution = jaxtt.solve(ONE.model(), note())
    assert pickle.loads(pickle.dumps(solution)).details.expected_life == solution.details.expected_life


def test_the_check_of_a_contract_holds_its_legs_against_its_paths():
    class Generous(jaxtt.Autocallable):
        def cash_flows(self, paths):
            return 1.05 * super().cash_flows(paths)

        legs = jaxtt.Autocallable.legs

    assert jaxtt.extend.check_contract(note(), ONE.model()) == ["legs"]
    with pytest.raises(AssertionError, match="`legs`"):
        jaxtt.extend.check_contract(Generous(**PHOENIX), ONE.model())


def test_levels_align_by_label():
    pd = pytest.importorskip("pandas")
    plain = models.stock_market(models.FIVE[:2])
    model = jaxtt.BlackScholes(pd.Series([100, 50], ["a", "b"]), plain.vol, plain.corr)
    for build in (
        lambda levels: note(fixings=levels),
        lambda levels: jaxtt.Barrier(jaxtt.MinPut(60, 1), QUARTERS, up=levels),
    ):
        assert jaxtt.price(model, build(pd.Series([55, 110], ["b", "a"]))) == jaxtt.price(model, build([110, 55]))
        with pytest.raises(ValueError, match=r"labels of (fixings|up)"):
            jaxtt.price(model, build(pd.Series([55, 110], ["b", "c"])))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"knock_in": 60}, "knock_in holds 60.*0.6"),
        ({"autocall": [None, 100, 100, 100]}, "autocall holds 100"),
        ({"coupon": 2.5}, "coupon holds 2.5"),
        ({"coupon": [0.02, 0.02]}, "coupon has shape .*4 dates"),
        ({"dates": [0.5, 0.25]}, "dates must increase"),
        ({"dates": [-0.25, 0.25]}, "dates holds -0.25, which is past"),
        ({"dates": [91, 182]}, "dates .*in days"),
        ({"dates": [7, 14, 21]}, "dates .*in days"),
        ({"dates": ["2027-03-15"]}, "has calendar dates.*as_of"),
        ({"dates": np.array(["2027-03-15"], "datetime64[D]")}, "has calendar dates"),
        ({"dates": np.linspace(0.1, 40, 20_001)}, "limit of 20,000"),
        ({"knock_in_dates": [0.5, 2]}, "knock_in_dates runs to 2"),
        ({"payment_dates": [0.01] * 4}, "payment_dates .*not lags"),
        ({"missed_coupons": 0.03}, "memory=True"),
        ({"memory": "yes"}, "memory must be True or False"),
        ({"fixings": [100, 100, 100]}, "fixings has 3 entries"),
        ({"autocall": np.nan}, "autocall"),
    ],
)
def test_slips_in_a_note(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.price(TWO.model(), note(**changes))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxtt.Barrier(jaxtt.Put(100, 1), [0.5]), "down and up"),
        (lambda: jaxtt.Barrier(jaxtt.Put(100, 1), [0.5], down=120, up=80), "down must be below up"),
        (lambda: jaxtt.Barrier(jaxtt.Put(100, 1), [0.5], down=80, knock="up"), "knock must be"),
        (lambda: jaxtt.Asian(jaxtt.Put(100, 1), [0.5, 2]), "dates runs to 2, past the option's maturity"),
        (lambda: jaxtt.Asian(note(), [0.5]), "option must be a European option"),
        (lambda: jaxtt.price(ONE.model(), jaxtt.PathOption(lambda prices: prices, [0.5, 1])), "one real number"),
    ],
)
def test_slips_in_other_contracts(build, message):
    with pytest.raises(ValueError, match=message):
        build()
