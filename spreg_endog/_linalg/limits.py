"""What is said before work that would not fit in memory, or would take very long."""

import psutil

from .._base.notes import warn
from ..exceptions import CostWarning, SizeLimitError

# Seconds of work from which the user is warned.
LONG = 60.0
FEWER_LINKS = "Keep each unit's k nearest, as economic_weights(..., k=10) does."


def machine_memory() -> int:
    """In bytes, with swap."""
    return int(psutil.virtual_memory().total + psutil.swap_memory().total)


def require_memory(size: float, what: str) -> None:
    """Refuse `what`, which takes `size` bytes, if this machine cannot hold it."""
    # No machine is so small, and asking takes longer than a small fit's algebra.
    if size > 2**28 and size > (most := machine_memory()):
        raise SizeLimitError(
            f"{what} would take {size / 2**30:.1f} GiB of memory, and this machine "
            f"has {most / 2**30:.1f}. {FEWER_LINKS}"
        )


def warn_if_long(seconds: float, what: str, instead: str) -> None:
    if seconds > LONG:
        hours = seconds / 3600
        time = (
            f"{hours:.0f} hours" if hours > 2 else f"{max(60 * hours, 2):.0f} minutes"
        )
        warn([(CostWarning, f"{what} will take roughly {time}. {instead}")])
