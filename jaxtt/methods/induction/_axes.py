"""What the coordinates of a grid stand for on one date. This is all that a kernel knows of the model's transition.

Arrays over points have a first axis over the grid's axes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import held
from ..._core.batches import by_chunks, joined
from ..._core.kernels import kernel
from ..._core.tables import Table
from ...dynamics._transition import TIMES
from ...dynamics._variance import VarianceAxis
from ...payoffs._expansion import FAR
from .._common._law import CERTAIN
from ._dates import Date, Dates, widened, with_today
from ._layers import Layer, each_layer
from ._steps import StepLaw, Stochastic

#: The values stay as they are, and each step of Newton's method makes one more order of their derivatives exact.
_NEWTON_STEPS, _LEAST_SLOPE = 2, 1e-9
#: Only speed rests on these. The variance gains half its drift on average over a step, of (inset / 0.58)² years.
_GAINED, _LEAST_VARIANCE = 1.5, 1e-30
_LAYERED_TIMES = 4  # Only speed rests on this: the dates in one call of a kernel that reads a table for each layer.
_HIGHEST = 200.0  # Caps a log price in the corner of a box, so that a product of them stays finite.


class Frame(NamedTuple):
    """What all dates share.

    Attributes:
        law: of the steps, up to the `horizon`.
        option: if a backward sweep reads one at its nodes, that option.
        rotation: as a `ValueGrid`'s.
    """

    law: StepLaw
    horizon: Array
    option: Any = None
    rotation: Array | None = None


class Axes:
    """A density's axes, which follow the law in a derivative.

    Attributes:
        law: of the steps along them.
        offset: how far the law has moved past the nodes since today, in a derivative.
    """

    offset: Array | float = 0.0

    def __init__(self, frame: Frame, date: Date, exact: bool = False) -> None:
        """If `exact`, an asset with no randomness is on one side of each level, however near."""
        self.law, self.date, self._scale = frame.law, date, frame.law.scale[:, None]
        self.elapsed, self._horizon = date.time / frame.horizon, frame.horizon
        self._moving = self  # The axes that follow the law.
        self._certain = (self._scale < CERTAIN) & exact
        self.origin = date.log_forward + (self.elapsed * frame.law.drift if date.tables is None else 0)

    def positions(self, log_prices: Array) -> Array:
        distance = log_prices - self.origin[:, None]
        if self.date.tables is not None:
            return jnp.clip(self.date.tables._prices.inverse()(distance) / self._scale, -FAR, FAR)
        return jnp.where(self._certain, jnp.sign(distance) * FAR, distance / self._scale)

    def log_prices(self, at: Array) -> Array:
        tables = self.date.tables
        return self.origin[:, None] + (self._scale * at if tables is None else tables._prices.evenly(self._scale * at))

    def restarted(self, at: Array) -> Array:
        """Where the next step starts."""
        return at if self.date.tables is None else self.date.tables._restart.evenly(self._scale * at) / self._scale

    def scores(self, at: Array, of_driver: bool = False) -> Array:
        """About the normal scores, with no derivatives in the parameters; or those that the steps alone would give."""
        tables, scale, elapsed = held((self.date.tables, self._scale, self.elapsed))
        if tables is None or of_driver:
            return at / jnp.sqrt(jnp.where(elapsed > 0, elapsed, 1))
        return Table(tables.nodes, tables.scores).evenly(scale * at)

    def regions(self, barrier: Array, insets: Array) -> tuple[Array, Array]:
        """The positions of the date's lower and upper ends, (regions, d) each.

        Each region also ends at its `barrier` (regions, 2, d), once that has moved up by its `insets`.
        """
        barrier, insets = (each.swapaxes(0, 1).reshape(-1, each.shape[2]).T for each in (barrier, insets))
        own = jnp.hstack([self.date.lower.T, self.date.upper.T])
        moved = self._moving.log_prices(self._moving.positions(barrier) + self.paced(insets) * self._diffusion)
        ends, moved = jnp.split(self.positions(jnp.hstack([own, moved])), 2, axis=1)
        inwards = np.repeat([1, -1], len(self.date.lower))[None]
        found = jnp.where((insets != 0) & ((own == barrier) | (inwards * (moved - ends) > 0)), moved, ends)
        return tuple(jnp.split(found.T, 2))  # type: ignore[return-value]

    def paced(self, insets: Array) -> Array:
        """A barrier's `insets`, times the root of the layer's variance if there is one.

        Near 0 the variance moves much within a step, whose length is about the square of the inset.
        """
        if self.date.variance is None:
            return insets
        _, kappa, theta, vol_of_vol = self._moving.law.variance  # type: ignore[attr-defined]
        gained = _GAINED * (kappa * theta + vol_of_vol**2 / 4) * insets**2
        return insets * jnp.sqrt(self.date.variance + gained + _LEAST_VARIANCE)

    @property
    def _diffusion(self) -> Array:
        """The deviation of each coordinate over a year, (d, 1), at a variance of 1 if that is stochastic."""
        law: Any = self._moving.law
        if isinstance(law, Stochastic):
            return (law.driver.vol / stop_gradient(law.scale))[:, None]
        return jnp.ones_like(self._scale) / jnp.sqrt(self._moving._horizon)

    @property
    def unit_corr(self) -> Array:
        """The correlations of steps with no jumps."""
        return self._moving.law.corr  # type: ignore[attr-defined]

    def deviations(self, at: Array) -> Array:
        """Of each log price over a year, if it moved as it does `at` these points."""
        moving, ends = self._moving, self.ends(at)
        at = at if ends is None else ends * self._scale / moving._scale
        return jax.jvp(moving.log_prices, (at,), (jnp.ones_like(at),))[1] * self._diffusion

    def factors(self, at: Array) -> Array:
        """The prices at a node are the products of these over the axes, (d, points, assets)."""
        return jnp.exp(jnp.minimum(self.log_prices(at), _HIGHEST)[:, :, None] * np.eye(len(at))[:, None])

    def ends(self, nodes: Array) -> Array | None:
        """Where a value must be read for a step that ends at each node. None if at the node itself."""
        return None

    def starts(self, nodes: Array) -> Array:
        """Where each node's next step starts."""
        return self.restarted(nodes)

    def moved_by(self, log_spots: Array) -> Array:
        """Where the first step starts, once the log spots have moved this far from those of the forwards."""
        return jnp.zeros_like(log_spots)


