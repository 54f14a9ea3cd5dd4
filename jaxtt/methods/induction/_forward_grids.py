"""Chooses the boxes, the frequencies and the rank of a forward sweep, and whether its densities are arrays or trains.

Only speed rests on these first guesses: the scheme measures the error of whatever is chosen. The coarse pass is that
measure, so its shares of the frequencies and of the rank do enter the estimate.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import round_up
from ..._core.lanes import is_in_crowd
from ..._core.limits import Cost, Limits
from ...payoffs._expansion import Outline
from ...payoffs._schedule import Average
from .._base import EXPONENTIAL
from .._common._factors import order_assets, singular_values
from .._common._planner import Settings
from .._common._series import FILTER_MIDDLE, FILTER_WIDTH, Box, spectral_filter
from ._dates import Dates
from ._error import lag
from ._grid import EPOCHS, Grid, Grids, epoch_of
from ._operators import gauss_points
from ._seeded import density_draws, fresh_count
from ._truncation import Truncation

#: The rank at each level. The coarser train has the one two levels down.
RANKS = (0, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512)
LOWEST_LEVEL = 5
# A price's error is about this share of the first singular value of φ that the train drops, and for the windows' own
# rank this much more, which falls by this factor for each unit of rank. Both are fitted to notes on real stocks.
_RANK_ERROR, _WINDOW_ERROR, _WINDOW_RATIO = 0.03, 5e-3, 0.58

# The grid.
# The coarser grid's error is about this share of |φ| / u at its top frequency. For cash it is the second share, and
# falls with the step's part of the time so far, as the paths near a level thin out.
_GRID_ERROR, _CASH_GRID_ERROR, _ROUGHEST = 0.1, 0.06, 0.05
_COARSE_OF_FEW, _COARSE_OF_MANY, _FEW = 0.65, 0.82, 2  # Its share of the frequencies, on few axes and on more.
_STEP_OF_FEW, _STEP_OF_MANY = 1.4, 1.15
_AMPLE_MODES = {1: 48, 2: 32, 3: 20}  # By the number of axes. They do for nearly every quarterly note.
_FEWEST_MODES, _FEWEST_FILTERED_MODES = 8, 40
#: φ falls slowly if a hundredth of the error takes this many times the bandwidth. Then the series is filtered, which
#: gains about the second factor in accuracy.
_SLOW, _FILTERED_ACCURACY = 2.5, 30
_RARE_STEP = 4  # A step this many times shorter than the median is left to the search.
_EARLY_EXPONENT = 2.0  # Boxes before the last are this much deeper, since their tails add up.
_GRID_RESERVE = 4  # The first guess stays this many times below the limit on the grid.

# The cross.
#: The regulariser's variance, as a share of the accuracy, and its limits.
_REGULARISER_SHARE, _REGULARISERS = 0.01, (1e-9, 1e-6)

# For `cost`: operations on a number that is only moved, on a term of a complex product, on a point of an FFT for each
# of its levels, on a value of ψ that is not quadratic, and on a date whatever its size.
PASS, TERM, _BUTTERFLY, VALUE, DATE = 40.0, 8.0, 40.0, 2500.0, 2e6
SITE = 1e7
_DENSE_ARRAYS, _SITE_ARRAYS = 12, 10  # Alive at once.
_HOPELESS_AXES = 40  # An array with so many axes passes any limit, and one with hundreds would overflow a float.


def volume_of(size: int, axes: int) -> float:
    """The numbers in a dense array."""
    return float(size) ** min(axes, _HOPELESS_AXES)


class Shape(NamedTuple):
    """All that a grid's cost depends on. `single` is as in the `Settings`."""

    epochs: int
    by_fft: bool
    modes: int
    rank: int
    single: bool = False


