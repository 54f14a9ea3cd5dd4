"""The scheme for a Gaussian copula: the train of a normal law, with each threshold passed through its smile."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, held, namespace, to_host
from ..._core.batches import joined
from ..._core.kernels import fetch, kernel
from ..._core.limits import Limits
from ..._core.plan import Pricer
from ..._core.pytree import replaced
from ..._core.tables import Table
from ...dynamics._base import Model
from ...dynamics._black_scholes import driftless
from ...dynamics._laws import Mixture
from ...market._marginals import Laws
from ...payoffs._expansion import Expansion, Resolution, Steps, Waves
from ...payoffs._option import Option
from .._common._coordinate_map import GAUSS, CoordinateMap, floor_of
from .._common._planner import Settings
from .._common._smiles import table_limits
from .._common._tally import Source, Tally
from ._normal import NormalScheme
from ._normal_kernels import Shared, padded_factors, price_expansions, reach
from ._normal_planner import NormalPlanner

# Only speed rests on these: the panels of a rule on the real axis, and one more for so many orders and frequencies.
_PANELS, _ORDERS_PER_PANEL, _WAVES_PER_PANEL = 4, 12, 48
# The error estimate rests on these: that rule runs this far past the tails, and a law's forward has so many nodes.
_PAST_TAILS, _FORWARD_NODES = 1, 96
_FORWARD_RANGE = (-7.0, 12.0)


class _Law(NamedTuple):
    """The normal scores, given the common factors, and the mean prices; with leading axes, many."""

    centre: AnyArray
    scale: AnyArray
    forward: AnyArray
    shift: AnyArray


class CopulaScheme(NormalScheme):
    """Attributes:
    tables: the level of the smiles' tables.
    """

    tables: int = eqx.field(static=True)
    is_coarse: bool = eqx.field(static=True, default=False)

    def tally(self, model: Any, option: Option) -> Tally:
        xp, maturity = namespace(model.spot), option.maturity[None]
        laws, forward = model._laws(maturity, self.tables, self.is_coarse), model.forward(option.maturity)
        normal = _surrogate(model, held(laws), self.tail_exponent)
        mixture = self._mixture_of(normal)
        trains = self.follow(held(mixture.corr))
        weight, nodes, relative = self.laws(normal, replaced(option, maturity=np.ones(())), mixture, trains.factors)
        shift = normal.vol[None, None] + 0 * nodes.centre
        scores = _Law((nodes.centre - mixture.mean) / shift, nodes.scale / shift, shift, shift)
        residual = trains.factors.residual(mixture.corr)

        def priced(laws: Laws, is_coarse: bool, *given: Any) -> Tally:
            option, scores, weight, forward, residual = given
            table = Table(laws.scores[None], laws.marginals.quantiles[0] + xp.log(forward)[:, None])
            scores = scores._replace(forward=joined([_forwards(table, scores, weight, forward)]))
            function = functools.partial(
                _price, table, xp.log(forward), np.float64(is_coarse), self.resolution, self.points
            )
            parts = joined(self._by_batches(function, option, scores, residual, trains))
            return Tally(weight[0] @ parts.value, xp.tensordot(held(weight)[0], parts.errors, 1))

        given = option, scores, weight, forward, residual
        estimate = priced(laws, self.is_coarse, *given)
        estimate = estimate._replace(value=estimate.value * self._trust(trains, residual))
        if self.is_coarse:
            return estimate

        model, laws, given, value = held((model, laws, given, estimate.value))
        bound, other = given[0].bound(given[3]), priced(model._laws(held(maturity), self.tables, True), True, *given)
        valid = laws.are_valid().all() & model._is_copula(given[0].maturity)
        marginals = abs(value - other.value) + laws.marginals.residual.max() * bound
        estimate = estimate.plus(Source.MARGINALS, xp.where(valid, marginals, np.inf))
        estimate = estimate.plus(Source.TAILS, relative[0, 0] * abs(value))
        return self._with_cuts(estimate, mixture, trains, residual, bound, cut=True)

    def _mixture_of(self, normal: Model) -> Mixture:
        return self.regularisation.mixture(normal, np.ones(()), 1, self.tail_exponent)

    def mixture(self, model: Any, option: Option) -> Mixture:
        """Only its correlations mean anything."""
        return self._mixture_of(driftless(np.ones(model.assets), model.corr))

    def near(self, model: Model, option: Option) -> Pricer:
        return self

    def coarsened(self) -> "CopulaScheme":
        return dataclasses.replace(super().coarsened(), points=self.points, is_coarse=True)  # type: ignore[arg-type, call-arg, return-value]

    @property
    def shifts_with_spots(self) -> bool:
        return False


def _surrogate(model: Any, laws: Laws, tail_exponent: AnyArray) -> Any:
    """A normal model at one year, whose scores have the copula's law and matter as far up as the smiles' do."""
    return driftless(joined([_shifts(laws.scores, laws.marginals.quantiles[0], tail_exponent)]), model.corr)


@kernel()
def _shifts(scores: Array, quantiles: Array, tail_exponent: Array) -> Array:
    """How far each asset as numeraire moves its score, where that measure's own tail begins."""
    spacing = scores[1] - scores[0]
    shares = jnp.exp(quantiles - scores[None] ** 2 / 2) * (spacing / np.sqrt(2 * np.pi))
    last = jnp.sum(jnp.cumsum(shares[:, :0:-1], axis=1) > jnp.exp(-tail_exponent), axis=1, keepdims=True) - 1
    slope = jnp.take_along_axis(jnp.diff(quantiles, axis=1), last, axis=1) / spacing
    return jnp.maximum(slope, scores[last] - reach(tail_exponent))[:, 0]