def value_axes(frame: Frame, date: Date, follows_law: bool) -> Axes:
    """A value's. In a derivative its nodes keep their weighted prices, and the law moves past them.

    So levels and kinks keep their place among the nodes, and a derivative is about as accurate as the price.
    """
    return _PinnedLinear(frame, date, follows_law) if date.tables is None else _PinnedTables(frame, date)


def located(
    frame: Frame, dates: Dates, rows: Date, axis: VarianceAxis | None, is_value: bool, exact: bool = False
) -> Date:
    """The `rows` with their regions' ends as positions on a value's axes or a density's, with this variance `axis`."""
    count, regions, assets = rows.lower.shape
    if not regions:
        return rows
    barrier = insets = np.zeros((count, regions, 2, assets))
    if (monitoring := dates.schedule.monitoring) is not None:
        moves = dates.insets[:, None, None, None] * held(monitoring.moves)
        barrier, insets = (with_today(widened(each, regions, 0.0), 0.0) for each in (monitoring.barrier, moves))
    own = None if rows.layers is None or rows.layers.log_prices is None else Layer(log_prices=rows.layers.log_prices)
    axis, chunk = None if monitoring is None and own is None else axis, TIMES if own is None else _LAYERED_TIMES
    locate = functools.partial(_locate, is_value, exact, frame, axis)
    (lower, upper), own = joined(
        by_chunks(locate, (rows._replace(terms=None, layers=own), barrier, insets), chunk), count
    )
    layers = rows.layers if own is None else (rows.layers or Layer())._replace(lower=own[0], upper=own[1])
    return rows._replace(lower=lower, upper=upper, layers=layers)


