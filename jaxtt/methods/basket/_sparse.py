"""Sparse Gauss–Hermite rules (Smolyak, 1963) for normals in falling order of importance.

An index gives each normal an order l, and stands for the product of rules with 2l + 1 nodes. Its surplus is what it
adds to the indices below it. A rule sums the surpluses of all indices whose cost, Σ l·(the normal's own), is within
a budget. Those of its outermost shell estimate what lies beyond.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray

# The error estimate rests on these. Normal number i costs this unit times 1 + slope·log i, rounded.
_UNIT, _SLOPE = 5, 0.6
_SHELL_OF_DEAREST, _SHELL_OF_BUDGET = 0.6, 0.3  # A shell is at least as thick as these shares.
_FEWEST_POINTS = 200  # With fewer, a shell has so few indices that it often vanishes by chance.
SUPPORTS = 4  # Surpluses over one, two, three and more normals are summed apart, since their signs differ.
# Only speed and memory rest on these: how many times the points grow from level to level, the highest order of one
# normal, and the most points times normals past the first level.
_GROWTH, _TOP_ORDER, _MOST_NUMBERS = 1.8, 40, 1 << 24


class Rung(NamedTuple):
    """A level's budget, the same in orders of a normal of average cost, and its number of points."""

    budget: int
    order: float
    points: float


class SparseRule(NamedTuple):
    """Each field has a leading axis over chunks of points.

    Attributes:
        nodes: (chunks, normals, points).
        active: where a normal's order is above 0.
        weights: (chunks, 1 + 2·SUPPORTS, points), of the rule, of its outermost shell and of the shell before.
    """

    nodes: AnyArray
    active: AnyArray
    weights: AnyArray

    def coarsened(self) -> "SparseRule":
        """Without its outermost shell."""
        inner = self.weights[:, :1] - self.weights[:, 1 : 1 + SUPPORTS].sum(axis=1, keepdims=True)
        return self._replace(weights=inner + 0 * self.weights)


def _costs(normals: int) -> np.ndarray:
    return np.rint(_UNIT * (1 + _SLOPE * np.log(1 + np.arange(normals)))).astype(int)


@functools.cache
def ladder(normals: int) -> list[Rung]:
    """The first level has every pair of normals."""
    costs = _costs(normals)
    counts = np.zeros(_UNIT * _TOP_ORDER + 1)
    counts[0] = 1
    for cost in costs:
        own = np.zeros_like(counts)
        own[::cost] = 1 + 2 * np.arange(len(own[::cost]))
        counts = np.convolve(counts, own)[: len(counts)]
    points = np.cumsum(counts)
    first = max(2 * int(costs[-1]), 4 * _UNIT, int(np.argmax(points >= _FEWEST_POINTS)))
    budgets = [first]
    for budget in range(first, len(points)):
        if _GROWTH * points[budgets[-1]] <= points[budget] <= _MOST_NUMBERS / normals:
            budgets.append(budget)
    return [Rung(budget, budget / float(costs.mean()), float(points[budget])) for budget in budgets]


def _indices(costs: np.ndarray, budget: int) -> np.ndarray:
    indices, spent = np.zeros((1, len(costs)), np.int8), np.zeros(1, int)
    for normal, cost in reversed(list(enumerate(costs))):
        counts = 1 + (budget - spent) // cost
        indices, orders = np.repeat(indices, counts, axis=0), _counting(counts)
        indices[:, normal], spent = orders, np.repeat(spent, counts) + cost * orders
    return indices


def _counting(counts: np.ndarray) -> np.ndarray:
    """0, 1, ..., count − 1 for each of the `counts` in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _coefficients(indices: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """How often each index's product rule counts in the sum of the surpluses that are `chosen`, (indices, sums)."""
    places = {index.tobytes(): place for place, index in enumerate(indices)}
    coefficients = chosen.astype(float)
    for normal, unit in enumerate(np.eye(indices.shape[1], dtype=indices.dtype)):
        above = np.flatnonzero(indices[:, normal])
        coefficients[[places[index.tobytes()] for index in indices[above] - unit]] -= coefficients[above]
    return coefficients


@functools.cache
def _gauss_hermite() -> np.ndarray:
    """Nodes and weights, (2, orders, nodes)."""
    table = np.zeros((2, _TOP_ORDER + 1, 2 * _TOP_ORDER + 1))
    for order in range(_TOP_ORDER + 1):
        nodes, weights = np.polynomial.hermite_e.hermegauss(2 * order + 1)
        table[:, order, : len(nodes)] = nodes, weights / weights.sum()
    return table


@functools.lru_cache(maxsize=6)
def rule(normals: int, level: int, chunk: int) -> SparseRule:
    costs, budget = _costs(normals), ladder(normals)[level].budget
    indices = _indices(costs, budget)
    support = np.minimum(np.count_nonzero(indices, axis=1), SUPPORTS)
    shell = (budget - indices @ costs) // math.ceil(max(_SHELL_OF_DEAREST * costs[-1], _SHELL_OF_BUDGET * budget))
    sums = [shell >= 0, *((shell == each) & (support == count + 1) for each in (0, 1) for count in range(SUPPORTS))]
    coefficients = _coefficients(indices, np.stack(sums, axis=1))

    counts = np.prod(2 * indices.astype(int) + 1, axis=1)
    owners, digits = np.repeat(np.arange(len(indices)), counts), _counting(counts)
    size, (table, masses) = -(-len(owners) // chunk) * chunk, _gauss_hermite()
    nodes, active, mass = np.zeros((normals, size)), np.zeros((normals, size), bool), np.ones(len(owners))
    for normal in range(normals):
        points = np.flatnonzero(indices[owners, normal])
        orders = indices[owners[points], normal].astype(int)
        digits[points], digit = np.divmod(digits[points], 2 * orders + 1)
        nodes[normal, points], active[normal, points] = table[orders, digit], True
        mass[points] *= masses[orders, digit]
    weights = np.pad(coefficients[owners].T * mass[None], ((0, 0), (0, size - len(owners))))
    return SparseRule(*(each.reshape(len(each), -1, chunk).swapaxes(0, 1).copy() for each in (nodes, active, weights)))


@functools.cache
def spread(normals: int, level: int, chunk: int) -> np.float64:
    """The sum of a rule's absolute weights, which multiplies round-off."""
    return abs(rule(normals, level, chunk).weights[:, 0]).sum()
