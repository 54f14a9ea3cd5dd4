"""Warnings: the result is as accurate as was asked, but rests on something that the user should know of."""

import sys
import warnings
from typing import Any

_LIBRARIES = ("jaxtt", "jax", "equinox", "functools", "contextlib")


class FitWarning(UserWarning):
    """A `QuotedSmile` misses a quote by more than the quotes' own noise. Prices follow the fit, and not that quote."""


class ExtrapolationWarning(UserWarning):
    """A price leans on a smile far past its quotes, where the market has said nothing. Its `error` leaves that out."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Points at the user's own line, however deep in the library this is."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
