"""Frozen Sobol points, and sums over them whose derivatives are summed in the same loop."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.conditions import Refusal
from ..._core.derivatives import Levels, Tensors, attach, differentiate
from ..._core.limits import usual_limits
from ..._core.pytree import Pytree, replaced
from ...payoffs._contract import Contract
from ._draws import Draws
from ._net import Net, net_of
from ._normals import normal_quantile, short
from ._scrambles import FIRST, Rigour

_COPIES = 4  # Of all scrambles' derivatives, that are held at once. Only refusals rest on it.


class Points(Pytree):
    """Attributes:
    blocks: of the net, in a price. Derivatives start from as many, and take up to `most`.
    batch: the scrambles that are worked on at once.
    """

    net: Net
    seed: AnyArray
    blocks: AnyArray
    most: AnyArray
    rigour: Rigour = eqx.field(static=True)
    batch: int = eqx.field(static=True)

    @classmethod
    def of(cls, dimension: int, seed: int, rigour: Rigour, at_once: int, samples: int, most: int) -> "Points":
        block = min(at_once, max(FIRST, min(at_once, samples)) // rigour.scrambles)
        net, batch = net_of(dimension, rigour.scrambles, block, seed), min(at_once // block, rigour.scrambles)
        return cls(net, np.int64(short(seed)), np.int64(samples // net.size), np.int64(most // net.size), rigour, batch)

    def for_derivatives(self) -> "Points":
        """As many, in the scrambles that derivatives take."""
        rigour = self.rigour.for_derivatives()
        net = jax.tree.map(lambda each: each[:, : rigour.scrambles], self.net)
        longer = self.rigour.scrambles // rigour.scrambles
        return replaced(self, net=net, rigour=rigour, blocks=longer * self.blocks, most=longer * self.most)

    def over_blocks(self, function: Callable[[Array, Array], Any], start: AnyArray, stop: AnyArray) -> Any:
        """For each scramble, the sum of a `function` of a block's normals and a key."""

        def scramble(row: tuple[Net, Array]) -> Any:
            net = jax.tree.map(lambda each: each[:, None], row[0])

            @functools.partial(jax.jit, inline=True)
            def block(number: AnyArray) -> Any:
                return function(normal_quantile(net.block(number)[:, 0]), jax.random.fold_in(row[1], number))

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, self.blocks))
            return jax.lax.fori_loop(start, stop, lambda at, sums: jax.tree.map(jnp.add, sums, block(at)), zeros)

        nets = jax.tree.map(lambda each: each.swapaxes(0, 1), self.net)
        keys = jax.random.split(jax.random.key(self.seed), self.rigour.scrambles)
        return jax.lax.map(scramble, (nets, keys), batch_size=min(self.batch, len(keys)))

    def sums(self, draws: Draws, contract: Contract, start: AnyArray, stop: AnyArray) -> tuple[Array, Array]:
        """Of the blocks' mean values, (scrambles, versions, prices), and of their mean weights, (scrambles,)."""
        leaves, structure = jax.tree.flatten((draws, contract))

        def compute(levels: Levels, fixed: tuple, leaves: list) -> Tensors:
            def mean(part: int, normals: Array, key: Array, leaves: list) -> Tensors:
                draws, contract = jax.tree.unflatten(structure, leaves)
                values, weight = means_of(draws.apart()[part] if levels else draws, contract, normals, key)
                return [values.reshape(-1)], weight

            def tensors(normals: Array, key: Array) -> Tensors:
                parts = range(len(draws.apart()) if levels else 1)
                found = [differentiate(functools.partial(mean, part, normals, key), levels, leaves) for part in parts]
                return list(map(jnp.concatenate, zip(*(each[0] for each in found), strict=True))), found[0][1]

            rows = self.rigour.scrambles * draws.versions * math.prod(contract.shape)
            require_memory(rows * math.prod(sum(np.size(leaves[place]) for place in level) for level in levels))
            points, start, stop = fixed
            sums, weights = points.over_blocks(tensors, start, stop)
            return [each.reshape(-1, *each.shape[2:]) for each in sums], weights

        (sums,), weights = attach(compute, (self, start, stop), leaves)
        return sums.reshape(self.rigour.scrambles, draws.versions, -1), weights


def means_of(draws: Draws, contract: Contract, normals: Array, key: Array) -> tuple[Array, Array]:
    """Of the weighted values, (versions, prices), and of the weights."""
    values, weight = draws(contract, normals, key)
    return jnp.mean(values * jnp.reshape(weight, (1, 1, -1)), axis=2), jnp.mean(weight)


def require_memory(numbers: int) -> None:
    if (needed := 8.0 * _COPIES * numbers) > usual_limits().memory:
        raise Refusal(
            f"These derivatives need {needed / 1e9:.1f} GB from sampling. Take them for fewer strikes at a time, or "
            "differentiate only in the fields that you need."
        )
