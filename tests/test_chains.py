"""Option chains as vendors deliver them, against the prices from which they were made."""

import datetime
import io
import pickle

import equinox as eqx
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxtt
import models
from experiments.examples.chain import american_chain
from experiments.reliability.oracles import oracles

TODAY, DAYS = models.CHAIN_TODAY, np.array([10, 52, 325])
CHAIN = models.option_chain(25, DAYS.tolist())
EXPIRIES = pd.to_datetime(CHAIN["Expiration"])
FORWARDS, DISCOUNTS = 100 * np.exp(0.03 * DAYS / 365), np.exp(-0.04 * DAYS / 365)


def read(chain, **terms):
    return jaxtt.QuotedSmile.from_chain(chain, **{"today": TODAY} | terms)


def side_by_side(chain):
    """As Cboe saves it, with the same headings twice."""
    wide = chain.drop_duplicates().pivot(index=["Expiration", "Strike"], columns="Type").reset_index()
    columns = [("Expiration", ""), ("Bid", "call"), ("Ask", "call"), ("Strike", ""), ("Bid", "put"), ("Ask", "put")]
    return io.StringIO(wide[columns].to_csv(index=False, header=[name for name, _ in columns]))


SMILE = read(CHAIN)


def test_the_forwards_the_rates_and_the_prices_are_found_again():
    report = SMILE.report
    np.testing.assert_allclose(SMILE.maturities, DAYS / 365)
    np.testing.assert_allclose(SMILE.forwards, FORWARDS, rtol=3e-4)
    np.testing.assert_allclose(report.discounts, DISCOUNTS, rtol=1e-3)
    assert not report.looks_american and report.spot == pytest.approx(100, rel=1e-3)
    model, strikes = (
        jaxtt.LocalVolatility(report.spot, SMILE, None, report.rate, report.dividend),
        np.arange(85, 116, 5.0),
    )
    for maturity, forward in zip(DAYS / 365, report.forwards, strict=True):
        assert model.forward(maturity)[0] == pytest.approx(forward)
        deviations = SMILE.implied_vol(strikes, maturity, forward) * maturity**0.5
        puts = model.discount(maturity) * oracles.black(forward, strikes, np.asarray(deviations), -1)
        np.testing.assert_allclose(puts, models.chain_prices(strikes, maturity, -1), atol=0.04)


@pytest.mark.parametrize(
    "change",
    [
        lambda chain: chain.sample(frac=1, random_state=1),
        lambda chain: chain.drop_duplicates().sort_values("Strike"),
        lambda chain: pd.concat([chain, chain.assign(Bid=chain["Bid"] / 2, Ask=2 * chain["Ask"])]),
        lambda chain: chain.rename(columns=str.upper).assign(TYPE=chain["Type"].str[0].str.upper()),
        lambda chain: chain.rename(columns={"Expiration": " expiry_date", "Type": "Put/Call", "Ask": "best_offer"}),
        lambda chain: chain.reindex(range(-3, len(chain) + 2)),
        lambda chain: chain.assign(Expiration=EXPIRIES),
        lambda chain: chain.assign(Expiration=EXPIRIES.dt.date),
        lambda chain: chain.assign(Expiration=EXPIRIES.dt.tz_localize("America/New_York") + pd.Timedelta(hours=20)),
        lambda chain: chain.assign(Expiration=EXPIRIES.dt.strftime("%Y%m%d").astype(int)).reindex(
            range(-1, len(chain))
        ),
        *(
            lambda chain, form=form: chain.assign(Expiration=EXPIRIES.dt.strftime(form))
            for form in ("%Y-%m-%d", "%m/%d/%y", "%d/%m/%Y", "%d.%m.%Y", "%a %b %d %Y", "%Y/%m/%d 16:00", "%d-%b-%y")
        ),
        lambda chain: chain.astype(str),
        lambda chain: chain.convert_dtypes().reindex(range(-1, len(chain))),
        lambda chain: pd.read_csv(side_by_side(chain)),
        lambda chain: pl.read_csv(side_by_side(chain)),
        lambda chain: pl.read_csv(io.StringIO(chain.to_csv(index=False))),
    ],
)
def test_every_form_of_a_chain_is_the_same_smile(change):
    smile = read(change(CHAIN))
    for name in ("strikes", "maturities", "vols", "forwards", "spreads"):
        np.testing.assert_allclose(getattr(smile, name), getattr(SMILE, name), rtol=1e-9)


def test_columns_name_another_vendors_labels():
    wide = pd.read_csv(side_by_side(CHAIN)).set_axis(["Verfall", "G", "B", "Basis", "PG", "PB"], axis=1)
    names = dict(zip(["expiry", "call_bid", "call_ask", "strike", "put_bid", "put_ask"], wide.columns, strict=True))
    for columns in (names, {label: name for name, label in names.items()}):
        np.testing.assert_allclose(read(wide, columns=columns, today=datetime.date(2026, 1, 27)).vols, SMILE.vols)


