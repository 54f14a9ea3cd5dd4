"""Prices and derivatives from a frozen scheme, each checked against its tolerance."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core.arrays import AnyArray, held, namespace
from .._core.conditions import all_hold
from .._core.derivatives import SPOT, Levels, Tensors, differentiate, subsets, with_curvature
from .._core.kernels import kernel
from .._core.parts import fingerprinted
from .._core.plan import DerivativeRequest, Estimate, Pricer, Scheme
from .._core.threads import concurrently
from ..dynamics._base import Model
from ..market._curve import aged
from ..payoffs._contract import Contract
from .buckets import as_fields, beside_totals, totals
from .tolerance import UNBOUNDED, allowed_by_field, largest_by_field, target_of, to_entries

Parts = tuple[Model, Contract]
_GRADIENT = 3.0  # A gradient takes about this many prices' work. Only the limit on work rests on it.


class Wanted(NamedTuple):
    """The tensors that a call needs.

    Attributes:
        levels: those by which JAX differentiates the call.
        greeks: the places of the leaves in which the call itself returns first derivatives, beside the gammas.
        is_lenient: whether the fields of smiles and curves have a book's looser tolerance among those.
    """

    levels: Levels = ()
    greeks: tuple[int, ...] = ()
    is_lenient: bool = False

    @property
    def derivatives(self) -> tuple[Levels, ...]:
        """The levels of each tensor after the prices."""
        base: list[Levels] = [(), (self.greeks,), ((SPOT,), (SPOT,))] if self.greeks else [()]
        return tuple(subsets(self.levels, base)[1:])

    @property
    def only_spots(self) -> bool:
        return not self.greeks and all(level == (SPOT,) for level in self.levels)

    @property
    def order(self) -> int:
        return len(self.derivatives[-1])

    def is_near(self, for_spots: bool) -> bool:
        """Whether to take all of them from `Scheme.near`. Unless that pays `for_spots`, those alone do without."""
        if self.only_spots:
            return for_spots and len(self.levels) in (1, 2)
        return len(self.levels) + bool(self.greeks) == 1

    def aged(self, parts: Parts) -> Parts:
        """For the Greeks, with curves and dividends as much later as the contract's dates, so that theta moves all."""
        model, contract = parts
        if not self.greeks or isinstance(time := getattr(contract, contract._times[0]), np.ndarray):
            return parts
        time = time.reshape(-1)[0]
        return aged(model, time - held(time)), contract

    def asked(self, parts: Parts, gammas: bool = True) -> DerivativeRequest:
        """Without the `gammas` of the Greeks, once those are known."""
        effort = self.effort(parts) if gammas else _GRADIENT
        paths = [path for path, _ in jax.tree.leaves_with_path(parts)]
        names = [getattr(paths[place][1], "name", "") for level in self.levels for place in level]
        free_effort = _GRADIENT if self.is_near(for_spots=True) else effort
        moves_dates = any(name.endswith("dates") for name in names)
        return DerivativeRequest(effort, free_effort, self.only_spots, self.order if gammas else 1, moves_dates)

    def effort(self, parts: Parts) -> float:
        """About how many prices' work they take. Each level past the first is one pass for each of its numbers."""
        leaves = jax.tree.leaves(parts)
        return _GRADIENT * math.prod(sum(leaves[place].size for place in level) for level in self.derivatives[-1][1:])


def _alive_or_expired(scheme: Pricer, model: Model, option: Contract) -> Estimate:
    alive = option.observed.max() > 0
    value, error = scheme(model, option._unexpired())
    return Estimate(jnp.where(alive, value, option._intrinsic(model)), jnp.where(alive, error, 0.0))


