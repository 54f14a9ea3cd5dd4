"""Gives a price its derivatives: each within its tolerance, from a finer scheme where it must, or refused."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._core.arrays import eagerly, is_traced, to_device, to_host
from .._core.derivatives import Levels, Tensors, attach
from .._core.plan import Plan, Scheme
from .._core.solution import ConvergenceError
from ..methods._base import Outcome
from .frozen import Accuracy, Checked, Parts, Verdict, Wanted, checked, twins
from .request import Request

Result = TypeVar("Result")

_PROGRESS = 0.7  # A finer scheme must leave less than this share of the error,
_PATIENCE = 2  # or after this many that do not, the derivative is given up. Only refusals rest on these.

NEW_PLAN = "Make the plan at a tighter rtol than the call's and nearer to these parameters, or leave it out"
_LOOSEN = (
    "Loosen rtol, raise the method's limits, or differentiate only in the fields that you need. If corr is singular, "
    "jaxtt.nearest_correlation(corr, min_eigenvalue=0.01) gives a neighbour that is far easier"
)


class Miss(NamedTuple):
    """The derivative that is furthest from its tolerance."""

    excess: float
    fields: list[str]
    unbounded: bool

    @classmethod
    def worst(cls, wanted: Wanted, verdicts: Sequence[Verdict], parts: Parts) -> "Miss | None":
        """From verdicts on the host. None if all are within their tolerances."""
        if wanted.greeks and not wanted.levels:
            # No scheme would do better on a Greek with no finite value. It stays NaN, and the others are of use.
            verdicts = [each._replace(excess=np.where(each.unbounded, 0, each.excess)) for each in verdicts]
        levels, verdict = max(zip(wanted.derivatives, verdicts, strict=True), key=lambda pair: pair[1].excess.max())
        place = np.unravel_index(np.argmax(verdict.excess), verdict.excess.shape)
        if verdict.excess[place] <= 1:
            return None
        names = [jax.tree_util.keystr(path[1:]).lstrip(".") for path, _ in jax.tree.leaves_with_path(parts)]
        fields = [names[level[number]] for level, number in zip(levels, place[-len(levels) :], strict=True)]
        return cls(float(verdict.excess[place]), fields, bool(verdict.unbounded[place]))

    def error(self, remedy: str = _LOOSEN) -> ConvergenceError:
        subject = f"The price converges, but its derivative in {' and '.join(self.fields)}"
        if self.unbounded:
            return ConvergenceError(
                f"{subject} has no finite value here, as at a kink of the payoff with no volatility to smooth it. "
                "Move the parameters off that point, or differentiate only in the other fields."
            )
        size = f"is {self.excess:.2g} times its tolerance" if np.isfinite(self.excess) else "cannot be estimated here"
        return ConvergenceError(f"{subject} does not: its error {size}. {remedy}.")


def refined(schemes: Iterable[Scheme], attempt: Callable[[Scheme], tuple[Result, Miss | None]]) -> Result:
    """The result of the first of ever finer `schemes` whose `attempt` misses nothing."""
    best, stalls = None, 0
    for scheme in schemes:
        result, miss = attempt(scheme)
        if miss is None:
            return result
        stalls = 0 if best is None or miss.excess < _PROGRESS * best.excess else stalls + 1
        best = miss if best is None or miss.excess < best.excess else best
        if miss.unbounded or stalls >= _PATIENCE:
            break
    assert best is not None
    raise best.error()


def adaptive(request: Request, outcome: Outcome, greeks: tuple[int, ...] = ()) -> Tensors:
    """The price of an adaptive solve, and any `greeks`, as functions of the traced parameters."""
    values = request.at()
    price, error = np.asarray(outcome.price), np.asarray(outcome.error)
    solved: Any = price, Accuracy(error, request.target().allowed(price))  # type: ignore[arg-type]

    def compute(levels: Levels, *_: Any) -> Tensors:
        wanted = Wanted(levels, greeks)

        def attempt(scheme: Scheme) -> tuple[Checked, Miss | None]:
            result = checked(
                wanted, twins(wanted, scheme, values.parts), values.parts, values.rtol, values.atol, solved
            )
            return _with_miss(wanted, to_host(result), values.parts)

        with eagerly(request.device):
            if wanted.derivatives:
                schemes = request.schemes(outcome, "derivatives")
                result = refined(schemes.for_derivatives(wanted.effort(values.parts)), attempt)
            else:
                result = Checked(solved[0], solved[1], [])
        return to_device(result.tensors(wanted), request.device)

    return attach(compute, None, jax.tree.leaves(request.parts))


def planned(request: Request, plan: Plan, greeks: tuple[int, ...] = ()) -> Tensors:
    """The same by a plan. A derivative that misses raises if it is known, and is NaN if not."""
    leaves, structure = jax.tree.flatten(request.parts)

    def compute(levels: Levels, fixed: tuple, leaves: list) -> Tensors:
        wanted, parts, (scheme, rtol, atol) = Wanted(levels, greeks), jax.tree.unflatten(structure, leaves), fixed
        result = checked(wanted, twins(wanted, scheme, parts), parts, rtol, atol)
        known = to_host(result) if wanted.derivatives else None
        if known is not None and (miss := _with_miss(wanted, known, parts)[1]):
            raise miss.error(NEW_PLAN)
        return result.tensors(wanted)

    fixed = (plan._scheme, request.rtol, request.atol)
    return attach(compute, fixed, leaves) if is_traced(leaves) else compute((), fixed, leaves)


def _with_miss(wanted: Wanted, known: Any, parts: Parts) -> tuple[Checked, Miss | None]:
    """A price that misses its tolerance is refused for that, and not for its derivatives, which are NaN."""
    return known, Miss.worst(wanted, known.verdicts, parts) if known.accuracy.holds().all() else None
