"""The discretisation of one leg."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._core.arrays import AnyArray, namespace
from ..._core.pytree import Pytree
from ...tt._product import Nested
from .._common._series import Box
from ._steps import StepLaw

EPOCHS = 16  # Only speed rests on this: how many times a box may halve its time, going back from the last date.


class Trust(NamedTuple):
    """What the gap to a coarser layout says of the error.

    Attributes:
        doubt, slope_doubt: by how many times a price's error, and a derivative's, may exceed it, at the least.
        steepest: the highest power of the modes with which the error can fall.
    """

    safety: float = 1.0
    derivative_safety: float = 1.0
    steepest: float = np.inf


class Layout(Pytree):
    """Attributes:
    boxes: in standard units, (epochs, d). Box e holds the paths until a share 2^-e of the time has passed.
    spectral_filter: a factor on each frequency at each step, (size,).
    rank: of a train; 0 for a dense array.
    long: whether windows are taken by FFT. There is then a single box.
    grows: whether right tails count with the weight S.
    order: the asset on each axis of a train.
    fresh: the columns that a cross adds to its pivots. Each field has a first axis, through which the dates cycle.
        The `index` counts from frequency 0. In even places it moves the pivot that `parent` names instead.
    blur: a faint normal step (d, d), which a train adds to the law's. Without it, a train of independent assets
        would have no room for the derivative in their correlation.
    """

    boxes: Box
    spectral_filter: AnyArray
    rank: int = eqx.field(static=True)
    long: bool = eqx.field(static=True)
    grows: bool = eqx.field(static=True)
    order: AnyArray = None
    fresh: Nested | None = None
    blur: AnyArray = None

    @property
    def modes(self) -> int:
        return len(self.spectral_filter) // 2

    @property
    def is_fixed(self) -> bool:
        return len(self.boxes.low) == 1

    @property
    def trust(self) -> Trust:
        return Trust()

    def shifted(self) -> tuple[Self, ...]:
        """Copies with other nodes, if its error depends on where they lie."""
        return ()

    def along_axes(self, law: StepLaw) -> StepLaw:
        """A law with the tails and the bandwidth that the axes have."""
        return law

    def on_grid_of(self, other: "Layout") -> Self:
        """With the frequencies of a coarser layout."""
        return dataclasses.replace(self, spectral_filter=np.pad(other.spectral_filter, self.modes - other.modes))

    def box(self, epoch: AnyArray) -> Box:
        return Box(*(jnp.asarray(ends)[epoch] for ends in self.boxes))


def epoch_of(elapsed: AnyArray, epochs: int) -> AnyArray:
    """The narrowest box that holds the paths after these shares of the time."""
    # The margin keeps a date on the edge of two epochs in the same one on the host and in a kernel.
    return namespace(elapsed).sum(elapsed[:, None] < 0.999 * 0.5 ** np.arange(1, epochs)[None], axis=1)
