"""Plain and quasi-Monte Carlo."""

from ._market_paths import SCRAMBLES, MarketPaths
from ._monte_carlo import MonteCarlo
from ._sobol import QuasiMonteCarlo

__all__ = ["SCRAMBLES", "MarketPaths", "MonteCarlo", "QuasiMonteCarlo"]
