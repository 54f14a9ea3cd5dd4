"""How a smile goes on past its last maturity, and when a price leans on that or on its wings."""

from collections.abc import Iterator

import numpy as np

from ._black import black, side_of
from ._quotes import Quotes

# Only warnings rest on these. A contract leans on extrapolation if it ends after the first multiple of the last
# maturity, or before the second of the first.
_LATE, _EARLY = 4 / 3, 0.1
# Or if a strike or a barrier is so many deviations beyond the quotes, unless the outermost of those shows that an
# option there is worth less than this share of the forward.
_FAR, _NEGLIGIBLE = 1.0, 1e-6


def checked_extrapolation(extrapolation: str) -> str:
    if not isinstance(extrapolation, str) or extrapolation not in ("flatten", "hold"):
        raise ValueError(f'extrapolation must be "flatten" or "hold", not {extrapolation!r}.')
    return extrapolation


def past_the_maturities(quoted: np.ndarray, maturity: float, extrapolation: str) -> Iterator[str]:
    if maturity > _LATE * quoted[-1]:
        other = "hold" if extrapolation == "flatten" else "flatten"
        yield (
            f"is quoted to a maturity of {quoted[-1]:.3g} years, and the contract runs far past that, so its price "
            f'rests on extrapolation="{extrapolation}". Price it with "{other}" too, to see how much that matters'
        )
    if 0 < maturity < _EARLY * quoted[0]:
        yield (
            f"is quoted from a maturity of {quoted[0]:.3g} years, and the contract ends far sooner, so its price rests "
            "on extrapolation. Add shorter quotes"
        )


def past_the_strikes(quotes: Quotes, maturity: float, levels: np.ndarray) -> Iterator[str]:
    """For a contract with `levels` at these log(K / F). The quotes of the maturities on either side count."""
    (k, vols), live = quotes.filled(), np.flatnonzero(quotes.quoted.any(axis=1))
    later = np.searchsorted(quotes.maturities[live], maturity)
    rows = live[np.clip([later - 1, later], 0, len(live) - 1)]
    k, deviations = k[rows][quotes.quoted[rows]], vols[rows][quotes.quoted[rows]] * np.sqrt(maturity)
    for side, edge, word in ((-1, np.argmin(k), "below"), (1, np.argmax(k), "above")):
        far = levels[side * (levels - k[edge]) > _FAR * deviations[np.argmin(abs(k))]]
        # A put is at most the outermost one times the ratio of their strikes, and a call at most the outermost one.
        bounds = black(k[edge], deviations[edge], side_of(k[edge]))[0] + np.minimum(far - k[edge], 0)
        if len(far := far[bounds > np.log(_NEGLIGIBLE)]):
            yield (
                f"has quotes to {np.exp(k[edge]):.0%} of the forward, and the contract has a strike or a barrier far "
                f"{word} them, at {np.exp(side * np.max(side * far)):.0%}, so its price rests on extrapolation. Add "
                "quotes there"
            )
