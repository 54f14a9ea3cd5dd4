"""What plain and quasi-Monte Carlo share."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.batches import block
from ..._core.functions import REHEARSED
from ..._core.kernels import fetch
from ..._core.parts import stamped
from ...dynamics._base import Model
from ...dynamics._laws import Sampler
from ...payoffs._contract import Contract
from .._base import EXPONENTIAL, Method, Problem

_BLOCK = 1 << 15  # Numbers in one block of draws. Only speed rests on it.
# The error estimate rests on these.
STANDARD_ERRORS = 3
_UNSEEN = 3  # An event that no draw shows is rarer than this many in the sample, with 95% confidence.
_WIDE = 1.5  # Past this standard deviation of a log price, part of its mean lies beyond any sample.


class Sampling(Method):
    def refusal(self, model: Model, contract: Contract) -> str | None:
        if lack := model.lacks("sampler"):
            return f"there is no exact sampler ({lack}), and time steps would add a bias that no standard error shows"
        if len(contract.dates) > 1:
            return f"it draws the prices on one date, and {type(contract).__name__} has {len(contract.dates)}"
        return None


class Sample:
    """What the draws for one problem are made from, and what they cannot show."""

    def __init__(self, problem: Problem) -> None:
        self._model, self._contract = problem.model, problem.contract
        #: The contract as kernels take it. The problem's own prices come first.
        self.padded = self._contract._padded()
        maturity = self._contract.dates[0]
        sampler = self._model.sampler(maturity)
        self.sampler: Sampler = stamped(sampler, {"__call__": lambda draw: draw(jnp.ones((draw.dimension, REHEARSED)))})
        self.prices = math.prod(self.padded.shape)
        self.forward = np.asarray(self._model.forward(maturity))
        self.discount = np.asarray(self._model.discount(maturity))

    def own(self, results: Array) -> np.ndarray:
        """A kernel's `results` (padded prices, ...) on the host, for the problem's own prices."""
        return fetch(results)[: math.prod(self._contract.shape)]

    def unseen_payoff(self, samples: int) -> float:
        """The error where no draw paid."""
        return _UNSEEN * float(self._contract._size(self._model.spot)) / samples

    def out_of_reach(self, samples: int) -> float:
        """How much of the price lies in draws too rare for the sample, where no standard error can see it.

        A lognormal mean sits as many standard deviations out as the log price's own standard deviation. That matters
        on very wide laws only; on others the rarest draws show in the standard error.
        """
        from scipy.special import ndtr, ndtri

        deviation = np.asarray(self.sampler.deviation)
        missed = np.where(deviation > _WIDE, ndtr(deviation + ndtri(1 / samples)), 0) * self.forward * self.discount
        if self._contract.offers("exposure"):
            return self._contract.exposure(missed)  # type: ignore[attr-defined]
        return float(self._contract._size(self.forward) * np.sum(missed / self.forward))


def work_of_draws(problem: Problem, samples: float) -> float:
    """Each asset takes a normal and an exponential, and each price about as much."""
    assets = problem.model.assets
    return samples * (EXPONENTIAL * (2 * assets + math.prod(problem.contract.shape)) + 2.0 * assets**2)


def paid(contract: Contract, prices: Array) -> Array:
    """The payoff (prices, batch) of a contract with one date, for the prices (d, batch) on it."""
    return contract.cash_flows(prices[None])[0]


def block_size(width: int) -> int:
    """Draws in one block, a power of two, for draws of `width` numbers."""
    return 1 << max(6, (block(_BLOCK) // width).bit_length())
