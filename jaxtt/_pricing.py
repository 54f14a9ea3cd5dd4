"""`solve` and `price`: where a model, an option and a method meet."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _inputs as inputs
from ._arrays import AnyArray, device_of, eagerly, is_traced, require_float64, to_device, to_host
from ._solution import ConvergenceError, Deferred, Solution, Statistics, Target
from .dynamics._base import Model
from .methods._base import Method, Outcome
from .methods._density._driver import DensityTrain
from .methods._density._normal import NormalScheme
from .methods._density._plan import Expired, Plan, planned
from .methods._density._scheme import Scheme
from .payoffs._base import Option

NEEDS_PLAN = """Under jit, vmap or scan the parameters are unknown, so jaxtt cannot choose a rank and a grid. \
Choose them once, outside:
    plan = jaxtt.solve(model, option).plan
    jax.jit(lambda model: jaxtt.price(model, option, plan=plan))(model)"""

#: For derivatives, the train's error on φ moved by 5% of each parameter may be this multiple of the tolerance.
_SLACK = 30


class Request(NamedTuple):
    """Checked arguments. `model` and `option` may be traced; `known` holds their values unless under jit or vmap."""

    model: Model
    option: Option
    method: Method
    rtol: AnyArray
    atol: AnyArray | None
    known: tuple[Model, Option] | None

    @classmethod
    def of(cls, model: Model, option: Option, method: Method | None, rtol: Any, atol: Any, plan: Any) -> "Request":
        require_float64()
        method = DensityTrain() if method is None else method
        for name, value, kind, example in (
            ("model", model, Model, "jaxtt.BlackScholes(...)"),
            ("option", option, Option, "jaxtt.MinPut(...). For a list of options, use jaxtt.price_book"),
            ("method", method, Method, "jaxtt.QuasiMonteCarlo(), with its brackets"),
            ("plan", plan, Plan | None, "jaxtt.solve(model, option).plan"),
        ):
            if not isinstance(value, kind):
                raise ValueError(f"{name} cannot be of type {type(value).__name__}. Pass one such as {example}.")
        if model.spot.ndim != 1:
            raise ValueError(f"model holds spots of shape {model.spot.shape}. Map over a batch of models by jax.vmap.")
        if plan is not None:
            if not isinstance(method, DensityTrain):
                raise ValueError(f"plan belongs to DensityTrain, not {type(method).__name__}. Drop one of the two.")
            plan._check(model)
        model, option = _aligned(model, option)
        known = to_host((model, option))
        if known is not None:  # Tree maps and optimisers change fields without passing through a constructor.
            known[0]._validate()
            known[1]._validate()
        return cls(model, option, method, *_tolerances(rtol, atol), known)

    def target(self) -> Target:
        assert self.known is not None
        model, option = self.known
        return target_of(option._size(model.spot), *to_host((self.rtol, self.atol)))  # type: ignore[misc]

    def outcome(self, store: dict | None = None) -> Outcome:
        """The adaptive solve, on the values alone."""
        if self.known is None or to_host((self.rtol, self.atol)) is None:
            raise ValueError(NEEDS_PLAN)
        model, option = self.known
        with eagerly(self.device()):
            if option.maturity == 0:
                paid = np.asarray(option._paid(model.spot[:, None]))[:, 0]
                return Outcome(paid, np.zeros_like(paid), Statistics("the option has expired"))
            if isinstance(self.method, DensityTrain):
                return self.method._solve(model, option, self.target(), store)
            return self.method._solve(model, option, self.target())

    def device(self) -> Any:
        return device_of((self.model, self.option))

    def plan(self, outcome: Outcome, movable: bool = True) -> Plan | None:
        if not isinstance(self.method, DensityTrain):
            return None
        kind = (type(self.model), self.model.assets)
        if outcome.search is None:
            return Plan(Expired(), kind, 0, 0, 0)
        with eagerly(self.device()):
            step = outcome.search.with_room(movable)
        return Plan(to_device(step.scheme), kind, step.cost.rank, step.cost.grid, step.cost.terms)

    def differentiable(self, outcome: Outcome) -> Scheme:
        """A scheme whose derivatives hold at the parameters of the solve."""
        if not isinstance(self.method, DensityTrain):
            raise ValueError(f"{type(self.method).__name__} gives no derivatives. Use the default method for them.")
        if outcome.search is None:
            return Expired()
        best = outcome.search.best
        if isinstance(best.scheme, NormalScheme) or best.excess > 1:
            return best.scheme
        with eagerly(self.device()):
            step = outcome.search.with_room()
        if np.any(step.errors.sum(axis=0) > _SLACK * self.target().allowed(step.price)):
            raise ConvergenceError(f"The price converges, but its derivatives do not: {step.reason}.")
        return step.scheme


def _aligned(model: Model, option: Option) -> tuple[Model, Option]:
    """Both without labels, which kernels would compile anew for, and with the weights in the model's order."""
    if option.labels is not None:
        weights = option.weights
        if model.labels is not None and weights is not None:
            weights = weights[inputs.positions("weights", option.labels, model.labels)]
        option = inputs.replaced(option, weights=weights, labels=None)
    option._check_assets(model.assets)
    return model if model.labels is None else inputs.replaced(model, labels=None), option


