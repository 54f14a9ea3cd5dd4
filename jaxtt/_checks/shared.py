"""What the checks have in common."""

import math
from typing import Any

import numpy as np

DRAWS = 1 << 17
_STANDARD_ERRORS = 5  # A right class then fails about once in a million comparisons.


def require(holds: Any, part: Any, fault: str) -> None:
    if not np.all(holds):
        raise AssertionError(f"{type(part).__name__}: {fault}.")


def sample_mean(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the last axis, with an error that also covers what is too rare to be drawn."""
    count = samples.shape[-1]
    error = _STANDARD_ERRORS * (samples.std(axis=-1) / math.sqrt(count) + abs(samples).max(axis=-1) / count)
    return samples.mean(axis=-1), error
