"""Requests that cannot be met end cleanly, in bounded memory."""

import re
import subprocess
import sys

import pytest

HOPELESS = """
import jax, numpy as np, jaxtt
jax.config.update("jax_enable_x64", True)
corr = np.corrcoef(np.random.default_rng(0).normal(size=(100, 150)))
try:
    jaxtt.price(jaxtt.BlackScholes(100, 0.3, corr), jaxtt.MinPut(100, 1), rtol=1e-10)
except jaxtt.ConvergenceError as error:
    print(error)
try:
    jaxtt.BlackScholes(np.full(10_000, 100), 0.3, 0.2)
except ValueError as error:
    print(error)
print(open("/proc/self/status").read())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads its peak memory from /proc")
@pytest.mark.long
def test_hopeless_requests_end_with_advice_within_four_gigabytes():
    output = subprocess.run([sys.executable, "-c", HOPELESS], capture_output=True, text=True, check=True).stdout
    assert re.search(r"The best value is 5\d\.\d+ ± .*Loosen rtol.*QuasiMonteCarlo", output)
    assert "10000 assets, above the limit" in output
    assert int(re.search(r"VmHWM:\s*(\d+) kB", output)[1]) < 4e6
