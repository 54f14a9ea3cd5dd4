"""The language in which a payoff tells a method that it is a short sum of products Π_j g_j(x_j).

Here x_j is the deviation of log S_j(T) from its centre. Arrays run over (products, assets). An expansion holds
nothing but numbers, so the kernels that take it serve every payoff.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import AnyArray, namespace

FAR = 1e6  # A threshold that no deviation reaches.
TIE = 1e-14  # Log prices this close are equal.
_MOST_EXPONENT = 60  # Caps a wave where it has no weight, to keep it finite.


def safe_log(value: AnyArray) -> AnyArray:
    """The logarithm, with a finite surrogate far below any price where `value` is not positive."""
    xp = namespace(value)
    return xp.where(value > 0, xp.log(xp.where(value > 0, value, 1.0)), -650.0)


class Marginals(NamedTuple):
    """What a payoff may know of the law, one entry for each asset.

    Attributes:
        centre: where the density of log S peaks.
        width: the scale of that peak.
        lower: the deviation below which the law is negligible.
        upper: the same above, counting the growth of the payoff.
        forward: E[S].
        certain: whether the asset has no randomness at all.
        tilt: for a normal law, row j is how all centres move when asset j is the numeraire. Otherwise None.
        edges: where barriers cut the law off, the deviations at which its density jumps, (sides, d). Otherwise None.
            Its `forward` is then that of the paths that are left. A quadrature over thresholds must break at them.
    """

    centre: Array
    width: Array
    lower: Array
    upper: Array
    forward: Array
    certain: Array
    tilt: Array | None
    edges: Array | None = None

    def thresholds(self, levels: Array, side: int) -> Array:
        """The thresholds of `Steps` that are 1 where side·S_j > side·levels_j, for prices `levels` (products, d).

        An asset that is sure to end at its level is neither above it nor below.
        """
        thresholds = safe_log(levels) - self.centre[None]
        decided = jnp.where(side * thresholds < -TIE, -side * FAR, side * FAR)
        return jnp.where(self.certain[None], decided, thresholds)


class Resolution(NamedTuple):
    """The static choices of an expansion.

    Attributes:
        nodes: the size of its quadrature, which the method raises until the expansion's `probes` are small.
        tilted: whether to take a dearer route that keeps its accuracy on very wide or nearly singular laws.
        form: whatever else its shape takes from the option's values.
    """

    nodes: int = 1
    tilted: bool = False
    form: Hashable = None


class Outline(NamedTuple):
    """What a method must know of an expansion before it is built.

    Attributes:
        products: about how many it has. Only estimates of work and memory rest on this.
        grows: whether it is unbounded in the prices, so that right tails count with the weight S.
        oscillates: whether its factors are `Waves`.
        positive: whether the payoff is never negative, so that a price just below zero may be raised to it.
    """

    products: int
    grows: bool = True
    oscillates: bool = False
    positive: bool = False


class Steps(NamedTuple):
    """g(x) = base + gain·1(side·x > side·threshold) + spike·δ(x − threshold). Only normal laws take spikes."""

    threshold: Array
    side: Array | int
    base: Array | None = None
    gain: Array | None = None
    spike: Array | None = None

    @property
    def damping(self) -> int:
        """The power of the frequency by which the factors' transforms fall, at least."""
        return 1

    def shifted(self, move: Array) -> "Steps":
        """The same functions of x + move."""
        return self._replace(threshold=self.threshold - move[None])


class Ramps(NamedTuple):
    """g(x) = max(exp(threshold) − exp(x), 0). Only for laws with no `tilt`."""

    threshold: Array

    @property
    def damping(self) -> int:
        return 2


class Waves(NamedTuple):
    """g(x) = exp(rate·expm1(x) + offset + power·x), for a complex `rate` and `offset`. `side` runs over the assets.

    They may oscillate without limit on the real line, but must be bounded where side·Im x is between 0 and π/2.
    """

    rate: Array
    side: Array
    offset: Array | None = None
    power: Array | None = None
    move: Array | None = None

    @property
    def damping(self) -> int:
        return 1

    def shifted(self, move: Array) -> "Waves":
        """The same functions of x + move."""
        return self._replace(move=move if self.move is None else self.move + move)

    def at(self, x: Array) -> Array:
        """The values (products, assets, points) at complex x (assets, points)."""
        x = x if self.move is None else x + self.move[:, None]
        exponent = self.rate[:, :, None] * jnp.expm1(x)[None]
        exponent = exponent if self.offset is None else exponent + self.offset[:, :, None]
        exponent = jnp.where(exponent.real < _MOST_EXPONENT, exponent, _MOST_EXPONENT)
        return jnp.exp(exponent if self.power is None else exponent + self.power[:, :, None] * x[None])


class Gather(NamedTuple):
    """Makes sample i the sum over k of mix[i, k] times the expectation of product number index[i, k]."""

    index: AnyArray
    mix: AnyArray


class Expansion(NamedTuple):
    """The payoff's mean is constant + Re(weights @ samples), for samples made from the products' expectations.

    Attributes:
        factors: the products.
        weights: (strikes, samples).
        constant: (strikes,).
        gather: how. By default the samples are the expectations themselves.
        probes: null rules (strikes or 1, rules, samples). Σ|Re(probes @ samples)| estimates the quadrature error.
        checks: (strikes, rules, samples). For the difference of two trains' samples, Σ|Re(checks @ difference)|
            estimates their error in a way that cannot cancel by chance. None means term by term.
        cancels: whether a small sample may be the difference of two large numbers.
        valid: whether the option's values suit the `form` of the resolution.
    """

    factors: Steps | Ramps | Waves
    weights: Array
    constant: Array | float = 0.0
    gather: Gather | None = None
    probes: Array | None = None
    checks: Array | None = None
    cancels: Array | bool = False
    valid: Array | bool = True

    def samples(self, expectations: Array) -> Array:
        """Products past the last that is read may be padding."""
        if self.gather is None:
            return expectations[: self.weights.shape[1]]
        return jnp.sum(expectations.at[self.gather.index].get(mode="promise_in_bounds") * self.gather.mix, axis=1)


class Transform(NamedTuple):
    """∫ exp(−s·x) payoff(exp(x)) dx, for a strike of 1 and unit weights.

    Attributes:
        function: of complex `s` (batch, d).
        degree: the power by which the payoff scales when prices and strike do.
        side: 1 if it exists where each Re s_j > 0 and their sum is above `degree`; -1 if where each Re s_j < 0.
    """

    function: Callable[[Array], Array]
    degree: int
    side: int
