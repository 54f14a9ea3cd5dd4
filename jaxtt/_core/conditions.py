"""What valid values are."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import AnyArray, namespace

_ROUND_OFF = 5e-7  # What a correlation matrix may have gathered in float32.
MAX_VOL = 5.0  # A larger volatility is taken for a percentage.
WEEK = 7  # Whole numbers from this one on, or this far apart, look like days.
_MONTH = 30
_EIGENVALUE_SLACK = 1e-12  # For each row: how far below zero round-off may push an eigenvalue.
#: Only speed rests on this. So small a matrix is checked by plain elimination, which needs no call to a GPU's library.
_MOST_ELIMINATED = 4


class Refusal(ValueError):
    """The library's own verdict that it cannot price at these values, as against an error in a user's code."""


class Condition(NamedTuple):
    """Something that the fields of a model or a contract must satisfy.

    Attributes:
        holds: booleans, from operators that work on NumPy and JAX arrays alike. Under `jit` a false one gives NaN.
        message: returns the text of the `ValueError`. It is called on known values only.

    Examples:
        >>> jaxtt.extend.Condition(jnp.array(-1.0) > 0, lambda: "decay must be positive.").message()
        'decay must be positive.'
    """

    holds: AnyArray
    message: Callable[[], str]


def enforce(conditions: Iterable[Condition]) -> None:
    for holds, message in conditions:
        if not np.asarray(holds).all():
            raise Refusal(message())


def all_hold(conditions: Iterable[Condition]) -> jax.Array:
    return jnp.stack([jnp.all(holds) for holds, _ in conditions]).all()


def symmetric(corr: AnyArray) -> AnyArray:
    """`corr` with round-off removed. Through it, ρ_ij and ρ_ji share a pair's gradient and the diagonal has none."""
    return namespace(corr).where(np.eye(corr.shape[-1], dtype=bool), 1.0, (corr + corr.T) / 2)


def finite(name: str, value: AnyArray) -> Condition:
    holds = namespace(value).isfinite(value)
    return Condition(holds, lambda: f"{name} must be finite, but holds NaN or infinity. Look for missing data.")


def positive(name: str, value: AnyArray, remedy: str = "") -> Condition:
    """That the field `name` is above zero. The message ends with the `remedy`."""
    return Condition(value > 0, lambda: f"{name} must be positive, but holds {np.min(value):g}. {remedy}".strip())


def not_negative(name: str, value: AnyArray, remedy: str = "") -> Condition:
    """That the field `name` is at least zero. The message ends with the `remedy`."""
    return Condition(value >= 0, lambda: f"{name} cannot be negative, but holds {np.min(value):g}. {remedy}".strip())


def inside_unit(name: str, value: AnyArray) -> Condition:
    return Condition(abs(value) < 1, lambda: f"{name} must lie strictly between -1 and 1, not at {value:g}.")


def fraction(name: str, value: AnyArray, limit: float, remedy: str = "") -> Condition:
    """That the field `name` is below `limit` in size, past which it is taken for a percentage."""

    def message() -> str:
        worst = np.ravel(value)[np.argmax(np.abs(value))]
        slip = f"{name} holds {worst:g}, which looks like a percentage. Write {worst:g}% as {worst / 100:g}."
        return f"{slip} {remedy}".strip()

    return Condition(abs(value) < limit, message)


def volatility(name: str, value: AnyArray) -> Iterable[Condition]:
    """That the field `name` holds volatilities: not negative, and no percentages."""
    yield not_negative(name, value)
    yield fraction(name, value, MAX_VOL)


def in_years(name: str, times: AnyArray, plausible: AnyArray) -> Condition:
    """That the increasing times in the field `name` are `plausible` as years."""
    return Condition(
        plausible,
        lambda: f"{name} runs to {times[-1]:g} years. Is it in days? Divide it by 365, or business days by 252.",
    )


def are_whole(times: AnyArray) -> AnyArray:
    return (times == namespace(times).round(times)).all()


def increasing(name: str, values: AnyArray, ordered: AnyArray) -> Condition:
    """That each of the `values` but the first is `ordered` after the one before."""
    return Condition(
        ordered,
        lambda: (
            f"{name} must increase, but {values[np.argmin(ordered)]:g} is followed by "
            f"{values[np.argmin(ordered) + 1]:g}. Sort them, and give each once."
        ),
    )


def tenors_in_days(times: AnyArray) -> AnyArray:
    """How many of these whole numbers are weeks or months in days, as 7, 14 and 91 are. 0 if a later one is not."""
    late, is_tenor = times >= WEEK, (times % WEEK == 0) | ((times + 2) % _MONTH <= 4)
    return late.sum() * (are_whole(times) & (is_tenor | ~late).all())


def term_structure(name: str, times: AnyArray, longest: float) -> Iterable[Condition]:
    """That the field `name` holds increasing times after today. If they pass the `longest`, they are taken for days."""
    yield positive(name, times, "They are times in years from today. Leave out today itself.")
    yield increasing(name, times, times[1:] > times[:-1])
    yield in_years(name, times, times[-1] <= longest)


def semidefinite(matrix: AnyArray, message: Callable[[float], str]) -> Condition:
    xp, slack = namespace(matrix), _EIGENVALUE_SLACK * len(matrix)
    if xp is np:
        smallest = np.linalg.eigvalsh(matrix)[0]
        return Condition(smallest >= -slack, lambda: message(smallest))
    matrix, pivots = jax.lax.stop_gradient(matrix) + 2 * slack * jnp.eye(len(matrix)), []
    if len(matrix) > _MOST_ELIMINATED:
        return Condition(jnp.isfinite(jnp.linalg.cholesky(matrix)), str)
    for _ in range(len(matrix)):
        pivots.append(matrix[0, 0])
        matrix = matrix[1:, 1:] - jnp.outer(matrix[1:, 0], matrix[0, 1:]) / pivots[-1]
    return Condition(jnp.stack(pivots) > 0, str)


def correlation(name: str, matrix: AnyArray) -> Iterable[Condition]:
    """That the field `name` is a correlation matrix."""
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
