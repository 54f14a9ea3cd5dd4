"""What the nodes of the value's grid stand for on each date.

In a derivative a node keeps its price, times the option's weight, and the law moves past it. So the kinks of a payoff
stay in their place among the nodes, and the parameters act only through what is smooth.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ...._core.arrays import held
from ...._core.pytree import replaced
from ....dynamics._base import Model
from ....payoffs._expansion import FAR
from ....payoffs._legs import Leg
from ..._common._series import Box
from .._operators import nodes
from .._restarts import Restarted
from .._schedule import horizon_of, log_forwards
from .._steps import StepLaw
from ._layout import ValueLayout

_HIGHEST = 200.0  # Caps a log price in the corner of a box, so that a product of them stays finite.


class View(NamedTuple):
    """The nodes of one date. The first axis of each array runs over the grid's axes.

    Attributes:
        factors: the prices at a node are the products of these, (d, size, assets).
        scores: about the nodes' normal scores, (d, size).
        middle: a point near the middle of the law, which has the same prices for both twins, (d,).
        lower, upper: the ends of the regions, (d, regions).
        offset: how far the law has moved past the nodes since today, (d,).
        starts: where each node's next step starts.
        ends: where a step must end to reach each node, and the slope of that. None if at the node itself.
    """

    factors: Array
    scores: Array
    middle: Array
    lower: Array
    upper: Array
    offset: Array
    starts: Array
    ends: tuple[Array, Array] | None


class Axes(abc.ABC):
    """Attributes:
    law: of the steps along the axes.
    rows: arrays over the dates, from which `view` makes each date's.
    """

    law: StepLaw
    rows: Any
    #: Whether a step may start from elsewhere than a node.
    restarts: bool

    @abc.abstractmethod
    def view(self, row: Any, box: Box) -> View: ...

    @abc.abstractmethod
    def today(self, spot: Array) -> tuple[Array, Array]:
        """Where the first step starts, and the prices at which a right would be taken today, (d,) each."""

    @abc.abstractmethod
    def starts(self, row: Any, log_prices: Array) -> Array:
        """Where the next step starts from these prices (d, count) on one of the dates."""


def axes_for(leg: Leg, model: Model, law: StepLaw, layout: ValueLayout, boxes: Box) -> Axes:
    """`boxes` are those of the dates. The `model`'s spots must not be differentiated."""
    match leg:
        case Restarted():
            return Bent(leg, law, layout, boxes)
    return Straight(leg, model, law, layout)


def _lean(leg: Any) -> Array:
    """Zero, with the slope of the logarithms of the option's weights."""
    option = leg.ending.option
    weights = jnp.asarray(option.asset_weights(leg.lower.shape[2]))
    logs = jnp.log(abs(jnp.where(weights == 0, 1.0, weights)))
    return logs - stop_gradient(logs)


class Straight(Axes):
    """The log prices are linear in the coordinates."""

    restarts = False

    def __init__(self, leg: Leg, model: Model, law: StepLaw, layout: ValueLayout) -> None:
        self._modes, self._lean, self._log_spot = layout.modes, _lean(leg), jnp.log(model.spot)
        elapsed, scale = leg.times / horizon_of(leg), stop_gradient(law.scale)
        if layout.turn is None:
            self._frame, self._inverse = jnp.diag(scale), jnp.diag(1 / scale)
        else:
            law = law.regular()  # type: ignore[attr-defined]
            # A train's steps stay products only if its axes move with the law.
            frame = law.scale[:, None] * law.root(layout.turn)  # type: ignore[attr-defined]
            self._frame = frame if layout.rank else stop_gradient(frame)
            self._inverse = jnp.linalg.inv(self._frame)
        self.law = law.seen_by(self._inverse * law.scale[None])
        means = log_forwards(model, leg.times) + elapsed[:, None] * law.drift[None]
        origins = stop_gradient(means)
        ends = (
            jnp.swapaxes((end + (self._lean[None] - origins)[:, None]) / scale[None, None], 1, 2)
            for end in (leg.lower, leg.upper)
        )
        self.rows = origins, stop_gradient(elapsed), *ends, (means - origins) @ self._inverse.T

    def view(self, row: Any, box: Box) -> View:
        (origin, elapsed, *rest), at = row, nodes(box, self._modes)
        logs = at[:, :, None] * self._frame.T[:, None] + np.eye(len(at))[:, None] * (origin - self._lean)[None, None]
        scores = at / jnp.sqrt(jnp.where(elapsed > 0, elapsed, 1))
        return View(jnp.exp(jnp.minimum(logs, _HIGHEST)), scores, 0 * origin, *rest, at, None)  # type: ignore[call-arg]

    def today(self, spot: Array) -> tuple[Array, Array]:
        return self._inverse @ (jnp.log(spot) - self._log_spot + self._lean), spot

    def starts(self, row: Any, log_prices: Array) -> Array:
        return self._inverse @ (log_prices - row[0][:, None])


