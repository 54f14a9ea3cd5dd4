"""The discretisation of a leg's value."""

import dataclasses
from typing import Any, Self

import equinox as eqx

from ...._core.arrays import AnyArray
from .._layout import Layout
from .._steps import StepLaw

# The error estimate rests on these: by how many times the finer reading's error may exceed the gap to the coarser,
# where the value has rounded kinks, where it has sharp ones, and where it may jump too.
_DOUBT, _DOUBT_OF_SHARP, _DOUBT_OF_JUMPS = 1.5, 2.0, 3.0
_ORDER = 4  # Of a rounded kink's error.
_ALARM = 1e8  # For each mode. Far above any derivative, and far below overflow.


class ValueLayout(Layout):
    """The value is held on evenly spaced nodes, as many as the series has terms.

    Attributes:
        turn: if the axes are independent normals and not the assets, the rotation that follows Cholesky's factor.
        kinks: how a dense array rounds them.
        jumps: whether the payoff may.
        columns: the normal scores from which a cross takes its columns, (sets, d, count). The dates cycle through them.
        step: the layout of the train of each step's φ. None if that is a product.
    """

    turn: AnyArray = None
    kinks: Any = None
    jumps: bool = eqx.field(static=True, default=False)
    columns: AnyArray = None
    step: Layout | None = None

    @property
    def alarm(self) -> float:
        return _ALARM * self.modes

    @property
    def least_doubt(self) -> float:
        return _DOUBT_OF_JUMPS if self.jumps else _DOUBT_OF_SHARP if self.rank else _DOUBT

    @property
    def steepest(self) -> float:
        return _ORDER

    def along_axes(self, law: StepLaw) -> StepLaw:
        return law if self.turn is None else law.whitened(self.turn)  # type: ignore[attr-defined]

    def on_grid_of(self, other: Layout) -> Self:
        return dataclasses.replace(self, fade=other.fade)
