"""Options on a weighted sum: baskets and spreads."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, round_up
from .._core.conditions import Condition
from ._expansion import Expansion, Marginals, Outline, Resolution, safe_log
from ._level import OnLevel, black
from ._one_asset import NEIGHBOURS, vanilla
from ._sums import one_signed, signed
from ._two_legs import two_legs

_ONE_SIGNED, _SIGNED = "one-signed", "signed"
# Only speed rests on these: the first guess at the frequencies for each unit of tail exponent, on up to so many assets.
# Past that it grows with the root of their number.
_NODES_PER_EXPONENT, _FEW_ASSETS = {_ONE_SIGNED: 4, _SIGNED: 5}, 4
_WAVES_PER_THRESHOLD = 2  # Two legs need this many times fewer thresholds than they would frequencies.


class _Linear(OnLevel):
    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        if self.weights is not None:
            yield Condition((self.weights != 0).any(), lambda: "weights are all zero. Give the option an asset.")

    def _level(self, prices: AnyArray) -> AnyArray:
        return self.asset_weights(len(prices)) @ prices

    def _sum(self, assets: int) -> tuple[AnyArray, int]:
        """The weights, and 1 for a call or -1 for a put."""
        return self.asset_weights(assets), self._sign

    def smoothed(self, log_prices: Array, common: Array) -> Array:
        level = self._level(jnp.exp(log_prices))[None]
        flip = jnp.where(level < 0, -1.0, 1.0)
        return black(safe_log(flip * level), flip * self.strikes[:, None], common.reshape(1, -1), flip * self._sign)

    def size(self, spots: AnyArray) -> AnyArray:
        return (abs(self.asset_weights(len(spots))) @ spots + abs(self._level(spots))) / 2

    def exposure(self, amounts: np.ndarray) -> float:
        return float(np.maximum(self._sign * self.asset_weights(len(amounts)), 0) @ amounts)

    def first_resolution(self, assets: int, depth: float) -> Resolution:
        weights = self.asset_weights(assets)
        form = _ONE_SIGNED if np.all(weights >= 0) or np.all(weights <= 0) else _SIGNED
        nodes = round_up(_NODES_PER_EXPONENT[form] * depth * max(1, np.sqrt(assets / _FEW_ASSETS)))
        return Resolution(nodes if assets > 1 else 1, form=form)

    def outline(self, assets: int, resolution: Resolution) -> Outline:
        if assets == 1:
            return Outline(len(NEIGHBOURS) * self.strike.size, grows=False, positive=True)
        if _by_two_legs(assets, resolution):
            return Outline(_leg_nodes(resolution) * self.strike.size, positive=True)
        return Outline(resolution.nodes + assets, grows=resolution.form != _ONE_SIGNED, oscillates=True, positive=True)

    def expand(self, law: Marginals, resolution: Resolution, depth: Array) -> Expansion:
        weights, strike = jnp.asarray(self.asset_weights(len(law.centre))), self.strikes
        if _by_two_legs(len(weights), resolution):
            return two_legs(law, weights, strike, self._sign, _leg_nodes(resolution))
        if len(weights) > 1 and resolution.form != _ONE_SIGNED:
            return signed(law, weights, strike, self._sign, resolution.nodes)
        # A call on a short basket is a put on the long one.
        flip = jnp.where(weights.sum() < 0, -1.0, 1.0)
        if len(weights) == 1:
            return vanilla(law, flip * weights[0], flip * strike, flip * self._sign)
        expansion = one_signed(law, flip * weights, flip * strike, flip * self._sign, resolution.nodes, depth)
        return expansion._replace(valid=jnp.all(flip * weights >= 0))


def _by_two_legs(assets: int, resolution: Resolution) -> bool:
    return assets == 2 and resolution.tilted and resolution.form == _SIGNED


def _leg_nodes(resolution: Resolution) -> int:
    return math.ceil(resolution.nodes / _WAVES_PER_THRESHOLD)


class _Basket(_Linear):
    def __init__(self, strike: Any, maturity: Any, weights: Any = None) -> None:
        if weights is None:
            raise ValueError("weights are required for a basket. For the average of d assets, give weights=1 / d.")
        super().__init__(strike, maturity, weights)

    def _moneyness(self, forward: np.ndarray) -> np.ndarray:
        """That at which it is struck if all assets move alike. With short legs there is no such thing."""
        weights = self.asset_weights(len(forward))
        return np.outer(self.strikes, weights > 0) / (weights @ forward) * (weights >= 0).all()


class _Spread(_Linear):
    def check_assets(self, assets: int) -> None:
        if assets != 2:
            raise ValueError(
                f"option is a {type(self).__name__}, on two assets, but there are {assets}. "
                "Use a basket with signed weights."
            )
        super().check_assets(assets)

    def asset_weights(self, assets: int) -> AnyArray:
        return super().asset_weights(2) * np.array([1.0, -1.0])


class BasketCall(_Basket):
    """Pays max(Σ_j w_j S_j − strike, 0). The weights are required; they and the strike may have any sign.

    Examples:
        >>> float(jaxtt.BasketCall(strike=-5, maturity=1, weights=[1, -1, -1]).payoff([150, 90, 50]))
        15.0
    """

    _sign: ClassVar[int] = 1


class BasketPut(_Basket):
    """Pays max(strike − Σ_j w_j S_j, 0). The weights are required; they and the strike may have any sign.

    Examples:
        >>> float(jaxtt.BasketPut(strike=100, maturity=1, weights=0.5).payoff([80, 100]))
        10.0
    """

    _sign: ClassVar[int] = -1


class SpreadCall(_Spread):
    """Pays max(w_1 S_1 − w_2 S_2 − strike, 0). The strike may have any sign.

    Examples:
        >>> float(jaxtt.SpreadCall(strike=5, maturity=1).payoff([110, 90]))
        15.0
    """

    _sign: ClassVar[int] = 1


class SpreadPut(_Spread):
    """Pays max(strike − (w_1 S_1 − w_2 S_2), 0). The strike may have any sign.

    Examples:
        >>> float(jaxtt.SpreadPut(strike=5, maturity=1).payoff([90, 110]))
        25.0
    """

    _sign: ClassVar[int] = -1
