"""Prices by routes that share no code with jaxtt, in NumPy and SciPy. Each returns an undiscounted expectation.

A law here is a weighted list of normal laws of the log prices, or a sampler. A contract is a plain record.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special, stats
from scipy.special import ndtr

Array = np.ndarray
Exponent = Callable[[Array], Array]

_MOST_EDGES = 100  # Of the panels over a level. Those of many assets crowd together.


class Contract(NamedTuple):
    """`kind` is "ranked" (on the `place`-th highest), "digital" or "sum"; `sign` is 1 for a call and -1 for a put."""

    kind: str
    sign: int
    strike: float
    weights: Array
    place: int = 1

    def level(self, prices: Array) -> Array:
        weighted = prices * self.weights
        return weighted.sum(axis=-1) if self.kind == "sum" else np.sort(weighted, axis=-1)[..., -self.place]

    def paid(self, prices: Array) -> Array:
        gain = self.sign * (self.level(prices) - self.strike)
        return (gain > 0).astype(float) if self.kind == "digital" else np.maximum(gain, 0)


def contract_of(option: Any, assets: int) -> Contract:
    """Reads a jaxtt option's public fields."""
    name = type(option).__name__
    sign, strike = 1 if name.endswith("Call") else -1, float(option.strike)
    weights = np.ones(assets) * (1 if option.weights is None else np.asarray(option.weights))
    if name.startswith(("Basket", "Spread")):
        return Contract("sum", sign, strike, weights * ([1, -1] if name.startswith("Spread") else 1))
    if name.startswith("Digital"):
        return Contract("digital", sign, strike, weights, assets if sign > 0 else 1)
    return Contract("ranked", sign, strike, weights, assets if name.startswith("Min") else getattr(option, "n", 1))


def black(forward: Any, strike: Any, deviation: Any, sign: Any) -> Any:
    """E[max(sign·(S − strike), 0)] for S = forward·exp(deviation·Z − deviation²/2); both may have either sign."""
    with np.errstate(all="ignore"):
        side = sign * np.sign(forward)
        high = np.log(forward / strike) / deviation + deviation / 2
        value = sign * (forward * ndtr(side * high) - strike * ndtr(side * (high - deviation)))
    return np.where((forward * strike > 0) & (deviation > 0), value, np.maximum(sign * (forward - strike), 0))


def bivariate_normal(h: Any, k: Any, rho: Any) -> Any:
    """P(X < h, Y < k), by Owen's T function."""
    h, k, root = np.where(h == 0, 1e-200, h), np.where(k == 0, 1e-200, k), np.sqrt(1 - rho**2)
    owen = special.owens_t(h, (k / h - rho) / root) + special.owens_t(k, (h / k - rho) / root)
    return (ndtr(h) + ndtr(k)) / 2 - owen - (np.sign(h) != np.sign(k)) / 2


def stulz(forward: Array, deviation: Array, rho: Any, contract: Contract) -> Any:
    """Options on the lower or higher of two lognormal assets (Stulz, 1982). The assets are on the first axis."""
    (f1, f2), (s1, s2) = (forward.T * contract.weights).T, deviation
    sign, strike, side = contract.sign, contract.strike, 1 if contract.place == 1 else -1
    low1, low2 = np.log(f1 / strike) / s1 - s1 / 2, np.log(f2 / strike) / s2 - s2 / 2
    both = bivariate_normal(-side * low1, -side * low2, rho)
    exercised = both if sign != side else 1 - both
    if contract.kind == "digital":
        return exercised
    gap = np.sqrt(s1**2 + s2**2 - 2 * rho * s1 * s2)
    lead = np.log(f1 / f2) / gap + gap / 2
    first = f1 * bivariate_normal(sign * (low1 + s1), side * lead, sign * side * (s1 - rho * s2) / gap)
    second = f2 * bivariate_normal(sign * (low2 + s2), side * (gap - lead), sign * side * (s2 - rho * s1) / gap)
    return sign * (first + second - strike * exercised)


def panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights on consecutive intervals along the last axis."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    start, length = edges[..., :-1, None], np.diff(edges)[..., None]
    shape = (*edges.shape[:-1], -1)
    return (start + length * (nodes + 1) / 2).reshape(shape), (length * weights / 2).reshape(shape)


