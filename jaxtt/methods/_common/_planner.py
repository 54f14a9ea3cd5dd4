"""The host-side planner that turns the search's settings into schemes."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._core.limits import Cost
from ..._core.plan import DerivativeRequest
from ...payoffs._expansion import Resolution
from ...payoffs._option import Option
from .._base import Problem
from ._regularisation import Regularisation
from ._scheme import ItemisedScheme
from ._tally import Source

TOP_LEVEL = 8
_QUADRATURE_MARGIN = 6  # Only speed rests on this: the payoff's quadrature first aims this much deeper than needed.


class Settings(NamedTuple):
    """The search's knobs.

    Attributes:
        tail_exponent: tails of probability exp(-tail_exponent) are dropped.
        level: steps of the train's rank. At 0 there is no cross.
        resolution: of the payoff.
        grid: steps of refinement past the planner's first guess.
        mixture: the same for the quadrature over a clock.
        basis: the same for the frequencies from which a black box is interpolated.
        tables: the same for a model's smiles.
        monitoring: the same for the dates that stand for those of a barrier. None keeps the true ones.
        single: whether large arrays may be held in single precision.
        differentiated: whether the scheme serves for derivatives alone.
        movable: whether the scheme must follow changes of every parameter.
        regularisation: how far the model is moved off the edges of its domain.
    """

    tail_exponent: float
    level: int
    resolution: Resolution
    grid: int = 0
    mixture: int = 0
    basis: int = 0
    tables: int = 0
    monitoring: int | None = 0
    single: bool = False
    differentiated: bool = False
    movable: bool = False
    regularisation: Regularisation = Regularisation()


class Planner(abc.ABC):
    """Turns settings into schemes for one model and contract.

    Attributes:
        first: the settings to start from.
        lowest_level: below this there is no scheme to fall back on, if the limits allow no more.
        top_level: above this there is none either.
        top_tables: the most steps of `tables`.
        hint: what a refusal should add if they are too few.
        names: for sources of error that mean something else here than in a train.
        differentiable: whether a scheme that is not `movable` has the right derivatives all the same.
    """

    first: Settings
    lowest_level: int
    top_level: int = TOP_LEVEL
    top_tables: int = 0
    hint: str = ""
    names: ClassVar[dict[Source, str]] = {}
    differentiable: bool

    @abc.abstractmethod
    def cost(self, settings: Settings) -> Cost:
        """What `build` and one evaluation would take, known before either."""

    @abc.abstractmethod
    def build(self, settings: Settings) -> ItemisedScheme: ...

    @abc.abstractmethod
    def evaluate(self, scheme: Any, settings: Settings, contract: Any) -> tuple[np.ndarray, np.ndarray]:
        """The scheme's prices and their errors by source, on the host, as the search is to judge them."""

    def optimism(self) -> float:
        """By how many times the `first` settings' work usually falls short of the last's."""
        return 1.0

    def remembered(self, settings: Settings) -> float:
        """The bytes that a gradient keeps for its way back, beyond those of `cost`."""
        return 0.0

    def for_derivatives(self, settings: Settings, asked: DerivativeRequest) -> list[Settings]:
        """Where derivatives should start if the limits allow, best first, when a price's `settings` will not do."""
        return []

    def second_choice(self) -> Callable[[Problem, Settings, float], "Planner"] | None:
        """Makes a planner that goes another way, for what this one's schemes cannot settle."""
        return None

    def free_gammas(self) -> bool:
        """Whether its schemes' gammas come with a gradient."""
        return False

    def lean(self, settings: Settings) -> Settings:
        """`settings` without what was added only to share kernels, for a scheme that will be called many times."""
        return settings

    def with_true_dates(self, settings: Settings) -> Settings:
        """`settings` in which no dates stand for others, as derivatives in the dates themselves need."""
        return settings

    def steepest(self, source: Source) -> float:
        """The highest power of the grid's size with which this source's error can fall."""
        return math.inf

    def refines_grid_first(self, settings: Settings) -> bool:
        """Whether a derivative that misses most likely needs a finer grid, and nothing else."""
        return False

    def is_same(self, one: Settings, two: Settings) -> bool:
        """Whether two settings differ in nothing that would make a derivative more accurate."""
        return False

    def solves_each(self, work: float, scenarios: int) -> bool:
        """As `Schemes._solves_each`, where one solve takes this much `work`."""
        return False

    def needs_ridge(self) -> bool:
        """Whether derivatives must be taken at shrunken correlations."""
        return False

    def movable(self, settings: Settings) -> Settings:
        """Settings from which to search for a plan."""
        return settings._replace(movable=True)


def rank_at(level: int) -> int:
    """Of a train on one date, which is checked against one of half that."""
    return 4 << level


def first_resolution(option: Option, assets: int, accuracy: float) -> Resolution:
    return option.first_resolution(assets, _QUADRATURE_MARGIN - math.log(accuracy))
