import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtt.tt import TensorTrain, cross
from jaxtt.tt._matrix import regress


def random_cores(rng, shape, rank, complex_):
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    sizes = [(ranks[k], size, ranks[k + 1]) for k, size in enumerate(shape)]
    return [rng.normal(size=size) + (1j * rng.normal(size=size) if complex_ else 0) for size in sizes]


def dense(cores):
    array = cores[0]
    for core in cores[1:]:
        array = np.tensordot(array, core, axes=1)
    return array[0, ..., 0]


def table(f, shape):
    return np.asarray(f(np.indices(shape).reshape(len(shape), -1).T)).reshape(shape)


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.integers(0, 10**6), st.sampled_from([((5,), False), ((3, 4, 2), False), ((2, 5, 3, 4), True)]))
@pytest.mark.long
def test_a_train_agrees_with_its_dense_array(seed, kind):
    shape, complex_ = kind
    rng = np.random.default_rng(seed)
    one, two = (random_cores(rng, shape, 3, complex_) for _ in range(2))
    train, other, array = TensorTrain(one), TensorTrain(two), dense(one)
    indices = rng.integers(shape, size=(6, len(shape)))
    close = {"rtol": 1e-10, "atol": 1e-10}
    np.testing.assert_allclose(train.full(), array, **close)
    np.testing.assert_allclose(train(indices), array[tuple(indices.T)], **close)
    np.testing.assert_allclose(train.sum(), array.sum(), **close)
    np.testing.assert_allclose(train.inner(other), np.vdot(array, dense(two)), **close)
    np.testing.assert_allclose(train.inner(other, conjugate=False), np.sum(array * dense(two)), **close)
    assert np.linalg.norm(dense(train.round(0.3).cores) - array) <= 0.3 * np.linalg.norm(array)


def test_rounding_finds_the_true_rank_and_obeys_a_cap():
    cores = random_cores(np.random.default_rng(0), (6, 6, 6), 2, False)
    padded = TensorTrain([np.tile(cores[0], (1, 1, 2)), np.tile(cores[1], (2, 1, 2)), np.tile(cores[2], (2, 1, 1))])
    assert (padded.ranks, padded.round().ranks, padded.round(max_rank=1).ranks) == ((4, 4), (2, 2), (1, 1))
    np.testing.assert_allclose(padded.round().full(), 4 * dense(cores), atol=1e-11)


def test_a_train_is_a_pytree():
    train = TensorTrain(random_cores(np.random.default_rng(0), (3, 4), 2, False))
    gradient = jax.jit(jax.grad(TensorTrain.sum))(train)
    chex.assert_trees_all_equal_shapes(gradient, train)
    np.testing.assert_allclose(gradient.cores[0][0, 0], train.cores[1].sum(axis=(1, 2)))


@pytest.mark.parametrize(
    ("f", "shape", "most"),
    [
        (lambda i: jnp.zeros(len(i)), (4, 5, 3), 1),
        (lambda i: jnp.prod(1.0 + i, axis=1), (4, 5, 3), 1),
        (lambda i: jnp.cos(i[:, 0]), (9,), 1),
        (lambda i: 1 / (1 + 0.3j + i.sum(axis=1)), (12, 1, 7, 20), 12),
    ],
    ids=["zero", "rank one", "one dimension", "complex, unequal sizes"],
)
def test_cross_reaches_its_tolerance(f, shape, most):
    result, exact = cross(f, shape, rtol=1e-10), table(f, shape)
    assert result.converged
    assert result.train.shape == shape and max(result.train.ranks, default=1) <= most
    assert np.linalg.norm(dense(result.train.cores) - exact) <= 1e-10 * np.linalg.norm(exact)


def test_a_narrow_peak_in_forty_dimensions():
    """Uniform entries would all be negligible here, so the estimate rests on those drawn from the train."""
    result = cross(lambda i: jnp.exp(-jnp.sum((i - 3.0) ** 2, axis=1) / 2) * (2 + jnp.sin(i.sum(axis=1))), [8] * 40)
    axis = np.exp(-((np.arange(8) - 3.0) ** 2) / 2)
    exact = 2 * axis.sum() ** 40 + ((axis @ np.exp(1j * np.arange(8))) ** 40).imag
    assert result.converged and result.train.sum() == pytest.approx(exact, rel=1e-8)


