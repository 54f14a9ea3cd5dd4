"""max(f, 0) and 1(f > 0), on a grid that the zeros of f fall between."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

#: In powers of s², the second integral of the kernel (105/64)·(1 − s²)²·(1 − 3s²), less s/2. Its variance is zero.
_RAMP = 105 / 64 * np.array([-3 / 56, 7 / 30, -5 / 12, 1 / 2, 1 / 24])
_STEP = 2 * np.polyder(_RAMP)


class Kinks(eqx.Module):
    """Both functions take arrays whose first axis runs over the layers."""

    @abc.abstractmethod
    def ramp(self, f: Array) -> Array: ...

    @abc.abstractmethod
    def step(self, f: Array) -> Array: ...


class Rounded(Kinks):
    """Averaged over `width` steps of the grid each way, which leaves an error of the fourth order in the step.

    A sharp kink would leave one of the second, which changes sign with its place between the nodes, and would hide
    from second derivatives.
    """

    width: Array

    def _near(self, f: Array) -> tuple[Array, Array, Array]:
        """Where the average differs from the sharp function, its reach in f, and f in units of that."""
        wider = jnp.pad(stop_gradient(f), [(0, 0)] + [(1, 1)] * (f.ndim - 1), mode="edge")

        def moved(axis: int, start: int) -> Array:
            starts = [start if each == axis else 1 for each in range(1, f.ndim)]
            return wider[:, *(slice(at, at + size) for at, size in zip(starts, f.shape[1:], strict=True))]

        reach = self.width / 2 * jnp.sqrt(sum((moved(axis, 2) - moved(axis, 0)) ** 2 for axis in range(1, f.ndim)))
        near = abs(f) < reach
        return near, reach, f * jnp.where(near, 1 / reach, 0)

    def ramp(self, f: Array) -> Array:
        near, reach, s = self._near(f)
        return jnp.where(near, f / 2 + reach * _horner(_RAMP, s * s), jnp.where(f > 0, f, 0))

    def step(self, f: Array) -> Array:
        near, _, s = self._near(f)
        return jnp.where(near, 0.5 + s * _horner(_STEP, s * s), f > 0)


class Sharp(Kinks):
    """The functions themselves, whose derivatives miss what the kink adds: the step's first, and the ramp's second.

    Those gain `alarm` in its place. It differs between twins, so that such a derivative is refused.
    """

    alarm: Array | float

    def ramp(self, f: Array) -> Array:
        return jnp.where(f > 0, f, 0) + self.alarm * (f - stop_gradient(f)) ** 2

    def step(self, f: Array) -> Array:
        return (f > 0) + self.alarm * (f - stop_gradient(f))


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value
