"""A contract with dates of one's own: a target redemption note, which ends once it has paid enough coupons.

`cash_flows` alone would let the sampling methods price it. `legs` writes the same rule as a state machine, which adds
`Induction`, and with it exact Greeks.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtt import extend

_UNBOUNDED = 1e4  # A log price that no asset reaches.


class TargetNote(extend.Contract):
    """Pays `coupon` on each date on which every asset is above its entry of `levels`.

    It repays 1 with the coupon that makes their count `target`, or else on the last date.
    """

    dates: Array  # type: ignore[misc]
    levels: Array
    coupon: Array
    target: int = eqx.field(static=True)

    def __init__(self, dates: Any, levels: Any, coupon: Any, target: int) -> None:
        self.dates, self.levels = extend.floats("dates", dates), extend.floats("levels", levels)
        self.coupon, self.target, self.labels = extend.floats("coupon", coupon), target, None

    def check_assets(self, assets: int) -> None:
        if self.levels.shape != (assets,):
            raise ValueError(f"levels has shape {self.levels.shape}. Give {assets}: a price for each asset.")

    def size(self, spots: Any) -> Any:
        return np.ones(spots.shape[1])

    def cash_flows(self, paths: Array) -> Array:
        earns = jnp.all(paths > self.levels[None, :, None], axis=1)
        is_alive = jnp.cumsum(earns, axis=0) - earns < self.target
        is_last = (np.arange(len(self.dates)) == len(self.dates) - 1)[:, None]
        ends = is_last | (jnp.cumsum(earns, axis=0) == self.target)
        return (is_alive * (self.coupon * earns + ends))[:, None]

    def legs(self, assets: int) -> tuple[extend.Schedule]:
        """A path's state is the count of its coupons so far. The one region holds the paths that earn a coupon."""
        count, states = len(self.dates), range(self.target)
        lower = jnp.broadcast_to(jnp.log(self.levels), (count, 1, assets))
        # All paths stay in their state, less those in the region. These go on to the next state, if there is one.
        gains = {extend.Move(state, state, None): 1.0 for state in states}
        gains |= {extend.Move(state, state, 0): -1.0 for state in states}
        gains |= {extend.Move(state, state + 1, 0): 1.0 for state in states[:-1]}

        is_last, is_full = np.arange(count)[:, None] == count - 1, np.arange(self.target)[None] == self.target - 1
        in_region, everywhere = self.coupon + (is_full & ~is_last), is_last * np.ones((1, self.target))
        schedule = extend.Schedule(
            times=self.dates,
            live=np.ones(count, bool),
            lower=lower,
            upper=np.full(lower.shape, _UNBOUNDED),
            start=np.eye(self.target)[0],
            gains=np.tile(list(gains.values()), (count, 1)),
            moves=tuple(gains),
            cash=extend.Cash(jnp.stack([in_region, everywhere], axis=2), paid=self.dates),
        )
        return (schedule,)
