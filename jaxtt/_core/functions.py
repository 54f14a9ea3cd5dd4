"""Functions that users write, made safe for caches of compiled kernels.

JAX caches a kernel by the identity of the functions in it. But a function may read variables that change between
calls, and two functions may be the same. So a user's function is traced at each call, and known by what it did.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .arrays import is_traced

#: The length of the batch on which a user's function is traced. No other axis is likely to be this long.
TRACE_SIZE = 7


@jax.tree_util.register_static
class Program:
    """A function that equals another if both traced to the same operations on the same numbers."""

    def __init__(self, function: Callable[..., Any], fingerprint: Hashable) -> None:
        self.function, self.fingerprint, self._hash = function, fingerprint, hash(fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._hash == other._hash and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return self._hash

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


class Closure(NamedTuple):
    """A user's function as a pytree. Its leaves are the traced values that it closes over, so gradients reach them."""

    program: Program
    captured: tuple

    def __call__(self, *arguments: Any) -> Any:
        if not self.captured:
            return self.program(*arguments)
        traced, output = _trace(self.program.function, arguments)
        leaves = iter(self.captured)
        constants = [next(leaves) if is_traced(value) else value for value in traced.consts]
        results = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(output), results)


def capture(function: Callable[..., Any], *examples: Any) -> tuple[Closure, Any]:
    """`function` as it behaves now, and the shapes that it returns for arguments like the `examples`."""
    traced, output = _trace(function, examples)
    captured = tuple(value for value in traced.consts if is_traced(value))
    return Closure(Program(function, tuple(_of_trace(traced))), captured), output


def _trace(function: Callable[..., Any], arguments: tuple) -> tuple[Any, Any]:
    # A new wrapper keeps JAX from answering with the trace that it made last time.
    return jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*arguments)


def _of_trace(traced: Any) -> Iterator[Hashable]:
    """Everything in a trace that affects its result."""
    yield from map(_of_array, getattr(traced, "consts", ()))
    program = getattr(traced, "jaxpr", traced)
    places = {variable: place for place, variable in enumerate([*program.constvars, *program.invars])}

    def operands(atoms: list) -> tuple:
        return tuple(_of_array(atom.val) if isinstance(atom, core.Literal) else places[atom] for atom in atoms)

    for equation in program.eqns:
        yield equation.primitive, operands(equation.invars), tuple(map(_of_setting, equation.params.items()))
        for variable in equation.outvars:
            places[variable] = len(places)
    yield operands(program.outvars)


def _of_setting(value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return tuple(_of_trace(value))
    if isinstance(value, tuple | list):
        return tuple(map(_of_setting, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _of_array(value)
    if hasattr(value, "debug_info"):  # A rule for derivatives, which JAX wraps anew for each trace.
        return value.debug_info.func_src_info
    return value if isinstance(value, Hashable) else object()  # What cannot be compared never matches.


def _of_array(value: Any) -> Hashable:
    if is_traced(value):
        return value.shape, value.dtype
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
