"""From the prices of a chain to implied volatilities, with an account of every row."""

import collections
import dataclasses
from typing import Any

import numpy as np

from ..._core import calendar, conditions, inputs
from ..._core.arrays import is_traced, to_host
from ..._core.cautions import warn
from .._black import implied_deviation, side_of
from .._curve import Curve, flat_rates, rate_or_curve
from .._quotes import Quotes, is_possible, require_size, tabulated
from ._parity import Pairs, implied
from ._table import Options

_DEAREST = 0.999  # As a share of its bound, an ask above this is taken to have no volatility.
_LONGEST = 3  # Early exercise is looked for in so many of the last expiries, where it is worth most.
_IN_THE_MONEY = "it is in the money"


@dataclasses.dataclass(frozen=True, eq=False)
class ChainReport:
    """What `QuotedSmile.from_chain` inferred, and which rows it left out. Printing gives a summary.

    Attributes:
        rows: how many the table has.
        left_out: for each row that gave no quote, by its position in the table, the reason.
        expiries: the dates of the smile's `maturities`.
        maturities: in years of 365 days.
        forwards: one for each.
        discounts: the discount factors.
        spot: as given, or else the first forward, discounted.
        looks_american: whether most puts in the money, of the last expiries, are dearer than parity allows.
    """

    rows: int
    left_out: dict[int, str]
    expiries: np.ndarray
    maturities: np.ndarray
    forwards: np.ndarray
    discounts: np.ndarray
    spot: float
    looks_american: bool

    @property
    def rate(self) -> Curve:
        """A model's `rate` with these discount factors."""
        return Curve.from_discounts(self.maturities, self.discounts)

    @property
    def dividend(self) -> Curve:
        """The yield that gives a model these forwards, beside `spot` and `rate`."""
        return Curve.from_forwards(self.maturities, self.forwards, self.spot, self.rate)

    def __repr__(self) -> str:
        counts = collections.Counter(self.left_out.values()).most_common()
        used = f"{self.rows - len(self.left_out):,} of {self.rows:,} rows gave quotes"
        lines = [f"{used}, on {len(self.expiries)} expiries from {self.expiries[0]} to {self.expiries[-1]}."]
        lines += ["The puts look American, and were read as European."] * self.looks_american
        return "\n".join(lines + ["Left out:"] * bool(counts) + [f"{count:>7,}  {reason}" for reason, count in counts])


def quotes_of(options: Options, today: Any, spot: Any, rate: Any) -> tuple[Quotes, np.ndarray, ChainReport]:
    """The volatilities midway between bid and ask, the spreads between those two, and the report."""
    day, (spot, rate) = calendar.days("today", [today])[0], _known(spot, rate)
    if np.isnat(day):
        raise ValueError("today is missing. Give the date of the prices, such as '2025-10-06'.")
    reasons = _unusable(options, day)
    _require_some(options, reasons)
    usable = reasons == ""
    best, places, is_needed = _best(options.at(usable))

    expiries, which = np.unique(best.expiries, return_inverse=True)
    require_size(len(expiries), 1)
    times = (expiries - day) / calendar.YEAR
    pairs = [_pairs(best.at(which == number)) for number in range(len(times))]
    forwards, discounts = implied(times, pairs, spot, rate)
    if not any(len(each.strikes) for each in pairs):
        warn("No strike has bids for both a call and a put, so the forwards assume that the asset pays no dividend.")

    k, sizes = np.log(best.strikes / forwards[which]), (forwards * discounts)[which]
    with np.errstate(all="ignore"):
        deviations = np.array([implied_deviation(k, np.log(prices / sizes)) for prices in (best.bids, best.asks)])
    bids, asks = deviations / np.sqrt(times[which])
    middles, is_bounded = (bids + asks) / 2, best.asks < _DEAREST * sizes * np.minimum(np.exp(k), 1)
    faults = _first_of(
        {
            "no call and put of its expiry share a strike, so it has no forward": np.isnan(k),
            _IN_THE_MONEY: best.sides != side_of(k),
            "no volatility gives its price": ~(is_bounded & is_possible(middles, times[which])),
        }
    )
    reasons[usable] = np.where((faults[places] == "") & ~is_needed, "it repeats another row's option", faults[places])
    _require_some(options, reasons)

    kept = faults == ""
    strikes, maturities, tables = tabulated(best.strikes[kept], times[which][kept], middles[kept], (asks - bids)[kept])
    at = np.unique(which[kept])
    spot = forwards[at[0]] * discounts[at[0]] if spot is None else spot
    early = np.concatenate([pairs[each].early_exercise(forwards[each], discounts[each]) for each in at[-_LONGEST:]])
    inferred = expiries[at], maturities, forwards[at], discounts[at], float(spot), bool(2 * early.sum() > len(early))
    report = ChainReport(int(options.rows.max()) + 1, _by_row(options, reasons), *inferred)
    return Quotes(strikes, maturities, tables[0], forwards[at]), tables[1], report