class Bent(Axes):
    """The axes are local volatility's Brownian motions, as they stand before any parameter moves."""

    restarts = True

    def __init__(self, leg: Restarted, law: StepLaw, layout: ValueLayout, boxes: Box) -> None:
        drivers, still, lean = leg.drivers, held(leg.drivers), _lean(leg)[None, :, None]
        self._scale = stop_gradient(law.scale)
        self.law, scale = law.seen_by(jnp.diag(law.scale / self._scale)), self._scale[None, :, None]
        at = jax.vmap(nodes, (0, None))(boxes, layout.modes)
        logs = still.prices.evenly(scale * at) - lean
        found = drivers.prices.inverse()(logs) / scale
        moves = found - stop_gradient(found)
        ends = at + moves, 1 + _slopes(moves) / (at[:, :, 1:2] - at[:, :, :1])
        levels = jnp.concatenate([leg.lower, leg.upper], axis=1).swapaxes(1, 2) + lean
        lower, upper = jnp.split(jnp.clip(still.prices.inverse()(levels) / scale, -FAR, FAR), 2, axis=2)
        scores = jax.vmap(jax.vmap(jnp.interp))(scale * at, still.nodes, still.scores)
        # Any shift of a Brownian motion is as good, and the twins' tables differ by one.
        middle = still.prices.inverse()(leg.guide.evenly(0 * at[:, :, :1]))[:, :, 0] / self._scale[None]
        starts = drivers.restart.evenly(scale * ends[0]) / scale
        self.rows = jnp.minimum(logs, _HIGHEST), (scores, middle, lower, upper, 0 * middle, starts, ends), still
        self._first = jax.tree.map(lambda leaf: leaf[0], drivers)

    def view(self, row: Any, box: Box) -> View:
        logs, rest, _ = row
        return View(jnp.exp(logs[:, :, None] * np.eye(len(logs))[:, None]), *rest)

    def today(self, spot: Array) -> tuple[Array, Array]:
        """A right that is open today has the first row, whose table carries the derivatives in the spots."""
        origin = jnp.zeros(len(spot))
        logs = self._first.prices.evenly(origin[:, None])[:, 0]
        return origin, stop_gradient(spot) * jnp.exp(logs - stop_gradient(logs))

    def starts(self, row: Any, log_prices: Array) -> Array:
        return row[2].restart.evenly(row[2].prices.inverse()(log_prices)) / self._scale[:, None]


def _slopes(values: Array) -> Array:
    """Along the last axis, for a step of 1, to the fourth order."""
    size, wider = values.shape[-1], jnp.pad(values, [(0, 0), (0, 0), (2, 2)], mode="edge")
    return (8 * (wider[..., 3 : size + 3] - wider[..., 1 : size + 1]) - wider[..., 4:] + wider[..., :size]) / 12


def still_spots(model: Model) -> Model:
    """The spots move only the start of the first step, so no gamma passes through the dates."""
    return replaced(model, spot=stop_gradient(model.spot))
