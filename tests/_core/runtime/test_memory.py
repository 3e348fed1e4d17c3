import sys

import psutil
import pytest

from nsf._core.runtime import memory


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
def test_ulimit_is_the_limit_of_a_job():
    memory.require(2e8, "Enough to load what asks for the limit", "")
    process, kind = psutil.Process(), psutil.RLIMIT_AS
    before = process.rlimit(kind)
    process.rlimit(kind, (process.memory_info().vms + 300_000_000, before[1]))
    try:
        memory.require(2e8, "A little", "")
        with pytest.raises(MemoryError, match=r"0\.3 GB are free under the limit of this job"):
            memory.require(4e8, "More", "")
    finally:
        process.rlimit(kind, before)


def test_a_containers_limit_counts_less_what_is_in_use(monkeypatch):
    monkeypatch.setattr("distributed.system.memory_limit", lambda: psutil.Process().memory_info().rss + 3e8)
    memory.require(2e8, "A little", "")
    with pytest.raises(MemoryError, match=r"0\.3 GB are free under the limit of this job or container\. Do less"):
        memory.require(4e8, "More", "Do less.")
