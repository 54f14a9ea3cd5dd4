"""Plain and quasi-Monte Carlo."""

from ._monte_carlo import MonteCarlo
from ._sobol import QuasiMonteCarlo

__all__ = ["MonteCarlo", "QuasiMonteCarlo"]
