"""The note of the manual and the benchmark."""

import numpy as np

import jaxtt


def phoenix(years: int = 3, per_year: int = 4, issuer_call: bool = False) -> jaxtt.Autocallable:
    """On fixings of 100: 10% a year above 70%, a call at 100%, and a knock-in at 60% on the last date.

    With `issuer_call`, the issuer decides when to call it instead.
    """
    dates = np.arange(1, years * per_year + 1) / per_year
    call = {"autocall": None if issuer_call else 1, "issuer_call": issuer_call}
    return jaxtt.Autocallable(dates, fixings=100, coupon=0.1 / per_year, coupon_barrier=0.7, knock_in=0.6, **call)
