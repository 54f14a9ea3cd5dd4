"""Many trades on one market: their prices, risk, scenarios and exposure."""
