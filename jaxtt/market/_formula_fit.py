"""Fits a formula's few parameters to quotes."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._core import conditions
from .._core.arrays import is_traced, require_float64
from .._core.least_squares import minimise
from .._core.solution import ConvergenceError
from . import _forms
from ._quotes import Quotes
from ._smile import Smile

Kind = TypeVar("Kind", bound=Smile)

MOST_SKEW = 0.999  # A fit keeps a correlation this far inside its range.
_TOLERANCE, _MOST_EVALUATIONS = 1e-12, 2000


def known_quotes(*arguments: Any) -> Quotes:
    require_float64()
    if is_traced(arguments):
        raise ValueError("The quotes must be known: fit cannot run under jit, vmap or grad. QuotedSmile can.")
    quotes = _forms.read(*arguments)
    conditions.enforce(quotes.conditions())
    return quotes


def at_the_money(quotes: Quotes) -> np.ndarray:
    """The quote nearest each forward. A maturity with none takes the mean of the others."""
    k, vols = quotes.filled()
    nearest = vols[np.arange(len(k)), np.argmin(np.where(quotes.quoted, abs(k), np.inf), axis=1)]
    return np.where(present := quotes.quoted.any(axis=1), nearest, nearest[present].mean())


def best(make: Callable[[np.ndarray], Kind], quotes: Quotes, start: Any, lower: Any, upper: Any) -> Kind:
    """The smile with the least sum of squared misses in volatility, among those made from numbers within the bounds."""
    (k, vols), rows = quotes.filled(), np.nonzero(quotes.quoted)[0]
    points = quotes.forwards[rows] * np.exp(k[quotes.quoted]), quotes.maturities[rows], quotes.forwards[rows]

    def misses(numbers: np.ndarray) -> np.ndarray:
        return np.asarray(make(numbers).implied_vol(*points)) - vols[quotes.quoted]

    result = minimise(misses, start, _TOLERANCE, _MOST_EVALUATIONS, bounds=(lower, upper), x_scale="jac")
    if not result.settled:
        raise ConvergenceError("The fit did not settle. Fit fewer maturities at once, or use jaxtt.QuotedSmile.")
    return make(result.x)
