"""Greeks held against differences of the oracles' prices, in units of the tolerance that the manual states."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxtt
from experiments.reliability.oracles import exercise_oracles
from experiments.reliability.oracles.references import by_quadrature
from experiments.reliability.oracles.smile_oracles import SmileMarket
from experiments.reliability.problems.problems import Market

Path = Callable[[float], Market]


class Derivative(NamedTuple):
    """An oracle's value and its uncertainty, and a function that reads the same from `Greeks`.

    That takes rtol and atol too, and returns the value, its estimated error and its tolerance.
    """

    name: str
    exact: float
    uncertainty: float
    read: Callable[[jaxtt.Greeks, float, float], tuple[float, float, float]]


def _limit(quotient: Callable[[float], tuple[float, float]], step: float) -> tuple[float, float]:
    """Of a central difference and its noise, by Richardson's rule, with the distance between two such values."""
    (wide, _), (middle, _), (narrow, noise) = (quotient(step / 2**halvings) for halvings in range(3))
    rough, fine = (4 * middle - wide) / 3, (4 * narrow - middle) / 3
    return fine, abs(fine - rough) / 4 + noise


def _difference(path: Path, option: jaxtt.Option, step: float, order: int) -> tuple[float, float]:
    stencil = {1: {-1: -0.5, 1: 0.5}, 2: {-1: 1.0, 0: -2.0, 1: 1.0}}[order]

    @functools.cache
    def at(x: float) -> np.ndarray:
        return np.array([by_quadrature(path(x), option, effort) for effort in (1.4, 1.0)])

    def quotient(h: float) -> tuple[float, float]:
        # An oracle's error moves slowly with the market, so the noise is the change under its coarser rules.
        sharp, rough = np.sum([weight * at(place * h) for place, weight in stencil.items()], axis=0) / h**order
        return sharp, abs(sharp - rough)

    return _limit(quotient, step)


def _spots(market: Market, direction: np.ndarray) -> Path:
    return lambda x: market._replace(spot=market.spot * (1 + x * direction))


def _scaled(smile: Any, factor: float) -> Any:
    """With its level, all its quotes, or SVI's variance times this `factor`."""
    if isinstance(smile, jaxtt.SVI):
        return eqx.tree_at(operator.attrgetter("a", "b"), smile, replace_fn=lambda x: factor * x)
    name = next((name for name in ("vol", "vols", "alpha") if hasattr(smile, name)), None)
    return eqx.tree_at(operator.attrgetter(name), smile, replace_fn=lambda x: factor * x) if name else factor * smile


def _vols(market: Market, direction: np.ndarray) -> Path:
    """Jumps scale with the diffusion, which keeps the market one that the oracles can price."""
    if isinstance(market, SmileMarket):
        return lambda x: market._replace(smiles=list(map(_scaled, market.smiles, 1 + x * direction)))
    names = [name for name in ("vol", "jump_vol") if name in market.params]
    return lambda x: market._replace(params=market.params | {n: market.params[n] * (1 + x * direction) for n in names})


def _correlations(market: Market) -> Path:
    def path(x: float) -> Market:
        if isinstance(market, SmileMarket):
            return market._replace(loadings=market.loadings * np.sqrt(1 + x))
        scale = np.where(np.eye(len(market.spot)), 1, 1 + x)
        moved = {name: value * scale for name, value in market.params.items() if name.endswith("corr")}
        loadings = None if market.loadings is None else market.loadings * np.sqrt(1 + x)
        return market._replace(params=market.params | moved, loadings=loadings)

    return path


def _allowed(field: np.ndarray, price: float, rtol: float, atol: float, order: int) -> float:
    return 10**order * max(rtol * abs(field).max(), rtol * price / 100, atol)


def _along(direction: Any, model: jaxtt.Model) -> Callable:
    """Reads the first derivative along a tangent of the model."""

    def read(greeks: jaxtt.Greeks, rtol: float, atol: float) -> tuple[float, float, float]:
        assert greeks.error is not None
        value = error = allowed = 0.0
        trees = (greeks.parameters, greeks.error.parameters, direction, model)
        for sensitivity, uncertainty, move, leaf in zip(*map(jax.tree.leaves, trees), strict=True):
            unit = leaf if leaf is model.spot else np.fmax(abs(leaf), 1)
            value, error = value + np.sum(sensitivity * move), error + np.sum(uncertainty * abs(move))
            allowed += np.sum(abs(move) / unit) * _allowed(sensitivity * unit, float(greeks.price), rtol, atol, 1)
        return float(value), float(error), float(allowed)

    return read


def _first(name: str, path: Path, option: jaxtt.Option, step: float) -> Derivative:
    model = path(0).model()
    direction = jax.tree.map(lambda up, leaf: np.nan_to_num(np.asarray(up) - leaf) / -step, path(-step).model(), model)
    return Derivative(name, *_difference(path, option, step, 1), _along(direction, model))


def derivatives(market: Market, option: Any) -> Iterator[Derivative]:
    """The first asset's delta, gamma and vega, and a sensitivity to correlation."""
    own, maturity = np.eye(len(market.spot)), float(option.dates[0])
    vol = market.params.get("vol", np.full(1, 0.2))
    step = min(0.1 * vol[0] * np.sqrt(maturity), 0.05)
    yield _first("delta", _spots(market, own[0]), option, step)

    def gamma(greeks: Any, rtol: float, atol: float) -> tuple[float, float, float]:
        cash = np.outer(market.spot, market.spot)
        allowed = _allowed(cash * greeks.gamma, float(greeks.price), rtol, atol, 2)
        return float((cash * greeks.gamma)[0, 0]), float((cash * greeks.error.gamma)[0, 0]), allowed

    if exercise_oracles.has_right(option) and not isinstance(market, SmileMarket):
        sharp, rough = (exercise_oracles.in_spots(market, option, effort)[1][0, 0] for effort in (1.4, 1.0))
        yield Derivative("gamma", sharp, abs(sharp - rough), gamma)
    else:
        yield Derivative("gamma", *_difference(_spots(market, own[0]), option, step, 2), gamma)
    if "vol" in market.params:
        yield _first("vega", _vols(market, own[0]), option, 0.05)
    if market.directions is not None:
        # No difference stays among singular matrices, but ∂V/∂ρ₀₁ = σ₀σ₁T·S₀S₁·∂²V/∂S₀∂S₁.
        plus, minus = (_difference(_spots(market, own[0] + sign * own[1]), option, step, 2) for sign in (1, -1))
        model, scale = market.model(), vol[0] * vol[1] * maturity / 4
        pair = np.outer(own[0], own[1]) + np.outer(own[1], own[0])
        direction = jax.tree.map(lambda leaf: pair if leaf is model.corr else np.zeros(leaf.shape), model)  # type: ignore[attr-defined]
        yield Derivative(
            "correlation", scale * (plus[0] - minus[0]), scale * (plus[1] + minus[1]), _along(direction, model)
        )
    elif len(market.spot) > 1:
        room = min(np.linalg.eigvalsh(value)[0] for name, value in market.params.items() if name.endswith("corr"))
        if market.loadings is not None:
            room = min(room, 1 - np.max(market.loadings**2))
        yield _first("correlation", _correlations(market), option, room / 10)
