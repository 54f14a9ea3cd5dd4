"""`solve` and `price`."""

import numpy as np
from jax import Array

from .._core.arrays import is_traced, to_host
from .._core.plan import Plan
from .._core.pytree import replaced
from .._core.solution import Solution
from ..dynamics._base import Model
from ..methods._base import Method, Outcome
from ..payoffs._contract import Contract
from .derivatives import adaptive, planned
from .details import details_of
from .frozen import Accuracy, guarded
from .request import Request


def _differentiable(request: Request, outcome: Outcome, solution: Solution) -> Solution:
    if not is_traced(request.parts):
        return solution
    return replaced(solution, price=adaptive(request, outcome)[0][0].reshape(request.option.shape))


def insisted(request: Request, store: dict | None = None) -> Outcome:
    """The solve of a known `request`. As `price` does, it raises if that misses its tolerance."""
    outcome = request.outcome(store)
    if not outcome.fixed_size and not request.is_within(np.asarray(outcome.price), np.asarray(outcome.error)):
        request.insist(request.solution(outcome, details_of(request)))
    return outcome


def planned_solution(request: Request, plan: Plan, value: Array, accuracy: Accuracy) -> Solution:
    known = to_host(accuracy)
    converged = accuracy.holds().all() if known is None else bool(known.holds().all())
    value, error = request.shaped(value, accuracy.error)
    return Solution(value, error, converged, plan._statistics(request.option), plan, details_of(request))


def solve(
    model: Model,
    option: Contract,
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
        method: by default `Automatic()`, which takes the cheapest. The solution's statistics say which.
        rtol: the target is error ≤ max(rtol·|price|, atol).
        atol: by default `rtol` times 1% of the option's natural size: today's level of what it is written on (the
            larger leg of a spread), or 1 for a digital.
        plan: from an earlier solution. It fixes all shapes, for `jit`, `vmap` and `scan`.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 95, 110], vol=[0.2, 0.3, 0.25], corr=0.4, rate=0.03)
        >>> solution = jaxtt.solve(model, jaxtt.MinPut(strike=100, maturity=1), rtol=1e-8)
        >>> solution.converged, bool(solution.error < 1e-8 * solution.price)
        (True, True)
    """
    request = Request.of(model, option, method, rtol, atol, plan)
    if plan is not None:
        (value,), (accuracy, _) = planned(request, plan)
        return planned_solution(request, plan, value, accuracy)
    outcome = request.outcome()
    return _differentiable(request, outcome, request.solution(outcome, details_of(request)))


def price(
    model: Model,
    option: Contract,
    method: Method | None = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
    plan: Plan | None = None,
) -> Array:
    """The price within the tolerance, shaped like the strike. It takes the arguments of `solve`.

    `jax.grad`, `jacfwd`, `jacrev` and `hessian` reach every parameter of the model and the option. A first
    derivative is within 10·rtol of the largest in its field, and a second within 100·rtol. A method whose size the
    caller fixes returns its value whatever the tolerance.

    Raises:
        ConvergenceError: if the price or a derivative misses its tolerance. Under `jit` or `vmap` that is NaN instead.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 105], vol=[0.11, 0.16], corr=0.63, rate=0.05)
        >>> option = jaxtt.MinCall(strike=98, maturity=0.5)
        >>> round(float(jaxtt.price(model, option)), 3)
        4.818
        >>> jax.grad(jaxtt.price)(model, option).spot.round(2).tolist()
        [0.5, 0.14]
    """
    request = Request.of(model, option, method, rtol, atol, plan)
    if plan is None:
        outcome = insisted(request)
        return _differentiable(request, outcome, request.solution(outcome)).price
    (value,), (accuracy, _) = planned(request, plan)
    solution = planned_solution(request, plan, value, accuracy)
    request.insist(solution)
    return solution.price if solution.converged is True else guarded(solution.price, accuracy)
