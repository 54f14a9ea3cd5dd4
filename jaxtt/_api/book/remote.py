"""Sends groups of trades to an executor, whose workers may be other processes or hosts."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, TypeVar

import jax

from ..._core import progress
from ..._core.lanes import devices_for
from ..request import Request
from .trades import runs_of

Result = TypeVar("Result")
#: Solves the requests with some numbers, in these runs, on these devices.
Work = Callable[[dict[int, Request], list[list[int]], Sequence[Any]], dict[int, Result]]

#: Only speed rests on these. A book makes about so many tasks, which keeps a cluster busy to the end; and a task holds
#: at most so many runs, which fill a GPU.
_TASKS, _MOST_RUNS = 32, 256


def spread_over(
    executor: Executor, work: Work, requests: dict[int, Request], failed: Callable[[BaseException], Result]
) -> dict[int, Result]:
    """Each trade's result, by its number, so none can count twice.

    The runs of a task that is lost are sent again one by one. Only one that is lost alone has `failed`.
    """
    if not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.")
    executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor  # Dask's client.
    runs, found = runs_of(requests), {}  # type: ignore[var-annotated]
    size = min(max(math.ceil(len(runs) / _TASKS), 1), _MOST_RUNS)
    tasks: dict[Future, tuple[list[list[int]], bool]] = {}

    def send(own: list[list[int]], is_last_try: bool) -> None:
        arguments = {number: requests[number].arguments() for run in own for number in run}
        try:
            future = executor.submit(_in_worker, work, _Parcel(arguments, own))
        except Exception as error:  # A pool of processes takes no more once one has died.
            (future := Future()).set_exception(error)
        tasks[future] = own, is_last_try

    try:
        for start in range(0, len(runs), size):
            send(runs[start : start + size], False)
        while tasks:
            for future in wait(tasks, return_when=FIRST_COMPLETED).done:
                own, is_last_try = tasks.pop(future)
                try:
                    found |= future.result()
                except Exception as error:
                    if is_last_try:
                        found |= dict.fromkeys(own[0], failed(error))
                    for run in () if is_last_try else own:
                        send([run], True)
            progress.count(len(found), len(requests), "trades")
    finally:
        for future in tasks:
            future.cancel()
    return found


class _Parcel:
    """Dask would look inside dicts and tuples for further tasks."""

    def __init__(self, arguments: dict[int, tuple], runs: list[list[int]]) -> None:
        self.arguments, self.runs = arguments, runs


def _in_worker(work: Work, parcel: _Parcel) -> dict:
    """The caller has seen any warnings already."""
    with jax.enable_x64(True):
        requests = {n: Request.of(*own, None, warns=False).at() for n, own in parcel.arguments.items()}  # type: ignore[misc, call-arg]
        return work(requests, parcel.runs, devices_for(None, None))
