"""A model of one's own: Heston with common jumps (Bates, 1996).

It adds four fields and one term of the characteristic function. With that it has prices, Greeks, plans, scenarios and
calibration, for every payoff.
"""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

import jaxtt
from jaxtt import extend


class Bates(jaxtt.Heston):
    """`Heston` plus one Poisson clock, at each tick of which all log prices jump by a normal vector, as in `Merton`."""

    jump_intensity: Array
    jump_mean: Array
    jump_vol: Array
    jump_corr: Array

    domains: ClassVar[dict[str, extend.Domain]] = jaxtt.Heston.domains | {
        "jump_intensity": extend.Domain.POSITIVE,
        "jump_vol": extend.Domain.POSITIVE,
        "jump_corr": extend.Domain.CORRELATION,
    }

    def __init__(
        self,
        spot: Any,
        v0: Any,
        kappa: Any,
        theta: Any,
        vol_of_vol: Any,
        rho: Any,
        *,
        jump_intensity: Any,
        jump_mean: Any,
        jump_vol: Any,
        jump_corr: Any = None,
        vol: Any = 1,
        corr: Any = None,
        rate: Any = 0,
        dividend: Any = 0,
    ) -> None:
        variance = {"v0": v0, "kappa": kappa, "theta": theta, "vol_of_vol": vol_of_vol}
        self.fill(
            {"spot": spot, "vol": vol, "dividend": dividend, "rho": rho, "jump_mean": jump_mean, "jump_vol": jump_vol},
            {"corr": corr, "jump_corr": jump_corr},
            {"rate": rate, "jump_intensity": jump_intensity, **variance},
        )

    def conditions(self) -> Iterable[extend.Condition]:
        yield from super().conditions()
        yield extend.not_negative("jump_intensity", self.jump_intensity)
        yield from extend.volatility("jump_vol", self.jump_vol)
        yield from extend.correlation("jump_corr", self.jump_corr)

    def exponent(self, u: Array, maturity: Array) -> Array:
        matrix = extend.covariance(self.jump_vol, self.jump_corr)
        jump = jnp.expm1(1j * extend.linear(u, self.jump_mean) - extend.quadratic(u, matrix) / 2)
        compensator = 1j * extend.linear(u, jnp.expm1(self.jump_mean + self.jump_vol**2 / 2))
        return super().exponent(u, maturity) + self.jump_intensity * maturity * (jump - compensator)
