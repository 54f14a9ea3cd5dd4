"""The default method against oracles, on markets far from the usual."""

import numpy as np
import pytest

import jaxtt
import models
from experiments.reliability.oracles.references import reference

from .helpers import assert_right, market, stocks

MARKETS = {
    "a week, 1% beside 90%": (market([100, 101], [0.01, 0.9], 0.3), 1 / 52),
    "ten years, 1% beside 90%": (market([100, 80], [0.01, 0.9], -0.6, rate=-0.01, dividend=[0.04, 0]), 10),
    "correlation 0.99": (market([100, 103], [0.2, 0.3], 0.99), 1),
    "spots from 3 to 5,000": (market([3, 5000], [0.5, 0.2], 0.5), 2),
}


@pytest.mark.parametrize("kind", [jaxtt.MinCall, jaxtt.MinPut, jaxtt.MaxCall, jaxtt.MaxPut])
@pytest.mark.parametrize("name", MARKETS)
def test_two_assets_match_stulz(name, kind):
    plain, maturity = MARKETS[name]
    assert_right(plain, kind(100, maturity), 1e-6)


@pytest.mark.parametrize("kind", [jaxtt.Call, jaxtt.Put])
def test_one_asset_keeps_its_relative_accuracy_at_far_strikes(kind):
    plain, strikes = market([100], 0.2, dividend=0.01), [25, 100, 400]
    prices = jaxtt.price(plain.model(), kind(strikes, 1), rtol=1e-9, atol=0)
    np.testing.assert_allclose(prices, [reference(plain, kind(strike, 1))[0] for strike in strikes], rtol=1e-9)


@pytest.mark.parametrize(
    "option",
    [
        jaxtt.MinPut(1.0, 3, weights=[1 / 3, 1 / 50, 1 / 900, 1 / 5000]),
        jaxtt.MaxCall(20_000, 10),
        jaxtt.NthBestCall(800, 10, n=2),
        jaxtt.NthBestPut(60, 1, n=3),
        jaxtt.DigitalCall(2, 1),
    ],
    ids=lambda option: type(option).__name__,
)
def test_one_factor_with_unequal_loadings(option):
    assert_right(market([3, 50, 900, 5000], [0.9, 0.01, 0.3, 0.6], loadings=[0.9, -0.6, 0.3, 0.7]), option, 1e-7)


@pytest.mark.parametrize(("assets", "rtol"), [(15, 1e-8), (100, 1e-6)])
def test_the_papers_market(assets, rtol):
    value = jaxtt.price(models.paper_market(assets), models.paper_option(), rtol=rtol, atol=0)
    assert value == pytest.approx(models.paper_price(assets), rel=rtol)


def test_five_real_stocks():
    solution = assert_right(stocks(models.FIVE), jaxtt.MinPut(100, 1), 1e-4)
    assert solution.statistics.rank > 1


def test_two_independent_pairs_multiply():
    """No one factor explains this matrix, so the price rests on the cross."""
    pairs = [market([100, 90], [0.2, 0.4], 0.8), market([110, 100], [0.3, 0.1], -0.6)]
    corr = np.array([[1, 0, 0.8, 0], [0, 1, 0, -0.6], [0.8, 0, 1, 0], [0, -0.6, 0, 1]])
    model, option = jaxtt.BlackScholes([100, 110, 90, 100], [0.2, 0.3, 0.4, 0.1], corr, 0.03), jaxtt.DigitalCall(90, 1)
    exact = np.prod([reference(pair, option)[0] for pair in pairs]) * np.exp(0.03)
    assert jaxtt.price(model, option, rtol=1e-7) == pytest.approx(exact, rel=1e-7)


def test_the_same_call_gives_the_same_bits_and_a_seed_changes_the_pivots():
    model, option = models.stock_market(models.FIVE), jaxtt.MinPut(100, 1)
    first, again, other = (float(jaxtt.price(model, option, jaxtt.DensityTrain(seed=seed))) for seed in (0, 0, 1))
    assert first == again != other
    assert other == pytest.approx(first, rel=2e-4)


def test_a_missed_tolerance_raises_with_the_best_value_and_advice(capsys):
    model, option = models.stock_market(models.FIVE), jaxtt.MinPut(100, 1)
    method = jaxtt.DensityTrain(limits=jaxtt.Limits(rank=8), progress=True)
    with pytest.raises(jaxtt.ConvergenceError, match=r"29\.22.*±.*Limits\(rank=8\).*Loosen rtol") as caught:
        jaxtt.price(model, option, method, rtol=1e-8)
    assert not caught.value.solution.converged
    assert 1e-8 * 29 < caught.value.error < 0.01
    assert abs(caught.value.price - jaxtt.price(model, option, rtol=1e-6)) < caught.value.error
    assert "rank 8" in capsys.readouterr().err


def test_a_book_does_not_repeat_the_cross(monkeypatch):
    from jaxtt.methods.density import _hermite

    model, ranks, cross = models.stock_market(models.FIVE), [], _hermite.cross_normals
    monkeypatch.setattr(_hermite, "cross_normals", lambda *args: ranks.append(args[3]) or cross(*args))
    book = [jaxtt.MinPut(100, 1), jaxtt.MinPut(90, 0.5), jaxtt.MaxCall(100, 2), jaxtt.MinPut(110, 0)]
    prices = jaxtt.price_book(model, book)
    assert len(ranks) == len(set(ranks)) >= 2
    np.testing.assert_allclose(prices, [jaxtt.price(model, option) for option in book], rtol=2e-4)


def test_stocks_are_selected_by_ticker():
    vol, corr = models.stock_parameters(["JPM", "BAC"])
    assert (vol.tolist(), corr[0, 1]) == ([0.3205, 0.3544], 0.9275)
    with pytest.raises(ValueError, match="TSLA"):
        models.stock_market(["TSLA"])
