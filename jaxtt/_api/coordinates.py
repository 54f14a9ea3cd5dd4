"""Unconstrained coordinates for some of a model's parameters."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arrays import AnyArray, namespace
from .._core.conditions import symmetric
from .._core.parts import Domain, is_part
from .._core.pytree import replaced
from ..dynamics._base import Model

_EDGE = 1e-3  # A start on the edge of its domain is moved this far in, where it has a gradient.


class Coordinates(NamedTuple):
    """A flat vector for the fields, or keys of `params`, that are in `names`."""

    names: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, free: Sequence[str]) -> "Coordinates":
        names = tuple(dict.fromkeys([free] if isinstance(free, str) else free))
        choices = model._parameters()
        choices += _keyed(model)
        if not names or any(name not in choices for name in names):
            raise ValueError(f"free is {list(names)}, but must name some of {', '.join(choices)}.")
        if not len(cls(names).read(model)):
            raise ValueError(f"free is {list(names)}, which leaves nothing to fit for one asset. Try free=['vol'].")
        return cls(names)

    def read(self, model: Model) -> np.ndarray:
        found = (each for name in self.names for each in _leaves(_get(model, name), _domain(model, name)))
        return np.concatenate([np.zeros(0), *(_encode(domain, leaf) for domain, leaf in found)])

    def place(self, model: Any, x: AnyArray) -> Any:
        for name in self.names:
            values = []
            for domain, leaf in _leaves(_get(model, name), _domain(model, name)):
                size = {Domain.CORRELATION: (leaf.size - math.isqrt(leaf.size)) // 2, Domain.GIVEN: 0}.get(
                    domain, leaf.size
                )
                values.append(leaf if domain == Domain.GIVEN else _decode(domain, x[:size], leaf.shape))
                x = x[size:]
            value = jax.tree.unflatten(jax.tree.structure(_get(model, name)), values)
            fields = {"params": {**model.params, name: value}} if name in _keyed(model) else {name: value}
            model = replaced(model, **fields)
        return model


def _leaves(value: Any, domain: Domain) -> Iterator[tuple[Domain, Any]]:
    """Each array in a field, with its domain. A part inside the field knows its own."""
    for node in jax.tree.leaves(value, is_part):
        if is_part(node):
            for path, leaf in jax.tree.leaves_with_path(node):
                yield node.domains.get(path[0].name, Domain.REAL), leaf
        else:
            yield domain, node


def _keyed(model: Any) -> list[str]:
    params = getattr(model, "params", None)
    return list(params) if isinstance(params, dict) else []


def _get(model: Any, name: str) -> Any:
    return model.params[name] if name in _keyed(model) else getattr(model, name)


def _domain(model: Model, name: str) -> Domain:
    """A key of `params` has no declared domain, except that a square matrix named like corr is taken for one."""
    if name in _keyed(model):
        shape = getattr(_get(model, name), "shape", ())
        return Domain.CORRELATION if name.endswith("corr") and shape == (model.assets,) * 2 else Domain.REAL
    return model.domains.get(name, Domain.REAL)


def _encode(domain: Domain, value: np.ndarray) -> np.ndarray:
    match domain:
        case Domain.GIVEN:
            return np.zeros(0)
        case Domain.POSITIVE:
            return np.log(np.where(value > 0, value, _EDGE)).ravel()
        case Domain.UNIT:
            return np.arctanh(np.clip(value, _EDGE - 1, 1 - _EDGE)).ravel()
        case Domain.CORRELATION:
            shrink = max(_EDGE - np.linalg.eigvalsh(value)[0], 0)
            lower = np.linalg.cholesky(value + shrink * np.eye(len(value)))
            return np.arcsinh(lower / lower.diagonal()[:, None])[np.tril_indices(len(value), -1)]
    return value.ravel()


def _decode(domain: Domain, x: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    xp = namespace(x)
    match domain:
        case Domain.POSITIVE:
            return xp.exp(x).reshape(shape)
        case Domain.UNIT:
            return xp.tanh(x).reshape(shape)
        case Domain.CORRELATION:
            # The Gram matrix of any unit vectors is a correlation matrix.
            slots = np.zeros(shape, int)
            slots[np.tril_indices(shape[0], -1)] = 1 + np.arange(len(x))
            rows = xp.concatenate([xp.zeros(1), xp.sinh(x)])[slots] + np.eye(shape[0])
            rows = rows / xp.linalg.norm(rows, axis=1, keepdims=True)
            return symmetric(rows @ rows.T)
    return x.reshape(shape)
