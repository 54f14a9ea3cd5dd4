"""A model's transition: the displaced diffusion of Rubinstein (1983), which has no characteristic function.

Each price is an increasing function of a Brownian motion. A table of that function on each date is all that
`Induction` needs for options, notes, barriers and early exercise, with their Greeks.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtt
from jaxtt import extend

#: The tables' nodes, in standard deviations on each date. A price between two is read from a polynomial through six.
_SCORES = np.linspace(-9, 9, 181)
_INSTANT = 1e-12  # Stands for a date of today, on which the nodes would all fall together.


class Displaced(extend.Diffusion):
    """Each asset holds a riskless `share` of its forward, and the rest is lognormal with the volatility `vol`."""

    share: Array

    def __init__(self, spot: Any, vol: Any, share: Any, corr: Any = None, rate: Any = 0, dividend: Any = 0) -> None:
        self.fill({"spot": spot, "vol": vol, "share": share, "dividend": dividend}, {"corr": corr}, {"rate": rate})

    def conditions(self) -> Iterable[extend.Condition]:
        yield from super().conditions()
        yield extend.positive("vol", self.vol)
        yield extend.Condition((self.share >= 0) & (self.share < 1), lambda: "share must be at least 0 and below 1.")

    def transition(self, times: Array) -> extend.Transition:
        driver = jaxtt.BlackScholes(np.ones(self.assets), self.vol, self.corr)
        deviations = (jnp.sqrt(times + _INSTANT)[:, None] * self.vol[None])[:, :, None]
        nodes, share = deviations * _SCORES[None, None], self.share[None, :, None]
        log_prices = jnp.log(share + (1 - share) * jnp.exp(nodes - deviations**2 / 2))
        tables = extend.PriceTables(nodes, log_prices, nodes, jnp.broadcast_to(_SCORES, nodes.shape))
        return extend.Transition(driver, times, jnp.log(jax.vmap(self.forward)(times)), tables)
