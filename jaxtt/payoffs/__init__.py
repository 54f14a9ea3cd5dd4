"""Contracts: each says what it pays, and most say it again as a sum of products of one-asset functions."""
