"""A day's profit and loss, explained by the Greeks."""

import dataclasses
from collections.abc import Hashable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from ..._core import conditions, inputs, progress
from ..._core.arrays import to_host
from ..._core.parts import is_part
from ..._core.pytree import replaced
from ..._core.solution import ConvergenceError
from ...dynamics._base import Model
from ...market._curve import Curve, accrued
from ...market._quoted import QuotedSmile
from ...market._smile import Smile
from ...methods._base import Method
from ..request import check_market
from .risk import risk
from .stress import Repricing
from .trades import Book

#: The cause to which each field of a model counts. All others go to "other".
_CAUSES = {"vol": "vega", "smiles": "vega", "corr": "correlation", "rate": "rho", "dividend": "dividends"}
_TERMS = ("delta", "gamma", "vega", "correlation", "rho", "dividends", "other", "theta", "remainder", "profit")


@dataclasses.dataclass(frozen=True)
class Explanation:
    """The result of `explain`. Printing it gives the book's totals.

    Attributes:
        names: of the trades, as in a `Risk`.
        terms: a dict from each cause to every position's gain by it, (trades,). The causes are delta, gamma, vega,
            correlation, rho, dividends, the model's other fields, and theta. With the `remainder` they add up to the
            `profit`, which is the change of the price and any cash that was paid.
    """

    names: tuple[Hashable, ...]
    terms: dict[str, np.ndarray]

    @property
    def total(self) -> dict[str, float]:
        """The same for the whole book."""
        return {name: float(each.sum()) for name, each in self.terms.items()}

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each trade."""
        import pandas as pd

        return pd.DataFrame(self.terms, pd.Index(self.names, name="trade"))

    def __repr__(self) -> str:
        return "\n".join(f"{name:<12}{each:>14.6g}" for name, each in self.total.items())


def explain(
    before: Model,
    after: Model,
    trades: Any,
    positions: Any = None,
    *,
    time: float = 1 / 365,
    rtol: float = 1e-4,
    atol: float | None = None,
    executor: Executor | None = None,
    method: Method | None = None,
    devices: Sequence[Any] | None = None,
) -> Explanation:
    """Splits a book's gain between two markets by the Greeks of the first, and gives what they leave.

    The `trades` stand as of `before`, and are aged by `time` years as a `Scenario` ages them. The other arguments are
    those of `risk`. A quoted smile's move is read at the earlier quotes, and a curve's at its earlier points. Any other
    field whose shape has changed counts in the remainder.

    Examples:
        >>> before, after = jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.BlackScholes(spot=98, vol=0.21)
        >>> total = jaxtt.explain(before, after, jaxtt.Put(strike=100, maturity=1)).total
        >>> [round(total[name], 2) for name in ("delta", "gamma", "vega", "theta", "profit")]
        [0.92, 0.04, 0.4, -0.01, 1.34]
    """
    for model in (before, after):
        check_market(model, method)
    book, time = Book.of(trades, positions), inputs.scalar("time", time)
    conditions.enforce([conditions.finite("time", time), conditions.not_negative("time", time)])
    repricing, time = Repricing(before, book, method, rtol, atol, devices), float(time)
    before, after = _aligned(before, after)
    found = risk(
        before,
        dict(zip(book.names, book.trades, strict=True)),
        rtol=rtol,
        atol=atol,
        executor=executor,
        method=method,
        devices=devices,
    )
    for name, reason in found.failures.items():
        raise ConvergenceError(f"The trade {name!r} has no Greeks, so leave it out of the book. {reason}")
    with progress.shown("the later prices"):
        profits = repricing.values([("after", after, time)])[0] - found.price

    moves = {name: _move(getattr(before, name), getattr(after, name), time) for name in before._parameters()}
    rows = [_terms(found._greeks(number), moves, time, profit) for number, profit in enumerate(profits)]
    return Explanation(book.names, {name: book.positions * [row[name] for row in rows] for name in _TERMS})


def _aligned(before: Model, after: Model) -> tuple[Any, Any]:
    """Both on the host, and with the same order of their assets."""
    if type(before) is not type(after) or before.assets != after.assets:
        raise ValueError("before and after must be models of one class, on the same assets.")
    before, after = to_host((before._in_float64(), after._in_float64()))  # type: ignore[misc]
    if before.labels and after.labels and before.labels != after.labels:
        order = inputs.positions("after", after.labels, before.labels)
        after = replaced(after._on_assets(tuple(order.tolist())), labels=before.labels)
    return before, after


def _move(old: Any, new: Any, time: float) -> Any:
    """A field's change, shaped like the `old` one, beyond what theta counts. It is 0 where it cannot be told."""
    if isinstance(old, tuple) and isinstance(new, tuple | np.ndarray):
        return tuple(_move(one, two, time) for one, two in zip(old, new, strict=True))
    zeros = jax.tree.map(np.zeros_like, old)
    if isinstance(old, Curve) and (isinstance(new, Curve) or not (is_part(new) or np.ndim(new))):
        later = np.maximum(old.times, time)
        change = accrued(new, later - time) - accrued(old, later) + accrued(old, np.float64(time))
        return replaced(zeros, rates=change / old.times)
    if isinstance(old, QuotedSmile) and isinstance(new, Smile):
        quotes = np.nan_to_num(old.strikes, nan=1), old.maturities[:, None], old.forwards[:, None]
        change = np.asarray(new.implied_vol(*quotes)) - np.asarray(old.implied_vol(*quotes))
        return replaced(zeros, vols=np.where(np.isfinite(old.vols), change, 0))
    leaves, others = jax.tree.leaves(old), jax.tree.leaves(new)
    if (type(old) is not type(new) and is_part(old)) or list(map(np.shape, leaves)) != list(map(np.shape, others)):
        return zeros
    return jax.tree.unflatten(jax.tree.structure(old), [two - one for one, two in zip(leaves, others, strict=True)])


def _terms(greeks: Any, moves: dict[str, Any], time: float, profit: float) -> dict[str, float]:
    spots, terms = moves["spot"], dict.fromkeys(_TERMS, 0.0)
    terms |= {"delta": greeks.delta @ spots, "gamma": spots @ greeks.gamma @ spots / 2, "theta": greeks.theta * time}
    for name in moves.keys() - {"spot"}:
        own = getattr(greeks.parameters, name)
        if name == "smiles" and greeks.vega is not None:
            terms["vega"] += sum(map(_product, own, moves[name], greeks.vega))
        else:
            terms[_CAUSES.get(name, "other")] += _product(own, moves[name], greeks.rho if name == "rate" else 0)
    terms = {name: float(np.nan_to_num(each)) for name, each in terms.items()}
    return terms | {"remainder": profit - sum(terms.values()), "profit": profit}


def _product(gradient: Any, move: Any, total: float) -> float:
    """Where the buckets of a curve or a smile are unknown, their `total` counts for their mean move."""
    for kind, name in ((Curve, "rates"), (QuotedSmile, "vols")):
        if isinstance(gradient, kind) and np.isnan(getattr(gradient, name)).any():
            return total * getattr(move, name).sum() / max(np.count_nonzero(getattr(move, name)), 1)
    return sum(np.nansum(one * two) for one, two in zip(jax.tree.leaves(gradient), jax.tree.leaves(move), strict=True))
