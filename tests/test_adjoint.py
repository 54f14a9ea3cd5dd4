"""Derivatives of programs that run on the host and call kernels, against JAX's own of the same programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtt._core.adjoint import Tape, Taylor, checkpointed
from jaxtt._core.arrays import namespace
from jaxtt._core.kernels import fetch, kernel

START, RATES = np.array([0.3, -0.2, 0.9]), np.array([[0.5, 1.5, -1.0], [2.0, 0.1, 0.7]])


@kernel()
def step(value, rates):
    return jnp.sin(value * rates) + value[::-1] ** 2


def program(value, rates, wrap=lambda function, *arguments: function(*arguments)):
    def twice(value, rates):
        return fetch(step(fetch(step(value, rates[0])), rates[1]))

    value = wrap(twice, wrap(twice, value, rates) * 0.5 - value, rates)
    xp = namespace(value)
    return xp.where(np.array([True, False, True, True]), xp.concatenate([value, value[:1] + 1.0]), 0.0).sum(axis=0)


@pytest.mark.parametrize("options", [{}, {"wrap": checkpointed}], ids=["kept", "checkpointed"])
def test_a_tape_gives_the_gradient(options):
    tape = Tape()
    inputs = tape.watch([START, RATES])
    found = tape.gradient([program(*inputs, **options)], [np.ones(())], inputs)
    for ours, theirs in zip(found, jax.grad(program, (0, 1))(START, RATES), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_a_taylor_array_gives_first_and_second_derivatives():
    directions = np.array([[1.0, 0, 0], [0.5, -1, 2]])
    found = program(Taylor(START, np.stack([directions, 0 * directions], axis=1)), RATES).derivatives
    gradient, hessian = jax.grad(program)(START, RATES), jax.hessian(program)(START, RATES)
    np.testing.assert_allclose(found, [[each @ gradient, each @ hessian @ each] for each in directions], rtol=1e-12)


@pytest.mark.parametrize("operation", [np.exp, np.asarray, np.cumsum, lambda x: x * x])
def test_no_derivative_is_lost_in_silence(operation):
    with pytest.raises(TypeError):
        operation(Tape().watch(START))
