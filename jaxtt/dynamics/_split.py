"""A covariance matrix as one move that all assets share, and the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import AnyArray, held, namespace
from .._core.frames import followed

#: A split that follows its matrix adds this share of the trace to each variance, so that a singular one has a frame.
_RIDGE = 1e-13


class Split(NamedTuple):
    """The largest `common` c, and `components` A of shape (d, d - 1), for which the matrix is c²·11ᵀ + AAᵀ."""

    common: AnyArray
    components: AnyArray

    @classmethod
    def of(cls, matrix: AnyArray, frozen: "Split | None" = None) -> "Split":
        """On the host by principal components; or in a kernel, along the directions of one that is `frozen`."""
        if frozen is not None:
            root = followed(frozen.root, _ridged(matrix))
            return cls(root[0, 0], root[:, 1:])
        values, vectors = np.linalg.eigh(matrix)
        floor = max(values[-1], 1e-200) * 1e-15
        common = 1 / np.sum(vectors.sum(axis=0) ** 2 / np.maximum(values, floor))
        values, vectors = np.linalg.eigh(matrix - common)
        return cls(np.sqrt(common), (vectors * np.sqrt(np.maximum(values, 0)))[:, :0:-1])

    @property
    def root(self) -> AnyArray:
        """(..., d, d)."""
        xp, shape = namespace(*self), (*self.components.shape[:-1], 1)
        return xp.concatenate([xp.broadcast_to(xp.asarray(self.common)[..., None, None], shape), self.components], -1)


def _ridged(matrix: AnyArray) -> AnyArray:
    return matrix + (_RIDGE * held(matrix).trace() + 1e-200) * np.eye(len(matrix))


def followed_root(components: AnyArray, matrix: AnyArray) -> AnyArray:
    """A root of `matrix` along frozen orthogonal `components`, the largest first."""
    axes = components / jnp.linalg.norm(components, axis=0, keepdims=True)
    return axes @ jnp.linalg.cholesky(axes.T @ _ridged(matrix) @ axes)


def ridge_defect(deviation: AnyArray) -> AnyArray:
    """The most that the ridge moves a price, as a share of the contract's size."""
    return (_RIDGE * (deviation**2).sum()) ** 0.5


def _is_split(node: Any) -> bool:
    return isinstance(node, Split)


def framed(tree: Any) -> Any:
    """On the host: with every split in it fit to be frozen. They may be stacked."""

    def frame(split: Split) -> Split:
        if np.ndim(split.common):
            return Split(*map(np.stack, zip(*map(frame, map(Split, *split)), strict=True)))
        return Split.of(_ridged(split.root @ split.root.T))

    return jax.tree.map(lambda node: frame(node) if _is_split(node) else node, tree, is_leaf=_is_split)


def common_moves(tree: Any) -> tuple[AnyArray, AnyArray]:
    """The least share of a deviation that the common move has in a tree's first split, and all splits' sum of c²."""
    splits = list(filter(_is_split, jax.tree.leaves(tree, _is_split)))
    if not splits:
        return 0.0, 0.0
    root = held(splits[0].root)
    return jnp.min(root[..., 0] / jnp.linalg.norm(root, axis=-1)), sum(jnp.sum(each.common**2) for each in splits)
