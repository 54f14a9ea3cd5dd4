"""Checked arguments: where a model, a contract and a method meet."""

import functools
import pickle
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import progress
from .._core.arrays import AnyArray, device_of, is_traced, require_float64, to_device, to_host
from .._core.cautions import ExtrapolationWarning, warn
from .._core.plan import Origin, Plan, Schemes
from .._core.pytree import replaced
from .._core.solution import ConvergenceError, Solution
from .._core.statistics import Statistics, Target
from .._core.threads import solving
from ..dynamics._base import Model
from ..dynamics._subset import Places, restricted
from ..methods._base import Method, Outcome, Problem
from ..methods._catalogue import default_method, what_gives_schemes, what_would_work
from ..payoffs._contract import Contract
from .expired import Expired
from .tolerance import checked_tolerances, target_of

NEEDS_PLAN = """Under jit, vmap or scan the parameters are unknown, so jaxtt cannot choose a rank and a grid. \
Choose them once, outside:
    plan = jaxtt.solve(model, option).plan
    jax.jit(lambda model: jaxtt.price(model, option, plan=plan))(model)"""


class Request(NamedTuple):
    """`model` and `option` are as kernels take them, and may be traced.

    `known` holds their values on the host, unless under jit or vmap. `labels` are the assets' names, as the caller's
    model or else contract has them. If the contract names only some of that model's assets, `model` has only those,
    and `places` says where they stood.
    """

    model: Model
    option: Contract
    method: Method
    rtol: AnyArray
    atol: AnyArray | None
    known: tuple[Model, Contract] | None
    device: Any
    labels: Any
    places: Places = None

    @classmethod
    def of(
        cls, model: Model, option: Contract, method: Method | None, rtol: Any, atol: Any, plan: Any, warns: bool = True
    ) -> "Request":
        check_market(model, method)
        _check_type("option", option, Contract, "jaxtt.MinPut(...). For a list of options, use jaxtt.price_book")
        _check_type("plan", plan, Plan | None, "jaxtt.solve(model, option).plan")
        device, places = device_of((model, option)), option._places_among(model.labels)
        model = model if places is None or is_traced(model) else to_host(model)  # type: ignore[assignment]
        model = restricted(model, places)
        labels = model.labels or option.labels
        model, option = model._in_float64(), option._in_float64()._unanchored(model.labels)._in_order_of(model.labels)
        option.check_assets(model.assets)
        if plan is not None:
            plan._check(model, method)
            _refuse(plan._scheme.refusal(model, option), "plan", model, option)
        model, option = replaced(model, labels=None)._fingerprinted(), option._fingerprinted(model.assets)
        known = to_host((model, option))
        if known is not None:  # Tree maps and optimisers change fields without passing through a constructor.
            known[0]._validate()
            known[0]._audit()
            known[1]._validate()
        if known is not None and warns:
            for caution in known[0]._cautions(known[1], labels):
                warn(caution, ExtrapolationWarning)
            for slip in known[1]._slips(known[0].spot):
                warn(slip)
        method = default_method() if method is None else method
        return cls(model, option, method, *checked_tolerances(rtol, atol), known, device, labels, places)

    @property
    def parts(self) -> tuple[Model, Contract]:
        return self.model, self.option

    def at(self, **fields: Any) -> "Request":
        """The request on its values alone, with these fields of the model changed."""
        assert self.known is not None
        model, option = replaced(self.known[0], **fields), self.known[1]
        rtol, atol = to_host((self.rtol, self.atol))  # type: ignore[misc]
        return self._replace(model=model, option=option, rtol=rtol, atol=atol, known=(model, option))

    def arguments(self) -> tuple:
        """As a user would pass them."""
        return self.model._without_fingerprint(), self.option._without_fingerprint(), self.method, self.rtol, self.atol

    def is_known(self) -> bool:
        return self.known is not None and to_host((self.rtol, self.atol)) is not None

    def target(self) -> Target:
        assert self.known is not None
        model, option = self.known
        return target_of(option._size(model.spot), *to_host((self.rtol, self.atol)))  # type: ignore[misc]

    def outcome(self, store: dict | None = None) -> Outcome:
        """The method's solve, on the values alone. `store` is shared by the contracts of a book."""
        if not self.is_known():
            raise ValueError(NEEDS_PLAN)
        model, option = self.known  # type: ignore[misc]
        with solving(self.device), progress.shown(type(option).__name__):
            if option.observed.max() == 0:
                paid = np.asarray(option._intrinsic(model))
                return Outcome(paid, np.zeros_like(paid), Statistics("the option has expired"), Expired())
            _refuse(self.method._refusal(model, option), type(self.method).__name__, model, option)
            return self.method._named(
                self.method.solve(Problem(model, option, self.target(), {} if store is None else store))
            )

    def schemes(self, outcome: Outcome, purpose: str) -> Schemes:
        if outcome.schemes is None:
            name = outcome.statistics.method
            raise ValueError(f"{name} gives no {purpose}. {what_gives_schemes(*self.parts, name)}")
        return outcome.schemes

    def shaped(self, *arrays: AnyArray) -> list:
        """Arrays over the prices, in the contract's shape. Those from the host go to the device."""
        shaped = [array.reshape(self.option.shape) for array in arrays]
        return shaped if is_traced(shaped) else to_device(shaped, self.device)

    def is_within(self, price: np.ndarray, error: np.ndarray) -> bool:
        return bool(np.all(np.isfinite(price) & (error <= self.target().allowed(price))))

    def solution(self, outcome: Outcome, details: Callable[[], Any] | None = None) -> Solution:
        """Without derivatives."""
        price, error = np.asarray(outcome.price), np.asarray(outcome.error)
        converged = self.is_within(price, error)
        price, error = self.shaped(price, error)
        plan = None if outcome.schemes is None else _PlanMaker(self.at(), outcome)
        return Solution(price, error, converged, outcome.statistics, plan, details)

    def insist(self, solution: Solution) -> None:
        """Raises if the solution is known to have missed its tolerance."""
        if solution.converged is False:
            value, error = to_host((solution.price, solution.error))  # type: ignore[misc]
            allowed = self.target().allowed(value)
            worst = np.unravel_index(np.argmax(np.nan_to_num(error - allowed, nan=np.inf)), value.shape)
            raise ConvergenceError(
                f"The best value is {value[worst]:.10g} ± {error[worst]:.1e}, where the tolerance allows "
                f"{allowed[worst]:.1e}: {solution.statistics.reason}.",
                solution,
            )

    def converged_schemes(self, purpose: str, store: dict | None = None) -> Schemes:
        """Solves, and raises unless the price is within the tolerance and the method can go on to `purpose`."""
        outcome = self._replace(method=self.method._for_plans()).outcome(store)
        schemes = self.schemes(outcome, purpose)
        self.insist(self.solution(outcome))
        return schemes

    def plan(self, schemes: Schemes) -> Plan:
        scheme, chosen = schemes.for_plan(), schemes._planner()
        described = type(self.model), self.model.assets, type(self.option).__name__
        origin = Origin(chosen or type(self.method), *described, chosen is not None)
        return Plan(to_device(scheme), origin, scheme.statistics(*self.parts))


