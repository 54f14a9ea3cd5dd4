"""Heston's variance: its transforms in closed form, and its generator on a few nodes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions, inputs
from .._core.arrays import AnyArray, namespace
from .._core.chebyshev import lobatto, lobatto_weights
from .._core.exponentials import exponential
from .._core.pytree import Pytree, replaced
from ._formulas import log1p_ratio

MOST_LAYERED = 3  # The assets beside which a dense grid can hold the variance too.
# The error estimate rests on these. Chernoff's bounds are taken at these shares of the time, and with these rates.
_SHARES, _RATES = 0.5 ** np.arange(8), np.geomspace(1e-2, 1e3, 41)
_MOST_VARIANCE = 16.0  # A larger one is taken for a percentage.
_LEAST = 1e-30  # Stands for a mean variance of 0.
#: A step's exponential takes so many squarings, and one more for so many nodes. So the error of fewer nodes shows its.
_SQUARINGS, _NODES_PER_SQUARING = 2, 6
#: A cut-off only turns paths back, which does at most this share of what Chernoff's bound says that losing them would.
_FELT = 0.02
# Only speed rests on these. The nodes leave this share of room round the mean path. They lie in this power of the
# variance plus an offset, which is one of these multiples of its mean: the nearest to 1 that puts a node on the start.
_ROOM, _POWER, _OFFSETS = 0.2, 0.25, np.geomspace(0.4, 2.5, 513)


class Variance(NamedTuple):
    """dv = kappa·(theta − v) dt + vol_of_vol·√v dZ (Cox, Ingersoll and Ross, 1985). It runs on the host too."""

    v0: AnyArray
    kappa: AnyArray
    theta: AnyArray
    vol_of_vol: AnyArray

    def duration(self, time: AnyArray) -> AnyArray:
        """∫ exp(−kappa·t) dt."""
        return -namespace(time, *self).expm1(-self.kappa * time) / self.kappa

    def mean(self, time: AnyArray) -> AnyArray:
        return self.v0 + (self.theta - self.v0) * self.kappa * self.duration(time)

    def mean_area(self, time: AnyArray) -> AnyArray:
        """E ∫ v dt."""
        return self.theta * time + (self.v0 - self.theta) * self.duration(time)

    def riccati(self, load: AnyArray, tied: AnyArray, time: AnyArray) -> tuple[AnyArray, AnyArray]:
        """A and B, where a step of the log prices from the variance v has log φ = A + B·v.

        At a variance of 1 the `load` is −2 times their exponent, and `tied` is u times their covariances with Z. With
        the decaying exponential the logarithm stays on its principal branch at any time (Albrecher et al., 2007).
        Nothing divides by vol_of_vol where it is small, so zero is allowed.
        """
        xp, square = namespace(load, tied, time, *self), self.vol_of_vol**2
        pull = self.kappa - 1j * self.vol_of_vol * tied
        root = xp.sqrt(pull**2 + square * load)
        aligned = (pull * root.conj()).real >= 0
        limit = xp.where(aligned, -load, pull - root) / xp.where(aligned, pull + root, square)
        duration = -xp.expm1(-root * time) / root
        excess = square * limit * duration / 2
        level = self.kappa * self.theta * limit * (time - duration * log1p_ratio(excess))
        return level, -load * duration / (2 * (1 + excess))

    def log_transform(self, rate: AnyArray, time: AnyArray) -> AnyArray:
        """log E[exp(rate·v)] at that `time`."""
        duration = self.duration(time)
        excess = -(self.vol_of_vol**2) * duration * rate / 2
        start = self.v0 * (1 - self.kappa * duration) / (1 + excess)
        return rate * (start + self.kappa * self.theta * duration * log1p_ratio(excess))

    def corner_power(self, rho: float) -> float:
        """On the host, about the power of r in the chance of coming within r of a barrier with a variance below r.

        `rho` is the variance's correlation with a move towards the barrier. The power is that of a harmonic function
        in a wedge, where rho is 0 or there is no drift, and errs on the low side between those.
        """
        feller = 2 * self.kappa * self.theta / max(self.vol_of_vol**2, _LEAST)
        return float((np.pi / max(np.arccos(rho), _LEAST) - 1) * (1 + feller) + max(feller - 1, 0))

    def _cumulants(self, horizon: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Rates for the low side and the high one, (2, times, rates), and `log_transform` there."""
        times = horizon * _SHARES[:, None]
        xp, unit = namespace(times, *self), (self.mean(times) + _LEAST) / _RATES[None]
        rates = xp.stack([-1 / unit, 1 / (unit + self.vol_of_vol**2 * self.duration(times) / 2)])
        return rates, self.log_transform(rates, times[None] + 0 * rates)

    def range(self, horizon: AnyArray, tail_exponent: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Two variances, at each of which a cut-off leaves an `escape` below exp(−tail_exponent)."""
        rates, cumulants = self._cumulants(horizon)
        ends = (cumulants + tail_exponent + namespace(rates).log(_FELT * (1 + self.kappa * horizon))) / rates
        return ends[0].max(axis=1).min(), ends[1].min(axis=1).max()

    def escape(self, horizon: AnyArray, low: AnyArray, high: AnyArray) -> AnyArray:
        """What cut-offs may do to a chance. It takes Chernoff's bound, once for each time that the variance reverts."""
        rates, cumulants = self._cumulants(horizon)
        xp = namespace(rates, low, high)
        chances = xp.exp(
            xp.minimum(cumulants - rates * xp.stack([low, high])[:, None, None], 0).min(axis=2).max(axis=1)
        )
        chance = (chances[0] * (low > 0) + chances[1]) * _FELT * (1 + self.kappa * horizon)
        is_held = (low <= xp.minimum(self.v0, self.theta)) & (xp.maximum(self.v0, self.theta) <= high)
        return xp.where(is_held, chance, np.inf)


def variances_for(model: Any, variance: Any, shape: tuple[int, ...], is_today: bool) -> np.ndarray | None:
    """A caller's `variance` at points of this `shape`, checked and flat. None for a model that has none."""
    name = type(model).__name__
    if model._variance is None:
        if variance is not None:
            raise ValueError(f"variance is no state of {name}. Leave it out.")
        return None
    if variance is None and not is_today:
        raise ValueError(f"variance is missing. Under {name} the value depends on it too, so give it as v0 is given.")
    found = np.asarray(model.v0) if variance is None else inputs.floats("variance", variance)
    if found.shape not in ((), shape):
        raise ValueError(f"variance has shape {found.shape}. Give one number, or one for each row of spots: {shape}.")
    conditions.enforce([conditions.finite("variance", found), conditions.not_negative("variance", found)])
    conditions.enforce([is_variance("variance", found.max(initial=0), getattr(model, "vol", 1))])
    return np.broadcast_to(found, shape).ravel()


def is_variance(name: str, variance: AnyArray, vol: AnyArray) -> conditions.Condition:
    return conditions.Condition(
        variance * vol**2 < _MOST_VARIANCE,
        lambda: f"{name} gives a volatility above 400%. It is a variance, not a percentage: 20% is 0.04.",
    )


class VarianceAxis(Pytree):
    """So many Chebyshev nodes in a root of v + `offset`, from `low` to `high`."""

    low: AnyArray
    high: AnyArray
    offset: AnyArray
    count: int = eqx.field(static=True)

    @classmethod
    def holding(
        cls, variance: Variance, starts: tuple[AnyArray, AnyArray], horizon: AnyArray, tail_exponent: float, count: int
    ) -> "VarianceAxis":
        """For the paths from the lowest and the highest of some `starts`. The drift points inwards at both ends."""
        xp = namespace(horizon, tail_exponent, *variance, *starts)
        low, high = (variance._replace(v0=starts[side]).range(horizon, tail_exponent)[side] for side in (0, 1))
        low = xp.maximum(xp.minimum(low, xp.minimum(starts[0], variance.theta) / (1 + _ROOM)), 0)
        high = xp.maximum(high, xp.maximum(starts[1], variance.theta) * (1 + _ROOM)) + _LEAST
        return cls(low, high, variance.mean_area(horizon) / horizon + _LEAST, count)

    def through(self, variance: AnyArray) -> "VarianceAxis":
        """On the host, with a node on this `variance` if it can. A value is more exact there than between two."""
        places = replaced(self, offset=_OFFSETS * self.offset).places(variance)
        nodes, usual = lobatto(self.count)[0], places[len(places) // 2]
        share = np.interp(nodes[np.argmin(abs(nodes - usual))], places[::-1], _OFFSETS[::-1])
        return replaced(self, offset=share * self.offset)

    @property
    def ends(self) -> tuple[AnyArray, AnyArray]:
        """Of the root."""
        return (self.low + self.offset) ** _POWER, (self.high + self.offset) ** _POWER

    def at(self, places: AnyArray) -> AnyArray:
        """The variances at `places` from −1 to 1."""
        first, last = self.ends
        growth = (1 + (last / first - 1) * (places + 1) / 2) ** (1 / _POWER)
        return self.low + (self.low + self.offset) * (growth - 1)

    def places(self, variances: AnyArray) -> AnyArray:
        """Its inverse. A variance outside the range is taken to its nearest end."""
        xp, (first, last) = namespace(variances), self.ends
        inside = xp.where(variances < self.low, self.low, xp.where(variances > self.high, self.high, variances))
        return 2 * ((inside + self.offset) ** _POWER - first) / (last - first) - 1

    @property
    def nodes(self) -> AnyArray:
        return self.at(lobatto(self.count)[0])

    def weights(self, variances: Array) -> Array:
        """Those (nodes, ...) that read a function of the variance from its values at the nodes."""
        return lobatto_weights(self.places(variances), self.count)


class Generator(Pytree):
    """For each frequency, the matrix on an axis by which a function of the variance changes as a step grows longer.

    That is `own` + i·tied·`cross` − load·v / 2, with `tied` and `load` as in `Variance.riccati`, (frequencies,).
    If it `is_mirrored`, the frequencies in reverse are their own opposites, whose matrices are conjugate.
    """

    nodes: Array
    own: Array
    cross: Array
    load: Array
    tied: Array
    is_mirrored: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, variance: Variance, axis: VarianceAxis, load: Array, tied: Array) -> "Generator":
        """The variance has no noise at the two ends, where its drift then needs no boundary condition."""
        nodes, inner = axis.nodes, abs(lobatto(axis.count)[0]) < 1
        shifted, in_root = (nodes + axis.offset)[:, None], lobatto(axis.count)[2] * 2 / (axis.ends[1] - axis.ends[0])
        slope = _POWER * shifted ** (_POWER - 1)
        first = slope * in_root
        second = slope**2 * (in_root @ in_root) + (_POWER - 1) / shifted * first
        noise = (variance.vol_of_vol * nodes * inner)[:, None]
        own = variance.kappa * (variance.theta - nodes)[:, None] * first + variance.vol_of_vol / 2 * noise * second
        return cls(nodes, own, noise * first, load, tied)

    def transposed(self) -> "Generator":
        """That of a density's weights on the nodes."""
        return replaced(self, own=self.own.T, cross=self.cross.T)

    def applied(self, rows: Array) -> Array:
        """To functions (count, frequencies, nodes)."""
        rates = self.load[:, None] * self.nodes[None] / 2
        return rows @ self.own.T + 1j * self.tied[None, :, None] * (rows @ self.cross.T) - rates[None] * rows

    def propagators(self, time: Array) -> Array:
        """The matrices of a step of this `time`, (frequencies, nodes, nodes)."""
        tied, load = self.tied[:, None, None], self.load[:, None, None]
        matrices = self.own[None] + 1j * tied * self.cross[None] - load * jnp.diag(self.nodes / 2)[None]
        return exponential(time * matrices, squarings(len(self.nodes)))


def squarings(nodes: int) -> int:
    return _SQUARINGS + nodes // _NODES_PER_SQUARING
