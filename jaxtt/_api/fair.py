"""The coupon or the level at which a contract has a given price."""

import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from .._core import inputs, progress
from .._core.arrays import is_traced, to_device, to_host
from .._core.pytree import replaced
from .._core.solution import ConvergenceError
from ..dynamics._base import Model
from ..methods._base import Method
from ..payoffs._contract import Contract
from .pricing import price
from .request import Request

# Only speed and refusals rest on these: the first move of a term as a share of its size, and at least; by how much a
# step may exceed the one before; the most prices before the target is bracketed; and how often a move that the
# contract refuses is halved.
_FIRST_MOVE, _LEAST_MOVE, _GROWTH, _MOST_PRICES, _HALVINGS = 0.05, 0.005, 8.0, 16, 8
_OVERSHOOT = 1.001  # A secant step goes this much further, so that it brackets a root that it does not hit.
#: The tolerance is shared in these parts between each price's error and its distance from the target.
_OWN_SHARE = 0.75


def fair(
    model: Model,
    contract: Contract,
    term: str,
    target: float,
    method: Method | None = None,
    *,
    rtol: float = 1e-4,
    atol: float | None = None,
) -> Array:
    """The value of one of the contract's terms at which its price is `target`, within the price's tolerance.

    It searches for a root from the term's present value, so it holds where the price is not linear in the term, as with
    an issuer's call. The other arguments are those of `solve`.

    Args:
        term: the name of a field, such as "coupon", "knock_in" or "strike", of the contract or of the option in it.
            If it has an entry for each date or asset, all move by the same amount, and the result has their shape.
        target: the price, in the contract's own money: 980 for 98% of a notional of 1,000.

    Raises:
        ValueError: if no value of the term that the search meets gives that price.
        ConvergenceError: if a price on the way misses its tolerance.

    Examples:
        >>> model = jaxtt.BlackScholes(spot=100, vol=0.25, rate=0.03)
        >>> note = jaxtt.Autocallable([0.5, 1], fixings=100, coupon_barrier=0.7, knock_in=0.7, issuer_call=True)
        >>> round(float(jaxtt.fair(model, note, "coupon", target=1)), 3)
        0.037
    """
    request, goal = Request.of(model, contract, method, rtol, atol, None), inputs.scalar("target", target)
    if is_traced((request.parts, goal, request.rtol, request.atol)):
        raise ValueError("fair searches on known values, so it has no derivatives and cannot run under jit or vmap.")
    if contract.shape or not np.isfinite(goal):
        raise ValueError("fair takes a contract with one price, and a finite target. Call it once for each strike.")
    start, with_term = _term(to_host(contract), term)  # type: ignore[arg-type]
    tolerance = request.target()
    allowed = float(tolerance.allowed(goal))

    @functools.cache
    def miss(move: float) -> float:
        """0 once the price is near enough."""
        progress.report(f"{term} {np.min(start) + move:.6g}")
        found = float(
            price(model, with_term(start + move), method, rtol=_OWN_SHARE * rtol, atol=_OWN_SHARE * tolerance.atol)
        )
        progress.LOG.info("fair: %s %.8g gives %.10g", term, np.min(start) + move, found)
        return 0.0 if abs(found - goal) <= (1 - _OWN_SHARE) * allowed else found - goal

    with progress.shown("fair"):
        first = max(_FIRST_MOVE * abs(start[np.isfinite(start)]).max(), _LEAST_MOVE)
        moves = _bracket(miss, first)
        if miss(moves[-1]) and miss(moves[-1]) * miss(moves[-2]) >= 0:
            nearest = min(moves, key=lambda move: abs(miss(move)))
            raise ValueError(
                f"No {term} from {np.min(start) + min(moves):.6g} to {np.min(start) + max(moves):.6g} gives a price of "
                f"{goal:g}. The nearest is {goal + miss(nearest):.6g}, at {np.min(start) + nearest:.6g}. Check that "
                f"target is in the contract's own money, or start from a {term} at which the price depends on it."
            )
        return to_device(start + _root(miss, moves, term), request.device)


def _term(contract: Contract, name: str) -> tuple[np.ndarray, Callable[[np.ndarray], Contract]]:
    """The term's present value, and the way to the contract with another."""
    inner = getattr(contract, "option", None)
    owners = dict.fromkeys(inner._parameters(), inner) if isinstance(inner, Contract) else {}
    owners |= dict.fromkeys([*contract._parameters(), *getattr(contract, "_unbounded", ())], contract)
    usable = {
        own: owner
        for own, owner in owners.items()
        if isinstance(value := getattr(owner, own), np.ndarray)
        and np.isfinite(value).any()
        and not own.endswith("dates")
    }
    if name not in usable:
        raise ValueError(f"term is {name!r}, but must be one that this contract has a value for: {', '.join(usable)}.")

    def with_term(value: np.ndarray) -> Contract:
        changed = replaced(usable[name], **{name: np.asarray(value)})
        return changed if usable[name] is contract else replaced(contract, option=changed)

    return getattr(usable[name], name), with_term


def _bracket(miss: Callable[[float], float], step: float) -> list[float]:
    """Moves by the secant method, until the last hits the target, or it lies between the last two, or none is left."""
    moves = [0.0]
    while miss(moves[-1]) and len(moves) < _MOST_PRICES:
        last = moves[-1]
        for _ in range(_HALVINGS):
            try:
                miss(last + step)
                break
            except ValueError:  # The contract refuses that value.
                step /= 2
        else:
            return moves * (1 + (len(moves) == 1))
        moves.append(last + step)
        if miss(last) * miss(moves[-1]) < 0:
            break
        change = miss(moves[-1]) - miss(last)
        step *= np.clip(-_OVERSHOOT * miss(moves[-1]) / change, -_GROWTH, _GROWTH) if change else 2
    return moves


def _root(miss: Callable[[float], float], moves: list[float], term: str) -> float:
    from scipy.optimize import brentq

    root = brentq(miss, *moves[-2:], xtol=1e-12, disp=False) if miss(moves[-1]) else moves[-1]
    if miss(root):
        raise ConvergenceError(f"The price jumps across the target as {term} moves, so no value gives it. Loosen rtol.")
    return root
