"""The Fourier sum of Kastoryano and Pancotti (arXiv:2203.02804), on a contour off the real axis.

With X the log prices over the strike, s = shift − i·spacing·j and j in {−points/2, ..., points/2}^d,

    price = e^(−rT) · K · (spacing / 2π)^d · Σ_j E[exp(s·X)] · transform(s),

where a min call has the transform 1 / ((Σ s_k − 1) Π s_k).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _inputs as inputs
from ..dynamics._base import Model
from ..payoffs._base import Option
from ._base import Method

UNKNOWN_ERROR = (
    "the caller fixed the grid, and this method has no estimate of the grid's error, which can reach several percent. "
    "The default method, DensityTrain, gives a price with a known error"
)


class Integrand(NamedTuple):
    """The two factors of the sum, as functions of s (batch, d). Strike and spots enter as `phases`, axis by axis."""

    model: Model
    option: Option
    contour: Array

    def law(self, s: Array) -> Array:
        return jnp.exp(self.model._exponent(-1j * s, self.option.maturity))

    def payoff(self, s: Array) -> Array:
        return self.option._transform(s)

    def phases(self) -> Array:
        """(S_j / K)^s times the measure spacing / 2π, of shape (strikes, d, points)."""
        moneyness = jnp.log(self.model.spot * self.option._weights(self.model.assets))
        moneyness = moneyness[None] - jnp.log(self.option._strikes())[:, None]
        spacing = jnp.abs(self.contour[:, 1] - self.contour[:, 0])[:, None]
        return jnp.exp(moneyness[:, :, None] * self.contour[None]) * (spacing / (2 * np.pi))[None]

    def price(self, sums: Array) -> Array:
        discount = jnp.exp(-self.model.rate * self.option.maturity)
        return discount * self.option._strikes() ** self.option._degree() * sums.real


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

    def _integrand(self, model: Model, option: Option) -> Integrand:
        assets = model.assets
        shift = np.array((5 * option._sign / assets,) if self.shift is None else self.shift)
        if len(shift) not in (1, assets) or not np.isfinite(shift).all():
            raise ValueError(f"shift must be one finite number, or one for each of the {assets} assets, not {shift}.")
        shift = shift * np.ones(assets)
        option._check_shift(shift)
        if not np.all(option.strike > 0):
            raise ValueError("strike must be positive for a contour method. DensityTrain takes a strike of 0.")
        # Past the edge of its strip a formula often stays finite, but turns complex or stops being convex.
        path = np.asarray(_cumulants(model, option.maturity, shift))
        slack = 1e-9 * (1 + abs(np.nan_to_num(path)).max())
        if not (
            np.isfinite(path).all() and abs(np.sin(path.imag / 2)).max() < 1e-8 and np.diff(path.real, 2).min() > -slack
        ):
            raise ValueError(
                f"shift {shift[0]:g} is outside the model's strip: E[exp(shift·log S)] is infinite. Move it towards 0."
            )
        contour = shift[:, None] - 1j * self.spacing * (np.arange(self.points + 1) - self.points / 2)[None]
        return Integrand(model, option, contour)


@jax.jit
def _cumulants(model: Model, maturity: Array, shift: Array) -> Array:
    return model._exponent(-1j * jnp.linspace(0, 1, 257)[:, None] * shift[None], maturity)
