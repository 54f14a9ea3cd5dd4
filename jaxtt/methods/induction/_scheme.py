"""The scheme: each leg on its layout, checked against a coarser one."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import EPSILON, AnyArray, held, namespace
from ..._core.kernels import kernel
from ..._core.plan import Pricer
from ..._core.statistics import Statistics
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from ...payoffs._legs import Average, lacks_legs, legs_of
from .._common._law import noise_error
from .._common._scheme import ItemisedScheme
from .._common._series import UNFILTERED, Box, wave_gain
from .._common._tally import ROUND_OFF_UNITS, Source
from ._carry import read_leg, schedule_for
from ._layout import Layout, epoch_of
from ._near import Near, slopes_of
from ._reading import Options, Reading
from ._schedule import horizon_of
from ._steps import StepLaw, is_linear, step_law

# The error estimate rests on these.
#: Two prices may agree by chance. So the gap is at least this share of the root sum of squares of their parts' gaps.
_PARTS_SHARE = 0.5
#: The gaps in each date's cash count far less: what one date pays too much, the later ones pay too little.
_CASH_SHARE = 0.15
REFLECTION = 2  # A path leaves a box on some date at most this many times as often as on the last (Lévy's inequality).
_BLUNT_BOX = 0.97  # A coarsened scheme's share of each box.

#: A scenario of `revalue` counts for so many terms that it is priced on its own: a batch would only miss the cache.
_TERMS = 1 << 12


class Twins(NamedTuple):
    """The layouts of one leg, or the leg as each takes it.

    The `coarse` layout has fewer frequencies and a lower rank, or is None.
    """

    fine: Any
    coarse: Any


class Prepared(NamedTuple):
    """What the kernels take, and the error of any tables in it that the twins share, as a share of the bound."""

    model: Model
    legs: list[Twins]
    defect: AnyArray = 0.0


class Bounds(NamedTuple):
    """What can be said of a leg without carrying it.

    Attributes:
        errors: as shares of the contract's bound, (sources,).
        doubt: by how many times the finer reading's error may exceed the gap to the coarser.
    """

    errors: Array
    safety: Array


class InductionScheme(ItemisedScheme):
    """It holds no density: each call carries them anew, so it suits any parameters that its grids resolve.

    Attributes:
        probe: of the law's standard units; None if it is normal.
        form: what the legs must look like.
        spreads: whether `near` may take the gammas from an added variance.
    """

    twins: tuple[Twins, ...]
    probe: AnyArray
    tail_exponent: AnyArray
    form: Any = eqx.field(static=True)
    spreads: bool = eqx.field(static=True)
    is_coarse: bool = eqx.field(static=True, default=False)

    def itemised(self, model: Model, contract: Contract) -> tuple[Array, Array]:
        prepared = self.prepared(model, contract)
        readings = [self.readings(prepared.model, contract, *each) for each in enumerate(prepared.legs)]
        return self.summed(model, contract, prepared, readings)

    def prepared(self, model: Model, contract: Contract) -> Prepared:
        """It runs on the host and in kernels."""
        return Prepared(model, [Twins(leg, leg) for leg in legs_of(contract, model.assets)])

    def readings(self, model: Model, contract: Contract, number: int, legs: Twins, padded: bool = False) -> tuple:
        """A leg's finer reading and, unless the scheme is coarsened, its coarser, `Bounds` and any shifted ones."""
        fine, coarse = self.twins[number]
        reading = self.reading(model, contract, fine, legs.fine, padded)
        if coarse is None:
            return (reading,)
        model, (leg, other) = held((model, legs))
        oscillates = bool(leg.expanded) and leg.ending.option.outline(model.assets, self.resolution).oscillates
        bounds = _bounds(oscillates, Twins(fine, coarse), model, leg, self.probe, self.tail_exponent)
        second, *shifted = (self.reading(model, contract, each, other, padded) for each in (coarse, *coarse.shifted()))
        return reading, second, bounds, *shifted

    def reading(self, model: Model, contract: Contract, layout: Layout, leg: Any, padded: bool) -> Reading:
        return read_leg(self._options(contract, padded), layout, model, leg, self.probe, self.tail_exponent, None)

    def _options(self, contract: Contract, padded: bool) -> Options:
        return Options(math.prod(contract.shape), self.resolution, self.is_coarse, padded)

    def near(self, model: Model, contract: Contract) -> Pricer:
        if not self.spreads:
            return self
        model, contract = held((model, contract))
        options, each = self._options(contract, False), zip(self.twins, legs_of(contract, model.assets), strict=True)
        slopes = [slopes_of(options, fine, model, leg, self.probe, self.tail_exponent) for (fine, _), leg in each]
        return Near(model.spot, slopes)

    @property
    def _near_for_spots(self) -> bool:
        return self.spreads

    @property
    def _derivative_safety(self) -> float:
        return self.twins[0].fine.trust.derivative_safety

    def summed(self, model: Model, contract: Contract, prepared: Prepared, readings: list[tuple]) -> tuple[Any, Any]:
        """The prices and their errors by source. It runs on the host and in kernels."""
        price: Any = sum(each[0].price for each in readings)
        xp, legs = namespace(price), [each.fine for each in prepared.legs]
        if self.is_coarse:
            return price, xp.zeros((len(Source), len(price)))
        model, contract, readings = held((model, contract, readings))
        discount = model.discount(contract.payments).max()
        bound = discount * contract.bound(xp.asarray(model.forward(horizon_of(held(legs[0])))))
        errors = xp.where((np.arange(len(Source)) == Source.MARGINALS)[:, None], prepared.defect * bound[None], 0)
        for (fine, coarse, bounds, *shifted), (layout, _) in zip(readings, self.twins, strict=True):
            source = np.arange(len(Source)) == (Source.RANK if layout.rank else Source.GRID)
            errors += fine.errors + bounds.errors[:, None] * bound[None]
            gaps = bounds.safety * xp.stack([gap(fine, other) for other in (coarse, *shifted)])
            errors += xp.where(source[:, None], gaps[:1], 0)
            further = gaps.max(axis=0) - gaps[0]
            errors += xp.where((np.arange(len(Source)) == Source.GRID)[:, None], further[None], 0)
        endings = [leg.ending for leg in legs if leg.cash is None and not (leg.right and leg.right.question)]
        if len(endings) == len(legs) and endings[0].option.outline(model.assets, self.resolution).positive:
            price = price - held(xp.minimum(price, 0))  # Only the value is raised to 0, not its slope.
        return price, errors

    def coarsened(self) -> "InductionScheme":
        def narrower(layout: Any) -> Twins:
            return Twins(dataclasses.replace(layout, boxes=Box(*(_BLUNT_BOX * end for end in layout.boxes))), None)

        twins = tuple(narrower(coarse) for _, coarse in self.twins)
        return dataclasses.replace(self, twins=twins, resolution=self._coarse_resolution(), is_coarse=True)

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if lack := lacks_legs(contract):
            return lack
        return None if form_of(model, contract) == self.form else "it was made for a contract with other kinds of terms"

    def statistics(self, model: Model, contract: Contract) -> Statistics:
        layouts = [fine for fine, _ in self.twins]
        return Statistics(
            "", max(each.rank for each in layouts), max(len(each.spectral_filter) for each in layouts), terms=_TERMS
        )