@kernel()
def _forwards(table: Table, laws: _Law, weight: Array, forward: Array) -> Array:
    """Each law's mean prices, scaled so that together they give the `forward`."""
    y = np.linspace(*_FORWARD_RANGE, _FORWARD_NODES)
    at = (laws.centre[0].T[:, :, None] + laws.scale[0].T[:, :, None] * y[None, None]).reshape(len(forward), -1)
    logs = Table(table.x + 0 * table.y, table.y).evenly(at).reshape(len(forward), -1, len(y))
    means = jnp.exp(logs - (y**2 / 2)[None, None]).sum(axis=2).T
    return (means * (forward / (weight[0] @ means))[None])[None]


def _price(
    table: Table,
    log_forward: Array,
    is_coarse: AnyArray,
    resolution: Resolution,
    points: int,
    option: Option,
    laws: _Law,
    shared: Shared,
) -> Tally:
    expansion, bound, ones = _expand(
        option, laws, table, log_forward, shared.tail_exponent, is_coarse, resolution, points
    )
    return price_expansions(expansion, bound, ones, shared, 0)


@kernel(6, 7)
def _expand(
    option: Option,
    laws: _Law,
    table: Table,
    log_forward: Array,
    tail_exponent: Array,
    is_coarse: Array,
    resolution: Resolution,
    points: int,
) -> tuple[Expansion, Array, Array]:
    """Each law's expansion in its standard units, its bound, and those units' scales."""
    table, floor = Table(table.x + 0 * table.y, table.y), floor_of(log_forward, tail_exponent)

    def one(law: _Law) -> tuple[Expansion, Array]:
        mapping, low = (
            CoordinateMap.of(table, law.centre, law.scale, floor),
            jnp.full_like(law.centre, -reach(tail_exponent)),
        )
        high = held(law.shift * law.scale) - low
        expansion = option.expand(mapping.marginals(low, high, floor, law.forward), resolution, tail_exponent)
        factors: Any = expansion.factors
        factors = padded_factors(factors) if isinstance(factors, Steps | Waves) else factors
        if isinstance(factors, Steps):
            factors = mapping.steps(factors)
        else:
            shares = np.linspace(0, 1, points // GAUSS + 1)
            factors = mapping.sampled(factors, low - _PAST_TAILS, high + _PAST_TAILS, shares, is_coarse)
        return expansion._replace(factors=factors), option.bound(law.forward)

    found = (*jax.vmap(one)(laws), jnp.ones_like(laws.scale))
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), found)


class CopulaPlanner(NormalPlanner):
    """It plans the train for a normal surrogate."""

    def __init__(
        self, model: Any, option: Option, first: Settings, accuracy: float, seed: int, limits: Limits, store: dict
    ) -> None:
        self._smiles, maturity = model, option.maturity[None]
        with np.errstate(all="ignore"):
            laws: Any = to_host(fetch(model._laws(maturity, 0, False)))
        model._require_valid(laws, maturity)
        self.top_tables, self.hint = table_limits(model, laws, maturity)
        normal = _surrogate(model, laws, np.float64(first.tail_exponent))
        super().__init__(normal, replaced(option, maturity=np.ones(())), first, accuracy, seed, limits, store)

    def _is_tilted(self, mixture: Mixture, resolution: Resolution) -> bool:
        """No asset can serve as numeraire here, so only a spread has another route, and that is always the better."""
        return self._model.assets == 2 and self._option.outline(2, resolution).oscillates

    def _points(self, settings: Settings, mixture: Mixture, structure: Any) -> int:
        assets = self._model.assets
        oscillates = self._option.outline(assets, settings.resolution).oscillates
        orders = structure.shapes[settings.level].size if settings.level else 0
        panels = _PANELS + oscillates * (orders // _ORDERS_PER_PANEL + settings.resolution.nodes // _WAVES_PER_PANEL)
        return GAUSS * panels << settings.tables

    def build(self, settings: Settings) -> CopulaScheme:
        normal = super().build(settings)
        fields = {field.name: getattr(normal, field.name) for field in dataclasses.fields(normal)}
        return CopulaScheme(**fields, tables=settings.tables)

    def evaluate(self, scheme: NormalScheme, settings: Settings, contract: Option) -> tuple[np.ndarray, np.ndarray]:
        return scheme.evaluated(self._smiles, contract)
