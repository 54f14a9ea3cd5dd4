"""Fits `Widths` to quotes, by penalised least squares, and differentiates the optimum.

The unknowns are logs of forward variances, one for each interval between maturities and each centre. A slope's square
is their sum over time. So every value of the unknowns is free of arbitrage, and the fit has no constraint.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core.arrays import AnyArray, namespace
from .._core.derivatives import jacobian_and_value
from .._core.kernels import kernel
from ._quotes import Quotes
from ._widths import CENTRES, Widths, black

# The fit rests on these. Forward volatilities stay between the first two multiples of the mean quote. A miss counts as
# a share of that mean too. Beside the misses count: the bends of each maturity's log slopes, their steps (which level
# the wings), the changes of the forward variances' shape between intervals, and their distance from the mean.
_FLOOR, _CEILING = 0.1, 25.0
_LEVEL = 1 / (1 - _FLOOR**2) - _CEILING**-2  # Makes unknowns of 0 the mean quote, so that flat quotes stay flat.
_CURVATURES, _STEPS, _CHANGES, _DISTANCE = 1e-2, 2e-3, 4e-3, 3e-4
_WING_STEPS = 1 + ((CENTRES[1:] + CENTRES[:-1]) / 2 / 2.5) ** 4  # Steps count for more where quotes are few.
_MOST_STEPS, _SETTLED = 200, 1e-8
_FIRST_DAMPING, _EASING, _STIFFENING, _STIFFEST = 1e-2, 4.0, 5.0, 1e6


class Data(NamedTuple):
    """Each maturity's quotes, moved to the front, (maturities, width), and the lengths of the intervals."""

    k: AnyArray
    deviations: AnyArray
    weights: AnyArray
    lengths: AnyArray
    level: AnyArray
    smoothing: AnyArray

    @classmethod
    def of(cls, quotes: Quotes, smoothing: AnyArray, width: int) -> "Data":
        xp, quoted = namespace(*quotes), quotes.quoted
        (k, vols), root = quotes.filled(), xp.sqrt(quotes.maturities)[:, None]
        level, lengths = xp.sum(vols * quoted) / quoted.sum(), xp.diff(quotes.maturities, prepend=0.0)
        kept = np.arange(width)
        order = xp.argsort(~quoted, axis=1, stable=True)[:, np.minimum(kept, quoted.shape[1] - 1)]
        k, deviations, weights = (
            xp.take_along_axis(each, order, 1) for each in (k, vols * root, quoted / (root * level))
        )
        return cls(k, deviations, weights * (kept < quoted.shape[1])[None], lengths, level, smoothing)

    def variances(self, unknowns: AnyArray) -> AnyArray:
        """The squared slopes over the maturities, (maturities, centres)."""
        xp = namespace(unknowns, self.lengths)
        forward = self.level**2 * (_FLOOR**2 + 1 / (_LEVEL * xp.exp(-unknowns) + _CEILING**-2))
        totals = xp.cumsum(self.lengths[:, None] * forward, axis=0)
        return totals / xp.cumsum(self.lengths)[:, None]

    def logs(self, unknowns: Array) -> Array:
        return jnp.log(self.variances(unknowns) * jnp.cumsum(self.lengths)[:, None]) / 2

    def penalty(self, unknowns: Array) -> Array:
        steps, shapes = jnp.diff(self.logs(unknowns), axis=1), jnp.diff(unknowns, axis=1)
        terms = (
            _CURVATURES * jnp.diff(steps, axis=1),
            _STEPS * _WING_STEPS[None] * steps,
            _CHANGES * jnp.diff(shapes, axis=0),
        )
        anchors = _DISTANCE * unknowns, self._joined()[:, None] * jnp.diff(unknowns, axis=0)
        smooth, anchored = (sum(jnp.sum(term**2) for term in each) for each in (terms, anchors))
        return (self.smoothing**2 * smooth + anchored) / 2

    def _joined(self) -> Array:
        """Which neighbouring intervals no quote tells apart. They share their forward variances."""
        quoted = jnp.any(self.weights > 0, axis=1)
        return ~quoted[:-1] | (jnp.cumsum(quoted)[:-1] == quoted.sum())

    def loss(self, unknowns: Array) -> Array:
        return jnp.sum(jax.vmap(_misses)(self.logs(unknowns), self[:3]) ** 2) / 2 + self.penalty(unknowns)

    def expansion(self, unknowns: Array, exact: bool) -> tuple[Array, Array]:
        """The loss's gradient and Hessian. Unless `exact`, the misses are taken as linear in the log slopes.

        A maturity's misses depend on its own few slopes alone, so they are expanded in those.
        """

        def of_one(row: tuple) -> tuple[Array, Array]:
            logs, quotes = row
            if exact:
                gradient_in_logs = jax.grad(lambda logs: jnp.sum(_misses(logs, quotes) ** 2) / 2)
                return jacobian_and_value(gradient_in_logs, logs)
            jacobian, misses = jacobian_and_value(lambda logs: _misses(logs, quotes), logs)
            return jacobian.T @ jacobian, misses @ jacobian

        here = self.logs(unknowns)
        curvature, gradient_in_logs = jax.lax.map(of_one, (here, self[:3]))

        def model(flat: Array) -> Array:
            moved = flat.reshape(unknowns.shape)
            step = self.logs(moved) - here
            return jnp.sum(step * (gradient_in_logs + jnp.einsum("jmp,jp->jm", curvature, step) / 2)) + self.penalty(
                moved
            )

        hessian, gradient = jacobian_and_value(jax.grad(model), unknowns.reshape(-1))
        return gradient, hessian


