"""A discretisation that prices, and estimates its error from each source."""

import abc
import math
from typing import Any

import equinox as eqx
from jax import Array

from ..._core.plan import Estimate, Scheme
from ...dynamics._base import Model
from ...payoffs._expansion import Resolution

_COARSE_NODES = 0.8  # The error of derivatives rests on this: the share of the payoff's nodes in a coarsened scheme.


class ItemisedScheme(Scheme):
    resolution: Resolution = eqx.field(static=True)

    @abc.abstractmethod
    def itemised(self, model: Model, contract: Any) -> tuple[Array, Array]:
        """Discounted prices (prices,) and their errors (sources, prices)."""

    def __call__(self, model: Model, contract: Any) -> Estimate:
        price, errors = self.itemised(model, contract)
        return Estimate(price, errors.sum(axis=0))

    def _coarse_resolution(self) -> Resolution:
        return self.resolution._replace(nodes=math.ceil(_COARSE_NODES * self.resolution.nodes))
