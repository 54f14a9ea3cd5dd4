"""Prices for many scenarios of the spots."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._core import conditions, inputs, progress
from .._core.arrays import AnyArray, device_of, first_rung, is_traced, to_device, to_host
from .._core.batches import by_rows, in_chunks, is_accelerated, mesh_of, padded, replicated, sharded
from .._core.derivatives import SPOT, Levels, Tensors, attach
from .._core.kernels import kernel
from .._core.lanes import devices_for, each_solved
from .._core.plan import Plan, Scheme
from .._core.pytree import replaced
from .._core.solution import ConvergenceError
from .._core.threads import solving
from ..dynamics._base import Model
from ..dynamics._subset import Places
from ..methods._base import Method, Problem
from ..payoffs._contract import Contract
from .derivatives import NEW_PLAN, Miss, refined
from .frozen import Checked, Parts, Wanted, checked, fine_and_coarse, for_kernels, guarded
from .pricing import insisted
from .request import NEEDS_PLAN, Request
from .tolerance import target_of

# Only speed and memory rest on these.
_MANY = 3000  # Scenarios from which a method's shortcut repays its making.
_TERMS_IN_BATCH, _LARGEST_BATCH = 4096, 32
_WIDER_BATCH = 64  # On an accelerator a batch may be so many times larger.
_STEPS = 8  # Batches in one call of the direct kernel.
# The trust in a shortcut rests on these. Its audit takes each asset's two extremes, this many of the scenarios that
# are furthest out, and at least this many more at even steps, up to a whole multiple.
_FURTHEST, _SPREAD, _AUDIT = 16, 16, 64


def revalue(
    model: Model,
    option: Contract,
    spots: Any,
    method: Method | None = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
    plan: Plan | None = None,
    devices: Sequence[Any] | None = None,
) -> Array:
    """A price for each row of `spots`, each within the tolerance, from one train and in bounded memory.

    It is differentiable in the spots, the model and the option. The other arguments are those of `solve`.

    Args:
        spots: (n, d). A DataFrame's columns are aligned with the model's labels.
        devices: the scenarios are sharded over these. By default that is the one that the inputs are committed to,
            those of `jax.set_mesh` or `jax.default_device`, or else all local devices. Under `jit` they are
            sharded only if this is given.

    Returns:
        Prices of shape (n, *strike.shape).

    Raises:
        ConvergenceError: if a scenario misses the tolerance. Under `jit` or `vmap` its price is NaN instead.

    Examples:
        >>> model, option = jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.Put(strike=100, maturity=1)
        >>> jaxtt.revalue(model, option, [[90], [100], [110]]).round(2).tolist()
        [13.59, 7.97, 4.29]
    """
    request = Request.of(model, option, method, rtol, atol, plan)
    home = device_of((model, option, spots))
    spots = scenario_rows(spots, model.assets, model.labels, option.labels, request.places)
    if len(spots) == 0:
        return jnp.zeros((0, *option.shape))
    leaves, structure = jax.tree.flatten(request.parts)
    leaves[SPOT], known = spots, to_host(spots)

    if known is None or not request.is_known():
        if plan is None:
            raise ValueError(NEEDS_PLAN.replace("price(model, option,", "revalue(model, option, spots,"))
        # Under `jit` nothing says where the inputs live, and a mesh on other devices would be an error.
        mesh = mesh_of(devices or jax.local_devices()[:1])

        def traced(levels: Levels, fixed: tuple, leaves: list) -> Tensors:
            scheme, rtol, atol = fixed
            parts = jax.tree.unflatten(structure, [leaves[SPOT][0], *leaves[1:]])
            return _direct(Wanted(levels), scheme, parts, rtol, atol, leaves[SPOT], mesh).tensors(Wanted(levels))

        (prices,), (accuracy, _) = attach(traced, (plan._scheme, request.rtol, request.atol), leaves, SPOT)
        prices = guarded(prices, accuracy)
        return prices.reshape(len(spots), *option.shape)

    remedy = "They are prices, not returns."
    conditions.enforce([conditions.finite("spots", known), conditions.positive("spots", known, remedy)])
    mesh = mesh_of(devices_for(devices, home))
    home = home or (mesh.devices.flat[0] if devices else None)

    def tensors(levels: Levels) -> list[np.ndarray]:
        with solving(home), progress.shown("scenarios"):
            return _Scenarios(request.at(), plan, known, mesh, Wanted(levels)).tensors()

    if not is_traced(leaves):
        spread = mesh.size > 1 and len(spots) % mesh.size == 0
        return to_device(tensors(())[0].reshape(len(spots), *option.shape), by_rows(mesh) if spread else home)
    (prices,), _ = attach(lambda levels, *_: (to_device(tensors(levels), home), None), None, leaves, SPOT)
    return prices.reshape(len(spots), *option.shape)


def scenario_rows(spots: Any, assets: int, labels: inputs.Labels, weights: inputs.Labels, places: Places) -> AnyArray:
    """The columns of the assets at these `places`. A table with labels may hold those alone.

    A model with no labels has its assets in the order of the `weights`.
    """
    found = inputs.labels_of(spots)
    if places is not None and found is not None and len(found) == len(places):
        return scenario_rows(spots, len(places), weights, weights, None)
    array = inputs.floats("spots", spots if labels else inputs.by_asset("spots", spots, weights))
    if array.ndim != 2 or array.shape[1] != assets:
        raise ValueError(f"spots must have shape (n, {assets}), one scenario a row, not {array.shape}.")
    array = array if found is None or labels is None else array[:, inputs.positions("spots", found, labels)]
    return array if places is None else array[:, np.array(places)]


class _Scenarios:
    """Prices, and the derivatives that are `wanted`, at known spots. It makes as many schemes as they need."""

    def __init__(self, request: Request, plan: Plan | None, spots: np.ndarray, mesh: Mesh, wanted: Wanted) -> None:
        self._request, self._plan, self._spots, self._mesh, self._wanted = request, plan, spots, mesh, wanted
        self._tensors: list[np.ndarray] = []
        self._open = np.arange(len(spots))

    def tensors(self) -> list[np.ndarray]:
        if self._plan is None and not self._wanted.levels and self._solved_each():
            return self._tensors
        scheme = self._plan._scheme if self._plan else next(self._schemes_at(self._request.model.spot))
        if len(self._spots) >= _MANY and not self._wanted.levels:
            self._take_shortcut(scheme)
        _, miss = self._attempt(scheme)
        if len(self._open) and self._plan:
            raise miss.error(NEW_PLAN) if miss else self._error("Leave plan out, so that revalue makes those it needs")
        while len(self._open):
            row = self._open[0]
            refined([self._schemes_at(self._spots[row])], self._attempt)
            if row in self._open:
                raise self._error("Loosen rtol")
        return self._tensors

    def _solved_each(self) -> bool:
        """Reads what it can from one ladder. Each other scenario gets a solve, if the first shows that to be faster."""
        if self._request.option.offers("expand"):
            return False
        request = self._request
        self._keep_finite(request.method._ladder(self._problem(), self._spots))
        if not len(self._open):
            return True
        requests = [request.at(spot=self._spots[row]) for row in self._open]
        first = insisted(requests[0])
        if not (first.schemes and first.schemes._solves_each(len(requests))):
            return False
        rest = each_solved(lambda each: insisted(each).price, requests[1:], list(self._mesh.devices.flat), "scenarios")
        self._keep(self._open, [np.stack([first.price, *rest])])
        return True

    def _error(self, remedy: str) -> ConvergenceError:
        return ConvergenceError(
            f"{len(self._open)} scenarios miss the tolerance with this plan, first row {self._open[0]}. {remedy}."
        )

    def _schemes_at(self, spot: AnyArray) -> Iterator[Scheme]:
        schemes = self._request.at(spot=spot).converged_schemes("plans, which scenarios share")
        yield schemes.for_scenarios() if self._wanted.only_spots else schemes.for_plan()
        yield from schemes.for_derivatives(self._wanted.effort(self._request.parts))

    def _direct(self, scheme: Scheme, rows: np.ndarray) -> Checked:
        request = self._request
        return _direct(self._wanted, scheme, request.parts, request.rtol, request.atol, self._spots[rows], self._mesh)

    def _attempt(self, scheme: Scheme) -> tuple[None, Miss | None]:
        """Keeps the open rows that `scheme` settles, and says which derivative of the first one it misses."""
        if len(self._open) == 0:
            return None, None
        rows, result = self._open, self._direct(scheme, self._open)
        priced = np.all(result.accuracy.holds(), axis=1)
        tensors = result.tensors(self._wanted)[0]
        settled = priced & np.all([np.isfinite(each).reshape(len(rows), -1).all(axis=1) for each in tensors], axis=0)
        self._keep(rows[settled], [each[settled] for each in tensors])
        if (settled[0] and self._plan is None) or not self._wanted.levels or settled.all():
            return None, None
        first = np.argmin(settled)
        verdicts = jax.tree.map(lambda part: part[first], result.verdicts)
        return None, Miss.worst(self._wanted, verdicts, self._request.parts) if priced[first] else None

    def _keep(self, rows: np.ndarray, tensors: list) -> None:
        self._tensors = self._tensors or [np.empty((len(self._spots), *each.shape[1:])) for each in tensors]
        for whole, part in zip(self._tensors, tensors, strict=True):
            whole[rows] = part
        self._open = np.setdiff1d(self._open, rows, assume_unique=True)

    def _keep_finite(self, prices: np.ndarray | None) -> None:
        if prices is not None:
            rows = np.flatnonzero(np.isfinite(prices).all(axis=1))
            self._keep(rows, [prices[rows]])

    def _problem(self) -> Problem:
        """Its `atol` has a row for each scenario."""
        model, option = self._request.parts
        sizes = option.size(self._spots.T)[:, None]
        return Problem(model, option, target_of(sizes, self._request.rtol, self._request.atol))

    def _take_shortcut(self, scheme: Scheme) -> None:
        """Keeps the prices that the method's shortcut vouches for, unless one of them fails the audit."""
        request = self._request
        settled = _settle(for_kernels(scheme, request.parts), request.parts)
        prices = request.method.scenarios(settled, self._problem(), self._spots, self._mesh)
        if prices is None:
            return
        audited = audit_rows(self._spots)
        direct, (error, allowed), _ = self._direct(scheme, audited)
        if not np.any((error <= allowed) & (abs(prices[audited] - direct) > allowed)):
            self._keep_finite(prices)


