"""max(f, 0) and 1(f > 0), on a grid that the zeros of f fall between."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import AnyArray

_MOST_SLOPE_CHANGE = 2  # A parabola is not trusted to change its slope by more than this factor on the way to its zero.


class Kinks(eqx.Module):
    """Both functions take arrays whose first axis runs over the states."""

    @abc.abstractmethod
    def ramp(self, f: Array) -> Array: ...

    @abc.abstractmethod
    def step(self, f: Array) -> Array: ...

    @property
    def straight(self) -> "Kinks | None":
        """Those for a payoff's own kinks, which may run along the nodes. None leaves them as they are."""
        return None

    def on_date(self, last: Array) -> "Kinks":
        """On the `last`, the edge of the exercise region is the strike, and so a kink of the payoff's own."""
        return self


class Rounded(Kinks):
    """Averaged with the cubic kernel of Keys (1981), whose unit is `width` steps of the grid.

    Its variance is zero, which leaves an error of the fourth order in the step. At a width of 1 its sum over the nodes
    does not depend on where they lie. A sharp kink would leave an error of the second order, which changes sign with
    its place between the nodes, and would hide from second derivatives.

    Attributes:
        bends: a greater width for the ramp's second and higher derivatives, or None. Those sum the kernel itself over
            the nodes, which a narrow one falls between.
    """

    width: AnyArray
    bends: AnyArray = None

    @property
    def straight(self) -> Kinks:
        return Rounded(np.float64(1))

    def on_date(self, last: Array) -> Kinks:
        return Rounded(jnp.where(last, 1.0, self.width), self.bends)

    def _near(self, f: Array) -> tuple[Array, Array, Array, Array]:
        """f as rows, the kernel's unit in f, and how many of those f lies within its outer and its inner piece."""
        f, neighbours = _with_neighbours(f)
        still, slope = stop_gradient(f), jnp.sqrt(sum((after - before) ** 2 for before, after in neighbours)) / 2
        unit = self.width * slope
        if len(neighbours) > 1:
            near = abs(f) < 2 * unit
            place = f * jnp.where(near, 1 / unit, 0)
        else:  # The boundary is one point, whose error nothing averages. So f is taken for a parabola.
            square = slope**2 - 2 * still * (sum(neighbours[0]) - 2 * still)
            at_zero = jnp.clip(jnp.sqrt(jnp.maximum(square, 0)), slope / _MOST_SLOPE_CHANGE, slope * _MOST_SLOPE_CHANGE)
            unit, mean = self.width * at_zero, (unit + self.width * at_zero) / 2
            near = abs(f) < 2 * mean
            place = still * jnp.where(near, 1 / mean, 0) + (f - still) * jnp.where(near, 1 / unit, 0)
        overlap = jnp.where(near, 2 - jnp.where(f > 0, place, -place), 0)
        return f, unit, overlap, jnp.where(overlap > 1, overlap - 1, 0)

    def ramp(self, f: Array) -> Array:
        if self.bends is None:
            return self._ramp(f)
        wide, still = Rounded(self.bends), stop_gradient(f)
        rest, slope = jax.jvp(lambda f: self._ramp(f) - wide._ramp(f), (still,), (jnp.ones_like(f),))
        return wide._ramp(f) + rest + slope * (f - still)

    def _ramp(self, f: Array) -> Array:
        row, unit, outer, inner = self._near(f)
        rounding = unit * (outer**4 * (outer / 40 - 1 / 24) - inner**4 * (inner / 10 - 1 / 12))
        return (jnp.where(row > 0, row, 0) + rounding).reshape(f.shape)

    def step(self, f: Array) -> Array:
        row, _, outer, inner = self._near(f)
        beyond = outer**3 * (outer / 8 - 1 / 6) - inner**3 * (inner / 2 - 1 / 3)
        return jnp.where(row > 0, 1 - beyond, beyond).reshape(f.shape)


def _with_neighbours(f: Array) -> tuple[Array, list[tuple[Array, Array]]]:
    """Each state's f as one row, and for each axis f at the nodes before and after, with no derivatives.

    A grid is periodic, so the row wraps round. Shifts of one stored row run up to three times as fast as those of a
    padded array, inside each of which XLA works f out again.
    """
    row, strides = f.reshape(len(f), -1), [math.prod(f.shape[axis + 1 :]) for axis in range(1, f.ndim)]
    ring = jax.lax.optimization_barrier(jnp.hstack([row[:, -strides[0] :], row, row[:, : strides[0]]]))

    def moved(nodes: int) -> Array:
        return ring[:, strides[0] + nodes : strides[0] + nodes + row.shape[1]]

    return moved(0), [stop_gradient((moved(-stride), moved(stride))) for stride in strides]


class Sharp(Kinks):
    """The functions themselves, whose derivatives miss what the kink adds: the step's first, and the ramp's second.

    Those gain `alarm` in its place. It differs between the fine and the coarse pass, so such a derivative is refused.
    """

    alarm: Array | float

    def ramp(self, f: Array) -> Array:
        return jnp.where(f > 0, f, 0) + self.alarm * (f - stop_gradient(f)) ** 2

    def step(self, f: Array) -> Array:
        return (f > 0) + self.alarm * (f - stop_gradient(f))
