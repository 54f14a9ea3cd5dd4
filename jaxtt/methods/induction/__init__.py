"""Contracts with dates, by forward induction of the density or backward induction of the value."""

from ._method import Induction

__all__ = ["Induction"]
