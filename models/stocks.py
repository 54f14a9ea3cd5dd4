"""Twenty real stocks.

The figures are from the daily log returns, 2018 to 2022, of the 20 S&P 500 stocks in skfolio's `sp500_dataset`
(BSD-3-Clause).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxtt

# Ticker, yearly volatility, and the correlations with the stocks above, in units of 0.0001.
_TABLE = """
AAPL 0.3351
AMD  0.5659 5655
BAC  0.3544 4800 3605
BBY  0.4028 4912 4132 4771
CVX  0.3592 3820 3016 6458 3951
GE   0.4368 3695 2869 6019 3796 5221
HD   0.2908 5860 4620 5287 6149 4677 3820
JNJ  0.2094 4173 2405 4192 3116 3875 2971 4415
JPM  0.3205 4771 3396 9275 4766 6559 5992 5619 4349
KO   0.2172 4285 2507 5196 3704 4602 4102 5134 5636 5495
LLY  0.2967 3609 2566 2960 2494 2880 2334 3729 5535 2972 3954
MRK  0.2329 3572 2158 3783 2406 3897 2781 3902 5802 4003 4751 5317
MSFT 0.3106 7745 5848 5101 4803 4198 3522 6513 4652 5093 4682 4245 4233
PEP  0.2227 5135 3023 4516 3888 3821 3028 6076 6219 4697 7549 4757 4758 5560
PFE  0.2620 3554 2532 3725 2376 3265 2766 3756 5572 3966 4528 5120 5116 4004 4786
PG   0.2185 4342 2505 3861 3600 2701 2669 4951 6014 3926 6484 4156 4584 4794 7474 4399
RRC  0.6950 2316 2046 3910 2584 4397 3025 1996 1686 3464 1413 1508 1206 2163 1358 1740 1424
UNH  0.2989 4962 3534 5105 3633 4997 3646 5454 5343 5209 4911 4688 4899 5516 5420 4493 4675 1801
WMT  0.2355 3816 2470 2928 3413 2281 1726 4431 4241 2841 3970 3301 3200 4189 5318 3088 5140 1631 3560
XOM  0.3389 3519 2632 6270 3691 8489 5220 3783 3400 6103 4434 2851 3311 3511 3639 3060 2618 4678 4126 2291
"""
_ROWS = [line.split() for line in _TABLE.strip().splitlines()]

TICKERS = tuple(row[0] for row in _ROWS)
#: The five stocks of the demo and the benchmarks.
FIVE = ("KO", "WMT", "BBY", "JNJ", "AMD")


def stock_parameters(tickers: Sequence[str] = TICKERS) -> tuple[np.ndarray, np.ndarray]:
    """The volatilities and the correlation matrix of these stocks, in this order."""
    tickers = [tickers] if isinstance(tickers, str) else list(tickers)
    if unknown := [ticker for ticker in tickers if ticker not in TICKERS]:
        raise ValueError(f"tickers has unknown names {unknown}. Choose from {', '.join(TICKERS)}.")
    lower = np.zeros((len(TICKERS), len(TICKERS)))
    lower[np.tril_indices(len(TICKERS), -1)] = [int(entry) / 10_000 for row in _ROWS for entry in row[2:]]
    chosen = [TICKERS.index(ticker) for ticker in tickers]
    corr = lower + lower.T + np.eye(len(TICKERS))
    return np.array([float(_ROWS[index][1]) for index in chosen]), corr[np.ix_(chosen, chosen)]


def stock_market(
    tickers: Sequence[str] = TICKERS, spot: Any = 100.0, rate: Any = 0.03, dividend: Any = 0.0
) -> jaxtt.BlackScholes:
    """These stocks under Black–Scholes."""
    vol, corr = stock_parameters(tickers)
    return jaxtt.BlackScholes(spot=spot, vol=vol, corr=corr, rate=rate, dividend=dividend)


def factor_market(assets: int, factors: int = 6, seed: int = 0) -> jaxtt.BlackScholes:
    """Made-up stocks, for more than twenty: one market factor, weaker others, and a risk of their own."""
    rng = np.random.default_rng(seed)
    loadings = np.column_stack([rng.uniform(0.6, 1.2, assets), 0.3 * rng.standard_normal((assets, factors - 1))])
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.4, 1.2, assets))
    scale = np.sqrt(covariance.diagonal())
    return jaxtt.BlackScholes(100, rng.uniform(0.2, 0.45, assets), covariance / np.outer(scale, scale), rate=0.03)


def heston_market(spots: Any, v0: Any = 0.045) -> jaxtt.Heston:
    """Up to five made-up stocks that share one variance, with a skew like an equity index's."""
    vol = np.array([1, 1.2, 0.85, 1.1, 0.95])[: len(spots)]
    return jaxtt.Heston(spots, v0, kappa=2, theta=0.06, vol_of_vol=0.47, rho=-0.6, vol=vol, corr=0.65, rate=0.03)
