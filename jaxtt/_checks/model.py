"""The check of a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import to_host
from .._core.kernels import fetch
from .._core.pytree import replaced
from ..dynamics._base import Model
from ..dynamics._laws import BIAS_FACTOR, Paths
from ..dynamics._transition import users_transition
from .shared import DRAWS, require, sample_mean

_TAIL_EXPONENT, _EXACT = 25.0, 1e-6  # A mixture of this tail exponent, and any formula, must agree to this.
_RADII = np.geomspace(0.3, 10, 8)  # The laws are compared through φ at one random point of each length.


def check_model(model: Model, maturity: float = 1.0, *, seed: int = 0) -> list[str]:
    """Holds each hook that `model` offers against the others, and returns their names.

    Raises:
        AssertionError: naming the hook that is at fault.

    Examples:
        >>> jaxtt.extend.check_model(jaxtt.BlackScholes(spot=[100, 90], vol=0.2, corr=0.5))
        ['exponent', 'mixture', 'sampler', 'independent_increments']
    """
    known: Any = to_host(replaced(model._in_float64(), labels=None)._fingerprinted())
    known._validate()
    known._audit()
    model = known
    offered = [hook for hook in _LAWS if model.offers(hook)]
    require(offered, model, f"it offers nothing to price it by: {model.lacks('exponent')}")
    rng, time = np.random.default_rng(seed), np.float64(maturity)
    growth = np.asarray(model.forward(time)) / model.spot
    require(np.isfinite(growth) & (growth > 0), model, "`forward` must be positive and finite")
    require(
        np.isclose(model.discount(np.float64(0)), 1) & (model.discount(time) > 0), model, "`discount` must start at 1"
    )

    u = np.concatenate([-1j * np.eye(model.assets), rng.normal(size=(len(_RADII), model.assets)) * _RADII[:, None]])
    laws = {hook: _LAWS[hook](model, u, time, rng) for hook in offered}
    first, (expected, slack) = next(iter(laws.items()))
    for hook, (values, error) in laws.items():
        forwards = abs(values[: model.assets] - growth) <= error[: model.assets]
        require(forwards, model, f"`{hook}` does not give the means that `forward` does")
        require(abs(values - expected) <= error + slack, model, f"`{hook}` is another law than `{first}`")
    if "exponent" in offered:
        moved = _by_exponent(replaced(model, spot=2 * model.spot), u, time, rng)[0]
        require(
            np.allclose(moved, expected), model, "`exponent` depends on the spots, so scenarios cannot share a train"
        )
        gradient = jax.grad(lambda model: jnp.exp(model.log_characteristic(u, time)).real.sum())(model)
        require(
            [np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient)], model, "`exponent` has NaN in its gradient"
        )
    if model.offers("independent_increments"):
        half, slack = _LAWS[first](model, u, time / 2, rng)
        # Curves may vary the drift, which the forwards follow.
        drift = np.exp(1j * u @ (np.log(growth) - 2 * np.log(np.asarray(model.forward(time / 2)) / model.spot)))
        steady = abs(half**2 * drift - expected) <= laws[first][1] + abs(drift) * slack * (2 * abs(half) + slack)
        require(steady, model, "it offers `independent_increments`, but two half steps give another law than a whole")
        offered.append("independent_increments")
    return offered


def _by_exponent(model: Model, u: np.ndarray, time: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    values = np.exp(jax.jit(lambda model: model.log_characteristic(u, time))(model))
    return values, _EXACT * (1 + abs(values))


def _by_mixture(model: Model, u: np.ndarray, time: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    size = 2 * model.mixture_size(float(time), _TAIL_EXPONENT)
    weight, mean, scale, corr, _ = jax.jit(
        lambda model: model.mixture(jnp.asarray(time), size, jnp.asarray(_TAIL_EXPONENT))
    )(model)
    scaled = np.asarray(scale)[:, :, None] * u
    variance = np.einsum("gmpi,gij,gmpj->gmp", scaled, corr, scaled)
    values = np.einsum("gm,gmp->p", weight, np.exp(1j * np.asarray(mean) @ u.T - variance / 2))
    return values, _EXACT * (1 + abs(values))


def _drawn(model: Model, time: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Log returns (d, draws) from its `sampler`, and their weights."""
    sampler = model.sampler(time)
    normals = rng.standard_normal((sampler.dimension + 1, DRAWS))
    returns, common, weight = map(np.asarray, jax.jit(lambda sampler, normals: sampler(normals))(sampler, normals[1:]))
    return returns + common * normals[0], weight


def _by_sampler(model: Model, u: np.ndarray, time: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    returns, weight = _drawn(model, time, rng)
    return sample_mean(weight * np.exp(1j * u @ returns))


def _by_paths(model: Model, u: np.ndarray, time: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Over two dates. What longer time steps change counts as an error."""
    paths = model.paths(time * np.array([0.5, 1]), 0)
    normals = rng.standard_normal((paths.dimension + 1, 2, DRAWS))
    driver = rng.standard_normal((len(paths.substeps), DRAWS))

    def mean(paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        returns, common = map(np.asarray, jax.jit(lambda paths, *both: paths(*both))(paths, normals[1:], driver))
        return sample_mean(np.exp(1j * u @ (returns + common * normals[0]).sum(axis=1)))

    (values, error), coarser = mean(paths), paths.coarser()
    return values, error + (0 if coarser is None else BIAS_FACTOR * abs(values - mean(coarser)[0]))


def _by_transition(model: Model, u: np.ndarray, time: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Over two dates, so that a restart counts."""
    driver, clock, log_forwards, tables, _ = fetch(users_transition(model, time * np.array([0.5, 1])))
    require(np.diff(clock, prepend=0) > 0, model, "the clock of its `transition` must rise")
    growth, axes = log_forwards[-1] - np.log(model.spot), np.eye(model.assets)
    if tables is None:
        own = np.log(_by_exponent(driver, -1j * axes, clock[-1], rng)[0].real)
        values, error = _by_exponent(driver, u, clock[-1], rng)
        return values * np.exp(1j * u @ (growth - own)), error
    rises = [np.all(np.diff(each) > 0) for each in (tables.nodes, tables.log_prices)]
    require(rises, model, "the nodes and the log prices in its `transition` must rise")
    require(driver.offers("sampler"), model, "a `transition` with tables is checked only if its driver has a `sampler`")
    steps, weight = [], np.ones(())
    for length in np.diff(clock, prepend=0):
        returns, own = _drawn(driver, length, rng)
        weight = weight * own
        mean = jax.jacfwd(lambda u, length=length: driver.log_characteristic(u + 0j, length).imag)(0 * axes[0])
        steps.append(returns - np.asarray(mean)[:, None])
    returns = growth[:, None] + np.asarray(tables._along(jnp.stack(steps))[-1])
    return sample_mean(weight * np.exp(1j * u @ returns))


_LAWS = {
    "exponent": _by_exponent,
    "mixture": _by_mixture,
    "sampler": _by_sampler,
    "paths": _by_paths,
    "transition": _by_transition,
}
