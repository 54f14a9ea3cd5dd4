"""A leg's dates in the standard units of its law: the steps between them, and what happens on each."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, namespace
from ...dynamics._base import Model
from ...payoffs._expansion import FAR
from ...payoffs._legs import Average, Leg
from .._common._law import CERTAIN
from .._common._series import Box
from ._densities import Densities, Rule
from ._ending import Last, StraightLast
from ._layout import Layout
from ._operators import Convolutions, Matrices, nodes
from ._steps import StepLaw

_SHORTEST = 1e-12  # Stands for the time to the last date where that is today.
_INSTANT = 1e-75  # Stands for today where a model is asked for its forward.
_MEAN_VARIANCE = 1 / 3  # A mean over a stretch of time has this share of the variance at its end.


def horizon_of(leg: Leg | Average) -> AnyArray:
    return namespace(leg.times).maximum(leg.times[-1], _SHORTEST)


class Clock(NamedTuple):
    """The dates in the order in which they are taken, as shares of the time to the last.

    Attributes:
        elapsed: up to and including the step to each.
        live: whether it is taken.
        sharpness: the variance of the finest structure that the density has on it.
    """

    elapsed: AnyArray
    live: AnyArray
    sharpness: AnyArray


class Schedule(abc.ABC):
    """Attributes:
    rows: arrays over the dates, from which `rule` makes each date's.
    first: such a row for today, which changes nothing.
    start: each state's weight after today.
    centre: the log prices at the origin of the last date.
    """

    rows: Any
    first: Any
    start: Array
    centre: Array
    #: Whether the last date has all paths, with exp(centre − drift) as their mean.
    keeps_all: bool
    #: Whether its dates map the axes smoothly, and cut no windows.
    smooths: bool

    @abc.abstractmethod
    def __init__(self, leg: Any, model: Model, law: StepLaw, exact: bool) -> None:
        """If `exact`, an asset with no randomness is on one side of each level, however near."""

    @classmethod
    @abc.abstractmethod
    def clock(cls, leg: Any) -> Clock:
        """It runs on the host and in kernels."""

    @classmethod
    def lag(cls, drift: AnyArray, scale: AnyArray) -> AnyArray:
        """How far the paths may be above those of the free law by the last date, for each asset."""
        return 0 * drift

    @classmethod
    @abc.abstractmethod
    def from_today(cls, clock: Clock) -> Array:
        """The number of the step that starts at today's spots."""

    @classmethod
    def by_quadrature(cls, leg: Any) -> float:
        """On the host, the share of the dates whose windows are matrices that take a quadrature."""
        return 0.0

    @classmethod
    def outside(cls, leg: Any, law: StepLaw, box: Box, dates: Array, share: Array, grows: bool) -> Array:
        """For each asset, the most mass outside the box on these `dates`, of which the latest is at this `share`."""
        return law.outside(box.low, box.high - share * cls.lag(law.drift, law.scale), share, grows)

    @abc.abstractmethod
    def rule(self, row: Any, old: Box, new: Box, layout: Layout) -> Rule: ...

    def after(self, row: Any, old: Box, new: Box, layout: Layout, advance: Callable[[Rule], Densities]) -> Densities:
        """What `advance` makes of a date's rule."""
        return advance(self.rule(row, old, new, layout))

    def last(self, densities: Densities, box: Box, modes: int, lower: Array, upper: Array, law: StepLaw) -> Last:
        return StraightLast(densities, box, modes, lower, upper, self.centre, law.scale)

    def regions(self, row: Any) -> tuple[Array, Array] | None:
        """The lower and upper ends (d, regions) of those that a date pays on."""
        return None

    def chances(self, carried: Array) -> Array:
        """The masses of the regions on all dates, from those that were `carried` to."""
        return carried


