"""Refusing work that cannot fit in memory, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class NotEnoughMemoryError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


def require(n_bytes: float, work: str, instead: str) -> None:
    """Raise if `work` needs more than the free memory."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        free = min(free, int(_CONTAINER_LIMIT.read_text()))
    if n_bytes > free:
        raise NotEnoughMemoryError(
            f"{work} would need about {n_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. {instead}"
        )
