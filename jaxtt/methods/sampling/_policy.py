"""A policy for ending a contract early, by regression on paths (Longstaff and Schwartz, 2001).

On fresh paths no policy is worth more to its side than the best one. So its value bounds the price, from that side.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.kernels import fetch, kernel
from ..._core.loops import scan, unless
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from .._common._kinks import Sharp
from .._common._rule import DateRule, Terms
from ._draws import OnPaths
from ._normals import short

# Only the bound's distance from the price rests on these: the paths that a policy is fitted to, and the most numbers in
# them; where the fit may bend, how far out it reads a price, in deviations, and its ridge.
_PATHS, _MOST_NUMBERS = 1 << 16, 1 << 24
_KNOTS, _FURTHEST, _RIDGE = np.linspace(-1.5, 1.5, 7), 4.0, 1e-8


class Fit(NamedTuple):
    """One date's estimate of the continuation value: each variable's mean and deviation, and each state's weights."""

    mean: AnyArray
    deviation: AnyArray
    weights: AnyArray


class Followed(Contract):
    """A contract whose right is taken by a policy. It pays today what that is worth on each path."""

    contract: Any
    rule: DateRule
    terms: Terms
    fits: Fit | None

    @classmethod
    def of(cls, contract: Any, model: Model) -> "Followed":
        """With no policy yet."""
        return cls(contract, *fetch(_rule_of(contract, model)), None)  # type: ignore[call-arg]

    def fitted(self, draws: Any, seed: int) -> Self:
        count = min(_PATHS, _MOST_NUMBERS // (draws.width + len(self.rule.leg.start)))
        return replaced(self, fits=fetch(_fits(self, draws, short(seed), count)))

    @property
    def dates(self) -> AnyArray:  # type: ignore[override]
        return self.contract.dates

    @property
    def shape(self) -> tuple[int, ...]:
        return self.contract.shape

    @property
    def observed(self) -> AnyArray:
        return self.rule.leg.times

    @property
    def payments(self) -> AnyArray:
        return np.zeros(1)

    @property
    def _usual_price(self) -> float:  # type: ignore[override]
        return self.contract._usual_price

    def size(self, spots: AnyArray) -> AnyArray:
        return self.contract.size(spots)

    def bound(self, forward: AnyArray) -> AnyArray:
        return self.contract.bound(forward)

    def cash_flows(self, paths: Array) -> Array:
        values = self._walk(paths)[0] * self.rule.leg.start[:, None]
        return values.reshape(1, int(np.prod(self.shape)), -1, paths.shape[2]).sum(axis=2)

    def _walk(self, paths: Array) -> tuple[Array, Fit]:
        """What each state is paid on each path, from the last date back, and the fits: found on the way, if need be."""
        rule, leg = self.rule, self.rule.leg

        def retreat(continuation: Array, date: tuple) -> tuple[Array, Fit]:
            prices, terms, fit, live, lower, upper = date
            variables, worth = _variables(leg.ending.option, prices), rule.is_worth_taking(prices)
            if fit is None:
                fit = _fit(variables, continuation, worth)

            def chosen() -> Array:
                taken = worth & (rule.advantage(terms, prices, fit.weights @ _features(variables, *fit[:2])) > 0)
                return jnp.where(taken, rule.taken(terms, prices, continuation), continuation)

            decided = unless(~terms.open, continuation, chosen)
            decided = jnp.where(terms.last, rule.decided(terms, prices, continuation, Sharp(0.0)), decided)
            return jnp.where(live, rule.settled(terms, rule.inside(lower, upper, prices), decided), continuation), fit

        dates = paths, self.terms, self.fits, leg.live, leg.lower, leg.upper
        return scan(retreat, jnp.zeros((len(leg.start), paths.shape[2])), dates, reverse=True)


@kernel()
def _rule_of(contract: Any, model: Model) -> tuple[DateRule, Terms]:
    return DateRule.of(*contract.legs(model.assets), model, 0.0)  # type: ignore[call-arg]


@kernel(3)
def _fits(followed: Followed, draws: OnPaths, seed: Array, count: int) -> Fit:
    # The paths that value the policy fold small numbers into the same seed.
    key = jax.random.fold_in(jax.random.key(seed), np.uint32(2**32 - 1))
    return followed._walk(jnp.exp(draws.log_prices(jnp.zeros((0, count)), key)[0][0]))[1]


def _variables(option: Any, prices: Array) -> Array:
    """What the option is written on, the weighted prices' mean and two at each end of their ranking; then each."""
    level = (option._margin(prices) if option.offers("_margin") else option.cash_flows(prices[None])[0])[:1]
    weighted = option.asset_weights(len(prices))[:, None] * prices
    ends = jnp.sort(weighted, axis=0)[np.clip([0, 1, len(prices) - 2, len(prices) - 1], 0, len(prices) - 1)]
    return jnp.concatenate([level, weighted.mean(axis=0, keepdims=True), ends, weighted])


def _features(variables: Array, mean: Array, deviation: Array) -> Array:
    scores = jnp.clip((variables - mean[:, None]) / deviation[:, None], -_FURTHEST, _FURTHEST)
    level, leading, each = scores[:1], jnp.concatenate([jnp.ones_like(scores[:1]), scores[:6]]), scores[6:]
    one, two = np.triu_indices(len(leading))
    return jnp.concatenate([leading[one] * leading[two], jnp.maximum(level - _KNOTS[:, None], 0), each, each * level])


def _fit(variables: Array, continuation: Array, counted: Array) -> Fit:
    """On the paths where the right could be worth taking."""
    mean = variables.mean(axis=1)
    deviation = variables.std(axis=1) + _RIDGE * (1 + abs(mean))
    features = _features(variables, mean, deviation)

    def solved(state: tuple[Array, Array]) -> Array:
        kept = features * state[1][None]
        return jnp.linalg.solve(kept @ features.T + _RIDGE * len(state[0]) * jnp.eye(len(kept)), kept @ state[0])

    return Fit(mean, deviation, jax.lax.map(solved, (continuation, jnp.broadcast_to(counted, continuation.shape))))
