"""Where a law may be truncated, as the planner estimates it: its tails and its bandwidth at any share of the time."""

import abc
import math
import statistics
from typing import Any

import numpy as np

from ..._core.arrays import AnyArray, namespace, to_host
from ..._core.kernels import fetch
from ..._core.normal import normal_cdf
from ..._core.pytree import replaced
from ..._core.tables import crossing
from ...dynamics._transition import PriceTables, Transition
from ...dynamics._variance import Variance, VarianceAxis
from .._common._factors import regular
from .._common._probes import RADII
from .._common._series import Box
from .._common._survey import Survey
from ._steps import Normal

# Only speed rests on these: the scheme measures the error of whatever is guessed here.
_RIDGE_POWER = 0.1  # Correlation stretches φ by the power of what it leaves of an asset's variance.
_LEAST_OWN = 1e-3  # Below that share, the ridge of φ is as good as endless, and stretches it in full.
_ROUND_THE_START = 2.0  # A box under a stochastic variance reaches at least so many deviations to each side of it.
#: Paths whose variance is near 0 keep φ from dying out, but seldom cross a level. So the bandwidth is taken to be at
#: most this many times a normal law's.
_MOST_BANDWIDTH = 2.0
_SLOWEST = 0.1  # Under a tilt the variance is taken to revert with at least this share of its own speed.
_LARGEST_EXPONENT, _TINY = 700.0, 1e-300


class Truncation(abc.ABC):
    """Attributes:
    probe: of the standard units, or None for a normal law.
    is_linear: whether the log prices are linear in the coordinates.
    drops: whether they are but for cash dividends, so that they grow with the scores as the driver's do.
    is_layered: whether the variance is stochastic, and so has an `axis`.
    """

    probe: AnyArray
    drift: np.ndarray
    scale: np.ndarray
    corr: np.ndarray
    is_linear, drops, is_layered = True, False, False

    @abc.abstractmethod
    def box(self, tail_exponent: float, grows: bool, share: float) -> Box:
        """As `Survey.box`."""

    @abc.abstractmethod
    def bandwidth(self, accuracy: float, share: float) -> np.ndarray:
        """For each asset, the frequency past which a step of this `share` adds less than `accuracy` to a chance."""

    def axis(self, tail_exponent: float, grows: bool, count: int) -> VarianceAxis:
        """So many nodes for the variance."""
        raise NotImplementedError

    def widening(self, tail_exponent: float, grows: bool) -> Box:
        """What a box gains at each end for paths that start afresh from a higher variance."""
        return Box(0.0, 0.0)


def truncation(
    transitions: list[Transition],
    horizon: np.ndarray,
    tail_exponent: float,
    grows: bool,
    drops: bool,
    store: dict,
    variances: AnyArray = None,
) -> Truncation:
    """For the transitions of all of a contract's schedules. A value may be asked for at some later `variances`."""
    driver = transitions[0].driver
    is_mixture = driver.offers("independent_increments") and driver.offers("mixture")
    if is_mixture and driver.mixture_size(float(horizon), tail_exponent) == 1:
        law: Truncation = NormalTruncation(Normal.of(driver, horizon))
    else:
        if float(horizon) not in store:
            store[float(horizon)] = Survey(driver, horizon, grows)
        law = _Surveyed(store[float(horizon)])
        if driver._variance is not None:
            law = _Stochastic(store[float(horizon)], driver, horizon, variances)
    return law if transitions[0].tables is None else _Tabulated(law, transitions, horizon, drops)


