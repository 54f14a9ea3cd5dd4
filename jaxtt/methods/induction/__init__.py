"""Contracts with dates, by forward induction of the density or backward induction of the value."""

from ._future import OnPaths, PathValuer, is_shifted_by_spots, lacks_values, values_at
from ._method import Induction

__all__ = ["Induction", "OnPaths", "PathValuer", "is_shifted_by_spots", "lacks_values", "values_at"]
