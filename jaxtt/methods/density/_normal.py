"""The scheme for laws that are mixtures of normal ones.

The model's mixture and a quadrature over its common factors give a list of normal laws. In standard units all those
of one group are the same law, so they share a train, and spots, volatilities and maturities never touch it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import EPSILON, AnyArray, namespace
from ..._core.loops import unless
from ..._core.statistics import Statistics
from ...dynamics._base import Model
from ...dynamics._laws import Mixture
from ...payoffs._expansion import Expansion, Marginals, Steps, Waves
from ...payoffs._option import Option
from ...tt._contraction import contract
from . import _hermite as hermite
from ._correlation_slopes import contract_normal
from ._factors import Factors, fit_factors
from ._hermite import Line, NormalTrain
from ._scheme import DensityScheme, Source, Tally, read
from ._softness import FLOOR, Softness

# Only speed and memory rest on these.
_BLOCK = 1 << 18  # Numbers in the largest array of one batch of laws: about what a core's cache holds.
_KEPT_BLOCKS = 16  # A gradient keeps up to this many blocks, and past that works each out again.
# The error estimate rests on these.
_UNMOVED = 1e-14  # Correlations this close to those of the trains are the same.
_TAILS = 3  # The tails that are cut at the depth: of the factors, the mixture and the payoff's range.
_LEAST_FACTOR_DEPTH = 4
_ALIASES = 4  # Twice the two nearest aliases of a factor's rule, since its weights are normalised too.
_MIXTURE_ROUND_OFF = 16 * EPSILON
_UNRESOLVED = 0.999  # No train resolves the derivatives of a pair this correlated, and two may agree by chance.
_BLUNT_DEPTH, _BLUNT_MIXTURE, _BLUNT_RULES = 1, 0.8, 0.9  # What a blunted scheme takes off, and the shares it keeps.


def reach(depth: AnyArray) -> AnyArray:
    """How many standard deviations leave a normal tail of about exp(-depth)."""
    xp = namespace(depth)
    return xp.sqrt(2 * depth - xp.log(4 * np.pi * depth))


def factor_range(factors: Factors, scale: AnyArray, depth: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The ends (groups, members, factors) of each factor's quadrature, under every asset as numeraire too."""
    xp = namespace(scale, factors.loadings)
    shifts = scale[:, :, :, None] * factors.loadings[:, None]
    bulk = reach(xp.maximum(depth - np.log(scale.shape[2]), _LEAST_FACTOR_DEPTH))
    return xp.minimum(shifts.min(axis=2), 0) - bulk, xp.maximum(shifts.max(axis=2), 0) + bulk


def aliasing(factors: Factors, length: AnyArray, nodes: tuple[int, ...]) -> AnyArray:
    """A bound on the factor quadrature's relative error for any payoff that is never negative, (groups, members).

    Given the assets, a factor is normal with variance `blur`. The trapezoid rule multiplies their density by its
    own value for the integral of that normal law.
    """
    xp = namespace(length)
    step = length / (np.array(nodes, float) - 1)[None, None]
    decay = xp.exp(-2 * np.pi**2 * factors.blur[:, None] / step**2)
    return xp.sum(_ALIASES * decay / xp.maximum(1 - decay, 1e-100), axis=2)


class Laws(NamedTuple):
    """Normal laws of the log prices, with leading axes (groups, laws)."""

    weight: Array
    centre: Array
    scale: Array
    certain: Array


class Trains(NamedTuple):
    """Everything that depends on the correlations alone. `coarse` is None for a plain product, and once blunted."""

    factors: Factors
    fine: NormalTrain
    coarse: NormalTrain | None


