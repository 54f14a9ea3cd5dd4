"""Prices a batch of normal laws that share a train, in three kernels.

The first knows the payoff, the second the trains, and the third the strikes. None knows the model. So a new problem
compiles only the part that is new.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import AnyArray, namespace
from ..._core.kernels import kernel
from ...payoffs._expansion import Expansion, Marginals, Ramps, Resolution, Steps, Waves
from ...payoffs._option import Option
from ...tt._contraction import contract
from .._common._coordinate_map import Sampled
from .._common._tally import Source, Tally, read
from . import _hermite as hermite
from ._correlation_greeks import contract_normal
from ._hermite import Line, NormalTrain

Factors = TypeVar("Factors", bound=Steps | Waves | Sampled)

# Only speed rests on these. From this many products on, their number is raised to one more than a multiple of this,
# which is what a quadrature with one more product for the whole law has.
_PADDED_FROM, _PADDED_TO = 16, 8


def reach(tail_exponent: AnyArray) -> AnyArray:
    """How many standard deviations leave a normal tail of about exp(-tail_exponent)."""
    xp = namespace(tail_exponent)
    return xp.sqrt(2 * tail_exponent - xp.log(4 * np.pi * tail_exponent))


class NormalLaw(NamedTuple):
    """A normal law of the log prices, or with leading axes several."""

    centre: AnyArray
    scale: AnyArray
    certain: AnyArray

    def marginals(self, corr: Array, tail_exponent: Array) -> Marginals:
        tail, scale = reach(tail_exponent), self.scale
        forward, tilt = jnp.exp(self.centre + scale**2 / 2), scale[:, None] * corr * scale[None, :]
        return Marginals(self.centre, scale, -tail * scale, (tail + scale) * scale, forward, self.certain, tilt)


class Shared(NamedTuple):
    """What the laws of a batch have in common. The trains are stacks of one; `NormalScheme` describes the rest."""

    corr: AnyArray
    fine: NormalTrain
    coarse: NormalTrain | None
    order: AnyArray
    tail_exponent: AnyArray
    caution: AnyArray


def price_laws(option: Option, laws: NormalLaw, shared: Shared, resolution: Resolution, points: int) -> Tally:
    """With a leading axis over the `laws`."""
    expansion, bound = expand_laws(option, laws, shared.corr, shared.tail_exponent, resolution)
    return price_expansions(expansion, bound, laws.scale, shared, points)


def price_expansions(expansion: Expansion, bound: Array, scale: Array, shared: Shared, points: int) -> Tally:
    """Of laws with these scales."""
    expectations = _expect(expansion.factors, scale, shared, points)
    return _read(expansion._replace(factors=None), expectations, bound)  # type: ignore[arg-type]


def expand_law(
    option: Option, law: NormalLaw, corr: Array, tail_exponent: Array, resolution: Resolution
) -> tuple[Expansion, Array]:
    """The payoff's expansion, and its bound."""
    marginals = law.marginals(corr, tail_exponent)
    expansion = option.expand(marginals, resolution, tail_exponent)
    return expansion._replace(factors=padded_factors(expansion.factors)), option.bound(marginals.forward)


@kernel(4)
def expand_laws(
    option: Option, laws: NormalLaw, corr: Array, tail_exponent: Array, resolution: Resolution
) -> tuple[Expansion, Array]:
    found = jax.vmap(lambda law: expand_law(option, law, corr, tail_exponent, resolution))(laws)
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), found)  # A weak type would split the next kernel's cache.


def padded_factors(factors: Steps | Ramps | Waves) -> Steps | Waves:
    if not isinstance(factors, Steps | Waves):
        raise ValueError("A normal law takes no Ramps. Have `expand` return Steps where `law.tilt` is not None.")
    products = len(factors[0])
    spare = (1 - products) % _PADDED_TO if products >= _PADDED_FROM else 0

    def pad(leaf: Array) -> Array:
        return jnp.pad(leaf, ((0, spare), (0, 0))) if spare and np.ndim(leaf) == 2 and len(leaf) > 1 else leaf

    return jax.tree.map(pad, factors)


class _Expectations(NamedTuple):
    """Of each product: from the finer train, and as far off as its error. `aliased` is the error of the waves' rule."""

    values: Array
    checked: Array | None
    aliased: Array | None


@kernel(3, shared=True)
def _expect(factors: Steps | Waves | Sampled, scale: Array, shared: Shared, points: int) -> _Expectations:
    fine, coarse = jax.tree.map(lambda leaf: leaf[0], (shared.fine, shared.coarse))
    order = shared.order
    change = (shared.corr - stop_gradient(shared.corr))[order][:, order]
    derivative_matrices = hermite.derivative_matrices(fine.envelope, len(fine.chain.first))

    def one(factors: Steps | Waves | Sampled, scale: Array) -> _Expectations:
        trains = [fine] if coarse is None else [fine, coarse]
        (own, *check), aliased = weights(factors, scale, trains, order, shared.tail_exponent, points)
        values = (
            contract(fine.chain, own)
            if len(order) == 1
            else contract_normal(fine.chain, own, derivative_matrices, change)
        )
        if not check:
            return _Expectations(values, None, aliased)
        plain = stop_gradient(values)
        return _Expectations(values, plain + shared.caution * (contract(coarse.chain, *check) - plain), aliased)

    return jax.vmap(one)(factors, scale)


def weights(
    factors: Steps | Waves | Sampled,
    scale: Array,
    trains: list[NormalTrain],
    order: Array,
    tail_exponent: Array,
    points: int,
) -> tuple[list[Array], Array | None]:
    """The products' weights for each train, in its order, and the error of a quadrature among them.

    Only the first train's are differentiated.
    """
    bases = [(train.envelope, len(train.chain.first)) for train in trains]
    scale = scale[order]
    factors = in_order(factors, order)
    if isinstance(factors, Steps):
        return _for_each(hermite.step_weights, (factors, scale), bases), None
    if isinstance(factors, Sampled):  # Its rule's error is found by a second one.
        return _for_each(hermite.sampled_weights, (factors,), bases), jnp.zeros(())
    line = Line.of(stop_gradient(scale), *bases[0], reach(tail_exponent), points)
    nodes = line.points(factors, points)
    return _for_each(hermite.wave_weights, (factors.at(scale[:, None] * nodes), nodes, line), bases), line.error.max()


def in_order(factors: Factors, order: Array) -> Factors:
    return jax.tree.map(lambda leaf: leaf[..., order] if np.shape(leaf)[-1:] == order.shape else leaf, factors)


def _for_each(function: Callable[..., Array], arguments: tuple, bases: list[tuple[Array, int]]) -> list[Array]:
    return [function(*(stop_gradient(arguments) if later else arguments), *basis) for later, basis in enumerate(bases)]


@kernel()
def _read(expansion: Expansion, expectations: _Expectations, bound: Array) -> Tally:
    def one(expansion: Expansion, expectations: _Expectations, bound: Array) -> Tally:
        values, checked, aliased = expectations
        tally = read(expansion, values, checked, relative=aliased is None)
        return tally if aliased is None else tally.plus(Source.GRID, aliased * bound)

    return jax.vmap(one)(expansion, expectations, bound)
