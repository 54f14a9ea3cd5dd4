"""Gives a price its derivatives: each within its tolerance, from a finer scheme where it must, or refused."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._core import progress
from .._core.arrays import is_traced, to_device
from .._core.conditions import Refusal
from .._core.derivatives import SPOT, Levels, Tensors, attach
from .._core.kernels import fetch, kernel, side_by_side
from .._core.parts import is_users
from .._core.plan import DerivativeRequest, Plan, Scheme, Shortfall
from .._core.solution import ConvergenceError
from .._core.threads import solving
from ..methods._base import Outcome
from .frozen import Accuracy, Checked, Parts, Verdict, Wanted, checked, checked_on_host, fine_and_coarse
from .request import Request

Result = TypeVar("Result")

_PROGRESS = 0.7  # A finer scheme must leave less than this share of the error,
_PATIENCE = 2  # or after this many that do not, the derivative is given up. Only refusals rest on these.

PRICES = Wanted()
NEW_PLAN = "Make the plan at a tighter rtol than the call's and nearer to these parameters, or leave it out"
_LOOSEN = (
    "Loosen rtol, raise the method's limits, or differentiate only in the fields that you need. If corr is singular, "
    "jaxtt.nearest_correlation(corr, min_eigenvalue=0.01) gives a neighbour that is far easier. If a payoff of your "
    "own is nearly as steep as a jump somewhere, widen that ramp"
)


class Miss(NamedTuple):
    """The derivative that is furthest from its tolerance. It is `optional` if it is a bucket whose total passes."""

    excess: float
    fields: list[str]
    unbounded: bool
    optional: bool = False

    @classmethod
    def worst(cls, wanted: Wanted, verdicts: Sequence[Verdict], parts: Parts) -> "Miss | None":
        """From verdicts on the host. None if all are within their tolerances."""
        # No scheme would do better on a Greek with no finite value. It stays NaN, and the others are of use.
        spares_unbounded = bool(wanted.greeks and not wanted.levels)
        names = [jax.tree_util.keystr(path[1:]).lstrip("._") for path, _ in jax.tree.leaves_with_path(parts)]
        for optional in (False, True):
            excesses = [
                np.where(each.unbounded & spares_unbounded, 0, each.excess if optional else each.needed)
                for each in verdicts
            ]
            worst = int(np.argmax([each.max() for each in excesses]))
            levels, excess = wanted.derivatives[worst], excesses[worst]
            place = np.unravel_index(np.argmax(excess), excess.shape)
            if excess[place] > 1:
                fields = [names[level[number]] for level, number in zip(levels, place[-len(levels) :], strict=True)]
                return cls(float(excess[place]), fields, bool(verdicts[worst].unbounded[place]), optional)
        return None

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


def refined(
    ladders: Iterable[Iterable[Scheme]],
    attempt: Callable[[Scheme], tuple[Result, Miss | None]],
    asked: Callable[[], DerivativeRequest] | None = None,
) -> Result:
    """The result of the first scheme whose `attempt` misses nothing. Each of the `ladders` holds ever finer ones.

    A ladder that is a generator is sent each miss, with what is still `asked`.
    """
    failures: list[Exception] = []
    for schemes in ladders:
        try:
            result, miss = _climbed(iter(schemes), attempt, asked)
        except Refusal as refusal:
            failures.append(refusal)
            continue
        if miss is None or miss.optional:
            return result
        failures.append(miss.error())
        if miss.unbounded:
            break
    raise failures[0]


def _climbed(
    schemes: Iterator[Scheme],
    attempt: Callable[[Scheme], tuple[Result, Miss | None]],
    asked: Callable[[], DerivativeRequest] | None,
) -> tuple[Result, Miss | None]:
    """The result with the least miss, and that miss."""
    best, stalls, scheme = None, 0, next(schemes)
    while True:
        result, miss = attempt(scheme)
        if miss is None:
            return result, None
        progress.LOG.info("the derivative in %s has %.2g times its tolerance", " and ".join(miss.fields), miss.excess)
        if best is None or miss.optional > best[1].optional:
            best, stalls = (result, miss), 0
        else:
            is_alike = miss.optional == best[1].optional
            stalls = 0 if is_alike and miss.excess < _PROGRESS * best[1].excess else stalls + 1
            best = (result, miss) if is_alike and miss.excess < best[1].excess else best
        if miss.unbounded or stalls >= _PATIENCE:
            return best
        try:
            if asked is not None and isinstance(schemes, Generator):
                scheme = schemes.send(Shortfall(miss.excess, asked(), miss.optional))
            else:
                scheme = next(schemes)
        except StopIteration:
            return best


def _known(
    wanted: Wanted,
    scheme: Scheme,
    request: Request,
    solved: tuple[np.ndarray, Accuracy] | None = None,
    passed: dict | None = None,
) -> tuple[Checked, Miss | None]:
    """`checked` on the host, and its worst miss. The `request` holds values alone."""
    result = checked_on_host(
        wanted, scheme, request.parts, request.rtol, request.atol, solved, {} if passed is None else passed
    )
    result = result or _compiled(wanted, scheme, request, solved)
    # A price that misses its tolerance is refused for that, and not for its derivatives, which are NaN.
    judged = wanted.derivatives and result.accuracy.holds().all()
    return result, Miss.worst(wanted, result.verdicts, request.parts) if judged else None


def _compiled(wanted: Wanted, scheme: Scheme, request: Request, solved: tuple[np.ndarray, Accuracy] | None) -> Checked:
    """`checked`, from the host and back, in the few shapes of a padded contract."""
    model, option = request.parts
    parts = model, option if is_users(type(scheme), "__call__") else option._padded()
    count, rows = math.prod(option.shape), np.arange(math.prod(parts[1].shape))
    arguments = wanted, fine_and_coarse(wanted, scheme, parts), parts, request.rtol, request.atol
    with side_by_side():
        if solved is None:  # A plan lives on the device, and may have to cross again.
            result = fetch(_checked(*arguments))
        else:
            result = fetch(checked(*arguments, jax.tree.map(lambda each: each[np.minimum(rows, count - 1)], solved)))
    return result.unpadded(wanted, parts, request.parts)


_checked = kernel(0)(checked)


def with_derivatives(request: Request, compute: Callable[[Levels], Tensors]) -> Tensors:
    """`compute` works on the host, and there its results stay unless JAX is differentiating them."""

    def tensors(levels: Levels) -> Tensors:
        with solving(request.device), progress.shown(f"derivatives of {type(request.option).__name__}"):
            return compute(levels)

    leaves = jax.tree.leaves(request.parts)
    if not is_traced(leaves):
        return tensors(())
    return attach(lambda levels, *_: to_device(tensors(levels), request.device), None, leaves)


def derivatives_of(request: Request, outcome: Outcome, base: Wanted = PRICES) -> Callable[[Levels], Tensors]:
    """The way to the price of an adaptive solve, any Greeks of the `base`, and their derivatives, on the host."""
    values = request.at()
    price, error = np.asarray(outcome.price), np.asarray(outcome.error)
    solved: Any = price, Accuracy(error, request.target().allowed(price))  # type: ignore[arg-type]

    def compute(levels: Levels) -> Tensors:
        wanted = base._replace(levels=levels)
        if not wanted.derivatives:
            return Checked(solved[0], solved[1], []).tensors(wanted)
        asked, passed = wanted.asked(values.parts), {}  # type: ignore[var-annotated]
        alternatives = values.schemes(outcome, "derivatives")._alternatives(asked)
        return refined(
            (schemes._for_request(asked) for schemes in alternatives),
            lambda scheme: _known(wanted, scheme, values, solved, passed),
            lambda: wanted.asked(values.parts, gammas=((SPOT,), (SPOT,)) not in passed),
        ).tensors(wanted)

    return compute


def adaptive(request: Request, outcome: Outcome, base: Wanted = PRICES) -> Tensors:
    """The same as functions of the traced parameters."""
    return with_derivatives(request, derivatives_of(request, outcome, base))


def planned(request: Request, plan: Plan, greeks: tuple[int, ...] = ()) -> Tensors:
    """The same by a plan. A derivative that misses raises if it is known, and is NaN if not."""
    leaves, structure = jax.tree.flatten(request.parts)

    def known(levels: Levels) -> Tensors:
        wanted = Wanted(levels, greeks)
        result, miss = _known(wanted, plan._scheme, request.at())
        if miss and not miss.optional:
            raise miss.error(NEW_PLAN)
        return result.tensors(wanted)

    def traced(levels: Levels, fixed: tuple, leaves: list) -> Tensors:
        wanted, parts, (scheme, rtol, atol) = Wanted(levels, greeks), jax.tree.unflatten(structure, leaves), fixed
        return _checked(wanted, fine_and_coarse(wanted, scheme, parts), parts, rtol, atol).tensors(wanted)

    if request.is_known() and not is_traced(plan):
        return with_derivatives(request, known)
    return attach(traced, (plan._scheme, request.rtol, request.atol), leaves)
