"""The `dask.distributed` cluster that is active, if any."""

import os
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import dask


def large_graphs() -> AbstractContextManager[Any]:
    """Arrays travel inside the graph on purpose: scattered data would die with its worker."""
    if active_client() is None:  # undoing it would also delete the settings of a distributed that loads meanwhile
        return nullcontext()
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})


def active_client() -> Any:
    """The client of the cluster that Dask would compute on, or `None`."""
    if "distributed" not in sys.modules:  # importing it would change the warning filters
        return None
    from distributed import Client, get_client

    if (scheduler := dask.config.get("scheduler", None)) in (None, "distributed", "dask.distributed"):
        with suppress(ValueError):  # there is none
            return get_client()
    return scheduler if isinstance(scheduler, Client) else None


def has_workers(client: Any) -> bool:
    """Whether anyone is there to answer it."""
    with suppress(OSError):  # the scheduler is gone too
        return client.status == "running" and bool(client.nthreads())
    return False


def strangers_to(folder: Path) -> list[str]:
    """The workers that do not find a file which this process has put there."""
    if (client := active_client()) is None:
        return []
    with NamedTemporaryFile(dir=folder) as probe:
        return [worker for worker, is_found in client.run(os.path.exists, probe.name).items() if not is_found]


def awaited(future: Any) -> Any:
    """Its result. A fit that is itself a task gives up its worker's thread meanwhile, which the shards may need."""
    from distributed import get_worker, worker_client

    try:
        get_worker()
    except ValueError:
        return future.result()
    with worker_client():
        return future.result()
