"""Whether a user's function may jump, as read from its trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

#: Every other operation on floats is continuous, but for tests of equality, which almost never hold.
_STEPS = frozenset({"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin", "atan2"})
#: These hide a derivative, or the function itself.
_OPAQUE = frozenset({"stop_gradient", "pure_callback", "io_callback"})


def may_jump(function: Callable[..., Any], *arguments: Any) -> bool:
    return _may_jump(jax.make_jaxpr(function)(*arguments))


def _may_jump(program: Any) -> bool:
    for equation in getattr(program, "jaxpr", program).eqns:
        name = equation.primitive.name
        inner = list(core.jaxprs_in_params(equation.params))
        if any(map(_may_jump, inner)):
            return True
        if inner or not _has_floats(equation.invars):
            continue
        to_integers = name.endswith("convert_element_type") and not _has_floats(equation.outvars)
        if name in _STEPS | _OPAQUE or to_integers or (name == "sort" and len(equation.invars) > 1):
            return True
    return False


def _has_floats(variables: list) -> bool:
    return any(jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in variables)
