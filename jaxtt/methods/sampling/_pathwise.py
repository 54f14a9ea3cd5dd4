"""Derivatives from Sobol points, with their errors.

A first derivative is the mean of each path's own. That misses the kinks in a second one, so gammas are differences of
deltas, with each path's spots moved up or down at random.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, held
from ..._core.conditions import Refusal
from ..._core.derivatives import SPOT, Levels, Tensors, differentiate, flat
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._split import common_moves
from ...payoffs._contract import Contract
from ._cliffs import steepest_cliff
from ._draws import Draws
from ._points import Points, means_of, require_memory
from ._scrambles import SampleMean

# The error estimate rests on these.
#: A common move below this share of the largest deviation smooths too few draws. Then a jump has no derivatives, and
#: the effect of that move's variance on a kink is unseen: it may be so many times the size over that deviation.
_LEAST_COMMON, _UNSEEN_KINK = 0.01, 10
_BLIND = 1e15  # The error of a derivative that no sample can show.
_CURVE_BIAS = 0.5  # A gamma's bias as a share of what twice the step adds to it. The theory says a third.
#: Points stop once noise is below this share of the tolerance, or cannot reach it at this power of their number. Only
#: speed and refusals rest on these.
_QUIET, _BEST_RATE = 0.3, 0.7


class PathwiseDerivatives(NamedTuple):
    """For gammas, the log spots move by the `step`. Gradients are those of the price of `aged(parts)`."""

    draws: Draws
    points: Points
    step: AnyArray
    aged: Callable[[tuple], tuple]

    def _gradients(self, level: tuple[int, ...], parts: tuple, start: Array, stop: Array) -> Array:
        """(scrambles, versions, prices, numbers)."""
        leaves, structure = jax.tree.flatten(parts)

        def sums(leaves: list) -> Tensors:
            model, contract = self.aged(jax.tree.unflatten(structure, leaves))
            contract = contract._unexpired()
            return [self.points.sums(self.draws.moved(model, contract)[0], contract, start, stop)[0].reshape(-1)], None

        gradients = differentiate(sums, (level,), leaves)[0][1]
        return gradients.reshape(self.points.rigour.scrambles, self.draws.versions, -1, gradients.shape[1])

    def _gammas(self, parts: tuple, start: Array, stop: Array) -> Array:
        """(scrambles, versions, 2, prices, d, d), at the step and at twice that."""
        model, contract = parts[0], parts[1]._unexpired()
        draws, assets = self.draws.moved(model, contract)[0], model.assets
        require_memory(2 * self.points.rigour.scrambles * draws.versions * math.prod(contract.shape) * assets**2)

        def one(normals: Array, key: Array) -> Array:
            signs = jax.random.rademacher(jax.random.fold_in(key, 2), (assets, normals.shape[1]), normals.dtype)

            def total(log_spots: Array) -> Array:
                return means_of(replaced(draws, log_spot=log_spots), contract, normals, key)[0]

            def at(step: Array) -> Array:
                deltas = jax.jacrev(total)(draws.log_spot[:, None] + step * signs)
                curve = deltas @ signs.T[None, None] / step
                return (curve + curve.swapaxes(2, 3)) / 2 - deltas.sum(axis=3)[..., None] * np.eye(assets)[None, None]

            both = jax.lax.map(at, self.step * np.array([1.0, -1.0, 2.0, -2.0]))
            return ((both[::2] + both[1::2]) / 2).swapaxes(0, 1)

        return self.points.over_blocks(one, start, stop) / jnp.outer(model.spot, model.spot)[None, None, None, None]

    def until_accurate(
        self, kinds: Sequence[Levels], parts: tuple, excess: Callable[[list, list], Array]
    ) -> tuple[list, list]:
        """As `Scheme._own_derivatives`."""
        self._require(kinds, *parts)
        distinct = sorted(set(kinds))
        blind = {kind: self._blindness(kind, parts) for kind in distinct}
        cliff = self._cliff(*parts)

        @functools.partial(jax.jit, inline=True)
        def sums(start: Array, stop: Array) -> list[Array]:
            return [
                self._gradients(kind[0], parts, start, stop) if len(kind) == 1 else self._gammas(parts, start, stop)
                for kind in distinct
            ]

        def read(blocks: Array, totals: list[Array]) -> tuple[list, list, list]:
            """Each kind's value, error and noise."""
            rows = []
            for kind in kinds:
                means = totals[distinct.index(kind)] / blocks
                found = SampleMean.of(means if len(kind) == 1 else means[:, :, 0], self.points.rigour)
                unseen = blind[kind] + self._missed(cliff, blocks, kind, parts)
                noise, error = found.noise + found.unsure + unseen, found.error + unseen
                if len(kind) > 1:
                    step = SampleMean.of(_CURVE_BIAS * (means[:, :1, 1] - means[:, :1, 0]), self.points.rigour)
                    noise, error = noise + step.deviation, error + abs(step.value) + step.deviation
                rows.append((found.value, error, noise))
            return tuple(map(list, zip(*rows, strict=True)))  # type: ignore[return-value]

        def more(state: tuple) -> tuple:
            blocks, totals, _ = state
            stop = jnp.maximum(2 * blocks, self.points.blocks)
            totals = jax.tree.map(jnp.add, totals, sums(blocks, stop))
            values, errors, noises = read(stop, totals)
            noise = excess(values, noises)
            useful = (
                (noise > _QUIET)
                & (noise * (stop / self.points.most) ** _BEST_RATE < 1)
                & (2 * stop <= self.points.most)
            )
            return stop, totals, useful & (excess(values, errors) > 1)

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, self.points.blocks, self.points.blocks))
        blocks, totals, _ = jax.lax.while_loop(lambda state: state[2], more, (0 * self.points.blocks, zeros, np.True_))
        return read(blocks, totals)[:2]

    def _require(self, kinds: Sequence[Levels], model: Model, contract: Contract) -> None:
        remedy = "For a Greek, you can take a difference of two prices from one plan."
        if not self.draws.shows_jumps(contract._unexpired(), model.assets):
            raise Refusal(
                f"Sampling gives no derivatives of this {type(contract).__name__}: its payoff may jump, which no "
                f"path's own derivative shows. If it does not, write it with no comparisons. {remedy}"
            )
        if any(len(kind) > 1 and (kind != ((SPOT,), (SPOT,)) or not model._is_sticky) for kind in kinds):
            raise Refusal(
                "Beyond first derivatives sampling gives only gammas, and those only where smiles move with the spots. "
                f"Use jax.grad. {remedy}"
            )

    def _blindness(self, kind: Levels, parts: tuple) -> Array:
        """What to add to the error of each entry, for want of samples that could show it."""
        leaves, structure = jax.tree.flatten(parts)
        model, contract = parts

        def hidden(leaves: list) -> Tensors:
            model, contract = jax.tree.unflatten(structure, leaves)
            draws = self.draws.moved(model, contract._unexpired())[0]
            share, variance = common_moves(draws)
            kink = _UNSEEN_KINK * held(contract._size(model.spot)) / jnp.maximum(draws.deviation.max(), 1e-100)
            kink = jnp.where(share < _LEAST_COMMON, kink, 0)
            return [(_BLIND * draws.hidden(model, contract._unexpired()) + kink * variance)[None]], share

        gradients, share = differentiate(hidden, kind[:1], leaves)
        sound = (contract.observed.max() > 0) & (
            replaced(self.draws, smooth=False).shows_jumps(contract._unexpired(), model.assets)
            | (share >= _LEAST_COMMON)
        )
        unseen = abs(gradients[1]) if len(kind) == 1 else 0.0
        return jnp.where(sound, unseen, jnp.nan)

    def _cliff(self, model: Model, contract: Contract) -> Array | None:
        """The `steepest_cliff` of any payoff in the contract that a user wrote."""
        contract = contract._unexpired()
        if (payoff := contract._users_payoff()) is None:
            return None
        return steepest_cliff(model, payoff, self.draws.moved(model, contract)[0].deviation)

    def _missed(self, cliff: Array | None, blocks: Array, kind: Levels, parts: tuple) -> AnyArray:
        """What to add to the error of each entry, since the points of so many `blocks` may all miss the `cliff`."""
        if cliff is None:
            return np.float64(0)
        chance = self.points.rigour.unseen / (blocks * self.points.net.size)
        error = chance * cliff / self.step ** (len(kind) - 1)
        units = jax.tree.leaves([part._units() for part in parts])
        return functools.reduce(jnp.multiply.outer, [1 / flat(units, level) for level in kind], error[None])
