"""Fits a model's parameters to quoted prices."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import is_traced, to_device, to_host
from .._core.conditions import Refusal
from .._core.kernels import fetch, kernel
from .._core.plan import Scheme
from .._core.pytree import replaced
from .._core.solution import ConvergenceError
from .._core.threads import solving
from ..dynamics._base import Model
from ..methods._base import Method
from ..payoffs._contract import Contract
from .coordinates import Coordinates
from .frozen import estimate, for_kernels
from .request import Request, as_book

# Only speed rests on these.
_MEMORY = 6  # L-BFGS steps before the coordinates are whitened again.
_STRIDE = 0.7  # The longest move of any coordinate in one step.
_BACKTRACKS, _SHRINK, _ARMIJO = 8, 3, 1e-4
_STALL = 1e-5  # A run of steps that cuts the loss by less than this share has stalled.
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
    """Weighted residuals, their Jacobian and the pricing tolerance, at coordinates `x`."""

    x: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    noise: np.ndarray

    @property
    def loss(self) -> float:
        return float(self.residuals @ self.residuals) / 2

    @property
    def gradient(self) -> np.ndarray:
        return self.jacobian.T @ self.residuals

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

    def whitener(self) -> np.ndarray:
        """Coordinates in which a gradient step is a Gauss–Newton step, damped until it is within a stride."""
        values, vectors = np.linalg.eigh(self.jacobian.T @ self.jacobian)
        values, damping = np.maximum(values, 0), max(values[-1], 1e-200) * 1e-14
        while abs(vectors @ (vectors.T @ self.gradient / (values + damping))).max() > _STRIDE:
            damping *= 2
        return vectors / np.sqrt(values + damping)


@kernel(1)
def _linearise(x: Array, coordinates: Coordinates, scheme: Scheme, model: Model, option: Contract) -> tuple[Array, ...]:
    def prices(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, error = estimate(scheme, coordinates.place(model, x), option)
        return value, (value, error)

    jacobian, (value, error) = (jax.jacfwd if len(x) <= math.prod(option.shape) else jax.jacrev)(prices, has_aux=True)(
        x
    )
    return value, error, jacobian


def _optimiser() -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=_MEMORY, scale_init_precond=False)


@kernel()
def _first_state(position: Array) -> Any:
    return _optimiser().init(position)


@kernel()
def _step(gradient: Array, state: Any, position: Array) -> tuple[Array, Any]:
    return _optimiser().update(gradient, state, position)


class _Objective:
    """Prices the book through one plan for each option, and makes a plan again when it no longer holds."""

    def __init__(
        self, requests: list[Request], coordinates: Coordinates, quotes: np.ndarray, weights: np.ndarray
    ) -> None:
        self._requests, self._coordinates, self._quotes, self._weights = requests, coordinates, quotes, weights
        self._schemes: dict[int, Scheme] = {}
        self.plans = 0

    def fields(self, x: np.ndarray) -> Model:
        return self._coordinates.place(self._requests[0].at().model, x)

    def __call__(self, x: np.ndarray) -> _Point:
        model, store, rows = self.fields(x), {}, []  # type: ignore[var-annotated]
        for number, base in enumerate(self._requests):
            request = base.at(**vars(model))
            row = self._through_plan(number, request, x) if number in self._schemes else None
            if row is None:
                scheme = request.converged_schemes("plans, which give the gradients", store).for_plan()
                self._schemes[number], self.plans = for_kernels(to_device(scheme), request.parts), self.plans + 1
                row = self._through_plan(number, request, x)
            if row is None:
                raise ConvergenceError(f"No plan for option {number} meets the tolerance. Loosen rtol.")
            rows.append(row)
        value, noise, jacobian = map(np.concatenate, zip(*rows, strict=True))
        return _Point(
            x,
            self._weights * (value - self._quotes),
            self._weights[:, None] * jacobian,
            self._weights * noise,
        )

    def _through_plan(self, number: int, request: Request, x: np.ndarray) -> tuple[np.ndarray, ...] | None:
        linear = _linearise(x, self._coordinates, self._schemes[number], request.model, request.option)
        value, error, jacobian = fetch(linear)
        allowed = request.target().allowed(value)
        return (value, allowed, jacobian) if np.all(error <= allowed) and np.isfinite(jacobian).all() else None

    def _if_possible(self, x: np.ndarray) -> _Point | None:
        """None where the library refuses the parameters. An error in a user's own code is theirs to see."""
        try:
            model = self.fields(x)
            model._validate()
            model._audit()
            return self(x)
        except (Refusal, ConvergenceError, np.linalg.LinAlgError):
            return None

    def search(self, start: _Point, direction: np.ndarray) -> tuple[_Point | None, float]:
        """Backtracks until the loss falls enough, at parameters that are valid and can be priced."""
        length, slope = min(1.0, _STRIDE / max(abs(direction).max(), 1e-300)), start.gradient @ direction
        for _ in range(_BACKTRACKS if slope < 0 else 0):
            point = self._if_possible(start.x + length * direction)
            if point is not None and point.loss <= start.loss + _ARMIJO * length * slope:
                return point, length
            length /= _SHRINK
        return None, 0.0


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
) -> Calibration:
    """Minimises Σ (weight·(price − quote))² over the `free` parameters, by optax's L-BFGS on exact gradients.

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

    Example:
        >>> fit = jaxtt.calibrate(jaxtt.BlackScholes(spot=100, vol=0.5), [jaxtt.Call(100, 1)], [7.9656], free=["vol"])
        >>> fit.converged, round(float(fit.model.vol[0]), 4)
        (True, 0.2)
    """
    book = as_book(options)
    if is_traced((model, book, prices)):
        raise ValueError("model, options and prices must be known: calibrate cannot run under jit, vmap or grad.")
    requests = [Request.of(model, option, method, rtol, atol, None) for option in book]
    total = sum(math.prod(option.shape) for option in book)
    quotes = _flat("prices", prices, total)
    scales = np.ones(total) if weights is None else _flat("weights", weights, total)
    conditions.enforce([conditions.not_negative("prices", quotes), conditions.positive("weights", scales)])
    start = to_host(requests[0].model)
    assert start is not None
    coordinates = Coordinates.of(start, free)
    objective = _Objective(requests, coordinates, quotes, scales)

    with solving(requests[0].device):
        point, steps, stalled = objective(coordinates.read(start)), 0, False
        while not (converged := point.is_optimum()) and steps < max_steps and not stalled:
            whitener, position, stalled = point.whitener(), np.zeros(len(point.x)), True
            state = _first_state(position)
            for _ in range(min(_MEMORY, max_steps - steps)):
                move, state = _step(whitener.T @ point.gradient, state, position)
                better, length = objective.search(point, -whitener @ np.asarray(move))
                if better is None:
                    break
                stalled = stalled and better.loss > point.loss * (1 - _STALL)
                point, position, steps = better, position - length * np.asarray(move), steps + 1
                if length < 1 or point.is_optimum():
                    break
    if converged:
        reason = "no small move of the free parameters fits better"
    elif stalled:
        reason = (
            "no valid step fits better, yet this is no optimum: a parameter is at the edge of its range or has no "
            "effect on these prices. Check the quotes, or free other parameters"
        )
    else:
        reason = f"max_steps={max_steps} was reached. Raise it, or start again from this model"
    fitted = to_device(
        replaced(objective.fields(point.x)._without_fingerprint(), labels=model.labels), requests[0].device
    )
    residuals = to_device(point.residuals / scales, requests[0].device)
    return Calibration(fitted, residuals, converged, reason, steps, objective.plans)


def _flat(name: str, values: Any, total: int) -> np.ndarray:
    entries = values if isinstance(values, list | tuple) and values else [values]
    flat = np.concatenate([inputs.floats(name, entry).ravel() for entry in entries])
    if len(flat) != total:
        raise ValueError(f"{name} has {len(flat)} entries, but the options have {total} strikes. Give one for each.")
    conditions.enforce([conditions.finite(name, flat)])
    return flat
