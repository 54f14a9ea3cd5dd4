"""What a pass over a leg's dates is asked, and what it finds."""

from typing import NamedTuple

from jax import Array

from ...payoffs._expansion import Resolution


class Reading(NamedTuple):
    """What one discretisation makes of a leg, discounted.

    Attributes:
        price: (prices,).
        errors: those of the last date's quadrature and round-off, (sources, prices).
        cash: the part of the prices that is paid on each date.
        checks: further sums by which two readings are compared, (prices, checks).
        ending: the part of the price that its options make.
        mass: of the paths that those are paid on.
    """

    price: Array
    errors: Array
    cash: Array
    checks: Array
    ending: Array
    mass: Array


class Options(NamedTuple):
    """The static choices of a reading.

    Attributes:
        blunt: whether it serves to check derivatives.
        padded: whether the leg may have many dates that do not count. They are then skipped. Otherwise their work is
            done and dropped, since a branch would make the loop far slower to differentiate.
    """

    prices: int
    resolution: Resolution
    is_coarse: bool
    padded: bool
