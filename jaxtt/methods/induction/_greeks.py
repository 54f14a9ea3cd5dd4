"""First derivatives and gammas on the host, from kernels that know one date.

The gradient comes from the adjoint method: one pass back through the dates, whatever the number of parameters.
"""

import enum
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..._core import progress
from ..._core.adjoint import Tape, Taylor
from ..._core.arrays import AnyArray
from ..._core.derivatives import SPOT, Levels

#: The prices (prices,) from a model, a contract, and a covariance that is added to the first step or None.
Price = Callable[[Any, Any, AnyArray], AnyArray]
#: Applies a function to each of some items, which may be sweeps of one shape.
Each = Callable[[Callable[[Any], Any], list], list]
GAMMAS: Levels = ((SPOT,), (SPOT,))


class Gammas(enum.Enum):
    """How the spots enter a sweep, and so how gammas are taken.

    `BY_VARIANCE`: they shift a density's first step. By the heat equation, the second derivative in that shift is twice
    the first in a variance that is added to that step, so gammas are further entries of the gradient.
    `AT_THE_START`: they move only a value's last step back, which is differentiated twice.
    `BY_SERIES`: on smiles they move every step of a dense value, whose Taylor series is carried along one sweep.
    `THROUGHOUT`: in all other cases second derivatives are carried along a sweep for each pair of assets.
    """

    BY_VARIANCE = enum.auto()
    AT_THE_START = enum.auto()
    BY_SERIES = enum.auto()
    THROUGHOUT = enum.auto()


def derivatives(
    price: Price, gammas: Gammas, kinds: Sequence[Levels], parts: tuple, gammas_first: bool, each: Each
) -> list[np.ndarray]:
    """A tensor for each of the `kinds`, which are gradients or the gammas.

    Two passes that run side by side take them in opposite orders, so neither waits while the other compiles a kernel
    that they share.
    """
    wants_gammas = GAMMAS in kinds
    by_variance, spot = wants_gammas and gammas == Gammas.BY_VARIANCE, parts[0].spot
    places = sorted(
        {place for kind in kinds if len(kind) == 1 for place in kind[0]} | ({SPOT} if by_variance else set())
    )
    found: dict[Any, np.ndarray] = {}
    for is_turn_of_gammas in (gammas_first, not gammas_first):
        if is_turn_of_gammas and wants_gammas and not by_variance:
            progress.report("the gammas")
            curvature = _curvature(price, parts, gammas != Gammas.THROUGHOUT, each)
        elif places and not is_turn_of_gammas:
            progress.report("the gradient")
            found = _gradient(price, parts, places, by_variance)
    if by_variance:
        curvature = found["spread"].reshape(-1, len(spot), len(spot))
        # The added variance has no drift, and a spot's logarithm bends.
        curvature = (
            curvature + curvature.swapaxes(1, 2) - (found[SPOT] * spot[None])[:, :, None] * np.eye(len(spot))[None]
        )
    return [
        np.concatenate([found[place] for place in kind[0]], axis=1)
        if len(kind) == 1
        else curvature / np.outer(spot, spot)[None]
        for kind in kinds
    ]


def _gradient(price: Price, parts: tuple, places: list[int], with_spread: bool) -> dict[Any, np.ndarray]:
    """For each leaf at these `places`, and for the spread, the derivatives (prices, numbers)."""
    (leaves, structure), tape = jax.tree.flatten(parts), Tape()
    inputs: dict[Any, Any] = tape.watch({place: np.asarray(leaves[place]) for place in places})
    if with_spread:
        inputs["spread"] = tape.watch(np.zeros((parts[0].assets,) * 2))
    try:
        model, contract = jax.tree.unflatten(structure, [inputs.get(place, leaf) for place, leaf in enumerate(leaves)])
        prices = price(model, contract, inputs.get("spread"))
        rows = [tape.gradient([prices], [seed], list(inputs.values())) for seed in np.eye(len(prices))]
    finally:
        tape.clear()
    return {key: np.array([np.ravel(row[number]) for row in jax.device_get(rows)]) for number, key in enumerate(inputs)}


def pairs_of(assets: int) -> list[tuple[int, int]]:
    """The directions of second derivatives, in their order. Along each, the spots of its one or two assets move."""
    return list(itertools.combinations_with_replacement(range(assets), 2))


def _curvature(price: Price, parts: tuple, together: bool, each: Each) -> np.ndarray:
    """S_i·S_j·∂²V/∂S_i∂S_j, (prices, d, d), from second derivatives along each asset and each pair.

    Unless all directions go `together`, each has a sweep of its own, which bounds the memory.
    """
    (leaves, structure), spot = jax.tree.flatten(parts), parts[0].spot
    pairs, units = pairs_of(len(spot)), np.eye(len(spot))
    directions = np.array([[spot * np.maximum(units[one], units[two]), 0 * spot] for one, two in pairs])

    def swept(group: np.ndarray) -> np.ndarray:
        prices = price(*jax.tree.unflatten(structure, [Taylor(spot, group), *leaves[1:]]), None)  # type: ignore[call-arg]
        return np.asarray(prices.derivatives)[:, 1]

    along = np.concatenate(each(swept, [directions] if together else list(directions[:, None])))
    second, found = dict(zip(pairs, along, strict=True)), np.empty((len(along[0]), len(spot), len(spot)))
    for one, two in pairs:
        mixed = (second[one, two] - second[one, one] - second[two, two]) / 2
        found[:, one, two] = found[:, two, one] = second[one, one] if one == two else mixed
    return found
