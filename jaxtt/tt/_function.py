"""Access to a user's function of indices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.functions import TRACE_SIZE, Closure, capture
from .._core.kernels import kernel
from ._sweep import Fibres, pointwise


class Function(NamedTuple):
    """f, or with a `nudge` of what it closes over, Σ_k `weights[k]` times its k-th derivative along that nudge."""

    closure: Closure
    nudge: tuple | None = None
    weights: tuple[float, ...] = ()

    @classmethod
    def of(cls, f: Callable[[Array], Array], dimension: int) -> "Function":
        try:
            closure, output = capture(f, np.zeros((TRACE_SIZE, dimension), np.int64))
        except jax.errors.JAXTypeError as error:
            raise ValueError("f must be traceable by jax.jit: write it with jax.numpy, not NumPy.") from error
        shape = getattr(output, "shape", None)
        if shape != (TRACE_SIZE,):
            raise ValueError(
                f"f must map indices (batch, d) to values (batch,); a batch of {TRACE_SIZE} gave shape {shape}."
            )
        return cls(closure)

    def __call__(self, indices: Array) -> Array:
        def term(captured: tuple) -> Array:
            values = self.closure._replace(captured=captured)(indices.astype(jnp.int64))
            return values.astype(jnp.result_type(jnp.float64, values))

        if self.nudge is None:
            return term(self.closure.captured)
        total = self.weights[0] * term(self.closure.captured)
        for weight in self.weights[1:]:
            term = _along(term, self.nudge)  # type: ignore[assignment]
            total = total + weight * term(self.closure.captured)
        return total

    def fibres(self, shape: tuple[int, ...]) -> Fibres:
        return pointwise(self.__call__, jnp.asarray(index_table(shape)))


def _along(function: Callable[[tuple], Array], nudge: tuple) -> Callable[[tuple], Array]:
    return lambda captured: jax.jvp(function, (captured,), (nudge,))[1]


def index_table(shape: tuple[int, ...]) -> np.ndarray:
    """Short axes repeat their last index, so that one compiled step serves every site."""
    return np.minimum(np.arange(max(shape)), np.array(shape)[:, None] - 1)


@kernel()
def evaluate(function: Function, indices: Array) -> Array:
    return function(indices)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(
            "f, or a derivative of it that is being taken, returned NaN or infinity. "
            "It must be finite on every index within shape."
        )
    return values
