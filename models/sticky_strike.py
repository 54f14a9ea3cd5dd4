"""A smile that stays with the strikes when the spot moves, as no built-in one does."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxtt import extend


class StickyStrike(extend.Smile):
    """The volatility `vol` at the strike `pivot`. Far below it is more by the share `skew`, and far above it less."""

    vol: Array
    skew: Array
    pivot: Array

    domains: ClassVar[dict[str, extend.Domain]] = {
        "vol": extend.Domain.POSITIVE,
        "skew": extend.Domain.UNIT,
        "pivot": extend.Domain.GIVEN,
    }

    def __init__(self, vol: Any, skew: Any, pivot: Any) -> None:
        self.vol, self.skew = extend.floats("vol", vol), extend.floats("skew", skew)
        self.pivot = extend.floats("pivot", pivot)

    def conditions(self) -> Iterable[extend.Condition]:
        yield from super().conditions()
        yield from extend.volatility("vol", self.vol)
        yield extend.positive("pivot", self.pivot)
        yield extend.Condition(abs(self.skew) < 1, lambda: "skew must lie between -1 and 1.")

    def implied_vol(self, strike: Any, maturity: Any, forward: Any) -> Array:
        return self.vol * (1 - self.skew * jnp.tanh(jnp.log(jnp.asarray(strike) / self.pivot)))

    def vega(self, gradient: "StickyStrike", spot: Array) -> Array:
        return gradient.vol
