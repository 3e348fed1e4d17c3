"""Compilation with numba, cached on disk."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import config, event
from numba.core.compiler_lock import global_compiler_lock

# Everything but "no NaN, no infinity", so that a divergence stays visible.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. The cache lies beside the source, else in the user's cache folder, else nowhere."""
    return _compiled(function, _OPTIONS)


def compiled_as_written(function: Callable[..., Any]) -> Callable[..., Any]:
    """For loops that only save NumPy's temporaries: each operation is rounded as NumPy would round it."""
    return _compiled(function, _OPTIONS | {"fastmath": False})


def _compiled(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    with _enabled():
        try:
            loop: Any = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            loop = numba.njit(**options)(function)
    loop.compile = _enabled()(loop.compile)  # numba builds its own parts, such as np.zeros, as it meets them
    return loop


@contextmanager
def _enabled() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside for a moment. Lanes do not exist in Python, where the loops would take hours."""
    settings: Any = config
    with global_compiler_lock:
        disabled, settings.DISABLE_JIT = settings.DISABLE_JIT, False
        try:
            yield
        finally:
            settings.DISABLE_JIT = disabled


class _Announcer(event.Listener):
    announced = False

    def on_start(self, event: Any) -> None:
        if not _Announcer.announced and event.data["dispatcher"].py_func.__module__.startswith("nsf."):
            _Announcer.announced = True
            logging.getLogger("nsf").warning("nsf is compiling its inner loops. This happens once per install.")

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Explain the wait if anything has to be compiled."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
