"""What HDF5 cannot do alone: open a packed file, and survive a disk that fills."""

import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from nsf._adata.files import text
from nsf._core.runtime.isolation import uninterrupted


@contextmanager
def seekable(path: Path) -> Iterator[Path]:
    """The file, or an unpacked copy of it."""
    if path.suffix.lower() != ".gz":
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with text.unpacked(path) as source, (plain := Path(folder, path.stem)).open("wb") as target:
            shutil.copyfileobj(source, target)
        yield plain


@contextmanager
def created(path: Path) -> Iterator[h5py.File]:
    """A new file. The disk's error, or a Ctrl-C, waits until it is closed, or HDF5 would crash then."""
    with uninterrupted(), _Forgiving(path, "w+") as stream:
        try:
            with h5py.File(stream, "w") as file:
                yield file
        finally:
            if stream.error is not None:
                raise stream.error


class _Forgiving(io.FileIO):
    """A file that keeps its first error to itself, and from then on only pretends to write."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        whole = rest = memoryview(content).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0
