"""Fits a model's parameters to quoted prices."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import is_traced, to_device, to_host
from .._core.conditions import Refusal
from .._core.kernels import fetch, kernel
from .._core.least_squares import minimise
from .._core.plan import Scheme
from .._core.pytree import replaced
from .._core.solution import ConvergenceError
from .._core.threads import solving
from ..dynamics._base import Model
from ..dynamics._subset import Places, restricted
from ..methods._base import Method
from ..payoffs._contract import Contract
from .coordinates import Coordinates
from .frozen import estimate, for_kernels
from .request import Request, as_book

# Only speed rests on these: the length of the first step, and the evaluations that a step may take on average.
_STRIDE, _EVALUATIONS = 0.7, 8
_STALL = 1e-8  # The search has stalled if a step is shorter than this, or cuts the loss by less than this share.
_SMALL = 1e-5  # Below this residual, a loss is taken to be quadratic.
# `converged` rests on these. At an optimum, the parameters can explain no more than this share of the pricing
# tolerance, or this share of the residuals. Directions below this relative singular value explain nothing.
_OF_NOISE, _OF_RESIDUALS, _RCOND = 0.1, 1e-3, 1e-7


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The result of `calibrate`.

    Attributes:
        model: the best fit found. It is always a valid model.
        residuals: its prices less the quotes, flat, each option's strikes in turn.
        converged: whether this is a least-squares optimum: no small move of the free parameters fits better. It
            does not say that the fit is good; the residuals do.
        reason: why the search stopped.
        steps: how many it took.
        plans: how many plans it made.
    """

    model: Model
    residuals: Array
    converged: bool
    reason: str
    steps: int
    plans: int


class _Point(NamedTuple):
    """At coordinates `x`: the prices less the quotes; and those as the loss counts them, with Jacobian and noise."""

    x: np.ndarray
    misses: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    noise: np.ndarray

    def is_optimum(self) -> bool:
        """Whether the part of the residuals that the parameters could still explain is negligible.

        Each column counts alike, so a parameter that has run up against a bound does not pass for an optimum.
        """
        lengths = np.linalg.norm(self.jacobian, axis=0)
        if not lengths.all():
            return bool(np.all(abs(self.residuals) <= self.noise))
        columns = self.jacobian / lengths
        explained = np.linalg.norm(columns @ np.linalg.lstsq(columns, self.residuals, rcond=_RCOND)[0])
        return bool(
            explained <= max(_OF_NOISE * np.linalg.norm(self.noise), _OF_RESIDUALS * np.linalg.norm(self.residuals))
        )


