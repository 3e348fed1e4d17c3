"""Compilation with numba, cached on disk."""

import gc
import hashlib
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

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


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For what only compiled loops call. It needs no wrapper for Python, which would take as long to compile."""
    return register_jitable(error_model="numpy", fastmath=_FAST_MATH, forceinline=True)(function)


class _Announcer(event.Listener):
    """It also pauses the garbage collector, which would take a sixth of the time and free next to nothing."""

    announced = False
    _pauser: Any = None  # the function for whose compilation it is paused

    def on_start(self, event: Any) -> None:
        if not _Announcer.announced and event.data["dispatcher"].py_func.__module__.startswith("nsf."):
            _Announcer.announced = True
            logging.getLogger("nsf").warning("nsf is compiling its inner loops. This happens once per install.")
        if gc.isenabled():
            self._pauser = event.data["dispatcher"]
            gc.disable()

    def on_end(self, event: Any) -> None:
        if self._pauser is event.data["dispatcher"]:
            gc.enable()


def announcing_compilation() -> AbstractContextManager[Any]:
    """Around work that runs the loops. It explains the wait if any has to be compiled."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise ValueError("nsf's inner loops only run compiled. Unset NUMBA_DISABLE_JIT, and start Python again.")
    return event.install_listener("numba:compile", _Announcer())
