"""Chooses the axes, the nodes and the rank of a backward sweep.

Only speed rests on the first guesses. `_SIZES` and `_LEVELS_APART` set the coarse pass, and so the error estimate.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.limits import Cost, Limits
from ...payoffs._expansion import Outline
from ...payoffs._schedule import Average, Schedule
from .._base import EXPONENTIAL
from .._common._planner import Settings
from .._common._series import Box
from ._dates import Dates
from ._error import short_steps, single_round_off
from ._flattening import Flattening
from ._forward_grids import DATE, PASS, RANKS, SITE, TERM, VALUE, ForwardGrids, Shape, volume_of
from ._grid import EPOCHS, MARGIN, Grids, ValueGrid, shifts
from ._seeded import COLUMNS, rotation, value_columns
from ._sweep import segment_length
from ._truncation import NormalTruncation, Truncation
from ._wiring import Blocks, links_of

MOST_DENSE = 4  # Axes.
#: The nodes on an axis. Each size has only small factors, and is a seventh above the last. A coarse grid is two sizes
#: down. Most grids take only every other size, so that all notes on as many assets share a few kernels.
_SIZES: tuple[int, ...] = (10, 12, 14, 16, 18, 20, 24, 28, 32, 36, 42)
_SIZES += tuple(size << 2 * n for n in range(9) for size in (48, 56, 64, 72, 84, 96, 112, 128, 144, 168))
_NEAREST = 0.93  # Where every size is taken, the first guess is the nearest one, and not the next above.
_FEWEST_NODES, _FEWEST_SHARED = 16, {3: 36, 4: 24}  # The latter by the number of axes.
_AMPLE_NODES = 64  # On up to three axes. They do for the gradient of a note too.
_DEEPER = 0.9  # A value's tail exponent is this much above a density's: its nodes are set by its kinks.
# The widths over which kinks are rounded. On more axes their errors average out along the boundary, and less will do.
_WIDTH_OF_FEW, _WIDTH_OF_MANY = 1.0, 0.42
#: A note's value bends sharply near its call, which a wide kernel would turn into a bias.
_WIDTH_OF_NOTES, _LEAST_WIDTH = 0.75, 0.3
_WIDTH_OF_BENDS = 0.7  # For gammas: below this the nodes' place shows in them, and above it the bias.
# At a step of h deviations, the relative error is about the first figure times (width·h)⁴ for each date with a right;
# on a train, whose kinks are sharp, the second times h². They are fitted to options, and to notes.
_OPTION_ERRORS, _NOTE_ERRORS = (0.2, 0.03), (0.005, 2e-3)
_SHORT_SHARE = 0.5  # Of the accuracy, for the error of short steps.
_COARSE_SHARE = 0.76
_LEAST_FLATTENED = 3  # Axes. On fewer, the nodes that flattening would save cost next to nothing.
_FLATTENED_NODES = 1.25  # It shortens the last box more than those on whose dates a right is most often taken.
#: From so many nodes on, single precision saves up to half the time. Its round-off may take this share of the accuracy.
_LEAST_SINGLE_NODES, _SINGLE_SHARE = 2.5e5, 0.1
#: On so few axes, nodes cost less than the kernels of another attempt do. So derivatives start this many steps up.
_CHEAP_STEPS = {1: 4, 2: 2}
#: A derivative feels the edge of a call on its first dates, whose boxes flattening does not shorten. On three axes a
#: gradient takes about so many nodes over the fourth root of the accuracy, and gammas on smiles so many.
_GRADIENT_NODES, _SERIES_NODES = 6.0, 8.0
_UNEVEN = 0.15  # The boxes' lengths differ by up to this share, so that no ridge S_i = S_j runs along the nodes.
_COPULA_RIDGE = 0.05  # The checks' correlations shrink by this share, so that every grid resolves their weights.
LEAST_SCALE = 0.01  # An asset that moves less is left to a density, which can decide its levels exactly.

# A train's rank is about the first figure, times the root of the axes, over this power of the accuracy.
_RANK, _RANK_POWER, _HIGHEST_FIRST_RANK = 2.0, 0.3, 64
_LEVELS_APART, _STEP_RANK, _LEAST_STEP_RANK = 3, 0.4, 5  # The two passes' ranks; φ's as a share of the value's.

_NODE, _ARRAYS = 600.0, 10  # For `cost`: operations on a node of a state, and how many copies of a block are alive.
#: The error estimate rests on these. On so few axes nothing averages the error where a choice or a cut meets another
#: edge, and it settles only on this many times more nodes.
_RULE_NODES = {1: 4.0, 2: 1.3}
_CUT = 500.0  # The operations on a node for a cut, or for a choice.
_SERIES_ARRAYS = 6  # The same for each term of a series in the spots, with those of the coarse pass beside it.


class BackwardGrids(ForwardGrids):
    """`size` is the contract's. Any `reach` gives the range of the starts at which it is read, on a grid's axes."""

    def __init__(
        self,
        dates: Dates,
        law: Truncation,
        grows: bool,
        first: Settings,
        accuracy: float,
        limits: Limits,
        size: float,
        reach: Callable[[ValueGrid], Box] | None,
        dense: bool,
    ) -> None:
        schedule, assets, self._dense, self._size = dates.schedule, len(law.scale), dense, size
        self._is_option, self._rotation = schedule.right is not None and schedule.right.amounts is None, None
        self._jumps = self._is_option and (
            not schedule.ending.option.offers("_margin") or schedule.ending.option._jumps
        )
        if assets > 1 and isinstance(law, NormalTruncation) and law.is_linear and self._is_option:
            self._rotation = rotation(assets) if dense else np.eye(assets)
            law = NormalTruncation(law.law.whitened(self._rotation))
        asked = reach is not None
        is_normal = dense and not (law.is_linear or law.probe is not None or asked)
        self._by_scores = is_normal and (law.drops or not (self._is_option or grows))
        self._drops = law.drops
        law = law.driver if self._by_scores else law  # type: ignore[attr-defined]
        self._reach = Box(np.zeros(assets), np.zeros(assets))
        if reach is not None:
            unit = Box(-np.ones((1, assets)), np.ones((1, assets)))
            self._reach = reach(ValueGrid(unit, np.ones(_FEWEST_NODES - 1), 0, False, grows, rotation=self._rotation))
        self._steps = dates.spacing(own=True)
        rows = np.flatnonzero(dates.spacing(own=False).live)
        self._blocks, self._calls, self._alive = Blocks.whole(schedule), len(rows), 1
        if dense and not self._is_option and schedule.choices is None and len(rows):
            links = links_of(schedule, schedule.start, rows)
            self._blocks, self._calls, self._alive = (
                Blocks.padded(schedule, links),
                sum(map(len, links)),
                max(map(len, links)),
            )
        is_bounded = not (self._is_option or grows or asked) and law.probe is None
        self._flattens = dense and is_bounded and not schedule.needs_nodes and assets >= _LEAST_FLATTENED
        self.bears_single = dense and is_bounded and single_round_off(len(rows)) < _SINGLE_SHARE * accuracy
        self._first_size = functools.cache(self._first_size)  # type: ignore[method-assign]
        self._lengths = functools.cache(self._lengths)  # type: ignore[method-assign]
        self._flattening = functools.cache(self._flattening)  # type: ignore[method-assign]
        super().__init__(dates, law, grows, first, accuracy, limits, Outline(1))

    @classmethod
    def best(cls, dates: Dates, law: Truncation, grows: bool, first: Settings, *rest: Any) -> "BackwardGrids":
        """Dense where the limits allow: its error falls faster, and it has all the derivatives."""
        make = functools.partial(cls, dates, law, grows, first, *rest)
        if len(law.scale) <= MOST_DENSE:
            dense = make(True)  # type: ignore[call-arg]
            if (
                dense._few
                or dates.schedule.needs_nodes
                or not dense.cost(first, 0, Outline(1)).passes(dense._limits, 0)
            ):
                return dense
        return make(False)  # type: ignore[call-arg]

    @staticmethod
    def is_rival(schedule: Any, law: Truncation) -> bool:
        """Whether a schedule with no right might be cheaper backward.

        On more assets a density's train wins, and on fewer its array. On smiles those must compile the tables'
        quadratures, and their gammas take a sweep for each pair of assets.
        """
        fewest = MOST_DENSE - 1 - schedule.has_spans if law.is_linear else 1
        most = MOST_DENSE - law.is_linear
        if isinstance(schedule, Average) or not fewest <= len(law.scale) <= most or law.probe is not None:
            return False
        return law.scale.min() >= LEAST_SCALE and BackwardGrids.can_hold(schedule)

    @staticmethod
    def can_hold(schedule: Schedule) -> bool:
        """Whether a dense value can follow a schedule that has no right, and needs no nodes."""
        if len(set(schedule.moves)) < len(schedule.moves) or (schedule.cash and schedule.cash.slots is not None):
            return False
        ending = schedule.ending
        return ending is None or (ending.holding.size == 1 and ending.option.offers("_given_others"))

    def shared(self) -> ForwardGrids:
        if super().shared()._is_ample:
            self._first_size.cache_clear()  # type: ignore[attr-defined]
        return self

    def _ways(self) -> list[tuple[int, bool]]:
        is_shared = self._assets > 2 or self._dates.transition.tables is not None
        return (
            [(EPOCHS, False)]
            if is_shared and self._law.probe is None and not self._is_option
            else [(1, False), (EPOCHS, False)]
        )

    def _levels(self) -> list[int]:
        wanted = min(_RANK * self._assets**0.5 * self._accuracy**-_RANK_POWER, _HIGHEST_FIRST_RANK)
        return [0 if self._dense else int(np.searchsorted(RANKS, wanted))]

    def _boxes(self, tail_exponent: float, count: int) -> Box:
        low, high = super()._boxes(tail_exponent + _DEEPER * (not self._is_option), count)
        if self._rotation is not None:  # A price may grow either way along such an axis.
            high = np.maximum(-low, high)
            low = -high
        if not self._dense or (self._is_option and self._rotation is None):
            low, high = (end * (1 + _UNEVEN * np.arange(self._assets) / self._assets) for end in (low, high))
        return Box(low + np.minimum(self._reach.low, 0), high + np.maximum(self._reach.high, 0))

    @property
    def _width(self) -> float:
        if self._few:
            return _WIDTH_OF_FEW
        # Where a boundary may run along the nodes, only the number of dates averages its errors.
        if not self._is_option:
            return max(_WIDTH_OF_NOTES * self._rights**-0.25, _LEAST_WIDTH)
        return _WIDTH_OF_MANY if self._rotation is not None else max(self._rights**-0.25, _WIDTH_OF_MANY)

    @property
    def staggers(self) -> bool:
        return self._dense and not self._few and self._rotation is None and self._dates.schedule.chooses is not None

    @property
    def _rights(self) -> int:
        schedule = self._dates.schedule
        return 1 if schedule.chooses is None else max(int(np.sum(schedule.chooses & schedule.live)), 1)

    def _longest_step(self) -> float:
        """Of the coarse grid, for the sake of the kinks."""
        rounded, sharp = _OPTION_ERRORS if self._is_option else _NOTE_ERRORS
        if not self._dense:
            return (self._accuracy / sharp) ** 0.5
        return (self._accuracy / (rounded * max(self._rights * self._width**4, 1))) ** 0.25

    @property
    def _stride(self) -> int:
        """Through the sizes."""
        is_shared = self._assets < MOST_DENSE or self.is_rival_of_a_train
        return 2 if self._few or (self._dense and is_shared and not self._is_option) else 1

    @property
    def is_rival_of_a_train(self) -> bool:
        """Whether it was chosen on the most axes only because all such notes can share its kernels."""
        schedule = self._dates.schedule
        return self._assets == MOST_DENSE and schedule.right is None and not schedule.needs_nodes

    def _lengths(self, way: tuple[int, bool]) -> np.ndarray:
        """Those of the first guess's boxes without their margins, (dates, d)."""
        box, flattening = (
            self._boxes(self._first_exponent, way[0]),
            self._flattening(self._first_exponent, 0, False, False),
        )
        grid = self._grid(box, Shape(*way, _FEWEST_NODES // 2 - 1, 0), flattening=flattening)
        return self._dates.boxes(grid).length * (1 - MARGIN / grid.size)

    def _flattening(self, tail_exponent: float, steps: int, is_coarse: bool, damps: bool) -> Flattening | None:
        if not self._flattens:
            return None
        return Flattening.of(self._dates.last_quantiles(), tail_exponent + _DEEPER, steps, is_coarse, damps)

    def _for_kinks(self, way: tuple[int, bool], is_train: bool) -> int:
        """The number of the first guess among the sizes, if no step is short."""
        box, nodes = self._boxes(self._first_exponent, way[0]), self._lengths(way)[-1].max() / self._longest_step()
        nodes *= _FLATTENED_NODES if self._flattens and self._dates.schedule.right is not None else 1
        nodes *= _RULE_NODES.get(self._assets, 1) if self._dates.schedule.needs_nodes else 1
        if self._is_option or is_train or self._law.probe is not None:
            # A value that grows jumps where the box wraps round, and a train's shifted grids feel that ring.
            jump = np.exp(np.max(self._law.scale * box.high[0])) if self._grows and is_train else 1.0
            nodes = max(nodes, 2 * self._resolving(self._first_exponent, way, jump))
        fewest = _FEWEST_SHARED[self._assets] if self._stride > 1 and not self._few else _FEWEST_NODES
        ample = _AMPLE_NODES if self._is_ample and self._dense and self._assets < MOST_DENSE else 0
        nodes = min(max(nodes / _COARSE_SHARE, fewest, ample), self._limits.grid / 4)
        numbers = range(_SIZES.index(fewest), len(_SIZES), self._stride)
        least = nodes * (_NEAREST if self._stride == 1 or self.is_rival_of_a_train else 1)
        return next((number for number in numbers if _SIZES[number] >= least), numbers[-1])

    def _first_size(self, way: tuple[int, bool], is_train: bool) -> int:
        """The same, large enough for the shortest step too."""
        first = self._for_kinks(way, is_train)
        if self._law.probe is not None:
            return first

        def resolves(number: int) -> bool:
            size = _SIZES[number]
            spacing = self._lengths(way) / (size - MARGIN)
            error = short_steps(
                self._dates,
                self._steps,
                spacing,
                -((np.pi / spacing) ** 2) / 2,
                self._law.scale,
                self._jumps,
                self._size,
            )
            return error < _SHORT_SHARE * self._accuracy or 4 * size > self._limits.grid

        numbers = range(first, len(_SIZES), self._stride)
        return next(filter(resolves, numbers), numbers[-1])

    def steps_for_derivatives(self, with_series: bool) -> int:
        """A flattened grid on three axes needs a least size. Others on many need one more than the kinks of a price
        do, which short steps may have asked for already."""
        if self._assets in _CHEAP_STEPS:
            return _CHEAP_STEPS[self._assets]
        arguments = self._way, False
        if self.is_rival_of_a_train:
            return 0
        if self._flattens and self._assets < MOST_DENSE:
            nodes = (_SERIES_NODES if with_series else _GRADIENT_NODES) * self._accuracy**-0.25
            sizes = _SIZES[self._first_size(*arguments) :: self._stride]
            return int(np.searchsorted(sizes, nodes))
        return int(self._first_size(*arguments) == self._for_kinks(*arguments))

    def holds_series(self, settings: Settings) -> bool:
        if not self._dense or self._assets == 1 or self._dates.schedule.choices is not None:
            return False
        return not self._limits.passed(memory=self.series_memory(settings))

    def series_memory(self, settings: Settings) -> float:
        arrays = math.comb(self._assets + 2, 2) * (_SERIES_ARRAYS + 2 * self._alive)
        return arrays * self._block_bytes(self._shapes(settings, 0)[0])

    def _block_bytes(self, shape: Shape) -> float:
        return self._dtype(shape).itemsize * self._blocks.width * volume_of(2 * shape.modes + 2, self._assets)

    def _number(self, settings: Settings, way: tuple[int, bool], level: int) -> int:
        first = self._first_size(way, level > 0)
        lowest = _SIZES.index(_FEWEST_SHARED[MOST_DENSE]) if self.is_rival_of_a_train else 3
        return min(max(first + self._stride * settings.grid, lowest), len(_SIZES) - 1)

    def _shape(self, settings: Settings, way: tuple[int, bool], level: int) -> Shape:
        return Shape(*way, _SIZES[self._number(settings, way, level)] // 2 - 1, RANKS[level], settings.single)

    def _dtype(self, shape: Shape) -> np.dtype:
        is_large = volume_of(2 * shape.modes + 2, self._assets) >= _LEAST_SINGLE_NODES or self.is_rival_of_a_train
        return np.dtype(np.float32 if shape.single and is_large and self.bears_single else np.float64)

    def _shapes(self, settings: Settings, level: int) -> tuple[Shape, Shape]:
        fine, size = self._shape(settings, self._way, level), _SIZES[self._number(settings, self._way, level) - 2]
        return fine, fine._replace(modes=size // 2 - 1, rank=RANKS[max(level - _LEVELS_APART, min(level, 1))])

    def cost(self, settings: Settings, level: int, outline: Outline) -> Cost:
        cost, coarse = super().cost(settings, level, outline), self._shapes(settings, level)[1]
        return cost._replace(work=cost.work + len(shifts(coarse.rank, self._jumps)) * self._cost(coarse, outline).work)

    def _step_rank(self, rank: int) -> int:
        return 1 if self._rotation is not None else max(round(_STEP_RANK * rank), _LEAST_STEP_RANK)

    def remembered(self, settings: Settings, level: int) -> float:
        shape = self._shapes(settings, level)[0]
        if shape.rank:
            return 24.0 * self._calls * self._assets * (2 * shape.modes + 2) * shape.rank**2
        each = self._block_bytes(shape)
        length = segment_length(self._calls, each, self._alive)
        return (1 + self.staggers) * each * min(self._calls, 2 * length + self._alive * self._calls / length)

    def _cost(self, shape: Shape, outline: Outline) -> Cost:
        assets, size, rank, (states, inputs, regions) = self._assets, 2 * shape.modes + 2, shape.rank, self._blocks
        rule = PASS * (assets * self._is_option + regions) + 2 * regions * states * inputs
        rule += _node_work(self._dates.schedule, regions) / states
        value = 0 if self._law.probe is None else VALUE
        matrices = bool(rank or shape.epochs > 1 or self._dates.transition.tables is not None)
        call = 2 * DATE + matrices * assets * size**2 * EXPONENTIAL
        if rank:
            inner, columns = self._step_rank(rank), COLUMNS * rank * states
            nodes: float = assets * rank * size * columns
            call += (
                nodes * (rule + 4 * size + 8 * columns + TERM * inner * (2 * rank + inner + PASS)) + 2 * SITE * assets
            )
            memory = 16.0 * (nodes / assets * (assets + regions + 4 * inner) + 4 * assets * size * rank**2)
        else:
            volume, itemsize = volume_of(size, assets), self._dtype(shape).itemsize
            nodes = states * volume
            call += nodes * (_NODE + rule + 2 * assets * size * matrices) * itemsize / 8
            call += volume * value * (0.5 if shape.epochs > 1 else 0.2)
            arrays = states * (_ARRAYS + 2 * self._alive) + assets * (self._is_option + 2 * bool(value))
            memory = itemsize * volume * arrays
        memory += 48.0 * matrices * assets * size**2
        memory += 40.0 * self._calls * (not self._is_option) * (regions + 1) * states**2 * inputs
        return Cost(rank, size, memory, (self._calls + 0.5) * call, int(self._calls * nodes), states)

    def _grid(self, boxes: Box, shape: Shape, **fields: Any) -> ValueGrid:
        common = boxes, self._spectral_filter(shape), shape.rank, False, self._grows
        widens = shape.epochs > 1 and self._law.probe is None
        fields |= {"by_scores": self._by_scores, "jumps": self._jumps, "staggers": self.staggers}
        fields |= {"dtype": self._dtype(shape), "drops": self._drops}
        return ValueGrid(*common, rotation=self._rotation, widens=widens, phase=np.zeros(self._assets), **fields)

    def grids(self, settings: Settings, level: int, seed: int) -> Grids:
        boxes = self._boxes(settings.tail_exponent, self._way[0])
        order = self._order if self._rotation is None else np.arange(self._assets)

        unit = np.eye(self._assets)
        copula = np.linalg.inv(self._law.corr + _COPULA_RIDGE * (unit - self._law.corr)) - unit

        def grid(shape: Shape, is_coarse: bool) -> ValueGrid:
            if not shape.rank:
                bends = None if self._few or self._rotation is not None else np.maximum(self._width, _WIDTH_OF_BENDS)
                flattening = self._flattening(settings.tail_exponent, settings.grid, is_coarse, settings.differentiated)
                width = np.float64(self._width)
                return self._grid(boxes, shape, width=width, bends=bends, copula=copula, flattening=flattening)
            fields: dict[str, Any] = {
                "order": order,
                "columns": value_columns(self._law.corr[order][:, order], shape.rank, seed),
            }
            if self._rotation is None:
                step = shape._replace(rank=self._step_rank(shape.rank))
                fields["step"] = self._density_grid(boxes, step, 1 + is_coarse, seed)
            return self._grid(boxes, shape, **fields)

        return Grids(*map(grid, self._shapes(settings, level), (False, True)))


def _node_work(schedule: Any, regions: int) -> float:
    """On each node of a call, for its cuts and choices."""
    cuts = 0 if schedule.cuts is None else regions * schedule.cuts.levels.shape[2]
    return _CUT * (cuts + (0 if schedule.choices is None else schedule.choices.values.shape[1]))
