"""Control of BLAS threads."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    return ThreadpoolController()


def single_thread() -> AbstractContextManager[Any]:
    """Run BLAS on one thread: faster on small blocks, and bit-reproducible."""
    return _controller().limit(limits=1, user_api="blas")
