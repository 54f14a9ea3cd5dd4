"""What values at later times need of the methods: a grid that holds them, and paths to read them on."""

from .._core.conditions import Refusal
from .._core.parts import is_users
from ..dynamics._base import Model
from ..payoffs._contract import Contract
from ..payoffs._settled import Settled
from .induction import Induction, OnPaths, PathValuer, is_shifted_by_spots, lacks_values, values_at
from .sampling import SCRAMBLES, MarketPaths

__all__ = [
    "SCRAMBLES",
    "MarketPaths",
    "OnPaths",
    "PathValuer",
    "is_shifted_by_spots",
    "require_paths",
    "require_values",
    "values_at",
]


def require_values(model: Model, contract: Contract) -> None:
    if isinstance(contract, Settled):
        return
    if lack := Induction().refusal(model, contract) or lacks_values(model, contract):
        raise Refusal(
            f"This {type(contract).__name__} has no value function under {type(model).__name__}: {lack}. "
            "jaxtt.stress prices it in any one scenario."
        )


def require_paths(model: Model) -> None:
    own = model._before_cash()
    if not own.offers("paths") and (lack := own.lacks("sampler") or own.lacks("independent_increments")):
        raise Refusal(f"Exposure is taken on the model's paths, but {lack}, and no `paths`.")
    if own._variance is not None and is_users(type(own), "paths"):
        raise Refusal(
            f"Exposure needs the variance on each path, which the `paths` of {type(own).__name__} do not give."
        )
