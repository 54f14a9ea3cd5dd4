"""The language in which a payoff tells a method that it is a short sum of products Π_j g_j(x_j).

Here x_j is the deviation of log S_j(T) from its centre. Arrays run over (products, assets).
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import AnyArray, namespace

FAR = 1e6  # A threshold that no deviation reaches.
TIE = 1e-14  # Log prices this close are equal.


def safe_log(value: AnyArray) -> AnyArray:
    """The logarithm, with a finite stand-in far below any price where `value` is not positive."""
    xp = namespace(value)
    return xp.where(value > 0, xp.log(xp.where(value > 0, value, 1.0)), -650.0)


def unchanged(values: Array) -> Array:
    return values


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
    """

    centre: Array
    width: Array
    lower: Array
    upper: Array
    forward: Array
    certain: Array
    tilt: Array | None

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
    side: int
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
    """Entire functions of exp(x): `function` maps x (assets, points) to (products, assets, points).

    They may oscillate without limit on the real line, but are bounded where side·Im x is between 0 and π/2.
    """

    function: Callable[[Array], Array]
    side: Array

    @property
    def damping(self) -> int:
        return 1

    def shifted(self, move: Array) -> "Waves":
        """The same functions of x + move."""
        return self._replace(function=lambda x: self.function(x + move[:, None]))


class Expansion(NamedTuple):
    """With samples = gather(expectations of the products), the payoff's mean is constant + Re(weights @ samples).

    Attributes:
        factors: the products.
        weights: (strikes, samples).
        constant: (strikes,).
        gather: a linear map. By default the samples are the expectations themselves.
        probes: null rules (strikes or 1, rules, samples). Σ|Re(probes @ samples)| estimates the quadrature error.
        checks: (strikes, rules, samples). For the difference of two trains' samples, Σ|Re(checks @ difference)|
            estimates their error in a way that cannot cancel by chance. None means term by term.
        cancels: whether a small sample may be the difference of two large numbers.
        valid: whether the option's values suit the `form` of the resolution.
    """

    factors: Steps | Ramps | Waves
    weights: Array
    constant: Array | float = 0.0
    gather: Callable[[Array], Array] = unchanged
    probes: Array | None = None
    checks: Array | None = None
    cancels: bool = False
    valid: Array | bool = True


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
