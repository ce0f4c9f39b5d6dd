"""Progress bars, which appear only if the work takes a while, and stopping work on threads."""

import contextlib
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any

_BAR_AFTER_SECONDS = 2.0
_STEPS_AFTER_SECONDS = 5.0
"""The delay before steps are shown: longer than most first fits take to compile."""


def progress_bar(total: int, unit: str, shown: bool, done: int = 0) -> Any:
    from tqdm import tqdm

    return tqdm(total=total, initial=done, unit=unit, delay=_BAR_AFTER_SECONDS, disable=not shown)


class _Steps:
    """A line that counts a solver's steps. Quick fits never make it, nor import tqdm."""

    def __init__(self, label: str, shown: bool, stopped: threading.Event | None = None) -> None:
        self.label, self.shown, self.count, self.began = label, shown, 0, time.time()
        self.line: Any = None
        self.stopped = stopped

    def tick(self, note: str | float, steps: int) -> None:
        if self.stopped is not None and self.stopped.is_set():
            raise CancelledError
        self.count += steps
        seconds = time.time() - self.began
        if not self.shown or seconds < _STEPS_AFTER_SECONDS:
            return
        note = note if isinstance(note, str) else f"step {self.count}, log-likelihood {note:.8g}"
        text = f"{self.label}, {seconds:.0f} s: {note}"
        if self.line is None:
            from tqdm import tqdm

            self.line = tqdm(desc=text, bar_format="{desc}", leave=False, miniters=1)
        self.line.set_description_str(text, refresh=False)
        self.line.update()


_steps: ContextVar[_Steps | None] = ContextVar("steps", default=None)


@contextlib.contextmanager
def _reporting_to(steps: _Steps) -> Iterator[None]:
    token = _steps.set(steps)
    try:
        yield
    finally:
        _steps.reset(token)
        if steps.line is not None:
            steps.line.close()


def counting_steps(label: str, shown: bool = True) -> contextlib.AbstractContextManager[None]:
    """Show the steps of all fits within. Where these contexts nest, the outermost one applies."""
    return contextlib.nullcontext() if _steps.get() else _reporting_to(_Steps(label, shown))


def stopping_on(stopped: threading.Event) -> contextlib.AbstractContextManager[None]:
    """For a worker thread, which no interrupt reaches: its fits show nothing, and end at their
    next step once the event is set."""
    return _reporting_to(_Steps("", False, stopped))


def tick(note: str | float, steps: int = 1) -> None:
    """Report some `steps`, with the objective's latest value or a word on what is going on."""
    if (counter := _steps.get()) is not None:
        counter.tick(note, steps)
