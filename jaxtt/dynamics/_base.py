"""What every model offers to the methods."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, eagerly, namespace, require_float64, rows_at
from .._core.conditions import Condition, Refusal
from .._core.functions import TRACE_SIZE
from .._core.kernels import fetch, kernel
from .._core.parts import Domain, Part, fingerprinted, is_part, is_users, optional
from .._core.pytree import replaced
from ..market._curve import accrued, flat_rates, rate_or_curve
from ..market._dividends import ex_dates, paying_cash, without_cash
from ._carry import carry_conditions, carry_of, dividend_field, left_by_cash, quanto_field
from ._cash_dividends import transition_with_cash
from ._formulas import covariance
from ._laws import Mixture, Paths, Sampler
from ._transition import Transition, log_forwards, users_transition
from ._variance import Variance, variances_for

MAX_ASSETS = 1000
_PROBES = (0.0, 0.3, -0.3, 2.0, -2.0)  # Frequencies at which a user's characteristic function is checked.
_PROBE_SLACK = 1e-9  # How far round-off may take it from what any characteristic function does there.
#: The hooks that describe a law which cash dividends change.
_BEFORE_CASH = ("exponent", "mixture", "sampler", "independent_increments", "paths", "transition")


class Model(Part):
    """The joint law of the assets under the pricing measure. Models are immutable pytrees.

    Every model has `forward` and `discount`. It may offer `exponent`, `mixture` and `sampler`: see `jaxtt.extend`.

    Attributes:
        spot: today's prices, (d,).
        rate: the continuously compounded interest rate, or a `Curve`.
        labels: the assets' names if an argument had labels, else None.
    """

    spot: Array
    rate: Any
    #: The fields that run over the assets, and along how many axes each does.
    _asset_axes: tuple[tuple[str, int], ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)

    domains: ClassVar[dict[str, Domain]] = {"spot": Domain.POSITIVE}
    _definitions: ClassVar[tuple[str, ...]] = ("log_characteristic", "exponent", "covariance", "forward")
    _bound_as_pytrees: ClassVar[frozenset[str]] = frozenset({"log_characteristic"})

    @property
    def assets(self) -> int:
        """The number of assets."""
        return self.spot.shape[-1]

    def discount(self, maturity: AnyArray) -> AnyArray:
        """Today's value of 1 paid at `maturity`, which may be an array."""
        interest = accrued(self.rate, maturity)
        return namespace(interest).exp(-interest)

    def forward(self, maturity: AnyArray) -> AnyArray:
        """E[S_T] for each asset. By default it is read from the characteristic function, and NaN if infinite."""
        values = self.log_characteristic(-1j * jnp.eye(self.assets), maturity)
        return self.spot * jnp.exp(jnp.where(is_real(values), values.real, jnp.nan))

    def log_characteristic(self, u: Any, maturity: Any) -> Array:
        """log E[exp(i u·log(S_T / S_0))] for real or complex `u` of shape (..., d)."""
        inputs.unmasked("u", u)
        if self._before_cash() is not self:
            raise ValueError("With cash dividends the log returns have no characteristic function in closed form.")
        points = jnp.asarray(inputs.by_asset("u", u, self.labels))
        if points.shape[-1:] != (self.assets,):
            raise ValueError(f"u must have shape (..., {self.assets}), not {points.shape}.")
        flat = points.reshape(-1, self.assets).astype(jnp.result_type(jnp.float64, points))
        return self.exponent(flat, maturity).reshape(points.shape[:-1])

    @optional
    def exponent(self, u: Array, maturity: Array) -> Array:
        """`log_characteristic` for `u` of shape (batch, d), which is real, or real with −i added on one axis."""
        raise NotImplementedError(f"{type(self).__name__} has no characteristic function.")

    @optional
    def mixture(self, maturity: AnyArray, size: int, depth: AnyArray) -> Mixture:
        """The law as `size` normal ones, leaving out tails of exp(-depth). It runs on the host and in kernels."""
        raise NotImplementedError(f"{type(self).__name__} is no mixture of normal laws.")

    def mixture_size(self, maturity: float, depth: float) -> int:
        """A first guess, on the host, at the `size` of a `mixture` that leaves an error of exp(-depth)."""
        return 1

    @optional
    def sampler(self, maturity: float) -> Sampler:
        """Exact draws of the log returns. It is built on the host."""
        raise NotImplementedError(f"{type(self).__name__} has no exact sampler.")

    @optional
    def fades(self) -> None:
        """Offering this promises that |φ| never comes back once it has died out, which spares the search for that."""

    @optional
    def independent_increments(self) -> None:
        """Offering this promises that the log prices, over their forwards, move in independent steps.

        The law of a step must depend on its length alone. Then `sampler` gives paths too, and `exponent` is carried
        from date to date unchecked.
        """

    @optional
    def paths(self, times: np.ndarray, level: int) -> Paths:
        """Draws on increasing positive `times`, by time steps that halve with each `level`. It is built on the host."""
        raise NotImplementedError(f"{type(self).__name__} has no paths.")

    @optional
    def transition(self, times: Array) -> Transition:
        """How the prices move from each of these increasing `times` to the next. It runs in kernels.

        A model with `independent_increments` needs none.
        """
        raise NotImplementedError(f"{type(self).__name__} has no transition.")

    def lacks(self, hook: str) -> str | None:
        if hook != "exponent":
            return super().lacks(hook)
        kind = type(self)
        if is_users(kind, "forward") and not self._has_users_law() and super().lacks(hook) is None:
            return f"{kind.__name__} overrides `forward`, which the `exponent` that it inherits does not follow"
        return None if is_users(kind, "log_characteristic") else super().lacks(hook)

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield conditions.positive("spot", self.spot, "For a short position, use a negative weight in a basket.")
        yield from flat_rates("rate", self.rate)

    def fill(
        self,
        vectors: dict[str, Any],
        correlations: dict[str, Any],
        scalars: dict[str, Any],
        max_assets: int = MAX_ASSETS,
    ) -> None:
        """The whole of a constructor: aligns the arguments by label, expands and checks them, and stores them.

        Args:
            vectors: fields with one number for each asset, by name. A scalar stands for all. `dividend` and `quanto`
                take what they do in `BlackScholes`.
            correlations: correlation matrices. A scalar stands for every pair.
            scalars: single numbers. Here `rate` may be a `Curve`.
            max_assets: larger models are refused before they allocate.
        """
        require_float64()
        assets = inputs.Assets(max_assets, **vectors, **correlations)
        self.labels, vectors = assets.labels, {name: assets.listed(name, value) for name, value in vectors.items()}
        self._asset_axes = (*((name, 1) for name in vectors), *((name, 2) for name in correlations))
        readers = {"dividend": dividend_field, "quanto": quanto_field}
        fields = {
            name: readers[name](assets, value) if name in readers else assets.vector(name, value)
            for name, value in vectors.items()
        }
        fields |= {name: assets.correlation(name, value) for name, value in correlations.items()}
        fields |= {
            name: (rate_or_curve if name == "rate" else inputs.scalar)(name, value) for name, value in scalars.items()
        }
        self._settle(fields, [*vectors.values(), *correlations.values(), *scalars.values()])

    def _on_assets(self, places: tuple[int, ...]) -> Self:
        """With only the assets at these places in the fields that run over them. One `Curve` for all stays."""

        def taken(value: Any, axes: int) -> Any:
            if isinstance(value, tuple):
                return tuple(value[each] for each in places)
            return value if value is None or is_part(value) else value[np.ix_(*[places] * axes)]

        return replaced(self, **{name: taken(getattr(self, name), axes) for name, axes in self._asset_axes})

    def _before_cash(self) -> Self:
        """The model without the cash dividends by which its prices drop, or itself if it has none."""
        return self

    def _ex_dates(self) -> AnyArray:
        """All on which some price drops, in no order."""
        return ex_dates(getattr(self, "dividend", None))

    @optional
    def _is_normal(self) -> None:
        """Offering this promises that the log prices are Brownian motions with the volatilities `vol`."""

    @property
    def _variance(self) -> Variance | None:
        """The stochastic variance that its assets share, if they have one."""
        return None

    def _variances(self, given: Any, shape: tuple[int, ...], is_today: bool) -> np.ndarray | None:
        """Those that a caller has `given` beside spots of this `shape`."""
        return variances_for(self, given, shape, is_today)

    def _along(self, dates: np.ndarray, observed: np.ndarray) -> tuple[Self, np.ndarray]:
        """On the host: the model for the paths of a contract with these times, and further times for them."""
        return self, np.zeros(0)

    def _shared_by(self, contracts: Sequence[Any]) -> Self:
        """On the host, with dates of its own that no longer depend on which of these contracts it prices."""
        return self

    def _with_dates_of(self, shared: Any) -> Self:
        """With those of such a model, which may have further assets."""
        return self

    def _own_dates(self, dates: AnyArray, end: AnyArray) -> AnyArray:
        """The model's own dates for a contract with these `dates`, then the `end` of what that observes; or None."""
        return None

    def _transition(self, timeline: Any, times: AnyArray, size: Any, coarse: bool) -> Transition:
        """On these `times`. A model with dates of its own takes a `timeline`, its pool of times, and a table `size`."""
        if self.offers("transition"):
            return fetch(users_transition(self, times))
        return Transition(self, times, log_forwards(self, times))

    def _curves(self) -> Self:
        """The model without the fields that `forward` and `discount` do not read, so that kernels have few shapes."""
        return self

    def _sampler(self, maturity: AnyArray, frozen: Any) -> Sampler:
        """`sampler`; or in a kernel, the draws that a `frozen` one's normals give at these parameters."""
        raise NotImplementedError

    def _moves(self, hook: str) -> bool:
        """Whether what its `sampler` or `paths` gives can follow traced parameters."""
        return not is_users(type(self), hook)

    def _undrawn(self, times: Array) -> AnyArray:
        """A number with a derivative in each parameter whose effect no draw on these `times` is likely to show."""
        return 0.0

    @property
    def _is_sticky(self) -> bool:
        """Whether the law of the returns stays as it is when the spots move."""
        return True

    def _cautions(self, contract: Any, labels: inputs.Labels) -> Iterator[str]:
        """On the host, how the price of this contract leans on extrapolation. The assets have these `labels`."""
        yield from ()

    def _substeps(self, times: np.ndarray, level: int) -> int:
        """How many its `paths` take."""
        return len(self.paths(times, level).substeps)

    def _work_before_paths(self, times: np.ndarray, level: int) -> float:
        """What its `paths` take to set up, where that counts beside the draws."""
        return 0.0

    def _vega(self, gradient: Any) -> AnyArray:
        """From the derivatives in the fields, which may have leading axes, that in each asset's volatility."""
        return getattr(gradient, "vol", None)

    def _has_users_law(self) -> bool:
        return is_users(type(self), "exponent") or is_users(type(self), "log_characteristic")

    def _has_users_exponent(self) -> bool:
        """Whether the exponent is a user's, whose properties must be found out."""
        return self._has_users_law()

    def _examples(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies and a maturity on which to trace a user's function."""
        return np.zeros((TRACE_SIZE, self.assets), complex), np.ones(())

    def _fingerprinted(self) -> Self:
        """The model as kernels take it."""

        def law(model: Model) -> Array:
            return model.log_characteristic(*map(jnp.asarray, model._examples()))

        def at_a_year(hook: str) -> Any:
            return lambda model: getattr(model, hook)(jnp.ones(()))

        hook_calls = {hook: at_a_year(hook) for hook in ("forward", "discount", "carry")}
        hook_calls["log_characteristic" if is_users(type(self), "log_characteristic") else "exponent"] = law
        hook_calls["transition"] = lambda model: model.transition(jnp.arange(1.0, TRACE_SIZE + 1))
        hook_calls["covariance"] = lambda model: model.covariance()
        hook_calls["mixture"] = lambda model: model.mixture(jnp.ones(()), TRACE_SIZE, jnp.ones(()))
        return fingerprinted(self, hook_calls | {"conditions": Model._trace_conditions})

    def _audit(self, name: str = "") -> None:
        """Raises if a user's function is no characteristic function. The model is fingerprinted, and on the host."""
        if not name and not self._has_users_law():
            return
        name = name or f"The exponent of {type(self).__name__}"
        with eagerly():
            values = np.asarray(_probe(self))
        if np.isnan(values).any():
            raise Refusal(f"{name} returns NaN for real u. Check params, and guard 0/0 at u = 0 with jnp.where.")
        wrong = f"{name} is no log characteristic function"
        if abs(values[:, 0].real).max() > _PROBE_SLACK or abs(np.sin(values[:, 0].imag / 2)).max() > _PROBE_SLACK:
            raise Refusal(
                f"{wrong}: at u = 0 it must give 0, so that φ(0) = 1, but it gives {values[0, 0]:.3g}. "
                "Does it return φ in place of log φ?"
            )
        if values.real.max() > _PROBE_SLACK:
            raise Refusal(f"{wrong}: |φ(u)| exceeds 1 for real u. Check its signs.")
        if not np.allclose(np.exp(values[:, 1::2]), np.exp(values[:, 2::2]).conj(), rtol=0, atol=_PROBE_SLACK):
            raise Refusal(f"{wrong}: φ(−u) must be the conjugate of φ(u). Is a factor 1j missing?")

    def _units(self) -> Self:
        return replaced(super()._units(), spot=self.spot)


class Diffusion(Model):
    """A model driven by correlated Brownian motions, in which each discounted asset is a martingale.

    Attributes:
        vol: each asset's volatility, which `greeks` takes vegas in.
        corr: the correlation matrix of the Brownian motions.
        dividend: continuous dividend yields, (d,); or a `Curve` for all; or a tuple of numbers, curves and `Dividends`.
        quanto: a `Quanto` or None for each asset; or None.
    """

    vol: Array
    corr: Array
    dividend: Any
    quanto: tuple | None = eqx.field(default=None, kw_only=True)

    domains: ClassVar[dict[str, Domain]] = Model.domains | {"vol": Domain.POSITIVE, "corr": Domain.CORRELATION}

    def carry(self, maturity: AnyArray) -> AnyArray:
        """log E[S_T / S_0] for each asset, which the drift of the law must meet. Cash dividends come off later."""
        return carry_of(self, maturity)

    def covariance(self) -> AnyArray:
        """The Brownian motions' covariance matrix for one year."""
        return covariance(self.vol, self.corr)

    def forward(self, maturity: AnyArray) -> AnyArray:
        if self._has_users_law():  # Its drift is whatever it says.
            return Model.forward(self._before_cash(), maturity) * left_by_cash(self, maturity)
        carry = self.carry(maturity)
        return self.spot * namespace(carry).exp(carry) * left_by_cash(self, maturity)

    def lacks(self, hook: str) -> str | None:
        if hook in _BEFORE_CASH and paying_cash(self.dividend):
            return f"with cash dividends {type(self).__name__} has no `{hook}`"
        return super().lacks(hook)

    def _flat_vol(self, asset: int) -> AnyArray:
        """The volatility of an asset's Brownian motion, if that is one number and is all that a currency can follow."""
        return None

    def _before_cash(self) -> Self:
        return replaced(self, dividend=without_cash(self.dividend)) if paying_cash(self.dividend) else self

    def _own_dates(self, dates: AnyArray, end: AnyArray) -> AnyArray:
        times = [each.times for each in paying_cash(self.dividend).values()]
        return namespace(*times, end).concatenate([*times, end[None]]) if times else None

    def _transition(self, timeline: Any, times: AnyArray, size: Any, coarse: bool) -> Transition:
        if timeline is None:
            return super()._transition(timeline, times, size, coarse)
        return transition_with_cash(self, self._before_cash(), rows_at(times, timeline.rows), size.level, coarse)

    def _undrawn(self, times: Array) -> AnyArray:
        return jnp.where(self.vol == 0, self.vol, 0).sum()

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from carry_conditions(self)
        yield from conditions.volatility("vol", self.vol)
        yield from conditions.correlation("corr", self.corr)


def is_real(logarithm: AnyArray) -> AnyArray:
    """Whether this is the logarithm of a positive number, on any branch. A formula outside its strip gives others."""
    return abs(namespace(logarithm).sin(logarithm.imag / 2)) < 1e-8


@kernel()
def _probe(model: Model) -> Array:
    """log φ at a few real points along each axis and along the diagonal."""
    directions = np.vstack([np.eye(model.assets), np.ones(model.assets)])
    return model.log_characteristic(directions[:, None] * np.array(_PROBES)[:, None], jnp.ones(()))
