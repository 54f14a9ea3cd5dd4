"""The directions along which a basket is integrated (Choi, 2018)."""

import numpy as np

from ..._core.arrays import AnyArray, namespace
from ..._core.conditions import Refusal

_LEAST_LOADING = 0.01  # On the leading direction, in an asset's own deviations. Only speed rests on it.
_SINGULAR = 1e-8  # A smaller eigenvalue of the correlations leaves no digits in a frame's inverse.


def frame_of(corr: np.ndarray, scale: np.ndarray, forwards: np.ndarray) -> np.ndarray:
    """A root of `corr`, for the sum of `forwards` of any signs times lognormal factors of mean 1.

    The sum rises along its first column, and curves less along each next one.
    """
    values, vectors = np.linalg.eigh(corr)
    if values[0] < _SINGULAR or not np.all(scale > 0):
        raise Refusal(
            "BasketQuadrature needs positive volatilities and a correlation matrix of full rank. "
            "Leave method out, and the default takes another."
        )
    root, exposure, signs = vectors * np.sqrt(values), forwards * scale, np.sign(forwards)
    leading = corr @ exposure / np.sqrt(exposure @ corr @ exposure)
    # With every leg moving the basket the same way, it meets the strike just once.
    leading = np.where(signs * leading < _LEAST_LOADING * abs(signs), _LEAST_LOADING * signs, leading)
    direction = leading @ vectors / np.sqrt(values)
    turned = root @ np.linalg.qr(direction[:, None], mode="complete")[0]
    leading, rest = leading / np.linalg.norm(direction), turned[:, 1:]
    axes = np.linalg.eigh(rest.T @ (abs(exposure * scale)[:, None] * rest))[1]
    return np.column_stack([leading, rest @ axes[:, ::-1]])


def curvature_of(forwards: AnyArray, loadings: AnyArray) -> AnyArray:
    """How far each sum of `Legs` is from one that moves along its first normal alone, (laws,).

    That is its curvature in the other normals over its derivative in the first, raised where those others move it
    too, and by the largest variance that they give a leg.
    """
    xp, rest = namespace(forwards, loadings), loadings[:, :, 1:]
    curvature = xp.swapaxes(rest, 1, 2) @ (abs(forwards)[:, :, None] * rest)
    gradient = xp.sum(forwards[:, :, None] * loadings, axis=1)
    relative = xp.sqrt(xp.sum(curvature**2, axis=(1, 2)) * xp.sum(gradient**2, axis=1)) / gradient[:, 0] ** 2
    return relative + xp.sum(rest**2, axis=2).max(axis=1)
