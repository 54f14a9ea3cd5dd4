"""Chooses factors, order, rank and quadratures for a mixture of normal laws, from its correlations alone."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._arrays import round_up
from ...dynamics._base import ConditionallyNormal, Mixture
from ...payoffs._base import Option
from ...tt._sweep import evaluations, oversampled
from .._base import Limits
from . import _hermite as hermite
from ._factors import Factors, fit_factors, mehler_ratio, order_assets, regular, singular_values
from ._hermite import Line, NormalTrain
from ._normal import FLOOR, NormalScheme, Trains, factor_range, reach
from ._scheme import TOP_LEVEL, Cost, Planner, Settings, rank_at

_SIZES = (7, 9, 11, 13, 15, 17, 21, 25, 33, 49, 65, 97, 129, 193, 257, 385, 513)
_WIDE = 1.25  # Past this standard deviation of a log price, calls are taken with each asset as numeraire.
_CHEAP = 2e9  # Work that is not worth trying to cut by a further factor.


class _Shape(NamedTuple):
    rank: int
    size: int
    depth: float


class _Structure:
    """One way to split a stack of correlation matrices, and the trains that it calls for."""

    def __init__(self, corr: np.ndarray, weight: np.ndarray, count: int) -> None:
        self.corr, self.count = corr, count
        self.factors: Factors = fit_factors(corr, count, iterations=4 if count == 1 else 30)
        self._residual = self.factors.residual(corr)
        self._weight = weight
        self.leak = float(weight @ np.linalg.norm(self._residual - np.eye(corr.shape[1]), axis=(1, 2)))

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
        return np.concatenate([known, known[:, -1:] ** 1.2, known[:, -1:] ** 1.4], axis=1)

    def level_for(self, accuracy: float) -> int:
        """The level whose coarser train should just reach `accuracy`. The constants are fitted to real stocks."""
        errors = self._weight @ self._dropped / (250 if self.count else 30)
        return 1 + min(int(np.sum(errors > accuracy)), TOP_LEVEL - 1)

    def caution(self, level: int) -> float:
        """The finer train's error as a multiple of its distance from the coarser.

        If doubling the rank multiplies the error by q, that is q / (1 − q). The singular values predict q.
        """
        coarse, fine = self._weight @ self._dropped[:, level - 1 : level + 1]
        return float(np.clip(1.3 * fine / max(coarse - fine, 1e-3 * coarse), 0.25, 2)) if coarse > 1e-14 else 1.0

    @functools.cached_property
    def shapes(self) -> list[_Shape]:
        """Rank, size and depth all grow with the level, so two levels differ in each source of a train's error."""
        ratio = np.log(np.maximum(mehler_ratio(self.conditional.min(axis=1)), 1e-9))
        shapes: list[_Shape] = []
        for level in range(TOP_LEVEL + 1):
            rank, dropped = rank_at(level), max(float(self._weight @ self._dropped[:, level]), 1e-15)
            needed = min(np.max(np.log(dropped / np.maximum(self._weight, dropped)) / ratio) + 1, rank + 1)
            least = max(needed, shapes[-1].size + 1 if shapes else 0)
            size = next((size for size in _SIZES if size >= least), 2 * int(least) + 1)
            exact = size ** min(self.corr.shape[1] // 2, 4)
            shapes.append(_Shape(min(rank, exact), size, max(6 - math.log(dropped), 7 + 2.5 * level)))
        return shapes


class NormalPlanner(Planner):
    def __init__(
        self,
        model: ConditionallyNormal,
        option: Option,
        first: Settings,
        accuracy: float,
        seed: int,
        limits: Limits,
        store: dict,
    ) -> None:
        self._model, self._option, self._seed, self._store = model, option, seed, store
        # The factor quadrature's error is relative, so it needs less depth than the tails do.
        self._head_start = first.depth - math.log(20 / accuracy)
        self._mixture = functools.cache(self._mixture)  # type: ignore[method-assign]
        mixture = self._mixture(first.depth, 0)
        wide = bool(np.any(mixture.scale[mixture.weight > 1e-3] > _WIDE))
        first = first._replace(resolution=first.resolution._replace(tilted=wide and option._sign > 0))

        # One factor is the usual choice. Another number is taken only if it halves the predicted work.
        best: tuple[float, int, Settings] | None = None
        for count in (count for count in (1, 0, 2, 3) if count < model.assets or count == model.assets == 3):
            self._count = count
            structure = self._structure(mixture)
            if count and structure.factors.blur.min() > 1 - 1e-12:
                continue
            product = structure.leak < 3 * math.exp(-first.depth) or model.assets == 1
            settings = first._replace(level=0 if product else structure.level_for(accuracy))
            work = self.cost(settings).work
            if work > limits.work and count == 1 and self.cost(settings._replace(level=1)).work < _CHEAP * 10:
                work = limits.work  # Where nothing reaches the tolerance, one factor gives the best value for its cost.
            if best is None or work < best[0] / 2:
                best = (work, count, settings)
            if best[0] < (_CHEAP / 10 if count == 1 else _CHEAP):
                break
        assert best is not None
        _, self._count, self.first = best

    def _mixture(self, depth: float, steps: int) -> Mixture:
        size = self._model._mixture_size(float(self._option.maturity), depth)
        for _ in range(steps):
            size = round_up(size + 1)
        return self._model._mixture(self._option.maturity, size, np.float64(depth))

    def _structure(self, mixture: Mixture) -> _Structure:
        key = (mixture.corr.tobytes(), self._count)
        if key not in self._store:
            # The derivative in a jump intensity moves weight to the next group, which must be accurate even if rare.
            weight = mixture.weight.sum(axis=1)
            weight = np.maximum(weight, np.pad(weight[:-1], (1, 0)) / 50)
            self._store[key] = _Structure(mixture.corr, weight, self._count)
        return self._store[key]

    def _factor_nodes(self, settings: Settings, mixture: Mixture, factors: Factors) -> tuple[int, ...]:
        low, high = factor_range(factors, mixture.scale, settings.depth)
        exponent = settings.depth - self._head_start + np.log(np.maximum(mixture.weight / mixture.weight.max(), 1e-3))
        step = np.pi * np.sqrt(2 * factors.blur[:, None] / np.maximum(exponent, 2)[:, :, None])
        needed = ((high - low) / step + 1).max(axis=(0, 1)) * (1.2 if settings.movable else 1)
        return tuple(max(16, 8 * math.ceil(nodes / 8) if nodes < 48 else round_up(nodes)) for nodes in needed)

    def _points(self, settings: Settings, mixture: Mixture, structure: _Structure) -> int:
        if not self._option._oscillates(self._model.assets):
            return 0
        shape = structure.shapes[settings.level] if settings.level else _Shape(1, 3, math.inf)
        scale = max(
            (mixture.scale * np.sqrt(structure.factors.uniqueness)[:, None])[mixture.weight > 1e-4].max(), FLOOR
        )
        envelope = hermite.envelopes(structure.conditional, shape.size, shape.depth)
        points = 48
        while Line.of(scale, envelope, shape.size, reach(settings.depth), points).error.max() > np.exp(-settings.depth):
            points = round_up(points + 1)
        return round_up(points * 1.3**settings.grid)

    def cost(self, settings: Settings) -> Cost:
        mixture = self._mixture(settings.depth, settings.mixture)
        structure = self._structure(mixture)
        groups, members, assets = mixture.mean.shape
        shapes = structure.shapes[settings.level - 1 : settings.level + 1] if settings.level else [_Shape(1, 3, 0)]
        laws = groups * members * math.prod(self._factor_nodes(settings, mixture, structure.factors))
        products = self._option._products(assets, settings.resolution)
        points = self._points(settings, mixture, structure)
        # An exponential counts as several hundred operations, and an entry of a cross carries its share of LAPACK.
        work, values = laws * products * assets * points * 600.0, 0
        for shape in shapes:
            rank, size, _ = shape
            work += laws * products * size * (max(assets - 2, 0) * 4.0 * rank**2 + assets * (8 * points + 300))
            if rank > 1 and (structure, shape) not in self._store:
                entries = groups * evaluations(assets, size, rank, hermite.SWEEPS, oversampled(rank))
                work, values = work + entries * (300.0 + 12 * rank), values + entries
        per_law = products * (4 * size * rank + 4 * assets * (size + points) + 8 * self._option.strike.size)
        memory = 8.0 * (size * rank**2 * (assets * (3 + 2 * groups) + 10) + 2 * per_law)
        memory += 8.0 * laws * (4 * assets + 8 * self._option.strike.size)
        return Cost(rank, size, memory, work, values, laws * products)

    def _train(self, structure: _Structure, level: int) -> NormalTrain:
        shape = structure.shapes[level]
        if (structure, shape) not in self._store:
            envelope = hermite.envelopes(structure.conditional, shape.size, shape.depth)
            draws = hermite.draws(self._model.assets, shape.rank, shape.size, self._seed)
            chain = hermite.cross_normals(structure.residual, envelope, draws, shape.rank, shape.size)
            self._store[structure, shape] = NormalTrain(chain, envelope)
        return self._store[structure, shape]

    def build(self, settings: Settings) -> NormalScheme:
        mixture = self._mixture(settings.depth, settings.mixture)
        structure, assets = self._structure(mixture), self._model.assets
        if settings.level:
            order = structure.order
            pair = self._train(structure, settings.level), self._train(structure, settings.level - 1)
            trains = Trains(structure.factors, *pair)
        else:
            order = np.arange(assets)
            trains = Trains(structure.factors, hermite.independent(len(mixture.corr), assets), None)
        return NormalScheme(
            depth=np.float64(settings.depth),
            # Once the correlations move, nothing is known of the rate of convergence.
            caution=np.float64(structure.caution(settings.level) if settings.level and not settings.movable else 2),
            corr=mixture.corr,
            order=order,
            trains=trains,
            size=mixture.weight.size,
            factor_nodes=self._factor_nodes(settings, mixture, structure.factors),
            resolution=settings.resolution,
            points=self._points(settings, mixture, structure),
            movable=settings.movable,
            seed=self._seed if settings.movable else 0,
        )

    def movable(self, settings: Settings) -> Settings:
        # A plain product could follow no change of correlation at all.
        least = 0 if self._model.assets == 1 else 2
        return settings._replace(movable=True, level=max(settings.level, least))
