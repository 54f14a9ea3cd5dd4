"""No path's own derivative shows a jump. So a user's payoff is read for jumps, and searched for ramps as steep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxtt
import jaxtt.extend
from jaxtt._core.jumps import may_jump
from jaxtt.methods.sampling._cliffs import steepest_cliff

JUMPING = {
    "comparison": lambda path: 1.0 * (path[1, 0] > 100),
    "equality": lambda path: jnp.where(path[0] == path[0].max(), path[1], 0).sum(),
    "table": lambda path: jnp.array([0.0, 5, 10])[jnp.searchsorted(jnp.array([90.0, 110]), path[1, 0])],
    "places of the largest": lambda path: path[1][jax.lax.top_k(path[0], 1)[1][0]],
    "argsort": lambda path: path[1][jnp.argsort(path[0])[0]],
    "copysign": lambda path: jnp.copysign(1.0, path[1, 0] - 100),
    "count": lambda path: 1.0 * jnp.count_nonzero(jnp.maximum(path - 100, 0)),
    "whole number": lambda path: 1.0 * path[0, 0].astype(int),
    "floor": lambda path: jnp.floor(path[1, 0] / 20),
    "in a loop": lambda path: jax.lax.scan(lambda total, prices: (total + (prices[0] > 100), None), 0.0, path)[0],
    "hidden slope": lambda path: jax.lax.stop_gradient(path[1, 0]),
}
CONTINUOUS = {
    "std": jnp.std,
    "median": jnp.median,
    "norm": jnp.linalg.norm,
    "sort": lambda path: jnp.sort(path[1])[0],
    "the largest": lambda path: jax.lax.top_k(path[0], 1)[0][0],
    "relu": lambda path: jax.nn.relu(path[0, 0] - 100),
    "softplus": lambda path: jax.nn.softplus(path[0, 0] - 100),
    "running maximum": lambda path: jax.lax.cummax(path, 0).sum(),
}


@pytest.mark.parametrize("name", [*JUMPING, *CONTINUOUS])
def test_the_trace_tells_what_may_jump(name):
    assert may_jump((JUMPING | CONTINUOUS)[name], np.ones((2, 2))) == (name in JUMPING)


def ramp(price, level, width):
    return jnp.clip((price - level) / width, 0, 1)


def test_a_cliff_is_found_far_out_and_among_kinks_and_curves():
    @jax.jit
    def found(level, height):
        def payoff(path):
            ordinary = jnp.maximum(path.max() - 90, 0) + jnp.maximum(path.mean() - 100, 0) ** 2 / 10
            return ordinary + height * ramp(path[1, 0], level, 1e-9)

        model = jaxtt.BlackScholes([100, 100], 0.2, 0.5)
        return steepest_cliff(model, jaxtt.PathOption(payoff, [0.5, 1]), jnp.array([0.2, 0.2]))

    assert found(100.0, 0.0) == 0
    for level in 100 * np.exp(0.2 * np.linspace(-5, 5, 21)):
        assert found(level, 0.1) > 1e5


class Ramp(jaxtt.extend.Option):
    """Its weight is the width."""

    def pays(self, prices):
        return ramp(prices[:1], self.strikes[:, None], self.asset_weights(1)[0])


def test_a_ramp_has_a_delta_only_if_samples_land_on_it():
    def delta(level, width):
        option, method = Ramp(level, 1, width), jaxtt.QuasiMonteCarlo(strict=True)
        return jax.grad(lambda spot: jaxtt.price(jaxtt.BlackScholes(spot, 0.2), option, method, rtol=1e-2))(100.0)

    call_deltas = norm.cdf(np.log(100 / np.array([100, 101])) / 0.2 + 0.1)
    assert delta(100, 1) == pytest.approx(call_deltas[0] - call_deltas[1], rel=0.1)
    for level in (100, 170):
        with pytest.raises(jaxtt.ConvergenceError, match="as steep as a jump"):
            delta(level, 1e-9)


def test_only_what_a_user_wrote_is_searched():
    own, put = Ramp(100, 1), jaxtt.MinPut(100, 1)
    for wrap in (lambda option: jaxtt.Asian(option, [0.5, 1]), lambda option: jaxtt.Barrier(option, [1], down=70)):
        assert isinstance(wrap(own)._users_payoff(), Ramp)
        assert wrap(put)._users_payoff() is None
