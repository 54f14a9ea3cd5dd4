"""What plain and quasi-Monte Carlo share."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, namespace
from ..._core.batches import block
from ..._core.conditions import Refusal
from ..._core.functions import TRACE_SIZE
from ..._core.inputs import SAME_DATE
from ..._core.kernels import fetch
from ..._core.parts import fingerprinted
from ..._core.statistics import Target
from ...dynamics._base import Model
from ...dynamics._laws import Paths
from ...dynamics._variance import MOST_LAYERED
from ...payoffs._contract import Contract
from .._base import EXPONENTIAL, Method, Outcome, Problem
from ._dividends import cash_on
from ._draws import Draws, OnOneDate, OnPaths, principal_components
from ._policy import Followed, lacks_policy
from ._steps import IndependentSteps, for_kernels
from ._watch import counts_of

# Only speed and memory rest on these: the numbers in one block of draws, the most in any, and in a single path.
_BLOCK, _LARGEST_BLOCK, _LONGEST_PATH = 1 << 15, 1 << 21, 1 << 20
_NEGLIGIBLE = 0.1  # A bias below this share of the usual tolerance is added to the error, and not sampled.
_WATCH_WORK = 16  # Extrapolation adds so much noise that each date of a continuous watch counts for so many.
_BOUND_RTOL = 1e-3  # Sobol's points stop here for a bound, whose policy is no nearer to the best.
# The error estimate rests on these.
STANDARD_ERRORS = 3
FIXED_LEVEL = 1  # Of the time steps, where they are not refined.
UNSEEN = 3  # An event that no draw shows is rarer than this many in the sample, with 95% confidence.
_WIDE = 1.5  # Past this standard deviation of a log price, part of its mean lies beyond any sample.


class Sampling(Method):
    seed: int = eqx.field(static=True)

    _weighs_rights: ClassVar[bool] = True

    @abc.abstractmethod
    def _sampled(self, problem: Problem) -> Outcome:
        """The mean of what the contract pays."""

    def solve(self, problem: Problem) -> Outcome:
        return self._bound(problem) if problem.contract._has_right else self._sampled(problem)

    def _bound(self, problem: Problem) -> Outcome:
        """Nothing says how far a policy is from the best, so the error is infinite."""
        model, contract, (rtol, atol) = problem.model, problem.contract, problem.target
        if contract._is_watched_always:  # Fewer dates to exercise on leave it a bound.
            contract = contract._monitored(counts_of(contract, 0))[0]
        problem = Problem(model, Followed.of(contract, model), Target(np.maximum(rtol, _BOUND_RTOL), atol))
        followed = problem.contract.fitted(Sample(problem, spread=False, level=FIXED_LEVEL).draws, self.seed)  # type: ignore[attr-defined]
        found, side = self._sampled(dataclasses.replace(problem, contract=followed)), followed.chooser.side
        ends = ", ".join(f"{end:.6g}" for end in found.price - side * found.error)
        exact = any(map(model._before_cash().offers, ("independent_increments", "transition", "_tables")))
        exact = exact if model._variance is None else model.assets <= MOST_LAYERED
        reason = (
            f"this is the value of a regression's exercise policy on fresh paths, and so only "
            f"{'a lower' if side > 0 else 'an upper'} bound. With its noise allowed for, the price is at "
            f"{'least' if side > 0 else 'most'} {ends}. "
        ) + (
            "Only method=jaxtt.Induction() gives the price itself"
            if exact
            else "For this model the bound is all there is: read it from solve(...).price"
        )
        return Outcome(found.price, np.inf + found.error, dataclasses.replace(found.statistics, reason=reason))

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if lack := contract.lacks("cash_flows") or (contract._has_right and contract.lacks("legs")):
            return lack
        if contract._has_right and (lack := lacks_policy(contract)):
            return lack
        has_cash, model = model._before_cash() is not model, model._before_cash()
        if model.offers("paths"):
            return None
        if lack := model.lacks("sampler"):
            return f"there is no exact sampler ({lack}), and no `paths` by time steps"
        if (len(contract.observed) > 1 or has_cash) and (lack := model.lacks("independent_increments")):
            return f"a sampler gives the prices on one date, but not their paths ({lack})"
        return None


class Sample:
    """What the draws for one problem are made from, and what they cannot show.

    If they are `spread` evenly, as Sobol's points are, the contract smooths them and paths lead with their principal
    components. Any time steps halve with each `level`. If `sparing`, a bias that is known to be small is not sampled.
    """

    def __init__(self, problem: Problem, spread: bool, level: int, sparing: bool = True) -> None:
        self._model, self._contract = model, contract = problem.model, problem.contract
        #: The contract as kernels take it. The problem's own prices come first.
        self.padded = contract._padded()
        self.prices, self.size = math.prod(self.padded.shape), float(contract._size(model.spot))
        counts = counts_of(contract, level)
        watched = contract._monitored(counts)[0] if counts else contract
        times, shared = np.asarray(watched.observed), (np.log(model.spot), np.asarray(model.discount(watched.payments)))
        self.forward, self._discount = np.asarray(model.forward(times.max())), shared[1].max()
        self.draws: Draws
        self._defect, self.too_coarse = 0.0, Paths._too_coarse
        #: Those of the draws.
        self.dates = times
        if _takes_one_draw(model, contract):
            self.draws = OnOneDate(
                *shared, spread and contract.offers("smoothed"), for_kernels(model.sampler(times[0]))
            )
            return
        model, dates, observed, ex_dates = _dates_of(problem, times)
        self.dates, cash = dates, cash_on(problem.model, np.append(0, dates))
        negligible = sparing * _NEGLIGIBLE * problem.target.allowed(self.size * contract._usual_price) / self.size
        paths, self._defect = _paths(model, dates, level)._sparing(float(np.min(negligible)))
        steps = np.diff(dates, prepend=0), np.asarray(paths.substeps)
        over_dates, over_substeps = (
            principal_components(each, paths.dimension + 2) if spread else np.zeros((len(each), 0)) for each in steps
        )
        smooth = spread and paths._has_common and contract.offers("smoothed_flows") and cash is None
        self.draws = OnPaths(*shared, smooth, paths, observed, over_dates, over_substeps, ex_dates, cash, counts)
        self.too_coarse = "even the most dates that stand for a continuous watch" if counts else paths._too_coarse
        if self.draws.width > _LONGEST_PATH:
            raise Refusal(
                f"One path takes {self.draws.width:,} normals, above the limit of {_LONGEST_PATH:,}. "
                "Use fewer dates or assets, or loosen rtol if the model takes time steps."
            )

    def block(self, least: int) -> int:
        """Draws in one block: a power of two, and at `least` so many unless their paths are too long for that."""
        width = max(self.draws.width, self._model.assets) + self.prices
        usual, largest = (1 << (numbers // width).bit_length() for numbers in (block(_BLOCK), block(_LARGEST_BLOCK)))
        return min(max(usual, least), largest)

    def own(self, results: Array) -> np.ndarray:
        """A kernel's `results` (padded prices, ...) on the host, for the problem's own prices."""
        return fetch(results)[: math.prod(self._contract.shape)]

    def out_of_reach(self, samples: int) -> float:
        """What no standard error can see: the paths' own defect, and the price in draws too rare for the sample."""
        missed = beyond_sample(np.asarray(self.draws.deviation), samples) * self.forward * self._discount
        size = float(self._contract._size(self.forward))
        if self._contract.offers("exposure"):
            return size * self._defect + self._contract.exposure(missed)  # type: ignore[attr-defined]
        return size * (self._defect + float(np.sum(missed / self.forward)))


