import sys

import psutil
import pytest

from nsf._core.runtime import memory


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("name", "taken"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_is_the_limit_of_a_job(name, taken):
    process, kind = psutil.Process(), getattr(psutil, name)
    before = process.rlimit(kind)
    process.rlimit(kind, (getattr(process.memory_info(), taken) + 300_000_000, before[1]))
    try:
        memory.require(1e8, "A little", "")
        with pytest.raises(MemoryError, match=r"0\.3 GB are free under the limit of this job"):
            memory.require(4e8, "More", "")
    finally:
        process.rlimit(kind, before)
