"""What a whole process costs: its first calls, a day of ever new shapes, and a worker beside others.

`python -m experiments.processes TASK DEVICE SEED` runs one of the `FIRST_CALLS`, so that a script can time it.
"""

import compileall
import multiprocessing
import re
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

#: What a first call is measured by.
TRIVIAL = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
#: Each task, with its title and the starts of JAX that it should stay within.
FIRST_CALLS = {
    "price": ("one price", 2.5),
    "greeks": ("one set of Greeks", 5),
    "book": ("a book of 40 trades", 25),
    "note": ("one note", 6),
    "heston": ("a note under Heston, with deltas and vegas, at 1e-3", 30),
}
_PAYOFFS = ("MinPut", "MinPut", "MinCall", "MaxCall", "BasketPut", "DigitalCall")
_ROOT = Path(__file__).parents[2]
_SEEDS, _SHAPES, _WORKER_PRICES = 3, 200, 20


def _start(device: str) -> Any:
    """Imports the library, which is part of what is timed."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_default_device", device)
    jax.config.update("jax_enable_compilation_cache", False)
    import jaxtt

    return jaxtt


def _stocks(rng: np.random.Generator, assets: int) -> Any:
    import models

    return models.stock_market(list(rng.choice(models.TICKERS, assets, replace=False)), rng.lognormal(4.6, 0.1, assets))


def _trade(jaxtt: Any, rng: np.random.Generator, strikes: int) -> tuple[Any, Any]:
    assets, payoff = int(rng.integers(2, 7)), str(rng.choice(_PAYOFFS))
    weights = 1 / assets if payoff == "BasketPut" else None
    return _stocks(rng, assets), getattr(jaxtt, payoff)(rng.uniform(70, 110, strikes), rng.uniform(0.1, 3), weights)


def first_call(task: str, device: str, seed: int) -> None:
    """A worst-of put or a note on five stocks, or trades of many kinds on two to six."""
    jaxtt, rng = _start(device), np.random.default_rng(seed)
    if task == "book":
        for _ in range(40):
            jaxtt.price(*_trade(jaxtt, rng, int(rng.integers(1, 6))))
    elif task == "note":
        import models

        jaxtt.price(_stocks(rng, 5), models.phoenix())
    elif task == "heston":
        import equinox as eqx

        import models

        market = models.heston_market(rng.uniform(98, 102, 5))

        def price(fields: tuple) -> Any:
            return jaxtt.price(
                eqx.tree_at(lambda own: (own.spot, own.vol), market, fields), models.phoenix(), rtol=1e-3
            )

        jax.value_and_grad(price)((market.spot, market.vol))
    else:
        getattr(jaxtt, task)(_stocks(rng, 5), jaxtt.MinPut(100, 1))


def _seconds(*arguments: Any) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, cwd=_ROOT)
    return time.perf_counter() - start


def first_calls(device: str, seed: int) -> dict[str, list[tuple[float, float]]]:
    """For each task and seed, the seconds of a fresh process, and of a trivial one run just before and after."""
    # As pip does when it installs a package, and has done for JAX.
    for folder in ("jaxtt", "models", "experiments"):
        compileall.compile_dir(_ROOT / folder, quiet=2)
    trivial = "-c", f"import jax; jax.config.update('jax_default_device', {device!r}); {TRIVIAL}"
    found: dict[str, list[tuple[float, float]]] = {task: [] for task in FIRST_CALLS}
    before = _seconds(*trivial)
    for each in range(_SEEDS * seed, _SEEDS * (seed + 1)):
        for task, pairs in found.items():
            seconds, after = _seconds("-m", __name__, task, device, each), _seconds(*trivial)
            pairs.append((seconds, (before + after) / 2))
            before = after
    return found


def megabytes(kind: str = "VmHWM") -> float:
    """The process's peak memory, or with "VmRSS" its present memory."""
    # On Linux a new process inherits its parent's ru_maxrss, but not its VmHWM.
    status = Path("/proc/self/status")
    found = re.search(kind + r":\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def all_day(device: str, seed: int) -> list[tuple[float, float]]:
    """Memory maps and megabytes after each of many sets of Greeks, all with different numbers of assets or strikes."""
    jaxtt, rng, maps = _start(device), np.random.default_rng(seed), Path("/proc/self/maps")
    used = []
    for shape in rng.permutation(_SHAPES):
        strikes, assets = divmod(shape, 5)
        jaxtt.greeks(_stocks(rng, 2 + assets), jaxtt.MinPut(rng.uniform(70, 110, 1 + strikes), 1))
        used.append((len(maps.read_text().splitlines()) if maps.exists() else np.nan, megabytes("VmRSS")))
    return used


def _work(device: str, ready: Any, times: Any) -> None:
    jaxtt = _start(device)
    problem = _stocks(np.random.default_rng(0), 10), jaxtt.MinPut(100, 1)
    jaxtt.price(*problem, rtol=1e-5)
    ready.wait()
    start = time.perf_counter()
    for _ in range(_WORKER_PRICES):
        jaxtt.price(*problem, rtol=1e-5)
    times.put((time.perf_counter() - start) / _WORKER_PRICES)


def in_a_pool(device: str, workers: int) -> float:
    """Seconds for a warm ten-stock price in the slowest of this many processes, which start together."""
    context = multiprocessing.get_context("spawn")
    shared = context.Barrier(workers), context.Queue()
    processes = [context.Process(target=_work, args=(device, *shared)) for _ in range(workers)]
    for process in processes:
        process.start()
    slowest = max(shared[1].get(timeout=600) for _ in processes)
    for process in processes:
        process.join()
    return slowest


if __name__ == "__main__":
    first_call(sys.argv[1], sys.argv[2], int(sys.argv[3]))
