"""Laws of k = log(S / F), given by the slope of their quantiles k(z) against the normal score z.

That slope is the deviation σ√T for a lognormal law. Here it passes smoothly from its value at one of the `CENTRES` to
that at the next, and is constant beyond them. Any positive slopes give a law, so there is no butterfly arbitrage.
The quantiles are linear in the slopes, but for the constant that makes the mean of S the forward.

Arrays have a first axis over the laws. Values are worked out on the host and in kernels, Jacobians on the host alone.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, held, namespace
from ..._core.normal import mills_ratio, normal_cdf, normal_density
from .._black import black, implied_deviation, side_of

# The family rests on these. The centres are this far apart at the median, where the gap between the two outcomes of
# an event lies, and beyond this score their distance grows with the score. They are numbered from the median.
_SPACING, _EVEN, _LOWEST, _HIGHEST = 0.06, 0.55, -26, 24
_BLEND = 0.72  # The width of a passage, as a share of that distance. Any narrower, and a straight line would ripple.
# The accuracy of prices rests on these: the cells of a table from one centre to the next, in the search and for the
# volatilities that users see; how many centres further the table goes on; and Gauss's points in each cell.
CELLS, _FINE_CELLS, _MARGIN, _POINTS = 2, 6, 3, 3
_SIDES = np.array([-1.0, 1.0])


def _score(number: np.ndarray) -> np.ndarray:
    return _EVEN * np.sinh(_SPACING / _EVEN * number)


def _nodes(cells: int) -> np.ndarray:
    return _score(np.arange(cells * (_LOWEST - _MARGIN), cells * (_HIGHEST + _MARGIN) + 1) / cells)


CENTRES, NODES = _score(np.arange(_LOWEST, _HIGHEST + 1)), _nodes(CELLS)
_EDGES = NODES[[0, -1]]


def basis(scores: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The quantiles and their slopes at these scores for a unit slope at each centre, (scores, centres)."""
    xp, widths = namespace(scores), _BLEND * np.diff(CENTRES)[None]
    x = (scores[:, None] - (CENTRES[1:] + CENTRES[:-1])[None] / 2) / widths
    steps, zeros = normal_cdf(x), xp.zeros((len(scores), 1))
    ramps = widths * (x * steps + normal_density(x))
    return -xp.diff(xp.hstack([scores[:, None], ramps, zeros])), -xp.diff(xp.hstack([zeros + 1, steps, zeros]))


class _Rule(NamedTuple):
    """The basis at the `nodes` and at Gauss's points in each cell between them, and those points' probabilities."""

    nodes: np.ndarray
    quantiles: np.ndarray
    slopes: np.ndarray
    inner: np.ndarray
    weights: np.ndarray


@functools.cache
def _rule(cells: int) -> _Rule:
    nodes, (points, weights) = _nodes(cells), np.polynomial.legendre.leggauss(_POINTS)
    scores = nodes[:-1, None] + np.diff(nodes)[:, None] * (points[None] + 1) / 2
    weights = weights[None] * normal_density(scores)
    # A short option's price is a small difference of a probability and a mean, so both must count the same mass.
    exact = np.where(nodes[1:] <= 0, np.diff(normal_cdf(nodes)), -np.diff(normal_cdf(-nodes)))
    inner = basis(scores.ravel())[0].reshape(*scores.shape, -1)
    return _Rule(nodes, *basis(nodes), inner, weights * (exact / weights.sum(axis=1))[:, None])


def _either_side(cells: AnyArray, tails: AnyArray) -> AnyArray:
    """The sums below and above each node, (laws, 2, nodes, ...), of terms for the cells and for the two tails."""
    xp = namespace(cells)
    below = xp.cumsum(xp.concatenate([tails[:, :1], cells], axis=1), axis=1)
    above = xp.cumsum(xp.concatenate([tails[:, 1:], cells[:, ::-1]], axis=1), axis=1)
    return xp.stack([below, above[:, ::-1]], axis=1)


