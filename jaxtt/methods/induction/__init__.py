"""Contracts with dates, by carrying the density from each to the next."""

from ._method import Induction

__all__ = ["Induction"]
