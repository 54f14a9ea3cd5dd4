"""Expansions of a call on a weighted sum B of prices. exp(z·B) is a product, so they invert its transform."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ._expansion import Expansion, Marginals, Waves

# Only speed rests on these: the null rules measure whatever error they leave.
_FILTER_MIDDLE, _FILTER_WIDTH = 0.6, 0.085  # Of the top frequency. The filter is then within 2e-11 of 0 at the top.
_BULK_WIDTHS, _BULK_LOG = 10, 2  # An asset's bulk reaches this many widths, and at most this far in the log price.
_PERIOD_MARGIN = 1.4  # The even frequencies resolve a range this many times that of the bulk.
_KNEE = 2  # The frequencies' parameter steps by this over the root of their number, as in sinc quadrature.
#: The most damping of a one-signed series. Round-off grows with its exponential.
MOST_DAMPING = 30

# The error estimate rests on these.
_BAND = 0.8  # The top band of a series is what is lost if it is cut off at this share of its frequencies.
_BEYOND_BAND = 3  # The band's multiple that covers all that a 1/ξ² decay leaves beyond it.
_RIPPLES = (0.87, 0.94)  # Null rules of the frequency step, as shares of the fastest ripple that the nodes hold.
_REFERENCE_DEVIATIONS = 8.5  # The reference law's transform has fallen to round-off by the top frequency.
_PUT_NEIGHBOUR, _SIGNED_NEIGHBOUR = 0.25, 0.5  # Trains are also compared at strikes this many spreads away.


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


def _spectral_filter(fraction: Array | np.ndarray) -> Array:
    """Falls smoothly from 1 to 0 between 0 and 1. Cutting a series off so smooths the kink to a high order only."""
    erfc = np.vectorize(math.erfc) if isinstance(fraction, np.ndarray) else jax.lax.erfc
    return erfc((fraction - _FILTER_MIDDLE) / _FILTER_WIDTH) / 2


def _cut_off_probes(terms: Array, fraction: Array | np.ndarray) -> Array:
    """Null rules for the real and the imaginary part of the top band of the series."""
    band = _BEYOND_BAND * terms * (_spectral_filter(fraction) - _spectral_filter(fraction / _BAND))[None]
    return jnp.stack([band, 1j * band], axis=1)


def one_signed(
    law: Marginals, weights: Array, strike: Array, sign: Array | int, nodes: int, tail_exponent: Array
) -> Expansion:
    """For weights ≥ 0: the put's Laplace transform in the strike is E[exp(−λB)] / λ² (Abate and Whitt, 1995).

    Every term is bounded, so any volatility will do. The series has period 2·span, and its damping leaves
    exp(−tail_exponent) of the next period. Strikes stay in the first quarter, so undoing the damping magnifies errors
    by exp(tail_exponent / 4).
    """
    total = _Sum.of(law, weights, strike)
    floor = stop_gradient(total.value * jnp.expm1(law.lower))
    distance = total.clipped() - total.low
    # A span shorter than this would let the little that lies below `low` come back undamped.
    span = stop_gradient(jnp.maximum(2 * distance.max(), jnp.minimum(-total.low, total.value @ jnp.exp(law.lower))))
    rate = (jnp.minimum(tail_exponent + 1, MOST_DAMPING) + 2j * np.pi * np.arange(nodes)) / (2 * span)
    fraction = np.arange(nodes) / nodes

    def terms(at: Array) -> Array:
        series = jnp.exp(at[:, None] * rate[None]) * (np.where(fraction > 0, 1, 0.5) / (rate**2 * span))[None]
        return jnp.where(total.inside()[:, None], series, 0)

    step = stop_gradient(jnp.minimum(total.spread, distance)) * _PUT_NEIGHBOUR
    rules = jnp.stack([terms(distance - shift * step) / (2 if shift else 1) for shift in range(3)], axis=1)
    rules = rules * _spectral_filter(fraction)[None, None]
    return Expansion(
        Waves(-rate[:, None] * total.value[None], -jnp.ones_like(floor), offset=rate[:, None] * floor[None]),
        rules[:, 0],
        total.constant(jnp.zeros_like(strike), sign),
        probes=_cut_off_probes(terms(distance), fraction),
        checks=rules,
    )


class _Frequencies(NamedTuple):
    """A rule for (2/π) ∫ f(ξ) / ξ² dξ: geometric at low frequencies, for the far tails, and even at high ones."""

    nodes: Array
    measure: Array

    @classmethod
    def of(cls, law: Marginals, total: _Sum, count: int) -> "_Frequencies":
        offset = stop_gradient(jnp.abs(jnp.where(total.inside(), total.clipped(), 0)).max())
        extent = jnp.minimum(jnp.maximum(law.upper, -law.lower), jnp.minimum(_BULK_WIDTHS * law.width, _BULK_LOG))
        bulk = stop_gradient(offset + jnp.abs(total.value) @ extent)
        ratio = bulk / jnp.maximum(bulk, offset + jnp.maximum(total.high, -total.low))
        step = _KNEE / np.sqrt(count)
        grid, unit = step * (np.arange(count) + 0.5), np.pi / (_PERIOD_MARGIN * bulk * step)
        nodes = unit * jnp.arcsinh(ratio * np.sinh(grid))
        spacing = (2 / np.pi) * unit * step * ratio * np.cosh(grid) / jnp.hypot(1, ratio * np.sinh(grid))
        return cls(nodes, spacing / nodes**2)

    @property
    def fraction(self) -> Array:
        return self.nodes / self.nodes[-1]

    def terms(self, strike: Array) -> Array:
        """The weights (strikes, nodes) of E[exp(iξY)] in E|Y − strike| / 2."""
        return -self.measure[None] * jnp.exp(-1j * strike[:, None] * self.nodes[None]) / 2

    def reference(self) -> tuple[Array, Array]:
        """The terms of a normal law whose transform ends within the nodes, and that law's E|Y|.

        They stand for the 1 in the integrand, which never ends.
        """
        blur = _REFERENCE_DEVIATIONS / self.nodes[-1]
        return self.measure * jnp.exp(-((self.nodes * blur) ** 2) / 2), blur * np.sqrt(2 / np.pi)


class _Signed(NamedTuple):
    """The products of a signed sum, in this order: a wave for each frequency, 1, and exp(x_j) for each asset."""

    total: _Sum
    frequencies: _Frequencies
    direction: Array

    def products(self) -> Waves:
        count, assets = len(self.frequencies.nodes), len(self.direction)
        rate = jnp.pad(1j * self.frequencies.nodes[:, None] * self.total.value[None], ((0, assets + 1), (0, 0)))
        return Waves(rate, self.direction, power=jnp.asarray(np.eye(len(rate), assets, k=-count - 1)))

    def rule(self, waves: Array, mass: Array | float = 0.0, means: Array | float = 0.0) -> Array:
        """Weights (strikes, products) from those of each kind. A strike outside the sum's range needs none."""
        ones = jnp.ones((len(waves), 1))
        parts = [waves, ones * jnp.reshape(mass, (-1, 1)), ones * (jnp.ones_like(self.direction) * means)[None]]
        return jnp.where(self.total.inside()[:, None], jnp.concatenate(parts, axis=1), 0)

    def put(self, strike: Array) -> Array:
        """The rule for the put, less its strike and its short legs."""
        frequencies, value = self.frequencies, self.total.value
        reference, distance = frequencies.reference()
        mass = (reference.sum() + distance - strike - value.sum()) / 2
        return self.rule(
            frequencies.terms(strike) * _spectral_filter(frequencies.fraction)[None], mass, -self.direction * value / 2
        )

    def probes(self, strike: Array) -> Array:
        """Null rules for where the frequencies end, and for their step."""
        terms, fraction = self.frequencies.terms(strike), self.frequencies.fraction
        band, (reference, _) = _cut_off_probes(terms, fraction), self.frequencies.reference()
        rules = [self.rule(band[:, 0]), self.rule(band[:, 1])]
        for ripple in np.cos(np.pi * np.outer(_RIPPLES, np.arange(len(fraction)) + 0.5)):
            rules.append(self.rule(terms * (_spectral_filter(fraction) * ripple)[None], reference @ ripple / 2))
        return jnp.stack(rules, axis=1)


def signed(law: Marginals, weights: Array, strike: Array, sign: int, nodes: int) -> Expansion:
    """For any weights: E|Y − k| = (2/π) ∫ (1 − Re E[exp(iξ(Y − k))]) / ξ² dξ.

    The train's own E[S_j] cancel the growth of |Y − k| along each axis, and the exact forwards put it back.
    """
    total = _Sum.of(law, weights, strike)
    direction = stop_gradient(jnp.where(total.value < 0, -1.0, 1.0))
    series = _Signed(total, _Frequencies.of(law, total, nodes), direction)
    level, step = total.clipped(), _SIGNED_NEIGHBOUR * total.spread
    rules = jnp.stack([series.put(level), series.put(level - step) / 2, series.put(level + step) / 2], axis=1)
    constant = total.constant(strike - jnp.where(direction < 0, weights * law.forward, 0).sum(), sign)
    return Expansion(series.products(), rules[:, 0], constant, probes=series.probes(level), checks=rules)
