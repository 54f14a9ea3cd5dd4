"""The optimum as a differentiable function of the quotes.

The loss's gradient is zero there for any data. So the log slopes move by −H⁻¹·B, with H the loss's second derivatives
in the log slopes, and B those in the log slopes and the data. The host works both out, once for each fit and only when
a derivative is asked for. So a first derivative compiles a few products, and only a higher one compiles the loss.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.adjoint import Variable
from ..._core.arrays import AnyArray, held, is_traced
from ..._core.kernels import fetch
from ..._core.pytree import ByValue
from ..._core.solution import ConvergenceError
from ..._core.threads import solving
from .._black import side_of
from ._banded import BandedJacobian, banded
from ._data import Data
from ._laws import CENTRES
from ._objective import POWER, Penalties, Point, earlier, joins
from ._optimum import Optimum, optimum

# The derivatives' accuracy rests on these. The residuals' Jacobian is in closed form, and their second derivatives are
# differences of it: over this change of a log slope, and this share of a datum.
_LOG_STEP, _DATA_STEP = 1e-6, 1e-6
_APART = 3  # Maturities this far apart share no entry of H.


class _Second(NamedTuple):
    """The loss's second derivatives.

    Attributes:
        diagonal: H's blocks, like `following`, as `BandedJacobian.gram` has them.
        mixed: B. Each field has a further last axis: over its maturity's centres if it has a row for each maturity, and
            else over the centres of the maturity before and then its own.
    """

    diagonal: AnyArray
    following: AnyArray
    mixed: Data


def fitted(data: Data, known: Optimum | None) -> AnyArray:
    """The best slopes, (maturities, centres). They are worked out here unless they are `known`."""
    if variables := [leaf for leaf in data if isinstance(leaf, Variable)]:
        values, best = jax.device_get(held((data, known)))
        slopes = np.exp(best.logs)
        return variables[0].tape.record(slopes, data, lambda found: _pulled(values, best, slopes * fetch(found[0])))
    if not is_traced((data, known)):
        return np.exp((optimum(data) if known is None else held(known)).logs)
    if known is None:
        row = _shaped(len(data.k))
        known = _on_host(optimum, Optimum(_shaped(len(data.k), len(CENTRES)), Penalties(row, row, row)), held(data))
    return jnp.exp(_implicit(held(known), data))


def _pulled(data: Data, known: Optimum, cotangent: np.ndarray) -> Data:
    """The adjoint on the host: from the derivatives in the log slopes, those in the data."""
    move = -_solved(data, known, cotangent)
    pairs = np.hstack([earlier(move), move])
    mixed = _second(data, known).mixed
    return Data._make(np.einsum("m...p,mp->m...", each, move if each.ndim == 3 else pairs) for each in mixed)


def _shaped(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)


def _on_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """A call from a compiled program. That cannot raise, so it gets NaN where the data are invalid or have no fit."""

    def call(*arguments: Any) -> Any:
        arguments = jax.tree.map(np.asarray, arguments)
        is_valid = (arguments[0].deviations > 0).all() and (arguments[0].weights > 0).any()
        try:
            if is_valid and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(arguments)):
                return function(*arguments)
        except ConvergenceError:
            pass
        return jax.tree.map(lambda each: np.full(each.shape, np.nan), like)

    return jax.pure_callback(call, like, *arguments, vmap_method="sequential")


@jax.custom_jvp
def _implicit(known: Optimum, data: Data) -> Array:
    return jnp.asarray(known.logs)


@_implicit.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (known, data), logs, size = primals, _implicit(*primals), len(CENTRES)
    diagonal, following, mixed = _traced_second(known._replace(logs=logs), data)

    def hessian_times(move: Array) -> Array:
        own = jnp.einsum("mpq,mq->mp", diagonal, move) + jnp.einsum("mpq,mq->mp", following, jnp.roll(move, -1, 0))
        return own + jnp.roll(jnp.einsum("mpq,mp->mq", following, move), 1, 0)

    def solve(_: Any, push: Array) -> Array:
        return _on_host(_solved, _shaped(*push.shape), *held((data, known)), push)

    parts = [
        jnp.einsum("mwp,mw->mp" if each.ndim == 3 else "mp,m->mp", each, own)
        for each, own in zip(mixed, tangents[1], strict=True)
    ]
    push = sum(part[:, -size:] for part in parts)
    push += jnp.roll(sum(part[:, :size] for part in parts if part.shape[1] > size), -1, axis=0)
    return logs, -jax.lax.custom_linear_solve(hessian_times, push, solve, symmetric=True)


@jax.custom_jvp
def _traced_second(known: Optimum, data: Data) -> _Second:
    count, size = known.logs.shape
    mixed = Data._make(_shaped(*each.shape, size * (3 - each.ndim)) for each in data)
    return _on_host(_second, _Second(_shaped(count, size, size), _shaped(count, size, size), mixed), data, known)


@_traced_second.defjvp
def _higher_derivatives(primals: tuple, tangents: tuple) -> tuple[_Second, _Second]:
    return jax.jvp(_compiled_second, primals, tangents)


@jax.jit
def _compiled_second(known: Optimum, data: Data) -> _Second:
    """`_second` by JAX, which can differentiate it again."""
    (count, size), rows = known.logs.shape, np.arange(len(known.logs))
    gradient = jax.grad(lambda logs, data: Point(logs, data, held(known.settings)).loss(), (0, 1))
    moves = (rows % _APART == np.arange(_APART)[:, None])[:, None, :, None] * np.eye(size)[None, :, None]
    found = jax.vmap(lambda move: jax.jvp(lambda logs: gradient(logs, data), (known.logs,), (move,))[1])(
        moves.reshape(-1, count, size)
    )

    def when_moved(images: Array, offset: int) -> Array:
        """Each maturity's entries, as the centres of the one this `offset` away move. Those run along the last axis."""
        return jnp.moveaxis(images.reshape(_APART, size, *images.shape[1:])[(rows + offset) % _APART, :, rows], 1, -1)

    mixed = (
        when_moved(each, 0) if each.ndim == 3 else jnp.hstack([when_moved(each, -1), when_moved(each, 0)])
        for each in found[1]
    )
    return _Second(when_moved(found[0], 0), when_moved(found[0], 1), Data._make(mixed))


