"""What things take and what is free: refusing work that cannot fit, and handing back what is no longer needed."""

import ctypes
import pickle
import sys
from math import inf
from typing import Any

import psutil

from nsf._core.runtime import cgroups


class NotEnoughMemoryError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


def require(n_bytes: float, work: str, instead: str) -> None:
    """Raise if `work` needs more than the free memory."""
    on_machine, in_job = psutil.virtual_memory().available, min(cgroups.headroom(), _under_ulimit())
    if n_bytes > (free := min(on_machine, in_job)):
        where = " under the limit of this job or container" if in_job < on_machine else ""
        raise NotEnoughMemoryError(
            f"{work} would need about {n_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free{where}. "
            f"{instead}"
        )


def _under_ulimit() -> float:
    """The bytes left under `ulimit -v` and `ulimit -d`, which Grid Engine and PBS set. Only Linux enforces them."""
    if sys.platform != "linux":
        return inf
    process = psutil.Process()
    taken = process.memory_info()
    limits = [(process.rlimit(psutil.RLIMIT_AS)[0], taken.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], taken.data)]
    return min((max(limit - used, 0) for limit, used in limits if limit != psutil.RLIM_INFINITY), default=inf)


def size_of(item: Any) -> int:
    """Its bytes with all that it holds, as a pickle would have them. Whole arrays are not copied for that."""
    arrays: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(item, protocol=5, buffer_callback=arrays.append)) + sum(a.raw().nbytes for a in arrays)


def give_back() -> None:
    """Return freed memory to the system. glibc keeps what held small arrays, where no large one can use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
