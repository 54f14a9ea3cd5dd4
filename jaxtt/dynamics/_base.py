"""What every model offers to the methods."""

import abc
import dataclasses
import enum
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _inputs as inputs
from .._arrays import AnyArray, Pytree, namespace, require_float64
from .._inputs import Condition, Labels
from ..tt._matrix import matmul

MAX_ASSETS = 1000


class Domain(enum.Enum):
    """The range of a parameter, so far as it does not depend on the others."""

    REAL = enum.auto()
    POSITIVE = enum.auto()
    UNIT = enum.auto()
    CORRELATION = enum.auto()


class Model(Pytree):
    """The joint law of the assets under the pricing measure. Models are immutable pytrees.

    Attributes:
        spot: today's prices, (d,).
        rate: the continuously compounded interest rate.
        labels: the assets' names if an argument was a pandas object, else None.
    """

    spot: Array
    rate: Array
    labels: Labels = eqx.field(static=True)

    _domains: ClassVar[dict[str, Domain]] = {"spot": Domain.POSITIVE}

    @property
    def assets(self) -> int:
        """The number of assets."""
        return self.spot.shape[-1]

    def log_characteristic(self, u: Any, maturity: Any) -> Array:
        """log E[exp(i u·log(S_T / S_0))] for real or complex `u` of shape (..., d)."""
        points = jnp.asarray(u)
        if points.shape[-1:] != (self.assets,):
            raise ValueError(f"u must have shape (..., {self.assets}), not {points.shape}.")
        flat = points.reshape(-1, self.assets).astype(jnp.result_type(jnp.float64, points))
        return self._exponent(flat, maturity).reshape(points.shape[:-1])

    @abc.abstractmethod
    def _exponent(self, u: Array, maturity: Array) -> Array:
        """`log_characteristic` for `u` of shape (batch, d)."""

    @abc.abstractmethod
    def _growth(self, maturity: AnyArray) -> AnyArray:
        """log E[S_T / S_0] for each asset."""

    def _parameters(self) -> list[str]:
        """The names of the fields that hold numbers."""
        return [field.name for field in dataclasses.fields(self) if not field.metadata.get("static")]  # type: ignore[arg-type]

    def _conditions(self) -> Iterable[Condition]:
        for name in self._parameters():
            for leaf in jax.tree.leaves(getattr(self, name)):
                yield inputs.finite(name, leaf)
        yield inputs.positive("spot", self.spot, "For a short position, use a negative weight in a basket.")
        yield inputs.fraction("rate", self.rate, 1.5)

    def _validate(self) -> None:
        inputs.enforce(self._conditions())

    def _fill(
        self, limit: int, vectors: dict[str, Any], matrices: dict[str, Any], scalars: dict[str, Any], **others: Any
    ) -> None:
        """The whole of a constructor: aligns, expands and checks the arguments, and stores them."""
        require_float64()
        assets = inputs.Assets(limit, **vectors, **matrices)
        self.labels = assets.labels
        fields = {name: assets.vector(name, value) for name, value in vectors.items()}
        fields |= {name: assets.correlation(name, value) for name, value in matrices.items()}
        fields |= {name: inputs.scalar(name, value) for name, value in scalars.items()}
        inputs.settle(self, fields | others, [*vectors.values(), *matrices.values(), *scalars.values()])


class Diffusion(Model):
    """A model driven by correlated Brownian motions, in which each discounted asset is a martingale."""

    vol: Array
    corr: Array
    dividend: Array

    _domains: ClassVar[dict[str, Domain]] = Model._domains | {"vol": Domain.POSITIVE, "corr": Domain.CORRELATION}

    def _growth(self, maturity: AnyArray) -> AnyArray:
        return (self.rate - self.dividend) * maturity

    def _covariance(self) -> AnyArray:
        return covariance(self.vol, self.corr)

    def _conditions(self) -> Iterable[Condition]:
        yield from super()._conditions()
        yield inputs.fraction("dividend", self.dividend, 1.5)
        yield from inputs.volatility("vol", self.vol)
        yield from inputs.correlation("corr", self.corr)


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


class Sampler(eqx.Module):
    """Exact draws of the log returns, as Y + c·Z·(1, ..., 1) with the normal Z left to the caller."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """How many standard normals one draw takes."""

    @abc.abstractmethod
    def __call__(self, normals: Array) -> tuple[Array, Array, Array]:
        """Maps normals (dimension, batch) to Y (d, batch), c and the draws' weights, whose mean is 1."""


class ConditionallyNormal(Diffusion):
    """A model whose log returns are normal given one random number: a count of jumps, or a clock."""

    @abc.abstractmethod
    def _mixture_size(self, maturity: float, depth: float) -> int:
        """A first guess at the number of normal laws that leaves an error of exp(-depth)."""

    @abc.abstractmethod
    def _mixture(self, maturity: AnyArray, size: int, depth: AnyArray) -> Mixture:
        """The law as `size` normal ones, on the host or in a kernel."""

    @abc.abstractmethod
    def _sampler(self, maturity: float) -> Sampler:
        """Built on the host."""


def covariance(vol: AnyArray, corr: AnyArray) -> AnyArray:
    return vol[:, None] * inputs.symmetric(corr) * vol[None, :]


def linear(u: Array, vector: Array) -> Array:
    return jnp.sum(u * vector[None], axis=1)


def quadratic(u: Array, matrix: Array) -> Array:
    return jnp.sum(matmul(u, matrix) * u, axis=1)


def log1p_ratio(z: AnyArray) -> AnyArray:
    """log(1 + z) / z, with its limit and derivatives at 0."""
    xp, small = namespace(z), abs(z.real) + abs(z.imag) < 1e-3
    safe, near = xp.where(small, 1.0, z), xp.where(small, z, 0.0)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near / 5)))
    return xp.where(small, series, xp.log1p(safe) / safe)


def split_covariance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest c, and A of shape (d, d - 1) by principal components, with matrix = c²·11ᵀ + AAᵀ."""
    values, vectors = np.linalg.eigh(matrix)
    floor = max(values[-1], 1e-200) * 1e-15
    common = 1 / np.sum(vectors.sum(axis=0) ** 2 / np.maximum(values, floor))
    values, vectors = np.linalg.eigh(matrix - common)
    return np.sqrt(common), (vectors * np.sqrt(np.maximum(values, 0)))[:, :0:-1]