def beyond_sample(deviation: AnyArray, samples: AnyArray) -> AnyArray:
    """The share of each forward that lies in draws too rare for the sample.

    A lognormal mean sits as many standard deviations out as the log price's own standard deviation. That matters on
    very wide laws only; on others the rarest draws show in the standard error.
    """
    import scipy.special

    xp = namespace(deviation)
    special: Any = scipy.special if xp is np else jax.scipy.special
    return xp.where(deviation > _WIDE, special.ndtr(deviation + special.ndtri(1 / samples)), 0)


def _takes_one_draw(model: Model, contract: Contract) -> bool:
    """Only paths read a contract's jumps."""
    wants_paths = contract.offers("_with_margins") and model.offers("independent_increments")
    return len(contract.observed) == 1 and model.offers("sampler") and not wants_paths


def _dates_of(problem: Problem, observed: np.ndarray) -> tuple[Model, np.ndarray, np.ndarray, np.ndarray | None]:
    """The model that draws the paths, their dates, and which of today and those each observation and ex-date is."""
    free = problem.model._before_cash()
    ex_dates = np.zeros(0) if free is problem.model else problem.model._ex_dates()
    model, further = free._along(np.asarray(problem.contract._knots), observed)
    dates, which = _distinct(np.concatenate([observed, ex_dates * (ex_dates <= observed.max() + SAME_DATE), further]))
    own, drops, _ = np.split(which, np.cumsum([len(observed), len(ex_dates)]))
    return model, dates, own, drops if len(drops) else None


def _distinct(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The dates after today, each once, and the number of each of the `times` among today and them."""
    every, which = np.unique(np.append(times, 0), return_inverse=True)
    new = np.append([True, True], np.diff(every[1:]) > SAME_DATE)
    return every[new][1:], (np.cumsum(new) - 1)[which[:-1]]


def _paths(model: Model, dates: np.ndarray, level: int) -> Paths:
    if not model.offers("paths"):
        return IndependentSteps.of(model, dates)

    def rehearse(paths: Paths) -> list:
        normals = jnp.ones((paths.dimension, len(dates), TRACE_SIZE)), jnp.ones((len(paths.substeps), TRACE_SIZE))
        return [each(*normals) for each in (paths, paths.coarser()) if each]

    return fingerprinted(model.paths(dates, level), {"__call__": rehearse})


def work_of_draws(problem: Problem, samples: float, at_least: bool = False) -> float:
    """On each date an asset takes a normal and an exponential, and each price about as much.

    Time steps take a while to count, and are left out of what it takes `at_least`.
    """
    model, contract = problem.model, problem.contract
    dates = len(contract.observed) + _WATCH_WORK * sum(counts_of(contract, 0))
    if not at_least and model._before_cash().offers("paths") and not _takes_one_draw(model, contract):
        model, times, *_ = _dates_of(problem, np.asarray(contract.observed))
        dates = max(dates, len(times)) + model._substeps(times, FIXED_LEVEL)
    on_a_date = EXPONENTIAL * 2 * model.assets + 2.0 * model.assets**2
    return samples * (dates * on_a_date + EXPONENTIAL * math.prod(problem.contract.shape))


def work_before_draws(problem: Problem) -> float:
    """That of the model's tables."""
    model, contract = problem.model, problem.contract
    if model._variance is None or _takes_one_draw(model, contract):
        return 0.0
    model, times, *_ = _dates_of(problem, np.asarray(contract.observed))
    return model._work_before_paths(times, 0)
