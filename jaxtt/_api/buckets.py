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
from ..market._smile import Smile

#: The manual states it. In a book's risk, a single quote, point or parameter has so many times the usual tolerance.
_LENIENCE = 10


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
    risks = jax.tree.map(lambda leaf, is_layout: None if is_layout else leaf, gradient, gradient._is_layout())
    nodes = jax.tree.leaves_with_path(risks, is_leaf=_is_bucketed)
    return [
        jax.tree_util.keystr(path).lstrip(".")
        for path, node in nodes
        if _is_bucketed(node) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(node))
    ]


def beside_totals(
    model: Model, places: tuple[int, ...], own: AnyArray, vega: AnyArray, rho: AnyArray, is_lenient: bool
) -> tuple[AnyArray, AnyArray]:
    """Each field's excess (prices, fields), and that by which it counts: for buckets, that of their total will do.

    The fields are the leaves at these `places`, and have their `own` excess. The buckets of a curve other than the rate
    have no total, and so do not count. If it `is_lenient`, only the totals of smiles and curves keep their tolerance.
    """
    xp, totals = namespace(own, rho), []
    for path, node in jax.tree.leaves_with_path(model, is_leaf=lambda node: isinstance(node, Curve | Smile)):
        is_rate = path[0].name == "rate" and isinstance(node, Curve)
        total = rho if is_rate else vega if isinstance(node, Smile) and vega is not None else 0.0
        totals += [(total if isinstance(node, Curve | Smile) else None, _is_bucketed(node))] * len(
            jax.tree.leaves(node)
        )
    found = []
    for excess, place in zip(own.T, places, strict=True):
        total, is_bucket = totals[place] if place < len(totals) else (None, False)
        excess = xp.maximum(excess / _LENIENCE, total) if is_lenient and total is not None else excess
        found.append((excess, xp.minimum(excess, total) if is_bucket else excess))
    return tuple(xp.stack(each, axis=1) for each in zip(*found, strict=True))
