"""Dates that stand for a continuous watch on sampled paths.

Each path is valued on all of them, on every second and on every fourth. Richardson's extrapolation then takes off the
terms in the root of the gap and in the gap, which needs nothing of the model. Half as many dates show the bias.
"""

import numpy as np

from ...payoffs._contract import Contract

_FIRST_DATES = 64  # Only speed rests on this. They double with each level.
_STRIDES = (1, 2, 4, 8)
#: Of the values at three strides that follow each other.
WEIGHTS = np.linalg.solve(np.array(_STRIDES[:3])[None] ** np.array([0, 0.5, 1])[:, None], np.eye(3)[0])


def counts_of(contract: Contract, level: int) -> tuple[int, ...]:
    """The steps in each of the contract's stretches."""
    lengths = contract._stretches()
    coarsest = np.maximum(np.round(_FIRST_DATES / _STRIDES[-1] * lengths / max(lengths.sum(), 1e-100)), 1)
    return tuple(_STRIDES[-1] * int(each) << level for each in coarsest)


def thinned(observed: int, places: list[np.ndarray]) -> np.ndarray:
    """For each stride, which observation each one reads. A date that is left out reads the next that is not."""
    found = np.tile(np.arange(observed), (len(_STRIDES), 1))
    for row, stride in zip(found, _STRIDES, strict=True):
        for own in places:
            row[own] = own[np.arange(len(own)) // stride * stride + stride - 1]
    return found
