"""Gatheral's (2004) raw SVI, one slice for each maturity."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, namespace, require_float64
from .._core.conditions import Condition
from .._core.dataframes import Frame
from .._core.parts import Domain
from ._extrapolation import checked_extrapolation, past_the_maturities
from ._forms import MATURITY
from ._formula import Formula
from ._slice import Slice
from ._smile import Smile, rising_variance, smile_times

_PARAMETERS = ("a", "b", "rho", "m", "sigma")


class SVI(Smile):
    """Total variance σ²T = a + b·(ρ·(k − m) + √((k − m)² + sigma²)) at each maturity, with k = log(K/F).

    At each k it is linear between the maturities, from 0. Where a slice has butterfly arbitrage, `implied_vol` gives
    it as it is, and a model attaches tails as it does for `SABR`.

    Args:
        maturities: increasing, in years. Or else the only argument is a DataFrame with a row for each maturity, and
            columns maturity, a, b, rho, m and sigma.
        a: one for each maturity, or one for all; like `b`, `rho`, `m` and `sigma`.
        extrapolation: as for `QuotedSmile`.

    Examples:
        >>> smile = jaxtt.SVI([0.5, 1], a=[0.01, 0.02], b=[0.07, 0.1], rho=-0.5, m=0, sigma=0.2)
        >>> smile.implied_vol([80, 100], 1, forward=100).round(4).tolist()
        [0.2472, 0.2]
    """

    maturities: Array
    a: Array
    b: Array
    rho: Array
    m: Array
    sigma: Array
    extrapolation: str = eqx.field(static=True)

    _layout: ClassVar[tuple[str, ...]] = ("maturities",)
    domains: ClassVar[dict[str, Domain]] = {
        "maturities": Domain.GIVEN,
        "b": Domain.POSITIVE,
        "rho": Domain.UNIT,
        "sigma": Domain.POSITIVE,
    }

    def __init__(
        self,
        maturities: Any,
        a: Any = None,
        b: Any = None,
        rho: Any = None,
        m: Any = None,
        sigma: Any = None,
        *,
        extrapolation: str = "flatten",
    ) -> None:
        require_float64()
        self.extrapolation, given = checked_extrapolation(extrapolation), [a, b, rho, m, sigma]
        if (frame := Frame.of(maturities)) is not None:
            if any(each is not None for each in given):
                raise ValueError("A DataFrame of slices holds all their parameters. Give none beside it.")
            maturities, *given = _columns(frame)
        times = inputs.times("maturities", maturities)
        fields = {
            name: inputs.by_time(name, value, "maturities", times, maturities)
            for name, value in zip(_PARAMETERS, given, strict=True)
        }
        self._settle({"maturities": times} | fields, [maturities, given])

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from smile_times("maturities", self.maturities)
        yield conditions.not_negative("b", self.b)
        yield Condition(
            abs(self.rho) <= 1, lambda: f"rho must lie between -1 and 1, but reaches {abs(self.rho).max():g}."
        )
        yield conditions.positive("sigma", self.sigma)
        least = self.a + self.b * self.sigma * (1 - self.rho**2) ** 0.5
        yield Condition(
            least >= 0,
            lambda: (
                f"The slice of maturity {self.maturities[np.argmin(least)]:g} has a negative variance at some strikes: "
                "a + b·sigma·√(1 − rho²) is below 0. Check the order of its parameters."
            ),
        )
        yield conditions.positive("The variance at the money", self._at_the_money())
        yield from conditions.volatility("The volatility at the money", (self._at_the_money() / self.maturities) ** 0.5)
        yield rising_variance("SVI", self.maturities, self._at_the_money())

    def sticky_moneyness(self) -> None:
        pass

    def vega(self, gradient: Self, spot: AnyArray) -> AnyArray:
        """Each `a` moves so that the volatilities at the money rise alike."""
        return gradient.a @ (2 * (self._at_the_money() * self.maturities) ** 0.5)

    def _at_the_money(self) -> AnyArray:
        return _variance(0.0, *(getattr(self, name) for name in _PARAMETERS))

    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        xp = namespace(self.maturities, self.a, maturities)
        times = xp.concatenate([np.zeros(1), self.maturities])
        place = xp.sum(times[None, 1:-1] < maturities[:, None], axis=1)
        further = xp.where(maturities > times[-1], maturities - times[-1], 0.0) / times[-1]
        share = (maturities - further * times[-1] - times[place]) / (times[place + 1] - times[place])
        holds = self.extrapolation == "hold"
        ends, weights = (xp.maximum(place - 1, 0), place), ((1 - share) * (place > 0), share + holds * further)
        before, after = (tuple(xp.asarray(getattr(self, name))[end] for name in _PARAMETERS) for end in ends)
        return _SviSlice(before, after, weights, (not holds) * further * self._at_the_money()[-1])

    def _cautions(self, maturity: float, k: np.ndarray) -> Iterator[str]:
        yield from past_the_maturities(np.asarray(self.maturities), maturity, self.extrapolation)


def _columns(frame: Frame) -> list[np.ndarray]:
    """The maturities and the parameters, in order of maturity. The former may be the frame's index."""
    labels = [frame.find([name]) for name in _PARAMETERS]
    frame = frame if (times := frame.find(MATURITY)) is None else frame.by(times)
    if None in labels or inputs.are_positions(frame.rows):
        raise ValueError(f"A DataFrame of slices needs the columns maturity, {', '.join(_PARAMETERS)}.")
    table = np.array([inputs.times("maturities", list(frame.rows or ())), *map(frame.numbers, labels)])
    table = table[:, ~np.isnan(table).all(axis=0)]
    return list(table[:, np.argsort(table[0])])


def _variance(k: AnyArray, a: AnyArray, b: AnyArray, rho: AnyArray, m: AnyArray, sigma: AnyArray) -> AnyArray:
    return a + b * (rho * (k - m) + ((k - m) ** 2 + sigma**2) ** 0.5)


class _SviSlice(Formula):
    """The parameters of the slices on either side, their weights, and a variance that is added at every strike."""

    before: tuple
    after: tuple
    weights: tuple
    added: AnyArray

    #: A vendor's slices often have some arbitrage, far from the quotes that they were fitted to.
    most_tail: ClassVar[float] = 0.1

    def deviation(self, k: AnyArray) -> AnyArray:
        parts = _variance(k, *self.before), _variance(k, *self.after)
        return (self.weights[0] * parts[0] + self.weights[1] * parts[1] + self.added) ** 0.5