def _misses(logs: Array, quotes: tuple) -> Array:
    """To first order, those of the volatilities."""
    k, deviations, weights = quotes
    price, sensitivity = black(k, deviations)
    return weights * sensitivity * (Widths(logs).log_price(k)[0] - price)


class _State(NamedTuple):
    unknowns: Array
    loss: Array
    damping: Array
    move: Array
    steps: Array


@kernel(shared=True)
def optimum(data: Data) -> Array:
    """By the method of Levenberg and Marquardt, from a flat surface."""

    def improve(state: _State) -> _State:
        gradient, hessian = data.expansion(state.unknowns, exact=False)
        factor = jnp.linalg.cholesky(hessian + state.damping * jnp.eye(len(gradient)))
        move = jax.scipy.linalg.cho_solve((factor, True), gradient).reshape(state.unknowns.shape)
        size = abs(move).max()
        trial = state.unknowns - move / jnp.maximum(size, 1)
        loss = data.loss(trial)
        better = loss <= state.loss * (1 + 1e-12)
        damping = jnp.where(better, state.damping / _EASING, state.damping * _STIFFENING)
        kept = jnp.where(better, trial, state.unknowns), jnp.where(better, loss, state.loss)
        return _State(*kept, damping, jnp.where(better, size, np.inf), state.steps + 1)

    def unsettled(state: _State) -> Array:
        return (state.move > _SETTLED) & (state.steps < _MOST_STEPS) & (state.damping < _STIFFEST)

    start = jnp.zeros((len(data.lengths), len(CENTRES)))
    first = _State(start, jnp.array(np.inf), jnp.array(_FIRST_DAMPING), jnp.array(np.inf), jnp.array(0))
    return jax.lax.while_loop(unsettled, improve, first).unknowns


def fitted(data: Data, known: Array | None) -> Array:
    """The optimum, unless it is `known`, as a function of the `data`."""
    return _implicit(optimum(stop_gradient(data)) if known is None else known, data)


@jax.custom_jvp
def _implicit(unknowns: Array, data: Data) -> Array:
    return unknowns


@_implicit.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The loss's gradient stays zero."""
    unknowns, data = _implicit(*primals), primals[1]
    push = jax.jvp(lambda data: jax.grad(data.loss)(unknowns), (data,), (tangents[1],))[1]
    move = jnp.linalg.solve(data.expansion(unknowns, exact=True)[1], push.reshape(-1))
    return unknowns, -move.reshape(unknowns.shape)
