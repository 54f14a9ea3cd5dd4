"""Tables from pandas and from polars are read alike, and their labels decide."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxtt

STRIKES, MATURITIES, FORWARDS = np.arange(80.0, 121, 10), np.array([0.5, 1, 2]), np.array([102.0, 105, 110])
VOLS = np.array([0.27, 0.24, 0.22, 0.205, 0.2])[None] + np.array([[0], [0.005], [0.012]])
WIDE = pd.DataFrame(VOLS, MATURITIES, STRIKES).rename_axis("maturity")
ROWS = WIDE.stack().rename_axis(["maturity", "strike"]).reset_index(name="vol").assign(forward=np.repeat(FORWARDS, 5))
BARE, SHUFFLED = ROWS.drop(columns="forward"), WIDE.iloc[[1, 2, 0], [3, 0, 4, 2, 1]]


def polars(frame, index=False):
    return pl.read_csv(io.StringIO(frame.to_csv(index=index)))


@pytest.mark.parametrize(
    ("arguments", "keywords"),
    [
        ([WIDE.iloc[::-1]], {"forwards": FORWARDS[::-1]}),
        ([SHUFFLED], {"forwards": pd.Series(FORWARDS, MATURITIES).iloc[::-1]}),
        ([STRIKES, MATURITIES, SHUFFLED, FORWARDS], {}),
        ([STRIKES, MATURITIES, SHUFFLED.rename(columns=str), dict(zip(MATURITIES, FORWARDS, strict=True))], {}),
        ([STRIKES, MATURITIES, pd.DataFrame(VOLS), pl.Series(FORWARDS)], {}),
        ([pl.Series(STRIKES), pl.Series(MATURITIES), polars(SHUFFLED, index=True), FORWARDS], {}),
        ([], {"strikes": STRIKES, "vols": SHUFFLED, "forwards": FORWARDS[[1, 2, 0]]}),
        ([pd.read_csv(io.StringIO(WIDE.rename_axis(None).to_csv() + ",,,,,\n"))], {"forwards": FORWARDS}),
        ([polars(WIDE.iloc[::-1], index=True)], {"forwards": FORWARDS[::-1]}),
        ([polars(ROWS.iloc[::-1])], {}),
        ([ROWS.reindex(range(-2, 20))], {"forwards": FORWARDS}),
        ([ROWS.assign(forward=ROWS["forward"].where(ROWS["strike"] == 80))], {}),
        ([BARE.iloc[::-1]], {"forwards": ROWS["forward"]}),
        ([BARE], {"forwards": ROWS["forward"].to_numpy()}),
        ([ROWS.rename(columns={"vol": "IV"}).assign(Vol=[1, 3, 2] * 5)], {}),
        ([ROWS.rename(columns={"vol": "impliedVolatility", "maturity": "tenor"}).assign(contractSymbol="X")], {}),
    ],
)
def test_every_table_is_the_clean_one(arguments, keywords):
    smile = jaxtt.QuotedSmile(*arguments, **keywords)
    order = np.argsort(smile.strikes)
    for found, clean in ((smile.strikes[order], STRIKES), (smile.vols[:, order], VOLS), (smile.forwards, FORWARDS)):
        np.testing.assert_allclose(found, clean, rtol=1e-14)
    np.testing.assert_array_equal(smile.maturities, MATURITIES)


def test_one_forward_may_follow_the_frame():
    np.testing.assert_array_equal(jaxtt.QuotedSmile(WIDE, 100).forwards, [100] * 3)


def test_spreads_follow_their_labels():
    smile = jaxtt.QuotedSmile(SHUFFLED, forwards=100, spreads=WIDE.iloc[::-1] / 50)
    np.testing.assert_allclose(smile.spreads, smile.vols / 50)


@pytest.mark.parametrize(("frame", "forwards"), [(WIDE.iloc[::-1], FORWARDS), (BARE.iloc[::-1], FORWARDS[::-1])])
def test_forwards_that_fit_the_other_order_better_are_questioned(frame, forwards):
    with pytest.warns(UserWarning, match="not sorted by maturity.* a dict by maturity"):
        jaxtt.QuotedSmile(frame, forwards=forwards)


def test_rows_with_strikes_of_their_own_make_no_huge_table():
    maturities = np.repeat(np.arange(1, 61) / 20, 100)
    strikes = 100 * np.exp(np.random.default_rng(0).uniform(-0.4, 0.4, 6000) * maturities**0.5)
    smile = jaxtt.QuotedSmile(pd.DataFrame({"K": strikes, "T": maturities, "iv": 0.2}), forwards=100)
    assert smile.strikes.shape == smile.vols.shape == (60, 100) and abs(smile.residuals).max() < 1e-6


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ([ROWS.assign(forward=ROWS["forward"].mask(ROWS.index == 7, 0))], {}, "maturity 1 have forwards from 0 to 105"),
        ([ROWS], {"forwards": 100}, "The column 'forward' gives the forwards .* Drop one"),
        ([ROWS.assign(vol=[1, 3, 2] * 5)], {}, "'vol' holds whole numbers, like volumes"),
        ([ROWS.drop(columns="maturity").assign(contractSymbol="X")], {}, "no column of the maturity"),
        ([ROWS.assign(strike=ROWS["strike"].mask(ROWS.index == 3))], {}, "Row 3 has a volatility, but no strike"),
        ([ROWS.assign(vol="22%")], {}, "'vol' must hold real numbers, but its row 0 holds '22%'"),
        ([ROWS.assign(maturity="6M")], {}, "maturities must be times in years"),
        ([ROWS.astype(str).replace("2.0", "#DIV/0!")], {}, "maturities .* text such as '#DIV/0!'"),
        ([pd.DataFrame({"strike;maturity;vol": ["90;1;0.2"]})], {}, "'strike;maturity;vol'.* sep="),
        ([WIDE, FORWARDS], {}, "Give the forwards by name"),
        ([polars(WIDE)], {"forwards": 100}, "no maturities"),
        ([STRIKES + 1, MATURITIES, SHUFFLED, FORWARDS], {}, "vols has none for strike 81"),
        ([STRIKES, [1, 7, 14], VOLS, FORWARDS], {}, "maturities .* Is it in days"),
        ([STRIKES, MATURITIES, np.where(VOLS == 0.22, 22, VOLS), FORWARDS], {}, "22, which looks like a percentage"),
        ([polars(ROWS).lazy()], {}, "collect"),
    ],
)
def test_slips_are_named(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.QuotedSmile(*arguments, **keywords)


def test_polars_scenarios_align_by_label():
    model = jaxtt.BlackScholes(pd.Series({"A": 100, "B": 50}), [0.2, 0.5], 0.3)
    spots = pl.DataFrame({"scenario": ["today"], "B": [50.0], "A": [100.0]})
    assert jaxtt.revalue(model, jaxtt.BasketPut(150, 1, weights=1), spots)[0] == pytest.approx(14.49, abs=0.005)
    with pytest.raises(ValueError, match="labels of spots"):
        jaxtt.revalue(model, jaxtt.BasketPut(150, 1, weights=1), spots.rename({"B": "Z"}))


def test_polars_markets_are_read_as_pandas_ones():
    corr = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], list("ABC"), list("ABC"))
    spot, mixed = pd.Series({"A": 1.0, "B": 2, "C": 3}), corr.loc[list("CAB"), list("BCA")].rename_axis("name")
    for table in (polars(corr.loc[list("BCA"), list("BCA")]), polars(mixed, index=True)):
        np.testing.assert_array_equal(jaxtt.BlackScholes(spot, 0.2, table).corr, corr)
        np.testing.assert_allclose(jaxtt.BlackScholes(spot, 0.2, jaxtt.nearest_correlation(table)).corr, corr)
    model = jaxtt.BlackScholes(pl.Series([1.0, 2, 3]), pl.Series([0.1, 0.2, 0.3]), polars(corr))
    assert model.labels == ("A", "B", "C") and model.vol.tolist() == [0.1, 0.2, 0.3]
    option = jaxtt.BasketCall(0, 1, spot)
    assert option.payoff(pl.DataFrame({"C": [1.0], "A": [10.0], "B": [100.0]}))[0] == 213
