"""This module changes settings of the whole process safely from several threads."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class Shared:
    """This context manager lets only the first caller make and undo a setting.

    Callers that arrive meanwhile just use it. If each thread saved and restored the
    setting, one thread would restore another's value.
    """

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._lock = setting, threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._lock.acquire(blocking=False):
                stack.callback(self._lock.release)
                stack.enter_context(self._setting())
            yield


@cache
def _controller() -> Any:
    return ThreadpoolController()


# BLAS on one thread is faster on small blocks, and bit-reproducible.
single_thread = Shared(lambda: _controller().limit(limits=1, user_api="blas"))
no_warnings = Shared(lambda: warnings.catch_warnings(action="ignore"))
