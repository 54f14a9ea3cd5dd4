"""Input as users type it."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtt
from experiments.reliability.oracles.references import reference

from .helpers import market

GOOD = {"spot": [100, 95], "vol": [0.25, 0.5], "corr": [[1, 0.5], [0.5, 1]], "rate": 0.03}
PUT = jaxtt.MinPut(100, 1, [1, 2])


def model(**changes):
    return jaxtt.BlackScholes(**GOOD | changes)


@pytest.mark.parametrize("convert", [tuple, np.array, jnp.array, lambda value: np.array(value, np.float32)])
def test_any_container_gives_the_same_bits(convert):
    converted = model(**{name: convert(GOOD[name]) for name in ("spot", "vol", "corr")})
    option = jaxtt.MinPut(np.int32(100), 1, convert([1, 2]))
    assert jaxtt.price(converted, option) == jaxtt.price(model(corr=0.5), PUT)
    assert converted.spot.dtype == jnp.float64 and converted.dividend.shape == (2,)


def test_pandas_is_aligned_by_label():
    names, mixed = ["A", "B", "C"], ["C", "A", "B"]
    spot, vol, weights = (pd.Series(values, names) for values in ([100, 95, 50], [0.2, 0.3, 0.4], [1, 1.1, 2]))
    corr = pd.DataFrame([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]], names, names)
    labelled = jaxtt.BlackScholes(spot, vol[mixed], corr.loc[mixed, names[::-1]])
    option = jaxtt.MinPut(100, 1, weights[mixed])
    expected = jaxtt.price(
        jaxtt.BlackScholes(spot.values, vol.values, corr.values), jaxtt.MinPut(100, 1, weights.values)
    )
    assert labelled.labels == ("A", "B", "C") and jaxtt.price(labelled, option) == expected
    scenario = jaxtt.revalue(labelled, option, pd.DataFrame([spot])[mixed], devices=jax.devices()[:1])
    assert scenario[0] == pytest.approx(float(expected), rel=2e-4)
    other = {"A": "Z"}
    for name, call in {
        "vol": lambda: jaxtt.BlackScholes(spot, vol.rename(other), corr),
        "corr": lambda: jaxtt.BlackScholes(spot, vol, corr.rename(index=other)),
        "weights": lambda: jaxtt.price(labelled, jaxtt.MinPut(100, 1, weights.rename(other))),
        "spots": lambda: jaxtt.revalue(labelled, option, pd.DataFrame([spot.rename(other)])),
    }.items():
        with pytest.raises(ValueError, match=f"labels of {name}.*'Z'"):
            call()


def test_asymmetry_at_round_off_is_accepted():
    skewed = model(corr=[[1 + 1e-15, 0.5 + 1e-13], [0.5, 1]])
    assert jaxtt.price(skewed, PUT) == pytest.approx(float(jaxtt.price(model(), PUT)), rel=1e-11)


@pytest.mark.parametrize("method", [None, jaxtt.MonteCarlo(), jaxtt.FullGrid(10, 1)])
def test_zero_maturity_gives_the_intrinsic_value(method):
    assert jaxtt.price(model(), jaxtt.MinPut([90, 100], 0), method).tolist() == [0, 5]


def test_zero_volatility():
    forward = 100 * np.exp(0.03)
    assert jaxtt.price(jaxtt.BlackScholes(100, 0, rate=0.03), jaxtt.Call(90, 1)) == pytest.approx(
        100 - 90 * np.exp(-0.03)
    )
    assert jaxtt.price(jaxtt.BlackScholes(100, 0), jaxtt.DigitalCall([99, 100, 101], 1)).tolist() == pytest.approx(
        [1, 0, 0], abs=1e-15
    )
    calls = [reference(market([95], 0.5), jaxtt.Call(strike, 1))[0] for strike in (90, forward)]
    assert jaxtt.price(model(vol=[0, 0.5]), jaxtt.MinCall(90, 1), rtol=1e-6) == pytest.approx(
        calls[0] - calls[1], rel=1e-6
    )
    frozen = jaxtt.Heston(100, v0=0, kappa=1, theta=0, vol_of_vol=0.3, rho=0, rate=0.03)
    assert jaxtt.price(frozen, jaxtt.Call(90, 1), rtol=1e-6) == pytest.approx(100 - 90 * np.exp(-0.03), rel=1e-6)


def test_zero_strike():
    exchange = reference(market(GOOD["spot"], GOOD["vol"], 0.5), jaxtt.SpreadCall(0, 1))[0]
    assert jaxtt.price(model(), jaxtt.MinCall(0, 1), rtol=1e-7) == pytest.approx(100 - exchange, rel=1e-7)
    assert jaxtt.price(model(), jaxtt.MinPut(0, 1, [1, 2])) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("rho", [1, -1])
def test_perfect_correlation_is_right_or_names_a_method_that_is(rho):
    exact = reference(market(GOOD["spot"], GOOD["vol"], rho * (1 - 1e-12)), PUT)[0]
    solution = jaxtt.solve(model(corr=rho), PUT, jaxtt.DensityTrain(limits=jaxtt.Limits(work=2e10)))
    if not solution.converged:
        assert "QuasiMonteCarlo" in solution.statistics.reason
        solution = jaxtt.solve(model(corr=rho), PUT, jaxtt.QuasiMonteCarlo())
    assert solution.converged and solution.price == pytest.approx(exact, rel=1e-4)


HESTON = {"v0": 0.04, "kappa": 1, "theta": 0.04, "vol_of_vol": 0.5, "rho": -0.5}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(vol=[20, 30]), "vol holds 30.*percentage.*0.3"),
        (lambda: model(vol=-0.2), "vol cannot be negative"),
        (lambda: model(rate=3), "rate holds 3.*percentage"),
        (lambda: model(corr=[[0.04, 0.01], [0.01, 0.09]]), "corr.*covariance"),
        (lambda: model(corr=50), "corr must lie between"),
        (lambda: model(corr=[[1, 0.5], [0.4, 1]]), "corr must be symmetric"),
        (lambda: model(corr=None), "corr is needed"),
        (lambda: model(vol=[0.2] * 3), r"vol has shape \(3,\), but spot has length 2"),
        (lambda: model(corr=np.eye(3)), "corr has shape"),
        (lambda: model(spot=[100, np.nan]), "spot must be finite"),
        (lambda: model(dividend=np.inf), "dividend must be finite"),
        (lambda: model(spot=[100, -1]), "spot must be positive"),
        (lambda: model(spot=["100", "95"]), "spot must be real numbers"),
        (lambda: model(vol=np.ma.array([0.2, 0.3], mask=[0, 1])), "vol has masked entries"),
        (lambda: model(corr=[np.ma.array([1, 0.5], mask=[0, 1]), [0.5, 1]]), "corr has masked entries"),
        (lambda: PUT.payoff(np.ma.array([1, 2], mask=[1, 0])), "prices has masked entries"),
        (lambda: model(spot=np.full((12, 2), 100)), r"spot has shape \(12, 2\).*jax.vmap"),
        (lambda: model(spot=[]), "spot is empty"),
        (lambda: model(spot=np.ones(10_000), vol=0.2, corr=0.3), "10000 assets.*max_assets"),
        (lambda: jaxtt.BlackScholes([1] * 3, 0.2, -0.6), "smallest eigenvalue is -0.2.*jaxtt.nearest_correlation"),
        (lambda: jaxtt.Heston([1, 1], **HESTON | {"rho": -0.9}, corr=0), "rho and corr"),
        (lambda: jaxtt.Heston(1, **HESTON | {"v0": 20}), "v0.*variance"),
        (lambda: jaxtt.VarianceGamma(1, 0.2, nu=2, theta=0.5), "nu.*martingale"),
        (lambda: jaxtt.NormalInverseGaussian(1, 0.2, nu=1, theta=0.5), "nu.*martingale"),
        (lambda: jaxtt.Merton(1, 0.2, jump_intensity=-1, jump_mean=0, jump_vol=0.1), "jump_intensity"),
        (lambda: jaxtt.CustomModel(1, lambda p, u, t: jnp.exp(-(u[..., 0] ** 2))), r"log_cf.*φ\(0\) = 1"),
        (lambda: jaxtt.CustomModel(1, lambda p, u, t: -(u**2)), "log_cf.*shape"),
        (lambda: jaxtt.CustomModel(1, lambda p, u, t: u[..., 0] * np.nan), "log_cf returns NaN"),
        (lambda: jaxtt.CustomModel(1, lambda p, u, t: np.sum(np.asarray(u), -1)), "log_cf must be traceable"),
        (lambda: jaxtt.MinPut(100, -1), "maturity cannot be negative"),
        (lambda: jaxtt.MinPut(100, 365), "maturity.*days"),
        (lambda: jaxtt.MinPut(100, [1, 2]), "maturity.*price_book"),
        (lambda: jaxtt.MinPut(np.nan, 1), "strike must be finite"),
        (lambda: jaxtt.MinPut(100, 1, [1, -1]), "weights must be positive"),
        (lambda: jaxtt.BasketCall(100, 1), "weights are required"),
        (lambda: jaxtt.price(model(), jaxtt.MinPut(100, 1, [1, 1, 1])), "weights has shape"),
        (lambda: jaxtt.price(model(), jaxtt.Call(100, 1)), "one asset"),
        (lambda: jaxtt.price(model(), jaxtt.NthBestCall(100, 1, n=3)), "n is 3"),
        (lambda: jaxtt.price(PUT, model()), "model cannot be of type MinPut"),
        (lambda: jaxtt.price(model(), PUT, jaxtt.MonteCarlo), "method.*brackets"),
        (lambda: jaxtt.price(model(), PUT, rtol=0), "rtol is 0"),
        (lambda: jaxtt.price(eqx.tree_at(lambda m: m.vol, model(), -np.ones(2)), PUT), "vol cannot be negative"),
        (lambda: jaxtt.price(model(), PUT, jaxtt.DensityTrain(limits=jaxtt.Limits(memory=100))), r"Limits\(memory"),
        (lambda: jaxtt.revalue(model(), PUT, [100, 95]), r"spots must have shape \(n, 2\)"),
        (lambda: jaxtt.revalue(model(), PUT, [[0.01, -0.02]]), "spots must be positive.*not returns"),
    ],
)
def test_a_slip_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_without_float64_construction_quotes_the_line():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r'jax.config.update\("jax_enable_x64", True\)'):
        model()


def test_importing_changes_no_setting_and_needs_no_pandas():
    code = "import sys, jax, jaxtt; print(jax.config.jax_enable_x64, 'pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False False\n"


def test_every_labelled_argument_is_aligned():
    prices = pd.Series({"A": 10.0, "B": 99.0})
    option = jaxtt.BasketCall(0, 1, pd.Series({"A": 1.0, "B": 0.0}))
    assert option.payoff(prices[["B", "A"]]) == option.payoff(pd.DataFrame([prices])[["B", "A"]])[0] == 10
    assert option.payoff(pd.Series([10, 99])) == 10, "pandas' own numbering matches by position"
    with pytest.raises(ValueError, match="labels of prices"):
        option.payoff(prices.rename({"B": "Z"}))
    labelled = jaxtt.BlackScholes(prices, [0.1, 0.5], 0)
    u = pd.Series({"B": 0.0, "A": 1.0})
    assert labelled.log_characteristic(u, 1).real == pytest.approx(-0.005)
    expired = jaxtt.BasketCall(0, 0, pd.Series({"A": 1.0, "B": 0.0}))
    assert jaxtt.revalue(model(), expired, pd.DataFrame([prices])[["B", "A"]], devices=jax.devices()[:1])[0] == 10
    custom = jaxtt.CustomModel([1, 1], lambda p, u, t: -(u**2).sum(-1), {"a": prices, "b": prices[["B", "A"]]})
    assert custom.params["a"].tolist() == custom.params["b"].tolist()


@pytest.mark.parametrize("seed", [2**60, 2**64])
def test_every_digit_of_a_seed_counts(seed):
    prices = {float(jaxtt.price(model(), PUT, jaxtt.MonteCarlo(100, seed=each))) for each in (seed, seed + 1)}
    assert len(prices) == 2 and jaxtt.DensityTrain(seed=np.uint64(2**60 + 1)).seed == 2**60 + 1


def test_nearest_correlation():
    # The example of Higham (2002).
    broken = pd.DataFrame([[1, 1, 0], [1, 1, 1], [0, 1, 1]], list("abc"), list("abc"))
    nearest = jaxtt.nearest_correlation(broken)
    np.testing.assert_allclose(nearest.loc["a"], [1, 0.7607, 0.1573], atol=5e-5)
    assert jaxtt.BlackScholes(100, 0.2, nearest).labels == ("a", "b", "c")
    assert np.linalg.eigvalsh(jaxtt.nearest_correlation(broken.values, min_eigenvalue=0.05))[0] == pytest.approx(0.05)
    np.testing.assert_allclose(jaxtt.nearest_correlation(GOOD["corr"]), GOOD["corr"], atol=1e-14)


def test_dicts_are_aligned_by_label():
    spot, curve = {"B": 95, "A": 100}, jaxtt.Curve([1], [0.02])
    flat = jaxtt.BlackScholes(spot, {"A": 0.2, "B": 0.3}, 0.5, dividend={"A": curve, "B": 0.01})
    assert flat.labels == ("B", "A") and flat.vol.tolist() == [0.3, 0.2] and flat.dividend[0] == 0.01
    smiles = {"A": jaxtt.SSVI(0.25, -0.6, 1.0), "B": 0.3}
    for labelled in (spot, pd.Series(spot)):
        local = jaxtt.LocalVolatility(labelled, smiles, 0.5)
        assert local.spot.tolist() == [95, 100] and local.smiles[0] == 0.3 and local.smiles[1].vol == 0.25
    assert jax.grad(lambda x: jaxtt.BlackScholes({"B": x, "A": 100}, 0.2, 0).forward(1.0)[0])(95.0) == 1
    with pytest.raises(ValueError, match="labels of vol"):
        jaxtt.BlackScholes(spot, {"A": 0.2, "C": 0.3}, 0.5)
    with pytest.raises(ValueError, match="spot needs labels too"):
        jaxtt.BlackScholes(100, 0.2, dividend={"2027-02-08": 0.5})
