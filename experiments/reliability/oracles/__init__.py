"""Prices by routes that share no code with the library. The tests use them too."""
