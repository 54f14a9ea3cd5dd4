"""Chooses the grid of a sweep that has a variance axis. Its box is fixed, so that equal steps share their matrices.

Only speed rests on these first guesses. The coarse pass's share of the nodes does enter the error estimate.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._core.limits import Cost
from ...dynamics._variance import squarings
from ...payoffs._expansion import Outline
from ...payoffs._schedule import Average
from .._common._planner import Settings
from ._backward_grids import LEAST_SCALE, BackwardGrids
from ._forward_grids import ForwardGrids, Shape
from ._grid import Grids
from ._layers import KEPT_MATRICES, matrix_bytes
from ._truncation import Truncation

_LAYERS = (4, 6, 8, 11, 14, 18, 24, 30, 38, 48, 60)  # A coarse pass has the count before.
TOP_LAYERS = len(_LAYERS) - 1
#: For each digit of accuracy the coarse pass takes about so many nodes, and so many more for each time that the
#: axis' root grows by its first value. An option, which is all edge, takes this many times those of a note.
_PER_DIGIT, _PER_LENGTH, _OF_OPTIONS = 1.8, 0.9, 1.25
# For `cost`: a product of two small matrices, and each of its terms; a term of the step itself; and the products that
# an exponential takes before its squarings.
_PRODUCT, _TERM, _MIX, _FIRST_PRODUCTS = 6e4, 10.0, 16.0, 4


class _Layered(ForwardGrids):
    """What both directions add for their layers."""

    _made_share = 0.5  # Of the matrices. The others are their conjugates.

    def _ways(self) -> list[tuple[int, bool]]:
        return [way for way in super()._ways() if way[0] == 1]

    def _levels(self) -> list[int]:
        return [0]

    def _layers(self, settings: Settings) -> tuple[int, int]:
        """Of the fine pass and of the coarse one."""
        axis = self._law.axis(self._first_exponent, self._grows, _LAYERS[0])  # type: ignore[attr-defined]
        wanted = -math.log10(self._accuracy) * (_PER_DIGIT + _PER_LENGTH * (axis.ends[1] / axis.ends[0] - 1))
        wanted *= 1 if self._schedule.cash is not None else _OF_OPTIONS
        number = min(1 + int(np.searchsorted(_LAYERS, wanted)) + settings.basis, TOP_LAYERS)
        return _LAYERS[number], _LAYERS[number - 1]

    def _frequencies(self, shape: Shape) -> float:
        return float(2 * shape.modes + 1) ** self._assets

    def _lengths_of_steps(self) -> int:
        return len(np.unique(np.diff(self._elapsed, prepend=0).round(12)))

    def _layered_cost(self, shape: Shape, layers: int, outline: Outline) -> Cost:
        cost, frequencies, lengths = self._cost(shape, outline), self._frequencies(shape), self._lengths_of_steps()
        each = matrix_bytes(frequencies, layers)
        kept = min(lengths, KEPT_MATRICES // each + 1)
        made = lengths + (len(self._elapsed) - lengths) * (1 - kept / lengths)
        work = (
            frequencies
            * made
            * self._made_share
            * (_PRODUCT + _TERM * layers**3)
            * (_FIRST_PRODUCTS + squarings(layers))
        )
        work += frequencies * layers**2 * _MIX * len(self._elapsed) * len(self._schedule.moves)
        return cost._replace(
            memory=layers * cost.memory + (kept + 1) * each,
            work=layers * cost.work + work,
            evaluations=layers * cost.evaluations,
        )

    def cost(self, settings: Settings, level: int, outline: Outline) -> Cost:
        """The coarse grid is swept with both counts of layers."""
        (fine, coarse), (more, fewer) = self._shapes(settings, level), self._layers(settings)
        costs = [self._layered_cost(*each, outline) for each in ((fine, more), (coarse, more), (coarse, fewer))]
        return costs[0]._replace(work=sum(each.work for each in costs), memory=costs[0].memory + costs[1].memory)

    def remembered(self, settings: Settings, level: int) -> float:
        layers, shape = self._layers(settings)[0], self._shapes(settings, level)[0]
        matrices = 2 * self._lengths_of_steps() * matrix_bytes(self._frequencies(shape), layers)
        return layers * super().remembered(settings, level) + matrices

    def holds_series(self, settings: Settings) -> bool:
        return False

    def grids(self, settings: Settings, level: int, seed: int) -> Grids:
        law: Any = self._law
        axes = (law.axis(settings.tail_exponent, self._grows, count) for count in self._layers(settings))
        pairs = zip(super().grids(settings, level, seed), axes, strict=True)
        return Grids(*(dataclasses.replace(grid, variance=axis) for grid, axis in pairs))


class LayeredForward(_Layered):
    """Those of a density."""


class LayeredBackward(_Layered, BackwardGrids):
    """Those of a value."""

    _made_share = 1.0

    @staticmethod
    def is_rival(schedule: Any, law: Truncation) -> bool:
        """It is cheaper than a density wherever it can hold the schedule."""
        return not isinstance(schedule, Average) and law.scale.min() >= LEAST_SCALE and BackwardGrids.can_hold(schedule)

    def _frequencies(self, shape: Shape) -> float:
        return float(2 * shape.modes + 2) ** (self._assets - 1) * (shape.modes + 2)
