"""Rank-adaptive cross approximation of a black-box function."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import require_float64
from ._sweep import approximate, draw_columns, evaluations, oversampled, pointwise
from ._train import TensorTrain

_SWEEPS = 3
_SAMPLES = 4096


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
) -> CrossResult:
    """Approximates a tensor by a train from few of its entries (Oseledets and Tyrtyshnikov, 2010).

    The rank doubles until the error is within `rtol`. The error is measured on fresh random entries, half of them
    uniform and half drawn where the train is large. No method that samples can see a spike that it never hits.

    Args:
        f: maps integer indices (batch, d) to real or complex values (batch,). It is compiled by `jax.jit`.
        shape: the size of each axis.
        rtol: the target for the relative error in the Frobenius norm.
        max_rank: the largest rank to try.
        seed: picks the pivots and the test entries.
        max_memory: the search also stops before a rank that needs more bytes than this.

    Example:
        >>> result = jaxtt.tt.cross(lambda i: jnp.sin(i.sum(axis=1) / 7), (9, 5, 8, 6))
        >>> result.converged, result.train.ranks
        (True, (2, 2, 2))
    """
    require_float64()
    shape = _checked_shape(f, shape)
    if not rtol > 0 or max_rank < 1:
        raise ValueError(f"rtol must be positive and max_rank at least 1, not {rtol} and {max_rank}.")
    dimension, size = len(shape), max(shape)
    if dimension == 1:
        values = _finite(_evaluate(f, np.arange(size, dtype=np.int32)[:, None]))
        return CrossResult(TensorTrain([values[None, :, None]]), 0.0, True, size)

    rng = np.random.default_rng(seed)
    odds = (np.arange(size) < np.array(shape)[:, None]).astype(float)
    rank, spent = min(8, max_rank), 0
    best: CrossResult | None = None
    worst = np.empty((0, dimension), np.int32)
    while 16 * rank * size * oversampled(rank) * (dimension * _SWEEPS + 4) <= max_memory:
        draws = draw_columns(rng, odds, _SWEEPS, oversampled(rank))
        draws[:, rank : rank + len(worst)] = worst  # The next rank starts where this one did worst.
        train = TensorTrain([_finite(core) for core in _cores(f, shape, rank, draws)]).round(rtol / 4)
        error, suspects = _sampled_error(f, train, rng)
        worst = suspects[: rank // 4 + 1]
        spent += evaluations(dimension, size, rank, _SWEEPS, oversampled(rank)) + _SAMPLES
        if best is None or error < best.error:
            best = CrossResult(train, error, error <= rtol, spent)
        if best.converged or rank == max_rank:
            break
        rank = min(2 * rank, max_rank)
    if best is None:
        raise ValueError(f"shape {shape} needs more than max_memory={max_memory:g} bytes. Raise it, or split an axis.")
    return best._replace(evaluations=spent)


def _checked_shape(f: Callable[[Array], Array], shape: Sequence[int]) -> tuple[int, ...]:
    if np.ndim(shape) != 1 or len(shape) == 0 or any(size != int(size) or size < 1 for size in shape):
        raise ValueError(f"shape must be one or more positive integers, not {shape}.")
    try:
        output = jax.eval_shape(f, jax.ShapeDtypeStruct((7, len(shape)), jnp.int64))
    except jax.errors.JAXTypeError as error:
        raise ValueError("f must be traceable by jax.jit: write it with jax.numpy, not NumPy.") from error
    if output.shape != (7,):
        raise ValueError(f"f must map indices (batch, d) to values (batch,); a batch of 7 gave shape {output.shape}.")
    return tuple(int(size) for size in shape)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError("f returned NaN or infinity. It must be finite on every index within shape.")
    return values


@jax.jit(static_argnums=0)
def _evaluate(f: Callable[[Array], Array], indices: Array) -> Array:
    values = f(indices.astype(jnp.int64))
    return values.astype(jnp.result_type(jnp.float64, values))


@jax.jit(static_argnums=(0, 1, 2))
def _cores(f: Callable[[Array], Array], shape: tuple[int, ...], rank: int, draws: Array) -> list[Array]:
    # Short axes repeat their last index, so that one compiled step serves every site.
    table = np.minimum(np.arange(max(shape)), np.array(shape)[:, None] - 1)
    chain = approximate(pointwise(lambda indices: _evaluate(f, indices), jnp.asarray(table)), draws, rank)
    return [core[:, :size] for core, size in zip(chain.cores(), shape, strict=True)]


def _sampled_error(
    f: Callable[[Array], Array], train: TensorTrain, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """The relative error plus three of its standard errors, by importance sampling, and the entries, worst first."""
    indices, values, odds = _sample(train, rng)
    exact = np.asarray(_finite(_evaluate(f, indices)))
    scale = max(np.abs(exact).max(), np.abs(values).max()) or 1.0
    squares = np.abs((values - exact) / scale) ** 2 / odds
    bound = squares.mean() + 3 * squares.std() / math.sqrt(_SAMPLES)
    norm = np.mean(np.abs(exact / scale) ** 2 / odds)
    error = math.sqrt(bound / norm) if norm > 0 else (math.inf if bound > 0 else 0.0)
    return error, indices[np.argsort(-squares)]


def _sample(train: TensorTrain, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Entries drawn half uniformly and half by the train's squared modulus, with their odds against uniform.

    The cores are nearly left-orthogonal after rounding, so the draw runs from the right. The odds are those
    actually used, whether or not the cores are orthogonal.
    """
    vectors, odds, indices = np.ones((_SAMPLES, 1), train.cores[0].dtype), np.ones(_SAMPLES), []
    for core in train.cores[::-1]:
        vectors, index, ratio = _draw(core, vectors, rng.random(_SAMPLES))
        odds = odds * np.asarray(ratio)
        indices.append(np.asarray(index))
    return np.stack(indices[::-1], axis=1), np.asarray(vectors)[:, 0], (1 + odds) / 2


@jax.jit
def _draw(core: Array, vectors: Array, uniform: Array) -> tuple[Array, Array, Array]:
    def one(inputs: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        vector, draw, weighted = inputs
        candidates = core @ vector
        mass = jnp.sum(jnp.abs(candidates / (jnp.abs(candidates).max() + 1e-300)) ** 2, axis=0) + 1e-30
        bounds = jnp.cumsum(jnp.where(weighted, mass, 1.0))
        index = jnp.minimum(jnp.sum(bounds < draw * bounds[-1]), len(mass) - 1)
        return candidates[:, index], index, mass[index] / mass.mean()

    return jax.lax.map(one, (vectors, uniform, jnp.arange(len(uniform)) % 2 == 0), batch_size=256)
