"""The check of a method."""

import math
from typing import Any

import jax
import numpy as np

from .._api.greeks import greeks
from .._api.pricing import price, solve
from .._api.request import Request
from .._core.conditions import Refusal
from ..dynamics._base import Model
from ..methods._base import Method, Problem
from ..payoffs._contract import Contract
from .shared import require

_TIGHTER = 100  # The default method gives the truth, at a tolerance this many times tighter.
_SLACK = 2  # The truth may be this many errors away. A sampling error is only three standard errors.


def check_method(method: Method, model: Model, contract: Contract, *, rtol: float = 1e-3) -> list[str]:
    """Holds `method` against the default one on a problem that both take, and returns what it was found to give.

    Raises:
        AssertionError: naming the hook that is at fault.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 90], vol=0.2, corr=0.5)
        >>> jaxtt.extend.check_method(jaxtt.QuasiMonteCarlo(), model, jaxtt.MinPut(100, 1))
        ['prices', 'plans', 'derivatives']
    """
    request = Request.of(model, contract, method, rtol, None, None).at()
    refusal = method.refusal(*request.parts)
    require(refusal is None, method, f"`refusal` turns this problem down: {refusal}")
    cost = method.cost(Problem(request.model, request.option, request.target()))
    require(0 < cost < math.inf, method, f"`cost` must be positive and finite, not {cost}")
    outcome, shape = request.outcome(), (math.prod(contract.shape),)
    require(np.shape(outcome.price) == np.shape(outcome.error) == shape, method, f"`solve` must give shape {shape}")
    require(np.array_equal(outcome.price, request.outcome().price), method, "`solve` does not repeat its result")
    truth = solve(model, contract, rtol=rtol / _TIGHTER)
    gap = abs(outcome.price - np.ravel(truth.price))
    fault = f"`solve` is {gap.max():.2g} from the default method, beyond the error that it reports"
    require(gap <= _SLACK * outcome.error + np.ravel(truth.error), method, fault)
    if outcome.schemes is None:
        return ["prices"]

    plan = solve(model, contract, method, rtol=rtol).plan
    planned = jax.jit(lambda model: price(model, contract, rtol=rtol, plan=plan))(model)
    allowed = request.target().allowed(np.asarray(truth.price)) + np.asarray(truth.error)
    require(abs(planned - truth.price) <= allowed, method, "its `Schemes.for_plan` misses the tolerance under jit")
    try:
        found = greeks(model, contract, method, rtol=rtol)
    except Refusal:
        return ["prices", "plans"]
    true = greeks(model, contract, rtol=rtol / _TIGHTER)
    for name in ("delta", "gamma", "vega", "correlation", "rho", "theta"):
        _check_greek(method, name, found, true)
    return ["prices", "plans", "derivatives"]


def _check_greek(method: Method, name: str, found: Any, true: Any) -> None:
    if getattr(found, name) is not None:
        errors = _SLACK * getattr(found.error, name) + getattr(true.error, name)
        fault = f"its {name} is beyond the error that `Scheme.coarsened` shows"
        require(abs(getattr(found, name) - getattr(true, name)) <= errors, method, fault)
