"""An independent price for each kind of market, by the sharpest oracle that fits it."""

from typing import Any

import numpy as np
from scipy import special

import jaxtt
from experiments.reliability.oracles import dated_oracles, exercise_oracles, oracles
from experiments.reliability.oracles.laws import normal_mixture, one_asset_exponent
from experiments.reliability.oracles.oracles import Array, Contract
from experiments.reliability.oracles.smile_oracles import SmileMarket, copula
from experiments.reliability.problems.path_problems import by_paths
from experiments.reliability.problems.problems import Market


def _by_quadrature(market: Market, maturity: float, contract: Contract, effort: float) -> float | None:
    assets, forward = len(market.spot), market.spot * np.exp((market.rate - market.dividend) * maturity)
    if assets == 1 and market.kind in ("Heston", "kou", "cgmy"):
        return oracles.lewis(one_asset_exponent(market, maturity), forward[0], contract, effort)
    if market.directions is not None:
        scale = market.params["vol"] * np.sqrt(maturity)
        return oracles.two_normals(np.log(forward) - scale**2 / 2, scale[:, None] * market.directions, contract, effort)
    if assets > 2 and (market.loadings is None or contract.kind == "sum"):
        return None
    weight, mean, matrix = normal_mixture(market, maturity, effort)
    scale = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
    if assets == 1 and contract.kind == "digital":
        values = oracles.smoothed(mean, scale[:, 0], contract)
    elif assets == 1:
        values = oracles.black(contract.weights * np.exp(mean + scale**2 / 2), contract.strike, scale, contract.sign)[
            :, 0
        ]
    elif contract.kind == "sum":
        values = np.array([oracles.two_asset_sum(*law, contract, effort) for law in zip(mean, matrix, strict=True)])
    elif assets == 2:
        values = oracles.stulz(np.exp(mean + scale**2 / 2).T, scale.T, matrix[:, 0, 1] / scale.prod(axis=1), contract)
    else:
        beta = market.loadings
        assert beta is not None
        felt = abs(weight) * (1 + (np.exp(mean + scale**2 / 2) / forward).max(axis=1)) > 1e-13
        laws = zip(mean[felt], scale[felt] * beta, scale[felt] * np.sqrt(1 - beta**2), strict=True)
        return float(weight[felt] @ [oracles.one_factor(*law, contract, effort) for law in laws])
    return float(weight @ values)


def by_quadrature(market: Market, option: Any, effort: float) -> float | None:
    """The discounted price; None if only sampling gives it."""
    if exercise_oracles.serves(market, option):
        return exercise_oracles.price(market, option, effort)
    if not isinstance(option, jaxtt.Option):
        return dated_oracles.price(market, option, effort)
    if isinstance(market, SmileMarket):
        return copula(market, option, effort)
    maturity, contract = float(option.maturity), oracles.contract_of(option, len(market.spot))
    value = None if _needs_paths(market) else _by_quadrature(market, maturity, contract, effort)
    return None if value is None else value * np.exp(-market.rate * maturity)


def _needs_paths(market: Market) -> bool:
    return market.kind == "Heston" and len(market.spot) > 1 and bool(np.any(market.params["rho"]))


def _by_sobol(market: Market, maturity: float, contract: Contract, power: int, repeats: int) -> tuple[float, float]:
    weight, mean, matrix = normal_mixture(market, maturity, 2.0)
    common, root = oracles.without_common(matrix)
    # Rare laws are drawn more often than they occur, and weighted back.
    odds = (
        np.sqrt(abs(weight) * np.exp(mean + np.diagonal(matrix, axis1=1, axis2=2) / 2).sum(axis=1)) * abs(weight) ** 0.2
    )
    odds /= odds.sum()

    def payoffs(uniform: Array) -> Array:
        law = np.minimum(np.searchsorted(np.cumsum(odds), uniform[:, 0]), len(odds) - 1)
        logs = mean[law] + np.einsum("nij,nj->ni", root[law], special.ndtri(uniform[:, 1:]))
        return weight[law] / odds[law] * oracles.smoothed(logs, common[law], contract)

    value, uncertainty = oracles.sobol(payoffs, len(market.spot), power, repeats)
    unbounded = contract.kind != "digital" and (contract.sign > 0 or contract.weights.min() < 0)
    too_wide = unbounded and np.sqrt(np.diagonal(np.tensordot(weight, matrix, axes=1))).max() > 1.5
    return value, np.inf if too_wide else uncertainty


