"""One train for the law of the log prices, and any payoff contracted against it."""

from ._method import DensityTrain

__all__ = ["DensityTrain"]
