"""Checks that the author of a model, a contract or a method can run on it.

Most hooks say again what another has said, so each is held against the definition: the characteristic function or the
payoff. A check raises `AssertionError` with the name of the hook that is at fault.
"""
