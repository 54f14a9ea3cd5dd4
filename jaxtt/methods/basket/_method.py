"""The method itself, and its planner."""

import functools
import math
from typing import Any, ClassVar

import numpy as np

from ..._core.arrays import first_rung
from ..._core.batches import block, is_accelerated
from ..._core.conditions import Refusal
from ..._core.limits import Cost
from ...dynamics._base import Model
from ...dynamics._laws import Mixture
from ...payoffs._contract import Contract
from ...payoffs._expansion import Resolution
from .._base import EXPONENTIAL, Problem, Purpose
from .._common._method import Adaptive
from .._common._mixtures import mixture_at
from .._common._planner import Planner, Settings
from .._common._tally import Source
from . import _sparse as sparse
from ._frame import curvature_of, frame_of
from ._kernel import LIVE_STEPS
from ._scheme import LARGEST_CURVATURE, BasketScheme, lacks_sum

# Only speed rests on these.
_ANOTHER_STEP = 1e-8  # Below this accuracy, Newton's method starts with one step more than the fewest.
#: In one chunk: the most points times assets; and the points for two assets, which double with each further one.
_NUMBERS, _POINTS_OF_PAIR = 1 << 15, 256
#: The error is first taken to be a·κ^b·(c·κ)^(order/2) of the price, at a curvature κ. These fit real stocks.
_FIRST_ERROR = 1e-4, 1.45, 0.41
_RULE_COPIES = 4  # Of its nodes, while a rule is made.


class BasketQuadrature(Adaptive):
    """Baskets and spreads: exact along the direction in which the sum moves most, and a sparse grid in the others.

    After Choi (2018). It takes any model that is a mixture of normal laws, with correlations of full rank. The grid
    grows until the error is within the tolerance. The arguments are those of `DensityTrain`, but nothing is random.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=[100, 100, 100, 100], vol=0.4, corr=0.5)
        >>> round(float(jaxtt.price(model, jaxtt.BasketCall(100, 5, weights=0.25), jaxtt.BasketQuadrature())), 2)
        28.01
    """

    _set_up: ClassVar[float] = 1e7
    _weights: ClassVar[dict[Purpose, float]] = {Purpose.PLANS: 30.0}
    _has_rigid_plans: ClassVar[bool] = True

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if model.assets == 1:
            return "one asset is no basket"
        return lacks_sum(contract) or model.lacks("mixture")

    def _planner(self, problem: Problem, first: Settings, accuracy: float) -> Planner:
        return _BasketPlanner(problem.model, problem.contract, first, accuracy)


class _BasketPlanner(Planner):
    """Its levels are those of the sparse rule."""

    lowest_level = 0
    differentiable = True
    names: ClassVar[dict[Source, str]] = {
        Source.RANK: "the sparse grid",
        Source.QUADRATURE: "the search for where the basket meets the strike",
    }

    def __init__(self, model: Model, option: Any, first: Settings, accuracy: float) -> None:
        self._model, self._option = model, option
        self._mixture = functools.cache(functools.partial(mixture_at, model, option.maturity, first.regularisation))
        self._frames = functools.cache(self._frames)  # type: ignore[method-assign]
        self._ladder = sparse.ladder(model.assets - 1)
        self.top_level = len(self._ladder) - 1
        shares = self._mixture(first.tail_exponent, 0).weight.sum(axis=1)
        curvatures = np.minimum(self._frames(first.tail_exponent, 0)[1], LARGEST_CURVATURE)
        if shares @ (curvatures == LARGEST_CURVATURE) > accuracy:
            raise Refusal(
                "No one direction carries enough of this basket's risk for BasketQuadrature. "
                "Leave method out, and the default takes another."
            )
        (a, b, c), orders = _FIRST_ERROR, np.array([rung.order for rung in self._ladder])
        errors = shares @ (a * curvatures[:, None] ** b * np.minimum(c * curvatures[:, None], 1) ** (orders[None] / 2))
        level = min(int(np.sum(errors > accuracy)), self.top_level)
        self._chunk = min(self._points_in(_NUMBERS), _POINTS_OF_PAIR << model.assets - 2)
        # A chunk costs the same however much of it is used.
        level = sum(rung.points <= self._padded(level) for rung in self._ladder) - 1
        self.first = first._replace(level=level, resolution=Resolution(LIVE_STEPS + (accuracy < _ANOTHER_STEP)))

    def _frames(self, tail_exponent: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """One for each group, from the mean of its members; and their curvatures."""
        mixture: Mixture = self._mixture(tail_exponent, steps)
        shares = (mixture.weight + 1e-200) / (mixture.weight + 1e-200).sum(axis=1, keepdims=True)
        variance, growth = (
            np.sum(shares[:, :, None] * each, axis=1)
            for each in (mixture.scale**2, np.exp(mixture.mean + mixture.scale**2 / 2))
        )
        forwards, scale = (
            (self._option._sum(self._model.assets)[0] * self._model.spot)[None] * growth,
            np.sqrt(variance),
        )
        roots = np.stack(list(map(frame_of, mixture.corr, scale, forwards)))
        return roots, curvature_of(forwards, scale[:, :, None] * roots)

    def _points_in(self, numbers: int) -> int:
        return 1 << max(numbers // self._model.assets, 1).bit_length() - 1

    def _at_once(self, level: int) -> int:
        """An accelerator takes many chunks at once. That changes neither the rule, nor the work that is charged."""
        if not is_accelerated():
            return self._chunk
        most = self._points_in(block(_NUMBERS) // self._option._padded().strike.size)
        return max(min(first_rung(self._padded(level), self._chunk, 2), most), self._chunk)

    def _padded(self, level: int) -> int:
        return self._chunk * math.ceil(self._ladder[level].points / self._chunk)

    def cost(self, settings: Settings) -> Cost:
        assets, laws = self._model.assets, self._mixture(settings.tail_exponent, settings.mixture).weight.size
        points = self._ladder[settings.level].points
        padded, strikes = self._padded(settings.level), self._option._padded().strike.size
        work = laws * padded * assets * (4 * assets + EXPONENTIAL * (1 + strikes * (settings.resolution.nodes + 2)) / 4)
        memory = 8.0 * (_RULE_COPIES * padded * (assets + 2 * sparse.SUPPORTS) + laws * assets**2)
        return Cost(0, 0, memory, work, int(laws * points), int(laws * points))

    def build(self, settings: Settings) -> BasketScheme:
        shape = self._model.assets - 1, settings.level, self._at_once(settings.level)
        return BasketScheme(
            resolution=settings.resolution,
            roots=self._frames(settings.tail_exponent, settings.mixture)[0],
            rule=sparse.rule(*shape),
            spread=sparse.spread(*shape),
            tail_exponent=np.float64(settings.tail_exponent),
            regularisation=settings.regularisation,
            size=self._mixture(settings.tail_exponent, settings.mixture).weight.size,
        )

    def evaluate(self, scheme: BasketScheme, settings: Settings, contract: Any) -> tuple[np.ndarray, np.ndarray]:
        # Each strike costs as much as the first, so the ladder is padded no more than need be.
        with np.errstate(all="ignore"):
            return scheme.itemised(self._model, self._option._padded())
