"""Prices for very many scenarios from surfaces in the spots, where the law is a single normal one."""

from typing import cast

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._core.arrays import round_up
from ..._core.batches import in_chunks, replicated, sharded
from ..._core.kernels import kernel
from ..._core.limits import Limits
from ..._core.plan import Scheme
from ..._core.pytree import replaced
from ...payoffs._option import Option
from .._base import Problem
from ._normal import NormalScheme
from ._surface import Surface, tabulate

# Only speed rests on these: a scenario that the surface cannot vouch for is priced directly.
_WIDEST = 8  # Standard deviations from the middle of the scenarios to their edge, past which no surface pays.
_POINTS_PER_DIGIT, _POINTS_PER_DIGIT_AND_DEVIATION = 1.5, 0.6  # The first guess at a surface's size.
_MOST_DIGITS = 10
_ATTEMPTS, _ENOUGH = 3, 0.995  # Sizes to try, until this share of the scenarios is within the tolerance.
_BYTES = 160.0  # Of working memory for each term, rank and squared size.
_BATCH, _CHUNK = 1024, 8192  # Scenarios in one step of the kernel, and in one call of it on each device.
# The error estimate rests on this. Two surfaces cross somewhere, so each scenario also carries this share of their
# mean distance.
_TYPICAL_GAP = 0.5


def by_surface(
    scheme: Scheme, problem: Problem, spots: np.ndarray, mesh: Mesh, seed: int, limits: Limits
) -> np.ndarray | None:
    """As `Method.scenarios`."""
    if (
        not isinstance(scheme, NormalScheme)
        or not scheme.shifts_with_spots
        or scheme.resolution.tilted
        or spots.shape[1] == 1
    ):
        return None
    surfaces = _Surfaces(scheme, problem, np.log(spots), mesh, seed)
    if surfaces.spread > _WIDEST:
        return None
    return np.stack([surfaces.prices(strike, limits) for strike in surfaces.option.strikes], axis=1)


class _Surfaces:
    """Surfaces over the range of one set of scenarios, for a settled scheme."""

    def __init__(self, scheme: NormalScheme, problem: Problem, logs: np.ndarray, mesh: Mesh, seed: int) -> None:
        self._scheme, self._target, self._mesh, self._seed = scheme, problem.target, mesh, seed
        self.option = cast(Option, problem.contract)
        centre, self._reach = (logs.max(axis=0) + logs.min(axis=0)) / 2, np.maximum(np.ptp(logs, axis=0) / 2, 1e-9)
        self._model, self._moves = replaced(problem.model, spot=np.exp(centre)), logs - centre
        scale = self._model.mixture(self.option.maturity, 1, np.asarray(scheme.tail_exponent)).scale
        #: The scenarios' reach, in standard deviations.
        self.spread = np.max(self._reach / np.maximum(np.ravel(scale), 1e-300))

    def prices(self, strike: np.ndarray, limits: Limits) -> np.ndarray:
        """Each scenario's price, from surfaces of growing size; NaN where none is within the tolerance."""
        digits = -np.log10(max(float(self._target.rtol), 10.0**-_MOST_DIGITS))
        size = round_up(digits * (_POINTS_PER_DIGIT + _POINTS_PER_DIGIT_AND_DEVIATION * self.spread))
        sizes = self._scheme.statistics(self._model, self.option)
        prices = np.full(len(self._moves), np.nan)
        for _ in range(_ATTEMPTS):
            if limits.passed(memory=_BYTES * sizes.terms * size**2 * sizes.rank):
                break
            prices = self._checked(strike, size)
            if np.isfinite(prices).mean() > _ENOUGH:
                break
            size = round_up(size + 1)
        return prices

    def _checked(self, strike: np.ndarray, size: int) -> np.ndarray:
        """A second surface, coarser in every respect, gives each scenario's error."""
        fine = self._read(self._scheme, strike, round_up(size + 1))
        gap = abs(fine - self._read(self._scheme.coarsened(), strike, size))
        within = gap + _TYPICAL_GAP * gap.mean() <= self._target.allowed(fine[:, None])[:, 0]
        positive = self.option.outline(self._model.assets, self._scheme.resolution).positive
        return np.where(within, np.maximum(fine, 0) if positive else fine, np.nan)

    def _read(self, scheme: NormalScheme, strike: np.ndarray, size: int) -> np.ndarray:
        option, mesh = replaced(self.option, strike=strike), self._mesh
        surface, order = tabulate(scheme, self._model, option, self._reach, size, self._seed)
        surface = replicated(surface, mesh)
        return in_chunks(lambda rows: _read_rows(surface, rows, mesh), self._moves[:, order], _CHUNK * mesh.size)


@kernel(2)
def _read_rows(surface: Surface, moves: Array, mesh: Mesh) -> Array:
    return sharded(Surface.__call__, mesh, _BATCH)(surface, moves)
