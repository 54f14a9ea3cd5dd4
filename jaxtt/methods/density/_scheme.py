"""A discretisation that prices, and estimates its error from each source."""

import abc
import enum
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import EPSILON, held, namespace
from ..._core.kernels import fetch, kernel
from ..._core.plan import Estimate, Scheme
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from ...payoffs._expansion import Expansion, Resolution
from ...payoffs._option import Option

# The error estimate rests on these.
_ROUND_OFF_UNITS = 8  # Units in the last place of the terms' absolute sum.
_CANCELLED = 0.25  # The size of the numbers of which a small expectation may be the difference.
_BLUNT_NODES = 0.8  # The share of the payoff's nodes in a blunted scheme.


class Source(enum.IntEnum):
    """Where an error comes from. Each source has its own remedy."""

    RANK = 0
    QUADRATURE = 1
    TAILS = 2
    GRID = 3
    MIXTURE = 4
    ROUND_OFF = 5
    BASIS = 6


class Tally(NamedTuple):
    """Undiscounted values (strikes,) and their errors (sources, strikes)."""

    value: Array
    errors: Array

    def plus(self, source: Source, error: Array) -> "Tally":
        only = (np.arange(len(Source)) == source)[:, None]
        return Tally(self.value, self.errors + namespace(error).where(only, held(error)[None], 0))


class DensityScheme(Scheme):
    resolution: Resolution = eqx.field(static=True)

    @abc.abstractmethod
    def tally(self, model: Model, option: Option) -> Tally: ...

    def itemised(self, model: Model, option: Option) -> tuple[Array, Array]:
        """Discounted prices (strikes,) and their errors (sources, strikes)."""
        value, errors = self.tally(model, option)
        discount = model.discount(option.maturity)
        if option.outline(model.assets, self.resolution).positive:  # Only the value is raised to 0, not its slope.
            value = value - held(namespace(value).minimum(value, 0))
        return discount * value, held(discount) * errors

    def evaluated(self, model: Model, option: Option) -> tuple[np.ndarray, np.ndarray]:
        """`itemised` for the search, on the host."""
        return fetch(_itemised(self, model, option))

    def __call__(self, model: Model, contract: Option) -> Estimate:
        price, errors = self.itemised(model, contract)
        return Estimate(price, errors.sum(axis=0))

    def refusal(self, model: Model, contract: Contract) -> str | None:
        return contract.lacks("expand")

    def _blunted_resolution(self) -> Resolution:
        return self.resolution._replace(nodes=math.ceil(_BLUNT_NODES * self.resolution.nodes))


def train_error(expansion: Expansion, difference: Array) -> Array:
    """What a difference between two sets of expectations says of the error in each strike's value."""
    samples = expansion.samples(difference)
    if expansion.checks is None:
        return jnp.abs(expansion.weights) @ jnp.abs(samples if jnp.iscomplexobj(expansion.weights) else samples.real)
    return jnp.abs(_apply(expansion.checks, samples)).sum(axis=1)


def value_of(expansion: Expansion, samples: Array) -> Array:
    return expansion.constant + _apply(expansion.weights, samples)


def read(expansion: Expansion, fine: Array, coarse: Array | None, relative: Array | bool) -> Tally:
    """The value from the finer train's expectations. `relative` says that small ones keep their relative accuracy."""
    samples = expansion.samples(fine)
    value = value_of(expansion, samples)
    expansion, samples, fine, coarse = held((expansion._replace(factors=None), samples, fine, coarse))  # type: ignore[arg-type]
    errors = [jnp.zeros(value.shape)] * len(Source)
    if coarse is not None:
        errors[Source.RANK] = train_error(expansion, fine - coarse)
    if expansion.probes is not None:
        errors[Source.QUADRATURE] += jnp.abs(_apply(expansion.probes, samples)).sum(axis=1)
    errors[Source.QUADRATURE] = jnp.where(expansion.valid, errors[Source.QUADRATURE], jnp.inf)
    sizes = jnp.abs(samples) + jnp.where(relative & jnp.logical_not(expansion.cancels), 0.0, _CANCELLED)
    errors[Source.ROUND_OFF] = (
        _ROUND_OFF_UNITS * EPSILON * (jnp.abs(expansion.weights) @ sizes + jnp.abs(expansion.constant))
    )
    return Tally(value, jnp.stack(errors))


def _apply(rules: Array, samples: Array) -> Array:
    real = rules.real @ samples.real
    return real - rules.imag @ samples.imag if jnp.iscomplexobj(rules) else real


@kernel()
def _itemised(scheme: DensityScheme, model: Model, option: Option) -> tuple[Array, Array]:
    return scheme.itemised(model, option)
