"""The default's choice of a method, and what it does when that one misses."""

import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtt
import models
from experiments.benchmarks.work import TEN, fresh_market
from experiments.reliability.problems.problems import draw_real
from jaxtt import extend

from .helpers import assert_near, compilations

PAIR, PUT = jaxtt.BlackScholes([100, 90], 0.3, 0.5), jaxtt.MinPut(100, 1)


class Fixed(extend.Method):
    """Predicts some `work`, and then gives its `value` and `error`."""

    work: float = eqx.field(static=True)
    value: float = eqx.field(static=True)
    error: float = eqx.field(static=True, default=0.0)
    excuse: str | None = eqx.field(static=True, default=None)

    def refusal(self, model, contract):
        return self.excuse

    def cost(self, problem):
        return self.work

    def solve(self, problem):
        assert not np.isnan(self.value), "it was not its turn"
        return extend.Outcome(np.array([self.value]), np.array([self.error]), jaxtt.Statistics(f"it is {self.value}"))


def among(*methods):
    return jaxtt.solve(PAIR, PUT, jaxtt.Automatic(methods))


def test_the_cheapest_that_takes_the_problem_goes_first_and_no_other_runs():
    solution = among(Fixed(3, np.nan), Fixed(1, np.nan, excuse="it is shy"), Fixed(2, 7.0))
    assert solution.price == 7 and solution.statistics.method == "Fixed"


def test_a_miss_hands_over_to_the_next_and_the_nearest_miss_is_reported():
    assert among(Fixed(1, 7.0, 1.0), Fixed(2, 8.0), Fixed(3, np.nan)).price == 8
    missed = among(Fixed(1, 7.0, 1.0), Fixed(2, 8.0, 0.1), Fixed(3, 9.0, np.nan))
    assert not missed.converged and missed.statistics.reason == "it is 8.0"


def test_all_refusals_are_named_and_so_is_a_bad_list():
    with pytest.raises(ValueError, match=r"for Fixed, it is shy; for BasketQuadrature, it is for .*Use method="):
        among(Fixed(1, 7.0, excuse="it is shy"), jaxtt.BasketQuadrature())
    for bad in ([], jaxtt.DensityTrain(), [jaxtt.DensityTrain], "Induction"):
        with pytest.raises(ValueError, match="methods must be a list"):
            jaxtt.Automatic(bad)


def test_a_method_that_would_overlook_a_right_is_not_asked():
    with pytest.raises(ValueError, match="overlook the right"):
        jaxtt.solve(PAIR, jaxtt.Bermudan(PUT, [0.5, 1]), jaxtt.Automatic([Fixed(1, np.nan)]))


def test_derivatives_and_plans_come_from_another_method_if_the_price_has_none():
    exact = jaxtt.greeks(PAIR, PUT, jaxtt.DensityTrain())
    method = jaxtt.Automatic([Fixed(1, float(exact.price)), jaxtt.DensityTrain()])
    solution = jaxtt.solve(PAIR, PUT, method)
    assert solution.statistics.method == "Fixed"
    assert jaxtt.solve(PAIR, PUT, plan=solution.plan).statistics.method == "DensityTrain"
    np.testing.assert_array_equal(jaxtt.greeks(PAIR, PUT, method).gamma, exact.gamma)


@pytest.mark.long
def test_derivatives_that_one_method_misses_are_asked_of_the_next():
    small = jaxtt.BasketQuadrature(limits=jaxtt.Limits(memory=4e5))
    model, option = models.stock_market(models.FIVE[:3]), jaxtt.BasketPut(100, 1, 1 / 3)
    hessian = jax.hessian(lambda vol, method: jaxtt.price(with_vol(model, vol), option, method, rtol=1e-3))
    with pytest.raises(ValueError, match="only gammas"):
        hessian(model.vol, jaxtt.QuasiMonteCarlo())
    found = hessian(model.vol, jaxtt.Automatic([Eager(), small]))
    np.testing.assert_array_equal(found, hessian(model.vol, small))


def with_vol(model, vol):
    return eqx.tree_at(lambda model: model.vol, model, vol)


class Eager(Fixed):
    """Sobol's points, said to cost nothing."""

    def __init__(self):
        self.work, self.value = 1.0, 0.0

    def solve(self, problem):
        return jaxtt.QuasiMonteCarlo().solve(problem)


