"""The language in which a payoff tells a method that it is a short sum of products Π_j g_j(x_j).

Here x_j is the deviation of log S_j(T) from its centre. Arrays run over (products, assets).
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from jax import Array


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


class Resolution(NamedTuple):
    """The static choices of an expansion.

    Attributes:
        nodes: the size of its quadrature.
        tilted: whether to use each asset as numeraire, which keeps all terms bounded on very wide normal laws.
        form: what `Option._form` returned when the choice was made.
    """

    nodes: int
    tilted: bool
    form: Hashable


class Steps(NamedTuple):
    """g(x) = base + gain·1(side·x > side·threshold) + spike·δ(x − threshold). Only normal laws take spikes."""

    threshold: Array
    side: int
    base: Array | None = None
    gain: Array | None = None
    spike: Array | None = None


class Ramps(NamedTuple):
    """g(x) = max(exp(threshold) − exp(x), 0). Only for laws with no `tilt`."""

    threshold: Array


class Waves(NamedTuple):
    """Entire functions of exp(x): `function` maps x (assets, points) to (products, assets, points).

    They may oscillate without limit on the real line, but are bounded where side·Im x is between 0 and π/2.
    """

    function: Callable[[Array], Array]
    side: Array


class Expansion(NamedTuple):
    """With samples = gather(expectations of the products), the payoff's mean is constant + Re(weights @ samples).

    Attributes:
        factors: the products.
        gather: a linear map.
        weights: (strikes, samples).
        constant: (strikes,).
        probes: null rules (strikes or 1, rules, samples). Σ|Re(probes @ samples)| estimates the quadrature error.
        checks: (strikes, rules, samples). For the difference of two trains' samples, Σ|Re(checks @ difference)|
            estimates their error in a way that cannot cancel by chance. None means term by term.
        cancels: whether a small sample may be the difference of two large numbers.
        valid: whether the option's values suit the `form` of the resolution.
    """

    factors: Steps | Ramps | Waves
    gather: Callable[[Array], Array]
    weights: Array
    constant: Array
    probes: Array | None = None
    checks: Array | None = None
    cancels: bool = False
    valid: Array | bool = True


def unchanged(values: Array) -> Array:
    return values
