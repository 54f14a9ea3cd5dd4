"""A sheet's fields, and what follows from their form alone."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._core import conditions, inputs
from ..._core.arrays import AnyArray, namespace
from ..._core.conditions import Condition
from ..._core.inputs import SAME_DATE
from ..._core.pytree import replaced
from .._slips import fixing_slips, level_slips
from ..dated._funded import Funded
from ._events import naming
from ._forms import COMPARISONS, LOGIC, Clause, Form, folded, leaves, parts
from ._underlyings import Underlying, UnderlyingForm

#: An event that only sets states brings no knots if its dates are nearer than this, as with a daily knock-in.
_DAILY = 5 / 365


class SheetFields(Funded):
    """`TermSheet` describes what users give.

    Attributes:
        numbers: all in its terms but the whole ones, in the order in which they were written.
        fixings, weights: those of each underlying.
        paid: the payment dates of each event that has its own.
    """

    numbers: tuple[Array, ...]
    fixings: tuple[Array, ...]
    weights: tuple[Array | None, ...]
    paid: tuple[Array, ...]
    _clauses: tuple[Clause, ...] = eqx.field(static=True)
    _sources: tuple[UnderlyingForm, ...] = eqx.field(static=True)
    #: The form of each state's first value.
    _start: tuple[tuple[str, Form], ...] = eqx.field(static=True)
    #: The rows that a model may take for its knots.
    _knot_rows: tuple[int, ...] = eqx.field(static=True)

    _unbounded: ClassVar[tuple[str, ...]] = ("numbers", "fixings", "weights")

    @property
    def _numbers(self) -> tuple[AnyArray, ...]:
        """Those to which the clauses refer."""
        return self.numbers

    @property
    def _underlyings(self) -> list[Underlying]:
        return list(map(Underlying, self._sources, self.fixings, self.weights))

    @property
    def _has_right(self) -> bool:
        return any(each.choice for each in self._clauses)

    @property
    def _knots(self) -> AnyArray:
        return self.dates[np.array(self._knot_rows)]

    @property
    def _assets(self) -> int | None:
        sizes = (each.size for own in self._underlyings if own.source.keys is None for each in own[1:] if np.ndim(each))
        return next(sizes, None)

    def _paid(self, clause: Clause) -> AnyArray:
        """When it pays on each of its rows."""
        if clause.paid is None:
            return self.dates[np.array(clause.rows)]
        return self.paid[clause.paid] + np.zeros(len(clause.rows))

    def _user_of(self, kind: str, index: Any) -> int:
        """The number of the first event that reads a leaf."""
        return next((number for number, each in enumerate(self._clauses) if index in each.reads(kind)), 0)

    def conditions(self) -> Iterable[Condition]:
        def named(kind: str, index: int, found: Condition) -> Condition:
            return Condition(found.holds, lambda: f"events[{self._user_of(kind, index)}]: {found.message()}")

        yield from super().conditions()
        for index, value in enumerate(self.numbers):
            message = (
                "A number is NaN or infinite. Look for missing data, and leave out dates on which it cannot happen."
            )
            yield named("number", index, Condition(namespace(value).isfinite(value), message.__str__))
        for index, (_, fixings, weights) in enumerate(self._underlyings):
            yield named("price", index, conditions.finite("fixings", fixings))
            yield named("price", index, conditions.positive("fixings", fixings, "They are the assets' initial prices."))
            if weights is not None:
                yield named("price", index, conditions.finite("weights", weights))
        for number, clause in enumerate(self._clauses):
            if clause.paid is not None:
                message = f"events[{number}]: paid must not come before its dates. They are times from today, not lags."
                yield Condition(self._paid(clause) >= self.dates[np.array(clause.rows)] - SAME_DATE, message.__str__)

    def check_assets(self, assets: int) -> None:
        for index, (source, *arrays) in enumerate(self._underlyings):
            count = assets if source.keys is None else len(source.keys)
            sizes = {each.size for each in arrays if np.ndim(each)} - {count}
            is_outside = source.kind == "asset" and not source.by_label and source.keys[0] >= assets  # type: ignore[index, operator]
            if sizes or is_outside or source.n > count:
                with naming(self._user_of("price", index)):
                    fault = (
                        f"is given {sizes.pop()} assets, but there are {count}"
                        if sizes
                        else f"needs more than the {count if source.n else assets} assets that there are"
                    )
                    raise ValueError(
                        f"{source} {fault}. Give one fixing for each, or name them by label. Positions count from 0."
                    )

    def _places_among(self, labels: inputs.Labels) -> tuple[int, ...] | None:
        """An underlying that goes by position counts in the whole model."""
        return super()._places_among(labels) if all(each.by_label for each in self._sources) else None

    def _in_order_of(self, labels: inputs.Labels) -> Self:
        """A model with no labels has its assets in the order of an underlying that names them all."""
        if self.labels is None:
            return self
        known = labels or self.labels

        def placed(index: int, source: UnderlyingForm) -> UnderlyingForm:
            if not source.by_label:
                return source
            if unknown := [key for key in source.keys or () if key not in known]:
                raise ValueError(
                    f"events[{self._user_of('price', index)}]: {unknown[0]!r} is not among the model's assets, "
                    f"{list(known)}. Check its spelling."
                )
            keys = (
                None if source.keys == known and source.kind != "asset" else tuple(map(known.index, source.keys or ()))
            )
            return source._replace(keys=keys, by_label=False)

        sources = tuple(map(placed, range(len(self._sources)), self._sources))
        if labels is None and not any(
            old.by_label and new.keys is None for old, new in zip(self._sources, sources, strict=True)
        ):
            raise ValueError(
                f"The sheet names the assets {list(known)}, but the model has no labels. Give it its spots as a pandas "
                "Series, or name the assets by position."
            )
        return replaced(self, _sources=sources, labels=None)

    def _later(self, time: Array) -> Self:
        return replaced(super()._later(time), paid=tuple(each + time for each in self.paid))

    def _units(self) -> Self:
        return replaced(super()._units(), fixings=self.fixings)

    def _magnitudes(self, spots: AnyArray, adds: bool) -> list[AnyArray]:
        """About how much each clause pays on one date, (batch,), at `spots` (d, batch). If it `adds`, at the most."""
        xp = namespace(spots, *jax.tree.leaves(self))
        states: dict[str, AnyArray] = {}

        def price(index: int) -> AnyArray:
            own = self._underlyings[index]
            total = abs(own.on_all(len(spots))) @ spots
            return total if own.source.kind == "basket" else total / len(own.source.places(len(spots)))

        rules: dict[str, Any] = dict.fromkeys(("minimum", "maximum", "-"), xp.maximum)
        rules["+"] = xp.add if adds else xp.maximum
        rules |= dict.fromkeys((*COMPARISONS, *LOGIC), lambda *_: 1.0)
        rules.update(whole=abs, number=lambda index: abs(self._numbers[index]).max(), price=price)
        rules |= {"*": xp.multiply, "/": lambda one, two: one / xp.where(two > 0, two, 1), "state": states.get}
        states |= {name: folded(form, rules) for name, form in self._start}
        for clause in self._clauses:
            for name, form in clause.sets:
                steps = len(clause.rows) if adds and name in leaves("state", form) and form[0] in "+-*" else 1
                new = xp.maximum(states[name], folded(form, rules | {"-": rules["+"]} if steps > 1 else rules))
                states[name] = states[name] + steps * (new - states[name])
        return [
            (0 if each.pay is None else folded(each.pay, rules)) * xp.ones(spots.shape[1]) for each in self._clauses
        ]

    def size(self, spots: AnyArray) -> AnyArray:
        xp = namespace(*(each := self._magnitudes(spots, adds=False)))
        largest = xp.stack(each).max(axis=0)
        return xp.where(largest > 0, largest, 1.0)

    def bound(self, forward: AnyArray) -> AnyArray:
        xp = namespace(*(each := self._magnitudes(forward[:, None], adds=True)))
        ends = np.array([clause.end or clause.rows == (len(self.dates) - 1,) for clause in self._clauses])[:, None]
        amounts = xp.stack(each) * np.where(ends, 1, [[len(clause.rows)] for clause in self._clauses])
        return len(forward) * ((amounts * ends).max(axis=0) + (amounts * ~ends).sum(axis=0))

    def _levels(self) -> Iterator[tuple[int, Underlying, np.ndarray]]:
        """On the host, each number that an event sets straight against an underlying, with those two."""
        for number, clause in enumerate(self._clauses):
            for _, left, right in (part for part in parts(clause.when) if part[0] in COMPARISONS):
                if (
                    isinstance(left, tuple)
                    and left[0] == "price"
                    and (not isinstance(right, tuple) or right[0] == "number")
                ):
                    level = self._numbers[right[1]] if isinstance(right, tuple) else right
                    yield number, self._underlyings[left[1]], np.ravel(level)

    def _slips(self, spot: np.ndarray) -> Iterator[str]:
        for own in self._underlyings:
            spots = spot[list(own.source.places(len(spot)))]
            if np.any(own.fixings != 1):
                yield from fixing_slips(own.fixings * np.ones(len(spots)), spots)
        for number, own, levels in self._levels():
            today = own.level(spot[list(own.source.places(len(spot)))])
            yield from level_slips(f"events[{number}]: the level of {own.source}", levels, today + 0 * levels)

    def _moneyness(self, forward: np.ndarray) -> np.ndarray:
        found = [
            levels[-1] / own.on_all(len(forward)) / forward
            for number, own, levels in self._levels()
            if own.source.kind != "basket" and self._clauses[number].rows[-1] == len(self.dates) - 1
        ]
        return np.reshape(found, (-1, len(forward)))


def knot_rows(clauses: Iterable[Clause], dates: np.ndarray) -> tuple[int, ...]:
    rows = {len(dates) - 1}
    for clause in clauses:
        if clause.continuous:
            continue
        is_daily = len(clause.rows) > 1 and np.median(np.diff(dates[list(clause.rows)])) < _DAILY
        rows |= set(() if is_daily and clause.pay is None and not clause.end else clause.rows)
    return tuple(sorted(rows))
