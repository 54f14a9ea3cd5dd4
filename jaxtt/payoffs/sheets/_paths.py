"""What a sheet pays on sampled paths: one loop over its dates, in which an event that is not due changes nothing."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.loops import scan
from ._fields import SheetFields
from ._forms import ARITHMETIC, COMPARISONS, LOGIC, Clause, Form, folded, margin, parts


def as_applied(clauses: Sequence[Clause]) -> list[int]:
    """Their numbers as they apply on a date. What is watched at every instant has been seen just before the date."""
    return sorted(
        range(len(clauses)), key=lambda number: not clauses[number].continuous or bool(clauses[number].choice)
    )


def follows_prices(clauses: Sequence[Clause]) -> set[str]:
    """The states that take a price, and so have more than a few values."""
    found: set[str] = set()
    while more := {name for each in clauses for name, form in each.sets if _moves(form, found)} - found:
        found |= more
    return found


def _moves(form: Form, states: set[str]) -> bool:
    """Whether it changes smoothly with the prices, where these `states` do."""
    rules: dict[str, Any] = dict.fromkeys(ARITHMETIC, lambda *operands: any(operands))
    rules |= dict.fromkeys(("whole", "number", *COMPARISONS, *LOGIC), lambda *_: False)
    return folded(form, rules | {"price": lambda _: True, "state": states.__contains__})


def edges_of(clauses: Sequence[Clause]) -> list[tuple[int, bool]]:
    """For each comparison, as they are worked out: its clause, and whether the prices decide it."""
    states = follows_prices(clauses)
    return [
        (number, _moves(part[1], states) or _moves(part[2], states))
        for number in as_applied(clauses)
        for form in clauses[number].forms
        for part in parts(form)
        if part[0] in COMPARISONS
    ]


def walk(sheet: SheetFields, paths: Array, offsets: Array | None) -> tuple[Array, Array, Array]:
    """What the clauses that pay do on each of their rows, the sum of their tallies, and the margins of `edges_of`."""
    clauses, (count, assets, batch) = sheet._clauses, paths.shape
    is_due = np.array([np.isin(np.arange(count), each.rows) for each in clauses]).T
    prices = [own.level(paths.swapaxes(0, 1)[np.array(own.source.places(assets))]) for own in sheet._underlyings]
    numbers = sheet._numbers
    dated: dict[int, Array] = {}
    for clause in clauses:
        place = clause.places(np.arange(count))
        place = place if clause.entries is None else np.array(clause.entries)[place]
        dated |= {index: jnp.asarray(numbers[index])[place] for index in clause.reads("number") if numbers[index].ndim}
    edges = edges_of(clauses)
    counts = np.array([is_due[:, number] & is_edge for number, is_edge in edges], bool).reshape(-1, count).T
    if offsets is not None:
        offsets = jnp.concatenate([jnp.zeros((1, batch)), offsets])[np.cumsum(counts).reshape(counts.shape) * counts]

    def advance(carry: tuple[Array, dict], row: tuple) -> tuple[tuple[Array, dict], tuple]:
        (is_alive, states), (is_due, prices, dated, offsets) = carry, row
        states, flows, margins, tally, order = dict(states), {}, [], jnp.zeros(batch), itertools.count()

        def compare(strict: bool, left: Array, right: Array) -> Array:
            margins.append(margin(left, right, strict) + jnp.zeros(batch))
            moved = margins[-1] + (0 if offsets is None else offsets[next(order)])
            return 1.0 * (moved > 0 if strict else moved >= 0)

        def value(form: Form, counts: Array) -> Array:
            """A divisor that does not count may be 0, which must not reach a derivative."""
            rules = ARITHMETIC | {">=": functools.partial(compare, False), ">": functools.partial(compare, True)}
            rules |= {"number": lambda index: dated.get(index, numbers[index]), "price": prices.__getitem__}
            return folded(form, rules | {"state": states.get, "/": lambda one, two: one / jnp.where(counts, two, 1)})

        for number in as_applied(clauses):
            clause, may_hold = clauses[number], is_alive & is_due[number]
            holds = may_hold & (value(clause.when, is_due[number]) > 0) & (clause.choice is None)
            if clause.pay is not None:
                flows[number] = jnp.where(holds, value(clause.pay, holds), 0.0)
            if clause.tally is not None:
                tally += jnp.where(holds, value(clause.tally, holds), 0.0)
            states |= {name: jnp.where(holds, value(form, holds), states[name]) for name, form in clause.sets}
            is_alive &= ~(holds & clause.end)
        return (is_alive, states), (flows, tally, margins)

    rules: dict[str, Any] = {"whole": float, "number": numbers.__getitem__}
    start = jnp.ones(batch, bool), {name: folded(form, rules) + jnp.zeros(batch) for name, form in sheet._start}
    flows, tallies, margins = scan(advance, start, (is_due, prices, dated, offsets))[1]
    paid = [flows[number][np.array(clauses[number].rows)] for number in sorted(flows)]
    margins = jnp.stack(margins, axis=1)[counts] if margins else jnp.zeros((0, batch))
    return jnp.concatenate([jnp.zeros((0, batch)), *paid]), tallies.sum(axis=0), margins
