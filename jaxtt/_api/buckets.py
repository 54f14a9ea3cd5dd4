"""Bucketed sensitivities: those to the points of a curve and the quotes of a smile, which rho and vega add up.

Their errors largely cancel in the sum. So a total may well be within its tolerance on a grid where no bucket is.
"""

from typing import Any

import jax
import numpy as np

from .._core.arrays import AnyArray, namespace
from ..dynamics._base import Model
from ..market._curve import Curve, in_parallel
from ..market._quoted import QuotedSmile


def _is_bucketed(node: Any) -> bool:
    return isinstance(node, Curve | QuotedSmile)


def as_fields(columns: AnyArray, like: Any, places: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    """A tree `like` this one, from the derivatives (prices, numbers) in its leaves at these `places`.

    Each leaf has the prices' `shape` in front, and the others are zero.
    """
    leaves, structure = jax.tree.flatten(like)
    parts = namespace(columns).split(columns, np.cumsum([leaves[place].size for place in places])[:-1], axis=1)
    found = [np.zeros(shape + leaf.shape) for leaf in leaves]
    for place, part in zip(places, parts, strict=True):
        found[place] = part.reshape(found[place].shape)
    return jax.tree.unflatten(structure, found)


def totals(model: Model, gradient: Model) -> tuple[AnyArray, AnyArray]:
    """Vega and rho, from the derivatives in the `model`'s fields. Vega is None if the model has none."""
    return model._vega(gradient), in_parallel(gradient.rate)


def unresolved(gradient: Model) -> list[str]:
    """The names of the curves and quoted smiles whose known derivatives hold NaN."""
    nodes = jax.tree.leaves_with_path(gradient, is_leaf=_is_bucketed)
    return [
        jax.tree_util.keystr(path).lstrip(".")
        for path, node in nodes
        if _is_bucketed(node) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(node))
    ]


def excess_of_totals(model: Model, own: AnyArray, vega: AnyArray, rho: AnyArray) -> AnyArray:
    """The excess (prices, fields) by which each field counts: its `own`, or for buckets that of their total.

    The model's fields come first. The buckets of a curve other than the rate have no total, and so do not count.
    """
    xp, columns = namespace(own, rho), list(own.T)
    number = 0
    for path, node in jax.tree.leaves_with_path(model, is_leaf=_is_bucketed):
        count = len(jax.tree.leaves(node))
        if _is_bucketed(node):
            is_rate = path[0].name == "rate" and isinstance(node, Curve)
            total = rho if is_rate else vega if isinstance(node, QuotedSmile) and vega is not None else 0.0
            columns[number : number + count] = [xp.minimum(each, total) for each in columns[number : number + count]]
        number += count
    return xp.stack(columns, axis=1)
