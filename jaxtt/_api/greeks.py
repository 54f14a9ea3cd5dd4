"""The usual sensitivities in one call, each with an error estimate."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._core import inputs
from .._core.arrays import held, is_traced, namespace, to_device, to_host
from .._core.kernels import kernel
from .._core.plan import Plan
from .._core.pytree import Pytree, replaced
from ..dynamics._base import Model
from ..dynamics._subset import Places, embedded, spread
from ..methods._base import Method, Outcome
from ..payoffs._contract import Contract
from .buckets import as_fields, totals, unresolved
from .derivatives import adaptive, planned
from .details import details_of
from .frozen import Accuracy, Gaps, Parts, Wanted, guarded
from .pricing import planned_solution
from .request import Request
from .tolerance import to_entries

# The errors that are reported rest on these. One entry may agree with its coarse value by chance, so each also
# carries this share of the largest gap in its field, in the tolerance's units, and this share of itself for
# round-off.
_SHARED_GAP, _ROUND_OFF = 0.25, 1e-12


class Greeks(Pytree):
    """Plain partial derivatives of the price, per unit of each parameter. Printing gives a table.

    For an array of strikes, every field has the strike's shape in front.

    Attributes:
        price: the price.
        delta: ∂V/∂spot, (d,).
        gamma: ∂²V/∂spot², (d, d).
        vega: ∂V/∂vol, (d,). Divide by 100 for one point of volatility. For a smile, its whole level moves.
            None for a model with neither.
        correlation: (d, d). Entry (i, j) moves both ρ_ij and ρ_ji. None for a model with no `corr`.
        rho: ∂V/∂rate. For a `Curve` all its rates move together.
        theta: what the passing of time does, per year. Every date of the contract and of each `Curve` comes nearer,
            and smiles stay as they are by time to maturity.
        parameters: the derivative in every field of the model, as `jax.grad` gives it. Those in the points of a `Curve`
            or a `QuotedSmile` are NaN if it is too dear to bring more than their totals within the tolerance.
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
    if buckets := unresolved(greeks.parameters):
        yield f"In parameters, {', '.join(buckets)} missed the tolerance and are NaN. A looser rtol gives them."


def _places(parts: Parts, with_layout: bool = True) -> tuple[int, ...]:
    """The leaves that the Greeks are taken in: the model's, and the contract's times."""
    paths, is_layout = [path for path, _ in jax.tree.leaves_with_path(parts)], jax.tree.leaves(parts[0]._is_layout())
    own = [place for place, flag in enumerate(is_layout) if with_layout or not flag]
    return *own, *(place for place, path in enumerate(paths) if path[0].idx and path[1].name in parts[1]._times)


def _collect(places: tuple[int, ...], tensors: list, accuracy: Accuracy, gaps: Gaps, parts: Parts) -> Greeks:
    leaves, shape, xp = jax.tree.leaves(parts), parts[1].shape, namespace(tensors[0])

    def fields(gradient: Array, gamma: Array, marks: Any = 1.0) -> tuple[Parts, Array, tuple]:
        """The derivatives in each field times their `marks`, the gammas, and vega and rho."""
        sums = totals(parts[0], as_fields(gradient, parts, places, shape)[0])
        return as_fields(gradient * marks, parts, places, shape), gamma.reshape(shape + gamma.shape[1:]), sums

    def arrange(price: Array, sensitivities: tuple[Parts, Array, tuple], sign: int, error: Greeks | None) -> Greeks:
        (model, option), gamma, (vega, rho) = sensitivities
        pairs = None if (corr := getattr(model, "corr", None)) is None else 2 * corr
        theta: Any = sign * sum(getattr(option, name).reshape(*shape, -1).sum(axis=-1) for name in option._times)
        return Greeks(price.reshape(shape), model.spot, gamma, vega, pairs, rho, theta, model, error, None)

    def widen(gap: Array, value: Array, unit: Array) -> Array:
        gap = xp.where(xp.isnan(value), xp.inf, xp.abs(gap) + _ROUND_OFF * xp.abs(held(value)))
        unit = xp.broadcast_to(unit, gap.shape)
        largest = xp.max(gap * unit, axis=tuple(range(len(shape), gap.ndim)), keepdims=True, initial=0)
        return gap + _SHARED_GAP * largest / unit

    model, in_years = held(parts[0]), jax.tree.map(lambda _: 1.0, parts[1])
    marks = to_entries(xp.where(gaps.excess <= 1, 1.0, np.nan), (places,), leaves)
    sensitivities = fields(*tensors[1:], marks)  # type: ignore[call-arg, misc]
    units = (model._units(), in_years), xp.outer(model.spot, model.spot), jax.tree.map(lambda _: 1.0, sensitivities[2])
    errors = arrange(accuracy.error, jax.tree.map(widen, fields(*gaps[:2]), sensitivities, units), 1, None)
    return arrange(guarded(tensors[0], accuracy), sensitivities, -1, errors)