def estimate(scheme: Scheme, model: Model, option: Contract) -> Estimate:
    """Prices and errors at any parameters. Invalid ones, which cannot raise here, have infinite error."""
    value, error = _alive_or_expired(scheme, model, option)
    model, option = stop_gradient((model, option))
    valid = all_hold([*model.conditions(), *option.conditions()]) & jnp.isfinite(value) & ~jnp.isnan(error)
    return Estimate(value, stop_gradient(jnp.where(valid, error, jnp.inf)))


def for_kernels(scheme: Scheme, parts: Parts) -> Scheme:
    """`scheme` with a fingerprint, if a user wrote it."""
    return fingerprinted(scheme, {"__call__": lambda scheme, parts: scheme(*parts)}, parts)


class Accuracy(NamedTuple):
    """The error of each price, and what its tolerance allows, (prices,)."""

    error: Array
    allowed: Array

    def holds(self) -> Array:
        return self.error <= self.allowed


def _tensors(wanted: Wanted, prices: Callable[[Parts], Estimate], parts: Parts) -> Tensors:
    leaves, structure = jax.tree.flatten(parts)
    prices = jax.jit(prices, inline=True)  # JAX differentiates a finished trace faster than the Python that made it.

    def function(moved: list) -> Tensors:
        price, error = prices(wanted.aged(jax.tree.unflatten(structure, moved)))
        return [price], error

    base = functools.partial(with_curvature, function, wanted.greeks, SPOT) if wanted.greeks else function
    return differentiate(base, wanted.levels, leaves)


@kernel(0)
def tensors_of(wanted: Wanted, scheme: Scheme, parts: Parts, rtol: Array, atol: Array | None) -> Tensors:
    """The prices and their derivatives, unchecked, with the prices' `Accuracy`."""
    tensors, error = _tensors(wanted, lambda parts: estimate(scheme, *parts), parts)
    allowed = target_of(parts[1]._size(parts[0].spot), rtol, atol).allowed(tensors[0])
    return tensors, Accuracy(error, stop_gradient(allowed))


@kernel(0)
def _derivatives(wanted: Wanted, scheme: Pricer, parts: Parts) -> list[Array]:
    """The derivatives alone, so that no error is compiled."""
    return _tensors(wanted, lambda parts: _alive_or_expired(scheme, *parts), parts)[0][1:]


class Verdict(NamedTuple):
    """On one derivative. The last three have one entry for each price and one field of each level.

    Attributes:
        tensor: the derivative, with NaN in each field whose `needed` excess is above 1.
        gap: each entry less the coarsened scheme's, times the safety factor.
        excess: the error over what is allowed; infinite if it is not a number.
        needed: the same, except that among the Greeks a curve or a quoted smile passes if its total does.
        unbounded: whether the field misses because it has no finite value.
    """

    tensor: Array
    gap: Array
    excess: AnyArray
    needed: AnyArray
    unbounded: Array


class Gaps(NamedTuple):
    """The `gap` of the Greeks' gradient and of their gammas, and the gradient's `excess`, as in a `Verdict`."""

    gradient: Array
    gamma: Array
    excess: AnyArray


