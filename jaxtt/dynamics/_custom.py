"""Dynamics that the user defines by a characteristic function."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import inputs
from .._core.arrays import AnyArray, device_of, is_traced, to_device, to_host
from .._core.functions import Closure, Program, capture
from .._core.pytree import replaced
from ._base import MAX_ASSETS, Model


class CustomModel(Model):
    """Any dynamics with a known characteristic function.

    Args:
        spot: today's prices.
        log_cf: `log_cf(params, u, maturity)` is log E[exp(i u·log(S_T / S_0))], drift included, for complex `u` of
            shape (..., d). Write it with `jax.numpy`. It is read at each call, and compiled again if it changed.
        params: a pytree of numbers, which gradients reach.
        rate: only discounts. The drift is whatever `log_cf` says.
        max_assets: larger models are refused before they allocate.

    Examples:
        >>> def normal(params, u, maturity):
        ...     return -params["variance"] * maturity / 2 * (u**2 + 1j * u).sum(axis=-1)
        >>> model = jaxtt.CustomModel(spot=100, log_cf=normal, params={"variance": 0.04})
        >>> round(float(jaxtt.price(model, jaxtt.Call(strike=100, maturity=1))), 2)
        7.97
    """

    log_cf: Callable[[Any, Array, Array], Array] = eqx.field(static=True)
    params: Any
    #: In kernels, the traced values that `log_cf` closes over.
    _captured: tuple = eqx.field(repr=False)

    def __init__(
        self,
        spot: Any,
        log_cf: Callable[[Any, Array, Array], Array],
        params: Any = None,
        rate: Any = 0,
        *,
        max_assets: int = MAX_ASSETS,
    ) -> None:
        if not callable(log_cf):
            raise ValueError(f"log_cf must be a function log_cf(params, u, maturity), not {log_cf!r}.")
        self.log_cf, self._captured = log_cf, ()
        self.params = _aligned(params, inputs.labels_of(spot), device_of((spot, rate)))
        self.fill({"spot": spot}, {}, {"rate": rate}, max_assets)
        known = to_host(replaced(self._fingerprinted(), labels=None))
        if known is not None:
            known._audit()

    def exponent(self, u: Array, maturity: Array) -> Array:
        function = Closure(self.log_cf, self._captured) if isinstance(self.log_cf, Program) else self.log_cf
        # Users write `u * vol` and expect it to broadcast, whatever the caller's setting.
        with jax.numpy_rank_promotion("allow"):
            values = jnp.asarray(function(self.params, u.astype(jnp.complex128), maturity))
        if values.shape != u.shape[:1]:
            raise ValueError(
                f"log_cf must return one value for each point: u of shape {u.shape} gave shape {values.shape}, "
                f"not {u.shape[:1]}. Sum over the last axis of u, or take u[..., 0] for one asset."
            )
        return values.astype(jnp.complex128)

    def _on_assets(self, places: tuple[int, ...]) -> Self:
        return replaced(super()._on_assets(places), log_cf=_Marginal(self.log_cf, places, self.assets))

    def _has_users_exponent(self) -> bool:
        return True

    def _fingerprinted(self) -> Self:
        model = self._without_fingerprint()
        try:
            with jax.numpy_rank_promotion("allow"):
                closure, _ = capture(model.log_cf, model.params, *model._examples())
        except jax.errors.JAXTypeError as error:
            raise ValueError("log_cf must be traceable by jax.jit: use jax.numpy, and jnp.where for `if`.") from error
        return Model._fingerprinted(replaced(model, log_cf=closure.program, _captured=closure.captured))

    def _without_fingerprint(self) -> Self:
        log_cf = self.log_cf.function if isinstance(self.log_cf, Program) else self.log_cf
        return replaced(super()._without_fingerprint(), log_cf=log_cf, _captured=())

    def _audit(self, name: str = "log_cf") -> None:
        super()._audit(name)


@dataclasses.dataclass(frozen=True)
class _Marginal:
    """The `log_cf` of the assets at some `places`, which is the whole one's with frequencies of 0 for the others."""

    log_cf: Callable[[Any, Array, Array], Array]
    places: tuple[int, ...]
    assets: int

    def __call__(self, params: Any, u: Array, maturity: Array) -> Array:
        return self.log_cf(params, u @ np.eye(self.assets)[list(self.places)], maturity)


def _is_numeric_list(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(np.isscalar(item) or _is_numeric_list(item) for item in node)


def _aligned(params: Any, assets: inputs.Labels, device: Any) -> Any:
    """`params` as arrays. Labelled ones follow the `assets`, or failing those the first with the same labels."""
    orders: dict[frozenset, tuple] = {}

    def parameter(leaf: Any) -> AnyArray:
        array, found = inputs.floats("params", leaf), inputs.labels_of(leaf)
        if found is not None and (assets or len(set(found)) == len(found)):
            labels = assets or orders.setdefault(frozenset(found), found)
            array = array[..., inputs.positions("params", found, labels)]
            rows = inputs.rows_of(leaf) or found
            if array.ndim == 2 and len(array) == len(rows) and (assets or set(rows) == set(labels)):
                array = array[inputs.positions("params", rows, labels)]
        return array if is_traced(array) else to_device(array, device)

    return jax.tree.map(parameter, params, is_leaf=_is_numeric_list)
