"""Tensor trains and their cross approximation. Nothing here knows of finance."""

from ._cross import CrossResult, cross
from ._train import TensorTrain

__all__ = ["CrossResult", "TensorTrain", "cross"]
