"""One line on standard error while long work runs, which goes when it ends.

A log gets the line once, since it would keep every redrawing.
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
    """Whether standard error is a terminal or a notebook, and so not a log."""
    libraries = {kind.__module__.split(".")[0] for kind in type(sys.stderr).__mro__}
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)
    return "ipykernel" in libraries or bool(is_terminal())


def log(text: str) -> None:
    """One plain line on standard error, which a windowed program may lack."""
    if sys.stderr is not None:
        print(text.rstrip(), file=sys.stderr, flush=True)


class _Line(threading.Thread):
    """Drawn by a thread of its own, so that it moves during long library calls."""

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
        if self.ended.is_set():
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


# False inside work that is to stay quiet.
_current: ContextVar[_Line | bool] = ContextVar("progress", default=True)


@contextmanager
def watched(label: str, shown: bool) -> Iterator[None]:
    """Show progress if this takes long. The outermost call decides."""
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
    """Say what share of a step is done, and how long all of it should take."""
    if isinstance(line := _current.get(), _Line):
        line.step = f"{step}: {done:.0%}" if done < 1 else ""
        if seconds > line.delay:
            line.due.set()