def check_market(model: Any, method: Any) -> None:
    """What can be checked before any contract is seen."""
    require_float64()
    _check_type("model", model, Model, "jaxtt.BlackScholes(...)")
    _check_type("method", method, Method | None, "jaxtt.QuasiMonteCarlo(), with its brackets")
    if np.ndim(model.spot) != 1:
        raise ValueError(f"model holds spots of shape {np.shape(model.spot)}. Map over a batch of models by jax.vmap.")


def _check_type(name: str, value: Any, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} cannot be of type {type(value).__name__}. Pass one such as {example}.")


def _refuse(refusal: str | None, name: str, model: Model, option: Contract) -> None:
    if refusal:
        raise ValueError(
            f"{name} cannot price {type(option).__name__} under {type(model).__name__}: {refusal}. "
            + what_would_work(model, option)
        )


def as_book(options: Iterable[Contract] | Contract) -> list[Contract]:
    book = [options] if isinstance(options, Contract) else list(options)
    if not book:
        raise ValueError("options is empty. Give at least one option.")
    return book


class _PlanMaker:
    """Makes a solve's plan when it is first asked for. A pickle holds the problem, and solves it again."""

    def __init__(self, request: Request, outcome: Outcome) -> None:
        self._request, self._outcome = request, outcome

    def __call__(self) -> Plan:
        with solving(self._request.device):
            now = Request.of(*self._request.arguments(), None)  # type: ignore[call-arg]
            # A user's function may have changed since the solve.
            unchanged = jax.tree.structure(now.parts) == jax.tree.structure(self._request.parts)  # type: ignore[operator]
            return _plan_of(now, self._outcome if unchanged else now.outcome())

    def __reduce__(self) -> tuple[Callable, tuple]:
        if not travels(self._request.arguments()):
            # The model holds a function that cannot travel, such as a lambda. Its plan holds none.
            return same, (self() if self._request.is_within(self._outcome.price, self._outcome.error) else None,)
        return functools.partial, (_solve_again, *self._request.arguments())


def travels(arguments: tuple) -> bool:
    try:
        pickle.dumps(arguments)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _solve_again(model: Model, option: Contract, method: Method, rtol: Any, atol: Any) -> Plan:
    with solving():
        request = Request.of(model, option, method, rtol, atol, None)
        return _plan_of(request, request.outcome())


def _plan_of(request: Request, outcome: Outcome) -> Plan:
    return request.plan(request.schemes(outcome, "plans"))


def same(value: Any) -> Any:
    return value
