"""Where the nodes and the frequencies of a sweep are. Coordinates are in standard deviations at the last date."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np

from ..._core.arrays import AnyArray, namespace, rows_at
from ..._core.pytree import Pytree
from ..._core.tables import Table, crossing
from ...dynamics._variance import VarianceAxis
from ...tt._product import Nested
from .._common._series import Box
from ._flattening import Flattening

EPOCHS = 16  # Only speed rests on this: how many times a box may halve its time, going back from the last date.
#: At each end of a value's axis, this many nodes blend the two ends, so that its Fourier series sees no jump.
MARGIN = 2
#: Only speed rests on this. At this width Keys' kernel passes 3% of the second alias, which staggered grids both have.
_STAGGERED_WIDTH = 0.4


class Grid(Pytree):
    """The grid of a density: its Fourier coefficients on a box.

    Attributes:
        boxes: (epochs, d). Box e holds the paths until a share 2^-e of the time has passed.
        spectral_filter: a factor on each frequency at each step, (2·modes + 1,).
        rank: of a train; 0 for a dense array.
        by_fft: whether windows are applied by FFT, on the dates on which the box stays as it is.
        grows: whether right tails count with the weight S.
        order: the asset on each axis of a train.
        fresh: the columns that a cross adds to its pivots. Each field has a first axis, through which the dates cycle.
            The `index` counts from frequency 0. In even places it moves the pivot that `parent` names instead.
        regulariser: the covariance (d, d) of a faint normal step, which a train adds to the law's. Without it, a train
            of independent assets would have no room for the derivative in their correlation.
        variance: the nodes of a stochastic variance, if there is one.
    """

    boxes: Box
    spectral_filter: AnyArray
    rank: int = eqx.field(static=True)
    by_fft: bool = eqx.field(static=True)
    grows: bool = eqx.field(static=True)
    order: AnyArray = None
    fresh: Nested | None = None
    regulariser: AnyArray = None
    variance: VarianceAxis | None = None

    @property
    def modes(self) -> int:
        return len(self.spectral_filter) // 2

    @property
    def size(self) -> int:
        """The frequencies or the nodes on each axis."""
        return len(self.spectral_filter)

    @property
    def assets(self) -> int:
        return self.boxes.low.shape[1]

    @property
    def is_fixed(self) -> bool:
        return len(self.boxes.low) == 1

    def boxes_at(self, elapsed: AnyArray, scores: Table | None = None, within: Box | None = None) -> Box:
        """The box after each of these shares of the time, (dates, d).

        For a value, `scores` lead from a Brownian motion's box to the coordinates, and that is cut to lie `within`.
        """
        return rows_at(self.boxes, epoch_of(elapsed, len(self.boxes.low)))

    def shifted(self) -> tuple[Self, ...]:
        """Copies with other nodes, if its error depends on where they lie."""
        return ()

    def staggered(self) -> tuple[Self, ...]:
        """The grids over which a derivative is averaged: itself, or two copies half a cell apart on every axis.

        In their mean the first alias of each edge cancels, as in the phase shifts of Patterson and Orszag (1971).
        """
        return (self,)

    def on_nodes_of(self, coarse: "Grid") -> Self:
        """With its own rank, and the frequencies of a `coarse` grid."""
        padded = np.pad(coarse.spectral_filter, self.modes - coarse.modes)
        return dataclasses.replace(self, spectral_filter=padded)


class ValueGrid(Grid):
    """The grid of a value: evenly spaced nodes, one more than its Fourier series has terms.

    Attributes:
        rotation: if the axes are independent normals and not the assets, the rotation that follows Cholesky's factor.
        width, bends: over which a dense array rounds the edge of the exercise region, as in `Rounded`.
        copula: the inverse of the axes' correlation matrix, less the identity. By it a dense array weighs its checks.
        widens: whether its box grows a little on every date, and not once in each epoch.
        by_scores: whether its boxes are those of a Brownian motion, and stand for the coordinates with the same normal
            scores in each date's tables.
        drops: whether the tables are those of cash dividends, whose scores are too rough to weigh a check by.
        jumps: whether the option that may be exercised has a jump.
        staggers: whether the edge of the exercise region may run along the nodes, where a derivative feels their place.
        flattening: if the value is continued flat far from the contract's levels, how far.
        dtype: of a dense value. All that is not as large as that stays in double precision.
        columns: the normal scores from which a cross takes its columns, (sets, d, count). The dates cycle through them.
        step: the grid of the train of each step's φ. None if that is a product.
        phase: by how many cells the nodes of every date are shifted along each axis.
    """

    rotation: AnyArray = None
    width: AnyArray = None
    bends: AnyArray = None
    copula: AnyArray = None
    widens: bool = eqx.field(static=True, default=False)
    by_scores: bool = eqx.field(static=True, default=False)
    drops: bool = eqx.field(static=True, default=False)
    jumps: bool = eqx.field(static=True, default=False)
    staggers: bool = eqx.field(static=True, default=False)
    flattening: Flattening | None = None
    dtype: np.dtype = eqx.field(static=True, default=np.dtype(np.float64))
    columns: AnyArray = None
    step: Grid | None = None
    phase: AnyArray = 0.0

    @property
    def size(self) -> int:
        return len(self.spectral_filter) + 1

    def boxes_at(self, elapsed: AnyArray, scores: Table | None = None, within: Box | None = None) -> Box:
        """Half of the nodes that blend the ends lie outside the box that holds the paths."""
        low, high = super().boxes_at(elapsed)
        xp, halvings = namespace(elapsed, low, self.phase), np.arange(len(self.boxes.low))
        if self.widens:
            place = xp.minimum(-xp.log2(xp.maximum(elapsed, 0.5 ** halvings[-1])), halvings[-1])[:, None]
            weights = xp.maximum(1 - abs(place - halvings[None]), 0) * 2 ** ((halvings[None] - place) / 2)
            low, high = (weights @ end for end in self.boxes)
        low, high = as_coordinates(Box(low, high), elapsed, scores if self.by_scores else None)
        if within is not None:
            xp = namespace(low, *within)
            low, high = xp.maximum(low, within.low), xp.minimum(high, within.high)
        margin = (high - low) * (MARGIN / 2) / (self.size - MARGIN)
        shift = (high - low) / (self.size - MARGIN) * xp.broadcast_to(self.phase, low.shape)
        return Box(low - margin + shift, high + margin + shift)

    def shifted(self) -> tuple[Self, ...]:
        # The axes move by unequal parts of a step, so that a kink between two of them moves too.
        moves = np.resize([1, -1, 1 / 2], self.assets) / 3
        return tuple(dataclasses.replace(self, phase=side * moves) for side in shifts(self.rank, self.jumps))

    def staggered(self) -> tuple[Self, ...]:
        if not self.staggers:
            return (self,)
        width = namespace(self.width).maximum(self.width, _STAGGERED_WIDTH)
        return tuple(dataclasses.replace(self, phase=np.full(self.assets, side / 4), width=width) for side in (1, -1))

    def on_nodes_of(self, coarse: Grid) -> Self:
        return dataclasses.replace(self, spectral_filter=coarse.spectral_filter)


class Grids(NamedTuple):
    """A schedule's grid, and one with fewer frequencies and a lower rank, by which its error is estimated."""

    fine: Grid
    coarse: Grid

    @property
    def rival(self) -> Grid:
        """The coarse grid on the fine one's variance axis, so that the errors of the two are told apart."""
        return dataclasses.replace(self.coarse, variance=self.fine.variance)


def as_coordinates(box: Box, elapsed: AnyArray, scores: Table | None) -> Box:
    """The coordinates (dates, d) with the same normal scores as a Brownian motion has at the ends of a `box`."""
    if scores is None:
        return box
    xp = namespace(elapsed)
    root = xp.sqrt(xp.maximum(elapsed, 0.5 ** (EPOCHS - 1)))[:, None]
    return Box(*(crossing(scores.x, end / root, scores.y)[0] for end in box))


def shifts(rank: int, jumps: bool) -> tuple[int, ...]:
    """The sides to which a value's coarse grid is also shifted, if its kinks may be sharp. One shift is too few."""
    return (1, -1) if rank or jumps else ()


def epoch_of(elapsed: AnyArray, epochs: int) -> AnyArray:
    """The narrowest box that holds the paths after these shares of the time."""
    # The margin keeps a date on the edge of two epochs in the same one on the host and in a kernel.
    return namespace(elapsed).sum(elapsed[:, None] < 0.999 * 0.5 ** np.arange(1, epochs)[None], axis=1)
