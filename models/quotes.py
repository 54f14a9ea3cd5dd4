"""Implied volatilities of the DAX on 5 July 2002.

The figures are those of A. Sepp, "Pricing European-Style Options under Jump Diffusion Processes with Stochastic
Volatility", as QuantLib's test suite has them (BSD-style licence).
"""

from typing import Any

import numpy as np

# Days to maturity, the forward, and the volatilities in percent at each strike.
_STRIKES = (3400, 3600, 3800, 4000, 4200, 4400, 4500, 4600, 4800, 5000, 5200, 5400, 5600)
_TABLE = """
 13 4473.85 66.25 60.07 50.84 45.41 40.60 37.26 35.50 34.28 33.02 33.43 34.60 38.57 39.76
 41 4485.72 48.75 45.43 42.21 38.69 36.07 33.96 32.77 32.09 30.62 29.59 28.45 28.60 28.60
 75 4499.59 42.04 39.67 37.18 34.92 33.30 31.08 30.12 29.58 27.99 27.05 26.24 25.78 26.07
165 4540.45 36.67 35.11 33.27 31.49 29.99 27.81 27.81 27.40 26.31 25.40 24.63 23.99 23.56
256 4582.10 34.31 32.79 31.55 29.63 28.87 27.88 27.81 26.88 25.73 25.04 24.25 23.57 22.97
345 4626.32 32.67 31.54 30.27 29.26 28.11 27.22 26.61 26.27 25.33 24.64 23.85 23.27 22.68
524 4722.76 31.21 29.84 29.19 28.19 27.51 26.61 26.61 25.80 25.04 24.48 23.73 23.12 22.41
703 4826.94 31.21 29.21 28.89 28.00 27.75 26.86 26.81 26.20 25.44 24.62 24.22 23.51 23.20
"""
DAX_SPOT = 4468.17


def dax_quotes() -> dict[str, Any]:
    """The arguments of `jaxtt.QuotedSmile`."""
    table = np.loadtxt(_TABLE.splitlines())
    strikes = np.array(_STRIKES, float)
    return {"strikes": strikes, "maturities": table[:, 0] / 365, "vols": table[:, 2:] / 100, "forwards": table[:, 1]}
