"""What the schemes for an option on one date have in common."""

import abc

import numpy as np
from jax import Array

from ..._core.kernels import fetch, kernel
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from ...payoffs._option import Option
from .._common._scheme import ItemisedScheme
from .._common._tally import Tally


class DensityScheme(ItemisedScheme):
    @abc.abstractmethod
    def tally(self, model: Model, option: Option) -> Tally: ...

    def itemised(self, model: Model, option: Option) -> tuple[Array, Array]:
        positive = option.outline(model.assets, self.resolution).positive
        return self.tally(model, option).discounted(model.discount(option.maturity), positive)

    def evaluated(self, model: Model, option: Option) -> tuple[np.ndarray, np.ndarray]:
        """`itemised` for the search, on the host."""
        return fetch(_itemised(self, model, option))

    def refusal(self, model: Model, contract: Contract) -> str | None:
        return contract.lacks("expand")


@kernel()
def _itemised(scheme: DensityScheme, model: Model, option: Option) -> tuple[Array, Array]:
    return scheme.itemised(model, option)
