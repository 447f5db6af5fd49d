"""This module shows one line of progress on standard error while long work runs.

On a screen the line is redrawn, and disappears when the work ends. A log file gets the
line once, since it would keep every redrawing.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

from .._base.thresholds import thresholds


def can_redraw() -> bool:
    """Return whether standard error is a terminal or a notebook, and not a log file."""
    libraries = {kind.__module__.split(".")[0] for kind in type(sys.stderr).__mro__}
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)
    return "ipykernel" in libraries or bool(is_terminal())


def log(text: str) -> None:
    """Print one plain line on standard error, if the program has that stream."""
    if sys.stderr is not None:
        print(text.rstrip(), file=sys.stderr, flush=True)


class _Line(threading.Thread):
    """This thread draws the line, so that it moves during long calls to libraries."""

    def __init__(self, label: str) -> None:
        super().__init__(daemon=True)
        self.label = label
        self.step = ""
        self.delay = thresholds().progress_seconds
        self.began = time.monotonic()
        self.due = threading.Event()
        self.ended = threading.Event()

    def run(self) -> None:
        self.due.wait(self.delay)
        if self.ended.is_set() and time.monotonic() - self.began < self.delay:
            return
        if not can_redraw():
            log(self.text())
            return
        with tqdm(bar_format="{desc}", desc=self.text(), leave=False) as line:
            while not self.ended.wait(0.5):
                line.set_description_str(self.text())

    def text(self) -> str:
        spent = tqdm.format_interval(time.monotonic() - self.began)
        return f"{self.label} [{spent}] {self.step}"


# This is the line of the running work, False in quiet work, and True outside any work.
_current: ContextVar[_Line | bool] = ContextVar("progress", default=True)


@contextmanager
def watched(label: str, shown: bool) -> Iterator[None]:
    """Show a line with this label if the block takes long, and `shown` is true.

    When such blocks are nested, the outermost one decides.
    """
    if _current.get() is not True:
        yield
        return
    line = _Line(label)
    token = _current.set(shown and line)
    try:
        if shown:
            line.start()
        yield
    finally:
        _current.reset(token)
        line.ended.set()
        line.due.set()
        if line.is_alive():
            line.join()


def report(step: str, done: float, seconds: float = 0.0) -> None:
    """Report the fraction of a step that is `done`, and its predicted total time."""
    if isinstance(line := _current.get(), _Line):
        line.step = f"{step}: {done:.0%}" if done < 1 else ""
        if seconds > line.delay:
            line.due.set()
