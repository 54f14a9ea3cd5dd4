"""The form of an amount or a condition: nested tuples that hold no array, so that kernels can be keyed by them.

A form is a whole number; or ("number", i), ("price", k) or ("state", name); or an operator and its operands' forms.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._core.arrays import AnyArray, held, namespace

Form: TypeAlias = Any
LEAVES, COMPARISONS, LOGIC = ("number", "price", "state"), (">=", ">"), ("&", "|", "~")
#: Two amounts that differ by this share are equal. It covers the round-off of a sum of many coupons.
EQUAL = 1e-13


class Clause(NamedTuple):
    """An event, as a sheet holds it.

    Attributes:
        rows: the numbers of its dates among the sheet's. If it is `continuous`, of all from its start to its end.
        pay: None if it pays nothing.
        paid: the number of its payment dates among the sheet's, or None if it pays at once.
        is_open: whether it is `continuous` from today on.
        tally: what it pays today, for the sake of a sheet's details.
        entries: for each row, which entry of an array it takes, if not the next.
    """

    rows: tuple[int, ...]
    when: Form
    pay: Form
    sets: tuple[tuple[str, Form], ...]
    end: bool
    choice: str | None
    paid: int | None
    continuous: bool
    is_open: bool
    tally: Form = None
    entries: tuple[int, ...] | None = None

    @property
    def forms(self) -> list[Form]:
        return [each for each in (self.when, self.pay, self.tally, *dict(self.sets).values()) if each is not None]

    def places(self, dates: np.ndarray) -> np.ndarray:
        """For each of these numbers of the sheet's dates, the place of its own next row, or else of its last."""
        return np.minimum(np.searchsorted(self.rows, dates), len(self.rows) - 1)

    def reads(self, kind: str) -> set:
        return leaves(kind, *self.forms)


def parts(form: Form) -> Iterator[tuple]:
    """All the tuples in a form, each after its operands."""
    if isinstance(form, tuple):
        for operand in () if form[0] in LEAVES else form[1:]:
            yield from parts(operand)
        yield form


def leaves(kind: str, *forms: Form) -> set:
    return {part[1] for form in forms for part in parts(form) if part[0] == kind}


def folded(form: Form, rules: Mapping[str, Callable[..., Any]]) -> Any:
    """By the rule for each operator or kind of leaf, and the rule "whole" for a whole number."""
    if not isinstance(form, tuple):
        return rules["whole"](form)
    return rules[form[0]](*(form[1:] if form[0] in LEAVES else (folded(each, rules) for each in form[1:])))


def margin(left: AnyArray, right: AnyArray, strict: bool) -> AnyArray:
    """A comparison holds where this is above 0, or if it is not `strict`, at 0 too."""
    return left - right + (-EQUAL if strict else EQUAL) * (abs(left) + abs(right))


def _lesser(one: AnyArray, two: AnyArray) -> AnyArray:
    return min(one, two) if type(one) is type(two) is int else namespace(one, two).minimum(one, two)


#: For numbers and arrays. A condition is 1 or 0, and whole numbers stay so.
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "whole": int,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "minimum": _lesser,
    "maximum": lambda one, two: -_lesser(-one, -two),
    "&": operator.mul,
    "|": lambda one, two: one + two - one * two,
    "~": lambda one: 1 - one,
}

#: The comparisons of single numbers that are known.
KNOWN: dict[str, Callable[..., Any]] = {
    ">=": lambda left, right: int(held(margin(left, right, False)) >= 0),
    ">": lambda left, right: int(held(margin(left, right, True)) > 0),
}

_PRECEDENCE = {">=": 0, ">": 0, "|": 1, "&": 2, "+": 3, "-": 3, "*": 4, "/": 4}
_NEGATED, _ATOM = {">=": "<", ">": "<="}, 5


def text_of(form: Form, leaf: Callable[[str, Any], str]) -> str:
    """As a user would write it. `leaf` gives the text of each kind of leaf."""

    def shown(form: Form, least: int) -> str:
        if not isinstance(form, tuple):
            return str(form)
        name, *operands = form
        if name in LEAVES:
            return leaf(name, operands[0])
        if name in ("minimum", "maximum"):
            return f"{name}({shown(operands[0], 0)}, {shown(operands[1], 0)})"
        sign = name
        if name == "~":
            if not isinstance(operands[0], tuple) or operands[0][0] not in _NEGATED:
                return f"~{shown(operands[0], _ATOM)}"
            name, *operands = operands[0]
            sign = _NEGATED[name]
        own = _PRECEDENCE[name]
        text = f"{shown(operands[0], max(own, 1))} {sign} {shown(operands[1], own + 1)}"
        return f"({text})" if own < least else text

    return shown(form, 0)
