"""The discretisation of a leg's value."""

import dataclasses
from typing import Self

import equinox as eqx
import numpy as np

from ...._core.arrays import AnyArray
from ..._common._series import Box
from .._layout import Layout, Trust
from .._steps import StepLaw

# The error estimate rests on these: by how many times the finer reading's error may exceed the gap to the coarser,
# where the value has kinks, and where it may jump too.
_DOUBT, _DOUBT_OF_JUMPS = 1.5, 3.0
_SLOPE_DOUBT = 3.0  # A derivative's error falls more slowly than the price's, and has no parts to compare.
_ORDER = 4  # Of a rounded kink's error.
_ALARM = 1e8  # For each mode. Far above any derivative, and far below overflow.


def sides(rank: int, jumps: bool) -> tuple[int, ...]:
    """To which the coarser grid is shifted, if kinks may be sharp. One shift is too few."""
    return (1, -1) if rank or jumps else ()


class ValueLayout(Layout):
    """The value is held on evenly spaced nodes, as many as the series has terms.

    Attributes:
        turn: if the axes are independent normals and not the assets, the rotation that follows Cholesky's factor.
        width: with which a dense array rounds the edge of the exercise region, in steps of the grid.
        jumps: whether the payoff may.
        columns: the normal scores from which a cross takes its columns, (sets, d, count). The dates cycle through them.
        step: the layout of the train of each step's φ. None if that is a product.
    """

    turn: AnyArray = None
    width: AnyArray = None
    jumps: bool = eqx.field(static=True, default=False)
    columns: AnyArray = None
    step: Layout | None = None

    @property
    def alarm(self) -> float:
        return _ALARM * self.modes

    @property
    def trust(self) -> Trust:
        return Trust(_DOUBT_OF_JUMPS if self.jumps else _DOUBT, _SLOPE_DOUBT, _ORDER)

    def shifted(self) -> tuple[Self, ...]:
        # The axes move by unequal parts of a step, so that a kink between two of them moves too.
        shares = np.resize([1, -1, 1 / 2], self.boxes.low.shape[1]) / 3
        moves = self.boxes.length * shares[None] / len(self.spectral_filter)
        boxes = (Box(*(end + side * moves for end in self.boxes)) for side in sides(self.rank, self.jumps))
        return tuple(dataclasses.replace(self, boxes=each) for each in boxes)

    def along_axes(self, law: StepLaw) -> StepLaw:
        return law if self.turn is None else law.whitened(self.turn)  # type: ignore[attr-defined]

    def on_grid_of(self, other: Layout) -> Self:
        return dataclasses.replace(self, spectral_filter=other.spectral_filter)
