"""Gives a price its derivatives: each within its tolerance, from a finer scheme where it must, or refused."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._core.arrays import is_traced, to_device
from .._core.conditions import Refusal
from .._core.derivatives import Levels, Tensors, attach
from .._core.kernels import fetch, kernel, side_by_side
from .._core.parts import is_users
from .._core.plan import Plan, Scheme
from .._core.solution import ConvergenceError
from .._core.threads import solving
from ..methods._base import Outcome
from .frozen import Accuracy, Checked, Parts, Verdict, Wanted, checked, fine_and_coarse
from .request import Request

Result = TypeVar("Result")

_PROGRESS = 0.7  # A finer scheme must leave less than this share of the error,
_PATIENCE = 2  # or after this many that do not, the derivative is given up. Only refusals rest on these.

NEW_PLAN = "Make the plan at a tighter rtol than the call's and nearer to these parameters, or leave it out"
_LOOSEN = (
    "Loosen rtol, raise the method's limits, or differentiate only in the fields that you need. If corr is singular, "
    "jaxtt.nearest_correlation(corr, min_eigenvalue=0.01) gives a neighbour that is far easier. If a payoff of your "
    "own is nearly as steep as a jump somewhere, widen that ramp"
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
        names = [jax.tree_util.keystr(path[1:]).lstrip("._") for path, _ in jax.tree.leaves_with_path(parts)]
        fields = [names[level[number]] for level, number in zip(levels, place[-len(levels) :], strict=True)]
        return cls(float(verdict.excess[place]), fields, bool(verdict.unbounded[place]))

    def error(self, remedy: str = _LOOSEN) -> ConvergenceError:
        subject = f"The price converges, but its derivative in {' and '.join(self.fields)}"
        if self.unbounded:
            return ConvergenceError(
                f"{subject} has no finite value here, as at a kink of the payoff with no volatility to smooth it; "
                "or none that samples can show, as in a date of today, or on a ramp as steep as a jump. "
                "Move the parameters off that point, or differentiate only in the other fields."
            )
        size = f"is {self.excess:.2g} times its tolerance" if np.isfinite(self.excess) else "cannot be estimated here"
        return ConvergenceError(f"{subject} does not: its error {size}. {remedy}.")


def refined(ladders: Iterable[Iterable[Scheme]], attempt: Callable[[Scheme], tuple[Result, Miss | None]]) -> Result:
    """The result of the first scheme whose `attempt` misses nothing. Each of the `ladders` holds ever finer ones."""
    failures: list[Exception] = []
    for schemes in ladders:
        try:
            result, miss = _climbed(schemes, attempt)
        except Refusal as refusal:
            failures.append(refusal)
            continue
        if miss is None:
            return result
        failures.append(miss.error())
        if miss.unbounded:
            break
    raise failures[0]


def _climbed(
    schemes: Iterable[Scheme], attempt: Callable[[Scheme], tuple[Result, Miss | None]]
) -> tuple[Result, Miss | None]:
    best, stalls = None, 0
    for scheme in schemes:
        result, miss = attempt(scheme)
        if miss is None:
            return result, None
        stalls = 0 if best is None or miss.excess < _PROGRESS * best.excess else stalls + 1
        best = miss if best is None or miss.excess < best.excess else best
        if miss.unbounded or stalls >= _PATIENCE:
            break
    return result, best


def _known(
    wanted: Wanted, scheme: Scheme, request: Request, solved: tuple[np.ndarray, Accuracy] | None = None
) -> tuple[Checked, Miss | None]:
    """`checked`, from the host and back, in the few shapes of a padded contract. The `request` holds values alone."""
    model, option = request.parts
    parts = model, option if is_users(type(scheme), "__call__") else option._padded()
    count, rows = math.prod(option.shape), np.arange(math.prod(parts[1].shape))
    arguments = wanted, fine_and_coarse(wanted, scheme, parts), parts, request.rtol, request.atol
    with side_by_side():
        if solved is None:  # A plan lives on the device, and may have to cross again.
            result = fetch(_checked(*arguments))
        else:
            result = fetch(checked(*arguments, jax.tree.map(lambda each: each[np.minimum(rows, count - 1)], solved)))
    result = result.unpadded(wanted, parts, request.parts)
    # A price that misses its tolerance is refused for that, and not for its derivatives, which are NaN.
    judged = wanted.derivatives and result.accuracy.holds().all()
    return result, Miss.worst(wanted, result.verdicts, request.parts) if judged else None


_checked = kernel(0)(checked)


def _with_derivatives(request: Request, compute: Callable[[Levels], Tensors]) -> Tensors:
    """`compute` works on the host, and there its results stay unless JAX is differentiating them."""

    def tensors(levels: Levels) -> Tensors:
        with solving(request.device):
            return compute(levels)

    leaves = jax.tree.leaves(request.parts)
    if not is_traced(leaves):
        return tensors(())
    return attach(lambda levels, *_: to_device(tensors(levels), request.device), None, leaves)


def adaptive(request: Request, outcome: Outcome, greeks: tuple[int, ...] = ()) -> Tensors:
    """The price of an adaptive solve, and any `greeks`, as functions of the traced parameters."""
    values = request.at()
    price, error = np.asarray(outcome.price), np.asarray(outcome.error)
    solved: Any = price, Accuracy(error, request.target().allowed(price))  # type: ignore[arg-type]

    def compute(levels: Levels) -> Tensors:
        wanted = Wanted(levels, greeks)
        if not wanted.derivatives:
            return Checked(solved[0], solved[1], []).tensors(wanted)
        asked = wanted.asked(values.parts)
        alternatives = request.schemes(outcome, "derivatives")._alternatives(asked)
        ladders = (schemes._for_request(asked) for schemes in alternatives)
        return refined(ladders, lambda scheme: _known(wanted, scheme, values, solved)).tensors(wanted)

    return _with_derivatives(request, compute)


def planned(request: Request, plan: Plan, greeks: tuple[int, ...] = ()) -> Tensors:
    """The same by a plan. A derivative that misses raises if it is known, and is NaN if not."""
    leaves, structure = jax.tree.flatten(request.parts)

    def known(levels: Levels) -> Tensors:
        wanted = Wanted(levels, greeks)
        result, miss = _known(wanted, plan._scheme, request.at())
        if miss:
            raise miss.error(NEW_PLAN)
        return result.tensors(wanted)

    def traced(levels: Levels, fixed: tuple, leaves: list) -> Tensors:
        wanted, parts, (scheme, rtol, atol) = Wanted(levels, greeks), jax.tree.unflatten(structure, leaves), fixed
        return _checked(wanted, fine_and_coarse(wanted, scheme, parts), parts, rtol, atol).tensors(wanted)

    if request.is_known() and not is_traced(plan):
        return _with_derivatives(request, known)
    return attach(traced, (plan._scheme, request.rtol, request.atol), leaves)
