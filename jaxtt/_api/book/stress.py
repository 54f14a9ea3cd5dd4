"""A book in scenarios that move the spots, the volatilities, the correlations, the rate and the time."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import conditions, inputs, progress
from ..._core.arrays import AnyArray, device_of, eagerly, is_traced, to_host
from ..._core.dataframes import is_series
from ..._core.kernels import fetch, kernel
from ..._core.lanes import devices_for, each_solved
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._subset import restricted
from ...market._curve import Curve, rolled
from ...methods._base import Method
from ...payoffs._contract import Contract
from ...payoffs._dates import IN_YEARS
from ..pricing import insisted
from ..request import Request, check_market
from .trades import Book, naming, require_one_price

_AT_ONCE = 1024  # Only speed and memory rest on this: about how many prices are under way or waiting.
#: Larger moves are taken for percentages or days. A spot may well double, so its own limit is wider.
_LARGEST = {"spot": 4.0, "vol": 1.0, "corr": 2.0, "rate": 0.25, "time": 100.0}


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A move of the market. Those of the assets are one for all, one for each, or a dict or Series that names some.

    Attributes:
        spot: the return of each price, so -0.1 is a fall of 10%. Smiles follow the spots as they do in a delta.
        vol: added to each asset's volatility, or to the level of its smile as in a vega. 0.01 is one point.
        corr: added to the correlation of every pair.
        rate: added to the rate, or to all points of its curve.
        time: the years that pass. As in theta, contracts, curves and ex-dates come nearer, and smiles stay. A date of
            today closes at today's spots, and any later one that passes at the scenario's.
    """

    spot: Any = 0
    vol: Any = 0
    corr: Any = 0
    rate: Any = 0
    time: Any = 0

    def applied(self, model: Model) -> Model:
        """The model after the move."""
        known = to_host(model._in_float64())
        if known is None or is_traced(list(vars(self).values())):
            raise ValueError("A scenario moves known values, so it cannot be applied under jit or vmap.")
        moves = {name: _by_asset(name, getattr(self, name), known) for name in ("spot", "vol")}
        moves |= {name: inputs.scalar(name, getattr(self, name)) for name in ("corr", "rate", "time")}
        for name, move in moves.items():
            remedy = "It is in years." if name == "time" else "It is a change, and 1% is 0.01."
            conditions.enforce([conditions.finite(name, move), conditions.fraction(name, move, _LARGEST[name], remedy)])
        conditions.enforce([conditions.positive("1 + spot", 1 + moves["spot"], "For a fall of 10%, write -0.1.")])
        conditions.enforce([conditions.not_negative("time", moves["time"])])

        moved = rolled(_with_vols(known, moves["vol"]), float(moves["time"]))
        rate = moved.rate
        rate = replaced(rate, rates=rate.rates + moves["rate"]) if isinstance(rate, Curve) else rate + moves["rate"]
        moved = replaced(moved, spot=known.spot * (1 + moves["spot"]), rate=rate)
        if moves["corr"] and known.assets > 1:
            if not hasattr(known, "corr"):
                raise ValueError(f"{type(model).__name__} has no corr to move. Leave corr out of the scenario.")
            moved = replaced(moved, corr=known.corr + moves["corr"] * (1 - np.eye(known.assets)))
        moved = jax.tree.map(np.asarray, moved)
        moved._validate()
        return moved._fingerprinted()._without_fingerprint()  # Quotes that have moved are fitted once, here.


def _by_asset(name: str, value: Any, model: Model) -> np.ndarray:
    labels = tuple(value) if isinstance(value, Mapping) else inputs.labels_of(value) if is_series(value) else None
    moves = inputs.floats(name, list(value.values()) if isinstance(value, Mapping) else value)
    if labels is None:
        if moves.shape not in ((), (model.assets,)):
            raise ValueError(
                f"{name} has shape {moves.shape}. Give one move, or one for each of {model.assets} assets."
            )
        return moves * np.ones(model.assets)
    known = model.labels or tuple(range(model.assets))
    if odd := [each for place, each in enumerate(labels) if each not in known or each in labels[:place]]:
        raise ValueError(f"{name} names {odd[0]!r}, which is not once among the model's assets, {list(known)}.")
    return np.bincount([known.index(each) for each in labels], moves, model.assets)


def _with_vols(model: Model, moves: np.ndarray) -> Model:
    """Vega is linear in a gradient, so its own gradient is the direction in which it moves the fields."""
    if not moves.any():
        return model
    if model._vega(model) is None:
        raise ValueError(f"{type(model).__name__} has no vega, and so no volatility to move. Leave vol out.")
    with eagerly(), jax.numpy_rank_promotion("allow"):
        direction = jax.grad(lambda own: model._vega(own) @ moves, allow_int=True)(model)
    return jax.tree.map(lambda own, move: own + np.asarray(move) if own.dtype.kind == "f" else own, model, direction)


