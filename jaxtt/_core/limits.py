"""What a solve may use, and what a step of it would take."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from . import inputs
from .arrays import ambient_devices
from .batches import is_accelerated, speed_up

_OF_DEVICE = 0.2  # Only memory rests on this. A batch may be padded to four times its calls.


@dataclasses.dataclass(frozen=True)
class Limits:
    """What one solve may use. A step that would pass a limit is not started.

    These defaults are a CPU's. On an accelerator, a method that is given no limits allows itself more memory and work.

    Attributes:
        rank: of a train.
        grid: frequencies on one axis.
        memory: bytes of working arrays, as estimated beforehand.
        work: floating-point operations in all, as estimated beforehand. The default is well under a minute on two
            CPU cores. Work is counted in place of time so that the same call always gives the same result.

    Examples:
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


def device_memory(devices: Sequence[Any]) -> float:
    """The bytes that solves may work in. JAX does not say how many a CPU has."""
    sizes = [(each.memory_stats() or {}).get("bytes_limit", 0) for each in devices]
    return _OF_DEVICE * sum(sizes) if all(sizes) else Limits().memory


def usual_limits() -> Limits:
    """For a caller who has set none. An accelerator does more work in the same time, and may have more memory."""
    if not is_accelerated():
        return Limits()
    memory = max(device_memory((ambient_devices() or jax.local_devices())[:1]), Limits().memory)
    return Limits(memory=memory, work=speed_up() * Limits().work)


class Cost(NamedTuple):
    """What one step would take, known before it starts. `Limits` and `Statistics` describe the fields."""

    rank: int
    grid: int
    memory: float
    work: float
    evaluations: int
    terms: int

    def passes(self, limits: Limits, spent: float) -> str | None:
        """Names a limit that the step would pass, after `spent` work."""
        return limits.passed(rank=self.rank, grid=self.grid, memory=self.memory, work=spent + self.work)
