"""What every smile offers: implied volatilities to users, and the law at each maturity to models."""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, is_traced, namespace, to_host
from .._core.kernels import kernel
from .._core.parts import Part
from .._core.pytree import Pytree

LONGEST, FEWEST_DAYS = 50, 1  # For telling a smile's maturities in days from those in years.
_BATCH = 256  # Only speed and memory rest on it.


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
    def deviation(self, k: Array) -> Array:
        """The implied volatility times the root of the maturity."""

    @abc.abstractmethod
    def marginal(self, scores: Array, wariness: Array) -> Marginal:
        """With more `wariness`, from 1 on, a formula gives way to tails further from its arbitrage."""


class Smile(Part):
    """One asset's implied volatilities, by strike and maturity. Smiles are immutable pytrees."""

    #: Whether a volatility depends on the forward only through strike / forward.
    _is_sticky: ClassVar[bool] = True

    def implied_vol(self, strike: Any, maturity: Any, forward: Any) -> Array:
        """The Black–Scholes volatility. The arguments broadcast; `forward` is the asset's, for that maturity."""
        names = "strike", "maturity", "forward"
        values = [inputs.floats(*each) for each in zip(names, (strike, maturity, forward), strict=True)]
        smile = self._in_float64()._fingerprinted()
        if (known := to_host((smile, values))) is not None:
            smile = smile if is_traced(smile) else known[0]
            known[0]._validate()
            conditions.enforce(conditions.positive(*each) for each in zip(names, known[1], strict=True))
            conditions.enforce(known[0]._conditions_at(known[1][2]))
            longest = known[1][1].max(initial=0, keepdims=True).ravel()
            conditions.enforce([conditions.in_years("maturity", longest, longest <= LONGEST)])
        xp = namespace(*values)
        strikes, maturities, forwards = (each.reshape(-1) for each in xp.broadcast_arrays(*values))
        deviations = _deviations(smile._slices(maturities, forwards), xp.log(strikes / forwards))
        return (deviations / xp.sqrt(maturities)).reshape(np.broadcast_shapes(*map(np.shape, values)))

    def _fingerprinted(self) -> Self:
        """The smile as kernels take it."""
        return self

    def _conditions_at(self, forward: AnyArray) -> Iterable[conditions.Condition]:
        """What the fields must satisfy beside this forward."""
        return ()

    @abc.abstractmethod
    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        """One for each entry of the two rows. It runs on the host and in kernels."""

    @abc.abstractmethod
    def _vega(self, gradient: Any, spot: AnyArray) -> AnyArray:
        """From the derivatives in this smile's fields, that in its level. They may have leading axes."""


@kernel()
def _deviations(slices: Slice, k: Array) -> Array:
    return jax.lax.map(lambda row: row[0].deviation(jnp.reshape(row[1], 1))[0], (slices, k), batch_size=_BATCH)
