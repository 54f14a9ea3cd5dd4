"""What the planners for a model with smiles have in common."""

from typing import Any

from ..._core.arrays import AnyArray
from ...dynamics._on_smiles import TOP_LEVEL
from ...market._marginals import Laws

#: Only refusals rest on this. No finer table mends a tail of more than this probability, so only one more is tried.
_FELT_TAIL = 1e-3
_MENTIONED_TAIL = 1e-7


def table_limits(model: Any, laws: Laws, maturities: AnyArray) -> tuple[int, str]:
    """The finest level of the tables that is worth trying, and what to tell a user if that is not enough."""
    tail, where = laws.worst_tail(maturities, model._forwards(maturities))
    hint = f". {where}, and the price may depend on the tail that stands in for it" if tail > _MENTIONED_TAIL else ""
    return 1 if tail > _FELT_TAIL else TOP_LEVEL, hint
