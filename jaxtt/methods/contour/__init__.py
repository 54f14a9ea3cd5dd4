"""The Fourier sum of Kastoryano and Pancotti, whole and compressed."""

from ._full_grid import FullGrid
from ._trains import ContourTrains

__all__ = ["ContourTrains", "FullGrid"]
