"""The structure of a correlation matrix: its common factors, a good order of assets, and the rank it needs."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, namespace

# Only speed rests on these: any split of a matrix is exact, and singular values only predict a rank.
_LEAST_OWN_SHARE, _LEAST_UNIQUENESS = 0.1, 1e-6  # The factors leave an asset this much of what its nearest leaves it.
_MOST_OPTIMALLY_ORDERED = 200  # The best order of the leaves takes cubic time.
_MOST_ENUMERATED = 6  # So few assets have fewer orders to try than it takes time to import SciPy's clustering.
_RIDGE = 1e-8
_LEAST_CONDITIONAL_VARIANCE = 1e-4
_FAINTEST = -40.0  # The logarithm of a singular value that counts as zero.


class Factors(NamedTuple):
    """corr = loadings·loadingsᵀ + a residual that is still positive semidefinite, for a stack of matrices.

    Attributes:
        loadings: (groups, d, factors).
        blur: each factor's variance given the assets, (groups, factors). It sets the step of its quadrature.
        uniqueness: the variance that the factors leave to each asset, (groups, d).
    """

    loadings: AnyArray
    blur: AnyArray
    uniqueness: AnyArray

    def residual(self, corr: AnyArray) -> AnyArray:
        """The correlation matrices given the factors."""
        xp = namespace(corr, self.loadings)
        scale = xp.sqrt(self.uniqueness)
        return (corr - self.loadings @ xp.swapaxes(self.loadings, 1, 2)) / (scale[:, :, None] * scale[:, None, :])


def fit_factors(
    corr: AnyArray, count: int, start: AnyArray = None, iterations: int = 3, ridged: bool = False
) -> Factors:
    """Maximum-likelihood factor analysis by Lawley's iteration. Any iterate is a valid split; the last is the best."""
    xp, (groups, assets, _) = namespace(corr, start), corr.shape
    if count == 0:
        return Factors(xp.zeros((groups, assets, 0)), xp.ones((groups, 0)), xp.ones((groups, assets)))
    off = corr * (1 - np.eye(assets))[None]
    nearest = abs(off).max(axis=2)
    # A factor that swallowed an asset whole would need a very fine quadrature. A ridge has seen to that already.
    floor = xp.maximum(_LEAST_OWN_SHARE * (1 - nearest**2), 0 if ridged else _LEAST_UNIQUENESS)
    uniqueness = 1 - _triads(off, nearest) if start is None else start
    for _ in range(iterations):
        root = xp.sqrt(xp.maximum(uniqueness, floor))
        values, vectors = xp.linalg.eigh(corr / (root[:, :, None] * root[:, None, :]))
        values = xp.maximum(values[:, -count:], 1)
        loadings = root[:, :, None] * vectors[:, :, -count:] * xp.sqrt(values - 1)[:, None, :]
        uniqueness = xp.maximum(1 - xp.sum(loadings**2, axis=2), 1e-300)
    return Factors(loadings, 1 / values, uniqueness)


def _triads(off: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Squared loadings from β_j² = ρ_jk ρ_jl / ρ_kl (Spearman), which is exact where there is one factor."""
    squares = np.sum(off**2, axis=2)
    others = squares.sum(axis=1, keepdims=True) - 2 * squares
    known = others > 1e-12
    return np.clip(np.where(known, np.sum(off @ off * off, axis=2) / np.where(known, others, 1), nearest), 0, 1)


def order_assets(corr: np.ndarray) -> np.ndarray:
    """Puts correlated assets side by side, so that little has to cross any one bond of the train."""
    assets = len(corr)
    distances = 1 - np.minimum(abs(corr[np.triu_indices(assets, 1)]), 1)
    if assets < 3 or np.ptp(distances) < 1e-6:
        return np.arange(assets)
    if assets <= _MOST_ENUMERATED:
        orders = _orders(assets)
        return orders[np.argmax(abs(corr)[orders[:, :-1], orders[:, 1:]].sum(axis=1))]
    from scipy.cluster.hierarchy import leaves_list, linkage

    return leaves_list(linkage(distances, "average", optimal_ordering=assets <= _MOST_OPTIMALLY_ORDERED)).astype(int)


@functools.cache
def _orders(assets: int) -> np.ndarray:
    return np.array([order for order in itertools.permutations(range(assets)) if order[0] < order[-1]])


def regular(corr: AnyArray) -> AnyArray:
    """`corr`, moved just far enough from singular to be factorised."""
    return corr * (1 - _RIDGE) + _RIDGE * np.eye(corr.shape[-1])


def mehler_ratio(variance: np.ndarray) -> np.ndarray:
    """The ratio of successive singular values of a normal pair in which one, given the other, has this variance."""
    root = np.sqrt(np.clip(variance, _LEAST_CONDITIONAL_VARIANCE, 1))
    return np.sqrt((1 - root) / (1 + root))


def singular_values(corr: np.ndarray, count: int) -> np.ndarray:
    """The leading singular values of φ across its worst bond: the middle, or the one with the most information."""
    corr = regular(corr)
    lower = np.linalg.cholesky(corr)
    left = np.cumsum(np.log(lower.diagonal()))[:-1]
    right = np.cumsum(np.log(np.linalg.cholesky(corr[::-1, ::-1]).diagonal()))[-2::-1]
    bonds = {1 + int(np.argmax(left + right)), len(corr) // 2, (len(corr) + 1) // 2}
    return np.max([_mehler_products(lower, bond, count) for bond in bonds], axis=0)


def _mehler_products(cholesky: np.ndarray, bond: int, count: int) -> np.ndarray:
    """By Mehler's formula the singular values are Π q_i^(n_i), with one q for each canonical correlation."""
    odds = np.linalg.svd(np.linalg.solve(cholesky[bond:, bond:], cholesky[bond:, :bond]), compute_uv=False)
    logs = np.zeros(1)
    for ratio in np.log(np.maximum(mehler_ratio(1 / (1 + odds**2)), 1e-20)):
        deepest = logs[-1] if len(logs) == count else _FAINTEST
        if ratio < deepest:
            break
        powers = np.arange(min(count, int(deepest / ratio) + 1))
        logs = -np.sort(-np.add.outer(logs, ratio * powers).ravel())[:count]
    return np.exp(np.pad(logs, (0, count - len(logs)), constant_values=_FAINTEST))
