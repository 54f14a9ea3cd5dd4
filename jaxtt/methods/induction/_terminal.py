"""The terminal payoff of a forward sweep: a European option on the paths that reach the last date."""

import abc
import functools
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..._core.loops import scan
from ..._core.parts import is_users
from ..._core.tables import Table
from ...payoffs._expansion import Expansion, Marginals, Ramps, Resolution, Steps, Waves
from ...payoffs._schedule import Ending
from ...tt._matrix import matmul
from .._common._coordinate_map import CoordinateMap, floor_of, integrated
from .._common._law import CERTAIN
from .._common._series import LINE_GROWTH, WAVE_HEIGHT, Box
from .._common._tally import Tally, applied, read
from ._densities import Densities
from ._operators import cis, masses

# The accuracy of waves rests on these. Their path has one panel of this many Gauss points for each mode, and on each
# way to and from the real axis, panels that end at these shares of its height.
_GAUSS, _RISERS = 16, np.array([0, 1 / 512, 1 / 64, 1 / 8, 1])
_PARTS = 4  # The error estimate rests on this: an expansion with no `checks` is compared in this many parts.
# Only speed rests on these: the panels of a rule on the real axis, and one more for so many modes and frequencies.
_PANELS, _MODES_PER_PANEL, _WAVES_PER_PANEL = 3, 5, 32

Weigher: TypeAlias = Callable[[Steps | Ramps | Waves], Array]


class Last(eqx.Module):
    """The last date: where the paths are, and which of them count, in standard units, (d,) each."""

    densities: Densities
    box: Box
    modes: int = eqx.field(static=True)
    lower: Array
    upper: Array

    @abc.abstractmethod
    def grown(self) -> tuple[Array, Array]:
        """A unit for each asset's price, and the weights (d, 1, size) of that price on the paths that count."""

    @abc.abstractmethod
    def view(
        self, sides: tuple[int, ...], forward: Array, still: bool, tail_exponent: Array
    ) -> tuple[Marginals, Weigher]:
        """The law as a payoff sees it, and the way from its factors to weights.

        If `still`, the centre has no derivative.
        """

    def chance_and_forward(self) -> tuple[Array, Array]:
        """The mass of the paths that count, and each asset's mean price on them."""
        plain, (unit, grown) = masses(self.box, self.modes, self.lower[:, None], self.upper[:, None]), self.grown()
        weights = jnp.where(np.eye(len(unit), len(unit) + 1, dtype=bool)[:, :, None], grown, plain)
        sums = self.densities.expectations(0, weights, real=True)
        return sums[-1], unit * sums[:-1] / jnp.where(abs(sums[-1]) > 1e-100, sums[-1], 1)

    def edges(self, sides: tuple[int, ...]) -> Array | None:
        return jnp.stack([self.box.cut(self.lower, self.upper)[side] for side in sides]) if sides else None


class LinearLast(Last):
    """The log prices are `centre` + `scale` × the coordinates."""

    centre: Array
    scale: Array

    def grown(self) -> tuple[Array, Array]:
        return jnp.exp(self.centre), masses(self.box, self.modes, self.lower[:, None], self.upper[:, None], self.scale)

    def view(
        self, sides: tuple[int, ...], forward: Array, still: bool, tail_exponent: Array
    ) -> tuple[Marginals, Weigher]:
        scale, box, edges = self.scale, self.box, self.edges(sides)
        centre = stop_gradient(self.centre) if still else self.centre
        shift = self.centre - centre
        edges = None if edges is None else scale[None] * edges + shift[None]
        marginals = Marginals(centre, scale, scale * box.low, scale * box.high, forward, scale < CERTAIN, None, edges)
        return marginals, lambda factors: _weights(factors, self, scale, shift)


