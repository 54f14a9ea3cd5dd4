"""Options on the lowest, the highest or the n-th highest asset."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._core import inputs
from ._level import black
from ._ranked import Ranked

_FAR_BEHIND = 100.0  # In the log, where an asset has no rival.


class _Extreme(Ranked):
    def _given_others(self, log_prices: Array, centre: Array, own: Array) -> Array:
        """For each asset, the mean payoff (strikes, d, batch), but for a constant, if it alone is drawn again.

        The others stay at `log_prices` (d, batch), and its log price is normal, with this `centre` and `own` deviation.
        """
        side, log_weights = 1 if self._place(2) == 1 else -1, jnp.log(self.asset_weights(len(centre)))[:, None]
        scores = side * (log_weights + log_prices)
        first = scores.max(axis=0, keepdims=True)
        second = jnp.where(scores < first, scores, -jnp.inf).max(axis=0, keepdims=True)
        rival = jnp.exp(side * jnp.where(scores < first, first, jnp.maximum(second, first - _FAR_BEHIND)))[None]
        strikes = self.strikes[:, None, None]

        def option(strike: Array) -> Array:
            return black((log_weights + centre)[None], strike, own[None], self._sign)

        past_both = option(self._sign * jnp.maximum(self._sign * strikes, self._sign * rival))
        return past_both if side == self._sign else option(strikes) - past_both


class Lowest(_Extreme):
    def _place(self, assets: int) -> int:
        return assets


class Highest(_Extreme):
    def _place(self, assets: int) -> int:
        return 1


class _NthBest(Ranked):
    n: int = eqx.field(static=True)

    def __init__(self, strike: Any, maturity: Any, weights: Any = None, *, n: int) -> None:
        self.n = inputs.count("n", n)
        super().__init__(strike, maturity, weights)

    def _place(self, assets: int) -> int:
        return self.n

    def check_assets(self, assets: int) -> None:
        super().check_assets(assets)
        if self.n > assets:
            raise ValueError(
                f"n is {self.n}, but there are {assets} assets. n=1 is the highest, n={assets} the lowest."
            )


class MinCall(Lowest):
    """Pays max(min_j w_j S_j − strike, 0): a worst-of call. `Option` describes the arguments.

    Examples:
        >>> float(jaxtt.MinCall(strike=100, maturity=1).payoff([120, 105]))
        5.0
    """

    _sign: ClassVar[int] = 1


class MinPut(Lowest):
    """Pays max(strike − min_j w_j S_j, 0): a worst-of put. `Option` describes the arguments.

    Examples:
        >>> float(jaxtt.MinPut(strike=1, maturity=1, weights=[1 / 40, 1 / 200]).payoff([30, 220]))
        0.25
    """

    _sign: ClassVar[int] = -1


class MaxCall(Highest):
    """Pays max(max_j w_j S_j − strike, 0): a best-of call. `Option` describes the arguments.

    Examples:
        >>> jaxtt.MaxCall(strike=[100, 110], maturity=1).payoff([120, 105]).tolist()
        [20.0, 10.0]
    """

    _sign: ClassVar[int] = 1


class MaxPut(Highest):
    """Pays max(strike − max_j w_j S_j, 0): a best-of put. `Option` describes the arguments.

    Examples:
        >>> float(jaxtt.MaxPut(strike=100, maturity=1).payoff([80, 95]))
        5.0
    """

    _sign: ClassVar[int] = -1


class NthBestCall(_NthBest):
    """A call on the `n`-th highest of the w_j S_j; n=1 is the highest. `Option` describes the other arguments.

    Examples:
        >>> float(jaxtt.NthBestCall(strike=100, maturity=1, n=2).payoff([130, 90, 110]))
        10.0
    """

    _sign: ClassVar[int] = 1


class NthBestPut(_NthBest):
    """A put on the `n`-th highest of the w_j S_j; n=1 is the highest. `Option` describes the other arguments.

    Examples:
        >>> float(jaxtt.NthBestPut(strike=100, maturity=1, n=2).payoff([130, 90, 70]))
        10.0
    """

    _sign: ClassVar[int] = -1
