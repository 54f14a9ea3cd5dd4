import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

import jaxtt
import models
from experiments.reliability.oracles.references import reference
from experiments.reliability.problems.problems import Market
from jaxtt._core import kernels


def one_factor_corr(loadings):
    return np.where(np.eye(len(loadings)), 1, np.outer(loadings, loadings))


def market(spot, vol, corr=None, loadings=None, rate=0.03, dividend=0.0, kind="BlackScholes", **params):
    """Plain parameters for the oracles; `.model()` gives the jaxtt model."""
    ones = np.ones(len(spot))
    if loadings is not None:
        loadings = np.array(loadings)
        corr = one_factor_corr(loadings)
    elif np.ndim(corr) == 0:
        corr = np.where(np.eye(len(spot)), 1, corr or 0)
    params = {name: np.array(value, float) for name, value in params.items()} | {"vol": ones * vol, "corr": corr}
    return Market(kind, np.array(spot, float), rate, ones * dividend, params, loadings)


def stocks(tickers, **changes):
    return market([100] * len(tickers), *models.stock_parameters(tickers), **changes)


def sobol_paths(plain, dates, power, seed=0):
    """Black–Scholes prices on eight scrambles of SciPy's Sobol points, (scrambles, 2^power, dates, d).

    The first coordinates go to the largest principal components of the whole path.
    """
    dates, vol = np.asarray(dates, float), plain.params["vol"]
    variances, vectors = np.linalg.eigh(
        np.kron(np.minimum.outer(dates, dates), np.outer(vol, vol) * plain.params["corr"])
    )
    points = np.array([qmc.Sobol(len(vectors), seed=8 * seed + each).random_base2(power) for each in range(8)])
    moves = (ndtri(points + 2.0**-31) @ (vectors * variances**0.5).T[::-1]).reshape(8, -1, len(dates), len(vol))
    return plain.spot * np.exp(moves + np.outer(dates, plain.rate - plain.dividend - vol**2 / 2))


def mean_of_scrambles(means):
    """With five standard errors."""
    return means.mean(axis=0), 5 * means.std(axis=0, ddof=1) / len(means) ** 0.5


def assert_right(plain, option, rtol, method=None):
    """Converged, within the tolerance of a sharp oracle, and within its own estimate of the error.

    A European option goes to the train, which the default would often pass over.
    """
    method = method or (jaxtt.DensityTrain() if isinstance(option, jaxtt.Option) else None)
    exact, uncertainty = reference(plain, option)
    atol = rtol * 1e-2
    allowed = max(rtol * exact, atol)
    assert uncertainty < allowed, "the oracle is too coarse to judge"
    solution = jaxtt.solve(plain.model(), option, method, rtol=rtol, atol=atol)
    assert solution.converged, solution.statistics.reason
    assert abs(solution.price - exact) <= solution.error + uncertainty
    assert solution.error <= allowed * 1.001
    return solution


def assert_near(actual, expected, rtol):
    """Relative to the largest entry."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * np.abs(expected).max())


@contextlib.contextmanager
def compilations():
    """Yields a list that gains the name of each kernel that is compiled."""
    seen = []

    def note(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@contextlib.contextmanager
def traffic(monkeypatch):
    """Counts arrays and numbers sent to the device, and waits for results that were not on their way at the last."""
    counts, unread, array = {"uploads": 0, "numbers": 0, "trips": 0}, [], type(jnp.zeros(()))

    def sending(function, is_kernel):
        def spy(*arguments):
            for leaf in jax.tree.leaves(arguments[1] if is_kernel else arguments[0]):
                if not isinstance(leaf, jax.Array | kernels.Pending):
                    counts["uploads"] += 1
                    counts["numbers"] += np.size(leaf)
            result = function(*arguments)
            unread.extend(jax.tree.leaves(result) if is_kernel else [])
            return result

        return spy

    def reading(function):
        def spy(value, *arguments, **options):
            if any(value is each for each in unread):
                counts["trips"] += 1
                unread.clear()
            return function(value, *arguments, **options)

        return spy

    with monkeypatch.context() as patch:
        patch.setattr(kernels._Compilation, "__call__", sending(kernels._Compilation.__call__, True))
        patch.setattr(jax, "device_put", sending(jax.device_put, False))
        patch.setattr(np, "asarray", reading(np.asarray))
        patch.setattr(array, "_value", property(reading(array._value.fget)))
        yield counts


def approx(expected, **tolerances):
    """pytest's, for a number that may be a JAX array."""
    return pytest.approx(float(expected), **tolerances)
