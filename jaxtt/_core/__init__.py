"""What every layer shares. It knows no model, contract or method."""
