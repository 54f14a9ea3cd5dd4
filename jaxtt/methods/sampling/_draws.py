"""From standard normals to what a contract pays, discounted: on a single date, or along paths."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, held
from ..._core.inputs import SAME_DATE
from ..._core.loops import running
from ..._core.pytree import Pytree, replaced
from ...dynamics._base import Model
from ...dynamics._laws import Paths, Sampler
from ._dividends import Drops, Shaped, cash_on
from ._edges import edge_terms
from ._normals import normal_quantile
from ._watch import WEIGHTS, thinned

# Only speed rests on these. A path's leading principal components take the caller's normals, and the rest are drawn
# at random: all of up to this many steps, this many of more, and no more than this in all.
_WHOLE, _LEADING, _MOST_DIMENSIONS = 64, 32, 1024
_FEWEST_SHARING, _REUSE = 3, 8  # Only speed rests on these: from so many assets on, so many draws share a variance.
_UNEVEN = 0.2  # Only speed rests on this: the share by which a ray's parts differ from the assets' deviations.


class Draws(Pytree):
    """Attributes:
    log_spot: (d,), or one for each draw, (d, batch).
    discounts: for each of the contract's payments.
    smooth: whether the contract integrates the move that all assets share.
    """

    log_spot: AnyArray
    discounts: AnyArray
    smooth: bool = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """How many normals a draw takes from the caller."""

    @property
    def width(self) -> int:
        """How many it takes in all."""
        return self.dimension

    @property
    def versions(self) -> int:
        """1 if the draws are exact. Otherwise 2: the second is coarser in all that has a bias."""
        return 1

    @abc.abstractmethod
    def __call__(self, contract: Any, normals: Array, key: Array) -> tuple[Array, Array]:
        """The values (versions, prices, batch) for normals (dimension, batch), and their weights."""

    @property
    @abc.abstractmethod
    def deviation(self) -> AnyArray:
        """Of each log return to the last date."""

    @property
    @abc.abstractmethod
    def hook(self) -> str:
        """The contract's hook that it calls."""

    @property
    @abc.abstractmethod
    def source(self) -> str:
        """The model's hook that it comes from."""

    @abc.abstractmethod
    def moved(self, model: Model, contract: Any) -> tuple["Draws", AnyArray]:
        """The same normals' draws at other parameters, which may be traced; and whether the dates still fit."""

    def hidden(self, model: Model, contract: Any) -> Array:
        """A number that has a derivative in just those parameters whose derivatives the draws cannot show.

        Among them is a date of today, on which the prices have no spread yet.
        """
        observed = contract.observed
        return jnp.where(observed > 0, 0, observed).sum() + model._undrawn(observed)

    def watched(self, contract: Any) -> Any:
        """The contract with dates in place of any that are `Continuous`."""
        return contract

    def shows_jumps(self, contract: Any, assets: int) -> bool:
        """Whether the derivatives of its values are those of the price."""
        return contract._is_continuous(assets, self.smooth)

    def with_edges(self, contract: Any, assets: int, width: AnyArray) -> "Draws":
        """Draws that show what the contract's jumps add to derivatives, by a kernel of this `width`, if they can."""
        return self

    def apart(self) -> tuple["Draws", ...]:
        """Draws whose versions together are its own. A gradient passes back through each of them alone."""
        return (self,)

    def for_derivatives(self, times: np.ndarray) -> "Draws":
        """On the host, the same law from draws on these `times` whose derivatives have less noise for their work."""
        return self

    def _normal_sampler(self) -> Any:
        """Its sampler, if it has one and that is linear in its normals; else None."""
        return None

    def _today(self, model: Model, contract: Any) -> dict[str, Array]:
        return {"log_spot": jnp.log(model.spot), "discounts": model.discount(self.watched(contract).payments)}

    @property
    def _log_spots(self) -> AnyArray:
        return self.log_spot.reshape(len(self.log_spot), -1)

    def discounted(self, flows: Array) -> Array:
        return jnp.sum(flows * self.discounts[:, None, None], axis=0)


class OnOneDate(Draws):
    sampler: Sampler

    @property
    def dimension(self) -> int:
        return self.sampler.dimension + (not self.smooth)

    @property
    def deviation(self) -> AnyArray:
        return self.sampler.deviation

    @property
    def hook(self) -> str:
        return "smoothed" if self.smooth else "cash_flows"

    @property
    def source(self) -> str:
        return "sampler"

    def _normal_sampler(self) -> Any:
        return self.sampler if self.sampler._is_normal else None

    def moved(self, model: Model, contract: Any) -> tuple[Draws, AnyArray]:
        sampler = model._sampler(contract.observed[0], self.sampler)
        return replaced(self, **self._today(model, contract), sampler=sampler), np.True_

    def __call__(self, contract: Any, normals: Array, key: Array) -> tuple[Array, Array]:
        returns, common, weight = self.sampler(normals if self.smooth else normals[1:])
        logs = self._log_spots + returns
        if self.smooth:
            return self.discounted(contract.smoothed(logs, common)[None])[None], weight
        return self.discounted(contract.cash_flows(jnp.exp(logs + (common * normals[0])[None])[None]))[None], weight