def test_the_report_accounts_for_every_row():
    faults = {
        "it is empty": [None] * 5,
        "it has no expiry, strike or type": ["20 Mar 2026", None, "put", 1, 2],
        "it expires today or has expired": [TODAY, 90, "put", 0.01, 0.02],
        "it has no bid": ["20 Mar 2026", 61, "put", 0, 0.05],
        "it has no ask": ["20 Mar 2026", 91, "put", 1, 0],
        "its bid is above its ask": ["20 Mar 2026", 92, "put", 2, 1],
        "it is in the money": ["20 Mar 2026", 93, "call", 9, 10],
        "no volatility gives its price": ["20 Mar 2026", 94, "put", 95, 96],
        "no call and put of its expiry share a strike, so it has no forward": ["20 Mar 2030", 90, "put", 9, 10],
    }
    smile = read(pd.concat([pd.DataFrame(faults.values(), columns=CHAIN.columns), CHAIN]))
    report = pickle.loads(pickle.dumps(smile)).report
    assert [report.left_out[row] for row in range(len(faults))] == list(faults)
    assert report.rows - len(report.left_out) == np.isfinite(smile.vols).sum() == np.isfinite(SMILE.vols).sum()
    assert "repeats another row's option" in str(report)
    assert eqx.tree_at(lambda own: own.vols, smile, 1.1 * smile.vols).report is None


def test_a_stale_price_is_named_and_does_little_harm():
    chain = CHAIN.drop_duplicates().copy()
    row = (chain["Strike"] - 95).abs()[(chain["Type"] == "put") & (chain["Expiration"] == "20 Mar 2026")].idxmin()
    chain.loc[row, ["Bid", "Ask"]] += 1.5
    with pytest.warns(jaxtt.FitWarning, match=f"strike {chain['Strike'][row]:g} and maturity 0.1425"):
        smile = read(chain)
    np.testing.assert_allclose(smile.forwards, FORWARDS, rtol=3e-4)
    assert abs(smile.implied_vol(95, 52 / 365, 100) - SMILE.implied_vol(95, 52 / 365, 100)) < 0.002


def test_a_given_rate_and_spot_stand_in_for_parity():
    np.testing.assert_allclose(read(CHAIN, rate=jaxtt.Curve([1], [0.04])).report.discounts, DISCOUNTS)
    one_sided = CHAIN[(CHAIN["Type"] == "put") | (CHAIN["Expiration"] != "06 Feb 2026")]
    np.testing.assert_allclose(read(one_sided, spot=100).forwards, FORWARDS, rtol=3e-4)
    with pytest.warns(UserWarning, match="assume that the asset pays no dividend"):
        calls = read(CHAIN[CHAIN["Type"] == "call"], spot=100, rate=0.03)
    np.testing.assert_allclose(calls.forwards, FORWARDS)


def test_american_prices_are_noticed():
    report = read(american_chain(np.arange(70.0, 141, 10), [365]), rate=0.04).report
    assert report.looks_american and "look American" in str(report)


@pytest.mark.parametrize(
    ("chain", "terms", "message"),
    [
        (CHAIN.drop(columns="Ask"), {}, "no column for ask, among .*columns="),
        (CHAIN.assign(bid=1), {}, "The columns .'Bid', 'bid'. mean the same"),
        (CHAIN, {"columns": {"expiry": "exp"}}, "columns maps 'expiry' to 'exp'"),
        (CHAIN.assign(Type="Stock"), {}, "must hold call, put, C or P, but holds 'Stock'"),
        (CHAIN.assign(Type=CHAIN["Type"].map({"call": "P", "put": "C"})), {}, "calls and puts swapped"),
        (CHAIN.assign(Strike=1000 * CHAIN["Strike"]), {}, "strikes in other units"),
        (CHAIN.assign(Strike="4,500"), {}, "'Strike' must hold real numbers, but its row 0 holds '4,500'.*thousands="),
        (CHAIN.assign(Expiration="06/02/2026"), {}, "'06/02/2026', and nothing shows whether day or month"),
        (CHAIN.assign(Expiration=EXPIRIES.dt.strftime("%y-%m-%d")), {}, "nothing shows which number is the year"),
        (CHAIN.assign(Expiration="Feb 2026"), {}, "'Feb 2026', which is no date with a day"),
        (CHAIN.assign(Expiration=46059), {}, "46059, which is no date"),
        (CHAIN, {"today": "2027-01-27"}, "No row of the table gives a quote: .* has expired"),
        (CHAIN, {"today": None}, "today is missing"),
        (CHAIN, {"spot": 4500}, "spot is 4500, but the first forward is 100"),
        (CHAIN, {"rate": 4}, "rate holds 4, which looks like a percentage"),
        (CHAIN[CHAIN["Type"] == "call"], {}, "parity gives no rate. Give rate"),
        (CHAIN[CHAIN["Type"] == "call"], {"rate": 0.04}, "parity gives no forward. Give spot"),
        (CHAIN[:0], {}, "No row of the table"),
        ("chain.csv", {}, "frame must be a DataFrame.*read_csv"),
    ],
)
def test_slips_are_named(chain, terms, message):
    with pytest.raises(ValueError, match=message):
        read(chain, **terms)
