"""Writing in a process of its own. When a disk fills, HDF5 crashes the process that it is in, then or at its exit."""

import faulthandler
import gc
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

_DONE = "\0"


def write_apart(write: Callable[[], None]) -> None:
    """Any failure of `write` is an OSError. Where a process cannot fork, as on Windows, it runs here."""
    reading, writing = os.pipe()
    with os.fdopen(reading, errors="replace") as pipe:
        try:
            with warnings.catch_warnings(action="ignore"):  # about other threads, whose locks the child does not take
                child = os.fork()
        except (AttributeError, OSError):
            os.close(writing)
            return write()
        if not child:
            _in_child(write, writing)
        os.close(writing)
        try:
            cause = pipe.read()
        except BaseException:
            os.kill(child, signal.SIGKILL)
            raise
        finally:
            with suppress(ChildProcessError):  # SIGCHLD is ignored
                os.waitpid(child, 0)
    if cause != _DONE:
        raise OSError(cause or "the writer crashed, as it does when the disk or the memory is full")


def _in_child(write: Callable[[], None], pipe: int) -> NoReturn:
    """It ends at the first error, also at one in closing a dataset, which h5py would only print."""

    def fail(error: BaseException | None) -> NoReturn:
        number = re.search(r"errno = (\d+)", str(error))
        cause = os.strerror(int(number[1])) if number else str(error) or repr(error)
        os.write(pipe, cause.encode(errors="replace"))
        os._exit(1)

    try:
        faulthandler.disable()
        gc.disable()  # the garbage is the parent's, with its temporary files
        sys.excepthook = lambda _, error, __: fail(error)
        sys.unraisablehook = lambda unraisable: fail(unraisable.exc_value)
        write()
        os.write(pipe, _DONE.encode())
    except BaseException as error:
        fail(error)
    finally:
        os._exit(0)
