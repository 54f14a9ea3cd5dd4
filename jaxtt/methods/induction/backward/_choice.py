"""Chooses the axes, nodes and rank for a leg's value.

Only speed rests on what is here: the scheme measures the error of whatever is chosen.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...._core.arrays import round_up
from ...._core.limits import Cost, Limits
from ....payoffs._expansion import Outline
from ..._base import EXPONENTIAL
from ..._common._planner import Settings
from ..._common._series import Box
from .._choice import DATE, PASS, RANKS, SITE, TERM, VALUE, Choice, Shape
from .._layout import EPOCHS
from .._outlook import NormalOutlook, Outlook
from .._scheme import Twins
from ._layout import ValueLayout, sides

_MOST_DENSE = 4  # Axes.
# The widths over which kinks are rounded. On more axes their errors average out along the boundary, and less will do.
_WIDTH_OF_FEW, _WIDTH_OF_MANY = 1.0, 0.42
# At a step of h deviations, the relative error is about the first figure times (width·h)⁴ for each date with a right;
# on a train, whose kinks are sharp, the second times h². They are fitted to options, and to notes.
_OPTION_ERRORS, _NOTE_ERRORS = (0.2, 0.03), (0.03, 2e-3)
_COARSE_SHARE, _FEWEST_NODES = 0.76, 15
_UNEVEN = 0.15  # The boxes' lengths differ by up to this share, so that no ridge S_i = S_j runs along the nodes.

# A train's rank is about the first figure, times the root of the axes, over this power of the accuracy.
_RANK, _RANK_POWER, _HIGHEST_FIRST_RANK = 2.0, 0.3, 64
_LEVELS_APART, _STEP_RANK, _LEAST_STEP_RANK = 3, 0.4, 5  # The twins' ranks; φ's as a share of the value's.
_COLUMNS, _SETS, _SPREAD = 3, 8, 1.35  # Columns for each unit of rank, their sets, and their deviation.

_NODE, _ARRAYS = 1200.0, 10  # For `cost`: operations on a node of a state, and how many copies of it are alive.


class ValueChoice(Choice):
    """`reach` gives the range of the starts that the leg's question asks for, along a layout's axes."""

    def __init__(
        self,
        leg: Any,
        law: Outlook,
        grows: bool,
        first: Settings,
        accuracy: float,
        limits: Limits,
        reach: Callable[[ValueLayout], Box],
        dense: bool,
    ) -> None:
        assets, option, self._dense = len(law.scale), leg.ending.option, dense
        self._jumps, self._turn = not option.offers("_margin") or option._jumps, None
        if assets > 1 and isinstance(law, NormalOutlook) and law.is_linear and not leg.lower.size:
            self._turn = _rotation(assets) if dense else np.eye(assets)
            law = NormalOutlook(law.law.whitened(self._turn))
        self._reach = Box(np.zeros(assets), np.zeros(assets))
        if leg.right.question is not None:
            unit = Box(-np.ones((1, assets)), np.ones((1, assets)))
            self._reach = reach(ValueLayout(unit, np.ones(_FEWEST_NODES), 0, False, grows, turn=self._turn))
        super().__init__(leg, law, Outline(1), grows, first, accuracy, limits)

    @classmethod
    def best(
        cls, leg: Any, law: Outlook, grows: bool, first: Settings, accuracy: float, limits: Limits, reach: Any
    ) -> Choice:
        """Dense where the limits allow: its error falls faster, and it has all the derivatives."""
        make = functools.partial(cls, leg, law, grows, first, accuracy, limits, reach)
        if len(law.scale) <= _MOST_DENSE:
            dense = make(True)
            if dense._few or not dense.cost(first, 0, Outline(1)).passes(limits, 0):
                return dense
        return make(False)

    def _ways(self) -> list[tuple[int, bool]]:
        return [(1, False), (EPOCHS, False)]

    def _levels(self) -> list[int]:
        wanted = min(_RANK * self._assets**0.5 * self._accuracy**-_RANK_POWER, _HIGHEST_FIRST_RANK)
        return [0 if self._dense else int(np.searchsorted(RANKS, wanted))]

    def _boxes(self, tail_exponent: float, count: int) -> Box:
        low, high = super()._boxes(tail_exponent, count)
        if self._turn is not None:  # A price may grow either way along such an axis.
            high = np.maximum(-low, high)
            low = -high
        if self._turn is None or not self._dense:
            low, high = (end * (1 + _UNEVEN * np.arange(self._assets) / self._assets) for end in (low, high))
        return Box(low + np.minimum(self._reach.low, 0), high + np.maximum(self._reach.high, 0))

    def _coarse_share(self) -> float:
        return _COARSE_SHARE

    @property
    def _width(self) -> float:
        if self._few:
            return _WIDTH_OF_FEW
        # Where a boundary may run along the nodes, only the number of dates averages its errors.
        return _WIDTH_OF_MANY if self._turn is not None else max(self._rights**-0.25, _WIDTH_OF_MANY)

    @property
    def _rights(self) -> int:
        return max(int(np.sum(self._leg.right.allowed & self._leg.live)), 1)

    def _longest_step(self) -> float:
        """Of the coarser grid, for the sake of the kinks."""
        rounded, sharp = _OPTION_ERRORS if self._leg.right.amounts is None else _NOTE_ERRORS
        if not self._dense:
            return (self._accuracy / sharp) ** 0.5
        return (self._accuracy / (rounded * max(self._rights * self._width**4, 1))) ** 0.25

    def _shape(self, settings: Settings, way: tuple[int, bool], level: int) -> Shape:
        box = self._boxes(settings.tail_exponent, way[0])
        # A value that grows jumps where the box wraps round, and a train's shifted grids feel that ring.
        jump = np.exp(np.max(self._law.scale * box.high[0])) if self._grows and level else 1.0
        modes = max(self._resolving(settings, way, jump), box.length[0].max() / self._longest_step() / 2)
        size = 2 * self._refined(modes, settings)
        return Shape(*way, _fast_size(round_up(size) if self._few else size) // 2, RANKS[level])

    def _shapes(self, settings: Settings, level: int) -> tuple[Shape, Shape]:
        fine = self._shape(settings, self._way, level)
        size = _fast_size(_COARSE_SHARE * (2 * fine.modes + 1), -2)
        return fine, fine._replace(modes=size // 2, rank=RANKS[max(level - _LEVELS_APART, min(level, 1))])

    def cost(self, settings: Settings, level: int, outline: Outline) -> Cost:
        cost, coarse = super().cost(settings, level, outline), self._shapes(settings, level)[1]
        shifts = len(sides(coarse.rank, self._jumps))
        return cost._replace(work=cost.work + shifts * self._cost(coarse, outline).work)

    def _step_rank(self, rank: int) -> int:
        return 1 if self._turn is not None else max(round(_STEP_RANK * rank), _LEAST_STEP_RANK)

    def remembered(self, settings: Settings, level: int) -> float:
        _, _, modes, rank = self._shapes(settings, level)[0]
        size = 2 * modes + 1
        each = 3 * self._assets * size * rank**2 if rank else len(self._leg.start) * size**self._assets
        return 8.0 * len(self._leg.times) * each

    def _cost(self, shape: Shape, outline: Outline) -> Cost:
        assets, size, rank, layers = self._assets, 2 * shape.modes + 1, shape.rank, len(self._leg.start)
        regions, moving = self._leg.lower.shape[1], len({move.region for move in self._leg.moves})
        rule = PASS * (assets + regions) + 2 * moving * layers
        value, matrices = 0 if self._law.probe is None else VALUE, bool(rank or shape.epochs > 1 or self._by_quadrature)
        date = DATE + matrices * assets * size**2 * EXPONENTIAL
        if rank:
            inner, columns = self._step_rank(rank), _COLUMNS * rank * layers
            nodes = assets * rank * size * columns
            date += (
                nodes * (rule + 4 * size + 8 * columns + TERM * inner * (2 * rank + inner + PASS)) + 2 * SITE * assets
            )
            memory = 16.0 * (nodes / assets * (assets + regions + 4 * inner) + 4 * assets * size * rank**2)
        else:
            nodes = layers * size**assets
            date += nodes * (_NODE + rule + 2 * assets * size * (1 if self._by_quadrature else 0.2 * matrices))
            date += size**assets * value * (0.5 if shape.epochs > 1 else 0.2)
            memory = 8.0 * size**assets * (layers * _ARRAYS + assets * (1 + 2 * bool(value)))
        memory += 48.0 * matrices * assets * size**2
        return Cost(rank, size, memory, (len(self._elapsed) + 0.5) * date, len(self._elapsed) * nodes, layers)

    def twins(self, settings: Settings, level: int, seed: int) -> Twins:
        boxes = self._boxes(settings.tail_exponent, self._way[0])
        order = self._order if self._turn is None else np.arange(self._assets)

        def layout(shape: Shape, blur: float) -> ValueLayout:
            fields: dict[str, Any] = {"width": np.float64(self._width)}
            if shape.rank:
                fields = {"order": order, "columns": _columns(self._law.corr[order][:, order], shape.rank, seed)}
            if shape.rank and self._turn is None:
                fields["step"] = self._layout(boxes, shape._replace(rank=self._step_rank(shape.rank)), blur, seed)
            common = boxes, self._fade(shape), shape.rank, False, self._grows
            return ValueLayout(*common, turn=self._turn, jumps=self._jumps, **fields)

        return Twins(*map(layout, self._shapes(settings, level), (1, 2)))


def _fast_size(size: float, step: int = 2) -> int:
    """The first odd size from this one on, by such steps, that has only small factors."""
    found = max(int(size), _FEWEST_NODES - 4 * (step < 0)) | 1
    while pow(3 * 5 * 7 * 11 * 13, found.bit_length(), found):
        found += step
    return found


@functools.cache
def _rotation(assets: int) -> np.ndarray:
    """One with no pattern, so that the edge of the exercise region seldom runs along the nodes."""
    return np.linalg.qr(np.random.default_rng(3).standard_normal((assets, assets)))[0]


def _columns(corr: np.ndarray, rank: int, seed: int) -> np.ndarray:
    """Draws from a normal law somewhat wider than the model's, spread evenly along each of its components."""
    from scipy.special import ndtri

    rng, shape = np.random.default_rng([seed, rank]), (_SETS, len(corr), math.ceil(_COLUMNS * rank))
    values, vectors = np.linalg.eigh(corr)
    normals = ndtri((rng.random(shape).argsort(axis=2) + 0.5) / shape[2])
    return _SPREAD * (vectors * np.sqrt(np.maximum(values, 0))) @ normals
