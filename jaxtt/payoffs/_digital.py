"""Options that pay 1 if all assets end on one side of the strike."""

from collections.abc import Hashable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import AnyArray
from ._base import normal_cdf, safe_log
from ._expansion import Expansion, Marginals, Resolution, Steps, unchanged
from ._one_asset import around, pick
from ._ranked import Ranked


class _Digital(Ranked):
    def _place(self, assets: int) -> int:
        return assets if self._sign > 0 else 1

    def _paid(self, prices: Array) -> Array:
        return jnp.where(super()._paid(prices) > 0, 1.0, 0.0)

    def _smoothed(self, log_prices: Array, common: Array) -> Array:
        distance = self._sign * (self._log_level(log_prices)[None] - safe_log(self._strikes())[:, None])
        return normal_cdf((distance - 1e-14) / jnp.maximum(common, 1e-150).reshape(1, -1))

    def _sizes(self, spots: AnyArray) -> AnyArray:
        return np.ones(spots.shape[1])

    def _bound(self, forward: AnyArray) -> AnyArray:
        return np.full(self.strike.size, float(len(forward)))

    def _grows(self, form: Hashable) -> bool:
        return False

    def _first_nodes(self, assets: int, depth: float) -> int:
        return 1

    def _products(self, assets: int, resolution: Resolution) -> int:
        return 3 * self.strike.size

    def _expand(self, law: Marginals, resolution: Resolution, depth: Array) -> Expansion:
        strike = self._strikes()
        threshold = safe_log(strike)[:, None] - (law.centre + jnp.log(self._weights(len(law.centre))))[None]
        # An asset that is sure to end at the strike is neither above it nor below.
        decided = jnp.where(self._sign * threshold < -1e-14, -self._sign * 1e6, self._sign * 1e6)
        threshold = jnp.where(law.certain[None], decided, threshold)
        weights, checks = pick(jnp.ones_like(strike))
        steps = Steps(around(threshold, law), self._sign)
        return Expansion(steps, unchanged, weights, jnp.zeros_like(strike), checks=checks)

    def _transform(self, s: Array) -> Array:
        return 1 / jnp.prod(self._sign * s, axis=1)

    def _degree(self) -> int:
        return 0


class DigitalCall(_Digital):
    """Pays 1 if every w_j S_j is above the strike. `Option` describes the arguments.

    Example:
        >>> jaxtt.DigitalCall(strike=[90, 100], maturity=1).payoff([120, 95]).tolist()
        [1.0, 0.0]
    """

    _sign: ClassVar[int] = 1


class DigitalPut(_Digital):
    """Pays 1 if every w_j S_j is below the strike. `Option` describes the arguments.

    Example:
        >>> jaxtt.DigitalPut(strike=[100, 125], maturity=1).payoff([120, 95]).tolist()
        [0.0, 1.0]
    """

    _sign: ClassVar[int] = -1
