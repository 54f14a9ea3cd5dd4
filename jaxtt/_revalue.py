"""Prices for many scenarios of the spots."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import _inputs as inputs
from ._arrays import AnyArray, device_of, eagerly, is_traced, namespace, round_up, to_device, to_host
from ._pricing import NEEDS_PLAN, Request, check, insist, solution_of, target_of, zero_with_slope
from ._solution import ConvergenceError
from .dynamics._base import ConditionallyNormal, Model
from .dynamics._black_scholes import BlackScholes
from .methods._density._driver import DensityTrain
from .methods._density._normal import NormalScheme
from .methods._density._plan import Plan
from .methods._density._scheme import Scheme
from .methods._density._surface import Surface, tabulate
from .payoffs._base import Option

_MANY = 3000  # Scenarios from which a surface in the spots repays its making.
_AUDIT = 64  # Scenarios on which a surface is checked against direct prices.
_STEPS = 8  # Batches in one call of the direct kernel.
_ROWS = PartitionSpec("scenarios")


def revalue(
    model: Model,
    option: Option,
    spots: Any,
    method: DensityTrain | None = None,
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
        devices: the scenarios are sharded over these. By default that is all local devices, or the one that the
            inputs are committed to.

    Returns:
        Prices of shape (n, *strike.shape).

    Raises:
        ConvergenceError: if a scenario misses the tolerance. Under `jit` or `vmap` its price is NaN instead.

    Example:
        >>> model, option = jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.Put(strike=100, maturity=1)
        >>> jaxtt.revalue(model, option, [[90], [100], [110]]).round(2).tolist()
        [13.59, 7.97, 4.29]
    """
    request = Request.of(model, option, method, rtol, atol, plan)
    if not isinstance(request.method, DensityTrain):
        raise ValueError(
            f"method must be a DensityTrain, whose train all scenarios share, not {type(method).__name__}."
        )
    home = device_of((model, option, spots))
    mesh = Mesh(np.array(devices or ([home] if home else jax.local_devices())), ("scenarios",))
    spots = _scenarios(spots, model)
    known = to_host(spots)
    if len(spots) == 0:
        return jnp.zeros((0, *option.strike.shape))
    if known is None or request.known is None:
        if plan is None:
            raise ValueError(NEEDS_PLAN.replace("price(model, option,", "revalue(model, option, spots,"))
        prices, within = _direct(request, plan, spots, mesh)
        return prices * jnp.where(within, 1.0, jnp.nan)

    inputs.enforce([inputs.finite("spots", known), inputs.positive("spots", known, "They are prices, not returns.")])
    # Only a black box needs more than its train as it stands to be differentiated in the model.
    movable = not isinstance(model, ConditionallyNormal) and is_traced((model, option))
    with eagerly(home):
        prices, plans, owner = _adaptive(
            request._replace(model=request.known[0], option=request.known[1]), plan, known, mesh, movable
        )
    if not is_traced((request.model, request.option, spots)):
        spread = mesh.size > 1 and len(prices) % mesh.size == 0
        return to_device(prices, NamedSharding(mesh, _ROWS) if spread else home)
    result = jnp.asarray(prices)
    for number, each in enumerate(plans):
        rows = np.flatnonzero(owner == number)
        if len(rows):
            result = result.at[rows].add(zero_with_slope(_direct(request, each, spots[rows], mesh)[0], True))
    return result


def _scenarios(spots: Any, model: Model) -> AnyArray:
    array, labels = inputs.floats("spots", spots), inputs.labels_of(spots)
    if array.ndim != 2 or array.shape[1] != model.assets:
        raise ValueError(f"spots must have shape (n, {model.assets}), one scenario a row, not {array.shape}.")
    if labels is not None and model.labels is not None:
        return array[:, inputs.positions("spots", labels, model.labels)]
    return array


def _adaptive(
    request: Request, given: Plan | None, spots: np.ndarray, mesh: Mesh, movable: bool
) -> tuple[np.ndarray, list[Plan], np.ndarray]:
    """The prices, the plans that gave them, and the number of each scenario's plan."""
    plans = [given or _plan_at(request, request.model.spot, movable)]
    prices, owner = np.full((len(spots), *request.option.strike.shape), np.nan), np.zeros(len(spots), int)
    if len(spots) >= _MANY:
        prices = _by_surface(request, plans[0], spots, mesh).reshape(prices.shape)
    while len(rows := np.flatnonzero(np.isnan(prices.reshape(len(spots), -1)).any(axis=1))):
        values, within = _direct(request, plans[-1], spots[rows], mesh)
        prices[rows], owner[rows] = np.where(within, values, np.nan), len(plans) - 1
        failed = rows[~within.reshape(len(rows), -1).all(axis=1)]
        if len(failed) == 0:
            break
        if given is not None or (len(plans) > 1 and failed[0] == rows[0]):
            remedy = "Leave plan out, so that revalue makes those it needs" if given else "Loosen rtol"
            raise ConvergenceError(
                f"{len(failed)} scenarios miss the tolerance with this plan, first row {failed[0]}. {remedy}."
            )
        plans.append(_plan_at(request, spots[failed[0]], movable))
    return prices, plans, owner


def _plan_at(request: Request, spot: AnyArray, movable: bool) -> Plan:
    model = inputs.replaced(request.model, spot=spot)
    moved = request._replace(model=model, known=(model, request.option))
    outcome = moved.outcome()
    insist(solution_of(moved, outcome), moved)
    plan = moved.plan(outcome, movable)
    assert plan is not None
    return plan


def _padded(rows: AnyArray, multiple: int) -> AnyArray:
    xp = namespace(rows)
    return xp.concatenate([rows, xp.broadcast_to(rows[:1], (-len(rows) % multiple, rows.shape[1]))])


