"""What the schemes for an option on one date have in common."""

import abc

import numpy as np
from jax import Array

from ..._core.arrays import held, namespace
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
        value, errors = self.tally(model, option)
        discount = model.discount(option.maturity)
        if option.outline(model.assets, self.resolution).positive:  # Only the value is raised to 0, not its slope.
            value = value - held(namespace(value).minimum(value, 0))
        return discount * value, held(discount) * errors

    def evaluated(self, model: Model, option: Option) -> tuple[np.ndarray, np.ndarray]:
        """`itemised` for the search, on the host."""
        return fetch(_itemised(self, model, option))

    def refusal(self, model: Model, contract: Contract) -> str | None:
        return contract.lacks("expand")


@kernel()
def _itemised(scheme: DensityScheme, model: Model, option: Option) -> tuple[Array, Array]:
    return scheme.itemised(model, option)
