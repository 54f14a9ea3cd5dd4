"""The value of an expansion, with its error from each source."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import EPSILON, AnyArray, held, namespace
from ...payoffs._expansion import Expansion

# The error estimate rests on these.
ROUND_OFF_UNITS = 8  # Units in the last place of the terms' absolute sum.
_CANCELLED = 0.25  # The size of the numbers of which a small expectation may be the difference.


class Source(enum.IntEnum):
    """Where an error comes from. Each source has its own remedy."""

    RANK = 0
    QUADRATURE = 1
    TAILS = 2
    GRID = 3
    MIXTURE = 4
    ROUND_OFF = 5
    BASIS = 6
    MARGINALS = 7
    MONITORING = 8


class Tally(NamedTuple):
    """Values (strikes,) and their errors (sources, strikes)."""

    value: Array
    errors: AnyArray

    def plus(self, source: Source, error: Array) -> "Tally":
        only = (np.arange(len(Source)) == source)[:, None]
        return Tally(self.value, self.errors + namespace(error).where(only, held(error)[None], 0))

    def discounted(self, discount: Array, positive: bool) -> "Tally":
        """If it is known to be `positive`, the value is raised to 0, but not its derivative."""
        value = self.value - held(namespace(self.value).minimum(self.value, 0)) if positive else self.value
        return Tally(discount * value, held(discount) * self.errors)


def train_error(expansion: Expansion, difference: Array) -> Array:
    """What a difference between two sets of expectations says of the error in each strike's value."""
    samples = expansion.samples(difference)
    if expansion.checks is None:
        return jnp.abs(expansion.weights) @ jnp.abs(samples if jnp.iscomplexobj(expansion.weights) else samples.real)
    return jnp.abs(applied(expansion.checks, samples)).sum(axis=1)


def value_of(expansion: Expansion, samples: Array) -> Array:
    return expansion.constant + applied(expansion.weights, samples)


def read(expansion: Expansion, fine: Array, coarse: Array | None, relative: Array | bool) -> Tally:
    """The value from the finer train's expectations. `relative` says that small ones keep their relative accuracy."""
    samples = expansion.samples(fine)
    value = value_of(expansion, samples)
    expansion, samples, fine, coarse = held((expansion._replace(factors=None), samples, fine, coarse))  # type: ignore[arg-type]
    errors = [jnp.zeros(value.shape)] * len(Source)
    if coarse is not None:
        errors[Source.RANK] = train_error(expansion, fine - coarse)
    if expansion.probes is not None:
        errors[Source.QUADRATURE] += jnp.abs(applied(expansion.probes, samples)).sum(axis=1)
    errors[Source.QUADRATURE] = jnp.where(expansion.valid, errors[Source.QUADRATURE], jnp.inf)
    sizes = jnp.abs(samples) + jnp.where(relative & jnp.logical_not(expansion.cancels), 0.0, _CANCELLED)
    errors[Source.ROUND_OFF] = (
        ROUND_OFF_UNITS * EPSILON * (jnp.abs(expansion.weights) @ sizes + jnp.abs(expansion.constant))
    )
    return Tally(value, jnp.stack(errors))


def applied(rules: Array, samples: Array) -> Array:
    real = rules.real @ samples.real
    return real - rules.imag @ samples.imag if jnp.iscomplexobj(rules) else real
