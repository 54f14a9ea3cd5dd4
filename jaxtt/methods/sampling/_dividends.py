"""Cash dividends on sampled paths. Arrays run over today and the paths' dates, and then over the assets."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, namespace
from ..._core.loops import running
from ...dynamics._carry import left_by_cash
from ...market._dividends import paying_cash

_RUINED = 1e-100  # Stands for the share of the price that is left once the dividends have taken all of it.


class Drops(NamedTuple):
    """With X the price if no cash were paid, S = X·max(1 − Σ D / X, 0), summed over the ex-dates so far."""

    amounts: AnyArray

    def log_prices(self, log_spots: Array, log_growth: Array) -> Array:
        free = log_spots[None] + log_growth
        return free + jnp.log(jnp.maximum(1 - running(jnp.add, self.amounts[:, :, None] * jnp.exp(-free)), _RUINED))


class Shaped(NamedTuple):
    """The dividends only shape the forward. That moves by `gearing` times the share by which its spot leaves these."""

    log_spots: AnyArray
    gearing: AnyArray

    def log_prices(self, log_spots: Array, log_growth: Array) -> Array:
        own = self.log_spots[:, None]
        return own[None] + log_growth + jnp.log1p(self.gearing[:, :, None] * jnp.expm1(log_spots - own)[None])


def cash_on(model: Any, times: AnyArray) -> Drops | Shaped | None:
    """`times` start with today, and hold all ex-dates up to their last. It runs on the host and in kernels."""
    if not (paying := paying_cash(getattr(model, "dividend", None))):
        return None
    if model._before_cash() is model:
        return Shaped(namespace(model.spot).log(model.spot), 1 / left_by_cash(model, times[:, None]))
    units = np.eye(model.assets)
    totals = sum((each._gone_ex(times) @ each.cash)[:, None] * units[asset][None] for asset, each in paying.items())
    return Drops(namespace(totals).diff(totals, axis=0, prepend=0.0))
