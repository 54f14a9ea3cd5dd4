"""Rank-adaptive cross approximation of a black-box function."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._core import inputs
from .._core.arrays import require_float64, to_host
from .._core.derivatives import order_of, without_derivative
from .._core.kernels import kernel
from .._core.threads import solving
from ._contraction import Chain
from ._error import Measure, distinct, measure
from ._frozen import Pivots, assemble, freeze
from ._function import Function, evaluate, finite
from ._sweep import approximate, draw_columns, evaluations, oversampled
from ._train import TensorTrain

# Only speed rests on these.
_FIRST_RANK, _SWEEPS = 8, 3
_ROUNDING = 0.25  # The share of the tolerance that rounding may take.
_NUDGES = 2  # Random directions in which a cross that will be differentiated also sees the derivatives.
_SPARE_FIBRES = 4  # Arrays of a site's size that are alive beside the sweeps' cores.
# The manual states these. A derivative is measured by changes of each number as large as itself, or as this, and
# each order is allowed this many times the error of the one below.
_LEAST_UNIT, _PER_ORDER = 1.0, 10.0


class CrossResult(NamedTuple):
    """What `cross` found.

    Attributes:
        train: the approximation.
        error: its estimated error in the Frobenius norm, relative to the function's norm.
        converged: whether `error` is within `rtol`. Reaching `max_rank` does not count.
        evaluations: how many values of the function were computed.
    """

    train: TensorTrain
    error: float
    converged: bool
    evaluations: int


def cross(
    f: Callable[[Array], Array],
    shape: Sequence[int],
    rtol: float = 1e-8,
    *,
    max_rank: int = 128,
    seed: int = 0,
    max_memory: float = 2e9,
    pivots: Any = None,
) -> CrossResult:
    """Approximates a tensor by a train from few of its entries (Oseledets and Tyrtyshnikov, 2010).

    The rank doubles until the error is within `rtol`. The error is measured on fresh random entries, half of them
    uniform and half drawn where the train is large, and then around the largest errors that climbs from random starts
    can find. No method that samples can see a spike that it never comes near: name such places in `pivots`.

    `jax.grad` reaches whatever `f` closes over. The derivatives then count in `error`, and are NaN unless `converged`.

    Args:
        f: maps integer indices (batch, d) to real or complex values (batch,). It is compiled by `jax.jit`, and
            again only if it has changed.
        shape: the size of each axis.
        rtol: the target for the relative error in the Frobenius norm.
        max_rank: the largest rank to try.
        seed: picks the pivots and the test entries.
        max_memory: the search also stops before a rank that needs more bytes than this.
        pivots: indices (count, d) where the function is known to be large, such as one for each of its peaks.

    Examples:
        >>> result = jaxtt.tt.cross(lambda i: jnp.sin(i.sum(axis=1) / 7), (9, 5, 8, 6))
        >>> result.converged, result.train.ranks
        (True, (2, 2, 2))
    """
    require_float64()
    shape = _checked_shape(shape)
    if not rtol > 0 or max_rank < 1:
        raise ValueError(f"rtol must be positive and max_rank at least 1, not {rtol} and {max_rank}.")
    function, given = Function.of(f, len(shape)), _checked_pivots(pivots, shape)
    known = to_host(function)
    if known is None:
        raise ValueError(
            "f closes over a value that jit, vmap or scan has made unknown, so cross cannot choose a rank."
        )
    if len(shape) == 1:
        indices = np.arange(shape[0], dtype=np.int32)[:, None]
        with solving():
            finite(evaluate(known, indices))
        return CrossResult(TensorTrain([evaluate(function, indices)[None, :, None]]), 0.0, True, shape[0])

    search = _Search(known, shape, rtol, order_of(function.closure.captured), np.random.default_rng(seed))
    with solving():
        result, frozen = search.run(given, max_rank, max_memory)
    if frozen is None:
        return result
    chain = without_derivative(_assemble(function, shape, frozen), unless=result.converged)
    return result._replace(train=TensorTrain(_trim(chain, shape)))


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if np.ndim(shape) != 1 or len(shape) == 0 or any(size != int(size) or size < 1 for size in shape):
        raise ValueError(f"shape must be one or more positive integers, not {shape}.")
    return tuple(int(size) for size in shape)


def _checked_pivots(pivots: Any, shape: tuple[int, ...]) -> np.ndarray:
    numbers = np.zeros(0) if pivots is None else inputs.floats("pivots", pivots)
    if numbers.size == 0:
        return np.zeros((0, len(shape)), int)
    if numbers.ndim > 2 or numbers.shape[-1:] != (len(shape),):
        raise ValueError(f"pivots must have shape (count, {len(shape)}), one index a row, not {numbers.shape}.")
    if not np.all((numbers == np.round(numbers)) & (numbers >= 0) & (numbers < shape)):
        raise ValueError(f"pivots must be whole numbers within shape {shape}: indices, not coordinates.")
    return distinct(numbers.reshape(-1, len(shape)).astype(int))


class _Search:
    """The crosses of one function on the host, at growing ranks. It will be differentiated `order` times."""

    def __init__(
        self, function: Function, shape: tuple[int, ...], rtol: float, order: int, rng: np.random.Generator
    ) -> None:
        self._function, self._shape, self._rtol, self._order, self._rng = function, shape, rtol, order, rng

    def run(self, pivots: np.ndarray, max_rank: int, max_memory: float) -> tuple[CrossResult, Pivots | None]:
        """The best result, and if it will be differentiated, its frozen cross."""
        dimension, size = len(self._shape), max(self._shape)
        rank, spent, copies = min(_FIRST_RANK, max_rank), 0, 2 if self._order else 1
        best: tuple[CrossResult, Pivots | None] | None = None
        peaks, suspects = pivots, pivots[:0]
        while 16 * rank * size * oversampled(rank) * copies * (dimension * _SWEEPS + _SPARE_FIBRES) <= max_memory:
            draws = self._draws(rank, peaks, suspects)
            frozen = _freeze(self._function, self._slopes(), self._shape, rank, draws) if self._order else None
            train, found = self._measured(self._function, frozen, rank, draws, peaks)
            if frozen is not None and found.error <= self._rtol:
                nudged = self._nudged([_PER_ORDER**-power for power in range(self._order + 1)])
                moved = self._measured(nudged, frozen, rank, draws, peaks)[1]
                found = max(found, moved, key=lambda each: each.error)._replace(
                    evaluations=found.evaluations + moved.evaluations
                )
            spent += copies * evaluations(dimension, size, rank, _SWEEPS, oversampled(rank)) + found.evaluations
            if best is None or found.error < best[0].error:
                best = CrossResult(train, found.error, found.error <= self._rtol, spent), frozen
            if best[0].converged or rank == max_rank:
                break
            # The next rank keeps every peak that is known, and starts where this one did worst.
            suspects, rank = found.suspects[: rank // 4 + 1], min(2 * rank, max_rank)
            peaks = distinct(np.concatenate([peaks, found.peaks[:_FIRST_RANK]]))
        if best is None:
            raise ValueError(
                f"shape {self._shape} needs more than max_memory={max_memory:g} bytes. Raise it, or split an axis."
            )
        return best[0]._replace(evaluations=spent), best[1]

    def _draws(self, rank: int, peaks: np.ndarray, suspects: np.ndarray) -> np.ndarray:
        """Random columns, but for the `peaks` among the first pivots and the `suspects` in every sweep."""
        odds = (np.arange(max(self._shape)) < np.array(self._shape)[:, None]).astype(float)
        draws = draw_columns(self._rng, odds, _SWEEPS, oversampled(rank))
        draws[0, : min(rank, len(peaks))] = peaks[:rank]
        draws[:, rank : rank + len(suspects)] = suspects
        return draws

    def _nudged(self, weights: Sequence[float]) -> Function:
        def nudge(leaf: np.ndarray) -> np.ndarray:
            real, imaginary = self._rng.standard_normal((2, *leaf.shape))
            direction = real + 1j * imaginary if np.iscomplexobj(leaf) else real
            return np.asarray(np.maximum(abs(leaf), _LEAST_UNIT) * direction, leaf.dtype)

        return self._function._replace(
            nudge=jax.tree.map(nudge, self._function.closure.captured), weights=tuple(weights)
        )

    def _slopes(self) -> list[Function]:
        orders = np.eye(self._order + 1)[1:].tolist()
        return [self._nudged(weights) for weights in orders for _ in range(_NUDGES)]

    def _measured(
        self, function: Function, frozen: Pivots | None, rank: int, draws: np.ndarray, starts: np.ndarray
    ) -> tuple[TensorTrain, Measure]:
        chain = (
            _approximate(function, self._shape, rank, draws)
            if frozen is None
            else _assemble(function, self._shape, frozen)
        )
        train = TensorTrain([finite(core) for core in _trim(chain, self._shape)]).round(_ROUNDING * self._rtol)
        return train, measure(function, train, chain, starts, self._rtol, self._rng)


@kernel(1, 2)
def _approximate(function: Function, shape: tuple[int, ...], rank: int, draws: Array) -> Chain:
    return approximate(function.fibres(shape), draws, rank)


@kernel(2, 3)
def _freeze(function: Function, derivatives: list[Function], shape: tuple[int, ...], rank: int, draws: Array) -> Pivots:
    return freeze(function.fibres(shape), [derivative.fibres(shape) for derivative in derivatives], draws, rank)


@kernel(1)
def _assemble(function: Function, shape: tuple[int, ...], frozen: Pivots) -> Chain:
    return assemble(function.fibres(shape), frozen)


@kernel(1)
def _trim(chain: Chain, shape: tuple[int, ...]) -> list[Array]:
    return [core[:, :size] for core, size in zip(chain.cores(), shape, strict=True)]
