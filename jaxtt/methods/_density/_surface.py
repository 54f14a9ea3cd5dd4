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

from ... import _chebyshev as chebyshev
from ..._arrays import round_up
from ...dynamics._base import ConditionallyNormal
from ...payoffs._base import Option
from ...payoffs._expansion import Steps
from ...tt._matrix import matmul
from ...tt._sweep import Chain
from ._contraction import contract
from ._normal import Laws, NormalScheme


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
    model: ConditionallyNormal,
    option: Option,
    reach: np.ndarray,
    size: int,
    seed: int,
) -> tuple[Surface, np.ndarray]:
    """The surface for one strike, of `size` points and rank, and the order in which it takes the assets."""
    order, mixture = np.asarray(scheme.order), model._mixture(option.maturity, scheme.size, scheme.depth)
    widths = mixture.scale.max(axis=(0, 1)) * np.sqrt(np.asarray(scheme.trains.factors.uniqueness)[0])
    nodes = scheme.resolution.nodes
    wider = nodes if nodes == 1 else int(np.ceil(nodes * round_up(7 + np.max(reach / widths)) / 8))
    scheme = dataclasses.replace(scheme, resolution=scheme.resolution._replace(nodes=wider))
    sketch = np.random.default_rng([seed, size]).standard_normal((model.assets, size, size, size)) / size
    return _tabulate(scheme, model, option, reach, sketch), order


@jax.jit
def _tabulate(scheme: NormalScheme, model: ConditionallyNormal, option: Option, reach: Array, sketch: Array) -> Surface:
    assets, _, points, _ = sketch.shape
    positions, to_series = chebyshev.grid(points)
    mixture = model._mixture(option.maturity, scheme.size, scheme.depth)
    laws, _ = scheme.laws(model, mixture, scheme.trains.factors)
    corr = scheme.trains.factors.residual(mixture.corr)[0]
    train = jax.tree.map(lambda leaf: leaf[0], scheme.trains.fine)
    discount = jnp.exp(-model.rate * option.maturity)

    def separate(law: Laws) -> tuple[Array, ...]:
        """One law's coefficient and weights for each product, and its part that is linear in the spots."""
        base = scheme.marginals(law, corr)
        wide = base._replace(lower=base.lower - reach, upper=base.upper + reach, width=base.width + reach / 2)

        def constant(growth: Array) -> Array:
            moved = wide._replace(forward=wide.forward * growth)
            return option._expand(moved, scheme.resolution, scheme.depth).constant[0]

        expansion = option._expand(wide, scheme.resolution, scheme.depth)
        factors = expansion.factors

        def shifted(position: Array) -> Array:
            move = position * reach
            if isinstance(factors, Steps):
                moved = factors._replace(threshold=factors.threshold - move[None])
            else:
                moved = factors._replace(function=lambda x: factors.function(x + move[:, None]))  # type: ignore[union-attr, call-arg, assignment]
            return scheme.weights(expansion._replace(factors=moved), law.scale, train, None)[0]

        weights = jax.vmap(shifted, out_axes=2)(jnp.asarray(positions))
        value = jax.linear_transpose(lambda v: expansion.weights[0] @ expansion.gather(v), weights[0, :, 0, 0])
        level, slope = jax.value_and_grad(constant)(jnp.ones(assets))
        scale = discount * law.weight
        return scale * value(jnp.ones((), complex))[0], weights, scale * (level - slope.sum()), scale * slope

    coefficients, weights, level, slope = jax.vmap(separate)(jax.tree.map(lambda leaf: leaf[0], laws))
    weights = jnp.moveaxis(weights, 1, 0).reshape(assets, -1, *weights.shape[3:])
    first, middle, last = _round_sum(train.chain, coefficients.reshape(-1), weights, sketch)
    chain = Chain(to_series @ first, jnp.einsum("ma,kras->krms", to_series, middle), last @ to_series.T)
    return Surface(chain, level.sum(), slope.sum(axis=0)[scheme.order], reach[scheme.order])


def _round_sum(chain: Chain, coefficients: Array, weights: Array, sketch: Array) -> Chain:
    """Rounds Re Σ_t coefficients_t Π_k (core_k · weights[k, t, x_k]) to the rank of `sketch`, as a train in x."""
    _, products, points, size = weights.shape
    rank = sketch.shape[1]

    def through(state: Array, core: Array, weight: Array) -> Array:
        """From (products, rank, bond) to (products, rank, points, next bond), along a core (bond, size, next bond)."""
        opened = matmul(weight, core.transpose(1, 0, 2).reshape(size, -1)).reshape(products, points, len(core), -1)
        return jax.vmap(matmul)(state, opened.transpose(0, 2, 1, 3).reshape(products, len(core), -1)).reshape(
            products, rank, points, -1
        )

    def project(block: Array, basis: Array) -> Array:
        flat = block.reshape(products, len(basis), -1)
        return jnp.swapaxes(matmul(jnp.swapaxes(flat, 1, 2), basis), 1, 2)

    def backward(right: Array, site: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        core, weight, random = site
        return project(through(right, core.transpose(2, 1, 0), weight), random.reshape(-1, rank)), right

    ends = matmul(weights[-1], chain.last.T)
    right, rights = jax.lax.scan(
        backward, project(ends, sketch[-1, 0]), (chain.middle, weights[1:-1], sketch[1:-1]), reverse=True
    )

    def compress(block: Array, right: Array) -> tuple[Array, Array]:
        rows = jnp.swapaxes(block.reshape(products, -1, block.shape[-1]), 0, 1).reshape(-1, products * block.shape[-1])
        columns = jnp.swapaxes(right, 1, 2).reshape(-1, rank)
        basis = jnp.linalg.qr(rows.real @ columns.real - rows.imag @ columns.imag)[0]
        basis = jnp.pad(basis, ((0, 0), (0, rank - basis.shape[1])))
        return project(block, basis), basis

    def forward(left: Array, site: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        core, weight, right = site
        left, basis = compress(through(left, core, weight), right)
        return left, basis.reshape(rank, points, rank)

    left, first = compress(coefficients[:, None, None] * matmul(weights[0], chain.first), right)
    left, middle = jax.lax.scan(forward, left, (chain.middle, weights[1:-1], rights))
    last = jnp.einsum("tab,txb->ax", left.real, ends.real) - jnp.einsum("tab,txb->ax", left.imag, ends.imag)
    return Chain(first, middle, last)
