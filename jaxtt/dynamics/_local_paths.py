"""Paths of prices that are functions of restarting Brownian motions."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, held, namespace
from .._core.conditions import symmetric
from .._core.pytree import replaced
from ._bass_tables import TableSize, distance
from ._laws import Paths
from ._split import followed_root
from ._timeline import Timeline
from ._transition import PriceTables


class LocalPaths(Paths):
    """Attributes:
    loadings: of the Brownian motions on the normals, by principal components.
    roots: of the lengths of the steps.
    tables, coarse: of the log prices themselves, and the same on a coarser discretisation.
    defect: their `distance` from the others.
    timeline, table_size: from which the tables were made.
    places: for each time in the timeline's pool, its number among today and the dates.
    """

    log_spot: AnyArray
    loadings: AnyArray
    roots: AnyArray
    tables: PriceTables
    coarse: PriceTables | None
    defect: AnyArray
    timeline: Timeline
    places: AnyArray
    table_size: TableSize = eqx.field(static=True)

    _has_common: ClassVar[bool] = False
    _too_coarse: ClassVar[str] = "the smiles' tables, or their tails where a formula has arbitrage,"

    @classmethod
    def of(
        cls, model: Any, times: np.ndarray, every: np.ndarray, timeline: Timeline, table_size: TableSize
    ) -> "LocalPaths":
        """For a timeline of these `times`, and its pool of `every` time."""
        fine, coarse = (
            _on_forwards(model._checked(timeline, every, table_size, coarse)[0], model, times)
            for coarse in (False, True)
        )
        values, vectors = np.linalg.eigh(symmetric(model.corr))
        loadings, roots = (vectors * np.sqrt(np.maximum(values, 1e-200)))[:, ::-1], np.diff(times, prepend=0) ** 0.5
        defect = np.float64(distance(fine, coarse, times))
        places = np.argmin(abs(every[:, None] - np.append(0, times)[None]), axis=1)
        tables = fine, coarse, defect, timeline, places, table_size
        return cls(fine._deviations()[-1], np.zeros(0), np.log(model.spot), loadings, roots, *tables)

    def _moved(self, model: Any, times: Array) -> "LocalPaths":
        def tables(coarse: Array) -> tuple[PriceTables, Array]:
            found, laws, calendar = model._tables(
                self.timeline, jnp.append(0, times)[self.places], self.table_size, coarse
            )
            return _on_forwards(found, model, times), held(laws.are_valid().all() & calendar.is_valid().all())

        both, valid = jax.lax.map(tables, np.array([0.0, 1.0]))
        fine, coarse = (jax.tree.map(lambda leaf, number=number: leaf[number], both) for number in (0, 1))
        roots = jnp.diff(times, prepend=0.0) ** 0.5 * jnp.where(valid[0], 1, jnp.nan)
        terms = {"loadings": followed_root(self.loadings, symmetric(model.corr)), "roots": roots}
        terms |= {"deviation": held(fine)._deviations()[-1], "log_spot": jnp.log(model.spot)}
        return replaced(self, **terms, tables=fine, coarse=coarse)

    @property
    def dimension(self) -> int:
        return len(self.log_spot)

    def __call__(self, normals: Array, driver: Array) -> tuple[Array, Array]:
        logs = self.tables._along(self.roots[:, None, None] * (self.loadings[None] @ normals.swapaxes(0, 1)))
        returns = jnp.diff(logs, axis=0, prepend=self.log_spot[None, :, None] + 0 * logs[:1])
        return returns.swapaxes(0, 1), jnp.zeros(normals.shape[1:])

    def coarser(self) -> Paths | None:
        return None if self.coarse is None else replaced(self, tables=self.coarse, coarse=None)

    def _sparing(self, negligible: float) -> tuple[Paths, float]:
        return (replaced(self, coarse=None), float(self.defect)) if self.defect < negligible else (self, 0.0)


def _on_forwards(tables: PriceTables, model: Any, times: AnyArray) -> PriceTables:
    forwards = model._forwards(times)
    return tables._replace(log_prices=tables.log_prices + namespace(forwards).log(forwards)[:, :, None])