def _tolerances(rtol: Any, atol: Any) -> tuple[AnyArray, AnyArray | None]:
    rtol, atol = inputs.scalar("rtol", rtol), None if atol is None else inputs.scalar("atol", atol)
    if not is_traced((rtol, atol)):
        if not 0 <= rtol < 1:
            raise ValueError(f"rtol must be at least 0 and below 1, such as 1e-6, not {rtol}.")
        if atol is not None and not 0 <= atol < np.inf:
            raise ValueError(f"atol must be finite and at least 0, not {atol}.")
        if rtol == 0 and not atol:
            raise ValueError("rtol is 0 and atol is not positive, so no price could pass. Give one a positive value.")
    return rtol, atol


def target_of(size: AnyArray, rtol: AnyArray, atol: AnyArray | None) -> Target:
    return Target(rtol, rtol * size / 100 if atol is None else atol)


class Checked(NamedTuple):
    """Shaped like the strike. `guarded` is the price with NaN, in its derivatives too, where it misses the target."""

    price: Array
    error: Array
    converged: Array
    guarded: Array


@jax.jit
def check(scheme: Scheme, model: Model, option: Option, rtol: Array, atol: Array | None) -> Checked:
    value, error = (part.reshape(option.strike.shape) for part in planned(scheme, model, option))
    within = error <= jax.lax.stop_gradient(target_of(option._size(model.spot), rtol, atol).allowed(value))
    return Checked(value, error, within.all(), value * jnp.where(within, 1.0, jnp.nan))


@jax.jit
def _with_slope(price: Array, converged: Array, scheme: Scheme, model: Model, option: Option) -> Array:
    """`price`, with the derivatives of `scheme`. Those of an unconverged price are NaN."""
    value = planned(scheme, model, option)[0].reshape(price.shape)
    return price + zero_with_slope(value, converged)


@jax.custom_jvp
def zero_with_slope(value: Array, converged: Array) -> Array:
    return jnp.zeros_like(value)


@zero_with_slope.defjvp
def _zero_with_slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return zero_with_slope(*primals), tangents[0] * jnp.where(primals[1], 1.0, jnp.nan)


def solution_of(request: Request, outcome: Outcome) -> Solution:
    shape = request.option.strike.shape
    converged = bool(np.all(outcome.error <= request.target().allowed(outcome.price)))
    value, error = to_device((outcome.price.reshape(shape), outcome.error.reshape(shape)), request.device())
    if is_traced((request.model, request.option)):
        value = _with_slope(value, converged, request.differentiable(outcome), request.model, request.option)
    return Solution(value, error, converged, outcome.statistics, Deferred(lambda: request.plan(outcome)))


def planned_solution(request: Request, plan: Plan) -> tuple[Solution, Array]:
    result = check(plan._scheme, request.model, request.option, request.rtol, request.atol)
    known = to_host(result.converged)
    converged = result.converged if known is None else bool(known)
    return Solution(result.price, result.error, converged, plan._statistics(), Deferred(lambda: plan)), result.guarded