class NormalTruncation(Truncation):
    probe = None

    def __init__(self, law: Any) -> None:
        law = to_host(law)
        self.law: Normal = law
        self.drift, self.scale, self.corr = law.drift, law.scale, regular(law.corr)
        own = 1 / np.linalg.inv(self.corr).diagonal()
        self._stretch = own**-_RIDGE_POWER * np.maximum(_LEAST_OWN / own, 1) ** (0.5 - _RIDGE_POWER)

    def box(self, tail_exponent: float, grows: bool, share: float) -> Box:
        def reach(tail_exponents: np.ndarray) -> np.ndarray:
            quantile = statistics.NormalDist(0, share**0.5).inv_cdf
            return -np.array([quantile(math.exp(-min(each, _LARGEST_EXPONENT))) for each in tail_exponents])

        tail_exponents = np.full(len(self.scale), tail_exponent)
        high = reach(tail_exponents) + grows * share * self.scale
        return Box(-reach(tail_exponents + grows * np.maximum(self.scale * high + share * self.drift, 0)), high)

    def bandwidth(self, accuracy: float, share: float) -> np.ndarray:
        return self._stretch * _normal_bandwidth(accuracy, share)


def _normal_bandwidth(accuracy: float, share: float) -> float:
    squared = -2 * math.log(accuracy)
    return math.sqrt((squared - math.log(squared)) / share)


class _Surveyed(Truncation):
    def __init__(self, survey: Survey) -> None:
        self._survey, self.probe, self.scale, self.corr = survey, fetch(survey.probe), survey.scale, survey.corr
        self.drift = survey.mean - survey.growth

    def box(self, tail_exponent: float, grows: bool, share: float) -> Box:
        return self._survey.box(tail_exponent, grows, share)

    def bandwidth(self, accuracy: float, share: float) -> np.ndarray:
        return self._survey.bandwidth(accuracy, 1, share=share)


class _Stochastic(_Surveyed):
    """Its boxes are those of the horizon, and hold the start too. Paths may start afresh from the `variances`."""

    is_layered = True

    def __init__(self, survey: Survey, driver: Any, horizon: np.ndarray, variances: AnyArray) -> None:
        super().__init__(survey)
        self.drift, self._horizon = 0 * self.drift, horizon
        self._driver: Any = to_host(driver)
        starts = np.append(driver.v0, [] if variances is None else variances)
        self._starts = starts.min(), starts.max()
        self._wider = Survey(replaced(driver, v0=starts.max()), horizon, True) if starts.max() > driver.v0 else survey

    def box(self, tail_exponent: float, grows: bool, share: float) -> Box:
        return self._box_of(self._wider, tail_exponent, grows)

    def _box_of(self, survey: Survey, tail_exponent: float, grows: bool) -> Box:
        ends = survey.box(tail_exponent, grows)
        low, high = ((end * survey.scale + survey.mean - survey.growth) / self.scale for end in ends)
        return Box(np.minimum(low, -_ROUND_THE_START), np.maximum(high, _ROUND_THE_START))

    def widening(self, tail_exponent: float, grows: bool) -> Box:
        wide, own = (self._box_of(each, tail_exponent, grows) for each in (self._wider, self._survey))
        return Box(wide.low - own.low, wide.high - own.high)

    def bandwidth(self, accuracy: float, share: float) -> np.ndarray:
        length, u = share * self._horizon, RADII[:, None] / self.scale[None]
        moduli = np.maximum(*(log_moduli(self._driver, u, start, length) for start in (0.0, self._horizon - length)))
        large = moduli - np.log(RADII * share**0.5)[:, None] > np.log(accuracy)
        own = RADII[np.minimum(len(RADII) - np.argmax(large[::-1], axis=0), len(RADII) - 1) * large.any(axis=0)]
        return np.minimum(own, _MOST_BANDWIDTH * _normal_bandwidth(accuracy, share))

    def axis(self, tail_exponent: float, grows: bool, count: int) -> VarianceAxis:
        axis = VarianceAxis.holding(tilted(self._driver, grows), self._starts, self._horizon, tail_exponent, count)
        return axis.through(self._driver.v0)


