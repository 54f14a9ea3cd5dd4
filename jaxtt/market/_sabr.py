"""SABR: the lognormal formula of Hagan, Kumar, Lesniewski and Woodward (2002), or the law of their dynamics."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, namespace, require_float64
from .._core.conditions import Condition, Refusal
from .._core.parts import Domain
from ._formula import Formula
from ._formula_fit import MOST_SKEW, at_the_money, best, known_quotes
from ._sabr_law import ExactSlice, grouped_deviations
from ._sabr_transform import Parameters
from ._slice import Slice
from ._smile import Smile

_SMALL = 0.02  # Below this, four terms of a series give asinh(y) / y and its derivatives to round-off.
_MOST_EXACT_SKEW = 0.95  # A fit of the exact law keeps rho within this, where it can be resolved.
_MOST_NU = 15  # A larger one is taken for a percentage. Smiles of a few days reach 10.


class SABR(Smile):
    """The smile of dF = σ·F^β dW and dσ = ν·σ dZ, with d⟨W, Z⟩ = ρ dt and σ = α today.

    By default it is Hagan's lognormal formula, which has arbitrage at far strikes and long maturities. `implied_vol`
    gives that as it is; a model keeps it where it is valid, and attaches tails that keep the forward.

    Args:
        alpha: about the volatility at the money, times F^(1 − β).
        beta: from 0 to 1. A fit leaves it as it is.
        rho: between -1 and 1.
        nu: the volatility of the volatility.
        exact: whether it is the law of those dynamics, absorbed at 0, in place of the formula. That has no arbitrage at
            any maturity. Each maturity takes a solve of about 0.2 s.

    Examples:
        >>> jaxtt.SABR(alpha=0.3, beta=1, rho=-0.5, nu=0.4).implied_vol([60, 100], 1, forward=100).round(4).tolist()
        [0.3577, 0.298]
        >>> jaxtt.SABR(0.3, 1, -0.5, 0.4, exact=True).implied_vol([60, 100], 10, forward=100).round(3).tolist()
        [0.3, 0.257]
    """

    alpha: Array
    beta: Array
    rho: Array
    nu: Array
    exact: bool = eqx.field(static=True, default=False)

    domains: ClassVar[dict[str, Domain]] = {
        "alpha": Domain.POSITIVE,
        "beta": Domain.GIVEN,
        "rho": Domain.UNIT,
        "nu": Domain.POSITIVE,
    }

    def __init__(self, alpha: Any, beta: Any, rho: Any, nu: Any, exact: bool = False) -> None:
        require_float64()
        self.exact = inputs.flag("exact", exact)
        given = {"alpha": alpha, "beta": beta, "rho": rho, "nu": nu}
        self._settle({name: inputs.scalar(name, value) for name, value in given.items()}, given)

    @classmethod
    def fit(
        cls,
        strikes: Any = None,
        maturities: Any = None,
        vols: Any = None,
        forwards: Any = None,
        *,
        beta: Any = 1,
        exact: bool = False,
    ) -> Self:
        """The least-squares fit to quotes, for this `beta` and `exact`. They take any form that `QuotedSmile` does.

        Examples:
            >>> round(float(jaxtt.SABR.fit([80, 100, 120], 1, [0.25, 0.22, 0.205], forwards=100).rho), 2)
            -0.45
        """
        quotes = known_quotes(strikes, maturities, vols, forwards)
        unit = quotes.forwards.min() ** (1 - float(cls(1, beta, 0, 0).beta))
        start, lower, upper = (
            [at_the_money(quotes).mean(), 0, 0.5],
            [1e-6, -MOST_SKEW, 0],
            [conditions.MAX_VOL, MOST_SKEW, _MOST_NU],
        )
        found = best(lambda x: cls(x[0] * unit, beta, x[1], x[2]), quotes, start, lower, upper)
        if not inputs.flag("exact", exact):
            return found
        lower[1], upper[1] = -_MOST_EXACT_SKEW, _MOST_EXACT_SKEW * float(found.beta < 1)
        start = np.clip([found.alpha / unit, found.rho, found.nu], lower, upper)  # type: ignore[assignment]
        return best(lambda x: cls(x[0] * unit, beta, x[1], x[2], exact), quotes, start, lower, upper)

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield conditions.positive("alpha", self.alpha)
        yield Condition((self.beta >= 0) & (self.beta <= 1), lambda: f"beta must be from 0 to 1, not {self.beta:g}.")
        yield from conditions.volatility("alpha", self.alpha * (self.beta == 1))
        yield conditions.inside_unit("rho", self.rho)
        yield conditions.not_negative("nu", self.nu)
        yield conditions.fraction("nu", self.nu, _MOST_NU)
        if self.exact:
            yield Condition(
                (self.beta < 1) | (self.rho <= 0) | (self.nu == 0),
                lambda: (
                    f"With beta = 1 and rho = {self.rho:g}, SABR's forward is no martingale: its mean falls with time "
                    "(Jourdain, 2004). Give it a rho of at most 0, or a beta below 1."
                ),
            )

    def _conditions_at(self, forward: AnyArray) -> Iterable[Condition]:
        yield from conditions.volatility("alpha / forward^(1 − beta)", self.alpha * forward ** (self.beta - 1))

    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        ones, root = np.ones(len(maturities)), maturities**0.5
        own = self.alpha * forwards ** (self.beta - 1) * root, self.beta * ones, self.rho * ones, self.nu * root
        return ExactSlice(Parameters(*own)) if self.exact else _SabrSlice(*own)

    def _vols(self, strike: AnyArray, maturity: AnyArray, forward: AnyArray) -> AnyArray:
        """The exact law is solved once for each maturity and forward."""
        if not self.exact:
            return super()._vols(strike, maturity, forward)
        xp = namespace(strike, maturity, forward)
        maturity, forward = xp.broadcast_arrays(maturity, forward)
        k, pairs = (
            xp.log(xp.divide(*xp.broadcast_arrays(strike, forward))),
            xp.stack([maturity.ravel(), forward.ravel()]),
        )
        pairs, numbers = (
            np.unique(pairs, axis=1, return_inverse=True) if xp is np else (pairs, np.arange(maturity.size))
        )
        numbers = np.broadcast_to(numbers.reshape(maturity.shape), k.shape).ravel()
        parameters, roots = self._slices(*pairs).parameters, xp.sqrt(pairs[0])[numbers]  # type: ignore[attr-defined]
        vols = grouped_deviations(parameters, k.ravel(), numbers) / roots
        if xp is np and np.isnan(vols).any():
            raise Refusal(
                f"SABR's own law cannot be resolved at maturity {pairs[0, numbers[np.argmax(np.isnan(vols))]]:g}, "
                "where |rho| is too near 1 or nu²·T too large. Move those inwards, or pass exact=False."
            )
        return vols.reshape(k.shape)

    def vega(self, gradient: Self, spot: AnyArray) -> AnyArray:
        return gradient.alpha * spot ** (1 - self.beta)


class _SabrSlice(Formula):
    """For a forward of 1 and a maturity of 1."""

    alpha: AnyArray
    beta: AnyArray
    rho: AnyArray
    nu: AnyArray

    #: Some arbitrage is the formula's nature, and no slip of the user's.
    most_tail: ClassVar[float] = 0.1

    def deviation(self, k: AnyArray) -> AnyArray:
        xp = namespace(k, self.alpha)
        beta, rho, nu, square = self.beta, self.rho, self.nu, ((1 - self.beta) * k) ** 2
        level = self.alpha * xp.exp((beta - 1) * k / 2)
        drift = ((1 - beta) * level) ** 2 / 24 + rho * beta * nu * level / 4 + (2 - 3 * rho**2) * nu**2 / 24
        # Hagan's x(z) is asinh(y), and y / z has no 0/0 at the money.
        z = -nu * k / level
        stretch = (1 + rho * (z - 2 * rho) / (1 + xp.sqrt(1 + z * (z - 2 * rho)))) / (1 - rho**2)
        return level * (1 + drift) / ((1 + square / 24 + square**2 / 1920) * stretch * _asinh_ratio(z * stretch))


def _asinh_ratio(y: AnyArray) -> AnyArray:
    xp, small = namespace(y), abs(y) < _SMALL
    square, large = xp.where(small, y, 0) ** 2, xp.where(small, 1, y)
    return xp.where(small, 1 - square * (1 / 6 - square * (3 / 40 - square * 15 / 336)), xp.arcsinh(large) / large)
