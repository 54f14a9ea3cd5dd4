"""What the fit minimises: the misses of the quotes, the roughness of the laws, and calendar arbitrage.

The unknowns are the logs of each maturity's slopes, (maturities, centres).
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, namespace
from .._black import black, side_of
from ._banded import BandedJacobian
from ._data import Data
from ._laws import CELLS, CENTRES, SlopeLaws

# The fit rests on these. Beside the weighted misses count these multiples of: the curvature of each maturity's log
# slopes in the score; their derivative, which levels the wings; the change of that derivative over an e-fold of the
# maturity; and their distance from a flat smile. Each is squared and integrated over the score.
_CURVATURE, _TILT, _CHANGE, _DISTANCE = 2.1e-3, 1.6e-3, 7e-3, 5e-4
_WING = 2.5  # Beyond this score quotes are few, and the derivative counts for ever more.
# Slopes stay above the first multiple of their maturity's typical deviation, and below the second plus some room, which
# is less on the right, where a steep slope would send the forward off to infinity. A wall this steep sees to that.
_FLOOR, _CEILING, _HEADROOM, _WALL = 0.05, 2.0, (3.0, 0.8), 300.0
_BODY = 1.8  # Within this score the penalties may be relaxed, to follow the two outcomes of an event.
#: Where prices grow with the maturity at less than this share of the pace of a flat smile, a penalty sets in.
LEAST_GROWTH = 0.1
#: Of the shortfall in that penalty. The loss then has a continuous Hessian, and the optimum a continuous derivative.
POWER = 1.5
_WATCHED = slice(None, None, CELLS)  # The nodes at which the growth is looked at.


class Penalties(NamedTuple):
    """What the search chose for each maturity. It stays as it is under small changes of the quotes.

    Attributes:
        stiffness: of the penalty on calendar arbitrage since the maturity before.
        margin: the multiple of `LEAST_GROWTH` at which that penalty sets in.
        rigidity: a factor on the penalties on roughness. If it is below 1, it holds in the body of the law alone.
    """

    stiffness: AnyArray
    margin: AnyArray
    rigidity: AnyArray


class _Penalties(NamedTuple):
    """Matrices on one maturity's log slopes, and the weights of their distance from a flat smile.

    The `scores` are those at which the rows of `shape` look. The last of them serve for `change` too.
    """

    shape: np.ndarray
    change: np.ndarray
    distance: np.ndarray
    scores: np.ndarray


@functools.cache
def _penalties() -> _Penalties:
    gaps, cells = np.diff(CENTRES)[:, None], np.gradient(CENTRES)
    derivative = np.diff(np.eye(len(CENTRES)), axis=0) / gaps
    between = CENTRES[1:, None] - gaps / 2
    curvature, tilt = np.diff(derivative, axis=0) / cells[1:-1, None] ** 0.5, derivative * gaps**0.5
    shape = np.vstack([_CURVATURE * curvature, _TILT * (1 + (between / _WING) ** 4) * tilt])
    return _Penalties(shape, _CHANGE * tilt, _DISTANCE * cells**0.5, np.append(CENTRES[1:-1], between))


def earlier(rows: AnyArray) -> AnyArray:
    """For each row the one before. The first stands in for its own."""
    return rows[np.maximum(np.arange(len(rows)) - 1, 0)]


def joins(shortfall: np.ndarray) -> AnyArray:
    """For each maturity, whether the growth of some price since the one before is penalised."""
    return (shortfall[:, : -len(CENTRES)] > 0).any(axis=1)


class Point:
    """The objective at these log slopes. Its residuals run in kernels too, and its Jacobian on the host alone.

    Attributes:
        misses: to first order, the fitted deviations less the quoted.
        shortfall: by what share the growth of prices since the maturity before falls short, where that is watched.
    """

    def __init__(self, logs: AnyArray, data: Data, settings: Penalties) -> None:
        xp = namespace(logs, *data)
        self._xp, self._logs, self._data, self._settings = xp, xp.asarray(logs), data, settings
        self._laws = SlopeLaws(slopes := xp.exp(self._logs))
        quoted, self._ratio = black(data.k, data.deviations, side_of(data.k))
        self.misses = self._ratio * (self._laws.log_prices(data.k) - quoted)

        # Over an interval the slopes move along a straight line, and the growth of prices is watched at its two ends.
        # In the wings each slope must grow itself. With a wider margin all must, which is enough at any time between.
        self._moves, threshold = slopes - earlier(slopes), LEAST_GROWTH * settings.margin[:, None]
        ends = earlier(self._laws.growth(xp.roll(self._moves, -1, axis=0))), self._laws.growth(self._moves)
        must_grow = (settings.margin[:, None] > 1) | (abs(CENTRES[None]) > _WING)
        self._scales = data.per_growth[:, None] / threshold, 2 * data.ties[:, None] ** 2 * must_grow / threshold
        growths = xp.hstack([each[:, _WATCHED] for each in ends]), self._logs - earlier(self._logs)
        pairs = zip(growths, self._scales, strict=True)
        self.shortfall = xp.hstack([(1 - growth * scale) * (scale > 0) for growth, scale in pairs])

        rigidity = settings.rigidity[:, None]
        kept = xp.where(abs(_penalties().scores[None]) < _BODY, rigidity, xp.maximum(rigidity, 1))
        self._smoothing = data.smoothing[:, None] * kept
        self._ties = (data.smoothing * data.ties)[:, None] * xp.minimum(kept, earlier(kept))[:, len(CENTRES) - 2 :]
        # A slope's distance from a flat smile counts for far more once it is out of bounds.
        typical = data.typical[:, None]
        ceiling = _CEILING * typical + np.interp(CENTRES, (-1, 1), _HEADROOM)[None]
        over, under = self._logs - xp.log(ceiling), xp.log(_FLOOR * typical) - self._logs
        self._outside = xp.where(over > 0, over, 0), xp.where(under > 0, under, 0)

    @functools.cached_property
    def _roughness(self) -> tuple[AnyArray, AnyArray]:
        """The residuals that no price enters."""
        xp, logs, (shape, change, distance, _), (over, under) = self._xp, self._logs, _penalties(), self._outside
        far = self._data.pull[:, None] * (logs - xp.log(self._data.prior)) + _WALL * (over**3 - under**3)
        own = [self._smoothing * (logs @ shape.T), distance[None] * far]
        return xp.hstack(own), self._ties * ((logs - earlier(logs)) @ change.T)

    @functools.cached_property
    def _roughness_jacobian(self) -> BandedJacobian:
        (shape, change, distance, _), (over, under) = _penalties(), self._outside
        far = self._data.pull[:, None] + 3 * _WALL * (over**2 + under**2)
        own = [self._smoothing[:, :, None] * shape, far[:, None] * np.diag(distance)]
        return BandedJacobian(np.hstack(own), self._ties[:, :, None] * np.hstack([-change, change]))

    @functools.cached_property
    def residuals(self) -> tuple[AnyArray, AnyArray]:
        """Each maturity's own, with its quotes first and its prior last; and those shared with the one before."""
        xp, outlier, is_short = self._xp, self._data.outlier[:, None], ~(self.shortfall <= 0)
        quotes = outlier * xp.arcsinh(self._data.weights * self.misses / outlier)
        calendar = self._settings.stiffness[:, None] * is_short * xp.where(is_short, self.shortfall, 1) ** POWER
        return xp.hstack([quotes, self._roughness[0]]), xp.hstack([calendar, self._roughness[1]])

    def loss(self) -> AnyArray:
        return sum((each**2).sum() for each in self.residuals) / 2

    def jacobian(self, shortfall: np.ndarray | None = None) -> BandedJacobian:
        """With another point's `shortfall`, the calendar penalty has the slope that it has there."""
        data, (own, shared) = self._data, self._roughness_jacobian
        factors = data.weights * self._ratio / np.hypot(1, data.weights * self.misses / data.outlier[:, None])
        quotes = factors[:, :, None] * self._laws.price_jacobian(data.k) * self._laws.slopes[:, None]
        return BandedJacobian(
            np.hstack([quotes, own]),
            np.hstack([self._calendar_jacobian(self.shortfall if shortfall is None else shortfall), shared]),
        )

    def curvature(self) -> np.ndarray:
        """The search moves the slopes in straight lines, along which their logs bend."""
        return np.maximum(-self._roughness_jacobian.transposed_times(*self._roughness), 0)

    def _calendar_jacobian(self, shortfall: np.ndarray) -> np.ndarray:
        size, jacobian = len(CENTRES), np.zeros((*self.shortfall.shape, 2 * len(CENTRES)))
        jacobian[:, -size:] = self._scales[1][:, :, None] * np.hstack([-np.eye(size), np.eye(size)])
        if len(rows := np.flatnonzero(joins(shortfall))):
            before, after, moves = self._laws.slopes[rows - 1], self._laws.slopes[rows], self._moves[rows]
            start, start_tilt = SlopeLaws(before).growth_jacobians(moves, _WATCHED)
            end, end_tilt = SlopeLaws(after).growth_jacobians(moves, _WATCHED)
            scale = self._scales[0][rows, None]
            jacobian[rows, :-size, :size] = np.hstack([start_tilt - start, -end]) * (scale * before[:, None])
            jacobian[rows, :-size, size:] = np.hstack([start, end + end_tilt]) * (scale * after[:, None])
        jacobian *= -(POWER * self._settings.stiffness[:, None] * np.maximum(shortfall, 0) ** (POWER - 1))[:, :, None]
        return jacobian