class TabulatedLast(Last):
    """The log prices are increasing functions of the coordinates. The `mapping` is about the log forwards.

    A payoff lays out its quadrature by the `guide`, a table that is about the mapping's.
    """

    mapping: CoordinateMap
    guide: Table

    def grown(self) -> tuple[Array, Array]:
        ones = jnp.ones((1, len(self.lower)))
        return jnp.exp(self.mapping.centre), self._weights(self.mapping, Waves(0j * ones, ones[0], power=ones))

    def view(
        self, sides: tuple[int, ...], forward: Array, still: bool, tail_exponent: Array
    ) -> tuple[Marginals, Weigher]:
        floor = floor_of(self.mapping.centre, tail_exponent)
        mapping, guide = (
            CoordinateMap.of(table, *self.mapping[1:3], floor) for table in (self.mapping.table, self.guide)
        )
        guide = stop_gradient(guide)
        mapping = mapping._replace(
            centre=guide.centre + (0 if still else mapping.centre - stop_gradient(mapping.centre))
        )
        if (edges := self.edges(sides)) is not None:
            # A level is the same price in any table. The end of the box is not, so it is read from the guide.
            inside = (edges > self.box.low[None]) & (edges < self.box.high[None])
            edges = jnp.where(inside, mapping.deviations(edges.T).T, guide.deviations(edges.T).T)
        marginals = guide.marginals(*self.box, floor, forward)._replace(centre=mapping.centre, edges=edges)
        return marginals, functools.partial(self._weights, mapping)

    def _weights(self, mapping: CoordinateMap, factors: Steps | Ramps | Waves) -> Array:
        if isinstance(factors, Steps):
            return _weights(mapping.steps(factors), self, jnp.ones_like(self.lower), jnp.zeros_like(self.lower))
        box, products = self.box, len(factors[0])
        u, ends = box.frequencies(self.modes), box.cut(self.lower, self.upper)
        shares = np.linspace(0, 1, _PANELS + self.modes // _MODES_PER_PANEL + products // _WAVES_PER_PANEL + 1)

        def add(total: Array, panel: Array) -> tuple[Array, None]:
            values, y = (jnp.moveaxis(each, -1, 0) for each in mapping.sampled(factors, *ends, panel, jnp.zeros(())))
            return total + integrated(
                values, cis(-y[..., None] * u[:, None, None]) / box.length[:, None, None, None]
            ), None

        start = jnp.zeros((len(u), products, u.shape[1]), complex)
        return scan(jax.checkpoint(add), start, np.stack([shares[:-1], shares[1:]], axis=1))[0]


def terminal_value(
    ending: Ending, last: Last, forward: Array | None, resolution: Resolution, tail_exponent: Array
) -> tuple[Tally, Array, Array]:
    """Undiscounted, with sums (prices, checks) by which two densities can be compared, and the paths' mass.

    An expansion is written for a law of mass 1. So it is given the law of the paths that count, scaled up to that.
    If all paths count, their `forward` is known.
    """
    option = ending.option
    mass, forward = last.chance_and_forward() if forward is None else (jnp.ones(()), forward)
    # A user's quadrature may not break at the edges. It must then stand still, as they do, when the spots move.
    marginals, weigh = last.view(
        ending.sides, forward, bool(ending.sides) and is_users(type(option), "expand"), tail_exponent
    )
    expansion = option.expand(marginals, resolution, tail_exponent)
    expansion = expansion._replace(constant=mass * expansion.constant)
    sums = last.densities.expectations(0, weigh(expansion.factors), real=_is_real(expansion.factors))
    tally = read(expansion, sums, None, relative=False)
    tally = Tally(ending.held(tally.value), ending.held(tally.errors.T, absolute=True).T)
    return tally, ending.held(_checks(expansion, sums)), mass


def _checks(expansion: Expansion, sums: Array) -> Array:
    samples = expansion.samples(sums)
    if expansion.checks is not None:
        return applied(expansion.checks, samples)
    parts = np.arange(len(samples))[None] * _PARTS // len(samples) == np.arange(_PARTS)[:, None]
    return applied(expansion.weights[:, None] * parts[None], samples)


def _is_real(factors: Steps | Ramps | Waves) -> bool:
    match factors:
        case Steps():
            return not any(jnp.iscomplexobj(part) for part in (factors.base, factors.gain) if part is not None)
        case Ramps():
            return True
    return False


def _weights(factors: Steps | Ramps | Waves, last: Last, scale: Array, shift: Array) -> Array:
    """Each factor's integral against each term of the series, over the part of the axis that counts."""
    box, modes, lower, upper = last.box, last.modes, last.lower[:, None], last.upper[:, None]
    if isinstance(factors, Waves):
        return _wave_weights(factors.shifted(shift), last, scale)
    threshold = (factors.threshold.T - shift[:, None]) / scale[:, None]
    below = lower + 0 * threshold, jnp.minimum(threshold, upper)
    if isinstance(factors, Ramps):
        grown = jnp.exp(shift)[:, None, None] * masses(box, modes, *below, scale)
        return jnp.exp(factors.threshold.T)[:, :, None] * masses(box, modes, *below) - grown
    if factors.spike is not None:
        raise ValueError("Induction takes no spikes. Have `expand` leave them out where `law.tilt` is None.")
    weights = masses(box, modes, *(below if factors.side < 0 else (jnp.maximum(threshold, lower), upper)))
    if factors.gain is not None:
        weights = weights * factors.gain.T[:, :, None]
    return weights if factors.base is None else weights + factors.base.T[:, :, None] * masses(box, modes, lower, upper)


def _wave_weights(waves: Waves, last: Last, scale: Array) -> Array:
    """By Gauss's rule on a path that leaves the real axis, where the waves die out instead of oscillating."""
    u, (lower, upper) = last.box.frequencies(last.modes), last.box.cut(last.lower, last.upper)
    rise = 1j * waves.side * jnp.minimum(LINE_GROWTH / u[:, -1], WAVE_HEIGHT / stop_gradient(scale))
    across = np.linspace(0, 1, last.modes + 1)[1:-1]
    shares = np.concatenate([0 * _RISERS, across, 0 * _RISERS + 1])[:, None]
    heights = np.concatenate([_RISERS, 0 * across + 1, _RISERS[::-1]])[:, None]
    corners = lower[None] + shares * (upper - lower)[None] + heights * rise[None]
    points, rule = np.polynomial.legendre.leggauss(_GAUSS)

    def add(total: Array, panel: tuple[Array, Array]) -> tuple[Array, None]:
        middle, half = (panel[0] + panel[1])[:, None] / 2, (panel[1] - panel[0])[:, None] / 2
        y = middle + half * points[None]
        terms = cis(-y[:, :, None] * u[:, None]) * (half * rule[None] / last.box.length[:, None])[:, :, None]
        return total + jax.vmap(matmul, (1, 0))(waves.at(scale[:, None] * y), terms), None

    start = jnp.zeros((len(u), len(waves.rate), u.shape[1]), complex)
    return scan(jax.checkpoint(add), start, (corners[:-1], corners[1:]))[0]
