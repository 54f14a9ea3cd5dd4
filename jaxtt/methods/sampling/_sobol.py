"""Smoothed quasi-Monte Carlo."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import inputs
from ..._core.arrays import first_rung
from ..._core.attempts import Attempt, Forecast, finish
from ..._core.kernels import kernel, send
from ..._core.plan import DerivativeRequest, Scheme, Schemes
from ..._core.pytree import replaced
from ..._core.statistics import Statistics
from .._base import USUAL_PRICE, Outcome, Problem, Purpose
from ._draws import Draws
from ._net import BITS, Net, net_at_hand
from ._normals import normal_quantile, short
from ._own_moves import OwnMoves
from ._points import Points
from ._scheme import SobolScheme
from ._scrambles import FIRST, STRICT, USUAL, Rigour, SampleMean
from ._shared import Sample, Sampling, work_before_draws, work_of_draws

_ROUND_OFF = 1e-13  # Of the largest terms, in a sum of many. The error estimate rests on it.
# Only speed rests on the rest.
_FEWEST_IN_BLOCK, _MOST_IN_BLOCK = 1 << 10, 1 << 20  # Over all scrambles.
_BLOCK_STEP = 8  # As the points double, their blocks grow by this factor at a time, so that few shapes are compiled.
_BIAS_SHARE, _TOP_LEVEL = 0.4, 6  # Time steps are halved, so many times at most, while their bias takes this share.
_BEST_RATE, _USUAL_RATE = 1.0, 0.7  # The error falls at most, and usually, as these powers of the number of points.
#: For `cost`: after n points the relative error is about this, times the assets up to so many, over n. From worst-ofs
#: on real stocks. On a basket it is so many times less.
_TYPICAL_ERROR, _MOST_ASSETS, _BASKET_GAIN = 10.0, 20, 40
#: On paths the error is about this share of the contract's size, over n to this power. From notes on real stocks.
_PATH_ERROR, _PATH_RATE = 0.3, 0.58
_HOPELESS = 1e3  # `cost` is not believed to be this many times too high.
_FAR = 1e30  # Ratios to the tolerance are cut off here, so that their powers stay finite.
_SHARED_LEVELS = 2  # Time steps that several draws share are halved so many times more for derivatives.
_PLAN_SHARE = 0.5  # Of the tolerance, that a plan's points aim for.


class QuasiMonteCarlo(Sampling):
    """Scrambled Sobol points, doubled until the error is within the tolerance.

    The log prices are written as c·Z·(1, ..., 1) + Y with c as large as it can be. Z is integrated in closed
    form if the option can, which smooths the payoff, and Y is sampled along its principal components.

    Paths are drawn along their principal components in time, and Z is the first of those. Where a model takes time
    steps, they are halved until their bias is small, and the error includes it.

    Under the built-in models it gives plans, first derivatives and gammas, for payoffs that do not jump once smoothed.

    Args:
        seed: picks the scrambles.
        max_samples: the most points, over all scrambles.
        strict: if not, the error is three standard errors of 16 scrambles, and about one run in a hundred falls
            outside it. If so, it is about five of 64, which less than one in ten thousand does.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 100], vol=0.3, corr=0.9, rate=0.05)
        >>> round(float(jaxtt.price(model, jaxtt.MinPut(100, 1), jaxtt.QuasiMonteCarlo())), 2)
        11.37
    """

    seed: int = eqx.field(static=True)
    max_samples: int = eqx.field(static=True)
    strict: bool = eqx.field(static=True)
    #: If finite, it bounds the samples too, and they stop as soon as they are seen to be too few.
    _work: float = eqx.field(static=True, repr=False)

    #: Measured: what derivatives cost it per price, over what they cost a train. Plans are used many times, and each
    #: use draws all the points again.
    _weights: ClassVar[dict[Purpose, float]] = {Purpose.GRADIENTS: 2.5, Purpose.HESSIANS: 15.0, Purpose.PLANS: 1000.0}
    _has_rigid_plans: ClassVar[bool] = True

    def __init__(self, *, seed: int = 0, max_samples: int = 1 << 28, strict: bool = False) -> None:
        self.seed, self.max_samples = inputs.count("seed", seed, 0), inputs.count("max_samples", max_samples, FIRST)
        self.strict, self._work = inputs.flag("strict", strict), math.inf

    def _within(self, work: float) -> "QuasiMonteCarlo":
        return replaced(self, _work=work)

    @property
    def _rigour(self) -> Rigour:
        return STRICT if self.strict else USUAL

    def _needed(self, problem: Problem) -> float:
        """A guess at the samples."""
        contract, size = problem.contract, problem.contract._size(problem.model.spot)
        typical = size / USUAL_PRICE if len(contract.observed) == 1 else size * contract._usual_price
        precision = float(typical / problem.target.allowed(typical)) * (2 if self.strict else 1)
        if len(contract.observed) > 1:
            return max((_PATH_ERROR * min(precision, _FAR)) ** (1 / _PATH_RATE), FIRST)
        error = _TYPICAL_ERROR * min(problem.model.assets, _MOST_ASSETS)
        return max(precision * error / (_BASKET_GAIN if contract.offers("_sum") else 1), FIRST)

    def _most(self, each: float) -> int:
        """The samples that it may take, if `each` is so much work."""
        return int(np.clip(self._work / each, FIRST, min(self.max_samples, self._rigour.scrambles << BITS)))

    def cost(self, problem: Problem) -> float:
        each = work_of_draws(problem, 1)
        return each * min(self._needed(problem), self._most(each))

    def _attempt(self, problem: Problem) -> Attempt[Outcome]:
        if problem.contract._has_right:  # A bound is no better than a miss.
            yield Forecast(math.inf)
            return self.solve(problem)
        needed = self._needed(problem)
        yield Forecast(needed * work_of_draws(problem, 1, at_least=True))
        each = work_of_draws(problem, 1)
        yield Forecast(
            each * needed + work_before_draws(problem) if needed < _HOPELESS * self._most(each) else math.inf
        )
        return (yield from self._levels(problem))

    def _sampled(self, problem: Problem) -> Outcome:
        return finish(self._levels(problem))

    def _levels(self, problem: Problem) -> Attempt[Outcome]:
        level = 0
        while (outcome := (yield from self._at_level(problem, level))) is None:
            level += 1
        return outcome

    def _block(self, sample: Sample) -> int:
        """The points that are worked on at once."""
        return min(sample.block(_FEWEST_IN_BLOCK), _MOST_IN_BLOCK, 1 << self.max_samples.bit_length() - 1)

    def _at_level(self, problem: Problem, level: int) -> Attempt[Outcome | None]:
        """None if the time steps prove too long."""
        target, sample, rigour = problem.target, Sample(problem, spread=True, level=level), self._rigour
        draws, each, largest = sample.draws, work_of_draws(problem, 1), max(self._block(sample), rigour.scrambles)
        round_off, samples, sums = _ROUND_OFF * problem.contract.bound(sample.forward), 0, 0.0
        shared, most = send((draws, sample.padded)), self._most(each)
        while True:
            # A block is never more than is wanted, so an accelerator takes no more points than a CPU.
            size = min(first_rung(samples // _BLOCK_STEP + 1, FIRST, _BLOCK_STEP), largest)
            net = net_at_hand(draws.dimension, rigour.scrambles, size // rigour.scrambles, self.seed)
            more = max(2 * samples, FIRST)
            sums = sums + sample.own(_sums(*shared, net, short(self.seed), samples // size, more // size))
            samples = more
            found = SampleMean.of(np.transpose(sums) / (samples // rigour.scrambles), rigour)
            allowed = target.allowed(found.value)
            if np.any(found.sure_bias > _BIAS_SHARE * allowed) and level < _TOP_LEVEL:
                return None
            unseen = sample.size * found.unseen(draws, len(sample.padded.observed), samples, rigour)
            error = np.maximum(found.error + sample.out_of_reach(samples) + round_off, unseen)
            excess = min(float(target._ratios(found.value, error).max()), _FAR)
            if excess <= 1:
                reason = rigour.name + " and the bias" * (draws.versions > 1) + " are within the tolerance"
            elif np.any(found.sure_bias > allowed):
                reason = f"{sample.too_coarse} leave too large a bias. Loosen rtol"
            elif self._work < math.inf and not (2 * samples <= most and excess * (samples / most) ** _BEST_RATE <= 1):
                reason = (
                    f"the error of {samples} points shows that {most} would be too few. Loosen rtol, or "
                    "pass method=jaxtt.QuasiMonteCarlo(max_samples=..., strict=True) with more"
                )
            elif 2 * samples > most:
                reason = f"doubling {samples} points would pass max_samples. Raise it, or loosen rtol"
            else:
                needed = samples * max(2, excess ** (1 / _USUAL_RATE))
                yield Forecast(each * (needed - samples), each * samples, needed <= most)
                continue
            statistics = Statistics(reason, evaluations=samples, standard_error=float(found.deviation.max()))
            supply = _Supply(self, problem, level, samples, excess) if problem.model._moves(draws.source) else None
            return Outcome(found.value, error, statistics, supply)


class _Supply(Schemes):
    """From a solve whose `samples` left an error of `excess` times the tolerance."""

    def __init__(self, method: QuasiMonteCarlo, problem: Problem, level: int, samples: int, excess: float) -> None:
        self._method, self._problem, self._level, self._samples, self._excess = method, problem, level, samples, excess

    def _scheme(self, growth: float, finer: int, shorter: int | None = None) -> SobolScheme:
        """With `growth` times the points, and steps in time and in the spots that are `finer`.

        For derivatives, the time steps are so many levels `shorter` still.
        """
        method, problem = self._method, self._problem
        sample = Sample(problem, spread=True, level=self._level + finer + (shorter or 0), sparing=False)
        most = method._most(work_of_draws(problem, 1))
        samples = self._samples << math.ceil(math.log2(np.clip(growth, 1, max(most // self._samples, 1))))
        draws = OwnMoves.if_useful(sample.draws, problem.contract)
        draws = draws if shorter is None else draws.for_derivatives(sample.dates)
        points = Points.of(draws.dimension, method.seed, method._rigour, method._block(sample), samples, most)
        return SobolScheme.of(problem, draws, points, finer)

    def for_plan(self) -> Scheme:
        return self._scheme(max((self._excess / _PLAN_SHARE) ** 2, 2), 0)

    def for_derivatives(self, effort: float) -> Iterator[Scheme]:
        return self._for_request(DerivativeRequest(effort, effort))

    def _for_request(self, asked: DerivativeRequest) -> Iterator[Scheme]:
        """A scheme adds points by itself, so only a bias calls for another. Steps that are shared start shorter."""
        first = self._scheme(1, 0, 0)
        start = min(_SHARED_LEVELS * (getattr(first.draws, "reuse", 1) > 1), _TOP_LEVEL - self._level)
        yield self._scheme(1, 0, start) if start else first
        if asked.has_gammas or first.draws.versions > 1:
            yield from (self._scheme(1, finer, start) for finer in range(1, _TOP_LEVEL + 1 - start - self._level))


@kernel()
def _sums(draws: Draws, contract: Any, net: Net, seed: Array, start: Array, stop: Array) -> Array:
    """The values summed over blocks `start` to `stop` of each scramble, (prices, versions, scrambles)."""
    dimension, scrambles, block = net.first.shape

    def add(number: Array, sums: Array) -> Array:
        normals = normal_quantile(net.block(number)).reshape(dimension, scrambles * block)
        values, weight = draws(contract, normals, jax.random.fold_in(jax.random.key(seed), number))
        return sums + (values * jnp.reshape(weight, (1, 1, -1))).reshape(*sums.shape, block).sum(axis=3)

    shape = draws.versions, math.prod(contract.shape), scrambles
    return jax.lax.fori_loop(start, stop, add, jnp.zeros(shape)).transpose(1, 0, 2)
