"""The market, the option and Table I of Kastoryano and Pancotti (arXiv:2203.02804)."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

import jaxtt

SPOT, STRIKE, VOL, RATE, MATURITY, POINTS = 100.0, 100.0, 0.5, 0.3, 1.0, 50


class Row(NamedTuple):
    """One row of Table I, as printed. The wall time, in seconds, is from the authors' laptop."""

    assets: int
    wall_time: float
    relative_time: float
    compression: float
    truncation_error: float | None
    payoff_rank: int
    model_rank: int
    spacing: float

    def trains(self, seed: int = 0) -> jaxtt.ContourTrains:
        return jaxtt.ContourTrains(POINTS, self.spacing, 5 / self.assets, self.model_rank, self.payoff_rank, seed=seed)

    def full_grid(self) -> jaxtt.FullGrid:
        return jaxtt.FullGrid(POINTS, self.spacing, 5 / self.assets)


TABLE_ONE = (
    Row(2, 0.027, 3e-5, 3.6, 1.42e-6, 20, 10, 0.5),
    Row(3, 0.73, 5.4e-4, 1.056, 4.10e-6, 20, 10, 0.4),
    Row(4, 6.8, 0.0038, 0.074, 1.84e-6, 30, 15, 0.3),
    Row(5, 10.2, 0.0045, 0.0022, None, 30, 15, 0.3),
    Row(6, 13.7, 0.0051, 5.85e-5, None, 30, 15, 0.2),
    Row(7, 52.8, 0.017, 2.58e-6, None, 40, 20, 0.2),
    Row(8, 63.4, 0.018, 6.19e-8, None, 40, 20, 0.2),
    Row(9, 74.0, 0.018, 1.44e-9, None, 40, 20, 0.2),
    Row(10, 84.5, 0.019, 3.30e-11, None, 40, 20, 0.2),
    Row(15, 326.8, 0.048, 2.67e-19, None, 50, 25, 0.2),
)


def paper_market(assets: int, beta: float = 0.5) -> jaxtt.BlackScholes:
    """Equal assets, each pair with the correlation β / (1 + β)."""
    return jaxtt.BlackScholes(spot=np.full(assets, SPOT), vol=VOL, corr=beta / (1 + beta), rate=RATE)


def paper_option() -> jaxtt.MinCall:
    return jaxtt.MinCall(strike=STRIKE, maturity=MATURITY)


def paper_price(assets: int, beta: float = 0.5) -> float:
    """The exact price. Given their one common factor the assets are independent, which leaves a double integral."""
    rho, scale = beta / (1 + beta), VOL * np.sqrt(MATURITY)
    z = np.linspace(-12, 12, 961)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(300)
    k = np.log(STRIKE) + 6 * scale * (nodes + 1)
    centre = np.log(SPOT) + RATE * MATURITY - scale**2 / 2 + scale * np.sqrt(rho) * z
    density = np.exp(-(z**2) / 2)
    survival = np.sum(density * np.exp(assets * log_ndtr((centre - k) / (scale * np.sqrt(1 - rho)))), axis=0)
    return float(np.exp(-RATE * MATURITY) * 6 * scale * weights @ (np.exp(k) * survival) / density.sum())
