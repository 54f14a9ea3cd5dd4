"""Black's formula and its inverse, for the option that is out of the money, at k = log(K / F).

A deviation is a volatility times the root of the maturity. Prices are logarithms of shares of the forward, so that the
furthest wings keep their digits. Both functions run on the host and in kernels.
"""

import numpy as np

from .._core.arrays import AnyArray, held, namespace
from .._core.loops import repeated
from .._core.normal import mills_ratio

# The accuracy of volatilities rests on these: Newton's steps that find the root, and then those that are
# differentiated, which give its first three derivatives.
_SEARCH_STEPS, _EXACT_STEPS = 9, 2


def black(k: AnyArray, deviation: AnyArray, side: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The log price of a put (`side` −1) or a call (1), and the deviation's derivative in that log."""
    distance = side * k / deviation
    ratio = mills_ratio(distance - deviation / 2) - mills_ratio(distance + deviation / 2)
    return namespace(ratio).log(ratio / np.sqrt(2 * np.pi)) + k / 2 - distance**2 / 2 - deviation**2 / 8, ratio


def side_of(k: AnyArray) -> AnyArray:
    """−1 where the put is out of the money, and else 1."""
    return namespace(k).where(k < 0, -1.0, 1.0)


def implied_deviation(k: AnyArray, log_price: AnyArray) -> AnyArray:
    xp, side = namespace(k, log_price), side_of(k)

    def newton(deviation: AnyArray, k: AnyArray, log_price: AnyArray) -> AnyArray:
        own, ratio = black(k, deviation, side)
        return deviation * xp.exp(xp.clip((log_price - own) * ratio / deviation, -1, 1))

    known = held((k, log_price))
    # The first term is right far in the wings, and the second at the money.
    scaled = known[1] - known[0] / 2
    guess = abs(known[0]) / xp.sqrt(-2 * scaled) + np.sqrt(2 * np.pi) * xp.exp(scaled)
    root = repeated(lambda deviation: newton(deviation, *known), guess, _SEARCH_STEPS)
    return repeated(lambda deviation: newton(deviation, k, log_price), root, _EXACT_STEPS)
