"""A law given by the slope of its log quantiles in the normal score z, which is constant for a lognormal one.

Any positive slope gives a law, so there is no butterfly arbitrage. A law whose slope is greater at every score is
greater in the convex order, so slopes that grow with the maturity have no calendar arbitrage.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core.arrays import AnyArray
from .._core.loops import scan
from .._core.normal import normal_cdf, normal_density
from .._core.tables import Table
from ._smile import Marginal, Slice

#: The log of the slope is a smooth blend of its values at these scores, and constant beyond them.
CENTRES = np.linspace(-4.55, 3.85, 25)
_BLEND = 0.75 * (CENTRES[1] - CENTRES[0])  # Any narrower, and a straight line would ripple.
# The accuracy of volatilities rests on these: the table of quantiles, and the rule for a price, with its tail exponent.
_SCORES = np.linspace(-9, 13, 705)
_NODES, _TAIL_EXPONENT = 96, 40.0
_NEWTON_STEPS = 10
_FAR = 25.0  # Past this, Mills' ratio is its asymptotic series.


@functools.cache
def _blend() -> np.ndarray:
    """The weights of the centres at two Gauss points in each cell of the table."""
    middle, half = (_SCORES[1:] + _SCORES[:-1]) / 2, (_SCORES[1] - _SCORES[0]) / 2
    exponents = -(((middle + np.array([[-half], [half]]) / 3**0.5)[:, :, None] - CENTRES) ** 2) / (2 * _BLEND**2)
    weights = np.exp(exponents - exponents.max(axis=2, keepdims=True))
    return weights / weights.sum(axis=2, keepdims=True)


class Widths(Slice):
    """Attributes:
    logs: of the slopes at the `CENTRES`.
    """

    logs: AnyArray

    def quantiles(self) -> Table:
        spacing = _SCORES[1] - _SCORES[0]
        sums = jnp.cumsum(jnp.pad(jnp.exp(_blend() @ self.logs).mean(axis=0) * spacing, (1, 0)))
        return Table(_SCORES, sums - jax.nn.logsumexp(sums - _SCORES**2 / 2) - np.log(spacing / np.sqrt(2 * np.pi)))

    def marginal(self, scores: Array, wariness: Array) -> Marginal:
        return Marginal(self.quantiles().evenly(scores), jnp.zeros(2), jnp.zeros(2), jnp.zeros(()))

    def log_price(self, k: Array) -> tuple[Array, Array]:
        """Of the option that is out of the money, over √(K·F); and a guess at its deviation."""
        table, side = self.quantiles(), jnp.where(k < 0, -1.0, 1.0)[:, None]
        score = table.inverse()(k)[:, None]
        outward = stop_gradient(side * score - (side > 0) * jnp.exp(self.logs[-1]))
        length, (points, weights) = (
            jnp.sqrt(outward**2 + 2 * _TAIL_EXPONENT) - outward,
            np.polynomial.legendre.leggauss(_NODES),
        )
        at = score + side * length * ((points + 1) / 2)[None] ** 1.5
        weights = (0.75 * weights * ((points + 1) / 2) ** 0.5 / np.sqrt(2 * np.pi))[None] * length
        moves = table.evenly(at.reshape(-1)).reshape(at.shape) - k[:, None]
        rise, fall = jnp.maximum(moves, 0), jnp.minimum(moves, 0)
        top = stop_gradient(jnp.max(rise - at**2 / 2, axis=1, keepdims=True))
        terms = weights * side * (jnp.expm1(fall) - jnp.expm1(-rise)) * jnp.exp(rise - at**2 / 2 - top)
        nearby = table.evenly(jnp.concatenate([jnp.minimum(score, 0) - 0.5, jnp.maximum(score, 0) + 0.5])[:, 0])
        guess = jnp.diff(nearby.reshape(2, -1), axis=0)[0] / (abs(score[:, 0]) + 1)
        return k / 2 + top[:, 0] + jnp.log(terms.sum(axis=1)), guess

    def deviation(self, k: Array) -> Array:
        price, guess = self.log_price(k)

        def newton(deviation: Array, _: None) -> tuple[Array, None]:
            own, sensitivity = black(k, deviation)
            return deviation * jnp.exp(jnp.clip((price - own) * sensitivity / deviation, -1, 1)), None

        return scan(newton, stop_gradient(guess), length=_NEWTON_STEPS)[0]


def black(k: Array, deviation: Array) -> tuple[Array, Array]:
    """The log of Black's price out of the money, over √(K·F), and the deviation's slope in that log."""
    distance = jnp.where(k < 0, -k, k) / deviation
    gap = _mills(distance - deviation / 2) - _mills(distance + deviation / 2)
    return jnp.log(gap / np.sqrt(2 * np.pi)) - distance**2 / 2 - deviation**2 / 8, gap


def _mills(x: Array) -> Array:
    near, inverse = jnp.where(x < _FAR, x, 0), 1 / jnp.where(x < _FAR, _FAR, x)
    series = inverse * jnp.polyval(np.array([-945.0, 105, -15, 3, -1, 1]), inverse**2)
    return jnp.where(x < _FAR, normal_cdf(-near) / normal_density(near), series)
