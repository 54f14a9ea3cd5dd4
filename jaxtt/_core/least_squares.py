"""The solver of every fit: SciPy's trust-region method for least squares (Branch, Coleman and Li, 1999).

It runs on the host. A fit is small and has a shape of its own, so compiling it would take far longer than it does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Minimum(NamedTuple):
    """Where a search ended, and whether that is because it had `settled`, and not for want of evaluations."""

    x: np.ndarray
    settled: bool


def minimise(
    residuals: Callable[[np.ndarray], np.ndarray], start: Any, tolerance: float, evaluations: int, **options: Any
) -> Minimum:
    """The least sum of squared `residuals`. A step to where they are not finite is shortened.

    It has settled when a step, or the share of that sum which it saves, is below the `tolerance`. The `options` are
    those of `scipy.optimize.least_squares`.
    """
    from scipy.optimize import least_squares

    limits = {"ftol": tolerance, "xtol": tolerance, "gtol": tolerance, "max_nfev": evaluations}
    result = least_squares(residuals, start, **limits | options)
    return Minimum(result.x, result.success)