@pytest.mark.parametrize(
    ("model", "option", "rtol", "name"),
    [
        (models.stock_market(models.FIVE), PUT, 1e-6, "DensityTrain"),
        (models.stock_market(TEN), jaxtt.BasketPut(100, 1, 0.1), 1e-5, "BasketQuadrature"),
        (models.factor_market(60), PUT, 1e-3, "QuasiMonteCarlo"),
        (PAIR, jaxtt.Barrier(PUT, [0.5, 1], down=70), 1e-4, "Induction"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_choice_is_named_repeats_and_compiles_no_other_method(model, option, rtol, name):
    alone = jaxtt.QuasiMonteCarlo(strict=True) if name == "QuasiMonteCarlo" else getattr(jaxtt, name)()
    expected = jaxtt.solve(model, option, alone, rtol=rtol)
    with compilations() as seen:
        solution = jaxtt.solve(model, option, rtol=rtol)
    assert solution.converged and solution.statistics.method == name and not seen
    assert (solution.price, solution.error) == (expected.price, expected.error)


def test_many_assets_are_fitted_in_few_steps_unless_the_factors_explain_them(monkeypatch):
    eigh, steps = np.linalg.eigh, []
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: steps.append(matrix.shape) or eigh(matrix))
    problem = extend.Problem(jax.device_get(models.factor_market(60)), jax.device_get(PUT), extend.Target(1e-3, 0.0))
    jaxtt.DensityTrain().cost(problem)
    assert 0 < len(steps) < 20

    loadings = np.random.default_rng(0).uniform([0.4, -0.4], [0.7, 0.4], (60, 2))
    two_factors = jaxtt.BlackScholes(100, 0.3, np.where(np.eye(60), 1, loadings @ loadings.T))
    solution = jaxtt.solve(two_factors, PUT, rtol=1e-7)
    assert solution.converged and (solution.statistics.method, solution.statistics.rank) == ("DensityTrain", 1)


def test_the_deltas_of_a_sampled_price_are_sampled_too():
    model, option = models.factor_market(60), jaxtt.BasketPut(100, 1, 1 / 60)
    delta = jax.grad(
        lambda spot, method: jaxtt.price(eqx.tree_at(lambda it: it.spot, model, spot), option, method, rtol=1e-3)
    )
    np.testing.assert_array_equal(delta(model.spot, None), delta(model.spot, jaxtt.QuasiMonteCarlo(strict=True)))


def test_a_baskets_plan_from_the_default_still_serves_the_train_and_other_payoffs():
    plan = jaxtt.solve(PAIR, jaxtt.BasketPut(100, 1, 0.5)).plan
    for method in (None, jaxtt.Automatic(), jaxtt.DensityTrain()):
        assert_near(jaxtt.price(PAIR, PUT, method, plan=plan), jaxtt.price(PAIR, PUT), 2e-4)


MANY = """
import sys, jax, numpy as np, jaxtt, models
jax.config.update("jax_enable_x64", True)
import equinox as eqx
from experiments.benchmarks.processes import megabytes
model = models.factor_market(int(sys.argv[1]), factors=6)
assert np.linalg.eigvalsh(model.corr)[0] > 0.01
for option in (jaxtt.BasketPut(100, 1, 1 / model.assets), jaxtt.MinPut(100, 1)):
    def price(spot, strike):
        at = eqx.tree_at(lambda model: model.spot, model, spot), eqx.tree_at(lambda it: it.strike, option, strike)
        return jaxtt.price(*at, rtol=1e-3)
    value, (delta, by_strike) = jax.value_and_grad(price, (0, 1))(model.spot, option.strike)
    print(value, delta @ model.spot + by_strike * option.strike, delta.max())
print(megabytes())
"""


@pytest.mark.long
def test_many_assets_have_prices_and_deltas_in_bounded_memory():
    output = subprocess.run([sys.executable, "-c", MANY, "60"], capture_output=True, text=True, check=True).stdout
    *rows, (megabytes,) = (list(map(float, line.split())) for line in output.splitlines())
    for value, by_euler, largest in rows:
        assert by_euler == pytest.approx(value, rel=3e-3) and largest <= 0
    assert megabytes < 2000


@pytest.mark.long
def test_twenty_real_stocks_keep_their_tolerance_and_mostly_their_rank_as_the_market_and_the_pivots_change():
    ranks = []
    for number in (2, 4, 7):
        market = fresh_market(np.random.default_rng([0, number]), 20)
        sampled = jaxtt.solve(market, PUT, jaxtt.QuasiMonteCarlo(), rtol=3e-5)
        for seed in range(3):
            solution = jaxtt.solve(market, PUT, jaxtt.DensityTrain(seed=seed))
            assert solution.converged and abs(solution.price - sampled.price) + sampled.error < 1e-4 * sampled.price
            ranks.append(solution.statistics.rank)
    assert ranks.count(64) > len(ranks) / 2


@pytest.mark.parametrize(("seed", "sampled"), [(19, 37.097), (39, 102.425)])
def test_two_trains_of_low_rank_that_miss_the_same_correlations_are_not_believed(seed, sampled):
    """Best-of calls on 11 and 19 stocks. Ranks 4 and 8, or 8 and 16, agree on prices 3 and 1.4 tolerances too high."""
    market, option, rtol, _ = draw_real(seed)
    solution = jaxtt.solve(market.model(), option, jaxtt.DensityTrain(), rtol=rtol)
    assert solution.converged and solution.price == pytest.approx(sampled, rel=rtol / 2)
