"""The law of a netted book's value at later times."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core import conditions, inputs, progress
from ..._core.arrays import device_of, is_traced, to_host
from ..._core.inputs import SAME_DATE
from ..._core.lanes import devices_for, each_solved
from ..._core.limits import Limits, usual_limits
from ..._core.pytree import replaced
from ..._core.threads import solving
from ...dynamics._base import Model
from ...dynamics._subset import restricted
from ...methods._base import Problem
from ...methods._future import SCRAMBLES, MarketPaths, OnPaths, PathValuer, require_paths, require_values
from ..request import Request, check_market
from ..value_function import discount_of, unpaid_at
from .trades import Book, naming, require_one_price

#: The errors rest on these: the standard errors of the scrambles that count, by how many times the grids' error may
#: exceed the gap between two, and the fewest paths of each scramble that must lie beyond a quantile.
_STANDARD_ERRORS, _SAFETY, _FEWEST_BEYOND = 4.0, 2.5, 1
_SHARED_ERROR = 0.1  # Of `rtol`: what both grids may leave out alike, such as the far tails.
_TRADES = 64  # Only memory rests on this: the trades whose values on all paths are held at once.


@dataclasses.dataclass(frozen=True)
class Exposure:
    """The netted book's value V at each of the `times`, in that time's money and under the pricing measure.

    Attributes:
        mean, positive, negative: the means of V, of max(V, 0) and of min(V, 0), (times,).
        quantiles: of V at each of the `levels`, (levels, times).
        paid: today's value of all that the book has paid before each time. With the discounted `mean` it is its price.
        error: the same fields, holding estimated absolute errors.
    """

    times: np.ndarray
    levels: np.ndarray
    mean: np.ndarray
    positive: np.ndarray
    negative: np.ndarray
    quantiles: np.ndarray
    paid: np.ndarray
    error: "Exposure | None" = None

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each time."""
        import pandas as pd

        columns = {name: getattr(self, name) for name in ("mean", "positive", "negative")}
        columns |= {f"quantile {level:g}": row for level, row in zip(self.levels, self.quantiles, strict=True)}
        return pd.DataFrame(columns | {"paid": self.paid}, pd.Index(self.times, name="time"))


def exposure(
    model: Model,
    trades: Any,
    times: Any,
    positions: Any = None,
    quantiles: Any = (0.95,),
    *,
    rtol: float = 1e-3,
    paths: int = 1 << 14,
    seed: int = 0,
    limits: Limits | None = None,
    devices: Sequence[Any] | None = None,
) -> Exposure:
    """The netted book's value at later `times`, on joint paths of the market.

    Each trade's state is carried along the paths, with every right taken where it pays, and its value is read from a
    grid. Cash that is fixed counts until it is paid, and so does that of the very time. The trades must be such as
    `value_function` takes.

    `model`, `trades`, `positions` and `devices` are as for `risk`.

    Args:
        times: increasing, in years from today.
        quantiles: their levels, between 0 and 1.
        rtol: the grids aim at this share of each trade's natural size. The `error` has the paths' noise too.
        paths: how many. It is rounded up to a power of two.
        seed: picks their scrambles.
        limits: for each trade's grid.

    Examples:
        >>> model, put = jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.Put(strike=100, maturity=1)
        >>> found = jaxtt.exposure(model, [put], times=[0.25, 0.75])
        >>> found.mean.round(1).tolist(), found.quantiles.round().tolist()
        ([8.0, 8.0], [[17.0, 26.0]])
    """
    check_market(model, None)
    book, home = Book.of(trades, positions), device_of(model)
    times, levels = inputs.times("times", times), np.atleast_1d(inputs.floats("quantiles", quantiles))
    if is_traced((model, book.trades, times, levels, rtol)):
        raise ValueError("exposure needs known values, so it cannot run under jit, vmap or grad.")
    count = 1 << (max(inputs.count("paths", paths), 2 * SCRAMBLES) - 1).bit_length()
    _check(times, levels, count)
    requests = []
    for name, trade in zip(book.names, book.trades, strict=True):
        with naming(name):
            require_one_price(trade)
            requests.append(Request.of(model, trade, None, rtol, None, None).at())
            require_values(*requests[-1].parts)
    with solving(home), progress.shown("exposure"):
        netting = _Netting(to_host(model), book, requests, times, limits or usual_limits())  # type: ignore[arg-type]
        fine, coarse = netting.totals(count, inputs.count("seed", seed, 0), devices_for(devices, home))

    whole = _statistics(fine, levels)
    scrambles = _statistics(OnPaths(*(each.reshape(len(times), SCRAMBLES, -1) for each in fine)), levels)
    errors = (
        _STANDARD_ERRORS * each.std(axis=-1, ddof=1) / SCRAMBLES**0.5 + _SAFETY * abs(own - other) + netting.floor
        for own, each, other in zip(whole, scrambles, _statistics(coarse, levels), strict=True)
    )
    found, error = (Exposure(times, levels, *each) for each in (whole, errors))  # type: ignore[arg-type]
    return dataclasses.replace(found, error=error)


