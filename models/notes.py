"""The note of the manual and the benchmark."""

import numpy as np

import jaxtt


def phoenix(years: int = 3, per_year: int = 4) -> jaxtt.Autocallable:
    """On fixings of 100: 10% a year above 70%, a call at 100%, and a knock-in at 60% on the last date."""
    dates = np.arange(1, years * per_year + 1) / per_year
    return jaxtt.Autocallable(dates, fixings=100, coupon=0.1 / per_year, coupon_barrier=0.7, autocall=1, knock_in=0.6)
