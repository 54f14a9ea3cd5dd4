"""Expansions of a call on a weighted sum B of prices. exp(z·B) is a product, so they invert its transform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from scipy.special import erfc

from ._expansion import Expansion, Marginals, Waves, unchanged


class _Sum(NamedTuple):
    """B = Σ value_j + Y, with Y = Σ value_j·expm1(x_j) all but surely between `low` and `high`."""

    value: Array
    mean: Array
    low: Array
    high: Array
    spread: Array
    strike: Array

    @classmethod
    def of(cls, law: Marginals, weights: Array, strike: Array) -> "_Sum":
        value = weights * jnp.exp(law.centre)
        ends = stop_gradient(value[None] * jnp.expm1(jnp.stack([law.lower, law.upper])))
        spread = stop_gradient(jnp.sqrt(jnp.sum((value * jnp.minimum(law.width, 1)) ** 2)))
        mean = weights @ law.forward - value.sum()
        return cls(value, mean, ends.min(axis=0).sum(), ends.max(axis=0).sum(), spread, strike - value.sum())

    def clipped(self) -> Array:
        return jnp.where(self.strike < self.low, self.low, jnp.where(self.strike > self.high, self.high, self.strike))

    def inside(self) -> Array:
        return (self.strike >= self.low) & (self.strike <= self.high)

    def constant(self, put: Array, sign: Array | int) -> Array:
        """Completes a put's constant part: intrinsic outside the range, and by parity for a call."""
        linear = self.mean - self.strike
        return jnp.where(self.inside(), put + jnp.where(sign > 0, linear, 0), jnp.maximum(sign * linear, 0))


def _fade(fraction: Array | np.ndarray) -> Array:
    """Falls smoothly from 1 to 0 between 0 and 1. Cutting a series off so smooths the kink to a high order only."""
    return (erfc if isinstance(fraction, np.ndarray) else jax.lax.erfc)((fraction - 0.6) / 0.085) / 2


def _cut_off_probes(terms: Array, fraction: Array | np.ndarray) -> Array:
    """The modulus of the top band of the series, tripled to cover all that a 1/ξ² decay leaves beyond it."""
    band = 3 * terms * (_fade(fraction) - _fade(fraction / 0.8))[None]
    return jnp.stack([band, 1j * band], axis=1)


def one_signed(law: Marginals, weights: Array, strike: Array, sign: Array | int, nodes: int, depth: Array) -> Expansion:
    """For weights ≥ 0: the put's Laplace transform in the strike is E[exp(−λB)] / λ² (Abate and Whitt, 1995).

    Every term is bounded, so any volatility will do. The series has period 2·span, and its damping leaves
    exp(−depth) of the next period. Strikes stay in the first quarter, so undoing the damping costs exp(depth / 4).
    """
    total = _Sum.of(law, weights, strike)
    floor = stop_gradient(total.value * jnp.expm1(law.lower))
    distance = total.clipped() - total.low
    # A span shorter than this would let the little that lies below `low` come back undamped.
    span = stop_gradient(jnp.maximum(2 * distance.max(), jnp.minimum(-total.low, total.value @ jnp.exp(law.lower))))
    rate = (jnp.minimum(depth + 1, 30) + 2j * np.pi * np.arange(nodes)) / (2 * span)
    fraction = np.arange(nodes) / nodes

    def function(x: Array) -> Array:
        exponent = -rate[:, None, None] * (total.value[:, None] * jnp.expm1(x) - floor[:, None])[None]
        return jnp.exp(jnp.where(exponent.real < 60, exponent, 60))

    def terms(at: Array) -> Array:
        series = jnp.exp(at[:, None] * rate[None]) * (np.where(fraction > 0, 1, 0.5) / (rate**2 * span))[None]
        return jnp.where(total.inside()[:, None], series, 0)

    step = stop_gradient(jnp.minimum(total.spread, distance)) / 4
    rules = jnp.stack([terms(distance - shift * step) / (2 if shift else 1) for shift in range(3)], axis=1)
    rules = rules * _fade(fraction)[None, None]
    return Expansion(
        Waves(function, -jnp.ones_like(floor)),
        unchanged,
        rules[:, 0],
        total.constant(jnp.zeros_like(strike), sign),
        _cut_off_probes(terms(distance), fraction),
        rules,
    )


