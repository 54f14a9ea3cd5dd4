"""A book as users give it, and the order in which its trades are solved."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._core import conditions, inputs
from ..._core.dataframes import Frame, are_positions, is_series
from ..._core.lanes import each_solved
from ...payoffs._contract import Contract
from ..request import Request

Result = TypeVar("Result")
#: Only speed rests on this: the most European options that are solved one after the other, so as to share a train.
_SHARING = 64


class Book(NamedTuple):
    """The `names` of a list's trades are their places in it."""

    names: tuple[Hashable, ...]
    trades: list[Contract]
    positions: np.ndarray

    @classmethod
    def of(cls, trades: Any, positions: Any) -> "Book":
        if Frame.of(trades) is not None or isinstance(trades, str):
            raise ValueError("trades must be a list of contracts, or a dict of them by name. Make one from each row.")
        trades = [trades] if isinstance(trades, Contract) else trades
        pairs = list(trades.items() if hasattr(trades, "items") else enumerate(trades))
        if not pairs:
            raise ValueError("trades is empty. Give at least one contract.")
        names = tuple(name for name, _ in pairs)
        if len(set(names)) < len(names):
            twice = next(name for place, name in enumerate(names) if name in names[:place])
            raise ValueError(f"trades holds the name {twice!r} twice. Give each trade its own.")
        return cls(names, [trade for _, trade in pairs], _positions(positions, names, hasattr(trades, "items")))


def _positions(positions: Any, names: tuple[Hashable, ...], are_named: bool) -> np.ndarray:
    """Labels decide, if the trades have names. The numbers that pandas puts in for want of any need not."""
    labels = tuple(positions) if isinstance(positions, Mapping) else None
    if is_series(positions) and (own := inputs.labels_of(positions)) is not None:
        labels = own if are_named and (set(own) == set(names) or not are_positions(own)) else None
    values = list(positions.values()) if isinstance(positions, Mapping) else 1.0 if positions is None else positions
    amounts = np.asarray(inputs.floats("positions", values))
    if labels is not None:
        odd = [each for each in names if each not in set(labels)] + [each for each in labels if each not in set(names)]
        if odd or len(labels) != len(names):
            cause = f"only one of them holds {odd[0]!r}" if odd else "it holds some twice"
            raise ValueError(f"positions must have the names of the trades, but {cause}. Give one for each.")
        amounts = amounts[inputs.positions("positions", labels, names)]
    if amounts.shape not in ((), (len(names),)):
        raise ValueError(f"positions has shape {amounts.shape}, but there are {len(names)} trades. Give one for each.")
    conditions.enforce([conditions.finite("positions", amounts)])
    return amounts * np.ones(len(names))


def require_one_price(trade: Any) -> None:
    if isinstance(trade, Contract) and trade.shape:
        raise ValueError("It has an array of strikes, and so several prices. Make a trade of each strike.")


@contextmanager
def naming(name: Hashable, kind: str = "trade") -> Iterator[None]:
    """Adds the name of a trade or a scenario to any error."""
    try:
        yield
    except Exception as error:
        if name is not None:
            error.add_note(f"This is about the {kind} {name!r}.")
        raise


def runs_of(requests: Mapping[int, Request]) -> list[list[int]]:
    """The numbers of the trades that are solved one after the other, with one store.

    Those with the most assets and dates come first, so that like ones are under way together, and no long one is last.
    """
    shared: dict[Any, list[int]] = {}
    for number, request in requests.items():
        shared.setdefault(request.places if request.option.offers("expand") else number, []).append(number)
    runs = [each[at : at + _SHARING] for each in shared.values() for at in range(0, len(each), _SHARING)]
    return sorted(runs, key=lambda run: (-requests[run[0]].model.assets, -len(requests[run[0]].option.observed)))


def solved_in_runs(
    function: Callable[[int, dict], Result], runs: Sequence[Sequence[int]], devices: Sequence[Any]
) -> dict[int, Result]:
    """For each trade, the `function` of its number and of its run's store."""

    def run(numbers: Sequence[int]) -> list[Result]:
        store: dict = {}
        return [function(number, store) for number in numbers]

    noun = "trades" if all(len(each) == 1 for each in runs) else "groups of trades"
    found = zip(runs, each_solved(run, runs, devices, noun), strict=True)
    return {number: result for numbers, results in found for number, result in zip(numbers, results, strict=True)}
