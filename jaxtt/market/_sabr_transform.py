"""The law of SABR's forward at one maturity, from its Mellin transform. Today's forward and the maturity are 1.

The model looks the same at every scale. So its lognormal volatility ω = σ·F^(β − 1) is a diffusion of its own, and
E[F^s] solves an equation in ω alone, for each s = ½ + iu. A path that is absorbed has an infinite ω, and adds nothing.
Prices follow by the integral of Lewis (2001).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core.chebyshev import lobatto, lobatto_weights
from .._core.exponentials import exponential
from .._core.normal import normal_cdf, normal_density

# The accuracy rests on these, and a coarse solution shows what they leave. ω is followed for so many deviations, and
# the transform until it is below exp(−tail exponent), which is also about the weight of what ω's cap loses.
_REACH, _TAIL_EXPONENT = 6.5, 15.0
_ROOM, _OFFSET, _WIDTH = 1.05, 0.1, 1.5  # The nodes' least range; they are even in asinh(log(ω/ω₀ + offset) / width).
_BLOCK = 64  # Only speed rests on this: Lewis's integral is a product of matrices with so many rows.
_TINY = 1e-6  # Stands for a nu or a 1 − beta of 0, where only the nodes depend on it.


class Sizes(NamedTuple):
    """The nodes of ω, the squarings of their exponential, the values of u that are solved for, and all of those."""

    nodes: int
    squarings: int
    solved: int
    frequencies: int


FINE, COARSE = Sizes(80, 6, 64, 8192), Sizes(64, 5, 48, 6144)


class Parameters(NamedTuple):
    """`alpha` is today's ω."""

    alpha: Array
    beta: Array
    rho: Array
    nu: Array

    def distance(self, k: Array) -> Array:
        """From today's forward to a log strike, in deviations: the leading term at short maturities (Obłój, 2008)."""
        power, nu, rho = jnp.maximum(1 - self.beta, _TINY), jnp.maximum(self.nu, _TINY), self.rho
        root = jnp.sqrt(1 - rho**2)
        return (
            jnp.arcsinh((nu * jnp.expm1(power * k) / (power * self.alpha) + rho) / root) - jnp.arcsinh(rho / root)
        ) / nu

    def _range(self) -> tuple[Array, Array]:
        """Of ω. The noise of 1 / ω is that of a hyperbolic sine, and ω is capped where its paths no longer count."""
        power, nu, start = jnp.maximum(1 - self.beta, _TINY), jnp.maximum(self.nu, _TINY), 1 / self.alpha
        noise = jnp.sqrt((nu * start) ** 2 - 2 * self.rho * nu * power * start + power**2)
        angles = nu * jnp.stack([_REACH + nu / 2, -_REACH])
        inverses = (
            start * jnp.cosh(angles)
            + (noise * jnp.sinh(angles) - 2 * self.rho * power * jnp.sinh(angles / 2) ** 2) / nu
        )
        cap = self.alpha + (1 + nu) * jnp.expm1(_TAIL_EXPONENT * power) / power
        return 1 / (_ROOM * inverses[0]), _ROOM / jnp.maximum(inverses[1], 1 / cap)

    def _highest(self) -> Array:
        """The u past which the transform is negligible. Paths whose volatility collapses keep it up the longest."""
        power, root = 1 - self.beta, jnp.sqrt(1 - self.rho**2)
        return (2 * _TAIL_EXPONENT) ** 0.5 / self.alpha + _TAIL_EXPONENT * (self.nu / self.alpha + power) / root

    def _transform(self, u: Array, sizes: Sizes) -> Array:
        """E[F^s] by Chebyshev collocation. At both ends of its range ω stands still."""
        known, (points, _, derivative) = stop_gradient(self), lobatto(sizes.nodes)

        def place(omega: Array) -> Array:
            return jnp.arcsinh(jnp.log((omega / known.alpha + _OFFSET) / (1 + _OFFSET)) / _WIDTH)

        low, high = map(place, known._range())
        places = low + (high - low) * (points + 1) / 2
        shifted = (1 + _OFFSET) * jnp.exp(_WIDTH * jnp.sinh(places))
        omega = known.alpha * (shifted - _OFFSET)
        # Both derivatives are in log ω.
        share, derivative = (1 - _OFFSET / shifted) * (abs(points) < 1), derivative * 2 / (high - low)
        slope = share / (_WIDTH * jnp.cosh(places))
        bend = slope * (1 - share) - slope**2 * jnp.tanh(places)
        first, second = (
            slope[:, None] * derivative,
            slope[:, None] ** 2 * (derivative @ derivative) + bend[:, None] * derivative,
        )

        power, tied, s = 1 - self.beta, self.rho * self.nu * omega, (0.5 + 1j * u)[:, None, None]
        variance = self.nu**2 - 2 * power * tied + (power * omega) ** 2
        own = variance[:, None] / 2 * second + (power * omega**2 - self.nu**2)[:, None] / 2 * first
        cross = (tied - power * omega**2)[:, None] * first
        matrices = own[None] + s * cross[None] + s * (s - 1) / 2 * jnp.diag(omega**2)[None]
        weights = lobatto_weights(2 * (place(self.alpha) - low) / (high - low) - 1, sizes.nodes)
        return exponential(matrices, sizes.squarings).sum(axis=2) @ weights

    def spectrum(self, sizes: Sizes) -> "Spectrum":
        """The transform is smooth in u, and so is solved for at few of those that the integral takes."""
        highest, points = stop_gradient(self)._highest(), lobatto(sizes.solved)[0]
        unit = stop_gradient(1 + jnp.exp(-(self.nu**2)) / self.alpha)
        step, length = highest / sizes.frequencies, jnp.arcsinh(highest / unit)
        solved, u = (
            self._transform(unit * jnp.sinh(length * (points + 1) / 2), sizes),
            step * np.arange(sizes.frequencies),
        )
        transform = solved @ lobatto_weights(2 * jnp.arcsinh(u / unit) / length - 1, sizes.solved)
        variance = -8 * jnp.log(solved[0].real)
        terms = (transform - jnp.exp(-variance * (u**2 + 0.25) / 2)) / (u**2 + 0.25)
        return Spectrum(step, jnp.sqrt(variance), step / np.pi * terms)


class Tails(NamedTuple):
    """At log strikes k: the option that is out of the money, the chances of ending below and above, and the density."""

    price: Array
    below: Array
    above: Array
    density: Array


class Spectrum(NamedTuple):
    """The `terms` of Lewis's integral at each `step` of u, less those of a lognormal law with this `deviation`."""

    step: Array
    deviation: Array
    terms: Array

    def at(self, k: Array) -> Tails:
        u = self.step * np.arange(len(self.terms))
        factor = 0.5 - 1j * u
        rows = (self.terms[None] * factor[None] ** np.arange(3)[:, None]).reshape(3, -1, _BLOCK)
        within, across = (jnp.exp(-1j * jnp.outer(each, k)) for each in (u[:_BLOCK], u[::_BLOCK]))
        gap, slope, bend = -jnp.exp(k / 2)[None] * jnp.sum((rows @ within[None]) * across[None], axis=1).real
        score, side = k / self.deviation + self.deviation / 2, jnp.where(k < 0, -1.0, 1.0)
        price = side * (normal_cdf(side * (self.deviation - score)) - jnp.exp(k) * normal_cdf(-side * score))
        excess, density = slope * jnp.exp(-k), normal_density(score) / self.deviation + (bend - slope) * jnp.exp(-k)
        return Tails(price + gap, normal_cdf(score) + excess, normal_cdf(-score) - excess, density)
