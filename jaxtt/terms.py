"""The amounts and conditions of a `TermSheet`.

They combine by `+ - * /`, `minimum` and `maximum`; by `< <= > >=`; and by `& | ~`, with brackets round each comparison.
Any number in them may be an array with one entry for each of its event's dates. In an amount a condition counts
as 1 or 0.

Examples:
    >>> from jaxtt.terms import maximum, state, worst
    >>> 1 - state("knocked_in") * maximum(1 - worst([100, 95]), 0)
    1 - knocked_in * maximum(1 - worst, 0)
"""

from .payoffs.sheets._terms import Term, maximum, minimum, state
from .payoffs.sheets._underlyings import asset, basket, best, nth_best, worst

__all__ = ["Term", "asset", "basket", "best", "maximum", "minimum", "nth_best", "state", "worst"]
