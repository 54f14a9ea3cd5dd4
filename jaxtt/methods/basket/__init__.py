"""Baskets and spreads under mixtures of normal laws."""

from ._method import BasketQuadrature

__all__ = ["BasketQuadrature"]
