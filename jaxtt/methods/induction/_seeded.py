"""The seeded draws of a sweep's grids: the columns that its trains try, and a turn of its axes."""

import functools
import math

import numpy as np

from ...tt._product import Nested

# Only speed rests on these. A density's fresh columns are a share of its rank, or at least so many, in so many sets.
_FRESH_SHARE, _FEWEST_FRESH, _FRESH_SETS = 1 / 3, 8, 8
_NEAR = 5  # Every other fresh column is a pivot, moved by up to this many modes.
COLUMNS, _SETS, _SPREAD = 3, 8, 1.35  # A value's columns for each unit of rank, their sets, and their deviation.


def fresh_count(rank: int) -> int:
    return max(_FEWEST_FRESH, math.ceil(_FRESH_SHARE * rank))


@functools.lru_cache(maxsize=32)
def density_draws(assets: int, modes: int, rank: int, seed: int) -> tuple[Nested, np.ndarray]:
    """Fresh columns, as `Grid` describes them, and a covariance with no pattern."""
    rng, shape = np.random.default_rng([seed, rank]), (_FRESH_SETS, assets - 1, fresh_count(rank))
    near, spread = np.arange(shape[2]) % 2 == 0, rng.random(shape)
    offsets = np.floor(np.where(near, (_NEAR + 1.0) ** spread, (modes + 1.0) ** spread - rng.random(shape)))
    offsets *= rng.choice([-1, 1], shape)
    root = rng.standard_normal((assets, assets))
    fresh = Nested(rng.integers(rank, size=shape, dtype=np.int32), offsets.astype(np.int32))
    return fresh, root @ root.T / assets


@functools.cache
def rotation(assets: int) -> np.ndarray:
    """One with no pattern, so that the edge of the exercise region seldom runs along the nodes."""
    return np.linalg.qr(np.random.default_rng(3).standard_normal((assets, assets)))[0]


def value_columns(corr: np.ndarray, rank: int, seed: int) -> np.ndarray:
    """Draws from a normal law somewhat wider than the model's, spread evenly along each of its components."""
    from scipy.special import ndtri

    rng, shape = np.random.default_rng([seed, rank]), (_SETS, len(corr), math.ceil(COLUMNS * rank))
    values, vectors = np.linalg.eigh(corr)
    normals = ndtri((rng.random(shape).argsort(axis=2) + 0.5) / shape[2])
    return _SPREAD * (vectors * np.sqrt(np.maximum(values, 0))) @ normals
