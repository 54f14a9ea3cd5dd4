"""Solutions are pytrees and can be pickled, with their statistics and plans."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtt

MODEL, CALL = jaxtt.BlackScholes(100, 0.2), jaxtt.Call(100, 1)
PAIR, PUT = jaxtt.BlackScholes([100, 95], [0.2, 0.3], 0.4), jaxtt.MinPut(100, 1)


def assert_plans_for(solution, model, option):
    assert jaxtt.price(model, option, plan=solution.plan) == pytest.approx(float(jaxtt.price(model, option)), rel=2e-4)


def test_two_solutions_of_any_kind_share_a_structure():
    one, two, sampled = jaxtt.solve(MODEL, CALL), jaxtt.solve(PAIR, PUT), jaxtt.solve(MODEL, CALL, jaxtt.MonteCarlo(99))
    assert jax.tree.map(lambda a, b: a - b, one, sampled).price == one.price - sampled.price
    assert jax.tree.map(lambda *each: jnp.stack(each), one, two).price.tolist() == [one.price, two.price]
    for pick, expected, problem in ((True, one, (MODEL, CALL)), (False, two, (PAIR, PUT))):
        chosen = jax.lax.cond(pick, lambda: one, lambda: two)
        assert chosen.price == expected.price and chosen.statistics == expected.statistics
        assert_plans_for(chosen, *problem)


def test_a_jitted_function_is_traced_once_and_returns_each_solutions_own_plan():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def through(solution):
        return solution, solution.statistics.terms

    for problem in ((MODEL, CALL), (PAIR, PUT)):
        returned, terms = through(jaxtt.solve(*problem))
        assert terms == returned.statistics.terms == jaxtt.solve(*problem).statistics.terms
        assert_plans_for(returned, *problem)


def test_the_plan_of_a_solution_made_under_a_transformation():
    plan = jaxtt.solve(MODEL, CALL).plan

    def solve(vol, plan):
        return jaxtt.solve(jaxtt.BlackScholes(100, vol), CALL, plan=plan)

    def with_solution(vol):
        solution = solve(vol, None)
        return solution.price, solution

    made = [
        jax.jit(solve)(0.2, plan),
        jax.jit(lambda vol: solve(vol, plan))(0.2),
        jax.jit(jax.vmap(solve, (0, None)))(jnp.array([0.2, 0.3]), plan),
        jax.grad(with_solution, has_aux=True)(0.2)[1],
    ]
    for solution in made:
        assert_plans_for(solution, MODEL, CALL)


def test_a_solution_is_pickled_with_its_plan():
    nameless = jaxtt.CustomModel(100, lambda _, u, t: -0.02 * t * (u**2 + 1j * u).sum(axis=-1))
    plan = jaxtt.solve(MODEL, CALL).plan
    for model, arguments in ((MODEL, {}), (MODEL, {"plan": plan}), (nameless, {})):
        solution = jaxtt.solve(model, CALL, **arguments)
        copy = pickle.loads(pickle.dumps(solution))
        assert (copy.price, copy.converged, copy.statistics) == (solution.price, True, solution.statistics)
        assert_plans_for(copy, model, CALL)
    contour = jaxtt.solve(MODEL, CALL, jaxtt.ContourTrains(60, 0.5, 3))
    copy = pickle.loads(pickle.dumps(contour))
    assert copy.plan is None and copy.statistics.model_residual == contour.statistics.model_residual


def test_a_convergence_error_survives_a_worker_process():
    with pytest.raises(jaxtt.ConvergenceError) as caught:
        jaxtt.price(MODEL, CALL, rtol=1e-18)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.price) == (str(caught.value), caught.value.price) and not copy.solution.converged


def test_a_worker_may_unpickle_before_it_enables_float64():
    model, option = jaxtt.BlackScholes(100.1, 0.21, rate=0.033), jaxtt.Call(99.9, 1.1)
    solution = jaxtt.solve(model, option, rtol=1e-10)
    data = pickle.dumps((model, option, solution.plan, jaxtt.tt.TensorTrain([[[[0.1]]]])))
    with jax.enable_x64(False):
        model, option, plan, train = pickle.loads(data)
    assert jaxtt.price(model, option, rtol=1e-10) == solution.price and train.sum() == 0.1
    assert jaxtt.price(model, option, rtol=1e-10, plan=plan) == pytest.approx(float(solution.price), rel=1e-10)


def test_public_methods_pass_through_jit_as_arguments():
    apply = jax.jit(lambda method, *arguments: method(*arguments))
    assert apply(CALL.payoff, np.array([103.0])) == 3
    assert apply(MODEL.log_characteristic, np.array([1.0]), 1.0) == pytest.approx(-0.02 - 0.02j)
    assert apply(jaxtt.tt.TensorTrain([[[[1.0], [2.0]]]]).sum) == 3


def test_leaves_cast_to_float32_are_priced_in_float64():
    def narrow(tree):
        return jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if leaf.dtype == float else leaf, tree)

    model = narrow(jaxtt.BlackScholes(100.1, 0.21, rate=0.033))
    rounded = jaxtt.BlackScholes(np.float32(100.1), np.float32(0.21), rate=np.float32(0.033))
    assert jaxtt.price(model, narrow(CALL), rtol=1e-10) == jaxtt.price(rounded, CALL, rtol=1e-10)
    with pytest.raises(ValueError, match="single precision"):
        jaxtt.price(MODEL, CALL, plan=narrow(jaxtt.solve(MODEL, CALL).plan))
