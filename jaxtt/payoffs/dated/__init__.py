"""Contracts that look at the prices on many dates."""
