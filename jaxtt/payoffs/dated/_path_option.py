"""Any function of the path."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray, eagerly, is_traced
from ..._core.functions import Program, capture
from ..._core.kernels import kernel
from ..._core.pytree import replaced
from .._contract import Contract
from .._dates import DateReader
from .._history import History
from .._settled import settled
from ._base import Dated, check_past, with_past

# The manual states how the natural size is found: from this many fixed paths, with yearly volatilities in this range.
_TRIAL_PATHS, _TRIAL_VOLS = 64, (0.1, 1.0)


class PathOption(Dated):
    """Pays `payoff(prices)` on the last date. It is priced by sampling.

    Args:
        payoff: maps the prices on the dates, an array (dates, d), to one number. Write it with `jax.numpy`. It is read
            at each call, and compiled again if it changed.
        dates: increasing times in years from today, or calendar dates for `as_of`.

    Examples:
        >>> lookback = jaxtt.PathOption(lambda prices: prices.max() - prices[-1, 0], dates=[0, 0.5, 1])
        >>> round(float(jaxtt.price(jaxtt.BlackScholes(spot=100, vol=0.2), lookback, rtol=1e-3)), 1)
        9.8
    """

    payoff: Callable[[Array], Array] = eqx.field(static=True)
    #: The prices on the dates that have passed, (count, d), once it has been aged.
    past: Array | None = eqx.field(default=None, kw_only=True)

    def __init__(self, payoff: Callable[[Array], Array], dates: Any) -> None:
        if not callable(payoff):
            raise ValueError(f"payoff must be a function of the prices (dates, d), not {payoff!r}.")
        self.payoff = payoff
        self._fill(DateReader(), dates, {}, {})

    @property
    def payments(self) -> AnyArray:
        return self.dates[-1:]

    def cash_flows(self, paths: Array) -> Array:
        if self.past is not None:
            paths = jnp.concatenate([self.past[:, :, None] + 0 * paths[:1], paths])
        # Users write `prices / fixings` and expect it to broadcast, whatever the caller's setting.
        with jax.numpy_rank_promotion("allow"):
            return jax.vmap(lambda path: jnp.asarray(self.payoff(path), float), 2)(paths).reshape(1, 1, -1)

    def check_assets(self, assets: int) -> None:
        check_past(self.past, assets)

    def _aged(self, history: History) -> Contract:
        if self._days(self.dates)[-1] < history.today.day:
            return settled(history, np.zeros(0, int), np.zeros(0))
        return replaced(self, dates=self._left(self.dates, history)[0], past=with_past(self, history))

    def size(self, spots: AnyArray) -> AnyArray:
        if is_traced((self, spots)):
            return _typical_payoff(self, spots)
        with eagerly():
            return np.asarray(_typical_payoff(self, spots))

    def _fingerprinted(self, assets: int) -> Self:
        option = self._without_fingerprint()
        shape = len(self.dates) + (0 if self.past is None else len(self.past)), assets
        try:
            with jax.numpy_rank_promotion("allow"):
                closure, output = capture(option.payoff, np.ones(shape))
        except jax.errors.JAXTypeError as error:
            raise ValueError("payoff must be traceable by jax.jit: use jax.numpy, and jnp.where for `if`.") from error
        if getattr(output, "size", None) != 1 or output.dtype.kind == "c":
            raise ValueError(
                f"payoff must return one real number for prices of shape {shape}, not {output}. "
                "For several payoffs, pass a list of options to price_book."
            )
        if closure.captured:
            raise ValueError(
                "payoff reads a value that JAX is tracing, but a PathOption has no derivatives in what its payoff "
                "reads. Take a difference of two prices with the same seed."
            )
        return Dated._fingerprinted(replaced(option, payoff=closure.program), assets)  # type: ignore[return-value]

    def _without_fingerprint(self) -> Self:
        payoff = self.payoff.function if isinstance(self.payoff, Program) else self.payoff
        return replaced(super()._without_fingerprint(), payoff=payoff)


@kernel()
def _typical_payoff(option: PathOption, spots: Array) -> Array:
    """The median size of what it pays on the trial paths on which it pays at all, or else 1."""
    shape = len(option.dates), len(spots), _TRIAL_PATHS
    normals = jax.random.normal(jax.random.key(0), shape) * np.geomspace(*_TRIAL_VOLS, _TRIAL_PATHS)[None, None]
    growth = jnp.exp(jnp.cumsum(jnp.sqrt(jnp.diff(option.dates, prepend=0))[:, None, None] * normals, axis=0))

    def typical(spot: Array) -> Array:
        paid = abs(option.cash_flows(spot[None, :, None] * growth)[0, 0])
        return jnp.nan_to_num(jnp.nanmedian(jnp.where((paid > 0) & (paid < np.inf), paid, np.nan)), nan=1.0)

    return jax.lax.map(typical, spots.T)
