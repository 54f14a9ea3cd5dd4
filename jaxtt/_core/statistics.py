"""What a solve aims for, and what it says of its work."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .arrays import AnyArray, namespace


class Target(NamedTuple):
    """The tolerance: error ≤ max(rtol·|price|, atol).

    Examples:
        >>> jaxtt.extend.Target(rtol=0.01, atol=0.5).allowed(jnp.array([10.0, 100.0])).tolist()
        [0.5, 1.0]
    """

    rtol: AnyArray
    atol: AnyArray

    def allowed(self, price: AnyArray) -> AnyArray:
        """The largest error that each price may have."""
        return namespace(price, self.rtol, self.atol).maximum(self.rtol * abs(price), self.atol)

    def _ratios(self, price: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """On the host: `errors` (..., prices) over what is allowed. Infinite where either is not a number."""
        with np.errstate(all="ignore"):
            ratios = errors / np.maximum(self.allowed(price), 1e-300)
        return np.where(np.isfinite(price) & np.isfinite(errors), ratios, np.inf)


@dataclasses.dataclass(frozen=True)
class Statistics:
    """What a solve used. A figure that does not apply to its method is 0.

    Attributes:
        reason: why it stopped and, if it missed the tolerance, what to change.
        rank: the rank of the train; 0 where a dense array took its place.
        grid: the number of frequencies on each axis.
        evaluations: values of the characteristic function and the payoff's transform, or samples drawn.
        terms: how many products of one-asset functions were contracted with the train.
        standard_error: of a sampling method; the largest over the strikes.
        method: the name of the method that gave the price.
    """

    reason: str
    rank: int = 0
    grid: int = 0
    evaluations: int = 0
    terms: int = 0
    standard_error: float = 0.0
    method: str = ""
