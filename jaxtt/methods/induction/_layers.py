"""The variance axis. A value or a density has one *layer* for each node of the variance.

A date's kernel is written for one layer, and runs on all under `vmap`. They meet only in the step, where each frequency
of the log prices has a small matrix in place of the one number φ.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.adjoint import derivative_order
from ..._core.arrays import AnyArray, Carrier, held
from ..._core.batches import block, in_chunks
from ..._core.kernels import kernel
from ..._core.pytree import replaced
from ...dynamics._variance import Generator, VarianceAxis

_LAYER = "layer"
#: Only speed and memory rest on these: the bytes of the matrices that a sweep keeps for later steps of the same length,
#: and the numbers among them that are worked on at once.
KEPT_MATRICES, _BLOCK = 5e8, 1 << 17
_DIGITS = 12  # Steps that agree to this many decimals share their matrices.


class Layer(NamedTuple):
    """What a date has for each layer. Where a field is None, the date's own holds for all."""

    lower: AnyArray = None
    upper: AnyArray = None
    log_prices: AnyArray = None
    restarted: AnyArray = None


class Mixing(NamedTuple):
    """How the layers of a sweep meet.

    Attributes:
        weights: by which what a call keeps is summed over them, (layers,); or (layers, count) at so many points.
        row: in a kernel, one layer's row of each matrix, (frequencies, layers).
        longer: there, zero with the derivatives of the step's length, if the matrices lack those.
    """

    generator: Generator
    weights: AnyArray
    row: Array | None = None
    longer: Array | None = None

    def mixed(self, spectrum: Array) -> Array:
        """One layer after the step, from that of each before it. The frequencies are its last axes."""
        assert self.row is not None
        every = jax.lax.all_gather(spectrum.reshape(-1, len(self.row)), _LAYER, axis=2)
        if self.longer is not None:
            every = every + self.longer * self.generator.applied(every)
        return jnp.sum(self.row[None] * every, axis=2).reshape(spectrum.shape)


def on_layer(date: Any, variance: Array, own: Layer | None) -> Any:
    """The `date` as one layer has it."""
    date, own = date._replace(variance=variance, layers=None), own or Layer()
    if own.lower is not None:
        date = date._replace(lower=own.lower, upper=own.upper)
    tables = {name: table for name in ("log_prices", "restarted") if (table := getattr(own, name)) is not None}
    return date._replace(tables=date.tables._replace(**tables)) if tables else date


def each_layer(axis: VarianceAxis | None, function: Callable[[Any], Any], date: Any) -> Any:
    """A `function` of a date, with a first axis over the layers if there are any."""
    if axis is None:
        return function(date)
    return jax.vmap(lambda *own: function(on_layer(date, *own)))(held(axis).nodes, date.layers)


def over_layers(
    function: Callable[..., tuple[Any, Array]], shared: Any, earlier: Any, later: Any, inputs: tuple, matrices: Any
) -> tuple[Any, Array]:
    """A date's `function(shared, earlier, later, inputs)` on all layers. It makes the `matrices` if they are None."""
    mixing, length = shared.mixing, later.time - earlier.time
    if matrices is None:
        matrices = _propagators(mixing.generator, length)
    elif derivative_order():
        mixing = mixing._replace(longer=length - stop_gradient(length))

    def one(variance: Array, row: Array, before: Layer, after: Layer, inputs: tuple) -> tuple[Any, Array]:
        dates = on_layer(earlier, variance, before), on_layer(later, variance, after)
        return function(shared._replace(mixing=mixing._replace(row=row)), *dates, inputs)

    nodes = held(shared.grid.variance).nodes
    values, kept = jax.vmap(one, axis_name=_LAYER)(nodes, matrices, earlier.layers, later.layers, inputs)
    shape = len(nodes), *(1,) * (kept.ndim - mixing.weights.ndim), *mixing.weights.shape[1:]
    return values, jnp.sum(mixing.weights.reshape(shape) * kept, axis=0)


@kernel(shared=True)
def _propagators(generator: Generator, length: Array) -> Array:
    """With the layers first, (layers, frequencies, layers)."""

    @jax.checkpoint
    def of_chunk(rows: Array) -> Array:
        return replaced(generator, load=rows[:, 0], tied=rows[:, 1]).propagators(length)

    is_mirrored = generator.is_mirrored
    count = (len(generator.load) + 1) // 2 if is_mirrored else len(generator.load)
    chunks = -(-count * len(generator.nodes) ** 2 // block(_BLOCK))
    found = in_chunks(of_chunk, jnp.stack([generator.load, generator.tied], axis=1)[:count], -(-count // chunks))
    return (jnp.concatenate([found, found[-2::-1].conj()]) if is_mirrored else found).swapaxes(0, 1)


@kernel(shared=True)
def _twice(matrices: Array) -> Array:
    return jnp.einsum("ifj,jfk->ifk", matrices, matrices)


class Propagators:
    """On the host, it makes the matrices of each length of step once, as far as memory allows."""

    def __init__(self) -> None:
        self._generator: Any = None
        self._known: collections.OrderedDict[float, Any] = collections.OrderedDict()

    def __call__(self, generator: Generator, length: float) -> Any:
        if not _is_same(generator, self._generator):
            self._known.clear()
        self._generator, key = generator, round(length, _DIGITS)
        if key not in self._known:
            half = self._known.get(round(length / 2, _DIGITS))
            if len(self._known) * matrix_bytes(generator.load.size, generator.nodes.size) > KEPT_MATRICES:
                self._known.popitem(last=False)
            self._known[key] = _propagators(generator, np.float64(length)) if half is None else _twice(half)
        self._known.move_to_end(key)
        return self._known[key]


def _is_same(one: Generator, two: Generator | None) -> bool:
    """Arrays that carry derivatives count by their identity, since a tape's checkpoint has its own."""

    def is_equal(own: AnyArray, other: AnyArray) -> bool:
        return own is other or (
            not isinstance(own, Carrier) and not isinstance(other, Carrier) and np.array_equal(own, other)
        )

    return two is not None and all(map(is_equal, *map(jax.tree.leaves, (one, two))))


def matrix_bytes(frequencies: float, layers: int) -> float:
    return 16.0 * frequencies * layers**2


def mixing_of(law: Any, axis: VarianceAxis, frequencies: list, forward: bool, is_mirrored: bool) -> Mixing:
    """At every combination of the `frequencies`. A value is read at today's variance, and a density summed."""
    generator = _generator(forward, is_mirrored, law.without_start(), axis, frequencies)
    return Mixing(generator, np.ones(axis.count) if forward else weights_at(axis, law.variance.v0))


@kernel(0, 1)
def _generator(forward: bool, is_mirrored: bool, law: Any, axis: VarianceAxis, frequencies: list) -> Generator:
    points = jnp.stack(jnp.meshgrid(*stop_gradient(frequencies), indexing="ij"), axis=-1).reshape(-1, len(frequencies))
    generator = replaced(Generator.of(law.variance, held(axis), *law.loads(points)), is_mirrored=is_mirrored)
    return generator.transposed() if forward else generator


@kernel()
def weights_at(axis: VarianceAxis, variances: Array) -> Array:
    return held(axis).weights(variances)
