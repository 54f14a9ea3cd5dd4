"""What a price and each of its derivatives must meet."""

from typing import Any

import numpy as np
from jax import Array

from .._core import inputs
from .._core.arrays import AnyArray, held, is_traced, namespace
from .._core.derivatives import Levels, flat
from .._core.statistics import Target

# The manual states these.
_DEFAULT_ATOL = 100  # By default, atol is rtol times the contract's natural size over this.
_PER_ORDER = 10  # Each order of a derivative is allowed this many times the error of the one below.
_TIGHTEST = 1e-8  # Derivatives take rtol to be at least this, since each order loses digits to round-off.
#: A derivative whose error is this many times the contract's size is taken to have no finite value.
UNBOUNDED = 1e6


def checked_tolerances(rtol: Any, atol: Any) -> tuple[AnyArray, AnyArray | None]:
    rtol, atol = inputs.scalar("rtol", rtol), None if atol is None else inputs.scalar("atol", atol)
    if not is_traced((rtol, atol)):
        if not 0 <= rtol < 1:
            raise ValueError(f"rtol must be at least 0 and below 1, such as 1e-6, not {rtol}.")
        if atol is not None and not 0 <= atol < np.inf:
            raise ValueError(f"atol must be finite and at least 0, not {atol}.")
        if rtol == 0 and not atol:
            raise ValueError("rtol is 0 and atol is not positive, so no price could pass. Give one a positive value.")
    return rtol, atol


def target_of(size: AnyArray, rtol: AnyArray, atol: AnyArray | None) -> Target:
    return Target(rtol, rtol * size / _DEFAULT_ATOL if atol is None else atol)


def largest_by_field(tensor: Array, levels: Levels, units: list) -> Array:
    """The largest entry of a derivative, in its parameters' units, for each price and one field of each level."""
    xp, tensor = namespace(tensor, *units), abs(tensor)
    for axis, level in enumerate(levels, start=1):
        scaled = xp.moveaxis(tensor, axis, -1)
        scaled = scaled * flat(units, level).reshape((1,) * (scaled.ndim - 1) + (-1,))
        fields = xp.split(scaled, np.cumsum([units[place].size for place in level])[:-1], axis=-1)
        tensor = xp.stack([field.max(axis=-1, initial=0) for field in fields], axis=axis)
    return tensor


def to_entries(by_field: Array, levels: Levels, units: list) -> Array:
    """Repeats each field's value for each of its numbers."""
    xp = namespace(by_field)
    for axis, level in enumerate(levels, start=1):
        fields = np.repeat(np.arange(len(level)), [units[place].size for place in level])
        by_field = xp.take(by_field, fields, axis=axis)
    return by_field


def allowed_by_field(largest: Array, price: Array, size: Array, target: Target) -> Array:
    """The error that each field of a derivative may have in its parameters' units, from its `largest` entry."""
    xp, order = namespace(largest, price, size, *target), largest.ndim - 1
    tightest = _TIGHTEST * xp.maximum(abs(price), size / _DEFAULT_ATOL)
    floor = xp.maximum(xp.maximum(target.atol, target.rtol * abs(price) / _DEFAULT_ATOL), tightest)
    own = xp.maximum(target.rtol, _TIGHTEST) * largest
    return held(_PER_ORDER**order * xp.maximum(own, floor.reshape((-1,) + (1,) * order)))
