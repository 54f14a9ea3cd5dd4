"""What every contract offers to the methods."""

import abc
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ClassVar, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, device_of, is_traced, to_device, to_host
from .._core.dataframes import are_positions
from .._core.functions import TRACE_SIZE
from .._core.jumps import may_jump
from .._core.parts import Part, fingerprinted, optional
from .._core.pytree import replaced
from ._dates import IN_YEARS, UNAGED, Anchor, day_text, today_of
from ._history import Assumed, History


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
    #: If it was given calendar dates, the day from which its times count.
    _anchor: Anchor | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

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

    @property
    def _is_watched_always(self) -> bool:
        """Whether it has `Continuous` dates. Only `legs`, and the `cash_flows` of `_monitored`, then tell all."""
        return False

    @property
    def _knots(self) -> AnyArray:
        """The dates that a model with smiles takes for its knots by default."""
        return self.dates

    @property
    def _discounts_itself(self) -> bool:
        """Whether its amounts depend on when they are paid."""
        return False

    def as_of(self, today: Any, history: Any = None) -> "Contract":
        """A contract with calendar dates as it stands `today`, in years of 365 days. That is the form to price.

        Past dates are applied to the `history`, and cash that is fixed but not yet paid stays part of the value. A date
        of today is not past: it reads the model's spots. Nobody has made use of a right, and a `Continuous` watch has
        seen only the closes. The result can be aged again.

        Args:
            today: a date, a timestamp, or text such as "2026-12-31".
            history: a DataFrame of closes, with the dates as its index or in a column called date, and a column for
                each asset: by label if the contract has labels, and else in their order.

        Raises:
            ValueError: if a close is missing. It names the asset and the day.

        Examples:
            >>> float(jaxtt.Put(strike=100, maturity="2027-03-14").as_of("2026-12-31").maturity)
            0.2
        """
        day, anchor = today_of(today), self._anchor
        if anchor is None:
            raise ValueError("This contract's dates are in years from today already. as_of is for calendar dates.")
        if day < anchor.day:
            raise ValueError(f"This contract stands as of {day_text(anchor.day)} already. Age the original instead.")
        if (known := to_host(self)) is None:
            raise ValueError("as_of reads the contract's numbers, so call it outside jit and vmap.")
        own, closes = self if is_traced(self) else known, History(history, day, self.labels, known._assets)
        found = own._aged(closes)
        if closes.is_unsure:  # What a watch with no start saw before the contract's first date must not matter.
            first = min(day, *(each for each in known._days(known.observed) if each > UNAGED.day))
            later = known._aged(History(history, day, self.labels, known._assets, first))
            if not eqx.tree_equal(to_host(found), to_host(later)):
                raise ValueError(
                    f"history reaches a Continuous level before {day_text(first)}, and nothing says when that watch "
                    "began. Give it its start, as Continuous(end, start)."
                )
        device, columns = device_of(self), closes.today.columns or anchor.columns
        found = replaced(found, _anchor=Anchor(day, columns))
        return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else to_device(np.asarray(leaf), device), found)

    def _after(self, time: float, assets: int, first: AnyArray = None, later: AnyArray = None) -> "Contract":
        """On the host, a contract in years as it stands after this much `time`, on an `Assumed` history."""
        own = replaced(self._without_fingerprint(), _anchor=IN_YEARS)
        return replaced(own._aged(Assumed(time, assets, first, later)), _anchor=None)

    def _from(self, time: float, assets: int) -> "Contract":
        """Without its dates before this `time`, which must not be past its last. Its times still count from today."""
        if self.observed.min() >= time:
            return self._without_fingerprint()
        raise ValueError(f"{type(self).__name__} cannot be aged, so it has a value function only up to its first date.")

    def _in_state(self, state: dict[str, Any], time: float) -> "Contract":
        """As it would be if its dates before this `time` had left this `state`."""
        return self._with_states(state, ())

    def _with_states(self, state: dict[str, Any], names: Sequence[str]) -> Self:
        """Itself, unless the `state` holds any other than these `names`."""
        for name in (each for each in state if each not in names):
            own = f"its states are {list(names)}" if names else "it has none"
            raise ValueError(f"state holds {name!r}, which is no state of this {type(self).__name__}: {own}.")
        return self

    def _aged(self, history: History) -> "Contract":
        """`as_of`, but for its anchor."""
        raise ValueError(f"{type(self).__name__} cannot be aged. Give it times in years, which jaxtt.years works out.")

    def _days(self, times: AnyArray) -> np.ndarray:
        assert self._anchor is not None
        return self._anchor.days(times)

    def _unanchored(self, labels: Any) -> Self:
        """Without its calendar, which kernels would compile anew for each day. `labels` are the model's."""
        if self._anchor == UNAGED:
            raise ValueError(f"This {type(self).__name__} has calendar dates. Price contract.as_of(today, history).")
        columns = self._anchor and self._anchor.columns
        if columns and labels and set(columns) == set(labels) and columns != labels:
            raise ValueError(
                f"The contract has no labels, and read its history in the order {list(columns)}. The model's is "
                f"{list(labels)}. Give the contract's terms by label, or the history in the model's order."
            )
        return self if self._anchor is None else replaced(self, _anchor=None)

    @property
    def _assets(self) -> int | None:
        """How many it is written on, if its terms say."""
        return None

    def _unpaid(self) -> Any:
        """The `Unpaid` cash, in money, that its `cash_flows` hold and its `legs` do not. None if there is none."""
        return None

    def _slips(self, spot: AnyArray) -> Iterator[str]:
        """On the host, which of its terms look as if they were in another unit than these spots."""
        yield from ()

    def _stretches(self) -> np.ndarray:
        """On the host, the lengths of the stretches in which it is watched at every instant."""
        return np.zeros(0)

    def _monitored(self, counts: tuple[int, ...]) -> tuple["Contract", list[np.ndarray]]:
        """With so many even steps in each stretch, and for each the places of their ends among what that observes."""
        return self, []

    @optional
    def _with_margins(self, paths: Array, offsets: Array | None) -> tuple[Array, Array]:
        """`cash_flows`, and numbers (margins, batch) at whose zeros alone those jump.

        The flows are those where each margin is taken to be more by its `offsets`.
        """
        raise NotImplementedError

    @property
    def _pattern(self) -> Hashable:
        """What its `legs` have read from its values. A scheme keeps that for values that are traced."""
        return None

    @property
    def _needs_nodes(self) -> bool:
        """Whether one of its `legs` does."""
        return False

    def _following(self, pattern: Hashable) -> Self:
        """With the `_pattern` of another contract."""
        return self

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

    def _places_among(self, labels: Any) -> tuple[int, ...] | None:
        """Where its assets stand among a model's `labels`, if it names only some of those. Else None.

        The numbers that pandas puts in for want of labels name nothing.
        """
        own = self.labels
        if not own or not labels or are_positions(own) or len(set(own)) < len(own) or not set(own) < set(labels):
            return None
        return tuple(map(labels.index, own))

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
