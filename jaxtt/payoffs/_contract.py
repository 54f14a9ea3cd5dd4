"""What every contract offers to the methods."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray
from .._core.functions import REHEARSED
from .._core.parts import Part, stamped


class Contract(Part):
    """Dates, and what a path of the prices pays on them. Contracts are immutable pytrees.

    One contract may stand for several prices, such as a ladder of strikes. `Option` is the kind with one date.

    Attributes:
        dates: increasing times in years from today, (dates,).
        labels: the assets' names if an argument was a pandas object, else None.
    """

    dates: ClassVar[Any]

    _definitions: ClassVar[tuple[str, ...]] = ("cash_flows",)
    #: The fields that hold times, which theta moves together.
    _times: ClassVar[tuple[str, ...]] = ("dates",)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the price."""
        return ()

    @abc.abstractmethod
    def cash_flows(self, paths: Array) -> Array:
        """What is paid on each date, (dates, prices, batch), for the assets' prices on them, (dates, d, batch)."""

    @abc.abstractmethod
    def size(self, spots: AnyArray) -> AnyArray:
        """The natural size (batch,) at `spots` (d, batch), which sets the default absolute tolerance."""

    def bound(self, forward: AnyArray) -> AnyArray:
        """For each price, how much the mean payoff may move for each unit of probability lost in a tail."""
        return len(forward) * self._size(forward) * np.ones(math.prod(self.shape))

    def check_assets(self, assets: int) -> None:
        """Raises `ValueError` if the contract cannot be written on this many assets."""

    def _size(self, spot: AnyArray) -> AnyArray:
        return self.size(spot[:, None])[0]

    def _intrinsic(self, spot: AnyArray) -> Array:
        """What it pays, (prices,), if all its dates are today."""
        paths = jnp.broadcast_to(spot[None, :, None], (len(self.dates), len(spot), 1))
        return self.cash_flows(paths).sum(axis=0)[:, 0]

    def _padded(self, least: int = 2) -> Self:
        """On the host, with prices repeated at the end up to one of a few counts, so that contracts share kernels.

        A single price stays single, and several become at least `least`. Each field keeps its numbers in front.
        """
        return self

    def _unexpired(self) -> Self:
        """A stand-in with time left, for a kernel that must also take a contract with none."""
        return self

    def _in_order_of(self, labels: Any) -> Self:
        """Without labels, which kernels would compile anew for, and with its terms in the order of a model's."""
        return self

    def _stamped(self, assets: int) -> Self:
        """The contract as kernels take it."""
        return stamped(self, self._rehearsals(assets))

    def _rehearsals(self, assets: int) -> dict[str, Callable[[Any], Any]]:
        prices = np.ones((assets, REHEARSED))
        return {
            "cash_flows": lambda self: self.cash_flows(jnp.stack([prices] * len(self.dates))),
            "size": lambda self: self.size(jnp.asarray(prices)),
            "bound": lambda self: self.bound(jnp.ones(assets)),
            "conditions": Contract._rehearse_conditions,
        }
