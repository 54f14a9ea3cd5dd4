"""Chooses factors, order, rank and quadratures for a mixture of normal laws, from its correlations alone."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import round_up
from ..._core.limits import Cost, Limits
from ...dynamics._base import Model
from ...dynamics._laws import Mixture
from ...payoffs._expansion import Resolution
from ...payoffs._option import Option
from ...tt._sweep import TABULATED, evaluations, oversampled
from .._base import EXPONENTIAL
from .._common._factors import Factors, fit_factors, mehler_ratio, order_assets, regular, singular_values
from .._common._mixtures import mixture_at
from .._common._planner import TOP_LEVEL, Planner, Settings, rank_at
from .._common._regularisation import FLOOR, NEARLY_SINGULAR
from . import _hermite as hermite
from ._hermite import Line, NormalTrain
from ._normal import CorrelationTrains, NormalScheme, factor_range
from ._normal_kernels import reach

# The error estimate rests on these. They turn the predicted rate of convergence into `caution`.
_CAUTION_MARGIN, _CAUTIONS = 1.3, (0.25, 2)
#: A train of low rank misses so much that one of half the rank may be as near the truth, whatever rate is predicted.
#: So these are the least cautions, by the level and for all that follow. In 6,000 pairs of trains on 5 to 20 stocks,
#: the finer was at most 5.8, 2.8, 3.2 and 1.1 times as far from the truth as from the coarser.
_LEAST_CAUTIONS = (6.0, 3.0, 3.0, 1.0)
_FEW = 5  # On so few assets only the first holds. Past it that multiple was at most 0.11.
_SLOWEST_RATE = 1e-3
_EXACT = 1e-14  # A train that drops less than this has no rate.

# Only speed rests on the rest, which were fitted to real stocks. First, the shape of a train.
_SIZES = (7, 9, 11, 13, 15, 17, 21, 25, 33, 49, 65, 97, 129, 193, 257, 385, 513)
_PRICE_GAIN, _PRICE_GAIN_WITH_FACTORS = 30, 250  # A price's error is this many times below the dropped singular value.
_WHOLE_FROM = 32  # From this rank, few assets get no more nodes than it, and so an exact table in place of a cross.
_SLIGHT = 1e-3  # Where the factors leave every asset less than this of its variance, the train matters less.
_TOP_POWERS = (1.2, 1.4)  # What the two highest levels drop, as powers of what the one below does.
_BASIS_MARGIN, _BASIS_EXPONENT, _BASIS_EXPONENT_PER_LEVEL = 6, 7, 2.5  # How deep the basis keeps the marginals right.
_WELL_PREDICTED = 10  # The rank is predicted from one bond. Past so many assets, the others' errors add up too.
_NEXT_GROUP = 50  # The derivative in a jump intensity moves weight to the next group, so that counts as this rare.
# The choice of factors.
_FIRST_STEPS, _FURTHER_STEPS = 4, 26  # Of Lawley's iteration. One factor needs only the first.
#: Past so many assets a step is dear, and the first ones settle the fit: a leak still this large will not fall.
_DEAR_STEPS, _LASTING_LEAK = 50, 1.0
_WORTH_A_CHANGE = 2  # One factor is the usual choice. Another number must cut the predicted work this many times.
_CHEAP = 2e9  # Work that is not worth trying to cut by a further factor.
_CHEAP_RANGE = 10  # A tenth of that is not worth trying without factors, and ten times it is a fair best effort.
_PRODUCT_LEAK = 3  # A plain product is tried if it leaves out less correlation than this many tails weigh.
# The quadratures.
_WIDE = 1.25  # Past this standard deviation of a log price, payoffs that grow take their tilted route.
_CLOSE = 0.999  # Past this correlation those that oscillate do too, since a factor's many nodes make waves dear.
_FELT, _FELT_BY_WAVES = 1e-3, 1e-4  # Lighter members of a mixture do not set a quadrature's size.
_FACTOR_MARGIN = 20  # The factors' rule gets one part in this many of the tolerance.
_LEAST_FACTOR_EXPONENT, _FEWEST_FACTOR_NODES = 2, 16
_FINE_STEP, _FINE_STEPS_BELOW = 8, 48  # A small rule grows in steps of 8 nodes, since its size multiplies all work.
_PLAN_FACTOR_NODES = 1.2
_FEWEST_POINTS, _POINTS_STEP = 48, 1.3
# A problem is small if it takes less work than this at the usual shapes: milliseconds, beside a compilation.
_SMALL = 1.6e8
_USUAL_LEVEL, _USUAL_NODES = 2, 32
_DEAR_LEVEL = 4  # From here on those nodes cost little beside the cross, and leave its rank more of the tolerance.
# Operations for `cost`: on an entry of a cross, with its share of LAPACK for each unit of rank, and on a weight.
_ENTRY, _ENTRY_PER_RANK, _WEIGHT = 300.0, 12, 300
_COMPLEX_BY_REAL, _COMPLEX_BY_COMPLEX = 4.0, 8
# Arrays alive at once, for `cost`: cores of a sweep for each asset and of a site, and copies of what a law holds.
_SWEEP_CORES, _SITE_CORES, _LAW_COPIES, _STRIKE_ARRAYS = 3, 10, 4, 8


class _Shape(NamedTuple):
    rank: int
    size: int
    tail_exponent: float


class _Structure:
    """One way to split a stack of correlation matrices, and the trains that it calls for."""

    def __init__(self, corr: np.ndarray, weight: np.ndarray, count: int, ridged: bool) -> None:
        self.corr, self.count, self._weight = corr, count, weight
        self._split(fit_factors(corr, count, iterations=_FIRST_STEPS, ridged=ridged))
        if count > 1 and (corr.shape[1] <= _DEAR_STEPS or self.leak < _LASTING_LEAK):
            self._split(fit_factors(corr, count, self.factors.uniqueness, _FURTHER_STEPS, ridged))

    def _split(self, factors: Factors) -> None:
        self.factors, self._residual = factors, factors.residual(self.corr)
        self.leak = float(self._weight @ np.linalg.norm(self._residual - np.eye(self.corr.shape[1]), axis=(1, 2)))

    @functools.cached_property
    def order(self) -> np.ndarray:
        return order_assets(np.tensordot(self._weight, abs(self._residual), axes=1))

    @functools.cached_property
    def residual(self) -> np.ndarray:
        return self._residual[:, self.order][:, :, self.order]

    @functools.cached_property
    def conditional(self) -> np.ndarray:
        return np.minimum(1 / np.diagonal(np.linalg.inv(regular(self.residual)), axis1=1, axis2=2), 1)

    @functools.cached_property
    def _dropped(self) -> np.ndarray:
        """The first singular value that each level drops, (groups, levels)."""
        ranks = [rank_at(level) for level in range(TOP_LEVEL - 1)]
        known = np.array([singular_values(matrix, ranks[-1] + 1)[ranks] for matrix in self.residual])
        return np.concatenate([known, *(known[:, -1:] ** power for power in _TOP_POWERS)], axis=1)

    def level_for(self, accuracy: float) -> int:
        """The level whose coarser train should just reach `accuracy`."""
        errors = self._weight @ self._dropped / (_PRICE_GAIN_WITH_FACTORS if self.count else _PRICE_GAIN)
        errors = errors * min(self.factors.uniqueness.max() / _SLIGHT, 1)
        errors = errors * [max(self.least_caution(level + 1), 1) for level in range(len(errors))]
        return 1 + min(int(np.sum(errors > accuracy)), TOP_LEVEL - 1)

    def least_caution(self, level: int) -> float:
        is_low = level == 1 or self.corr.shape[1] > _FEW
        return _LEAST_CAUTIONS[min(level, len(_LEAST_CAUTIONS)) - 1] if is_low else _CAUTIONS[0]

    def caution(self, level: int, movable: bool) -> float:
        """The finer train's error as a multiple of its distance from the coarser.

        If doubling the rank multiplies the error by q, that is q / (1 − q). The singular values predict q, but not
        for a `movable` scheme, whose correlations may change.
        """
        coarse, fine = self._weight @ self._dropped[:, level - 1 : level + 1]
        if coarse <= _EXACT and not movable:
            return 1.0
        predicted = np.inf if movable else _CAUTION_MARGIN * fine / max(coarse - fine, _SLOWEST_RATE * coarse)
        return max(float(np.clip(predicted, *_CAUTIONS)), self.least_caution(level))

    @functools.cached_property
    def shapes(self) -> list[_Shape]:
        """Rank, size and tail exponent all grow with the level, so two levels differ in each source of error."""
        ratio = np.log(np.maximum(mehler_ratio(self.conditional.min(axis=1)), 1e-9))
        shapes: list[_Shape] = []
        for level in range(TOP_LEVEL + 1):
            rank, dropped = rank_at(level), max(float(self._weight @ self._dropped[:, level]), 1e-15)
            needed = min(np.max(np.log(dropped / np.maximum(self._weight, dropped)) / ratio) + 1, rank + 1)
            least = max(needed, shapes[-1].size + 1 if shapes else 0)
            size = next((size for size in _SIZES if size >= least), 2 * int(least) + 1)
            if self.corr.shape[1] <= TABULATED and rank >= _WHOLE_FROM:
                size = min(size, rank - 1)
            exact = size ** min(self.corr.shape[1] // 2, 4)
            tail_exponent = max(_BASIS_MARGIN - math.log(dropped), _BASIS_EXPONENT + _BASIS_EXPONENT_PER_LEVEL * level)
            shapes.append(_Shape(min(rank, exact), size, tail_exponent))
        return shapes


def _closest(mixture: Mixture) -> float:
    """The strongest correlation of two assets."""
    return float(np.max(abs(mixture.corr - np.eye(mixture.corr.shape[1]))))


class NormalPlanner(Planner):
    lowest_level = 0
    differentiable = True

    def __init__(
        self,
        model: Model,
        option: Option,
        first: Settings,
        accuracy: float,
        seed: int,
        limits: Limits,
        store: dict,
    ) -> None:
        self._model, self._option, self._seed, self._store = model, option, seed, store
        # The factor quadrature's error is relative, so it needs less tail exponent than the tails do.
        self._head_start = first.tail_exponent - math.log(_FACTOR_MARGIN / accuracy)
        self._ridged = bool(first.regularisation.ridge)
        self._mixture = functools.cache(functools.partial(mixture_at, model, option.maturity, first.regularisation))
        self._factor_nodes = functools.cache(self._factor_nodes)  # type: ignore[method-assign]
        mixture = self._mixture(first.tail_exponent, 0)
        tilted = self._is_tilted(mixture, first.resolution)
        first = first._replace(resolution=first.resolution._replace(tilted=tilted))
        self._count, self._needed = self._choose_factors(mixture, first, accuracy, limits)
        self.first = self._usual(self._needed, limits)

    def _is_tilted(self, mixture: Mixture, resolution: Resolution) -> bool:
        wide = bool(np.any(mixture.scale[mixture.weight > _FELT] > _WIDE))
        outline = self._option.outline(self._model.assets, resolution)
        return outline.grows and (wide or (outline.oscillates and _closest(mixture) > _CLOSE))

    def _usual(self, needed: Settings, limits: Limits) -> Settings:
        """Small problems are made larger than they need be, so that most share their kernels and take one step."""
        level, nodes = needed.level, needed.resolution.nodes
        resolution = needed.resolution._replace(nodes=max(nodes, _USUAL_NODES) if nodes > 1 else 1)
        usual = needed._replace(level=level and max(level, _USUAL_LEVEL), resolution=resolution)
        cost = self.cost(usual)
        return usual if (cost.work < _SMALL or level >= _DEAR_LEVEL) and not cost.passes(limits, _SMALL) else needed

    def _choose_factors(
        self, mixture: Mixture, first: Settings, accuracy: float, limits: Limits
    ) -> tuple[int, Settings]:
        """The number of common factors that predicts the least work, and the settings to start from with it."""
        assets = self._model.assets
        best: tuple[float, int, Settings] | None = None
        for count in (count for count in (1, 0, 2, 3) if count < assets or count == assets == 3):
            self._count = count
            structure = self._structure(mixture)
            if count and structure.factors.blur.min() > 1 - 1e-12:
                continue
            product = structure.leak < _PRODUCT_LEAK * math.exp(-first.tail_exponent) or assets == 1
            settings = first._replace(level=0 if product else structure.level_for(accuracy))
            work = self.cost(settings).work
            if work > limits.work and count == 1 and self.cost(settings._replace(level=1)).work < _CHEAP * _CHEAP_RANGE:
                work = limits.work  # Where nothing reaches the tolerance, one factor gives the best value for its cost.
            if best is None or work < best[0] / _WORTH_A_CHANGE:
                best = (work, count, settings)
            if best[0] < (_CHEAP / _CHEAP_RANGE if count == 1 else _CHEAP):
                break
        assert best is not None
        return best[1:]

    def _structure(self, mixture: Mixture) -> _Structure:
        key = (mixture.corr.tobytes(), self._count)
        if key not in self._store:
            weight = mixture.weight.sum(axis=1)
            weight = np.maximum(weight, np.pad(weight[:-1], (1, 0)) / _NEXT_GROUP)
            self._store[key] = _Structure(mixture.corr, weight, self._count, self._ridged)
        return self._store[key]

    def _factor_nodes(self, structure: _Structure, tail_exponent: float, steps: int, movable: bool) -> tuple[int, ...]:
        mixture, factors = self._mixture(tail_exponent, steps), structure.factors
        low, high = factor_range(factors, mixture.scale, tail_exponent)
        exponent = tail_exponent - self._head_start + np.log(np.maximum(mixture.weight / mixture.weight.max(), _FELT))
        step = np.pi * np.sqrt(2 * factors.blur[:, None] / np.maximum(exponent, _LEAST_FACTOR_EXPONENT)[:, :, None])
        needed = ((high - low) / step + 1).max(axis=(0, 1)) * (_PLAN_FACTOR_NODES if movable else 1)
        sizes = (_FINE_STEP * math.ceil(n / _FINE_STEP) if n < _FINE_STEPS_BELOW else round_up(n) for n in needed)
        return tuple(max(_FEWEST_FACTOR_NODES, size) for size in sizes)

    def _points(self, settings: Settings, mixture: Mixture, structure: _Structure) -> int:
        if not self._option.outline(self._model.assets, settings.resolution).oscillates:
            return 0
        shape = structure.shapes[settings.level] if settings.level else _Shape(1, 3, math.inf)
        scale = max(
            (mixture.scale * np.sqrt(structure.factors.uniqueness)[:, None])[mixture.weight > _FELT_BY_WAVES].max(),
            FLOOR,
        )
        envelope = hermite.envelopes(structure.conditional, shape.size, shape.tail_exponent)
        points = _FEWEST_POINTS
        while Line.of(scale, envelope, shape.size, reach(settings.tail_exponent), points).error.max() > np.exp(
            -settings.tail_exponent
        ):
            points = round_up(points + 1)
        return round_up(points * _POINTS_STEP**settings.grid)

    def cost(self, settings: Settings) -> Cost:
        mixture = self._mixture(settings.tail_exponent, settings.mixture)
        structure = self._structure(mixture)
        groups, members, assets = mixture.mean.shape
        shapes = structure.shapes[settings.level - 1 : settings.level + 1] if settings.level else [_Shape(1, 3, 0)]
        nodes = self._factor_nodes(structure, settings.tail_exponent, settings.mixture, settings.movable)
        laws = groups * members * math.prod(nodes)
        products = self._option.outline(assets, settings.resolution).products
        points = self._points(settings, mixture, structure)
        work, values = laws * products * assets * points * EXPONENTIAL, 0
        for shape in shapes:
            rank, size, _ = shape
            cores = max(assets - 2, 0) * _COMPLEX_BY_REAL * rank**2
            work += laws * products * size * (cores + assets * (_COMPLEX_BY_COMPLEX * points + _WEIGHT))
            if rank > 1 and (structure, shape) not in self._store:
                rows = rank + hermite.spare_rows(assets, rank)
                entries = groups * evaluations(assets, size, rows, hermite.SWEEPS, oversampled(rank))
                work, values = work + entries * (_ENTRY + _ENTRY_PER_RANK * rank), values + entries
        by_strike = _STRIKE_ARRAYS * self._option.strike.size
        trains = size * rank**2 * (assets * (_SWEEP_CORES + 2 * groups) + _SITE_CORES)
        one_law = products * (_LAW_COPIES * (size * rank + assets * (size + points)) + by_strike)
        memory = 8.0 * (trains + 2 * one_law + laws * (_LAW_COPIES * assets + by_strike))
        return Cost(rank, size, memory, work, values, laws * products)

    def _train(self, structure: _Structure, level: int) -> NormalTrain:
        shape = structure.shapes[level]
        if (structure, shape) not in self._store:
            envelope = hermite.envelopes(structure.conditional, shape.size, shape.tail_exponent)
            draws = hermite.draws(self._model.assets, shape.rank, shape.size, self._seed)
            chain = hermite.cross_normals(structure.residual, envelope, draws, shape.rank, shape.size)
            self._store[structure, shape] = NormalTrain(chain, envelope)
        return self._store[structure, shape]

    def build(self, settings: Settings) -> NormalScheme:
        mixture = self._mixture(settings.tail_exponent, settings.mixture)
        structure, assets = self._structure(mixture), self._model.assets
        if settings.level:
            order = structure.order
            pair = self._train(structure, settings.level), self._train(structure, settings.level - 1)
            trains = CorrelationTrains(structure.factors, *pair)
        else:
            order = np.arange(assets)
            trains = CorrelationTrains(structure.factors, hermite.independent(len(mixture.corr), assets), None)
        return NormalScheme(
            tail_exponent=np.float64(settings.tail_exponent),
            caution=np.float64(structure.caution(settings.level, settings.movable) if settings.level else _CAUTIONS[1]),
            corr=mixture.corr,
            order=order,
            trains=trains,
            regularisation=settings.regularisation,
            ridged=self._ridged,
            size=mixture.weight.size,
            factor_nodes=self._factor_nodes(structure, settings.tail_exponent, settings.mixture, settings.movable),
            resolution=settings.resolution,
            points=self._points(settings, mixture, structure),
            movable=settings.movable,
            seed=self._seed if settings.movable or self._ridged else 0,
        )

    def evaluate(self, scheme: NormalScheme, settings: Settings, contract: Option) -> tuple[np.ndarray, np.ndarray]:
        return scheme.evaluated(self._model, contract)

    def optimism(self) -> float:
        return max(self._model.assets / _WELL_PREDICTED, 1) ** 2 if self.first.level else 1.0

    def lean(self, settings: Settings) -> Settings:
        return self._needed if settings == self.first else settings

    def needs_ridge(self) -> bool:
        return _closest(self._mixture(self.first.tail_exponent, 0)) > 1 - NEARLY_SINGULAR

    def movable(self, settings: Settings) -> Settings:
        # A plain product could follow no change of correlation at all.
        least = 0 if self._model.assets == 1 else 2
        return settings._replace(movable=True, level=max(settings.level, least))
