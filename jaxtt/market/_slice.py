"""A smile at one maturity, and its law."""

import abc
from typing import ClassVar, NamedTuple

from jax import Array

from .._core.arrays import AnyArray
from .._core.pytree import Pytree


class Marginal(NamedTuple):
    """The law of log(S / F) at one maturity.

    Attributes:
        quantiles: at the normal scores that were asked for.
        flaws: on each side of the money, where a formula's arbitrage begins.
        tails: the probabilities of the two tails of the library's own that then stand in for it.
        residual: how far a probability may be from the smile's, for want of iterations.
    """

    quantiles: AnyArray
    flaws: AnyArray
    tails: AnyArray
    residual: AnyArray


class Slice(Pytree):
    """A smile at one maturity, in k = log(K / F); or with a leading axis, many."""

    #: Only refusals rest on this: the most probability that may be left to a tail, for the smile's arbitrage.
    most_tail: ClassVar[float] = 1e-4

    @abc.abstractmethod
    def deviation(self, k: AnyArray) -> AnyArray:
        """The implied volatility times the root of the maturity, at one k for each slice. It runs on the host too."""

    @abc.abstractmethod
    def marginal(self, scores: Array, wariness: Array) -> Marginal:
        """With more `wariness`, from 1 on, a formula gives way to tails further from its arbitrage."""

    def solved(self, is_coarse: AnyArray) -> "Slice":
        """Many slices, with any part of their `marginal` that is too dear to repeat for each table of scores."""
        return self
