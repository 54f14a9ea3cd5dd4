"""Option chains: a vendor's table, the forwards that it implies, and its volatilities."""
