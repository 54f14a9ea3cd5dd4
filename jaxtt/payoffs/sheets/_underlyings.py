"""What a sheet reads from the prices: one asset, a basket, or one of the ranked performances."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core import inputs
from ..._core.arrays import AnyArray, is_traced, namespace, require_float64
from ..._core.dataframes import Labels
from ._terms import Term


class UnderlyingForm(NamedTuple):
    """The form of an underlying.

    Attributes:
        kind: "worst", "best", "nth_best", "basket" or "asset".
        keys: the labels or positions of its assets. None stands for all, in their order.
        n: the rank of an n-th best.
    """

    kind: str
    keys: tuple[Hashable, ...] | None
    by_label: bool = False
    n: int = 0

    def __str__(self) -> str:
        if self.kind == "asset":
            return f"asset({self.keys[0]!r})"  # type: ignore[index]
        return f"nth_best({self.n})" if self.n else self.kind

    def places(self, assets: int) -> tuple[int, ...]:
        """Once its labels have become positions."""
        return tuple(range(assets)) if self.keys is None else self.keys  # type: ignore[return-value]


class Underlying(NamedTuple):
    """`weights` are a basket's, or None if they are equal."""

    source: UnderlyingForm
    fixings: AnyArray
    weights: AnyArray = None

    def factors(self, count: int) -> AnyArray:
        """What each of its own assets' prices is multiplied by."""
        weights = self.weights if self.weights is not None else 1 / count if self.source.kind == "basket" else 1.0
        return weights / self.fixings * np.ones(count)

    def on_all(self, assets: int) -> AnyArray:
        """The same for all of a model's assets, with 0 for the others."""
        places = self.source.places(assets)
        return self.factors(len(places)) @ np.eye(assets)[list(places)]

    def level(self, prices: AnyArray) -> AnyArray:
        """From its own assets' prices, (count, ...)."""
        scaled = self.factors(len(prices)).reshape(-1, *(1,) * (prices.ndim - 1)) * prices
        if self.source.kind == "nth_best":
            return namespace(scaled).sort(scaled, axis=0)[-self.source.n]
        return {"worst": scaled.min, "best": scaled.max}.get(self.source.kind, scaled.sum)(axis=0)


class Given(NamedTuple):
    """An underlying, and the user's own objects from which its arrays were made."""

    underlying: Underlying
    arguments: tuple

    def __str__(self) -> str:
        return str(self.underlying.source)

    def is_same(self, other: "Given") -> bool:
        """Traced numbers are the same only if they are one object, since equal ones may differ in a derivative."""
        (source, *own), (another, *others) = self.underlying, other.underlying
        return source == another and all(
            mine is theirs if is_traced((one, two)) else np.array_equal(one, two)
            for one, two, mine, theirs in zip(own, others, self.arguments, other.arguments, strict=True)
        )


def _by_asset(name: str, value: Any) -> tuple[Labels, AnyArray]:
    require_float64()
    is_dict = isinstance(value, Mapping)
    labels, array = (
        tuple(value) if is_dict else inputs.labels_of(value),
        inputs.floats(name, [*value.values()] if is_dict else value),
    )
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be one number for each asset, not an array of shape {array.shape}.")
    if labels and len(set(labels)) < len(labels):
        raise ValueError(f"{name} has the labels {list(labels)}. Give each asset once.")
    return None if not is_dict and inputs.are_positions(labels) else labels, array


def _ranked(kind: str, fixings: Any, n: int = 0) -> Term:
    labels, array = _by_asset("fixings", fixings)
    return Term("price", Given(Underlying(UnderlyingForm(kind, labels, labels is not None, n), array), (fixings, None)))


def worst(fixings: Any) -> Term:
    """The lowest S_j / fixings[j]. The fixings are a list with one for each asset, or a dict or Series by label."""
    return _ranked("worst", fixings)


def best(fixings: Any) -> Term:
    """The highest S_j / fixings[j]. The fixings are as for `worst`."""
    return _ranked("best", fixings)


def nth_best(fixings: Any, n: int) -> Term:
    """The n-th highest S_j / fixings[j], where n=1 is the best. The fixings are as for `worst`."""
    return _ranked("nth_best", fixings, inputs.count("n", n))


def basket(fixings: Any, weights: Any = None) -> Term:
    """The sum of weights[j]·S_j / fixings[j]. By default the weights are equal and add up to 1."""
    (labels, array), shares = _by_asset("fixings", fixings), None
    if weights is not None:
        own, shares = _by_asset("weights", weights)
        if array.ndim and shares.ndim and len(array) != len(shares):
            raise ValueError(f"basket has {len(array)} fixings, but {len(shares)} weights. Give one for each.")
        if own and labels:
            shares = shares[inputs.positions("weights", own, labels)]
        labels = labels or own
    return Term(
        "price",
        Given(Underlying(UnderlyingForm("basket", labels, labels is not None), array, shares), (fixings, weights)),
    )


def asset(j: Hashable, fixing: Any = 1) -> Term:
    """S_j / fixing, for the asset at the position `j`, or with that label."""
    require_float64()
    is_position = isinstance(j, numbers.Integral)
    source = UnderlyingForm("asset", (inputs.count("j", j, 0) if is_position else j,), not is_position)
    return Term("price", Given(Underlying(source, inputs.scalar("fixing", fixing)), (fixing, None)))