class NormalScheme(DensityScheme):
    """`trains` were made for `corr`, with the assets in `order`.

    Attributes:
        caution: the finer train's error as a multiple of its distance from the coarser.
        size: of the model's mixture.
        points: of the quadrature for payoffs that oscillate.
        movable: whether to make the trains again when the correlations differ from `corr`.
    """

    depth: AnyArray
    caution: AnyArray
    corr: AnyArray
    order: AnyArray
    trains: Trains
    softness: Softness
    size: int = eqx.field(static=True)
    factor_nodes: tuple[int, ...] = eqx.field(static=True)
    points: int = eqx.field(static=True)
    movable: bool = eqx.field(static=True)
    ridged: bool = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def tally(self, model: Model, option: Option) -> Tally:
        mixture = self.mixture(model, option)
        trains = self.follow(stop_gradient(mixture.corr))
        laws, relative = self.laws(model, option, mixture, trains.factors)
        residual = trains.factors.residual(mixture.corr)

        def group(inputs: tuple) -> Tally:
            laws, *shared = inputs
            return self._over(lambda law: self._price(option, law, *shared), laws, option, model.assets)

        parts = _map(group, (laws, residual, trains.fine, trains.coarse))
        members = (laws.weight[:, :, None] * parts.value).reshape(*relative.shape, -1, option.strike.size).sum(axis=2)
        value = members.sum(axis=(0, 1))
        estimate = Tally(value, jnp.sum(stop_gradient(laws.weight)[:, :, None, None] * parts.errors, axis=(0, 1)))

        forward = model.forward(option.maturity)
        bound = option.bound(forward)
        estimate = estimate.plus(Source.TAILS, jnp.sum(relative[:, :, None] * jnp.abs(members), axis=(0, 1)))
        if model.assets > 1 or self.size > 1:
            estimate = estimate.plus(Source.TAILS, _TAILS * jnp.exp(-self.depth) * bound)
        if self.size > 1:
            estimate = _with_mixture_errors(estimate, mixture, members, forward / model.spot, bound)
        if trains.fine.is_product and model.assets > 1:
            # Pinsker's inequality bounds the effect of the correlation that a plain product leaves out.
            left = jnp.sqrt(jnp.sum((residual * (1 - np.eye(model.assets))[None]) ** 2, axis=(1, 2)))
            estimate = estimate.plus(Source.RANK, (mixture.weight.sum(axis=1) @ left) * bound)
        narrowest = jnp.where(laws.certain | (laws.scale <= FLOOR), laws.scale, 0).max(axis=2)
        estimate = estimate.plus(Source.ROUND_OFF, jnp.sum(laws.weight * narrowest) * bound)
        if trains.coarse is not None or trains.fine.is_product:
            return estimate
        unresolved = jnp.max(jnp.abs(residual) * (1 - np.eye(model.assets))[None]) > _UNRESOLVED
        return estimate._replace(value=estimate.value * jnp.where(unresolved, jnp.nan, 1.0))

    def mixture(self, model: Model, option: Option) -> Mixture:
        return self.softness.mixture(model, option.maturity, self.size, self.depth)

    def follow(self, corr: Array) -> Trains:
        """The trains for `corr`: those stored, or if it has moved, new ones of the same shape from the same draws."""
        if not self.movable or corr.shape[1] == 1:
            return self.trains

        def rebuild() -> Trains:
            old = self.trains
            factors = fit_factors(corr, len(self.factor_nodes), old.factors.uniqueness, ridged=self.ridged)
            ordered = factors.residual(corr)[:, self.order][:, :, self.order]

            def again(train: Any) -> Any:
                if train is None or train.is_product:
                    return train
                _, size, rank = train.chain.first.shape
                draws = hermite.draws(len(self.order), rank, size, self.seed)
                return train._replace(chain=hermite.cross_normals(ordered, train.envelope, draws, rank, size))

            return Trains(factors, again(old.fine), again(old.coarse))

        return unless(jnp.max(jnp.abs(corr - self.corr)) < _UNMOVED, self.trains, rebuild)

    def laws(self, model: Model, option: Option, mixture: Mixture, factors: Factors) -> tuple[Laws, Array]:
        """One law for each member of the mixture and each node of the factors, and the quadrature's error bound."""
        groups, _, assets = mixture.mean.shape
        low, high = factor_range(factors, stop_gradient(mixture.scale), self.depth)
        grid = np.indices(self.factor_nodes).reshape(len(self.factor_nodes), math.prod(self.factor_nodes)).T
        z = low[:, :, None] + (high - low)[:, :, None] * (grid / (np.array(self.factor_nodes) - 1))[None, None]
        density = jnp.exp(-jnp.sum(z**2, axis=3) / 2)
        weight = mixture.weight[:, :, None] * density / density.sum(axis=2, keepdims=True)
        shift = jnp.sum(z[:, :, :, None] * factors.loadings[:, None, None], axis=4)
        centre = (jnp.log(model.spot)[None, None] + mixture.mean)[:, :, None] + mixture.scale[:, :, None] * shift
        scale = jnp.broadcast_to((mixture.scale * jnp.sqrt(factors.uniqueness)[:, None])[:, :, None], centre.shape)
        certain = model.mixture(option.maturity, self.size, self.depth).scale[:, :, None] == 0
        certain &= self.softness.growth == 1  # So a jump of the payoff at a certain price shows in its derivatives.
        columns = (centre, self.softness.floored(scale), jnp.broadcast_to(certain, centre.shape))
        laws = Laws(weight.reshape(groups, -1), *(column.reshape(groups, -1, assets) for column in columns))
        return laws, aliasing(factors, high - low, self.factor_nodes)

    def marginals(self, law: Laws, corr: Array) -> Marginals:
        tail, scale = reach(self.depth), law.scale
        forward, tilt = jnp.exp(law.centre + scale**2 / 2), scale[:, None] * corr * scale[None, :]
        return Marginals(law.centre, scale, -tail * scale, (tail + scale) * scale, forward, law.certain, tilt)

    def _over(self, function: Callable, laws: Laws, option: Option, assets: int) -> Tally:
        """Applies `function` to each law, in batches that fit the cache."""
        _, size, rank = self.trains.fine.chain.first.shape
        products = option.outline(assets, self.resolution).products
        numbers = products * max(2 * size * rank, assets * max(size, self.points))
        count = len(laws.weight)
        batch = max(n for n in range(1, max(1, min(count, _BLOCK // numbers)) + 1) if count % n == 0)
        stacked = jax.tree.map(lambda leaf: leaf.reshape(count // batch, batch, *leaf.shape[1:]), laws)
        batched: Callable = jax.vmap(function)
        if count * (numbers + products * assets**2) > _KEPT_BLOCKS * _BLOCK:
            batched = jax.checkpoint(batched)  # Keeps a gradient's memory to that of one batch.
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), _map(batched, stacked))

    def _price(self, option: Option, law: Laws, corr: Array, fine: NormalTrain, coarse: NormalTrain | None) -> Tally:
        marginals = self.marginals(law, corr)
        expansion = option.expand(marginals, self.resolution, self.depth)
        weights, check, aliased = self.weights(expansion, law.scale, fine, coarse)
        if len(corr) == 1:
            values = contract(fine.chain, weights)
        else:
            change = (corr - stop_gradient(corr))[self.order][:, self.order]
            values = contract_normal(fine.chain, weights, hermite.slopes(fine.envelope, weights.shape[2]), change)
        checked = None
        if coarse is not None and check is not None:
            checked = values + self.caution * (contract(coarse.chain, stop_gradient(check)) - values)
        estimate = read(expansion, values, checked, relative=isinstance(expansion.factors, Steps))
        return estimate if aliased is None else estimate.plus(Source.GRID, aliased * option.bound(marginals.forward))

    def weights(
        self, expansion: Expansion, scale: Array, fine: NormalTrain, coarse: NormalTrain | None
    ) -> tuple[Array, Array | None, Array | None]:
        """The products' weights for both trains, in the trains' order, and the error of a quadrature among them."""
        factors, order = expansion.factors, self.order
        trains = [(train.envelope, len(train.chain.first)) for train in (fine, coarse) if train is not None]
        aliased = None
        if isinstance(factors, Steps):
            columns = (a if a is None or a.shape[1] == 1 else a[:, order] for a in (factors.threshold, *factors[2:]))
            threshold, *rest = columns
            steps = Steps(threshold, factors.side, *rest)  # type: ignore[arg-type]
            weights = [hermite.step_weights(steps, scale[order], *train) for train in trains]
        else:
            if not isinstance(factors, Waves):
                raise ValueError(
                    "A normal law takes no Ramps. Have `expand` return Steps where `law.tilt` is not None."
                )
            back = jnp.argsort(order)
            line = Line.of(stop_gradient(scale)[order], *trains[0], reach(self.depth), self.points)
            points = line.points(factors._replace(side=factors.side[order]), self.points)
            values = factors.function(scale[:, None] * points[back])[:, order]
            weights = [hermite.wave_weights(values, points, line, *train) for train in trains]
            aliased = line.error.max()
        return weights[0], None if coarse is None else weights[1], aliased

    def settled(self, model: Model, option: Option) -> "NormalScheme":
        corr = stop_gradient(self.mixture(model, option).corr)
        return dataclasses.replace(self, corr=corr, trains=self.follow(corr), movable=False)

    def blunted(self) -> "NormalScheme":
        factors, fine, coarse = self.trains
        shared = len(self.corr) == 1
        return dataclasses.replace(
            self,
            depth=self.depth - _BLUNT_DEPTH,
            trains=Trains(factors, fine if coarse is None else coarse, None),
            softness=self.softness.blunted(),
            # Another ridge needs other trains.
            movable=self.movable or self.ridged,
            size=math.ceil(_BLUNT_MIXTURE * self.size) if shared else self.size,
            factor_nodes=tuple(math.ceil(_BLUNT_RULES * nodes) for nodes in self.factor_nodes),
            resolution=self._blunted_resolution(),
            points=math.ceil(_BLUNT_RULES * self.points),
        )

    def statistics(self, model: Model, contract: Option) -> Statistics:
        _, size, rank = self.trains.fine.chain.first.shape
        terms = self.size * math.prod(self.factor_nodes) * contract.outline(model.assets, self.resolution).products
        return Statistics("", rank, size, terms=terms)


def _map(function: Callable, inputs: tuple) -> Tally:
    """`lax.map` without a loop to compile where there is one item."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.lax.map(function, inputs)
    return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], inputs)))


def _with_mixture_errors(estimate: Tally, mixture: Mixture, members: Array, growth: Array, bound: Array) -> Tally:
    """Adds what the mixture leaves out of the probability and of the forwards, and its quadrature's error."""
    shares = mixture.weight[:, :, None] * jnp.exp(mixture.mean + mixture.scale**2 / 2) / growth[None, None]
    lost = jnp.maximum(jnp.abs(1 - mixture.weight.sum()), jnp.abs(1 - shares.sum(axis=(0, 1))).max())
    lost = jnp.maximum(lost - _MIXTURE_ROUND_OFF, 0) * bound
    if len(mixture.probes) == 0:
        return estimate.plus(Source.TAILS, lost)
    centred = members[0] - mixture.weight[0][:, None] * estimate.value[None]
    return estimate.plus(Source.MIXTURE, lost + jnp.abs(mixture.probes @ centred).sum(axis=0))
