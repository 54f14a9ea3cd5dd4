"""Forwards and discount factors from put–call parity: C − P = D·(F − K)."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.least_squares import minimise
from .._curve import accrued

# The forwards rest on these. Each is the median of what so many strikes nearest the money imply.
_NEAREST = 7
_TICK = 1e-6  # No pair of prices is taken to be known better than this share of its strike.
# The rates rest on these. A short expiry's prices hardly tell its rate, so each borrows from the others, as if rates
# differed by this much over an e-fold of the maturity. With nothing to go by, a rate is 0 give or take the second.
_CURVE, _UNKNOWN = 0.002, 0.1
_DISCOUNTS = (0.2, 1.2)  # Outside these, the table is taken to be misread.
_TOLERANCE, _EVALUATIONS = 1e-10, 100
_STRAY, _STRAY_A_YEAR = 0.1, 0.5  # How far the log of the first forward may be from that of the spot.


class Pairs(NamedTuple):
    """One expiry's strikes that have both a call and a put: the difference of their prices, and its half spread."""

    strikes: np.ndarray
    differences: np.ndarray
    halves: np.ndarray

    def forward(self, discount: float) -> float:
        if not len(self.strikes):
            return np.nan
        nearest = np.argsort(abs(self.differences), kind="stable")[:_NEAREST]
        return float(np.median((self.strikes + self.differences / discount)[nearest]))

    def early_exercise(self, forward: float, discount: float) -> np.ndarray:
        """For each put in the money, whether it is dearer than parity allows by more than half the spread."""
        return (discount * (forward - self.strikes) - self.differences > self.halves)[self.strikes > forward]

    def discount(self) -> tuple[float, float]:
        """Minus the slope of a line through them, and its standard error.

        The strikes below the forward are used if there are enough. Above it an American put is exercised early.
        """
        if len(self.strikes) < 2:
            return 1.0, np.inf
        below = self.differences >= 0
        strikes, differences, halves = (field[below] if below.sum() > 2 else field for field in self)
        weights = 1 / np.hypot(halves, _TICK * strikes)
        columns = np.stack([weights, weights * (np.average(strikes, weights=weights**2) - strikes)], axis=1)
        targets = weights * differences
        start, options = np.linalg.lstsq(columns, targets)[0], {"jac": lambda _: columns, "x_scale": "jac"}
        # Under this loss a stale price pulls no harder than one at the edge of its spread.
        line = minimise(lambda x: columns @ x - targets, start, _TOLERANCE, _EVALUATIONS, loss="soft_l1", **options)
        return float(line.x[1]), float(1 / np.linalg.norm(columns[:, 1]))


def implied(times: np.ndarray, pairs: list[Pairs], spot: Any, rate: Any) -> tuple[np.ndarray, np.ndarray]:
    """The forward and the discount factor of each expiry. A forward is NaN if nothing tells it."""
    found, errors = np.array([each.discount() for each in pairs]).T
    if (told := np.isfinite(errors)).any() and not _DISCOUNTS[0] < np.median(found[told]) < _DISCOUNTS[1]:
        raise ValueError(
            f"By put–call parity the discount factors would be about {np.median(found[told]):.3g}. Are calls and puts "
            "swapped, or are the strikes in other units than the prices? Name the columns with columns=, or scale them."
        )
    if rate is None and not told.any():
        raise ValueError(
            "No expiry has two strikes at which both a call and a put are bid, so parity gives no rate. Give rate, and "
            "if no strike has both, give spot too."
        )
    discounts = np.exp(-(times * _rates(times, found, errors) if rate is None else accrued(rate, times)))
    forwards = np.array([each.forward(discount) for each, discount in zip(pairs, discounts, strict=True)])

    if not (known := forwards > 0).any():
        if spot is None:
            raise ValueError("No strike has bids for both a call and a put, so parity gives no forward. Give spot.")
        return spot / discounts, discounts
    anchors, logs = times[known], np.log(forwards * discounts)[known]
    if spot is not None:
        if abs(logs[0] - np.log(spot)) > _STRAY + _STRAY_A_YEAR * anchors[0]:
            raise ValueError(f"spot is {spot:g}, but the first forward is {forwards[known][0]:g}. Is it this asset's?")
        anchors, logs = np.append(0, anchors), np.append(np.log(spot), logs)
    between = np.exp(np.interp(times, anchors, logs, left=np.nan, right=np.nan)) / discounts
    return np.where(known, forwards, between), discounts


def _rates(times: np.ndarray, discounts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    rates, errors = -np.log(np.clip(discounts, *_DISCOUNTS)) / times, errors / times
    weights = 1 / (errors[None] ** 2 + (_CURVE * np.log(times[:, None] / times[None])) ** 2)
    return weights @ rates / (weights.sum(axis=1) + _UNKNOWN**-2)
