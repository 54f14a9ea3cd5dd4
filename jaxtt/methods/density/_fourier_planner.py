"""Chooses box, grid, order and rank for a law that is known only by its characteristic function."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.arrays import round_up
from ..._core.limits import Cost, Limits
from ...dynamics._base import Model
from ...payoffs._option import Option
from ...tt._contraction import Chain
from ...tt._frozen import Pivots
from ...tt._sweep import COMPLEX_CROSS_WORK, TABULATED, evaluations, oversampled
from .._base import EXPONENTIAL
from .._common._factors import mehler_ratio, order_assets
from .._common._law import StandardisedLaw
from .._common._planner import Planner, Settings, rank_at
from .._common._series import Grid
from .._common._survey import Survey
from ._fourier import FourierScheme
from ._fourier_train import Axes, compress, cross_law, cross_movable, fresh_columns
from ._fourier_weights import OVERSAMPLING

# The error estimate rests on these, since it can see only what the fibres and the nudges show.
_NUDGE, _LEAST_NUDGED = 0.05, 0.1  # A plan must see each parameter move by this share of itself, or at least of 0.1.
_FIBRES_PER_NODE = 4
_FIBRE_REACH = 100  # Fibres go out to where φ is this many times below the accuracy,
_FIBRE_TOP = 0.85  # and at most to this share of the grid's top frequency.
_RIDGE_SCATTER = 0.3  # How far the fibres along the ridge of φ stray from it.
_EVEN_RADII = 2  # Fibres are evenly spaced up to about this frequency, and geometrically beyond.

# Only speed rests on the rest: they make the first guess and the steps from it. First, the grid.
_DAMPING_POWER, _DAMPING_POWER_OF_ONE = 1.5, 2  # How fast payoffs damp high frequencies: on several assets, on one.
_GRID_PER_BANDWIDTH = 2  # The coarse pass is filtered from about half the top frequency.
_FEWEST_MODES, _MOST_FIRST_MODES, _MOST_FIRST_MODES_OF_ONE = 24, 1 << 11, 1 << 16
_GRID_RESERVE = 8  # The first guess stays this many times below the limit on the grid.
_MODES_STEP = 1.4
_EXPONENT_STEP = 2.0  # Whole steps of tail exponent let the options of a book share their trains.
_WAVE_EXPONENT = 1.15  # Waves weigh the edge of the box more, so theirs is this many times as deep.
_PEAK_WIDTH = 6  # The density's peak is about this wide, over the bandwidth.
_PAYOFF_NODES = 1.3  # A sharp peak needs more of the payoff's nodes than a normal law.
# The basis on each axis.
_BASIS_MARGIN = 30  # One node for each factor e by which the interpolation must be this far below the accuracy,
_NODES_PER_OCTAVE, _FREE_MODES = 0.35, 32  # and this share more for each doubling of the grid past 32 modes.
_LEAST_RATIO = 0.1  # Of successive singular values, however weak the correlation.
_BASIS_STEP, _BASIS_MULTIPLE = 1.25, 4
# The cross.
_FIRST_LEVEL, _FIRST_LEVEL_REACHES = 2, 3e-6  # A tighter accuracy starts one level higher.
_SWEEPS = 2  # A plan takes one more, since it freezes the last two.
# Room in a plan. One asset needs no cross, so there it is cheap.
_PLAN_BASIS, _PLAN_EXPONENT_OF_ONE, _PLAN_GRID_OF_ONE = 1.15, 6, 2
# Operations for `cost`: on a value of φ and for each asset in it, and on a term of a complex product, for each of
# the bases or trains that are compared.
_VALUE, _VALUE_PER_ASSET, _TERM, _TABLE_TERM = 2000.0, 150, 16.0, 32.0
# Complex arrays alive at once, for `cost`: beside the points of a fibre, and of bases, cores and carried vectors.
_FIBRE_ARRAYS, _BASIS_ARRAYS, _CORE_ARRAYS, _VECTOR_ARRAYS = 6, 6, 8, 4


class _Layout(NamedTuple):
    """All that a train depends on but its rank."""

    maturity: float
    tail_exponent: float
    grows: bool
    modes: int
    size: int
    movable: bool


class _TrainCost(NamedTuple):
    """Values of φ, the work beside them, and the most points that are alive at once."""

    rank: int
    values: int
    work: float
    largest: int


class FourierPlanner(Planner):
    lowest_level = 1
    differentiable = False

    def __init__(
        self, model: Model, option: Option, first: Settings, accuracy: float, seed: int, limits: Limits, store: dict
    ) -> None:
        self._model, self._option, self._seed, self._store = model, option, seed, store
        self._maturity, self._accuracy, self._limits = float(option.maturity), accuracy, limits
        if self._maturity not in store:
            store[self._maturity] = Survey(model, option.maturity, self._grows(first))
        self._survey: Survey = store[self._maturity]
        self._law = StandardisedLaw(self._survey.model, self._survey.maturity, self._survey.probe)
        power = _DAMPING_POWER_OF_ONE if model.assets == 1 else _DAMPING_POWER
        self._bandwidth = self._survey.bandwidth(accuracy, power)
        self._peak = self._survey.peak(self._bandwidth)
        nodes = first.resolution.nodes
        self.first = first._replace(
            tail_exponent=_EXPONENT_STEP * math.ceil(first.tail_exponent / _EXPONENT_STEP),
            level=0 if model.assets <= TABULATED else _FIRST_LEVEL + (accuracy <= _FIRST_LEVEL_REACHES),
            resolution=first.resolution._replace(nodes=round_up(_PAYOFF_NODES * nodes) if nodes > 1 else 1),
        )

    def _grows(self, settings: Settings) -> bool:
        return self._model.assets > 1 and self._option.outline(self._model.assets, settings.resolution).grows

    def _layout(self, settings: Settings) -> _Layout:
        outline = self._option.outline(self._model.assets, settings.resolution)
        tail_exponent = settings.tail_exponent * (_WAVE_EXPONENT if outline.oscillates else 1)
        grows = self._grows(settings)
        guess = self._first_modes(tail_exponent, grows)
        modes = round_up(max(guess, _FEWEST_MODES) * _MODES_STEP**settings.grid)
        size = self._first_size(guess) * _BASIS_STEP**settings.basis * (_PLAN_BASIS if settings.movable else 1)
        size = min(_BASIS_MULTIPLE * math.ceil(size / _BASIS_MULTIPLE), 2 * modes + 1)
        return _Layout(self._maturity, tail_exponent, grows, modes, size, settings.movable)

    def _first_modes(self, tail_exponent: float, grows: bool) -> float:
        low, high = self._survey.box(tail_exponent, grows)
        modes = np.max(self._bandwidth * _GRID_PER_BANDWIDTH * (high - low) / (2 * np.pi))
        most = _MOST_FIRST_MODES_OF_ONE if len(low) == 1 else _MOST_FIRST_MODES
        return min(modes, self._limits.grid / _GRID_RESERVE, most)

    def _first_size(self, modes: float) -> float:
        octaves = math.log2(max(modes, _FREE_MODES) / _FREE_MODES)
        for_grid = -math.log(self._accuracy / _BASIS_MARGIN) * (1 + _NODES_PER_OCTAVE * octaves)
        # Mehler's formula gives the nodes that strong correlation needs.
        ratio = mehler_ratio(1 / np.linalg.inv(self._survey.corr).diagonal().max())
        size = max(for_grid, math.log(self._accuracy) / math.log(max(float(ratio), _LEAST_RATIO)))
        # A table's size is its rank. The guess errs high, so one past the limit may still do.
        if self._model.assets <= TABULATED and size > self._limits.rank:
            return max(self._limits.rank / _PLAN_BASIS - _BASIS_MULTIPLE, _BASIS_MULTIPLE)
        return size

    def cost(self, settings: Settings) -> Cost:
        layout, assets = self._layout(settings), self._model.assets
        outline = self._option.outline(assets, settings.resolution)
        frequencies, size, products = 2 * layout.modes + 1, layout.size if assets > 1 else 1, outline.products
        points = OVERSAMPLING * layout.modes if outline.oscillates else frequencies
        train = self._train_cost(layout, settings.level, products)
        values = assets * frequencies + train.values
        work = products * assets * points * (EXPONENTIAL + _TERM * size) + train.work
        work += values * (_VALUE + _VALUE_PER_ASSET * assets)
        fibres = max(train.largest, frequencies * assets) * (2 * assets + _FIBRE_ARRAYS)
        held = assets * size * (_BASIS_ARRAYS * points + _CORE_ARRAYS * train.rank ** min(assets - 1, 2))
        memory = 16.0 * (fibres + held + _VECTOR_ARRAYS * products * train.rank * size)
        return Cost(train.rank, frequencies, memory, work, values, products)

    def _train_cost(self, layout: _Layout, level: int, products: int) -> _TrainCost:
        assets, size, nudged = self._model.assets, layout.size, 2 if layout.movable else 1
        if assets == 1:
            return _TrainCost(1, 0, 0.0, 0)
        largest = (2 * layout.modes + 1) * _FIBRES_PER_NODE * size * nudged
        values = 0 if layout in self._store else assets * largest * nudged
        if assets <= TABULATED:
            return _TrainCost(size, values + size**assets * nudged, _TABLE_TERM * products * size**assets, largest)
        work = 0.0
        for each in (level - 1, level):
            rank = rank_at(each)
            work += products * assets * size * _TERM * (rank * nudged) ** 2
            if (layout, each) not in self._store:
                entries = evaluations(assets, size, rank, _SWEEPS, oversampled(rank)) * nudged**2
                values, work = values + entries, work + entries * COMPLEX_CROSS_WORK * rank
        return _TrainCost(rank, values, work, max(largest, rank * size * oversampled(rank) * nudged))

    def _grid(self, layout: _Layout) -> Grid:
        low, high = self._survey.box(layout.tail_exponent, layout.grows)
        return Grid(low, high, np.clip(self._peak, low, high), np.minimum(1, _PEAK_WIDTH / self._bandwidth))

    def _nudges(self, *streams: int) -> tuple[Any, ...]:
        def nudge(rng: np.random.Generator) -> Any:
            def move(leaf: np.ndarray) -> np.ndarray:
                return _NUDGE * np.maximum(abs(leaf), _LEAST_NUDGED) * rng.standard_normal(leaf.shape)

            return jax.tree.map(move, self._model), _NUDGE * self._option.maturity * rng.standard_normal()

        return tuple(nudge(np.random.default_rng([self._seed, stream])) for stream in streams)

    def _axes(self, layout: _Layout) -> Axes:
        if layout not in self._store:
            order = order_assets(self._survey.corr)
            frequencies = self._grid(layout).frequencies(layout.modes)[order]
            rng = np.random.default_rng([self._seed, layout.modes])
            radius = self._survey.bandwidth(self._accuracy / _FIBRE_REACH, 1, alone=True).max()
            corr = self._survey.corr[order][:, order]
            others = _through(rng, corr, frequencies[:, -1], radius, _FIBRES_PER_NODE * layout.size)
            nudges = self._nudges(0) if layout.movable else ()
            self._store[layout] = compress(self._law, order, frequencies, others, nudges, layout.size)
        return self._store[layout]

    def _train(self, layout: _Layout, level: int) -> Chain | Pivots:
        if (layout, level) not in self._store:
            axes, rank = self._axes(layout), rank_at(level)
            shape = self._model.assets, _SWEEPS + layout.movable, oversampled(rank)
            draws = fresh_columns(axes, self._survey.moduli(), np.random.default_rng([self._seed, level]).random(shape))
            self._store[layout, level] = (
                cross_movable(self._law, axes, draws, self._nudges(1, 2), rank)
                if layout.movable
                else cross_law(self._law, axes, draws, rank)
            )
        return self._store[layout, level]

    def build(self, settings: Settings) -> FourierScheme:
        layout, several, crossed = self._layout(settings), self._model.assets > 1, self._model.assets > TABULATED
        return FourierScheme(
            tail_exponent=np.float64(settings.tail_exponent),
            probe=self._law.probe,
            grid=self._grid(layout),
            axes=self._axes(layout) if several else None,
            fine=self._train(layout, settings.level) if crossed else None,
            coarse=self._train(layout, settings.level - 1) if crossed else None,
            modes=layout.modes,
            resolution=settings.resolution,
        )

    def movable(self, settings: Settings) -> Settings:
        if self._model.assets > 1:
            return settings._replace(movable=True)
        return settings._replace(
            movable=True,
            tail_exponent=settings.tail_exponent + _PLAN_EXPONENT_OF_ONE,
            grid=settings.grid + _PLAN_GRID_OF_ONE,
        )

    def evaluate(self, scheme: Any, settings: Settings, contract: Option) -> tuple[np.ndarray, np.ndarray]:
        trial = dataclasses.replace(scheme, nudge=self._nudges(3)[0]) if settings.movable and scheme.axes else scheme
        return trial.evaluated(self._law.model, contract)


def _through(rng: np.random.Generator, corr: np.ndarray, top: np.ndarray, reach: float, count: int) -> np.ndarray:
    """For each axis, points through which its fibres differ most: at all radii, along and across the ridge of φ."""
    assets, inverse = len(corr), np.linalg.inv(corr)
    kind = np.arange(count) % 3
    spread = rng.standard_normal((assets, count, assets)) @ np.linalg.cholesky(inverse).T
    single = np.eye(assets)[(np.arange(assets)[:, None] + rng.integers(1, assets, (assets, count))) % assets]
    mixed = (
        inverse[:, None]
        + rng.random((assets, count, 1)) ** 2 * spread / np.sqrt(assets) * _RIDGE_SCATTER
        + 1e-9 * single
    )
    directions = np.where((kind == 0)[:, None], spread, np.where((kind == 1)[:, None], single, mixed))
    directions *= (1 - np.eye(assets))[:, None]
    image = directions @ corr
    length = np.sum(image * directions, axis=2) - np.diagonal(image, axis1=0, axis2=2).T ** 2
    directions /= np.sqrt(length)[:, :, None]
    furthest = np.minimum(np.min(_FIBRE_TOP * top / np.maximum(abs(directions), 1e-300), axis=2), reach)
    position = (rng.permutation(count) + 0.5) / count
    radius = np.sinh(position * np.arcsinh(furthest / _EVEN_RADII)) * _EVEN_RADII * rng.choice([-1, 1], count)
    radius[:, 0] = 0
    return directions * radius[:, :, None]