class OnPaths(Draws):
    """Attributes:
    observed: for each of the contract's observations, the number of the paths' date; 0 is today.
    components: the leading principal components of a Brownian motion's steps over the dates, (dates, count).
    driver_components: the same over the paths' substeps.
    ex_dates: the same as `observed` for the model's, if its prices drop by cash; 0 for one that comes too late.
    cash: what cash dividends do, if there are any.
    counts: of the steps that stand for each stretch of a continuous watch.
    edge_width: of the kernel that reads the contract's jumps, if one does.
    only: the one version that it gives, or None for all.
    reuse: how many draws share one path of the substeps' driver.
    """

    paths: Paths
    observed: AnyArray
    components: AnyArray
    driver_components: AnyArray
    ex_dates: AnyArray = None
    cash: Drops | Shaped | None = None
    counts: tuple[int, ...] = eqx.field(static=True, default=())
    edge_width: AnyArray = None
    only: int | None = eqx.field(static=True, default=None)
    reuse: int = eqx.field(static=True, default=1)

    @property
    def _kinds(self) -> int:
        """Of normal, on each date."""
        return self.paths.dimension + self.paths._has_common

    @property
    def dimension(self) -> int:
        return self._kinds * self.components.shape[1] + self.driver_components.shape[1]

    @property
    def width(self) -> int:
        return self._kinds * len(self.components) + len(self.driver_components)

    @property
    def versions(self) -> int:
        return 1 + (self.paths.coarser() is not None or bool(self.counts) or self.edge_width is not None)

    @property
    def deviation(self) -> AnyArray:
        return self.paths.deviation

    @property
    def hook(self) -> str:
        return "smoothed_flows" if self.smooth else "cash_flows"

    @property
    def source(self) -> str:
        return self.paths._source

    def moved(self, model: Model, contract: Any) -> tuple[Draws, AnyArray]:
        wanted, places = jnp.asarray(self.watched(contract).observed), jnp.asarray(self.observed)
        is_late: AnyArray = np.False_
        if self.ex_dates is not None:
            wanted, places = jnp.concatenate([model._ex_dates(), wanted]), jnp.concatenate([self.ex_dates, places])
            is_late = (places == 0) & (wanted > wanted[len(self.ex_dates) :].max() + SAME_DATE)
        # Of several observations on one date, the last moves it.
        last = jnp.zeros(1 + len(self.components), int).at[places].max(np.arange(len(places)))
        times = wanted[last].at[0].set(0)
        holds = jnp.all((abs(times[places] - wanted) <= SAME_DATE) | is_late) & jnp.all(jnp.diff(times) > 0)
        paths = self.paths._moved(model._before_cash(), times[1:])
        return replaced(self, **self._today(model, contract), paths=paths, cash=cash_on(model, times)), holds

    def apart(self) -> tuple[Draws, ...]:
        return (self,) if self.paths.coarser() is None else (replaced(self, only=0), replaced(self, only=1))

    def for_derivatives(self, times: np.ndarray) -> Draws:
        """Under a stochastic variance, most of that noise is from levels on the first dates, and little from the
        variance. So the move that is integrated comes sooner, and a few draws share the variance's dear steps."""
        if not self.paths._may_reuse or len(self.log_spot) < _FEWEST_SHARING:
            return self
        first = self.components[:, 0] / np.sqrt(times * (1 + times / times[0]))
        directions, triangle = np.linalg.qr(np.column_stack([first, self.components[:, 1:]]))
        return replaced(self, components=directions * np.where(triangle.diagonal() < 0, -1, 1), reuse=_REUSE)

    def watched(self, contract: Any) -> Any:
        return contract._monitored(self.counts)[0] if self.counts else contract

    def shows_jumps(self, contract: Any, assets: int) -> bool:
        return self.edge_width is not None or super().shows_jumps(contract, assets)

    def with_edges(self, contract: Any, assets: int, width: AnyArray) -> Draws:
        if self.shows_jumps(contract, assets) or not contract.offers("_with_margins"):
            return self
        return replaced(self, smooth=False, edge_width=width)

    def _steps(self, normals: Array, key: Array) -> tuple[Array, Array, Array]:
        """The normals of each date, those of the substeps, and the leading common one."""
        on_dates, on_substeps = self._places()
        leading, keys = normals[on_dates], jax.random.split(key)
        # The first component moves all dates one way. Its common normal is the one that the contract integrates.
        steps = _completed(self.components, leading.at[0, 0].set(0) if self.smooth else leading, keys[0])
        fewer = normals[on_substeps, : max(normals.shape[1] // self.reuse, 1)]
        driver = _completed(self.driver_components, fewer[None], keys[1])[0]
        return steps, driver, leading[0, :1]

    def log_prices(self, normals: Array, key: Array) -> list[tuple[Array, ...]]:
        """For each version, those observed (observed, d, batch); if `smooth`, with what `smoothed_flows` takes too."""
        steps, driver, common_normal = self._steps(normals, key)

        def version(paths: Paths) -> tuple[Array, ...]:
            returns, common = paths(steps[int(paths._has_common) :], driver)
            growth = _summed((returns + (common * steps[0])[None]).transpose(1, 0, 2))
            logs = (
                self._log_spots[None] + growth if self.cash is None else self.cash.log_prices(self._log_spots, growth)
            )
            if not self.smooth:
                return (logs[self.observed],)
            return logs[self.observed], _summed(common * self.components[:, :1])[self.observed], common_normal[0]

        both = [paths for paths in (self.paths, self.paths.coarser()) if paths]
        return list(map(version, both if self.only is None else [both[self.only]]))

    def __call__(self, contract: Any, normals: Array, key: Array) -> tuple[Array, Array]:
        contract, places = contract._monitored(self.counts) if self.counts else (contract, [])

        def value(observed: tuple[Array, ...]) -> Array:
            """(widths, prices, batch)."""
            if self.smooth:
                return self.discounted(contract.smoothed_flows(*observed))[None]
            paths = jnp.exp(observed[0])
            own = self.discounted(contract.cash_flows(paths))[None]
            if self.edge_width is None:
                return own
            ray = self._ray(jnp.asarray(contract.observed))
            return own + edge_terms(contract, paths, ray, self.edge_width, jax.random.fold_in(key, 3), self.discounted)

        def both(observed: tuple[Array, ...]) -> Array:
            """The fine value and the coarse one."""
            if not places:
                return value(observed)[np.array([0, -1])]
            rows = thinned(len(observed[0]), places)
            values = jax.lax.map(lambda row: value((*(each[row] for each in observed[:2]), *observed[2:])), rows)
            return jnp.tensordot(WEIGHTS, jnp.stack([values[:-1, 0], values[1:, -1]], axis=1), 1)

        found = list(map(both, self.log_prices(normals, key)))
        values = jnp.stack([found[0][0], found[-1][1]][: self.versions] if self.only is None else [found[0][self.only]])
        return values, self.paths._weight(lambda: self._steps(normals, key)[0][int(self.paths._has_common) :])

    def _ray(self, observed: Array) -> Array:
        """One deviation of each log price on each date, but uneven, so that a spread of two moves as well."""
        uneven = 1 + _UNEVEN * np.cos(np.pi * (3 - 5**0.5) * np.arange(len(self.log_spot)))
        return jnp.outer(jnp.sqrt(held(observed / observed.max())), self.deviation * uneven)

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Which of the caller's normals each component takes. Earlier components get the earlier ones."""
        kinds, count, others = self._kinds, self.components.shape[1], self.driver_components.shape[1]
        numbers = np.concatenate([np.tile(np.arange(count), kinds), np.arange(others)])
        places = np.argsort(np.argsort(numbers, kind="stable"))
        return places[: kinds * count].reshape(kinds, count), places[kinds * count :]


def _summed(steps: Array) -> Array:
    """From today on."""
    return running(jnp.add, jnp.concatenate([jnp.zeros_like(steps[:1]), steps]))


def principal_components(steps: np.ndarray, kinds: int) -> np.ndarray:
    """Orthonormal directions among the normals of these steps, for one of so many `kinds` of normal.

    They are those of a Brownian motion in continuous time, taken at the middle of each step.
    """
    if len(steps) == 0:
        return np.zeros((0, 0))
    count = min(len(steps) if len(steps) <= _WHOLE else _LEADING, max(_MOST_DIMENSIONS // kinds, 1))
    ends = np.cumsum(steps)
    waves = np.cos(np.pi * np.outer((ends - steps / 2) / ends[-1], np.arange(count) + 0.5))
    directions, triangle = np.linalg.qr(np.sqrt(steps)[:, None] * waves)
    return directions * np.where(triangle.diagonal() < 0, -1, 1)


def _completed(components: Array, leading: Array, key: Array) -> Array:
    """Independent normals (kinds, steps, batch) whose `components` are the `leading` ones (kinds, count, batch)."""
    steps, count = components.shape
    if count == steps:
        return components[None] @ leading
    noise = normal_quantile(jax.random.bits(key, (len(leading), steps, leading.shape[2]), jnp.uint32))
    return noise + components[None] @ (leading - components.T[None] @ noise) if count else noise
