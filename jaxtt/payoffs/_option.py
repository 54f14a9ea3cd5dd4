"""What every European option offers to the methods."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, namespace, require_float64, round_up, to_host
from .._core.conditions import Condition
from .._core.functions import TRACE_SIZE
from .._core.parts import is_users, optional
from .._core.pytree import replaced
from ._contract import Contract
from ._dates import DateReader
from ._expansion import Expansion, Marginals, Outline, Resolution, Transform
from ._history import History
from ._settled import settled

_MAX_MATURITY = 200  # A longer one is taken for a number of days.
_DOUBLED_LADDERS = 32  # Only speed rests on this. Ladders are padded to powers of two up to here, and then more finely.


class Option(Contract):
    """A European option on `weights[j]·S_j(T)`. Options are immutable pytrees.

    A subclass defines `pays`. It may offer `smoothed`, `expand` and `transform`: see `jaxtt.extend`.

    Args:
        strike: a number, or an array for an array of prices.
        maturity: in years, or a calendar date for `as_of`.
        weights: one for each asset, or one for all. For an option on performances, use 1 / initial fixings.
    """

    strike: Array
    maturity: Array
    weights: Array | None

    _definitions: ClassVar[tuple[str, ...]] = ("cash_flows", "payoff", "pays")
    _times: ClassVar[tuple[str, ...]] = ("maturity",)
    _bound_as_pytrees: ClassVar[frozenset[str]] = frozenset({"payoff"})

    def __init__(self, strike: Any, maturity: Any, weights: Any = None) -> None:
        require_float64()
        self.labels, reader = inputs.labels_of(weights), DateReader()
        fields = {
            "strike": inputs.floats("strike", strike),
            "maturity": reader.time("maturity", maturity, "For several, pass a list of options to price_book."),
            "weights": None if weights is None else inputs.floats("weights", weights),
        }
        self._anchor = reader.anchor
        self._settle(fields, [strike, maturity, weights])

    def __check_init__(self) -> None:
        if not self.offers("pays") and not is_users(type(self), "payoff"):
            raise TypeError(f"{type(self).__name__} does not say what it pays. Subclass it and define `pays`.")

    @property
    def dates(self) -> AnyArray:  # type: ignore[override]
        """The maturity, as the only date."""
        return self.maturity[..., None]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.strike.shape

    @property
    def strikes(self) -> AnyArray:
        """The strikes, flat."""
        return self.strike.reshape(-1)

    def asset_weights(self, assets: int) -> AnyArray:
        """The weight of each asset, (assets,)."""
        return np.ones(assets) if self.weights is None else self.weights * np.ones(assets)

    def payoff(self, prices: Any) -> Array:
        """What the option pays for final `prices` of shape (..., d). The result has shape (..., *strike.shape).

        A Series, or the columns of a DataFrame, are aligned with the labels of the weights.
        """
        prices = jnp.asarray(inputs.floats("prices", inputs.by_asset("prices", prices, self.labels)))
        if prices.ndim == 0:
            raise ValueError("prices must have shape (..., d), with one price for each asset on the last axis.")
        self.check_assets(prices.shape[-1])
        paid = self.pays(prices.reshape(-1, prices.shape[-1]).T)
        return paid.T.reshape(prices.shape[:-1] + self.strike.shape)

    def cash_flows(self, paths: Array) -> Array:
        if not is_users(type(self), "payoff"):
            return self.pays(paths[0])[None]
        return jnp.reshape(self.payoff(paths[0].T), (paths.shape[2], self.strike.size)).T[None]

    @optional
    def pays(self, prices: Array) -> Array:
        """The payoff (strikes, batch) for final prices (d, batch)."""
        raise NotImplementedError

    @optional
    def smoothed(self, log_prices: Array, common: Array) -> Array:
        """Like `pays`, averaged over a further move of all log prices by `common` times one standard normal."""
        raise NotImplementedError

    def smoothed_flows(self, log_paths: Array, loadings: Array, normal: Array) -> Array:
        return self.smoothed(log_paths[0], loadings[0])[None]

    def lacks(self, hook: str) -> str | None:
        return super().lacks("smoothed" if hook == "smoothed_flows" else hook)

    @optional
    def expand(self, law: Marginals, resolution: Resolution, depth: Array) -> Expansion:
        """The undiscounted payoff as a sum of products, leaving out tails of exp(-depth)."""
        raise NotImplementedError

    def first_resolution(self, assets: int, depth: float) -> Resolution:
        """On the host, a first guess at the static choices of `expand` for an error of exp(-depth)."""
        return Resolution()

    def outline(self, assets: int, resolution: Resolution) -> Outline:
        """What `expand` will return. It may read the shapes of the fields, but not their values."""
        return Outline(self.strike.size)

    @optional
    def transform(self, assets: int) -> Transform | None:
        """The payoff's Laplace transform, if it has one in closed form on this many assets."""
        raise NotImplementedError

    def size(self, spots: AnyArray) -> AnyArray:
        return abs(self.asset_weights(len(spots))) @ spots / len(spots)

    def bound(self, forward: AnyArray) -> AnyArray:
        return abs(self.asset_weights(len(forward))) @ forward + len(forward) * abs(self.strikes)

    @optional
    def exposure(self, amounts: np.ndarray) -> float:
        """About how much of the price is lost with these `amounts` of each forward, from the far right tails.

        Without it, sampling assumes that the payoff grows with every asset.
        """
        raise NotImplementedError

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield conditions.not_negative("maturity", self.maturity, "It is the time left, in years.")
        yield Condition(
            self.maturity <= _MAX_MATURITY,
            lambda: f"maturity is {self.maturity:g} years. Is it in days? Divide it by 365.",
        )

    def check_assets(self, assets: int) -> None:
        if self.weights is not None and self.weights.shape not in ((), (assets,)):
            raise ValueError(
                f"weights has shape {self.weights.shape}, but there are {assets} assets. Give one weight for each."
            )

    @property
    def _assets(self) -> int | None:
        return None if self.weights is None or not self.weights.ndim else len(self.weights)

    def _aged(self, history: History) -> Contract:
        (day,) = self._days(self.dates)
        if day < history.today.day:
            return settled(history, np.zeros(0, int), np.zeros((0, *self.shape)))
        return replaced(self, maturity=history.today.times(day))

    def _validate(self) -> None:
        if self.strike.size == 0:
            raise ValueError("strike is empty. Give at least one.")
        super()._validate()

    def _padded(self, least: int = 2) -> Self:
        if not type(self).__module__.startswith("jaxtt."):  # Other fields may run over the strikes too.
            return self
        count = self.strike.size
        size = round_up(count) if count > _DOUBLED_LADDERS else 1 << (count - 1).bit_length()
        size = max(size, least) if count > 1 else 1
        return replaced(self, strike=self.strikes[np.minimum(np.arange(size), count - 1)])

    def _unexpired(self) -> Self:
        return replaced(self, maturity=namespace(self.maturity).where(self.maturity > 0, self.maturity, 1.0))

    def _in_order_of(self, labels: inputs.Labels) -> Self:
        weights = self.weights
        if self.labels is not None and labels is not None and weights is not None:
            weights = weights[inputs.positions("weights", self.labels, labels)]
        return replaced(self, weights=weights, labels=None)

    def _units(self) -> Self:
        if self.weights is None:
            return super()._units()
        sizes = abs(self.weights)
        return replaced(super()._units(), weights=namespace(sizes).where(sizes > 0, sizes, sizes.max()))

    def _hook_calls(self, assets: int) -> dict[str, Callable[[Any], Any]]:
        hook_calls, prices = super()._hook_calls(assets), np.ones((assets, TRACE_SIZE))
        hook_calls |= dict.fromkeys(("payoff", "pays"), hook_calls["cash_flows"])
        hook_calls |= {
            "asset_weights": lambda option: option.asset_weights(assets),
            "smoothed": lambda option: option.smoothed(jnp.asarray(prices), jnp.ones(TRACE_SIZE)),
            "transform": lambda option: (
                (known := option.transform(assets)) and known.function(jnp.asarray(1j * prices.T))
            ),
        }
        if is_users(type(self), "expand"):
            known = to_host(self)
            resolution = Resolution(TRACE_SIZE) if known is None else known.first_resolution(assets, TRACE_SIZE)
            hook_calls["expand"] = lambda option: _trace_expansion(option, assets, resolution)
        return hook_calls


def _trace_expansion(option: Option, assets: int, resolution: Resolution) -> Expansion:
    ones = jnp.ones(assets)
    return option.expand(Marginals(ones, ones, -ones, ones, ones, ones < 0, None), resolution, ones[0])