@kernel(0, on_host=True)
@np.errstate(all="ignore")
def judge(
    wanted: Wanted,
    price: Array,
    accuracy: Accuracy,
    fine: list,
    coarse: list,
    safety: AnyArray,
    parts: Parts,
    rtol: Array,
    atol: Array | None,
) -> list[Verdict]:
    """Compares the derivatives of a scheme with those of its coarsened copy. A price that misses fails them all."""
    price = guarded(price, accuracy)
    (model, option), xp = held(parts), namespace(price, *fine)
    units, size = jax.tree.leaves((model._units(), option._units())), option._size(model.spot)

    def over_tolerance(largest: Array, worst: Array) -> AnyArray:
        excess = worst / allowed_by_field(largest, price, size, target_of(size, rtol, atol))
        return xp.where(xp.isnan(excess), np.inf, excess)

    def of_totals(tensor: Array, gap: Array) -> list[AnyArray]:
        def sizes(columns: Array) -> list[AnyArray]:
            found = totals(model, as_fields(columns, parts, wanted.greeks, columns.shape[:1])[0])
            return [each if each is None else abs(each).reshape(len(columns), 1, -1).max(axis=2) for each in found]

        pairs = zip(sizes(tensor), sizes(gap), strict=True)
        return [None if largest is None else over_tolerance(largest, worst)[:, 0] for largest, worst in pairs]

    def verdict(levels: Levels, tensor: Array, other: Array) -> Verdict:
        gap = held(safety * (tensor - other))
        worst = largest_by_field(gap, levels, units)
        needed = excess = over_tolerance(largest_by_field(held(tensor), levels, units), worst)
        if levels == (wanted.greeks,) and not wanted.levels:
            vega, rho = of_totals(held(tensor), gap)
            excess, needed = beside_totals(model, wanted.greeks, excess, vega, rho, wanted.is_lenient)
        marked = tensor * to_entries(xp.where(needed <= 1, 1.0, np.nan), levels, units)
        return Verdict(marked, gap, excess, needed, (excess > 1) & (worst > UNBOUNDED * size))

    return [verdict(*each) for each in zip(wanted.derivatives, fine, coarse, strict=True)]


class Checked(NamedTuple):
    """Prices as a scheme gives them, their accuracy, and a verdict on each derivative."""

    price: Array
    accuracy: Accuracy
    verdicts: list[Verdict]

    def unpadded(self, wanted: Wanted, padded: Parts, parts: Parts) -> "Checked":
        """On the host, without the prices and the numbers that `padded` has beyond `parts`."""
        cut = jax.tree.map(lambda each: each[: math.prod(parts[1].shape)], self)
        sizes = list(zip(jax.tree.leaves(padded), jax.tree.leaves(parts), strict=True))
        own = [np.arange(np.size(longer)) < np.size(leaf) for longer, leaf in sizes]

        def trimmed(tensor: np.ndarray, levels: Levels) -> np.ndarray:
            for axis, level in enumerate(levels, start=1):
                tensor = tensor.compress(np.concatenate([own[place] for place in level]), axis)
            return tensor

        verdicts = [
            verdict._replace(tensor=trimmed(verdict.tensor, levels), gap=trimmed(verdict.gap, levels))
            for levels, verdict in zip(wanted.derivatives, cut.verdicts, strict=True)
        ]
        return cut._replace(verdicts=verdicts)

    def tensors(self, wanted: Wanted) -> Tensors:
        """With the accuracy, and the `Gaps` of the Greeks if they are wanted."""
        gaps = Gaps(self.verdicts[0].gap, self.verdicts[1].gap, self.verdicts[0].excess) if wanted.greeks else None
        return [self.price, *(verdict.tensor for verdict in self.verdicts)], (self.accuracy, gaps)


def checked(
    wanted: Wanted,
    schemes: tuple[Scheme, ...],
    parts: Parts,
    rtol: Array,
    atol: Array | None,
    solved: tuple[Array, Accuracy] | None = None,
) -> Checked:
    """`schemes` are those of `fine_and_coarse`. The derivatives of a price that misses its own tolerance miss theirs.

    Prices that are `solved` already stand in for the scheme's.
    """
    if wanted.derivatives and schemes[0]._checks_own_derivatives:
        price, accuracy = solved or _price(schemes[0], parts, rtol, atol)
        return Checked(price, accuracy, _own_verdicts(wanted, schemes[0], price, accuracy, parts, rtol, atol))
    model, option = parts
    # Where the price must be worked out too, a gradient of the scheme itself gives both for less.
    near = wanted.is_near(schemes[0]._near_for_spots) and (solved is not None or len(wanted.derivatives) > 1)
    surrogates = [scheme._near(model, option._unexpired(), wanted.order > 1) if near else scheme for scheme in schemes]
    if solved is None and surrogates[0] is schemes[0]:
        (price, *fine), accuracy = tensors_of(wanted, schemes[0], parts, rtol, atol)
    else:
        price, accuracy = solved or _price(schemes[0], parts, rtol, atol)
        fine = _derivatives(wanted, surrogates[0], parts)
    if not fine:
        return Checked(price, accuracy, [])
    coarse = _derivatives(wanted, surrogates[1], parts)
    safety = np.float64(schemes[0]._derivative_safety)
    return Checked(price, accuracy, judge(wanted, price, accuracy, fine, coarse, safety, parts, rtol, atol))