def log_moduli(driver: Any, u: AnyArray, start: AnyArray, length: AnyArray) -> AnyArray:
    """log |φ| of a step under a stochastic variance, for each asset alone at `u` (count, d). Jumps only lower it."""
    vol, variance = driver.vol[None], driver._variance
    level, rate = variance.riccati(vol**2 * u * (u + 1j), u * vol * driver.rho[None], length)
    return (level + variance.log_transform(rate, start)).real


def tilted(driver: Any, grows: bool) -> Variance:
    """The variance. Where a payoff `grows`, it reverts more slowly if it rises with the price that weights paths."""
    variance, xp = driver._variance, namespace(driver.kappa)
    pull = grows * xp.maximum((driver.rho * driver.vol).max(), 0) * variance.vol_of_vol
    kappa = xp.maximum(variance.kappa - pull, _SLOWEST * variance.kappa)
    return variance._replace(kappa=kappa, theta=variance.theta * variance.kappa / kappa)


class _Tabulated(Truncation):
    """The steps are those of the `driver`, and the tables say how far the coordinates have spread."""

    is_linear = False

    def __init__(self, driver: Truncation, transitions: list[Transition], horizon: np.ndarray, drops: bool) -> None:
        self.driver, self.probe, self.drift, self.drops = driver, driver.probe, driver.drift, drops
        self.scale, self.corr, self.is_layered = driver.scale, driver.corr, driver.is_layered
        elapsed = np.concatenate([each.clock for each in transitions]) / horizon
        parts = zip(*(each.tables for each in transitions), strict=True)  # type: ignore[misc]
        tables = PriceTables(*(np.concatenate(each)[elapsed > 0] for each in parts))
        self._elapsed, self._growth, self._exponents = elapsed[elapsed > 0], tables.log_prices, tail_exponents(tables)
        # In deviations of a Brownian motion, which change little from date to date.
        self._nodes = tables.nodes / self.scale[None, :, None] / np.sqrt(self._elapsed)[:, None, None]

    def box(self, tail_exponent: float, grows: bool, share: float) -> Box:
        if not len(self._elapsed):
            return self.driver.box(tail_exponent, False, share)
        distance = abs(np.log2(self._elapsed / share) + 0.5)
        rows = distance <= max(distance.min(), 0.501)  # Those of the epoch that ends here, or else the nearest.
        rows, roots = (rows | True, self._elapsed[:, None, None] ** 0.5) if self.is_layered else (rows, share**0.5)
        nodes, (below, *above) = (self._nodes * roots)[rows], (each[rows] for each in self._exponents)
        high, growth = crossing(above[grows], tail_exponent, nodes, self._growth[rows])
        (low,) = crossing(below[:, :, ::-1], tail_exponent + grows * np.maximum(growth, 0), nodes[:, :, ::-1])
        wider = self.driver.widening(tail_exponent, grows)
        return Box(low.min(axis=0) + wider.low, high.max(axis=0) + wider.high)

    def bandwidth(self, accuracy: float, share: float) -> np.ndarray:
        return self.driver.bandwidth(accuracy, share)

    def axis(self, tail_exponent: float, grows: bool, count: int) -> VarianceAxis:
        return self.driver.axis(tail_exponent, grows, count)


def tail_exponents(tables: PriceTables) -> list[AnyArray]:
    """At each node, −log of the chance of ending below, of that above, and of the share of the forward above."""
    from scipy.special import ndtr

    xp = namespace(tables.scores)
    below, above = ((ndtr if xp is np else normal_cdf)(side * tables.scores) for side in (1, -1))
    prices = xp.exp(tables.log_prices)
    cells = xp.maximum(-xp.diff(above, append=0 * above[..., :1]), 0) * xp.maximum(prices, xp.roll(prices, -1, axis=-1))
    shares = xp.cumsum(cells[..., ::-1], axis=-1)[..., ::-1]
    return [-xp.log(xp.maximum(each, _TINY)) for each in (below, above, shares / shares[..., :1])]
