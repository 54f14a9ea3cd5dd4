"""Paths of prices that are functions of the variance and of restarting log prices under Heston."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, held, namespace
from .._core.loops import scan
from .._core.pytree import replaced
from ._heston_paths import HestonPaths
from ._laws import Paths
from ._stochastic_tables import StochasticSize, StochasticTables
from ._timeline import Timeline
from ._variance import VarianceAxis

#: The tables are read by cubics through the nearest points, on twice as many even variances as they were solved on.
_POINTS, _PER_LAYER = 4, 2


class _Tables(NamedTuple):
    """The first and the last node, (dates, d, 2); log prices and restarts, (dates, d, variances, nodes, 2)."""

    ends: AnyArray
    values: AnyArray
    axis: VarianceAxis

    @classmethod
    def of(cls, tables: StochasticTables, forwards: AnyArray) -> "_Tables":
        log_prices, restarts = tables.at(tables.axis.at(np.linspace(-1, 1, _PER_LAYER * tables.axis.count)))
        xp, nodes = namespace(log_prices, forwards), tables.usual.nodes
        values = xp.stack([log_prices + xp.log(forwards)[:, None, :, None], restarts], axis=-1).swapaxes(1, 2)
        return cls(nodes[:, :, :: nodes.shape[2] - 1], values, tables.axis)

    def along(self, steps: Array, variances: Array) -> Array:
        """The log prices on the paths with these steps of X, (dates, d, batch), and these `variances`."""
        _, assets, layers, count, _ = self.values.shape

        def advance(position: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            ends, values, step, place = row
            columns, across = _cubic((position + step - ends[:, :1]) / (ends[:, 1:] - ends[:, :1]), count)
            rows, down = _cubic((place[None] + 1) / 2, layers)
            corners, flat = (np.arange(assets)[:, None] * layers + rows) * count + columns, values.reshape(-1, 2)
            found = sum(
                (down[i] * across[j])[:, :, None] * flat.at[corners + i * count + j].get(mode="promise_in_bounds")
                for i, j in np.ndindex(_POINTS, _POINTS)
            )
            return found[:, :, 1], found[:, :, 0]  # type: ignore[index]

        rows = self.ends, self.values, steps, self.axis.places(variances)
        return scan(advance, jnp.zeros_like(steps[0]), rows)[1]


def _cubic(shares: Array, count: int) -> tuple[Array, list[Array]]:
    """For `shares` of the way along so many even points: the first of the nearest four, and their weights."""
    places = jnp.clip(shares, 0, 1) * (count - 1)
    first = jnp.clip(jnp.floor(places) - 1, 0, count - _POINTS)
    a, b, c, d = (places - first - number for number in range(_POINTS))
    return first.astype(int), [-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6]


class StochasticPaths(Paths):
    """Attributes:
    driver: the paths of X.
    tables, coarse: the latter on a coarser discretisation.
    timeline, places, table_size: as for `LocalPaths`.
    """

    log_spot: AnyArray
    driver: HestonPaths
    tables: _Tables
    coarse: _Tables | None
    timeline: Timeline
    places: AnyArray
    table_size: StochasticSize = eqx.field(static=True)

    _has_common: ClassVar[bool] = False
    _too_coarse: ClassVar[str] = "even the shortest time steps and the finest tables of the smiles"

    @classmethod
    def of(
        cls, model: Any, times: np.ndarray, every: np.ndarray, timeline: Timeline, size: StochasticSize, level: int
    ) -> "StochasticPaths":
        """For a timeline of these `times`, and its pool of `every` time."""
        found = [model._checked(timeline, every, size, coarse)[0] for coarse in (False, True)]
        model._require_matched(found[0].residual)
        driver = HestonPaths.of(model._driver, times, level)
        fine, coarse = (_Tables.of(each, model._forwards(times)) for each in found)
        places = np.argmin(abs(every[:, None] - np.append(0, times)[None]), axis=1)
        deviation = found[0].usual._deviations()[-1]
        return cls(deviation, driver.substeps, np.log(model.spot), driver, fine, coarse, timeline, places, size)

    def _moved(self, model: Any, times: Array) -> "StochasticPaths":
        def tables(coarse: Array) -> tuple[_Tables, Array, Array]:
            every = jnp.append(0, times)[self.places]
            found, laws, calendar = model._tables(self.timeline, every, self.table_size, coarse)
            valid = laws.are_valid().all() & calendar.is_valid().all() & model._is_matched(found.residual)
            return _Tables.of(found, model._forwards(times)), *held((valid, found.usual._deviations()[-1]))

        both, valid, deviations = jax.lax.map(tables, np.array([0.0, 1.0]))
        fine, coarse = (jax.tree.map(lambda leaf, number=number: leaf[number], both) for number in (0, 1))
        driver, log_spot = self.driver._moved(model._driver, times), jnp.log(model.spot)
        fine = fine._replace(values=fine.values * jnp.where(valid[0], 1, jnp.nan))
        terms = {"deviation": deviations[0], "substeps": driver.substeps, "log_spot": log_spot, "driver": driver}
        return replaced(self, **terms, tables=fine, coarse=coarse)

    @property
    def dimension(self) -> int:
        return len(self.log_spot)

    def _variances(self, driver: Array) -> Array:
        return self.driver._variances(driver)

    def __call__(self, normals: Array, driver: Array) -> tuple[Array, Array]:
        variances, *totals = self.driver._walk(driver)
        own, common = self.driver._returns(normals[1:], *totals)
        logs = self.tables.along((own + (common * normals[0])[None]).swapaxes(0, 1), variances)
        returns = jnp.diff(logs, axis=0, prepend=self.log_spot[None, :, None] + 0 * logs[:1])
        return returns.swapaxes(0, 1), jnp.zeros(normals.shape[1:])

    def coarser(self) -> Paths | None:
        return (
            None
            if self.coarse is None
            else replaced(self, driver=self.driver.coarser(), tables=self.coarse, coarse=None)
        )
