"""One line on standard error while long work runs, which goes when it ends."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

# Seconds of work, spent or foreseen, from which the line is shown.
PATIENCE = 8.0


class _Line(threading.Thread):
    """Drawn by a thread of its own, so that it moves during long library calls."""

    def __init__(self, label: str) -> None:
        super().__init__(daemon=True)
        self.label, self.step, self.began = label, "", time.monotonic()
        self.due, self.ended = threading.Event(), threading.Event()

    def run(self) -> None:
        self.due.wait(PATIENCE)
        if self.ended.is_set():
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
        if seconds > PATIENCE:
            line.due.set()
