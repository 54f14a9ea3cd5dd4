"""The law of each kind of market, in the forms that the oracles take."""

from typing import Any

import numpy as np
from scipy import special

from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.oracles import Array
from experiments.reliability.problems.problems import Market


def normal_mixture(market: Market, maturity: float, effort: float = 1.0) -> tuple[Array, Array, Array]:
    """Weights (n,), means (n, d) and covariances (n, d, d) of the log prices. Heston needs rho = 0."""
    p, nodes = market.params, int(96 * effort)
    vol = p["vol"]
    matrix, mean = np.outer(vol, vol) * p["corr"], np.zeros((1, len(vol)))
    weight, time = np.ones(1), np.array([maturity])
    drift, extra = -(vol**2) / 2 * maturity, 0.0
    if market.kind == "Merton":
        growth = np.exp(p["jump_mean"] + p["jump_vol"] ** 2 / 2)
        counts, weight = oracles.poisson_counts(p["jump_intensity"] * maturity, growth.max())
        drift, mean = drift - p["jump_intensity"] * maturity * (growth - 1), np.outer(counts, p["jump_mean"])
        extra = counts[:, None, None] * np.outer(p["jump_vol"], p["jump_vol"]) * p["jump_corr"]
    elif market.kind in ("VarianceGamma", "NormalInverseGaussian"):
        nu, tilt, is_gamma = p["nu"], p["theta"] + vol**2 / 2, market.kind == "VarianceGamma"
        time, weight = (oracles.gamma_clock if is_gamma else oracles.inverse_gaussian_clock)(
            maturity, nu, nodes, tilt.max()
        )
        drift = maturity / nu * (np.log1p(-nu * tilt) if is_gamma else np.sqrt(1 - 2 * nu * tilt) - 1)
        mean = np.outer(time, p["theta"])
    elif market.kind == "Heston":
        time, weight = oracles.integrated_variance(maturity, p, nodes * 2 // 3)
        drift, mean = 0, np.outer(time, -(vol**2) / 2)
    elif market.kind == "fixed_jumps":
        for intensity, jump in zip(p["intensities"] * maturity, p["jumps"], strict=True):
            counts, odds = oracles.poisson_counts(intensity, np.exp(jump).max())
            weight, mean = (
                np.outer(weight, odds).ravel(),
                (mean[:, None] + np.outer(counts, jump)).reshape(-1, len(vol)),
            )
            drift = drift - intensity * np.expm1(jump)
        felt = weight * (1 + np.exp(mean + drift).max(axis=1)) > 1e-16
        weight, mean = weight[felt], mean[felt]
    elif market.kind == "kou":
        jumps, weight = oracles.kou_jumps(p["jump_intensity"] * maturity, p, 2 * nodes)
        drift, mean = drift - maturity * _kou_exponent(np.array(-1j), p).real, jumps[:, None] + mean
    mean = np.log(market.spot) + (market.rate - market.dividend) * maturity + drift + mean
    return weight, mean, np.broadcast_to(time[:, None, None] * matrix + extra, (len(weight), *matrix.shape))


def _kou_exponent(u: Array, p: dict[str, Any]) -> Array:
    jump = p["p_up"] / (1 - 1j * u / p["eta_up"]) + (1 - p["p_up"]) / (1 + 1j * u / p["eta_down"])
    return p["jump_intensity"] * (jump - 1)


def one_asset_exponent(market: Market, maturity: float) -> oracles.Exponent:
    p = market.params
    if market.kind == "Heston":
        return lambda u: oracles.heston_exponent(u[:, None], maturity, p)

    def yearly(u: Array) -> Array:
        if market.kind == "kou":
            return _kou_exponent(u, p) - (p["vol"][0] * u) ** 2 / 2
        g, m, y = p["G"], p["M"], p["Y"]
        return p["C"] * special.gamma(-y) * ((m - 1j * u) ** y + (g + 1j * u) ** y - m**y - g**y)

    return lambda u: maturity * (yearly(u) - 1j * u * yearly(np.array(-1j)))