def _check(times: np.ndarray, levels: np.ndarray, count: int) -> None:
    conditions.enforce([conditions.finite("times", times), conditions.not_negative("times", times)])
    conditions.enforce([conditions.increasing("times", times, np.diff(times) > SAME_DATE)])
    if levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"quantiles must be a row of levels between 0 and 1, such as 0.95, not {levels.tolist()}.")
    if (fewest := _FEWEST_BEYOND * SCRAMBLES / np.minimum(levels, 1 - levels).min(initial=1)) > count:
        raise ValueError(
            f"{count:,} paths are too few for so far a quantile. Pass paths={int(np.ceil(fewest))} or more."
        )


def _statistics(found: OnPaths, levels: np.ndarray) -> list[np.ndarray]:
    """Over the last axis, in the order of an `Exposure`'s fields."""
    values = found.values
    means = (each.mean(axis=-1) for each in (values, np.maximum(values, 0), np.minimum(values, 0)))
    return [*means, np.quantile(values, levels, axis=-1), found.paid.mean(axis=-1)]


class _Netting:
    """All trades follow one model, on the assets that any of them has."""

    def __init__(self, model: Model, book: Book, requests: list[Request], times: np.ndarray, limits: Limits) -> None:
        places = [each.places or tuple(range(model.assets)) for each in requests]
        used = tuple(sorted(set().union(*places)))
        market = restricted(replaced(model._in_float64(), labels=None), None if len(used) == model.assets else used)
        self._market = to_host(market._shared_by([each.option for each in requests])._fingerprinted())
        self._places = [tuple(map(used.index, own)) for own in places]
        self._book, self._requests, self._times, self._limits = book, requests, times, limits
        self._accuracy = float(requests[0].rtol)
        require_paths(self._market)  # type: ignore[arg-type]
        sizes = np.array([float(each.option._size(each.model.spot)) for each in requests])
        self.floor = _SHARED_ERROR * self._accuracy * abs(book.positions) @ sizes

    def _valuer(self, number: int) -> PathValuer:
        request = self._requests[number]
        model = request.model._with_dates_of(self._market)
        return PathValuer(Problem(model, request.option, request.target()), self._times, self._accuracy, self._limits)

    def _needed(self, number: int) -> tuple[tuple[int, ...], np.ndarray]:
        with naming(self._book.names[number]):
            return self._places[number], self._valuer(number).observed()

    def _along(self, paths: MarketPaths, count: int, number: int) -> np.ndarray:
        """The whole position's `OnPaths` of both passes, (2, 2, times, paths), with its values in each time's money."""
        with naming(self._book.names[number]):
            passes = self._valuer(number).along(functools.partial(paths.log_prices, self._places[number]))
        (model, contract), times = self._requests[number].parts, self._times
        found = np.zeros((2, 2, len(times), count)) if passes is None else np.array(passes)
        unpaid = unpaid_at(model, contract, np.append(0, times))
        found += np.array([unpaid[1:], unpaid[0] - unpaid[1:]])[None, :, :, None]
        if passes is None and contract._unpaid() is None:  # It ends today.
            found[:, 0] += float(contract._intrinsic(model)[0]) * (times == 0)[:, None]
            found[:, 1] += float(contract._intrinsic(model)[0]) * (times > 0)[:, None]
        found[:, 0] /= discount_of(model, contract, times)[:, None]
        return self._book.positions[number] * found

    def totals(self, count: int, seed: int, devices: Sequence[Any]) -> tuple[OnPaths, OnPaths]:
        """Of the fine grids, and of the coarse ones."""
        numbers = np.flatnonzero(self._book.positions).tolist()
        needed = each_solved(self._needed, numbers, devices)
        paths = MarketPaths(self._market, needed, count, seed, self._accuracy)  # type: ignore[arg-type]
        total = np.zeros((2, 2, len(self._times), count))
        for start in range(0, len(numbers), _TRADES):
            progress.count(start, len(numbers), "trades")
            total = sum(
                each_solved(functools.partial(self._along, paths, count), numbers[start : start + _TRADES], devices),
                total,
            )
        return OnPaths(*total[0]), OnPaths(*total[1])
