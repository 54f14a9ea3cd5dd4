"""Options on a weighted sum: baskets and spreads."""

from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _inputs as inputs
from .._arrays import AnyArray, round_up
from ._base import Option, black, safe_log
from ._expansion import Expansion, Marginals, Resolution
from ._one_asset import vanilla
from ._sums import one_signed, signed


class _Linear(Option):
    def _conditions(self) -> Iterable[inputs.Condition]:
        yield from super()._conditions()
        if self.weights is not None:
            yield inputs.Condition((self.weights != 0).any(), lambda: "weights are all zero. Give the option an asset.")

    def _level(self, prices: AnyArray) -> AnyArray:
        return self._weights(len(prices)) @ prices

    def _smoothed(self, log_prices: Array, common: Array) -> Array:
        level = self._level(jnp.exp(log_prices))[None]
        flip = jnp.where(level < 0, -1.0, 1.0)
        return black(safe_log(flip * level), flip * self._strikes()[:, None], common.reshape(1, -1), flip * self._sign)

    def _sizes(self, spots: AnyArray) -> AnyArray:
        return (abs(self._weights(len(spots))) @ spots + abs(self._level(spots))) / 2

    def _exposure(self, amounts: np.ndarray) -> float:
        return float(np.maximum(self._sign * self._weights(len(amounts)), 0) @ amounts)

    def _form(self) -> Hashable:
        weights = self._weights(1 if self.weights is None else self.weights.size)
        return "one-signed" if np.all(weights >= 0) or np.all(weights <= 0) else "signed"

    def _grows(self, form: Hashable) -> bool:
        return form != "one-signed"

    def _first_nodes(self, assets: int, depth: float) -> int:
        return round_up((4 if self._form() == "one-signed" else 5) * depth * max(1, np.sqrt(assets / 4)))

    def _products(self, assets: int, resolution: Resolution) -> int:
        return 3 * self.strike.size if assets == 1 else resolution.nodes + assets

    def _oscillates(self, assets: int) -> bool:
        return assets > 1

    def _expand(self, law: Marginals, resolution: Resolution, depth: Array) -> Expansion:
        weights, strike = jnp.asarray(self._weights(len(law.centre))), self._strikes()
        if len(weights) > 1 and resolution.form != "one-signed":
            return signed(law, weights, strike, self._sign, resolution.nodes)
        # A call on a short basket is a put on the long one.
        flip = jnp.where(weights.sum() < 0, -1.0, 1.0)
        if len(weights) == 1:
            return vanilla(law, flip * weights[0], flip * strike, flip * self._sign)
        expansion = one_signed(law, flip * weights, flip * strike, flip * self._sign, resolution.nodes, depth)
        return expansion._replace(valid=jnp.all(flip * weights >= 0))


class _Basket(_Linear):
    def __init__(self, strike: Any, maturity: Any, weights: Any = None) -> None:
        if weights is None:
            raise ValueError("weights are required for a basket. For the average of d assets, give weights=1 / d.")
        super().__init__(strike, maturity, weights)


class _Spread(_Linear):
    def _check_assets(self, assets: int) -> None:
        if assets != 2:
            raise ValueError(
                f"option is a {type(self).__name__}, on two assets, but there are {assets}. "
                "Use a basket with signed weights."
            )
        super()._check_assets(assets)

    def _weights(self, assets: int) -> AnyArray:
        return super()._weights(2) * np.array([1.0, -1.0])


class BasketCall(_Basket):
    """Pays max(Σ_j w_j S_j − strike, 0). The weights are required; they and the strike may have any sign.

    Example:
        >>> float(jaxtt.BasketCall(strike=-5, maturity=1, weights=[1, -1, -1]).payoff([150, 90, 50]))
        15.0
    """

    _sign: ClassVar[int] = 1


class BasketPut(_Basket):
    """Pays max(strike − Σ_j w_j S_j, 0). The weights are required; they and the strike may have any sign.

    Example:
        >>> float(jaxtt.BasketPut(strike=100, maturity=1, weights=0.5).payoff([80, 100]))
        10.0
    """

    _sign: ClassVar[int] = -1


class SpreadCall(_Spread):
    """Pays max(w_1 S_1 − w_2 S_2 − strike, 0). The strike may have any sign.

    Example:
        >>> float(jaxtt.SpreadCall(strike=5, maturity=1).payoff([110, 90]))
        15.0
    """

    _sign: ClassVar[int] = 1


class SpreadPut(_Spread):
    """Pays max(strike − (w_1 S_1 − w_2 S_2), 0). The strike may have any sign.

    Example:
        >>> float(jaxtt.SpreadPut(strike=5, maturity=1).payoff([90, 110]))
        25.0
    """

    _sign: ClassVar[int] = -1
