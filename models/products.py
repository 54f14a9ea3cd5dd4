"""The usual structured products, as term sheets on a notional of 1. `fixings` are the assets' initial prices."""

from typing import Any

import numpy as np

from jaxtt import Continuous, Event, TermSheet
from jaxtt.terms import asset, basket, maximum, minimum, state, worst


def basket_note(
    dates: Any, fixings: Any, coupon: float = 0.025, barrier: float = 0.7, knock_in: float = 0.6
) -> TermSheet:
    """A coupon while the basket is above the `barrier`, a call at 100%, and a loss if it ends below `knock_in`."""
    level, last = basket(fixings), dates[-1:]
    return TermSheet([
        Event(dates, when=level >= barrier, pay=coupon),
        Event(dates, when=level >= 1, pay=1, end=True),
        Event(last, when=level < knock_in, pay=level, end=True),
        Event(last, pay=1),
    ])  # fmt: skip


def buffered_note(
    maturity: Any, fixings: Any, gearing: float = 1.5, cap: float = 0.3, buffer: float = 0.15
) -> TermSheet:
    """The basket's gain times the `gearing`, up to the `cap`. Only a fall past the `buffer` is lost."""
    gain = basket(fixings) - 1
    return TermSheet([Event([maturity], pay=1 + minimum(gearing * maximum(gain, 0), cap) + minimum(gain + buffer, 0))])


def reverse_convertible(
    dates: Any, fixings: Any, coupon: float = 0.02, barrier: float = 0.65, start: Any = 0
) -> TermSheet:
    """Sure coupons. If the worst ever touches the `barrier` after the `start`, its loss at the end is the holder's."""
    level = worst(fixings)
    return TermSheet([
        Event(dates, pay=coupon),
        Event(Continuous(dates[-1], start), when=level <= barrier, set={"touched": 1}),
        Event(dates[-1:], pay=1 - state("touched") * maximum(1 - level, 0)),
    ])  # fmt: skip


def snowball(dates: Any, watched: Any, fixings: Any, coupon: float = 0.01, knock_in: float = 0.75) -> TermSheet:
    """All coupons so far come with a call at 100%, or at the end unless it was knocked in on a `watched` date."""
    level, earned = worst(fixings), coupon * np.arange(1, len(dates) + 1)
    return TermSheet([
        Event(watched, when=level < knock_in, set={"knocked_in": 1}),
        Event(dates, when=level >= 1, pay=1 + earned, end=True),
        Event(dates[-1:], pay=1 + earned[-1] - state("knocked_in") * (earned[-1] + maximum(1 - level, 0))),
    ])  # fmt: skip


def twin_win(watched: Any, fixings: Any, barrier: float = 0.7) -> TermSheet:
    """The worst's move counts as a gain either way, unless it was below the `barrier` on a `watched` date."""
    level = worst(fixings)
    return TermSheet([
        Event(watched, when=level < barrier, set={"hit": 1}),
        Event(watched[-1:], pay=level + 2 * (1 - state("hit")) * maximum(1 - level, 0)),
    ])  # fmt: skip


def accumulator(dates: Any, fixing: float, strike: float = 0.9, knock_out: float = 1.05) -> TermSheet:
    """Buys one unit at the `strike` on each date, and two while the price is below that, until it knocks out."""
    level = asset(0, fixing)
    return TermSheet([
        Event(dates, when=level >= knock_out, end=True),
        Event(dates, pay=(level - strike) * (1 + (level < strike))),
    ])  # fmt: skip