def insist(solution: Solution, request: Request) -> None:
    """Raises if the solution is known to have missed its tolerance."""
    if solution.converged is False and request.method._adaptive:
        value, error = to_host((solution.price, solution.error))  # type: ignore[misc]
        allowed = request.target().allowed(value)
        worst = np.unravel_index(np.argmax(np.nan_to_num(error - allowed, nan=np.inf)), value.shape)
        raise ConvergenceError(
            f"The best value is {value[worst]:.10g} ± {error[worst]:.1e}, where the tolerance allows "
            f"{allowed[worst]:.1e}: {solution.statistics.reason}.",
            solution,
        )


def solve(
    model: Model,
    option: Option,
    method: Method | None = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
    plan: Plan | None = None,
) -> Solution:
    """Prices an option and reports the error. A missed tolerance shows in `converged`; `price` raises instead.

    Args:
        model: the dynamics and today's market.
        option: the contract.
        method: `DensityTrain()` by default.
        rtol: the target is error ≤ max(rtol·|price|, atol).
        atol: by default `rtol` times 1% of the option's natural size: today's level of what it is written on (the
            larger leg of a spread), or 1 for a digital.
        plan: from an earlier solution. It fixes all shapes, for `jit`, `vmap` and `scan`.

    Example:
        >>> model = jaxtt.BlackScholes(spot=[100, 95, 110], vol=[0.2, 0.3, 0.25], corr=0.4, rate=0.03)
        >>> solution = jaxtt.solve(model, jaxtt.MinPut(strike=100, maturity=1), rtol=1e-8)
        >>> solution.converged, bool(solution.error < 1e-8 * solution.price)
        (True, True)
    """
    request = Request.of(model, option, method, rtol, atol, plan)
    return solution_of(request, request.outcome()) if plan is None else planned_solution(request, plan)[0]


def price(
    model: Model,
    option: Option,
    method: Method | None = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
    plan: Plan | None = None,
) -> Array:
    """The price within the tolerance, shaped like the strike. It takes the arguments of `solve`.

    `jax.grad`, `jacfwd`, `jacrev` and `hessian` reach every parameter of the model and the option. A method whose
    size the caller fixes returns its value whatever the tolerance.

    Raises:
        ConvergenceError: if the tolerance is missed. Under `jit` or `vmap` the price is NaN instead.

    Example:
        >>> model = jaxtt.BlackScholes(spot=[100, 105], vol=[0.11, 0.16], corr=0.63, rate=0.05)
        >>> option = jaxtt.MinCall(strike=98, maturity=0.5)
        >>> round(float(jaxtt.price(model, option)), 3)
        4.818
        >>> jax.grad(jaxtt.price)(model, option).spot.round(2).tolist()
        [0.5, 0.14]
    """
    request = Request.of(model, option, method, rtol, atol, plan)
    if plan is None:
        solution = solution_of(request, request.outcome())
        value = solution.price
    else:
        solution, value = planned_solution(request, plan)
    insist(solution, request)
    return value


def price_book(
    model: Model,
    options: Iterable[Option],
    method: Method | None = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
) -> Array:
    """The prices of many options on the same assets, each within the tolerance, without repeating the cross.

    Strikes and payoffs never need a train of their own. Under `BlackScholes`, `VarianceGamma` and
    `NormalInverseGaussian` maturities do not either. The result is flat: each option's strikes in turn.

    Example:
        >>> model = jaxtt.BlackScholes(spot=[100, 100], vol=0.3, corr=0.9, rate=0.05)
        >>> print(jaxtt.price_book(model, [jaxtt.MinPut(100, 1), jaxtt.MaxPut([100, 0], 1)]).round(2))
        [11.37  7.34  0.  ]
    """
    requests = [Request.of(model, option, method, rtol, atol, None) for option in as_book(options)]
    store: dict = {}
    prices = []
    for request in requests:
        solution = solution_of(request, request.outcome(store))
        insist(solution, request)
        prices.append(solution.price)
    if is_traced(prices):
        return jnp.concatenate([value.reshape(-1) for value in prices])
    return to_device(np.concatenate([np.ravel(np.asarray(value)) for value in prices]), requests[0].device())


def as_book(options: Iterable[Option] | Option) -> list[Option]:
    book = [options] if isinstance(options, Option) else list(options)
    if not book:
        raise ValueError("options is empty. Give at least one option.")
    return book
