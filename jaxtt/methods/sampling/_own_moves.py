"""Draws whose derivatives integrate each asset's own move, given all the others.

Among hundreds of assets, each is the lowest on few draws, and only those say anything of its Greeks. Its chance of
being the lowest, given the others, says something on every draw, with about a twentieth of the variance.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import AnyArray, held
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ._draws import Draws, OnOneDate
from ._edges import derivative_only

_FEWEST_ASSETS = 12  # With fewer, the common move smooths as well for less. Only speed rests on it.


class OwnMoves(OnOneDate):
    """The first normal is the common one, which only derivatives use.

    Attributes:
        directions: for each asset, the unit vector among the normals that moves no other, (d, d).
        own: its deviation along that, (d,).
    """

    directions: AnyArray = None
    own: AnyArray = None

    @classmethod
    def if_useful(cls, draws: Draws, contract: Any) -> Draws:
        many = len(draws.log_spot) >= _FEWEST_ASSETS and draws.smooth and contract.offers("_given_others")
        sampler = draws._normal_sampler() if many else None
        return draws if sampler is None else cls(draws.log_spot, draws.discounts, True, sampler)

    @property
    def dimension(self) -> int:
        return self.sampler.dimension + 1

    def moved(self, model: Model, contract: Any) -> tuple[Draws, AnyArray]:
        draws, holds = super().moved(model, contract)
        root = draws._normal_sampler().split.root
        columns = jnp.linalg.inv(held(root))
        directions = (columns / jnp.linalg.norm(columns, axis=0, keepdims=True)).T
        return replaced(draws, directions=directions, own=jnp.sum(root * directions, axis=1)), holds

    def __call__(self, contract: Any, normals: Array, key: Array) -> tuple[Array, Array]:
        if not contract.offers("_given_others"):
            return super().__call__(contract, normals[1:], key)
        returns, common, weight = self.sampler(normals[1:])
        logs, own = self._log_spots + returns, self.own[:, None]
        drawn = logs + (common * normals[0])[None]
        each = held(contract)._given_others(held(drawn), drawn - own * (held(self.directions) @ normals), own)
        flows = contract.smoothed(*held((logs, common))) + derivative_only(each.sum(axis=1))
        return self.discounted(flows[None])[None], weight
