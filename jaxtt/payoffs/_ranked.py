"""Calls and puts on one place in the ranking of the assets."""

import abc
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import conditions
from .._core.arrays import AnyArray, namespace
from .._core.conditions import Condition
from ._expansion import FAR, Expansion, Gather, Marginals, Outline, Resolution, Steps, Transform, safe_log
from ._level import OnLevel, black
from ._one_asset import NEIGHBOURS, vanilla
from ._thresholds import ThresholdRule, first_nodes, partial_integrals, piecewise_integrals


class Ranked(OnLevel):
    """An option on M, the n-th highest weighted price.

    M exceeds e^k when at least n assets do, so a call is ∫ e^k P(at least n above k) dk from log K up, and a put
    is the same for fewer than n, up to log K.
    """

    @abc.abstractmethod
    def _place(self, assets: int) -> int:
        """n, counted from the highest."""

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        yield conditions.not_negative("strike", self.strike, "Only baskets and spreads take a negative one.")
        if self.weights is not None:
            yield conditions.positive("weights", self.weights, "Only baskets take zero or negative ones.")

    def _select(self, values: AnyArray) -> AnyArray:
        """The n-th highest along the first axis."""
        place = self._place(len(values))
        if place in (1, len(values)):
            return values.max(axis=0) if place == 1 else values.min(axis=0)
        return namespace(values).sort(values, axis=0)[-place]

    def _moneyness(self, forward: np.ndarray) -> np.ndarray:
        return self.strikes[:, None] / (self.asset_weights(len(forward)) * forward)

    def _level(self, prices: AnyArray) -> AnyArray:
        return self._select(self.asset_weights(len(prices))[:, None] * prices)

    def _rounded_level(self, prices: Array, ramp: Callable[[Array], Array]) -> Array:
        """By passes of a bubble sort, from the nearer end of the ranking."""
        assets, place = len(prices), self._place(len(prices))
        side, passes = (1, place) if 2 * place <= assets else (-1, assets + 1 - place)
        rows = list(side * self.asset_weights(assets)[:, None] * prices)
        for _ in range(passes):
            top, *rows = rows
            for number, row in enumerate(rows):
                gain = ramp(row - top)
                top, rows[number] = top + gain, row - gain
        return side * top

    def _log_level(self, log_prices: Array) -> Array:
        return self._select(jnp.log(self.asset_weights(len(log_prices)))[:, None] + log_prices)

    def smoothed(self, log_prices: Array, common: Array) -> Array:
        return black(self._log_level(log_prices)[None], self.strikes[:, None], common.reshape(1, -1), self._sign)

    def size(self, spots: AnyArray) -> AnyArray:
        return self._level(spots)

    def exposure(self, amounts: np.ndarray) -> float:
        return float(self._size(amounts)) if self._sign > 0 else 0.0

    def first_resolution(self, assets: int, depth: float) -> Resolution:
        return Resolution(first_nodes(depth) if assets > 1 else 1)

    def _by_shares(self, assets: int, resolution: Resolution) -> bool:
        # The chance that all assets are high is never a difference, and decays fast enough without a numeraire.
        return resolution.tilted and self._sign > 0 and self._place(assets) < assets

    def outline(self, assets: int, resolution: Resolution) -> Outline:
        roots = 1 if self._place(assets) in (1, assets) else (assets + 3) // 2
        products = roots * resolution.nodes * (assets + 1 if self._by_shares(assets, resolution) else 1)
        return Outline(
            products if assets > 1 else len(NEIGHBOURS) * self.strike.size, grows=self._sign > 0, positive=True
        )

    def expand(self, law: Marginals, resolution: Resolution, depth: Array) -> Expansion:
        assets, strike, sign = len(law.centre), self.strikes, self._sign
        if assets == 1:
            return vanilla(law, self.asset_weights(1)[0], strike, sign)
        centre = law.centre + jnp.log(self.asset_weights(assets))
        if law.tilt is not None and self._by_shares(assets, resolution):
            return self._expand_by_shares(law, centre, resolution.nodes)
        origin, edge, rule = self._rule(law, centre, resolution.nodes)
        place = self._place(assets)
        count = _count(assets, range(place, assets + 1) if sign > 0 else range(place))
        steps, gather = _steps(count, rule.nodes[:, None] + (origin - centre)[None])
        growth = jnp.exp(origin + rule.nodes)[None]
        beyond = jnp.maximum(sign * (jnp.exp(origin + edge) - strike), 0)
        return Expansion(
            steps, rule.weights * growth, beyond, gather, (rule.probes * growth)[None], cancels=count.cancels
        )

    def _rule(self, law: Marginals, centre: Array, nodes: int) -> tuple[Array, Array, ThresholdRule]:
        """The origin of thresholds, the end of M's range past which the payoff is linear, and the quadrature."""
        place = self._place(len(centre))
        # Nodes move with the asset that bounds M's range, which keeps the Greeks sharp however narrow it is.
        bounds = jax.lax.stop_gradient(centre + (law.lower if place == 1 else law.upper))
        # Not by equality with `_select`: XLA may work `bounds` out twice, and round the two differently.
        anchor = jnp.argsort(bounds)[-place]
        origin = centre[anchor]
        peaks = jax.lax.stop_gradient(centre - origin)
        low, high = jax.lax.stop_gradient((self._select(peaks + law.lower), self._select(peaks + law.upper)))
        limit, widths = safe_log(self.strikes) - origin, law.width
        if law.tilt is not None and place in (1, len(centre)):
            # Any other normal asset that matters is at least as wide as its distance from this one.
            peaks, widths = jnp.zeros(1), law.width[anchor][None]
        if law.edges is None:
            rule = partial_integrals(limit, self._sign, low, high, peaks, widths, nodes)
        else:
            kinks = jnp.clip(law.edges + (centre - origin)[None], low, high).reshape(-1)
            edges = jnp.concatenate([jnp.stack([low, high]), kinks])
            rule = piecewise_integrals(limit, self._sign, edges, law.width[anchor], nodes)
        return origin, low if self._sign > 0 else high, rule

    def _expand_by_shares(self, law: Marginals, centre: Array, nodes: int) -> Expansion:
        """Call = Σ_j F_j Q_j(asset j is the n-th and above K) − K·P(M > K), where Q_j has asset j as numeraire."""
        assert law.tilt is not None
        assets, strike = len(centre), self.strikes
        place, forward = self._place(assets), law.forward * self.asset_weights(assets)
        shifted = centre[None] + law.tilt
        origins, _, rules = jax.vmap(lambda moved: self._rule(law, moved, nodes))(shifted)
        thresholds = (rules.nodes[:, :, None] + (origins[:, None] - shifted)[:, None]).reshape(-1, assets)
        at_strike = safe_log(strike)[:, None] - centre[None]

        exactly = _count(assets, range(place - 1, place), by_roots=place > 1)
        fewer = _count(assets, range(place), by_roots=place > 1)
        steps, _ = _steps(exactly, jnp.concatenate([thresholds, at_strike]))
        roots, rows = len(exactly.mix), len(thresholds)
        own = np.concatenate([np.repeat(np.eye(assets), nodes, axis=0), np.zeros(at_strike.shape)])
        spike = jnp.asarray(np.repeat(own, roots, axis=0))
        base = None if steps.base is None else steps.base * (1 - spike)
        gain = (1 - spike) * (1 if steps.gain is None else steps.gain)
        mix = np.concatenate([np.tile(exactly.mix, (rows, 1)), np.tile(fewer.mix, (len(strike), 1))])

        shares = (forward[:, None, None] * rules.weights).transpose(1, 0, 2).reshape(len(strike), -1)
        weights = jnp.concatenate([shares, jnp.diag(strike)], axis=1)
        probes = forward[:, None, None, None] * rules.probes[:, :, None] * np.eye(assets)[:, None, :, None]
        probes = jnp.pad(probes.reshape(1, -1, rows), ((0, 0), (0, 0), (0, len(strike))))
        return Expansion(
            Steps(steps.threshold, steps.side, base, gain, spike),
            weights,
            -strike,
            _by_rows(mix),
            probes,
        )

    def transform(self, assets: int) -> Transform | None:
        sign = self._sign
        if self._place(assets) != (assets if sign > 0 else 1):
            return None
        return Transform(lambda s: 1 / (sign * (s.sum(axis=1) - 1) * jnp.prod(sign * s, axis=1)), 1, sign)


