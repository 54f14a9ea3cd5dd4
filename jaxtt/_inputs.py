"""Turns what users type into float64 arrays, aligned by label, and states what valid values are."""

import copy
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ._arrays import AnyArray, device_of, is_traced, namespace, to_device, to_host

Labels = tuple[Hashable, ...] | None
Part = TypeVar("Part")

_ROUND_OFF = 5e-7  # What a correlation matrix may have gathered in float32.
_MAX_VOL = 5.0


class Condition(NamedTuple):
    """Something that must hold. Kernels read `holds`; the host also builds the message, from known values."""

    holds: AnyArray
    message: Callable[[], str]


def enforce(conditions: Iterable[Condition]) -> None:
    for holds, message in conditions:
        if not holds.all():
            raise ValueError(message())


def all_hold(conditions: Iterable[Condition]) -> jax.Array:
    return jnp.stack([jnp.all(holds) for holds, _ in conditions]).all()


def settle(part: Any, fields: dict[str, Any], given: Any) -> None:
    """Fills a model or option from its constructor: checks known values, then puts them on the device of `given`."""
    for name, value in fields.items():
        setattr(part, name, value)
    known = to_host(part)
    if known is not None:
        known._validate()
    device = device_of(given)
    for name, value in fields.items():
        setattr(part, name, jax.tree.map(lambda leaf: leaf if is_traced(leaf) else to_device(leaf, device), value))


def replaced(part: Part, **fields: Any) -> Part:
    """A copy of a model or option with other fields, unchecked."""
    duplicate = copy.copy(part)
    for name, value in fields.items():
        object.__setattr__(duplicate, name, value)
    return duplicate


def floats(name: str, value: Any) -> AnyArray:
    """`value` as a float64 array: NumPy if it is known, JAX if it is traced."""
    if value is None:
        raise ValueError(f"{name} is missing. Give a number or an array of numbers.")
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if array.dtype.kind in "fiuO" or jnp.issubdtype(array.dtype, jnp.floating):
            return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers in rows of equal length, not {value!r}.") from error
    raise ValueError(f"{name} must be real numbers, not {value!r}.")


def scalar(name: str, value: Any, remedy: str = "") -> AnyArray:
    array = floats(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, not an array of shape {array.shape}. {remedy}".strip())
    return array


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, however it is typed: 5e7 is as good as 50_000_000."""
    number = scalar(name, value)
    if is_traced(number) or not np.isfinite(number) or number != int(number) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(number)


def labels_of(value: Any) -> Labels:
    """The index of a pandas Series or the columns of a DataFrame. pandas itself is never imported."""
    if not hasattr(value, "iloc"):
        return None
    return tuple(value.columns if value.ndim == 2 else value.index)


def positions(name: str, found: tuple[Hashable, ...], wanted: tuple[Hashable, ...]) -> np.ndarray:
    """Where each of the `wanted` labels stands among those `found`."""
    if len(set(found)) != len(found) or set(found) != set(wanted):
        raise ValueError(
            f"The labels of {name}, {list(found)}, disagree with those of the assets, {list(wanted)}. "
            "Give each asset once, or pass plain arrays to match by position."
        )
    where = {label: position for position, label in enumerate(found)}
    return np.array([where[label] for label in wanted])


class Assets:
    """The number and labels of a model's assets, read from its arguments before any of them is expanded."""

    def __init__(self, limit: int, **arguments: Any) -> None:
        self.labels: Labels = next(filter(None, map(labels_of, arguments.values())), None)
        lengths = {name: len(value) for name, value in arguments.items() if _has_length(value)}
        self._source, self.count = next(iter(lengths.items()), ("spot", 1))
        if self.count == 0:
            raise ValueError(f"{self._source} is empty. A model needs at least one asset.")
        if self.count > limit:
            raise ValueError(
                f"{self._source} has {self.count} assets, above the limit of {limit}. Memory grows with the square "
                "of their number. Pass a larger max_assets to the model if you mean it."
            )

    def vector(self, name: str, value: Any) -> AnyArray:
        """One number for each asset; a scalar stands for all."""
        array, labels = floats(name, value), labels_of(value)
        if labels is not None and self.labels is not None and array.ndim == 1:
            array = array[positions(name, labels, self.labels)]
        self._check_shape(name, array, (self.count,))
        return array + np.zeros(self.count)

    def correlation(self, name: str, value: Any) -> AnyArray:
        """A (d, d) matrix; a scalar stands for every pair."""
        identity = np.eye(self.count)
        if value is None:
            if self.count > 1:
                raise ValueError(f"{name} is needed for {self.count} assets. Give a matrix, or one number (0 too).")
            return identity
        array, labels = floats(name, value), labels_of(value)
        if labels is not None and self.labels is not None and array.ndim == 2:
            array = array[positions(name, tuple(value.index), self.labels)][:, positions(name, labels, self.labels)]
        self._check_shape(name, array, identity.shape)
        return array if array.ndim else namespace(array).where(identity > 0, 1.0, array)

    def _check_shape(self, name: str, array: AnyArray, shape: tuple[int, ...]) -> None:
        if array.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {array.shape}, but {self._source} has length {self.count}. "
                f"Give {name} the shape {shape}, or a single number."
            )