def one_factor(mean: Array, loading: Array, residual: Array, contract: Contract, effort: float = 1.0) -> float:
    """Ranked options and digitals on log prices mean + loading·Z + residual·ε, by quadrature over Z and the level."""
    step = 0.55 / np.sqrt(1 + np.sum((loading / residual) ** 2)) / effort
    z = np.arange(min(loading.min(), 0) - 8, max(loading.max(), 0) + 8, step)
    centre = mean + np.log(contract.weights) + z[:, None] * loading
    log_strike = np.log(max(contract.strike, 1e-300))

    def chance(level: Array) -> Array:
        """That the option's asset is past `level` (factor nodes, levels), on the paying side."""
        needed = contract.place if contract.sign > 0 else len(mean) + 1 - contract.place
        each = (
            ndtr(contract.sign * (column[:, None] - level) / scale)
            for column, scale in zip(centre.T, residual, strict=True)
        )
        if needed == len(mean):
            return functools.reduce(np.multiply, each)
        counts = np.zeros((needed + 1, *level.shape))
        counts[0] = 1
        for own in each:
            past = counts[:-1] * own
            counts[:-1] -= past
            counts[1:] += past
        return counts[-1]

    if contract.kind == "digital":
        values = chance(np.full((len(z), 1), log_strike))[:, 0]
    else:
        marks = np.array([-8.5, -3, 0, 3, 8.5])[:, None] * residual + np.array([0, 0, 0, 1, 1])[:, None] * residual**2
        edges = np.sort((centre[:, None] + marks).reshape(len(z), -1), axis=1)
        edges = edges[:, np.linspace(0, edges.shape[1] - 1, min(edges.shape[1], _MOST_EDGES)).round().astype(int)]
        beyond = np.maximum(contract.sign * (np.exp(edges[:, 0 if contract.sign > 0 else -1]) - contract.strike), 0)
        level, weights = panels((np.maximum if contract.sign > 0 else np.minimum)(edges, log_strike), int(12 * effort))
        values = beyond + np.sum(weights * np.exp(level) * chance(level), axis=1)
    return float(stats.norm.pdf(z) @ values * step)


def two_normals(mean: Array, loadings: Array, contract: Contract, effort: float = 1.0) -> float:
    """Ranked options and digitals on log prices mean + loadings·(Y, Z), whose covariance is singular past two assets.

    Given Y the log prices are lines in Z. Between their crossings the payoff is one exponential, with a closed form.
    """
    y, weights = panels(np.linspace(-9, 9 + abs(loadings).max(), int(1500 * effort)), 4)
    level = np.append(mean + np.log(contract.weights), np.log(max(contract.strike, 1e-300)))
    start, slope = level + y[:, None] * np.append(loadings[:, 0], 0), np.append(loadings[:, 1], 0)
    first, second = np.triu_indices(len(slope), 1)
    crossings = (start[:, first] - start[:, second]) / (slope[second] - slope[first] + 1e-300)
    edges = np.sort(np.pad(np.clip(crossings, -20, 20), ((0, 0), (1, 1)), constant_values=(-20, 20)), axis=1)
    low, high = edges[:, :-1], edges[:, 1:]
    logs = start[:, None, :-1] + (low + high)[:, :, None] / 2 * slope[:-1]
    active = np.argsort(logs, axis=2)[:, :, -contract.place]
    pays = contract.sign * (np.take_along_axis(logs, active[:, :, None], axis=2)[:, :, 0] - level[-1]) > 0
    a, b, chance = np.take_along_axis(start, active, axis=1), slope[active], ndtr(high) - ndtr(low)
    gain = contract.sign * (np.exp(a + b**2 / 2) * (ndtr(high - b) - ndtr(low - b)) - contract.strike * chance)
    return float(weights * stats.norm.pdf(y) @ np.sum(pays * (chance if contract.kind == "digital" else gain), axis=1))


def two_asset_sum(mean: Array, covariance: Array, contract: Contract, effort: float = 1.0) -> float:
    """Given one asset the other is lognormal, so a spread or basket is one integral of the Black formula."""
    given = int(np.argmin(abs(contract.weights) * np.exp(mean) * np.sqrt(covariance.diagonal())))
    other, scale = 1 - given, np.sqrt(covariance[given, given])
    slope = covariance[0, 1] / scale
    rest = np.sqrt(max(covariance[other, other] - slope**2, 0))
    z, weights = panels(np.linspace(-12, 12 + scale + abs(slope), int(400 * effort)), 8)
    forward = contract.weights[other] * np.exp(mean[other] + slope * z + rest**2 / 2)
    strike = contract.strike - contract.weights[given] * np.exp(mean[given] + scale * z)
    return float(weights @ (stats.norm.pdf(z) * black(forward, strike, rest, contract.sign)))


def smoothed(log_prices: Array, common: Any, contract: Contract) -> Array:
    """The payoff averaged over a common normal move of all log prices, of standard deviation `common`."""
    level = contract.level(np.exp(log_prices))
    if contract.kind == "digital":
        return ndtr(contract.sign * np.log(level / contract.strike) / np.maximum(common, 1e-300))
    return black(level * np.exp(common**2 / 2), contract.strike, common, contract.sign)


