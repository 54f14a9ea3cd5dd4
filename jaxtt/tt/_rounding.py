"""Every way to lower a rank: by singular values, to a tolerance, and by a sketch, to a rank that is given."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.kernels import kernel
from ._contraction import Chain
from ._matrix import matmul


def round_cores(train: tuple[Array, ...], rtol: float, max_rank: int | None) -> list[Array]:
    """Cores within `rtol` of these in the Frobenius norm, unless `max_rank` cuts deeper. It runs on the host."""
    cores, spectra = _canonical(train)
    ranks = [1]
    for values in map(np.asarray, spectra):
        tails = np.cumsum((values[::-1] / (values[0] or 1)) ** 2)
        needed = int(np.sum(tails > rtol**2 * tails[-1] / len(spectra)))
        ranks.append(max(1, min(needed, max_rank or needed)))
    return _truncate(cores, (*ranks, 1))


def _canonical(train: tuple[Array, ...]) -> tuple[list[Array], list[Array]]:
    """The same tensor with each bond in its singular basis, so that slicing a bond is its best truncation.

    Each step is a kernel of its own: a long train repeats a few shapes, and so compiles no more than a short one.
    """
    cores, spectra = list(train), []
    for site in range(len(cores) - 1, 0, -1):
        cores[site - 1], cores[site] = _orthogonalise(cores[site - 1], cores[site])
    for site in range(len(cores) - 1):
        cores[site], cores[site + 1], values = _diagonalise(cores[site], cores[site + 1])
        spectra.append(values)
    return cores, spectra


@kernel()
def _orthogonalise(before: Array, core: Array) -> tuple[Array, Array]:
    orthogonal, triangle = jnp.linalg.qr(core.reshape(len(core), -1).T)
    return before @ triangle.T, orthogonal.T.reshape(-1, *core.shape[1:])


@kernel()
def _diagonalise(core: Array, after: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(core.reshape(-1, core.shape[2]), full_matrices=False)
    return left.reshape(*core.shape[:2], -1), jnp.tensordot(values[:, None] * right, after, axes=1), values


@kernel(1)
def _truncate(cores: list[Array], ranks: tuple[int, ...]) -> list[Array]:
    return [core[: ranks[site], :, : ranks[site + 1]] for site, core in enumerate(cores)]


def round_sum(chain: Chain, coefficients: Array, weights: Array, sketch: Array) -> Chain:
    """Rounds Re Σ_t coefficients_t Π_k (core_k · weights[k, t, x_k]) to the rank of `sketch`, as a train in x.

    The sum is never formed: a random sketch finds its leading directions (Al Daas et al., 2023). Shapes are fixed.
    """
    _, products, points, size = weights.shape
    rank = sketch.shape[1]

    def through(state: Array, core: Array, weight: Array) -> Array:
        """From (products, rank, bond) to (products, rank, points, next bond), along a core (bond, size, next bond)."""
        opened = matmul(weight, core.transpose(1, 0, 2).reshape(size, -1)).reshape(products, points, len(core), -1)
        return jax.vmap(matmul)(state, opened.transpose(0, 2, 1, 3).reshape(products, len(core), -1)).reshape(
            products, rank, points, -1
        )

    def project(block: Array, basis: Array) -> Array:
        flat = block.reshape(products, len(basis), -1)
        return jnp.swapaxes(matmul(jnp.swapaxes(flat, 1, 2), basis), 1, 2)

    def backward(right: Array, site: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        core, weight, random = site
        return project(through(right, core.transpose(2, 1, 0), weight), random.reshape(-1, rank)), right

    ends = matmul(weights[-1], chain.last.T)
    right, rights = jax.lax.scan(
        backward, project(ends, sketch[-1, 0]), (chain.middle, weights[1:-1], sketch[1:-1]), reverse=True
    )

    def compress(block: Array, right: Array) -> tuple[Array, Array]:
        rows = jnp.swapaxes(block.reshape(products, -1, block.shape[-1]), 0, 1).reshape(-1, products * block.shape[-1])
        columns = jnp.swapaxes(right, 1, 2).reshape(-1, rank)
        basis = jnp.linalg.qr(rows.real @ columns.real - rows.imag @ columns.imag)[0]
        basis = jnp.pad(basis, ((0, 0), (0, rank - basis.shape[1])))
        return project(block, basis), basis

    def forward(left: Array, site: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        core, weight, right = site
        left, basis = compress(through(left, core, weight), right)
        return left, basis.reshape(rank, points, rank)

    left, first = compress(coefficients[:, None, None] * matmul(weights[0], chain.first), right)
    left, middle = jax.lax.scan(forward, left, (chain.middle, weights[1:-1], rights))
    last = jnp.einsum("tab,txb->ax", left.real, ends.real) - jnp.einsum("tab,txb->ax", left.imag, ends.imag)
    return Chain(first, middle, last)
