"""Far from a contract's levels its value hardly changes, so a grid may continue it flat there, and end much sooner.

Each step then starts within a *reach*, and a box need hold only that and the spread of one step. The coarse pass has a
shorter reach, so the gap between the passes shows what this costs.

Levels and reaches are in the units of a Brownian motion that has a deviation of 1 on the last date.
"""

import math
import statistics
from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, namespace
from ..._core.tables import Table, crossing
from .._common._series import Box

# Only speed rests on these, which set the coarse pass's first reach.
_SAVED_ABOVE = 2.95  # Above the levels a note's value is flat, so the reach is this much shorter than a tail.
#: Below them it follows the price, so what is lost is a put at the reach. That may be so many times a tail's chance.
_PUT_SHARE = 8.0

# The error estimate rests on these.
#: The least reach of a coarse pass on each side, and the step to the fine pass's, or to that of the next grid. The step
#: divides the paths' mean excess over the reach by at least 2.2, so the gap is more than the fine pass's error.
_SHORTEST, _STEP = Box(2.5, 1.3), Box(0.25, 0.35)
_PAST_THE_LOWEST = 1.0  # The fine pass reaches at least this far below every level.
#: Where p is at least the first figure, Φ(−p) is below exp(−p² / 2) over the second.
_LEAST_SPREAD, _MILLS = 3.0, 7.5
#: Only speed rests on these. A step rings in full if it leaves this much of the highest frequency, and its box then
#: goes at least so many cells past the reach.
_RINGING, _SPARE_CELLS = 0.01, 2.5


class Reach(NamedTuple):
    """On one date: where the step to it `starts`, in the coordinates, and the fine pass's `whole` reach.

    `ringing` (d,) goes from 0 to 1 as that step becomes too short to damp the grid's highest frequency.
    """

    starts: Box
    whole: Box
    ringing: AnyArray


class Flattening(NamedTuple):
    """Attributes:
    tail_exponent: over all dates, paths step out of a box with a chance below exp(−tail_exponent).
    below: how far the fine pass reaches below the start at the least, (d,).
    above: how far it reaches above the start and the levels.
    is_coarse: 1 for the coarse pass, which has the fine one's box and a shorter reach. Else 0.
    damps: 1 if the value is to be differentiated, and so its ringing damped. Else 0.
    """

    tail_exponent: AnyArray
    below: AnyArray
    above: AnyArray
    is_coarse: AnyArray
    damps: AnyArray

    @classmethod
    def of(cls, quantiles: Table, tail_exponent: float, steps: int, is_coarse: bool, damps: bool) -> "Flattening":
        """After so many `steps` of the grid. `quantiles` lead from normal scores to log(S / F) on the last date."""
        from scipy.special import ndtr

        puts = np.cumsum(ndtr(quantiles.x) * np.diff(np.exp(quantiles.y), prepend=0), axis=1)
        below = -crossing(np.log(np.maximum(puts, 1e-300)), math.log(_PUT_SHARE) - tail_exponent, quantiles.x)[0]
        above = -statistics.NormalDist().inv_cdf(math.exp(-tail_exponent)) - _SAVED_ABOVE
        ends = zip((below, above), _SHORTEST, _STEP, strict=True)
        below, above = (np.maximum(first + step * steps, least) + step for first, least, step in ends)
        return cls(np.float64(tail_exponent), below, above, np.float64(is_coarse), np.float64(damps))

    def whole(self, levels: Box) -> Box:
        """The fine pass's reach, for a contract with these lowest and highest `levels`, (d,) each."""
        xp = namespace(*levels, *self)
        return Box(xp.minimum(levels.low - _PAST_THE_LOWEST, -self.below), xp.maximum(levels.high, 0) + self.above)

    def own(self, whole: Box) -> Box:
        """This pass's reach."""
        return Box(whole.low + self.is_coarse * _STEP.low, whole.high - self.is_coarse * _STEP.high)

    def spreads(self, whole: Box, elapsed: AnyArray, steps: AnyArray) -> Box:
        """How far each date's box must go past the `whole` reach, (dates, d). `steps` are 0 where none is taken.

        A path can step out only if it starts near the end of the reach, and the `elapsed` times bound that chance.
        """
        xp = namespace(*whole, *self, elapsed, steps)
        taken, times = (steps > 0)[:, None], xp.where(steps > 0, elapsed, 1)[:, None]

        def spread(end: AnyArray) -> AnyArray:
            visits = xp.sum(taken * xp.exp(-(end**2) / (2 * times)), axis=0, keepdims=True)
            squared = 2 * (self.tail_exponent + xp.log(xp.maximum(2 * visits / _MILLS, 1e-300)))
            return xp.sqrt(xp.maximum(squared, _LEAST_SPREAD**2) * xp.where(taken, steps[:, None], 1))

        return Box(*map(spread, whole))

    def with_room_to_damp(self, spreads: Box, cell: AnyArray, steps: AnyArray) -> tuple[Box, AnyArray]:
        """The `spreads`, wider where a step rings on nodes that are a `cell` apart; and the `ringing`, (dates, d).

        A series rings at its highest frequency. That averages out, unless one point's value is continued flat over a
        wide range, and a derivative in a drift or a short step's length magnifies it. So for derivatives the end of the
        reach is read as a mean with its neighbours, which must lie clear of the place where the box wraps round.
        """
        xp = namespace(*spreads, *self, cell, steps)
        left = xp.exp(-steps[:, None] * (np.pi / cell) ** 2 / 2) * (steps > 0)[:, None]
        ringing = self.damps * xp.minimum(left / _RINGING, 1)
        return Box(*(xp.hypot(each, _SPARE_CELLS * cell * ringing) for each in spreads)), ringing
