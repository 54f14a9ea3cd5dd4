"""Bermudan options and callable notes, backward over the dated oracles' nodes. It shares no code with the library.

The nodes break at every level but not at the edge of the exercise region, so the error falls only with the square of
their spacing, and unevenly. Under Heston every note is priced so, on one asset.
"""

import functools
from typing import Any

import numpy as np

from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.dated_oracles import SAME, log_of, walk_over
from experiments.reliability.oracles.heston_oracles import HestonWalk
from experiments.reliability.oracles.oracles import Array

#: By the number of assets, how many times denser the nodes are than a contract with no kinks needs. A mixture's
#: nodes follow its narrowest law, so it takes the root of this.
_DENSITIES = {1: 9.0, 2: 2.25, 3: 1.0}
_MIXTURES = "Merton", "NormalInverseGaussian"
#: For the range and the common factor. Three assets can afford less, and are judged only at loose tolerances.
_WALK_EFFORTS = {1: 1.0, 2: 1.2, 3: 0.7}
_BUMP = 2e-3  # Of the spots, in deviations of the first step.


def serves(market: Any, terms: Any) -> bool:
    return has_right(terms) or (market.kind == "Heston" and hasattr(terms, "fixings"))


def has_right(terms: Any) -> bool:
    return type(terms).__name__ == "Bermudan" or bool(np.any(getattr(terms, "issuer_call", False)))


def price(market: Any, terms: Any, effort: float = 1.0) -> float:
    return (note if hasattr(terms, "fixings") else bermudan)(market, terms, effort).item()


def in_spots(market: Any, terms: Any, effort: float = 1.0) -> tuple[Array, Array]:
    """S_i·∂V/∂S_i and S_i·S_j·∂²V/∂S_i∂S_j, on a market with no smiles.

    Only the first step depends on the spots there. It is smooth, so differences over the same nodes are all but exact.
    """
    assets, step = len(market.spot), _BUMP * market.params["vol"].min() * np.sqrt(float(terms.dates[0]))
    moves = np.log1p(step * np.arange(-1, 2))[:, None] * np.ones(assets)
    values = (note if hasattr(terms, "fixings") else bermudan)(market, terms, effort, moves)
    stencils, axes = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]]), np.eye(assets, dtype=int)

    def derivative(orders: Array) -> float:
        return functools.reduce(np.matmul, stencils[orders[::-1]], values) / step ** orders.sum()

    return np.array([derivative(one) for one in axes]), np.array([[derivative(i + j) for j in axes] for i in axes])


def _dates(
    market: Any, terms: Any, times: Array, levels: Array, effort: float, moves: Array | None
) -> list[tuple[float, Array, Any]]:
    """From the last to the first: each one's time, its prices (..., d), and the way back to the one before."""
    if market.kind == "Heston":
        heston, steps = HestonWalk(market, times, levels, effort), np.diff(times, prepend=0)
        return [
            (time, heston.prices, heston.back(step, time == step)) for time, step in zip(times, steps, strict=True)
        ][::-1]
    (walk, times), found = walk_over(market, terms, times, _WALK_EFFORTS[len(market.spot)] * effort), []
    density, steps = _DENSITIES[len(market.spot)] ** (0.5 if market.kind in _MIXTURES else 1), np.diff(times, prepend=0)
    if moves is not None:
        walk.start_also_at(moves)
    for number, time in enumerate(times):
        # Beside a short step the nodes are dense already.
        walk.density = effort * max(density * min(steps[number : number + 2].min() / steps.mean(), 1) ** 0.5, 1)
        kernels = walk.step(levels)
        found.append(
            (
                time,
                np.exp(np.stack(np.meshgrid(*walk.nodes, indexing="ij"), axis=-1)),
                functools.partial(_expected, kernels),
            )
        )
    return found[::-1]


def _expected(kernels: Any, values: Array) -> Array:
    """`values` may have further axes after the assets'."""

    def under(matrices: list[Array]) -> Array:
        moved = functools.reduce(lambda array, matrix: np.tensordot(array, matrix, (0, 1)), matrices, values)
        return np.moveaxis(moved, range(values.ndim - len(matrices)), range(len(matrices), values.ndim))

    return sum(weight * under(matrices) for weight, matrices in kernels())  # type: ignore[return-value]


def bermudan(market: Any, terms: Any, effort: float, moves: Array | None = None) -> Array:
    """The value has an axis for each asset, over today's spot or its `moves`."""
    contract, dates = oracles.contract_of(terms.option, len(market.spot)), np.asarray(terms.dates)
    kinks, value = log_of(abs(contract.strike / contract.weights))[None], np.zeros(())
    for time, prices, back in _dates(market, terms, dates, kinks, effort, moves):
        if abs(dates - time).min() <= SAME:
            value = np.maximum(value, market.discount(time) * contract.paid(prices))
        value = back(value)
    return value


def note(market: Any, terms: Any, effort: float, moves: Array | None = None) -> Array:
    """As `bermudan`. On the way, two more axes say whether it is knocked in, and since when coupons are owed."""
    dates, fixings = np.asarray(terms.dates), np.asarray(terms.fixings) * np.ones(len(market.spot))
    watched = dates[-1:] if terms.knock_in_dates is None else np.asarray(terms.knock_in_dates)
    names = "coupon", "coupon_barrier", "autocall", "premium", "issuer_call"
    coupon, barrier, call, premium, right = (np.broadcast_to(getattr(terms, name), len(dates)) for name in names)
    discount = market.discount(np.asarray(dates if terms.payment_dates is None else terms.payment_dates))
    times = np.sort([*dates, *(time for time in watched if abs(dates - time).min() > SAME)])
    levels = log_of(np.unique([*barrier, *call, terms.knock_in, terms.strike])[:, None] * fixings)
    since, value = np.arange(len(dates) + 1 if terms.memory else 1), None
    for time, prices, back in _dates(market, terms, times, levels, effort, moves):
        worst, k = (prices / fixings).min(axis=-1)[..., None, None], int(np.argmin(abs(dates - time)))
        if value is None:
            ends = np.where([[False], [True]], np.minimum(worst / float(terms.strike), 1), 1 + float(terms.bonus))
            value = discount[-1] * ends + 0 * since
        elif abs(dates[k] - time) <= SAME and right[k]:
            value = np.minimum(value, discount[k])
        if abs(watched - time).min() <= SAME:
            value = np.where(worst < float(terms.knock_in), value[..., 1:, :], value)
        if abs(dates[k] - time) <= SAME:
            paid, due = worst >= barrier[k], coupon[k]
            if terms.memory:
                due = np.array([coupon[first : k + 1].sum() for first in since]) + float(terms.missed_coupons) * (
                    since == 0
                )
                value = np.where(paid, value[..., k + 1 : k + 2], value)
            value = discount[k] * due * paid + np.where(worst >= call[k], discount[k] * (1 + premium[k]), value)
        value = back(value)
    assert value is not None
    return float(terms.notional) * value[..., int(terms.knocked_in), 0]
