"""The search for the best laws, on the host, and the judgement of what they miss."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ..._core.arrays import EPSILON, AnyArray
from ..._core.least_squares import Minimum
from ..._core.pytree import ByValue
from ..._core.solution import ConvergenceError
from ..._core.threads import solving
from .._black import black, side_of
from ._banded import minimise_banded
from ._data import Data
from ._laws import CENTRES, SlopeLaws, deviations
from ._objective import LEAST_GROWTH, Penalties, Point

# The fit rests on these: the stiffness of the penalty on calendar arbitrage, and the widest law that an event shapes.
_STIFFNESS, _WIDEST_EVENT = 0.015, 0.4
#: And on these: the rigidities that a maturity tries in turn while it misses its quotes, each with the factor by which
#: the squares of its misses must then fall.
_SUPPLE = ((0.03, 3.0), (0.008, 1.2))
# Freedom from arbitrage rests on these. Prices must grow at this share of the penalty's threshold, on every node and at
# these places in each interval. Where they do not, its stiffness and its threshold are raised by these factors.
_KEPT_GROWTH, _PLACES, _STIFFER, _WIDER = 0.1, np.linspace(0, 1, 9), 3.0, 1.3
# The derivatives' agreement with a new fit rests on the first: how far the residuals may be from their optimum. Quotes
# too wild to get there in so many evaluations are smoothed more, by this factor.
_SETTLED, _EVALUATIONS, _SMOOTHER = 1e-7, 120, 3.0
_ROUNDS, _SUPPLE_ROUNDS = 12, 2  # Only refusals rest on these: how often the settings may be raised.
# Only speed rests on these. The search starts with a far softer penalty, and goes only so far with it. Its first guess
# at a slope is the deviation quoted at this multiple of the score.
_SOFT, _ROUGHLY, _FIRST_EVALUATIONS, _REACH = 0.1, 1e-3, 40, 1.5
# Warnings rest on these. A miss may be so many times the quotes' scatter, up to this multiple of what is `allowed`.
_SCATTERS, _NOISIEST = 4.0, 2.0
_TICK = 3e-5  # As a share of the forward. Far in the wings so small a change of price is many points of volatility.


class Optimum(NamedTuple):
    """The log slopes, (maturities, centres), and the settings under which they are the best."""

    logs: AnyArray
    settings: Penalties


def optimum(data: Data) -> Optimum:
    """A function of the `data` alone, whatever was fitted before. A maturity with no quote gets a flat smile."""
    found, flat = _optimum(ByValue(data.trimmed())), _flat(data)
    return jax.tree.map(lambda own, spare: np.concatenate([own, spare[len(own) :]]), found, flat)


def _flat(data: Data) -> Optimum:
    ones = np.ones(len(data.typical))
    return Optimum(np.log(data.prior), Penalties(_STIFFNESS * ones, ones, ones))


@functools.lru_cache(maxsize=64)
def _optimum(key: ByValue) -> Optimum:
    data: Data = key.tree
    with solving(), np.errstate(all="ignore"):
        if (best := _improved(data, _flat(data)._replace(logs=_first_guess(data)), _ROUNDS)) is None:
            raise ConvergenceError(
                "No smooth surface without arbitrage comes near these quotes. Check that the maturities and the "
                "forwards are theirs, or raise smoothing."
            )
        # The penalties on roughness may be what keeps the laws from the quotes, as before an event. Whoever asks for
        # more smoothing accepts larger misses.
        rows, accepted = data.typical < _WIDEST_EVENT, np.maximum(data.smoothing, 1)
        for rigidity, gain in _SUPPLE:
            best = _loosened(data, best, rows & (excess(data, best, tick=0).max(axis=1) > accepted), rigidity, gain)
            rows = best.settings.rigidity < 1
        return best


def _first_guess(data: Data) -> np.ndarray:
    rows, scores = [np.zeros(len(CENTRES))], data.k / data.deviations + data.deviations / 2
    for own, quotes, weights, pace in zip(scores, data.deviations, data.weights, data.per_growth, strict=True):
        if len(rows) == 1 and data.pull[0] > 1:
            rows.append(data.prior[0])
            continue
        order = np.flatnonzero(weights)[np.argsort(own[weights > 0])]
        least = rows[-1] + 2 * LEAST_GROWTH / pace if pace else 0
        rows.append(np.maximum(np.interp(_REACH * CENTRES, own[order], quotes[order]), least))
    return np.log(rows[1:])


def _loosened(data: Data, best: Optimum, rows: np.ndarray, rigidity: float, gain: float) -> Optimum:
    """With this `rigidity` for those of the `rows` that `gain` by it."""
    for _ in range(2):  # The second time is without those that did not.
        settings = best.settings._replace(rigidity=np.where(rows, rigidity, best.settings.rigidity))
        if not rows.any() or (supple := _improved(data, Optimum(best.logs, settings), _SUPPLE_ROUNDS)) is None:
            break
        gains = rows & (gain * _squared_misses(data, supple) < _squared_misses(data, best))
        if np.array_equal(gains, rows):
            return supple
        rows = gains
    return best


def _squared_misses(data: Data, at: Optimum) -> np.ndarray:
    return np.sum(Point(at.logs, data, at.settings).residuals[0][:, : data.k.shape[1]] ** 2, axis=1)


def _improved(data: Data, start: Optimum, rounds: int) -> Optimum | None:
    """The optimum near the `start`, under settings that leave no calendar arbitrage. None if the `rounds` run out."""

    def search(logs: np.ndarray, settings: Penalties, tolerance: float, evaluations: int) -> Minimum:
        return minimise_banded(lambda logs: Point(logs, data, settings), logs, tolerance, evaluations)

    logs, settings = start
    logs, _ = search(logs, settings._replace(stiffness=_SOFT * settings.stiffness), _ROUGHLY, _FIRST_EVALUATIONS)
    for _ in range(rounds):
        logs, settled = search(logs, settings, _SETTLED, _EVALUATIONS)
        crossed = np.append(False, ~(_least_growth(np.exp(logs)) * data.per_growth[1:] > _KEPT_GROWTH * LEAST_GROWTH))
        if settled and not crossed.any():
            return Optimum(logs, settings)
        factors = _STIFFER**crossed, _WIDER**crossed, _SMOOTHER ** (not settled)
        settings = Penalties._make(map(np.multiply, settings, factors))
    return None


def _least_growth(slopes: np.ndarray) -> np.ndarray:
    """For each interval between maturities, over all scores and times."""
    if not len(moves := np.diff(slopes, axis=0)):
        return np.zeros(0)
    inside = [SlopeLaws(slopes[:-1] + place * moves).growth(moves) for place in _PLACES]
    return np.hstack([*inside, moves[:, [0, -1]]]).min(axis=1)


def excess(data: Data, at: Optimum, tick: float = _TICK) -> np.ndarray:
    """Each quote's miss, over what its spread, a `tick` in its price and the noise in its maturity account for.

    Noise shows in how far each miss lies from the mean of its neighbours' (Gasser, Sroka and Jennen-Steinmetz, 1986),
    where a smile of the wrong shape hardly does. The three largest distances are left out, since one outlier makes
    them.
    """
    shares = (deviations(np.exp(at.logs), data.k) - data.deviations) / data.allowed * (data.weights > 0)
    scatter = np.zeros(len(shares))
    for row, (own, k, quoted) in enumerate(zip(shares, data.k, data.weights > 0, strict=True)):
        squares = np.sort(np.diff(own[quoted][np.argsort(k[quoted])], 2) ** 2)[:-3]
        scatter[row] = np.sqrt(squares.sum() / (6 * max(len(squares), 1)))
    log_prices, ratios = black(data.k, data.deviations, side_of(data.k))
    ticks = tick * ratios * np.exp(np.minimum(-log_prices, -np.log(EPSILON))) / data.allowed
    return abs(shares) / (np.clip(_SCATTERS * scatter, 1, _NOISIEST)[:, None] + ticks)
