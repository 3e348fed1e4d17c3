"""What things take and what is free: refusing work that cannot fit, and handing back what is no longer needed."""

import ctypes
import pickle
import sys
from math import inf
from typing import Any

import psutil

from nsf._core.runtime.isolation import undisturbed

_NEGLIGIBLE = 1e8  # bytes, for which distributed is not imported


def require(n_bytes: float, work: str, instead: str) -> None:
    """Raise if `work` needs more than the free memory."""
    on_machine, in_job = psutil.virtual_memory().available, _left_in_job() if n_bytes > _NEGLIGIBLE else inf
    if n_bytes > (free := min(on_machine, in_job)):
        where = " under the limit of this job or container" if in_job < on_machine else ""
        raise MemoryError(
            f"{work} would need about {n_bytes / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free{where}. "
            f"{instead}"
        )


def _left_in_job() -> float:
    """Under a container's limit, and under `ulimit -v`, which only Linux enforces."""
    with undisturbed():
        from distributed.system import memory_limit

    process = psutil.Process()
    addresses = process.rlimit(psutil.RLIMIT_AS)[0] if sys.platform == "linux" else -1
    taken = process.memory_info()
    return max(min(memory_limit() - taken.rss, addresses - taken.vms if addresses >= 0 else inf), 0)


def size_of(item: Any) -> int:
    """Its bytes with all that it holds, as a pickle would have them. Whole arrays are not copied for that."""
    arrays: list[pickle.PickleBuffer] = []
    return len(pickle.dumps(item, protocol=5, buffer_callback=arrays.append)) + sum(a.raw().nbytes for a in arrays)


def give_back() -> None:
    """Return freed memory to the system. glibc keeps what held small arrays, where no large one can use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