def signed(law: Marginals, weights: Array, strike: Array, sign: int, nodes: int) -> Expansion:
    """For any weights: E|Y − k| = (2/π) ∫ (1 − Re E[exp(iξ(Y − k))]) / ξ² dξ.

    The nodes are geometric at low frequencies, for the far tails, and even at high ones. The train's own E[S_j]
    cancel the growth of |Y − k| along each axis, and the exact forwards put it back.
    """
    total = _Sum.of(law, weights, strike)
    assets, level = len(weights), total.clipped()
    offset = stop_gradient(jnp.abs(jnp.where(total.inside(), level, 0)).max())
    extent = jnp.minimum(jnp.maximum(law.upper, -law.lower), jnp.minimum(10 * law.width, 2))
    bulk = stop_gradient(offset + jnp.abs(total.value) @ extent)
    ratio = bulk / jnp.maximum(bulk, offset + jnp.maximum(total.high, -total.low))
    step = 2 / np.sqrt(nodes)
    grid, unit = step * (np.arange(nodes) + 0.5), np.pi / (1.4 * bulk * step)
    frequency = unit * jnp.arcsinh(ratio * np.sinh(grid))
    measure = (2 / np.pi) * unit * step * ratio * np.cosh(grid) / jnp.hypot(1, ratio * np.sinh(grid)) / frequency**2
    fraction = frequency / frequency[-1]
    # The 1 in the integrand is replaced by a normal law's transform, which ends within the nodes.
    blur = 8.5 / frequency[-1]
    reference = measure * jnp.exp(-((frequency * blur) ** 2) / 2)
    direction = stop_gradient(jnp.where(total.value < 0, -1.0, 1.0))

    def function(x: Array) -> Array:
        waves = jnp.exp(1j * frequency[:, None, None] * (total.value[:, None] * jnp.expm1(x))[None])
        means = jnp.where(np.eye(assets + 1, assets, k=-1, dtype=bool)[:, :, None], jnp.exp(x)[None], 1)
        return jnp.concatenate([waves, means])

    def terms(at: Array) -> Array:
        return -measure[None] * jnp.exp(-1j * at[:, None] * frequency[None]) / 2

    def row(waves: Array, mass: Array | float = 0.0, means: Array | float = 0.0) -> Array:
        ones = jnp.ones((len(waves), 1))
        parts = [waves, ones * jnp.reshape(mass, (-1, 1)), ones * (jnp.ones(assets) * means)[None]]
        return jnp.where(total.inside()[:, None], jnp.concatenate(parts, axis=1), 0)

    def put(at: Array) -> Array:
        mass = (reference.sum() + blur * np.sqrt(2 / np.pi) - at - total.value.sum()) / 2
        return row(terms(at) * _fade(fraction)[None], mass, -direction * total.value / 2)

    rules = jnp.stack([put(level), put(level - total.spread / 2) / 2, put(level + total.spread / 2) / 2], axis=1)
    band = _cut_off_probes(terms(level), fraction)
    probes = [row(band[:, 0]), row(band[:, 1])]
    for ripple in np.cos(np.pi * np.outer([0.87, 0.94], np.arange(nodes) + 0.5)):
        probes.append(row(terms(level) * (_fade(fraction) * ripple)[None], reference @ ripple / 2))
    short = jnp.where(direction < 0, weights * law.forward, 0).sum()
    constant = total.constant(strike - short, sign)
    return Expansion(Waves(function, direction), unchanged, rules[:, 0], constant, jnp.stack(probes, axis=1), rules)
