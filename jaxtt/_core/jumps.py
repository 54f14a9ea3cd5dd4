"""Whether a user's function may jump, as read from its trace."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

#: The operations from floats to floats that jump. Any that turns floats into truths or integers does too.
_STEPS = frozenset({"sign", "floor", "ceil", "round", "rem", "atan2"})
#: These hide a derivative, or the function itself.
_OPAQUE = frozenset({"stop_gradient", "pure_callback", "io_callback"})
#: These hand their arguments, in order, to the one program that they hold.
_CALLS = frozenset({"jit", "pjit", "custom_jvp_call"})


def may_jump(function: Callable[..., Any], *arguments: Any) -> bool:
    return _may_jump(jax.make_jaxpr(function)(*arguments))


def _may_jump(program: Any, moves: Sequence[bool] | None = None) -> bool:
    """As the arguments move that `moves` marks, or else all."""
    program = getattr(program, "jaxpr", program)
    moving = {id(each) for place, each in enumerate(program.invars) if moves is None or moves[place]}
    used = {id(each) for equation in program.eqns for each in equation.invars} | set(map(id, program.outvars))
    for equation in program.eqns:
        marks = [id(each) in moving for each in equation.invars]
        if not any(marks):
            continue
        moving.update(map(id, equation.outvars))
        if inner := list(core.jaxprs_in_params(equation.params)):
            if any(_may_jump(each, marks if equation.primitive.name in _CALLS else None) for each in inner):
                return True
        elif any(map(_is_float, equation.invars)) and _jumps(equation, used):
            return True
    return False


def _jumps(equation: Any, used: set[int]) -> bool:
    name, arguments = equation.primitive.name, equation.invars
    if name == "ne" and arguments[0] is arguments[1]:  # A test for NaN, which many smooth functions make.
        return False
    decides = any(id(each) in used and not _is_float(each) for each in equation.outvars)
    return decides or name in _STEPS | _OPAQUE or (name == "sort" and len(arguments) > 1)


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)
