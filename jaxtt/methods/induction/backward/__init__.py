"""Contracts that one side may end early: their value is carried from the last date back."""
