"""A law that is known by its characteristic function, in standard units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import AnyArray, held, namespace
from ...dynamics._base import Model
from ._probes import FLAT, FLOOR, exponent, mean_and_scale
from ._regularisation import DERIVATIVE_STEP, off_zero

# The error estimate rests on these.
CERTAIN = 1.001 * FLOOR  # A narrower asset has nothing but the added noise.
_FELT_NOISE = 1e3 * FLOOR  # On a narrower asset the added noise counts as an error:
_NOISE_EFFECT = 0.25  # this share of its variance over the asset's width, as for a kink at the density's peak.

Function = Callable[[Array], Array]


class StandardisedLaw(NamedTuple):
    """A model at a maturity, in standard units that follow its parameters. Most of a move then leaves φ as it was."""

    model: Model
    maturity: AnyArray
    probe: AnyArray

    def frame(self) -> tuple[Array, Array]:
        """The mean and scale of each log return."""
        axes = jnp.diag(self.probe)
        curved, flat = exponent(self.model, self.maturity, jnp.concatenate([axes, FLAT * axes])).reshape(2, -1)
        return mean_and_scale(self.probe, curved, flat)

    def logarithm(self) -> Function:
        """log φ of the standardised log returns, at points (batch, d)."""
        mean, scale = self.frame()

        def log_phi(points: Array) -> Array:
            u = points * (1 / scale)[None]
            return exponent(self.model, self.maturity, u) - 1j * jnp.sum(u * mean[None], axis=1)

        return log_phi

    def function(self) -> Function:
        """φ itself."""
        log_phi = self.logarithm()
        return lambda points: jnp.exp(log_phi(points))

    def derivative(self, nudge: Any) -> Function:
        """The derivative of `function` along `nudge`, a tangent of (model, maturity)."""

        def at_points(points: Array) -> Array:
            def phi(model: Model, maturity: Array) -> Array:
                return StandardisedLaw(model, maturity, self.probe).function()(points)

            values = jax.jvp(phi, (self.model, self.maturity), nudge)[1]
            return jnp.where(jnp.isfinite(values), values, 0)

        return at_points


def unfrozen(model: Model, scale: Array) -> Model:
    """The model with its zeros moved a little, if an asset is certain by its `scale`.

    At a kink of the payoff that asset's price may then have a corner in such a parameter, with a derivative of 0
    that holds on neither side. Only coarsened schemes move, so the derivative's error shows it.
    """
    step = namespace(scale).where(held(scale).min() < CERTAIN, DERIVATIVE_STEP, 0.0)
    return jax.tree.map(lambda leaf: off_zero(leaf, step), model)


def noise_error(scale: Array) -> Array:
    """What the added noise may do to a price, as a share of the payoff's bound."""
    return _NOISE_EFFECT * jnp.where(scale.min() < _FELT_NOISE, FLOOR**2 / scale.min(), 0)