def without_common(covariance: Array) -> tuple[Array, Array]:
    """The common deviation c, and a root of what is left, largest components first. Matrices may be stacked."""
    size = covariance.shape[-1]
    ridge = 1e-14 * np.trace(covariance, axis1=-2, axis2=-1)[..., None, None] * np.eye(size)
    variance = 1 / np.linalg.inv(covariance + ridge).sum(axis=(-2, -1))
    values, vectors = np.linalg.eigh(covariance - variance[..., None, None])
    return np.sqrt(variance), (vectors * np.sqrt(np.maximum(values, 0))[..., None, :])[..., :0:-1]


def sobol(payoffs: Callable[[Array], Array], dimension: int, power: int, repeats: int = 1) -> tuple[float, float]:
    """The mean of `payoffs` of uniform points, and five standard errors. Each repeat has eight scrambles."""
    scrambles = 8 * repeats
    means = [
        payoffs(stats.qmc.Sobol(dimension, bits=52, rng=seed).random_base2(power) + 2.0**-54).mean()
        for seed in range(scrambles)
    ]
    return float(np.mean(means)), float(5 * np.std(means, ddof=1) / np.sqrt(scrambles))


def gamma_clock(maturity: float, nu: float, nodes: int, tilt: float) -> tuple[Array, Array]:
    """Values and weights of a gamma clock. `tilt` is the largest exponential moment that the payoff takes."""
    law = stats.gamma(maturity / nu, scale=nu)
    return _clock_rule(law, max(law.ppf(1e-14), 1e-26), law.isf(1e-15) / (1 - nu * max(tilt, 0)), nodes)


def inverse_gaussian_clock(maturity: float, nu: float, nodes: int, tilt: float) -> tuple[Array, Array]:
    law = stats.invgauss(nu / maturity, scale=maturity**2 / nu)
    reach = np.arccosh(1 + 36 * nu / maturity)
    return _clock_rule(law, maturity * np.exp(-reach), maturity * np.exp(reach) / (1 - 2 * nu * max(tilt, 0)), nodes)


