"""Putting things aside, in memory or in a temporary file. Either way, a call gives them back."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

Item = TypeVar("Item")


def in_memory(item: Item) -> Callable[[], Item]:
    """The item stays where it is."""
    return partial(_same, item)


class ScratchFile:
    """A file without a name, which is gone when the last call that reads from it is."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(buffering=0), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, item: Item) -> Callable[[], Item]:
        """Write the item."""
        content = memoryview(pickle.dumps(item, protocol=5))
        try:
            with self._lock:
                place = partial(self._get, self._file.seek(0, 2), len(content))
                while content:
                    content = content[self._file.write(content) :]
        except OSError as error:
            raise OSError(
                f"The counts are sorted by place into a temporary file in {tempfile.gettempdir()}, which could not be "
                f"written ({error.strerror}). Set the environment variable TMPDIR to a folder with more room."
            ) from error
        return place

    def _get(self, offset: int, size: int) -> Any:
        with self._lock:
            self._file.seek(offset)
            content = self._file.read(size)
        return pickle.loads(content)


def _same(item: Item) -> Item:
    return item
