"""A discretisation that prices and estimates its own error, and the host-side planner that builds it."""

import abc
import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...dynamics._base import Model
from ...payoffs._base import Option
from ...payoffs._expansion import Expansion, Resolution
from .._base import Limits

TOP_LEVEL = 8
EPSILON = float(np.finfo(float).eps)


class Source(enum.IntEnum):
    """Where an error comes from. Each source has its own remedy."""

    RANK = 0
    QUADRATURE = 1
    TAILS = 2
    GRID = 3
    MIXTURE = 4
    ROUND_OFF = 5
    BASIS = 6


class Estimate(NamedTuple):
    """Undiscounted values (strikes,) and their errors (sources, strikes)."""

    value: Array
    errors: Array

    def plus(self, source: Source, error: Array) -> "Estimate":
        only = (np.arange(len(Source)) == source)[:, None]
        return Estimate(self.value, self.errors + jnp.where(only, jax.lax.stop_gradient(error)[None], 0))


class Scheme(eqx.Module):
    """A pure function of model and option, of fixed shape."""

    @abc.abstractmethod
    def __call__(self, model: Model, option: Option) -> Estimate: ...

    def settled(self, model: Model, option: Option) -> "Scheme":
        """The scheme with its trains made for these parameters, once, for many calls that differ in the spots."""
        return self

    @abc.abstractmethod
    def blunted(self) -> "Scheme":
        """A scheme that is coarser in every respect. The difference in a Greek estimates that Greek's error."""


class Settings(NamedTuple):
    """The driver's knobs.

    Attributes:
        depth: tails of probability exp(-depth) are dropped.
        level: the train has rank 4·2^level, and is checked against one of half that. 0 is the product of marginals.
        resolution: of the payoff.
        grid: steps of refinement past the planner's first guess.
        mixture: the same for the quadrature over a clock.
        basis: the same for the frequencies from which a black box is interpolated.
        movable: whether the scheme must follow changes of every parameter.
    """

    depth: float
    level: int
    resolution: Resolution
    grid: int = 0
    mixture: int = 0
    basis: int = 0
    movable: bool = False


class Cost(NamedTuple):
    rank: int
    grid: int
    memory: float
    work: float
    evaluations: int
    terms: int

    def passes(self, limits: Limits, spent: float) -> str | None:
        return limits.passed(rank=self.rank, grid=self.grid, memory=self.memory, work=spent + self.work)


class Planner(abc.ABC):
    """Turns settings into schemes for one model and option."""

    first: Settings

    @abc.abstractmethod
    def cost(self, settings: Settings) -> Cost:
        """What `build` and one evaluation would take, known before either."""

    @abc.abstractmethod
    def build(self, settings: Settings) -> Scheme: ...

    def movable(self, settings: Settings) -> Settings:
        """Settings from which to search for a plan."""
        return settings._replace(movable=True)

    def trial(self, scheme: Scheme, settings: Settings) -> Scheme:
        """The scheme by whose error the search judges `scheme`."""
        return scheme


def rank_at(level: int) -> int:
    return 4 << level


def train_error(expansion: Expansion, difference: Array) -> Array:
    """What a difference between two sets of expectations says of the error in each strike's value."""
    samples = expansion.gather(difference)
    if expansion.checks is None:
        return jnp.abs(expansion.weights) @ jnp.abs(samples.real)
    return jnp.abs(_apply(expansion.checks, samples)).sum(axis=1)


def read(expansion: Expansion, fine: Array, coarse: Array | None, relative: bool) -> Estimate:
    """The value from the finer train's expectations. `relative` says that small ones keep their relative accuracy."""
    samples = expansion.gather(fine)
    value = expansion.constant + _apply(expansion.weights, samples)
    errors = [jnp.zeros_like(value)] * len(Source)
    if coarse is not None:
        errors[Source.RANK] = train_error(expansion, fine - coarse)
    if expansion.probes is not None:
        errors[Source.QUADRATURE] += jnp.abs(_apply(expansion.probes, samples)).sum(axis=1)
    errors[Source.QUADRATURE] = jnp.where(expansion.valid, errors[Source.QUADRATURE], jnp.inf)
    sizes = jnp.abs(samples) + (0.0 if relative and not expansion.cancels else 0.25)
    errors[Source.ROUND_OFF] = 8 * EPSILON * (jnp.abs(expansion.weights) @ sizes + jnp.abs(expansion.constant))
    return Estimate(value, jax.lax.stop_gradient(jnp.stack(errors)))


def _apply(rules: Array, samples: Array) -> Array:
    real = rules.real @ samples.real
    return real - rules.imag @ samples.imag if jnp.iscomplexobj(rules) else real


def discounted(scheme: Scheme, model: Model, option: Option) -> Estimate:
    value, errors = scheme(model, option)
    discount = jnp.exp(-model.rate * option.maturity)
    # No option is worth less than nothing. Only the value is raised to 0, not its slope.
    value = value - jax.lax.stop_gradient(jnp.minimum(value, 0))
    return Estimate(discount * value, jax.lax.stop_gradient(discount) * errors)


evaluate = jax.jit(discounted)