def form_of(model: Model, contract: Contract) -> tuple:
    """All of a contract that a scheme was chosen for and cannot check."""
    legs = jax.eval_shape(lambda contract: legs_of(contract, model.assets), contract)
    return form_of_legs(legs)


def form_of_legs(legs: tuple) -> tuple:
    return tuple((isinstance(leg, Average), leg.ending and type(leg.ending.option), not leg.right) for leg in legs)


def gap(one: Reading, two: Reading) -> AnyArray:
    """How far apart two readings are, (prices,), in a way that does not cancel by chance."""
    xp = namespace(one.price)
    survivors = one.ending * (one.mass - two.mass) / xp.maximum(xp.maximum(abs(one.mass), abs(two.mass)), 1e-100)
    cash = _CASH_SHARE * (one.cash - two.cash)
    squares = xp.sum(cash**2) + xp.sum((one.checks - two.checks) ** 2, axis=1) + survivors**2
    return xp.maximum(abs(one.price - two.price), _PARTS_SHARE * xp.sqrt(squares))


@kernel(0)
def _bounds(
    oscillates: bool, twins: Twins, model: Model, leg: Any, probe: Array | None, tail_exponent: Array
) -> Bounds:
    (fine, coarse), kind, law = twins, schedule_for(leg), step_law(model, horizon_of(leg), probe)
    scale, law = law.scale, fine.along_axes(law)
    clock, count = kind.clock(leg), len(fine.boxes.low)
    epochs = epoch_of(clock.elapsed, count)
    # Each box must hold the paths up to the latest date on which it is used.
    used = clock.live[None] & (epochs[None] == np.arange(count)[:, None])
    latest = jnp.where(used, clock.elapsed[None], 0).max(axis=1)

    def outside(box: Box, dates: Array, share: Array) -> Array:
        return jnp.where(
            share > 0, kind.outside(leg, law, box, dates, jnp.where(share > 0, share, 1), fine.grows).max(), 0
        )

    tails = jax.vmap(outside)(fine.boxes, used, latest).sum() * (1 + (REFLECTION - 1) * (clock.live.sum() > 1))
    if oscillates:
        tails = tails * wave_gain(tail_exponent) + jnp.exp(-tail_exponent)
    hardest = jnp.argmin(jnp.where(clock.live, clock.sharpness / fine.box(epochs).length.max(axis=1) ** 2, np.inf))
    share, top = clock.sharpness[hardest], fine.box(epochs[hardest]).frequencies(fine.modes)[:, -1]

    errors = (
        jnp.zeros(len(Source)).at[Source.TAILS].set(tails).at[Source.GRID].set(law.returns(share, UNFILTERED * top))
    )
    round_off = ROUND_OFF_UNITS * EPSILON * jnp.sqrt(clock.live.sum()) + noise_error(scale)
    errors = errors.at[Source.ROUND_OFF].set(round_off)
    if not model.offers("independent_increments"):
        errors = jnp.where(is_linear(model, leg.times, scale), errors, np.inf)
    return Bounds(errors, jnp.maximum(_doubt(law, share, top, coarse.modes / fine.modes), fine.trust.safety))


def _doubt(law: StepLaw, share: Array, top: Array, fewer: float) -> Array:
    """A grid's error falls like |φ| / u at its `top` frequency. If that leaves q of it, the gap shows only 1 − q.

    φ is slowest to fall along an axis, or where two assets that are nearly twins offset each other.
    """
    axes, (one, two) = jnp.diag(top), np.triu_indices(len(top), 1)
    points = jnp.concatenate([axes, axes[one] + axes[two], axes[one] - axes[two]])
    fine, coarse = (share * law.exponent(jnp.concatenate([points, fewer * points])).real).reshape(2, -1).max(axis=1)
    left = fewer * jnp.exp(jnp.minimum(fine - coarse, 0))
    return left / (1 - left)
