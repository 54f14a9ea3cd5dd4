"""Matrix cross: the interpolation of a tall matrix from a few of its rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from .._core.adjoint import CHOICES

# The accuracy of derivatives rests on this. Directions this far below the largest are round-off, and stay as they are.
_NULL = 1e-11

#: Multiplies columns by the matrix of the inner product in which a fit is to be best. None is the plain one.
Measure = Callable[[Array], Array] | None


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` for a matrix `right`, through real products, which XLA runs far faster than complex ones."""
    if not jnp.iscomplexobj(left) and not jnp.iscomplexobj(right):
        return left @ right
    columns = right.shape[1]
    split = jnp.concatenate([right.real, right.imag], axis=1) if jnp.iscomplexobj(right) else right
    if not jnp.iscomplexobj(left):
        product = left @ split
        return jax.lax.complex(product[..., :columns], product[..., columns:])
    real, imag = left.real @ split, left.imag @ split
    if not jnp.iscomplexobj(right):
        return jax.lax.complex(real, imag)
    return jax.lax.complex(real[..., :columns] - imag[..., columns:], real[..., columns:] + imag[..., :columns])


class _Factors(NamedTuple):
    """matrix @ directions = lower @ upper, where lower[rows] is a unit triangle with this `inverse`."""

    directions: Array
    lower: Array
    upper: Array
    rows: Array
    inverse: Array


def _factorise(
    matrix: Array, rank: int, multiply: Callable[[Array, Array], Array], measured: Measure = None
) -> _Factors:
    """The leading directions come from the Gram matrix.

    That resolves singular values only down to 1e-8 of the largest, but its eigenvectors merely mix the columns, so
    below that level they act as a random sketch and no digit is lost. Pivoted LU then picks the rows. Only its unit
    triangle is inverted, so even the zero matrix will do.
    """
    largest = jnp.max(jnp.maximum(jnp.abs(matrix.real), jnp.abs(matrix.imag)))
    scale = 1 / jnp.where(largest > 1e-300, largest, 1)
    matrix = matrix * scale
    _, directions = jnp.linalg.eigh(
        multiply(matrix.conj().T, measured(matrix) if measured else matrix), symmetrize_input=False
    )
    directions = directions[:, ::-1][:, :rank]
    factors, _, order = jax.lax.linalg.lu(multiply(matrix, directions))
    lower = jnp.tril(factors, -1) + jnp.eye(len(factors), rank, dtype=factors.dtype)
    identity = jnp.eye(rank, dtype=factors.dtype)
    inverse = jax.lax.linalg.triangular_solve(lower[:rank], identity, left_side=True, lower=True, unit_diagonal=True)
    position = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype), unique_indices=True)
    return _Factors(directions * scale, lower[position], factors[:rank], order[:rank], inverse)


def interpolate(matrix: Array, rank: int) -> tuple[Array, Array]:
    """Returns `basis` and `rows` such that `basis @ matrix[rows]` is close to the best fit of that rank."""
    factors = _factorise(matrix, rank, matmul)
    return matmul(factors.lower, factors.inverse), factors.rows


def regress(matrix: Array, rank: int, spare: int) -> tuple[Array, Array, Array]:
    """Returns `basis`, `rows` and `fit`, such that `basis @ fit @ matrix[rows]` is a fit by least squares.

    Interpolation amplifies what the basis misses. So `spare` more rows are read, those in which it would do so the
    most. Woodbury's identity leaves a system of only their number.
    """
    basis, rows = interpolate(matrix, rank)
    # On a CPU only single precision has a quick `top_k`.
    _, more = jax.lax.top_k(jnp.sum(abs(basis) ** 2, axis=1).astype(jnp.float32).at[rows].set(-1), spare)
    further = basis[more]
    gain = jnp.linalg.solve(jnp.eye(spare) + further @ further.conj().T, further).conj().T
    return basis, jnp.concatenate([rows, more]), jnp.concatenate([jnp.eye(rank) - gain @ further, gain], axis=1)


def span(matrix: Array, rank: int, measured: Measure = None) -> tuple[Array, Array, Array]:
    """The same fit as `basis @ inverse @ matrix[rows]`, in factors that can be differentiated.

    The rows and the mix of columns are frozen, so the basis is linear in the matrix. Its later columns have huge
    derivatives, which meet tiny rows of `inverse @ matrix[rows]`. They would swamp the rest with round-off if
    `inverse` were multiplied into the basis. Its products stay complex: at these sizes real ones are no faster, and
    their derivatives take far longer to compile.
    """
    factors = _factorise(jax.lax.stop_gradient(matrix), rank, jnp.matmul, measured)
    pivots = abs(factors.upper.diagonal())
    resolved = pivots > _NULL * pivots.max()
    upper = jnp.where(resolved[:, None] & resolved[None], jnp.triu(factors.upper), jnp.eye(rank))
    mix = jax.lax.linalg.triangular_solve(upper, factors.directions * resolved[None], left_side=False, lower=False)
    mix, lower, rows, inverse = map(_saved, (mix, factors.lower, factors.rows, factors.inverse))
    # Zero, with the basis' derivatives. A `custom_jvp` would spare this product, but loses its second derivative in a
    # loop. The series of the inverse is exact to the third.
    change = (matrix - jax.lax.stop_gradient(matrix)) @ mix
    ratio = inverse @ change[rows]
    return lower + change, inverse - ratio @ (inverse - ratio @ (inverse - ratio @ inverse)), rows


def _saved(array: Array) -> Array:
    """`jax.checkpoint` cannot save a complex array as such."""
    if jnp.iscomplexobj(array):
        return jax.lax.complex(_saved(array.real), _saved(array.imag))
    return checkpoint_name(array, CHOICES)
