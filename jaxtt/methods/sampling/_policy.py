"""A policy for ending a contract early, by regression on paths (Longstaff and Schwartz, 2001).

On fresh paths no policy is worth more to its side than the best one. So its value bounds the price, from that side.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.conditions import Refusal
from ..._core.kernels import fetch, kernel
from ..._core.loops import scan, unless
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from ...payoffs._schedule import Schedule
from ...payoffs.dated._bermudan import Bermudan
from .._common._kinks import Sharp
from .._common._payments import discounted, owed
from .._common._rule import Chooser, Offer, margin, settled
from ._draws import OnPaths
from ._normals import short

# Only the bound's distance from the price rests on these: the paths that a policy is fitted to, and the most numbers in
# them; the knots of the fit, how far out it reads a price, in deviations, and its ridge.
_PATHS, _MOST_NUMBERS = 1 << 16, 1 << 24
_KNOTS, _FURTHEST, _RIDGE = np.linspace(-1.5, 1.5, 7), 4.0, 1e-8
_MOST_STATES = 256  # Only refusals rest on this. The work on each path grows with the square of the states.


class Fit(NamedTuple):
    """One date's estimate of the continuation value: each variable's mean and deviation, and each state's weights."""

    mean: AnyArray
    deviation: AnyArray
    weights: AnyArray


def lacks_policy(contract: Contract) -> str | None:
    """Why no policy can be fitted for the right of a contract with `legs`, as a clause. None if one can."""
    if contract._needs_nodes:
        return (
            "a policy is fitted only for an issuer's plain call on a note whose cash is fixed but for one last option"
        )
    if contract._is_watched_always and not isinstance(contract, Bermudan):
        return "on the dates that stand for its Continuous ones, a policy's value would be no bound"
    return None


class Followed(Contract):
    """A contract whose right is taken by a policy. It pays today what that is worth on each path."""

    contract: Any
    schedule: Schedule
    chooser: Chooser
    #: Each date's right and discounted cash, and the discount of the terminal payoff.
    terms: tuple[Offer, AnyArray, AnyArray]
    owed: AnyArray
    fits: Fit | None

    @classmethod
    def of(cls, contract: Any, model: Model) -> "Followed":
        """With no policy yet."""
        schedule = discounted(model, *contract.legs(model.assets))
        if schedule.right.amounts is not None and len(schedule.start) > _MOST_STATES:
            raise Refusal(
                f"A policy for {len(schedule.start):,} states is above the limit of {_MOST_STATES}. Give the note "
                "fewer dates, or drop its memory."
            )
        fixed = owed(model, contract._unpaid())
        return cls(contract, schedule, Chooser.of(schedule, 0.0), fetch(_terms_of(schedule, model)), fixed, None)  # type: ignore[call-arg]

    def fitted(self, draws: Any, seed: int) -> Self:
        count = min(_PATHS, _MOST_NUMBERS // (draws.width + len(self.schedule.start)))
        return replaced(self, fits=fetch(_fits(self, draws, short(seed), count)))

    @property
    def dates(self) -> AnyArray:  # type: ignore[override]
        return self.contract.dates

    @property
    def _knots(self) -> AnyArray:
        return self.contract._knots

    @property
    def shape(self) -> tuple[int, ...]:
        return self.contract.shape

    @property
    def observed(self) -> AnyArray:
        return self.schedule.times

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
        values = self._walk(paths)[0] * self.schedule.start[:, None]
        return values.reshape(1, int(np.prod(self.shape)), -1, paths.shape[2]).sum(axis=2) + self.owed

    def _walk(self, paths: Array) -> tuple[Array, Fit]:
        """What each state is paid on each path, from the last date back, and the fits: found on the way, if need be."""
        schedule, chooser, (offers, cash, discount) = self.schedule, self.chooser, self.terms
        ending: Any = schedule.ending

        def retreat(continuation: Array, date: tuple) -> tuple[Array, Fit]:
            prices, offer, cash, gains, fit, live, lower, upper = date
            variables, worth = _variables(ending.option, prices), chooser.is_worth_taking(prices)
            if fit is None:
                fit = _fit(variables, continuation, worth)

            def chosen() -> Array:
                expected = fit.weights @ _features(variables, *fit[:2])
                taken = worth & (chooser.advantage(offer, prices, expected) > 0)
                return continuation + jnp.where(taken, chooser.side * chooser.advantage(offer, prices, continuation), 0)

            values = unless(~offer.open, continuation, chosen)
            if chooser.side > 0:
                return jnp.where(offer.last, chooser.decided(offer, prices, continuation, Sharp(0.0)), values), fit
            logs, puts = jnp.log(prices)[None], discount * ending.held(jnp.maximum(margin(ending.option, prices), 0))
            inside = jnp.all((lower[:, :, None] < logs) & (logs < upper[:, :, None]), axis=1)
            final = ending.amounts.T[:, :, None] * np.eye(1, len(values))[None]
            moves = jnp.where(offer.last, final, jnp.append(gains, 0.0)[schedule._move_numbers()])
            return jnp.where(live, settled(moves, cash, inside, jnp.where(offer.last, puts, values)), continuation), fit

        dates = paths, offers, cash, schedule.gains, self.fits, schedule.live, schedule.lower, schedule.upper
        return scan(retreat, jnp.zeros((len(schedule.start), paths.shape[2])), dates, reverse=True)


@kernel()
def _terms_of(schedule: Any, model: Model) -> tuple[Offer, Array | None, Array]:
    right, cash, place = schedule.right, schedule.cash, np.arange(len(schedule.times))
    amounts = jnp.ones(len(place)) if right.amounts is None else right.amounts
    offers = Offer(right.allowed, amounts, model.discount(right.paid), place == jnp.max(place * schedule.live))
    paid = None if cash is None else cash.amounts * model.discount(cash.paid)[:, None, None]
    return offers, paid, model.discount(schedule.ending.option.maturity)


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
