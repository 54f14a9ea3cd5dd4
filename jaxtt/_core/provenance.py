"""Carries a solution's statistics, plan and details through JAX's transformations.

They cannot be static, or no two solutions would share a structure, and each would be traced anew. They cannot be
leaves either: a reason is text, a plan may not exist yet, and two plans differ in shape. So they ride in a static
node that equals every other, and a leaf holds its handle. Where `jit` or `cond` hands back another solution's node,
the handle finds the right one.
"""

import dataclasses
import itertools
import random
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .arrays import is_traced
from .plan import Plan
from .statistics import Statistics

_FIGURES = tuple(field.name for field in dataclasses.fields(Statistics) if field.type is not str)
_SERIALS = itertools.count()
_RECORDS: "weakref.WeakValueDictionary[float, _Record]" = weakref.WeakValueDictionary()


class _Record:
    def __init__(self, statistics: Statistics, plan: Plan | Callable[[], Plan] | None, details: Any) -> None:
        self.statistics, self.plan, self.details = statistics, plan, details
        # Scattered, so that no sum or mean of two handles is a third.
        self.handle = random.Random(next(_SERIALS)).random()
        _RECORDS[self.handle] = self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Record)

    def __hash__(self) -> int:
        return 0


@jax.tree_util.register_pytree_node_class
class Provenance:
    """The figures are leaves too, so that a traced function reads those of each call. So is a plan that is traced."""

    def __init__(self, record: _Record, handle: Any, figures: tuple, traced_plan: Plan | None) -> None:
        self._record, self._handle, self._figures, self._traced_plan = record, handle, figures, traced_plan

    @classmethod
    def of(cls, statistics: Statistics, plan: Plan | Callable[[], Plan] | None, details: Any) -> "Provenance":
        traced_plan = plan if isinstance(plan, Plan) and is_traced(plan) else None
        record = _Record(statistics, plan if traced_plan is None else None, details)
        return cls(record, record.handle, tuple(getattr(statistics, name) for name in _FIGURES), traced_plan)

    def statistics(self) -> Statistics:
        if is_traced(self._figures):
            return dataclasses.replace(self._record.statistics, **dict(zip(_FIGURES, self._figures, strict=True)))
        return self._record.statistics

    def plan(self) -> Plan | None:
        if self._traced_plan is not None:
            # A solution that came out of `vmap` or `scan` holds one copy for each item.
            first = (0,) * np.ndim(self._handle)
            return jax.tree.map(lambda leaf: leaf[first], self._traced_plan) if first else self._traced_plan
        if callable(self._record.plan):
            self._record.plan = self._record.plan()
        return self._record.plan

    def details(self) -> Any:
        if callable(self._record.details):
            self._record.details = self._record.details()
        return self._record.details

    def tree_flatten(self) -> tuple[tuple, _Record]:
        return (self._handle, self._figures, self._traced_plan), self._record

    @classmethod
    def tree_unflatten(cls, record: _Record, children: tuple) -> "Provenance":
        handle = children[0]
        if _is_readable(handle):
            record = _RECORDS.get(float(np.asarray(handle).flat[0]), record)
        return cls(record, *children)

    def __reduce__(self) -> tuple[Callable, tuple]:
        plan = self._record.plan if self._traced_plan is None else self.plan()
        return Provenance.of, (self._record.statistics, plan, self._record.details)


def _is_readable(handle: Any) -> bool:
    """JAX also builds trees of tracers, shapes and placeholders."""
    known = isinstance(handle, jax.Array | np.ndarray | float) and not is_traced(handle)
    return known and np.size(handle) > 0 and getattr(handle, "dtype", np.float64) == np.float64
