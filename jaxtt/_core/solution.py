"""The result of a solve, and the error that a miss raises."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax import Array

from .plan import Plan
from .provenance import Provenance
from .pytree import Pytree
from .statistics import Statistics


class Solution(Pytree):
    """The result of `solve`. It is a pytree, and any two with prices of one shape have the same structure.

    Attributes:
        price: shaped like the strike.
        error: the estimated absolute error of each price, from all sources.
        converged: whether every error is within the tolerance.
    """

    price: Array
    error: Array
    converged: bool | Array
    _provenance: Provenance = eqx.field(repr=False)

    def __init__(
        self,
        price: Array,
        error: Array,
        converged: bool | Array,
        statistics: Statistics,
        plan: Plan | Callable[[], Plan] | None,
        details: Callable[[], Any] | None = None,
    ) -> None:
        self.price, self.error, self.converged = price, error, converged
        self._provenance = Provenance.of(statistics, plan, details)

    @property
    def statistics(self) -> Statistics:
        """Rank, grid, evaluations, and why the solve stopped."""
        return self._provenance.statistics()

    @property
    def plan(self) -> Plan | None:
        """A `Plan` for this market and those near it; None if the method gives none.

        It is made on first use, and finer than the solve, so that parameters have room to move.
        """
        return self._provenance.plan()

    @property
    def details(self) -> Any:
        """What the contract tells beside its price, such as `NoteDetails`; None if nothing, or under `jit`.

        They take a solve of their own, on first use.
        """
        return self._provenance.details()

    def __repr__(self) -> str:
        return f"Solution(price={self.price}, error={self.error}, converged={self.converged}, {self.statistics})"


class ConvergenceError(RuntimeError):
    """The tolerance was missed. The message says what to change.

    Attributes:
        solution: the best `Solution` found.
        price: its price.
        error: its estimated error.

    Examples:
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

    def __reduce__(self) -> tuple[type, tuple[str, Solution | None]]:
        return type(self), (str(self), self.solution)
