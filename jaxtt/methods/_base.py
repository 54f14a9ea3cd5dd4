"""What every method offers to `solve`."""

import abc
import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np

from .. import _inputs as inputs
from .._solution import Statistics, Target
from ..dynamics._base import Model
from ..payoffs._base import Option

if TYPE_CHECKING:
    from ._density._driver import Search


@dataclasses.dataclass(frozen=True)
class Limits:
    """What one solve may use. A step that would pass a limit is not started.

    Attributes:
        rank: of a train.
        grid: frequencies on one axis.
        memory: bytes of working arrays, as estimated beforehand.
        work: floating-point operations in all, as estimated beforehand. The default is well under a minute on two
            CPU cores. Work is counted in place of time so that the same call always gives the same result.

    Example:
        >>> patient = jaxtt.DensityTrain(limits=jaxtt.Limits(rank=512, memory=8e9, work=1e14))
    """

    rank: int = 256
    grid: int = 1 << 20
    memory: float = 2e9
    work: float = 1e12

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not inputs.scalar(name, value) >= 1:
                raise ValueError(f"The limit {name} must be at least 1, not {value}.")

    def passed(self, **needs: float) -> str | None:
        """Names the first of `needs` that is above its limit."""
        for name, need in needs.items():
            if need > getattr(self, name):
                return f"{name} {need:.3g}, above Limits({name}={getattr(self, name):g})"
        return None


class Outcome(NamedTuple):
    """Prices and errors on the host, one for each strike."""

    price: np.ndarray
    error: np.ndarray
    statistics: Statistics
    search: "Search | None" = None


class Method(eqx.Module):
    """A way to price. Methods are immutable and hold only settings."""

    @property
    def _adaptive(self) -> bool:
        """Whether the method works to the tolerance. If the caller fixed its size, `price` returns what it gives."""
        return False

    @abc.abstractmethod
    def _solve(self, model: Model, option: Option, target: Target) -> Outcome:
        """Prices a valid, unexpired option. Both arguments hold NumPy arrays and no labels."""
