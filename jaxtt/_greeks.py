"""The usual sensitivities in one call, each with an error estimate."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _inputs as inputs
from ._arrays import to_host
from ._pricing import Request, insist, planned_solution, solution_of
from .dynamics._base import Diffusion, Model
from .methods._base import Method
from .methods._density._plan import Plan, planned
from .methods._density._scheme import Scheme
from .payoffs._base import Option


class Greeks(eqx.Module):
    """Plain partial derivatives of the price, per unit of each parameter. Printing gives a table.

    For an array of strikes, every field has the strike's shape in front.

    Attributes:
        price: the price.
        delta: ∂V/∂spot, (d,).
        gamma: ∂²V/∂spot², (d, d).
        vega: ∂V/∂vol, (d,). Divide by 100 for one point of volatility. None for a `CustomModel`.
        correlation: (d, d). Entry (i, j) moves both ρ_ij and ρ_ji. None for a `CustomModel`.
        rho: ∂V/∂rate.
        theta: −∂V/∂maturity, per year.
        parameters: the derivative in every field of the model, as `jax.grad` gives it.
        error: the same fields, holding estimated absolute errors.
        labels: the assets' names, if the model has them.
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array | None
    correlation: Array | None
    rho: Array
    theta: Array
    parameters: Model
    error: "Greeks | None"
    labels: inputs.Labels = eqx.field(static=True)

    def __repr__(self) -> str:
        known = to_host(self)
        if known is None:
            return "Greeks(traced)"
        blocks = [
            ([f"strike {list(index)}"] if index else []) + list(_table(jax.tree.map(lambda a, i=index: a[i], known)))
            for index in np.ndindex(known.price.shape)
        ]
        return "\n\n".join("\n".join(block) for block in blocks)


def _table(greeks: Greeks) -> Iterator[str]:
    names = [str(label) for label in greeks.labels or range(len(greeks.delta))]
    width = max(13, *(len(name) + 2 for name in names))

    def row(title: str, cells: Any, error: Any = None) -> str:
        text = "".join(f"{cell:>{width}}" if isinstance(cell, str) else f"{cell:>{width}.6g}" for cell in cells)
        return f"{title:<{width + 6}}{text}" + ("" if error is None else f"   ± {np.max(error):.0e}")

    def error_of(name: str) -> Any:
        return None if greeks.error is None else getattr(greeks.error, name)

    for name in ("price", "rho", "theta"):
        yield row(name, [getattr(greeks, name)], error_of(name))
    yield row("", names)
    for name in ("delta", "vega", "gamma", "correlation"):
        values, errors = getattr(greeks, name), error_of(name)
        if values is None or (name == "correlation" and len(names) == 1):
            continue
        if values.ndim == 1:
            yield row(name, values, errors)
        else:
            for index, label in enumerate(names):
                yield row(f"{name} {label}", values[index], None if errors is None else errors[index])


@jax.jit
def _derivatives(scheme: Scheme, model: Model, option: Option) -> tuple[Model, Array, Array]:
    """For each strike: the gradient in the model, the derivative in the maturity, and the Hessian in the spots."""

    def value(model: Model, maturity: Array) -> Array:
        return planned(scheme, model, inputs.replaced(option, maturity=maturity))[0].reshape(option.strike.shape)

    def deltas(spot: Array) -> tuple[Array, tuple[Model, Array]]:
        first = jax.jacrev(value, (0, 1))(inputs.replaced(model, spot=spot), option.maturity)
        return first[0].spot, first

    gamma, first = jax.jacfwd(deltas, has_aux=True)(model.spot)
    return *first, (gamma + jnp.swapaxes(gamma, -1, -2)) / 2


@jax.jit(static_argnums=5)
def _collect(price: Array, error: Array, fine: tuple, coarse: tuple, within: Array, labels: inputs.Labels) -> Greeks:
    def arrange(price: Array, derivatives: tuple, sign: int, error: Greeks | None = None) -> Greeks:
        model, by_maturity, gamma = derivatives
        vega, pairs = (model.vol, 2 * model.corr) if isinstance(model, Diffusion) else (None, None)
        named = inputs.replaced(model, labels=labels)
        return Greeks(price, model.spot, gamma, vega, pairs, model.rate, sign * by_maturity, named, error, labels)

    def distance(one: Array, two: Array) -> Array:
        # One entry may agree by chance, so each also carries a part of the largest gap of its kind.
        gap = jnp.abs(one - two) + 1e-12 * jnp.abs(one)
        return gap + jnp.max(gap, axis=tuple(range(price.ndim, gap.ndim)), keepdims=True, initial=0) / 4

    mask = jnp.where(within, 1.0, jnp.nan)
    fine = jax.tree.map(lambda leaf: leaf * mask, fine)
    return arrange(price * mask, fine, -1, arrange(error, jax.tree.map(distance, fine, coarse), 1))


def greeks(
    model: Model,
    option: Option,
    method: Method | None = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
    plan: Plan | None = None,
) -> Greeks:
    """The price with its deltas, gammas, vegas, correlation sensitivities, rho and theta.

    It takes the arguments of `solve`, and the tolerance binds the price. Each Greek's error is its distance from
    the same Greek on a discretisation that is coarser in every respect, so it errs on the large side.

    Raises:
        ConvergenceError: if the price misses the tolerance. Under `jit` or `vmap` everything is NaN instead.

    Example:
        >>> result = jaxtt.greeks(jaxtt.BlackScholes(spot=100, vol=0.2, rate=0.05), jaxtt.Call(100, 1))
        >>> [round(float(value), 4) for value in (result.delta[0], result.gamma[0, 0], result.theta)]
        [0.6368, 0.0188, -6.414]
    """
    request = Request.of(model, option, method, rtol, atol, plan)
    if plan is None:
        outcome = request.outcome()
        solution = solution_of(request, outcome)
        insist(solution, request)
        scheme = request.differentiable(outcome)
    else:
        solution, scheme = planned_solution(request, plan)[0], plan._scheme
        insist(solution, request)
    fine, coarse = (_derivatives(each, request.model, request.option) for each in (scheme, scheme.blunted()))
    return _collect(solution.price, solution.error, fine, coarse, solution.converged, model.labels)