def _second(data: Data, known: Optimum) -> _Second:
    return _linearised(ByValue((data, known)))[0]


def _solved(data: Data, known: Optimum, push: np.ndarray) -> np.ndarray:
    """H⁻¹·`push`."""
    from scipy.linalg.lapack import dgbtrs

    factors, pivots = _linearised(ByValue((data, known)))[1]
    width = len(factors) // 3
    return dgbtrs(factors, width, width, push.ravel(), pivots)[0].reshape(push.shape)


@functools.lru_cache(maxsize=32)
def _linearised(key: ByValue) -> tuple[_Second, tuple[np.ndarray, np.ndarray]]:
    """With the banded LU factors of H."""
    from scipy.linalg.lapack import dgbtrf

    data, known = key.tree
    with solving():
        second = _Second(*_hessian(data, known), Data._make(_mixed(data, known, name) for name in Data._fields))
        lower = banded(second.diagonal, second.following)
        upper = np.array([np.roll(band, offset) for offset, band in enumerate(lower)])[:0:-1]
        return second, dgbtrf(np.vstack([np.zeros_like(upper), upper, lower]), len(upper), len(upper))[:2]


def _hessian(data: Data, known: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """JᵀJ, plus each residual times its own second derivatives."""
    point = Point(known.logs, data, known.settings)
    (own, shared), shortfall = point.jacobian(), point.shortfall
    gradient = BandedJacobian(own, shared).transposed_times(*point.residuals)
    # The calendar penalty bends too sharply for differences. As a power, it adds a multiple of its part of JᵀJ.
    shared[:, : shortfall.shape[1]] *= np.sqrt(2 - 1 / POWER)
    (diagonal, following), stride = BandedJacobian(own, shared).gram(), _APART if joins(shortfall).any() else 1
    for first, centre in np.ndindex(stride, len(CENTRES)):
        logs = known.logs.copy()
        logs[first::stride, centre] += _LOG_STEP
        moved = Point(logs, data, known.settings).jacobian(shortfall).transposed_times(*point.residuals)
        change = (moved - gradient) / _LOG_STEP
        diagonal[first::stride, centre] += change[first::stride]
        following[first:-1:stride, centre] += change[first + 1 :: stride] * (stride > 1)
    return (diagonal + diagonal.mT) / 2, following


def _mixed(data: Data, known: Optimum, name: str) -> np.ndarray:
    """B for one field. Each residual depends on one entry of that, so all entries move at once."""
    field = getattr(data, name)
    step = _DATA_STEP * (data.deviations if name == "k" else field)
    if name == "k":  # No difference may span the money, where prices pass from one table to another.
        field = field + side_of(field) * step

    def gradient(sign: int) -> np.ndarray:
        point = Point(known.logs, data._replace(**{name: field + sign * step}), known.settings)
        own, shared = (each[:, :, None] * rows for each, rows in zip(point.residuals, point.jacobian(), strict=True))
        if field.ndim == 2:
            return own[:, -len(CENTRES) :] if name == "prior" else own[:, : field.shape[1]]
        return shared.sum(axis=1) + np.pad(own.sum(axis=1), ((0, 0), (len(CENTRES), 0)))

    return (gradient(1) - gradient(-1)) / np.where(step > 0, 2 * step, 1)[..., None]
