"""How a model's rate, dividends and quantos make its forwards. A `time` is one number, or a column (times, 1)."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core import inputs
from .._core.arrays import AnyArray, namespace
from .._core.conditions import Condition
from ..market._curve import Curve, TermStructure, accrued, flat_rates, stacked_by_asset
from ..market._dividends import Dividends, paying_cash
from ..market._quanto import Quanto


def dividend_field(assets: inputs.Assets, value: Any) -> Any:
    """Yields (d,), one `Curve` for all, or a tuple of numbers, curves and `Dividends`."""
    if isinstance(value, Curve):
        return value
    if isinstance(value, Dividends) or inputs.holds(value, TermStructure):
        return assets.each("dividend", value, (Curve, Dividends))
    return assets.vector("dividend", value)


def quanto_field(assets: inputs.Assets, value: Any) -> tuple | None:
    """A `Quanto` or None for each asset; None if there is none at all."""
    entries = assets.entries("quanto", value)
    if not all(each is None or isinstance(each, Quanto) for each in entries):
        raise ValueError(f"quanto must be a jaxtt.Quanto, or a list with one or None for each asset, not {value!r}.")
    return tuple(entries) if any(each is not None for each in entries) else None


def carry_of(model: Any, time: AnyArray) -> AnyArray:
    """log E[S_T / S_0] for each asset of a model with a `dividend`, if no cash were paid."""
    interest = accrued(model.rate, time)
    if model.quanto is not None:
        entries = enumerate(model.quanto)
        own = [interest if each is None else each._accrued(time, model._flat_vol(asset)) for asset, each in entries]
        interest = stacked_by_asset(own, time)
    carry = interest - accrued(model.dividend, time)
    return carry * np.ones(model.assets).reshape((1,) * (carry.ndim - 1) + (-1,))


def left_by_cash(model: Any, time: AnyArray) -> AnyArray:
    """The share of each asset's forward that its cash dividends leave, if the price never falls to 0."""
    if not (paying := paying_cash(model.dividend)):
        return 1.0
    taken = [0 * time] * model.assets
    for asset, each in paying.items():
        growth = carry_of(model, each.times[:, None])[:, asset]
        taken[asset] = each._gone_ex(time) @ (each.cash * namespace(growth).exp(-growth)) / model.spot[asset]
    return 1 - stacked_by_asset(taken, time)


def carry_conditions(model: Any) -> Iterable[Condition]:
    yield from flat_rates("dividend", model.dividend)
    for asset, each in enumerate(model.quanto or ()):
        yield Condition(
            np.bool_(each is None or each.vol is not None or model._flat_vol(asset) is not None),
            lambda asset=asset: (  # type: ignore[misc]
                f"quanto[{asset}] needs the asset's volatility, which is not one number under {type(model).__name__}. "
                "Give it that at the money for the contract's maturity, as Quanto(..., vol=...)."
            ),
        )
    for asset, each in paying_cash(model.dividend).items():
        left = left_by_cash(model, each.times[:, None])[:, asset]
        yield Condition(
            left > 0,
            lambda asset=asset, each=each, left=left: (  # type: ignore[misc]
                f"The cash dividends of asset {asset} up to time {each.times[np.argmin(left > 0)]:g} are worth more "
                f"than its spot of {model.spot[asset]:g}. Give them in the spot's own unit, leave out those after "
                "the contract's end, or make the late ones proportional."
            ),
        )
