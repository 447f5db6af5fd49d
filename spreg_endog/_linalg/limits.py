"""This module refuses work that cannot fit in memory, and warns of very long work."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import psutil

from .._base.notes import warn
from .._base.threads import no_warnings
from .._base.thresholds import thresholds
from ..exceptions import CostWarning, SizeLimitError

FEWER_LINKS = "Keep each unit's k nearest, as economic_weights(..., k=10) does."


def require_memory(size: float, what: str, instead: str = FEWER_LINKS) -> None:
    """Raise `SizeLimitError` if this process cannot hold `size` bytes.

    The message begins with `what`, the name of the work, and ends with `instead`, a
    sentence of advice.
    """
    # No machine is so small, and asking takes longer than a small fit's algebra.
    if size > 2**28 and size > (most := usable_memory()):
        raise SizeLimitError(
            f"{what} would take {size / 2**30:.1f} GiB of memory, and this process "
            f"can use {most / 2**30:.1f}. {instead}"
        )


def warn_if_long(seconds: float, what: str, instead: str) -> None:
    """Give a `CostWarning` if the work `what` is predicted to take very long."""
    if seconds > thresholds().warning_seconds:
        hours = seconds / 3600
        time = (
            f"{hours:.0f} hours" if hours > 2 else f"{max(60 * hours, 2):.0f} minutes"
        )
        warn([(CostWarning, f"{what} will take roughly {time}. {instead}")])


def usable_memory(root: Path = Path("/")) -> float:
    """Return the bytes that this process may use, with swap; infinity if unknown.

    This is the least that the machine, a container and the limit on the address space
    allow. A container's limits are read from the file system under `root`.
    """
    folders = list(_control_groups(root))

    def limit(name: str) -> float:
        return min((_read_limit(folder / name) for folder in folders), default=np.inf)

    ram = _total(psutil.virtual_memory, np.inf)
    swap = _total(psutil.swap_memory, 0.0)
    # Version 2 of the control groups limits swap alone; version 1 limits the sum.
    ram = min(ram, limit("memory.max"), limit("memory.limit_in_bytes"))
    swap = min(swap, limit("memory.swap.max"))
    return min(ram + swap, limit("memory.memsw.limit_in_bytes"), _address_space())


def _total(ask: Callable[[], Any], unknown: float) -> float:
    """Return the total that a function of psutil reports, or else `unknown`."""
    try:
        with no_warnings():
            return float(ask().total) or unknown
    except Exception:
        # Each system fails in its own way, and no fit should fail for that reason.
        return unknown


def _control_groups(root: Path) -> Iterator[Path]:
    """Yield the folders of this process's Linux control groups and their ancestors.

    A container sees its own group at the top, under whatever name the host gave it.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            group = PurePosixPath(name.lstrip("/"))
            for folder in (group, *group.parents):
                yield root / "sys/fs/cgroup" / controllers / folder


def _read_limit(file: Path) -> float:
    """Return the number in a file, or infinity if it is missing or says "max"."""
    try:
        return float(file.read_text())
    except (OSError, ValueError):
        return np.inf


def _address_space() -> float:
    """Return the limit that ``ulimit -v`` sets, in bytes."""
    if sys.platform == "win32":
        return np.inf
    import resource

    soft = resource.getrlimit(resource.RLIMIT_AS)[0]
    return np.inf if soft == resource.RLIM_INFINITY else float(soft)
