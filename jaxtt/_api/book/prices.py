"""`price_book`."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import progress
from ..._core.arrays import is_traced, to_device
from ..._core.derivatives import Levels, Tensors, order_of
from ..._core.lanes import devices_for
from ..._core.threads import solving
from ...dynamics._base import Model
from ...methods._base import Method
from ...payoffs._contract import Contract
from ..derivatives import derivatives_of, with_derivatives
from ..pricing import insisted
from ..request import NEEDS_PLAN, Request, as_book
from .trades import naming, runs_of, solved_in_runs


def price_book(
    model: Model,
    options: Iterable[Contract],
    method: Method | None = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
    devices: Sequence[Any] | None = None,
) -> Array:
    """The prices of many contracts, each within the tolerance. The result is flat: each one's strikes in turn.

    A contract whose labels are some of the model's is priced on those assets. European options on the same assets share
    their trains. Contracts with dates are solved side by side, and their gradients too: on a CPU in threads, and else
    as batches that are sharded over the `devices`, which are as for `revalue`. The first that fails raises, where
    `risk` goes on.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 100], vol=0.3, corr=0.9, rate=0.05)
        >>> print(jaxtt.price_book(model, [jaxtt.MinPut(100, 1), jaxtt.MaxPut([100, 0], 1)]).round(2))
        [11.37  7.34  0.  ]
    """
    book, requests = as_book(options), {}
    for number, option in enumerate(book):
        with naming(number):
            requests[number] = Request.of(model, option, method, rtol, atol, None)
    if not all(each.is_known() for each in requests.values()):
        raise ValueError(NEEDS_PLAN)
    device, traced = requests[0].device, [leaf for leaf in jax.tree.leaves((model, book)) if is_traced(leaf)]
    is_gradient, values = bool(traced) and order_of(traced) == 1, {n: each.at() for n, each in requests.items()}

    def solved(number: int, store: dict) -> np.ndarray | Callable[[Levels], Tensors]:
        with naming(number):
            outcome = insisted(values[number], store)
            moving = tuple(n for n, leaf in enumerate(jax.tree.leaves(requests[number].parts)) if is_traced(leaf))
            if not moving:
                return np.ravel(outcome.price)
            compute = functools.cache(derivatives_of(values[number], outcome))
            if is_gradient:  # JAX will ask for it trade by trade, and then finds it made.
                with solving(device):
                    compute((moving,))
            return compute

    with progress.shown("a book"):
        found = solved_in_runs(solved, runs_of(values), devices_for(devices, device))
    if not traced:
        return to_device(np.concatenate([found[number] for number in requests]), device)
    return jnp.concatenate(
        [
            with_derivatives(own, each)[0][0] if callable(each := found[number]) else each
            for number, own in requests.items()
        ]
    )
