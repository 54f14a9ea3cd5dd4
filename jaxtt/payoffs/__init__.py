"""Options: each is a payoff and its expansion in products of one-asset functions."""
