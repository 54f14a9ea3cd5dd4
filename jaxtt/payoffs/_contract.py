"""What every contract offers to the methods."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray
from .._core.functions import TRACE_SIZE
from .._core.jumps import may_jump
from .._core.parts import Part, fingerprinted, optional


class Valuer(Protocol):
    """Values other contracts under a solution's model and method, to the tolerance of its details."""

    @property
    def labels(self) -> Any:
        """The assets' names, as the caller gave them."""

    def price(self, contract: "Contract") -> np.ndarray: ...

    def gradient(self, contract: "Contract", field: str) -> np.ndarray:
        """The derivative of a single price in one of the contract's fields."""


class Contract(Part):
    """Dates, and what a path of the prices pays on them. Contracts are immutable pytrees.

    One contract may stand for several prices, such as a ladder of strikes. `Option` is the kind with one date.

    Attributes:
        dates: increasing times in years from today, (dates,).
        labels: the assets' names if an argument had labels, else None.
    """

    dates: ClassVar[Any]

    _definitions: ClassVar[tuple[str, ...]] = ("cash_flows",)
    #: The fields that hold times, which theta moves together.
    _times: ClassVar[tuple[str, ...]] = ("dates",)
    #: A low guess at the price, as a share of the size. Only a search's first step rests on it.
    _usual_price: ClassVar[float] = 0.05

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the price."""
        return ()

    @property
    def observed(self) -> AnyArray:
        """The times at which it reads the prices, in any order. By default they are the dates."""
        return self.dates

    @property
    def payments(self) -> AnyArray:
        """The times at which it pays. By default they are the dates."""
        return self.dates

    @property
    def _has_right(self) -> bool:
        """Whether one side may end it early. `cash_flows` are then those where nobody does; only `legs` tell all."""
        return False

    @abc.abstractmethod
    def cash_flows(self, paths: Array) -> Array:
        """What is paid, (payments, prices, batch), for the assets' prices as observed, (observed, d, batch)."""

    @optional
    def smoothed_flows(self, log_paths: Array, loadings: Array, normal: Array) -> Array:
        """Like `cash_flows`, averaged over a further move of all log prices by `loadings` times one standard normal.

        The `loadings` (observed, batch) are not negative. A contract that integrates only a part of that move exactly
        may use the `normal` (batch,) for the rest.
        """
        raise NotImplementedError

    @optional
    def legs(self, assets: int) -> tuple[Any, ...]:
        """Its `Schedule`s and `Average`s, whose values add up to its own. It runs on the host and in kernels."""
        raise NotImplementedError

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

    def _moneyness(self, forward: np.ndarray) -> np.ndarray:
        """On the host, its strikes and barriers as shares of each asset's `forward` at its end, (levels, d)."""
        return np.zeros((0, len(forward)))

    def _is_continuous(self, assets: int, smoothed: bool) -> bool:
        """Whether its flows surely never jump, as they are or once `smoothed`."""
        if self.offers("_never_jumps"):
            return self._never_jumps(assets, smoothed)
        return not may_jump(type(self).cash_flows, self, np.ones((len(self.observed), assets, TRACE_SIZE)))

    @optional
    def _never_jumps(self, assets: int, smoothed: bool) -> bool:
        """`_is_continuous`, for a contract that knows."""
        raise NotImplementedError

    def _users_payoff(self) -> "Contract | None":
        """Itself or the option within it, if that does not know whether it jumps; else None."""
        return None if self.offers("_never_jumps") else self

    def _intrinsic(self, model: Any) -> Array:
        """Its value, (prices,), if all that it observes is today's spots."""
        paths = jnp.broadcast_to(model.spot[None, :, None], (len(self.observed), model.assets, 1))
        return jnp.asarray(model.discount(self.payments)) @ self.cash_flows(paths)[:, :, 0]

    def _details(self, valuer: Valuer, model: Any) -> Any:
        """What a solution tells beside the price."""
        return None

    def _for_theta(self) -> Self:
        """The contract in the form whose `_times` the Greeks are taken in."""
        return self

    def _padded(self, least: int = 2) -> Self:
        """On the host, with prices repeated at the end up to one of a few counts, so that contracts share kernels.

        A single price stays single, and several become at least `least`. Each field keeps its numbers in front.
        """
        return self

    def _unexpired(self) -> Self:
        """A surrogate with time left, for a kernel that must also take a contract with none. It undoes `_for_theta`."""
        return self

    def _in_order_of(self, labels: Any) -> Self:
        """Without labels, which kernels would compile anew for, and with its terms in the order of a model's."""
        return self

    def _fingerprinted(self, assets: int) -> Self:
        """The contract as kernels take it."""
        return fingerprinted(self, self._hook_calls(assets))

    def _hook_calls(self, assets: int) -> dict[str, Callable[[Any], Any]]:
        prices = np.ones((assets, TRACE_SIZE))
        return {
            "cash_flows": lambda self: self.cash_flows(jnp.stack([prices] * len(self.observed))),
            "smoothed_flows": lambda self: self.smoothed_flows(
                jnp.stack([prices] * len(self.observed)), jnp.ones((len(self.observed), TRACE_SIZE)), prices[0]
            ),
            "legs": lambda self: self.legs(assets),
            "observed": lambda self: self.observed,
            "payments": lambda self: self.payments,
            "size": lambda self: self.size(jnp.asarray(prices)),
            "bound": lambda self: self.bound(jnp.ones(assets)),
            "conditions": Contract._trace_conditions,
        }
