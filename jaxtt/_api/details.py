"""What a solution tells beside its price, worked out when it is first asked for."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arrays import AnyArray
from .._core.pytree import replaced
from .._core.threads import solving
from ..dynamics._base import Model
from ..methods._base import Method
from ..payoffs._contract import Contract
from .derivatives import adaptive
from .request import Request, same, travels

_TOLERANCE = 10  # The manual states it: details are within this many times rtol.


def details_of(request: Request) -> Callable[[], Any] | None:
    return _Details(request.at()) if request.is_known() else None


class _Details:
    """A pickle holds the problem, if that can travel."""

    def __init__(self, request: Request) -> None:
        self._request = request

    def __call__(self) -> Any:
        with solving(self._request.device):
            return _details(*self._request.arguments(), self._request.labels)  # type: ignore[call-arg]

    def __reduce__(self) -> tuple[Callable, tuple]:
        arguments = (*self._request.arguments(), self._request.labels)
        return (functools.partial, (_details, *arguments)) if travels(arguments) else (same, (self(),))


def _details(model: Model, option: Contract, method: Method, rtol: Any, atol: Any, labels: Any) -> Any:
    share = np.maximum(rtol, (atol or 0) / option._size(model.spot))
    return option._details(_Valuer(model, method, share, labels), model)


class _Valuer(NamedTuple):
    """`share` is the solution's tolerance, as a share of its contract's size."""

    model: Model
    method: Method
    share: AnyArray
    labels: Any

    def price(self, contract: Contract) -> np.ndarray:
        request = Request.of(self.model, contract, self.method, 0.0, _TOLERANCE * self.share, None)
        outcome = request.outcome()
        if not outcome.fixed_size:
            request.insist(request.solution(outcome))
        return np.asarray(outcome.price)

    def gradient(self, contract: Contract, field: str) -> np.ndarray:
        """A first derivative's tolerance is ten times the price's, which is just that of the details."""

        def price(values: AnyArray) -> AnyArray:
            atol = self.share * contract._size(self.model.spot)
            request = Request.of(self.model, replaced(contract, **{field: values}), self.method, 0.0, atol, None)
            outcome = request.outcome()
            request.insist(request.solution(outcome))
            return adaptive(request, outcome)[0][0][0]

        return np.asarray(jax.grad(price)(getattr(contract, field)))
