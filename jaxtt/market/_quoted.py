"""A smile that is fitted to quotes."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import (
    AnyArray,
    device_of,
    is_traced,
    namespace,
    require_float64,
    round_up,
    rows_at,
    to_device,
    to_host,
)
from .._core.cautions import FitWarning, warn
from .._core.conditions import Condition
from .._core.dataframes import Frame
from .._core.kernels import fetch, kernel
from .._core.parts import Domain
from .._core.pytree import ByValue, replaced
from . import _forms
from ._extrapolation import checked_extrapolation, past_the_maturities, past_the_strikes
from ._quotes import Quotes
from ._slice import Slice
from ._smile import Smile
from ._surface import SlopeSurface
from .chains._table import options_of
from .chains._volatilities import ChainReport, quotes_of
from .fit._data import places, prepared
from .fit._held import held_quotes
from .fit._implicit import fitted
from .fit._laws import deviations
from .fit._optimum import Optimum, excess, optimum

_FEWEST_ROWS = 12  # Only speed rests on this: a surface is padded to so many maturities, so that smiles share kernels.


class _Kept(NamedTuple):
    """What was worked out from the fields that have this `digest`."""

    digest: bytes
    optima: tuple[Optimum, ...]
    report: ChainReport | None = None


class _Keeper:
    """It travels with a smile through tree maps and pickles. All are equal, so none changes a pytree's structure."""

    def __init__(self, kept: _Kept | None = None) -> None:
        self.kept = kept

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keeper)

    def __hash__(self) -> int:
        return 0


