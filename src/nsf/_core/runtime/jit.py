"""Compilation with numba, cached on disk."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from nsf._core.runtime.isolation import uninterrupted

# Everything but "no NaN, no infinity", so that a divergence stays visible.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_SOURCE = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))).hexdigest()


def compiled(function: Callable[..., Any], fastmath: Any = _FAST_MATH) -> Callable[..., Any]:
    """Compile on first use."""
    # numba names a cache after its function, and would not renew it when an upgrade changes what that calls.
    function.__qualname__ += f"_{_SOURCE[:12]}"
    return numba.njit(function, nogil=True, error_model="numpy", fastmath=fastmath, cache=True)


def compiled_as_written(function: Callable[..., Any]) -> Callable[..., Any]:
    """For loops that only save NumPy's temporaries: each operation is rounded as NumPy would round it."""
    return compiled(function, fastmath=False)


class _Listener(event.Listener):
    """It explains the wait, and holds back a Ctrl-C, which LLVM's callbacks would swallow."""

    announced = False

    def __init__(self) -> None:
        self._holds: list[AbstractContextManager[None]] = []  # numba compiles one loop at a time, and those within it

    def on_start(self, event: Any) -> None:
        if not _Listener.announced and event.data["dispatcher"].py_func.__module__.startswith("nsf."):
            _Listener.announced = True
            logging.getLogger("nsf").warning("nsf is compiling its inner loops. This happens once per install.")
        self._holds.append(uninterrupted())
        self._holds[-1].__enter__()

    def on_end(self, event: Any) -> None:
        if self._holds:
            self._holds.pop().__exit__(None, None, None)


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Around work that runs the loops."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("nsf's inner loops only run compiled. Unset NUMBA_DISABLE_JIT, and start Python again.")
    with event.install_listener("numba:compile", _Listener()):
        yield
