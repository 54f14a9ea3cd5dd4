"""A frozen discretisation, which makes the price a pure function."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _inputs as inputs
from ..._solution import Statistics
from ...dynamics._base import Model
from ...payoffs._base import Option
from ._scheme import Estimate, Scheme, Source, discounted


class Plan(eqx.Module):
    """Trains and quadratures of fixed shape, from `solve(...).plan`. It is a pytree, and has no public fields.

    With a plan, `price` is a pure function for `jit`, `vmap` and `scan`. Each call still estimates its error at
    the parameters it is given, and refuses if the plan cannot meet that call's tolerance there.

    Example:
        >>> model, option = jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.Call(strike=100, maturity=1)
        >>> plan = jaxtt.solve(model, option).plan
        >>> at_vol = lambda vol: jaxtt.price(jaxtt.BlackScholes(spot=100, vol=vol), option, plan=plan)
        >>> jax.vmap(at_vol)(jnp.array([0.2, 0.3])).round(2).tolist()
        [7.97, 11.92]
    """

    _scheme: Scheme
    _kind: tuple[type, int] = eqx.field(static=True)
    _rank: int = eqx.field(static=True)
    _grid: int = eqx.field(static=True)
    _terms: int = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Plan({self._kind[0].__name__}, assets={self._kind[1]}, rank={self._rank}, grid={self._grid})"

    def _check(self, model: Model) -> None:
        if (type(model), model.assets) != self._kind:
            raise ValueError(
                f"plan was made for {self._kind[0].__name__} on {self._kind[1]} assets, not {type(model).__name__} "
                f"on {model.assets}. Make one for this model: jaxtt.solve(model, option).plan."
            )

    def _statistics(self) -> Statistics:
        reason = (
            "the plan fixes the discretisation. If it misses the tolerance, the parameters are too far from where it "
            "was made, or it was made for a looser rtol. Make a new one here: jaxtt.solve(model, option, rtol=...).plan"
        )
        return Statistics(reason, self._rank, self._grid, terms=self._terms)


class Expired(Scheme):
    """For a maturity of zero, which `planned` prices itself. It can price no other."""

    def __call__(self, model: Model, option: Option) -> Estimate:
        strikes = option.strike.size
        return Estimate(jnp.zeros(strikes), jnp.full((len(Source), strikes), np.inf))

    def blunted(self) -> "Expired":
        return self


def planned(scheme: Scheme, model: Model, option: Option) -> tuple[Array, Array]:
    """Prices and errors (strikes,) at any parameters. Invalid ones, which cannot raise here, have infinite error."""
    alive = option.maturity > 0
    value, errors = discounted(scheme, model, inputs.replaced(option, maturity=jnp.where(alive, option.maturity, 1.0)))
    value = jnp.where(alive, value, option._paid(model.spot[:, None])[:, 0])
    error = jnp.where(alive, errors.sum(axis=0), 0.0)
    valid = inputs.all_hold([*model._conditions(), *option._conditions()]) & jnp.isfinite(value) & ~jnp.isnan(error)
    return value, jax.lax.stop_gradient(jnp.where(valid, error, jnp.inf))
