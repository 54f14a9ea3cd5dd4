"""What a contract is worth at a later time, as a function of the prices then."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions, inputs, progress
from .._core.arrays import is_traced, to_device
from .._core.inputs import SAME_DATE
from .._core.limits import Limits, usual_limits
from .._core.parts import is_users
from .._core.threads import solving
from ..dynamics._base import Model
from ..market._curve import rolled
from ..methods._base import Problem
from ..methods._future import is_shifted_by_spots, require_values, values_at
from ..payoffs._contract import Contract
from ..payoffs._settled import funded
from .request import Request
from .revalue import scenario_rows

_TOLERANCE = 10  # The manual states it: values are within this many times rtol of the natural size.


class ValueFunction:
    """The result of `value_function`. Each call takes a backward sweep, so ask for many spots at once."""

    def __init__(self, request: Request, model: Model, contract: Contract, limits: Limits) -> None:
        self._request, self._limits = request, limits
        self._columns = model.assets, model.labels, contract.labels

    def __call__(self, time: Any, spots: Any, state: Mapping[str, Any] | None = None, *, variance: Any = None) -> Array:
        """The values (count,), in that time's money. What the contract does at that very time is still to come.

        Args:
            time: in years from today.
            spots: (count, d), on all the model's assets. A DataFrame's columns are aligned with its labels.
            state: what the earlier dates have left, where it differs from today's. For an `Autocallable` that is
                `knocked_in`, and `missed_coupons` or their count `missed`; for a `Barrier`, `knocked_in` or
                `knocked_out`; and for a `TermSheet`, its own states.
            variance: under a stochastic variance, its value at that time: one number, or one for each row of `spots`.
        """
        request, time = self._request, inputs.scalar("time", time, "Call it once for each.")
        spots = scenario_rows(spots, *self._columns, request.places)
        if is_traced((time, spots, state, variance)):
            raise ValueError("A value function reads known values, so it cannot run under jit, vmap or grad.")
        if not isinstance(state, Mapping | None):
            raise ValueError(f"state must be a dict from the names of states to their values, not {state!r}.")
        remedy = "They are prices, not returns."
        conditions.enforce([conditions.finite("time", time), conditions.not_negative("time", time)])
        conditions.enforce([conditions.finite("spots", spots), conditions.positive("spots", spots, remedy)])
        variances = request.model._variances(variance, (len(spots),), is_today=bool(time == 0))
        with solving(request.device), progress.shown("a value function"):
            values = self._values(on_a_date(request.option, float(time)), spots, dict(state or {}), variances)
            return to_device(values, request.device)

    def _values(
        self, time: float, spots: np.ndarray, state: dict[str, Any], variances: np.ndarray | None
    ) -> np.ndarray:
        model, whole = self._request.parts
        own = whole._in_state(state, time)
        if 0 < time <= own.observed.max() and _starts_afresh(model, own):  # Its grid then spans only what is left.
            (model, own), time = rolled((model, own._after(time, model.assets)), time), 0.0
        money, fixed = (each(model, own, np.array([time]))[0] for each in (discount_of, unpaid_at))
        if own.observed.max() < time or not len(spots):
            return np.full(len(spots), fixed / money)
        own = Request.of(model, own._from(time, model.assets), None, 1e-4, None, None, warns=False).at().option
        if own.observed.max() == 0:
            flows = own.cash_flows(jnp.broadcast_to(spots.T, (len(own.observed), *spots.T.shape)))
            return np.asarray(model.discount(own.payments)) @ np.asarray(flows)[:, 0] / money
        accuracy = _TOLERANCE * float(self._request.rtol)
        allowed = accuracy * float(whole._size(model.spot)) * money
        problem = Problem(model, own, self._request.target())
        return (values_at(problem, time, spots, lambda *_: allowed, accuracy, self._limits, variances) + fixed) / money


def _starts_afresh(model: Model, contract: Contract) -> bool:
    """Whether at a later time they are the same model on its rolled curves, and the aged contract."""
    has_own_clock = any(is_users(type(model), hook) for hook in ("forward", "discount", "carry"))
    return is_shifted_by_spots(model) and not has_own_clock and type(contract).__module__.startswith("jaxtt.")


def on_a_date(contract: Contract, time: float) -> float:
    """The contract's own date, if one is that near the `time`."""
    near = np.asarray(contract.observed)[abs(contract.observed - time) <= SAME_DATE]
    return float(near.min()) if len(near) else time


def discount_of(model: Model, contract: Contract, times: np.ndarray) -> np.ndarray:
    """Today's value of a unit of the contract's cash at each of these `times`."""
    return np.asarray(model.discount(times)) * funded(getattr(contract, "funding_spread", None), times)


def unpaid_at(model: Model, contract: Contract, times: np.ndarray) -> np.ndarray:
    """Today's value of the cash that is fixed today, and is still unpaid at each of these `times`."""
    if (unpaid := contract._unpaid()) is None:
        return np.zeros(len(times))
    return (unpaid.times[None] >= times[:, None] - SAME_DATE) @ (unpaid.amounts * model.discount(unpaid.times))


def value_function(
    model: Model, contract: Contract, *, rtol: float = 1e-4, limits: Limits | None = None
) -> ValueFunction:
    """`f(time, spots, state=None)`: what the contract is worth at that time, if it is still alive.

    Under a stochastic variance it takes `variance=` too, at any time but 0.

    The model stays as it is today. A value is within 10·rtol of the contract's natural size, or NaN where a grid within
    the `limits` cannot say. The contract may have up to four assets, and must be one that a backward `Induction` holds.

    Examples:
        >>> value = jaxtt.value_function(jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.Put(strike=100, maturity=2))
        >>> print(value(1.0, [[90], [110]]).round(1))
        [13.6  4.3]
    """
    request = Request.of(model, contract, None, rtol, None, None)
    if is_traced((request.parts, request.rtol)):
        raise ValueError("value_function needs known values, so it cannot run under jit, vmap or grad.")
    if contract.shape:
        raise ValueError("value_function takes a contract with one price. Call it once for each strike.")
    request = request.at()
    require_values(*request.parts)
    return ValueFunction(
        request.at(**vars(request.model._shared_by([request.option]))), model, contract, limits or usual_limits()
    )
