"""Models: each is a characteristic function and the checks of its parameters."""