@dataclasses.dataclass(frozen=True)
class Stress:
    """The result of `stress`.

    Attributes:
        names, positions: of the trades, as in a `Risk`.
        scenarios: their names; for a list, their places in it.
        price: today's, of one unit of each trade, (trades,).
        values: the same in each scenario, with any cash that its time has paid, (scenarios, trades).
    """

    names: tuple[Hashable, ...]
    positions: np.ndarray
    scenarios: tuple[Hashable, ...]
    price: np.ndarray
    values: np.ndarray

    @property
    def profit(self) -> np.ndarray:
        """The book's gain in each scenario."""
        return (self.values - self.price[None]) @ self.positions

    def to_frame(self) -> Any:
        """A pandas DataFrame of each position's gain, with a row for each scenario."""
        import pandas as pd

        gains = (self.values - self.price[None]) * self.positions[None]
        return pd.DataFrame(gains, pd.Index(self.scenarios, name="scenario"), pd.Index(self.names, name="trade"))


def stress(
    model: Model,
    trades: Any,
    scenarios: Any,
    positions: Any = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
    method: Method | None = None,
    devices: Sequence[Any] | None = None,
) -> Stress:
    """Prices one trade or a book again in each `Scenario` of a list, or of a dict by name.

    The other arguments are those of `risk`. Scenarios change no shape, so they share today's kernels. For very many
    moves of the spots alone, `revalue` is faster.

    Raises:
        ConvergenceError: if a price misses its tolerance. The error names the trade and the scenario.

    Examples:
        >>> model, put = jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.Put(strike=100, maturity=1)
        >>> moves = [jaxtt.Scenario(spot=-0.1, vol=0.05), jaxtt.Scenario(time=0.75)]
        >>> jaxtt.stress(model, put, moves).profit.round(2).tolist()
        [7.31, -3.98]
    """
    check_market(model, method)
    book = Book.of(trades, positions)
    scenarios = [scenarios] if isinstance(scenarios, Scenario) else scenarios
    named = dict(scenarios) if isinstance(scenarios, Mapping) else dict(enumerate(scenarios))
    if not named or not all(isinstance(each, Scenario) for each in named.values()):
        raise ValueError("scenarios must be a list of jaxtt.Scenario, or a dict of them by name.")
    repricing = Repricing(model, book, method, rtol, atol, devices)
    cases, size, rows = [(None, Scenario()), *named.items()], math.ceil(_AT_ONCE / len(book.names)), []
    with progress.shown("scenarios"):
        for start in range(0, len(cases), size):
            markets = []
            for name, scenario in cases[start : start + size]:
                with naming(name, "scenario"):
                    markets.append((name, scenario.applied(model), float(scenario.time)))
            rows += list(repricing.values(markets))
    return Stress(book.names, book.positions, tuple(named), rows[0], np.array(rows[1:]))


class Repricing:
    """A book's trades, ready to be priced in other markets."""

    def __init__(self, model: Model, book: Book, method: Method | None, rtol: Any, atol: Any, devices: Any) -> None:
        if is_traced((model, book.trades, rtol, atol)):
            raise ValueError("Scenarios move known values, so they cannot run under jit, vmap or grad.")
        self._names, self._devices, self.requests = book.names, devices_for(devices, device_of(model)), []
        for name, trade in zip(book.names, book.trades, strict=True):
            with naming(name):
                require_one_price(trade)
                self.requests.append(Request.of(model, trade, method, rtol, atol, None).at())

    def values(self, markets: Sequence[tuple[Hashable, Model, float]]) -> np.ndarray:
        """(markets, trades), with the cash that has been paid. Each market comes with its name and its time."""

        def value(case: tuple[int, int]) -> float:
            (name, market, time), request = markets[case[0]], self.requests[case[1]]
            with naming(self._names[case[1]]), naming(name, "scenario"):
                model, (_, contract, *rest) = (
                    restricted(replaced(market, labels=None), request.places),
                    request.arguments(),
                )
                paid = 0.0
                if time > 0:
                    paid = _paid(request.option, time, request.model.spot, model.spot)
                    contract = rolled(contract._after(time, model.assets, request.model.spot, model.spot), time)
                return paid + np.asarray(insisted(Request.of(model, contract, *rest, None, warns=False)).price).item()  # type: ignore[call-arg, misc]

        cases = list(np.ndindex(len(markets), len(self.requests)))
        return np.reshape(each_solved(value, cases, self._devices, "prices"), (len(markets), -1))  # type: ignore[arg-type]


def _paid(contract: Contract, time: float, first: AnyArray, later: AnyArray) -> float:
    """Before this `time`, on the history that `_after` assumes."""
    observed, is_paid = contract.observed, IN_YEARS.days(contract.payments) < IN_YEARS.days(np.float64(time))
    if not is_paid.any() or (observed.min() >= time and contract._unpaid() is None):
        return 0.0
    with eagerly():
        flows = fetch(_flows(contract, np.where(observed[:, None] > 0, later[None], first[None])))
    return float(flows @ is_paid)


@kernel()
def _flows(contract: Contract, path: Array) -> Array:
    return jnp.ravel(contract.cash_flows(path[:, :, None]))