@kernel(1, 2)
def _linearise(
    x: Array, coordinates: Coordinates, places: Places, scheme: Scheme, model: Model, option: Contract
) -> tuple[Array, ...]:
    def prices(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, error = estimate(scheme, restricted(coordinates.place(model, x), places), option)
        return value, (value, error)

    jacobian, (value, error) = (jax.jacfwd if len(x) <= math.prod(option.shape) else jax.jacrev)(prices, has_aux=True)(
        x
    )
    return value, error, jacobian


@kernel(0)
def _as_squares(loss: Callable[[Array], Array], residuals: Array) -> tuple[Array, Array]:
    """The numbers whose squares are twice the `loss` of the `residuals`, and their derivatives."""

    def roots(residuals: Array) -> Array:
        safe = jnp.where(abs(residuals) < _SMALL, _SMALL, residuals)
        return residuals * jnp.sqrt(2 * loss(safe) / safe**2)

    return jax.jvp(roots, (residuals,), (jnp.ones_like(residuals),))


class _Objective:
    """Prices the book through one plan for each option, and makes a plan again when it no longer holds."""

    def __init__(
        self,
        start: Model,
        requests: list[Request],
        coordinates: Coordinates,
        quotes: np.ndarray,
        weights: np.ndarray,
        loss: Callable,
    ) -> None:
        self._start = start
        self._requests, self._coordinates, self._quotes, self._weights = requests, coordinates, quotes, weights
        self._schemes: dict[int, Scheme] = {}
        self._loss, self.plans = loss, 0

    def fields(self, x: np.ndarray) -> Model:
        return self._coordinates.place(self._start, x)

    def __call__(self, x: np.ndarray) -> _Point:
        model, stores, rows = self.fields(x), {}, []  # type: ignore[var-annotated]
        for number, base in enumerate(self._requests):
            request, store = base.at(**vars(restricted(model, base.places))), stores.setdefault(base.places, {})
            row = self._through_plan(number, request, x) if number in self._schemes else None
            if row is None:
                scheme = request.converged_schemes("plans, which give the gradients", store).for_plan()
                self._schemes[number], self.plans = for_kernels(to_device(scheme), request.parts), self.plans + 1
                row = self._through_plan(number, request, x)
            if row is None:
                raise ConvergenceError(f"No plan for option {number} meets the tolerance. Loosen rtol.")
            rows.append(row)
        value, noise, jacobian = map(np.concatenate, zip(*rows, strict=True))
        residuals, slopes = fetch(_as_squares(self._loss, self._weights * (value - self._quotes)))
        if not np.isfinite(residuals).all():
            raise ValueError(
                "loss must give each residual a finite number that is not negative, as optax.l2_loss does."
            )
        weights = slopes * self._weights
        return _Point(x, value - self._quotes, residuals, weights[:, None] * jacobian, weights * noise)

    def _through_plan(self, number: int, request: Request, x: np.ndarray) -> tuple[np.ndarray, ...] | None:
        linear = _linearise(x, self._coordinates, request.places, self._schemes[number], self._start, request.option)
        value, error, jacobian = fetch(linear)
        allowed = request.target().allowed(value)
        return (value, allowed, jacobian) if np.all(error <= allowed) and np.isfinite(jacobian).all() else None

    def if_possible(self, x: np.ndarray) -> _Point | None:
        """None where the library refuses the parameters. An error in a user's own code is theirs to see."""
        try:
            model = self.fields(x)
            model._validate()
            model._audit()
            return self(x)
        except (Refusal, ConvergenceError, np.linalg.LinAlgError):
            return None


class _Finished(Exception):
    """Ends the solver's search, on grounds that it does not know of."""


class _Search:
    """The objective as the solver sees it, as a function of the move from the start.

    Attributes:
        point: the best so far.
    """

    def __init__(self, objective: _Objective, start: np.ndarray, max_steps: int) -> None:
        self._objective, self._start, self._max_steps = objective, start, max_steps
        self.point = self._tried = objective(start)
        self.steps = 0

    def run(self) -> None:
        with contextlib.suppress(_Finished):
            options = {"jac": self._jacobian, "x_scale": _STRIDE, "gtol": None}
            minimise(self._residuals, 0 * self._start, _STALL, _EVALUATIONS * (self._max_steps + 1), **options)

    def _residuals(self, move: np.ndarray) -> np.ndarray:
        found = self._objective.if_possible(self._start + move) if move.any() else self.point
        self._tried = found or self._tried
        return self.point.residuals + np.inf if found is None else found.residuals

    def _jacobian(self, move: np.ndarray) -> np.ndarray:
        """The solver asks for it only where it has just taken a step."""
        self.steps += self._tried is not self.point
        self.point = self._tried
        if self.point.is_optimum() or self.steps >= self._max_steps or not self.point.jacobian.any():
            raise _Finished
        return self.point.jacobian


def calibrate(
    model: Model,
    options: Iterable[Contract],
    prices: Any,
    free: Sequence[str] = ("corr",),
    *,
    weights: Any = None,
    method: Method | None = None,
    rtol: float = 1e-5,
    atol: float | None = None,
    max_steps: int = 100,
    loss: Callable[[Array], Array] | None = None,
) -> Calibration:
    """Minimises Σ (weight·(price − quote))² over the `free` parameters, by Gauss–Newton steps on the exact Jacobian.

    Every model tried is valid. Prices come from plans, which are made again when the parameters have moved too far.

    Args:
        model: the starting point, and the values of all other parameters.
        options: one option or a list. Each may have an array of strikes.
        prices: the quotes: one entry for each option, or flat, each option's strikes in turn.
        free: names of the model's fields. For a `CustomModel`, also keys of its `params`.
        weights: of the residuals, laid out like `prices`; for example 1 / (bid–ask spread).
        method: one that gives plans; for example to set the seed or the limits.
        rtol: the tolerance of the prices, as in `solve`.
        atol: as in `solve`.
        max_steps: the search stops here, unconverged.
        loss: of each weighted residual, in place of `optax.l2_loss`. With `optax.huber_loss`, one that is above 1
            counts in proportion and not by its square, so a stale quote does less harm.

    Examples:
        >>> fit = jaxtt.calibrate(jaxtt.BlackScholes(spot=100, vol=0.5), [jaxtt.Call(100, 1)], [7.9656], free=["vol"])
        >>> fit.converged, round(float(fit.model.vol[0]), 4)
        (True, 0.2)
    """
    import optax

    book = as_book(options)
    if is_traced((model, book, prices)):
        raise ValueError("model, options and prices must be known: calibrate cannot run under jit, vmap or grad.")
    requests = [Request.of(model, option, method, rtol, atol, None) for option in book]
    total = sum(math.prod(option.shape) for option in book)
    quotes = _flat("prices", prices, total)
    scales = np.ones(total) if weights is None else _flat("weights", weights, total)
    conditions.enforce([conditions.not_negative("prices", quotes), conditions.positive("weights", scales)])
    start = to_host(replaced(model._in_float64(), labels=None)._fingerprinted())
    assert start is not None
    coordinates = Coordinates.of(start, free)
    objective = _Objective(start, requests, coordinates, quotes, scales, loss or optax.l2_loss)

    with solving(requests[0].device):
        search = _Search(objective, coordinates.read(start), max_steps)
        search.run()
    point, steps = search.point, search.steps
    if converged := point.is_optimum():
        reason = "no small move of the free parameters fits better"
    elif steps < max_steps:
        reason = (
            "no valid step fits better, yet this is no optimum: a parameter is at the edge of its range or has no "
            "effect on these prices. Check the quotes, or free other parameters"
        )
    else:
        reason = f"max_steps={max_steps} was reached. Raise it, or start again from this model"
    fitted = to_device(
        replaced(objective.fields(point.x)._without_fingerprint(), labels=model.labels), requests[0].device
    )
    residuals = to_device(point.misses, requests[0].device)
    return Calibration(fitted, residuals, converged, reason, steps, objective.plans)


def _flat(name: str, values: Any, total: int) -> np.ndarray:
    entries = values if isinstance(values, list | tuple) and values else [values]
    flat = np.concatenate([inputs.floats(name, entry).ravel() for entry in entries])
    if len(flat) != total:
        raise ValueError(f"{name} has {len(flat)} entries, but the options have {total} strikes. Give one for each.")
    conditions.enforce([conditions.finite(name, flat)])
    return flat
