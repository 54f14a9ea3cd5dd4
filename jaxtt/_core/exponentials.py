"""Exponentials of the stiff matrices that a diffusion gives, from one inverse and a fixed number of products.

exp(z) is approximated by a polynomial in 1 / (1 − γz) that is exact to the fourth order at 0 and vanishes at infinity
(Nørsett, 1974). So unlike a Taylor series it needs no more steps as the matrix grows stiffer.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .loops import repeated, scan

_ORDER = 4
#: γ. Of the four that give this order, it has a small error and damps all but the last degree of the left half plane.
_POLE = 1 / np.polynomial.laguerre.lagroots([0] * _ORDER + [1])[2]
_MOMENTS = [[math.comb(k + n - 1, n) * _POLE**n for k in range(1, _ORDER + 1)] for n in range(_ORDER)]
_WEIGHTS = np.linalg.solve(_MOMENTS, [1 / math.factorial(n) for n in range(_ORDER)]).tolist()


@jax.custom_jvp
def inverse(matrices: Array) -> Array:
    """Of each matrix in a batch, by Gauss–Jordan elimination. Those of an implicit step need no pivoting.

    LAPACK's batched one is not used: on a CPU it waits for XLA's own threads, and two solves that call it at once hang.
    """
    places = np.arange(matrices.shape[-1])

    def eliminate(table: Array, place: Array) -> tuple[Array, None]:
        is_own, column = (places == place)[:, None], table[:, place]
        row = jnp.where(is_own, 1, table[place]) * (1 / column[place])[None]
        row, column = jax.lax.optimization_barrier((row, column))
        others = jnp.where(is_own[None], 0, table) - column[:, None] * row[None]
        return jnp.where(is_own[:, None], row[None], others), None

    return scan(eliminate, matrices.transpose(1, 2, 0), places)[0].transpose(2, 0, 1)


@inverse.defjvp
def _inverse_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    found = inverse(*primals)
    return found, -found @ tangents[0] @ found


def exponential(matrices: Array, squarings: int) -> Array:
    """Of each matrix in a batch. Each of the `squarings` divides the error by 16."""
    unit = np.eye(matrices.shape[-1])[None]
    once = inverse(unit - _POLE / 2**squarings * matrices)
    twice, (first, second, third, fourth) = once @ once, _WEIGHTS
    step = first * once + twice @ (second * unit + third * once + fourth * twice)
    return repeated(lambda power: power @ power, step, squarings)