def audit_rows(spots: np.ndarray) -> np.ndarray:
    logs = np.log(spots)
    moves = (logs - (logs.max(axis=0) + logs.min(axis=0)) / 2) / np.maximum(np.ptp(logs, axis=0), 1e-9)
    furthest = np.argsort(-np.sum(moves**2, axis=1))[:_FURTHEST]
    extreme = np.concatenate([moves.argmin(axis=0), moves.argmax(axis=0), furthest])
    more = _AUDIT * math.ceil((len(extreme) + _SPREAD) / _AUDIT) - len(extreme)
    return np.concatenate([extreme, np.linspace(0, len(spots) - 1, more, dtype=int)])


def _direct(wanted: Wanted, scheme: Scheme, parts: Parts, rtol: Any, atol: Any, spots: AnyArray, mesh: Mesh) -> Checked:
    """Each scenario by a contraction of its own."""
    terms = max(scheme.statistics(*parts).terms, 1)
    batch = min(1 << max((_TERMS_IN_BATCH // terms).bit_length() - 1, 0), _LARGEST_BATCH)
    if is_accelerated():
        batch = min(_WIDER_BATCH * batch, first_rung(math.ceil(len(spots) / (_STEPS * mesh.size)), batch, 4))
    schemes = fine_and_coarse(wanted, scheme, parts)
    shared = (tuple(_settle(each, parts) for each in schemes) if wanted.only_spots else schemes, parts, rtol, atol)
    if is_traced((shared, spots)):
        results = _price_rows(shared, padded(spots, batch * mesh.size), wanted, mesh, batch)
        return jax.tree.map(lambda part: part[: len(spots)], results)
    shared = replicated(shared, mesh)
    return in_chunks(lambda rows: _price_rows(shared, rows, wanted, mesh, batch), spots, _STEPS * batch * mesh.size)


@kernel()
def _settle(scheme: Scheme, parts: Parts) -> Scheme:
    return scheme.settled(*parts)


@kernel(2, 3, 4)
def _price_rows(shared: tuple, spots: Array, wanted: Wanted, mesh: Mesh, batch: int) -> Checked:
    def one(shared: tuple, spot: Array) -> Checked:
        schemes, (model, option), rtol, atol = shared
        return checked(wanted, schemes, (replaced(model, spot=spot), option), rtol, atol)

    return sharded(jax.vmap(one, (None, 0)), mesh, batch)(shared, spots)
