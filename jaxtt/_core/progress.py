"""Shows a long solve's progress on a terminal or in a notebook, and logs what it chose and refined.

Nothing is shown for the first seconds, or where standard error is a file. Both depend on the clock, and no result does.
"""

import contextlib
import contextvars
import logging
import sys
import threading
import time
from collections.abc import Iterator

LOG = logging.getLogger("jaxtt")
_DELAY, _REFRESH = 2.0, 0.25  # Seconds before anything is shown, and between two updates.


class _Display(threading.Thread):
    """It has a thread of its own, so that its clock runs on while a kernel compiles."""

    def __init__(self, title: str) -> None:
        super().__init__(daemon=True)
        self.title, self.stage, self.share, self.finished = title, "", 0.0, threading.Event()

    def run(self) -> None:
        begun = time.monotonic()
        if self.finished.wait(_DELAY):
            return
        from tqdm.auto import tqdm

        with tqdm(total=1.0, leave=False, bar_format="{desc} |{bar:12}|") as bar:
            while True:
                bar.n = self.share
                bar.set_description_str(f"jaxtt, {time.monotonic() - begun:.0f} s: {self.title}{self.stage}")
                if self.finished.wait(_REFRESH):
                    return


_DISPLAY: contextvars.ContextVar[_Display | None] = contextvars.ContextVar("display", default=None)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def shown(title: str) -> Iterator[None]:
    """Shows the progress of the work inside, unless that of an outer one is shown already."""
    if _DISPLAY.get() is not None or not _is_watched():
        yield
        return
    token = _DISPLAY.set(display := _Display(title))
    display.start()
    try:
        yield
    finally:
        _DISPLAY.reset(token)
        display.finished.set()
        display.join()


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """The work inside is one of many, and shows nothing of its own."""
    token = _DISPLAY.set(_Display(""))
    try:
        yield
    finally:
        _DISPLAY.reset(token)


def count(done: int, total: int, noun: str) -> None:
    """Says how many of some problems are solved."""
    if (display := _DISPLAY.get()) is not None:
        display.stage, display.share = f", {done} of {total} {noun}", done / total


def report(stage: str) -> None:
    """Names what is being worked out now."""
    if (display := _DISPLAY.get()) is not None:
        display.stage, display.share = f", {stage}", 0.0


def advance(done: int, count: int) -> None:
    """Says how far the present pass over the dates has come."""
    if (display := _DISPLAY.get()) is not None:
        display.share = done / count
