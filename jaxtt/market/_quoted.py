"""A smile that is fitted to quotes."""

import functools
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, eagerly, is_traced, namespace, require_float64, round_up, to_host
from .._core.conditions import Condition
from .._core.kernels import fetch
from .._core.parts import Domain
from .._core.pytree import replaced
from ._curve import accumulated
from ._fit import Data, fitted, optimum
from ._quotes import Quotes
from ._smile import Slice, Smile
from ._widths import CENTRES, Widths

_NARROWEST = 16  # Only speed rests on this: each maturity is padded to so many quotes, so that fits share a kernel.


class QuotedSmile(Smile):
    """A smooth fit to quoted implied volatilities, with no arbitrage at any strike or maturity.

    The quotes may be ragged and noisy, and have arbitrage of their own. Gradients reach each of them through the fit.
    The smile is one in strike / forward, so it moves with a model's spot.

    Args:
        strikes: one row for all maturities, or a row for each. Or else the only other argument beside `forwards` is
            a DataFrame: wide, with maturities down and strikes across, or with columns strike, maturity and vol, and
            perhaps forward.
        maturities: increasing, in years.
        vols: `vols[maturity][strike]`. NaN is no quote.
        forwards: those of the quotes: one for each maturity, or one for all.
        smoothing: more gives a smoother density and larger residuals.

    Example:
        >>> smile = jaxtt.QuotedSmile([80, 100, 120], [1], [[0.26, 0.22, 0.20]], forwards=100)
        >>> round(float(smile.implied_vol(90, 1, forward=100)), 3), bool(abs(smile.residuals).max() < 1e-3)
        (0.238, True)
    """

    strikes: Array
    maturities: Array
    vols: Array
    forwards: Array
    smoothing: Array
    #: In kernels, the fit's optimum if the quotes are known. `_fingerprint` is then the most quotes of one maturity.
    _optimum: Array | None = eqx.field(repr=False)

    domains: ClassVar[dict[str, Domain]] = dict.fromkeys((*Quotes._fields, "smoothing", "_optimum"), Domain.GIVEN)

    def __init__(
        self, strikes: Any = None, maturities: Any = None, vols: Any = None, forwards: Any = None, *, smoothing: Any = 1
    ) -> None:
        require_float64()
        self._optimum = None
        fields = Quotes.of(strikes, maturities, vols, forwards)._asdict() | {
            "smoothing": inputs.scalar("smoothing", smoothing)
        }
        self._settle(fields, [strikes, maturities, vols, forwards])

    @property
    def residuals(self) -> Array:
        """The fitted volatilities less the quotes, shaped like `vols`."""
        quotes = self._quotes
        strikes = namespace(*quotes).exp(quotes.filled()[0])
        return self.implied_vol(strikes, quotes.maturities[:, None], 1.0) - quotes.vols

    @property
    def _quotes(self) -> Quotes:
        return Quotes(self.strikes, self.maturities, self.vols, self.forwards)

    def conditions(self) -> Iterable[Condition]:
        yield from self._quotes.conditions()
        yield conditions.finite("smoothing", self.smoothing)
        yield conditions.positive("smoothing", self.smoothing)

    def _fingerprinted(self) -> Self:
        known = to_host(self._without_fingerprint())
        if known is None:
            return self._without_fingerprint()
        known._validate()
        width = max(round_up(known._quotes.quoted.sum(axis=1).max()), _NARROWEST)
        return replaced(
            self, _optimum=_optimum(_Key(Data.of(known._quotes, known.smoothing, width))), _fingerprint=width
        )

    def _without_fingerprint(self) -> Self:
        return replaced(self, _optimum=None, _fingerprint=None)

    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        width: Any = vars(self)["_fingerprint"] or self.vols.shape[1]
        data, unknowns = Data.of(self._quotes, self.smoothing, width), self._optimum
        variances = data.variances(fitted(data, unknowns) if is_traced(data) else unknowns)
        xp, last = namespace(variances, maturities), self.maturities[-1]
        # Past the last quotes, every score gains the variance at the money, so the smile flattens.
        further = xp.where(maturities > last, maturities - last, 0.0)
        totals = accumulated(self.maturities, variances, maturities - further)
        return Widths(xp.log(totals + further[:, None] * variances[-1, np.argmin(abs(CENTRES))]) / 2)

    def _vega(self, gradient: "QuotedSmile", spot: AnyArray) -> AnyArray:
        return gradient.vols.sum(axis=(-2, -1))

    def _units(self) -> Self:
        return jax.tree.map(lambda unit: namespace(unit).nan_to_num(unit, nan=1.0), super()._units())


class _Key:
    """Data that a cache knows by its numbers."""

    def __init__(self, data: Data) -> None:
        self.data, self._numbers = data, tuple((np.shape(each), np.asarray(each).tobytes()) for each in data)

    def __hash__(self) -> int:
        return hash(self._numbers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._numbers == other._numbers


@functools.lru_cache(maxsize=256)
def _optimum(key: _Key) -> np.ndarray:
    with eagerly():
        return fetch(optimum(key.data))
