"""The scheme for laws that are mixtures of normal ones.

The model's mixture and a quadrature over its common factors give a list of normal laws. In standard units all those
of one group are the same law, so they share a train, and spots, volatilities and maturities never touch it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._arrays import AnyArray, namespace
from ...dynamics._base import ConditionallyNormal, Mixture, Model
from ...payoffs._base import Option
from ...payoffs._expansion import Expansion, Marginals, Resolution, Steps, Waves
from . import _hermite as hermite
from ._contraction import contract, contract_normal
from ._factors import Factors, fit_factors
from ._hermite import Line, NormalTrain
from ._scheme import EPSILON, Estimate, Scheme, Source, read

FLOOR = 1e-12  # The least standard deviation. A certain asset is priced as one this narrow.
_BLOCK = 1 << 18  # Numbers in the largest array of one batch of laws: about what a core's cache holds.


def reach(depth: AnyArray) -> AnyArray:
    """How many standard deviations leave a normal tail of about exp(-depth)."""
    xp = namespace(depth)
    return xp.sqrt(2 * depth - xp.log(4 * np.pi * depth))


def factor_range(factors: Factors, scale: AnyArray, depth: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The ends (groups, members, factors) of each factor's quadrature, under every asset as numeraire too."""
    xp = namespace(scale, factors.loadings)
    shifts = scale[:, :, :, None] * factors.loadings[:, None]
    bulk = reach(xp.maximum(depth - np.log(scale.shape[2]), 4))
    return xp.minimum(shifts.min(axis=2), 0) - bulk, xp.maximum(shifts.max(axis=2), 0) + bulk


def aliasing(factors: Factors, length: AnyArray, nodes: tuple[int, ...]) -> AnyArray:
    """A bound on the factor quadrature's relative error for any payoff that is never negative, (groups, members).

    Given the assets, a factor is normal with variance `blur`. The trapezoid rule multiplies their density by its
    own value for the integral of that normal law.
    """
    xp = namespace(length)
    step = length / (np.array(nodes, float) - 1)[None, None]
    decay = xp.exp(-2 * np.pi**2 * factors.blur[:, None] / step**2)
    return xp.sum(4 * decay / xp.maximum(1 - decay, 1e-100), axis=2)


class Laws(NamedTuple):
    """Normal laws of the log prices, with leading axes (groups, laws)."""

    weight: Array
    centre: Array
    scale: Array
    certain: Array


class Trains(NamedTuple):
    """Everything that depends on the correlations alone. `coarse` is None where `fine` is a plain product."""

    factors: Factors
    fine: NormalTrain
    coarse: NormalTrain | None


