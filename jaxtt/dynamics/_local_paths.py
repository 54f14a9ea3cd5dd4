"""Paths of prices that are functions of restarting Brownian motions."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray
from .._core.pytree import replaced
from ._drivers import Drivers, distance
from ._laws import Paths


class LocalPaths(Paths):
    """Attributes:
    loadings: of the Brownian motions on the normals, by principal components.
    roots: of the lengths of the steps.
    blunted: coarser tables.
    defect: their `distance` from the others.
    """

    log_spot: AnyArray
    loadings: AnyArray
    roots: AnyArray
    drivers: Drivers
    blunted: Drivers | None
    defect: AnyArray

    _has_common: ClassVar[bool] = False
    _too_coarse: ClassVar[str] = "the smiles' tables, or their tails where a formula has arbitrage,"

    @classmethod
    def of(cls, spot: AnyArray, corr: np.ndarray, times: np.ndarray, fine: Drivers, blunted: Drivers) -> "LocalPaths":
        values, vectors = np.linalg.eigh(corr)
        loadings, roots = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1], np.diff(times, prepend=0) ** 0.5
        defect = np.float64(distance(fine, blunted, times))
        return cls(fine.deviations()[-1], np.zeros(0), np.log(spot), loadings, roots, fine, blunted, defect)

    @property
    def dimension(self) -> int:
        return len(self.log_spot)

    def __call__(self, normals: Array, driver: Array) -> tuple[Array, Array]:
        logs = self.drivers.along(self.roots[:, None, None] * (self.loadings[None] @ normals.swapaxes(0, 1)))
        returns = jnp.diff(logs, axis=0, prepend=self.log_spot[None, :, None] + 0 * logs[:1])
        return returns.swapaxes(0, 1), jnp.zeros(normals.shape[1:])

    def coarser(self) -> Paths | None:
        return None if self.blunted is None else replaced(self, drivers=self.blunted, blunted=None)

    def _sparing(self, negligible: float) -> tuple[Paths, float]:
        return (replaced(self, blunted=None), float(self.defect)) if self.defect < negligible else (self, 0.0)