class ForwardGrids:
    """Attributes:
    level: the first guess at the level of its rank; 0 if it is dense.
    bears_single: whether the round-off of single precision would be far below the tolerance.
    """

    bears_single = _is_ample = False

    def __init__(
        self,
        dates: Dates,
        law: Truncation,
        grows: bool,
        first: Settings,
        accuracy: float,
        limits: Limits,
        outline: Outline,
    ) -> None:
        self._dates, self._schedule, self._law, self._grows, self._accuracy = (
            dates,
            dates.schedule,
            law,
            grows,
            accuracy,
        )
        self._limits, self._averages, self._first_exponent = (
            limits,
            isinstance(dates.schedule, Average),
            first.tail_exponent,
        )
        self._assets, self._few = len(law.scale), len(law.scale) <= _FEW
        spacing = dates.spacing(own=False)
        self._elapsed, sharpness = spacing.elapsed[spacing.live], spacing.sharpness[spacing.live]
        self._is_graded = dates.schedule.has_spans
        least = 0 if self._is_graded and not law.is_layered else np.median(sharpness) / _RARE_STEP
        self._sharpness = np.append(sharpness[0], np.maximum(sharpness[1:], least))
        finest = float(self._sharpness.min())
        slow = law.bandwidth(accuracy / 100, finest).max() > _SLOW * law.bandwidth(accuracy, finest).max()
        # Where a map smooths the later dates' view of the first ones, a filtered series need not resolve those.
        self._filtered = slow or (self._averages and law.probe is not None)
        if self._filtered and self._averages:
            self._sharpness = np.full(len(sharpness), sharpness[-1])
        self._boxes = functools.cache(self._boxes)  # type: ignore[method-assign]
        self._resolving = functools.cache(self._resolving)  # type: ignore[method-assign]

        self._by_quadrature = 0.0 if self._averages else float(np.mean(dates.restarts[spacing.live]))
        ways = self._ways()
        if (
            len(ways) > 1
            and not self._is_graded
            and (
                len(self._elapsed) == 1
                or (law.probe is not None and self._sharpness[0] >= np.median(self._sharpness) / 2)
            )
        ):
            del ways[1]  # Tails with jumps hardly narrow, and take long to find.
        candidates = [(way, level) for way in ways for level in self._levels()]
        self._way, self.level = min(candidates, key=lambda each: self._rating(first, outline, *each))

    def shared(self) -> "ForwardGrids":
        """Itself. In a crowd a dense grid then starts from a size that does for most contracts, if limits are loose."""
        self._is_ample = is_in_crowd() and not self._law.is_layered and self._limits.work > Limits().work
        return self

    def _ways(self) -> list[tuple[int, bool]]:
        """The counts of boxes to choose from, and whether by FFT. Only very many dates repay both at once."""
        by_fft = [(1, True)] + [(EPOCHS, True)] * self._is_graded
        return [(1, False), (EPOCHS, False)] + by_fft * (not self._averages and self._by_quadrature < 1)

    def _levels(self) -> list[int]:
        return [0] * (self._assets <= _FEW + 2) + ([] if self._few else [self._first_level()])

    def _rating(self, settings: Settings, outline: Outline, way: tuple[int, bool], level: int) -> tuple[bool, float]:
        cost = self._cost(self._shape(settings, way, level), outline)
        return cost.memory > self._limits.memory, cost.work

    def _first_level(self) -> int:
        dropped = singular_values(self._law.corr[self._order][:, self._order], RANKS[-7] + 1)
        errors = _RANK_ERROR * dropped + _WINDOW_ERROR * _WINDOW_RATIO ** np.arange(len(dropped))
        enough = (level for level in range(LOWEST_LEVEL, len(RANKS) - 6) if errors[RANKS[level - 2]] < self._accuracy)
        return next(enough, len(RANKS) - 6)

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return order_assets(self._law.corr)

    def _boxes(self, tail_exponent: float, count: int) -> Box:
        """Boxes before the first date's are there for a plan, whose dates draw nearer."""
        law, lead = self._law, lag(self._averages, self._law.drift, self._law.scale)
        earliest = epoch_of(self._elapsed[:1], count)[0]

        @functools.cache
        def box(epoch: int) -> Box:
            low, high = law.box(
                tail_exponent + _EARLY_EXPONENT * bool(epoch) + math.log(max(epoch, 1)), self._grows, 0.5**epoch
            )
            return Box(low, high + 0.5**epoch * lead)

        last = count if law.probe is None else earliest + 1
        return Box(*map(np.array, zip(*(box(min(epoch, last)) for epoch in range(count)), strict=True)))

    def _coarse_share(self) -> float:
        return _COARSE_OF_FEW if self._few or self._filtered else _COARSE_OF_MANY

    def _resolving(self, tail_exponent: float, way: tuple[int, bool], gain: float = 1.0) -> float:
        """The modes with which the coarser grid resolves the steps, if what it misses counts `gain` times."""
        lengths, epochs = self._boxes(tail_exponent, way[0]).length, epoch_of(self._elapsed, way[0])
        pays = self._schedule.cash is not None
        shares = _CASH_GRID_ERROR * self._sharpness / self._elapsed if pays else np.full(len(epochs), _GRID_ERROR)

        def bandwidth(dates: np.ndarray) -> np.ndarray:
            accuracy = self._accuracy * (_FILTERED_ACCURACY if self._filtered else 1) / (gain * shares[dates].max())
            return self._law.bandwidth(min(accuracy, _ROUGHEST), float(self._sharpness[dates].min()))

        turns = max(np.max(bandwidth(epochs == epoch) * lengths[epoch]) for epoch in np.unique(epochs))
        modes = turns / (2 * np.pi) / (FILTER_MIDDLE - FILTER_WIDTH if self._filtered else 1)
        return max(modes, _FEWEST_FILTERED_MODES if self._filtered else _FEWEST_MODES)

    def _refined(self, coarse: float, fewest: int, settings: Settings) -> float:
        """The finer grid's modes, from the first guess at the coarser's."""
        modes = min(max(coarse / self._coarse_share(), fewest), self._limits.grid / 2 / _GRID_RESERVE)
        return modes * (_STEP_OF_FEW if self._few or self._filtered else _STEP_OF_MANY) ** settings.grid

    def _shape(self, settings: Settings, way: tuple[int, bool], level: int) -> Shape:
        fewest = _AMPLE_MODES.get(self._assets, 0) if self._is_ample and not level else 0
        modes = self._refined(self._resolving(settings.tail_exponent, way), fewest, settings)
        # Few sizes mean few compilations, but each step costs much where there are many axes.
        unit = 1 << max(int(modes).bit_length() - 4, 0)
        whole = round_up(modes) - way[1] if self._few else unit * math.ceil(modes / unit)
        return Shape(*way, whole, RANKS[level])

    def _shapes(self, settings: Settings, level: int) -> tuple[Shape, Shape]:
        fine = self._shape(settings, self._way, level)
        return fine, fine._replace(modes=int(self._coarse_share() * fine.modes), rank=RANKS[max(level - 2, 0)])

    def cost(self, settings: Settings, level: int, outline: Outline) -> Cost:
        fine, coarse = (self._cost(shape, outline) for shape in self._shapes(settings, level))
        return fine._replace(work=fine.work + coarse.work, evaluations=fine.evaluations + coarse.evaluations)

    @property
    def staggers(self) -> bool:
        """As in `ValueGrid`."""
        return False

    def steps_for_derivatives(self, with_series: bool) -> int:
        """How many steps of the grid above the first guess a derivative is expected to need, or gammas on smiles."""
        return 1

    def holds_series(self, settings: Settings) -> bool:
        """Whether its gammas on smiles can be taken `BY_SERIES`, within the limits."""
        return False

    def series_memory(self, settings: Settings) -> float:
        """That of a Taylor series in the spots. A density carries none."""
        return 0.0

    def remembered(self, settings: Settings, level: int) -> float:
        _, _, modes, rank, _ = self._shapes(settings, level)[0]
        size = 2 * modes + 1
        each = 2 * 16.0 * self._assets * size * rank**2 if rank else 8.0 * volume_of(size, self._assets)
        return len(self._schedule.times) * len({move.target for move in self._schedule.moves}) * each

    def _cost(self, shape: Shape, outline: Outline) -> Cost:
        assets, size, rank, products = self._assets, 2 * shape.modes + 1, shape.rank, outline.products
        moved = [
            move for move in self._schedule.moves if move.region is not None or shape.epochs > 1 or self._by_quadrature
        ]
        states, value = len({move.target for move in self._schedule.moves}), 0 if self._law.probe is None else VALUE
        # One operator: to make it, and on each coefficient that it takes.
        if shape.by_fft:
            making, each = 3 * size * EXPONENTIAL, 6 * _BUTTERFLY * math.log2(size)
            making += (shape.epochs - 1) / len(self._elapsed) * size**2 * 4 * PASS
        else:
            making, each = size**2 * (2 * EXPONENTIAL if self._averages else 4 * PASS), TERM * size + PASS
        making += self._by_quadrature * gauss_points(shape.modes) * size * (EXPONENTIAL + TERM * size)
        date = DATE + assets * making * len({move.region for move in moved})
        if rank:
            columns = rank + fresh_count(rank)
            numbers, entries = 1.0 * assets * size * rank**2, 1.0 * states * (assets - 2) * rank * size * columns
            date += len(moved) * numbers * each + SITE * states * (assets - 1)
            date += entries * (value + PASS * 10 + TERM * rank * (2 * len(self._schedule.moves) / states + 4))
            memory = 16.0 * (entries / (assets - 2) * (_SITE_ARRAYS + assets * bool(value)) + 4 * len(moved) * numbers)
        else:
            numbers = entries = volume_of(size, assets)
            date += len({move[1:] for move in moved}) * assets * numbers * each / (1 if shape.by_fft else 2)
            date += numbers * (states * 4 * PASS + value * (1 if shape.epochs > 1 else 0.4))
            memory = 8.0 * numbers * (states * _DENSE_ARRAYS * (1 + shape.by_fft) + 4 * assets * bool(value))
        points = 16 * shape.modes if outline.oscillates else 1
        ending = products * (TERM * numbers + assets * size * (EXPONENTIAL + TERM * points))
        ending += assets * points * (products + size) * 2 * EXPONENTIAL
        memory += 0 if shape.by_fft and shape.epochs == 1 and not self._by_quadrature else 64.0 * assets * size**2
        strikes = self._schedule.expanded.option.strike.size if self._schedule.expanded else 0
        memory += 64.0 * products * (numbers / (rank * assets or size) + strikes)  # Each strike weighs all products.
        dates = len(self._elapsed) + bool(rank)
        return Cost(rank, size, memory, dates * date + ending, int(dates * entries), products)

    def grids(self, settings: Settings, level: int, seed: int) -> Grids:
        boxes, shapes = self._boxes(settings.tail_exponent, self._way[0]), self._shapes(settings, level)
        return Grids(
            *(
                self._density_grid(boxes, shape, regularisation, seed)
                for regularisation, shape in enumerate(shapes, start=1)
            )
        )

    def _spectral_filter(self, shape: Shape) -> np.ndarray:
        return spectral_filter(shape.modes, xp=np) if self._filtered else np.ones(2 * shape.modes + 1)

    def _density_grid(self, boxes: Box, shape: Shape, regularisation: float, seed: int) -> Grid:
        """A coarse train adds `regularisation` times the fine one's regularising variance, so that its bias shows."""
        common = boxes, self._spectral_filter(shape), shape.rank, shape.by_fft, self._grows
        if not shape.rank:
            return Grid(*common)
        fresh, matrix = density_draws(self._assets, shape.modes, shape.rank, seed)
        return Grid(
            *common,
            self._order,
            fresh,
            regularisation * float(np.clip(_REGULARISER_SHARE * self._accuracy, *_REGULARISERS)) * matrix,
        )
