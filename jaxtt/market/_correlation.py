"""Repairs a correlation matrix."""

from typing import Any

import numpy as np

from .._core import conditions, inputs
from .._core.arrays import device_of, is_traced, require_float64, to_device
from .._core.dataframes import Frame
from .._core.solution import ConvergenceError

_SETTLED = 1e-12  # How near to 1 the diagonal must come.


def nearest_correlation(matrix: Any, *, min_eigenvalue: float = 0.0, max_iterations: int = 20_000) -> Any:
    """The valid correlation matrix nearest to `matrix` in the Frobenius norm, by Higham's (2002) projections.

    A DataFrame comes back as a DataFrame with the same labels; anything else as a JAX array.

    Args:
        matrix: square. An asymmetric one is averaged with its transpose.
        min_eigenvalue: the nearest matrix to an indefinite one is singular, which is the hardest case for a train.
            A floor such as 0.01 makes it far cheaper to price.
        max_iterations: `ConvergenceError` is raised past this.

    Examples:
        >>> jaxtt.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])[0].round(4).tolist()
        [1.0, 0.7607, 0.1573]
    """
    require_float64()
    if is_traced(matrix):
        raise ValueError("matrix must be known: nearest_correlation cannot run under jit, vmap or grad.")
    given, labels = inputs.floats("matrix", matrix), inputs.labels_of(matrix)
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.size == 0:
        raise ValueError(f"matrix must be square, not of shape {given.shape}.")
    conditions.enforce([conditions.finite("matrix", given)])
    if not 0 <= min_eigenvalue < 1:
        raise ValueError(f"min_eigenvalue must be at least 0 and below 1, not {min_eigenvalue}.")
    if labels is not None:
        given = given[inputs.positions("matrix", inputs.rows_of(matrix) or labels, labels)]

    current, correction = conditions.symmetric(given), np.zeros_like(given)
    for _ in range(max_iterations):
        values, vectors = np.linalg.eigh(current - correction)
        definite = (vectors * np.maximum(values, min_eigenvalue)) @ vectors.T
        correction = definite - (current - correction)
        current = conditions.symmetric(definite)
        if abs(definite.diagonal() - 1).max() < _SETTLED:
            break
    else:
        raise ConvergenceError(f"nearest_correlation did not settle in {max_iterations} steps. Raise max_iterations.")
    # Scaling keeps the matrix semidefinite, where overwriting its diagonal might not.
    scale = np.sqrt(definite.diagonal())
    nearest = np.clip(conditions.symmetric(definite / np.outer(scale, scale)), -1, 1)
    return to_device(nearest, device_of(matrix)) if (frame := Frame.of(matrix)) is None else frame.like(nearest)
