"""Every trade's price and Greeks, and the book's totals."""

import functools
from collections.abc import Hashable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import progress
from ..._core.arrays import device_of, is_traced, to_device, to_host
from ..._core.lanes import devices_for
from ..._core.pytree import replaced
from ..._core.solution import ConvergenceError
from ...dynamics._base import Model
from ...dynamics._subset import Places
from ...methods._base import Method
from ...payoffs._contract import Contract
from ..greeks import Greeks, greeks_of, widened
from ..pricing import insisted
from ..request import Request, check_market
from ..tolerance import checked_tolerances
from .remote import spread_over
from .trades import Book, require_one_price, runs_of, solved_in_runs

_LISTED = 3  # Failures that a message names.


class Entry(NamedTuple):
    """What became of one trade. Its `greeks` are on its own assets, or None for this `reason`."""

    price: float = np.nan
    error: float = np.nan
    greeks: Greeks | None = None
    reason: str | None = None


class Risk:
    """The result of `risk`. `risk[name]` is the `Greeks` of one unit of that trade, on all the model's assets.

    Attributes:
        names: of the trades; for a list, their places in it.
        positions: how many units of each the book holds.
        price, error: of one unit of each. They are NaN if even the price failed.
        converged: whether each one's price and Greeks are within their tolerances.
        failures: a dict from the name of each other trade to the reason.
    """

    def __init__(self, model: Model, book: Book, entries: list[Entry], places: list[Places], device: Any) -> None:
        self._model, self._entries, self._places, self._device = model, entries, places, device
        self.names, self.positions = book.names, book.positions
        self.price, self.error = (np.array([getattr(each, name) for each in entries]) for name in ("price", "error"))
        self.converged = np.array([each.reason is None for each in entries])
        self.failures = {name: each.reason for name, each in zip(self.names, entries, strict=True) if each.reason}

    def __getitem__(self, name: Hashable) -> Greeks:
        if name not in self.names:
            raise KeyError(f"The book has no trade {name!r}.")
        if name in self.failures:
            raise ConvergenceError(f"The trade {name!r} failed. {self.failures[name]}")
        return to_device(self._greeks(self.names.index(name)), self._device)

    def _greeks(self, number: int) -> Greeks:
        return widened(self._entries[number].greeks, self._model, self._places[number])  # type: ignore[arg-type]

    @functools.cached_property
    def total(self) -> Greeks:
        """The `Greeks` of the whole book. Its errors are the sums of the trades'.

        Raises:
            ConvergenceError: if a trade with a position has failed.
        """
        if failed := [self.names[each] for each in np.flatnonzero(~self.converged & (self.positions != 0))]:
            reasons = "".join(f"\n{name!r}: {self.failures[name]}" for name in failed[:_LISTED])
            raise ConvergenceError(
                f"{len(failed)} of {len(self.names)} trades failed, so the book has no total. `failures` lists them, "
                f"and `without_failures().total` leaves them out.{reasons}"
            )
        if not self.converged.any():
            raise ConvergenceError("Every trade failed, so there is nothing to add up. `failures` has the reasons.")
        return to_device(
            functools.reduce(_added, map(self._held, np.flatnonzero(self.converged).tolist())), self._device
        )

    def _held(self, number: int) -> Greeks:
        found, amount = self._greeks(number), self.positions[number]

        def scaled(tree: Any, factor: float) -> Any:
            return jax.tree.map(lambda leaf: factor * leaf if factor else np.zeros_like(leaf), tree)

        return replaced(scaled(replaced(found, error=None), amount), error=scaled(found.error, abs(amount)))

    def without_failures(self) -> "Risk":
        """The same, with no position in any trade that failed."""
        book = Book(self.names, [], self.positions * self.converged)
        return Risk(self._model, book, self._entries, self._places, self._device)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each trade. Its value and its Greeks are those of the whole position."""
        import pandas as pd

        assets, rows = self._model.labels or range(self._model.assets), []
        for number, (name, amount) in enumerate(zip(self.names, self.positions, strict=True)):
            row = {"position": amount, "price": self.price[number], "error": self.error[number]}
            row |= {"converged": self.converged[number], "value": amount * self.price[number]}
            if name not in self.failures:
                own = self._greeks(number)
                row |= {"theta": amount * float(own.theta), "rho": amount * float(own.rho)}
                for greek, values in (("delta", own.delta), ("gamma", own.gamma.diagonal()), ("vega", own.vega)):
                    if values is not None:
                        row |= {f"{greek} {asset}": amount * each for asset, each in zip(assets, values, strict=True)}
            rows.append(row)
        frame = pd.DataFrame(rows, pd.Index(self.names, name="trade", tupleize_cols=False))
        return frame.assign(reason=[self.failures.get(name, "") for name in self.names])

    def __repr__(self) -> str:
        head = f"{len(self.names)} trades, of which {len(self.failures)} failed"
        try:
            return f"{head}\n{self.total!r}"
        except ConvergenceError as error:
            return str(error)


def _added(one: Greeks, two: Greeks) -> Greeks:
    """A trade on smiles that all have a vega has one, where another of the same book may have none."""
    if (one.vega is None) != (two.vega is None):
        one, two = (replaced(each, vega=None, error=replaced(each.error, vega=None)) for each in (one, two))
    return jax.tree.map(np.add, one, two)


def risk(
    model: Model,
    trades: Any,
    positions: Any = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
    executor: Executor | None = None,
    method: Method | None = None,
    devices: Sequence[Any] | None = None,
) -> Risk:
    """Every trade's price and Greeks, and the book's totals. A trade that fails is reported, and stops no other.

    Args:
        model: the whole market. A trade whose labels are some of its own is priced on those assets.
        trades: a list of contracts with one price each, or a dict of them by name.
        positions: how many units of each the book holds, in their order or by name. By default 1.
        rtol: as for `greeks`, for one unit of each trade. So are `atol` and `method`.
        executor: a `concurrent.futures.Executor` to which groups of trades are sent, such as Dask's.
        devices: as for `price_book`. An executor's workers each take their own.

    Examples:
        >>> import pandas as pd
        >>> model = jaxtt.BlackScholes(pd.Series({"A": 100, "B": 50, "C": 80}), vol=0.2, corr=0.5)
        >>> trades = {"put": jaxtt.Put(100, 1, pd.Series({"A": 1})), "call": jaxtt.Call(80, 1, pd.Series({"C": 1}))}
        >>> print(jaxtt.risk(model, trades, positions={"put": 10, "call": -5}).total.delta.round(2))
        [-4.6  0.  -2.7]
    """
    check_market(model, method)
    book, home = Book.of(trades, positions), device_of(model)
    if is_traced((model, book.trades, checked_tolerances(rtol, atol))):
        raise ValueError("risk needs known values. For derivatives of your own, use jax.grad of price_book.")
    model = to_host(model._in_float64())  # type: ignore[assignment]
    entries, requests = {}, {}
    for number, trade in enumerate(book.trades):
        try:
            require_one_price(trade)
            own = trade._for_theta() if isinstance(trade, Contract) else trade
            requests[number] = Request.of(model, own, method, rtol, atol, None).at()
        except Exception as error:
            entries[number] = Entry(reason=reason_of(error))

    with progress.shown("risk"):
        if executor is None:
            entries |= entries_of(requests, runs_of(requests), devices_for(devices, home))
        else:
            entries |= spread_over(executor, entries_of, requests, lambda error: Entry(reason=reason_of(error)))
    places = [requests[number].places if number in requests else None for number in range(len(book.names))]
    return Risk(model, book, [entries[number] for number in range(len(places))], places, home)


def entries_of(requests: dict[int, Request], runs: list[list[int]], devices: Sequence[Any]) -> dict[int, Entry]:
    def entry(number: int, store: dict) -> Entry:
        found = Entry()
        try:
            outcome = insisted(requests[number], store)
            found = Entry(np.asarray(outcome.price).item(), np.asarray(outcome.error).item())
            greeks = greeks_of(requests[number], outcome, in_book=True)
            return found._replace(greeks=jax.tree.map(np.asarray, _as_users_know(greeks)))
        except Exception as error:
            return found._replace(reason=reason_of(error))

    return solved_in_runs(entry, runs, devices)


def _as_users_know(found: Greeks) -> Greeks:
    """Without the traces of a user's functions, which cannot be pickled."""
    error = found.error and _as_users_know(found.error)
    return replaced(found, parameters=found.parameters._without_fingerprint(), error=error)


def reason_of(error: BaseException) -> str:
    return str(error) if isinstance(error, ValueError | ConvergenceError) else f"{type(error).__name__}: {error}"
