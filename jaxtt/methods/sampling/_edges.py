"""What a payoff's jumps add to its derivatives, which no path's own derivative shows.

Let all log prices of a path move along one ray. Each of the contract's margins then changes its sign at some place on
it, and there the payoff jumps. A parameter that moves this place adds the jump, times the density of such places at 0.
That density is read with a kernel whose moments of orders 1 to 5 vanish. A wider one shows its bias.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import held
from ..._core.normal import normal_density
from ...payoffs._contract import Contract

#: The error estimate rests on this: the coarse kernel is so many times wider. Twice the gap then covers even a bias of
#: the first order, as where a level depends on a state.
_WIDER = 1.5
# Only speed rests on these: the most jumps that are worked out on one path, and the spread of those that are drawn for
# that, in widths.
_MOST_JUMPS, _SPREAD = 12, 1.8
_APART = 1e-9  # Margins that change their signs together are taken to do so one by one, this far apart.
_FURTHEST = 12.0  # In widths, where the kernels have died out.


def edge_terms(
    contract: Contract, paths: Array, ray: Array, width: Array, key: Array, discounted: Callable[[Array], Array]
) -> Array:
    """Zeros (2, prices, batch) whose derivatives are the jumps' share, by the kernel of this `width` and a wider one.

    The `ray` is (observed, d), in deviations of the log prices.
    """
    margins, (contract, paths, ray, width) = contract._with_margins(paths, None)[1], held((contract, paths, ray, width))
    still, slopes = jax.jvp(lambda paths: contract._with_margins(paths, None)[1], (paths,), (paths * ray[:, :, None],))
    is_near = abs(still) < _FURTHEST * width * abs(slopes)
    rates = jnp.where(is_near, 1 / jnp.where(is_near, slopes, 1), 0)
    places, order = jnp.where(is_near, -still * rates, 0), _APART * np.arange(len(still))[:, None]
    chosen, weights = _chosen(jnp.where(is_near, jnp.exp(-((places / (_SPREAD * width)) ** 2) / 2), 0), key)

    def picked(rows: Array) -> Array:
        return jnp.take_along_axis(rows, chosen, axis=0)

    def value(place: Array) -> Array:
        return discounted(contract._with_margins(paths, slopes * (place[None] - order))[0])

    sides = picked(places + order)[None] + _APART * np.array([0.5, -0.5])[:, None, None]
    after, before = jax.lax.map(value, sides.reshape(-1, sides.shape[2])).reshape(2, len(chosen), -1, sides.shape[2])
    kernels = jnp.stack([_kernel(picked(places), each * width) for each in (1, _WIDER)])
    moves = picked(jnp.where(is_near, margins, 0) * rates) * weights
    return derivative_only(jnp.sum(kernels[:, :, None] * ((after - before) * moves[:, None])[None], axis=1))


def _chosen(importance: Array, key: Array) -> tuple[Array, Array]:
    """The margins whose jumps are worked out on each path, by systematic sampling, and their weights."""
    count, batch = importance.shape
    if count <= _MOST_JUMPS:
        return jnp.broadcast_to(jnp.arange(count)[:, None], importance.shape), 1.0 * (importance > 0)
    totals = jnp.cumsum(importance, axis=0)
    marks = (np.arange(_MOST_JUMPS)[:, None] + jax.random.uniform(key, (1, batch))) * (totals[-1:] / _MOST_JUMPS)
    chosen = jnp.minimum(jnp.sum(totals[None] <= marks[:, None], axis=1), count - 1)
    own = jnp.take_along_axis(importance, chosen, axis=0)
    return chosen, jnp.where(own > 0, totals[-1:] / (_MOST_JUMPS * jnp.where(own > 0, own, 1)), 0)


def _kernel(places: Array, width: Array) -> Array:
    squares = (places / width) ** 2
    return normal_density(places / width) * (15 - 10 * squares + squares**2) / (8 * width)


@jax.custom_jvp
def derivative_only(value: Array) -> Array:
    return jnp.zeros_like(value)


derivative_only.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))