class QuotedSmile(Smile):
    """A smooth fit to quoted implied volatilities, with no arbitrage at any strike or maturity.

    The quotes may be ragged and noisy, and have arbitrage of their own. The fit is made here and stays with the smile,
    and gradients reach each quote through it. It is a function of strike / forward, so it moves with a model's spot.

    Args:
        strikes: one row for all maturities, or a row for each. Or else the only other argument beside `forwards` is
            a DataFrame: wide, with maturities down and strikes across, or with columns strike, maturity and vol, and
            perhaps forward.
        maturities: increasing, in years.
        vols: `vols[maturity][strike]`. NaN is no quote.
        forwards: those of the quotes: one for each maturity, or one for all.
        smoothing: more gives a smoother density and larger residuals.
        spreads: each quote's ask less its bid, in volatility. A wider one counts for less.
        extrapolation: past the last maturity, `"flatten"` adds the variance at the money at every strike, and
            `"hold"` keeps that maturity's volatility at each strike over the forward.

    Warns:
        FitWarning: if the fit misses a quote by more than its spread and the quotes' noise account for.

    Examples:
        >>> smile = jaxtt.QuotedSmile([80, 100, 120], [1], [[0.26, 0.22, 0.20]], forwards=100)
        >>> round(float(smile.implied_vol(90, 1, forward=100)), 3), bool(abs(smile.residuals).max() < 1e-3)
        (0.238, True)
    """

    strikes: Array
    maturities: Array
    vols: Array
    forwards: Array
    smoothing: Array
    spreads: Array | None
    #: In kernels, if the quotes are known: the optima of its fits, and room for the most quotes of one maturity.
    _optima: tuple[Optimum, ...] | None = eqx.field(repr=False)
    _width: int | None = eqx.field(static=True, repr=False)
    _keeper: _Keeper = eqx.field(static=True, repr=False)
    extrapolation: str = eqx.field(static=True)

    _layout: ClassVar[tuple[str, ...]] = ("strikes", "maturities", "forwards", "smoothing", "spreads", "_optima")
    domains: ClassVar[dict[str, Domain]] = dict.fromkeys(
        (*Quotes._fields, "smoothing", "spreads", "_optima"), Domain.GIVEN
    )

    def __init__(
        self,
        strikes: Any = None,
        maturities: Any = None,
        vols: Any = None,
        forwards: Any = None,
        *,
        smoothing: Any = 1,
        spreads: Any = None,
        extrapolation: str = "flatten",
    ) -> None:
        require_float64()
        self._optima, self._width, self._keeper = None, None, _Keeper()
        self.extrapolation = checked_extrapolation(extrapolation)
        quotes = _forms.read(strikes, maturities, vols, forwards)
        fields = quotes._asdict() | {
            "smoothing": inputs.scalar("smoothing", smoothing),
            "spreads": _forms.spreads_of(spreads, quotes, any(Frame.of(each) is not None for each in (strikes, vols))),
        }
        self._settle(fields, [strikes, maturities, vols, forwards, spreads])
        self._keeper = self._fitted()._keeper

    @classmethod
    def from_chain(
        cls,
        frame: Any,
        today: Any,
        spot: Any = None,
        rate: Any = None,
        *,
        columns: Mapping[Any, Any] | None = None,
        smoothing: Any = 1,
        extrapolation: str = "flatten",
    ) -> Self:
        """The smile of a vendor's table of option prices. Its `report` says what was inferred and what was left out.

        Forwards and discount factors come from put–call parity. Each strike then gives the volatility of the option
        that is out of the money, weighted by its spread. American prices are read as European ones, which overstates
        the volatilities of long puts near the money a little.

        Args:
            frame: a DataFrame with columns expiry and strike, and either type, bid and ask, or call_bid, call_ask,
                put_bid and put_ask. Their usual other names will do, in any letter case. So will two pairs named bid
                and ask, with the calls' first.
            today: the date of the prices. Maturities are years of 365 days from it.
            spot: the asset's price. It is needed only if no strike has both a call and a put.
            rate: a number or a `Curve`, in place of the rates that parity implies. Give it for American options.
            columns: the table's label for any of the names above, as in `{"expiry": "exp_dt"}`.
            smoothing: as for the constructor, like `extrapolation`.

        Examples:
            >>> import pandas as pd
            >>> calls, puts = [13.59, 7.97, 4.29], [3.59, 7.97, 14.29]
            >>> chain = pd.DataFrame({"expiry": "2027-01-15", "strike": [90, 100, 110]})
            >>> chain = chain.assign(call_bid=calls, call_ask=calls, put_bid=puts, put_ask=puts)
            >>> smile = jaxtt.QuotedSmile.from_chain(chain, today="2026-01-15")
            >>> round(float(smile.forwards[0]), 2), round(float(smile.implied_vol(95, 1, forward=100)), 3)
            (100.0, 0.2)
        """
        require_float64()
        quotes, spreads, report = quotes_of(options_of(frame, columns), today, spot, rate)
        smile = cls(*quotes, smoothing=smoothing, spreads=spreads, extrapolation=extrapolation)
        kept = smile._keeper.kept
        return replaced(smile, _keeper=_Keeper(kept and kept._replace(report=report)))

    @property
    def report(self) -> ChainReport | None:
        """That of `from_chain`. None for any other smile, or once its fields have been changed."""
        kept = self._kept()
        return kept and kept.report

    @property
    def residuals(self) -> Array:
        """The fitted volatilities less the quotes, shaped like `vols`."""
        smile = self._in_float64()._fitted()
        if is_traced(smile):
            return _compiled_residuals(smile)
        return to_device(_residuals(to_host(smile)), device_of(self))

    @property
    def _quotes(self) -> Quotes:
        return Quotes(self.strikes, self.maturities, self.vols, self.forwards)

    def conditions(self) -> Iterable[Condition]:
        yield from self._quotes.conditions()
        yield conditions.finite("smoothing", self.smoothing)
        yield conditions.positive("smoothing", self.smoothing)
        if self.spreads is not None:
            spreads = namespace(self.spreads, self.vols).where(self._quotes.quoted, self.spreads, 0)
            yield conditions.finite("spreads", spreads)
            yield conditions.not_negative("spreads", spreads)
            yield Condition(
                ~(spreads > 2 * self.vols),
                lambda: "spreads are wider than twice their quotes. They are volatilities: write 1 point as 0.01.",
            )

    def sticky_moneyness(self) -> None:
        pass

    def vega(self, gradient: Self, spot: AnyArray) -> AnyArray:
        return gradient.vols.sum(axis=(-2, -1))

    def _digest(self) -> bytes | None:
        known = to_host((self._quotes, self.spreads, self.smoothing))
        return known and ByValue(known).digest

    def _kept(self) -> _Kept | None:
        """Tree maps and optimisers change fields without passing through the constructor."""
        kept = self._keeper.kept
        return kept if kept and kept.digest == self._digest() else None

    def _fitted(self) -> Self:
        if (known := to_host(replaced(self, _optima=None))) is None:
            return replaced(self, _optima=None, _width=None)
        quoted = known._quotes.quoted
        width = min(round_up(quoted.sum(axis=1).max()), quoted.shape[1])
        kept = self._kept() or known._fit(width)
        return replaced(self, _optima=kept.optima, _width=width, _keeper=_Keeper(kept))

    def _fit(self, width: int) -> _Kept:
        """On the host."""
        self._validate()
        data, maturities, count = prepared(self._quotes, self.spreads, self.smoothing, width)
        found: tuple[Optimum, ...] = (optimum(data),)
        if self.extrapolation == "hold":
            found += (optimum(held_quotes(maturities[count - 1], np.exp(found[0].logs[count - 1]))[0]),)
        if (misses := excess(data, found[0])).max() > 1:
            rows, columns = places(self._quotes.quoted, width)
            row, column = np.unravel_index(np.argmax(misses), misses.shape)
            self._warn_of(rows[row, 0], columns[row, column], int(np.sum(misses > 1)), found, width)
        return _Kept(self._digest() or b"", found)

    def _warn_of(self, row: int, column: int, count: int, found: tuple[Optimum, ...], width: int) -> None:
        vol, strike = self.vols[row, column], np.broadcast_to(self.strikes, self.vols.shape)[row, column]
        miss = _residuals(replaced(self, _optima=found, _width=width))[row, column]
        warn(
            f"The fit misses the quote at strike {strike:g} and maturity {self.maturities[row]:.4g} by "
            f"{abs(100 * miss):.1f} points: it gives {vol + miss:.2%} for {vol:.2%}. That is more than the quotes' own "
            f"noise{f', and so are {count - 1:,} more of its misses' * (count > 1)}. Such a quote is stale, or has "
            "arbitrage against its neighbours. See residuals, and mend it or write NaN for it"
            f"{', or lower smoothing' * bool(self.smoothing > 1)}.",
            FitWarning,
        )

    def _without_fingerprint(self) -> Self:
        return replaced(super()._without_fingerprint(), _optima=None, _width=None)

    def _surface(self) -> SlopeSurface:
        width = self._width or self.vols.shape[1]
        data, maturities, count = fetch(prepared(self._quotes, self.spreads, self.smoothing, width))
        first, second, *_ = *(self._optima or ()), None, None
        rows = namespace(count).minimum(np.arange(max(round_up(len(maturities)), _FEWEST_ROWS)), count - 1)
        maturities, slopes = rows_at((maturities, fitted(data, first)), rows)
        if self.extrapolation == "hold":
            data, later = fetch(held_quotes(maturities[-1], slopes[-1]))
            pairs = (maturities, later), (slopes, fitted(data, second))
            maturities, slopes = (namespace(own, more).concatenate([own, more[1:]]) for own, more in pairs)
        return SlopeSurface(maturities, slopes)

    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        return self._surface()._slices(maturities, forwards)

    def _cautions(self, maturity: float, k: np.ndarray) -> Iterator[str]:
        live = self._quotes.quoted.any(axis=1)
        yield from past_the_maturities(np.asarray(self.maturities)[live], maturity, self.extrapolation)
        yield from past_the_strikes(self._quotes, maturity, k)

    def _units(self) -> Self:
        return jax.tree.map(lambda unit: namespace(unit).nan_to_num(unit, nan=1.0), super()._units())


def _residuals(smile: Any) -> AnyArray:
    """It runs on the host and in kernels."""
    found = deviations(smile._surface().slopes_at(smile.maturities), smile._quotes.filled()[0])
    return found / smile.maturities[:, None] ** 0.5 - smile.vols


_compiled_residuals = kernel()(_residuals)
