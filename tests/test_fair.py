"""The coupon or the level that gives a price."""

import numpy as np
import pytest

import jaxtt
from experiments.reliability.oracles import oracles
from experiments.reliability.oracles.references import reference

from .test_dated import ONE, note


def test_the_fair_coupon_with_an_issuers_call_is_not_on_the_line_through_two_prices():
    def exact(coupon):
        return reference(ONE, note(autocall=None, issuer_call=True, coupon=coupon))[0]

    coupon = jaxtt.fair(ONE.model(), note(autocall=None, issuer_call=True, coupon=0.06), "coupon", target=1)
    assert exact(coupon) == pytest.approx(1, abs=1e-4)
    assert abs(exact(0.06 * (1 - exact(0)) / (exact(0.06) - exact(0))) - 1) > 1e-3


def test_a_level_for_each_date_moves_as_a_whole():
    levels = jaxtt.fair(ONE.model(), note(autocall=[None, 1, 0.95, 0.9], coupon=0.03), "autocall", target=1.04)
    assert np.isinf(levels[0]) and np.allclose(np.diff(levels[1:]), -0.05)
    assert reference(ONE, note(autocall=levels))[0] == pytest.approx(1.04, rel=1e-4)


def test_a_strike():
    strike = float(jaxtt.fair(ONE.model(), jaxtt.Put(100, 1), "strike", target=3, rtol=1e-7))
    assert oracles.black(100 * np.exp(-0.01), strike * np.exp(-0.03), 0.25, -1) == pytest.approx(3, rel=1e-7)


@pytest.mark.parametrize(
    ("contract", "term", "target", "message"),
    [
        (note(), "cupon", 1, "must be one that this contract has a value for: .*coupon"),
        (note(), "knock_in", 980, "No knock_in from .* gives a price of 980.*own money"),
        (jaxtt.Put([90, 100], 1), "strike", 3, "once for each strike"),
    ],
)
def test_slips_are_named(contract, term, target, message):
    with pytest.raises(ValueError, match=message):
        jaxtt.fair(ONE.model(), contract, term, target)
