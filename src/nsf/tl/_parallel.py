"""Many fits at once, on whatever backend joblib has been given."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import MultiprocessingBackend, SequentialBackend, get_active_backend
from threadpoolctl import threadpool_limits

from nsf._core.counts.blocks import from_matrix
from nsf._core.model.dataset import MANY_ROWS, Dataset
from nsf._core.runtime import memory, threads
from nsf._core.runtime.isolation import undisturbed
from nsf._core.runtime.progress import Bar
from nsf._core.runtime.threads import Result


def spread(
    function: Callable[..., Result], calls: Sequence[tuple[Any, ...]], n_jobs: int | None, label: str | None
) -> list[Result]:
    """`function(*call)` for each call. By default they run one after the other, each on all cores."""
    n_workers = effective_n_jobs(n_jobs)
    cores = n_jobs if n_workers == 1 else 1
    in_process = n_workers if getattr(get_active_backend()[0], "uses_threads", False) else 1
    bar, results = Bar(total=len(calls), desc=label, disable=label is None, unit=" fits"), []
    # Fits in joblib's threads could restore each other's settings in the wrong order.
    with bar, threadpool_limits(None), undisturbed():
        # Memory-mapped arguments would be read-only, and the loops would be compiled again for them.
        parallel = Parallel(max_nbytes=None, **_backend_options(n_jobs))
        for result in parallel(delayed(_on_cores)(cores, in_process, function, call) for call in calls):
            results.append(result)
            bar.update()
    return results


def portable(data: Dataset, n_jobs: int | None) -> Dataset:
    """The dataset in a form that can go to other workers: an open file or a Dask graph cannot."""
    if data.counts.in_memory or effective_n_jobs(n_jobs) == 1:
        return data
    n_nonzeros = data.totals.nonzeros_by_gene.sum()
    memory.require(16.0 * n_nonzeros, "Sending the counts to joblib's workers", "Pass n_jobs=1 to stream them instead.")
    return replace(data, counts=from_matrix(data.counts.load()).select(lazy=len(data.batches) > MANY_ROWS))


def _backend_options(n_jobs: int | None) -> dict[str, Any]:
    """Results come one by one, for the progress bar, where the backend can do that."""
    backend, _ = get_active_backend()
    if isinstance(backend, MultiprocessingBackend) and "tensorflow" in sys.modules:
        # A forked process has TensorFlow's pools without their threads, and waits for ever. loky's start afresh.
        return {"n_jobs": effective_n_jobs(n_jobs), "backend": "loky", "return_as": "generator"}
    streams = isinstance(backend, SequentialBackend) or backend.supports_return_generator
    return {"n_jobs": n_jobs, "return_as": "generator" if streams else "list"}


def _on_cores(cores: int | None, in_process: int, function: Callable[..., Result], call: tuple[Any, ...]) -> Result:
    with threads.using(cores), threads.one_of(in_process):
        return function(*call)
