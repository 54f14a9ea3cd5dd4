import numpy as np
import optax
import pytest

import jaxtt
import models
from experiments.reliability.oracles.references import reference

from .helpers import market


@pytest.mark.long
def test_three_correlations_from_three_baskets_and_a_worst_of():
    true = models.stock_market(["AAPL", "JPM", "XOM"])
    book = [jaxtt.BasketCall(100, 1, weights) for weights in (1 - np.eye(3)) / 2] + [jaxtt.MinPut(100, 1)]
    fit = jaxtt.calibrate(jaxtt.BlackScholes(100, true.vol, 0, 0.03), book, jaxtt.price_book(true, book, rtol=1e-6))
    assert fit.converged and fit.plans > len(book)
    np.testing.assert_allclose(fit.model.corr, true.corr, atol=2e-4)
    assert abs(fit.residuals).max() < 1e-3


@pytest.mark.long
def test_hestons_five_parameters_from_a_surface():
    true = {"v0": 0.04, "kappa": 1.5, "theta": 0.06, "vol_of_vol": 0.4, "rho": [-0.7]}
    plain, strikes, maturities = market([100], 1, kind="Heston", **true), [80, 100, 120], (0.25, 1, 2)
    quotes = [[reference(plain, jaxtt.Call(strike, maturity))[0] for strike in strikes] for maturity in maturities]
    start = jaxtt.Heston(100, v0=0.09, kappa=1, theta=0.09, vol_of_vol=0.3, rho=-0.2, rate=0.03)
    fit = jaxtt.calibrate(start, [jaxtt.Call(strikes, maturity) for maturity in maturities], quotes, free=list(true))
    assert fit.converged
    for name, value in true.items():
        np.testing.assert_allclose(getattr(fit.model, name), value, rtol=2e-3)


def test_convergence_is_reported_honestly():
    start, calls = jaxtt.BlackScholes(100, 0.3), jaxtt.Call([80, 100], 1)
    noisy = jaxtt.calibrate(start, calls, [21.5, 7.8], free=["vol"])
    assert noisy.converged and 0.1 < abs(noisy.residuals).max() < 0.5
    np.testing.assert_allclose(noisy.residuals, jaxtt.price(noisy.model, calls) - np.array([21.5, 7.8]), atol=1e-9)
    below_intrinsic = jaxtt.calibrate(start, jaxtt.Call(80, 1), [15], free=["vol"])
    assert not below_intrinsic.converged and below_intrinsic.model.vol[0] > 0
    assert below_intrinsic.residuals[0] == pytest.approx(5, abs=0.01)
    assert "max_steps" in jaxtt.calibrate(start, calls, [21.5, 7.8], free=["vol"], max_steps=1).reason


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": ["sigma"]}, "free.*vol"),
        ({"free": ["corr"]}, "nothing to fit"),
        ({"prices": [1, 2]}, "prices has 2"),
        ({"prices": [np.nan]}, "prices must be finite"),
    ],
)
def test_misuse_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.calibrate(
            jaxtt.BlackScholes(100, 0.3), [jaxtt.Call(100, 1)], **{"prices": [8], "free": ["vol"]} | changes
        )


def test_a_robust_loss_resists_a_stale_quote():
    start, calls = jaxtt.BlackScholes(100, 0.3), jaxtt.Call([90, 95, 100, 105], 1)
    quotes = jaxtt.price(jaxtt.BlackScholes(100, 0.2), calls) + np.array([0, 2, 0, 0])
    plain, robust = (
        jaxtt.calibrate(start, calls, quotes, free=["vol"], weights=[50] * 4, loss=loss)
        for loss in (None, optax.huber_loss)
    )
    assert plain.converged and robust.converged
    assert abs(robust.model.vol[0] - 0.2) < 5e-4 < 0.01 < plain.model.vol[0] - 0.2
