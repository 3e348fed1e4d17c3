"""Many fits at once, on whatever backend joblib has been given."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from nsf._core.counts.blocks import from_matrix
from nsf._core.model.dataset import MANY_ROWS, Dataset
from nsf._core.runtime import memory, threads
from nsf._core.runtime.isolation import Bar, undisturbed
from nsf._core.runtime.threads import Result


def spread(
    function: Callable[..., Result], calls: Sequence[tuple[Any, ...]], n_jobs: int | None, label: str | None
) -> list[Result]:
    """`function(*call)` for each call. By default they run one after the other, each on all cores."""
    from joblib import Parallel, delayed, effective_n_jobs
    from threadpoolctl import threadpool_limits

    cores = n_jobs if effective_n_jobs(n_jobs) == 1 else 1
    bar, results = Bar(total=len(calls), desc=label, disable=label is None, unit=" fits"), []
    # Fits in joblib's threads could restore each other's settings in the wrong order.
    with bar, threadpool_limits(None), undisturbed():
        # Memory-mapped arguments would be read-only, and the loops would be compiled again for them.
        parallel = Parallel(n_jobs, max_nbytes=None, return_as="generator")
        for result in parallel(delayed(_on_cores)(cores, function, call) for call in calls):
            results.append(result)
            bar.update()
    return results


def portable(data: Dataset, n_jobs: int | None) -> Dataset:
    """The dataset in a form that can go to other workers: an open file or a Dask graph cannot."""
    from joblib import effective_n_jobs

    if data.counts.in_memory or effective_n_jobs(n_jobs) == 1:
        return data
    n_nonzeros = data.totals.nonzeros_by_gene.sum()
    memory.require(16.0 * n_nonzeros, "Sending the counts to joblib's workers", "Pass n_jobs=1 to stream them instead.")
    return replace(data, counts=from_matrix(data.counts.load()).select(lazy=len(data.batches) > MANY_ROWS))


def _on_cores(cores: int | None, function: Callable[..., Result], call: tuple[Any, ...]) -> Result:
    with threads.using(cores):
        return function(*call)
