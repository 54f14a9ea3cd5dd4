"""How often a sampled price that is called converged is wrong.

A million solves would take too long. So many scrambles are priced once, and each trial draws its own from those.
"""

import numpy as np
import pytest

import jaxtt
from jaxtt._api.request import Request
from jaxtt.extend import Problem
from jaxtt.methods.sampling._net import net_of
from jaxtt.methods.sampling._scrambles import FIRST, STRICT, USUAL, SampleMean
from jaxtt.methods.sampling._shared import Sample
from jaxtt.methods.sampling._sobol import _sums

POOL, DOUBLINGS, TRIALS = 4096, 3, 100_000
THREE = jaxtt.BlackScholes([100, 90, 110], [0.2, 0.3, 0.5], 0.2)


def pool(model, contract, rigour):
    """The sample, and the means of each scramble after each doubling, (doublings, scrambles)."""
    request = Request.of(model, contract, None, 1e-3, None, None).at()
    sample = Sample(Problem(*request.parts, request.target()), spread=True, level=0)
    net = net_of(sample.draws.dimension, POOL, FIRST // rigour.scrambles, 0)
    ends = 1 << np.arange(DOUBLINGS)
    sums = [_sums(sample.draws, sample.padded, net, 0, end // 2, end)[0, 0] for end in ends]
    return sample, np.cumsum(sums, axis=0) / (ends * net.first.shape[2])[:, None]


def worst_rate(model, contract, rigour):
    """Over tolerances around those at which the solve stops on each doubling."""
    sample, means = pool(model, contract, rigour)
    chosen = np.random.default_rng(0).integers(POOL, size=(rigour.scrambles, 1, TRIALS))
    errors, misses = np.zeros((2, DOUBLINGS, TRIALS))
    for number, each in enumerate(means):
        found = SampleMean.of(each[chosen], rigour)
        unseen = found.unseen(sample.draws, len(contract.observed), FIRST << number, rigour)
        errors[number], misses[number] = np.maximum(found.error, sample.size * unseen), abs(found.value - each.mean())
    rates = []
    for allowed in np.geomspace(errors.min(), np.median(errors[0]), 30):
        stop = np.argmax(errors <= allowed, axis=0), np.arange(TRIALS)
        rates.append(np.mean((errors[stop] <= allowed) & (misses[stop] > allowed)))
    return max(rates)


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (THREE, jaxtt.MinPut(100, 1)),
        (THREE, jaxtt.MaxCall(450, 1)),
        (jaxtt.BlackScholes([100, 90, 95], [0.9, 1.3, 0.5], 0.3), jaxtt.MaxCall(100, 1)),
        (THREE, jaxtt.DigitalCall(22, 1)),
        (jaxtt.Merton(100, 0.1, jump_intensity=2e-4, jump_mean=-1, jump_vol=0.5), jaxtt.Put(65, 1)),
        (THREE, jaxtt.Barrier(jaxtt.MinPut(100, 1), [0.5, 1], down=25, knock="in")),
    ],
    ids=["at the money", "far out", "heavy tail", "nearly sure", "rare jumps", "rare barrier"],
)
def test_a_strict_price_is_wrong_less_than_once_in_ten_thousand(model, contract):
    assert worst_rate(model, contract, STRICT) < 1e-4


@pytest.mark.long
def test_three_standard_errors_fail_far_more_often():
    assert 1e-3 < worst_rate(THREE, jaxtt.MinPut(100, 1), USUAL) < 2e-2
