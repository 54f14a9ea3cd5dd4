"""Dynamics that the user defines by a characteristic function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _inputs as inputs
from .._arrays import AnyArray, eagerly
from ._base import MAX_ASSETS, Model

_PROBES = (0.0, 0.3, -0.3, 2.0, -2.0)


class CustomModel(Model):
    """Any dynamics with a known characteristic function.

    Args:
        spot: today's prices.
        log_cf: `log_cf(params, u, maturity)` is log E[exp(i u·log(S_T / S_0))], drift included, for complex `u` of
            shape (..., d). Write it with `jax.numpy`, and reuse one function object: each new one compiles anew.
        params: a pytree of numbers, which gradients reach.
        rate: only discounts. The drift is whatever `log_cf` says.
        max_assets: larger models are refused before they allocate.

    Example:
        >>> def normal(params, u, maturity):
        ...     return -params["variance"] * maturity / 2 * (u**2 + 1j * u).sum(axis=-1)
        >>> model = jaxtt.CustomModel(spot=100, log_cf=normal, params={"variance": 0.04})
        >>> round(float(jaxtt.price(model, jaxtt.Call(strike=100, maturity=1))), 2)
        7.97
    """

    log_cf: Callable[[Any, Array, Array], Array] = eqx.field(static=True)
    params: Any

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
        self.log_cf = log_cf
        labels = inputs.labels_of(spot)
        arrays = jax.tree.map(lambda leaf: _parameter(leaf, labels), params, is_leaf=_is_numeric_list)
        self._fill(max_assets, {"spot": spot}, {}, {"rate": rate}, params=arrays)

    def _exponent(self, u: Array, maturity: Array) -> Array:
        # Users write `u * vol` and expect it to broadcast, whatever the caller's setting.
        with jax.numpy_rank_promotion("allow"):
            values = jnp.asarray(self.log_cf(self.params, u.astype(jnp.complex128), maturity))
        if values.shape != u.shape[:1]:
            raise ValueError(
                f"log_cf must return one value for each point: u of shape {u.shape} gave shape {values.shape}, "
                f"not {u.shape[:1]}. Sum over the last axis of u, or take u[..., 0] for one asset."
            )
        return values.astype(jnp.complex128)

    def _growth(self, maturity: AnyArray) -> AnyArray:
        values = self._exponent(-1j * jnp.eye(self.assets), maturity)
        return jnp.where(jnp.abs(jnp.sin(values.imag / 2)) < 1e-8, values.real, jnp.nan)

    def _validate(self) -> None:
        super()._validate()
        try:
            with eagerly():
                values = np.asarray(_probe(inputs.replaced(self, labels=None)))
        except jax.errors.JAXTypeError as error:
            raise ValueError("log_cf must be traceable by jax.jit: use jax.numpy, and jnp.where for `if`.") from error
        if np.isnan(values).any():
            raise ValueError("log_cf returns NaN for real u. Check params, and guard 0/0 at u = 0 with jnp.where.")
        if abs(values[:, 0].real).max() > 1e-9 or abs(np.sin(values[:, 0].imag / 2)).max() > 1e-9:
            raise ValueError(
                f"log_cf is no log characteristic function: at u = 0 it must give 0, so that φ(0) = 1, but it gives "
                f"{values[0, 0]:.3g}. Does it return φ in place of log φ?"
            )
        if values.real.max() > 1e-9:
            raise ValueError("log_cf is no log characteristic function: |φ(u)| exceeds 1 for real u. Check its signs.")
        if not np.allclose(np.exp(values[:, 1::2]), np.exp(values[:, 2::2]).conj(), rtol=0, atol=1e-9):
            raise ValueError(
                "log_cf is no log characteristic function: φ(−u) must be the conjugate of φ(u). Is a factor 1j missing?"
            )


def _is_numeric_list(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(np.isscalar(item) or _is_numeric_list(item) for item in node)


def _parameter(leaf: Any, labels: inputs.Labels) -> AnyArray:
    array, found = inputs.floats("params", leaf), inputs.labels_of(leaf)
    if found is None or labels is None:
        return array
    array = array[..., inputs.positions("params", found, labels)]
    return array[inputs.positions("params", tuple(leaf.index), labels)] if array.ndim == 2 else array


@jax.jit
def _probe(model: CustomModel) -> Array:
    """log φ at a few real points along each axis and along the diagonal."""
    directions = np.vstack([np.eye(model.assets), np.ones(model.assets)])
    return model.log_characteristic(directions[:, None] * np.array(_PROBES)[:, None], jnp.ones(()))
