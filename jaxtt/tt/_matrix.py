"""Matrix cross: the interpolation of a tall matrix from a few of its rows."""

import jax
import jax.numpy as jnp
from jax import Array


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


def interpolate(matrix: Array, rank: int) -> tuple[Array, Array]:
    """Returns `basis` and `rows` such that `basis @ matrix[rows]` is close to the best fit of that rank.

    The leading directions come from the Gram matrix. That resolves singular values only down to 1e-8 of the
    largest, but its eigenvectors merely mix the columns, so below that level they act as a random sketch and no
    digit is lost. Pivoted LU then picks the rows. Only its unit triangle is inverted, so even the zero matrix will do.
    """
    largest = jnp.max(jnp.maximum(jnp.abs(matrix.real), jnp.abs(matrix.imag)))
    matrix = matrix * (1 / jnp.where(largest > 0, largest, 1))
    _, directions = jnp.linalg.eigh(matmul(matrix.conj().T, matrix), symmetrize_input=False)
    factors, _, order = jax.lax.linalg.lu(matmul(matrix, directions[:, ::-1][:, :rank]))
    lower = jnp.tril(factors, -1) + jnp.eye(len(factors), rank, dtype=factors.dtype)
    identity = jnp.eye(rank, dtype=factors.dtype)
    inverse = jax.lax.linalg.triangular_solve(lower[:rank], identity, left_side=True, lower=True, unit_diagonal=True)
    position = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype), unique_indices=True)
    return matmul(lower[position], inverse), order[:rank]
