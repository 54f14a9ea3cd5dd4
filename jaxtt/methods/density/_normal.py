"""The scheme for laws that are mixtures of normal ones.

The model's mixture and a quadrature over its common factors give a list of normal laws. In standard units all those
of one group are the same law, so they share a train, and spots, volatilities and maturities never touch it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import AnyArray, held, is_traced, namespace
from ..._core.batches import block, by_chunks, joined
from ..._core.kernels import fetch, kernel, send
from ..._core.loops import unless
from ..._core.plan import Estimate, Pricer
from ..._core.pytree import Pytree, replaced
from ..._core.statistics import Statistics
from ...dynamics._base import Model
from ...dynamics._laws import Mixture
from ...payoffs._option import Option
from .._common._factors import Factors, fit_factors
from .._common._mixtures import COARSE_TAIL_CUT, coarsened_size, with_mixture_errors
from .._common._regularisation import FLOOR, Regularisation
from .._common._tally import Source, Tally
from . import _hermite as hermite
from ._hermite import NormalTrain
from ._normal_kernels import NormalLaw, Shared, expand_law, expand_laws, price_laws, reach
from ._orthants import Orthants, are_orthants, orthants
from ._scheme import DensityScheme

# Only speed and memory rest on these.
_BLOCK = 1 << 19  # Numbers in the largest array of one batch of laws.
_KEPT = 1 << 22  # A derivative keeps up to this many numbers, and past that works each batch out again.
# The error estimate rests on these.
_UNMOVED = 1e-14  # Correlations this close to those of the trains are the same.
_TAILS = 3  # The tails that are cut at the tail_exponent: of the factors, the mixture and the payoff's range.
_LEAST_FACTOR_EXPONENT = 4
_ALIASES = 4  # Twice the two nearest aliases of a factor's rule, since its weights are normalised too.
_UNRESOLVED = 0.999  # No train resolves the derivatives of a pair this correlated, and two may agree by chance.
_COARSE_RULES = 0.9  # The share of the nodes of its rules that a coarsened scheme keeps.


def factor_range(factors: Factors, scale: AnyArray, tail_exponent: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The ends (groups, members, factors) of each factor's quadrature, under every asset as numeraire too."""
    xp = namespace(scale, factors.loadings)
    shifts = scale[:, :, :, None] * factors.loadings[:, None]
    bulk = reach(xp.maximum(tail_exponent - np.log(scale.shape[2]), _LEAST_FACTOR_EXPONENT))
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


