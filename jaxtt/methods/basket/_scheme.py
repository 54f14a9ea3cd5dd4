"""A frozen frame and rule, which price a basket at any parameters."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._core.arrays import EPSILON, AnyArray, held, is_traced, namespace
from ..._core.batches import by_chunks, joined
from ..._core.frames import followed
from ..._core.loops import unless
from ..._core.statistics import Statistics
from ...dynamics._base import Model
from ...payoffs._contract import Contract
from .._common._mixtures import COARSE_TAIL_CUT, coarsened_size, with_mixture_errors
from .._common._regularisation import Regularisation
from .._common._scheme import ItemisedScheme
from .._common._tally import ROUND_OFF_UNITS, Source, Tally
from ._frame import curvature_of
from ._kernel import LIVE_STEPS, Legs, sums
from ._sparse import SUPPORTS, SparseRule

# The error estimate rests on these.
#: What lies past a shell is taken to be what it holds, times this over the normals, within these bounds. With more
#: normals it holds more indices, and so says more.
_SAFETY, _SAFETIES = 12, (0.7, 2)
_SLOW, _MOST_CAUTION = 0.1, 1e4  # It is up to so much more, if the shell holds over this share of the one before.
#: It may vanish by chance, so the one before counts too, by this times the curvature over the number of normals.
_PER_CURVATURE = 0.4
#: A rule is trusted up to this curvature, and where its two outer shells hold less than this share of its value.
LARGEST_CURVATURE, _RESOLVED = 3.0, 0.1


class BasketScheme(ItemisedScheme):
    """The `resolution` counts Newton's steps.

    Attributes:
        roots: a frame's, for each group of the model's mixture.
        spread: the rule's.
        size: of the mixture.
    """

    roots: AnyArray
    rule: SparseRule
    spread: AnyArray
    tail_exponent: AnyArray
    regularisation: Regularisation
    size: int = eqx.field(static=True)

    def refusal(self, model: Model, contract: Contract) -> str | None:
        return lacks_sum(contract)

    def itemised(self, model: Model, option: Any) -> tuple[AnyArray, AnyArray]:
        mixture = self.regularisation.mixture(model, option.maturity, self.size, self.tail_exponent)
        xp, (weights, sign) = namespace(model.spot, option.strike), option._sum(model.assets)
        scale = self.regularisation.floored(mixture.scale)
        forwards = (weights * model.spot)[None, None] * xp.exp(mixture.mean + scale**2 / 2)
        loadings = scale[:, :, :, None] * followed(self.roots, mixture.corr)[:, None]
        legs = Legs(forwards.reshape(-1, model.assets), loadings.reshape(-1, model.assets, model.assets))

        # The side that is out of the money is integrated, so that a small price keeps its digits.
        parity = legs.forwards.sum(axis=1)[:, None] - option.strikes[None]
        sides, weight = xp.where(parity < 0, -1.0, 1.0), mixture.weight.reshape(-1, 1)
        found, unsettled = self._sums(self.rule, legs, option.strikes, sides)
        members = weight * (found[:, :, 0] + (sides == sign) * sign * parity)
        tally = Tally(members.sum(axis=0), np.zeros((len(Source), option.strike.size)))
        discount = model.discount(option.maturity)

        # No error is differentiated.
        model, option, mixture, members, weight, legs = held((model, option, mixture, members, weight, legs))
        forward = model.forward(option.maturity)
        bound, sizes = option.bound(forward), abs(legs.forwards).sum(axis=1)[:, None] + abs(option.strikes)[None]
        for source, errors in (
            (Source.RANK, self._beyond(held(found), legs, option.strikes, sides)),
            (Source.QUADRATURE, held(unsettled)),
            (Source.ROUND_OFF, ROUND_OFF_UNITS * EPSILON * self.spread * sizes),
        ):
            tally = tally.plus(source, xp.sum(weight * errors, axis=0))
        if self.size > 1:
            members = members.reshape(*mixture.weight.shape, -1)
            tally = with_mixture_errors(tally, mixture, members, forward / model.spot, bound)
            tally = tally.plus(Source.TAILS, xp.exp(-self.tail_exponent) * bound)
        return tally.discounted(discount, positive=True)

    def _sums(self, rule: SparseRule, legs: Legs, strikes: AnyArray, sides: AnyArray) -> list:
        def one(chunk: SparseRule) -> tuple[Array, Array]:
            return sums(legs, strikes, sides, chunk, np.int64(self.resolution.nodes))

        chunks = by_chunks(jax.checkpoint(one) if is_traced(rule) else one, rule, 1)
        return [each.sum(axis=0) for each in joined(chunks)]

    def _beyond(self, found: AnyArray, legs: Legs, strikes: AnyArray, sides: AnyArray) -> AnyArray:
        """The error of each law's rule, (laws, strikes), from its sums."""
        xp, value, curvature = namespace(found), found[:, :, 0], curvature_of(*legs)[:, None]
        outer, inner = (abs(each).sum(axis=2) for each in xp.split(found[:, :, 1:], [SUPPORTS], axis=2))
        normals, noise = self.rule.nodes.shape[1], ROUND_OFF_UNITS * EPSILON * self.spread * abs(value) + 1e-300
        safety = min(max(_SAFETY / normals, _SAFETIES[0]), _SAFETIES[1])
        caution = safety * xp.clip(outer / (_SLOW * (inner + noise)), 1, _MOST_CAUTION)
        error = xp.maximum(caution * outer, xp.minimum(_PER_CURVATURE * curvature / normals, 1) * inner)
        rises = xp.all(legs.forwards * legs.loadings[:, :, 0] >= 0, axis=1)[:, None]
        trusted = rises & (curvature < LARGEST_CURVATURE) & (outer + inner < _RESOLVED * value)

        def bounded() -> AnyArray:
            """No option is worth more than it would be if all legs moved as one."""
            scale = xp.sqrt(xp.sum(legs.loadings**2, axis=2)) * xp.sign(legs.forwards)
            as_one = legs._replace(loadings=scale[:, :, None] * np.eye(scale.shape[1])[None, :1])
            nodes, active, weights = (each[:1] for each in self.rule)
            even = SparseRule(nodes, active, 0 * weights + 1 / weights.shape[2])
            most, unsettled = self._sums(even, as_one, strikes, sides)
            return xp.where(trusted, error, abs(value) + most[:, :, 0] + unsettled)

        return unless(xp.all(trusted), error, bounded)

    def coarsened(self) -> "BasketScheme":
        return dataclasses.replace(
            self,
            rule=self.rule.coarsened(),
            tail_exponent=self.tail_exponent - COARSE_TAIL_CUT,
            regularisation=self.regularisation.coarsened(),
            size=coarsened_size(self.size, len(self.roots)),
            resolution=self.resolution._replace(nodes=max(self.resolution.nodes - 1, LIVE_STEPS)),
        )

    def statistics(self, model: Model, contract: Contract) -> Statistics:
        return Statistics("", terms=self.size * math.prod(self.rule.weights.shape[::2]))


def lacks_sum(contract: Contract) -> str | None:
    return contract.lacks("_sum") and "it is for calls and puts on a weighted sum, on one date"