def checked_on_host(
    wanted: Wanted,
    scheme: Scheme,
    parts: Parts,
    rtol: AnyArray,
    atol: AnyArray | None,
    solved: tuple[np.ndarray, Accuracy] | None,
    passed: dict[Levels, tuple],
) -> Checked | None:
    """`checked` at known values, for a scheme that runs on the host. None if it cannot take these derivatives there.

    `passed` keeps the derivatives that were accurate on an earlier scheme, which are not worked out again.
    """
    model, option = parts
    kinds = [kind for kind in dict.fromkeys(wanted.derivatives) if kind not in passed]
    if option.observed.max() <= 0 or not scheme._runs_on_host(kinds):
        return None
    if solved is None:
        price, error = map(np.asarray, scheme(model, option))
        error = np.where(np.isfinite(price) & ~np.isnan(error), error, np.inf)
        solved = price, Accuracy(error, target_of(option._size(model.spot), rtol, atol).allowed(price))  # type: ignore[arg-type]
    if not wanted.derivatives:
        return Checked(*solved, [])  # type: ignore[arg-type]
    passes = (
        functools.partial(each._host_derivatives, kinds, parts, wanted.aged) for each in (scheme, scheme.coarsened())
    )
    found = dict(zip(kinds, zip(*concurrently(*passes), strict=True), strict=True)) | passed
    fine, coarse = map(list, zip(*map(found.get, wanted.derivatives), strict=True))  # type: ignore[arg-type]
    verdicts = judge(wanted, *solved, fine, coarse, np.float64(scheme._derivative_safety), parts, rtol, atol)
    passed |= {
        kind: found[kind] for kind, each in zip(wanted.derivatives, verdicts, strict=True) if each.excess.max() <= 1
    }
    return Checked(*solved, verdicts)  # type: ignore[arg-type]


@kernel(0)
def _own_verdicts(
    wanted: Wanted, scheme: Scheme, price: Array, accuracy: Accuracy, parts: Parts, rtol: Array, atol: Array | None
) -> list[Verdict]:
    def verdicts(tensors: list, errors: list) -> list[Verdict]:
        return judge(wanted, price, accuracy, tensors, list(map(jnp.add, tensors, errors)), 1.0, parts, rtol, atol)

    def excess(tensors: list, errors: list) -> Array:
        return jnp.stack([jnp.where(each.unbounded, 0, each.excess).max() for each in verdicts(tensors, errors)]).max()

    return verdicts(*scheme._own_derivatives(wanted.derivatives, stop_gradient(parts), wanted.aged, excess))


def _price(scheme: Scheme, parts: Parts, rtol: Array, atol: Array | None) -> tuple[Array, Accuracy]:
    (price,), accuracy = tensors_of(Wanted(), scheme, parts, rtol, atol)
    return price, accuracy


def fine_and_coarse(wanted: Wanted, scheme: Scheme, parts: Parts) -> tuple[Scheme, ...]:
    """The scheme and, if there are derivatives to check, its coarsened copy."""
    return tuple(
        for_kernels(each, parts) for each in ([scheme, scheme.coarsened()] if wanted.derivatives else [scheme])
    )


def guarded(price: AnyArray, accuracy: Accuracy) -> AnyArray:
    """The prices, with NaN where they miss their tolerance."""
    holds = accuracy.holds()
    return price * namespace(holds).where(holds, 1.0, np.nan).reshape(price.shape)
