"""A leg under local volatility, in terms of Brownian motions that restart on each knot."""

import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, held, namespace
from ..._core.kernels import kernel
from ..._core.normal import normal_cdf
from ..._core.pytree import replaced
from ..._core.tables import Table
from ...dynamics._base import Model
from ...dynamics._drivers import Drivers
from ...dynamics._timeline import Timeline
from ...payoffs._expansion import FAR
from ...payoffs._legs import Leg
from .._common._coordinate_map import CoordinateMap
from .._common._series import Box
from ._densities import Densities, Rule
from ._ending import BentLast, Last
from ._layout import Layout
from ._operators import Matrices
from ._schedule import Forward
from ._steps import StepLaw

_TINY = 1e-300


class Restarted(Leg):
    """Attributes:
    restarts: whether each date is a knot.
    mixed: whether some are not.
    guide: the log prices by which the sums that compare two twins are laid out.
    """

    drivers: Drivers = eqx.field(kw_only=True)
    restarts: AnyArray = eqx.field(kw_only=True)
    log_forward: AnyArray = eqx.field(kw_only=True)
    guide: Table = eqx.field(kw_only=True)
    mixed: bool = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(cls, leg: Leg, timeline: Timeline, times: AnyArray, drivers: Drivers, log_forward: AnyArray) -> "Restarted":
        """With a row for each of the timeline's. On a knot that is none of the leg's dates, nothing happens."""
        xp, count = namespace(times, timeline.rows, *jax.tree.leaves(leg)), len(timeline.rows)
        added, source = timeline.rows > len(leg.times), xp.minimum(timeline.rows, len(leg.times)) - 1

        def rows(values: AnyArray, otherwise: AnyArray = None) -> AnyArray:
            own = xp.asarray(values)[source]
            return own if otherwise is None else xp.where(added.reshape(-1, *(1,) * (own.ndim - 1)), otherwise, own)

        cash = leg.cash and jax.tree.map(rows, leg.cash)._replace(amounts=rows(leg.cash.amounts, 0.0))
        right = leg.right and leg.right.by_date(rows)._replace(allowed=rows(leg.right.allowed, False))
        ends, gains = (rows(leg.lower, -FAR), rows(leg.upper, FAR)), rows(leg.gains, leg.idle_gains()[None])
        return cls(
            *(
                xp.asarray(times)[timeline.rows],
                np.ones(count, bool),
                *ends,
                leg.start,
                gains,
                leg.moves,
                cash,
                leg.ending,
                right,
            ),
            drivers=drivers,
            restarts=~(np.arange(count)[:, None] == timeline.between[None]).any(axis=1),
            log_forward=log_forward,
            guide=held(drivers.prices),
            mixed=bool(len(timeline.between)),
        )

    def beside(self, twin: "Restarted") -> Self:
        """With the quadrature of a `twin` on other tables, so that the two can be compared part by part."""
        return replaced(self, guide=twin.guide)

    def moved(self, lean: Drivers, move: Array) -> Self:
        """To first order, after this `move` of the log spots. The tables whose `lean` is None stay."""
        tables = (
            table if slope is None else table + slope * move[None, :, None]
            for table, slope in zip(self.drivers, lean, strict=True)
        )
        return replaced(self, drivers=Drivers(*tables), log_forward=self.log_forward + move)

    def padded(self, count: int) -> Self:
        further = jax.tree.map(
            lambda leaf: leaf[np.minimum(np.arange(count), len(leaf) - 1)], (self.drivers, self.restarts, self.guide)
        )
        return replaced(super().padded(count), drivers=further[0], restarts=further[1], guide=further[2])


@kernel()
def depths_of(drivers: Drivers) -> Array:
    """At each node, −log of the chance of ending below, of that above, and of the share of the forward above."""
    scores, prices = drivers.scores, jnp.exp(drivers.log_prices)
    below, above = normal_cdf(scores), normal_cdf(-scores)
    cells = jnp.maximum(-jnp.diff(above, append=0 * above[..., :1]), 0) * jnp.maximum(
        prices, jnp.roll(prices, -1, axis=-1)
    )
    shares = jnp.cumsum(cells[..., ::-1], axis=-1)[..., ::-1]
    return -jnp.log(jnp.maximum(jnp.stack([below, above, shares / shares[..., :1]]), _TINY))


class Restarting(Forward):
    """The density of the Brownian motions. A restart joins each window's matrix, so it costs a train no rank."""

    def __init__(self, leg: Restarted, model: Model, law: StepLaw, exact: bool) -> None:
        self._leg = leg
        super().__init__(leg, model, law, exact)
        restart = jax.tree.map(lambda leaf: leaf / law.scale[None, :, None], leg.drivers.restart)
        self.rows = (*self.rows, restart, leg.restarts)
        self.first = (*self.first, Table(restart.x[0], restart.x[0]), jnp.zeros((), bool))

    def _standard(self, leg: Any, model: Model, law: StepLaw, exact: bool) -> tuple[Array, Array]:
        levels = jnp.concatenate([leg.lower, leg.upper], axis=1).swapaxes(1, 2)
        found = leg.drivers.prices.inverse()(levels) / law.scale[None, :, None]
        return tuple(jnp.split(jnp.clip(found, -FAR, FAR), 2, axis=2))  # type: ignore[return-value]

    @classmethod
    def by_quadrature(cls, leg: Any) -> float:
        return float(np.mean(leg.restarts[leg.live]))

    @classmethod
    def outside(cls, leg: Any, law: StepLaw, box: Box, dates: Array, share: Array, grows: bool) -> Array:
        drivers, read = leg.drivers, jax.vmap(jax.vmap(jnp.interp), (None, 0, 0))
        low, high, (below, above, shares) = box.low * law.scale, box.high * law.scale, depths_of(drivers)
        left, right = (
            jnp.exp(-read(end, drivers.nodes, tail_exponent))
            for end, tail_exponent in ((low, below), (high, shares if grows else above))
        )
        if grows:  # The left tail wraps round to the top of the box, where the payoff is large.
            left = left * jnp.exp(jnp.maximum(read(high, drivers.nodes, drivers.log_prices) - leg.log_forward[None], 0))
        return jnp.where(dates[:, None], left + right, 0).max(axis=0)

    def after(self, row: Any, old: Box, new: Box, layout: Layout, advance: Callable[[Rule], Densities]) -> Densities:
        lower, upper, gains, restart, restarts = row

        def operator(region: int | None) -> Matrices:
            ends = old if region is None else (lower[:, region], upper[:, region])
            return Matrices.moving(old, new, layout.modes, *ends, restart.evenly)

        def restarted() -> Densities:
            regions = {move.region for move in self._moves}
            return advance(Rule(self._moves, gains, {region: operator(region) for region in regions}))

        if not self._leg.mixed:
            return restarted()
        return jax.lax.cond(restarts, restarted, functools.partial(super().after, row[:3], old, new, layout, advance))

    def last(self, densities: Densities, box: Box, modes: int, lower: Array, upper: Array, law: StepLaw) -> Last:
        leg = self._leg
        table, guide = jax.tree.map(lambda rows: rows[-1], (leg.drivers.prices, leg.guide))
        bend = CoordinateMap(table, 0 * law.scale, law.scale, leg.log_forward)
        return BentLast(densities, box, modes, lower, upper, bend, guide)
