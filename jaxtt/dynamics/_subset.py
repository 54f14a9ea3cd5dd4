"""A model on some of its assets, and the way back for derivatives in it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, eagerly, namespace, to_host
from .._core.kernels import kernel
from .._core.parts import is_part
from .._core.pytree import replaced
from ._base import Model

#: The positions of some of a model's assets. None stands for all, in their order.
Places = tuple[int, ...] | None
_PROBES, _SLACK = (0.3, -1.7), 1e-9  # A user's law is compared at these frequencies, to within round-off.


def restricted(model: Model, places: Places) -> Model:
    """The joint law of the assets at these `places`. It may be traced."""
    if places is None:
        return model
    part = replaced(model._on_assets(places), labels=model.labels and tuple(model.labels[each] for each in places))
    if part.assets != len(places) or not _has_same_law(model, part, places):
        raise ValueError(
            f"The contract names only some of the model's assets, and {type(model).__name__} cannot be cut down to "
            "those: its constructor must pass every field that runs over the assets to `fill`, and each asset's law "
            "must not depend on which others there are. Build the model on the contract's assets."
        )
    return part


def _has_same_law(model: Model, part: Model, places: tuple[int, ...]) -> bool:
    """Only a user's subclass can have another."""
    if not model._has_users_law() or to_host(model) is None:
        return True
    u = np.outer(_PROBES, 1 + np.arange(len(places)))
    try:
        with eagerly():
            whole, own = (
                _exponent(replaced(to_host(each), labels=None)._before_cash()._fingerprinted(), points)  # type: ignore[union-attr]
                for each, points in ((model, u @ np.eye(model.assets)[list(places)]), (part, u))
            )
    except (TypeError, ValueError):  # Some field has kept its length.
        return False
    return np.allclose(np.exp(whole), np.exp(own), rtol=0, atol=_SLACK)


@kernel()
def _exponent(model: Model, u: Array) -> Array:
    return model.log_characteristic(u, jnp.ones(()))


def embedded(gradient: Model, model: Model, places: Places) -> Model:
    """Derivatives in the fields of the `restricted` model, as those in the whole one's. They may have leading axes."""
    fields, lead = dict(vars(gradient)), np.shape(gradient.spot)[:-1]
    for name, axes in model._asset_axes if places is not None else ():
        whole = getattr(model, name)
        if isinstance(whole, tuple):
            own = dict(zip(places, fields[name], strict=True))  # type: ignore[arg-type]
            zeros = jax.tree.map(lambda leaf: np.zeros(lead + leaf.shape), whole)
            fields[name] = tuple(own.get(asset, each) for asset, each in enumerate(zeros))
        elif whole is not None and not is_part(whole):
            fields[name] = spread(fields[name], axes, model.assets, places)
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(replaced(gradient, **fields)))


def spread(values: Any, axes: int, assets: int, places: Places) -> AnyArray:
    """With zeros for the other assets, along the last so many `axes`."""
    if places is None or values is None:
        return values
    xp, index = namespace(values), np.full(assets, len(places))
    index[list(places)] = np.arange(len(places))
    for axis in range(-axes, 0):
        values = xp.take(xp.insert(values, len(places), 0.0, axis), index, axis)
    return values
