"""A model's transition: how its prices move from one date to the next, in the form that a grid can follow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, namespace
from .._core.batches import by_chunks, joined
from .._core.kernels import kernel
from .._core.loops import scan
from .._core.tables import Table

TIMES = 64  # Only speed rests on this: the times in one call of a kernel that reads a curve or a smile.
_INSTANT = 1e-75  # Stands for today where a model is asked for its forward.
_BULK = (0, 4)  # The error of sampling rests on this: the normal scores between which a deviation is read.


class PriceTables(NamedTuple):
    """Each asset's price as an increasing function of its coordinate x. Every field is (dates, d, nodes).

    Attributes:
        nodes: evenly spaced values of x.
        log_prices: log(S / F) there.
        restarted: where x goes on from after the date. If it does not jump, these are the `nodes`.
        scores: about the normal score of each node in the law of x on that date. They set the boxes and their error.
    """

    nodes: AnyArray
    log_prices: AnyArray
    restarted: AnyArray
    scores: AnyArray

    @property
    def _prices(self) -> Table:
        return Table(self.nodes, self.log_prices)

    @property
    def _restart(self) -> Table:
        return Table(self.nodes, self.restarted)

    def _along(self, steps: Array) -> Array:
        """The log prices on the paths with these steps of x, (dates, d, batch)."""

        def advance(position: Array, row: tuple[PriceTables, Array]) -> tuple[Array, Array]:
            tables, position = row[0], position + row[1]
            return tables._restart.evenly(position) if len(steps) > 1 else position, tables._prices.evenly(position)

        return scan(advance, jnp.zeros_like(steps[0]), (self, steps))[1]

    def _deviations(self) -> AnyArray:
        """The slope of each log price in its score, (dates, d): on the right, where its mean lies."""
        xp = namespace(self.scores)
        low, high = (xp.argmin(abs(self.scores - score), axis=2)[:, :, None] for score in _BULK)
        scores, logs = (
            xp.take_along_axis(each, high, 2) - xp.take_along_axis(each, low, 2)
            for each in (self.scores, self.log_prices)
        )
        return (logs / xp.where(scores > 0, scores, np.inf))[:, :, 0]


class Transition(NamedTuple):
    """Each asset has a coordinate x, which starts at 0 and moves by independent increments.

    Those are the increments of the `driver`'s log prices, less their mean, while its time passes as the `clock` says.
    Without `tables`, each price is its forward times exp(x) / E[exp(x)].

    Attributes:
        driver: a model with an `exponent` that is linear in time. Its spots, rates and dividends play no part.
        clock: the driver's time on each date, (dates,). It starts at 0 and rises.
        log_forwards: (dates, d).
        tables: the prices as functions of x, if they are not those above.
        error: how far a probability may be from the model's, for want of exact tables.

    Examples:
        >>> driver, times = jaxtt.BlackScholes(spot=1, vol=0.2), jnp.array([0.5, 1.0])
        >>> slow = jaxtt.extend.Transition(driver, clock=times / 4, log_forwards=jnp.zeros((2, 1)))  # a vol of 0.1
    """

    driver: Any
    clock: AnyArray
    log_forwards: AnyArray
    tables: PriceTables | None = None
    error: AnyArray = 0.0


def log_forwards(model: Any, times: AnyArray) -> AnyArray:
    """(times, d)."""
    return joined(by_chunks(lambda chunk: _log_forwards(model._curves(), chunk), times, TIMES), len(times))


def discounts(model: Any, times: AnyArray) -> AnyArray:
    return joined(by_chunks(lambda chunk: _discounts(model._curves(), chunk), times, TIMES), len(times))


@kernel()
def _log_forwards(model: Any, times: Array) -> Array:
    """A model is never asked for a time of zero, where a formula may divide by it. The derivative there is kept."""
    return jnp.log(jax.vmap(model.forward)(times + jnp.where(times > 0, 0.0, _INSTANT)))


@kernel(on_host=True)
def _discounts(model: Any, times: AnyArray) -> AnyArray:
    return model.discount(times)


@kernel()
def users_transition(model: Any, times: Array) -> Transition:
    found = model.transition(times)
    return found._replace(driver=jax.tree.map(jnp.asarray, found.driver), error=jnp.asarray(found.error, float))