_collect_traced = kernel(0)(_collect)


def greeks(
    model: Model,
    option: Contract,
    method: Method | None = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
    plan: Plan | None = None,
) -> Greeks:
    """The price with its deltas, gammas, vegas, correlation sensitivities, rho and theta.

    It takes the arguments of `solve`, and each Greek meets the tolerance that `price` states for derivatives. Its
    error is its distance from the same Greek on a discretisation that is coarser in every respect, so it errs on the
    large side. A Greek with no finite value, such as gamma at the strike with no volatility, is NaN.

    Raises:
        ConvergenceError: if the price or a Greek misses its tolerance. Under `jit` or `vmap` that is NaN instead.

    Examples:
        >>> result = jaxtt.greeks(jaxtt.BlackScholes(spot=100, vol=0.2, rate=0.05), jaxtt.Call(100, 1))
        >>> [round(float(value), 4) for value in (result.delta[0], result.gamma[0, 0], result.theta)]
        [0.6368, 0.0188, -6.414]
    """
    request = Request.of(
        model, option._for_theta() if isinstance(option, Contract) else option, method, rtol, atol, plan
    )
    if plan is None:
        found = greeks_of(request, request.outcome(), in_book=False)
    else:
        tensors, (accuracy, gaps) = planned(request, plan, _places(request.parts))
        request.insist(planned_solution(request, plan, tensors[0], accuracy))
        found = _collected(request, _places(request.parts), tensors, accuracy, gaps)
    result = widened(found, model._in_float64(), request.places)
    return result if is_traced(result) else to_device(result, request.device)


def greeks_of(request: Request, outcome: Outcome, in_book: bool) -> Greeks:
    """Those of a solve, on the request's own assets and with no labels. They are on the host unless they are traced.

    Derivatives in the model's layout, such as its knots, may need far finer grids. `in_book` they are NaN.
    """
    request.schemes(outcome, "derivatives")
    request.insist(request.solution(outcome, details_of(request)))
    places = _places(request.parts, with_layout=not in_book)
    tensors, (accuracy, gaps) = adaptive(request, outcome, Wanted((), places, in_book))
    found = _collected(request, places, tensors, accuracy, gaps)
    return _without_layout(found) if in_book else found


def _without_layout(found: Greeks) -> Greeks:
    own = found.parameters
    parameters = jax.tree.map(lambda leaf, is_layout: leaf * np.nan if is_layout else leaf, own, own._is_layout())
    return replaced(found, parameters=parameters, error=found.error and _without_layout(found.error))


def _collected(request: Request, places: tuple[int, ...], tensors: list, accuracy: Accuracy, gaps: Gaps) -> Greeks:
    if is_traced(tensors):
        return _collect_traced(places, tensors, accuracy, gaps, request.parts)
    return _collect(places, tensors, accuracy, gaps, request.at().parts)


def widened(found: Greeks, model: Model, places: Places) -> Greeks:
    """With the `model`'s structure and labels, and zeros for those of its assets that are not at the `places`."""
    axes = {"delta": 1, "gamma": 2, "vega": 1, "correlation": 2}
    return replaced(
        found,
        **{name: spread(getattr(found, name), count, model.assets, places) for name, count in axes.items()},
        parameters=embedded(found.parameters._without_fingerprint(), model, places),
        error=found.error and widened(found.error, model, places),
        labels=model.labels,
    )