def sample_heston(market: Market, maturity: float, contract: Contract, paths: int, steps: int) -> tuple[float, float]:
    p = market.params
    integral, noise = oracles.heston_paths(maturity, p, paths, steps)
    common, root = oracles.without_common(np.outer(p["vol"], p["vol"]) * (p["corr"] - np.outer(p["rho"], p["rho"])))
    logs = np.log(market.spot) + (market.rate - market.dividend) * maturity - np.outer(integral, p["vol"] ** 2 / 2)
    normals = np.random.default_rng(1).standard_normal((paths, root.shape[1]))
    logs += np.outer(noise, p["vol"] * p["rho"]) + np.sqrt(integral)[:, None] * (normals @ root.T)
    paid = oracles.smoothed(logs, common * np.sqrt(integral), contract)
    return float(paid.mean()), float(5 * paid.std() / np.sqrt(paths))


def _on_smiles(market: Any, option: Any) -> tuple[float, float]:
    european, end = isinstance(option, jaxtt.Option), float(option.observed.max())
    efforts = (1.0, 1.5) if european or len(market.spot) < 3 else (0.9, 1.15)
    coarse, sharp = (by_quadrature(market, option, effort) or 0.0 for effort in efforts)
    size = float(option.size(market.forward(end)[:, None])[0])
    return sharp, abs(sharp - coarse) + size * (market.unknown(end) + 1e-11)


def reference(market: Market, option: Any, power: int = 17, repeats: int = 1) -> tuple[float, float]:
    """The price and its uncertainty: the change under a finer quadrature, or five standard errors.

    An oracle that samples does so `repeats` times over.
    """
    if exercise_oracles.serves(market, option):
        *others, sharp = (exercise_oracles.price(market, option, effort) for effort in (1.0, 1.2, 1.5))
        unknown = market.unknown(float(option.dates[-1])) if isinstance(market, SmileMarket) else 0
        return sharp, max(abs(sharp - each) for each in others) + unknown * float(option.size(market.spot[:, None])[0])
    if isinstance(market, SmileMarket):
        return _on_smiles(market, option)
    if isinstance(option, jaxtt.Asian | jaxtt.PathOption):
        return by_paths(market, option, repeats)
    if not isinstance(option, jaxtt.Option):
        efforts = (1.3, 1.7) if len(market.spot) < 3 else (1.0, 1.3)
        coarse, sharp = (dated_oracles.price(market, option, effort) for effort in efforts)
        return sharp, abs(sharp - coarse)
    maturity, contract = float(option.maturity), oracles.contract_of(option, len(market.spot))
    size = 1.0 if contract.kind == "digital" else float(abs(contract.weights) @ market.spot)
    if _needs_paths(market):
        value, uncertainty = sample_heston(market, maturity, contract, repeats << power, 64)
        uncertainty += size * 2.0**-power
    elif (rough := _by_quadrature(market, maturity, contract, 1.0)) is not None:
        value = _by_quadrature(market, maturity, contract, 1.4) or 0.0
        uncertainty = abs(value - rough)
    else:
        value, uncertainty = _by_sobol(market, maturity, contract, power, repeats)
        uncertainty += size * 2.0**-power / 100  # For what is too rare to be drawn.
    if market.kind == "Heston" and len(market.spot) > 1 and not np.any(market.params["rho"]):
        uncertainty += size * (1e-9 + abs(normal_mixture(market, maturity, 1.4)[0].sum() - 1))
    discount = np.exp(-market.rate * maturity)
    return float(discount * value), float(discount * (uncertainty + size * 1e-12))