class NormalScheme(Scheme):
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
    size: int = eqx.field(static=True)
    factor_nodes: tuple[int, ...] = eqx.field(static=True)
    resolution: Resolution = eqx.field(static=True)
    points: int = eqx.field(static=True)
    movable: bool = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def __call__(self, model: Model, option: Option) -> Estimate:
        assert isinstance(model, ConditionallyNormal)
        mixture = model._mixture(option.maturity, self.size, self.depth)
        trains = self.follow(stop_gradient(mixture.corr))
        laws, relative = self.laws(model, mixture, trains.factors)
        residual = trains.factors.residual(mixture.corr)

        def group(inputs: tuple) -> Estimate:
            laws, *shared = inputs
            return self._over(lambda law: self._price(option, law, *shared), laws, option, model.assets)

        parts = _map(group, (laws, residual, trains.fine, trains.coarse))
        members = (laws.weight[:, :, None] * parts.value).reshape(*relative.shape, -1, option.strike.size).sum(axis=2)
        value = members.sum(axis=(0, 1))
        estimate = Estimate(value, jnp.sum(stop_gradient(laws.weight)[:, :, None, None] * parts.errors, axis=(0, 1)))

        growth = model._growth(option.maturity)
        bound = option._bound(model.spot * jnp.exp(growth))
        estimate = estimate.plus(Source.TAILS, jnp.sum(relative[:, :, None] * jnp.abs(members), axis=(0, 1)))
        if model.assets > 1 or self.size > 1:
            estimate = estimate.plus(Source.TAILS, 3 * jnp.exp(-self.depth) * bound)
        if self.size > 1:
            estimate = _with_mixture_errors(estimate, mixture, members, growth, bound)
        if trains.coarse is None and model.assets > 1:
            # Pinsker's inequality bounds the effect of the correlation that a plain product leaves out.
            left = jnp.sqrt(jnp.sum((residual * (1 - np.eye(model.assets))[None]) ** 2, axis=(1, 2)))
            estimate = estimate.plus(Source.RANK, (mixture.weight.sum(axis=1) @ left) * bound)
        floored = jnp.sum(laws.weight * jnp.any(laws.scale <= FLOOR, axis=2))
        return estimate.plus(Source.ROUND_OFF, floored * FLOOR * bound)

    def follow(self, corr: Array) -> Trains:
        """The trains for `corr`: those stored, or if it has moved, new ones of the same shape from the same draws."""
        if not self.movable or corr.shape[1] == 1:
            return self.trains

        def rebuild() -> Trains:
            old = self.trains
            factors = fit_factors(corr, len(self.factor_nodes), old.factors.uniqueness)
            ordered = factors.residual(corr)[:, self.order][:, :, self.order]

            def again(train: NormalTrain) -> NormalTrain:
                _, size, rank = train.chain.first.shape
                draws = hermite.draws(len(self.order), rank, size, self.seed)
                return train._replace(chain=hermite.cross_normals(ordered, train.envelope, draws, rank, size))

            if old.coarse is None:
                return old._replace(factors=factors)
            return Trains(factors, again(old.fine), again(old.coarse))

        return jax.lax.cond(jnp.max(jnp.abs(corr - self.corr)) < 1e-14, lambda: self.trains, rebuild)

    def laws(self, model: Model, mixture: Mixture, factors: Factors) -> tuple[Laws, Array]:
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
        centre, scale = centre.reshape(groups, -1, assets), scale.reshape(groups, -1, assets)
        laws = Laws(weight.reshape(groups, -1), centre, jnp.where(scale > FLOOR, scale, FLOOR), scale == 0)
        return laws, aliasing(factors, high - low, self.factor_nodes)

    def marginals(self, law: Laws, corr: Array) -> Marginals:
        tail, scale = reach(self.depth), law.scale
        forward, tilt = jnp.exp(law.centre + scale**2 / 2), scale[:, None] * corr * scale[None, :]
        return Marginals(law.centre, scale, -tail * scale, (tail + scale) * scale, forward, law.certain, tilt)

    def _over(self, function: Callable, laws: Laws, option: Option, assets: int) -> Estimate:
        """Applies `function` to each law, in batches that fit the cache."""
        _, size, rank = self.trains.fine.chain.first.shape
        products = option._products(assets, self.resolution)
        numbers = products * max(2 * size * rank, assets * max(size, self.points))
        count = len(laws.weight)
        batch = max(n for n in range(1, max(1, min(count, _BLOCK // numbers)) + 1) if count % n == 0)
        stacked = jax.tree.map(lambda leaf: leaf.reshape(count // batch, batch, *leaf.shape[1:]), laws)
        batched: Callable = jax.vmap(function)
        if count * (numbers + products * assets**2) > 16 * _BLOCK:
            batched = jax.checkpoint(batched)  # Keeps a gradient's memory to that of one batch.
        return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), _map(batched, stacked))

    def _price(self, option: Option, law: Laws, corr: Array, fine: NormalTrain, coarse: NormalTrain | None) -> Estimate:
        marginals = self.marginals(law, corr)
        expansion = option._expand(marginals, self.resolution, self.depth)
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
        return estimate if aliased is None else estimate.plus(Source.GRID, aliased * option._bound(marginals.forward))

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
            assert isinstance(factors, Waves)
            back = jnp.argsort(order)
            line = Line.of(stop_gradient(scale)[order], *trains[0], reach(self.depth), self.points)
            points = line.points(factors._replace(side=factors.side[order]), self.points)
            values = factors.function(scale[:, None] * points[back])[:, order]
            weights = [hermite.wave_weights(values, points, line, *train) for train in trains]
            aliased = line.error.max()
        return weights[0], None if coarse is None else weights[1], aliased

    def settled(self, model: Model, option: Option) -> "NormalScheme":
        assert isinstance(model, ConditionallyNormal)
        corr = stop_gradient(model._mixture(option.maturity, self.size, self.depth).corr)
        return dataclasses.replace(self, corr=corr, trains=self.follow(corr), movable=False)

    def blunted(self) -> "NormalScheme":
        factors, fine, coarse = self.trains
        shared = len(self.corr) == 1
        return dataclasses.replace(
            self,
            depth=self.depth - 1,
            trains=Trains(factors, fine if coarse is None else coarse, coarse),
            size=math.ceil(0.8 * self.size) if shared else self.size,
            factor_nodes=tuple(math.ceil(0.9 * nodes) for nodes in self.factor_nodes),
            resolution=self.resolution._replace(nodes=math.ceil(0.8 * self.resolution.nodes)),
            points=math.ceil(0.9 * self.points),
        )


def _map(function: Callable, inputs: tuple) -> Estimate:
    """`lax.map` without a loop to compile where there is one item."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.lax.map(function, inputs)
    return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], inputs)))


def _with_mixture_errors(estimate: Estimate, mixture: Mixture, members: Array, growth: Array, bound: Array) -> Estimate:
    """Adds what the mixture leaves out of the probability and of the forwards, and its quadrature's error."""
    shares = mixture.weight[:, :, None] * jnp.exp(mixture.mean + mixture.scale**2 / 2 - growth[None, None])
    lost = jnp.maximum(jnp.abs(1 - mixture.weight.sum()), jnp.abs(1 - shares.sum(axis=(0, 1))).max())
    lost = jnp.maximum(lost - 16 * EPSILON, 0) * bound
    if len(mixture.probes) == 0:
        return estimate.plus(Source.TAILS, lost)
    centred = members[0] - mixture.weight[0][:, None] * estimate.value[None]
    return estimate.plus(Source.MIXTURE, lost + jnp.abs(mixture.probes @ centred).sum(axis=0))
