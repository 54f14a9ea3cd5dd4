"""What every smile offers: implied volatilities to users, and the law at each maturity to models."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, device_of, is_traced, namespace, to_device, to_host
from .._core.batches import by_chunks, joined
from .._core.functions import TRACE_SIZE
from .._core.kernels import kernel
from .._core.parts import Part, fingerprinted, is_users, optional
from .._core.pytree import Pytree
from ._formula import Formula
from ._slice import Slice

_LONGEST = 50  # Later maturities are taken for days.
_BATCH = 1024  # Only speed and memory rest on it.


class Smile(Part):
    """One asset's implied volatilities, by strike and maturity. Smiles are immutable pytrees.

    A subclass declares its fields and defines `implied_vol`, with `jax.numpy`. That must be twice differentiable in the
    strike. `LocalVolatility` derives the laws from it, and treats its arbitrage as it does that of `SABR`. A subclass
    may offer `sticky_moneyness` and `vega`.
    """

    _definitions: ClassVar[tuple[str, ...]] = ("implied_vol",)

    def __check_init__(self) -> None:
        if not self.offers("_slices") and not is_users(type(self), "implied_vol"):
            raise TypeError(f"{type(self).__name__} has no volatilities. Subclass it and define `implied_vol`.")

    def implied_vol(self, strike: Any, maturity: Any, forward: Any) -> Array:
        """The Black–Scholes volatility. The arguments broadcast; `forward` is the asset's, for that maturity."""
        names, given = ("strike", "maturity", "forward"), (strike, maturity, forward)
        values = [inputs.floats(*each) for each in zip(names, given, strict=True)]
        smile = self._in_float64()._fitted()
        if (known := to_host((smile, values))) is not None:
            known[0]._validate()
            conditions.enforce(conditions.positive(*each) for each in zip(names, known[1], strict=True))
            conditions.enforce(known[0]._conditions_at(known[1][2]))
            longest = known[1][1].max(initial=0, keepdims=True).ravel()
            conditions.enforce([conditions.in_years("maturity", longest, longest <= _LONGEST)])
        if known is None or is_traced((smile, values)):
            return _compiled_vols(smile, *values)
        return to_device(known[0]._vols(*known[1]), device_of((self, given)))

    @optional
    def sticky_moneyness(self) -> None:
        """Offering this promises that a volatility depends on the forward only through strike / forward.

        A note's deltas and gammas are then far quicker.
        """

    @optional
    def vega(self, gradient: Any, spot: AnyArray) -> AnyArray:
        """From the derivatives in this smile's fields, which may have leading axes, that in its whole level.

        Without it `greeks` gives no vega, but still the derivative in each field.
        """
        raise NotImplementedError

    def _vols(self, strike: AnyArray, maturity: AnyArray, forward: AnyArray) -> AnyArray:
        """It runs on the host, where it compiles nothing, and in kernels."""
        points = strike, maturity, forward
        xp, surface = namespace(*points), self._surface()
        rows = [each.reshape(-1) for each in xp.broadcast_arrays(*points)]

        def of_batch(batch: list) -> AnyArray:
            strikes, maturities, forwards = batch
            return surface._slices(maturities, forwards).deviation(xp.log(strikes / forwards)) / xp.sqrt(maturities)

        count = len(rows[0])
        vols = joined(by_chunks(of_batch, rows, min(count, _BATCH)), count) if count else rows[0]
        return vols.reshape(np.broadcast_shapes(*map(np.shape, points)))

    def _fitted(self) -> Self:
        """With whatever the host must work out from its fields."""
        return self

    def _fingerprinted(self) -> Self:
        """The smile as kernels take it."""

        def volatilities(smile: Smile) -> Array:
            return smile.implied_vol(jnp.ones(TRACE_SIZE), jnp.ones(()), jnp.ones(()))

        return fingerprinted(self._fitted(), {"implied_vol": volatilities, "conditions": Smile._trace_conditions})

    def _conditions_at(self, forward: AnyArray) -> Iterable[conditions.Condition]:
        """What the fields must satisfy beside this forward."""
        return ()

    def _cautions(self, maturity: float, k: np.ndarray) -> Iterator[str]:
        """On the host, how a contract that ends then, with levels at these log(K / F), leans on extrapolation."""
        yield from ()

    def _surface(self) -> Any:
        """The smallest pytree that has its `_slices`."""
        return self

    @optional
    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        """One for each entry of the two rows. It runs on the host and in kernels."""
        raise NotImplementedError


def smile_times(name: str, times: AnyArray, fewest_days: int = 1) -> Iterable[conditions.Condition]:
    """That the field `name` holds times in years, as smiles have them. So many whole ones from a week on are days."""
    yield from conditions.term_structure(name, times, _LONGEST)
    are_late = conditions.are_whole(times) & (times[0] >= conditions.WEEK) & (len(times) >= fewest_days)
    yield conditions.in_years(name, times, ~are_late & (conditions.tenors_in_days(times) < 2))


def rising_variance(name: str, times: AnyArray, variances: AnyArray) -> conditions.Condition:
    """That these total variances at the money have no calendar arbitrage."""
    rises = variances[1:] > variances[:-1]
    return conditions.Condition(
        rises,
        lambda: (
            f"{name} has calendar arbitrage at the money strike: vol²·T does not rise from maturity "
            f"{times[np.argmin(rises)]:g} to {times[np.argmin(rises) + 1]:g}. Mend or drop one of the two."
        ),
    )


def surface_of(smile: Smile) -> Any:
    """What a model takes the slices from."""
    return _UsersSurface(smile) if is_users(type(smile), "implied_vol") else smile._surface()


class _UsersSurface(Pytree):
    smile: Smile

    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        xp = namespace(maturities, *jax.tree.leaves(self))
        smiles = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (len(maturities), *np.shape(leaf))), self.smile)
        return _UsersSlice(smiles, maturities, forwards)


class _UsersSlice(Formula):
    smile: Smile
    maturity: AnyArray
    forward: AnyArray

    #: A formula of a user's may well have some arbitrage by its nature, as Hagan's has.
    most_tail: ClassVar[float] = 0.1

    def deviation(self, k: Array) -> Array:
        vols = self.smile.implied_vol(self.forward * jnp.exp(k), self.maturity, self.forward)
        return jnp.broadcast_to(vols * jnp.sqrt(self.maturity), k.shape)


@kernel()
def _compiled_vols(smile: Smile, *points: Array) -> Array:
    return smile._vols(*points)
