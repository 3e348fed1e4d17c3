"""Refusing work that cannot fit in memory before it starts, and handing back what is no longer needed."""

import ctypes
import sys

import psutil

from nsf._core.runtime import cgroups


class NotEnoughMemoryError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


def require(n_bytes: float, work: str, instead: str) -> None:
    """Raise if `work` needs more than the free memory."""
    on_machine, in_job = psutil.virtual_memory().available, cgroups.headroom()
    if n_bytes > (free := min(on_machine, in_job)):
        where = " under the limit of this job or container" if in_job < on_machine else ""
        raise NotEnoughMemoryError(
            f"{work} would need about {n_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free{where}. "
            f"{instead}"
        )


def give_back() -> None:
    """Return freed memory to the system. glibc keeps what held small arrays, where no large one can use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
