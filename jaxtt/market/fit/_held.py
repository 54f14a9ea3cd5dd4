"""Quotes for later maturities that repeat the last one's volatilities, so that a second fit can hold them.

A steep skew cannot be held for long: the density in its wing turns negative. So the quotes are firm only as far out
as that density stays healthy, and beyond that the fit gives the nearest smile without arbitrage.
"""

import numpy as np

from ..._core.arrays import AnyArray, namespace
from ..._core.kernels import kernel
from .._quotes import Quotes
from ._data import Data, prepared
from ._laws import CELLS, NODES, SlopeLaws, deviations

# How well a smile is held rests on these. There are so many later maturities, out to so many years or else so many
# times the last. The logs of their ratios to the last grow with this power of their number.
_MATURITIES, _HORIZON, _LEAST_RATIO, _CROWDING = 24, 30.0, 2.0, 1.4
#: The strikes are the last law's quantiles at these nodes, and spread out with the root of the maturity.
_NODES = np.flatnonzero(abs(NODES) < 3.6)[::CELLS]
_SMOOTHING = 0.3
_PINNED = 1e5  # The pull of the last law on the first of the second fit, which must be the same.
# A quote's spread widens to this volatility once, between it and the money, the density has fallen to about this share
# of a lognormal one's at the same volatility.
_LOOSE, _THIN = 0.1, 0.12


@kernel(on_host=True)
def held_quotes(maturity: AnyArray, slopes: AnyArray) -> tuple[Data, AnyArray]:
    """From the last maturity and its slopes: the data, and their maturities. The first is that last one again."""
    xp = namespace(maturity, slopes)
    reach = xp.log(xp.maximum(_HORIZON / maturity, _LEAST_RATIO))
    ratios = xp.exp(reach * np.linspace(0, 1, _MATURITIES + 1) ** _CROWDING)[:, None]
    k = xp.sqrt(ratios) * SlopeLaws(slopes[None]).quantiles[:, _NODES]
    vols = deviations(slopes[None], k.reshape(1, -1)).reshape(k.shape) / xp.sqrt(maturity)

    thin = xp.exp(-xp.logaddexp(0.0, 3 * (_density_share(k, vols * xp.sqrt(maturity * ratios)) / _THIN - 1)))
    middle = int(np.argmin(abs(NODES[_NODES])))
    firm = [xp.cumprod(1 - thin[:, :middle][:, ::-1], axis=1)[:, ::-1], xp.cumprod(1 - thin[:, middle:], axis=1)]
    quotes = Quotes(xp.exp(k), maturity * ratios[:, 0], vols, xp.ones(len(k)))
    data, maturities, _ = prepared(quotes, _LOOSE * (1 - xp.hstack(firm)), np.float64(_SMOOTHING), len(_NODES))
    is_first = np.arange(len(k)) == 0
    prior, pull = xp.where(is_first[:, None], slopes[None], data.prior), xp.where(is_first, _PINNED, data.pull)
    return data._replace(prior=prior, pull=pull), maturities


def _density_share(k: AnyArray, s: AnyArray) -> AnyArray:
    """The function g of Gatheral and Jacquier (2014), from differences along each row of the deviations `s`."""
    xp = namespace(k, s)
    steps = xp.gradient(k, axis=1)
    first = xp.gradient(s, axis=1) / steps
    return (1 - k * first / s) ** 2 - (s * first / 2) ** 2 + s * xp.gradient(first, axis=1) / steps
