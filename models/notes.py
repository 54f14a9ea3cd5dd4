"""The contracts with dates of the manual and the benchmark."""

from typing import Any

import numpy as np

import jaxtt


def phoenix(years: int = 3, per_year: int = 4, issuer_call: bool = False) -> jaxtt.Autocallable:
    """On fixings of 100: 10% a year above 70%, a call at 100%, and a knock-in at 60% on the last date.

    With `issuer_call`, the issuer decides when to call it instead.
    """
    dates = np.arange(1, years * per_year + 1) / per_year
    call: dict = {"issuer_call": True} if issuer_call else {"autocall": 1}
    return jaxtt.Autocallable(dates, fixings=100, coupon=0.1 / per_year, coupon_barrier=0.7, knock_in=0.6, **call)


def phoenix_sheet(level: jaxtt.terms.Term) -> jaxtt.TermSheet:
    """The terms of `phoenix()` as events, on any underlying."""
    dates = np.arange(1, 13) / 4
    coupon, call = jaxtt.Event(dates, level >= 0.7, 0.025), jaxtt.Event(dates, level >= 1, 1, end=True)
    return jaxtt.TermSheet([coupon, call, jaxtt.Event([3], level < 0.6, level, end=True), jaxtt.Event([3], pay=1)])


def max_call() -> jaxtt.Bermudan:
    """The best-of call of Broadie and Glasserman (1997), with nine dates in three years."""
    return jaxtt.Bermudan(jaxtt.MaxCall(100, 3), np.arange(1, 10) / 3)


def max_call_market(spots: Any) -> jaxtt.BlackScholes:
    """Its independent assets."""
    return jaxtt.BlackScholes(spots, 0.2, 0.0, rate=0.05, dividend=0.1)


def heston_put() -> jaxtt.Bermudan:
    """The put in Table 4 of Fang and Oosterlee (2011), with ten dates in three months."""
    return jaxtt.Bermudan(jaxtt.Put(10, 0.25), np.arange(1, 11) / 40)


def heston_put_market(spot: Any) -> jaxtt.Heston:
    """Its asset."""
    return jaxtt.Heston(spot, v0=0.0625, kappa=5, theta=0.16, vol_of_vol=0.9, rho=0.1, rate=0.1)