@pytest.mark.long
def test_a_second_peak_is_found_from_every_seed():
    def f(i):
        return sum(jnp.exp(-jnp.sum((i / 31 - centre) ** 2, axis=1) / (2 * 0.05**2)) for centre in (0.4, 0.9))

    for seed in range(20):
        result = cross(f, [32] * 12, seed=seed)
        assert result.converged and result.train.sum() == pytest.approx(2.24411e7, rel=1e-5)


def test_pivots_show_a_spike_that_no_climb_can_find():
    def f(i):
        return 1 + 1e3 * jnp.all(i == 5, axis=1)

    assert cross(f, [9] * 8, pivots=[[5] * 8]).train([5] * 8) == pytest.approx(1001)


def test_a_train_can_be_crossed():
    train = TensorTrain(random_cores(np.random.default_rng(0), (4, 5, 3), 2, False))
    np.testing.assert_allclose(cross(train, train.shape).train.full(), train.full(), atol=1e-10)


@pytest.mark.long
def test_derivatives_reach_what_the_function_closes_over():
    def total(a, **options):
        return cross(lambda i: jnp.exp(-a * (i.sum(axis=1) / 20) ** 2), [8] * 4, **options).train.sum()

    squares = (np.indices([8] * 4).sum(axis=0) / 20) ** 2
    assert jax.grad(total)(1.0) == pytest.approx(-1120.7809, abs=1e-4)
    # At zero the function has rank 1, and its derivatives have more.
    assert jax.grad(total)(0.0) == pytest.approx(-squares.sum(), rel=1e-7)
    assert jax.hessian(total)(0.0) == pytest.approx(np.sum(squares**2), rel=1e-6)
    assert np.isnan(jax.grad(total)(0.0, max_rank=1))
    with pytest.raises(ValueError, match="jit, vmap or scan"):
        jax.jit(total)(1.0)


def test_the_rank_cap_is_not_convergence_and_the_error_is_honest():
    noise = jnp.asarray(np.random.default_rng(0).normal(size=(8, 8, 8)))
    result = cross(lambda i: noise[tuple(i.T)], noise.shape, max_rank=3)
    true = np.linalg.norm(dense(result.train.cores) - noise) / np.linalg.norm(noise)
    assert not result.converged and true <= result.error <= 1.5 * true


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cross(lambda i: i, (3, 3)), "values \\(batch,\\)"),
        (lambda: cross(lambda i: np.asarray(i)[:, 0], (3, 3)), "jax.numpy"),
        (lambda: cross(lambda i: jnp.log(i[:, 0] - 1.0), (3,)), "NaN"),
        (lambda: cross(jnp.sum, (3, 0)), "shape"),
        (lambda: cross(lambda i: i[:, 0], (10**7, 10**7)), "max_memory"),
        (lambda: cross(lambda i: i[:, 0], (3, 3), pivots=[[0.4, 0.9]]), "indices, not coordinates"),
        (lambda: cross(lambda i: i[:, 0], (3, 3), pivots=[[1, 1, 1]]), r"pivots must have shape \(count, 2\)"),
        (lambda: TensorTrain([np.ones((1, 2, 2)), np.ones((3, 2, 1))]), "share a rank"),
        (lambda: TensorTrain([np.ones((1, 2, 1))])([2]), "within"),
        (lambda: TensorTrain([np.ones((1, 10, 1))] * 20).full(), "max_entries"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("kind", [float, complex])
def test_spare_rows_are_fitted_by_least_squares(kind):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((60, 9)) + (1j * rng.standard_normal((60, 9)) if kind is complex else 0)
    basis, rows, fit = map(np.asarray, jax.jit(regress, static_argnums=(1, 2))(matrix, 6, 3))
    assert len(set(rows)) == 9
    np.testing.assert_allclose(fit, np.linalg.pinv(basis[rows]), atol=1e-12)
