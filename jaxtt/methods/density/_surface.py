"""The price as a tensor train in the spots, for very many scenarios.

With the payoff's products frozen, a spot only shifts its own asset's weights. So the price on a Chebyshev grid of
log spots is a long sum of trains. A random sketch rounds that sum to one train of low rank, without forming it
(Al Daas et al., 2023), and a scenario then costs a few small matrix products.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import chebyshev
from ..._core.arrays import round_up
from ..._core.kernels import kernel
from ...dynamics._base import Model
from ...payoffs._option import Option
from ...tt._contraction import Chain, contract
from ...tt._rounding import round_sum
from ._normal import NormalScheme
from ._normal_kernels import NormalLaw, weights

_BULK = 8  # Only speed rests on this: the widths that the payoff's nodes span, which grow with the scenarios' reach.


class Surface(NamedTuple):
    """The price at log(spot / model.spot) = x is chain(x / reach) + level + slope·exp(x), for |x| ≤ reach."""

    chain: Chain
    level: Array
    slope: Array
    reach: Array

    def __call__(self, moves: Array) -> Array:
        weights = chebyshev.polynomials((moves / self.reach[None]).T, len(self.chain.first))
        return contract(self.chain, jnp.moveaxis(weights, 0, 2)) + self.level + jnp.exp(moves) @ self.slope


def tabulate(
    scheme: NormalScheme,
    model: Model,
    option: Option,
    reach: np.ndarray,
    size: int,
    seed: int,
) -> tuple[Surface, np.ndarray]:
    """The surface for one strike, of `size` points and rank, and the order in which it takes the assets."""
    order, mixture = np.asarray(scheme.order), model.mixture(option.maturity, scheme.size, scheme.tail_exponent)
    widths = mixture.scale.max(axis=(0, 1)) * np.sqrt(np.asarray(scheme.trains.factors.uniqueness)[0])
    nodes = scheme.resolution.nodes
    wider = nodes if nodes == 1 else int(np.ceil(nodes * round_up(_BULK - 1 + np.max(reach / widths)) / _BULK))
    scheme = dataclasses.replace(scheme, resolution=scheme.resolution._replace(nodes=wider))
    sketch = np.random.default_rng([seed, size]).standard_normal((model.assets, size, size, size)) / size
    return _tabulate(scheme, model, option, reach, sketch), order


@kernel()
def _tabulate(scheme: NormalScheme, model: Model, option: Option, reach: Array, sketch: Array) -> Surface:
    assets, _, points, _ = sketch.shape
    positions, to_series = chebyshev.grid(points)
    mixture = scheme.mixture(model, option)
    odds, laws, _ = scheme.laws(model, option, mixture, scheme.trains.factors)
    corr = scheme.trains.factors.residual(mixture.corr)[0]
    train = jax.tree.map(lambda leaf: leaf[0], scheme.trains.fine)
    discount = model.discount(option.maturity)

    def separate(odds: Array, law: NormalLaw) -> tuple[Array, ...]:
        """One law's coefficient and weights for each product, and its part that is linear in the spots."""
        base = law.marginals(corr, scheme.tail_exponent)
        wide = base._replace(lower=base.lower - reach, upper=base.upper + reach, width=base.width + reach / 2)

        def constant(growth: Array) -> Array:
            moved = wide._replace(forward=wide.forward * growth)
            return jnp.sum(option.expand(moved, scheme.resolution, scheme.tail_exponent).constant)

        expansion = option.expand(wide, scheme.resolution, scheme.tail_exponent)

        def shifted(position: Array) -> Array:
            moved = expansion.factors.shifted(position * reach)  # type: ignore[union-attr]
            return weights(moved, law.scale, [train], scheme.order, scheme.tail_exponent, scheme.points)[0][0]

        table = jax.vmap(shifted, out_axes=2)(jnp.asarray(positions))
        value = jax.linear_transpose(lambda v: expansion.weights[0] @ expansion.samples(v), table[0, :, 0, 0])
        level, slope = jax.value_and_grad(constant)(jnp.ones(assets))
        scale = discount * odds
        return scale * value(jnp.ones((), complex))[0], table, scale * (level - slope.sum()), scale * slope

    coefficients, table, level, slope = jax.vmap(separate)(*jax.tree.map(lambda leaf: leaf[0], (odds, laws)))
    table = jnp.moveaxis(table, 1, 0).reshape(assets, -1, *table.shape[3:])
    first, middle, last = round_sum(train.chain, coefficients.reshape(-1), table, sketch)
    chain = Chain(to_series @ first, jnp.einsum("ma,kras->krms", to_series, middle), last @ to_series.T)
    return Surface(chain, level.sum(), slope.sum(axis=0)[scheme.order], reach[scheme.order])
