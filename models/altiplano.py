"""A payoff of one's own: the European Altiplano, whose coupon depends on how many assets end below the strike.

`pays` alone would let the sampling methods price it. `expand` adds the default method, and with it Greeks and plans.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtt import extend


class Altiplano(extend.Option):
    """Pays `coupons[k]` if exactly k of the w_j S_j end below the strike, for k from 0 to d."""

    coupons: Array

    def __init__(self, strike: Any, maturity: Any, coupons: Any, weights: Any = None) -> None:
        self.coupons = extend.floats("coupons", coupons)
        super().__init__(strike, maturity, weights)

    def check_assets(self, assets: int) -> None:
        super().check_assets(assets)
        if self.coupons.shape != (assets + 1,):
            raise ValueError(f"coupons has shape {self.coupons.shape}. Give {assets + 1}: one for each count from 0.")

    def size(self, spots: Any) -> Any:
        return abs(self.coupons).max() * np.ones(spots.shape[1])

    def bound(self, forward: Any) -> Any:
        return len(forward) * abs(self.coupons).max() * np.ones(self.strike.size)

    def pays(self, prices: Array) -> Array:
        weighted = self.asset_weights(len(prices))[:, None] * prices
        return jnp.asarray(self.coupons)[jnp.sum(weighted[None] < self.strikes[:, None, None], axis=1)]

    def outline(self, assets: int, resolution: extend.Resolution) -> extend.Outline:
        return extend.Outline(products=self.strike.size * (assets + 1), grows=False)

    def expand(self, law: extend.Marginals, resolution: extend.Resolution, depth: Array) -> extend.Expansion:
        """z^count = Π_j (1 + (z − 1)·1(asset j is below)), and the coupons are a sum of these over roots of unity."""
        assets, strikes = len(law.centre), self.strike.size
        roots = np.exp(2j * np.pi * np.arange(assets + 1) / (assets + 1))
        thresholds = law.thresholds(self.strikes[:, None] / self.asset_weights(assets)[None], side=-1)
        steps = extend.Steps(
            jnp.repeat(thresholds, len(roots), axis=0),
            side=-1,
            base=jnp.ones((1, 1)),
            gain=jnp.asarray(np.tile(roots - 1, strikes))[:, None],
        )
        return extend.Expansion(steps, weights=jnp.kron(jnp.eye(strikes), jnp.fft.fft(self.coupons)[None] / len(roots)))