def _in_chunks(function: Callable[[AnyArray], Any], rows: AnyArray, size: int) -> Any:
    """Applies `function` to chunks of one size, so that any number of rows needs one compilation."""
    count, padded = len(rows), _padded(rows, size)
    results = [function(padded[start : start + size]) for start in range(0, count, size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _direct(request: Request, plan: Plan, spots: AnyArray, mesh: Mesh) -> tuple[AnyArray, AnyArray]:
    """Each scenario's price by a contraction of its own, and whether it is within the tolerance."""
    batch = min(1 << max((4096 // max(plan._terms, 1)).bit_length() - 1, 0), 32)
    scheme = _settle(plan._scheme, request.model, request.option)
    shared = (scheme, request.model, request.option, request.rtol, request.atol)
    if is_traced((shared, spots)):
        padded = _padded(spots, batch * mesh.size)
        return jax.tree.map(lambda part: part[: len(spots)], _price_rows(shared, padded, mesh, batch))
    shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
    return _in_chunks(lambda rows: _price_rows(shared, rows, mesh, batch), spots, _STEPS * batch * mesh.size)


@jax.jit
def _settle(scheme: Scheme, model: Model, option: Option) -> Scheme:
    return scheme.settled(model, option)


def _sharded(function: Callable[[Any, Array], Any], mesh: Mesh, batch: int) -> Callable[[Any, Array], Any]:
    """Each device takes its share of the rows, `batch` at a time."""

    def local(shared: Any, rows: Array) -> Any:
        step = jax.checkpoint(functools.partial(function, shared))
        results = jax.lax.map(step, rows.reshape(-1, batch, rows.shape[1]))
        return jax.tree.map(lambda part: part.reshape(len(rows), *part.shape[2:]), results)

    if mesh.size == 1:
        return local
    return jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), _ROWS), out_specs=_ROWS, check_vma=False)


@jax.jit(static_argnums=(2, 3))
def _price_rows(shared: tuple, spots: Array, mesh: Mesh, batch: int) -> tuple[Array, Array]:
    def one(shared: tuple, spot: Array) -> tuple[Array, Array]:
        scheme, model, *rest = shared
        result = check(scheme, inputs.replaced(model, spot=spot), *rest)
        return result.price, ~jnp.isnan(result.guarded)

    return _sharded(jax.vmap(one, (None, 0)), mesh, batch)(shared, spots)


@jax.jit(static_argnums=2)
def _read_rows(surface: Surface, moves: Array, mesh: Mesh) -> Array:
    return _sharded(Surface.__call__, mesh, 1024)(surface, moves)


def _by_surface(request: Request, plan: Plan, spots: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Prices from a surface in the spots, and NaN wherever it cannot vouch for them.

    A second surface, coarser in every respect, gives each scenario's error. Direct prices audit the extreme ones.
    """
    model, option, scheme = request.model, request.option, plan._scheme
    unknown = np.full(len(spots) * option.strike.size, np.nan)
    if not isinstance(model, BlackScholes) or not isinstance(scheme, NormalScheme) or model.assets == 1:
        return unknown
    logs = np.log(spots)
    centre, reach = (logs.max(axis=0) + logs.min(axis=0)) / 2, np.maximum(np.ptp(logs, axis=0) / 2, 1e-9)
    spread = np.max(reach / np.maximum(model.vol * np.sqrt(option.maturity), 1e-300))
    if scheme.resolution.tilted or spread > 8:
        return unknown
    settled = _settle(scheme, model, option)
    assert isinstance(settled, NormalScheme) and isinstance(request.method, DensityTrain)
    central, moves = inputs.replaced(model, spot=np.exp(centre)), logs - centre
    digits = -np.log10(max(float(request.rtol), 1e-10))
    seed, limits = request.method.seed, request.method.limits

    def surface(scheme: NormalScheme, strike: np.ndarray, size: int) -> np.ndarray:
        table, order = tabulate(scheme, central, inputs.replaced(option, strike=strike), reach, size, seed)
        table = jax.device_put(table, NamedSharding(mesh, PartitionSpec()))
        return _in_chunks(lambda rows: _read_rows(table, rows, mesh), moves[:, order], 8192 * mesh.size)

    sizes = option._sizes(spots.T)
    columns = []
    for strike in option._strikes():
        prices = np.full(len(spots), np.nan)
        size = round_up(digits * (1.5 + 0.6 * spread))
        for _ in range(3):
            if limits.passed(memory=160.0 * plan._terms * size**2 * plan._rank):
                break
            fine = surface(settled, strike, round_up(size + 1))
            gap = abs(fine - surface(settled.blunted(), strike, size))
            # Two surfaces cross somewhere, so each scenario also carries a part of the typical gap.
            within = gap + gap.mean() / 2 <= target_of(sizes, request.rtol, request.atol).allowed(fine)
            prices = np.where(within, np.maximum(fine, 0), np.nan)
            if within.mean() > 0.995:
                break
            size = round_up(size + 1)
        columns.append(prices)
    prices = np.stack(columns, axis=1)

    rows = np.concatenate(
        [moves.argmin(axis=0), moves.argmax(axis=0), np.argsort(-np.sum((moves / reach) ** 2, axis=1))[:16]]
    )
    rows = np.concatenate([rows, np.linspace(0, len(spots) - 1, _AUDIT, dtype=int)])[:_AUDIT]
    direct, within = (part.reshape(len(rows), -1) for part in _direct(request, plan, spots[rows], mesh))
    allowed = target_of(sizes[rows, None], request.rtol, request.atol).allowed(direct)
    return unknown if np.any(within & (abs(prices[rows] - direct) > allowed)) else prices
