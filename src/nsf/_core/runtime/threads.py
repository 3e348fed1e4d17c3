"""One pool of threads for a fit. The compiled loops and NumPy release the GIL, so plain threads use every core."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from nsf._core.runtime.isolation import undisturbed

Result = TypeVar("Result")

_MOST_JOBS = 1024  # more than any machine has cores, so it is a slip
CACHED_ENTRIES = 2**16
"""In float32, a few arrays of so many fit the cache of one core."""

# The pool's own threads see the defaults, so nested work runs in place and cores are never oversubscribed.
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_size: ContextVar[int] = ContextVar("size", default=1)


def count(n_jobs: int | None) -> int:
    """Threads for `n_jobs`: `None` and -1 are all cores, -2 all but one."""
    from joblib import cpu_count  # it and threadpoolctl set environment variables as they load

    if n_jobs is None:
        return cpu_count()
    if not isinstance(n_jobs, Integral) or n_jobs == 0 or n_jobs > _MOST_JOBS:
        raise ValueError(f"n_jobs must be a number of cores up to {_MOST_JOBS:,}, or -1 for all, not {n_jobs!r}.")
    return int(n_jobs if n_jobs > 0 else max(1, cpu_count() + 1 + n_jobs))


def available() -> int:
    """The size of the current pool."""
    return _size.get()


def using(n_jobs: int | None) -> AbstractContextManager[None]:
    """Let `run` use `n_jobs` threads, each with a single-threaded BLAS. OpenMP gets at most as many."""
    return _limited(count(n_jobs))


def renewed() -> AbstractContextManager[None]:
    """The current limits once more. They hold only for the libraries that were loaded when they were set."""
    return _limited(available())


@contextmanager
def _limited(size: int) -> Iterator[None]:
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController()
    openmp = libraries.select(user_api="openmp")
    # OpenMP keeps its limit for each thread, so the pool's threads set their own.
    pool = ThreadPoolExecutor(size, "nsf", _limit, (openmp, 1)) if size > 1 else None
    pool_token, size_token = _pool.set(pool), _size.set(size)
    try:
        with libraries.limit(limits=1, user_api="blas"), undisturbed():  # puts back the limits of all libraries
            _limit(openmp, size)
            yield
    finally:
        _pool.reset(pool_token)
        _size.reset(size_token)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def _limit(libraries: Any, most: int) -> None:
    for library in libraries.lib_controllers:
        library.set_num_threads(min(most, library.num_threads or most))


def run(function: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """`map`, on the current pool."""
    pool = _pool.get()
    return list(map(function, *arguments) if pool is None else pool.map(function, *arguments))


def stream(function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
    """`run`, with the results one by one. Few are made ahead, and those under way are finished if one fails."""
    if (pool := _pool.get()) is None:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 4 * available():
                yield _oldest(pending)
        while pending:
            yield _oldest(pending)
    finally:
        wait([future for future in pending if not future.cancel()])


def _oldest(pending: deque[Future[Result]]) -> Result:
    wait([pending[0]])  # it stays pending, in case of Ctrl-C
    return pending.popleft().result()


def by_rows(function: Callable[..., None], *arrays: np.ndarray) -> None:
    """Call `function` on matching runs of rows, short enough that its temporaries stay in the cache."""
    step = max(1, CACHED_ENTRIES * len(arrays[0]) // max(arrays[0].size, 1))

    def work(starts: np.ndarray) -> None:
        for start in starts:
            function(*(array[start : start + step] for array in arrays))

    starts = np.arange(0, len(arrays[0]), step)
    if len(starts) > 1:
        run(work, np.array_split(starts, available()))
    else:
        work(starts)