def _known(spot: Any, rate: Any) -> Any:
    if is_traced((spot, rate)):
        raise ValueError("spot and rate must be known: from_chain cannot run under jit, vmap or grad.")
    if spot is not None:
        spot = inputs.scalar("spot", spot)
        conditions.enforce([conditions.finite("spot", spot), conditions.positive("spot", spot)])
    if rate is not None and not isinstance(rate := rate_or_curve("rate", rate), Curve):
        conditions.enforce([conditions.finite("rate", rate), *flat_rates("rate", rate)])
    return to_host((spot, rate))


def _first_of(faults: dict[str, np.ndarray]) -> np.ndarray:
    """For each option the first reason that holds, or an empty one."""
    return np.select(list(faults.values()), list(faults), "").astype(object)


def _unusable(options: Options, today: np.datetime64) -> np.ndarray:
    _, expiries, strikes, sides, bids, asks = options
    is_named = ~np.isnat(expiries) & np.isfinite(strikes) & (strikes > 0) & ~np.isnan(sides)
    return _first_of(
        {
            "it is empty": np.isnat(expiries) & np.isnan(strikes) & np.isnan(bids) & np.isnan(asks),
            "it has no expiry, strike or type": ~is_named,
            "it expires today or has expired": expiries <= today,
            "it has no bid": ~(bids > 0),
            "it has no ask": ~(np.isfinite(asks) & (asks > 0)),
            "its bid is above its ask": bids > asks,
        }
    )


def _by_row(options: Options, reasons: np.ndarray) -> dict[int, str]:
    """Of a row's call and put, the one that is out of the money gives the reason."""
    order = np.lexsort((reasons != _IN_THE_MONEY, options.rows))
    found, used = dict(zip(options.rows[order].tolist(), reasons[order], strict=True)), options.rows[reasons == ""]
    return {row: found[row] for row in np.setdiff1d(options.rows, used).tolist()}


def _require_some(options: Options, reasons: np.ndarray) -> None:
    if not (reasons == "").any():
        counts = collections.Counter(_by_row(options, reasons).values()).most_common()
        found = "; ".join(f"for {count:,}, {reason}" for reason, count in counts) or "it has none"
        raise ValueError(f"No row of the table gives a quote: {found}. Check today, and the columns.")


def _best(options: Options) -> tuple[Options, np.ndarray, np.ndarray]:
    """Each distinct option at its best bid and ask; and for the given ones, their place there and if it needs them.

    Its spread is no narrower than the narrowest that was given. If the best bid is above the best ask, it spans both.
    """
    keys = np.stack([options.expiries.astype(float), options.sides, options.strikes], axis=1)
    _, firsts, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    places, is_needed = places.reshape(-1), np.zeros(len(keys), bool)

    def least(values: np.ndarray) -> np.ndarray:
        order = np.lexsort((values, places))
        return order[np.searchsorted(places[order], np.arange(len(firsts)))]

    bidders, askers, spreads = least(-options.bids), least(options.asks), options.asks - options.bids
    is_needed[bidders] = is_needed[askers] = True
    bids, asks = options.bids[bidders], options.asks[askers]
    middles, halves = (bids + asks) / 2, np.maximum(abs(asks - bids), spreads[least(spreads)]) / 2
    lows = np.maximum(middles - halves, np.minimum(bids, asks) / 2)
    return options.at(firsts)._replace(bids=lows, asks=middles + halves), places, is_needed


def _pairs(options: Options) -> Pairs:
    calls, puts = options.at(options.sides > 0), options.at(options.sides < 0)
    strikes, *places = np.intersect1d(calls.strikes, puts.strikes, return_indices=True)
    calls, puts = calls.at(places[0]), puts.at(places[1])
    differences = (calls.bids + calls.asks - puts.bids - puts.asks) / 2
    return Pairs(strikes, differences, np.hypot(calls.asks - calls.bids, puts.asks - puts.bids) / 2)
