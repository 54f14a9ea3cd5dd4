"""Amounts and conditions as users write them. A sheet turns them into forms and arrays."""

import numbers
from typing import Any

import numpy as np

from ..._core import inputs
from ..._core.arrays import AnyArray, require_float64, to_host
from ._forms import COMPARISONS, LEAVES, LOGIC, Form, text_of

#: The most operators and leaves in one term, and the most that may be nested. Only refusals rest on these.
MAX_SIZE, MAX_DEPTH = 2000, 100
_SHOWN = 3  # A longer array is printed by its two ends.


class Term:
    """An amount or a condition, which depends on the prices on a date and on the state that earlier events left.

    It is made by the functions of `jaxtt.terms` and by operators, and has a value only inside an `Event`.
    """

    # NumPy's and pandas' operators then defer to those below.
    __array_ufunc__, __pandas_priority__ = None, 5000

    def __init__(self, operator: str, *operands: Any) -> None:
        self._operator, self._operands = operator, operands
        inner = [each for each in operands if isinstance(each, Term)]
        self._size: int = 1 + sum(each._size for each in inner)
        self._depth: int = 1 + max((each._depth for each in inner), default=0)
        if self._size > MAX_SIZE or self._depth > MAX_DEPTH:
            raise ValueError(
                f"This term has more than {MAX_SIZE:,} parts, or nests more than {MAX_DEPTH}. Give its event all its "
                "dates at once, with an array for what changes, and keep running sums in a state."
            )

    @property
    def _is_condition(self) -> bool:
        return self._operator in (*COMPARISONS, *LOGIC)

    def __repr__(self) -> str:
        def leaf(kind: str, value: Any) -> str:
            return number_text(value) if kind == "number" else str(value)

        return text_of(form_of(self, lambda term: term._operands[0]), leaf)

    def __bool__(self) -> bool:
        raise ValueError(
            f"`{self!r}` has no truth value until its event's date, so and, or, not, if, min, max and chains such as "
            "a < b < c cannot take it. Write (a < b) & (b < c), | and ~, and use minimum and maximum from jaxtt.terms."
        )

    def __add__(self, other: Any) -> "Term":
        return Term("+", self, operand(other))

    def __radd__(self, other: Any) -> "Term":
        return Term("+", operand(other), self)

    def __sub__(self, other: Any) -> "Term":
        return Term("-", self, operand(other))

    def __rsub__(self, other: Any) -> "Term":
        return Term("-", operand(other), self)

    def __mul__(self, other: Any) -> "Term":
        return Term("*", self, operand(other))

    def __rmul__(self, other: Any) -> "Term":
        return Term("*", operand(other), self)

    def __truediv__(self, other: Any) -> "Term":
        return Term("/", self, operand(other))

    def __rtruediv__(self, other: Any) -> "Term":
        return Term("/", operand(other), self)

    def __neg__(self) -> "Term":
        return -1 * self

    def __abs__(self) -> "Term":
        return maximum(self, -self)

    def __ge__(self, other: Any) -> "Term":
        return Term(">=", self, operand(other))

    def __gt__(self, other: Any) -> "Term":
        return Term(">", self, operand(other))

    def __lt__(self, other: Any) -> "Term":
        return ~(self >= other)

    def __le__(self, other: Any) -> "Term":
        return ~(self > other)

    def __eq__(self, other: object) -> "Term":  # type: ignore[override]
        other = operand(other)
        return (self >= other) & (self <= other)

    def __ne__(self, other: object) -> "Term":  # type: ignore[override]
        return ~(self == other)

    __hash__ = object.__hash__

    def __and__(self, other: Any) -> "Term":
        return Term("&", condition(self), condition(other))

    def __or__(self, other: Any) -> "Term":
        return Term("|", condition(self), condition(other))

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> "Term":
        return self._operands[0] if self._operator == "~" else Term("~", condition(self))


def operand(value: Any) -> Term | int:
    """A Python integer is part of a sheet's form. Any other number is one of its arrays, and has a derivative."""
    if isinstance(value, Term):
        return value
    if isinstance(value, numbers.Integral | np.bool_):
        return int(value)
    require_float64()
    is_flags = getattr(value, "dtype", None) == np.dtype(bool)
    array = inputs.floats("A number in a term", 1.0 * value if is_flags else value)
    if array.ndim > 1:
        raise ValueError(f"A term takes one number, or one for each date, not an array of shape {array.shape}.")
    return Term("number", array)


def condition(value: Any) -> Term | int:
    """A flag, or one for each date, is a condition too."""
    if isinstance(value, Term) and value._is_condition:
        return value
    if isinstance(value, bool | np.bool_):
        return int(value)
    if not isinstance(value, Term) and np.ndim(value) == 1 and np.asarray(value).dtype == bool:
        return Term(">", operand(np.asarray(value)), 0)
    raise ValueError(
        f"`{value!r}` is no condition. Compare it with something, and put each comparison in brackets, as in "
        "(worst(fixings) >= 0.7) & (state('hit') < 1)."
    )


def form_of(term: Term | int, leaf: Any) -> Form:
    """`leaf` gives what stands for each number, price or state."""
    if not isinstance(term, Term):
        return term
    if term._operator in LEAVES:
        return term._operator, leaf(term)
    return term._operator, *(form_of(each, leaf) for each in term._operands)


def number_text(value: AnyArray) -> str:
    if (known := to_host(value)) is None:
        return "traced"
    texts = [f"{each:.6g}" for each in np.ravel(known)]
    return f"[{', '.join(texts if len(texts) <= _SHOWN else [texts[0], '…', texts[-1]])}]" if known.ndim else texts[0]


def state(name: str) -> Term:
    """A number that events `set`. It starts at 0, or at its entry in the sheet's `state`."""
    if not isinstance(name, str):
        raise ValueError(f"The name of a state must be text, not {name!r}.")
    return Term("state", name)


def minimum(one: Any, two: Any, *others: Any) -> Term:
    """The least of some amounts."""
    least = Term("minimum", operand(one), operand(two))
    return minimum(least, *others) if others else least


def maximum(one: Any, two: Any, *others: Any) -> Term:
    """The greatest of some amounts."""
    greatest = Term("maximum", operand(one), operand(two))
    return maximum(greatest, *others) if others else greatest
