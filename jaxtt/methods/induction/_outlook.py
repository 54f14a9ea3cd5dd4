"""What the planner knows of a law on the host: its tails and its bandwidth, at any share of the time."""

import abc
import math
import statistics
from typing import Any

import numpy as np

from ..._core.arrays import AnyArray, to_host
from ..._core.conditions import Refusal
from ..._core.kernels import fetch
from ...dynamics._base import Model
from .._common._factors import regular
from .._common._series import Box
from .._common._survey import Survey
from ._steps import Normal, is_linear

# Only speed rests on these: the scheme measures the error of whatever is guessed here.
_RIDGE_POWER = 0.1  # Correlation stretches φ by the power of what it leaves of an asset's variance.
_TWINS = 1e-3  # Below that share, the ridge of φ is as good as endless, and stretches it in full.
_LARGEST_EXPONENT = 700.0


class Outlook(abc.ABC):
    """Attributes:
    probe: of the standard units, or None for a normal law.
    """

    probe: AnyArray
    drift: np.ndarray
    scale: np.ndarray
    corr: np.ndarray

    @abc.abstractmethod
    def box(self, tail_exponent: float, grows: bool, share: float) -> Box:
        """As `Survey.box`."""

    @abc.abstractmethod
    def bandwidth(self, accuracy: float, share: float) -> np.ndarray:
        """For each asset, the frequency past which a step of this `share` adds less than `accuracy` to a chance."""


def outlook(
    model: Model, times: np.ndarray, horizon: np.ndarray, tail_exponent: float, grows: bool, store: dict
) -> Outlook:
    if (
        model.offers("independent_increments")
        and model.offers("mixture")
        and model.mixture_size(float(horizon), tail_exponent) == 1
    ):
        return NormalOutlook(Normal.of(model, horizon))
    if float(horizon) not in store:
        store[float(horizon)] = Survey(model, horizon, grows)
    survey: Survey = store[float(horizon)]
    if not model.offers("independent_increments") and not fetch(is_linear(survey.model, times, survey.scale)):
        raise Refusal(
            f"The exponent of {type(model).__name__} is not proportional to time, so its increments are not "
            "independent and its law on each date says too little of its paths. Write it as maturity times a function "
            "of u, with no logarithm of φ itself, or give the model `paths` and sample them."
        )
    return _Surveyed(survey, model, horizon)


class NormalOutlook(Outlook):
    probe = None

    #: Whether the log prices are linear in the normals, so that any other frame of those would do.
    is_linear = True

    def __init__(self, law: Any) -> None:
        law = to_host(law)
        self.law: Normal = law
        self.drift, self.scale, self.corr = law.drift, law.scale, regular(law.corr)
        own = 1 / np.linalg.inv(self.corr).diagonal()
        self._stretch = own**-_RIDGE_POWER * np.maximum(_TWINS / own, 1) ** (0.5 - _RIDGE_POWER)

    def box(self, tail_exponent: float, grows: bool, share: float) -> Box:
        def reach(tail_exponents: np.ndarray) -> np.ndarray:
            quantile = statistics.NormalDist(0, share**0.5).inv_cdf
            return -np.array([quantile(math.exp(-min(each, _LARGEST_EXPONENT))) for each in tail_exponents])

        tail_exponents = np.full(len(self.scale), tail_exponent)
        high = reach(tail_exponents) + grows * share * self.scale
        return Box(-reach(tail_exponents + grows * np.maximum(self.scale * high + share * self.drift, 0)), high)

    def bandwidth(self, accuracy: float, share: float) -> np.ndarray:
        squared = -2 * math.log(accuracy)
        return self._stretch * math.sqrt((squared - math.log(squared)) / share)


class _Surveyed(Outlook):
    def __init__(self, survey: Survey, model: Model, horizon: np.ndarray) -> None:
        self._survey, self.probe, self.scale, self.corr = survey, survey.probe, survey.scale, survey.corr
        self.drift = survey.mean - survey.growth

    def box(self, tail_exponent: float, grows: bool, share: float) -> Box:
        return self._survey.box(tail_exponent, grows, share)

    def bandwidth(self, accuracy: float, share: float) -> np.ndarray:
        return self._survey.bandwidth(accuracy, 1, share=share)
