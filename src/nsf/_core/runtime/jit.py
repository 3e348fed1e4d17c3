"""Compilation with numba, cached on disk."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import config, event
from numba.core.compiler_lock import global_compiler_lock

from nsf._core.runtime.isolation import uninterrupted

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
        loop: Any = numba.njit(**options)(function)
    # numba renews a cache only if the function's own file changes, but compiles in what that imports. It names the
    # cache after the function, so for that moment the name has the digest of all the source.
    name = function.__qualname__
    function.__qualname__ = f"{name}.{_source_digest()}"
    with suppress(RuntimeError):  # no folder for it
        loop.enable_caching()
    function.__qualname__ = name
    loop.compile = partial(_compile, loop, loop.compile)
    return loop


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.is_file())).hexdigest()[:12]


def _compile(loop: Any, compile_for: Callable[[Any], Any], signature: Any) -> Any:
    # numba builds its own parts, such as np.zeros, as it meets them. LLVM's callbacks would swallow a Ctrl-C.
    with _enabled(), uninterrupted():
        try:
            return compile_for(signature)
        except OSError:  # the cache could not be written; the code is compiled by then, and is found this time
            return compile_for(signature)
        finally:
            _remove_outdated(loop)


def _remove_outdated(loop: Any) -> None:
    """Its caches from other versions of the source."""
    if loop.stats.cache_path is not None and loop.stats.cache_misses:
        start = f"{loop.__module__.rpartition('.')[2]}.{loop.__name__}"
        with suppress(OSError):
            for path in Path(loop.stats.cache_path).glob(f"{start}[.-]*.nb[ci]"):
                if _source_digest() not in path.name:
                    path.unlink()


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
