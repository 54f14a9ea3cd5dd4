"""The host-side planner that turns the search's settings into schemes."""

import abc
from typing import NamedTuple

from ..._core.limits import Cost
from ...dynamics._base import Model
from ...payoffs._expansion import Resolution
from ._scheme import DensityScheme
from ._softness import Softness

TOP_LEVEL = 8


class Settings(NamedTuple):
    """The search's knobs.

    Attributes:
        depth: tails of probability exp(-depth) are dropped.
        level: the train has rank 4·2^level, and is checked against one of half that. 0 is the product of marginals.
        resolution: of the payoff.
        grid: steps of refinement past the planner's first guess.
        mixture: the same for the quadrature over a clock.
        basis: the same for the frequencies from which a black box is interpolated.
        movable: whether the scheme must follow changes of every parameter.
        softness: how far the model is moved off the edges of its domain.
    """

    depth: float
    level: int
    resolution: Resolution
    grid: int = 0
    mixture: int = 0
    basis: int = 0
    movable: bool = False
    softness: Softness = Softness()


class Planner(abc.ABC):
    """Turns settings into schemes for one model and option.

    Attributes:
        first: the settings to start from.
        lowest_level: below this there is no scheme to fall back on, if the limits allow no more.
        differentiable: whether a scheme that is not `movable` has the right derivatives all the same.
    """

    first: Settings
    lowest_level: int
    differentiable: bool

    @abc.abstractmethod
    def cost(self, settings: Settings) -> Cost:
        """What `build` and one evaluation would take, known before either."""

    @abc.abstractmethod
    def build(self, settings: Settings) -> DensityScheme: ...

    @abc.abstractmethod
    def model(self) -> Model:
        """The model, on the host or on the device, as its schemes' `evaluated` takes it."""

    def lean(self, settings: Settings) -> Settings:
        """`settings` without what was added only to share kernels, for a scheme that will be called many times."""
        return settings

    def needs_ridge(self) -> bool:
        """Whether derivatives must be taken at shrunken correlations."""
        return False

    def movable(self, settings: Settings) -> Settings:
        """Settings from which to search for a plan."""
        return settings._replace(movable=True)

    def trial(self, scheme: DensityScheme, settings: Settings) -> DensityScheme:
        """The scheme by whose error the search judges `scheme`."""
        return scheme


def rank_at(level: int) -> int:
    return 4 << level