def _clock_rule(law: Any, low: float, high: float, nodes: int) -> tuple[Array, Array]:
    """Gauss–Legendre in log G, with all that lies below `low` placed there."""
    length = np.log(high / low)
    x, weights = panels(np.log(high) - np.expm1(np.linspace(np.log1p(length / 4), 0, nodes // 12 + 1)) * 4, 12)
    weights = weights * np.exp(law.logpdf(np.exp(x)) + x)
    return np.append(np.exp(x), low), np.append(weights, law.cdf(low))


def poisson_counts(mean: float, growth: float) -> tuple[Array, Array]:
    counts = np.arange(stats.poisson.isf(1e-14, mean * max(growth, 1) + 1e-12) + 2)
    return counts, stats.poisson.pmf(counts, mean)


def heston_riccati(load: Array, pull: Array, vol_of_vol: float, maturity: float) -> tuple[Array, Array]:
    """B(T) and ∫B for B' = −load/2 − pull·B + vol_of_vol²·B²/2, by numerical integration: no logarithm, no branch."""

    def slope(_: float, state: Array) -> Array:
        b = state[: len(load)]
        return np.concatenate([-load / 2 - pull * b + vol_of_vol**2 * b**2 / 2, b])

    start = np.zeros(2 * len(load), complex)
    end = integrate.solve_ivp(slope, (0, maturity), start, "DOP853", rtol=1e-12, atol=1e-14, t_eval=[maturity]).y[:, 0]
    return end[: len(load)], end[len(load) :]


def heston_exponent(u: Array, maturity: float, p: dict[str, Any]) -> Array:
    """log φ without the carry, for `u` (points, d), in the form of Gatheral's The Volatility Surface."""
    scaled = u * p["vol"]
    load = np.sum(scaled @ p["corr"] * scaled + 1j * scaled * p["vol"], axis=1)
    pull, square = p["kappa"] - 1j * p["vol_of_vol"] * (scaled @ p["rho"]), p["vol_of_vol"] ** 2
    root = np.sqrt(pull**2 + square * load)
    ratio, decay = (pull - root) / (pull + root), np.exp(-root * maturity)
    level = (pull - root) * maturity - 2 * np.log((1 - ratio * decay) / (1 - ratio))
    return (p["kappa"] * p["theta"] * level + p["v0"] * (pull - root) * (1 - decay) / (1 - ratio * decay)) / square


def lewis(exponent: Exponent, forward: float, contract: Contract, effort: float = 1.0) -> float:
    """One asset, by the integral along Im u = −1/2 (Lewis, 2001). `exponent` is log φ of log(S / forward)."""
    weight = contract.weights[0]
    sign, strike, forward = contract.sign * np.sign(weight), contract.strike * np.sign(weight), forward * abs(weight)
    if strike <= 0:
        return float(max(sign * (forward - strike), 0)) if contract.kind != "digital" else float(sign > 0)
    moneyness, ladder = np.log(forward / strike), np.geomspace(1, 1e6, 200)
    size = exponent(ladder - 0.5j).real - np.log(ladder) * (contract.kind != "digital")
    top = ladder[np.flatnonzero(size > -30 - 4 * (effort - 1)).max(initial=0)] * 1.2
    count = int(min(100 + top * (abs(moneyness) + 1) / 4, 2e5) * effort)
    u, weights = panels(np.union1d(np.linspace(0, top, count), np.geomspace(0.02, top, int(60 * effort))), 10)
    wave = weights * np.exp(1j * u * moneyness + exponent(u - 0.5j)) / np.pi
    if contract.kind == "digital":
        above = np.sqrt(forward / strike) * np.sum(wave / (0.5 + 1j * u)).real
        return float(above if sign > 0 else 1 - above)
    return float((forward if sign > 0 else strike) - np.sqrt(forward * strike) * np.sum(wave / (u**2 + 0.25)).real)


def integrated_variance(maturity: float, p: dict[str, Any], nodes: int) -> tuple[Array, Array]:
    """Values and weights of ∫v dt under Heston, from its Laplace transform (Cox, Ingersoll and Ross, 1985)."""
    kappa, square, orders = p["kappa"], p["vol_of_vol"] ** 2, np.arange(2000)

    def log_density(x: Array) -> Array:
        """The density of log ∫v, by the series of Abate and Whitt."""
        s = (12 + 1j * np.pi * orders) / np.exp(x)[:, None]
        root = np.sqrt(kappa**2 + 2 * square * s)
        decay = np.exp(-root * maturity)
        below = (root + kappa) + (root - kappa) * decay
        level = 2 * kappa * p["theta"] / square * ((kappa - root) * maturity / 2 + np.log(2 * root / below))
        terms = np.exp(12 + level - 2 * s * p["v0"] * (1 - decay) / below).real * (-1.0) ** orders
        return terms @ (np.where(orders, 1, 0.5) * ndtr((1400 - orders) / 70))

    mean = p["theta"] * maturity - (p["v0"] - p["theta"]) * np.expm1(-kappa * maturity) / kappa
    coarse = np.log(mean) + np.sinh(np.linspace(-8, 8, 401)) / 100
    faint = np.flatnonzero(np.pad(log_density(coarse[1:-1]), 1) < 1e-7)
    x = np.linspace(coarse[max(faint[faint < 200].max() - 1, 0)], coarse[min(faint[faint > 200].min() + 1, 400)], nodes)
    return np.exp(x), log_density(x) * (x[1] - x[0])


def kou_jumps(mean_count: float, p: dict[str, Any], nodes: int) -> tuple[Array, Array]:
    """Values and weights of a sum of double-exponential jumps. Up and down jumps cancel until one kind is left."""
    counts = np.arange(int(stats.poisson.isf(1e-14, 2 * mean_count)) + 2)
    values, weights = [np.zeros(1)], [np.exp([-mean_count])]
    sides = (1, p["p_up"], p["eta_up"], p["eta_down"]), (-1, 1 - p["p_up"], p["eta_down"], p["eta_up"])
    for side, share, rate, rival in sides:
        own, others = stats.poisson.pmf(counts, mean_count * share), stats.poisson.pmf(counts, mean_count * (1 - share))
        spent = others[1:] @ stats.nbinom.pmf(counts, counts[1:, None], rival / (rate + rival))
        spent[0] += others[0]
        left = np.array([own[k:] @ spent[: len(own) - k] for k in counts[1:]])
        top = (40 + 3 * mean_count) / (rate - (side > 0))
        x, dx = panels(top * np.linspace(0, 1, nodes // 16 + 1) ** 3, 8)
        values.append(side * x)
        weights.append(dx * (left @ stats.gamma.pdf(x, counts[1:, None], scale=1 / rate)))
    return np.concatenate(values), np.concatenate(weights)


def heston_paths(maturity: float, p: dict[str, Any], paths: int, steps: int, seed: int = 0) -> tuple[Array, Array]:
    """Draws of ∫v dt and ∫√v dZ, from exact steps of the variance and the trapezoid rule in time."""
    rng, step, kappa = np.random.default_rng(seed), maturity / steps, p["kappa"]
    unit = -(p["vol_of_vol"] ** 2) * np.expm1(-kappa * step) / (4 * kappa)
    freedom = 4 * kappa * p["theta"] / p["vol_of_vol"] ** 2
    variance, integral = np.full(paths, p["v0"]), np.zeros(paths)
    for _ in range(steps):
        after = unit * rng.noncentral_chisquare(freedom, variance * np.exp(-kappa * step) / unit)
        variance, integral = after, integral + step * (variance + after) / 2
    return integral, (variance - p["v0"] - kappa * (p["theta"] * maturity - integral)) / p["vol_of_vol"]
