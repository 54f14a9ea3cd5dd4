"""Chooses box, grid, order and rank for a law that is known only by its characteristic function."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._arrays import round_up
from ...dynamics._base import Model
from ...payoffs._base import Option
from ...tt._sweep import Chain, draw_columns, evaluations, oversampled
from .._base import Limits
from ._factors import mehler_ratio, order_assets
from ._fourier import OVERSAMPLING, FourierScheme, Grid
from ._fourier_train import Axes, Law, Pivots, compress, cross_law, cross_movable
from ._scheme import Cost, Planner, Scheme, Settings, rank_at
from ._survey import Survey

_TABULATED = 3  # Up to this many assets, φ at every node costs no more than a cross.
_NUDGE = 0.05  # A plan must see each parameter move by about this share of itself, or of 0.1 if it is smaller.


class _Layout(NamedTuple):
    """All that a train depends on but its rank."""

    maturity: float
    depth: float
    grows: bool
    modes: int
    size: int
    movable: bool


class FourierPlanner(Planner):
    def __init__(
        self, model: Model, option: Option, first: Settings, accuracy: float, seed: int, limits: Limits, store: dict
    ) -> None:
        self._model, self._option, self._seed, self._store = model, option, seed, store
        self._maturity, self._accuracy, self._limits = float(option.maturity), accuracy, limits
        if self._maturity not in store:
            store[self._maturity] = Survey(model, option.maturity)
        self._survey: Survey = store[self._maturity]
        self._law = Law(model, option.maturity, self._survey.probe)
        self._bandwidth = self._survey.bandwidth(accuracy, 2 if model.assets == 1 else 1.5)
        self._peak = self._survey.peak(self._bandwidth)
        self._grows = model.assets > 1 and option._grows(first.resolution.form)
        # Whole steps of depth let the options of a book share their trains.
        first = first._replace(depth=2.0 * math.ceil(first.depth / 2))
        nodes = first.resolution.nodes
        resolution = first.resolution._replace(nodes=round_up(1.3 * nodes) if nodes > 1 else 1)
        level = 0 if model.assets <= _TABULATED else 2 if accuracy > 3e-6 else 3
        self.first = first._replace(level=level, resolution=resolution)

    def _layout(self, settings: Settings) -> _Layout:
        depth = settings.depth * (1.15 if self._option._oscillates(self._model.assets) else 1)
        low, high = self._survey.box(depth, self._grows)
        # The check fades out from about half the top frequency.
        modes = np.max(self._bandwidth * 2 * (high - low) / (2 * np.pi))
        modes = min(modes, self._limits.grid / 8, 1 << 16 if len(low) == 1 else 1 << 11)
        size = -math.log(self._accuracy / 30) * (1 + 0.35 * math.log2(max(modes, 32) / 32))
        # Mehler's formula gives the nodes that strong correlation needs.
        ratio = mehler_ratio(1 / np.linalg.inv(self._survey.corr).diagonal().max())
        size = max(size, math.log(self._accuracy) / math.log(max(float(ratio), 0.1))) * 1.25**settings.basis
        modes = round_up(max(modes, 24) * 1.4**settings.grid)
        size = min(4 * math.ceil(size * (1.15 if settings.movable else 1) / 4), 2 * modes + 1)
        return _Layout(self._maturity, depth, self._grows, modes, size, settings.movable)

    def cost(self, settings: Settings) -> Cost:
        layout, assets = self._layout(settings), self._model.assets
        frequencies, size = 2 * layout.modes + 1, layout.size if assets > 1 else 1
        products = self._option._products(assets, settings.resolution)
        points = OVERSAMPLING * layout.modes if self._option._oscillates(assets) else frequencies
        work = products * assets * points * (600.0 + 16 * size)
        values, rank, largest = assets * frequencies, 1, frequencies * assets
        if assets > 1:
            nudged = 2 if layout.movable else 1
            largest = max(largest, frequencies * _samples(size) * nudged)
            if layout not in self._store:
                values += assets * frequencies * _samples(size) * nudged**2
            if assets <= _TABULATED:
                rank, values = size, values + size**assets * nudged
                work += 32.0 * products * size**assets
            for level in (settings.level - 1, settings.level) if assets > _TABULATED else ():
                rank = rank_at(level)
                work += products * assets * size * 16.0 * (rank * nudged) ** 2
                if (layout, level) not in self._store:
                    entries = evaluations(assets, size, rank, 2, oversampled(rank)) * nudged**2
                    values, work = values + entries, work + entries * 50.0 * rank
                largest = max(largest, rank * size * oversampled(rank) * nudged)
        work += values * (2000.0 + 150 * assets)
        memory = 16.0 * (
            largest * (2 * assets + 6)
            + assets * size * (6 * points + 8 * rank ** min(assets - 1, 2))
            + 4 * products * rank * size
        )
        return Cost(rank, frequencies, memory, work, values, products)

    def _grid(self, layout: _Layout) -> Grid:
        low, high = self._survey.box(layout.depth, layout.grows)
        return Grid(low, high, np.clip(self._peak, low, high), np.minimum(1, 6 / self._bandwidth))

    def _nudges(self, *streams: int) -> tuple[Any, ...]:
        def nudge(rng: np.random.Generator) -> Any:
            def move(leaf: np.ndarray) -> np.ndarray:
                return _NUDGE * np.maximum(abs(leaf), 0.1) * rng.standard_normal(leaf.shape)

            return jax.tree.map(move, self._model), _NUDGE * self._option.maturity * rng.standard_normal()

        return tuple(nudge(np.random.default_rng([self._seed, stream])) for stream in streams)

    def _axes(self, layout: _Layout) -> Axes:
        if layout not in self._store:
            order = order_assets(self._survey.corr)
            frequencies = self._grid(layout).frequencies(layout.modes)[order]
            rng = np.random.default_rng([self._seed, layout.modes])
            radius = self._survey.bandwidth(self._accuracy / 100, 1, alone=True).max()
            corr = self._survey.corr[order][:, order]
            others = _through(rng, corr, frequencies[:, -1], radius, _samples(layout.size))
            nudges = self._nudges(0) if layout.movable else ()
            self._store[layout] = compress(self._law, order, frequencies, others, nudges, layout.size)
        return self._store[layout]

    def _train(self, layout: _Layout, level: int) -> Chain | Pivots:
        if (layout, level) not in self._store:
            axes, rank = self._axes(layout), rank_at(level)
            nodes, weights = np.asarray(axes.nodes), np.nan_to_num(np.asarray(axes.weights), nan=1.0)
            odds = (weights * self._survey.modulus(np.asarray(axes.order), nodes)) ** 0.9 + 1e-12
            draws = draw_columns(
                np.random.default_rng([self._seed, level]), odds, 2 + layout.movable, oversampled(rank)
            )
            self._store[layout, level] = (
                cross_movable(self._law, axes, draws, self._nudges(1, 2), rank)
                if layout.movable
                else cross_law(self._law, axes, draws, rank)
            )
        return self._store[layout, level]

    def build(self, settings: Settings) -> FourierScheme:
        layout, several, crossed = self._layout(settings), self._model.assets > 1, self._model.assets > _TABULATED
        return FourierScheme(
            depth=np.float64(settings.depth),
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
        # One asset needs no cross, so room is cheap.
        return settings._replace(movable=True, depth=settings.depth + 6, grid=settings.grid + 2)

    def trial(self, scheme: Scheme, settings: Settings) -> Scheme:
        assert isinstance(scheme, FourierScheme)
        return dataclasses.replace(scheme, nudge=self._nudges(3)[0]) if settings.movable and scheme.axes else scheme


def _samples(size: int) -> int:
    return 4 * size


def _through(rng: np.random.Generator, corr: np.ndarray, top: np.ndarray, reach: float, count: int) -> np.ndarray:
    """For each axis, points through which its fibres differ most: at all radii, along and across the ridge of φ."""
    assets, inverse = len(corr), np.linalg.inv(corr)
    kind = np.arange(count) % 3
    spread = rng.standard_normal((assets, count, assets)) @ np.linalg.cholesky(inverse).T
    single = np.eye(assets)[(np.arange(assets)[:, None] + rng.integers(1, assets, (assets, count))) % assets]
    mixed = inverse[:, None] + rng.random((assets, count, 1)) ** 2 * spread / np.sqrt(assets) * 0.3 + 1e-9 * single
    directions = np.where((kind == 0)[:, None], spread, np.where((kind == 1)[:, None], single, mixed))
    directions *= (1 - np.eye(assets))[:, None]
    image = directions @ corr
    length = np.sum(image * directions, axis=2) - np.diagonal(image, axis1=0, axis2=2).T ** 2
    directions /= np.sqrt(length)[:, :, None]
    furthest = np.minimum(np.min(0.85 * top / np.maximum(abs(directions), 1e-300), axis=2), reach)
    position = (rng.permutation(count) + 0.5) / count
    radius = np.sinh(position * np.arcsinh(furthest / 2)) * 2 * rng.choice([-1, 1], count)
    radius[:, 0] = 0
    return directions * radius[:, :, None]
