"""Levels and fixings that can be priced, but look as if they were in another unit than the spots."""

from collections.abc import Iterator

import numpy as np

from .._core.arrays import AnyArray

_FAR_OFF = 20.0  # So many times above or below a spot, a price is questioned.
_SHARES, _PERCENTAGES = (0.2, 3.0), (20.0, 300.0)  # The usual levels, as shares of a fixing and in percent.


def level_slips(name: str, levels: np.ndarray, spots: np.ndarray) -> Iterator[str]:
    """A level that is far off on purpose, so as never to be reached, is neither a usual share nor a percentage."""
    for level, spot in zip(np.ravel(levels), np.ravel(spots), strict=True):
        if _SHARES[0] <= level <= _SHARES[1] and spot > _FAR_OFF * level:
            yield f"{name} is {level:g}, but the price is {spot:g}. If it is a share of that, write {level * spot:g}."
            return
        if _PERCENTAGES[0] <= level <= _PERCENTAGES[1] and 0 < spot < min(_SHARES[1], level / _FAR_OFF):
            yield f"{name} is {level:g}, but it is set against {spot:g}. If it is a percentage, divide it by 100."
            return


def fixing_slips(fixings: AnyArray, spots: np.ndarray) -> Iterator[str]:
    if (is_far := abs(np.log(spots / fixings)) > np.log(_FAR_OFF)).any():
        asset = np.argmax(is_far)
        yield (
            f"fixings holds {fixings[asset]:g} for an asset whose spot is {spots[asset]:g}. They are the initial "
            "prices, in the unit and the order of the model's spots."
        )
