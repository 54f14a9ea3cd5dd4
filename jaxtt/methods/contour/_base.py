"""The Fourier sum of Kastoryano and Pancotti (arXiv:2203.02804), on a contour off the real axis.

With X the log prices over the strike, s = shift − i·spacing·j and j in {−points/2, ..., points/2}^d,

    price = e^(−rT) · K · (spacing / 2π)^d · Σ_j E[exp(s·X)] · transform(s),

where a min call has the transform 1 / ((Σ s_k − 1) Π s_k).
"""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import inputs
from ..._core.kernels import kernel
from ...dynamics._base import Model, is_real
from ...payoffs._contract import Contract
from ...payoffs._expansion import Transform
from ...payoffs._option import Option
from .._base import EXPONENTIAL, Method, Problem

_TOTAL_SHIFT = 5  # The paper's choice, shared among the axes.
_STRIP_POINTS, _CONVEXITY_SLACK = 257, 1e-9  # For the check that the model's moments exist out to the contour.

UNKNOWN_ERROR = (
    "the caller fixed the grid, and this method has no estimate of the grid's error, which can reach several percent. "
    "The default method gives a price with a known error"
)


class Integrand(NamedTuple):
    """The two factors of the sum, as functions of s (batch, d). Strike and spots enter as `phases`, axis by axis."""

    model: Model
    option: Option
    contour: Array

    def law(self, s: Array) -> Array:
        return jnp.exp(self.model.log_characteristic(-1j * s, self.option.maturity))

    def payoff(self, s: Array) -> Array:
        return _transform_of(self.model, self.option).function(s)

    def phases(self) -> Array:
        """(S_j / K)^s times the measure spacing / 2π, of shape (strikes, d, points)."""
        moneyness = jnp.log(self.model.spot * self.option.asset_weights(self.model.assets))
        moneyness = moneyness[None] - jnp.log(self.option.strikes)[:, None]
        spacing = jnp.abs(self.contour[:, 1] - self.contour[:, 0])[:, None]
        return jnp.exp(moneyness[:, :, None] * self.contour[None]) * (spacing / (2 * np.pi))[None]

    def price(self, sums: Array) -> Array:
        degree = _transform_of(self.model, self.option).degree
        return self.model.discount(self.option.maturity) * self.option.strikes**degree * sums.real


def _transform_of(model: Model, option: Option) -> Transform:
    transform = option.transform(model.assets)
    assert transform is not None
    return transform


def work_of_values(assets: int, count: float) -> float:
    """Of `count` values of the two factors."""
    return count * (2 * EXPONENTIAL + 8.0 * assets**2)


class ContourMethod(Method):
    points: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)
    shift: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(self, points: int, spacing: float, shift: Any = None) -> None:
        self.points = inputs.count("points", points, 2)
        self.spacing = float(inputs.scalar("spacing", spacing))
        if not 0 < self.spacing < np.inf:
            raise ValueError(f"spacing must be positive and finite, such as 0.3, not {spacing}.")
        self.shift = None if shift is None else tuple(inputs.floats("shift", shift).ravel().tolist())

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if not contract.offers("transform") or contract.transform(model.assets) is None:  # type: ignore[attr-defined]
            return (
                f"{type(contract).__name__} has no closed-form transform. Call, Put, MinCall, MaxPut, DigitalCall and "
                "DigitalPut have one"
            )
        return model.lacks("exponent")

    def _integrand(self, problem: Problem) -> Integrand:
        model, option = problem.model, cast(Option, problem.contract)
        assets, transform = model.assets, _transform_of(model, option)
        shift = np.array((_TOTAL_SHIFT * transform.side / assets,) if self.shift is None else self.shift)
        if len(shift) not in (1, assets) or not np.isfinite(shift).all():
            raise ValueError(f"shift must be one finite number, or one for each of the {assets} assets, not {shift}.")
        shift = shift * np.ones(assets)
        _check_payoffs_strip(type(option).__name__, transform, shift)
        if not np.all(option.strike > 0):
            raise ValueError("strike must be positive for a contour method. DensityTrain takes a strike of 0.")
        _check_models_strip(model, option.maturity, shift)
        contour = shift[:, None] - 1j * self.spacing * (np.arange(self.points + 1) - self.points / 2)[None]
        return Integrand(model, option, contour)


def _check_payoffs_strip(name: str, transform: Transform, shift: np.ndarray) -> None:
    remedy = f"Try shift={transform.side * _TOTAL_SHIFT / len(shift):.3g}."
    if transform.side > 0 and not (np.all(shift > 0) and shift.sum() > transform.degree):
        raise ValueError(
            f"shift is outside the strip of {name}: each must be positive and their sum above {transform.degree}. "
            + remedy
        )
    if transform.side < 0 and not np.all(shift < 0):
        raise ValueError(f"shift is outside the strip of {name}: it must be negative. {remedy}")


def _check_models_strip(model: Model, maturity: Array, shift: np.ndarray) -> None:
    """Past the edge of its strip a formula often stays finite, but turns complex or stops being convex."""
    path = np.asarray(_cumulants(model, maturity, shift))
    slack = _CONVEXITY_SLACK * (1 + abs(np.nan_to_num(path)).max())
    if not (np.isfinite(path).all() and is_real(path).all() and np.diff(path.real, 2).min() > -slack):
        raise ValueError(
            f"shift {shift[0]:g} is outside the model's strip: E[exp(shift·log S)] is infinite. Move it towards 0."
        )


@kernel()
def _cumulants(model: Model, maturity: Array, shift: Array) -> Array:
    return model.log_characteristic(-1j * jnp.linspace(0, 1, _STRIP_POINTS)[:, None] * shift[None], maturity)