def _hermite(place: AnyArray, width: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The weights of a value and its two derivatives at one end of a cell, at this share of its `width` from there."""
    rest, step = (1 - place) ** 2 * (1 - place), width * place
    return rest * (1 + place * (3 + 6 * place)), rest * step * (1 + 3 * place), rest * step**2 / 2


def _hermite_rates(place: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The derivatives of `_hermite` in the place."""
    rest = (1 - place) ** 2
    return (
        -30 * rest * place**2,
        rest * width * (1 + place * (2 - 15 * place)),
        rest * width**2 * place * (1 - 2.5 * place),
    )


class SlopeLaws:
    """The tables of some laws, from their slopes (laws, centres).

    Attributes:
        quantiles: at the nodes, (laws, nodes).
        shares: of the forward that lie below and above each node, (laws, 2, nodes).
    """

    def __init__(self, slopes: AnyArray, cells: int = CELLS) -> None:
        self._xp, self.slopes, self._rule = namespace(slopes), slopes, _rule(cells)
        xp, rule, quantiles = self._xp, self._rule, slopes @ self._rule.quantiles.T
        middle = quantiles[:, cells * (_MARGIN - _LOWEST), None]
        self._outer = xp.stack([slopes[:, 0], slopes[:, -1]], axis=1)
        # Past the nodes a law is lognormal, with this log forward.
        drift = xp.stack([quantiles[:, 0], quantiles[:, -1]], axis=1) + self._outer * (self._outer / 2 - _EDGES[None])
        inside = xp.exp(self._at_points(slopes) - middle[:, :, None]) * rule.weights[None]
        tails = xp.exp(drift - middle) * normal_cdf(_SIDES[None] * (self._outer - _EDGES[None]))
        total = (inside.sum(axis=(1, 2)) + tails.sum(axis=1))[:, None]
        self._cells, self._tails, self.offset = inside / total[:, :, None], tails / total, middle + xp.log(total)
        self.quantiles, self._drift = quantiles - self.offset, drift - self.offset
        self.shares = _either_side(self._cells.sum(axis=2), self._tails)

    def _at_points(self, slopes: AnyArray) -> AnyArray:
        inner = self._rule.inner
        return (slopes @ inner.reshape(-1, len(CENTRES)).T).reshape(len(slopes), *inner.shape[:2])

    @functools.cached_property
    def _tail_basis(self) -> AnyArray:
        """The basis at the mean score of each tail, (laws, 2, centres). It is linear there."""
        rule, past = self._rule, _SIDES[None] * (_EDGES[None] - self._outer)
        further = _SIDES[None] * (1 / mills_ratio(past) - past)
        return rule.quantiles[None, [0, -1]] + further[:, :, None] * rule.slopes[None, [0, -1]]

    @functools.cached_property
    def _prices(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The log prices of the puts and the calls at the nodes, (laws, 2, nodes), and two derivatives in k."""
        xp, sides, strikes = self._xp, _SIDES[None, :, None], self._xp.exp(self.quantiles)[:, None]
        paid = strikes * normal_cdf(-sides * self._rule.nodes[None, None])
        prices = sides * (self.shares - paid)
        first, density = (
            -sides * paid / prices,
            normal_density(self._rule.nodes)[None] / (self.slopes @ self._rule.slopes.T),
        )
        return xp.log(prices), first, first * (1 - first) + strikes * density[:, None] / prices

    def _locate(self, k: AnyArray) -> tuple[list[tuple], AnyArray, AnyArray]:
        """The indices into the tables of the two ends of each strike's cell, its width, and the place in it."""
        xp, rows, side = self._xp, np.arange(len(k))[:, None], (k >= 0).astype(int)
        cell = xp.sum(held(self.quantiles)[:, None, 1:-1] <= held(k)[:, :, None], axis=2)
        start, width = self.quantiles[rows, cell], xp.diff(self.quantiles)[rows, cell]
        place = (k - start) / width
        return (
            [(rows, side, cell), (rows, side, cell + 1)],
            width,
            xp.where(place < 0, 0, xp.where(place > 1, 1, place)),
        )

    def _beyond(self, k: AnyArray) -> tuple[AnyArray, ...]:
        """Whether each strike is past the nodes; and there the log price, and the arguments of Black's formula."""
        xp, is_call = self._xp, k >= 0

        def pick(pair: AnyArray) -> AnyArray:
            return xp.where(is_call, pair[:, -1:], pair[:, :1])

        outside = side_of(k) * (k - pick(self.quantiles)) > 0
        return outside, pick(self._drift), xp.where(outside, k, pick(self.quantiles)), pick(self._outer)

    def log_prices(self, k: AnyArray) -> AnyArray:
        """Those of the options out of the money at `k` (laws, strikes), by quintic Hermite interpolation."""
        ends, width, t = self._locate(k)
        inside = sum(
            weight * table[end]
            for end, weights in zip(ends, (_hermite(t, width), _hermite(1 - t, -width)), strict=True)
            for weight, table in zip(weights, self._prices, strict=True)
        )
        outside, drift, far, slope = self._beyond(k)
        return self._xp.where(outside, drift + black(far - drift, slope, side_of(k))[0], inside)

    @functools.cached_property
    def _moments(self) -> np.ndarray:
        """The means of S / F times the basis, below and above each node, (laws, 2, nodes, centres)."""
        return self._weighted(self._cells, self._tails[:, :, None] * self._tail_basis)

    def _weighted(self, cells: np.ndarray, tails: np.ndarray) -> np.ndarray:
        return _either_side((cells.swapaxes(0, 1) @ self._rule.inner).swapaxes(0, 1), tails)

    def price_jacobian(self, k: np.ndarray) -> np.ndarray:
        """The derivatives of `log_prices` in the slopes, (laws, strikes, centres).

        At each end of a strike's cell, a slope moves the share of the forward beyond it, its quantile and its density.
        """
        rule, (ends, width, t), side = self._rule, self._locate(k), side_of(k)
        values = [[table[end] for table in self._prices] for end in ends]
        weights = _hermite(t, width), _hermite(1 - t, -width)
        rates = _hermite_rates(t, width), _hermite_rates(1 - t, -width)
        along = (np.sum(np.multiply(rates[0], values[0]), 0) - np.sum(np.multiply(rates[1], values[1]), 0)) / width
        wider = (
            sum(own[1] * value[1] + 2 * own[2] * value[2] for own, value in zip(weights, values, strict=True)) / width
        )
        shifts = -wider - (1 - t) * along, wider - t * along

        mean, slopes = self._moments[:, :, 0].sum(axis=1)[:, None], self.slopes @ rule.slopes.T
        jacobian, of_mean = np.zeros((*k.shape, len(CENTRES))), np.zeros(k.shape)
        for end, (log_price, first, second), own, shift in zip(ends, values, weights, shifts, strict=True):
            density = second - first * (1 - first)
            of_ratio = own[1] * first + own[2] * (first * (1 - 2 * first) + density)  # Of the log of strike / price.
            of_share = (own[0] - of_ratio) * side * np.exp(-log_price)
            of_quantile, of_slope = (
                own[0] * first + of_ratio * (1 - first) + shift,
                -own[2] * density / slopes[end[::2]],
            )
            jacobian += of_share[:, :, None] * self._moments[end] + of_quantile[:, :, None] * rule.quantiles[end[2]]
            jacobian += of_slope[:, :, None] * rule.slopes[end[2]]
            of_mean += of_share * self.shares[end] + of_quantile
        jacobian -= of_mean[:, :, None] * mean

        outside, drift, far, slope = self._beyond(k)
        if outside.any():
            rows, edge, slope = np.nonzero(outside)[0], -(k[outside] >= 0).astype(int), slope[outside]
            moneyness, side = (far - drift)[outside], side[outside]
            own, ratio = rule.slopes[edge], black(moneyness, slope, side)[1]
            drifts = rule.quantiles[edge] - mean[rows, 0] + (slope - _EDGES[edge])[:, None] * own
            elasticity = side * mills_ratio(side * (moneyness / slope - slope / 2)) / ratio
            jacobian[outside] = elasticity[:, None] * drifts + own / ratio[:, None]
        return jacobian

    def growth(self, moves: AnyArray) -> AnyArray:
        """How fast options grow dearer at each node, (laws, nodes), as the slopes change by these `moves`.

        It is the mean move of the log quantiles above the node less that below, with weights S / F. It is scaled to be
        about the move itself where all are the same. No price falls if it is positive at every score.
        """
        means = self._means(moves)
        return (means[:, 1] - means[:, 0]) * self._growth_scale()[None]

    def _growth_scale(self) -> np.ndarray:
        return normal_cdf(self._rule.nodes) * mills_ratio(self._rule.nodes)

    def _means(self, moves: AnyArray) -> AnyArray:
        tails = self._tails * (self._tail_basis * moves[:, None]).sum(axis=2)
        return _either_side((self._cells * self._at_points(moves)).sum(axis=2), tails) / self.shares

    def growth_jacobians(self, moves: np.ndarray, nodes: slice) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `growth` at some of the nodes, (laws, nodes, centres): in the moves, and in the slopes."""
        past, own = _SIDES[None] * (_EDGES[None] - self._outer), self._rule.slopes[[0, -1]]
        variance = 1 - (hazard := 1 / mills_ratio(past)) * (hazard - past)
        tails = (self._tail_basis * moves[:, None]).sum(axis=2, keepdims=True) * self._tail_basis
        tails += (variance * (moves @ own.T))[:, :, None] * own[None]
        products = self._weighted(self._cells * self._at_points(moves), self._tails[:, :, None] * tails)[:, :, nodes]
        weights = (_SIDES[None, :, None] * self._growth_scale()[None, None] / self.shares)[:, :, nodes, None]
        moments = self._moments[:, :, nodes]
        covariances = products - self._means(moves)[:, :, nodes, None] * moments
        return (weights * moments).sum(axis=1), (weights * covariances).sum(axis=1)


def deviations(slopes: AnyArray, k: AnyArray) -> AnyArray:
    """The implied ones of the laws with these slopes, at `k` (laws, strikes)."""
    return implied_deviation(k, SlopeLaws(slopes, _FINE_CELLS).log_prices(k))
