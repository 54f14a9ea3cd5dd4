"""The laws of several assets at several maturities, as tables of quantiles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import AnyArray, is_traced, namespace
from .._core.batches import by_chunks, joined, padded
from .._core.kernels import kernel
from .._core.tables import Table, rising
from ._slice import Marginal, Slice

# Only speed rests on these: the scores at the first level, how far they run, and how much further at each level.
_STEPS, _LOWEST, _HIGHEST, _HIGHER = 256, -7.5, 9.0, 2.5
BATCH = 4  # Laws in one call of a kernel.
# The error estimate rests on these. A coarsened table has every other point, goes straight this many scores sooner, and
# leaves a formula this much more warily.
_COARSE_SCORES, _COARSE_WARINESS = 1.5, 0.5


def scores_at(level: int) -> np.ndarray:
    """Right tails may carry much of the forward, so finer tables also reach further up."""
    return np.linspace(_LOWEST, _HIGHEST + _HIGHER * level, (_STEPS << level) + 1)


class Laws(NamedTuple):
    """Attributes:
    marginals: with leading axes (maturities, d).
    most_tails: for each asset, the probability past which a tail in place of its formula is refused.
    """

    scores: np.ndarray
    marginals: Marginal
    most_tails: np.ndarray

    def are_valid(self) -> AnyArray:
        """(maturities, d)."""
        quantiles, _, tails, _ = self.marginals
        small = (tails >= 0) & (tails <= self.most_tails[None, :, None])
        return small.all(axis=2) & namespace(quantiles).isfinite(quantiles).all(axis=2)

    def worst_tail(self, maturities: np.ndarray, forwards: np.ndarray) -> tuple[float, str]:
        """On the host, the largest probability that a formula leaves to a tail, and where."""
        tails = np.where(self.marginals.tails >= 0, self.marginals.tails, 1)
        rank = tails / self.most_tails[None, :, None] + 2 * ~self.are_valid()[:, :, None]
        row, asset, side = place = np.unravel_index(np.argmax(rank), tails.shape)
        strike = forwards[row, asset] * np.exp(np.nan_to_num(self.marginals.flaws[place], posinf=0))
        return float(tails[place]), (
            f"smiles[{asset}] has butterfly arbitrage at maturity {maturities[row]:g}, "
            f"from strike {strike:.4g} {('down', 'up')[side]}"
        )


def laws_of(slices: Sequence[Slice], level: int, is_coarse: AnyArray) -> Laws:
    """From each asset's slices. Those of one kind share a kernel, whatever their number."""
    slices = [each.solved(is_coarse) for each in slices]
    scores, count = scores_at(level), len(jax.tree.leaves(slices[0])[0])
    kinds = [(jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))) for each in slices]
    found: dict[int, Any] = {}
    if count > 1 and not is_traced(slices):  # No batch then mixes two assets, so a result serves any market.
        slices = [jax.tree.map(lambda leaf: padded(leaf, BATCH), each) for each in slices]
    length = len(jax.tree.leaves(slices[0])[0])
    for kind in dict.fromkeys(kinds):
        assets = [asset for asset, each in enumerate(kinds) if each == kind]
        rows = jax.tree.map(lambda *parts: namespace(*parts).concatenate(parts), *(slices[asset] for asset in assets))
        whole = joined(by_chunks(lambda batch: _marginals(batch, scores, is_coarse), rows, BATCH))
        for number, asset in enumerate(assets):
            found[asset] = jax.tree.map(lambda leaf, at=number * length: leaf[at : at + count], whole)
    marginals = jax.tree.map(lambda *parts: namespace(*parts).stack(parts, axis=1), *map(found.get, range(len(slices))))
    return Laws(scores, marginals, np.array([each.most_tail for each in slices]))


@kernel(shared=True, remembers=True)
def _marginals(slices: Slice, scores: Array, is_coarse: Array) -> Marginal:
    scores, is_coarse = jax.lax.stop_gradient((scores, is_coarse))

    def one(own: Slice) -> Marginal:
        marginal = own.marginal(scores, 1 + _COARSE_WARINESS * is_coarse)
        fine = marginal.quantiles
        coarse = Table(scores[::2], fine[::2]).evenly(scores)
        top = jnp.sum(scores < scores[-1] - _COARSE_SCORES) - 1
        line = coarse[top] + (coarse[top] - coarse[top - 1]) * (np.arange(len(scores)) - top)
        coarse = jnp.where(scores > scores[top], line, coarse)
        return marginal._replace(quantiles=rising(jnp.where(is_coarse > 0, coarse, fine)))

    return jax.vmap(one)(slices)
