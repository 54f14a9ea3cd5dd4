"""Options that pay 1 if all assets end on one side of the strike."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray
from .._core.normal import normal_cdf
from ._expansion import TIE, Expansion, Marginals, Outline, Resolution, Steps, Transform, safe_log
from ._level import score
from ._one_asset import NEIGHBOURS, around, pick
from ._ranked import Ranked


class _Digital(Ranked):
    _jumps: ClassVar[bool] = True
    _margin, _never_jumps = Ranked._margin, Ranked._never_jumps  # They still hold, though `pays` is another.

    def _place(self, assets: int) -> int:
        return assets if self._sign > 0 else 1

    def pays(self, prices: Array) -> Array:
        return jnp.where(super().pays(prices) > 0, 1.0, 0.0)

    def smoothed(self, log_prices: Array, common: Array) -> Array:
        distance = self._sign * (self._log_level(log_prices)[None] - safe_log(self.strikes)[:, None])
        return normal_cdf(score(distance - TIE, common.reshape(1, -1)))

    def size(self, spots: AnyArray) -> AnyArray:
        return np.ones(spots.shape[1])

    def bound(self, forward: AnyArray) -> AnyArray:
        return np.full(self.strike.size, float(len(forward)))

    def exposure(self, amounts: np.ndarray) -> float:
        return 0.0

    def first_resolution(self, assets: int, depth: float) -> Resolution:
        return Resolution()

    def outline(self, assets: int, resolution: Resolution) -> Outline:
        return Outline(len(NEIGHBOURS) * self.strike.size, grows=False, positive=True)

    def expand(self, law: Marginals, resolution: Resolution, depth: Array) -> Expansion:
        levels = self.strikes[:, None] / self.asset_weights(len(law.centre))[None]
        weights, checks = pick(jnp.ones_like(self.strikes))
        return Expansion(Steps(around(law.thresholds(levels, self._sign), law), self._sign), weights, checks=checks)

    def transform(self, assets: int) -> Transform | None:
        return Transform(lambda s: 1 / jnp.prod(self._sign * s, axis=1), 0, self._sign)


class DigitalCall(_Digital):
    """Pays 1 if every w_j S_j is above the strike. `Option` describes the arguments.

    Examples:
        >>> jaxtt.DigitalCall(strike=[90, 100], maturity=1).payoff([120, 95]).tolist()
        [1.0, 0.0]
    """

    _sign: ClassVar[int] = 1


class DigitalPut(_Digital):
    """Pays 1 if every w_j S_j is below the strike. `Option` describes the arguments.

    Examples:
        >>> jaxtt.DigitalPut(strike=[100, 125], maturity=1).payoff([120, 95]).tolist()
        [0.0, 1.0]
    """

    _sign: ClassVar[int] = -1
