"""What the coordinates of a grid stand for on one date. This is all that a kernel knows of the model's transition.

Arrays over points have a first axis over the grid's axes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import held
from ..._core.tables import Table
from ...payoffs._expansion import FAR
from .._common._law import CERTAIN
from ._dates import Date
from ._steps import StepLaw

_HIGHEST = 200.0  # Caps a log price in the corner of a box, so that a product of them stays finite.


class Frame(NamedTuple):
    """What all dates share.

    Attributes:
        law: of the steps, up to the `horizon`.
        option: if a value's nodes are pinned to its payoff, the option.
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

    def scores(self, at: Array) -> Array:
        """About the normal scores, with no derivatives."""
        tables, at, scale, elapsed = held((self.date.tables, at, self._scale, self.elapsed))
        if tables is None:
            return at / jnp.sqrt(jnp.where(elapsed > 0, elapsed, 1))
        return Table(tables.nodes, tables.scores).evenly(scale * at)

    def regions(self) -> tuple[Array, Array]:
        """Their lower and upper ends, (d, regions) each."""
        date, count = self.date, len(self.date.lower)
        if not count:
            return date.lower.T, date.upper.T
        found = self.positions(jnp.concatenate([date.lower, date.upper, date.barrier]).T)
        lower, upper, floor, ceiling = jnp.split(found, [count, 2 * count, 2 * count + 1], axis=1)
        inset = stop_gradient(date.insets)[None] / jnp.sqrt(self._horizon)
        return (
            jnp.where((inset > 0) & (floor + inset > lower), floor + inset, lower),
            jnp.where((inset > 0) & (ceiling - inset < upper), ceiling - inset, upper),
        )

    def factors(self, at: Array) -> Array:
        """The prices at a node are the products of these over the axes, (d, points, assets)."""
        return jnp.exp(jnp.minimum(self.log_prices(at), _HIGHEST)[:, :, None] * np.eye(len(at))[:, None])

    def ends(self, nodes: Array) -> tuple[Array, Array] | None:
        """Where a step must end to reach each node, and the slope of that. None if at the node itself."""
        return None

    def starts(self, nodes: Array) -> Array:
        """Where each node's next step starts."""
        return self.restarted(nodes)

    def moved_by(self, log_spots: Array) -> Array:
        """Where the first step starts, once the log spots have moved this far from those of the forwards."""
        return jnp.zeros_like(log_spots)


def value_axes(frame: Frame, date: Date, follows_law: bool) -> Axes:
    """A value's. In a derivative its nodes keep their weighted prices, so a payoff's kinks keep their place.

    With tables that costs a product on each axis, and is left out where no `option` is read at the nodes.
    """
    if date.tables is None:
        return _PinnedLinear(frame, date, follows_law)
    return Axes(frame, date) if frame.option is None else _PinnedTables(frame, date)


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
        self._moving, self._weights = Axes(frame, date), _weight_moves(frame)
        super().__init__(held(frame), date._replace(tables=held(date.tables), log_forward=held(date.log_forward)))
        self.origin, self.elapsed, self._horizon = self.origin - self._weights, self._moving.elapsed, frame.horizon
        self._stretch = frame.law.scale[:, None] / self._scale
        self.law = frame.law.seen_by(jnp.diag(self._stretch[:, 0]))

    def _reached(self, nodes: Array) -> Array:
        """The coordinates at which the moving tables have the nodes' prices."""
        found = self._moving.positions(self.log_prices(nodes)) * self._stretch
        return nodes + jnp.where(self.date.time > 0, found - stop_gradient(found), 0)

    def ends(self, nodes: Array) -> tuple[Array, Array]:
        ends = self._reached(nodes)
        return ends, 1 + _differences(ends - nodes) / (nodes[:, 1:2] - nodes[:, :1])

    def starts(self, nodes: Array) -> Array:
        return self._moving.restarted(self._reached(nodes) / self._stretch) * self._stretch


def _differences(values: Array) -> Array:
    """The slope along the last axis, for a step of 1, to the fourth order."""
    size, wider = values.shape[-1], jnp.pad(values, [(0, 0), (2, 2)], mode="edge")
    return (8 * (wider[:, 3 : size + 3] - wider[:, 1 : size + 1]) - wider[:, 4:] + wider[:, :size]) / 12
