"""A square root of a matrix that was chosen on the host, as a smooth function of the matrix."""

from .arrays import AnyArray, namespace


def followed(root: AnyArray, matrix: AnyArray) -> AnyArray:
    """A root of `matrix` that is `root` where that is one, and whose first column keeps its direction.

    Both are (..., d, d), and of full rank. Eigenvectors would have no derivative where two eigenvalues meet. Each
    other column takes up only later ones, so derivatives stay bounded if the smallest come last.
    """
    xp = namespace(root, matrix)
    turned = xp.concatenate([root[..., 1:], root[..., :1]], axis=-1)
    inverse = xp.linalg.inv(turned)
    turned = turned @ xp.linalg.cholesky(inverse @ matrix @ xp.swapaxes(inverse, -1, -2))
    return xp.concatenate([turned[..., -1:], turned[..., :-1]], axis=-1)
