"""A solve that pauses before each step to say what is left, so that it can be set aside for a cheaper one."""

from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

Result = TypeVar("Result")


class Forecast(NamedTuple):
    """Work, as `Limits.work` counts it.

    Attributes:
        left: until the tolerance is met. If infinite, the attempt is worth making only for want of any other result.
        spent: so far.
        hopeful: whether the limits seem to allow what is left.
    """

    left: float
    spent: float = 0.0
    hopeful: bool = True


Attempt: TypeAlias = Generator[Forecast, None, Result]


def finish(attempt: Attempt[Result]) -> Result:
    while True:
        try:
            next(attempt)
        except StopIteration as end:
            return end.value
