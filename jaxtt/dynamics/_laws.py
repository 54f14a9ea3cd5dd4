"""Descriptions of a law that a model may offer beside its characteristic function."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray
from .._core.parts import Extensible

#: The error of sampling rests on this: a bias is taken to be this many times what time steps twice as long add to it.
BIAS_FACTOR = 2


class Mixture(NamedTuple):
    """Log returns as a weighted sum of normal laws, in groups that share a correlation matrix.

    Attributes:
        weight: (groups, members).
        mean: (groups, members, d).
        scale: standard deviations, (groups, members, d).
        corr: (groups, d, d).
        probes: null rules (rules, members) for a quadrature over the members; no rules for an exact sum.
    """

    weight: AnyArray
    mean: AnyArray
    scale: AnyArray
    corr: AnyArray
    probes: np.ndarray = np.zeros((0, 1))


class Sampler(Extensible):
    """Exact draws of the log returns, as Y + c·Z·(1, ..., 1) with the normal Z left to the caller. c may be 0.

    Attributes:
        deviation: the standard deviation of each log return, (d,).
    """

    deviation: AnyArray

    #: Whether the log returns are a constant plus the root of its `split` times Z and the normals.
    _is_normal: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """How many standard normals one draw takes."""

    @abc.abstractmethod
    def __call__(self, normals: Array) -> tuple[Array, Array, Array]:
        """Maps normals (dimension, batch) to Y (d, batch), c and the draws' weights, whose mean is 1."""

    def unweighted(self) -> "Sampler":
        """The same law with weights of 1, for the steps of a path: a product of many weights is all noise."""
        return self


class Paths(Extensible):
    """Draws of the log returns from each date to the next, in the form that a `Sampler` gives for one.

    Attributes:
        deviation: the standard deviation of each log return to the last date, (d,).
        substeps: the lengths of the time steps of one further driver, such as a variance. It may be empty.
    """

    deviation: AnyArray
    substeps: AnyArray

    #: Whether there is a move that all log prices share. If not, c is 0, and no normal is spent on it.
    _has_common: ClassVar[bool] = True
    #: Whether it takes a driver with fewer draws than the normals have, and repeats that.
    _may_reuse: ClassVar[bool] = False
    #: What `coarser` coarsens, for a refusal.
    _too_coarse: ClassVar[str] = "even the shortest time steps"
    #: The model's hook that they come from.
    _source: ClassVar[str] = "paths"

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """How many standard normals a draw takes for each date."""

    @abc.abstractmethod
    def __call__(self, normals: Array, driver: Array) -> tuple[Array, Array]:
        """Maps normals (dimension, dates, batch) and (substeps, batch) to Y (d, dates, batch) and c (dates, batch)."""

    def coarser(self) -> "Paths | None":
        """The same on time steps twice as long, from the same normals. None if the draws are exact."""
        return None

    def _moved(self, model: Any, times: Array) -> "Paths":
        """The same normals' paths at other parameters and dates, which may be traced."""
        raise NotImplementedError

    def _variances(self, driver: Array) -> Array:
        """Under a stochastic variance, its value on each date, (dates, batch)."""
        raise NotImplementedError

    def _weight(self, normals: Callable[[], Array]) -> Array:
        """Of each path, once `_moved`, from the `normals` of its dates."""
        return jnp.ones(())

    def _sparing(self, negligible: float) -> tuple["Paths", float]:
        """With no `coarser` paths if their bias is known to be `negligible`, and then that bias.

        Both are shares of a contract's size.
        """
        return self, 0.0
