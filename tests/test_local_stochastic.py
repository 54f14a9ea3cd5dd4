"""Local stochastic volatility matches its smiles, is a martingale, and holds both simpler models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxtt
import models
from experiments.reliability.oracles import oracles

from .helpers import approx

SMILE, GRID, NOTE = jaxtt.SSVI(0.25, -0.6, 1.0), jaxtt.Induction(), models.phoenix(1)
VARIANCE = {"v0": 0.06, "kappa": 2, "theta": 0.06, "vol_of_vol": 0.5, "rho": -0.6}


def market(smiles=SMILE, corr=None, **changes):
    return jaxtt.LocalStochasticVolatility(100, smiles, corr, **VARIANCE | changes)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "strike", "maturity"), [(jaxtt.Put, 80, 1), (jaxtt.Put, 70, 5), (jaxtt.Call, 130, 5)])
def test_an_option_that_is_carried_over_quarterly_knots_has_its_smiles_price(kind, strike, maturity):
    found = jaxtt.price(market(knots=np.arange(1, 4 * maturity + 1) / 4), kind(strike, maturity), GRID)
    deviation = float(SMILE.implied_vol(strike, maturity, 100)) * maturity**0.5
    assert found == approx(oracles.black(100, strike, deviation, 1 if kind is jaxtt.Call else -1), rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(("smiles", "corr"), [(SMILE, None), ([SMILE, 0.3], 0.6)], ids=["one asset", "two"])
def test_with_no_vol_of_vol_it_is_local_volatility(smiles, corr):
    local = jaxtt.price(jaxtt.LocalVolatility(100, smiles, corr, 0.03), NOTE, rtol=2e-5)
    assert jaxtt.price(market(smiles, corr, v0=0.04, vol_of_vol=0, rate=0.03), NOTE, GRID) == approx(local, rel=1e-4)


@pytest.mark.long
def test_on_hestons_own_smile_it_is_heston():
    """The smile is a fit to Heston's prices, and local volatility on it is many tolerances away."""
    heston, dates = jaxtt.Heston(100, **VARIANCE), np.asarray(NOTE.dates)
    strikes = 100 * np.exp(0.25 * np.sqrt(dates)[:, None] * np.linspace(-5.5, 2.8, 60))

    def implied(strike, date, put):
        return brentq(lambda vol: oracles.black(100, strike, vol * date**0.5, -1) - put, 0.05, 1)

    rows = zip(strikes, dates, strict=True)
    vols = [
        np.vectorize(implied)(row, date, jaxtt.price(heston, jaxtt.Put(row, date), rtol=1e-8)) for row, date in rows
    ]
    smile, exact = jaxtt.QuotedSmile(strikes, dates, vols, forwards=100, smoothing=1e-3), jaxtt.price(heston, NOTE)
    assert jaxtt.price(market(smile), NOTE) == approx(exact, rel=1e-4)
    assert abs(jaxtt.price(jaxtt.LocalVolatility(100, smile), NOTE) - exact) > 5e-4


@pytest.mark.long
@pytest.mark.parametrize("dates", [[0.5, 1], [0.3, 0.8]], ids=["on knots", "between knots"])
def test_no_strategy_gains_on_paths(dates):
    def gain(path):
        """Short after a fall, and long after a rise."""
        return jnp.clip((path[0, 0] - 100) / 20, -1, 1) * (path[1, 0] - path[0, 0])

    method = jaxtt.QuasiMonteCarlo(strict=True)
    found = jaxtt.solve(market(knots=[0.5, 1]), jaxtt.PathOption(gain, dates), method, atol=0.05)
    assert abs(found.price) < found.error <= 0.05


@pytest.mark.long
def test_the_grid_agrees_with_paths_on_two_assets():
    model = market([SMILE, 0.3], 0.6, rate=0.03)
    paths = jaxtt.solve(model, NOTE, jaxtt.QuasiMonteCarlo(strict=True), rtol=1e-3)
    assert paths.converged and abs(jaxtt.price(model, NOTE, GRID, rtol=3e-4) - paths.price) < paths.error


@pytest.mark.long
def test_a_books_exposure_keeps_its_price():
    model, trades = market(knots=[0.5, 1]), [jaxtt.Put(100, 1), jaxtt.Put(90, 0.5)]
    found = jaxtt.exposure(model, trades, [0.3], rtol=1e-3, devices=jax.devices("cpu")[:2])
    assert abs(found.mean[0] - jaxtt.price_book(model, trades).sum()) < found.error.mean[0] < 0.5


@pytest.mark.long
def test_a_gradient_in_vol_of_vol():
    note = models.phoenix(1, 2)
    up, down = (jaxtt.price(market(vol_of_vol=each), note, rtol=1e-5) for each in (0.55, 0.45))
    found = jax.grad(lambda each: jaxtt.price(market(vol_of_vol=each), note, rtol=1e-3))(jnp.float64(0.5))
    assert found == approx((up - down) / 0.1, abs=1e-4) and abs(found) > 5e-4


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"v0": 0, "theta": 0}, "both 0"), ({"theta": 20}, "not a percentage"), ({"rho": -0.9}, "no valid joint")],
)
def test_a_bad_variance_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        market([SMILE, SMILE], 0.5, **changes)
