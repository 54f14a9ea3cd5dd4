"""How far a train is from its function: by sampling, and by climbing to where they differ most."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.kernels import kernel
from ._contraction import Chain, entry
from ._function import Function, evaluate, finite, index_table
from ._train import TensorTrain

_BATCH = 256  # Entries that are read or drawn at once. Only speed and memory rest on it.
# The error estimate rests on these.
_SAMPLES = 4096
_STANDARD_ERRORS = 3
_CLIMBERS = 256  # Half of them climb the function before the error, whose round-off would draw them to a known peak.
_CLIMBED_NUMBERS = 1 << 24  # Long axes take fewer climbers, so that their indices stay within this.
_PASSES = 3  # Two climb, and the last reads the error along each axis through the summit.


class Measure(NamedTuple):
    """An error relative to the function's norm, the entries to blame, worst first, and the values that it took.

    `peaks` are the function's distinct summits, highest first, if any were sought.
    """

    error: float
    suspects: np.ndarray
    peaks: np.ndarray
    evaluations: int


def measure(
    function: Function, train: TensorTrain, chain: Chain, starts: np.ndarray, rtol: float, rng: np.random.Generator
) -> Measure:
    """`train` is `chain`, rounded. Before its error may pass `rtol`, climbers set out from `starts` and at random."""
    indices, values, odds = _sample(train.cores, rng)
    exact = np.asarray(finite(evaluate(function, indices)))
    scale = max(np.abs(exact).max(), np.abs(values).max())
    norm = np.mean(np.abs(exact / (scale or 1.0)) ** 2 / odds)
    error, suspects = (
        _relative_error(values - exact, odds, scale, norm),
        indices[np.argsort(-(abs(values - exact) ** 2) / odds)],
    )
    if error > rtol:
        return Measure(error, suspects, indices[:0], _SAMPLES)

    summits = _summits(function, chain, train.shape, starts, rng)
    # The error along each axis through the worst summit says where to sample it.
    indices, _, odds = _sample([profile[None, :, None] for profile in summits.profiles], rng)
    differences = np.asarray(finite(_differences(function, chain, indices)))
    nearby = _relative_error(differences, odds, scale, norm)
    evaluations = 2 * _SAMPLES + summits.evaluations
    return Measure(max(error, nearby), summits.places if nearby > error else suspects, summits.peaks, evaluations)


def _relative_error(differences: np.ndarray, odds: np.ndarray, scale: float, norm: float) -> float:
    """By importance sampling, plus its standard errors. `norm` is the mean square of the function over `scale`."""
    largest = np.abs(differences).max()
    if largest == 0 or norm == 0:
        return math.inf if largest else 0.0
    squares = np.abs(differences / largest) ** 2 / odds
    bound = squares.mean() + _STANDARD_ERRORS * squares.std() / math.sqrt(_SAMPLES)
    return float(largest) / float(scale) * math.sqrt(bound / norm)


@kernel()
def _differences(function: Function, chain: Chain, indices: Array) -> Array:
    return jax.lax.map(lambda index: entry(chain, index), indices, batch_size=_BATCH) - function(indices)


class _Summits(NamedTuple):
    places: np.ndarray
    profiles: list[np.ndarray]
    peaks: np.ndarray
    evaluations: int


def _summits(
    function: Function, chain: Chain, shape: tuple[int, ...], starts: np.ndarray, rng: np.random.Generator
) -> _Summits:
    """Where the error is largest, worst first, its profiles through the worst, and the function's own peaks."""
    dimension, size = len(shape), max(shape)
    count = int(np.clip(_CLIMBED_NUMBERS // (dimension * size), 2, _CLIMBERS))
    fresh = count // 2 + -(len(starts) + count // 2) % count  # At least half a batch, and whole batches in all.
    places = np.concatenate([starts, rng.integers(shape, size=(fresh, dimension))])
    batches = [_climb(function, chain, index_table(shape), each) for each in places.reshape(-1, count, dimension)]
    peaks, heights, places, profiles = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    profiles = finite(profiles) * (np.arange(size) < np.array(shape)[:, None])
    # If the error about a summit were a product of its profiles, this would be the logarithm of its mass.
    tops = np.maximum(profiles.max(axis=2), 1e-300)
    shares = np.maximum(np.sum((profiles / tops[:, :, None]) ** 2, axis=2), 1)
    order = np.argsort(-2 * np.log(tops[:, 0]) - np.log(shares).sum(axis=1))
    worst = [
        profile[:length] / top for profile, length, top in zip(profiles[order[0]], shape, tops[order[0]], strict=True)
    ]
    evaluations = _PASSES * profiles.size
    return _Summits(distinct(places[order]), worst, distinct(peaks[np.argsort(-heights)]), evaluations)


def distinct(indices: np.ndarray) -> np.ndarray:
    """The rows in their order, each once."""
    return indices[np.sort(np.unique(indices, axis=0, return_index=True)[1])]


@kernel()
def _climb(function: Function, chain: Chain, table: Array, starts: Array) -> tuple[Array, Array, Array, Array]:
    """Moves each climber to the top of one axis after another.

    Returns where the first pass led and the function's modulus there, then the last places and the error's modulus
    along each axis through them.
    """
    (count, dimension), rank = starts.shape, chain.rank
    cores, axes, climbers = chain.stacked(), jnp.arange(dimension), jnp.arange(count)
    end = jnp.broadcast_to(jnp.eye(1, rank, dtype=cores.dtype), (count, rank))

    def one_pass(places: Array, number: Array) -> tuple[Array, Any]:
        def backward(right: Array, site: Array) -> tuple[Array, Array]:
            return jnp.einsum("akb,kb->ka", cores[site][:, places[:, site]], right), right

        def forward(state: tuple[Array, Array], site: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
            (left, places), (axis, right) = state, site
            opened = jnp.einsum("ka,aib->kib", left, cores[axis])
            points = jnp.where((axes == axis)[None, None], table[axis][None, :, None], places[:, None])
            exact = function(points.reshape(-1, dimension)).reshape(count, -1)
            error = jnp.abs(exact - jnp.sum(opened * right[:, None], axis=2))
            height = jnp.where(((number == 0) & (climbers % 2 == 0))[:, None], jnp.abs(exact), error)
            rises = (height.max(axis=1) > height[climbers, places[:, axis]]) & (number < _PASSES - 1)
            index = jnp.where(rises, table[axis][height.argmax(axis=1)], places[:, axis])
            return (opened[climbers, index], places.at[:, axis].set(index)), (error, jnp.abs(exact[climbers, index]))

        _, rights = jax.lax.scan(backward, end, axes, reverse=True)
        (_, moved), (errors, values) = jax.lax.scan(forward, (end, places), (axes, rights))
        return moved, (moved, values[-1], errors)

    places, (visited, values, errors) = jax.lax.scan(one_pass, starts, jnp.arange(_PASSES))
    return visited[0, ::2], values[0, ::2], places, errors[-1].transpose(1, 0, 2)


def _sample(cores: Sequence[Any], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Entries drawn half uniformly and half by a train's squared modulus, with their odds against uniform.

    The cores are nearly left-orthogonal after rounding, so the draw runs from the right. The odds are those
    actually used, whether or not the cores are orthogonal.
    """
    vectors: Any = np.ones((_SAMPLES, 1), cores[0].dtype)
    odds, indices = np.ones(_SAMPLES), []
    for core in cores[::-1]:
        vectors, index, ratio = _draw(core, vectors, rng.random(_SAMPLES))
        odds = odds * np.asarray(ratio)
        indices.append(np.asarray(index))
    return np.stack(indices[::-1], axis=1), np.asarray(vectors)[:, 0], (1 + odds) / 2


@kernel()
def _draw(core: Array, vectors: Array, uniform: Array) -> tuple[Array, Array, Array]:
    def one(inputs: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        vector, draw, weighted = inputs
        candidates = core @ vector
        mass = jnp.sum(jnp.abs(candidates / (jnp.abs(candidates).max() + 1e-300)) ** 2, axis=0) + 1e-30
        bounds = jnp.cumsum(jnp.where(weighted, mass, 1.0))
        index = jnp.minimum(jnp.sum(bounds < draw * bounds[-1]), len(mass) - 1)
        return candidates[:, index], index, mass[index] / mass.mean()

    return jax.lax.map(one, (vectors, uniform, jnp.arange(len(uniform)) % 2 == 0), batch_size=_BATCH)
