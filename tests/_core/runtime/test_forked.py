import os
import signal
from functools import partial

import pytest

from nsf._core.runtime.forked import write_apart

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def test_a_crash_is_an_error():
    with pytest.raises(OSError, match="the writer crashed"):
        write_apart(lambda: os.kill(os.getpid(), signal.SIGKILL))


def test_without_fork_it_runs_here(monkeypatch):
    monkeypatch.delattr(os, "fork")
    done = []
    write_apart(lambda: done.append(os.getpid()))
    assert done == [os.getpid()]


def test_a_disk_that_fills_anywhere_in_an_h5ad_file(fitted, tmp_path):
    import resource

    def write(limit):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        fitted.write_h5ad(tmp_path / "a.h5ad")

    write_apart(partial(write, 10**9))
    for limit in range(1000, (tmp_path / "a.h5ad").stat().st_size, 30_000):
        with pytest.raises(OSError, match=r"too large|crashed"):
            write_apart(partial(write, limit))
