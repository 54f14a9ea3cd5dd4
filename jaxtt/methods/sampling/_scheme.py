"""Frozen Sobol points, which give a price at any parameters, and its derivatives with their own errors.

A first derivative is the mean of each path's own. That misses the kinks in a second one, so gammas are differences of
deltas, with each path's spots moved up or down at random.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, held
from ..._core.conditions import Refusal
from ..._core.derivatives import SPOT, Levels, Tensors, attach, differentiate, without_slope
from ..._core.limits import Limits
from ..._core.plan import Estimate, Scheme
from ..._core.pytree import replaced
from ..._core.statistics import Statistics
from ...dynamics._base import Model
from ...dynamics._split import common_moves, framed, ridge_defect
from ...payoffs._contract import Contract
from .._base import USUAL_PRICE, Problem
from ._draws import Draws
from ._net import Net, net_of
from ._normals import normal_quantile, short
from ._scrambles import FIRST, Reading, Rigour
from ._shared import beyond_sample

# The error estimate rests on these.
#: A common move below this share of the largest deviation smooths too few draws. Then a jump has no derivatives, and
#: the effect of that move's variance on a kink is unseen: it may be so many times the size over that deviation.
_LEAST_COMMON, _UNSEEN_KINK = 0.01, 10
_BLIND = 1e15  # The error of a derivative that no sample can show.
_CURVE_BIAS = 0.5  # A gamma's bias as a share of what twice the step adds to it. The theory says a third.
# Only speed rests on these. The spots move by this many deviations times the root of the accuracy, within these bounds.
_STEP, _STEPS = 2.0, (1e-3, 0.1)
#: Points stop once noise is below this share of the tolerance, or cannot reach it at this power of their number.
_QUIET, _BEST_RATE = 0.3, 0.7
_COPIES = 4  # Of all scrambles' derivatives, that are held at once.


class SobolScheme(Scheme):
    """Attributes:
    blocks: of the net, in a price. Derivatives start from as many, and take up to `most`.
    step: of the log spots, for gammas.
    batch: the scrambles that are worked on at once.
    form: the numbers of the contract's observations and payments.
    """

    draws: Draws
    net: Net
    seed: AnyArray
    blocks: AnyArray
    most: AnyArray
    step: AnyArray
    rigour: Rigour = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    form: tuple[int, int] = eqx.field(static=True)

    _judges_slopes: ClassVar[bool] = True

    @classmethod
    def of(
        cls,
        problem: Problem,
        draws: Draws,
        seed: int,
        rigour: Rigour,
        at_once: int,
        samples: tuple[int, int],
        finer: int,
    ) -> "SobolScheme":
        """With `samples` for a price and at most, so many `at_once`, and a step that is `finer` by so many halvings."""
        typical = problem.contract._size(problem.model.spot) / USUAL_PRICE
        step = np.clip(_STEP * np.sqrt(problem.target.allowed(typical) / typical), *_STEPS) / 2**finer
        step *= max(np.median(draws.deviation), _STEPS[0])
        block = min(at_once, FIRST // rigour.scrambles)
        net, batch = net_of(draws.dimension, rigour.scrambles, block, seed), min(at_once // block, rigour.scrambles)
        blocks, most = (np.int64(each // net.size) for each in samples)
        return cls(
            framed(draws), net, np.int64(short(seed)), blocks, most, step, rigour, batch, _form(problem.contract)
        )

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if contract._has_right:
            return "sampling would overlook the right to end it early"
        if _form(contract) != self.form:
            return "it was made for a contract with other numbers of dates"
        return contract.lacks(self.draws.hook)

    def __call__(self, model: Model, contract: Contract) -> Estimate:
        draws, holds = self.draws.moved(model, contract)
        sums, weights = self._sums(draws, contract, 0, self.blocks)
        found, weight = (Reading.of(held(each) / self.blocks, self.rigour) for each in (sums, weights[:, None]))
        known, samples = held((draws, model, contract)), self.blocks * self.net.size
        size = known[2]._size(known[1].spot)
        # Weights that are too uneven for the sample show in their mean, which must be 1.
        defect = ridge_defect(known[0].deviation) + jnp.maximum(abs(weight.value - 1) - weight.noise, 0)
        defect += beyond_sample(known[0].deviation, samples).sum()
        error = jnp.maximum(found.error + size * defect, size * found.unseen(draws, self.form[0], samples, self.rigour))
        price = without_slope(sums[:, 0].mean(axis=0) / self.blocks, self._is_continuous(*known[1:]))
        return Estimate(price, jnp.where(holds, error, jnp.inf))

    def _is_continuous(self, model: Model, contract: Contract) -> bool:
        return contract._is_continuous(model.assets, self.draws.smooth)

    def _over_blocks(self, function: Callable[[Array, Array], Any], start: AnyArray, stop: AnyArray) -> Any:
        """For each scramble, the sum of a `function` of a block's normals and a key."""

        def scramble(row: tuple[Net, Array]) -> Any:
            net = jax.tree.map(lambda each: each[:, None], row[0])

            @functools.partial(jax.jit, inline=True)
            def block(number: AnyArray) -> Any:
                return function(normal_quantile(net.block(number)[:, 0]), jax.random.fold_in(row[1], number))

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, self.blocks))
            return jax.lax.fori_loop(start, stop, lambda at, sums: jax.tree.map(jnp.add, sums, block(at)), zeros)

        nets = jax.tree.map(lambda each: each.swapaxes(0, 1), self.net)
        keys = jax.random.split(jax.random.key(self.seed), self.rigour.scrambles)
        return jax.lax.map(scramble, (nets, keys), batch_size=min(self.batch, len(keys)))

    def _sums(self, draws: Draws, contract: Contract, start: AnyArray, stop: AnyArray) -> tuple[Array, Array]:
        """Of the blocks' mean values, (scrambles, versions, prices), and of their mean weights, (scrambles,).

        The derivatives are summed in the same loop, so that none of it is kept.
        """
        leaves, structure = jax.tree.flatten((draws, contract))

        def compute(levels: Levels, fixed: tuple, leaves: list) -> Tensors:
            def mean(normals: Array, key: Array, leaves: list) -> Tensors:
                draws, contract = jax.tree.unflatten(structure, leaves)
                values, weight = _means(draws, contract, normals, key)
                return [values.reshape(-1)], weight

            def tensors(normals: Array, key: Array) -> Tensors:
                return differentiate(functools.partial(mean, normals, key), levels, leaves)

            rows = self.rigour.scrambles * draws.versions * math.prod(contract.shape)
            _require_memory(rows * math.prod(sum(np.size(leaves[place]) for place in level) for level in levels))
            scheme, start, stop = fixed
            sums, weights = scheme._over_blocks(tensors, start, stop)
            return [each.reshape(-1, *each.shape[2:]) for each in sums], weights

        (sums,), weights = attach(compute, (self, start, stop), leaves)
        return sums.reshape(self.rigour.scrambles, draws.versions, -1), weights

    def _gradients(self, level: tuple[int, ...], parts: tuple, start: Array, stop: Array) -> Array:
        """(scrambles, versions, prices, numbers)."""
        leaves, structure = jax.tree.flatten(parts)

        def sums(leaves: list) -> Tensors:
            model, contract = jax.tree.unflatten(structure, leaves)
            contract = contract._unexpired()
            return [self._sums(self.draws.moved(model, contract)[0], contract, start, stop)[0].reshape(-1)], None

        slopes = differentiate(sums, (level,), leaves)[0][1]
        return slopes.reshape(self.rigour.scrambles, self.draws.versions, -1, slopes.shape[1])

    def _gammas(self, parts: tuple, start: Array, stop: Array) -> Array:
        """(scrambles, versions, 2, prices, d, d), at the step and at twice that."""
        model, contract = parts[0], parts[1]._unexpired()
        draws, assets = self.draws.moved(model, contract)[0], model.assets
        _require_memory(2 * self.rigour.scrambles * draws.versions * math.prod(contract.shape) * assets**2)

        def one(normals: Array, key: Array) -> Array:
            signs = jax.random.rademacher(jax.random.fold_in(key, 2), (assets, normals.shape[1]), normals.dtype)

            def total(log_spots: Array) -> Array:
                return _means(replaced(draws, log_spot=log_spots), contract, normals, key)[0]

            def at(step: Array) -> Array:
                deltas = jax.jacrev(total)(draws.log_spot[:, None] + step * signs)
                curve = deltas @ signs.T[None, None] / step
                return (curve + curve.swapaxes(2, 3)) / 2 - deltas.sum(axis=3)[..., None] * np.eye(assets)[None, None]

            both = jax.lax.map(at, self.step * np.array([1.0, -1.0, 2.0, -2.0]))
            return ((both[::2] + both[1::2]) / 2).swapaxes(0, 1)

        return self._over_blocks(one, start, stop) / jnp.outer(model.spot, model.spot)[None, None, None, None]

    def _slopes(
        self, kinds: Sequence[Levels], parts: tuple, excess: Callable[[list, list], Array]
    ) -> tuple[list, list]:
        self._require_slopes(kinds, *parts)
        rigour = self.rigour.for_slopes()
        net, more = (
            jax.tree.map(lambda each: each[:, : rigour.scrambles], self.net),
            self.rigour.scrambles // rigour.scrambles,
        )
        fewer = replaced(self, net=net, rigour=rigour, blocks=more * self.blocks, most=more * self.most)
        return fewer._until_accurate(kinds, parts, excess)

    def _until_accurate(
        self, kinds: Sequence[Levels], parts: tuple, excess: Callable[[list, list], Array]
    ) -> tuple[list, list]:
        distinct = sorted(set(kinds))
        blind = {kind: self._blindness(kind, parts) for kind in distinct}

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
                found = Reading.of(means if len(kind) == 1 else means[:, :, 0], self.rigour)
                noise, error = found.noise + found.unsure + blind[kind], found.error + blind[kind]
                if len(kind) > 1:
                    step = Reading.of(_CURVE_BIAS * (means[:, :1, 1] - means[:, :1, 0]), self.rigour)
                    noise, error = noise + step.deviation, error + abs(step.value) + step.deviation
                rows.append((found.value, error, noise))
            return tuple(map(list, zip(*rows, strict=True)))  # type: ignore[return-value]

        def more(state: tuple) -> tuple:
            blocks, totals, _ = state
            stop = jnp.maximum(2 * blocks, self.blocks)
            totals = jax.tree.map(jnp.add, totals, sums(blocks, stop))
            values, errors, noises = read(stop, totals)
            noise = excess(values, noises)
            useful = (noise > _QUIET) & (noise * (stop / self.most) ** _BEST_RATE < 1) & (2 * stop <= self.most)
            return stop, totals, useful & (excess(values, errors) > 1)

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, self.blocks, self.blocks))
        blocks, totals, _ = jax.lax.while_loop(lambda state: state[2], more, (0 * self.blocks, zeros, np.True_))
        return read(blocks, totals)[:2]

    def _require_slopes(self, kinds: Sequence[Levels], model: Model, contract: Contract) -> None:
        remedy = "For a Greek, you can take a difference of two prices from one plan."
        if not self._is_continuous(model, contract._unexpired()):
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

        slopes, share = differentiate(hidden, kind[:1], leaves)
        sound = (contract.observed.max() > 0) & (
            contract._unexpired()._is_continuous(model.assets, False) | (share >= _LEAST_COMMON)
        )
        unseen = abs(slopes[1]) if len(kind) == 1 else 0.0
        return jnp.where(sound, unseen, jnp.nan)

    def blunted(self) -> "SobolScheme":
        return replaced(self, blocks=-(-self.blocks // 2))

    def statistics(self, model: Model, contract: Contract) -> Statistics:
        return Statistics("", terms=int(self.blocks) * self.net.size)


def _form(contract: Contract) -> tuple[int, int]:
    return len(contract.observed), len(contract.payments)


def _means(draws: Draws, contract: Contract, normals: Array, key: Array) -> tuple[Array, Array]:
    """Of the weighted values, (versions, prices), and of the weights."""
    values, weight = draws(contract, normals, key)
    return jnp.mean(values * jnp.reshape(weight, (1, 1, -1)), axis=2), jnp.mean(weight)


def _require_memory(numbers: int) -> None:
    if (needed := 8.0 * _COPIES * numbers) > Limits().memory:
        raise Refusal(
            f"These derivatives need {needed / 1e9:.1f} GB from sampling. Take them for fewer strikes at a time, or "
            "differentiate only in the fields that you need."
        )
