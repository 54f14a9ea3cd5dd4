"""What the benchmark's rows share. A contender maps a repeat's random numbers to a call that is timed.

Every repeat has fresh parameters, the same for all contenders, so that no cache of results can answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtt
import models

TEN = ("KO", "GE", "RRC", "PFE", "MRK", "JNJ", "HD", "AMD", "CVX", "PG")
STOCKS = {2: models.FIVE[:2], 3: models.FIVE[:3], 5: models.FIVE, 8: TEN[:8], 10: TEN, 20: models.TICKERS}
SOBOL_CAP, PLAIN_SAMPLES = 1 << 26, 1 << 22
#: The library's own ways. Any other name is a peer's.
METHODS: dict[str, jaxtt.Method | None] = {
    "default": None,
    "DensityTrain": jaxtt.DensityTrain(),
    "BasketQuadrature": jaxtt.BasketQuadrature(),
    "Induction": jaxtt.Induction(),
    "Sobol": jaxtt.QuasiMonteCarlo(max_samples=SOBOL_CAP),
    "strict Sobol": jaxtt.QuasiMonteCarlo(max_samples=SOBOL_CAP, strict=True),
    "Monte Carlo": jaxtt.MonteCarlo(PLAIN_SAMPLES),
}


class Result(NamedTuple):
    """What a call gave.

    Attributes:
        error: relative.
        stretch: by how much its time must grow to reach the tolerance, if it stopped short.
        besides: the seconds of any further work, which is not stretched.
        setting: what a peer was given.
    """

    error: float = float("nan")
    stretch: float = 1.0
    operations: float = float("nan")
    besides: float = 0.0
    setting: str = ""


class Timed(NamedTuple):
    call: Callable[[], Any]
    judge: Callable[[Any], Result] = lambda _: Result()


Contender = Callable[[np.random.Generator], Timed]


class Work(NamedTuple):
    """One row, which the default method does.

    Attributes:
        task: gives a contender from the device, a way, and the `arguments`.
        rivals: the library's other ways that might be faster.
        peer: a way and its arguments.
        target: the ratio to reach against the peer.
        shown: whether the manual has the row.
        daily: whether the ten-minute selection has it.
    """

    title: str
    task: Callable[..., Contender]
    arguments: tuple = ()
    rivals: tuple[str, ...] = ()
    peer: tuple | None = None
    target: float | None = None
    shown: bool = False
    daily: bool = False
    way: str = "default"


def fresh_market(rng: np.random.Generator, assets: int, dynamics: str = "BlackScholes") -> Any:
    vol, corr = models.stock_parameters(STOCKS[assets])
    shrink = rng.uniform(0, 0.02)
    market: dict[str, Any] = {"spot": rng.uniform(98, 102, assets), "vol": vol * rng.uniform(0.98, 1.02, assets)}
    market |= {"corr": corr * (1 - shrink) + shrink * np.eye(assets), "rate": 0.03}
    if dynamics == "LocalVolatility":
        shapes = market.pop("vol"), rng.uniform(-0.65, -0.45, assets), rng.uniform(0.7, 1, assets)
        market["smiles"] = list(map(jaxtt.SSVI, *shapes))
    elif dynamics == "Merton":
        market |= {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_vol": 0.1, "jump_corr": 0.5}
    elif dynamics != "BlackScholes":
        market |= {"nu": 0.2, "theta": -0.3 * vol}
    return getattr(jaxtt, dynamics)(**market)


def converged(solution: jaxtt.Solution) -> Result:
    return Result(float(solution.error / solution.price), 1.0 if solution.converged else np.nan)


def finite(result: Any) -> Result:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise RuntimeError("The plan did not hold at the moved parameters, so its time means nothing.")
    return Result()
