"""What a solve aims for, and what it reports."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
from jax import Array

from ._arrays import AnyArray, namespace

if TYPE_CHECKING:
    from .methods._density._plan import Plan


class Target(NamedTuple):
    """The tolerance: error ≤ max(rtol·|price|, atol)."""

    rtol: AnyArray
    atol: AnyArray

    def allowed(self, price: AnyArray) -> AnyArray:
        return namespace(price, self.rtol, self.atol).maximum(self.rtol * abs(price), self.atol)


@dataclasses.dataclass(frozen=True)
class Statistics:
    """What a solve used. A figure that does not apply to its method is 0.

    Attributes:
        reason: why it stopped and, if it missed the tolerance, what to change.
        rank: the rank of the train.
        grid: the number of frequencies on each axis.
        evaluations: values of the characteristic function and the payoff's transform, or samples drawn.
        terms: how many products of one-asset functions were contracted with the train.
        standard_error: of a sampling method; the largest over the strikes.
    """

    reason: str
    rank: int = 0
    grid: int = 0
    evaluations: int = 0
    terms: int = 0
    standard_error: float = 0.0


class Deferred:
    """A plan that is made when it is first asked for."""

    def __init__(self, make: "Callable[[], Plan | None]") -> None:
        self.get = functools.cache(make)

    def __repr__(self) -> str:
        return "..."


class Solution(eqx.Module):
    """The result of `solve`.

    Attributes:
        price: shaped like the strike.
        error: the estimated absolute error of each price, from all sources.
        converged: whether every error is within the tolerance.
        statistics: rank, grid, evaluations, and why the solve stopped.
    """

    price: Array
    error: Array
    converged: bool | Array
    statistics: Statistics = eqx.field(static=True)
    _plan: Deferred = eqx.field(static=True, repr=False)

    @property
    def plan(self) -> "Plan | None":
        """A `Plan` for this market and those near it; None for methods other than `DensityTrain`.

        It is made on first use, and finer than the solve, so that parameters have room to move.
        """
        return self._plan.get()

    def __repr__(self) -> str:
        return f"Solution(price={self.price}, error={self.error}, converged={self.converged}, {self.statistics})"


class ConvergenceError(RuntimeError):
    """The tolerance was missed. The message says what to change.

    Attributes:
        solution: the best `Solution` found.
        price: its price.
        error: its estimated error.

    Example:
        >>> try:
        ...     jaxtt.price(jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.Call(100, 1), rtol=1e-18)
        ... except jaxtt.ConvergenceError as failure:
        ...     print(round(float(failure.price), 4))
        7.9656
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution
        self.price = None if solution is None else solution.price
        self.error = None if solution is None else solution.error

    def __reduce__(self) -> tuple[type, tuple[str], dict[str, Array | None]]:
        # A solution's deferred plan cannot be pickled, and worker processes must be able to pass this error back.
        return type(self), (str(self),), {"price": self.price, "error": self.error}
