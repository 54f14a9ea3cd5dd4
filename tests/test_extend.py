"""The model, the payoff and the method in `models/`, the checks for authors, and subclasses of the built-in classes."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxtt
import models
from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.references import reference
from jaxtt import extend

from .helpers import market

ONE, PAIR = jaxtt.BlackScholes(100, 0.2), jaxtt.BlackScholes([100, 95], [0.2, 0.3], 0.4, 0.03)
HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "vol_of_vol": 0.4, "rho": -0.6}
JUMPS = {"jump_intensity": 0.4, "jump_mean": -0.12, "jump_vol": 0.15}


@pytest.mark.long
def test_bates_matches_lewis_integral_and_passes_its_check():
    p = {name: np.array([value]) for name, value in HESTON.items()} | {"vol": np.ones(1), "corr": np.eye(1)}

    def exponent(u):
        jumps = np.expm1(-0.12j * u - (0.15 * u) ** 2 / 2) - 1j * u * np.expm1(-0.12 + 0.15**2 / 2)
        return oracles.heston_exponent(u[:, None], 1.0, p) + 0.4 * jumps

    model, option = models.Bates(100, **HESTON, **JUMPS), jaxtt.Put(90, 1)
    exact = oracles.lewis(exponent, 100, oracles.contract_of(option, 1))
    assert jaxtt.price(model, option, rtol=1e-7) == pytest.approx(exact, rel=1e-7)
    assert extend.check_model(model) == ["exponent"] and not model.offers("fades")
    with pytest.raises(ValueError, match="jump_intensity cannot be negative"):
        models.Bates(100, **HESTON, **JUMPS | {"jump_intensity": -1})
    with pytest.raises(ValueError, match=r"Bates has no `sampler`.*Use method=jaxtt.DensityTrain\(\)"):
        jaxtt.price(model, option, jaxtt.MonteCarlo())


@pytest.mark.long
def test_the_altiplano_on_independent_assets_with_every_method():
    spot, vol, coupons = np.array([100, 95]), np.array([0.2, 0.3]), np.array([0.1, 0.04, -0.5])
    below = ndtr((np.log(90 / spot) + vol**2 / 2) / vol)
    odds = np.zeros(3)
    for low in itertools.product([0, 1], repeat=2):
        odds[sum(low)] += np.prod(np.where(low, below, 1 - below))
    model, option = jaxtt.BlackScholes(spot, vol, 0), models.Altiplano(90, 1, coupons)
    assert odds @ coupons < 0, "a price below zero must not be raised to it"
    assert jaxtt.price(model, option, rtol=1e-8) == pytest.approx(odds @ coupons, rel=1e-8)
    np.testing.assert_allclose(jax.grad(jaxtt.price, 1)(model, option).coupons, odds, rtol=1e-6)
    for method in (jaxtt.QuasiMonteCarlo(), jaxtt.MonteCarlo(1e5)):
        solution = jaxtt.solve(model, option, method, rtol=1e-2)
        assert abs(solution.price - odds @ coupons) < solution.error < 5e-3
    assert extend.check_contract(option, PAIR) == ["expand"]


def test_the_target_note_is_a_sum_of_digitals_or_an_autocallable():
    plain, dates = market([100], 0.25), np.array([0.5, 1, 1.5])
    discounts, above = (
        np.exp(-0.03 * dates),
        ndtr((np.log(100 / 95) + (0.03 - 0.25**2 / 2) * dates) / 0.25 / dates**0.5),
    )
    never, once = (models.TargetNote(dates, [95], 0.04, target) for target in (3, 1))
    assert jaxtt.price(plain.model(), never, rtol=1e-7) == pytest.approx(0.04 * discounts @ above + discounts[-1], 1e-7)
    same = jaxtt.Autocallable(dates, 95, coupon=0.04, coupon_barrier=1, autocall=1, knock_in=0)
    assert jaxtt.price(plain.model(), once, rtol=1e-7) == pytest.approx(reference(plain, same)[0], rel=1e-7)


@pytest.mark.long
def test_the_target_note_passes_its_check_and_has_greeks():
    def terms(shift=0.0):
        return models.TargetNote(np.arange(1, 7) / 4 - shift, [90, 85], 0.03, target=3)

    assert extend.check_contract(terms(), PAIR) == ["legs"]
    greeks, (sooner, later) = (
        jaxtt.greeks(PAIR, terms()),
        (jaxtt.price(PAIR, terms(t), rtol=1e-8) for t in (1e-3, -1e-3)),
    )
    assert greeks.theta == pytest.approx(float(sooner - later) / 2e-3, rel=1e-3)
    assert jaxtt.solve(PAIR, terms()).statistics.method == "Induction"


@pytest.mark.long
def test_a_displaced_asset_is_a_lognormal_one_with_other_levels():
    """With no carry, a price of 30 + 70·X passes a level when X passes that level less 30, over 70."""
    model, dates = models.Displaced(100, 0.3, 0.3, rate=0.03, dividend=0.03), [0.25, 0.5, 0.75, 1]
    plain = market([70], 0.3, dividend=0.03)
    for make in (
        lambda shift: jaxtt.Barrier(jaxtt.Put(100 - shift, 1), dates, down=80 - shift),
        lambda shift: jaxtt.Bermudan(jaxtt.Put(100 - shift, 1), dates),
    ):
        assert jaxtt.price(model, make(0)) == pytest.approx(reference(plain, make(30))[0], rel=1e-4)
    assert extend.check_model(model) == ["transition"]


@pytest.mark.long
def test_a_displaced_model_has_greeks_in_all_its_fields():
    def exact(spot, vol, share):
        deviation, forward = vol * 2**0.5, (1 - share) * spot
        d = jnp.log(forward / (110 - share * spot)) / deviation + deviation / 2
        return forward * jax.scipy.special.ndtr(d) - (110 - share * spot) * jax.scipy.special.ndtr(d - deviation)

    greeks = jaxtt.greeks(models.Displaced(100, 0.3, 0.4), jaxtt.Call(110, 2))
    found = greeks.delta[0], greeks.vega[0], greeks.parameters.share[0]
    np.testing.assert_allclose(found, jax.grad(exact, (0, 1, 2))(100.0, 0.3, 0.4), rtol=1e-3)
    assert greeks.gamma[0, 0] == pytest.approx(float(jax.hessian(exact)(100.0, 0.3, 0.4)), rel=1e-2)


class Weekdays(extend.Diffusion):
    """A clock that runs three times as fast in the second half year."""

    def __init__(self, spot, vol, corr=None):
        self.fill({"spot": spot, "vol": vol, "dividend": 0}, {"corr": corr}, {"rate": 0})

    def transition(self, times):
        driver = jaxtt.BlackScholes(self.spot, self.vol, self.corr)
        return extend.Transition(
            driver, times + 2 * jnp.maximum(times - 0.5, 0), jnp.log(jax.vmap(self.forward)(times))
        )


def test_a_transition_may_only_change_the_clock():
    exact = reference(market([100], 0.2, rate=0), jaxtt.Barrier(jaxtt.Put(100, 2), [0.5, 1.25, 2], down=70))[0]
    found = jaxtt.price(Weekdays(100, 0.2), jaxtt.Barrier(jaxtt.Put(100, 1), [0.5, 0.75, 1], down=70), rtol=1e-6)
    assert found == pytest.approx(exact, rel=1e-6) and extend.check_model(Weekdays(100, 0.2)) == ["transition"]


def test_the_wrapper_gives_plans_and_greeks_and_raises_on_a_miss():
    wrapper, option = models.CrossChecked(), jaxtt.Put(100, 1)
    assert extend.check_method(wrapper, ONE, option) == ["prices", "plans", "derivatives"]
    plan = jaxtt.solve(ONE, option, wrapper).plan
    assert jaxtt.price(ONE, option, wrapper, plan=plan) == pytest.approx(7.965567, rel=1e-6)
    assert jaxtt.greeks(ONE, option, wrapper).delta[0] == pytest.approx(ndtr(0.1) - 1)
    assert jax.grad(jaxtt.price)(ONE, option, wrapper).spot[0] == pytest.approx(ndtr(0.1) - 1)
    assert jaxtt.revalue(ONE, option, [[100]], wrapper, devices=jax.devices()[:1])[0] == pytest.approx(7.965567)
    with pytest.raises(jaxtt.ConvergenceError, match="round-off"):
        jaxtt.price(ONE, option, wrapper, rtol=1e-18)
    with pytest.raises(ValueError, match="plan belongs to CrossChecked, not MonteCarlo"):
        jaxtt.price(ONE, option, jaxtt.MonteCarlo(), plan=plan)


class Biased(jaxtt.DensityTrain):
    def solve(self, problem):
        outcome = super().solve(problem)
        return dataclasses.replace(outcome, price=1.05 * outcome.price)


def test_the_wrapper_refuses_a_price_that_its_witness_denies():
    with pytest.raises(jaxtt.ConvergenceError, match=r"QuasiMonteCarlo is 4\.0e-01 away"):
        jaxtt.price(ONE, jaxtt.Put(100, 1), models.CrossChecked(Biased()))


@pytest.mark.parametrize("call", [jaxtt.greeks, lambda *arguments: jax.grad(jaxtt.price)(*arguments)])
def test_a_method_with_no_schemes_says_so(call):
    with pytest.raises(ValueError, match="MonteCarlo gives no derivatives"):
        call(ONE, jaxtt.Put(100, 1), jaxtt.MonteCarlo(10))


def test_costs_grow_with_the_work():
    def cost(method, model, rtol):
        host = jax.tree.map(np.asarray, (model, jaxtt.MinCall(100, 1)))
        return method.cost(extend.Problem(*host, extend.Target(rtol, 0)))

    five = models.stock_market(models.FIVE)
    for method in (jaxtt.DensityTrain(), jaxtt.QuasiMonteCarlo()):
        assert 0 < cost(method, PAIR, 1e-3) < cost(method, five, 1e-3) < cost(method, five, 1e-8)
    for method in (jaxtt.MonteCarlo(), jaxtt.FullGrid(10, 1), jaxtt.ContourTrains(10, 1)):
        assert 0 < cost(method, PAIR, 1e-3) < cost(method, five, 1e-3) == cost(method, five, 1e-6)


class Capped(jaxtt.BasketCall):
    def payoff(self, prices):
        return jnp.minimum(super().payoff(prices), 5)


def test_an_overridden_payoff_is_priced_as_such_or_refused():
    plain, option = market([100, 95], [0.2, 0.3], 0.4), Capped(100, 1, 0.5)
    exact = reference(plain, jaxtt.BasketCall(100, 1, 0.5))[0] - reference(plain, jaxtt.BasketCall(105, 1, 0.5))[0]
    for method in (jaxtt.QuasiMonteCarlo(), jaxtt.MonteCarlo(1e5)):
        solution = jaxtt.solve(PAIR, option, method, rtol=1e-3)
        assert abs(solution.price - exact) < solution.error < 0.03
    assert jaxtt.price(PAIR, option, rtol=1e-3) == pytest.approx(exact, rel=1e-3)
    plan = jaxtt.solve(ONE, jaxtt.Put(100, 1)).plan
    for arguments in ({"method": jaxtt.DensityTrain()}, {"plan": plan}):
        with pytest.raises(ValueError, match=r"Capped overrides `payoff`.*Use method=jaxtt.QuasiMonteCarlo\(\)"):
            jaxtt.price(ONE, option, **arguments)
    assert jaxtt.price(ONE, Capped(80, 0, 1)) == 5


class Twice(jaxtt.BlackScholes):
    """Its clock runs at twice the speed."""

    def log_characteristic(self, u, maturity):
        return super().log_characteristic(u, 2 * maturity)


class Drifting(jaxtt.BlackScholes):
    def forward(self, maturity):
        return 2 * super().forward(maturity)


def test_an_overridden_law_is_priced_as_such_or_refused():
    exact = oracles.black(100 * np.exp(0.06), 100, 0.2 * np.sqrt(2), 1) * np.exp(-0.03)
    model, option = Twice(100, 0.2, rate=0.03), jaxtt.Call(100, 1)
    assert jaxtt.price(model, option, rtol=1e-7) == pytest.approx(exact, rel=1e-7)
    assert jaxtt.price(model, option, jaxtt.FullGrid(80, 0.7, 4)) == pytest.approx(exact, rel=1e-6)
    with pytest.raises(ValueError, match="Twice overrides `log_characteristic`"):
        jaxtt.price(model, option, jaxtt.QuasiMonteCarlo())
    with pytest.raises(ValueError, match=r"Drifting overrides `forward`.*No built-in method"):
        jaxtt.price(Drifting(100, 0.2), option)


class Cliquet(extend.Contract):
    dates: jax.Array

    def __init__(self, dates):
        self.dates = jnp.asarray(dates)

    def cash_flows(self, paths):
        return jnp.maximum(paths[:, :1] / 100 - 1, 0)

    def size(self, spots):
        return np.ones(spots.shape[1])


def test_a_contract_that_only_says_what_it_pays():
    solution = jaxtt.solve(ONE, Cliquet([1.0]), jaxtt.QuasiMonteCarlo(), rtol=1e-3)
    assert solution.converged and solution.price == pytest.approx(0.07965567, rel=1e-3)
    assert extend.check_contract(Cliquet([0.5, 1.0]), ONE) == []
    twice = jaxtt.solve(ONE, Cliquet([0.5, 1.0]), rtol=1e-3)
    assert twice.price == pytest.approx(0.05637198 + 0.07965567, rel=1e-3)
    assert twice.statistics.method == "QuasiMonteCarlo"
    with pytest.raises(TypeError, match="does not say what it pays"):
        jaxtt.Option(100, 1)


class OnOne(extend.Option):
    asset: int

    def __init__(self, strike, maturity, asset):
        self.asset = asset
        super().__init__(strike, maturity)

    def pays(self, prices):
        return jnp.maximum(prices[self.asset][None] - self.strikes[:, None], 0)


@pytest.mark.parametrize(
    ("model", "last"),
    [
        (jaxtt.Heston([100, 90], 0.04, 1, 0.04, 0.5, -0.5, corr=0.5), "paths"),
        (jaxtt.VarianceGamma(100, 0.2, nu=0.2, theta=-0.1, rate=0.03), "independent_increments"),
    ],
)
def test_the_hooks_for_paths_pass_their_check(model, last):
    assert extend.check_model(model)[-1] == last


def test_a_field_of_ones_own_may_hold_an_integer():
    exact = np.exp(-0.03) * oracles.black(95 * np.exp(0.03), 100, 0.3, 1)
    assert jaxtt.price(PAIR, OnOne(100, 1, 1), jaxtt.QuasiMonteCarlo(), rtol=1e-3) == pytest.approx(exact, rel=1e-3)


class WrongSampler(jaxtt.BlackScholes):
    def sampler(self, maturity):
        return super().sampler(1.2 * maturity)


class WrongMixture(jaxtt.BlackScholes):
    def mixture(self, maturity, size, depth):
        return super().mixture(1.01 * maturity, size, depth)


class WrongPaths(jaxtt.Heston):
    def paths(self, times, level):
        return super().paths(1.3 * times, level)


class WrongPromise(jaxtt.Heston):
    def independent_increments(self):
        pass


class WrongTransition(models.Displaced):
    def transition(self, times):
        found = super().transition(times)
        return found._replace(tables=found.tables._replace(log_prices=found.tables.log_prices + 0.02))


class WrongSmoothing(jaxtt.Call):
    def smoothed(self, log_prices, common):
        return super().smoothed(log_prices, 1.1 * common)


class WrongExpansion(jaxtt.Call):
    def expand(self, law, resolution, depth):
        return super().expand(law, resolution, depth)._replace(constant=1.0)


class WrongTransform(jaxtt.Call):
    def transform(self, assets):
        return super().transform(assets)._replace(function=lambda s: 1 / s[:, 0] ** 2)


@pytest.mark.parametrize(
    ("check", "hook"),
    [
        (lambda: extend.check_model(WrongSampler(100, 0.2)), "`sampler`"),
        (lambda: extend.check_model(WrongMixture(100, 0.2)), "`mixture`"),
        (lambda: extend.check_model(WrongPaths(100, 0.04, 1, 0.04, 0.5, -0.5)), "`paths`"),
        (lambda: extend.check_model(WrongPromise(100, 0.04, 1, 0.04, 0.5, -0.5)), "`independent_increments`"),
        (lambda: extend.check_model(WrongTransition(100, 0.2, 0.3)), "`transition`"),
        (lambda: extend.check_contract(WrongSmoothing(100, 1), ONE), "`smoothed`"),
        (lambda: extend.check_contract(WrongExpansion(100, 1), ONE), "`expand`"),
        (lambda: extend.check_contract(WrongTransform(100, 1), ONE), "`transform`"),
        (lambda: extend.check_method(Biased(), ONE, jaxtt.Put(100, 1)), "`solve`"),
    ],
)
def test_the_checks_name_the_hook_at_fault(check, hook):
    with pytest.raises(AssertionError, match=hook):
        check()


def test_a_smile_from_outside_is_priced():
    smile, strikes = models.StickyStrike(0.25, 0.3, 100.0), np.array([70.0, 100, 130])
    deviations = np.asarray(smile.implied_vol(strikes, 2, 0)) * 2**0.5
    price = jaxtt.price(jaxtt.LocalVolatility(90, smile, rate=0.03), jaxtt.Put(strikes, 2), rtol=1e-6)
    np.testing.assert_allclose(price, np.exp(-0.06) * oracles.black(90 * np.exp(0.06), strikes, deviations, -1), 1e-6)
    with pytest.raises(ValueError, match="skew must lie"):
        jaxtt.LocalVolatility(90, models.StickyStrike(0.25, 30.0, 100.0))
    with pytest.raises(TypeError, match="define `implied_vol`"):
        type("Empty", (jaxtt.extend.Smile,), {"__module__": __name__})()


@pytest.mark.long
def test_a_smile_from_outside_has_greeks():
    """Its volatility stays with the strike, so its delta is that of Black and Scholes."""
    smile, put = models.StickyStrike(0.25, 0.3, 100.0), jaxtt.Put(80, 1)
    vol = smile.implied_vol(80, 1, 0)
    own, flat = (jaxtt.greeks(model, put) for model in (jaxtt.LocalVolatility(90, smile), jaxtt.BlackScholes(90, vol)))
    for found, exact in ((own.delta, flat.delta), (own.gamma, flat.gamma), (own.vega, flat.vega * vol / 0.25)):
        np.testing.assert_allclose(found, exact, rtol=1e-3)


def test_a_smile_that_overrides_the_volatilities_loses_its_parents_promises():
    class Shifted(jaxtt.SSVI):
        def implied_vol(self, strike, maturity, forward):
            return super().implied_vol(strike, maturity, forward) + 0.1

    smile = Shifted(0.1, 0, 0)
    assert not smile.offers("sticky_moneyness") and not smile.offers("vega")
    assert jaxtt.price(jaxtt.LocalVolatility(100, smile), jaxtt.Put(100, 1)) == pytest.approx(7.9656, abs=1e-3)