def _has_length(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def symmetric(corr: AnyArray) -> AnyArray:
    """`corr` with round-off removed. Through it, ρ_ij and ρ_ji share a pair's gradient and the diagonal has none."""
    return namespace(corr).where(np.eye(corr.shape[-1], dtype=bool), 1.0, (corr + corr.T) / 2)


def finite(name: str, value: AnyArray) -> Condition:
    holds = namespace(value).isfinite(value)
    return Condition(holds, lambda: f"{name} must be finite, but holds NaN or infinity. Look for missing data.")


def positive(name: str, value: AnyArray, remedy: str = "") -> Condition:
    return Condition(value > 0, lambda: f"{name} must be positive, but holds {np.min(value):g}. {remedy}".strip())


def not_negative(name: str, value: AnyArray, remedy: str = "") -> Condition:
    return Condition(value >= 0, lambda: f"{name} cannot be negative, but holds {np.min(value):g}. {remedy}".strip())


def fraction(name: str, value: AnyArray, limit: float) -> Condition:
    def message() -> str:
        worst = np.ravel(value)[np.argmax(np.abs(value))]
        return f"{name} holds {worst:g}, which looks like a percentage. Write {worst:g}% as {worst / 100:g}."

    return Condition(abs(value) < limit, message)


def volatility(name: str, value: AnyArray) -> Iterable[Condition]:
    yield not_negative(name, value)
    yield fraction(name, value, _MAX_VOL)


def semidefinite(matrix: AnyArray, message: Callable[[float], str]) -> Condition:
    xp, slack = namespace(matrix), 1e-12 * len(matrix)
    if xp is np:
        smallest = np.linalg.eigvalsh(matrix)[0]
        return Condition(smallest >= -slack, lambda: message(smallest))
    factor = jnp.linalg.cholesky(jax.lax.stop_gradient(matrix) + 2 * slack * jnp.eye(len(matrix)))
    return Condition(jnp.isfinite(factor), str)


def correlation(name: str, matrix: AnyArray) -> Iterable[Condition]:
    yield Condition(
        abs(matrix.diagonal() - 1) <= _ROUND_OFF,
        lambda: (
            f"{name} must have ones on its diagonal, not {matrix.diagonal()[:4]}. If it is a covariance matrix, "
            "divide it by the volatilities: cov / np.outer(vol, vol)."
        ),
    )
    yield Condition(
        abs(matrix) <= 1 + _ROUND_OFF,
        lambda: f"{name} must lie between -1 and 1, but reaches {abs(matrix).max():g}. Is it a percentage?",
    )
    yield Condition(
        abs(matrix - matrix.T) <= _ROUND_OFF,
        lambda: f"{name} must be symmetric, but differs from its transpose by {abs(matrix - matrix.T).max():.2g}.",
    )
    yield semidefinite(
        symmetric(matrix),
        lambda smallest: (
            f"{name} is not positive semidefinite: its smallest eigenvalue is {smallest:.3g}. "
            f"jaxtt.nearest_correlation({name}) gives the nearest valid matrix."
        ),
    )
