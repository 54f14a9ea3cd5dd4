"""What the models that hold each asset to a smile on their knots have in common."""

import abc
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, Carrier, held, namespace, require_float64, to_host
from .._core.batches import by_chunks, joined
from .._core.conditions import Condition, Refusal
from .._core.kernels import kernel
from .._core.limits import Limits
from .._core.parts import Domain
from .._core.pytree import replaced
from ..market._curve import rate_or_curve
from ..market._marginals import Laws, laws_of
from ..market._slice import Slice
from ..market._smile import Smile, smile_times, surface_of
from ..market._ssvi import ssvi_slices
from ._base import Model
from ._bass_tables import Calendar, TableSize
from ._carry import carry_conditions, carry_of, dividend_field, left_by_cash, quanto_field
from ._laws import Paths
from ._timeline import Timeline, pool
from ._transition import TIMES

TOP_LEVEL = 3  # Of the tables. Only refusals rest on it.
_SHARED_GAP = 28 / 365  # The manual states it: the knots of a book are about this far apart at the least.
_FEWEST_DAYS = 3  # One or two knots may well be whole numbers of years from seven on.


class OnSmiles(Model):
    """A subclass says how the prices move from one knot to the next."""

    smiles: tuple
    corr: Array
    dividend: Any
    knots: Array | None
    quanto: tuple | None = eqx.field(default=None, kw_only=True)

    _layout: ClassVar[tuple[str, ...]] = ("knots",)
    domains: ClassVar[dict[str, Domain]] = Model.domains | {
        "smiles": Domain.POSITIVE,
        "corr": Domain.CORRELATION,
        "knots": Domain.GIVEN,
    }

    def _fill(self, market: dict[str, Any], rate: Any, knots: Any, max_assets: int, **scalars: Any) -> None:
        """The whole of a constructor. The `market` holds every argument that runs over the assets."""
        require_float64()
        assets = inputs.Assets(max_assets, **market)
        self.labels, self._asset_axes = assets.labels, tuple((name, 1 + (name == "corr")) for name in market)
        market = {name: value if name == "corr" else assets.listed(name, value) for name, value in market.items()}
        readers: dict[str, Any] = {
            "smiles": lambda value: assets.each("smiles", value, (Smile,)),
            "corr": functools.partial(assets.correlation, "corr"),
            "dividend": functools.partial(dividend_field, assets),
            "quanto": functools.partial(quanto_field, assets),
        }
        fields = {
            name: readers[name](value) if name in readers else assets.vector(name, value)
            for name, value in market.items()
        }
        fields |= {name: inputs.scalar(name, value) for name, value in scalars.items()}
        fields |= {
            "rate": rate_or_curve("rate", rate),
            "knots": None if knots is None else inputs.times("knots", knots),
        }
        self._settle(fields, [*market.values(), rate, knots, *scalars.values()])

    def forward(self, maturity: AnyArray) -> AnyArray:
        carry = carry_of(self, maturity)
        return self.spot * namespace(carry).exp(carry) * left_by_cash(self, maturity)

    def _flat_vol(self, asset: int) -> AnyArray:
        return None if isinstance(self.smiles[asset], Smile) else self.smiles[asset]

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield from carry_conditions(self)
        yield from conditions.correlation("corr", self.corr)
        for asset, smile in enumerate(self.smiles):
            if isinstance(smile, Smile):
                yield from smile._conditions_at(self.spot[asset])
            else:
                yield from conditions.volatility("smiles", smile)
                yield conditions.positive("smiles", smile, "For an asset that is all but certain, give 1e-6.")
        if self.knots is not None:
            yield from smile_times("knots", self.knots, _FEWEST_DAYS)

    def paths(self, times: np.ndarray, level: int) -> Paths:
        self = to_host(self._fingerprinted())  # type: ignore[assignment]
        offered = self._own_dates(times, times[-1])
        timeline = Timeline.of(times, np.ones(len(times), bool), offered)
        if len(timeline.rows) > len(times):
            raise ValueError("times must hold every knot before the last of them.")
        every = pool(times, offered)
        table_size = self._table_size(every[timeline.knots], min(level + 1, TOP_LEVEL))
        table_size.require(Limits())
        return self._paths(times, every, timeline, table_size, level)

    @abc.abstractmethod
    def _paths(self, times: np.ndarray, every: np.ndarray, timeline: Timeline, size: Any, level: int) -> Paths:
        """For a timeline of these `times`, and its pool of `every` time."""

    def _fingerprinted(self) -> Self:
        smiles = tuple(each._fingerprinted() if isinstance(each, Smile) else each for each in self.smiles)
        return replaced(super()._fingerprinted(), smiles=smiles)

    def _without_fingerprint(self) -> Self:
        smiles = tuple(each._without_fingerprint() if isinstance(each, Smile) else each for each in self.smiles)
        return replaced(super()._without_fingerprint(), smiles=smiles)

    def _along(self, dates: np.ndarray, observed: np.ndarray) -> tuple[Self, np.ndarray]:
        offered = self._own_dates(dates, observed.max())
        knots = pool(observed, offered)[Timeline.of(observed, np.ones(len(observed), bool), offered).knots]
        return replaced(self, knots=knots), knots[:-1]

    def _moves(self, hook: str) -> bool:
        """Knots of its own would be dates of the paths that no contract moves."""
        return self.knots is None and super()._moves(hook)

    def _vega(self, gradient: Any) -> AnyArray:
        if not all(smile.offers("vega") for smile in self.smiles if isinstance(smile, Smile)):
            return None
        each = enumerate(zip(self.smiles, gradient.smiles, strict=True))
        vegas = [smile.vega(own, self.spot[j]) if isinstance(smile, Smile) else own for j, (smile, own) in each]
        return namespace(*vegas).stack(vegas, axis=-1)

    @property
    def _is_sticky(self) -> bool:
        return all(map(_is_sticky, self.smiles))

    def _cautions(self, contract: Any, labels: inputs.Labels) -> Iterator[str]:
        if (maturity := float(contract.observed.max())) <= 0:
            return
        with np.errstate(all="ignore"):
            levels = np.log(contract._moneyness(self._forwards(np.array([maturity]))[0]))
        for asset, (smile, k) in enumerate(zip(self.smiles, levels.T, strict=True)):
            for caution in smile._cautions(maturity, k[np.isfinite(k)]) if isinstance(smile, Smile) else ():
                yield f"{f'The smile of {labels[asset]}' if labels else f'smiles[{asset}]'} {caution}."

    def _shared_by(self, contracts: Sequence[Any]) -> Self:
        """The contracts' dates are merged, but no more closely than one of them has its own."""
        own = [np.zeros(0) if self.knots is not None else np.asarray(each._knots) for each in contracts]
        gap = min([_SHARED_GAP, *(np.diff(each).min() for each in own if len(each) > 1)]) - inputs.SAME_DATE
        knots = [] if self.knots is None else list(self.knots)
        offered, given = np.unique(np.concatenate([*own, [each.observed.max() for each in contracts]])), len(knots)
        for time in offered[offered > max(knots, default=0) + inputs.SAME_DATE]:
            if len(knots) == given or time - knots[-1] >= max(gap, inputs.SAME_DATE):
                knots.append(time)
        if len(knots) > given and knots[-1] < offered[-1]:
            knots[-1 if len(contracts) > 1 else len(knots) :] = [offered[-1]]
        return replaced(self, knots=np.array(knots)) if knots else self

    def _with_dates_of(self, shared: Any) -> Self:
        return replaced(self, knots=shared.knots)

    def _own_dates(self, dates: AnyArray, end: AnyArray) -> AnyArray:
        knots = dates if self.knots is None else self.knots
        return namespace(knots, end).concatenate([knots, end[None]])

    def _curves(self) -> Self:
        flat = () if self.quanto is None else tuple(map(self._flat_vol, range(self.assets)))
        return replaced(self, smiles=flat, knots=None)

    def _is_copula(self, maturity: AnyArray) -> AnyArray:
        """Whether the prices at `maturity` are their smiles' quantiles at the scores of one normal vector."""
        if self.knots is None:
            return np.True_
        on_knot = abs(self.knots - maturity) <= inputs.SAME_DATE
        return on_knot.any() | (maturity > self.knots[-1]) if self.assets == 1 else on_knot[0]

    def _forwards(self, times: AnyArray) -> AnyArray:
        carry = carry_of(self, times[:, None])
        return self.spot[None] * namespace(carry).exp(carry) * left_by_cash(self, times[:, None])

    def _laws(self, maturities: AnyArray, level: int, coarse: AnyArray) -> Laws:
        surfaces = [surface_of(smile) if isinstance(smile, Smile) else _Flat(smile) for smile in self.smiles]
        if not any(isinstance(leaf, Carrier) for leaf in jax.tree.leaves((self, maturities))):
            forwards = self._forwards(maturities)
            slices = [_slices(surface, (maturities, forwards[:, asset])) for asset, surface in enumerate(surfaces)]
            return laws_of(slices, level, np.float64(1) * coarse)
        # Derivatives on the host take kernels, of few shapes. A smile in strike / forward needs none in the spots.
        sticky, slices = list(map(_is_sticky, self.smiles)), []
        forwards = joined(by_chunks(lambda chunk: _forwards(self._curves(), chunk), maturities, TIMES), len(maturities))
        for asset, surface in enumerate(surfaces):
            rows = maturities, (held(forwards) if sticky[asset] else forwards)[:, asset]
            slices.append(joined(by_chunks(functools.partial(_slices, surface), rows, TIMES), len(maturities)))
        return laws_of(slices, level, np.float64(1) * coarse)

    @abc.abstractmethod
    def _tables(self, timeline: Timeline, times: AnyArray, size: Any, coarse: AnyArray) -> tuple[Any, Laws, Calendar]:
        """For a timeline and its pool of times. It runs on the host and in kernels."""

    def _table_size(self, knots: np.ndarray, level: int) -> Any:
        """On the host."""
        return TableSize.of(knots, level)

    @staticmethod
    def _error(laws: Laws, calendar: Calendar) -> AnyArray:
        """That of a `Transition`, as far as the smiles go."""
        valid = laws.are_valid().all() & calendar.is_valid().all()
        return namespace(valid).where(valid, laws.marginals.residual.sum(axis=0).max(), np.inf)

    def _checked(self, timeline: Timeline, times: np.ndarray, size: TableSize, coarse: bool) -> tuple[Any, Laws]:
        """`_tables` on the host, where arbitrage raises. That of the coarse tables shows as an error."""
        with np.errstate(all="ignore"):
            tables, laws, calendar = to_host(self._tables(timeline, times, size, coarse))  # type: ignore[misc]
        if not coarse:
            knots = times[timeline.knots]
            self._require_valid(laws, knots)
            if not calendar.is_valid().all():
                raise Refusal(f"{calendar.worst(knots, self._forwards(knots))}. Mend the smile, or choose other knots.")
        return tables, laws

    def _require_valid(self, laws: Laws, maturities: np.ndarray) -> None:
        if not laws.are_valid().all():
            raise Refusal(
                f"{laws.worst_tail(maturities, self._forwards(maturities))[1]}, and too much of its law lies there to "
                "ignore. Give it less curvature, or fit a QuotedSmile to its volatilities at the strikes that matter."
            )


@kernel(on_host=True)
def _forwards(model: OnSmiles, times: AnyArray) -> AnyArray:
    return model._forwards(times)


@kernel(on_host=True)
def _slices(surface: Any, rows: tuple[AnyArray, AnyArray]) -> Slice:
    """At these maturities and forwards."""
    return surface._slices(*rows)


class _Flat(NamedTuple):
    vol: AnyArray

    def _slices(self, maturities: AnyArray, forwards: AnyArray) -> Slice:
        return ssvi_slices(self.vol**2 * maturities, 0.0, 0.0)


def _is_sticky(smile: Any) -> bool:
    return not isinstance(smile, Smile) or smile.offers("sticky_moneyness")