class CorrelationTrains(NamedTuple):
    """Everything that depends on the correlations alone. `coarse` is None for a plain product, and once coarsened."""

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

    tail_exponent: AnyArray
    caution: AnyArray
    corr: AnyArray
    order: AnyArray
    trains: CorrelationTrains
    regularisation: Regularisation
    size: int = eqx.field(static=True)
    factor_nodes: tuple[int, ...] = eqx.field(static=True)
    points: int = eqx.field(static=True)
    movable: bool = eqx.field(static=True)
    ridged: bool = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def evaluated(self, model: Model, option: Option) -> tuple[np.ndarray, np.ndarray]:
        """The laws are few, so they are set up and summed on the host. Kernels see only batches of them."""
        with np.errstate(all="ignore"):
            return fetch(self.itemised(model, option))

    def tally(self, model: Model, option: Option) -> Tally:
        xp, mixture = namespace(model.spot), self.mixture(model, option)
        trains = self.follow(held(mixture.corr))
        weight, laws, relative = self.laws(model, option, mixture, trains.factors)
        residual = trains.factors.residual(mixture.corr)
        priced = functools.partial(price_laws, resolution=self.resolution, points=self.points)
        parts = joined(self._by_batches(priced, option, laws, residual, trains))
        members = (weight.reshape(-1, 1) * parts.value).reshape(*relative.shape, -1, option.strike.size).sum(axis=2)
        estimate = Tally(members.sum(axis=(0, 1)), xp.sum(held(weight).reshape(-1, 1, 1) * parts.errors, axis=0))
        estimate = estimate._replace(value=estimate.value * self._trust(trains, residual))

        # No error is differentiated.
        model, option, mixture, members, weight, laws = held((model, option, mixture, members, weight, laws))
        forward = model.forward(option.maturity)
        bound = option.bound(forward)
        estimate = estimate.plus(Source.TAILS, xp.sum(relative[:, :, None] * abs(members), axis=(0, 1)))
        estimate = self._with_cuts(estimate, mixture, trains, residual, bound, cut=model.assets > 1 or self.size > 1)
        if self.size > 1:
            estimate = with_mixture_errors(estimate, mixture, members, forward / model.spot, bound)
        narrowest = xp.where(laws.certain | (laws.scale <= FLOOR), laws.scale, 0).max(axis=2)
        return estimate.plus(Source.ROUND_OFF, xp.sum(weight * narrowest) * bound)

    def _with_cuts(
        self,
        estimate: Tally,
        mixture: Mixture,
        trains: CorrelationTrains,
        residual: AnyArray,
        bound: AnyArray,
        cut: bool,
    ) -> Tally:
        """Adds the error of any tails that are `cut`, and of a plain product in place of a train."""
        xp, assets = namespace(bound, residual), residual.shape[1]
        if cut:
            estimate = estimate.plus(Source.TAILS, _TAILS * xp.exp(-self.tail_exponent) * bound)
        if trains.fine.is_product and assets > 1:
            # Pinsker's inequality bounds the effect of the correlation that a plain product leaves out.
            left = xp.sqrt(xp.sum((held(residual) * (1 - np.eye(assets))[None]) ** 2, axis=(1, 2)))
            estimate = estimate.plus(Source.RANK, (mixture.weight.sum(axis=1) @ left) * bound)
        return estimate

    @staticmethod
    def _trust(trains: CorrelationTrains, residual: AnyArray) -> AnyArray:
        """1, or NaN for a coarsened train of a pair that it cannot resolve."""
        if trains.coarse is not None or trains.fine.is_product:
            return np.float64(1)
        off_diagonal = held(residual) * (1 - np.eye(residual.shape[1]))[None]
        return namespace(off_diagonal).where(abs(off_diagonal).max() > _UNRESOLVED, np.nan, 1.0)

    @property
    def shifts_with_spots(self) -> bool:
        """Whether it is one normal law of the log prices, which a spot only shifts."""
        return self.size == 1

    def mixture(self, model: Model, option: Option) -> Mixture:
        return self.regularisation.mixture(model, option.maturity, self.size, self.tail_exponent)

    def follow(self, corr: Array) -> CorrelationTrains:
        """The trains for `corr`: those stored, or if it has moved, new ones of the same shape from the same draws."""
        if not self.movable or corr.shape[1] == 1:
            return self.trains

        def rebuild() -> CorrelationTrains:
            old = self.trains
            factors = fit_factors(corr, len(self.factor_nodes), old.factors.uniqueness, ridged=self.ridged)
            ordered = factors.residual(corr)[:, self.order][:, :, self.order]

            def again(train: Any) -> Any:
                if train is None or train.is_product:
                    return train
                _, size, rank = train.chain.first.shape
                draws = hermite.draws(len(self.order), rank, size, self.seed)
                return train._replace(chain=hermite.cross_normals(ordered, train.envelope, draws, rank, size))

            return CorrelationTrains(factors, again(old.fine), again(old.coarse))

        return unless(abs(corr - self.corr).max() < _UNMOVED, self.trains, rebuild)

    def laws(
        self, model: Model, option: Option, mixture: Mixture, factors: Factors
    ) -> tuple[AnyArray, NormalLaw, AnyArray]:
        """One law for each member of the mixture and each node of the factors, with leading axes (groups, laws).

        Returns their weights, the laws, and the bound on the error of the factors' quadrature.
        """
        xp, (groups, _, assets) = namespace(*jax.tree.leaves(model)), mixture.mean.shape
        low, high = factor_range(factors, held(mixture.scale), self.tail_exponent)
        grid = np.indices(self.factor_nodes).reshape(len(self.factor_nodes), math.prod(self.factor_nodes)).T
        z = low[:, :, None] + (high - low)[:, :, None] * (grid / (np.array(self.factor_nodes) - 1))[None, None]
        density = xp.exp(-xp.sum(z**2, axis=3) / 2)
        weight = mixture.weight[:, :, None] * (density / density.sum(axis=2, keepdims=True))
        shift = xp.sum(z[:, :, :, None] * factors.loadings[:, None, None], axis=4)
        centre = (xp.log(model.spot)[None, None] + mixture.mean)[:, :, None] + mixture.scale[:, :, None] * shift
        scale = self.regularisation.floored(mixture.scale * xp.sqrt(factors.uniqueness)[:, None])
        certain = held(model).mixture(held(option.maturity), self.size, self.tail_exponent).scale == 0
        # So a jump of the payoff at a certain price shows in its derivatives.
        certain &= self.regularisation.growth == 1
        columns = (xp.broadcast_to(each, centre.shape) for each in (centre, scale[:, :, None], certain[:, :, None]))
        laws = NormalLaw(*(column.reshape(groups, -1, assets) for column in columns))
        return weight.reshape(groups, -1), laws, aliasing(factors, high - low, self.factor_nodes)

    def _by_batches(
        self, function: Callable, option: Option, laws: Any, residual: AnyArray, trains: CorrelationTrains
    ) -> list:
        """`function` of the option, a batch of laws and what they have `Shared`. A batch fits a core's cache."""
        groups, count, assets = laws.centre.shape
        _, size, rank = trains.fine.chain.first.shape
        products = option.outline(assets, self.resolution).products
        numbers = products * max(2 * size * rank, assets * max(size, self.points))
        most = block(_BLOCK) // numbers
        # One member's laws are the batch that all models can share.
        member = math.prod(self.factor_nodes)
        most = member if most / 2 < member < most else most
        batch = max(n for n in range(1, max(1, min(count, most)) + 1) if count % n == 0)
        common = option, trains[1:], (self.order, self.tail_exponent, self.caution)
        option, pair, settings = common if is_traced(laws) or groups * count == batch else send(common)

        def one(chunk: tuple[NormalLaw, AnyArray]) -> Any:
            laws, group = chunk[0], chunk[1][0] if groups > 1 else 0
            fine, coarse = pair if groups == 1 else _of_group(pair, group)
            return function(option, laws, Shared(residual[group], fine, coarse, *settings))

        large = is_traced(laws) and groups * count * (numbers + products * assets**2) > _KEPT
        rows = jax.tree.map(lambda leaf: leaf.reshape(-1, assets), laws), np.repeat(np.arange(groups), count)
        return by_chunks(jax.checkpoint(one) if large else one, rows, batch)

    def settled(self, model: Model, option: Option) -> "NormalScheme":
        corr = stop_gradient(self.mixture(model, option).corr)
        return dataclasses.replace(self, corr=corr, trains=self.follow(corr), movable=False)

    def near(self, model: Model, option: Option) -> Pricer:
        model, option = held((model, option))
        mixture = self.mixture(model, option)
        trains = self.follow(mixture.corr)
        _, laws, _ = self.laws(model, option, mixture, trains.factors)
        residual = trains.factors.residual(mixture.corr)
        products = option.outline(model.assets, self.resolution).products
        if model.assets == 1 or laws.centre.size * products * model.assets > _KEPT:
            return self

        def derivatives(option: Option, laws: NormalLaw, shared: Shared) -> Orthants | None:
            factors = expand_laws(option, laws, shared.corr, shared.tail_exponent, self.resolution)[0].factors
            return orthants(factors, laws.scale, shared.fine, shared.order) if are_orthants(factors) else None

        found = self._by_batches(derivatives, option, laws, residual, trains._replace(coarse=None))
        if found[0] is None:
            return self
        return _Near(replaced(self, trains=None), trains.factors, found, self._trust(trains, residual))

    def coarsened(self) -> "NormalScheme":
        factors, fine, coarse = self.trains
        return dataclasses.replace(
            self,
            tail_exponent=self.tail_exponent - COARSE_TAIL_CUT,
            trains=CorrelationTrains(factors, fine if coarse is None else coarse, None),
            regularisation=self.regularisation.coarsened(),
            # Another ridge needs other trains.
            movable=self.movable or self.ridged,
            size=coarsened_size(self.size, len(self.corr)),
            factor_nodes=tuple(math.ceil(_COARSE_RULES * nodes) for nodes in self.factor_nodes),
            resolution=self._coarse_resolution(),
            points=math.ceil(_COARSE_RULES * self.points),
        )

    def statistics(self, model: Model, contract: Option) -> Statistics:
        _, size, rank = self.trains.fine.chain.first.shape
        terms = self.size * math.prod(self.factor_nodes) * contract.outline(model.assets, self.resolution).products
        return Statistics("", rank, size, terms=terms)


class _Near(Pytree):
    """A scheme with its trains replaced by the derivatives of their `orthants`, in batches."""

    scheme: NormalScheme
    factors: Factors
    orthants: list[Orthants]
    trust: AnyArray

    def __call__(self, model: Model, option: Option) -> Estimate:
        scheme, factors = self.scheme, self.factors
        mixture = scheme.mixture(model, option)
        weight, laws, _ = scheme.laws(model, option, mixture, factors)
        corr = jnp.repeat(factors.residual(mixture.corr), weight.shape[1], axis=0)

        def one(law: NormalLaw, corr: Array, known: Orthants) -> Array:
            return known.price(
                expand_law(option, law, corr, scheme.tail_exponent, scheme.resolution)[0], law.scale, corr
            )

        values = jax.vmap(one)(
            jax.tree.map(lambda leaf: leaf.reshape(-1, model.assets), laws), corr, joined(self.orthants)
        )
        price = model.discount(option.maturity) * self.trust * (weight.reshape(-1) @ values)
        return Estimate(price, jnp.zeros_like(price))


@kernel()
def _of_group(trains: tuple, group: Array) -> tuple:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, group, 1), trains)