class Forward(Schedule):
    """The density of the log prices, cut by each date's windows."""

    keeps_all, smooths = False, False

    def __init__(self, leg: Leg, model: Model, law: StepLaw, exact: bool) -> None:
        self._moves, self.rows = leg.moves, (*self._standard(leg, model, law, exact), leg.gains)
        everywhere = jnp.full_like(self.rows[0][0], FAR)
        self.first = -everywhere, everywhere, jnp.asarray(leg.idle_gains())

        # A date that is today needs no density: the spots are in a region or they are not.
        self._today = leg.live & (leg.times <= 0)
        row, spots = jnp.argmax(self._today), jnp.log(model.spot)[None]
        inside = jnp.append(jnp.all((leg.lower[row] < spots) & (spots < leg.upper[row]), axis=1), True)
        self._now = leg.start[:, None] * inside[None]
        moved = jnp.stack([self._now[move.source, -1 if move.region is None else move.region] for move in leg.moves])
        into = np.arange(len(leg.start))[:, None] == np.array([move.target for move in leg.moves])[None]
        self.start = jnp.where(self._today.any(), into.astype(float) @ (moved * leg.gains[row]), leg.start)

    def _standard(self, leg: Any, model: Model, law: StepLaw, exact: bool) -> tuple[Array, Array]:
        """The regions' lower and upper ends in standard units, (dates, d, regions)."""
        origins = log_forwards(model, leg.times) + (leg.times / horizon_of(leg))[:, None] * law.drift[None]
        decided, self.centre = (law.scale < CERTAIN) & exact, origins[-1]

        def standard(levels: Array) -> Array:
            distance = levels - origins[:, None]
            found = jnp.where(decided[None, None], jnp.sign(distance) * FAR, distance / law.scale[None, None])
            return jnp.swapaxes(found, 1, 2)

        return standard(leg.lower), standard(leg.upper)

    @classmethod
    def clock(cls, leg: Leg) -> Clock:
        xp, elapsed = namespace(leg.times), leg.times / horizon_of(leg)
        live = leg.live & (leg.times > 0)
        # A date that does not count repeats one that does, just before or after it.
        place = np.arange(len(elapsed))
        before = place - 1 - (xp.concatenate([np.zeros(1, bool), ~live[:-1]]))
        return Clock(elapsed, live, elapsed - xp.where(before >= 0, elapsed[before], 0))

    @classmethod
    def from_today(cls, clock: Clock) -> Array:
        return jnp.argmax(clock.live)

    def rule(self, row: Any, old: Box, new: Box, layout: Layout) -> Rule:
        lower, upper, gains = row
        window = Convolutions.window if layout.long else Matrices.window

        def operator(region: int | None) -> Any:
            if region is not None:
                return window(old, new, layout.modes, lower[:, region], upper[:, region])
            return None if layout.is_fixed else window(old, new, layout.modes, *old)

        return Rule(self._moves, gains, {region: operator(region) for region in {move.region for move in self._moves}})

    def regions(self, row: Any) -> tuple[Array, Array]:
        return row[:2]

    def chances(self, carried: Array) -> Array:
        return jnp.where(self._today[:, None, None], self._now[None], carried)


class Backward(Schedule):
    """The density of the log of each asset's mean from a date on, over its price on the date before.

    With y that of the next date, and a the later dates' share of the forwards, it is the step plus log(1 − a + a·eʸ)
    (Carverhill and Clewlow, 1990). So the steps are taken in reverse, and each date maps each axis.
    """

    keeps_all, smooths = True, True

    def __init__(self, leg: Average, model: Model, law: StepLaw, exact: bool) -> None:
        live, self._law = leg.live[::-1, None], law
        forwards = jnp.exp(log_forwards(model, leg.times))[::-1]
        later = jnp.cumsum(forwards * live, axis=0)
        self.rows = self.clock(leg).elapsed, later / (later + jnp.roll(forwards, -1, axis=0))
        self.first = jnp.zeros(()), jnp.ones(model.assets)
        self.start, self.centre = jnp.ones(1), jnp.log(later[-1] / live.sum()) + law.drift

    @classmethod
    def clock(cls, leg: Average) -> Clock:
        xp, horizon = namespace(leg.times), horizon_of(leg)
        elapsed = 1 - xp.concatenate([np.zeros(1), leg.times[:-1]])[::-1] / horizon
        return Clock(elapsed, leg.live[::-1], _MEAN_VARIANCE * elapsed)

    @classmethod
    def lag(cls, drift: AnyArray, scale: AnyArray) -> AnyArray:
        return abs(drift) / scale

    @classmethod
    def from_today(cls, clock: Clock) -> Array:
        return jnp.asarray(len(clock.live) - 1)

    def rule(self, row: Any, old: Box, new: Box, layout: Layout) -> Rule:
        (elapsed, later), scale = row, self._law.scale[:, None]
        origin, share = elapsed * self._law.drift[:, None], later[:, None]
        images = (jnp.log(1 - share + share * jnp.exp(origin + scale * nodes(old, layout.modes))) - origin) / scale
        return Rule(Average.moves, jnp.ones(1), {0: Matrices.mapping(old, new, layout.modes, images)})


def log_forwards(model: Model, times: Array) -> Array:
    """A model is never asked for a time of zero, where a formula may divide by it. The slope there is kept."""
    return jnp.log(jax.vmap(model.forward)(times + jnp.where(times > 0, 0.0, _INSTANT)))
