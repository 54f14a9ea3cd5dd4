"""Least squares on a chain: the unknowns come in links, and each residual depends on one link or on two neighbours.

JᵀJ is then a band matrix, and a step takes time in proportion to the number of links.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._core.least_squares import Minimum, minimise

_RIDGE = 1e-13  # As a share of JᵀJ's diagonal: what keeps round-off from making it indefinite.
# Only speed rests on these. After a step that the solver cut below this share, the next is damped as Levenberg and
# Marquardt's is: at least this much, and by these factors more and less.
_WHOLE, _LEAST_DAMPING, _STIFFER, _SOFTER = 0.9, 1e-4, 4.0, 4.0


class BandedJacobian(NamedTuple):
    """A Jacobian in unknowns of shape (links, size).

    Attributes:
        own: for the residuals of one link, (links, residuals, size).
        shared: in the link before and then in the link itself, (links, residuals, 2·size). The first link's are 0.
    """

    own: np.ndarray
    shared: np.ndarray

    def times(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.hstack([np.roll(step, 1, axis=0), step])
        return (self.own @ step[:, :, None])[:, :, 0], (self.shared @ pairs[:, :, None])[:, :, 0]

    def transposed_times(self, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
        size, pairs = self.own.shape[2], (shared[:, None] @ self.shared)[:, 0]
        return (own[:, None] @ self.own)[:, 0] + pairs[:, size:] + np.roll(pairs[:, :size], -1, axis=0)

    def gram(self) -> tuple[np.ndarray, np.ndarray]:
        """The blocks of JᵀJ, (links, size, size): those on its diagonal, and each link's with the next one."""
        size, pairs = self.own.shape[2], self.shared.mT @ self.shared
        following = np.roll(pairs[:, :size], -1, axis=0)
        return self.own.mT @ self.own + pairs[:, size:, size:] + following[:, :, :size], following[:, :, size:]


def banded(diagonal: np.ndarray, following: np.ndarray) -> np.ndarray:
    """The symmetric matrix with these blocks, as LAPACK stores its lower bands."""
    size = diagonal.shape[1]
    rows, place = np.concatenate([diagonal, following, np.zeros_like(diagonal)], axis=2), np.arange(size)[:, None]
    return rows[:, place, place + np.arange(2 * size)].reshape(-1, 2 * size).T


class Linearisable(Protocol):
    """A chain's problem at one point."""

    @property
    def residuals(self) -> tuple[np.ndarray, np.ndarray]: ...

    def jacobian(self) -> BandedJacobian: ...

    def curvature(self) -> np.ndarray:
        """What to add to the diagonal of JᵀJ, for the second derivatives that it leaves out, (links, size)."""


class _Search:
    """The problem as the solver sees it.

    SciPy finds a large problem's steps by iteration. So after each step the unknowns are measured anew, by the Cholesky
    factor of JᵀJ there. In those coordinates the Jacobian is orthogonal, and one iteration does.
    """

    def __init__(self, at: Callable[[np.ndarray], Linearisable], start: np.ndarray) -> None:
        self._at, self._origin, self._offset, self._factor = at, start, np.zeros(start.size), np.ones((1, start.size))
        self._last, self._length, self._damping = (self._offset, at(start)), 0.0, 0.0

    def _solved(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        from scipy.linalg.lapack import dtbtrs

        solution = dtbtrs(self._factor, vector.reshape(-1), uplo="L", trans="NT"[transposed])[0]
        return solution.reshape(self._origin.shape)

    def logs(self, y: np.ndarray) -> np.ndarray:
        """A step moves the numbers themselves in a straight line, unless that would take them near 0."""
        step = self._solved(y - self._offset, True)
        return self._origin + np.log(np.where(step > -0.5, 1 + step, -0.25 / np.minimum(step, -0.5)))

    def _problem(self, y: np.ndarray) -> Linearisable:
        if not np.array_equal(y, self._last[0]):
            self._last = y.copy(), self._at(self.logs(y))
        return self._last[1]

    def residuals(self, y: np.ndarray) -> np.ndarray:
        """The `curvature` enters as further residuals that are always 0."""
        return np.hstack([np.zeros_like(self._origin), *self._problem(y).residuals]).ravel()

    def jacobian(self, y: np.ndarray) -> Any:
        from scipy.linalg import cholesky_banded
        from scipy.sparse.linalg import LinearOperator

        was_cut = np.linalg.norm(y - self._offset) < _WHOLE * self._length
        self._damping = max(_STIFFER * self._damping, _LEAST_DAMPING) if was_cut else self._damping / _SOFTER
        problem, self._origin, self._offset = self._problem(y), self.logs(y), y.copy()
        chain, roots = problem.jacobian(), np.sqrt(problem.curvature() + self._damping)
        bands = banded(*chain.gram())
        bands[0] += roots.ravel() ** 2 + _RIDGE * bands[0]
        self._factor = cholesky_banded(bands, lower=True, check_finite=False)
        self._length = float(np.linalg.norm(self._solved(chain.transposed_times(*problem.residuals), False)))
        ends = np.cumsum([roots.shape[1], chain.own.shape[1], chain.shared.shape[1]])

        def times(vector: np.ndarray) -> np.ndarray:
            step = self._solved(vector, True)
            return np.hstack([roots * step, *chain.times(step)]).ravel()

        def transposed_times(vector: np.ndarray) -> np.ndarray:
            first, *others = np.split(vector.reshape(len(roots), -1), ends[:-1], axis=1)
            return self._solved(roots * first + chain.transposed_times(*others), False).ravel()

        return LinearOperator((len(roots) * ends[-1], len(y)), times, transposed_times, dtype=float)


def minimise_banded(
    at: Callable[[np.ndarray], Linearisable], start: np.ndarray, tolerance: float, evaluations: int
) -> Minimum:
    """The optimum of a chain whose unknowns are logarithms, from the problem `at` each point.

    It has settled when the next step would change the residuals by about the `tolerance`.
    """
    search, inner = _Search(at, start), {"maxiter": 1, "regularize": False}
    options = {"jac": search.jacobian, "tr_solver": "lsmr", "tr_options": inner, "ftol": None}
    found = minimise(search.residuals, np.zeros(start.size), tolerance, evaluations, **options)
    return found._replace(x=search.logs(found.x))