@kernel(0, 1)
def _locate(is_value: bool, exact: bool, frame: Frame, axis: VarianceAxis | None, rows: tuple) -> tuple[tuple, Any]:
    """The ends, and any for each layer. With layers, the former are those at the date's mean variance."""

    def one(date: Date, barrier: Array, insets: Array) -> tuple[tuple, Any]:
        def ends(date: Date) -> tuple[Array, Array]:
            return (value_axes(frame, date, False) if is_value else Axes(frame, date, exact)).regions(barrier, insets)

        if axis is None:
            return ends(date), None
        return ends(date._replace(variance=frame.law.variance.mean(date.time))), each_layer(axis, ends, date)  # type: ignore[attr-defined]

    return jax.vmap(one)(*rows)


def _weight_moves(frame: Frame) -> Array:
    """Zero, with the derivatives of the logarithms of the option's weights."""
    assets = len(frame.law.scale)
    weights = jnp.asarray(np.ones(assets) if frame.option is None else frame.option.asset_weights(assets))
    logs = jnp.log(abs(jnp.where(weights == 0, 1.0, weights)))
    return logs - stop_gradient(logs)


class _PinnedLinear(Axes):
    """The log prices are linear in the coordinates, and the spots move only the start of the first step."""

    def __init__(self, frame: Frame, date: Date, follows_law: bool) -> None:
        """The rotated axes of a train must follow the law, or its steps would not stay products."""
        super().__init__(frame, date)
        self._moving = Axes(frame, date)
        law: Any = frame.law
        self._weights, self._scale = _weight_moves(frame), stop_gradient(self._scale)
        if frame.rotation is None:
            self._matrix, self._inverse = jnp.diag(self._scale[:, 0]), jnp.diag(1 / self._scale[:, 0])
        else:
            law = law.regular()
            self._matrix = law.scale[:, None] * law.root(stop_gradient(frame.rotation))
            self._matrix = self._matrix if follows_law else stop_gradient(self._matrix)
            self._inverse = jnp.linalg.inv(self._matrix)
        self.law = law.seen_by(self._inverse * law.scale[None])
        self.offset = jnp.where(date.time > 0, self._inverse @ (self.origin - stop_gradient(self.origin)), 0)
        self.origin = stop_gradient(self.origin) - self._weights

    def positions(self, log_prices: Array) -> Array:
        return self._inverse @ (log_prices - self.origin[:, None])

    def factors(self, at: Array) -> Array:
        logs = at[:, :, None] * self._matrix.T[:, None] + np.eye(len(at))[:, None] * self.origin[None, None]
        return jnp.exp(jnp.minimum(logs, _HIGHEST))

    def moved_by(self, log_spots: Array) -> Array:
        return self._inverse @ (log_spots + self._weights)


class _PinnedTables(Axes):
    """The axes are the transition's coordinates, as they stand before any parameter moves."""

    def __init__(self, frame: Frame, date: Date) -> None:
        super().__init__(held(frame), date._replace(tables=held(date.tables), log_forward=held(date.log_forward)))
        self._moving, self._weights = Axes(frame, date), _weight_moves(frame)
        self.origin, self.elapsed, self._horizon = self.origin - self._weights, self._moving.elapsed, frame.horizon
        self.law = frame.law.seen_by(jnp.diag(frame.law.scale / self._scale[:, 0]))

    def _matched(self, own: Axes, other: Axes, at: Array) -> Array:
        """The coordinates on the `other` axes with the prices that the `own` have `at` these, in the tables' units."""
        mine, table = (each.date.tables._prices for each in (own, other))  # type: ignore[union-attr]
        wanted = mine.evenly(at) + (own.origin - other.origin)[:, None]
        slope = jnp.maximum(jax.jvp(held(table).evenly, (at,), (jnp.ones_like(at),))[1], _LEAST_SLOPE)
        for _ in range(_NEWTON_STEPS):
            miss = wanted - table.evenly(at)
            at += jnp.where(self.date.time > 0, miss - stop_gradient(miss), 0) / slope
        return at

    def ends(self, nodes: Array) -> Array:
        return self._matched(self._moving, self, self._scale * nodes) / self._scale

    def starts(self, nodes: Array) -> Array:
        reached = self._matched(self, self._moving, self._scale * nodes)
        return self._moving.date.tables._restart.evenly(reached) / self._scale  # type: ignore[union-attr]
