"""The scheme: each of a contract's schedules on its grid, checked against a coarser one."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..._core.adjoint import Taylor
from ..._core.arrays import AnyArray, held, is_traced, namespace, rows_at, to_host
from ..._core.batches import is_accelerated
from ..._core.conditions import Refusal
from ..._core.derivatives import Levels
from ..._core.kernels import fetch, is_tracing, side_by_side
from ..._core.lanes import beside_others, devices_for, each_solved
from ..._core.pytree import replaced
from ..._core.statistics import Statistics
from ..._core.threads import concurrently
from ...dynamics._base import Model
from ...dynamics._bass_tables import TableSize
from ...payoffs._contract import Contract
from ...payoffs._schedule import Average, lacks_schedules
from .._common._payments import owed
from .._common._scheme import ItemisedScheme
from .._common._series import Box
from .._common._tally import Source
from ._backward import backward
from ._dates import Calendar, Dates, Terms
from ._error import COARSE_BOX, DERIVATIVE_SAFETY, LAYERS_SAFETY, Valuation, bounds, from_source, gap
from ._forward import Options, forward
from ._greeks import GAMMAS, Gammas, derivatives
from ._grid import Grid, Grids, ValueGrid
from ._layers import Propagators
from ._monitoring import Extrapolation

#: A scenario of `revalue` counts for so many terms that it is priced on its own: a batch would only miss the cache.
_TERMS = 1 << 12


class Component(NamedTuple):
    """How one schedule is priced: on its own dates, or on ever thinner sets of dates that stand for them.

    Gammas have a looser tolerance, and where they are dear they may have smaller grids.
    """

    calendars: tuple[Calendar, ...]
    extrapolation: Extrapolation
    grids: Grids
    for_gammas: Grids

    def weights(self, coarse: bool) -> dict[int, AnyArray]:
        """Those of the calendars that count in the price, or in a `coarse` one."""
        weights = self.extrapolation.coarse if coarse else self.extrapolation.weights
        count = len(self.calendars) if coarse else max(len(self.calendars) - 1, 1)
        return {number: weights[number] for number in range(count) if is_traced(weights) or weights[number]}


class Passes(NamedTuple):
    """The sweeps of one schedule on its first calendar, and the safety factor on the gap between them."""

    fine: Valuation
    coarse: Valuation
    safety: AnyArray


class InductionScheme(ItemisedScheme):
    """It holds no density and no value. Each call sweeps anew, so it suits any parameters that its grids resolve.

    Attributes:
        probe: of the law's standard units; None if it is normal.
        memory: about the bytes that a price works in, and that its gradient does.
        table_size: for a model with smiles.
        form: what the schedules must look like.
        pattern: the contract's.
        gammas: how they are best taken.
        is_coarse: whether it serves to check derivatives, and so has coarse tables and estimates no error.
    """

    components: tuple[Component, ...]
    probe: AnyArray
    tail_exponent: AnyArray
    memory: AnyArray
    table_size: TableSize | None = eqx.field(static=True)
    form: Any = eqx.field(static=True)
    pattern: Hashable = eqx.field(static=True)
    gammas: Gammas = eqx.field(static=True)
    is_coarse: bool = eqx.field(static=True, default=False)

    def itemised(self, model: Model, contract: Contract) -> tuple[Any, Any]:
        if self.is_coarse:
            price = Pricing(self, model, contract).price()
            return price, np.zeros((len(Source), len(price)))
        return Pricing(self, model, contract).itemised()[:2]

    def _runs_on_host(self, kinds: Sequence[Levels]) -> bool:
        return all(len(kind) == 1 or kind == GAMMAS for kind in kinds)

    def _host_derivatives(self, kinds: Sequence[Levels], parts: tuple, aged: Callable) -> list[np.ndarray]:
        def price(model: Model, contract: Contract, spread: AnyArray) -> AnyArray:
            return Pricing(self, *aged((model, contract)), spread).price(isinstance(model.spot, Taylor))  # type: ignore[call-arg]

        with self.batched(for_derivatives=True):
            return derivatives(price, self.gammas, kinds, parts, not self.is_coarse, self._each)

    def _each(self, sweep: Callable[[Any], Any], items: list) -> list:
        """On accelerators, dense sweeps go through their kernels together."""

        def one(item: Any) -> Any:
            with self.batched(for_derivatives=True):
                return sweep(item)

        if is_accelerated() and not any(each.grids.fine.rank for each in self.components):
            return each_solved(one, items, devices_for(None, None))
        return list(map(sweep, items))

    def batched(self, for_derivatives: bool) -> contextlib.AbstractContextManager:
        """Dense sweeps may share their kernels with those of other solves. Trains choose pivots, and so cannot."""
        if any(each.grids.fine.rank for each in self.components):
            return contextlib.nullcontext()
        return beside_others(float(self.memory[int(for_derivatives)]))

    @property
    def _derivative_safety(self) -> float:
        return DERIVATIVE_SAFETY if any(isinstance(each.grids.fine, ValueGrid) for each in self.components) else 1.0

    def coarsened(self) -> "InductionScheme":
        def narrower(grids: Grids) -> Grids:
            grid = dataclasses.replace(grids.coarse, boxes=Box(*(COARSE_BOX * end for end in grids.coarse.boxes)))
            return Grids(grid, grid)

        components = tuple(Component(*each[:2], *map(narrower, each[2:])) for each in self.components)
        return dataclasses.replace(self, components=components, resolution=self._coarse_resolution(), is_coarse=True)

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if lack := lacks_schedules(contract):
            return lack
        known = None if self.pattern is None else to_host(contract)
        if known is not None and known._fingerprinted(model.assets)._pattern != self.pattern:
            return "it was made for a term sheet with other events, or with its levels in another order"
        try:
            terms = eqx.filter_eval_shape(Terms.of, contract._following(self.pattern), model.assets)
        except Refusal as refusal:
            return str(refusal)
        if form_of(terms.schedules) != self.form:
            return "it was made for a contract with other kinds of terms"
        for (calendar, *_), schedule in zip((each.calendars for each in self.components), terms.schedules, strict=True):
            if calendar.timeline is not None:
                times = eqx.filter_eval_shape(calendar.times, model, terms, schedule)
                if times.shape != calendar.timeline.order.shape:
                    return "it was made for another number of dates or knots"
        return None

    def statistics(self, model: Model, contract: Contract) -> Statistics:
        grids = [each.grids.fine for each in self.components]
        return Statistics("", max(each.rank for each in grids), max(each.size for each in grids), terms=_TERMS)


def form_of(schedules: tuple) -> tuple:
    """All of a contract that a scheme was chosen for and cannot check."""
    return tuple(
        (isinstance(each, Average), each.ending and type(each.ending.option), not each.right, each.needs_nodes)
        for each in schedules
    )


class Pricing:
    """A scheme's sweeps at one model and contract, whose arrays may be known, traced or active.

    `spread` is as in the forward sweep's `Options`. `terms` are the contract's, if they are known.
    """

    def __init__(
        self,
        scheme: InductionScheme,
        model: Model,
        contract: Contract,
        spread: AnyArray = None,
        terms: Terms | None = None,
    ) -> None:
        self._scheme: InductionScheme = scheme if is_tracing() else to_host(scheme)  # type: ignore[assignment]
        contract = contract._following(scheme.pattern)
        self._model, self._contract, self._terms = model, contract, terms or Terms.of(contract, model.assets)
        self._options = Options(
            math.prod(contract.shape), scheme.resolution, scheme.tail_exponent, scheme.is_coarse, spread
        )
        self._dates = functools.cache(self._dates)  # type: ignore[method-assign]

    def _market(self, number: int) -> Model:
        """Without tables, the spots move only the start of a backward sweep, so no gamma passes through its dates."""
        model, grid = self._model, self._scheme.components[number].grids.fine
        is_shifted = isinstance(grid, ValueGrid) and self._scheme.gammas == Gammas.AT_THE_START
        return replaced(model, spot=held(model.spot)) if is_shifted else model

    def _dates(self, number: int, calendar: int, coarse_tables: bool, moving: bool) -> Dates:
        """With derivatives only if `moving`."""
        if not (moving or coarse_tables) and is_tracing():
            return held(self._dates(number, calendar, False, True))
        scheme, parts = self._scheme, (self._market(number), self._terms, self._terms.schedules[number])
        own = scheme.components[number].calendars[calendar]
        found = Dates.of(*(parts if moving else held(parts)), own, scheme.table_size, coarse_tables)  # type: ignore[call-arg]
        return found._replace(probe=scheme.probe)

    def valuation(
        self,
        number: int,
        calendar: int,
        grid: Grid,
        coarse_tables: bool,
        moving: bool = False,
        propagators: Propagators | None = None,
    ) -> Valuation:
        """One sweep. It has derivatives only if `moving`, and may share its `propagators` with others."""
        scheme, propagators = self._scheme, propagators or Propagators()
        coarse_tables, moving = coarse_tables and scheme.table_size is not None, moving or not is_tracing()
        dates, model, spot = (
            self._dates(number, calendar, coarse_tables, moving),
            self._market(number),
            self._model.spot,
        )
        model, spot = (model, spot) if moving else held((model, spot))
        with side_by_side(False), np.errstate(all="ignore"):
            if isinstance(grid, ValueGrid):
                return backward(model, spot, dates, grid, scheme.is_coarse, propagators)
            options = self._options
            if coarse_tables and not scheme.is_coarse:  # Two passes can be compared part by part on one quadrature.
                tables: Any = self._dates(number, calendar, False, not is_tracing()).transition.tables
                options = options._replace(guide=rows_at(tables._prices, -1))
            return forward(model, dates, grid, options, propagators)

    def price(self, for_gammas: bool = False) -> AnyArray:
        """For derivatives, with no estimate of its error. A coarse scheme extrapolates from further apart."""
        coarse, parts = self._scheme.is_coarse, []
        for number, component in enumerate(self._scheme.components):
            fine = (component.for_gammas if for_gammas else component.grids).fine
            # Gammas from the step from today alone are sums over many nodes, with smooth weights.
            grids = (fine,) if for_gammas and self._scheme.gammas == Gammas.AT_THE_START else fine.staggered()
            for (calendar, weight), grid in itertools.product(component.weights(coarse).items(), grids):
                parts.append(self.valuation(number, calendar, grid, coarse, moving=True).price * (weight / len(grids)))
        return sum(parts) + owed(self._model, self._terms.unpaid)

    def itemised(self) -> tuple[AnyArray, AnyArray, list[Passes]]:
        """The prices, their errors by source, and each schedule's passes."""
        model, contract = held((self._model, self._contract))
        horizon = held(self._terms.schedules[0].times)[-1]
        xp = namespace(horizon, model.spot) if not is_tracing() else jax.numpy
        forward = model.forward(xp.maximum(horizon, 1e-12))
        bound = fetch(model.discount(contract.payments).max() * contract.bound(xp.asarray(forward)))
        found = [
            self._component(number, bound, fetch(contract._size(model.spot)))
            for number in range(len(self._terms.schedules))
        ]
        prices, errors, passes = zip(*found, strict=True)
        price = sum(prices) + owed(self._model, self._terms.unpaid)
        if self._is_positive():
            price = price - held(xp.minimum(price, 0))  # Only the value is raised to 0, not its derivative.
        return price, sum(errors), list(passes)

    def _is_positive(self) -> bool:
        schedules = self._terms.schedules
        if self._terms.unpaid or any(
            each.cash is not None or (each.right and each.right.question) for each in schedules
        ):
            return False
        return schedules[0].ending.option.outline(self._model.assets, self._scheme.resolution).positive

    def _component(self, number: int, bound: AnyArray, size: AnyArray) -> tuple[AnyArray, AnyArray, Passes]:
        scheme, schedule = self._scheme, self._terms.schedules[number]
        component = scheme.components[number]
        fine, rival, weights = component.grids.fine, component.grids.rival, component.weights(False)
        others = [rival, *rival.shifted()] + [component.grids.coarse] * (fine.variance is not None)
        sweep = functools.partial(self.valuation, number)

        def on_calendar(propagators: Propagators, calendar: int) -> Valuation:
            return sweep(calendar, fine, False, calendar in weights, propagators)

        thinned, coarser = concurrently(
            lambda: list(map(functools.partial(on_calendar, Propagators()), range(len(component.calendars)))),
            lambda: [held(sweep(0, each, True)) for each in others],
        )
        price, first = sum(thinned[each].price * weight for each, weight in weights.items()), held(thinned[0])
        xp = namespace(first.price)

        oscillates = (
            bool(schedule.expanded) and schedule.ending.option.outline(fine.assets, scheme.resolution).oscillates
        )
        with side_by_side(False), np.errstate(all="ignore"):
            known = bounds(
                self._dates(number, 0, False, not is_tracing()), component.grids, oscillates, scheme.tail_exponent, size
            )
        safety = known.safety * weights[0]
        errors = weights[0] * (first.errors + known.errors[:, None] * bound[None])
        if fine.variance is not None:
            errors += from_source(Source.BASIS, weights[0] * LAYERS_SAFETY * gap(coarser[0], coarser.pop()))
        gaps = safety * xp.stack([gap(first, other) for other in coarser])
        errors += from_source(Source.RANK if fine.rank else Source.GRID, gaps[0])
        errors += from_source(Source.GRID, gaps.max(axis=0) - gaps[0] + known.short_steps * size)
        errors += from_source(Source.ROUND_OFF, weights[0] * known.single * (size + abs(first.price)))
        if len(thinned) > 1:
            prices = xp.stack([held(each.price) for each in thinned])
            errors += from_source(Source.MONITORING, abs(component.extrapolation.errors @ prices).sum(axis=0))
        return price, errors, Passes(first, coarser[0], safety)
