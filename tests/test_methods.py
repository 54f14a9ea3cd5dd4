"""The paper's methods and the sampling baselines."""

import jax
import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

import jaxtt
import models
from experiments.reliability.oracles.references import reference
from jaxtt.methods.sampling._net import net_of
from jaxtt.methods.sampling._normals import normal_quantile

from .helpers import market
from .test_dynamics import plain


def grid_sum(row):
    """The paper's sum, with no train. Given the common factor its terms depend on the indices' sum alone."""
    d, spacing = row.assets, row.spacing
    s = 5 / d - 1j * spacing * np.arange(-25, 26)
    own, by_total = np.exp(0.175 * s + 0.25 * (2 / 3) * s**2 / 2) / s * spacing / (2 * np.pi), np.ones(1)
    for _ in range(d):
        by_total = np.convolve(by_total, own)
    total = 5 - 1j * spacing * np.arange(-25 * d, 25 * d + 1)
    return 100 * np.exp(-0.3) * np.sum(by_total * np.exp(0.25 / 3 * total**2 / 2) / (total - 1)).real


@pytest.mark.parametrize("row", [models.TABLE_ONE[k] for k in (0, 2, 9)], ids=lambda row: str(row.assets))
def test_contour_trains_match_the_sum_they_compress(row):
    for seed in range(2):
        value = jaxtt.price(models.paper_market(row.assets), models.paper_option(), row.trains(seed))
        assert value == pytest.approx(grid_sum(row), rel=5e-7)


def test_the_full_grid_is_that_sum_and_neither_claims_to_know_its_error():
    row = models.TABLE_ONE[2]
    full, trains = (
        jaxtt.solve(models.paper_market(4), models.paper_option(), m) for m in (row.full_grid(), row.trains())
    )
    assert full.price == pytest.approx(grid_sum(row), abs=1e-10)
    assert abs(full.price / models.paper_price(4) - 1) > 1e-4
    assert full.error == trains.error == np.inf and not full.converged and not trains.converged
    assert trains.statistics.trains_converged and 0 < trains.statistics.model_residual < 0.005


@pytest.mark.parametrize(("kind", "shift"), [(jaxtt.MaxPut, -4), (jaxtt.DigitalCall, 4), (jaxtt.DigitalPut, -4)])
def test_the_other_transforms_with_weights_and_strikes(kind, shift):
    base, strikes, weights = market([100, 50], [0.3, 0.4], 0.5), [90, 110], [1, 2]
    prices = jaxtt.price(base.model(), kind(strikes, 1, weights), jaxtt.FullGrid(80, 0.7, shift))
    np.testing.assert_allclose(prices, [reference(base, kind(k, 1, weights))[0] for k in strikes], rtol=1e-7)


def test_contour_trains_on_one_asset():
    value = jaxtt.price(jaxtt.BlackScholes(100, 0.5), jaxtt.Put(90, 1), jaxtt.ContourTrains(60, 0.5, -3))
    assert value == pytest.approx(reference(market([100], 0.5, rate=0), jaxtt.Put(90, 1))[0], rel=1e-9)


@pytest.mark.parametrize(
    ("model", "option", "method", "message"),
    [
        (models.paper_market(2), jaxtt.MinPut(100, 1), jaxtt.ContourTrains(50, 0.5), "MinPut has no closed-form"),
        (models.paper_market(2), jaxtt.MinCall(100, 1), jaxtt.ContourTrains(50, 0.5, 0.4), "shift is outside"),
        (models.paper_market(2), jaxtt.MaxPut(100, 1), jaxtt.FullGrid(50, 0.5, 1), "must be negative"),
        (plain("kou").model(), jaxtt.MinCall(100, 1), jaxtt.FullGrid(50, 0.5, 9), "model's strip"),
        (models.paper_market(10), jaxtt.MinCall(100, 1), jaxtt.FullGrid(50, 0.5), "too large"),
        (models.paper_market(2), jaxtt.MinCall(100, 1), jaxtt.ContourTrains(50, 0.5, 3, 10, 999), "Limits\\(rank"),
        (plain("kou").model(), jaxtt.MinCall(100, 1), jaxtt.QuasiMonteCarlo(), "no exact sampler"),
    ],
)
def test_refusals(model, option, method, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.price(model, option, method)


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        ("BlackScholes", jaxtt.DigitalPut(100, 1)),
        ("Merton", jaxtt.MinPut(100, 1)),
        ("VarianceGamma", jaxtt.SpreadCall(-3, 0.1)),
        ("NormalInverseGaussian", jaxtt.MaxCall(100, 1)),
    ],
)
@pytest.mark.parametrize("method", [jaxtt.MonteCarlo(300_001), jaxtt.QuasiMonteCarlo()], ids=["plain", "Sobol"])
def test_sampling_is_within_its_error(kind, option, method):
    solution = jaxtt.solve(plain(kind).model(), option, method)
    exact = reference(plain(kind), option)[0]
    assert abs(solution.price - exact) < 1.5 * solution.error < 0.03 * exact
    assert solution.converged == isinstance(method, jaxtt.QuasiMonteCarlo)


def test_sampling_owns_up_to_tails_it_cannot_reach():
    wide, option = market([100, 100], [1.0, 0.05], 0.0), jaxtt.MaxCall(100, 15)
    solution = jaxtt.solve(wide.model(), option, jaxtt.QuasiMonteCarlo(max_samples=1 << 16))
    assert abs(solution.price - reference(wide, option)[0]) < solution.error
    with pytest.raises(jaxtt.ConvergenceError, match="max_samples"):
        jaxtt.price(wide.model(), option, jaxtt.QuasiMonteCarlo(max_samples=1 << 16))


@pytest.mark.parametrize("method", [jaxtt.MonteCarlo(20_000), jaxtt.QuasiMonteCarlo(max_samples=1 << 15)])
def test_a_sample_in_which_nothing_pays_does_not_claim_a_price_of_zero(method):
    solution = jaxtt.solve(jaxtt.BlackScholes([100, 100], 0.2, -1), jaxtt.MaxCall(280, 1), method, rtol=1e-6)
    assert solution.price == 0 and not solution.converged


def test_later_blocks_continue_scipys_sequence():
    ours = np.concatenate([net_of(3, 16, 64, 7).block(np.int64(n))[:, 0] for n in range(4)], axis=1)
    theirs = qmc.Sobol(3, bits=32, rng=np.random.default_rng(7)).random(256).T * 2**32
    np.testing.assert_array_equal(ours[:, np.argsort(ours[0])], theirs[:, np.argsort(theirs[0])])


def test_the_normal_quantile():
    bits = np.concatenate([np.geomspace(1, 2**32, 500) - 1, 2**32 - np.geomspace(1, 2**31, 500)]).astype(np.uint32)
    np.testing.assert_allclose(jax.jit(normal_quantile)(bits), ndtri((bits + 0.5) / 2**32), rtol=0, atol=2e-10)
