"""Examples of dynamics that a user defines by a characteristic function."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gamma

import jaxtt

Params = dict[str, Array]


def _martingale(exponent: Callable[[Array], Array], carry: Array, u: Array, maturity: Array) -> Array:
    """log φ of a Lévy process with this yearly `exponent`, given the drift that makes each asset grow at `carry`."""
    drift = carry - exponent(-1j * jnp.eye(u.shape[-1]))
    return maturity * (exponent(u) + 1j * jnp.sum(u * drift, axis=-1))


def _brownian(params: Params, u: Array) -> Array:
    scaled = u * params["vol"]
    return -jnp.sum(scaled @ params["corr"] * scaled, axis=-1) / 2


def _normal_log_cf(params: Params, u: Array, maturity: Array) -> Array:
    return _martingale(lambda v: _brownian(params, v), params["carry"], u, maturity)


def _kou_log_cf(params: Params, u: Array, maturity: Array) -> Array:
    def exponent(v: Array) -> Array:
        market = 1j * v.sum(axis=-1)
        rises = params["p_up"] * market / (params["eta_up"] - market)
        falls = (1 - params["p_up"]) * market / (params["eta_down"] + market)
        return _brownian(params, v) + params["jump_intensity"] * (rises - falls)

    return _martingale(exponent, params["carry"], u, maturity)


def _fixed_jumps_log_cf(params: Params, u: Array, maturity: Array) -> Array:
    def exponent(v: Array) -> Array:
        jumps = jnp.expm1(1j * v @ params["jumps"].T) @ params["intensities"]
        return _brownian(params, v) + jumps

    return _martingale(exponent, params["carry"], u, maturity)


def _cgmy_log_cf(params: Params, u: Array, maturity: Array) -> Array:
    c, g, m, y = (params[name] for name in "CGMY")

    def exponent(v: Array) -> Array:
        rises = m**y * jnp.expm1(y * jnp.log1p(-1j * v / m))
        falls = g**y * jnp.expm1(y * jnp.log1p(1j * v / g))
        return jnp.sum(c * gamma(-y) * (rises + falls), axis=-1)

    return _martingale(exponent, params["carry"], u, maturity)


def correlated_normal(market: jaxtt.BlackScholes) -> jaxtt.CustomModel:
    """The same law as `market`, given as a black box."""
    params = {"vol": market.vol, "corr": market.corr, "carry": market.rate - market.dividend}
    return jaxtt.CustomModel(market.spot, _normal_log_cf, params, market.rate)


def kou(market: jaxtt.BlackScholes, jump_intensity: Any, p_up: Any, eta_up: Any, eta_down: Any) -> jaxtt.CustomModel:
    """`market` plus double-exponential jumps (Kou, 2002) that move all log prices alike.

    A jump is upward with probability `p_up` and mean 1 / `eta_up`, and otherwise downward with mean 1 / `eta_down`.
    `eta_up` must exceed 1.
    """
    params = {"jump_intensity": jump_intensity, "p_up": p_up, "eta_up": eta_up, "eta_down": eta_down}
    params |= {"vol": market.vol, "corr": market.corr, "carry": market.rate - market.dividend}
    return jaxtt.CustomModel(market.spot, _kou_log_cf, params, market.rate)


def fixed_jumps(market: jaxtt.BlackScholes, intensities: Any, jumps: Any) -> jaxtt.CustomModel:
    """`market` plus Poisson clocks. At each tick of clock k, the log prices move by the row `jumps[k]`.

    With many jumps and little volatility the law is near a lattice.
    """
    params = {"intensities": intensities, "jumps": jumps}
    params |= {"vol": market.vol, "corr": market.corr, "carry": market.rate - market.dividend}
    return jaxtt.CustomModel(market.spot, _fixed_jumps_log_cf, params, market.rate)


def cgmy(spot: Any, C: Any, G: Any, M: Any, Y: Any, rate: Any = 0, dividend: Any = 0) -> jaxtt.CustomModel:
    """Independent tempered stable processes (Carr, Geman, Madan and Yor, 2002), for M > 1 and Y < 2 other than 0, 1."""
    params = {"C": C, "G": G, "M": M, "Y": Y, "carry": rate - jnp.asarray(dividend)}
    return jaxtt.CustomModel(spot, _cgmy_log_cf, params, rate)