class _Count(NamedTuple):
    """How to get the chance that the number of assets above a threshold is a wanted one.

    With a `gain` it is Re Σ_l mix_l E[Π_j (1 + gain_l·step_j)]. Without, it is the chance that all assets are on
    `side`, or if `whole`, that not all are.
    """

    side: int
    gain: np.ndarray | None
    mix: np.ndarray
    whole: bool

    @property
    def cancels(self) -> bool:
        return self.whole or self.gain is not None


def _count(assets: int, wanted: range, by_roots: bool = False) -> _Count:
    if not by_roots:
        for side, extreme in ((1, assets), (-1, 0)):
            if list(wanted) == [extreme]:
                return _Count(side, None, np.ones(1), False)
        for side, extreme in ((1, assets), (-1, 0)):
            if len(wanted) == assets and extreme not in wanted:
                return _Count(side, None, -np.ones(1), True)
    # E[z^count] at the roots of unity gives the count's law; conjugate roots give conjugate values.
    orders = np.arange((assets + 1) // 2 + 1)
    roots = np.exp(2j * np.pi * orders / (assets + 1))
    multiplicity = np.where(2 * orders % (assets + 1) == 0, 1, 2)
    return _Count(1, roots - 1, multiplicity * sum(roots**-number for number in wanted) / (assets + 1), False)


def _steps(count: _Count, threshold: Array) -> tuple[Steps, Gather | None]:
    """The products for thresholds (rows, d), and the map from their expectations to one probability a row."""
    if count.gain is not None:
        gain = jnp.asarray(np.tile(count.gain, len(threshold))[:, None])
        steps = Steps(jnp.repeat(threshold, len(count.mix), axis=0), count.side, jnp.ones((1, 1)), gain)
        return steps, _by_rows(np.tile(count.mix, (len(threshold), 1)))
    if count.whole:
        # The train's own total stands for 1, so that its error there cancels in the tail.
        everything = jnp.full_like(threshold[:1], -count.side * FAR)
        rows = len(threshold)
        rest = Gather(np.stack([np.full(rows, rows), np.arange(rows)], axis=1), np.array([[1.0, -1.0]]))
        return Steps(jnp.concatenate([threshold, everything]), count.side), rest
    return Steps(threshold, count.side), None


def _by_rows(mix: np.ndarray) -> Gather:
    """Each sample mixes the next few products."""
    return Gather(np.arange(mix.size).reshape(mix.shape), mix)
